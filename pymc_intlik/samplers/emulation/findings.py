"""The emulator's checks of itself, and what it says when one fails."""

import numpy as np
from numpy.random import Generator
from scipy import stats

from ..._utils.errors import held_back, warn
from ..._utils.regression import robust_scale
from ..._utils.validation import Array
from ...emulator.checks import LARGEST_HELD_OUT_GAP, LARGEST_SECOND_GAP, Counts, Evidence
from ...emulator.posterior import Fitted
from ...emulator.reduction import reduced
from ...emulator.regression import LOG_SCALES
from ...problem.problem import Problem
from ..emulator_training import Training
from ..engine.driver import Run
from ..engine.noise import check_noise_model, noise_free_simulators
from ..engine.reporting import how_to_finish, report_failures, report_misfit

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
