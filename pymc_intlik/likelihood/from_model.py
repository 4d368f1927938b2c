"""From a model to a curve in one call."""

import numbers
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any, Literal, overload

import numpy as np

from .._utils.random_streams import entropy_of, stream
from .._utils.supervision import supervised
from .._utils.validation import check_count
from ..abc.call import start_sampling
from ..abc.target import AbcRounds
from ..calibration.requirements import (
    LEAST_WITH_DENSITY,
    LEAST_WITH_SIMULATOR,
    check_budget,
    effects_of_a_simulator,
    for_curve,
    less_trials,
    require_calibratable,
)
from ..calibration.with_density import calibrated, saved_entropy
from ..calibration.with_simulator import SimulatorCalibration
from ..density import NutsRounds
from ..emulator.target import EmulatorRounds
from ..emulator.training import start_emulation
from ..findings import FROM_MODEL, advising, each_warning_once, warn
from ..integrators.by_quadrature import curve_by_importance
from ..integrators.tilted_draws import DEFAULT_DRAWS, TiltedRounds
from ..marginal.by_density import DensityOfQuantity, prior_of
from ..marginal.by_draws import MarginalPrior
from ..model.potentials import Potentials, potential_roles
from ..model.random_effects import check_names
from ..model.reader import Model, ModelReader
from ..problem.quantity import OneQuantity
from ..problem.simulator import counting_calls
from ..quadrature.integral import UnsuitableError
from ..results.curve import IntegratedLikelihood
from ..results.surface import LikelihoodSurface
from ..simulation.options import Options, Tolerance
from ..summaries.learned import as_request
from .request import DEFAULT_DEPTH, INSTEAD, MOST_HELD, Request, check_request, check_sample_kwargs

_SIMULATIONS_PER_DRAW, _FEWEST_DRAWS = 50, 100  # about the least that SMC needs, and by chain for a curve
_TOO_FEW_FOR_SMC = 10_000  # simulations, which give it about 100 rough draws


@overload
def fit_likelihood(var: OneQuantity, **options: Any) -> IntegratedLikelihood: ...
@overload
def fit_likelihood(var: list | tuple, **options: Any) -> LikelihoodSurface: ...
@each_warning_once()
@advising(FROM_MODEL)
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
    **options: Any,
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
    **options
        `random_seed`, `cores`, `progressbar`, `max_simulations`, `max_seconds`, `simulation_timeout`, `on_error`,
        `executor`, `checkpoint`, `summaries` and `adjust`, as for `sample_smc_abc`. Budgets are for all rounds
        together. An option that the route has no use for is refused, or warned of, before any work.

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
    known = [field.name for field in fields(Options)]
    if unknown := sorted(options.keys() - set(known)):
        raise TypeError(f"fit_likelihood does not take {unknown}. Its further options are {known}.")
    if not (isinstance(depth, numbers.Real) and 0 < float(depth) <= 50):
        raise ValueError(f"depth must be a number of log units above 0 and at most 50, not {depth!r}.")
    check_count("draws", draws)
    check_count("chains", chains)
    if calibrate not in (True, False, None):
        raise ValueError(f"calibrate must be True or False, not {calibrate!r}.")
    settings, sample_kwargs = Options(**options), check_sample_kwargs(sample_kwargs)
    deadline = time.monotonic() + (settings.max_seconds or np.inf)
    # Reading a model can call its simulator.
    with counting_calls() as calls, supervised(settings.simulation_timeout):
        reader = ModelReader(model)
        quantities, named = reader.quantities(var), check_names(reader, random_effects)
        request = Request(
            reader,
            quantities,
            potentials,
            float(depth),
            draws,
            chains,
            bounds,
            bool(calibrate),
            named,
            deadline,
        )
        potential_roles(reader, potentials)  # which refuses an unknown role or name
        if calibrate:
            require_calibratable(reader, quantities, potentials)
        check_request(request, sampler, tolerance, settings, sample_kwargs)
        if not reader.simulated:
            return fit_ordinary(request, sampler, settings, sample_kwargs)
        if sampler is None and tolerance is None:
            _warn_of_a_small_budget(settings.max_simulations)
        return _fit_simulated(request, sampler or "smc", var, tolerance, settings, calls)


def _warn_of_a_small_budget(budget: int | None) -> None:
    """Speak before the first simulation, when a costly run can still be stopped."""
    if budget is not None and budget <= _TOO_FEW_FOR_SMC:
        warn(
            f"The default sampler, SMC, seldom makes a useful curve from max_simulations={budget:,}. Use "
            'fit_likelihood(sampler="emulator"), which is made for such budgets, or pass sampler="smc" to go on '
            "without this warning."
        )


def _fit_simulated(
    request: Request, sampler: str, var: Any, tolerance: Tolerance, options: Options, calls: Counter[str]
) -> Any:
    """Return the curve or the surface of a model with Simulators. `calls` counts their trial runs."""
    reader, depth, total = request.reader, request.depth, request.draws * request.chains
    marginal = MarginalPrior(reader, request.quantities, request.potentials)
    own, draws = options, request.draws
    if request.calibrate:
        check_budget(options, LEAST_WITH_SIMULATOR)
        effects = effects_of_a_simulator(request, options)
        options = less_trials(options) if sampler == "smc" else options
        own = for_curve(options)
    rounds: AbcRounds | EmulatorRounds
    with ExitStack() as stack:
        if sampler == "emulator":
            run = stack.enter_context(start_emulation(reader, MOST_HELD * total, own, calls))
            rounds = EmulatorRounds(run, marginal, depth, request.bounds)
        else:
            own = replace(own, summaries=as_request(own.summaries, var))
            same = {"depth": depth, "draws": total, "tolerance": tolerance}
            start = start_sampling(
                "Likelihood", reader, tolerance, MOST_HELD * total, own, same, marginal.quantities
            )
            call = stack.enter_context(start)
            run, rounds = call.run, AbcRounds(call, marginal.quantities)
            if (
                request.calibrate
            ):  # with half the budget, fewer draws at a smaller tolerance are the better curve
                affordable = (own.max_simulations or np.inf) / (_SIMULATIONS_PER_DRAW * request.chains)
                draws = int(min(draws, max(affordable, _FEWEST_DRAWS)))
        tilted = TiltedRounds(
            rounds, marginal, depth, draws, request.chains, request.bounds, run.state.entropy
        )
        result = (
            SimulatorCalibration(tilted, run, options, effects).run() if request.calibrate else tilted.run()
        )
    result.attrs["route"] = sampler
    return result


def fit_ordinary(
    request: Request, sampler: str | None, options: Options, sample_kwargs: dict[str, Any]
) -> Any:
    """Return the curve or the surface by the route asked for, or with None by the best."""
    reader, quantities = request.reader, request.quantities
    if request.calibrate:
        check_budget(options, LEAST_WITH_DENSITY)
    entropy = saved_entropy(options) if request.calibrate else entropy_of(options.random_seed)
    model, reason = None, "a surface needs draws" if len(quantities) > 1 else "NUTS was asked for"
    if len(quantities) == 1:
        model = DensityOfQuantity.read(
            reader, quantities[0], request.potentials, stream(entropy, 3), request.deadline
        )
    if model is not None and sampler != "nuts":
        effort = request.draws * request.chains / DEFAULT_DRAWS
        try:
            curve, integrals = curve_by_importance(
                model, request.depth, request.bounds, effort, stream(entropy, 4), request.deadline
            )
        except UnsuitableError as error:
            reason = str(error)
        else:
            curve.attrs["route"] = "importance"
            if request.calibrate:
                return calibrated(curve, integrals, request, model.density, options, entropy)
            return curve
    elif model is not None:
        model.require_defined()
    if request.calibrate:
        raise ValueError(
            f"calibrate=True needs the importance route, which cannot be used because {reason}. {INSTEAD}"
        )
    if sampler == "importance":
        raise ValueError(f'sampler="importance" cannot be used, because {reason}. Use sampler="nuts".')

    marginal = prior_of(reader, quantities, request.potentials, model)
    rounds = NutsRounds(
        marginal,
        model.density if model else None,
        options,
        sample_kwargs,
        stream(entropy, 0),
        request.deadline,
    )
    result = TiltedRounds(
        rounds, marginal, request.depth, request.draws, request.chains, request.bounds, entropy
    ).run()
    result.attrs |= {"route": "nuts"} | ({} if sampler else {"route_reason": reason})
    return result
