"""The three public samplers."""

import numbers
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._utils.random_streams import Seed
from .._utils.validation import Path, check_count
from .._utils.versions import Trace
from ..findings import report, reporting
from ..model.reader import Model, ModelReader
from ..simulation.options import Options, Tolerance
from ..thresholds import ENOUGH_DRAWS
from .batches import rescale, scalable
from .call import adjusted, check_population, finished_trace, resampled_trace, start_sampling
from .mcmc import LockstepChains, check_walkable, make_metropolis
from .rejection import DEFAULT_QUANTILE, Rejection, pilot_draws
from .smc import Population

_PILOT_SIZE, _PILOT_SHARE = 2000, 0.1  # simulations, which give a scale to 3%, and their most of the budget
_START_DRAWS = (200, 2000)  # effective, of the SMC run that starts the chains: just enough to fit a proposal
_START_STAGES_FOR = 3200  # draws, as the chains would not find a mode that small stages had lost
_WANTED_MOVES, _AUTO_RATES = 400, (0.01, 0.1)  # that tolerance="auto" leaves the chains, and its lowest rates
_MOVES_PER_CHAIN = 50  # with fewer, the starting population says more than a run that was cut short


@reporting()
def sample_smc_abc(
    draws: int = 2000,
    *,
    chains: int = 2,
    tolerance: Tolerance = None,
    model: Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    simulation_timeout: float | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    executor: Any = None,
    checkpoint: Path | None = None,
    summaries: Any = None,
    adjust: bool = False,
) -> Trace:
    """Sample the ABC posterior by sequential Monte Carlo: the default choice.

    Short stages lower the tolerance and fit an importance proposal; the last stage runs until its weights
    are worth ``draws * chains`` independent draws, and is resampled to equal weights.

    Parameters
    ----------
    draws : int
        Draws per chain.
    chains : int
        The chains share the early stages and are made of separate simulations of the last.
    tolerance : float, "auto" or None
        None targets the model as written, with each Simulator's kernel and `epsilon`. A number is a hard
        cut, distance <= tolerance, with summaries divided by `epsilon`; 0 is exact matching. "auto" is a hard
        cut that the sampler chooses, with robust scales where `epsilon` was left at 1.
    model : pymc.Model, optional
        The default is the model of the enclosing ``with`` block.
    random_seed : int or numpy.random.Generator, optional
        One seed gives the same draws on any number of workers.
    cores : int
        Local worker processes. They pay when a simulation takes 0.1 ms or more. With an `executor`, a number
        above 1 is how many tasks it is given at once.
    progressbar : bool
        Whether to show progress, with a forecast of the simulations still needed.
    max_simulations, max_seconds : number, optional
        Budgets. When one runs out, or on Ctrl-C, the last valid draws are returned with a warning. With
        neither, the run stops by itself if its forecast is out of reach.
    simulation_timeout : float, optional
        Seconds that one call of the simulator may take. The calls are then made in a process of their own.
    on_error : {"raise", "reject"}
        What to do when the simulator raises, takes too long or kills a worker. NaN and inf are always rejected,
        counted and reported.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers to use in place of local processes. It is left running.
    checkpoint : path, optional
        A file that is kept up to date, and resumed from if it exists.
    summaries : "learn", regressor or LearnedSummaries, optional
        Learn a few summaries from the model's `sum_stat` output. `tolerance=None` then means "auto".
    adjust : bool
        Apply the local-linear regression adjustment, which removes most of a tolerance's bias.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With `posterior`, `observed_data` and `sample_stats`, whose attributes include `n_simulations`,
        `tolerance` and `stop_reason` ("complete" unless the run ended early).

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_smc_abc(tolerance=0.3, **options)
    >>> float(trace.posterior["rate_x"].mean())
    2.2
    """
    options = Options.among(locals())
    check_count("draws", draws)
    check_count("chains", chains)
    with start_sampling("SMC-ABC", ModelReader(model), tolerance, 4 * draws * chains, options, {}) as call:
        population = call.smc(draws * chains)
        sampler = call.run.phase("smc")
        return resampled_trace(
            call, population, draws, chains, n_stages=len(sampler.history) + 1 if sampler else 0
        )


@reporting()
def sample_rejection_abc(
    draws: int = 1000,
    *,
    quantile: float | None = None,
    tolerance: Tolerance = None,
    model: Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    simulation_timeout: float | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    executor: Any = None,
    checkpoint: Path | None = None,
    summaries: Any = None,
    adjust: bool = False,
) -> Trace:
    """Sample the ABC posterior by rejection from the prior: independent draws, in one chain.

    Parameters
    ----------
    draws : int
        Draws to return.
    quantile : float, optional
        In place of a numeric tolerance: simulate ``draws / quantile`` times and keep the closest.
        ``tolerance="auto"`` uses 0.01, or what `max_simulations` allows.
    tolerance, model, random_seed, cores, progressbar, max_simulations, max_seconds, simulation_timeout, \
on_error, executor, checkpoint, summaries, adjust
        As for `sample_smc_abc`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_rejection_abc(500, tolerance=0.3, **options)
    >>> float(trace.posterior["rate_x"].mean())
    2.2
    """
    options = Options.among(locals())
    check_count("draws", draws)
    if quantile is not None and not (isinstance(quantile, numbers.Real) and 0 < float(quantile) <= 1):
        raise ValueError(f"quantile must be above 0 and at most 1, not {quantile!r}.")
    if quantile is not None and isinstance(tolerance, numbers.Real):
        raise ValueError("Give either quantile or a numeric tolerance: each one decides the other.")
    settings = {"draws": draws, "tolerance": tolerance, "quantile": quantile}
    wanted = np.inf if quantile is not None and tolerance is None else tolerance
    with start_sampling("Rejection ABC", ModelReader(model), wanted, draws, options, settings) as call:
        run, metric, budget = call.run, call.metric, max_simulations or np.inf
        if call.tolerance == "auto" and metric.learned is None and scalable(run.problem).any():
            pilot = pilot_draws(run, int(min(_PILOT_SIZE, _PILOT_SHARE * budget + 1)))
            metric = (
                metric
                if pilot is None
                else replace(metric, scale=rescale(run.problem, pilot.residuals, None))
            )
        if call.tolerance == "auto" and quantile is None:
            left = 0.99 * (budget - run.tally.simulations)  # a little less, so that the budget is not hit
            quantile = min(1.0, max(DEFAULT_QUANTILE, draws / max(left, 1)))
        sampler = run.drive(
            "rejection", Rejection(draws, None if quantile else call.wanted, quantile, metric)
        )
        if (result := sampler.result()) is None:
            return resampled_trace(call, call.fallback(), draws, 1)
        kept, equal = result[0], np.zeros(len(result[0]))
        population = Population(replace(kept, log_weight=equal, log_like=equal), result[1], 1.0, metric, 0)
        check_population(call, population)
        x = adjusted(call, kept.x, kept.residuals, np.ones(len(kept)))
        accepted = max(sampler.accepted(), len(kept)) if quantile is None else len(kept)
        attrs = {"acceptance_rate": accepted / sampler.proposals}
        stats = {"distance": kept.distance[None], "residual": kept.residuals[None]}
        return finished_trace(call, population, x[None], stats, attrs)


@reporting()
def sample_mcmc_abc(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    retry: bool = False,
    proposal_cov: ArrayLike | None = None,
    correct: bool = True,
    tolerance: Tolerance = None,
    model: Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    simulation_timeout: float | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    executor: Any = None,
    checkpoint: Path | None = None,
    summaries: Any = None,
    adjust: bool = False,
) -> Trace:
    """Sample the ABC posterior by MCMC, with all chains in lockstep.

    A short SMC run finds the starts; its cost is the attribute `n_start_simulations`. If it cannot reach
    the tolerance, its own last draws are returned, with a warning.

    Parameters
    ----------
    draws, tune : int
        Iterations per chain to keep, and to discard before those.
    chains : int
        Number of chains.
    retry : bool
        Use the paper's Algorithm 3, in which an iteration lasts until the chain moves, and not Algorithm 2.
    proposal_cov : float or array_like, optional
        Fixes a random walk on the parameters' own scale: one variance, one per scalar, or a matrix, in the
        order of the model's free variables. Without it the proposal adapts.
    correct : bool
        With `retry`: resample the states by the tries made from them, which removes the algorithm's bias.
        False returns the states as published, with their weights in ``sample_stats["retry_weight"]``.
    tolerance, model, random_seed, cores, progressbar, max_simulations, max_seconds, simulation_timeout, \
on_error, executor, checkpoint, summaries, adjust
        As for `sample_smc_abc`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_mcmc_abc(4000, chains=8, tolerance=0.3, **options)
    >>> float(trace.posterior["rate_x"].mean())
    2.2
    """
    options = Options.among(locals())
    check_count("draws", draws)
    check_count("chains", chains)
    check_count("tune", tune, 0)
    settings = {"draws": draws, "tune": tune, "chains": chains, "retry": retry, "tolerance": tolerance}
    settings["proposal_cov"] = None if proposal_cov is None else np.asarray(proposal_cov, float).tolist()
    with start_sampling("ABC-MCMC", ModelReader(model), tolerance, draws * chains, options, settings) as call:
        run, problem, size = call.run, call.run.problem, call.run.problem.prior.size
        factor = check_walkable(problem.prior, proposal_cov)
        rate = _AUTO_RATES[0] if retry else min(_AUTO_RATES[1], _WANTED_MOVES / (draws * chains))
        start = call.smc(
            int(np.clip(chains, *_START_DRAWS)),
            stages_for=_START_STAGES_FOR,
            later_draws=1000,
            least_rate=rate,
        )
        if run.stopped:
            return resampled_trace(call, start, draws, chains, n_start_simulations=run.tally.simulations)
        metropolis = make_metropolis(problem, rng := run.side_rng(1), start, factor)
        states = metropolis.start(problem, rng, start, chains)
        fresh = LockstepChains.begin(metropolis, states, start, draws, tune, retry)
        sampler = run.drive("mcmc", replace(fresh, start_simulations=run.tally.simulations))

        rows, stats = sampler.result(run.side_rng(2), correct)
        moves, attrs = int(stats["accepted"].sum()), {"n_start_simulations": sampler.start_simulations}
        if run.stopped and moves < min(start.size, _MOVES_PER_CHAIN * chains):
            return resampled_trace(call, start, draws, chains, **attrs)
        check_population(call, start)
        flat, weights = rows.reshape(-1, rows.shape[2]), stats.get("retry_weight", np.ones(rows.shape[:2]))
        x = adjusted(call, flat[:, :size], flat[:, size + 1 :], weights.ravel()).reshape(chains, -1, size)
        if moves < ENOUGH_DRAWS:
            report(
                "few_draws",
                f"The chains moved only {moves} times, too few to describe the posterior. Take more draws, a "
                "larger tolerance, or sample_smc_abc.",
            )
        stats |= {"distance": rows[..., size], "residual": rows[..., size + 1 :]}
        rate = sampler.acceptance_rate()
        return finished_trace(call, start, x, stats, attrs | {"acceptance_rate": rate})
