"""The checks, before any costly work, that a route can honour what was asked of `fit_likelihood`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.validation import one_of
from ..calibration.requirements import INSTEAD, require_calibratable
from ..estimator.samples import read_bounds, read_pair_labels
from ..findings import report
from ..integrators.interface import DEFAULT_DEPTH, MOST_HELD, Request
from ..model import nuts
from ..model.potentials import potential_roles
from ..model.reader import ModelReader
from ..simulation.options import Options, Tolerance, check_memory, check_tolerance
from ..thresholds import TOO_FEW_FOR_SMC

_SAMPLERS = ("smc", "emulator", "importance", "nuts")
# Arguments of `pm.sample` that belong to one model, or that would change the form of the trace.
_RESERVED = ("model", "step", "trace", "var_names", "return_inferencedata", "discard_tuned_samples")
_OWN_ARGUMENTS = ("draws", "chains", "random_seed")
# Options that a model with a density has no use for, and those that only its calibration uses.
_FOR_SIMULATORS = ("summaries", "adjust", "on_error", "simulation_timeout")
_FOR_SIMULATIONS = ("executor", "checkpoint", "max_simulations")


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
        one_of("sampler", sampler, _SAMPLERS)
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
