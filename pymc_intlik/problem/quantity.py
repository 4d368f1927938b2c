"""Labels for arrays of draws, and the quantity of interest among them: a name, an element, or a function."""

import datetime
import difflib
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__
from .prior import Prior, Values
from .problem import Formula

OneQuantity = str | Callable[[xr.Dataset], Any]
_ELEMENT = re.compile(r"(.+?)\[(.+)\]")


@dataclass
class Labels:
    """What a trace needs beside the draws."""

    deterministics: dict[str, Formula]
    dims: dict[str, list[str]]
    coords: dict[str, Any]
    observed_data: dict[str, np.ndarray]
    constant_data: dict[str, np.ndarray]


def storable(labels: Any) -> np.ndarray:
    """Return a model's coordinate in a form that xarray and netCDF accept: numbers, dates or text."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return index.to_numpy()
    return np.array([label_text(label) for label in index])


def label_text(label: Any) -> str:
    """Write a label the same way whether it comes from a model, a trace or a file."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, np.datetime64 | datetime.date):
        return pd.Timestamp(label).isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(label)


def element_names(name: str, shape: tuple[int, ...], labels: Labels | None = None) -> list[str]:
    """Name a variable's elements as ArviZ does: by the `labels` of its dimensions, or else by position."""
    dims, axes = dict(enumerate(labels.dims.get(name, []) if labels else [])), []
    for axis, size in enumerate(shape):
        own = [label_text(label) for label in (labels.coords.get(dims.get(axis, ""), []) if labels else [])]
        axes.append(own if len(set(own)) == len(own) == size else [str(i) for i in range(size)])
    return [f"{name}[{', '.join(parts)}]" if parts else name for parts in itertools.product(*axes)]


def labelled(arrays: dict[str, np.ndarray], labels: Labels, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Return the arrays with the model's dims and coords, after the `leading` dims."""
    variables = {}
    for name, array in arrays.items():
        given = labels.dims.get(name, [])
        dims = [dict(enumerate(given)).get(i) or f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = ((*leading, *dims), np.array(array))
    attrs = {"inference_library": "pymc_intlik", "inference_library_version": __version__}
    dataset = xr.Dataset(variables, attrs=attrs)
    coords = {dim: labels.coords.get(str(dim), range(size)) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: c for dim, c in coords.items() if len(c) == dataset.sizes[dim]})


@dataclass
class Quantity:
    """A scalar that can be computed from a model's free variables."""

    name: str
    needs: list[str]  # the model's variables that it is made from
    index: tuple[int, ...]  # into the only one of them, if there is no function
    function: Callable[[Any], Any] | None
    labels: Labels

    def evaluate(self, values: Values) -> np.ndarray:
        """Return its value at each draw of the free variables."""
        formulas = self.labels.deterministics
        arrays = {name: values[name] if name in values else formulas[name](values)[0] for name in self.needs}
        if self.function is None:
            return np.moveaxis(arrays[self.needs[0]], 0, -1)[self.index].astype(float)
        draws = labelled({name: x[None] for name, x in arrays.items()}, self.labels, ("chain", "draw"))
        with np.errstate(all="ignore"):
            return _apply(self.function, draws)[0]


def as_list(var: Any, most: int = 2) -> list[Any]:
    """Return the one or more specifications in `var`."""
    specs = list(var) if isinstance(var, list | tuple) else [var]
    if not 1 <= len(specs) <= most:
        raise ValueError(f"var must be one quantity or at most {most}, not {len(specs)}. Take them in turns.")
    specs = [spec.name if hasattr(spec, "owner") else spec for spec in specs]  # a model's own variable
    if not all(isinstance(spec, str) or callable(spec) for spec in specs):
        raise TypeError(f'var must be a name, an element like "b[1]" or a function of the draws: {var!r}.')
    return specs


def name_of(spec: Any) -> str:
    """Return the name to show for a specification."""
    name = spec if isinstance(spec, str) else getattr(spec, "__name__", "")
    return name if name not in ("", "<lambda>") else "psi"


def select(draws: xr.Dataset, spec: Any, where: str) -> tuple[np.ndarray, Any]:
    """Return the quantity by chain and draw, and the specification with an element's positions as labels."""
    if callable(spec):
        return _apply(spec, draws), spec
    name, index = locate(draws, spec, where)
    array = draws[name].transpose("chain", "draw", ...)
    labels = [label_text(array[dim].values[i]) for dim, i in zip(array.dims[2:], index, strict=True)]
    exact = f"{name}[{', '.join(labels)}]" if labels and not any("," in label for label in labels) else spec
    return np.moveaxis(array.values, (0, 1), (-2, -1))[index], exact


def find_quantities(var: Any, shapes: dict[str, Any], labels: Labels, most: int) -> list[Quantity]:
    """Find the quantities among a model's variables, which have these `shapes`."""
    # Stand-in draws that show which variables there are, and which of them a function touches.
    ones = {name: np.ones((1, 3, *shape)) for name, shape in shapes.items()}
    dummy, quantities = labelled(ones, labels, ("chain", "draw")), []
    index: tuple[int, ...]
    for spec in as_list(var, most):
        if callable(spec):
            needs, index = _needs(spec, dummy), ()
        else:
            name, index = locate(dummy, spec, "the model")
            needs = [name]
        function = spec if callable(spec) else None
        quantities.append(Quantity(name_of(spec), needs, index, function, _labels_for(needs, labels)))
    return quantities


def elements_of(name: str, shape: tuple[int, ...], labels: Labels) -> list[Quantity]:
    """Return each element of a variable as a quantity."""
    own, elements = (
        _labels_for([name], labels),
        zip(element_names(name, shape, labels), np.ndindex(shape), strict=True),
    )
    return [Quantity(label, [name], index, None, own) for label, index in elements]


def _labels_for(needs: list[str], labels: Labels) -> Labels:
    """Keep no more than workers need."""
    formulas = {name: formula for name, formula in labels.deterministics.items() if name in needs}
    return Labels(formulas, labels.dims, labels.coords, {}, {})


def _apply(function: Callable[[xr.Dataset], Any], draws: xr.Dataset) -> np.ndarray:
    try:
        result = function(draws)
    except (KeyError, AttributeError) as error:
        raise ValueError(
            f"The function given as var failed: {error}. It gets an xarray.Dataset of {list(draws.data_vars)}."
        ) from error
    if isinstance(result, xr.DataArray) and {"chain", "draw"} <= set(result.dims):
        result = result.transpose("chain", "draw", ...)
    result, shape = np.asarray(result, dtype=float), (draws.sizes["chain"], draws.sizes["draw"])
    if result.shape[:2] != shape or result.size != shape[0] * shape[1]:
        raise ValueError(
            f"The function given as var must return one number per draw, shape {shape}, not {result.shape}. "
            "Reduce over the variables' own dimensions only."
        )
    return result.reshape(shape)


def _needs(function: Callable[[xr.Dataset], Any], dummy: xr.Dataset) -> list[str]:
    needs = []
    with np.errstate(all="ignore"):
        _apply(function, dummy)
        for name in dummy.data_vars:
            try:
                _apply(function, dummy.drop_vars([name]))
            except ValueError:
                needs.append(str(name))
    return needs or [str(name) for name in dummy.data_vars]


def locate(draws: Mapping[Any, xr.DataArray], spec: str, where: str) -> tuple[str, tuple[int, ...]]:
    """Return the variable that a name or an element refers to, and the position in it."""
    match = None if spec in draws else _ELEMENT.fullmatch(spec.strip())
    name = match[1].strip() if match else spec
    names = [str(key) for key in draws]
    nested = [full for full in names if full.endswith(f"::{name}")]
    if name not in names and len(nested) == 1:
        name = nested[0]  # as a nested model itself allows
    if name not in names:
        close = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        hint += "Name one of them. For a formula, add a pm.Deterministic or pass a function."
        raise ValueError(f"There is no variable {name!r} in {where}, which has {names}. {hint}")
    array = draws[name]
    axes = [
        [label_text(label) for label in array[dim].values]
        for dim in array.dims
        if dim not in ("chain", "draw")
    ]
    if match is None and all(len(axis) == 1 for axis in axes):
        return name, (0,) * len(axes)
    parts = [] if match is None else [match[2]] if len(axes) == 1 else match[2].split(",")
    if len(parts) != len(axes):
        example = f"{name}[{', '.join(axis[0] for axis in axes)}]" if axes else name
        raise ValueError(
            f"{name!r} has shape {tuple(map(len, axes))}, and a curve is for one number. Write, say, {example!r}."
        )
    return name, tuple(_position(name, part, axis) for part, axis in zip(parts, axes, strict=True))


def _position(name: str, part: str, labels: Sequence[str]) -> int:
    """Read a label as ArviZ prints it, or failing that a position."""
    part = part.strip().strip("'\"")
    spellings = [part, re.sub(r"[()'\"]", "", re.sub(r",\s*", ", ", part))]  # the second for a tuple
    if re.match(r"\d{4}-\d\d-\d\d", part):
        with suppress(ValueError):
            spellings.append(label_text(pd.Timestamp(part)))
    for spelling in spellings:
        if spelling in labels:
            return labels.index(spelling)
    if re.fullmatch(r"-?\d+", part) and -len(labels) <= int(part) < len(labels):
        return int(part) % len(labels)
    raise ValueError(f"{name!r} has no element {part!r}. Choose from {list(labels[:20])}.")


def quantities_at(quantities: list[Quantity], prior: Prior, x: np.ndarray) -> np.ndarray:
    """Evaluate at flattened parameters, whose last axis becomes that of the quantities."""
    values = prior.unflatten(x.reshape(-1, x.shape[-1]))
    return np.stack([quantity.evaluate(values) for quantity in quantities], -1).reshape(*x.shape[:-1], -1)
