"""Newton's method for many maximisations at once, as a batch of points costs little more than one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.validation import Array

# A function of points, and of the number of the maximisation that each belongs to.
Objective = Callable[[Array, Array], Array]

_MOST_STEPS, _MOST_STALLS = 40, 5  # a start that needs more is far from any peak, or on a ridge or an edge
_FIRST_SPREAD = 0.1  # a guess of each standard deviation, which one step can correct
_DIFFERENCE = 1e-4  # standard deviations, over which gradients are differenced for the curvature
_FLATTEST = 1e-2  # of the last step's curvature, so that a spread grows at most tenfold in a step
# Multiples of a Newton step that are tried. The long ones climb an exponential wall, as that of a log scale.
_LENGTHS = 2.0 ** np.array([0, 1, 2, 4, -1, -2, -4, -6, -9, -12])
# Squared standard deviations to the top: at a peak, and where rounding has ended the climb.
_AT_TOP, _NEAR_TOP = 1e-6, 1e-3
_STEADY = 0.2  # change in the curvature since the last step, within which it has been measured


@dataclass
class Climbs:
    """Where each climb ended. At a peak, `root @ root.T` is the covariance of Laplace's approximation."""

    x: Array
    height: Array
    root: Array
    settled: Array  # the slope is zero, though perhaps on a ridge or a plain
    peaked: Array


def climb(value: Objective, gradient: Objective, starts: Array, roots: Array | None = None) -> Climbs:
    """Maximise from each row of `starts`. Steps are taken in the coordinates that the last curvature whitens."""
    n, d = starts.shape
    height = np.nan_to_num(value(starts, np.arange(n)), nan=-np.inf, neginf=-np.inf, posinf=-np.inf)
    roots = np.tile(_FIRST_SPREAD * np.eye(d), (n, 1, 1)) if roots is None else roots.copy()
    at_top = np.isfinite(height) & (d == 0)
    found, stalls = Climbs(starts.copy(), height, roots, at_top, at_top.copy()), np.zeros(n, int)
    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero(np.isfinite(height) & ~found.peaked & (stalls < _MOST_STALLS))
        if not len(rows):
            break
        slope, steady = _whiten(gradient, found, rows)
        to_top = np.sum(slope**2, axis=1)
        found.settled[rows], found.peaked[rows] = to_top < _NEAR_TOP, (to_top < _AT_TOP) & steady
        gain = _advance(value, found, rows, np.nan_to_num(found.root[rows] @ slope[..., None])[..., 0])
        stalls[rows] = np.where(gain > _AT_TOP, 0, stalls[rows] + 1)
    return found


def _whiten(gradient: Objective, found: Climbs, rows: Array) -> tuple[Array, Array]:
    """Measure the curvature and update the roots; return the whitened slope, and whether the curvature has held."""
    root, d = found.root[rows], found.x.shape[1]
    points = found.x[rows, None] + _DIFFERENCE * np.pad(root.mT, ((0, 0), (1, 0), (0, 0)))
    slopes = gradient(points.reshape(-1, d), np.repeat(rows, d + 1)).reshape(points.shape) @ root
    curvature = (slopes[:, :1] - slopes[:, 1:]) / _DIFFERENCE
    # Beside the edge of the support some gradients are missing, and shorter differences may stay inside.
    known = np.isfinite(curvature).all(axis=(1, 2))
    curvature[~known] = np.eye(d) / _FLATTEST
    values, axes = np.linalg.eigh(curvature / 2 + curvature.mT / 2)
    turn = axes / np.sqrt(np.maximum(np.abs(values), _FLATTEST))[:, None]
    found.root[rows] = root @ turn
    return (slopes[:, :1] @ turn)[:, 0], (np.abs(values - 1) < _STEADY).all(axis=1)


def _advance(value: Objective, found: Climbs, rows: Array, step: Array) -> Array:
    """Move by the best multiple of each step; return the gain."""
    trials = found.x[rows, None] + _LENGTHS[:, None] * step[:, None]
    heights = value(trials.reshape(-1, step.shape[1]), np.repeat(rows, len(_LENGTHS))).reshape(len(rows), -1)
    heights = np.where(np.isfinite(heights), heights, -np.inf)
    best, gain = heights.argmax(axis=1), heights.max(axis=1) - found.height[rows]
    better = gain > 0
    found.x[rows[better]] = trials[better, best[better]]
    found.height[rows[better]] = heights[better, best[better]]
    return gain
