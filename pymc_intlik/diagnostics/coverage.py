"""Simulates data sets from the model, fits each, and counts the intervals that cover."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._utils.progress import Progress
from .._utils.random_streams import entropy_of, stream
from .._utils.supervision import supervised
from .._utils.validation import OutOfTimeError, check_count, check_level
from .._utils.workers import Workers
from ..abc.api import sample_smc_abc
from ..abc.call import adjusted, start_sampling
from ..findings import report, reporting, silenced
from ..likelihood.from_model import fit_likelihood
from ..likelihood.from_trace import integrated_likelihood, origin_for
from ..likelihood.model_fit import ModelFit
from ..likelihood.requests import check_sampler
from ..marginal.by_draws import PriorByDraws
from ..marginal.division import make_curve
from ..model import nuts
from ..model.data_check import require_data_of_the_density
from ..model.potentials import Potentials, relevant_prior, require_simulable
from ..model.pymc_internals import copy_model
from ..model.random_effects import check_names
from ..model.reader import Model, ModelReader
from ..problem.prior import take
from ..results.base import Result, provenance_of
from ..simulation.options import Options, Tolerance, check_tolerance
from ..simulation.reporting import report_failures
from ..summaries.learned import as_request
from .coverage_result import Coverage
from .simulated_data import can_share, shared_samples, simulate_datasets

Pieces = list[tuple[float, float]]
Found = dict[int, Pieces | str]  # by data set: the interval's pieces, or why there are none
_FIRST_FITS = 10  # if all of these fail, the fault is in the procedure and not in the data sets


@reporting()
def check_coverage(
    var: Any,
    *,
    n_datasets: int = 300,
    truth: Any = None,
    level: float = 0.95,
    fit: Callable[[Model, np.random.Generator], Any] | None = None,
    sampler: str | None = None,
    calibrate: bool = False,
    random_effects: Sequence[str] | None = None,
    draws: int = 2000,
    tolerance: Tolerance = None,
    model: Model | None = None,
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
    truth : trace, ModelFit, fresh curve, mapping or list of mappings, optional
        Where the true parameters come from: draws of a posterior, or fixed values by name (the other
        variables are drawn given those). The data sets take a list's mappings in turn. The default is the prior,
        which tests little if it is vague. If some prior is improper, give a posterior or every free variable.
    level : float
        Of the intervals.
    fit : callable, optional
        A procedure of your own: ``fit(model, rng)`` gets the model with simulated data and returns a curve
        or ``(low, high)``. The default is `sample_smc_abc`, or `pm.sample`, and then `integrated_likelihood`.
    sampler, calibrate, random_effects
        With any, each data set goes through `fit_likelihood` with these arguments, as your own data did. With
        none, a Simulator is fitted by the emulator if `truth` is a curve or a fit that it made, and otherwise by ABC.
    draws : int
        For each data set, in all.
    tolerance : float, "auto" or None
        As for `sample_smc_abc`.
    model, potentials
        As for `integrated_likelihood`.
    **options
        `random_seed`, `cores`, `executor`, `progressbar`, `on_error`, `simulation_timeout`, `summaries` and
        `adjust`, as for `sample_smc_abc`.
        `max_simulations` is for each data set and `max_seconds` for the whole check.

    Returns
    -------
    Coverage

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> truth = {"rate_x": 2, "rate_y": 5}
    >>> coverage = il.check_coverage("ratio", truth=truth, n_datasets=20, tolerance=0.3, **options)
    >>> coverage.verdict
    'consistent with the nominal level'
    """
    check_count("n_datasets", n_datasets)
    check_count("draws", draws, 100)
    check_tolerance(tolerance)
    check_level(level)
    if isinstance(truth, ModelFit | Result):
        names_a_procedure = fit or sampler or tolerance is not None or options.get("adjust")
        if not names_a_procedure and _was_emulated(truth):
            sampler = "emulator"  # ABC's intervals would be others than the ones that the user has
        given = origin_for(truth, var, model, None, potentials)
        truth, var, model, potentials = given.trace, given.var, given.model, given.potentials
    settings, reader = Options(**options), ModelReader(model)
    if settings.checkpoint is not None:
        raise TypeError("check_coverage takes no checkpoint. If interrupted, it returns the finished fits.")
    require_simulable(reader, potentials)
    reader.require_all_data()
    settings = replace(settings, summaries=as_request(settings.summaries, var))
    route = {
        "sampler": sampler,
        "calibrate": calibrate,
        "random_effects": check_names(reader, random_effects),
    }
    route = route if sampler or calibrate or random_effects is not None else {}
    _check_procedure(reader, fit is not None, route, tolerance, settings)
    (quantity,) = reader.quantities(var, most=1)
    relevant_prior(reader, [quantity], potentials)  # which refuses a quantity that has no likelihood
    if reader.uses_observed(quantity.needs):
        raise ValueError(
            f"{quantity.name!r} depends on the observed data, so it has no true value apart from "
            "them. Check a quantity that is a function of the parameters alone."
        )
    entropy, deadline = entropy_of(settings.random_seed), time.monotonic() + (settings.max_seconds or np.inf)
    with supervised(settings.simulation_timeout):
        values, datasets = simulate_datasets(reader, truth, n_datasets, settings.on_error, stream(entropy, 3))
        middle = np.argsort(quantity.evaluate(values))[[n_datasets // 2]]
        require_data_of_the_density(reader, take(values, middle), "check_coverage", stream(entropy, 4))

    alone = replace(settings, executor=None)
    fitter = _Fitter(reader.model, var, level, fit, route, draws, tolerance, potentials, alone)
    found, reused = Found(), 0
    with suppress(KeyboardInterrupt, OutOfTimeError):
        if fit is None and not route and settings.summaries is None and _shareable(reader, tolerance):
            budget = settings.max_simulations and settings.max_simulations * n_datasets
            _fit_shared(
                found,
                fitter,
                PriorByDraws(reader, [quantity], potentials),
                datasets,
                replace(settings, random_seed=entropy, max_simulations=budget),
            )
            reused = len(found)
        _fit_each(found, fitter, datasets, settings, entropy, deadline)
    return _report(found, quantity.evaluate(values), quantity.name, level, reused)


def _was_emulated(made: ModelFit | Result) -> bool:
    results = made.values() if isinstance(made, ModelFit) else [made]
    return any(provenance_of(one).route == "emulator" for one in results)


def _check_procedure(
    reader: ModelReader, own: bool, route: dict[str, Any], tolerance: Tolerance, options: Options
) -> None:
    """Refuse, or warn of, what the procedure cannot use. The fits themselves are silent."""
    if route and own:
        raise ValueError(
            "`fit` is a whole procedure, so sampler and calibrate would have no effect. Leave them out."
        )
    if route:
        check_sampler(reader, route["sampler"], bool(route["calibrate"]), tolerance, options)
    if own or not reader.simulated:
        given = {"tolerance": tolerance is not None, "summaries": options.summaries, "adjust": options.adjust}
        given["max_simulations"] = options.max_simulations and not route.get("calibrate")
        if unused := [name for name in given if given[name]]:
            report(
                "unused_option",
                f"These fits make no ABC simulations of ours, so {unused} have no effect. Leave them out.",
            )


def _shareable(reader: ModelReader, tolerance: Tolerance) -> bool:
    """Tell whether simulations are independent of the data that were observed."""
    only_simulators = 0 < len(reader.simulated) == len(reader.model.observed_RVs)
    return only_simulators and not reader.uses_observed() and can_share(reader.problem, tolerance)


def _fit_shared(
    found: Found, fitter: "_Fitter", marginal: PriorByDraws, datasets: list, options: Options
) -> None:
    (quantity,), draws, samples = marginal.quantities, fitter.draws, {}
    with start_sampling("Shared table", marginal.reader, fitter.tolerance, draws, options, {}) as call:
        run, problem = call.run, call.run.problem
        summaries = np.array(
            [np.hstack([s.summarise(y[s.name]) for s in problem.simulators]) for y in datasets]
        )
        usable = np.flatnonzero(np.isfinite(summaries).all(axis=1))
        for i, sample in shared_samples(call, summaries[usable], draws) if usable.size else ():
            x = adjusted(call, sample.x, sample.residuals, sample.weights())
            samples[int(usable[i])] = quantity.evaluate(problem.prior.unflatten(x)), sample.weights()
        run.show_end(f"{len(samples)} data sets")
        report_failures(run)
    if samples:
        prior = marginal.around(
            np.concatenate([psi for psi, _ in samples.values()])[:, None], run.side_rng(0)
        )
        for i, (psi, weights) in samples.items():
            procedure = partial(make_curve, psi[None, :, None], prior, [quantity.name], weights=weights[None])
            found[i] = _attempt(procedure, fitter.level)
    if run.stop_reason == "interrupted":
        raise KeyboardInterrupt


@dataclass
class _Fitter:
    """The procedure under test; this is what is sent to the workers."""

    model: Model
    var: Any
    level: float
    fit: Callable[[Model, np.random.Generator], Any] | None
    route: dict[str, Any]  # arguments that send each fit through `fit_likelihood`
    draws: int
    tolerance: Tolerance
    potentials: Potentials
    options: Options

    def default(self, model: Model, rng: np.random.Generator) -> Any:
        options: dict[str, Any] = {"random_seed": rng, "progressbar": False}
        if self.route:
            return self._whole(model, options)
        if ModelReader(model).simulated:
            options |= self._passed_on()
            trace = sample_smc_abc(self.draws, chains=1, tolerance=self.tolerance, model=model, **options)
            reason = trace.sample_stats.attrs["stop_reason"]
        else:
            trace = nuts.sample(
                model, self.draws // 2, np.inf, options | {"chains": 2, "cores": 1, "quiet": True}
            )
            reason = "interrupted" if trace is None else "complete"
        if reason == "interrupted":
            raise KeyboardInterrupt
        if reason != "complete":
            raise RuntimeError(f"sampling stopped early ({reason})")
        return integrated_likelihood(
            trace, self.var, model=model, potentials=self.potentials, random_seed=rng
        )

    def _passed_on(self) -> dict[str, Any]:
        names = ("max_simulations", "simulation_timeout", "on_error", "summaries", "adjust")
        return {name: getattr(self.options, name) for name in names}

    def _whole(self, model: Model, options: dict[str, Any]) -> Any:
        options |= self._passed_on()
        options |= {
            "draws": self.draws // 2,
            "chains": 2,
            "tolerance": self.tolerance,
            "potentials": self.potentials,
        }
        curve = fit_likelihood(self.var, model=model, **self.route, **options)
        if provenance_of(curve).stop_reason == "interrupted":
            raise KeyboardInterrupt
        if self.route["calibrate"] and provenance_of(curve).calibration is None:
            raise RuntimeError("the curve could not be calibrated; fit_likelihood on such data says why")
        return curve


def _fit_one(data: dict[str, np.ndarray], rng: np.random.Generator, fitter: _Fitter) -> Pieces | str:
    def procedure() -> Any:
        return (fitter.fit or fitter.default)(copy_model(fitter.model, data), rng)

    return _attempt(procedure, fitter.level)


def _attempt(procedure: Callable[[], Any], level: float) -> Pieces | str:
    """Return the interval's pieces, or why there are none. Open ends and failures are counted in the result."""
    try:
        with silenced():
            result = procedure()
            pieces = result.regions(level) if hasattr(result, "regions") else [result]
        return [(float(low), float(high)) for low, high in pieces]
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _fit_each(
    found: Found, fitter: _Fitter, datasets: list, options: Options, entropy: int, deadline: float
) -> None:
    left = [i for i in range(len(datasets)) if i not in found]
    if not left:
        return
    bar = Progress("Fitting", options.progressbar)
    with Workers(options.cores or 1, options.executor, __name__) as workers, bar:
        workers.share(fitter)
        workers.seconds_per_unit = 1e3  # one fit to a task
        jobs = [partial(_fit_one, datasets[i], stream(entropy, 5, i)) for i in left]
        with closing(workers.map(jobs, len(jobs), deadline)) as results:
            for count, (i, pieces) in enumerate(zip(left, results, strict=True), 1):
                found[i] = pieces
                bar.count(count, len(left), "data sets")
                if count == _FIRST_FITS and all(isinstance(pieces, str) for pieces in found.values()):
                    raise RuntimeError(f"The first {count} fits all failed, the last with {pieces}")
                if time.monotonic() > deadline:
                    break


def _report(found: Found, truth: np.ndarray, name: str, level: float, reused: int) -> Coverage:
    # The shared table serves the commoner data sets first, so only an unbroken run of them is a fair sample.
    n = next((i for i in range(len(truth)) if i not in found), len(truth))
    if n == 0:
        raise RuntimeError("The check was stopped before its first fit was done. Allow it more time.")
    if n < len(truth):
        report(
            "stopped_early",
            f"The check was stopped after {n} of {len(truth)} data sets. More time gives a smaller error.",
        )
    results = [found[i] for i in range(n)]
    if failures := [result for result in results if isinstance(result, str)]:
        report(
            "failed_fits",
            f"{len(failures)} of {n} fits failed and count as misses. Mend the first: {failures[0]}",
        )
    intervals, covered, undecided = np.full((n, 2), np.nan), np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
    for i, pieces in enumerate(results):
        if not isinstance(pieces, str):
            # An open end, which is NaN, could lie anywhere beyond the draws.
            widest = [(np.fmax(low, -np.inf), np.fmin(high, np.inf)) for low, high in pieces]
            intervals[i] = widest[0][0], widest[-1][1]
            covered[i] = any(low <= truth[i] <= high for low, high in pieces)
            undecided[i] = not covered[i] and any(low <= truth[i] <= high for low, high in widest)
    return Coverage(name, level, truth[:n], intervals, covered, min(reused, n), undecided)
