"""The likelihood by the emulator, as a target for `fit_likelihood`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.versions import Trace
from ..findings import silenced
from ..integrators.interface import MOST_HELD, Draws, Pace, Request, Target, Targets
from ..integrators.tilted_draws import by_tilted_draws
from ..integrators.tilting import Tilt
from ..problem.quantity import quantities_at
from ..results.base import with_findings
from ..results.curve import with_provenance
from ..simulation.driver import Run
from .budget import DEFAULT_BUDGET, FIRST_LOOK, most_for_a_plain_call, next_budget
from .curve_error import checked, with_emulator_error
from .emulation import Emulation, start_emulation
from .focus import EmulatedPosterior, Focus

# A draw costs the same at any depth, but the deepest are the least certain. More would not lower the emulator's error.
_PACE = Pace(power=0.1, error_goal=np.inf)
_MORE_DRAWS = 5  # times those asked for, so that their noise is small beside the emulator's error
# For the rounds of draws, whatever the deadline, as the simulations are little use without them.
_LEAST_SECONDS = 5.0


@contextmanager
def emulator_targets(requests: list[Request]) -> Iterator[Targets]:
    """Make the simulations that serve all these requests, and fit an emulator to them."""
    first = requests[0]
    held = MOST_HELD * first.draws * first.chains
    options, is_open = first.options, False
    if first.is_plain and (most := most_for_a_plain_call(first.reader.problem, options.max_simulations)):
        options, is_open = replace(options, max_simulations=most), len(first.quantities) == 1
    with start_emulation(first.reader, held, options, first.trial_calls, first.table) as run:
        emulation = _until_precise(run, requests) if is_open else emulate(run, requests)
        try:
            yield lambda request: EmulatorTarget(emulation, request)
        except ValueError as error:
            for one in emulation.findings:
                if one.severity == "serious":
                    raise ValueError(f"There is no curve, and a check may say why. {one.message}") from error
            raise


def _until_precise(run: Run, requests: list[Request]) -> Emulation:
    """Spend a part of the run's budget, and then more for as long as the curves are too rough."""
    most, deadline = int(run.options.max_simulations or 0), run.deadline
    budget = run.aim_at(FIRST_LOOK, most)
    emulation = emulate(run, requests, most)
    try:
        while budget < most and not run.stopped:
            if (wanted := next_budget(_trial_curves(emulation, requests), budget, most)) == budget:
                break
            if time.monotonic() > deadline:
                break
            budget, run.deadline = run.aim_at(wanted, most), deadline
            emulation = emulate(run, requests, most)
    except KeyboardInterrupt:  # during a fit, so the last one that finished is kept
        run.stop("interrupted", "it was interrupted")
    except ValueError:  # there is no curve yet
        run.aim_at(DEFAULT_BUDGET, most)
        emulation = emulate(run, requests)
    run.deadline = max(run.deadline, time.monotonic() + _LEAST_SECONDS)
    return emulation


def _trial_curves(emulation: Emulation, requests: list[Request]) -> Iterator[Any]:
    """Yield each curve as it would be now, with findings that are not reported."""
    emulation.run.progress.note("forecasting the simulations that are needed")
    for request in requests:
        with silenced() as found:
            curve = by_tilted_draws(EmulatorTarget(emulation, request, shown=False), request).result
        yield with_findings(curve, found)


def emulate(run: Run, requests: list[Request], most: int | None = None) -> Emulation:
    """Spend the run's budget along the curves of these requests. A surface has none to follow."""
    first = requests[0]
    focus = Focus(requests) if len(first.quantities) == 1 else None
    emulation = Emulation(
        first.reader, run, _MORE_DRAWS * first.draws, first.chains, first.table, focus, most
    )
    run.deadline = max(run.deadline, time.monotonic() + _LEAST_SECONDS)
    return emulation


class EmulatorTarget(Target):
    """All the simulations are made, along the curve, before the first round of draws."""

    pace = _PACE
    run: Run

    def __init__(self, emulation: Emulation, request: Request, shown: bool = True) -> None:
        self.shown = shown
        self.emulation, self.emulator, self.run = emulation, emulation.emulator, emulation.run
        self.deadline = max(self.run.deadline, request.deadline)
        self.entropy, self.marginal, self.quantities = self.run.entropy, request.marginal, request.quantities

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return "max_seconds ran out" if time.monotonic() > self.deadline else ""

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Draws:
        """Return a round."""
        rng = self.run.side_rng(7, number)
        posterior = EmulatedPosterior(self.emulator, self.quantities, rng, self.emulation.x)
        return posterior.draw(number, tilt, _MORE_DRAWS * draws, chains)

    def finish(self, result: Any, draws: Draws) -> Any:
        """Report on the run, and return the result with the emulator's error, after the emulator's checks."""
        emulation = self.emulation
        if self.shown:
            self.run.show_end()
        emulation.report_run()
        statistics = (
            emulation.statistics if draws.tilt is None else self.emulator.draw_statistics(draws.parameters)
        )
        result = with_emulator_error(
            with_provenance(result, emulation.provenance), draws.rows, statistics, None
        )
        trained_at = quantities_at(self.quantities, self.run.problem.prior, self.emulator.x)
        return checked(result, draws.rows, emulation.evidence, trained_at, emulation.findings)

    def trace(self) -> Trace:
        """Return the draws that have no tilt, with the simulations and the checks."""
        return self.emulation.trace()
