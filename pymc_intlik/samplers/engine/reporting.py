"""What a run tells the user: failed simulations, an early stop, misfit, and blur from the tolerance."""

from typing import NoReturn

import numpy as np

from ..._utils.advice import AUTO_UNITS, advice, closer_match, or_cheaper, or_emulator, to_finish
from ..._utils.errors import warn
from ...problem.problem import Problem
from ...problem.simulator_checks import trial_parameters, trial_summaries
from ...problem.trial_runs import noise_restarts
from ...summaries.adjustment import explained_share
from .distance import Tally, scalable
from .driver import Run
from .options import Tolerance
from .particles import Particles

_BLUR_UNSET, _BLUR_AUTO = 0.55, 0.3  # of a variance: intervals are 1.5 and 1.2 times too wide
_FEWEST_FOR_MISFIT, _MANY = 20, 100  # simulations: for any verdict, and for the narrower margin
_MARGIN, _WIDE_MARGIN = 2, 4  # sds beyond all simulations, so that a long summary raises no alarm by chance
# What a summary with no noise may miss by: single precision, the rounding left by a simulator's largest summary,
# and so many times an epsilon that the user has set.
_SINGLE_PRECISION, _ROUNDING, _EPSILONS = 1e-6, 1e-12, 4
_NOISE_TRIALS = 3  # draws that are each simulated twice, as any one may fail


def raise_no_draws(run: Run) -> NoReturn:
    """Raise the reason why there is nothing to return."""
    if run.stop_reason == "interrupted":
        raise KeyboardInterrupt
    tally, names = run.tally, [s.name for s in run.problem.simulators]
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
    """Warn of failed simulations."""
    if (tally := run.tally).failed:
        warn(
            f"{tally.failed:,} of {tally.simulations:,} simulations failed ({_kinds_of_failure(tally)}) and were "
            "rejected. That conditions the model on success: parameters are penalised by their chance of failing. "
            f"If that is not meant, mend the simulator or narrow the priors.{_first_loss(tally)}"
        )
    for i, simulator in enumerate(run.problem.simulators):
        if tally.lost and not tally.noisy >> i & 1 and noise_restarts(run.problem, i):
            warn(
                f"The simulator of {simulator.name!r} has a generator of its own, which started again after each hang "
                "or crash. Its noise has therefore repeated, and the result is not to be trusted. Seed that generator "
                "from the `rng` argument in every call."
            )


def _kinds_of_failure(tally: Tally) -> str:
    lost = f", {tally.lost:,} hung or crashed" if tally.lost else ""
    return f"{tally.not_finite:,} gave NaN or inf, {tally.raised - tally.lost:,} raised{lost}"


def _first_loss(tally: Tally) -> str:
    return f" The simulator of {tally.first_lost}." if tally.lost else ""


def report_early_stop(run: Run, outcome: str, power: float, at_tolerance: bool) -> None:
    """Warn if the run stopped short, with the `outcome` that it has; `at_tolerance` if it only lacks draws."""
    if power < 1:
        outcome += f", with the kernel and exact terms only raised to the power {power:.3g}"
    if run.stopped:
        alternative = "" if at_tolerance else or_emulator(run.stop_reason)
        warn(
            f"Sampling stopped early because {run.stop_detail}. The trace has {outcome}; the smallest "
            f"distance seen was {run.tally.smallest:.4g}. "
            f"{how_to_finish(run)}{or_cheaper(run.stop_reason)}{alternative}"
        )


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


def report_blur(run: Run, tolerance: Tolerance, particles: Particles, weights: np.ndarray) -> None:
    """Warn if a tolerance that the user did not choose widens the posterior by much; curves judge their own."""
    unset = tolerance is None and any(s.epsilon_unset for s in run.problem.simulators)
    if not (unset or tolerance == "auto") or run.stopped or run.options.adjust:
        return
    share = explained_share(run.problem.prior, particles.x, particles.residuals, weights) or 0
    if unset and share > _BLUR_UNSET:
        warn(
            f"The Simulator's default epsilon of 1 accounts for {share:.0%} of a parameter's posterior "
            'variance, so intervals will be far too wide. Pass tolerance="auto" or a number, or set epsilon.'
        )
    elif not unset and share > _BLUR_AUTO:
        rescaled = run.options.summaries is None and scalable(run.problem).any()
        closer = closer_match(AUTO_UNITS if rescaled else {"tolerance": tolerance})
        warn(
            f'tolerance="auto" chose what it could afford, and that still accounts for {share:.0%} of a '
            f"parameter's posterior variance. Pass adjust=True, or {closer}. Check the result with "
            f"compare_tolerances. {advice().emulator}"
        )


def report_misfit(
    problem: Problem, residuals: np.ndarray, columns: np.ndarray, may_simulate: bool = True
) -> None:
    """Warn where even the closest simulations all miss a summary on one side, by a wide margin.

    `residuals` are simulated minus observed values of the summaries numbered `columns`. If it `may_simulate`,
    a few calls settle whether a summary that only just misses has any noise.
    """
    if len(residuals) < _FEWEST_FOR_MISFIT or not len(columns):
        return
    with np.errstate(all="ignore"):
        low, high = residuals.min(axis=0), residuals.max(axis=0)
        margin = (_MARGIN if len(residuals) >= _MANY else _WIDE_MARGIN) * residuals.std(axis=0)
        miss = np.maximum(low, -high)
        excess = miss / np.maximum(margin, 1e-300)  # a constant has no margin
    # A summary with no noise has no scatter to cover a small miss.
    small, constant = (
        miss <= _allowed_miss(problem)[columns],
        high - low <= _ROUNDING * np.abs(problem.observed[columns]),
    )
    excess[small & constant] = 0
    if may_simulate and (small & (excess > 1)).any():
        excess[small & _repeats_exactly(problem)[columns]] = 0
    if not (excess > 1).any():
        return
    j = int(np.nanargmax(excess))
    observed = problem.observed[columns[j]]
    simulator, span = next(pair for pair in problem.summary_columns if columns[j] < pair[1].stop)
    warn(
        f"Model misfit: the observed summary {columns[j] - span.start} of {simulator.name!r} is {observed:.4g}, "
        f"outside the range of the closest simulations, {observed + low[j]:.4g} to {observed + high[j]:.4g}. The "
        "model cannot reproduce these data, so its intervals are not to be trusted. Check the simulator, and "
        "widen the priors or the model."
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
    trials = trial_parameters(problem, _NOISE_TRIALS)
    for (simulator, span), params in zip(problem.summary_columns, trials, strict=False):
        n = len(params[0]) if params else 1
        gaps = trial_summaries(simulator, params, n, seed=0) - trial_summaries(simulator, params, n, seed=1)
        repeats[span] = (gaps == 0).any(axis=0) & ~(np.abs(gaps) > 0).any(axis=0)
    return repeats
