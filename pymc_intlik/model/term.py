"""A tabulated curve as a term in a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._messages import warn
from ..likelihood.inputs import Bounds
from ..likelihood.table import Table, hermite

# At an end this far below the peak, how the curve goes on matters only if the new model pulls against it.
_DEEP_ENOUGH = 3.0


def add_term(table: Table, bounds: Bounds, reach: tuple[float, float], variable: Any, name: str) -> Any:
    """Add a Potential that follows the table, falls linearly beyond it and is -inf outside the bounds."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("add_to_model needs a model. Call it inside a `with pm.Model():` block.")
    x = pt.as_tensor_variable(variable)
    if any(length != 1 for length in x.type.shape):
        raise ValueError(
            f"{name!r} is a term for one number, but {x} is not a scalar. Pass one element of it."
        )
    if table.discrete and not x.dtype.startswith(("int", "uint")) and np.all(table.grid % 1 == 0):
        raise ValueError(f"{name!r} is known only at whole numbers, but {x} is continuous. Pass an integer.")
    if min(reach) < _DEEP_ENOUGH:
        warn(
            f"The curve behind {name!r} is only {min(reach):.1f} log units below its peak at an end of its "
            f"trusted range, {table.grid[0]:.6g} to {table.grid[-1]:.6g}, and the term is a guess beyond it. "
            "Keep the variable's prior within that range, or extend the curve with fit_likelihood."
        )
    x = x.astype("float64").reshape(())
    grid, values, slopes = (pt.constant(array) for array in (table.grid, table.values, table.slopes))
    low, high = table.grid[[0, -1]]
    # Not clip and maximum, whose gradients would both count at an end.
    inside = pt.switch(x < low, low, pt.switch(x > high, high, x))
    index = pt.sum(grid[1:-1] <= inside)
    place = (inside - grid[index]) / (grid[index + 1] - grid[index])
    term = hermite(grid, values, slopes, index, place)
    term -= pt.switch(x < low, _fall(table, 0), -_fall(table, 1)) * (inside - x)
    possible = (x >= bounds[0]) & (x <= bounds[1])
    if table.discrete:
        possible &= pt.abs(place - pt.round(place)) < 1e-6
    return pm.Potential(name, pt.switch(possible, term, -np.inf))


def _fall(table: Table, side: int) -> float:
    """Return how fast the curve falls outwards at one end, over a stretch long enough to outlast noise."""
    end, inward = (0, 1) if side == 0 else (-1, -1)
    # Past a cliff, the last step is the whole story.
    inner = end + inward * (max(len(table.grid) // 20, 1) if table.resolved[end] else 1)
    drop = 0 if table.flat and table.resolved[end] else table.values[inner] - table.values[end]
    return float(max(drop, 0) / abs(table.grid[inner] - table.grid[end]))
