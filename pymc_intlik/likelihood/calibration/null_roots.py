"""The signed roots of a Simulator's data sets, grouped along the curve, and a check that they follow it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from ..._utils.errors import warn
from ..._utils.scales import Scale
from ..._utils.validation import Array
from ...estimator.table import INTERVAL_DEPTH
from ...estimator.tail_shares import NullSample
from ...results.curve import IntegratedLikelihood
from . import layout
from .synthetic_ratio import SyntheticRatio

# Data sets on which two fits are compared, and the most extreme share, which are like data at an interval's end.
_COMPARED_DATASETS, _IN_A_TAIL = 800, 0.3
_BIAS_DEGREE = 2  # of the polynomial that the median root follows along the curve
# Shares of the curve's own signed root that the statistic's must reach. Below the first it has lost half the
# information, and below the second nearly all.
_WEAK, _USELESS = 0.7, 0.3


@dataclass
class NullRoots:
    """The roots simulated near each of the `nodes`, and a function for that of the observed data anywhere."""

    nodes: Array
    samples: list[NullSample]
    observed: Callable[[Array], Array]
    stepped: bool  # whether the data are counts, whose p-values jump
    spread: float = 0.0  # by which another fit of the statistic would move a data set among the others


def simulated(ratio: SyntheticRatio, x: Array, summaries: Array, observed: Array) -> NullRoots:
    """Apply the statistic to `summaries` that were simulated at `x`, and to the `observed` ones."""

    def observed_roots(at: Array) -> Array:
        return ratio(at, np.tile(observed, (len(at), 1)))

    if stepped := layout.mostly_tied(summaries):
        nodes, groups = _groups(x, layout.stepped_nodes(len(x)))
        pairs = zip(nodes, groups, strict=True)
        samples = [layout.null_sample(partial(ratio, at), observed, summaries[rows]) for at, rows in pairs]
    else:
        (nodes, groups), roots = _groups(x, layout.NODES), ratio(x, summaries)
        pairs = zip(observed_roots(nodes), groups, strict=True)
        samples = [NullSample(roots[rows], np.ones(len(rows)), seen) for seen, rows in pairs]
    found = NullRoots(nodes, samples, observed_roots, stepped)
    return _centred(found) if ratio.is_profile else found


def _groups(x: Array, count: int) -> tuple[Array, list[Array]]:
    """Split the rows by `x` into about `count` equal groups that share no value; return their medians too."""
    edges = np.unique(np.quantile(x, np.linspace(0, 1, count + 1)[1:-1], method="lower"))
    labels = np.searchsorted(edges, x)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return np.array([np.median(x[rows]) for rows in groups]), groups


def _centred(found: NullRoots) -> NullRoots:
    """Subtract the roots' median. Maximising biases a profile, whose interval would then miss mostly on one side."""
    medians = [
        # Roots that failed are few, or the calibration is refused, and at 0 they hardly move a median.
        np.quantile(np.nan_to_num(one.roots), 0.5, weights=one.counts, method="inverted_cdf")
        for one in found.samples
    ]
    ranks = np.arange(len(medians))
    bias = np.polynomial.Polynomial.fit(ranks, medians, min(_BIAS_DEGREE, len(ranks) - 1))(ranks)
    samples = [
        NullSample(one.roots - own, one.counts, one.observed - own)
        for one, own in zip(found.samples, bias, strict=True)
    ]
    return replace(
        found, samples=samples, observed=lambda at: found.observed(at) - np.interp(at, found.nodes, bias)
    )


def refitting_spread(halves: list[SyntheticRatio], x: Array, summaries: Array) -> float:
    """Return the error of a data set's root among the others, from statistics fitted to two halves of them.

    A change that all data sets with the same root share leaves their order, and so every p-value, as it was.
    """
    rows = np.arange(0, len(x), len(x) // _COMPARED_DATASETS + 1)
    roots = np.array([ratio(x[rows], summaries[rows]) for ratio in halves])
    known = np.isfinite(roots).all(axis=0)
    spreads = roots[:, known].std(axis=1, keepdims=True)
    if not (spreads > 0).all():
        return 1.0  # half the data sets give no statistic at all, so the whole's order may be chance
    first, second = roots[:, known] / spreads
    mean, gaps = (first + second) / 2, (first - second) / np.sqrt(2)
    shared = np.polynomial.polynomial.polyvander2d(stats.rankdata(x[rows][known]) / len(rows), mean, (2, 1))
    moves = gaps - shared @ np.linalg.lstsq(shared, gaps)[0]
    return float(np.sqrt(np.mean(moves[np.abs(mean) >= np.quantile(np.abs(mean), 1 - _IN_A_TAIL)] ** 2)))


def compare_with_curve(found: NullRoots, curve: IntegratedLikelihood, axis: Scale) -> None:
    """Refuse, or warn, if the observed root changes far less over the curve's interval than the curve's own does.

    A test by any statistic holds its level, so a poor one would show only as a needlessly wide interval.
    """
    ends = axis.inverse(axis(layout.stretch_within(curve, INTERVAL_DEPTH)).clip(*found.nodes[[0, -1]]))
    own = np.sqrt(-2 * np.minimum(curve.log_likelihood(ends), 0)) * np.sign(curve.mle - ends)
    share = np.diff(found.observed(axis(ends)))[0] / np.diff(own)[0]
    remedy = f"Give sum_stat a few smooth summaries, such as an estimate of {curve.name!r} and of its error."
    if not share >= _USELESS:  # or it is NaN
        raise layout.CannotCalibrateError(
            f"The curve cannot be calibrated, as no regression of the summaries reproduces it. {remedy}"
        )
    if share < _WEAK:
        warn(
            f"The calibrated interval holds its level, but is about {1 / share:.1f} times as wide as it need be, as "
            f"the regression of the summaries behind it is poor. {remedy}"
        )
