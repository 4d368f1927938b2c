"""Curves and surfaces as netCDF datasets. The names in a file are its own, so fields can be renamed freely."""

import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from .._utils.formats import Format
from .._utils.numerics import Scale
from .._utils.validation import Path
from ..estimator.surface import NODES, Frame, Lattice, square
from ..estimator.table import Estimate, Table
from .calibration import ALTERNATIVES, Calibration

# Version 2 adds a calibration. A file that has none is written as version 1, which earlier releases can read.
FORMAT = Format(migrations=(lambda dataset: dataset,))
_VERSION_KEY = "pymc_intlik_format"
_PREFIX = "attr_"  # keeps the user's `attrs` apart from the fixed attributes
_SIZES = ("effective_draws", "posterior_draws", "prior_draws")
_SCALE_COLUMNS = ("centre", "spread", "low", "high", "power", "width")


def curve_dataset(
    estimate: Estimate, name: str, attrs: Mapping[str, Any], calibration: Calibration | None
) -> xr.Dataset:
    """Lay out a curve."""
    table = estimate.table
    variables: dict[str, Any] = {
        "psi": ("psi", table.grid),
        "log_likelihood": ("psi", table.values),
        "standard_error": ("psi", table.error_at(table.grid)),
        "resolved": ("psi", table.resolved.astype(np.int8)),
        "posterior_noise": (("psi", "posterior_component"), table.posterior_noise),
        "prior_noise": (("psi", "prior_component"), table.prior_noise),
    }
    fields: dict[str, Any] = {"kind": "curve", "name": str(name), "bounds": list(map(float, estimate.bounds))}
    fields |= {"discrete": int(table.discrete), "flat": int(table.flat)}
    if calibration is not None:
        variables["null"], variables["null_size"] = ("null", calibration.grid), ("null", calibration.sizes)
        variables["null_share"] = ("alternative", "null"), calibration.shares
        variables["null_error"], fields["null_spread"] = (
            (("alternative", "null"), calibration.errors),
            calibration.spread,
        )
        variables["alternative"], fields[_VERSION_KEY] = ("alternative", list(ALTERNATIVES)), FORMAT.version
    sizes = estimate.effective_draws, estimate.posterior_draws, estimate.prior_draws
    return _dataset(variables, fields | dict(zip(_SIZES, map(float, sizes), strict=True)), attrs)


def surface_dataset(lattice: Lattice, names: tuple[str, str], attrs: Mapping[str, Any]) -> xr.Dataset:
    """Lay out a surface."""
    plane, frame = ("row", "column"), lattice.frame
    variables = {
        "psi": ((*plane, "quantity"), frame.inverse(square(NODES))),
        "log_likelihood": (plane, lattice.values),
        "posterior_noise": ((*plane, "posterior_component"), lattice.posterior_noise),
        "prior_noise": ((*plane, "prior_component"), lattice.prior_noise),
        "resolved": (plane, lattice.resolved.astype(np.int8)),
        "excluded": (plane, lattice.excluded.astype(np.int8)),
        "bounds": (("quantity", "end"), lattice.bounds),
        "scale": (("quantity", "parameter"), [[getattr(s, c) for c in _SCALE_COLUMNS] for s in frame.scales]),
        "origin": ("quantity", frame.origin),
        "axes": (("quantity", "axis"), frame.axes),
    }
    fields = {"kind": "surface", "name": list(names), "flat": int(lattice.flat)}
    return _dataset(variables, fields | dict(zip(_SIZES, lattice.sizes, strict=True)), attrs)


def _dataset(variables: dict[str, Any], fields: dict[str, Any], attrs: Mapping[str, Any]) -> xr.Dataset:
    for key, value in attrs.items():
        if not isinstance(value, str | Real | np.bool_):
            raise TypeError(f"attrs[{key!r}] is {value!r}; only strings and numbers can be stored.")
    notes = {f"{_PREFIX}{key}": _plain(value) for key, value in attrs.items()}
    return xr.Dataset(variables, attrs={_VERSION_KEY: 1, **fields, **notes}).copy(deep=True)


def _plain(value: Any) -> str | int | float:
    """Convert NumPy's strings, Booleans and other numbers to the types that netCDF can store."""
    if isinstance(value, str):
        return str(value)
    return int(value) if isinstance(value, Integral | np.bool_) and abs(int(value)) < 2**63 else float(value)


def read(path: Path) -> tuple[Estimate | Lattice, Any, dict[str, Any], Calibration | None]:
    """Load an estimate with its name, `attrs` and any calibration, refusing other files and later formats."""
    dataset = xr.load_dataset(os.fspath(path), engine="h5netcdf")
    if _VERSION_KEY not in dataset.attrs:
        raise ValueError(f"{path} does not hold a curve. Pass a file that `to_netcdf` of a curve wrote.")
    dataset = FORMAT.migrate(dataset, dataset.attrs[_VERSION_KEY], str(path))
    fields, arrays = dataset.attrs, {key: variable.values for key, variable in dataset.variables.items()}
    notes = {key.removeprefix(_PREFIX): value for key, value in fields.items() if key.startswith(_PREFIX)}
    attrs = {key: value if isinstance(value, str) else value.item() for key, value in notes.items()}
    sizes, flat = tuple(float(fields[key]) for key in _SIZES), bool(fields["flat"])
    layers = (arrays[key] for key in ("log_likelihood", "posterior_noise", "prior_noise"))
    (values, posterior_noise, prior_noise), resolved = layers, arrays["resolved"] == 1
    if fields["kind"] == "curve":
        discrete = bool(fields["discrete"])
        table = Table(arrays["psi"], values, posterior_noise, prior_noise, resolved, discrete, flat)
        found = Estimate(table.with_peak_at_zero(), tuple(fields["bounds"]), *sizes)
        if "null" not in arrays:
            return found, fields["name"], attrs, None
        return (
            found,
            fields["name"],
            attrs,
            Calibration(
                arrays["null"], arrays["null_share"], arrays["null_size"], float(fields.get("null_spread", 0))
            ),
        )
    frame = Frame(tuple(Scale(*row) for row in arrays["scale"]), arrays["origin"], arrays["axes"])
    rest = arrays["excluded"] == 1, arrays["bounds"], flat, sizes
    names = tuple(map(str, fields["name"]))
    return (
        Lattice(frame, values, posterior_noise, prior_noise, resolved, *rest).with_peak_at_zero(),
        names,
        attrs,
        None,
    )
