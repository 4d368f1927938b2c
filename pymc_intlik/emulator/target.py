"""The likelihood by the emulator, as a target for `fit_likelihood`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from ..findings import Finding
from ..integrators.interface import MOST_HELD, Draws, Pace, Posterior, Request, Target
from ..integrators.tilted_draws import TiltedRounds
from ..integrators.tilting import Tilt
from ..marginal.by_draws import PriorByDraws
from ..marginal.division import Marginal
from ..problem.quantity import Quantity, quantities_at
from ..proposals.adaptive import LogFactor
from ..results.curve import with_provenance
from ..simulation.driver import Run
from .checks import gather_evidence, run_findings
from .curve_error import checked, with_emulator_error
from .fitted import Emulator
from .training import provenance, report_run, start_emulation, train

_FOCUS_DRAWS, _MOST_FOCUS_STEPS = 3000, 2  # for the rough curve that says where the next simulations go
# The curve's ends need nearly as many simulations as its peak.
_FOCUS_PACE = Pace(power=0.2, error_goal=np.inf)
# A draw costs the same at any depth, but the deepest are the least certain. More would not lower the emulator's error.
_PACE = Pace(power=0.1, error_goal=np.inf)
_SPARE_DEPTH = 1.0  # log units, as the rough curve can be so much too narrow
_MORE_DRAWS = 5  # times those asked for, so that their noise is small beside the emulator's error
# For the rounds of draws, whatever the deadline, as the simulations are little use without them.
_LEAST_SECONDS = 5.0


@contextmanager
def emulator_target(request: Request) -> Iterator[Target]:
    """Make the request's simulations, and fit an emulator to them."""
    marginal = PriorByDraws(request.reader, request.quantities, request.potentials)
    held = MOST_HELD * request.draws * request.chains
    with start_emulation(request.reader, held, request.options, request.trial_calls) as run:
        yield EmulatorTarget(run, marginal, request)


class EmulatorTarget(Target):
    """All the simulations are made, along the curve, before the first round of draws."""

    pace = _PACE
    run: Run

    def __init__(self, run: Run, marginal: Marginal, request: Request) -> None:
        self.run = run
        self.entropy = run.entropy
        self.marginal = marginal
        self.quantities = request.quantities
        self._rough = replace(request, depth=request.depth + _SPARE_DEPTH, draws=_FOCUS_DRAWS, chains=1)
        self._focus_tilt: Tilt | None = None
        self._posterior = np.empty(0)  # the first round's draws, which have no tilt
        self.training, self.emulator = train(run, self._focus if len(self.quantities) == 1 else None)
        self.evidence = gather_evidence(self.emulator, run.side_rng(8))
        self.deadline = max(run.deadline, time.monotonic() + _LEAST_SECONDS)

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return "max_seconds ran out" if time.monotonic() > self.deadline else ""

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Draws:
        """Return a round."""
        posterior = _EmulatedPosterior(self.emulator, self.quantities, self.run.side_rng(7, number))
        made = posterior.draw(number, tilt, _MORE_DRAWS * draws, chains)
        if number == 0:
            self._posterior = made.parameters
        return made

    def finish(self, result: Any, draws: Draws) -> Any:
        """Report on the run, and return the result with the emulator's error, after the emulator's checks."""
        report_run(self.run, self.training)
        result = with_provenance(result, provenance(self.run, self.training, self.emulator))
        result = with_emulator_error(
            result, draws.rows, self.emulator.draw_statistics(draws.parameters), None
        )
        trained_at = quantities_at(self.quantities, self.run.problem.prior, self.emulator.x)
        return checked(result, draws.rows, self.evidence, trained_at, self.findings())

    def findings(self) -> list[Finding]:
        """Return the reasons not to trust the emulator."""
        return run_findings(self.run, self.training, self.emulator, self.evidence, self._posterior)

    def _focus(self, rough: Emulator, rng: Generator) -> LogFactor | None:
        """Return the tilt that spreads the next simulations over the curve, as a rough emulator has it."""
        posterior = _EmulatedPosterior(rough, self.quantities, rng)
        rounds = TiltedRounds(posterior, self.marginal, self._rough, lambda _: rng)
        try:
            rounds.sample(self._focus_tilt, _MOST_FOCUS_STEPS)
            self._focus_tilt = rounds.next_tilt()
        except ValueError:  # a rough curve may fail where the final one will not, and the tilt may be why
            self._focus_tilt = None
        return posterior.on_values(self._focus_tilt)


@dataclass
class _EmulatedPosterior(Posterior):
    emulator: Emulator
    quantities: list[Quantity]
    rng: Generator
    pace: Pace = _FOCUS_PACE

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Draws:
        x, _ = self.emulator.equal_draws(self.rng, draws, chains, self.on_values(tilt))
        return Draws(quantities_at(self.quantities, self.emulator.problem.prior, x), x, tilt)

    def on_values(self, tilt: Tilt | None) -> LogFactor | None:
        return None if tilt is None else lambda values: tilt(self.quantities[0].evaluate(values))
