"""From a model to a curve in one call, after early checks that its route can honour the options."""

import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, overload

import numpy as np

from .._utils.random_streams import Seed
from .._utils.supervision import supervised
from .._utils.validation import Path, check_count, one_of
from ..abc.target import abc_target
from ..calibration.driver import NullModel, calibrated
from ..calibration.requirements import INSTEAD, require_calibratable
from ..calibration.with_density import DensityNull
from ..calibration.with_simulator import SimulatorNull
from ..density import density_target
from ..emulator.target import emulator_target
from ..estimator.samples import read_bounds, read_pair_labels
from ..findings import FROM_MODEL, advising, report, reporting, take_back
from ..integrators.by_quadrature import by_quadrature
from ..integrators.interface import DEFAULT_DEPTH, MOST_HELD, Integrator, Request, Target
from ..integrators.tilted_draws import by_tilted_draws
from ..model import nuts
from ..model.potentials import Potentials, potential_roles
from ..model.random_effects import check_names
from ..model.reader import Model, ModelReader
from ..problem.quantity import OneQuantity
from ..problem.simulator import counting_calls
from ..quadrature.integral import UnsuitableError
from ..results.base import noted, reported, with_findings
from ..results.curve import IntegratedLikelihood
from ..results.surface import LikelihoodSurface
from ..simulation.options import Options, Tolerance, check_memory, check_tolerance
from ..thresholds import TOO_FEW_FOR_SMC

# By route: what is known of the likelihood, and how it is integrated.
_ROUTES: dict[str, tuple[Callable[[Request], AbstractContextManager[Target]], Integrator]] = {
    "smc": (abc_target, by_tilted_draws),  # type: ignore[has-type]
    "emulator": (emulator_target, by_tilted_draws),  # type: ignore[has-type]
    "importance": (density_target, by_quadrature),
    "nuts": (density_target, by_tilted_draws),
}
# Arguments of `pm.sample` that belong to one model, or that would change the form of the trace.
_RESERVED = ("model", "step", "trace", "var_names", "return_inferencedata", "discard_tuned_samples")
_OWN_ARGUMENTS = ("draws", "chains", "random_seed")
# Options that a model with a density has no use for, and those that only its calibration uses.
_FOR_SIMULATORS = ("summaries", "adjust", "on_error", "simulation_timeout")
_FOR_SIMULATIONS = ("executor", "checkpoint", "max_simulations")


# fmt: off
@overload
def fit_likelihood(
    var: OneQuantity, *, sampler: Literal["smc", "emulator", "importance", "nuts"] | None = ...,
    calibrate: bool = ..., random_effects: Sequence[str] | None = ..., depth: float = ...,
    model: Model | None = ..., draws: int = ..., chains: int = ..., tolerance: Tolerance = ..., bounds: Any = ...,
    potentials: Potentials = ..., sample_kwargs: Mapping[str, Any] | None = ..., random_seed: Seed = ...,
    cores: int | None = ..., progressbar: bool = ..., max_simulations: float | None = ...,
    max_seconds: float | None = ..., simulation_timeout: float | None = ...,
    on_error: Literal["raise", "reject"] = ..., executor: Any = ..., checkpoint: Path | None = ...,
    summaries: Any = ..., adjust: bool = ...,
) -> IntegratedLikelihood: ...
@overload
def fit_likelihood(
    var: list | tuple, *, sampler: Literal["smc", "emulator", "importance", "nuts"] | None = ...,
    calibrate: bool = ..., random_effects: Sequence[str] | None = ..., depth: float = ...,
    model: Model | None = ..., draws: int = ..., chains: int = ..., tolerance: Tolerance = ..., bounds: Any = ...,
    potentials: Potentials = ..., sample_kwargs: Mapping[str, Any] | None = ..., random_seed: Seed = ...,
    cores: int | None = ..., progressbar: bool = ..., max_simulations: float | None = ...,
    max_seconds: float | None = ..., simulation_timeout: float | None = ...,
    on_error: Literal["raise", "reject"] = ..., executor: Any = ..., checkpoint: Path | None = ...,
    summaries: Any = ..., adjust: bool = ...,
) -> LikelihoodSurface: ...
# fmt: on
def fit_likelihood(
    var: Any,
    *,
    sampler: Literal["smc", "emulator", "importance", "nuts"] | None = None,
    calibrate: bool = False,
    random_effects: Sequence[str] | None = None,
    depth: float = DEFAULT_DEPTH,
    model: Model | None = None,
    draws: int = 1000,
    chains: int = 4,
    tolerance: Tolerance = None,
    bounds: Any = None,
    potentials: Potentials = None,
    sample_kwargs: Mapping[str, Any] | None = None,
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
) -> IntegratedLikelihood | LikelihoodSurface:
    """Compute the likelihood curve of one quantity from a model, at least `depth` log units below its peak.

    Where the model has a density, the other parameters are integrated out by importance sampling if that is
    reliable. Otherwise the model is sampled, and then sampled again with the quantity's prior tilted toward where
    draws are lacking, which leaves the curve unchanged. The model itself is not modified.

    Parameters
    ----------
    var : str, callable, or list of two
        As for `integrated_likelihood`. Two quantities are sampled once, with no tilt.
    sampler : {"smc", "emulator", "importance", "nuts"}, optional
        The route. A model with a Simulator takes ``"smc"``, the default, or ``"emulator"``, which needs only
        thousands of simulations; see `sample_emulator`. Any other model takes ``"importance"`` or ``"nuts"``, and
        by default the first if its checks pass. ``attrs["route"]`` says which was taken.
    calibrate : bool
        Take intervals and p-values from the simulated law of the likelihood ratio, and not from χ². Any route but
        NUTS can do it. Budgets, workers and the checkpoint also apply to its data sets, which get half of a
        Simulator's budget, or by default 25,000 simulations.
    random_effects : list of str, optional
        The free variables that each of a calibration's data sets draws afresh. By default they are found from how
        they act in the model, and you are asked for them if that cannot be told.
    depth : float
        The 95% interval ends 1.92 down. Under ABC each further unit costs about twice the simulations.
        Importance sampling goes down to 10 anyway, where it can.
    model : pymc.Model or bambi.Model, optional
        The default is the model of the enclosing ``with`` block.
    draws, chains : int
        For the first round. Later ones take up to four times as many if the error calls for it. Importance
        sampling scales its own number of draws by their product.
    tolerance : float, "auto" or None
        As for `sample_smc_abc`.
    bounds, potentials
        As for `integrated_likelihood`.
    sample_kwargs : dict, optional
        Passed to `pm.sample` if NUTS is used: `target_accept`, `tune`, `nuts_sampler` and so on.
    random_seed, cores, progressbar, max_simulations, max_seconds, simulation_timeout, on_error, executor, \
checkpoint, summaries, adjust
        As for `sample_smc_abc`. Budgets are for all rounds together. An option that the route has no use for is
        refused, or warned of, before any work.

    Returns
    -------
    IntegratedLikelihood, or LikelihoodSurface for two quantities
        ``attrs["depth"]`` is how far down it is covered. If that falls short, a warning says why.

    Examples
    --------
    >>> with pm.Model():
    ...     mean, sd = pm.Flat("mean"), pm.HalfNormal("sd", 10)
    ...     y = pm.Normal("y", mean, sd, observed=[4.1, 5.6, 3.3, 6.0, 4.9, 5.2])
    ...     curve = il.fit_likelihood("mean", random_seed=1)
    >>> curve.interval()
    (3.8, 5.9)
    """
    options = Options.among(locals())
    if not (isinstance(depth, numbers.Real) and 0 < float(depth) <= 50):
        raise ValueError(f"depth must be a number of log units above 0 and at most 50, not {depth!r}.")
    check_count("draws", draws)
    check_count("chains", chains)
    if calibrate not in (True, False, None):
        raise ValueError(f"calibrate must be True or False, not {calibrate!r}.")
    nuts_options, deadline = check_sample_kwargs(sample_kwargs), time.monotonic() + (max_seconds or np.inf)
    # Reading a model can call its simulator.
    with reporting(), advising(FROM_MODEL), counting_calls() as calls, supervised(simulation_timeout):
        reader = ModelReader(model)
        request = Request(
            reader=reader,
            var=var,
            quantities=reader.quantities(var),
            sampler=sampler,
            calibrate=bool(calibrate),
            random_effects=check_names(reader, random_effects),
            depth=float(depth),
            draws=draws,
            chains=chains,
            tolerance=tolerance,
            bounds=bounds,
            potentials=potentials,
            sample_kwargs=nuts_options,
            options=options,
            deadline=deadline,
            trial_calls=calls,
        )
        check_request(request)
        return reported(_fit(request))


def _fit(request: Request) -> Any:
    """Take the route that was asked for, or the best, and calibrate its curve if that was asked for."""
    route = request.sampler or ("smc" if request.reader.simulated else "importance")
    null: NullModel | None = None
    if request.calibrate:
        null = SimulatorNull(request) if request.reader.simulated else DensityNull(request)
        request = null.request
    open_target, integrator = _ROUTES[route]
    with open_target(request) as target:
        reason = None
        try:
            fit = integrator(target, request)
        except UnsuitableError as error:
            reason = str(error)
        if reason is not None:
            _require_a_fallback(request, reason)
            route, fit = "nuts", by_tilted_draws(target, request)
        # A cut or a calibration may yet open or close the interval, so its shape is judged last.
        found = [one for one in take_back() if one.code not in ("open_interval", "flat_curve")]
        result = fit.result = with_findings(noted(fit.result, route=route, route_reason=reason), found)
        if null is not None:
            result = calibrated(fit, target, null)
    result.regions()
    return result


def _require_a_fallback(request: Request, reason: str) -> None:
    """Refuse to turn to NUTS, after a route gave way for this reason, if NUTS would not serve the request."""
    if request.calibrate:
        raise ValueError(
            f"calibrate=True needs the importance route, which cannot be used because {reason}. {INSTEAD}"
        )
    if request.sampler is not None:
        raise ValueError(f'sampler="{request.sampler}" cannot be used, because {reason}. Use sampler="nuts".')


def check_sample_kwargs(given: Any) -> dict[str, Any]:
    """Return the arguments for `pm.sample`, after refusing those that the rounds must set themselves."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f'sample_kwargs must be a dict such as {{"target_accept": 0.95}}, not {given!r}.')
    given = dict(given or {})
    if own := [name for name in _OWN_ARGUMENTS if name in given]:
        raise ValueError(f"Pass {own} to fit_likelihood itself, not in sample_kwargs.")
    if reserved := [name for name in _RESERVED if name in given]:
        raise ValueError(
            f"sample_kwargs cannot set {reserved}, as each round samples its own copy of the model. Leave them out, "
            "or call pm.sample yourself and pass the trace to integrated_likelihood."
        )
    nuts.check_arguments(given)
    return given


def check_request(request: Request) -> None:
    """Refuse what the route cannot do, and report options that it has no use for."""
    reader, quantities, sampler = request.reader, request.quantities, request.sampler
    potential_roles(reader, request.potentials)  # which refuses an unknown role or name
    if request.calibrate:
        require_calibratable(reader, quantities, request.potentials)
    check_tolerance(request.tolerance)
    check_sampler(reader, sampler, request.calibrate, request.tolerance, request.options)
    if len(quantities) == 1:
        read_bounds(request.bounds, quantities[0].name)
    else:
        read_pair_labels([quantity.name for quantity in quantities], request.bounds)
        if request.depth != DEFAULT_DEPTH:
            report(
                "unused_option",
                "Two quantities are sampled once, with no tilt, so depth has no effect. Raise `draws` instead.",
            )
    if request.random_effects is not None and not request.calibrate:
        report(
            "unused_option",
            "random_effects has no effect without calibrate=True, as the curve is the same. Leave it out.",
        )
    if request.sample_kwargs and (reader.simulated or sampler == "importance"):
        raise ValueError("sample_kwargs are for pm.sample, which this route never calls. Leave them out.")
    if not reader.simulated:
        _check_with_density(request)
    elif sampler is None and request.tolerance is None:
        _report_a_small_budget(request.options.max_simulations)


def check_sampler(
    reader: ModelReader, sampler: str | None, calibrate: bool, tolerance: Tolerance, options: Options
) -> None:
    """Refuse a route that does not suit the model or the options."""
    if sampler is not None:
        one_of("sampler", sampler, _ROUTES)
    if sampler in ("importance", "nuts") and reader.simulated:
        raise ValueError(
            f'sampler={sampler!r} needs a density, which a Simulator lacks. Use "smc" or "emulator".'
        )
    if sampler in ("smc", "emulator") and not reader.simulated:
        raise ValueError(f"sampler={sampler!r} needs a pm.Simulator, and the model has none. Leave it out.")
    if sampler == "nuts" and calibrate:
        raise ValueError(f'calibrate=True needs the importance route, not sampler="nuts". {INSTEAD}')
    unused = ["adjust"] * bool(options.adjust) + ["tolerance"] * (tolerance is not None)
    if sampler == "emulator" and unused:
        raise ValueError(f"The emulator has no tolerance, so {unused} would have no effect. Leave them out.")


def _check_with_density(request: Request) -> None:
    reader, options = request.reader, request.options
    reader.require_all_data()
    size = sum(int(np.prod(reader.shapes[name])) for name in reader.names)
    check_memory(MOST_HELD * request.draws * request.chains, size)

    names = _FOR_SIMULATORS + (() if request.calibrate else _FOR_SIMULATIONS)
    unused = [name for name in names if getattr(options, name) not in (None, False, getattr(Options(), name))]
    if request.tolerance is not None:
        unused.append("tolerance")
    if request.sample_kwargs and request.calibrate:
        unused.append("sample_kwargs")
    if unused:
        report(
            "unused_option",
            f"The model has no Simulator, so its density is used and {unused} have no effect. Leave them out.",
        )
    if request.sampler == "importance" and not request.calibrate and (options.cores or 1) > 1:
        report("unused_option", "Importance sampling uses one core, so cores has no effect. Leave it out.")


def _report_a_small_budget(budget: float | None) -> None:
    """Speak before the first simulation, when a costly run can still be stopped."""
    if budget is not None and budget <= TOO_FEW_FOR_SMC:
        report(
            "small_budget",
            f"The default sampler, SMC, seldom makes a useful curve from max_simulations={budget:,}. Use "
            'fit_likelihood(sampler="emulator"), which is made for such budgets, or pass sampler="smc" to go on '
            "without this warning.",
        )
