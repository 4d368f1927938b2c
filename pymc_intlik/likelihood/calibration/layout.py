"""Where along a curve data sets are simulated, and the table of p-values that they give."""

from collections.abc import Callable

import numpy as np

from ..._utils.errors import held_back, warn
from ..._utils.scales import Scale
from ..._utils.validation import Array
from ...estimator.table import Table, runs
from ...estimator.tail_shares import NullSample, at_each_value, can_be_smoothed, smoothed
from ...results.calibration import Calibration
from ...results.curve import IntegratedLikelihood, table_of, with_calibration
from ...samplers.engine.driver import Run

# Log units within which no other peak may rise. A curve often turns up by chance where its draws give out, so a
# peak that is deeper than the first limit counts only if it clears the second by so many standard errors.
_SURE_PEAK, _ONE_PEAK, _NOISE = 3.0, 5.0, 3.0
NODES = 25  # values at which continuous data are simulated
DEFAULT_DATASETS = 25_000  # which fix a p-value of 0.05 to between 0.0015 and 0.004
FEWEST_AT_A_NODE = 20
# Counts make the p-value jump, so it is not smoothed, and needs more nodes.
# Each has so many times as many data sets as there are nodes, which balances their noise against their spacing.
_MOST_STEPPED_NODES, _PER_NODE = 200, 15
_MOSTLY_TIED = 0.25  # share of distinct data sets, up to which they are taken as counts
_SOFTENING = 0.25  # of the interval's width: how far beyond a bound the log axis has its origin
_GRID_POINTS = 200  # of a smooth table
# Shares of the data sets that have no statistic. They raise p-values by as much.
_NOTICEABLE_FAILURES, _TOO_MANY_FAILURES = 0.005, 0.1
_FAR_ROOT = 3.0  # of the observed data, beyond which a node matters to no usual interval


class CannotCalibrateError(ValueError):
    """The finished curve, or its simulated data sets, turn out not to allow a calibration."""


def _has_another_peak(table: Table) -> bool:
    """Tell whether the curve falls below `_ONE_PEAK` and then rises again by more than noise."""
    beyond_noise = table.values - _NOISE * table.error_at(table.grid) > -_ONE_PEAK
    high = table.resolved & (beyond_noise | (table.values > -_SURE_PEAK))
    peaks = [first for first, last in runs(table.values > -_ONE_PEAK) if high[first : last + 1].any()]
    return len(peaks) > 1


def stretch_within(curve: IntegratedLikelihood, depth: float) -> Array:
    """Return the ends of the curve's piece within `depth` of its one peak, cut at the trusted range."""
    with held_back():
        pieces = curve.regions(support=np.exp(-depth))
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
        [_failed_share(one) <= _NOTICEABLE_FAILURES or abs(one.observed) < _FAR_ROOT for one in samples]
    )
    rows = slice(kept[0], kept[-1] + 1) if len(kept) > 1 else slice(None)
    return nodes[rows], samples[rows]


def check_failures(samples: list[NullSample]) -> None:
    """Refuse, or warn, if many data sets have no statistic."""
    failed = max(map(_failed_share, samples))
    if failed > _TOO_MANY_FAILURES or any(np.isnan(sample.observed) for sample in samples):
        raise CannotCalibrateError(
            f"The curve cannot be calibrated: at some values {failed:.0%} of the simulated data sets give the other "
            "parameters no smooth peak. Give those proper priors, or leave out calibrate=True."
        )
    if failed > _NOTICEABLE_FAILURES:
        warn(
            f"Up to {failed:.1%} of the simulated data sets could not be fitted. They count as extreme, so p-values "
            "may be too large by as much. Proper priors for the other parameters may help."
        )


def tabulate(
    curve: IntegratedLikelihood,
    axis: Scale,
    nodes: Array,
    samples: list[NullSample],
    observed_roots: Callable[[Array], Array] | None,
    span: Array,
    on_bound: Array,
    least_degree: int = 0,
) -> Calibration:
    """Return p-values over the `span` of the axis.

    They are smoothed if `observed_roots` can be had between nodes, and the nodes' own data sets bear that out.
    """
    if observed_roots is None or not can_be_smoothed(samples, nodes, least_degree):
        x, shares, sizes = at_each_value(samples, nodes)
        x = np.concatenate([span[:1], x, span[1:]])
        shares, sizes = np.pad(shares, ((0, 0), (1, 1)), "edge"), np.pad(sizes, 1, "edge")
    else:
        x = np.concatenate([span[:1], nodes, span[1:]])
        between = np.interp(np.linspace(0, len(x) - 1, _GRID_POINTS), np.arange(len(x)), x)
        x = np.union1d(between, axis(np.array(curve.mle)).clip(*span))
        known = np.isfinite(roots := observed_roots(x))  # a fit that fails between nodes is only left out
        shares, sizes = smoothed(samples, nodes, x, np.interp(x, x[known], roots[known]), least_degree)
    grid, table = axis.inverse(x), table_of(curve)
    for end in (0, -1):  # the value beside a bound stands for it
        if on_bound[end] and table.grid[end] == curve.bounds[end]:
            grid[x == span[end]] = curve.bounds[end]
    for end in (0, -1):  # beyond an edge the data are impossible
        if not table.resolved[end]:
            grid, sizes = np.append(grid, table.grid[end]), np.append(sizes, sizes.max())
            shares = np.column_stack([shares, [0, end == 0, end != 0]])
    grid, distinct = np.unique(grid, return_index=True)
    return Calibration(grid, shares[:, distinct], sizes[distinct])


def stopped_too_soon(run: Run) -> CannotCalibrateError:
    """Return the error for a run that has too few data sets."""
    if run.stopped:
        return CannotCalibrateError(
            f"The curve is not calibrated, because {run.stop_detail} too soon. Allow more time."
        )
    return CannotCalibrateError("The curve is not calibrated, because too few simulations succeeded.")


def finished(
    curve: IntegratedLikelihood, table: Calibration, run: Run, redrawn: list[str]
) -> IntegratedLikelihood:
    """Return the curve with its calibration, and report a `run` that stopped early."""
    if run.stopped:
        warn(f"Calibration stopped early because {run.stop_detail}, so its error is larger. Allow more time.")
        curve.attrs["stop_reason"] = run.stop_reason
    curve.attrs["calibration"] = "simulated"
    if redrawn:
        curve.attrs["random_effects"] = ", ".join(redrawn)
    return with_calibration(curve, table)
