"""Curves and surfaces as netCDF datasets. The names in a file are its own, so fields can be renamed freely."""

import json
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from .._utils.formats import Format
from .._utils.numerics import Scale
from .._utils.validation import Array, Path
from ..estimator.surface import NODES, Frame, Lattice, square
from ..estimator.table import Estimate, Table
from ..findings import closer_match, finding, from_json, to_finish, to_json
from ..thresholds import NOTICEABLE_BLUR, RARE_DIVERGENCES
from .base import Provenance, R, Result, noted, provenance_of, with_findings
from .calibration import ALTERNATIVES, Calibration

_VERSION_KEY, FIT_KEY = "pymc_intlik_format", "pymc_intlik_fit_format"
_SLASH = "\N{DIVISION SLASH}"  # stands for / in a name, which netCDF takes for a path
_PREFIX = "attr_"  # keeps the user's `attrs` apart from the fixed attributes
_SIZES = ("effective_draws", "posterior_draws", "prior_draws")
_SCALE_COLUMNS = ("centre", "spread", "low", "high", "power", "width")


def curve_dataset(curve: Result, estimate: Estimate, calibration: Calibration | None) -> xr.Dataset:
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
    fields: dict[str, Any] = {
        "kind": "curve",
        "name": str(curve.name),
        "bounds": list(map(float, estimate.bounds)),
    }
    fields |= {"discrete": int(table.discrete), "flat": int(table.flat)}
    if calibration is not None:
        variables["null"], variables["null_size"] = ("null", calibration.grid), ("null", calibration.sizes)
        variables["null_share"] = ("alternative", "null"), calibration.shares
        variables["null_error"] = ("alternative", "null"), calibration.errors
        variables["alternative"] = "alternative", list(ALTERNATIVES)
        fields["null_spread"] = calibration.spread
    sizes = estimate.effective_draws, estimate.posterior_draws, estimate.prior_draws
    return _dataset(variables, fields | dict(zip(_SIZES, map(float, sizes), strict=True)), curve)


def surface_dataset(surface: Result, lattice: Lattice) -> xr.Dataset:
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
    fields = {"kind": "surface", "name": list(surface.name), "flat": int(lattice.flat)}
    return _dataset(variables, fields | dict(zip(_SIZES, lattice.sizes, strict=True)), surface)


def _dataset(variables: dict[str, Any], fields: dict[str, Any], result: Result) -> xr.Dataset:
    for key, value in result.attrs.items():
        if not isinstance(value, str | Real | np.bool_):
            raise TypeError(f"attrs[{key!r}] is {value!r}; only strings and numbers can be stored.")
    notes = {f"{_PREFIX}{key}": _plain(value) for key, value in result.attrs.items()}
    notes["provenance"] = json.dumps(provenance_of(result).entries(), default=_plain)
    notes["findings"] = to_json(result.findings)
    return xr.Dataset(variables, attrs={_VERSION_KEY: FORMAT.version, **fields, **notes}).copy(deep=True)


def _plain(value: Any) -> str | int | float:
    """Convert NumPy's strings, Booleans and other numbers to the types that netCDF can store."""
    if isinstance(value, str):
        return str(value)
    return int(value) if isinstance(value, Integral | np.bool_) and abs(int(value)) < 2**63 else float(value)


def _stored_attrs(dataset: xr.Dataset) -> dict[str, Any]:
    notes = {
        key.removeprefix(_PREFIX): value for key, value in dataset.attrs.items() if key.startswith(_PREFIX)
    }
    return {key: value if isinstance(value, str) else value.item() for key, value in notes.items()}


def _with_findings_from_attrs(dataset: xr.Dataset) -> xr.Dataset:
    """Migrate a file of version 2, whose `attrs` are all that it says of its making."""
    made, found = Provenance.among(_stored_attrs(dataset)), []
    if made.emulator_check == "failed":
        found.append(
            finding("emulator_check", "The emulator failed its check. Fit it again to see why, or use SMC.")
        )
    if made.stopped:
        remedy = to_finish(str(made.stop_reason))
        found.append(finding("stopped_early", f"The run stopped early ({made.stop_reason}). {remedy}"))
    if made.blur is not None and made.blur > NOTICEABLE_BLUR:
        remedy = f"To narrow it, {closer_match(made.tolerance, made.tolerance_units is not None)}."
        found.append(finding("blur", f"The tolerance widens the interval by about {made.blur:.0%}. {remedy}"))
    if made.uncalibrated:
        found.append(
            finding("not_calibrated", "A factor was calibrated, but this product's intervals use χ².")
        )
    if (made.divergences or 0) > RARE_DIVERGENCES * np.nan_to_num(dataset.attrs["posterior_draws"]):
        found.append(
            finding("divergences", f"NUTS had {made.divergences} divergences. Fit it again to judge them.")
        )
    return dataset.assign_attrs(provenance=json.dumps(made.entries()), findings=to_json(found))


# Version 2 added a calibration, and version 3 the provenance and the findings.
FORMAT = Format(migrations=(lambda dataset: dataset, _with_findings_from_attrs))


def up_to_date(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """Return a curve or a surface as the present version stores it, refusing other files and later formats."""
    if FIT_KEY in dataset.attrs:
        raise ValueError(f"{path} holds the curves of a whole model. Load it with ModelFit.from_netcdf.")
    if _VERSION_KEY not in dataset.attrs:
        raise ValueError(f"{path} does not hold a curve. Pass a file that `to_netcdf` of a curve wrote.")
    return FORMAT.migrate(dataset, dataset.attrs[_VERSION_KEY], str(path))


def read_curve(dataset: xr.Dataset) -> tuple[Estimate, str, Calibration | None]:
    """Return a curve's estimate, its name and any calibration."""
    fields, calibration = dataset.attrs, None
    table = Table(dataset["psi"].values, *_layers(dataset), bool(fields["discrete"]), bool(fields["flat"]))
    found = Estimate(
        table.with_peak_at_zero(), tuple(fields["bounds"]), *(float(fields[key]) for key in _SIZES)
    )
    if "null" in dataset:
        grid, shares, sizes = (dataset[key].values for key in ("null", "null_share", "null_size"))
        calibration = Calibration(grid, shares, sizes, float(fields.get("null_spread", 0)))
    return found, fields["name"], calibration


def read_surface(dataset: xr.Dataset) -> tuple[Lattice, Any]:
    """Return a surface's lattice and its names."""
    fields, scales = dataset.attrs, tuple(Scale(*row) for row in dataset["scale"].values)
    frame = Frame(scales, dataset["origin"].values, dataset["axes"].values)
    excluded, bounds = dataset["excluded"].values == 1, dataset["bounds"].values
    sizes = tuple(float(fields[key]) for key in _SIZES)
    lattice = Lattice(frame, *_layers(dataset), excluded, bounds, bool(fields["flat"]), sizes)
    return lattice.with_peak_at_zero(), tuple(map(str, fields["name"]))


def _layers(dataset: xr.Dataset) -> tuple[Array, Array, Array, Array]:
    """Return the values, the two kinds of noise, and where they are resolved."""
    values, posterior, prior = (
        dataset[key].values for key in ("log_likelihood", "posterior_noise", "prior_noise")
    )
    return values, posterior, prior, dataset["resolved"].values == 1


def escaped(dataset: xr.Dataset) -> xr.Dataset:
    """Return a group of a trace with names and attributes that netCDF accepts."""
    for key, value in dataset.attrs.items():
        if np.asarray(value).dtype == object:
            raise TypeError(
                f"The trace's attrs[{key!r}] is {value!r}; only strings and numbers can be stored."
            )
    flags = {key: int(value) for key, value in dataset.attrs.items() if isinstance(value, bool | np.bool_)}
    return _renamed(dataset, "/", _SLASH).assign_attrs(flags)


def unescaped(dataset: xr.Dataset) -> xr.Dataset:
    """Undo that."""
    return _renamed(dataset, _SLASH, "/")


def _renamed(dataset: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = [str(name) for name in (*dataset.variables, *dataset.dims)]
    return dataset.rename({name: name.replace(old, new) for name in names if old in name})


def with_stored_notes(result: R, dataset: xr.Dataset) -> R:
    """Return the result with the provenance, the findings and the `attrs` that were stored."""
    result = noted(result, **json.loads(dataset.attrs["provenance"]))
    result.attrs = _stored_attrs(dataset)
    return with_findings(result, from_json(dataset.attrs["findings"]))
