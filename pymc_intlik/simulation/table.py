"""Simulations as a table, and the counts of the work that made them."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from .._utils.random_streams import position_of
from .._utils.validation import Array
from ..problem.problem import Problem
from ..problem.simulator import Policy, counting_calls


@dataclass
class Tally:
    """Counts of the work done."""

    simulations: int = 0
    not_finite: int = 0
    raised: int = 0
    smallest: float = np.inf  # distance
    noisy: int = 0  # bit i is set once Simulator i has drawn from `rng`
    lost: int = 0  # those among `raised` that hung or killed their process
    first_lost: str = ""  # what became of the first of them, and at which parameters

    @property
    def failed(self) -> int:
        """The simulations that gave no summaries."""
        return self.not_finite + self.raised

    def add(self, other: "Tally") -> None:
        """Count another batch."""
        self.simulations += other.simulations
        self.not_finite += other.not_finite
        self.raised += other.raised
        self.smallest = min(self.smallest, other.smallest)
        self.noisy |= other.noisy
        self.lost += other.lost
        self.first_lost = self.first_lost or other.first_lost


def simulate_at(x: Array, problem: Problem, rng: Generator, policy: Policy) -> tuple[Array, Tally]:
    """Run every Simulator once at each draw."""
    values, tally, parts = problem.prior.unflatten(x), Tally(len(x)), []
    for i, simulator in enumerate(problem.simulators):
        parameters = problem.parameters[i](values, rng)
        before = position_of(rng)
        with counting_calls():  # apart from the trial calls, as the tally has these
            summaries, raised = simulator.summaries(rng, len(x), parameters, policy)
        if position_of(rng) != before and not policy.lost:
            tally.noisy |= 1 << i
        parts.append(summaries)
        tally.raised = max(tally.raised, raised)
    summaries = np.hstack(parts)
    failed = ~np.isfinite(summaries).all(axis=1)
    summaries[failed], tally.not_finite = np.nan, int(failed.sum()) - tally.raised
    return summaries, tally
