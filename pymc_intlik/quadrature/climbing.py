"""Many maximisations at once, as a batch of points costs little more than one.

Newton's method gives a mode with its curvature. Limited-memory BFGS looks for one that a sampler has missed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.validation import Array
from ..problem.density import Density, Smooth
from ..thresholds import MISSED_MODE_DEPTH

# A function of points, and of the number of the maximisation that each belongs to.
Objective = Callable[[Array, Array], Array]

MOST_STEPS, _MOST_STALLS = 40, 5  # a start that needs more is far from any peak, or on a ridge or an edge
FIRST_SPREAD = 0.1  # of a coordinate's unit: a guess of its standard deviation, which one step can correct
_DIFFERENCE = 1e-4  # standard deviations, over which gradients are differenced for the curvature
_FLATTEST = 1e-2  # of the last step's curvature, so that a spread grows at most tenfold in a step
# Multiples of a Newton step that are tried. The long ones climb an exponential wall, as that of a log scale.
_LENGTHS = 2.0 ** np.array([0, 1, 2, 4, -1, -2, -4, -6, -9, -12])
# Squared standard deviations to the top: at a peak, and where rounding has ended the climb.
_AT_TOP, _NEAR_TOP = 1e-6, 1e-3
_ROUNDING = 1e-15  # relative, in a height
_STEADY = 0.2  # change in the curvature since the last step, within which it has been measured

_STARTS, _OWN_STARTS = 24, 4  # spread widely, and taken from the draws
_MOST_ASCENTS, _MEMORY = 250, 12  # of limited-memory BFGS, which unlike Newton's method suits any dimension
_ASCENT_LENGTHS = 2.0 ** np.array([0, 2, -2, -5, -9])  # multiples of a step that are tried
_LEVEL_SLOPE = 0.02  # the largest slope at a mode, per standard deviation
_ELSEWHERE = 2.0  # standard deviations beyond every draw, and beyond the modes that they lead to


@dataclass
class Climbs:
    """Where each climb ended. At a peak, `root @ root.T` is the covariance of Laplace's approximation."""

    x: Array
    height: Array
    root: Array
    settled: Array  # the slope is zero, though perhaps on a ridge or a plain
    peaked: Array


def climb(
    value: Objective,
    gradient: Objective,
    starts: Array,
    roots: Array | None = None,
    most_steps: int = MOST_STEPS,
) -> Climbs:
    """Maximise from each row of `starts`. Steps are taken in the coordinates that the last curvature whitens."""
    n, d = starts.shape
    height = value(starts, np.arange(n))
    height = np.where(np.isfinite(height), height, -np.inf)  # such a start is never climbed from
    roots = np.tile(FIRST_SPREAD * np.eye(d), (n, 1, 1)) if roots is None else roots.copy()
    at_top = np.isfinite(height) & (d == 0)
    found, stalls = Climbs(starts.copy(), height, roots, at_top, at_top.copy()), np.zeros(n, int)
    for _ in range(most_steps):
        rows = np.flatnonzero(np.isfinite(height) & ~found.peaked & (stalls < _MOST_STALLS))
        if not len(rows):
            break
        slope, curvatures = _whiten(gradient, found, rows)
        steady = (np.abs(curvatures - 1) < _STEADY).all(axis=1)
        to_top = np.sum(slope**2, axis=1)
        found.settled[rows], found.peaked[rows] = to_top < _NEAR_TOP, (to_top < _AT_TOP) & steady
        # To close in on a peak for ever could meet a singular point, as where a ratio is 0 / 0.
        step = np.where(to_top[:, None] < _AT_TOP**2, 0, (found.root[rows] @ slope[..., None])[..., 0])
        gain = _advance(value, found, rows, step)
        # A spread that was guessed far too small is still growing toward the one that has been measured.
        growing = (curvatures[:, 0] > 0) & (curvatures[:, 0] < _FLATTEST)
        stalls[rows] = np.where(gain > _AT_TOP, 0, stalls[rows] + ~growing)
    return found


def units_of(starts: Array) -> Array:
    """Return each coordinate's own unit: how far from the first start those lie that were spread around it."""
    return np.median(np.abs(starts[1::2] - starts[0]), axis=0)


def first_roots(starts: Array, columns: Array, n: int) -> Array:
    """Return the guesses with which `n` climbs over some columns of the model's `starts` begin."""
    units = units_of(starts[:, columns]) if len(columns) else np.empty(0)
    return np.tile(np.diag(FIRST_SPREAD * units), (n, 1, 1))


def _whiten(gradient: Objective, found: Climbs, rows: Array) -> tuple[Array, Array]:
    """Measure the curvature and update the roots; return the whitened slope, and the curvature's eigenvalues."""
    root, d = found.root[rows], found.x.shape[1]
    points = found.x[rows, None] + _DIFFERENCE * np.pad(root.mT, ((0, 0), (1, 0), (0, 0)))
    slopes = gradient(points.reshape(-1, d), np.repeat(rows, d + 1)).reshape(points.shape) @ root
    curvature = (slopes[:, :1] - slopes[:, 1:]) / _DIFFERENCE
    # Beside the edge of the support some gradients are missing, and shorter differences may stay inside.
    known = np.isfinite(curvature).all(axis=(1, 2))
    curvature[~known] = np.eye(d) / _FLATTEST
    values, axes = np.linalg.eigh(curvature / 2 + curvature.mT / 2)
    # The floor only slows a climb: it ends at a peak where every eigenvalue is near 1.
    turn = axes / np.sqrt(np.maximum(np.abs(values), _FLATTEST))[:, None]
    found.root[rows] = root @ turn
    return (slopes[:, :1] @ turn)[:, 0], values


def _advance(value: Objective, found: Climbs, rows: Array, step: Array) -> Array:
    """Move by the best multiple of each step; return the gain."""
    trials = found.x[rows, None] + _LENGTHS[:, None] * step[:, None]
    heights = value(trials.reshape(-1, step.shape[1]), np.repeat(rows, len(_LENGTHS))).reshape(len(rows), -1)
    heights = np.where(np.isfinite(heights), heights, -np.inf)  # such a trial is never moved to
    best, gain = heights.argmax(axis=1), heights.max(axis=1) - found.height[rows]
    # Where the heights differ only by rounding, Newton's own step is the best.
    unclear = np.abs(heights[:, 0] - heights.max(axis=1)) + np.abs(gain) < _ROUNDING * np.abs(
        found.height[rows]
    )
    best[unclear], gain[unclear] = 0, 0
    better = (gain > 0) | unclear
    found.x[rows[better]] = trials[better, best[better]]
    found.height[rows[better]] = heights[better, best[better]]
    return gain


def missed_mode(density: Density, u: Array) -> tuple[int, Array] | None:
    """Return the coordinate in which a high mode lies furthest outside the draws `u`, and that mode."""
    spread, own = u.std(axis=0), u[np.linspace(0, len(u) - 1, _OWN_STARTS).astype(int)]
    x, heights, at_top = _ascend(density.joint, np.vstack([own, density.starts[:_STARTS]]), spread)
    found = np.flatnonzero(at_top[:_OWN_STARTS])
    top = heights[found].max() if len(found) else density.joint.value(u[:: len(u) // 500 + 1]).max()
    seen = np.vstack([u, x[found]])
    outside = np.maximum(seen.min(axis=0) - x, x - seen.max(axis=0)) / spread
    for row in np.argsort(-heights, kind="stable"):
        if at_top[row] and heights[row] > top - MISSED_MODE_DEPTH and outside[row].max() > _ELSEWHERE:
            return int(outside[row].argmax()), x[row]
    return None


def _ascend(density: Smooth, x: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Climb from every row at once, in units of `spread`; return the ends, their heights, and which are modes."""
    heights, slopes = density.value(x), density.gradient(x) * spread
    moving, memory = np.isfinite(heights) & np.isfinite(slopes).all(axis=1), list[tuple[Array, Array]]()
    for _ in range(_MOST_ASCENTS):
        if not len(rows := np.flatnonzero(moving & (np.abs(slopes).max(axis=1) > _LEVEL_SLOPE))):
            break
        steps = (
            _ASCENT_LENGTHS[:, None]
            * bfgs_step(slopes[rows], [(s[rows], y[rows]) for s, y in memory])[:, None]
        )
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
    return x, heights, np.isfinite(heights) & (np.abs(slopes).max(axis=1) <= _LEVEL_SLOPE)


def bfgs_step(
    slopes: Array, memory: list[tuple[Array, Array]], solve: Callable[[Array], Array] | None = None
) -> Array:
    """Return the step of the two-loop recursion (Nocedal 1980). A pair of the wrong curvature is left out.

    `solve` multiplies by a first guess of the inverse curvature, which is otherwise a multiple of the identity.
    """
    # The floor keeps a first step within one standard deviation; it does not change where a climb ends.
    direction, unit, kept = slopes.copy(), 1 / np.maximum(np.linalg.norm(slopes, axis=1), 1), []
    for step, change in memory[::-1]:
        product = np.vecdot(step, change)
        inverse = np.where(product > 0, 1 / product, 0)
        kept.append((step, change, inverse, share := inverse * np.vecdot(step, direction)))
        direction -= share[:, None] * change
    for _, change, inverse, _ in [] if solve else kept[::-1]:
        unit = np.where(inverse > 0, 1 / (inverse * np.vecdot(change, change)), unit)
    direction = solve(direction) if solve else direction * unit[:, None]
    for step, change, inverse, share in kept[::-1]:
        direction += (share - inverse * np.vecdot(change, direction))[:, None] * step
    return direction
