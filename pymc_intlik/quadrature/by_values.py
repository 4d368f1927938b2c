"""Newton's method from values alone, for a density that is costly and has no gradient.

It ends within about a tenth of a standard deviation of the top, which is near enough to place a proposal.
"""

from itertools import combinations

import numpy as np

from .._utils.validation import Array
from .climbing import FIRST_SPREAD, MOST_STEPS, Climbs, Objective

_DIFFERENCE = 0.25  # standard deviations: long, so that the density's own small errors do not show
_FLATTEST = 0.04  # of the last step's curvature, so that a spread grows at most fivefold in a step
_NEAR_TOP = 0.3  # squared standard deviations, from which one more step ends the climb
# Factors, within which a curvature is what it was taken to be, and was measured over a fitting length.
_STEADY, _MEASURED = 1.4, 4.0
_SLOW = 0.1  # of the last squared distance to the top; if more is left, the correlations are measured again
_AS_PREDICTED = 0.25  # relative error in a step's gain, within which no other length is tried
_LENGTHS = 2.0 ** np.array([1, 3, -1, -3, -6, -10])
_MOST_STALLS = 4


def climb_by_values(
    value: Objective, _: object, starts: Array, roots: Array | None = None, most_steps: int = MOST_STEPS
) -> Climbs:
    """Maximise from each row of `starts`, as `climb` does."""
    n, d = starts.shape
    height = np.fmax(value(starts, np.arange(n)), -np.inf)
    roots = np.tile(FIRST_SPREAD * np.eye(d), (n, 1, 1)) if roots is None else roots.copy()
    at_top = np.isfinite(height) & (d == 0)
    found = Climbs(starts.copy(), height, roots, at_top, at_top.copy())
    stalls, last = np.zeros(n), np.full(n, np.inf)
    for _step in range(most_steps):
        rows = np.flatnonzero(np.isfinite(height) & ~found.peaked & (stalls < _MOST_STALLS))
        if not len(rows):
            break
        slope, curvatures = _whiten(value, found, rows, last[rows])
        last[rows] = to_top = np.sum(slope**2, axis=1)
        found.settled[rows] = to_top < _NEAR_TOP
        found.peaked[rows] = done = found.settled[rows] & _is_within(curvatures, _MEASURED)
        step = (found.root[rows] @ slope[..., None])[..., 0]
        found.x[rows[done]] += step[done]
        height[rows[done]] += to_top[done] / 2
        if len(rows := rows[~done]):
            gain = _advance(value, found, rows, step[~done], to_top[~done] / 2)
            growing = np.abs(curvatures[~done]).min(axis=1) < _FLATTEST
            stalls[rows] = np.where(gain > _NEAR_TOP / 10, 0, stalls[rows] + np.where(growing, 0.25, 1))
    return found


def _is_within(curvatures: Array, factor: float) -> Array:
    return ((curvatures > 1 / factor) & (curvatures < factor)).all(axis=1)


def _whiten(value: Objective, found: Climbs, rows: Array, last: Array) -> tuple[Array, Array]:
    """Measure the curvature and update the roots; return the whitened slope, and the curvature's eigenvalues."""
    d = found.x.shape[1]

    def rises(some: Array, moves: Array) -> Array:
        points = found.x[some, None] + _DIFFERENCE * moves @ found.root[some].mT
        return (
            value(points.reshape(-1, d), np.repeat(some, len(moves))).reshape(len(some), -1)
            - found.height[some, None]
        )

    up, down = np.split(rises(rows, np.vstack([np.eye(d), -np.eye(d)])), 2, axis=1)
    slope, along = (up - down) / (2 * _DIFFERENCE), -(up + down) / _DIFFERENCE**2
    curvature = along[..., None] * np.eye(d)
    # The correlations cost most, and are taken to be as they were if nothing suggests otherwise.
    changed = ~_is_within(along, _STEADY) | (np.sum(slope**2, axis=1) > np.maximum(_SLOW * last, _NEAR_TOP))
    if d > 1 and changed.any():
        i, j = np.array(list(combinations(range(d), 2))).T
        both = rises(rows[changed], np.eye(d)[i] + np.eye(d)[j])
        own = np.flatnonzero(changed)[:, None]
        curvature[own, i, j] = curvature[own, j, i] = (up[own, i] + up[own, j] - both) / _DIFFERENCE**2
    # Beside the edge of the support some values are missing, and shorter differences may stay inside.
    unknown = ~np.isfinite(curvature).all(axis=(1, 2))
    curvature[unknown], slope[unknown] = np.eye(d) / _FLATTEST, np.nan
    values, axes = np.linalg.eigh(curvature)
    turn = axes / np.sqrt(np.maximum(np.abs(values), _FLATTEST))[:, None] @ axes.mT
    found.root[rows] = found.root[rows] @ turn
    return np.nan_to_num(slope[:, None] @ turn)[:, 0], values


def _advance(value: Objective, found: Climbs, rows: Array, step: Array, predicted: Array) -> Array:
    """Move by each step, or by the best multiple of one that does not do as predicted; return the gain."""
    heights = np.full((len(rows), 1 + len(_LENGTHS)), -np.inf)
    trials = found.x[rows, None] + np.r_[1, _LENGTHS][:, None] * step[:, None]
    heights[:, 0] = value(trials[:, 0], rows)
    ratio = (heights[:, 0] - found.height[rows]) / predicted
    longer, shorter = ratio > 1 + _AS_PREDICTED, ~(ratio > 1 - 2 * _AS_PREDICTED)
    tried = np.pad(np.where(_LENGTHS > 1, longer[:, None], shorter[:, None]), ((0, 0), (1, 0)))
    if tried.any():
        heights[tried] = value(trials[tried], rows[tried.nonzero()[0]])
    heights = np.where(np.isfinite(heights), heights, -np.inf)  # such a trial is never moved to
    best, gain = heights.argmax(axis=1), heights.max(axis=1) - found.height[rows]
    better = gain > 0
    found.x[rows[better]], found.height[rows[better]] = (
        trials[better, best[better]],
        heights[better, best[better]],
    )
    return gain
