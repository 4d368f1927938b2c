"""Simulations as a table, and the counts of the work that made them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from .._utils.random_streams import position_of
from .._utils.validation import Array
from ..problem.problem import Problem
from ..problem.simulator import Policy, counting_calls

# Pairs of simulations in each round that share their parameters, which shows any one summary that has no noise.
TWINS = 4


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


@dataclass(frozen=True)
class Simulations:
    """Parameters and their summaries, a row for each simulation. The emulator, its checks and a calibration read it."""

    x: Array
    summaries: Array  # NaN where a simulation failed
    noise_sources: list[str] | None = None  # of each Simulator, as `noise_sources` finds them

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array | slice) -> "Simulations":
        return Simulations(self.x[rows], self.summaries[rows], self.noise_sources)

    @property
    def succeeded(self) -> Array:
        """Whether each gave summaries."""
        return np.isfinite(self.summaries[:, 0])

    @cached_property
    def digest(self) -> str:
        """A short name for its contents."""
        digest = hashlib.sha256(repr((self.x.shape, self.summaries.shape)).encode())
        for part in (self.x, self.summaries):
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()[:16]

    def noise_free(self, problem: Problem) -> Array:
        """Mark the summaries that have no noise: all of such a simulator, and any other on which all twins agree."""
        first, second = self._twins()
        marked = (self.summaries[first] == self.summaries[second]).all(axis=0)
        # Counts may agree by chance, and a constant needs no noise. Neither takes many values.
        for j in np.flatnonzero(marked):
            marked[j] = len(np.unique(self.summaries[first, j])) >= max(TWINS, len(first) / 2)
        for (_, columns), source in zip(problem.summary_columns, self.noise_sources or [], strict=False):
            marked[columns] |= source == "none"
        return marked

    def _twins(self) -> tuple[Array, Array]:
        """Return one pair of rows for each set of parameters that has succeeded twice, wherever the two lie."""
        ordered = np.sort(keys := mixed(self.x))
        rows = np.flatnonzero(self.succeeded & np.isin(keys, ordered[1:][np.diff(ordered) == 0]))
        rows = rows[np.argsort(keys[rows], kind="stable")]
        same = (self.x[rows[:-1]] == self.x[rows[1:]]).all(axis=1)
        pairs = np.flatnonzero(same & ~np.r_[False, same][:-1])
        return rows[pairs], rows[pairs + 1]

    def with_kernel_noise(self, problem: Problem, rng_of: Callable[[int], Generator]) -> "Simulations":
        """Add noise from its simulator's kernel to each summary that has none. Each Simulator has its own stream."""
        if not (noise_free := self.noise_free(problem)).any():
            return self
        summaries = self.summaries.copy()
        for i, (simulator, columns) in enumerate(problem.summary_columns):
            draw = rng_of(i).laplace if simulator.kernel == "laplace" else rng_of(i).normal
            noise = simulator.epsilon * draw(size=(len(self), simulator.observed.size))
            summaries[:, columns] += np.where(noise_free[columns], noise, 0)
        return replace(self, summaries=summaries)


def mixed(rows: Array) -> Array:
    """Return one number for each row, by which equal rows sort together. It does not depend on their order."""
    total = np.zeros(len(rows))
    for j, column in enumerate(rows.T):
        total += np.nan_to_num(column) / (np.nanmax(np.abs(column), initial=0) or 1) / np.sqrt(j + np.pi)
    return total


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
