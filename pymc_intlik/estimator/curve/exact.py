"""Tabulating a log likelihood that can be computed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._utils.validation import Array, Bounds
from ..table import Table

_FLOOR = 1000.0  # log units down; stands for a likelihood of zero, which cannot be interpolated
_ACCURACY = 1e-5  # of the interpolation near the peak, which no printed interval can show
_MOST_HALVINGS, _MOST_POINTS = 24, 4000  # a jump would otherwise be refined for ever


def tabulate_function(function: Callable[[Any], Any], ends: Bounds, name: str) -> Table:
    """Evaluate on a grid that is refined until interpolation is accurate."""
    grid = np.linspace(*ends, 129)
    if ends[0] > 0 and ends[1] > 100 * ends[0]:
        grid = np.union1d(grid, np.geomspace(*ends, 129)[1:-1])
    values = _evaluate(function, grid, name)
    if not np.isfinite(values).any():
        raise ValueError(f"The log likelihood of {name!r} is -inf all over {ends}. Give a narrower range.")
    pending = np.ones(len(grid) - 1, bool)
    for _ in range(_MOST_HALVINGS):
        index = np.flatnonzero(pending)
        middle = grid[index] / 2 + grid[index + 1] / 2
        distinct = (middle > grid[index]) & (middle < grid[index + 1])
        index, middle = index[distinct], middle[distinct]
        if not len(index) or len(grid) > _MOST_POINTS:
            break
        found = _evaluate(function, middle, name)
        top = max(values.max(), found.max())
        guess = Table.exact(grid, np.maximum(values - top, -_FLOOR)).value_at(middle)
        height = np.maximum(found - top, -_FLOOR)
        wrong = np.abs(height - guess) > _ACCURACY * (1 + height**2)
        pending[:] = False
        pending[index] = wrong
        pending = np.insert(pending, index + 1, wrong)
        grid, values = np.insert(grid, index + 1, middle), np.insert(values, index + 1, found)
        # The peak may lie in either segment beside the best point, however smooth they looked.
        best = np.argmax(values)
        beside = slice(max(best - 1, 0), best + 1)
        pending[beside] |= -np.diff(np.sort(values[max(best - 1, 0) : best + 2]))[-1:] < -10 * _ACCURACY
    return Table.exact(grid, np.maximum(values - values.max(), -_FLOOR)).normalised()


def _evaluate(function: Callable[[Any], Any], points: Array, name: str) -> Array:
    with np.errstate(divide="ignore"):  # The log of zero is a fair answer on a bound.
        values = np.asarray(function(points.copy()), dtype=float)
    if values.shape != points.shape:
        raise ValueError(
            f"The log likelihood of {name!r} returned shape {values.shape} for {len(points)} points; it must "
            "return one value per point. Wrap a scalar function in np.vectorize."
        )
    if (bad := np.isnan(values) | np.isposinf(values)).any():
        raise ValueError(
            f"The log likelihood of {name!r} is {values[bad][0]} at {points[bad][0]:.6g}. Narrow the range, "
            "or return -inf where the likelihood is zero."
        )
    return values
