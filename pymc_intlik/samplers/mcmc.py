"""Many ABC-MCMC chains in lockstep, so that their simulations share batches."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.problem import Problem
from ..model.simulator import Policy
from .measure import Metric, Tally, measure
from .metropolis import Block, Chains, Kernel
from .particles import Particles, join, resample

if TYPE_CHECKING:
    from .run import Run

MAX_TRIES = 10_000  # after which Algorithm 3 records the same state again, which keeps the weights exact


def simulate_points(
    x: np.ndarray,
    start: int,
    metric: Metric,
    cut: float,
    problem: Problem,
    rng: np.random.Generator,
    policy: Policy,
) -> tuple[tuple[np.ndarray, Particles], Tally]:
    """Simulate at `x`; return the rows within the cut, counted from `start`, and their simulations."""
    rows, hits, tally = measure(problem, problem.prior.unflatten(x), rng, policy, metric, cut)
    return (start + rows, hits), tally


@dataclass
class Lockstep:
    """The state of a run. A chain's clock counts proposals (Algorithm 2) or moves (Algorithm 3)."""

    kernel: Kernel
    chains: Chains
    metric: Metric
    cut: float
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
    proposed: float = 10.0  # with `moves`, a running guess of the acceptance rate
    moves: float = 2.0
    sampling: bool = False
    start_simulations: int = 0
    counts: np.ndarray | None = None
    block: Block | None = None
    hits: list[tuple[np.ndarray, Particles]] = field(default_factory=list)
    forecast: float = 0.0
    status: str = ""

    @classmethod
    def begin(
        cls,
        kernel: Kernel,
        chains: Chains,
        metric: Metric,
        cut: float,
        draws: int,
        tune: int,
        retry: bool,
        residuals: bool,
    ) -> "Lockstep":
        """Set up the record, with room for the simulations' residuals if asked."""
        n, width = chains.points.x.shape
        width += 1 + chains.simulation.residuals.shape[1] * residuals
        clocks = np.full(n, -tune), np.zeros(n, dtype=int), np.ones(n, dtype=bool)
        record = np.zeros((n, draws, width)), np.zeros((n, draws), dtype=bool), np.ones((n, draws), dtype=int)
        return cls(kernel, chains, metric, cut, draws, tune, retry, *clocks, *record)

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch."""
        assert self.block is not None
        return partial(
            simulate_points, self.block.points.x[start : start + size], start, self.metric, self.cut
        )

    def absorb(self, result: tuple[np.ndarray, Particles], size: int) -> bool:
        """Take a batch's result."""
        if len(result[0]) or not self.hits:
            self.hits.append(result)
        return False

    def plan(self, run: "Run") -> int | None:
        """Move the chains by the last block and propose the next."""
        if self.block is not None:
            self._advance(run.problem)
        if not self.sampling and (self.clock >= 0).all():
            # All chains wait here, so that none records a draw while the kernel still changes.
            self.sampling = True
            self.tries[:] = 0
            if not self.retry:
                self._write(np.arange(len(self.clock)), self.clock, self._rows())
        left = (self.draws if self.sampling else 0) - self.clock
        if not left.any():
            return None

        # Proposals after a chain's first acceptance are wasted, so the look-ahead is a part of the mean wait.
        rate, active = self.moves / self.proposed, np.count_nonzero(left)
        part, worthwhile = (2.0, 4096) if run.problem.batched else (0.8, 64)
        ahead = int(np.clip(min(part / rate, worthwhile / active), 1, None))
        ahead = min(max(ahead, int(0.1 / rate)), max(1, 64 * run.problem.largest_batch // int(active)))
        self.counts = np.minimum(ahead, np.where(left > 0, MAX_TRIES - self.tries, 0) if self.retry else left)
        self.block = self.kernel.propose(run.problem, run.rng(), self.chains, self.counts)
        self.forecast = float((self.draws - self.clock).sum()) / (rate if self.retry else 1)
        self.status = f"{'sampling' if self.sampling else 'tuning'}, {rate:.2%} accepted"
        return len(self.block.chain)

    def _rows(self) -> np.ndarray:
        simulation = self.chains.simulation
        extra = self.record.shape[2] - self.chains.points.x.shape[1] - 1
        return np.column_stack([self.chains.points.x, simulation.distance, simulation.residuals[:, :extra]])

    def _write(self, chains: np.ndarray, at: np.ndarray, rows: np.ndarray) -> None:
        self.record[chains, at[chains]] = rows[chains]

    def _advance(self, problem: Problem) -> None:
        assert self.block is not None and self.counts is not None
        block, used = self.block, self.counts.copy()
        before, before_u = self._rows(), self.chains.points.u.copy()
        moved = np.zeros(len(used), dtype=bool)
        if self.hits:
            rows, hits = np.concatenate([r for r, _ in self.hits]), join([h for _, h in self.hits])
            taken = self.kernel.move(problem, self.chains, block, rows, hits)
            moved[block.chain[taken]] = True
            used[block.chain[taken]] = block.turn[taken] + 1
        self.block, self.hits = None, []
        self.proposed += used.sum()
        self.moves += moved.sum()
        self.tries += used
        if not self.sampling:
            self.kernel.learn(before_u, used * self.moves / self.proposed)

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
        n = max(int(self.clock.min()), 0) * self.sampling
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
