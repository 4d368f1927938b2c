"""Takes a route for one or several requests, which share its costly work, and calibrates their curves."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._utils.validation import SimulationError
from .._utils.versions import Trace
from ..abc.target import abc_targets
from ..calibration.driver import NullModel, calibrated
from ..calibration.from_table import TableNull
from ..calibration.requirements import INSTEAD
from ..calibration.with_density import DensityNull
from ..calibration.with_simulator import SimulatorNull
from ..density import density_targets
from ..emulator.target import emulator_targets
from ..findings import Finding, finding, pass_on, take_back
from ..integrators.by_laplace import by_laplace
from ..integrators.by_quadrature import by_quadrature
from ..integrators.interface import Fit, Integrator, Request, Target, Targets
from ..integrators.tilted_draws import by_tilted_draws
from ..marginal.without_effects import NoEffectsError
from ..quadrature.integral import UnsuitableError
from ..results.base import Origin, noted, provenance_of, with_attrs, with_findings, with_origin
from .plain_call import for_abc, reason_for_abc
from .reach import report_unreached

# By route: what is known of the likelihood, and how it is integrated.
ROUTES: dict[str, tuple[Callable[[list[Request]], AbstractContextManager[Targets]], Integrator]] = {
    "smc": (abc_targets, by_tilted_draws),  # type: ignore[has-type]
    "emulator": (emulator_targets, by_tilted_draws),  # type: ignore[has-type]
    "laplace": (density_targets, by_laplace),
    "importance": (density_targets, by_quadrature),
    "nuts": (density_targets, by_tilted_draws),
}
_WITH_A_DENSITY = ["laplace", "importance", "nuts"]  # in the order in which they are tried
INTERRUPTED = "The work was interrupted. Run it again."


@dataclass
class Answers:
    """What one run has made of its requests, by their position."""

    route: str
    targets: Targets
    of_the_run: list[Finding]  # from before the first curve
    fits: dict[int, tuple[Fit, Target]] = field(default_factory=dict)
    results: dict[int, Any] = field(default_factory=dict)
    failures: dict[int, Finding] = field(default_factory=dict)

    def trace(self) -> Trace:
        """Return draws of the posterior; if possible, those that have been made already."""
        return max((fit for fit, _ in self.fits.values()), key=lambda fit: len(fit.rounds)).make_trace()

    def further(self, request: Request) -> Any:
        """Return the curve for another request, after the run has ended; or raise `UnsuitableError`."""
        if self.route in ("smc", "nuts"):
            raise UnsuitableError("it would have to sample again")
        request = replace(request, calibrate=False, deadline=np.inf)
        return _finished(self.integrate(request, fall_back=False)[0], request, None)

    def integrate(self, request: Request, fall_back: bool = True) -> tuple[Fit, Target]:
        """Take the route, or the next if it gives way. The result has the findings that were made for it."""
        pass_on(self.of_the_run)
        reasons, target = list[str](), self.targets(request)
        is_ours = request.sampler is None and self.route in _WITH_A_DENSITY
        for route in _WITH_A_DENSITY if is_ours else [route_of(request)]:
            if route == "nuts" and reasons:
                _require_a_fallback(request, reasons[0], fall_back)
            try:
                fit = ROUTES[route][1](target, request)
                break
            except UnsuitableError as error:
                if not is_ours:
                    _require_a_fallback(request, str(error), fall_back)
                reasons += [] if isinstance(error, NoEffectsError) else [str(error)]
        reason = ", and ".join(dict.fromkeys(reasons)) or None
        report_unreached(fit.result, request)
        # A cut or a calibration may yet open or close the interval, so its shape is judged last.
        found = [one for one in take_back() if one.code not in ("open_interval", "flat_curve")]
        fit.result = with_findings(noted(fit.result, route=route, route_reason=reason), found)
        return fit, target


def route_of(request: Request) -> str:
    """Name the route that was asked for, or else the default."""
    return request.sampler or ("smc" if request.reader.simulated else _WITH_A_DENSITY[0])


def answer(requests: list[Request]) -> Answers:
    """Take the route. A plain call goes on to ABC if the emulator fails its check and the simulator is cheap."""
    answers = _by_one_route(requests)
    if not requests[0].is_plain:
        return answers
    results, run = list(answers.results.values()), next(iter(answers.fits.values()))[1].run
    assert run is not None
    # ABC gave a plain call these, and a program may read them.
    answers.results = {i: with_attrs(one, tolerance=0.0, blur=0.0) for i, one in answers.results.items()}
    if not (failure := reason_for_abc(results, run)) or not (again := for_abc(requests, results[0])):
        return answers
    pass_on(answers.of_the_run)
    try:
        by_abc = _by_one_route(again)
    except (ValueError, RuntimeError, KeyboardInterrupt):
        take_back()
        return answers  # whose findings say why it is not to be relied on
    if by_abc.failures or any(provenance_of(one).stopped for one in by_abc.results.values()):
        return answers
    for position, result in by_abc.results.items():
        spent = (provenance_of(result).n_simulations or 0) + (provenance_of(results[0]).n_simulations or 0)
        by_abc.results[position] = noted(result, route_reason=failure, n_simulations=spent)
    return by_abc


def _by_one_route(requests: list[Request]) -> Answers:
    """Make all the curves, and then any calibrations. One that fails does not lose the others."""
    first, route = requests[0], route_of(requests[0])
    nulls = [null_model(request) for request in requests if request.calibrate]
    requests = [null.request for null in nulls] or requests
    for request in requests if first.reader.simulated else ():
        request.marginal  # noqa: B018 (a prior that cannot be read is refused before any simulation)
    with ROUTES[route][0](requests) as targets:
        answers = Answers(route, targets, take_back())
        _integrate_each(answers, requests)
        interrupted = False
        for position, (fit, target) in answers.fits.items():
            result = None
            if nulls:
                fit.result = noted(fit.result, stop_reason="interrupted") if interrupted else fit.result
                result = calibrated(fit, target, nulls[position])
                interrupted = provenance_of(result).stop_reason == "interrupted"
            answers.results[position] = _finished(fit, requests[position], result)
    return answers


def null_model(request: Request) -> NullModel:
    """Return the source of a calibration's data sets."""
    if not request.reader.simulated:
        return DensityNull(request)
    if request.table is not None and request.options.max_simulations is None:
        return TableNull(request)
    return SimulatorNull(request)


def _integrate_each(answers: Answers, requests: list[Request]) -> None:
    errors, interrupted = dict[int, BaseException](), False
    for position, request in enumerate(requests):
        try:
            if interrupted:
                raise KeyboardInterrupt
            fit, target = answers.fits[position] = answers.integrate(request)
            # If it was simulations that were interrupted, the other curves cost little and keep them from being lost.
            interrupted = target.run is None and provenance_of(fit.result).stop_reason == "interrupted"
        except (ValueError, RuntimeError, KeyboardInterrupt) as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            is_last, of_all = position == len(requests) - 1, interrupted or isinstance(error, SimulationError)
            if not answers.fits and (is_last or of_all):
                raise
            errors[position] = error
            take_back()
    for position, cause in errors.items():
        why = f"{cause} To do without it, leave it out of var_names." if str(cause) else INTERRUPTED
        name = requests[position].quantities[0].name
        answers.failures[position] = finding("no_curve", f"There is no curve of {name!r}. {why}")


def _finished(fit: Fit, request: Request, calibrated_curve: Any) -> Any:
    """Judge the shape of the interval, and attach what the result was made from."""
    result = fit.result if calibrated_curve is None else calibrated_curve
    result.regions()
    reader = request.reader
    make_trace = partial(_trace_of_the_same_data, fit.make_trace, reader.changed_data())
    origin = Origin(make_trace, reader.given, request.var, request.bounds, request.potentials)
    return with_origin(with_findings(result, [*result.findings, *take_back()]), origin)


def _trace_of_the_same_data(make_trace: Callable[[], Trace], changed: Callable[[], list[str]]) -> Trace:
    if names := changed():
        raise ValueError(
            f"The data {names} have been changed since this curve was made. Set them back, or use fit_model, which "
            "keeps its draws."
        )
    return make_trace()


def _require_a_fallback(request: Request, reason: str, allowed: bool) -> None:
    """Refuse to turn to NUTS, after a route gave way for this reason, if NUTS would not serve the request."""
    if not allowed:
        raise UnsuitableError(reason)
    if request.calibrate:
        raise ValueError(
            f"calibrate=True needs the importance route or Laplace's, which cannot be used because {reason}. "
            f"{INSTEAD}"
        ) from None
    if request.sampler is not None:
        raise ValueError(
            f'sampler="{request.sampler}" cannot be used, because {reason}. Use sampler="nuts", or leave it out.'
        ) from None
