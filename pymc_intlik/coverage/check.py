"""Simulates data sets from the model, fits each, and counts the intervals that cover."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from .._messages import quietly, warn
from ..likelihood.adapter import integrated_likelihood, make_curve
from ..likelihood.denominator import Denominator, Potentials, potential_roles
from ..likelihood.target import read_targets
from ..model.copying import copy_model
from ..model.reader import ModelReader
from ..model.simulator import OutOfTimeError
from ..samplers.api import sample_smc_abc
from ..samplers.options import Options, Tolerance, check_count, check_tolerance, entropy_of
from ..samplers.progress import Progress
from ..samplers.run import stream
from ..samplers.session import open_session, report_failures
from ..samplers.workers import Workers
from ..summaries.learner import as_request
from .datasets import simulate_datasets
from .result import Coverage
from .table import can_share, shared_samples

Pieces = list[tuple[float, float]]


def check_coverage(
    var: Any,
    *,
    n_datasets: int = 300,
    truth: Any = None,
    level: float = 0.95,
    fit: Callable[[pm.Model, np.random.Generator], Any] | None = None,
    draws: int = 2000,
    tolerance: Tolerance = None,
    model: pm.Model | None = None,
    potentials: Potentials = None,
    **options: Any,
) -> Coverage:
    """Simulate data sets from the model, fit each, and report how often the intervals cover the truth.

    With a numeric tolerance, built-in kernels and at most 20 summaries, the data sets share one table of
    simulations. Otherwise each is fitted on its own, in parallel if there are workers.

    Parameters
    ----------
    var : str or callable
        One quantity, as for `integrated_likelihood`.
    n_datasets : int
        300 gives a binomial error of 1.3% at the 95% level.
    truth : trace or mapping, optional
        Where the true parameters come from: a trace's posterior draws, or fixed values by name (the other
        variables are drawn given those). The default is the prior, which tests little if it is vague.
    level : float
        Of the intervals.
    fit : callable, optional
        A procedure of your own: ``fit(model, rng)`` gets the model with simulated data and returns a curve
        or ``(low, high)``. The default is `sample_smc_abc`, or `pm.sample`, and then `integrated_likelihood`.
    draws : int
        For each data set, in all.
    tolerance : float, "auto" or None
        As for `sample_smc_abc`.
    model, potentials
        As for `integrated_likelihood`.
    **options
        `random_seed`, `cores`, `executor`, `progressbar`, `on_error`, `summaries` and `adjust`, as for
        `sample_smc_abc`. `max_simulations` is for each data set and `max_seconds` for the whole check.

    Returns
    -------
    Coverage
    """
    check_count("n_datasets", n_datasets)
    check_count("draws", draws, 100)
    check_tolerance(tolerance)
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    settings, reader = Options(**options), ModelReader(model)
    if settings.checkpoint is not None:
        raise TypeError(
            "check_coverage takes no checkpoint. If interrupted, it returns the fits that are done."
        )
    if unsimulable := [name for name, role in potential_roles(reader, potentials).items() if role != "prior"]:
        raise ValueError(
            f"Data cannot be simulated from the Potentials {unsimulable}. If they are part of the prior, say "
            'so with potentials="prior"; otherwise write them as observed variables.'
        )
    if (request := as_request(settings.summaries)) is not None and request.var is None:
        settings = replace(settings, summaries=replace(request, var=var))
    denominator = Denominator(reader, read_targets(var, reader, most=1), potentials)
    model = reader.model
    if set(ancestors([model[name] for name in denominator.targets[0].needs])) & set(model.observed_RVs):
        raise ValueError(
            f"{denominator.targets[0].name!r} depends on the observed data, so it has no true value apart from "
            "them. Check a quantity that is a function of the parameters alone."
        )
    entropy, deadline = entropy_of(settings.random_seed), time.monotonic() + (settings.max_seconds or np.inf)
    values, datasets = simulate_datasets(reader, truth, n_datasets, settings.on_error, stream(entropy, 3))

    found: dict[int, Pieces | str] = {}
    fitter = _Fitter(
        reader.model, var, level, fit, draws, tolerance, potentials, replace(settings, executor=None)
    )
    reused = 0
    with suppress(KeyboardInterrupt, OutOfTimeError):
        if fit is None and request is None and _shareable(reader, tolerance):
            budget = settings.max_simulations and settings.max_simulations * n_datasets
            shared = replace(settings, random_seed=entropy, max_simulations=budget)
            _fit_shared(found, denominator, datasets, tolerance, draws, level, shared)
            reused = len(found)
        _fit_each(found, fitter, datasets, settings, entropy, deadline)
    return _report(found, denominator.targets[0].evaluate(values), denominator.targets[0].name, level, reused)


def _shareable(reader: ModelReader, tolerance: Tolerance) -> bool:
    """Tell whether simulations are independent of the data that were observed."""
    model = reader.model
    if not reader.simulated or len(reader.simulated) < len(model.observed_RVs):
        return False
    inputs = [x for rv in model.basic_RVs for x in rv.owner.inputs[2:]]
    if set(ancestors([*inputs, *model.potentials])) & set(model.observed_RVs):
        return False
    return can_share(reader.problem(), tolerance)


def _fit_shared(
    found: dict[int, Pieces | str],
    denominator: Denominator,
    datasets: list[dict[str, np.ndarray]],
    tolerance: Tolerance,
    draws: int,
    level: float,
    options: Options,
) -> None:
    (target,) = denominator.targets
    with open_session("Shared table", denominator.reader.model, tolerance, draws, options, {}) as session:
        run, problem = session.run, session.run.problem
        summaries = np.array(
            [np.concatenate([s.summarise(data[s.name]) for s in problem.simulators]) for data in datasets]
        )
        usable, samples = np.flatnonzero(np.isfinite(summaries).all(axis=1)), {}
        for i, sample in shared_samples(session, summaries[usable], draws) if usable.size else ():
            x = session.adjusted(sample.x, sample.residuals, sample.weights())
            samples[int(usable[i])] = target.evaluate(problem.prior.unflatten(x)), sample.weights()
        run.show_end(f"{len(samples)} data sets")
        report_failures(run)
    if samples:
        everything = np.concatenate([psi for psi, _ in samples.values()])
        side = denominator.cover(everything[:, None], run.side_rng(0))
        for i, (psi, weights) in samples.items():
            found[i] = _attempt(
                partial(make_curve, psi[None, :, None], side, [target.name], weights=weights[None]), level
            )
    if run.stop_reason == "interrupted":
        raise KeyboardInterrupt


@dataclass
class _Fitter:
    """The procedure under test; this is what is sent to the workers."""

    model: pm.Model
    var: Any
    level: float
    fit: Callable[[pm.Model, np.random.Generator], Any] | None
    draws: int
    tolerance: Tolerance
    potentials: Potentials
    options: Options

    def default(self, model: pm.Model, rng: np.random.Generator) -> Any:
        if ModelReader(model).simulated:
            own = {
                name: getattr(self.options, name)
                for name in ("max_simulations", "on_error", "summaries", "adjust")
            }
            trace = sample_smc_abc(
                self.draws,
                chains=1,
                tolerance=self.tolerance,
                model=model,
                random_seed=rng,
                progressbar=False,
                **own,
            )
            if (reason := trace.sample_stats.attrs["stop_reason"]) != "complete":
                raise (
                    KeyboardInterrupt
                    if reason == "interrupted"
                    else RuntimeError(f"sampling stopped early ({reason})")
                )
        else:
            trace = pm.sample(
                self.draws // 2,
                chains=2,
                cores=1,
                model=model,
                random_seed=rng,
                progressbar=False,
                quiet=True,
            )
        return integrated_likelihood(
            trace, self.var, model=model, potentials=self.potentials, random_seed=rng
        )


def _fit_one(data: dict[str, np.ndarray], rng: np.random.Generator, fitter: _Fitter) -> Pieces | str:
    def procedure() -> Any:
        return (fitter.fit or fitter.default)(copy_model(fitter.model, data), rng)

    return _attempt(procedure, fitter.level)


def _attempt(procedure: Callable[[], Any], level: float) -> Pieces | str:
    """Return the interval's pieces, or why there are none. Open ends and failures are counted in the result."""
    try:
        with quietly():
            result = procedure()
            pieces = result.regions(level) if hasattr(result, "regions") else [result]
        return [
            (-np.inf if np.isnan(low) else low, np.inf if np.isnan(high) else high) for low, high in pieces
        ]
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _fit_each(
    found: dict[int, Pieces | str],
    fitter: _Fitter,
    datasets: list[dict[str, np.ndarray]],
    options: Options,
    entropy: int,
    deadline: float,
) -> None:
    left = [i for i in range(len(datasets)) if i not in found]
    if not left:
        return
    with (
        Workers(options.cores or 1, options.executor) as workers,
        Progress("Fitting", options.progressbar) as bar,
    ):
        workers.share(fitter)
        workers.seconds_per_unit = 1e3  # one fit to a task
        jobs = [partial(_fit_one, datasets[i], stream(entropy, 5, i)) for i in left]
        with closing(workers.map(jobs, len(jobs), deadline)) as results:
            for count, (i, pieces) in enumerate(zip(left, results, strict=True), 1):
                found[i] = pieces
                bar.count(count, len(left), "data sets")
                if count == 10 and all(isinstance(pieces, str) for pieces in found.values()):
                    raise RuntimeError(f"The first 10 fits all failed, the last with {pieces}")
                if time.monotonic() > deadline:
                    break


def _report(
    found: dict[int, Pieces | str], truth: np.ndarray, name: str, level: float, reused: int
) -> Coverage:
    # The shared table serves the commoner data sets first, so only an unbroken run of them is a fair sample.
    n = next((i for i in range(len(truth)) if i not in found), len(truth))
    if n == 0:
        raise RuntimeError("The check was stopped before its first fit was done. Allow it more time.")
    if n < len(truth):
        warn(
            f"The check was stopped after {n} of {len(truth)} data sets. Allow it more time for a smaller error."
        )
    results = [found[i] for i in range(n)]
    if failures := [result for result in results if isinstance(result, str)]:
        warn(
            f"{len(failures)} of {n} fits failed and count as misses. Mend the first, which raised {failures[0]}"
        )
    pieces = [[(np.nan, np.nan)] if isinstance(result, str) else result for result in results]
    covered = [
        any(low <= value <= high for low, high in own) for value, own in zip(truth, pieces, strict=False)
    ]
    intervals = np.array([(own[0][0], own[-1][1]) for own in pieces], dtype=float)
    return Coverage(name, level, truth[:n], intervals, np.array(covered), min(reused, n))
