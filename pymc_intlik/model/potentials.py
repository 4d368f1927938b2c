"""Potentials: which of the user's belong to the prior, and those that we add, for a tabulated curve or a tilt."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from .._utils.numerics import Scale, hermite
from .._utils.validation import Array, Bounds
from ..problem.prior import Values
from ..problem.quantity import Quantity
from .pymc_internals import copy_model
from .reader import ModelReader

Potentials = str | Mapping[str, str] | None

RAMPS = 80  # in a tilt; always this many, so that PyTensor can reuse its compiled code
_ROUNDING = 1.0  # of the usual distance between knots, which also smooths away the noise in their heights
_LEVEL_FROM = 10  # such radii beyond the last knot, where a ramp has 0.005% of its slope left


def potential_roles(reader: ModelReader, potentials: Potentials) -> dict[str, str | None]:
    """Return for each Potential "prior", "likelihood", or None if it was not said."""
    names = [potential.name for potential in reader.model.potentials]
    said = dict(potentials) if isinstance(potentials, Mapping) else dict.fromkeys(names, potentials)
    given = list(said.values()) if isinstance(potentials, Mapping) else [potentials]
    if any(role not in ("prior", "likelihood", None) for role in given):
        raise ValueError(
            f'potentials must be "prior", "likelihood", or a mapping by name to those, not {potentials!r}.'
        )
    if unknown := sorted(said.keys() - set(names)):
        raise ValueError(f"potentials names {unknown}, but the model's Potentials are {names}.")
    return {name: said.get(name) for name in names}


def require_simulable(reader: ModelReader, potentials: Potentials) -> None:
    """Refuse Potentials that may hold data, as no new data can be drawn from them."""
    if unsimulable := [name for name, role in potential_roles(reader, potentials).items() if role != "prior"]:
        raise ValueError(
            f"Data cannot be simulated from the Potentials {unsimulable}. If they are part of the prior, say "
            'so with potentials="prior"; otherwise write them as observed variables.'
        )


def relevant_prior(
    reader: ModelReader, quantities: list[Quantity], potentials: Potentials
) -> tuple[set, list[Any]]:
    """Return the variables that the quantities' prior depends on, and the Potentials that are part of it."""
    roles = potential_roles(reader, potentials)
    names = reader.lineage(name for quantity in quantities for name in quantity.needs)
    if not names:
        raise ValueError(f"{quantities[0].name!r} depends on no free variable, so it has no likelihood.")
    # A Potential or an ordering ties together all the variables that it touches.
    ties = [name for name, role in roles.items() if role != "likelihood"] + reader.constrained()
    lineages, joined = {tie: reader.lineage([tie]) for tie in ties}, []
    while more := [tie for tie in ties if tie not in joined and lineages[tie] & names]:
        joined += more
        names = names.union(*[lineages[tie] for tie in more])
    if unsaid := [tie for tie in joined if tie in roles and roles[tie] is None]:
        raise ValueError(
            f"The curve of {quantities[0].name!r} depends on whether the Potentials {unsaid} belong to the prior (a "
            'constraint or penalty) or to the likelihood (data). Say so with potentials="prior", '
            'potentials="likelihood", or a mapping by name.'
        )
    return names, [reader.model[tie] for tie in joined if tie in roles]


def add_tabulated_potential(
    name: str,
    variable: Any,
    spline: tuple[Array, Array, Array],
    falls: Bounds,
    bounds: Bounds,
    discrete: bool,
) -> Any:
    """Add a cubic through a grid, values and slopes that `falls` linearly beyond it, and is -inf past `bounds`."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("add_to_model needs a model. Call it inside a `with pm.Model():` block.")
    x = pt.as_tensor_variable(variable)
    if any(length != 1 for length in x.type.shape):
        raise ValueError(f"{name!r} is a term for one number, but {x} is not a scalar. Pass one element.")
    if discrete and not x.dtype.startswith(("int", "uint")) and np.all(spline[0] % 1 == 0):
        raise ValueError(f"{name!r} is known only at whole numbers, but {x} is continuous. Pass an integer.")
    x, (low, high) = x.astype("float64").reshape(()), spline[0][[0, -1]]
    grid, values, slopes = map(pt.constant, spline)
    # Not clip and maximum, whose gradients would both count at an end.
    inside = pt.switch(x < low, low, pt.switch(x > high, high, x))
    index = pt.sum(grid[1:-1] <= inside)
    place = (inside - grid[index]) / (grid[index + 1] - grid[index])
    term = hermite(grid, values, slopes, index, place) - pt.switch(x < low, falls[0], -falls[1]) * (
        inside - x
    )
    possible = (x >= bounds[0]) & (x <= bounds[1])
    if discrete:
        possible &= pt.abs(place - pt.round(place)) < 1e-6
    return pm.Potential(name, pt.switch(possible, term, -np.inf))


@dataclass(frozen=True)
class RoundedTilt:
    """The log of a tilt, as a sum of ramps whose corners are rounded. At a sharp one NUTS must take tiny steps."""

    scale: Scale
    starts: Array  # of the ramps, on the scale and in units of `radius`
    stops: Array
    slopes: Array
    ends: Array  # of the quantity, beyond which the tilt is constant
    radius: Any

    @classmethod
    def through(cls, scale: Scale, knots: Array, heights: Array) -> "RoundedTilt":
        """Round the broken line that has these `heights` at these `knots` of the quantity."""
        t = scale(knots)
        radius = _ROUNDING * np.median(np.diff(t))
        ends = scale.inverse(t[[0, -1]] + _LEVEL_FROM * radius * np.array([-1, 1]))
        ends = np.where(np.isfinite(scale(ends)), ends, knots[[0, -1]])  # rounding may have reached a bound
        ramps = t[:-1] / radius, t[1:] / radius, radius * np.diff(heights) / np.diff(t)
        starts, stops, slopes = (np.pad(x, (0, RAMPS - len(x))) for x in ramps)
        return cls(scale, starts, stops, slopes, ends, np.array(radius))

    def __call__(self, psi: Any, math: Any = np) -> Any:
        """Evaluate it, with NumPy or with `pytensor.tensor`."""
        softplus = pt.softplus if math is pt else partial(np.logaddexp, 0)
        position = self.scale(math.clip(psi, self.ends[0], self.ends[1]), math)[..., None] / self.radius
        return (self.slopes * (softplus(position - self.starts) - softplus(position - self.stops))).sum(-1)


def tilted_model(model: pm.Model, quantity: Quantity, tilt: RoundedTilt) -> pm.Model:
    """Return a copy whose log prior gains the tilt."""
    model = copy_model(model)
    # They are named because nutpie refuses shared variables that are not.
    arrays = {
        name: pytensor.shared(x, f"intlik_tilt_{name}") for name, x in vars(tilt).items() if name != "scale"
    }
    with model:
        pm.Potential("intlik_tilt", replace(tilt, **arrays)(graph_of(quantity, model), pt))
    return model


class NotAGraphError(ValueError):
    """A function of the draws cannot be made part of the model."""


class _Symbols(dict[str, Any]):
    """The model's variables in place of a dataset of draws, for a function to be traced through."""

    def __getattr__(self, name: str) -> Any:
        return self[name]


def graph_of(quantity: Quantity, model: pm.Model) -> Any:
    """Return the quantity as a scalar of the model's graph."""
    if quantity.function is None:
        return model[quantity.needs[0]][quantity.index].astype("float64")
    symbols = _Symbols({name: model[name][None, None] for name in quantity.needs})
    try:
        return pt.as_tensor(quantity.function(symbols)).reshape(()).astype("float64")
    except Exception as error:
        raise NotAGraphError(
            f"To tilt the prior for NUTS, {quantity.name!r} must be part of the model, and this function cannot "
            f"be applied to the model's variables ({error!r}). Add it as a pm.Deterministic and pass its name."
        ) from error


def check_graph_of(quantity: Quantity, reader: ModelReader, values: Values) -> None:
    """Refuse a function that means something else on the model's variables than on draws, as `==` does."""
    if quantity.function is None:
        return
    (traced,) = reader.formula([graph_of(quantity, reader.model)], "var")(values)
    wanted = quantity.evaluate(values)
    if not np.allclose(traced, wanted, rtol=1e-6, atol=1e-9 * np.nanmedian(np.abs(wanted)), equal_nan=True):
        raise NotAGraphError(
            f"To tilt the prior for NUTS, {quantity.name!r} must be part of the model, and this function gives other "
            "values on the model's variables than on draws. Add it as a pm.Deterministic, with pm.math.eq for ==, "
            "and pass its name."
        )
