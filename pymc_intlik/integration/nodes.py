"""Chooses the values `t` at which a costly log likelihood is computed, until a spline through them is accurate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from .._utils.validation import Array
from ..estimator.table import runs
from .integral import UnsuitableError

# Values and their noise, by node. A value is -inf where the likelihood is zero, and NaN where it is unknown.
Evaluate = Callable[[Array], tuple[Array, Array]]

_MOST_PASSES, _MOST_NODES = (
    80,
    300,
)  # enough to close in from a range 10²⁰ times too wide, and for several peaks
_LARGEST_FALL = 3.0  # log units between neighbours; within that a spline cannot swing far
_SHARPER = 2.0  # times the rise that a concave curve could make between two nodes
_LEVEL = 1e-3  # log units: a last step that changes the curve by less, and is no steeper than the one before
_GROWTH = 2.0  # of the steps outward
# A curve that is levelling off is followed slowly, as many densities are only rounding error at 10²⁰.
_LONGEST_LOG_STEP = 2.0
_FURTHEST = {True: 100.0, False: 1e20}  # of `t`, on a log or logit scale and on a linear one
# Of the curve's width: how closely the edge of its support is found, and that of where it can be computed.
_EDGE, _UNKNOWN_EDGE = 1e-4, 2e-2
_NOISE = 3.0  # standard errors, within which a difference is noise
_FEWEST_IN_RUN = 6  # nodes, that a quintic needs


@dataclass
class Nodes:
    """A log likelihood at rising values `t`, down to `depth`."""

    t: Array
    values: Array
    noise: Array
    depth: float

    @property
    def levels(self) -> Array:
        """The values, measured from the highest."""
        return self.values - np.max(self.values, where=np.isfinite(self.values), initial=-np.inf)

    @property
    def high(self) -> Array:
        """Mark the nodes above the depth."""
        return self.levels > -self.depth

    def stretches(self) -> list[slice]:
        """Return the runs of nodes between which the curve is known and reaches above the depth."""
        finite, high = np.isfinite(self.values), self.high
        return [slice(a, b + 2) for a, b in runs(finite[1:] & finite[:-1] & (high[1:] | high[:-1]))]

    def is_level(self, end: int, inward: int) -> bool:
        """Tell whether the curve has levelled off at the node `end`, coming from the direction `inward`."""
        rows = end + inward * np.arange(3)
        if rows.min() < 0 or rows.max() >= len(self.t):
            return False
        gaps = np.abs(np.diff(self.t[rows]))
        last, before = np.abs(np.diff(self.values[rows])) / gaps
        noise = (_NOISE * np.linalg.norm(self.noise[rows[0]] - self.noise[rows[1]]) + 1e-9) / gaps[0]
        # A short step, as beside an edge, changes little even where the curve is steep.
        reach = max(gaps[0], np.ptp(self.t[self.high]) / 4)
        return bool(last < _LEVEL / reach + noise and last <= before + noise)

    def interpolation_error(self, stretch: slice, at: Array) -> tuple[Array, Array]:
        """Return the cubic spline less the quintic, and the noise in that."""
        columns = np.column_stack([self.values[stretch], self.noise[stretch]])
        cubic, quintic = (make_interp_spline(self.t[stretch], columns, k)(at) for k in (3, 5))
        return cubic[:, 0] - quintic[:, 0], np.linalg.norm(cubic[:, 1:] - quintic[:, 1:], axis=1)


def explore(evaluate: Evaluate, t: Array, depth: float, accuracy: float, bounded: bool) -> Nodes:
    """Go out from the nodes `t` until the curve falls by `depth` or levels off, and fill in between."""
    nodes = Nodes(t, *evaluate(t), depth)
    for _ in range(_MOST_PASSES):
        new = np.setdiff1d(np.r_[_further_out(nodes, bounded), _in_between(nodes, accuracy)], nodes.t)
        if not len(new):
            return nodes
        if len(nodes.t) + len(new) > _MOST_NODES:
            break
        nodes = _with(nodes, new, evaluate)
        # A node that failed may succeed now that it has a nearer neighbour to start from.
        beside_new = np.convolve(np.isin(nodes.t, new) & np.isfinite(nodes.values), np.ones(3))[1:-1] > 0
        if len(failed := nodes.t[beside_new & ~np.isfinite(nodes.values)]):
            nodes = _with(nodes, failed, evaluate)
    raise UnsuitableError("the curve is not smooth")


def _with(nodes: Nodes, new: Array, evaluate: Evaluate) -> Nodes:
    values, noise = evaluate(new)
    t, rows = np.unique(np.r_[new, nodes.t], return_index=True)
    return Nodes(t, np.r_[values, nodes.values][rows], np.vstack([noise, nodes.noise])[rows], nodes.depth)


def _further_out(nodes: Nodes, bounded: bool) -> list[float]:
    t, high, new = nodes.t, nodes.high, []
    for end, inward in ((0, 1), (len(t) - 1, -1)):
        # A curve that is rising at an end may have another peak beyond it, however low it is there.
        rising = np.isfinite(nodes.values[end]) and nodes.values[end] > nodes.values[end + inward] + 1
        if (high[end] or rising) and not nodes.is_level(end, inward) and abs(t[end]) < _FURTHEST[bounded]:
            step = _GROWTH * abs(t[end] - t[end + inward])
            new.append(t[end] - inward * (min(step, _LONGEST_LOG_STEP) if bounded and not rising else step))
    return new


def _in_between(nodes: Nodes, accuracy: float) -> Array:
    t, levels, high = nodes.t, nodes.levels, nodes.high
    middles, gaps, falls = t[1:] / 2 + t[:-1] / 2, np.diff(t), np.abs(np.diff(levels))
    width = np.ptp(t[high]) if high.any() else 0.0

    steep = np.isfinite(falls) & (falls > _LARGEST_FALL)
    split = steep & (high[1:] | high[:-1])
    split |= _may_hide_a_peak(nodes)

    for stretch in nodes.stretches():
        between = slice(stretch.start, stretch.stop - 1)
        if stretch.stop - stretch.start < _FEWEST_IN_RUN:
            split[between] = True
        elif not steep[between].any():
            error, noise = nodes.interpolation_error(stretch, middles[between])
            allowed = accuracy * (1 - np.maximum(levels[1:], levels[:-1])[between]) + _NOISE * noise
            split[between] |= np.abs(error) > allowed
    split &= gaps > _EDGE * width

    for i in np.flatnonzero(~np.isfinite(falls) & (high[1:] | high[:-1])).tolist():
        inside, outside = (i, i + 1) if high[i] else (i + 1, i)
        closeness = _UNKNOWN_EDGE if np.isnan(levels[outside]) else _EDGE
        levelled = np.isnan(levels[outside]) and nodes.is_level(inside, inside - outside)
        split[i] = gaps[i] > closeness * width and not levelled
    return middles[split]


def _may_hide_a_peak(nodes: Nodes) -> Array:
    """Mark the gaps that the curve rises into from both sides, steeply enough to get above the depth."""
    levels, gaps = nodes.levels, np.diff(nodes.t)
    slopes = np.diff(levels) / gaps
    from_left, from_right = np.r_[np.inf, slopes[:-1]] * gaps, np.r_[-slopes[1:], np.inf] * gaps
    tops = np.minimum(levels[:-1] + _SHARPER * from_left, levels[1:] + _SHARPER * from_right)
    return (np.minimum(from_left, from_right) > _LARGEST_FALL) & (tops > -nodes.depth) & np.isfinite(slopes)
