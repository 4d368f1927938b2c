"""A curve as a term in another model: how it goes on beyond its trusted range."""

from typing import Any

from .._utils.errors import warn
from .._utils.validation import Bounds
from ..estimator.table import Table
from ..model.potentials import add_tabulated_potential
from .intervals import end_depths

# Log units down, where how the curve goes on matters only if the new model pulls against it.
_DEEP_ENOUGH = 3.0
_END_STRETCH = 20  # the final slope is taken over this fraction of the grid, to outlast noise


def add_curve(table: Table, bounds: Bounds, variable: Any, name: str) -> Any:
    """Add a Potential that follows the table, falls linearly beyond it and is -inf outside the bounds."""
    spline, falls = (table.grid, table.values, table.slopes), (_final_fall(table, 0), _final_fall(table, -1))
    potential = add_tabulated_potential(name, variable, spline, falls, bounds, table.discrete)
    if (depth := min(end_depths(table, bounds))) < _DEEP_ENOUGH:
        warn(
            f"The curve behind {name!r} is only {depth:.1f} log units below its peak at an end of its "
            f"trusted range, {table.grid[0]:.6g} to {table.grid[-1]:.6g}, and the term is a guess beyond it. "
            "Keep the variable's prior within that range, or extend the curve with fit_likelihood."
        )
    return potential


def _final_fall(table: Table, end: int) -> float:
    """Return how fast the curve falls outwards at the end with index 0 or -1."""
    # Past a cliff, the last step is the whole story.
    steps = max(len(table.grid) // _END_STRETCH, 1) if table.resolved[end] else 1
    inner = steps if end == 0 else -1 - steps
    drop = 0 if table.flat and table.resolved[end] else table.values[inner] - table.values[end]
    return float(max(drop, 0) / abs(table.grid[inner] - table.grid[end]))
