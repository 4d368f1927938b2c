"""The three public samplers."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from .._compat import Trace
from .._messages import warn
from .mcmc import Lockstep
from .measure import rescale, scalable
from .metropolis import check_walkable, make_kernel
from .options import Options, Path, Seed, Tolerance, check_count
from .rejection import Rejection, pilot_draws
from .session import open_session
from .smc import stage_size

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = """tolerance : float, "auto" or None
        None targets the model as written, with each Simulator's kernel and `epsilon`. A number is a hard
        cut, distance <= tolerance, with summaries divided by `epsilon`; 0 is exact matching. "auto" is a hard
        cut that the sampler chooses, with robust scales where `epsilon` was left at 1.
    model : pymc.Model, optional
        The default is the model of the enclosing ``with`` block.
    random_seed : int or numpy.random.Generator, optional
        One seed gives the same draws on any number of workers.
    cores : int
        Local worker processes. They pay when a simulation takes 0.1 ms or more.
    progressbar : bool
        Whether to show progress, with a forecast of the simulations still needed.
    max_simulations, max_seconds : number, optional
        Budgets. When one runs out, or on Ctrl-C, the last valid draws are returned with a warning. With
        neither, the run stops by itself if its forecast is out of reach.
    on_error : {"raise", "reject"}
        What to do when the simulator raises. NaN and inf are always rejected, counted and reported.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Workers to use in place of `cores`. It is left running.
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
        `tolerance` and `stop_reason` ("complete" unless the run ended early)."""


def _with_shared_docs(fn: F) -> F:
    doc = fn.__doc__ or ""
    # Python 3.13 strips a docstring's indentation.
    fn.__doc__ = doc.replace(
        "{shared}", _SHARED if "    {shared}" in doc else _SHARED.replace("\n    ", "\n")
    )
    return fn


def _options(arguments: dict[str, Any]) -> Options:
    return Options(**{name: arguments[name] for name in Options.__dataclass_fields__})


@_with_shared_docs
def sample_smc_abc(
    draws: int = 2000,
    *,
    chains: int = 2,
    tolerance: Tolerance = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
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
    {shared}
    """
    options = _options(locals())
    check_count("draws", draws)
    check_count("chains", chains)
    with open_session("SMC-ABC", model, tolerance, 4 * draws * chains, options, {}) as session:
        population = session.smc(draws * chains, stage_size(draws * chains))
        sampler = session.run.state.phases.get("smc")
        return session.population_trace(
            population, draws, chains, n_stages=len(sampler.history) + 1 if sampler else 0
        )


@_with_shared_docs
def sample_rejection_abc(
    draws: int = 1000,
    *,
    quantile: float | None = None,
    tolerance: Tolerance = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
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
    {shared}
    """
    options = _options(locals())
    check_count("draws", draws)
    if quantile is not None and not (isinstance(quantile, numbers.Real) and 0 < float(quantile) <= 1):
        raise ValueError(f"quantile must be above 0 and at most 1, not {quantile!r}.")
    if quantile is not None and isinstance(tolerance, numbers.Real):
        raise ValueError("Give either quantile or a numeric tolerance: each one decides the other.")
    settings = {"draws": draws, "tolerance": tolerance, "quantile": quantile}
    cut = np.inf if quantile is not None and tolerance is None else tolerance
    with open_session("Rejection ABC", model, cut, draws, options, settings) as session:
        run, metric = session.run, session.metric
        if session.tolerance == "auto" and metric.learned is None and scalable(run.problem).any():
            pilot = pilot_draws(run, int(min(2000, (max_simulations or np.inf) / 10 + 1)))
            if pilot is not None:
                metric = replace(metric, scale=rescale(run.problem, pilot.residuals, None))
        if session.tolerance == "auto" and quantile is None:
            left = (max_simulations or np.inf) - run.tally.simulations
            quantile = min(1.0, max(0.01, draws / max(0.99 * left, 1)))
        sampler = run.drive(
            "rejection", Rejection(draws, None if quantile else session.target, quantile, metric)
        )
        if (result := sampler.result()) is None:
            return session.population_trace(session.fallback(), draws, 1)
        kept, reached = result
        session.check_fit(kept.residuals, metric)
        session.check_blur(kept, np.ones(len(kept)))
        x = session.adjusted(kept.x, kept.residuals, np.ones(len(kept)))
        attrs = {
            "acceptance_rate": max(sampler.accepted() * (quantile is None), len(kept)) / sampler.proposals
        }
        return session.trace(x[None], {"distance": kept.distance[None]}, metric, reached, attrs)


@_with_shared_docs
def sample_mcmc_abc(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    retry: bool = False,
    proposal_cov: ArrayLike | None = None,
    correct: bool = True,
    tolerance: Tolerance = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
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
    {shared}
    """
    options = _options(locals())
    check_count("draws", draws)
    check_count("chains", chains)
    check_count("tune", tune, 0)
    settings: dict[str, Any] = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "retry": retry,
        "tolerance": tolerance,
    }
    settings["proposal_cov"] = (
        None if proposal_cov is None else np.asarray(proposal_cov, dtype=float).tolist()
    )
    with open_session("ABC-MCMC", model, tolerance, draws * chains, options, settings) as session:
        run, problem = session.run, session.run.problem
        factor = check_walkable(problem.prior, proposal_cov)
        # An open tolerance must leave the chains some hundreds of moves.
        least_rate = 0.01 if retry else min(0.1, 400 / (draws * chains))
        start = session.smc(max(200, min(chains, 2000)), 400, onward=1000, least_rate=least_rate)
        if run.stopped:
            return session.population_trace(start, draws, chains, n_start_simulations=run.tally.simulations)
        rng = run.side_rng(1)
        kernel = make_kernel(problem, rng, start, factor)
        states = kernel.start(problem, rng, start, chains)
        fresh = Lockstep.begin(kernel, states, start.metric, start.tolerance, draws, tune, retry, adjust)
        fresh.start_simulations = run.tally.simulations
        sampler = run.drive("mcmc", fresh)

        rows, stats = sampler.result(run.side_rng(2), correct)
        attrs: dict[str, Any] = {"n_start_simulations": sampler.start_simulations}
        if run.stopped and stats["accepted"].sum() < min(start.size, 50 * chains):
            return session.population_trace(start, draws, chains, **attrs)  # worth more than chains so short
        session.check_fit(start.likely_residuals(), start.metric)
        session.check_blur(start.particles, start.weights)
        size = problem.prior.size
        flat, weights = rows.reshape(-1, rows.shape[2]), stats.get("retry_weight", np.ones(rows.shape[:2]))
        x = session.adjusted(flat[:, :size], flat[:, size + 1 :], weights.ravel()).reshape(
            *rows.shape[:2], size
        )
        attrs["acceptance_rate"] = sampler.acceptance_rate()
        if (moves := int(stats["accepted"].sum())) < min(100, 0.02 * draws * chains):
            warn(
                f"The chains moved only {moves} times, too few to describe the posterior. Take more draws, a "
                "larger tolerance, or sample_smc_abc."
            )
        return session.trace(x, {"distance": rows[..., size], **stats}, start.metric, start.tolerance, attrs)
