"""Where along a curve data sets are simulated, and the table of p-values that they give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._utils.numerics import Scale
from .._utils.validation import Array
from ..estimator.table import Table, runs
from ..findings import report
from ..results.calibration import STEP_WIDTH, Calibration
from ..results.curve import IntegratedLikelihood, table_of
from ..results.intervals import pieces_within
from ..thresholds import NOTICEABLE_FAILURES, RULED_OUT, TOO_MANY_FAILURES

# Log units within which no other peak may rise. A curve often turns up by chance where its draws give out, so a
# peak that is deeper than `RULED_OUT` counts only if it clears this limit by so many standard errors.
_ONE_PEAK, _NOISE = 5.0, 3.0
NODES = 25  # values at which continuous data are simulated
DEFAULT_DATASETS = 25_000  # which fix a p-value of 0.05 to between 0.0015 and 0.004
FEWEST_AT_A_NODE = 20
# Counts make the p-value jump, so it is not smoothed, and needs more nodes.
# Each has so many times as many data sets as there are nodes, which balances their noise against their spacing.
_MOST_STEPPED_NODES, _PER_NODE = 200, 15
_MOSTLY_TIED = 0.25  # share of distinct data sets, up to which they are taken as counts
_SOFTENING = 0.25  # of the interval's width: how far beyond a bound the log axis has its origin
_GRID_POINTS = 200  # of a smooth table
_FAR_ROOT = 3.0  # of the observed data, beyond which a node matters to no usual interval
_TIE = 1e-4  # in the squared root, within which two data sets are equally extreme
_HIGHEST_DEGREE = 9  # of the polynomial that the share beyond a given root follows along the curve
_TRIED_ROOTS = np.array([-2.0, -1.0, -0.5, 1.0, 2.0])  # at which that degree is chosen
# A lump is this share of the roots within so short a stretch, which is three times what a normal law puts there.
# One that is nearer to 0, as at a bound, changes no small p-value.
_LUMP_SHARE, _LUMP_WIDTH, _LUMP_FROM = 0.06, 0.05, 0.3
_STEP_Z = 3.0  # standard errors, from which a change between two nodes is taken for a step
_FIT_LEVEL = 1e-5  # of the test that a node's own data sets agree with the smoother


class CannotCalibrateError(ValueError):
    """The finished curve, or its simulated data sets, turn out not to allow a calibration."""


class StoppedTooSoonError(CannotCalibrateError):
    """The work was stopped, for a `stop_reason`, before there were enough data sets."""

    def __init__(self, stop_reason: str, detail: str) -> None:
        super().__init__(f"The curve is not calibrated, because {detail} too soon. Allow more time.")
        self.stop_reason = stop_reason


@dataclass
class NullSample:
    """The distinct signed roots simulated at one value, how often each came, and that of the observed data."""

    roots: Array
    counts: Array
    observed: float

    def shares(self, observed: Array) -> Array:
        """Return the share that is at least as extreme, by alternative and observed root.

        A data set whose root could not be computed counts as extreme, which is the safe side.
        """
        own, seen = (np.sign(x) * x**2 for x in (self.roots, observed[:, None]))
        milder = np.array([np.abs(own) < np.abs(seen) - _TIE, own > seen + _TIE, own < seen - _TIE])
        return 1 - milder @ self.counts / self.counts.sum()

    @property
    def is_lumpy(self) -> bool:
        """Whether many roots are nearly the same, as when there are few events. The p-value then has steps."""
        roots = np.sort(np.repeat(self.roots, self.counts.astype(int)))
        within = np.searchsorted(roots, roots + _LUMP_WIDTH) - np.searchsorted(roots, roots)
        return bool((within[np.abs(roots) > _LUMP_FROM] > _LUMP_SHARE * len(roots)).any())


@dataclass
class NullRoots:
    """The signed roots of data sets that were simulated at or near each of the `nodes`, which lie on the `axis`."""

    curve: IntegratedLikelihood  # along which they lie; it has one peak, which the user's may lack
    axis: Scale
    nodes: Array
    samples: list[NullSample]
    observed: Callable[[Array], Array]  # the root of the observed data, anywhere on the axis
    stepped: bool  # whether the p-values jump, as those of counts do
    span: Array  # the part of the axis that they speak for
    on_bound: Array  # whether each end of that is a bound of the quantity
    least_degree: int = 0  # of the p-values' smoother
    spread: float = 0.0  # by which another fit of the statistic would move a data set among the others


def _has_another_peak(table: Table) -> bool:
    """Tell whether the curve falls below `_ONE_PEAK` and then rises again by more than noise."""
    beyond_noise = table.values - _NOISE * table.error_at(table.grid) > -_ONE_PEAK
    high = table.resolved & (beyond_noise | (table.values > -RULED_OUT))
    peaks = [first for first, last in runs(table.values > -_ONE_PEAK) if high[first : last + 1].any()]
    return len(peaks) > 1


def stretch_within(curve: IntegratedLikelihood, depth: float) -> Array:
    """Return the ends of the curve's piece within `depth` of its one peak, cut at the trusted range."""
    pieces = pieces_within(table_of(curve), curve.bounds, depth, curve.name)[0]
    if np.isnan(curve.mle) or _has_another_peak(table_of(curve)):
        raise CannotCalibrateError(
            f"The curve of {curve.name!r} has no peak or several, so it cannot be calibrated. Leave out "
            "calibrate=True, or restrict the prior to one peak."
        )
    ends = np.where(np.isnan(pieces), curve.trusted_range, pieces)
    return ends[np.argmax(ends[:, 1] >= curve.mle)]


def axis_of(curve: IntegratedLikelihood, width: float) -> Scale:
    """Return a scale that is linear near a bound and logarithmic far from it, given the interval's `width`."""
    return Scale(curve.mle, width, curve.bounds[0] - _SOFTENING * width, curve.bounds[1] + _SOFTENING * width)


def spaced(span: Array, on_bound: Array, count: int) -> Array:
    """Return points over `span` that crowd toward an end `on_bound`, where the law of the ratio changes fastest."""
    angles = np.linspace(0 if on_bound[0] else np.pi / 2, np.pi if on_bound[1] else np.pi / 2, count)
    places = -np.cos(angles) if on_bound.any() else np.arange(count)
    return np.interp(places, places[[0, -1]], span)


def stepped_nodes(datasets: float) -> int:
    """Return how many nodes so many data sets can serve, if nothing is smoothed."""
    return int(np.clip(np.sqrt(datasets / _PER_NODE), NODES, _MOST_STEPPED_NODES))


def mostly_tied(datasets: Array) -> bool:
    """Tell whether most of these rows repeat another, as small counts do."""
    return len(np.unique(datasets, axis=0)) <= _MOSTLY_TIED * len(datasets)


def null_sample(roots_of: Callable[[Array], Array], observed: Array, datasets: Array) -> NullSample:
    """Fit each distinct data set once. The observed one is fitted among them, so that its copies tie with it."""
    data = np.ascontiguousarray(np.vstack([observed, datasets]))
    _, first, place = np.unique(
        data.view(f"V{data[0].nbytes}").ravel(), return_index=True, return_inverse=True
    )
    roots = roots_of(data[first])
    return NullSample(roots, np.bincount(place[1:], minlength=len(first)), float(roots[place[0]]))


def _failed_share(sample: NullSample) -> float:
    return float(sample.counts[np.isnan(sample.roots)].sum() / sample.counts.sum())


def without_failing_ends(nodes: Array, samples: list[NullSample]) -> tuple[Array, list[NullSample]]:
    """Leave out the far nodes whose data sets are too wild to fit. P-values there are then reported as bounds."""
    kept = np.flatnonzero(
        [_failed_share(one) <= NOTICEABLE_FAILURES or abs(one.observed) < _FAR_ROOT for one in samples]
    )
    rows = slice(kept[0], kept[-1] + 1) if len(kept) > 1 else slice(None)
    return nodes[rows], samples[rows]


def check_failures(samples: list[NullSample]) -> None:
    """Refuse, or report it, if many data sets have no statistic."""
    failed = max(map(_failed_share, samples))
    if failed > TOO_MANY_FAILURES or any(np.isnan(sample.observed) for sample in samples):
        raise CannotCalibrateError(
            f"The curve cannot be calibrated: at some values {failed:.0%} of the simulated data sets give the other "
            "parameters no smooth peak. Give those proper priors, or leave out calibrate=True."
        )
    if failed > NOTICEABLE_FAILURES:
        report(
            "failed_fits",
            f"Up to {failed:.1%} of the simulated data sets could not be fitted. They count as extreme, so p-values "
            "may be too large by as much. Proper priors for the other parameters may help.",
        )


def tabulate(found: NullRoots) -> Calibration:
    """Return p-values along the curve. They are smoothed unless they jump, or the nodes' own data sets object."""
    curve = found.curve
    axis, nodes, samples, span, on_bound = found.axis, found.nodes, found.samples, found.span, found.on_bound
    if found.stepped or not can_be_smoothed(samples, nodes, found.least_degree):
        x, shares, sizes = at_each_value(samples, nodes)
        x = np.concatenate([span[:1], x, span[1:]])
        shares, sizes = np.pad(shares, ((0, 0), (1, 1)), "edge"), np.pad(sizes, 1, "edge")
    else:
        x = np.concatenate([span[:1], nodes, span[1:]])
        between = np.interp(np.linspace(0, len(x) - 1, _GRID_POINTS), np.arange(len(x)), x)
        x = np.union1d(between, axis(np.array(curve.mle)).clip(*span))
        known = np.isfinite(roots := found.observed(x))  # a fit that fails between nodes is only left out
        shares, sizes = smoothed(samples, nodes, x, np.interp(x, x[known], roots[known]), found.least_degree)
    grid, table = axis.inverse(x), table_of(curve)
    for end in (0, -1):  # the value beside a bound stands for it
        if on_bound[end] and table.grid[end] == curve.bounds[end]:
            grid[x == span[end]] = curve.bounds[end]
    for end in (0, -1):  # beyond an edge the data are impossible
        if not table.resolved[end]:
            grid, sizes = np.append(grid, table.grid[end]), np.append(sizes, sizes.max())
            shares = np.column_stack([shares, [0, end == 0, end != 0]])
    grid, distinct = np.unique(grid, return_index=True)
    return Calibration(grid, shares[:, distinct], sizes[distinct], found.spread)


def _own_shares(samples: list[NullSample]) -> tuple[Array, Array]:
    shares = np.hstack([sample.shares(np.array([sample.observed])) for sample in samples])
    return shares, np.array([sample.counts.sum() for sample in samples], dtype=float)


def at_each_value(samples: list[NullSample], nodes: Array) -> tuple[Array, Array, Array]:
    """Return values, the p-values there by alternative, and the simulations behind each. Nothing is smoothed.

    A step, as counts make, may lie anywhere between two nodes. So the larger p-value holds across that gap.
    """
    shares, sizes = _own_shares(samples)
    changes, variances = np.diff(shares), (shares * (1 - shares) + 1 / sizes) / sizes
    steps = np.abs(changes) > _STEP_Z * np.sqrt(variances[:, 1:] + variances[:, :-1])
    gaps, ranks = np.flatnonzero(steps.any(axis=0)), np.arange(len(nodes))
    places = np.sort(np.r_[ranks, gaps + STEP_WIDTH, gaps + 1 - STEP_WIDTH])
    x, sizes, *rows = (np.interp(places, ranks, row) for row in (nodes, sizes, *shares))
    higher = np.where(steps, np.maximum(shares[:, 1:], shares[:, :-1]), 0)
    between, found = places % 1 > 0, np.array(rows)
    found[:, between] = np.maximum(found[:, between], higher[:, places[between].astype(int)])
    return x, found, sizes


def can_be_smoothed(samples: list[NullSample], nodes: Array, least_degree: int) -> bool:
    """Tell whether the smoothed p-values agree with each node's own, as they do not where the law changes quickly."""
    own, sizes = _own_shares(samples)
    observed = np.array([sample.observed for sample in samples])
    fitted, _ = smoothed(samples, nodes, nodes, observed, least_degree)
    # The spare count keeps a tail that holds one or two data sets from deciding.
    squares = (own - fitted) ** 2 * sizes / ((own + fitted) / 2 * (1 - (own + fitted) / 2) + 1 / sizes)
    return bool(stats.chi2.sf(squares.sum(axis=1).max(), len(samples)) > _FIT_LEVEL)


def smoothed(
    samples: list[NullSample], nodes: Array, at: Array, observed: Array, least_degree: int
) -> tuple[Array, Array]:
    """Return p-values and their sizes `at` any values. The root's law changes slowly, so all samples count.

    A node that is repeated is on a bound, and has only its own samples.
    """
    sizes = np.array([sample.counts.sum() for sample in samples])
    tried = np.array([sample.shares(_TRIED_ROOTS)[2] for sample in samples])
    inner = sizes * ((nodes == nodes[:, None]).sum(axis=1) == 1)
    distinct = nodes[inner > 0]  # beyond which the fit is held level
    mean = (inner @ tried + 1) / (inner.sum() + 2)

    def smoother(degree: int, points: Array) -> Array:
        """Fit a polynomial in the nodes' rank, which follows faster changes where they are crowded."""
        ranks = (np.interp(x, distinct, np.linspace(-1, 1, len(distinct))) for x in (nodes, points))
        basis, there = (np.polynomial.chebyshev.chebvander(rank, degree) for rank in ranks)
        return there @ np.linalg.solve((basis.T * inner) @ basis, basis.T * inner)

    def aic(degree: int) -> float:
        squares = inner @ (tried - smoother(degree, nodes) @ tried) ** 2 / (mean * (1 - mean))
        return float(squares.sum() + 2 * len(_TRIED_ROOTS) * degree)

    highest = min(_HIGHEST_DEGREE, len(distinct) - 1)
    weights = smoother(min(range(min(least_degree, highest), highest + 1), key=aic), at)
    for bound in np.unique(nodes[inner == 0]):
        weights[at == bound] = sizes * (nodes == bound) / sizes[nodes == bound].sum()
    shares = np.einsum("ig,gai->ai", weights, np.array([sample.shares(observed) for sample in samples]))
    # A fit can pass 0 only where it is below what the simulations resolve, and there it is reported as a bound.
    return shares.clip(0, 1), 1 / (weights**2 @ (1 / sizes))
