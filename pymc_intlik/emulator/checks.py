"""The emulator's checks of itself, and what it says when one fails.

They judge the curve and not each summary. The main one compares counts of simulations in bins with those predicted.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from ..findings import Finding, advice, finding, uncapitalised
from ..problem.problem import Problem
from ..simulation.driver import Run
from ..simulation.reporting import kernel_findings, misfit_findings, noise_findings
from ..simulation.table import Simulations
from ..summaries.reduction import reduced
from ..thresholds import (
    BIN_LEVEL,
    CHANCE_CORRELATION,
    DRAWS_PER_SUMMARY,
    FEWEST_IN_INTERVAL,
    FEWEST_STRAYS,
    LARGEST_SECOND_GAP,
    MOST_EXTRAPOLATED,
    RULED_OUT,
    STRAY_DEPTH,
    TEST_LEVEL,
)
from .fitted import Emulator
from .regressors import pull_in
from .training import Training

# Of the normal scores. The outer bins are narrow, as an interval's ends depend on the tails.
_SCORE_EDGES = np.array([-2.6, -2.0, -1.3, -0.5, 0.5, 1.3, 2.0, 2.6])
_NEAREST = 0.3  # share of the simulations that the second estimate keeps
# Quantiles that bound its bins, out to the ends of a 95% interval.
_QUANTILES = (0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99)

_EMULATED_EACH = 8  # emulated data sets per simulation, which add 6% to the noise of the second estimate
# A discarded simulation is a match if it lands closer to the data than this share of the training set.
_NEAR_SHARE = 0.1
_FAR = 5.0  # robust sds, beyond which a summary is no match and must not stretch the covariance
_MOST_SHUFFLED = 2000  # simulations; a leak only grows as they get fewer
_MOST_MATCHED = 8  # summaries; among more, even the nearest simulations are no match


@dataclass
class Counts:
    """Simulations in each bin, the number that the emulator predicts, and the bins' inner edges."""

    seen: Array
    predicted: Array
    edges: Array

    def log_ratio_limits(self) -> tuple[Array, Array]:
        """Return Poisson confidence limits for the log of seen over predicted."""
        # An empty bin has no lower limit. The small numbers only keep its log finite.
        low = special.gammaincinv(self.seen + 1e-9, BIN_LEVEL).clip(1e-300)
        high = special.gammainccinv(self.seen + 1, BIN_LEVEL)
        return np.log(low / self.predicted), np.log(high / self.predicted)

    @property
    def gaps(self) -> Array:
        """The error in log units that each count proves; 0 if chance can explain it."""
        low, high = self.log_ratio_limits()
        return np.maximum(low, -high).clip(0)

    @property
    def gap(self) -> float:
        """The largest of those."""
        return float(self.gaps.max(initial=0))


@dataclass
class Evidence:
    """What the checks need, by training simulation and summary. NaN marks a failure, or a summary that is far off."""

    labels: list[str]
    held_out: Array  # with a first axis: each simulation's normal score, and its predicted location and scale
    real: Array
    emulated: Array  # with a first axis of replicates
    is_irregular: bool  # see `Surrogate`

    def held_out_counts(self) -> dict[str, Counts]:
        """Count the held-out scores of each summary."""
        return dict(zip(self.labels, map(_worst_counts, self.held_out.T), strict=True))

    def second_estimate(self, psi: Array) -> Counts | None:
        """Check the likelihood of a quantity, given its value at each training simulation."""
        return second_estimate(psi, self.real, self.emulated)


def _worst_counts(rows: Array) -> Counts:
    """Count one summary's scores: all, and by thirds of its location and scale, with which a shape may change."""
    scores, *predictions = rows[~np.isnan(rows[:, 0])].T
    thirds = [scores[third] for values in predictions for third in np.array_split(np.argsort(values), 3)]
    return max(map(_score_counts, [scores, *thirds]), key=lambda counts: counts.gap)


def _score_counts(scores: Array) -> Counts:
    seen = np.bincount(np.searchsorted(_SCORE_EDGES, scores), minlength=len(_SCORE_EDGES) + 1)
    return Counts(seen, len(scores) * np.diff(special.ndtr(_SCORE_EDGES), prepend=0, append=1), _SCORE_EDGES)


def second_estimate(psi: Array, real: Array, emulated: Array) -> Counts | None:
    """Run regression-adjusted rejection ABC on the real simulations, and on emulated ones at the same parameters.

    ABC assumes no law for the summaries. Its blur, and the uneven spread of the simulations, are the same in both
    runs, so the ratio of the two histograms is that of the true to the emulated likelihood of `psi`. Summaries
    are measured from the observed ones, with shapes (simulation, summary) and (replicate, simulation, summary).
    None means that there is nothing to compare: no summary, a constant `psi`, or too few simulations, which the
    caller reports.
    """
    usable = np.isfinite(psi)
    psi, real, emulated = psi[usable], real[usable].astype(emulated.dtype), emulated[:, usable]
    if not real.size or not (spread := float(robust_scale(psi[:, None])[0])):
        return None
    centre = float(np.median(psi))
    standard = pull_in((psi - centre) / spread)
    (own_psi, own), (their_psi, theirs) = _complete(standard, real[None]), _complete(standard, emulated)
    if min(len(own), len(theirs)) < DRAWS_PER_SUMMARY * real.shape[1]:
        return None
    slope = np.linalg.lstsq(np.column_stack([theirs, np.ones(len(theirs))]), their_psi)[0][:-1]
    # The summaries have a spread near 1. The small numbers keep the distance finite, and both runs share it.
    whitening = np.linalg.pinv(
        np.linalg.cholesky(np.atleast_2d(np.cov(theirs.T)) + 1e-9 * np.eye(len(slope)))
    )
    unit = np.std(theirs @ slope) + 1e-300

    def distance(summaries: Array) -> Array:
        # The direction that predicts psi counts as much as all the others together.
        return (summaries @ slope / unit) ** 2 + np.mean((summaries @ whitening.T) ** 2, axis=1)

    tolerance = np.quantile(distance(theirs), _NEAREST)
    if len(np.unique(psi)) <= len(_QUANTILES):  # as for a model's index, whose values are then the bins
        seen, predicted = own_psi[distance(own) <= tolerance], their_psi[distance(theirs) <= tolerance]
        return _counted(seen, predicted, centre, spread)
    seen = (own_psi - own @ slope)[distance(own) <= tolerance]
    predicted = (their_psi - theirs @ slope)[distance(theirs) <= tolerance]
    return _counted(seen, predicted, centre, spread)


def _counted(seen: Array, predicted: Array, centre: float, spread: float) -> Counts:
    # Counts make ties, which rounding must not split between two bins.
    edges = np.unique(np.quantile(predicted, _QUANTILES).round(4)) + 5e-5
    counts = [np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) for x in (seen, predicted)]
    return Counts(counts[0], (counts[1] + 0.5) * max(len(seen), 1) / len(predicted), centre + spread * edges)


def _complete(psi: Array, summaries: Array) -> tuple[Array, Array]:
    """Stack the replicates, and leave out the simulations that failed or left the neighbourhood of the data."""
    complete = np.isfinite(summaries).all(axis=2)
    return np.broadcast_to(psi, complete.shape)[complete], pull_in(summaries[complete].astype(float))


def gather_evidence(emulator: Emulator, rng: Generator) -> Evidence:
    """Emulate the training simulations, for comparison with the real ones."""
    surrogate, variables, used = emulator.surrogate, emulator.variables(emulator.x), emulator.summaries
    labels = [f"learned summary {k}" for k in range(len(used.observed))]
    if used.columns is not None:
        labels = [_summary_label(emulator.problem, column) for column in used.columns]
        labels = [label + ", off its point mass" * (label in labels[:k]) for k, label in enumerate(labels)]
    with np.errstate(all="ignore"):
        real = surrogate.standardised(used.summaries)
        emulated = [surrogate.standardised(surrogate.simulate(variables, rng)) for _ in range(_EMULATED_EACH)]
    return Evidence(
        labels, surrogate.held_out, real, np.array(emulated, dtype="float32"), surrogate.is_irregular
    )


def _summary_label(problem: Problem, column: int) -> str:
    simulator, span = next(pair for pair in problem.summary_columns if column < pair[1].stop)
    return f"summary {column - span.start} of {simulator.name!r}"


def run_findings(
    run: Run, training: Training, emulator: Emulator, evidence: Evidence, posterior: Array
) -> list[Finding]:
    """Return the reasons not to trust any curve from this emulator, given draws of its posterior."""
    with np.errstate(all="ignore"):
        variables = emulator.variables(posterior)
        noisy = training.noisy_table(run)
        return [
            *_check_reduction(emulator, noisy, run.side_rng(9)),
            # With no noise, any rounding would pass for misfit.
            *(
                list(_check_noise(emulator, evidence, variables))
                or _check_misfit(run, training.table, emulator, variables)
            ),
            *_check_strays(training, emulator, noisy),
            *_check_reach(emulator, variables),
        ]


def any_failed(findings: Iterable[Finding]) -> bool:
    """Tell whether the findings of the checks bear on the result."""
    return any(one.severity != "note" for one in findings)


def _check_reach(emulator: Emulator, variables: Array) -> Iterator[Finding]:
    if (share := emulator.beyond_its_simulations(variables).mean()) > MOST_EXTRAPOLATED:
        yield finding(
            "emulator_check",
            f"{share:.0%} of the emulator's posterior lies beyond all its simulations, so it has not closed in on "
            f"the data. {advice().simulate}{advice().or_smc}.",
        )


def check_second_estimate(name: str, counts: Counts | None) -> Iterator[Finding]:
    """Check that ABC on the real simulations does not contradict the emulator."""
    if counts is not None and counts.gap > LARGEST_SECOND_GAP:
        yield finding(
            "emulator_check",
            f"The emulator fails its check for {name!r}: ABC on the same simulations gives a log likelihood that "
            f"differs by at least {counts.gap:.2g}. {advice().no_law}",
        )


def check_support(name: str, in_interval: int) -> Iterator[Finding]:
    """Check that enough simulations lie within the 95% interval to show that the likelihood falls off so fast."""
    if in_interval < FEWEST_IN_INTERVAL:
        yield finding(
            "emulator_check",
            f"The emulator fails its check for {name!r}: only {in_interval} of its simulations lie within the 95% "
            f"interval, too few to support it. {advice().simulate}{advice().or_smc}.",
        )


def check_comparable(evidence: Evidence) -> Iterator[Finding]:
    """Check that enough simulations lie near the data for a second estimate."""
    if np.isfinite(evidence.real).all(axis=1).sum() < DRAWS_PER_SUMMARY * len(evidence.labels):
        yield finding(
            "emulator_check",
            "The emulator has too few simulations near the data to check itself, for its "
            f"{len(evidence.labels)} summaries. {advice().simulate}, or use fewer summaries.",
        )


def _check_reduction(emulator: Emulator, table: Simulations, rng: Generator) -> Iterator[Finding]:
    """Check that learned summaries find the parameters, and that they cannot once those are shuffled.

    Summaries that knew their own parameters would pass every other check, as those see only the summaries.
    """
    if emulator.summaries.columns is not None:
        return
    remedy = f"Give the Simulator a sum_stat of a few summaries, or {uncapitalised(advice().simulate)}."
    if not len(emulator.summaries.observed):
        yield finding(
            "emulator_check",
            f"No summary that the emulator learned tells it about the parameters, so it ignores them all. {remedy}",
        )
        return
    if unusual := emulator.summaries.unusual:
        yield finding(
            "misfit",
            f"Model misfit: in the {unusual}, the data are far from all the simulations that are otherwise like them. "
            "The learned summaries use that, so the intervals are not to be trusted. Widen the model, or choose a "
            "sum_stat that ignores what the model is not meant to describe.",
        )
    rows = emulator.rows[table.succeeded[emulator.rows]]
    own = table[rows[:: len(rows) // _MOST_SHUFFLED + 1]]
    shuffled = rng.permutation(
        own.x[:, np.argmax(np.ptp(own.x, axis=0) > 0), None]
    )  # one shows a leak as well as all
    recipe = replace(
        emulator.summaries.recipe, regressor=None
    )  # a user's is slow, and is held out in the same way
    learned = reduced(own.summaries, emulator.problem.observed, shuffled, recipe).summaries
    found, sought = (stats.zscore(stats.rankdata(values, axis=0)) for values in (learned, shuffled))
    # A constant parameter gives NaN, which is no correlation.
    if (np.abs(found.T @ sought) > CHANCE_CORRELATION * np.sqrt(len(own))).any():
        yield finding(
            "emulator_check",
            "The emulator fails its check: its learned summaries predict even shuffled parameters, so its intervals "
            f"are narrower than the simulations can support. {remedy}",
        )


def _check_noise(emulator: Emulator, evidence: Evidence, variables: Array) -> Iterator[Finding]:
    """Check that each summary has noise that the fit could measure."""
    lacking = emulator.surrogate.lacks_noise(variables, emulator.summaries.observed)
    for label, lacks in zip(evidence.labels, lacking, strict=True):
        if lacks:
            yield finding(
                "emulator_check",
                f"The emulator fails its check: {label} has too little noise to measure, given the parameters and "
                "the earlier summaries, so the width of the likelihood is arbitrary. Add the noise of its "
                "measurement in the simulator.",
            )
            return


def _check_misfit(run: Run, table: Simulations, emulator: Emulator, variables: Array) -> Iterator[Finding]:
    problem, own, noise_free = run.problem, table[emulator.rows], table.noise_free(run.problem)
    residuals = own.summaries[own.succeeded] - problem.observed
    found = list(noise_findings(run, table.noise_sources or ["rng"] * len(problem.simulators)))
    for simulator, columns in problem.summary_columns:
        if (free := noise_free[columns]).any():
            gaps = residuals[:, columns][:, free]
            found += kernel_findings(
                simulator, gaps, simulator.epsilon[free], problem.prior.size, not free.all()
            )
    found += misfit_findings(
        problem, residuals[:, ~noise_free], np.flatnonzero(~noise_free), may_simulate=False
    )
    yield from found
    scores = emulator.surrogate.normal_scores(variables, emulator.summaries.observed)
    if any_failed(found) or not scores.size:
        return
    if stats.chi2.sf((scores**2).sum(axis=1).min(), scores.shape[1]) < TEST_LEVEL:
        yield finding(
            "misfit",
            "Model misfit: at no parameters are the observed summaries like the simulated ones, so the emulator "
            "can only extrapolate to them and its intervals are not to be trusted. Check the simulator, and widen "
            f"the priors or the model. If they are sound, {uncapitalised(advice().simulate)}{advice().or_smc}.",
        )


def _check_strays(training: Training, emulator: Emulator, table: Simulations) -> Iterator[Finding]:
    """Look for another mode among the simulations that the rounds have left behind."""
    used = emulator.summaries.columns
    left_behind = np.delete(np.arange(len(table)), emulator.rows)
    if used is None or not 0 < len(used) <= _MOST_MATCHED or not len(left_behind):
        return  # there is no match to look for
    residuals = table.summaries[:, used] - emulator.problem.observed[used]
    own, others = residuals[training.rows_at_the_data(emulator)], residuals[left_behind]
    own = own[np.isfinite(own[:, 0])]
    scale = robust_scale(own)
    own, others = (own / scale).clip(-_FAR, _FAR), (others / scale).clip(-_FAR, _FAR)
    whitening = np.linalg.pinv(np.atleast_2d(np.cov(own.T)))
    near, distance = (np.einsum("ij,ij->i", rows @ whitening, rows) for rows in (own, others))
    matches = table[left_behind[distance < np.quantile(near, _NEAR_SHARE)]]
    if len(matches) < FEWEST_STRAYS:
        return  # too few for the test below to fail
    # In many dimensions a near miss is no match. It is not if the law there explains it, and not the data.
    variables, law = emulator.variables(matches.x), emulator.surrogate.wide_log_density
    own = emulator.summaries.of(matches.summaries, emulator.problem.observed)
    of_own, of_data = law(variables, own), law(variables, emulator.summaries.observed)
    floor = np.quantile(emulator.log_likelihood(emulator.x), 0.9) - STRAY_DEPTH
    explained = (of_own > floor) & (of_data < of_own - RULED_OUT)
    strays = np.sum((emulator.log_likelihood(matches.x) < floor) & ~explained)
    if strays >= FEWEST_STRAYS:
        yield finding(
            "emulator_check",
            f"The emulator fails its check: {strays} early simulations matched the data at parameters that it "
            f"rules out, so it may have lost a mode. {advice().no_law}",
        )
