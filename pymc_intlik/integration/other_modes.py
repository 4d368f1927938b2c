"""Looks for a mode that a sampler's draws have missed, by climbing from widely spread starts."""

import numpy as np

from .._utils.validation import Array
from ..problem.density import Density, Smooth

_STARTS, _OWN_STARTS = 24, 4  # spread widely, and taken from the draws
_MOST_STEPS, _MEMORY = 250, 12  # of limited-memory BFGS, which unlike Newton's method suits any dimension
_LENGTHS = 2.0 ** np.array([0, 2, -2, -5, -9])  # multiples of a step that are tried
_AT_TOP = 0.02  # the largest slope at a mode, per standard deviation
_COMPARABLE = 7.0  # log units lower, where a mode of the same width has a thousandth of the mass
_ELSEWHERE = 2.0  # standard deviations beyond every draw, and beyond the modes that they lead to


def missed_mode(density: Density, u: Array) -> tuple[int, Array] | None:
    """Return the coordinate in which a high mode lies furthest outside the draws `u`, and that mode."""
    spread, own = u.std(axis=0), u[np.linspace(0, len(u) - 1, _OWN_STARTS).astype(int)]
    x, heights, at_top = _ascend(density.joint, np.vstack([own, density.starts[:_STARTS]]), spread)
    found = np.flatnonzero(at_top[:_OWN_STARTS])
    top = heights[found].max() if len(found) else density.joint.value(u[:: len(u) // 500 + 1]).max()
    seen = np.vstack([u, x[found]])
    outside = np.maximum(seen.min(axis=0) - x, x - seen.max(axis=0)) / spread
    for row in np.argsort(-heights, kind="stable"):
        if at_top[row] and heights[row] > top - _COMPARABLE and outside[row].max() > _ELSEWHERE:
            return int(outside[row].argmax()), x[row]
    return None


def _ascend(density: Smooth, x: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Climb from every row at once, in units of `spread`; return the ends, their heights, and which are modes."""
    heights, slopes = density.value(x), density.gradient(x) * spread
    moving, memory = np.isfinite(heights) & np.isfinite(slopes).all(axis=1), list[tuple[Array, Array]]()
    for _ in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero(moving & (np.abs(slopes).max(axis=1) > _AT_TOP))):
            break
        steps = _LENGTHS[:, None] * _direction(slopes[rows], [(s[rows], y[rows]) for s, y in memory])[:, None]
        trials = density.value((x[rows, None] + steps * spread).reshape(-1, x.shape[1])).reshape(
            len(rows), -1
        )
        trials = np.where(np.isfinite(trials), trials, -np.inf)  # such a trial is never moved to
        moving[rows] = better = trials.max(axis=1) > heights[rows]
        rows, step, change = rows[better], np.zeros(x.shape), np.zeros(x.shape)
        step[rows], heights[rows] = steps[better, trials.argmax(axis=1)[better]], trials.max(axis=1)[better]
        x = x + step * spread
        change[rows] = slopes[rows] - density.gradient(x[rows]) * spread
        slopes, memory = slopes - change, [*memory[1 - _MEMORY :], (step, change)]
    return x, heights, np.isfinite(heights) & (np.abs(slopes).max(axis=1) <= _AT_TOP)


def _direction(slopes: Array, memory: list[tuple[Array, Array]]) -> Array:
    """Return the step of the two-loop recursion (Nocedal 1980). A pair of the wrong curvature is left out."""
    # The floor keeps a first step within one standard deviation; it does not change where a climb ends.
    direction, unit, kept = slopes.copy(), 1 / np.maximum(np.linalg.norm(slopes, axis=1), 1), []
    for step, change in memory[::-1]:
        product = np.vecdot(step, change)
        inverse = np.where(product > 0, 1 / product, 0)
        kept.append((step, change, inverse, share := inverse * np.vecdot(step, direction)))
        direction -= share[:, None] * change
    for _, change, inverse, _ in kept[::-1]:
        unit = np.where(inverse > 0, 1 / (inverse * np.vecdot(change, change)), unit)
    direction *= unit[:, None]
    for step, change, inverse, share in kept[::-1]:
        direction += (share - inverse * np.vecdot(change, direction))[:, None] * step
    return direction
