"""Measures the size of each coordinate from the density, so that no search depends on the units of the model."""

from collections.abc import Callable

import numpy as np

from .._utils.validation import Array

_WIDEST = 2.0**7  # powers of two either side of 1, among which a length is sought
_DENSITY_ROUNDING = 1e-10  # relative, in a log density
# A coordinate that may be a logarithm is far from where it belongs if the density bends over a length outside these.
_USUAL_LENGTHS = 1e-3, 10.0
_LADDER = np.log(10) * np.arange(-36, 37)  # the moves that such a coordinate tries
# A move that shows rounding error, and the log units that it may come to.
_ROUNDING_MOVE, _SMOOTH = 1e-9, 1e-2


def centre_and_lengths(
    density: Callable[[Array], Array], initial: Array, may_be_log: Array
) -> tuple[Array, Array]:
    """Return a point whose logarithms are of the right size, and the lengths over which the density bends there."""
    lengths = _bend_lengths(density, initial)
    if (_is_usual(lengths) | (np.isfinite(lengths) & ~may_be_log)).all():
        return initial, lengths
    # At an initial value of zero, a factor hides whatever it multiplies. So the others take a step uphill.
    steps = np.where(np.isfinite(lengths) & (_is_usual(lengths) | ~may_be_log), lengths, 0)
    above, below = _either_side(density, initial, steps)
    centre = initial + steps * (above > below) - steps * (above < below)
    for column in np.flatnonzero(may_be_log & ~_is_usual(lengths)).tolist():
        centre[column] += _nearest_feature(density, centre, column)
    return centre, _bend_lengths(density, centre)


def _is_usual(lengths: Array) -> Array:
    return (lengths > _USUAL_LENGTHS[0]) & (lengths < _USUAL_LENGTHS[1])


def _either_side(density: Callable[[Array], Array], u: Array, steps: Array) -> list[Array]:
    return np.split(density(u + np.vstack([np.diag(steps), -np.diag(steps)])), 2)


def _bend_lengths(density: Callable[[Array], Array], u: Array) -> Array:
    """Return the length along each coordinate at which the second difference reaches 1; inf if it never does."""
    powers, (height,) = np.zeros(len(u)), density(u[None])
    for change in _WIDEST / 2 ** np.arange(1, np.log2(_WIDEST) + 2):
        above, below = _either_side(density, u, 2**powers)
        straight = np.abs(above + below - 2 * height) < 1 + _DENSITY_ROUNDING * abs(height)
        # From where the density is zero, the length is that which leads to where it is not.
        short = straight if np.isfinite(height) else ~np.isfinite(above) & ~np.isfinite(below)
        powers += np.where(short, change, -change)
    return np.where(np.abs(powers) > _WIDEST - 1, np.inf, 2**powers)


def _nearest_feature(density: Callable[[Array], Array], u: Array, column: int) -> float:
    """Return the shortest move along a coordinate to a peak, or else to a bend, that is no rounding error; or 0."""
    along = np.arange(len(u)) == column
    heights, moves = density(u + _LADDER[:, None] * along), _LADDER[1:-1]
    before, here, after = heights[:-2], heights[1:-1], heights[2:]
    peaks = here - np.fmax(before, after) > _SMOOTH
    bends = np.isfinite(before + after) & (2 * here - before - after > 1)
    # Only the Jacobian of a logarithm may make the density lower there.
    possible = ~(here < heights[len(heights) // 2] - np.abs(moves))
    for i in sorted(np.flatnonzero((peaks | bends) & possible), key=lambda i: (not peaks[i], abs(moves[i]))):
        nudged = density(u + (moves[i] + _ROUNDING_MOVE * np.array([[1], [-1]])) * along)
        if abs(nudged.sum() - 2 * here[i]) < _SMOOTH:
            return float(moves[i])
    return 0.0
