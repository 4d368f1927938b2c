"""Reads a call of `fit_likelihood` or `fit_model`, and checks before any work that its route can honour it."""

import numbers
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.supervision import supervised
from .._utils.validation import check_count, one_of
from ..calibration.requirements import INSTEAD, require_calibratable
from ..estimator.samples import read_bounds, read_pair_labels
from ..findings import FROM_MODEL, FROM_TABLE, advising, report, reporting
from ..integrators.interface import DEFAULT_DEPTH, MOST_HELD, Request
from ..model import nuts
from ..model.potentials import potential_roles
from ..model.random_effects import check_names
from ..model.reader import ModelReader, current_model
from ..problem.quantity import Quantity
from ..problem.simulator import counting_calls
from ..simulation.options import Options, Tolerance, check_memory, check_tolerance
from ..tables.reading import NEEDS_A_MODEL, NEEDS_A_SIMULATOR, given_table
from ..thresholds import TOO_FEW_FOR_SMC
from .plain_call import takes_the_emulator
from .reach import read_reach
from .routes import ROUTES

# Arguments of `pm.sample` that belong to one model, or that would change the form of the trace.
_RESERVED = ("model", "step", "trace", "var_names", "return_inferencedata", "discard_tuned_samples")
_OWN_ARGUMENTS = ("draws", "chains", "random_seed")
# Options that a model with a density has no use for, and those that only its calibration uses.
_FOR_SIMULATORS = ("summaries", "adjust", "on_error", "simulation_timeout")
_FOR_SIMULATIONS = ("executor", "checkpoint", "max_simulations")
_AS_GIVEN = ("sampler", "draws", "chains", "tolerance", "potentials")


@dataclass
class Question:
    """One curve or surface that is wanted."""

    var: Any
    quantities: list[Quantity]
    bounds: Any = None


@contextmanager
def requested(
    arguments: dict[str, Any], questions: Callable[[Request], list[Question]]
) -> Iterator[list[Request]]:
    """Mark a public call with these `arguments`, and yield a request for each of the `questions` about its model."""
    options, depth, calibrate = Options.among(arguments), arguments["depth"], arguments["calibrate"]
    if not (isinstance(depth, numbers.Real) and 0 < float(depth) <= 50):
        raise ValueError(f"depth must be a number of log units above 0 and at most 50, not {depth!r}.")
    given = {name: arguments[name] for name in _AS_GIVEN if name in arguments}
    for name in given.keys() & {"draws", "chains"}:
        check_count(name, given[name])
    if calibrate not in (True, False, None):
        raise ValueError(f"calibrate must be True or False, not {calibrate!r}.")
    given["sample_kwargs"] = check_sample_kwargs(arguments.get("sample_kwargs"))
    given["reach"] = read_reach(arguments.get("reach"))
    given["deadline"] = time.monotonic() + (options.max_seconds or np.inf)
    if (simulations := arguments["simulations"]) is not None:
        given["sampler"] = _sampler_for_a_table(given.get("sampler"))
    # Reading a model can call its simulator.
    with (
        reporting(),
        advising(FROM_MODEL if simulations is None else FROM_TABLE),
        counting_calls() as calls,
        supervised(options.simulation_timeout),
    ):
        if simulations is not None and current_model(arguments["model"]) is None:
            raise TypeError(NEEDS_A_MODEL)
        reader = ModelReader(arguments["model"])
        if simulations is not None and not reader.simulated:
            raise ValueError(NEEDS_A_SIMULATOR)
        given["random_effects"] = check_names(reader, arguments["random_effects"])
        shared = Request(
            reader,
            None,
            [],
            options,
            calibrate=bool(calibrate),
            depth=float(depth),
            trial_calls=calls,
            **given,
        )
        potential_roles(reader, shared.potentials)  # which refuses an unknown role or name
        asked = questions(shared)
        for one in asked:
            _check_question(shared, one)
        _check_route(shared)
        if takes_the_emulator(shared):
            shared = replace(shared, sampler="emulator", is_plain=True)
        elif reader.simulated and shared.sampler is None and shared.tolerance is None:
            _report_a_small_budget(options.max_simulations)
        table = given_table(simulations, arguments["columns"], reader, options)
        yield [
            replace(shared, table=table, position=position, count=len(asked), **vars(one))
            for position, one in enumerate(asked)
        ]


def _sampler_for_a_table(sampler: str | None) -> str:
    if sampler not in (None, "emulator"):
        raise ValueError(
            f"Only the emulator can use simulations that exist, so leave out sampler={sampler!r}."
        )
    return "emulator"


def check_sample_kwargs(given: Any) -> dict[str, Any]:
    """Return the arguments for `pm.sample`, after refusing those that the rounds must set themselves."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f'sample_kwargs must be a dict such as {{"target_accept": 0.95}}, not {given!r}.')
    given = dict(given or {})
    if own := [name for name in _OWN_ARGUMENTS if name in given]:
        raise ValueError(f"Pass {own} to fit_likelihood itself, or to fit_model, not in sample_kwargs.")
    if reserved := [name for name in _RESERVED if name in given]:
        raise ValueError(
            f"sample_kwargs cannot set {reserved}, as each round samples its own copy of the model. Leave them out, "
            "or call pm.sample yourself and pass the trace to integrated_likelihood."
        )
    nuts.check_arguments(given)
    return given


def _check_question(request: Request, question: Question) -> None:
    names = [quantity.name for quantity in question.quantities]
    if request.calibrate:
        require_calibratable(request.reader, question.quantities, request.potentials)
    if len(names) == 1:
        read_bounds(question.bounds, names[0])
        return
    read_pair_labels(names, question.bounds)
    if request.reach.values:
        raise ValueError(
            "reach is for the curve of one quantity. Leave it out, or fit each quantity by itself."
        )
    if request.depth != DEFAULT_DEPTH:
        report(
            "unused_option",
            "Two quantities are sampled once, with no tilt, so depth has no effect. Raise `draws` instead.",
        )


def _check_route(request: Request) -> None:
    """Refuse what the route cannot do, and report options that it has no use for."""
    reader, sampler = request.reader, request.sampler
    check_tolerance(request.tolerance)
    check_sampler(reader, sampler, request.calibrate, request.tolerance, request.options)
    if request.sample_kwargs and (reader.simulated or sampler in ("importance", "laplace")):
        raise ValueError("sample_kwargs are for pm.sample, which this route never calls. Leave them out.")
    if not reader.simulated:
        _check_with_density(request)


def check_sampler(
    reader: ModelReader, sampler: str | None, calibrate: bool, tolerance: Tolerance, options: Options
) -> None:
    """Refuse a route that does not suit the model or the options."""
    if sampler is not None:
        one_of("sampler", sampler, ROUTES)
    if sampler in ("laplace", "importance", "nuts") and reader.simulated:
        raise ValueError(
            f'sampler={sampler!r} needs a density, which a Simulator lacks. Use "smc" or "emulator".'
        )
    if sampler in ("smc", "emulator") and not reader.simulated:
        raise ValueError(f"sampler={sampler!r} needs a pm.Simulator, and the model has none. Leave it out.")
    if sampler == "nuts" and calibrate:
        raise ValueError(
            f'calibrate=True needs the importance route or the Laplace one, not sampler="nuts". {INSTEAD}'
        )
    unused = ["adjust"] * bool(options.adjust) + ["tolerance"] * (tolerance is not None)
    if sampler == "emulator" and unused:
        raise ValueError(f"The emulator has no tolerance, so {unused} would have no effect. Leave them out.")


def _check_with_density(request: Request) -> None:
    reader, options = request.reader, request.options
    reader.require_all_data()
    check_memory(MOST_HELD * request.draws * request.chains, len(reader.names))  # NUTS checks its full size

    names = _FOR_SIMULATORS + (() if request.calibrate else _FOR_SIMULATIONS)
    unused = options.changed(*names)
    if request.tolerance is not None:
        unused.append("tolerance")
    if request.sample_kwargs and request.calibrate:
        unused.append("sample_kwargs")
    if unused:
        report(
            "unused_option",
            f"The model has no Simulator, so its density is used and {unused} have no effect. Leave them out.",
        )
    if request.sampler in ("importance", "laplace") and not request.calibrate and (options.cores or 1) > 1:
        report("unused_option", "Importance sampling uses one core, so cores has no effect. Leave it out.")


def _report_a_small_budget(budget: float | None) -> None:
    """Speak before the first simulation, when a costly run can still be stopped."""
    if budget is not None and budget <= TOO_FEW_FOR_SMC:
        report(
            "small_budget",
            f"This model takes SMC, which seldom makes a useful curve from max_simulations={budget:,}. Use "
            'fit_likelihood(sampler="emulator"), which is made for such budgets, or pass sampler="smc" to go on '
            "without this warning.",
        )
