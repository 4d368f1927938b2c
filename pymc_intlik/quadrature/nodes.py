"""Chooses the values `t` at which a costly log likelihood is computed, until interpolation between them is accurate.

A section is a cheap look along the quantity, with the other parameters held at the mode of a nearby node. It finds
what nodes would find slowly or never: the exact place of a step, and a change far beyond a level stretch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._utils.validation import Array
from ..estimator.table import runs
from ..thresholds import NUISANCE_STEP
from .integral import UnsuitableError

# The log likelihood at values (node, place) of `t`, with the other parameters as they are at each node.
Section = Callable[[Array, Array], Array]

SMALLEST_STEP = 1e-4  # log units; a smaller one is within the accuracy of interpolation
_PARTS, _ZOOMS = 32, 6  # into which a gap is cut, and how often, which places a step to 10⁻⁹ of it
_STEP_REACH = 4.0  # sds from the mode, within which a step is looked for
_ALONE = 100.0  # times the usual change beside it, that tells a step from rounding error
_CHANGE = 1e-2  # log units, that end a level stretch
_NUDGES = 1 + 1e-13 * np.arange(11)  # multiples of `t`, that show the rounding error and nothing else
_ROUNDING_COLUMNS = 8  # of noise, enough to make the rounding at one node all but independent of the next

# Values and their noise, by node. A value is -inf where the likelihood is zero, and NaN where it is unknown.
Evaluate = Callable[[Array], tuple[Array, Array]]

_MOST_PASSES = 80  # enough to close in from a range 10²⁰ times too wide
_MOST_NODES, _NODES_PER_STEP, _MOST_STEPS = 300, 4, 500  # enough for several peaks, and more for a staircase
# A curve with many corners would need too many. So for each further so many nodes ten times the error is allowed,
# up to the log units of a rough curve. The band shows the error that remains.
_MANY_NODES, ROUGH_ACCURACY = 100, 0.05
# Between neighbours: log units, or far down this share of the depth. Within that a polynomial cannot swing far.
_LARGEST_FALL, _FALL_SHARE = 3.0, 0.6
_SHARPER = 2.0  # times the rise that a concave curve could make between two nodes
_LEVEL = 1e-3  # log units: a last step that changes the curve by less, and is no steeper than the one before
_AT_A_CORNER = 10.0  # times the last term of its series, by which a polynomial misses a corner of the curve
_UNEVEN = 4.5  # times its neighbour, that a gap may be; or the two could not show each other's errors
_WIDTH = 20.0  # times the length over which the curve usually changes by a log unit, as for a normal one
_ROUNDING = 1e-5  # log units, by which a value depends on just where a climb ended
_GROWTH = 2.0  # of the steps outward
# A curve that is levelling off is followed slowly, as many densities are only rounding error at 10²⁰.
_LONGEST_LOG_STEP = 2.0
# How far out the curve is looked at: on a log or logit scale, and on a linear one in lengths of the first scan.
_LOG_DISTANCES, _LINEAR_DISTANCES = np.arange(0.5, 100, 0.5), np.geomspace(1e-3, 1e20, 200)
_FEW_DISTANCES = slice(4, 80, 10)
# Of the curve's width: how closely the edge of its support is found, and that of where it can be computed.
_EDGE, _UNKNOWN_EDGE = 1e-4, 2e-2
_NOISE = 3.0  # standard errors, within which a difference is noise

NODES_USED = 6  # for a quintic
# Of the gap's width; just under a half, so that a neighbouring gap may have been halved.
_LEAST_SPACING = 0.45


def find_steps(
    section: Section, nodes: Array, low: Array, high: Array, smallest: float = SMALLEST_STEP
) -> Array:
    """Return values just below and just above (step, side) the largest step in each gap that has one."""
    places = np.arange(-1, _PARTS + 2) / _PARTS
    for zoom in range(_ZOOMS):
        if not len(nodes):
            break
        t = low[:, None] + (high - low)[:, None] * places
        changes = np.diff(section(nodes, t))
        # Where the curve is smooth each change lies between its neighbours, and so is the median of the three.
        excess = np.abs(
            changes[:, 1:-1] - np.median([changes[:, :-2], changes[:, 1:-1], changes[:, 2:]], axis=0)
        )
        excess[~np.isfinite(excess)] = 0  # an edge of the support, which the nodes find
        least = _ALONE * np.median(np.abs(changes), axis=1) if zoom == _ZOOMS - 1 else 0
        rows = np.flatnonzero(excess.max(axis=1) > smallest + least)
        part = excess.argmax(axis=1)[rows] + 1
        nodes, low, high = nodes[rows], t[rows, part], t[rows, part + 1]
    return np.column_stack([low, high])


def has_a_step(section: Section, directions: int) -> bool:
    """Tell whether a density jumps near its mode, given its `section` by direction and standard deviations."""
    reach = np.full(directions, _STEP_REACH)
    return len(find_steps(section, np.arange(directions), -reach, reach, NUISANCE_STEP)) > 0


def first_change(section: Section, node: float, behind: float, beyond: Array) -> list[float]:
    """Return the first of the values `beyond` a node where a level likelihood really changes, if there is one."""
    t = np.r_[node, behind, beyond]
    heights = section(np.array([node]), t[None])[0]
    changes = np.abs(heights - heights[0])
    first = np.argmin(changes < _CHANGE)
    # If it changes toward the node `behind`, the curve is level only because the other parameters move with it.
    if first < 2 or not np.isfinite(changes[first]):
        return []
    return [t[first]] if changes[first] > _ALONE * _rounding(section, np.array([node]), t[[first]])[0] else []


def rounding_noise(section: Section, nodes: Array) -> Array:
    """Return the loadings of each node's rounding error, which is large where huge terms of a density cancel."""
    seeds = nodes.astype(float).view(np.uint64).tolist()
    normals = [np.random.default_rng(seed).standard_normal(_ROUNDING_COLUMNS) for seed in seeds]
    sizes = _rounding(section, nodes, nodes) / np.sqrt(_ROUNDING_COLUMNS)
    return sizes[:, None] * np.reshape(normals, (-1, _ROUNDING_COLUMNS))


def _rounding(section: Section, nodes: Array, t: Array) -> Array:
    """Return the scatter of the section over nearly equal values. The median passes over a step among them."""
    bends = np.abs(np.diff(section(nodes, t[:, None] * _NUDGES), 2))
    return np.median(np.where(np.isfinite(bends), bends, 0), axis=1)  # an edge among them is no rounding


@dataclass(frozen=True)
class Reach:
    """Values that a curve is to cover too, unless it has fallen by `depth` on the way."""

    values: tuple[float, ...] = ()
    depth: float = 0.0
    is_required: bool = True  # or else it is tried only where it costs little


NO_REACH = Reach()


@dataclass
class Nodes:
    """A log likelihood at rising values `t`, down to `depth`. It jumps between each pair of `steps`."""

    t: Array
    values: Array
    noise: Array
    depth: float
    steps: Array
    reach: Reach = NO_REACH  # in `t`

    @cached_property
    def levels(self) -> Array:
        """The values, measured from the highest."""
        return self.values - np.max(self.values, where=np.isfinite(self.values), initial=-np.inf)

    @cached_property
    def high(self) -> Array:
        """Mark the nodes above the depth, and those on the way to a value that is to be reached."""
        ends = [*self.reach.values, self.t[np.argmax(self.levels == 0)]]
        on_the_way = (self.t >= min(ends)) & (self.t <= max(ends)) & (self.levels > -self.reach.depth)
        return (self.levels > -self.depth) | on_the_way

    @cached_property
    def at_step(self) -> Array:
        """Mark the gaps across which the curve jumps."""
        return np.isin(self.t[:-1], self.steps[:, 0]) & np.isin(self.t[1:], self.steps[:, 1])

    @cached_property
    def steep(self) -> Array:
        """Mark the gaps across which the curve falls too far to be interpolated."""
        falls, upper = np.abs(np.diff(self.levels)), np.maximum(self.levels[1:], self.levels[:-1])
        return np.isfinite(falls) & (falls > np.maximum(_LARGEST_FALL, -_FALL_SHARE * upper))

    @cached_property
    def width(self) -> float:
        """The length over which the curve is high; less if that holds a long level, or peaks that are far apart."""
        whole = float(np.ptp(self.t[self.high])) if self.high.any() else 0.0
        changes = np.abs(np.diff(self.levels))
        used = (self.high[1:] | self.high[:-1]) & ~self.at_step & np.isfinite(changes) & (changes > _LEVEL)
        if not used.any():
            return whole
        lengths, weights = (np.diff(self.t) / changes)[used], np.minimum(changes[used], 1)
        return min(whole, _WIDTH * float(np.quantile(lengths, 0.5, weights=weights, method="inverted_cdf")))

    @cached_property
    def lost_at(self) -> float:
        """How high the curve is where it could be followed no further, unless it had levelled off."""
        stretches, heights = self.stretches(), [-np.inf]
        for stretch in stretches:
            for side, end, outward in ((0, stretch.start, -1), (-1, stretch.stop - 1, 1)):
                unknown = 0 <= end + outward < len(self.t) and np.isnan(self.values[end + outward])
                if unknown and not (stretch is stretches[side] and self.is_level(end, -outward)):
                    heights.append(self.levels[end])
        return max(heights)

    def stretches(self, cuts: Array | bool = False) -> list[slice]:
        """Return the runs of nodes between which the curve is known and reaches above the depth, less the `cuts`."""
        finite, high = np.isfinite(self.values), self.high
        known = finite[1:] & finite[:-1] & (high[1:] | high[:-1])
        return [slice(a, b + 2) for a, b in runs(known & np.logical_not(cuts))]

    def is_level(self, end: int, inward: int) -> bool:
        """Tell whether the curve has levelled off at the node `end`, coming from the direction `inward`."""
        rows = end + inward * np.arange(3)
        if rows.min() < 0 or rows.max() >= len(self.t):
            return False
        gaps = np.abs(np.diff(self.t[rows]))
        last, before = np.abs(np.diff(self.values[rows])) / gaps
        noise = (_NOISE * np.linalg.norm(self.noise[rows[0]] - self.noise[rows[1]]) + _ROUNDING) / gaps[0]
        # A short step, as beside an edge, changes little even where the curve is steep.
        reach = max(gaps[0], np.ptp(self.t[self.high]) / 4)
        return bool(last < _LEVEL / reach + noise and last <= before + noise)

    def interpolated(self, stretch: slice, places: Array) -> tuple[Array, Array]:
        """Return the level and its noise (gap, place, column), and two errors (term, gap, place) beyond the noise."""
        columns = np.column_stack([self.levels[stretch], self.noise[stretch]])
        values, terms = interpolate(self.t[stretch], columns, places)
        noise = _NOISE * np.linalg.norm(terms[..., 1:], axis=-1)
        errors = terms[..., 0] - terms[..., 0].clip(-noise, noise)  # the rest is in the error of sampling
        errors[-1] *= _AT_A_CORNER
        return values, errors


@dataclass
class Explorer:
    """Places nodes, starting from those of a first `scan`, and remembers the steps that it has found."""

    section: Section
    in_reach: Callable[[Array], Array]  # marks the values at which the curve is not lost in rounding
    scan: Array
    bounded: bool  # `t` is a log or a logit
    needed: float  # the depth below which a rough curve will do, and it may end where it cannot be computed
    is_costly: bool = (
        False  # then the curve is known to have no steps, and the section is looked at sparingly
    )
    steps: Array = field(default_factory=lambda: np.empty((0, 2)))
    searched: set[float] = field(default_factory=set)  # the middles of gaps that were searched for a step

    def explore(self, evaluate: Evaluate, t: Array, depth: float, accuracy: float) -> Nodes:
        """Go out from the nodes `t` until the curve falls by `depth` or levels off, and fill in between."""
        return list(self.passes(evaluate, t, depth, accuracy))[-1]

    def passes(
        self, evaluate: Evaluate, t: Array, depth: float, accuracy: float, reach: Reach = NO_REACH
    ) -> Iterator[Nodes]:
        """Yield the nodes after each pass of `explore`."""
        evaluate = partial(self._with_rounding, evaluate)
        nodes = Nodes(t, *evaluate(t), depth, self.steps, reach)
        for _ in range(_MOST_PASSES):
            yield nodes
            count = len(nodes.t) - _NODES_PER_STEP * min(len(self.steps), _MOST_STEPS)
            loosened = accuracy * 10 ** max(count / _MANY_NODES - 1, 0)
            between = self._in_between(nodes, min(loosened, ROUGH_ACCURACY))
            if not len(new := np.setdiff1d(np.r_[self._further_out(nodes), between], nodes.t)):
                return
            if count > _MOST_NODES:
                break
            nodes = replace(_with(nodes, new, evaluate), steps=self.steps)
            # A node that failed may succeed now that it has a nearer neighbour to start from.
            beside_new = np.convolve(np.isin(nodes.t, new) & np.isfinite(nodes.values), np.ones(3))[1:-1] > 0
            if len(failed := nodes.t[beside_new & ~np.isfinite(nodes.values)]):
                nodes = _with(nodes, failed, evaluate)
        raise UnsuitableError("the curve is not smooth")

    def _with_rounding(self, evaluate: Evaluate, t: Array) -> tuple[Array, Array]:
        """Add the rounding error to the noise, and call a value unknown where it is mostly that."""
        values, noise = evaluate(t)
        if self.is_costly:
            return values, noise
        own = rounding_noise(self.section, t[known := np.isfinite(values)])
        rounding = np.zeros((len(t), own.shape[1]))
        rounding[known] = own
        lost = np.linalg.norm(rounding, axis=1) > np.maximum(ROUGH_ACCURACY, _ROUNDING * np.abs(values))
        return np.where(lost, np.nan, values), np.hstack([rounding, noise])

    def _further_out(self, nodes: Nodes) -> Array:
        t, new = nodes.t, []
        distances = _LOG_DISTANCES if self.bounded else _LINEAR_DISTANCES * np.ptp(self.scan)
        for end, inward in ((0, 1), (len(t) - 1, -1)):
            # A curve that is rising at an end may have another peak beyond it, however low it is there.
            rising = np.isfinite(nodes.values[end]) and nodes.values[end] > nodes.values[end + inward] + 1
            room = distances[-1] - abs(t[end] - self.scan.mean())
            if not (nodes.high[end] or rising) or room <= 0:
                continue
            if nodes.is_level(end, inward):
                beyond = (
                    t[end] - inward * distances[distances < room][_FEW_DISTANCES if self.is_costly else ...]
                )
                new += first_change(self.section, t[end], t[end + 2 * inward], beyond)
            else:
                step = _GROWTH * abs(t[end] - t[end + inward])
                new.append(
                    t[end] - inward * (min(step, _LONGEST_LOG_STEP) if self.bounded and not rising else step)
                )
        return np.array(new)[self.in_reach(np.array(new))]

    def _in_between(self, nodes: Nodes, accuracy: float) -> Array:
        """Return the middle of each gap that is too wide, or the two sides of a step in it."""
        t, split = nodes.t, _too_wide(nodes, accuracy, self.needed)
        middles, search = t[1:] / 2 + t[:-1] / 2, split.copy()
        # A small step can pass for a bend, so in the end every gap is searched.
        if len(self.steps) or not split.any():
            for stretch in nodes.stretches(nodes.at_step):
                search[stretch.start : stretch.stop - 1] = True
        search &= ~np.isin(middles, list(self.searched)) & (not self.is_costly)
        self.searched.update(middles[search])
        found = find_steps(self.section, t[:-1][search], t[:-1][search], t[1:][search])
        self.steps = np.vstack([self.steps, found])
        split[np.searchsorted(t, found.mean(axis=1)) - 1] = False
        return np.r_[found.ravel(), middles[split | _beside_an_edge(nodes, self.needed)]]


def _with(nodes: Nodes, new: Array, evaluate: Evaluate) -> Nodes:
    values, noise = evaluate(new)
    t, rows = np.unique(np.r_[new, nodes.t], return_index=True)
    return replace(
        nodes, t=t, values=np.r_[values, nodes.values][rows], noise=np.vstack([noise, nodes.noise])[rows]
    )


def _too_wide(nodes: Nodes, accuracy: float, needed: float) -> Array:
    """Mark the gaps, between known values, in which interpolation is not yet accurate."""
    levels, high = nodes.levels, nodes.high
    can_split = ~nodes.at_step & (np.diff(nodes.t) > _EDGE * nodes.width)
    split = (nodes.steep & (high[1:] | high[:-1])) | _may_hide_a_peak(nodes)
    for stretch in nodes.stretches(nodes.at_step | (nodes.steep & ~can_split)):
        between = slice(stretch.start, stretch.stop - 1)
        if stretch.stop - stretch.start < NODES_USED:
            # Two equal values may lie either side of a peak, but three are the tread of a stair.
            split[between] = stretch.stop - stretch.start < 3 or np.ptp(levels[stretch]) > SMALLEST_STEP
        elif not nodes.steep[between].any():
            errors = nodes.interpolated(stretch, np.array([0.5]))[1][..., 0]
            depth = -np.maximum(levels[1:], levels[:-1])[between]
            allowed = np.maximum(accuracy * (1 + depth), 2 * ROUGH_ACCURACY * (depth >= needed))
            split[between] |= (np.abs(errors) > allowed).any(axis=0)
            gaps = np.diff(nodes.t[stretch])
            split[between] |= gaps > _UNEVEN * np.minimum(np.r_[np.inf, gaps[:-1]], np.r_[gaps[1:], np.inf])
    return split & can_split


def _beside_an_edge(nodes: Nodes, needed: float) -> Array:
    """Mark the gaps from a high value to one that is zero or unknown, while they are still wide."""
    levels, high, split = nodes.levels, nodes.high, np.zeros(len(nodes.t) - 1, bool)
    for i in np.flatnonzero(~np.isfinite(np.diff(levels)) & (high[1:] | high[:-1]) & ~nodes.at_step).tolist():
        inside, outside = (i, i + 1) if high[i] else (i + 1, i)
        gap = nodes.t[i + 1] - nodes.t[i]
        if not np.isnan(levels[outside]):
            split[i] = gap > _EDGE * nodes.width
        elif levels[inside] > -needed and not nodes.is_level(inside, inside - outside):
            split[i] = gap > _UNKNOWN_EDGE * nodes.width
    return split


def _may_hide_a_peak(nodes: Nodes) -> Array:
    """Mark the gaps that the curve rises into from both sides, steeply enough to get above the depth."""
    levels, gaps = nodes.levels, np.diff(nodes.t)
    slopes = np.where(nodes.at_step, 0, np.diff(levels) / gaps)
    from_left, from_right = np.r_[np.inf, slopes[:-1]] * gaps, np.r_[-slopes[1:], np.inf] * gaps
    tops = np.minimum(levels[:-1] + _SHARPER * from_left, levels[1:] + _SHARPER * from_right)
    return (np.minimum(from_left, from_right) > _LARGEST_FALL) & (tops > -nodes.depth) & np.isfinite(slopes)


def interpolate(t: Array, columns: Array, places: Array) -> tuple[Array, Array]:
    """Interpolate `columns` (node, column) at `places` from 0 to 1 in every gap between the nodes `t`.

    Returns the values (gap, place, column), and as their error the last two terms of Newton's series, which is taken
    one node further if there is one (term, gap, place, column).

    A spline through uneven nodes carries the noise of a close pair into the wide gaps, magnified without limit. Here
    each gap has its own polynomial, through nodes that are about as far apart as it is wide, so noise is magnified
    little.
    """
    stencils = [_stencil(t.tolist(), gap) for gap in range(len(t) - 1)]
    sizes = np.array([len(stencil) for stencil in stencils])
    values = np.empty((len(stencils), len(places), columns.shape[1]))
    errors = np.empty((2, *values.shape))
    for size in np.unique(sizes):
        gaps = np.flatnonzero(sizes == size)
        rows = np.array([stencils[gap] for gap in gaps])
        terms = _newton_terms((t[rows] - t[gaps, None]) / np.diff(t)[gaps, None], columns[rows], places)
        values[gaps] = terms[:NODES_USED].sum(axis=0)
        errors[:, gaps] = terms[-2:]
        if size == 2:  # the constant is no error
            errors[0, gaps] = 0
    return values, errors


def _stencil(t: list[float], gap: int) -> list[int]:
    """Return the gap's two nodes, and then well spaced ones from each side in turn."""
    least, sides = _LEAST_SPACING * (t[gap + 1] - t[gap]), []
    for last, outward in ((gap, range(gap - 1, -1, -1)), (gap + 1, range(gap + 2, len(t)))):
        side = [last]
        for node in outward:
            if len(side) < NODES_USED and abs(t[node] - t[side[-1]]) >= least:
                side.append(node)
        sides.append(side)
    return [side[rank] for rank in range(NODES_USED) for side in sides if rank < len(side)][: NODES_USED + 1]


def _newton_terms(x: Array, y: Array, places: Array) -> Array:
    """Return the terms (term, gap, place, column) of Newton's series through the points `x` (gap, node)."""
    terms, product = [], np.ones((len(x), len(places), 1))
    for order in range(x.shape[1]):
        if order:
            y = np.diff(y, axis=1) / (x[:, order:] - x[:, :-order])[..., None]
        terms.append(product * y[:, :1])
        product = product * (places - x[:, [order]])[..., None]
    return np.array(terms)
