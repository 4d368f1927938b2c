"""The route for a model with a Simulator when the user names none: the emulator, and ABC if that fails its check."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..integrators.interface import Request
from ..results.base import provenance_of
from ..simulation.checkpoint import sampler_of
from ..simulation.driver import Run
from ..simulation.start import have_noise

# ABC gets so many simulations, if each takes under so many seconds: seldom more than a few minutes in all.
_FOR_ABC, _CHEAP = 1_000_000, 1e-3
_LEAST_FOR_ABC = 100_000  # of a user's budget, with fewer of which its curve would be blurred


def takes_the_emulator(request: Request) -> bool:
    """Tell whether nothing in the call, the model or the checkpoint asks for ABC, and the simulator has noise."""
    options = request.options
    if request.sampler is not None or not request.reader.simulated:
        return False
    if request.tolerance is not None or options.adjust:
        return False
    if not all(one.epsilon_unset and one.kernel == "gaussian" for one in request.reader.problem.simulators):
        return False
    if options.checkpoint is not None and (begun_by := sampler_of(Path(options.checkpoint))):
        return begun_by == "Emulator"
    return any(have_noise(request.reader.problem, options))


def reason_for_abc(results: list[Any], run: Run) -> str | None:
    """Return the failed check that ABC could do without; None if there is none, or ABC would cost too much."""
    serious = [one for result in results for one in result.findings if one.severity == "serious"]
    # No sampler mends a model that misfits, or noise that is frozen.
    if not serious or any(one.code != "emulator_check" for one in serious):
        return None
    if run.stopped or not run.seconds_each < _CHEAP:
        return None
    return serious[0].message.split(". ")[0]


def for_abc(requests: list[Request], made: Any) -> list[Request]:
    """Return the requests for SMC after the emulator has `made` a result; none if too little of the budget is left."""
    options, provenance = requests[0].options, provenance_of(made)
    budget = min((options.max_simulations or np.inf) - (provenance.n_simulations or 0), _FOR_ABC)
    if budget < _LEAST_FOR_ABC:
        return []
    summaries = options.summaries or ("learn" if provenance.summaries == "learned" else None)
    # The checkpoint stays the emulator's.
    options = replace(options, max_simulations=int(budget), summaries=summaries, checkpoint=None)
    options = options.until(requests[0].deadline)
    return [
        replace(one, sampler="smc", is_plain=False, tolerance="auto", options=options) for one in requests
    ]
