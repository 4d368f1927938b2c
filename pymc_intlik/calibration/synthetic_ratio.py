"""A likelihood ratio for any simulated data set, from a synthetic likelihood of its summaries.

Each summary is regressed on the quantity, on a few nuisance coordinates and on the summaries before it. The nuisance
coordinates are then maximised out. That keeps the ratio's law nearly the same whatever they are, which a regression of
the quantity on the summaries would not: it would take the narrow spread of the simulations for a prior.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.numerics import Scale, rank_scores, robust_scale
from .._utils.validation import Array
from ..emulator.chain import Chain
from ..emulator.ensemble import Examples, Member, fit_ensemble, fit_probe, is_clear
from ..emulator.links import best_response
from ..emulator.polynomial import Term, design
from ..emulator.regressors import pull_in
from ..emulator.response import Outcomes, Response, spread_over_cells
from ..estimator.table import INTERVAL_DEPTH
from ..findings import report
from ..quadrature.climbing import climb
from ..results.curve import IntegratedLikelihood
from ..thresholds import USELESS_STATISTIC, WEAK_STATISTIC
from . import layout
from .layout import NullRoots, NullSample

_TRAINING_ROWS = 5000  # at most; with more the regressions only take longer
_MOST_NUISANCE = 6  # coordinates; the time grows as their square, and one left out only counts as noise
_MOST_COMPARED = 6  # earlier summaries that a later one is compared with; a cubic in more has too many terms
_OWN_SHARE = 0.005  # of a coordinate's variance, that those before it must leave, or it is a function of them
# Of the simulations' range, by which a maximum may lie outside it. Four values can be ten times closer together than
# their sd would suggest.
_MARGIN = 0.75
_DIFFERENCE = 1e-5  # of the angles, for a gradient
_OFF_BOUND = 0.99  # times the quantity's angle, which moves a start off a bound, where its slope is 0
_STARTS = 40  # simulations' coordinates, from the best of which a climb begins, as there may be other peaks
_CHUNK = 2000  # data sets that are fitted at once, which stay in the processor's cache

# Sets of parameters that a law must tell apart, and the log units by which a network must do that better.
_RIVALS, _WORTH_A_NETWORK = 30, 0.03

# Data sets on which two fits are compared, and the most extreme share, which are like data at an interval's end.
_COMPARED_DATASETS, _IN_A_TAIL = 800, 0.3
_BIAS_DEGREE = 2  # of the polynomial that the median root follows along the curve
# Of the p-values' smoother. The statistic's own regressions have already flattened what a cubic would show, but
# their error remains.
_LEAST_DEGREE = 3


@dataclass
class NetworkLaw:
    """One network, as each further one would add as much to the time of all the climbs."""

    member: Member
    responses: list[Response]

    def log_density(self, variables: Array, summaries: Array) -> Array:
        """Return that of each row of summaries."""
        return self.member.log_density(variables, Outcomes.of(self.responses, summaries))


Law = Chain | NetworkLaw


@dataclass
class SyntheticRatio:
    """Its coordinates are the quantity, on the `axis`, and then the nuisance ones."""

    law: Law
    axis: Scale
    units: Array  # the centre and spread of the quantity on the axis, and on its own scale
    box: Array  # the middle and the half-width of each coordinate's range
    prior: Array  # the centre and spread of each nuisance coordinate, as a normal penalty
    starts: Array  # one point to a row

    @classmethod
    def fit(
        cls,
        axis: Scale,
        bounds: Array,
        x: Array,
        candidates: Array,
        prior_draws: Array,
        close_up: Array,
        summaries: Array,
        rng: Generator,
        flexible: bool | None = None,
    ) -> "SyntheticRatio":
        """Fit it to simulations at `x` on the axis.

        The nuisance coordinates are chosen among `candidates`, which have a row each, as `prior_draws` have.
        `close_up` holds `x` and then the candidates at points so near each other that their ties are linear.
        The law is a network if it is to be `flexible`; None leaves that to held-out simulations.
        """
        rows = rng.permutation(len(x))[:_TRAINING_ROWS]
        x, candidates, summaries = x[rows], candidates[:, rows], summaries[rows]
        units = np.array([[np.mean(one), np.std(one)] for one in (x, axis.inverse(x))])
        views = _views(axis, units, x)
        offered = np.vstack([views, pull_in(candidates.copy())])
        responses = [
            best_response(offered, column, np.median(column), open_ended=True) for column in summaries.T
        ]
        y = np.array(
            [own(spread_over_cells(column, rng)) for own, column in zip(responses, summaries.T, strict=True)]
        )
        chosen = _needed(
            Chain.fit_smooth(offered, responses, y).terms(),
            len(views),
            [np.vstack([x, candidates]), close_up[:, rows]],
        )

        points = np.vstack([x, candidates[chosen]])
        low, high = np.quantile(points, [0.001, 0.999], axis=1)
        limits = np.array([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
        limits[:, 0] = limits[:, 0].clip(*axis(bounds))
        box = np.array([limits.mean(axis=0), np.ptp(limits, axis=0) / 2])
        prior = np.array(
            [np.median(prior_draws[chosen], axis=1), np.maximum(robust_scale(prior_draws[chosen].T), 1)]
        )
        variables = np.vstack([views, points[1:]])
        law: Law = Chain.fit_smooth(variables, responses, y)
        if flexible is not False:
            law = _with_network(law, variables, responses, summaries, rng, probe=flexible is None)
        return cls(law, axis, units, box, prior, points.T[:_STARTS])

    @property
    def is_flexible(self) -> bool:
        """Whether its law is a network."""
        return isinstance(self.law, NetworkLaw)

    @property
    def is_profile(self) -> bool:
        """Whether any nuisance coordinate is maximised out."""
        return self.box.shape[1] > 1

    def __call__(self, x: Array, summaries: Array) -> Array:
        """Return each row's signed root at its `x`, positive if its peak is higher up the axis."""
        x = np.broadcast_to(x, len(summaries))
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(x), _CHUNK)]
        return np.concatenate([self._roots(x[rows], summaries[rows]) for rows in chunks])

    def _roots(self, x: Array, summaries: Array) -> Array:
        """Maximise each data set's likelihood with the quantity held at its `x`, and then with it free."""
        # Starts have axes for the start, the data set and the angle, of which the first is the quantity's.
        free_starts = np.repeat(self._angles(self.starts)[:, None], len(x), axis=1)
        held_starts = free_starts.copy()
        held_starts[:, :, 0] = self._angles(x[:, None])[:, 0]
        null, null_height = self._maximise(held_starts, summaries, first=1)

        beside_null = null.copy()
        beside_null[:, 0] *= _OFF_BOUND
        peak, peak_height = self._maximise(np.concatenate([[beside_null], free_starts]), summaries, first=0)

        side = np.sign(np.sin(peak[:, 0]) - np.sin(null[:, 0]))
        return side * np.sqrt(2 * np.maximum(peak_height - null_height, 0))

    def _angles(self, points: Array) -> Array:
        """Write the leading coordinates as sines of angles, so that a maximum on a bound is as smooth as any other."""
        middle, half = self.box[:, : points.shape[1]]
        return np.arcsin(((points - middle) / half).clip(-1, 1))

    def _maximise(self, starts: Array, summaries: Array, first: int) -> tuple[Array, Array]:
        """Climb from each data set's best start, in the angles from the `first` on; return the ends and heights."""
        heights = np.array([self._log_likelihood(start, summaries) for start in starts])
        start = starts[heights.argmax(axis=0), np.arange(len(summaries))]

        def value(free: Array, rows: Array) -> Array:
            return self._log_likelihood(np.hstack([start[rows, :first], free]), summaries[rows])

        def gradient(free: Array, rows: Array) -> Array:
            steps = _DIFFERENCE * np.eye(free.shape[1])
            rises = [value(free + step, rows) - value(free - step, rows) for step in steps]
            return np.column_stack(rises) / (2 * _DIFFERENCE)

        found = climb(value, gradient, start[:, first:])
        return np.hstack([start[:, :first], found.x]), found.height

    def _log_likelihood(self, angles: Array, summaries: Array) -> Array:
        (middle, half), (centre, spread) = self.box[..., None], self.prior[..., None]
        points = middle + half * np.sin(angles.T)
        penalty = np.sum(((points[1:] - centre) / spread) ** 2, axis=0) / 2
        variables = np.vstack([_views(self.axis, self.units, points[0]), points[1:]])
        return self.law.log_density(variables, summaries) - penalty


def _with_network(
    smooth: Law, variables: Array, responses: list[Response], summaries: Array, rng: Generator, probe: bool
) -> Law:
    """Return a network in place of the `smooth` law, unless a `probe` fails to beat that."""
    examples = Examples(variables, Outcomes.of(responses, summaries), len(summaries))
    if probe:
        quick = NetworkLaw(fit_probe(examples, rng), responses)
        held = variables[:, quick.member.held], summaries[quick.member.held]
        gains = _discrimination(quick, *held) - _discrimination(smooth, *held)
        if not (gains.mean() > _WORTH_A_NETWORK and is_clear(gains)):
            return smooth
    return NetworkLaw(fit_ensemble(examples, rng, 1)[0], responses)


def _discrimination(law: Law, variables: Array, summaries: Array) -> Array:
    """Return the log chance that the law gives to each data set's own parameters, among some of the others'.

    That is all that a test needs of it, and unlike a density it does not depend on how counts are treated.
    """
    logs = np.array(
        [law.log_density(np.roll(variables, shift, axis=1), summaries) for shift in range(_RIVALS)]
    )
    return special.log_softmax(logs, axis=0)[0]


def _views(axis: Scale, units: Array, x: Array) -> Array:
    """Return the quantity as variables of a regression: on the axis, and on its own scale if that differs."""
    views = np.array([x, axis.inverse(x)] if axis.bounded else [x])
    return (views - units[: len(views), :1]) / units[: len(views), 1:]


def informative(summaries: Array) -> list[int]:
    """List the summaries that the earlier ones do not determine, as those would have no noise to fit."""
    sample, kept = summaries[:_TRAINING_ROWS].T, [0]
    for column in range(1, len(sample)):
        if not _is_function(sample[column], sample[kept[:_MOST_COMPARED]]):
            kept.append(column)
    return kept


def _needed(polynomials: list[list[Term]], first: int, samples: list[Array]) -> list[int]:
    """List the candidates that the regressions took up soonest, but none that the others and the quantity determine.

    In each of the `samples` the first row is the quantity. With one candidate too many, it would drop out of the fit.
    """
    uses = [
        (place, variable - first)
        for terms in polynomials
        for place, term in enumerate(terms)
        for variable in term
        if 0 <= variable - first < len(samples[0]) - 1
    ]
    rows = [0]
    for row in dict.fromkeys(1 + candidate for _, candidate in sorted(uses)):
        if len(rows) <= _MOST_NUISANCE and not any(_is_function(one[row], one[rows]) for one in samples):
            rows.append(row)
    return [row - 1 for row in rows[1:]]


def _is_function(values: Array, others: Array) -> bool:
    """Tell whether a cubic in the `others` predicts the `values`, as they are or as normal scores."""
    terms = [
        term for degree in range(4) for term in combinations_with_replacement(range(len(others)), degree)
    ]
    both = np.vstack([values, others])
    for own in (both, rank_scores(both, axis=1)):
        rows = design(terms, own[1:])
        if np.var(own[0] - np.linalg.lstsq(rows.T, own[0])[0] @ rows) < _OWN_SHARE * np.var(own[0]):
            return True
    return False


def null_roots(
    curve: IntegratedLikelihood,
    ratio: SyntheticRatio,
    x: Array,
    summaries: Array,
    observed: Array,
    span: Array,
    on_bound: Array,
) -> NullRoots:
    """Apply the statistic to `summaries` that were simulated at `x`, over the `span`, and to the `observed` ones."""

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
    span = np.array([min(span[0], nodes[0]), max(span[1], nodes[-1])])  # a checkpoint's may be wider
    found = NullRoots(
        curve, ratio.axis, nodes, samples, observed_roots, stepped, span, on_bound, _LEAST_DEGREE
    )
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


def refitting_spread(
    whole: SyntheticRatio, halves: list[SyntheticRatio], x: Array, summaries: Array
) -> float:
    """Return the error of a data set's root among the others, from statistics fitted again to halves of them.

    Each is compared with the `whole`, as they may all agree on another form than it took. A change that all data
    sets with the same root share leaves their order, and so every p-value, as it was.
    """
    rows = np.arange(0, len(x), len(x) // _COMPARED_DATASETS + 1)
    roots = np.array([ratio(x[rows], summaries[rows]) for ratio in (whole, *halves)])
    known = np.isfinite(roots).all(axis=0)
    spreads = roots[:, known].std(axis=1, keepdims=True)
    if not (spreads > 0).all():
        return 1.0  # half the data sets give no statistic at all, so the whole's order may be chance
    own, *refitted = roots[:, known] / spreads
    places, variances = stats.rankdata(x[rows][known]) / len(rows), []
    for other in refitted:
        mean, gaps = (own + other) / 2, other - own
        shared = np.polynomial.polynomial.polyvander2d(places, mean, (2, 1))
        moves = gaps - shared @ np.linalg.lstsq(shared, gaps)[0]
        variances.append(np.mean(moves[np.abs(mean) >= np.quantile(np.abs(mean), 1 - _IN_A_TAIL)] ** 2))
    return float(np.sqrt(np.mean(variances)))


def compare_with_curve(found: NullRoots) -> None:
    """Refuse, or report it, if the observed root changes far less over the curve's interval than the curve's own does.

    A test by any statistic holds its level, so a poor one would show only as a needlessly wide interval.
    """
    curve, axis = found.curve, found.axis
    ends = axis.inverse(axis(layout.stretch_within(curve, INTERVAL_DEPTH)).clip(*found.nodes[[0, -1]]))
    own = np.sqrt(-2 * np.minimum(curve.log_likelihood(ends), 0)) * np.sign(curve.mle - ends)
    share = np.diff(found.observed(axis(ends)))[0] / np.diff(own)[0]
    remedy = f"Give sum_stat a few smooth summaries, such as an estimate of {curve.name!r} and of its error."
    if not share >= USELESS_STATISTIC:  # or it is NaN
        raise layout.CannotCalibrateError(
            f"The curve cannot be calibrated, as no regression of the summaries reproduces it. {remedy}"
        )
    if share < WEAK_STATISTIC:
        report(
            "weak_calibration",
            f"The calibrated interval holds its level, but is about {1 / share:.1f} times as wide as it need be, as "
            f"the regression of the summaries behind it is poor. {remedy}",
        )
