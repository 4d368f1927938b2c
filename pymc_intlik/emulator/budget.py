"""How many simulations the emulator makes: a fixed number, or for a plain call as many as its intervals need."""

from collections.abc import Iterable

import numpy as np

from ..findings import silenced
from ..problem.problem import Problem
from ..results.curve import IntegratedLikelihood
from ..summaries.reduction import is_long

DEFAULT_BUDGET = 10_000  # at which the error of a curve is about 0.1 on ordinary problems
FIRST_LOOK = 4000  # simulations, from which a plain call forecasts how many it needs
# At most, in a plain call. That halves the default's error; data that are reduced take more time and memory each.
_MOST, _MOST_REDUCED = 40_000, 20_000
MOST_VALUES = 2 * 10**7  # that are kept of all the simulations: 160 MB, of which a fit makes copies
_RAISED = 2.5  # times, at most, by a larger budget, which may have been meant for ABC
_SAFETY, _LEAST_GROWTH = (
    1.3,
    1.5,
)  # over the forecast, and over the last budget, as each look costs a full fit


def most_for_a_plain_call(problem: Problem, given: float | None) -> int | None:
    """Return the number at which it stops, however rough its curve is; None if it is to spend just what was `given`."""
    most = _MOST_REDUCED if is_long(problem, problem.prior.size) else _MOST
    most = int(np.clip(MOST_VALUES // problem.observed.size, DEFAULT_BUDGET, most))
    if given is None:
        return most
    return int(min(given, _RAISED * most)) if given > most else None


def next_budget(curves: Iterable[IntegratedLikelihood], budget: int, most: int) -> int:
    """Return the simulations that would fix each end to 1% of its interval's width; the `budget` if it has."""
    needed = 0.0
    for curve in curves:
        codes = {one.code for one in curve.findings}
        if codes & {"misfit", "frozen_noise"}:
            return budget  # more would not mend that
        with silenced():
            forecasts = curve.summary()["simulations_needed"].iloc[1:]
        needed = max(needed, *forecasts.fillna(DEFAULT_BUDGET))  # an open end may close
    if needed <= budget:
        return budget
    wanted = max(_SAFETY * needed, _LEAST_GROWTH * budget)
    return most if _LEAST_GROWTH * wanted > most else int(np.round(wanted, -2))
