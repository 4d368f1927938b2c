"""What a model must allow before any work is spent on its calibration, and how the budgets are then shared."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..emulator.pilot import is_too_long
from ..findings import report
from ..integrators.interface import Request
from ..model.potentials import Potentials, require_simulable
from ..model.random_effects import Effects, find_effects
from ..model.reader import CHECKED_DRAWS, ModelReader
from ..problem.prior import take
from ..problem.quantity import Quantity
from ..simulation.driver import Run
from ..simulation.options import Options, check_memory
from .layout import DEFAULT_DATASETS, FEWEST_AT_A_NODE, NODES
from .new_effects import TiedEffects, redrawn_effects, require_known

_EXAMINED_DRAWS = 500  # which show the constraints of a variable of up to half as many elements

MOST_DATASETS = 200_000  # whatever the budget: they fix a p-value of 0.05 to about 0.001
LEAST_WITH_SIMULATOR = 2000  # of which half fix a p-value of 0.05 to about 0.01
LEAST_WITH_DENSITY = NODES * FEWEST_AT_A_NODE
_TRIAL_RUNS = 350  # at most, to check a batched simulator and to recognise it in a checkpoint
INSTEAD = "Leave it out, and measure the coverage of the χ² interval with check_coverage."


def require_calibratable(reader: ModelReader, quantities: list[Quantity], potentials: Potentials) -> None:
    """Refuse a model whose data cannot be simulated given the quantity."""
    model, quantity = reader.model, quantities[0]
    if len(quantities) > 1:
        raise ValueError("calibrate=True is for one quantity. Leave it out, or fit each quantity by itself.")
    require_simulable(reader, potentials)
    if not model.observed_RVs or reader.uses_observed(quantity.needs):
        raise ValueError(
            f"calibrate=True needs observed variables, on which {quantity.name!r} does not depend."
        )
    if shared := reader.data_on_both_sides():
        report(
            "lagged_data",
            f"{shared} hold both observations and predictors. Calibration keeps the predictors fixed, which is wrong "
            "if they are lagged observations: use pm.AR for those, or else give the predictors their own pm.Data.",
        )
    if not reader.simulated:
        return
    if others := [rv.name for rv in model.observed_RVs if rv not in reader.simulated]:
        raise ValueError(
            f"calibrate=True cannot combine Simulators with the ordinary observed variables {others}. Write those as "
            "Simulators too."
        )
    if reader.uses_observed():
        raise ValueError(
            "calibrate=True simulates new data, and here one distribution depends on another's observed data. "
            "Simulate them together in one Simulator."
        )
    if (quantity.evaluate(reader.problem.prior.draw(np.random.default_rng(0), CHECKED_DRAWS)) % 1 == 0).all():
        raise ValueError(
            f"calibrate=True needs a continuous quantity, and {quantity.name!r} is discrete. {INSTEAD}"
        )


def effects_of_a_simulator(request: Request, options: Options) -> Effects:
    """Find the random effects at draws of the prior, and refuse now what would fail after the curve is made."""
    reader, (quantity,), problem = request.reader, request.quantities, request.reader.problem
    datasets = simulations_left(options, 0)
    if request.sampler != "emulator" or not is_too_long(problem, datasets):
        check_memory(datasets, problem.observed.size + problem.prior.size)
    draws = problem.prior.draw(np.random.default_rng(0), _EXAMINED_DRAWS)
    if (allowed := problem.prior.allowed(draws)).sum() >= CHECKED_DRAWS:
        draws = take(draws, allowed)
    effects = find_effects(reader, quantity, draws, request.potentials, request.random_effects)
    require_known(reader, quantity, effects)
    TiedEffects.among(reader, redrawn_effects(reader, quantity, replace(effects, shifted=[]), draws), draws)
    return effects


class _CurveOptions(Options):
    share = "the curve's half"


class _CalibrationOptions(Options):
    share = "the calibration's share"


def less_trials(options: Options) -> Options:
    """Set aside the trial runs of the simulator, which SMC does not count."""
    budget = options.max_simulations
    return options if budget is None else replace(options, max_simulations=budget - _TRIAL_RUNS)


def check_budget(options: Options, least: int) -> None:
    """Refuse a budget that is too small."""
    if (options.max_simulations or np.inf) < least:
        raise ValueError(f"Calibrating this model needs max_simulations of at least {least:,}. Raise it.")


def for_curve(options: Options) -> Options:
    """Return the options for the curve, which leaves half of each budget to the calibration."""
    simulations, seconds = options.max_simulations or np.inf, options.max_seconds
    halves: dict[str, Any] = {"max_seconds": seconds and seconds / 2}
    if simulations < np.inf:
        halves["max_simulations"] = int(simulations - min(simulations // 2, MOST_DATASETS))
    return _CurveOptions(**vars(options) | halves)


def simulations_left(options: Options, spent: int, calibrations: int = 1) -> int:
    """Return how many each of the calibrations that remain may make, after those `spent`."""
    budget = options.max_simulations or np.inf
    return (
        DEFAULT_DATASETS
        if budget == np.inf
        else int(np.clip((budget - spent) // calibrations, 1, MOST_DATASETS))
    )


def for_calibration(options: Options, first: Run, simulations: int) -> Options:
    """Return the options for a later run, which has the time that is left since the `first` began."""
    left = options.until(first.started + (options.max_seconds or np.inf))
    return _CalibrationOptions(**vars(replace(left, max_simulations=simulations)))
