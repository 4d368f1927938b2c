"""Many ABC-MCMC chains in lockstep, so that their simulations share batches."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._utils.weights import resample
from ..problem.problem import Problem
from ..problem.simulator import Policy
from .engine.distance import Metric, Tally, simulate_batch
from .engine.driver import Run
from .engine.particles import Particles, join
from .metropolis import Candidates, ChainStates, Metropolis
from .smc import Population

MAX_TRIES = 10_000  # after which Algorithm 3 records the same state again, which keeps the weights exact
FIRST_PROPOSALS, FIRST_MOVES = 10, 2  # a guess of the acceptance rate, which the first moves outweigh
# Proposals after a chain's first acceptance are wasted, so a chain looks ahead by only this part of its mean
# wait, and only while the round is small. A batched simulator makes waste cheap and small rounds dear.
_LOOK_AHEAD, _BATCHED_LOOK_AHEAD, _LEAST_LOOK_AHEAD = (0.8, 64), (2.0, 4096), 0.1


def simulate_points(
    x: np.ndarray, start: int, metric: Metric, tolerance: float, problem: Problem, rng: Any, policy: Policy
) -> tuple[tuple[np.ndarray, Particles], Tally]:
    """Simulate at `x`; return the rows within the tolerance, counted from `start`, and their simulations."""
    rows, hits, tally = simulate_batch(problem, problem.prior.unflatten(x), rng, policy, metric, tolerance)
    return (start + rows, hits), tally


@dataclass
class LockstepChains:
    """The state of a run. A chain's clock counts proposals (Algorithm 2) or moves (Algorithm 3)."""

    metropolis: Metropolis
    states: ChainStates
    metric: Metric
    tolerance: float
    draws: int
    tune: int
    retry: bool
    clock: np.ndarray  # negative while tuning
    tries: np.ndarray  # from the present state
    fresh: np.ndarray  # the present state was reached by the last move
    # Written only where `written` is set; Algorithm 2 repeats the previous row elsewhere.
    record: np.ndarray
    written: np.ndarray
    record_tries: np.ndarray
    proposed: float = FIRST_PROPOSALS  # with `moves`, a running guess of the acceptance rate
    moves: float = FIRST_MOVES
    sampling: bool = False
    start_simulations: int = 0
    counts: np.ndarray | None = None
    block: Candidates | None = None
    hits: list[tuple[np.ndarray, Particles]] = field(default_factory=list)
    forecast: float = 0.0
    status: str = ""

    @classmethod
    def begin(
        cls,
        metropolis: Metropolis,
        states: ChainStates,
        start: Population,
        draws: int,
        tune: int,
        retry: bool,
    ) -> "LockstepChains":
        """Set up the record, with a row of parameters, distance and residuals for each draw."""
        n, size = states.points.x.shape
        width = size + 1 + states.simulation.residuals.shape[1]
        clocks = np.full(n, -tune), np.zeros(n, dtype=int), np.ones(n, dtype=bool)
        record = np.zeros((n, draws, width)), np.zeros((n, draws), dtype=bool), np.ones((n, draws), dtype=int)
        return cls(metropolis, states, start.metric, start.tolerance, draws, tune, retry, *clocks, *record)

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch."""
        assert self.block is not None
        x = self.block.points.x[start : start + size]
        return partial(simulate_points, x, start, self.metric, self.tolerance)

    def absorb(self, result: tuple[np.ndarray, Particles], size: int) -> bool:
        """Take a batch's result."""
        if len(result[0]) or not self.hits:
            self.hits.append(result)
        return False

    def plan(self, run: Run) -> int | None:
        """Move the chains by the last block and propose the next."""
        if self.block is not None:
            self._advance(run.problem)
        if not self.sampling and (self.clock >= 0).all():
            # All chains wait here, so that none records a draw while the proposal still changes.
            self.sampling = True
            self.tries[:] = 0
            if not self.retry:
                self._write(np.arange(len(self.clock)), self.clock, self._rows())
        left = (self.draws if self.sampling else 0) - self.clock
        if not left.any():
            return None

        rate, active = self.moves / self.proposed, np.count_nonzero(left)
        part, worthwhile = _BATCHED_LOOK_AHEAD if run.problem.batched else _LOOK_AHEAD
        ahead = int(np.clip(min(part / rate, worthwhile / active), 1, None))
        most = max(1, 64 * run.problem.largest_batch // int(active))  # for the memory's sake
        ahead = min(max(ahead, int(_LEAST_LOOK_AHEAD / rate)), most)
        self.counts = np.minimum(ahead, np.where(left > 0, MAX_TRIES - self.tries, 0) if self.retry else left)
        self.block = self.metropolis.propose(run.problem, run.rng(), self.states, self.counts)
        self.forecast = float((self.draws - self.clock).sum()) / (rate if self.retry else 1)
        self.status = f"{'sampling' if self.sampling else 'tuning'}, {rate:.2%} accepted"
        return len(self.block.chain)

    def _rows(self) -> np.ndarray:
        simulation = self.states.simulation
        extra = self.record.shape[2] - self.states.points.x.shape[1] - 1
        return np.column_stack([self.states.points.x, simulation.distance, simulation.residuals[:, :extra]])

    def _write(self, chains: np.ndarray, at: np.ndarray, rows: np.ndarray) -> None:
        self.record[chains, at[chains]] = rows[chains]

    def _advance(self, problem: Problem) -> None:
        assert self.block is not None and self.counts is not None
        block, used = self.block, self.counts.copy()
        before, before_u = self._rows(), self.states.points.u.copy()
        moved = np.zeros(len(used), dtype=bool)
        if self.hits:
            rows, hits = np.concatenate([r for r, _ in self.hits]), join([h for _, h in self.hits])
            taken = self.metropolis.move(problem, self.states, block, rows, hits)
            moved[block.chain[taken]] = True
            used[block.chain[taken]] = block.turn[taken] + 1
        self.block, self.hits = None, []
        self.proposed += used.sum()
        self.moves += moved.sum()
        self.tries += used
        if not self.sampling:
            self.metropolis.learn(before_u, used * self.moves / self.proposed)

        if self.retry:
            ended = np.flatnonzero(moved | (self.tries >= MAX_TRIES))
            if self.sampling:
                self._write(ended, self.clock, before)
                self.record_tries[ended, self.clock[ended]] = self.tries[ended]
                self.written[ended, self.clock[ended]] = self.fresh[ended]
            self.clock[ended] += 1
            self.tries[ended], self.fresh[ended] = 0, moved[ended]
        else:
            self.clock += used
            if self.sampling and moved.any():
                movers = np.flatnonzero(moved)
                self._write(movers, self.clock - 1, self._rows())
                self.written[movers, self.clock[movers] - 1] = True

    def acceptance_rate(self) -> float:
        """Return the share of proposals after tuning that moved a chain."""
        done = np.arange(self.draws) < self.clock[:, None]
        return float(self.written[done].sum() / self.record_tries[done].sum())

    def result(self, rng: np.random.Generator, correct: bool) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return rows of (x, distance, residuals) by chain and draw, as far as all chains got, and statistics."""
        n = max(int(self.clock.min()), 0) if self.sampling else 0
        accepted, tries = self.written[:, :n], self.record_tries[:, :n]
        if not self.retry:
            source = np.maximum.accumulate(np.where(accepted, np.arange(n), 0), axis=1)
            stats = {"accepted": accepted, "tries": tries}
        elif correct and n:
            # Spacing the draws evenly over the tries turns the chain into a thinned Algorithm 2.
            source = np.array([resample(rng, row.astype(float), n) for row in tries])
            new = np.take_along_axis(accepted, source, 1) & (np.diff(source, axis=1, prepend=-1) > 0)
            stats = {"accepted": new, "tries": np.take_along_axis(tries, source, 1)}
        else:
            source = np.broadcast_to(np.arange(n), tries.shape)
            stats = {"accepted": accepted, "tries": tries, "retry_weight": tries.astype(float)}
        return np.take_along_axis(self.record, source[..., None], 1), stats
