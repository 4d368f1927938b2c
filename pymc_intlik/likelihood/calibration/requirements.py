"""What a model must allow before any work is spent on its calibration."""

from dataclasses import replace

import numpy as np

from ..._utils.errors import warn
from ...model.reader import CHECKED_DRAWS, ModelReader
from ...problem.prior import take
from ...problem.quantity import Quantity
from ...samplers.engine.options import Options, check_memory
from ..potential_roles import Potentials, require_simulable
from ..random_effects import Effects, find_effects
from ..request import INSTEAD, Request
from .budgets import simulations_left
from .new_effects import TiedEffects, redrawn_effects, require_known

_EXAMINED_DRAWS = 500  # which show the constraints of a variable of up to half as many elements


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
        warn(
            f"{shared} hold both observations and predictors. Calibration keeps the predictors fixed, which is wrong "
            "if they are lagged observations: use pm.AR for those, or else give the predictors their own pm.Data."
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
    check_memory(simulations_left(options, 0), problem.observed.size + problem.prior.size)
    draws = problem.prior.draw(np.random.default_rng(0), _EXAMINED_DRAWS)
    if (allowed := problem.prior.allowed(draws)).sum() >= CHECKED_DRAWS:
        draws = take(draws, allowed)
    effects = find_effects(reader, quantity, draws, request.potentials, request.random_effects)
    require_known(reader, quantity, effects)
    TiedEffects.among(reader, redrawn_effects(reader, quantity, replace(effects, shifted=[]), draws), draws)
    return effects
