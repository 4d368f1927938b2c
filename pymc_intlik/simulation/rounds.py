"""Rounds that fill a table of simulations. A subclass is a source of simulations: it says where the next ones go."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from .._utils.validation import Array
from ..problem.problem import Problem
from ..problem.simulator import counting_calls
from .driver import Run, Sampler
from .reporting import noise_sources
from .table import Simulations, simulate_at

_FIRST_LOOK = 16  # simulations, after which it is known whether there is noise
_NOISE_TRIALS = 9  # the most simulations that finding that out can take


@dataclass
class TableRounds(Sampler):
    """The state of a run: the simulations that are done, and after them those that are planned."""

    x: Array
    summaries: Array
    done: int = 0
    rounds: int = 0
    noise_sources: list[str] | None = None
    forecast: float = 0.0
    status: str = ""

    @classmethod
    def begin(cls, problem: Problem, **given: Any) -> Self:
        """Return the state before any simulation."""
        return cls(np.empty((0, problem.prior.size)), np.empty((0, problem.observed.size)), **given)

    @abstractmethod
    def next_round(self, run: Run, left: int) -> Array:
        """Return the parameters of the next simulations, given how many are `left` of the budget."""

    def describe(self, run: Run) -> str:
        """Return the progress bar's status."""
        return "simulating data sets"

    @property
    def table(self) -> Simulations:
        """The finished simulations."""
        return Simulations(self.x[: self.done], self.summaries[: self.done], self.noise_sources)

    def noisy_table(self, run: Run) -> Simulations:
        """Return the same as data would be, with the kernel's noise where the simulator has none."""
        return self.table.with_kernel_noise(run.problem, partial(run.side_rng, 5))

    def plan(self, run: Run) -> list[int] | None:
        """Return the next batches of the planned simulations, after planning a round if there are none."""
        budget = int(run.options.max_simulations or 0)
        if self.noise_sources is None and budget - run.tally.simulations >= _NOISE_TRIALS:
            self._find_noise(run)
        self.forecast = left = budget - run.tally.simulations
        if left <= 0:
            return None
        if self.done == len(self.x):
            x = self.next_round(run, left)
            self.x, self.rounds = np.vstack([self.x, x]), self.rounds + 1
            self.summaries = np.vstack([self.summaries, np.full((len(x), self.summaries.shape[1]), np.nan)])
        self.status = self.describe(run)
        first_look = not self.done and not run.prefers_large_rounds
        return run.batches(min(len(self.x) - self.done, left, _FIRST_LOOK if first_look else left))

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch. A round's jobs are all made before its first result is absorbed."""
        return partial(simulate_at, self.x[self.done + start :][:size])

    def absorb(self, summaries: Array, size: int) -> bool:
        """Take a batch's result."""
        self.summaries[self.done : self.done + size] = summaries
        self.done += size
        return False

    def leave_out(self, size: int) -> None:
        """Drop the next planned simulations, so that later ones can be absorbed."""
        rows = slice(self.done, self.done + size)
        self.x, self.summaries = np.delete(self.x, rows, axis=0), np.delete(self.summaries, rows, axis=0)

    def _find_noise(self, run: Run) -> None:
        if not len(x := self.table.x[self.table.succeeded]):
            return
        with counting_calls() as calls:
            sources = noise_sources(run, x)
        run.charge(max(calls.values(), default=0))
        for simulator, source in zip(run.problem.simulators, sources, strict=True):
            if source == "none" and callable(simulator.kernel):
                raise ValueError(
                    f"{simulator.name!r} has no noise of its own, so its kernel is the noise, and the emulator can "
                    'draw only from distance="gaussian" or "laplace". Add the noise in the simulator, or use SMC.'
                )
        self.noise_sources = sources
