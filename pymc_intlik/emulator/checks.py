"""The emulator's checks of itself, and what it says when one fails.

The two main ones compare counts of simulations in bins with those that the emulator predicts.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from ..findings import held_back, warn
from ..problem.problem import Problem
from ..simulation.driver import Run
from ..simulation.reporting import (
    check_noise_model,
    how_to_finish,
    noise_free_simulators,
    report_failures,
    report_misfit,
)
from ..summaries.reduction import reduced
from .fitted import Fitted
from .regression import LOG_SCALES
from .regressors import pull_in
from .training import Training

# Of the normal scores. The outer bins are narrow, as an interval's ends depend on the tails.
_SCORE_EDGES = np.array([-2.6, -2.0, -1.3, -0.5, 0.5, 1.3, 2.0, 2.6])
_FEWEST_PER_SUMMARY = 10  # simulations, for the regression of the second estimate
_NEAREST = 0.3  # share of the simulations that the second estimate keeps
# Quantiles that bound its bins, out to the ends of a 95% interval.
_QUANTILES = (0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99)
# Of each confidence limit of a bin. With the margins below, chance alone hardly ever fails a check.
_LEVEL = 5e-4
# Log units of proven error in a bin, at which a check fails; tuned. The second estimate's is an error of the curve
# itself. One in a summary's law mostly cancels between values of the quantity, so it may be a factor of 2.
LARGEST_SECOND_GAP, LARGEST_HELD_OUT_GAP = 0.25, 0.7

USE_SMC = (
    'Do not rely on it. SMC assumes no law for the summaries: use sample_smc_abc, or sampler="smc", with '
    'tolerance="auto".'
)
_REPLICATES = 8  # emulated data sets per simulation, which add 6% to the noise of the second estimate
_MISFIT_LEVEL = 1e-3  # of the test that some parameters make the observed summaries typical
_MOST_EXTRAPOLATED = 0.05  # of the posterior; that much can move the end of an interval
# A discarded simulation is a near miss if it lands closer to the data than this share of the training set,
# and the emulator has missed something if it puts so many of them this far below its peak.
_NEAR_SHARE, _FEWEST_STRAYS, _RULED_OUT = 0.1, 2, 20.0
_FAR = 5.0  # robust sds, beyond which a summary is no match and must not stretch the covariance
_MOST_MATCHED = 8  # summaries; among more, even the nearest simulations are no match
_CHECKED_DRAWS = 4000  # of the posterior, which give a share to under 1%
# Of a summary's spread over the simulations. A fit that ends so near its lowest scale has found no noise.
_LEAST_NOISE = 3 * np.exp(LOG_SCALES[0])
_CHANCE_CORRELATION = 6.0  # standard errors, which the best of many honest predictions does not reach
_FEWEST_IN_INTERVAL = 10  # simulations; a sound run puts over half of those that it fits there


@dataclass
class Counts:
    """Simulations in each bin, the number that the emulator predicts, and the bins' inner edges."""

    seen: Array
    predicted: Array
    edges: Array

    def log_ratio_limits(self) -> tuple[Array, Array]:
        """Return Poisson confidence limits for the log of seen over predicted."""
        # An empty bin has no lower limit. The small numbers only keep its log finite.
        low = special.gammaincinv(self.seen + 1e-9, _LEVEL).clip(1e-300)
        high = special.gammainccinv(self.seen + 1, _LEVEL)
        return np.log(low / self.predicted), np.log(high / self.predicted)

    @property
    def gap(self) -> float:
        """The largest error in log units that the counts prove; 0 if chance can explain them all."""
        low, high = self.log_ratio_limits()
        return float(np.maximum(low, -high).max(initial=0))


@dataclass
class Evidence:
    """What the checks need, by training simulation and summary. NaN marks a failure, or a summary that is far off."""

    labels: list[str]
    held_out: Array  # with a first axis: each simulation's normal score, and its predicted location and scale
    real: Array
    emulated: Array  # with a first axis of replicates

    @property
    def too_few_to_compare(self) -> bool:
        """Whether so few simulations lie near the data that there can be no second estimate."""
        return bool(np.isfinite(self.real).all(axis=1).sum() < _FEWEST_PER_SUMMARY * len(self.labels))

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
    caller warns of.
    """
    usable = np.isfinite(psi)
    psi, real, emulated = psi[usable], real[usable], emulated[:, usable]
    if not real.size or not (spread := float(robust_scale(psi[:, None])[0])):
        return None
    centre = np.median(psi)
    standard = pull_in((psi - centre) / spread)
    (own_psi, own), (their_psi, theirs) = _complete(standard, real[None]), _complete(standard, emulated)
    if min(len(own), len(theirs)) < _FEWEST_PER_SUMMARY * real.shape[1]:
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
    seen = (own_psi - own @ slope)[distance(own) <= tolerance]
    predicted = (their_psi - theirs @ slope)[distance(theirs) <= tolerance]
    # Counts make ties, which rounding must not split between two bins.
    edges = np.unique(np.quantile(predicted, _QUANTILES).round(4)) + 5e-5
    counts = [np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) for x in (seen, predicted)]
    return Counts(counts[0], (counts[1] + 0.5) * max(len(seen), 1) / len(predicted), centre + spread * edges)


def _complete(psi: Array, summaries: Array) -> tuple[Array, Array]:
    """Stack the replicates, and leave out the simulations that failed or left the neighbourhood of the data."""
    complete = np.isfinite(summaries).all(axis=2)
    return np.broadcast_to(psi, complete.shape)[complete], pull_in(summaries[complete].astype(float))


def gather_evidence(fitted: Fitted, rng: Generator) -> Evidence:
    """Emulate the training simulations, for comparison with the real ones."""
    emulator, columns = fitted.emulator, fitted.columns(fitted.x)
    used = emulator.summaries.columns
    labels = [f"learned summary {k}" for k in range(len(emulator.links))]
    if used is not None:
        labels = [_summary_label(fitted.problem, column) for column in used]
    with np.errstate(all="ignore"):
        emulated = np.array([emulator.simulate(columns, rng) for _ in range(_REPLICATES)], dtype="float32")
    return Evidence(labels, emulator.held_out, emulator.responses, emulated)


def _summary_label(problem: Problem, column: int) -> str:
    simulator, span = next(pair for pair in problem.summary_columns if column < pair[1].stop)
    return f"summary {column - span.start} of {simulator.name!r}"


def findings(run: Run, training: Training, fitted: Fitted, evidence: Evidence, posterior: Array) -> list[str]:
    """Return the reasons not to trust any curve from this emulator, given draws of its posterior."""
    posterior = posterior[:: len(posterior) // _CHECKED_DRAWS + 1]
    with held_back() as found, np.errstate(all="ignore"):
        _check_reduction(run, training, fitted)
        if _check_noise(fitted, evidence, posterior):  # without it, any rounding would pass for misfit
            _check_misfit(run, training, fitted, posterior)
        _check_held_out(evidence)
        _check_strays(run, training, fitted)
        if (share := fitted.emulator.extrapolated(fitted.columns(posterior)).mean()) > _MOST_EXTRAPOLATED:
            warn(
                f"{share:.0%} of the emulator's posterior lies beyond all its simulations, so it has not closed in on "
                "the data. Raise max_simulations, or use SMC."
            )
    return found


def check_second_estimate(name: str, counts: Counts | None) -> None:
    """Warn if ABC on the real simulations contradicts the emulator."""
    if counts is not None and counts.gap > LARGEST_SECOND_GAP:
        warn(
            f"The emulator fails its check for {name!r}: ABC on the same simulations gives a log likelihood that "
            f"differs by at least {counts.gap:.2g}. {USE_SMC}"
        )


def check_support(name: str, in_interval: int) -> None:
    """Warn if too few simulations lie within the 95% interval to show that the likelihood falls off so fast."""
    if in_interval < _FEWEST_IN_INTERVAL:
        warn(
            f"The emulator fails its check for {name!r}: only {in_interval} of its simulations lie within the 95% "
            "interval, too few to support it. Raise max_simulations, or use SMC."
        )


def report_run(run: Run, training: Training, outcome: str = "") -> None:
    """Close the progress bar, and warn of failed simulations and an early stop."""
    run.show_end(outcome)
    report_failures(run)
    if run.stopped:
        warn(
            f"Sampling stopped early because {run.stop_detail}, so the emulator has only {training.done:,} of its "
            f"{run.options.max_simulations:,} simulations. {how_to_finish(run)}"
        )


def _check_reduction(run: Run, training: Training, fitted: Fitted) -> None:
    """Check that learned summaries find the parameters, and that they cannot once those are shuffled.

    Summaries that knew their own parameters would pass every other check, as those see only the summaries.
    """
    if fitted.emulator.summaries.columns is not None:
        return
    advice = "Give the Simulator a sum_stat of a few summaries, or raise max_simulations."
    if not fitted.emulator.links:
        warn(
            f"No summary that the emulator learned tells it about the parameters, so it ignores them all. {advice}"
        )
        return
    rows = fitted.rows[np.isfinite(training.summaries[fitted.rows, 0])]
    shuffled = run.side_rng(9).permutation(training.x[rows])
    learned = reduced(
        training.with_kernel_noise(run, rows), run.problem.observed, shuffled, learn=True
    ).summaries
    found, sought = (stats.zscore(stats.rankdata(values, axis=0)) for values in (learned, shuffled))
    # A constant parameter gives NaN, which is no correlation.
    if (np.abs(found.T @ sought) > _CHANCE_CORRELATION * np.sqrt(len(rows))).any():
        warn(
            "The emulator fails its check: its learned summaries predict even shuffled parameters, so its intervals "
            f"are narrower than the simulations can support. {advice}"
        )


def _check_noise(fitted: Fitted, evidence: Evidence, posterior: Array) -> bool:
    """Tell whether each summary has noise that the fit could measure, and warn if not."""
    emulator = fitted.emulator
    scales = emulator.noise_scales(fitted.columns(posterior))
    for label, link, scale in zip(evidence.labels, emulator.links, scales, strict=True):
        # A count keeps the width of its cell.
        if scale < _LEAST_NOISE and link.response.levels is None:
            warn(
                f"The emulator fails its check: {label} has too little noise to measure, given the parameters and "
                "the earlier summaries, so the width of the likelihood is arbitrary. Add the noise of its "
                "measurement in the simulator."
            )
            return False
    return True


def _check_misfit(run: Run, training: Training, fitted: Fitted, posterior: Array) -> None:
    problem = run.problem
    residuals = training.summaries[fitted.rows] - problem.observed
    residuals, noise_free = residuals[np.isfinite(residuals[:, 0])], training.noise_free(problem)
    with held_back() as found:
        noise_free_simulators(run, training.noise_sources or ["rng"] * len(problem.simulators))
        for simulator, columns in problem.summary_columns:
            if (own := noise_free[columns]).any():
                gaps = residuals[:, columns][:, own]
                check_noise_model(simulator, gaps, simulator.epsilon[own], problem.prior.size, not own.all())
        report_misfit(problem, residuals[:, ~noise_free], np.flatnonzero(~noise_free), may_simulate=False)
    for message in found:
        warn(message)
    scores = fitted.emulator.observed_scores(fitted.columns(posterior))
    if (
        not found
        and scores.size
        and stats.chi2.sf((scores**2).sum(axis=1).min(), scores.shape[1]) < _MISFIT_LEVEL
    ):
        warn(
            "Model misfit: at no parameters are the observed summaries like the simulated ones, so the emulator "
            "can only extrapolate to them and its intervals are not to be trusted. Check the simulator, and widen "
            "the priors or the model. If they are sound, raise max_simulations or use SMC."
        )


def _check_held_out(evidence: Evidence) -> None:
    gaps = {label: counts.gap for label, counts in evidence.held_out_counts().items()}
    if gaps and (gap := max(gaps.values())) > LARGEST_HELD_OUT_GAP:
        warn(
            f"The emulator fails its check: it misjudges the law of {max(gaps, key=gaps.__getitem__)} in held-out "
            f"simulations by at least {gap:.2g} log units, as it may if that has an edge or several humps, or "
            f"is a function of the other summaries. {USE_SMC}"
        )


def _check_strays(run: Run, training: Training, fitted: Fitted) -> None:
    """Look for another mode among the simulations that the rounds have left behind."""
    used = fitted.emulator.summaries.columns
    left_behind = np.setdiff1d(np.arange(training.done), fitted.rows)
    if used is None or not 0 < len(used) <= _MOST_MATCHED or not len(left_behind):
        return  # there is no match to look for
    own, others = (
        training.with_kernel_noise(run, rows)[:, used] - run.problem.observed[used]
        for rows in (fitted.rows, left_behind)
    )
    own = own[np.isfinite(own[:, 0])]
    scale = robust_scale(own)
    own, others = (own / scale).clip(-_FAR, _FAR), (others / scale).clip(-_FAR, _FAR)
    whitening = np.linalg.pinv(np.atleast_2d(np.cov(own.T)))
    near, distance = (np.einsum("ij,ij->i", rows @ whitening, rows) for rows in (own, others))
    x = training.x[left_behind[distance < np.quantile(near, _NEAR_SHARE)]]
    if len(x) < _FEWEST_STRAYS:
        return  # too few matches for the test below to fail
    strays = np.sum(fitted.log_likelihood(x) < np.quantile(fitted.log_likelihood(fitted.x), 0.9) - _RULED_OUT)
    if strays >= _FEWEST_STRAYS:
        warn(
            f"The emulator fails its check: {strays} early simulations matched the data at parameters that it "
            f"rules out, so it may have lost a mode. {USE_SMC}"
        )
