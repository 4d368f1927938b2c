"""P-values and one-sided limits from a table, by the normal law of the signed root."""

import numpy as np
from scipy import special

from .._utils.validation import Array
from ..estimator.table import Table


def signed_root(table: Table, x: Array) -> Array:
    """Return the root of twice the fall from the peak, positive below it; NaN where the curve is not known."""
    fall = np.maximum(-table.value_at(x), 0) * (not table.flat)
    return np.sign(table.grid[table.peak] - x) * np.sqrt(2 * fall)


def from_root(root: Array, alternative: str) -> Array:
    """Return the p-value against the alternative that the truth differs from, is below or is above the value."""
    if alternative == "two-sided":
        return 2 * special.ndtr(-np.abs(root))
    return special.ndtr(root if alternative == "less" else -root)


def nearest_known(table: Table, x: Array) -> tuple[Array, Array]:
    """Move each value into the trusted range; mark those that were outside it, or where only a ceiling is known."""
    inside = x.clip(*table.grid[[0, -1]])
    return inside, ~np.isnan(x) & ((inside != x) | ~table.resolved_at(inside))
