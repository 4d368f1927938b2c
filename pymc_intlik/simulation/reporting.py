"""What a run tells the user: failed simulations, an early stop, misfit, and noise that is not what it seems."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy import stats

from .._utils.validation import Array
from ..findings import Finding, finding, report, to_finish
from ..problem.problem import Problem
from ..problem.simulator import Simulator
from ..problem.trial_runs import noise_restarts, noise_source, trial_parameters, trial_summaries
from ..thresholds import (
    ENOUGH_DRAWS,
    FEWEST_DRAWS,
    FEWEST_TO_CONFIRM,
    MISFIT_MARGIN,
    SCATTERED_FITS,
    TEST_LEVEL,
    WIDE_MISFIT_MARGIN,
)
from .driver import Run
from .table import Tally

# What a summary with no noise may miss by: single precision, the rounding left by a simulator's largest summary,
# and so many times an epsilon that the user has set.
_SINGLE_PRECISION, _ROUNDING, _EPSILONS = 1e-6, 1e-12, 4
_REPEATED_DRAWS = 3  # draws that are each simulated twice, as any one may fail


def raise_no_draws(run: Run, trials: int = 0) -> NoReturn:
    """Raise the reason why there is nothing to return. The run has counted so many `trials` of the simulator."""
    if run.stop_reason == "interrupted":
        raise KeyboardInterrupt
    tally = replace(run.tally, simulations=run.tally.simulations - trials)
    names = [s.name for s in run.problem.simulators]
    if tally.failed == tally.simulations > 0:
        raise RuntimeError(
            f"All {tally.simulations:,} simulations of {names} failed ({_kinds_of_failure(tally)}). Mend the "
            f"simulator, or move the priors to where it works.{_first_loss(tally)}"
        )
    raise RuntimeError(
        f"No valid draw was found in {tally.simulations:,} simulations of {names} (smallest distance seen: "
        f"{tally.smallest:.4g}), because {run.stop_detail}. {to_finish(run.stop_reason)} Or revise the priors."
    )


def report_failures(run: Run) -> None:
    """Report failed simulations."""
    if (tally := run.tally).failed:
        report(
            "failed_simulations",
            f"{tally.failed:,} of {tally.simulations:,} simulations failed ({_kinds_of_failure(tally)}) and were "
            "rejected. That conditions the model on success: parameters are penalised by their chance of failing. "
            f"If that is not meant, mend the simulator or narrow the priors.{_first_loss(tally)}",
        )
    for i, simulator in enumerate(run.problem.simulators):
        if tally.lost and not tally.noisy >> i & 1 and noise_restarts(run.problem, i):
            report(
                "frozen_noise",
                f"The simulator of {simulator.name!r} has a generator of its own, which started again after each hang "
                "or crash. Its noise has therefore repeated, and the result is not to be trusted. Seed that generator "
                "from the `rng` argument in every call.",
            )


def _kinds_of_failure(tally: Tally) -> str:
    lost = f", {tally.lost:,} hung or crashed" if tally.lost else ""
    return f"{tally.not_finite:,} gave NaN or inf, {tally.raised - tally.lost:,} raised{lost}"


def _first_loss(tally: Tally) -> str:
    return f" The simulator of {tally.first_lost}." if tally.lost else ""


def how_to_finish(run: Run) -> str:
    """Return the remedy for a run that stopped early, and whether it would carry on from there."""
    remedy = to_finish(run.stop_reason)
    if run.stop_reason == "stalled":
        return remedy
    if run.options.checkpoint:
        remedy += " With this checkpoint, the same call carries on from here."
    else:
        remedy += " It will start afresh; pass checkpoint= to be able to resume."
    return remedy


def misfit_findings(
    problem: Problem, residuals: np.ndarray, columns: np.ndarray, may_simulate: bool = True
) -> Iterator[Finding]:
    """Yield a finding if even the closest simulations all miss a summary on one side, by a wide margin.

    `residuals` are simulated minus observed values of the summaries numbered `columns`. If it `may_simulate`,
    a few calls settle whether a summary that only just misses has any noise.
    """
    if len(residuals) < FEWEST_DRAWS or not len(columns):
        return
    with np.errstate(all="ignore"):
        low, high = residuals.min(axis=0), residuals.max(axis=0)
        margin = (MISFIT_MARGIN if len(residuals) >= ENOUGH_DRAWS else WIDE_MISFIT_MARGIN) * residuals.std(
            axis=0
        )
        miss = np.maximum(low, -high)
        excess = miss / np.maximum(margin, 1e-300)  # a constant has no margin
    # A summary with no noise has no scatter to cover a small miss.
    small = miss <= _allowed_miss(problem)[columns]
    constant = high - low <= _ROUNDING * np.abs(problem.observed[columns])
    excess[small & constant] = 0
    if may_simulate and (small & (excess > 1)).any():
        excess[small & _repeats_exactly(problem)[columns]] = 0
    if not (excess > 1).any():
        return
    j = int(np.nanargmax(excess))
    observed = problem.observed[columns[j]]
    simulator, span = next(pair for pair in problem.summary_columns if columns[j] < pair[1].stop)
    yield finding(
        "misfit",
        f"Model misfit: the observed summary {columns[j] - span.start} of {simulator.name!r} is {observed:.4g}, "
        f"outside the range of the closest simulations, {observed + low[j]:.4g} to {observed + high[j]:.4g}. The "
        "model cannot reproduce these data, so its intervals are not to be trusted. Check the simulator, and "
        "widen the priors or the model.",
    )


def _allowed_miss(problem: Problem) -> np.ndarray:
    """Return how far each summary may lie from the data if it has no noise."""
    allowed = _SINGLE_PRECISION * np.abs(problem.observed)
    for simulator, span in problem.summary_columns:
        allowed[span] += _ROUNDING * np.abs(simulator.observed).max()
        if not simulator.epsilon_unset:
            allowed[span] += _EPSILONS * simulator.epsilon
    return allowed


def _repeats_exactly(problem: Problem) -> np.ndarray:
    """Mark the summaries that do not change with the seed."""
    repeats = np.zeros(problem.observed.size, dtype=bool)
    trials = trial_parameters(problem, _REPEATED_DRAWS)
    for (simulator, span), params in zip(problem.summary_columns, trials, strict=False):
        n = len(params[0]) if params else 1
        gaps = trial_summaries(simulator, params, n, seed=0) - trial_summaries(simulator, params, n, seed=1)
        repeats[span] = (gaps == 0).any(axis=0) & ~(np.abs(gaps) > 0).any(axis=0)
    return repeats


def noise_sources(run: Run, x: Array) -> list[str]:
    """Say where each Simulator's noise comes from at the draws `x`: "rng", or as `noise_source` finds."""
    indices = range(len(run.problem.simulators))
    return ["rng" if run.tally.noisy >> i & 1 else noise_source(run.problem, i, x) for i in indices]


def noise_findings(run: Run, sources: list[str]) -> Iterator[Finding]:
    """Yield a finding for each Simulator whose noise is frozen or unseeded."""
    for simulator, source in zip(run.problem.simulators, sources, strict=True):
        if source == "frozen":
            yield finding(
                "frozen_noise",
                f"The simulator of {simulator.name!r} seeds a generator itself and ignores `rng`, so its noise "
                "never changes and intervals will be too narrow. Draw the noise from its `rng` argument.",
            )
        elif source == "unseeded" and run.options.random_seed is not None:
            yield finding(
                "unseeded_noise",
                f"The simulator of {simulator.name!r} has a generator of its own, so random_seed will not make "
                "this run repeat. Draw from its `rng` argument.",
            )


def noise_free_note(simulators: list[Simulator]) -> str | None:
    """Return what a result says of its Simulators that have no noise, if there are any."""
    names = ", ".join(simulator.name for simulator in simulators)
    return f"{names}: the kernel is the noise model, not a blur" if names else None


def kernel_findings(
    simulator: Simulator, residuals: Array, epsilon: Array, parameters: int, partly: bool = False
) -> Iterator[Finding]:
    """Compare a noise-free simulator's best fit with the noise that its kernel stands for.

    If it is only `partly` free of noise, the `residuals` are of those summaries that are.
    """
    scaled, n = residuals / epsilon, residuals.shape[1]
    subject = f"{simulator.name!r} has no noise of its own" + (f" in {n} of its summaries" if partly else "")
    if not isinstance(simulator.kernel, str):
        if partly:  # only the emulator tells summaries apart
            yield finding(
                "kernel_is_noise",
                f"{subject}, and the emulator cannot draw from its distance, so it gave them normal noise with sd "
                'epsilon. Add the noise in the simulator, or use distance="gaussian" or "laplace".',
            )
        return
    if simulator.kernel == "gaussian":
        statistics, per_summary = (scaled**2).sum(axis=1), 1
    else:
        statistics, per_summary = 2 * np.abs(scaled).sum(axis=1), 2
    statistic, freedom = statistics.min(), n - parameters
    too_far = stats.chi2.sf(statistic, per_summary * n) < TEST_LEVEL
    if too_far and np.median(statistics) > SCATTERED_FITS * statistic:
        yield finding(
            "kernel_is_noise",
            f"{subject}, so its kernel is the noise model, and the simulations have not yet come as close to the "
            "data as that asks. Raise max_simulations, or epsilon if the noise is larger.",
        )
    elif too_far:
        yield finding(
            "misfit",
            f"Model misfit: {subject}, so its kernel is the noise model, and even the best fit lies further from "
            "the data than that allows. Raise epsilon to the size of the noise, or mend the model.",
        )
    elif simulator.epsilon_unset and (
        freedom < FEWEST_TO_CONFIRM or stats.chi2.cdf(statistic, per_summary * freedom) < TEST_LEVEL
    ):
        yield finding(
            "kernel_is_noise",
            f"{subject}, so its kernel is the noise model, and the default epsilon of 1 sets the width of "
            f"{'any interval that rests on them' if partly else 'every interval'}. Set epsilon to the size of the "
            "noise (as [1.0], if 1 is right).",
        )
