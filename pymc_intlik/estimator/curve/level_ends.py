"""Carrying a curve that has levelled off to a bound that the draws approach but never touch."""

import numpy as np

from ..._utils.validation import Bounds
from ..table import INTERVAL_DEPTH, Table

_NEGLIGIBLE_GAP = 0.01  # of the 95% interval's width, which two printed digits do not show
# The curve must be level out to this many gaps from the bound, and over this share of the width at least, so
# that a slow fall over many orders of magnitude is seen.
_STRETCH_GAPS, _STRETCH_SHARE = 10, 0.002
# Log units, and standard errors on top of that. A curve that is smooth at the bound then changes by a
# ninth as much across the gap.
_LEVEL_CHANGE, _LEVEL_Z = 0.1, 2
_AGREEMENT_Z = 3  # standard errors between two values, as many pairs are compared
# A likelihood that vanishes like this power of the distance must be ruled out, by so many standard errors.
# One event or one observation gives a power of at least 1/2.
_VANISHING_POWER, _RULED_OUT_Z = 0.5, 3


def carry_to_bounds(table: Table, bounds: Bounds) -> Table:
    """Extend a normalised table to each bound that lies a negligible gap beyond a level end."""
    width = float(np.ptp(table.grid[table.values >= -INTERVAL_DEPTH]))
    for end, padding in ((0, (1, 0)), (-1, (0, 1))):
        if _is_level_near(table, end, bounds[end], width):
            last = _last_needed(table, end, bounds[end], width)
            rows = np.arange(last, len(table.grid)) if end == 0 else np.arange(last + 1)
            table = table.take(np.pad(rows, padding, mode="edge"))
            table.grid[end] = bounds[end]
            table = table.with_peak_at_zero()  # in case the peak was noise at that end
    return table


def _last_needed(table: Table, end: int, bound: float, width: float) -> int:
    """Return the row whose value stands for the curve from there to the bound.

    The last row rests on three draws however many there are. So move inwards while the value agrees with
    all those passed, and take the most precise.
    """
    order = np.arange(len(table.grid))[:: 1 if end == 0 else -1]
    noise = np.hstack([table.posterior_noise, table.prior_noise])[order]
    values, best = table.values[order], 0
    for row in np.flatnonzero(np.abs(table.grid[order] - bound) <= _STRETCH_SHARE * width):
        errors = np.linalg.norm(noise[:row] - noise[row], axis=1)
        if np.any(np.abs(values[:row] - values[row]) > _AGREEMENT_Z * errors):
            break
        if np.linalg.norm(noise[row]) < np.linalg.norm(noise[best]):
            best = int(row)
    return int(order[best])


def _is_level_near(table: Table, end: int, bound: float, width: float) -> bool:
    """Tell whether the end with index 0 or -1 is close to `bound`, and level on a log scale from it."""
    distance = np.abs(table.grid - bound)
    gap = distance[end]
    if not 0 < gap <= _NEGLIGIBLE_GAP * width:
        return False
    stretch = np.flatnonzero(distance <= max(_STRETCH_GAPS * gap, _STRETCH_SHARE * width))
    if not table.resolved[stretch].all():
        return False
    # Measured from the inner end of the stretch, which is known far better than the last point is.
    inner = stretch[distance[stretch].argmax()]
    change = np.abs(table.values - table.values[inner])
    error = np.linalg.norm(table.noise - table.noise[inner], axis=1)
    is_level = np.all((change <= _LEVEL_CHANGE + _LEVEL_Z * error)[stretch])
    vanishing = _VANISHING_POWER * (np.log(distance[inner]) - np.log(gap))
    return bool(is_level and change[end] + _RULED_OUT_Z * error[end] < vanishing)
