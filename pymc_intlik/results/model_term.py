"""A curve as a term in another model: how it goes on beyond its trusted range."""

from typing import Any

import numpy as np

from .._utils.validation import Bounds
from ..estimator.table import Table
from ..findings import report
from ..model.bounds import bounds_of
from ..model.potentials import add_tabulated_potential
from ..model.reader import current_model
from ..thresholds import RULED_OUT
from .intervals import end_depths

_END_STRETCH = 20  # the final slope is taken over this fraction of the grid, to outlast noise
_ROUNDING = 1e-3  # of the trusted range, by which a limit that was copied from a message may lie beyond it


def add_curve(table: Table, bounds: Bounds, variable: Any, name: str) -> Any:
    """Add a Potential that follows the table, falls linearly beyond it and is -inf outside the bounds."""
    spline, falls = (table.grid, table.values, table.slopes), (_final_fall(table, 0), _final_fall(table, -1))
    potential = add_tabulated_potential(name, variable, spline, falls, bounds, table.discrete)
    if (depth := _shallowest_end(table, bounds, variable)) < RULED_OUT:
        # The limits of a discrete variable cannot be read.
        or_bound = "" if table.discrete else " Or bound the variable to that range, as with pm.Truncated."
        report(
            "term_extrapolated",
            f"The curve behind {name!r} is only {depth:.1f} log units below its peak at an end of its "
            f"trusted range, {table.grid[0]:.6g} to {table.grid[-1]:.6g}, and the term is a guess beyond it. "
            f"Extend the curve, by fit_likelihood with a depth of {RULED_OUT:g} or more, or by from_function "
            f"with a wider range.{or_bound}",
        )
    return potential


def _shallowest_end(table: Table, bounds: Bounds, variable: Any) -> float:
    """Return the least depth of the ends that the variable can pass; inf if it can pass neither."""
    (low, high), (first, last) = bounds_of(current_model(None), variable), table.grid[[0, -1]]
    slack = _ROUNDING * (last - first)
    passes = [low < first - slack, high > last + slack]
    return float(np.where(passes, end_depths(table, bounds), np.inf).min())


def _final_fall(table: Table, end: int) -> float:
    """Return how fast the curve falls outwards at the end with index 0 or -1."""
    # Past a cliff, the last step is the whole story.
    steps = max(len(table.grid) // _END_STRETCH, 1) if table.resolved[end] else 1
    inner = steps if end == 0 else -1 - steps
    drop = 0 if table.flat and table.resolved[end] else table.values[inner] - table.values[end]
    return float(max(drop, 0) / abs(table.grid[inner] - table.grid[end]))
