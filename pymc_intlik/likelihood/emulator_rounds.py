"""Rounds of `fit_likelihood` by the emulator: first of simulations along the curve, then of draws from the fit."""

import time
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.errors import held_back
from .._utils.validation import Array
from ..emulator.posterior import Fitted
from ..proposals.adaptive import LogFactor
from ..samplers.emulation.findings import findings, gather_evidence, report_run
from ..samplers.emulation.record import draw_statistics, provenance
from ..samplers.emulation.setup import train
from ..samplers.engine.driver import Run
from .emulator_error import report_checks, with_emulator_error
from .from_trace import make_curve
from .marginal_prior import MarginalPrior
from .tilting import Round, Tilt, depth_reached, next_tilt

_FOCUS_DRAWS, _MOST_FOCUS_STEPS = 3000, 2  # for the rough curve that says where the next simulations go
_FOCUS_POWER = 0.2  # of the curve, that simulations follow: its ends need nearly as many as its peak
_SPARE_DEPTH = 1.0  # log units, as the rough curve can be so much too narrow
_MORE_DRAWS = 5  # times those asked for, so that their noise is small beside the emulator's error
_LEAST_SECONDS = (
    5.0  # for the rounds of draws, whatever the deadline, as the simulations are little use without them
)


class EmulatorRounds:
    """The same interface as `AbcRounds`. All the simulations are made before the first round of draws."""

    power = 0.1  # a draw costs the same at any depth, but the deepest ones are the least certain
    error_goal = np.inf  # more draws would not lower the emulator's error
    tilted_share = 1.0

    def __init__(self, run: Run, marginal: MarginalPrior, depth: float, bounds: Any) -> None:
        self.run, self.marginal, self.depth, self.bounds = run, marginal, depth, bounds
        self.quantities = marginal.quantities
        self.draws: list[Array] = []  # of each round
        self._focus_tilt: Tilt | None = None
        if len(self.quantities) == 1:
            run.focus = self._focus
        self.training, self.fitted = train(run)
        self.evidence = gather_evidence(self.fitted, run.side_rng(8))
        self.deadline = max(run.deadline, time.monotonic() + _LEAST_SECONDS)

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return "max_seconds ran out" if time.monotonic() > self.deadline else ""

    def adopt(self, number: int, tilt: Tilt) -> Tilt:
        """Return the tilt as it is, as these draws are not kept in a checkpoint."""
        return tilt

    def can_refine(self, excess: float) -> bool:
        """Tell whether a round that only lowers the error is in order."""
        return False

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Array:
        """Return the quantities with shape (chain, draw, quantity)."""
        x, _ = self.fitted.equal_draws(
            self.run.side_rng(7, number), _MORE_DRAWS * draws, chains, self._on_values(tilt)
        )
        self.draws.append(x.reshape(-1, x.shape[2]))
        return self._evaluate(self.draws[-1]).reshape(*x.shape[:2], -1)

    def finish(self) -> dict[str, Any]:
        """Report on the run and return the curve's provenance."""
        report_run(self.run, self.training)
        return provenance(self.run, self.training, self.fitted)

    def checked(self, curve: Any, number: int) -> Any:
        """Return the curve of a round with the emulator's error, after the emulator's checks."""
        x = self.draws[number]
        curve = with_emulator_error(curve, psi := self._evaluate(x), draw_statistics(self.fitted, x), None)
        return report_checks(curve, psi, self.evidence, self._evaluate(self.fitted.x), self.findings())

    def findings(self) -> list[str]:
        """Return the reasons not to trust the emulator."""
        return findings(self.run, self.training, self.fitted, self.evidence, self.draws[0])

    def _evaluate(self, x: Array) -> Array:
        values = self.run.problem.prior.unflatten(x)
        return np.column_stack([quantity.evaluate(values) for quantity in self.quantities])

    def _on_values(self, tilt: Tilt | None) -> LogFactor | None:
        return None if tilt is None else lambda values: tilt(self.quantities[0].evaluate(values))

    def _focus(self, fitted: Fitted, rng: Generator) -> LogFactor | None:
        """Return the tilt that spreads the next simulations over the curve, as a rough emulator has it."""
        tilt, name, rounds = self._focus_tilt, self.quantities[0].name, list[Round]()
        depth = self.depth + _SPARE_DEPTH
        while not rounds or (rounds[-1].depth < depth and len(rounds) < _MOST_FOCUS_STEPS):
            psi = self._evaluate(fitted.equal_draws(rng, _FOCUS_DRAWS, 1, self._on_values(tilt))[0][0])
            try:
                with held_back():
                    prior = self.marginal.around(psi, rng)
                    curve = make_curve(psi[None], prior, [name], bounds=self.bounds, tilt=tilt)
            except ValueError:
                return None  # a rough curve may fail where the final one will not
            rounds.append(Round(psi, tilt, curve, *depth_reached(curve, depth), []))
            self._focus_tilt = tilt = next_tilt(rounds, depth, _FOCUS_POWER, bool((psi % 1 == 0).all()))
        return self._on_values(tilt)
