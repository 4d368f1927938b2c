"""The Metropolis-Hastings move of ABC-MCMC (Marjoram and others 2003), for many chains in lockstep.

Until a chain moves, its proposals are independent draws from one distribution. So a block of them can be
made and screened together, and the chain then takes the first that passes. Algorithm 2 records the state
once per proposal; Algorithm 3 records it once per move, with the number of tries as its weight. The chains
move in lockstep so that their simulations share batches.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.numerics import effective_size, resample
from ..problem.prior import Prior
from ..problem.problem import Problem
from ..problem.simulator import Policy
from ..proposals.proposal import Proposal, propose
from ..simulation.driver import Run, Sampler
from ..simulation.table import Tally
from .batches import Metric, Particles, join, simulate_batch
from .smc import Population, proposal_for

_INDEPENDENT_SHARE = 0.6  # of adaptive proposals; they cross between modes and refresh nuisance parameters
# Some small steps, which suit the posterior's narrow parts.
_STEP_SIZES, _STEP_SHARES = (1.0, 0.3), (0.7, 0.3)
_OPTIMAL_STEP = 2.38  # posterior sds, over the root of the dimension (Roberts, Gelman and Gilks 1997)
_REFIT_GROWTH = 1.2  # in tuning draws between fits of the walk, so that fitting costs little
_LEAST_WALKABLE = 0.98  # of the posterior; leaving out more would bias it beyond the usual Monte Carlo error

MAX_TRIES = 10_000  # after which Algorithm 3 records the same state again, which keeps the weights exact
FIRST_PROPOSALS, FIRST_MOVES = 10, 2  # a guess of the acceptance rate, which the first moves outweigh
# Proposals after a chain's first acceptance are wasted, so a chain looks ahead by only this part of its mean
# wait, and only while the round is small. A batched simulator makes waste cheap and small rounds dear.
_LOOK_AHEAD, _BATCHED_LOOK_AHEAD, _LEAST_LOOK_AHEAD = (0.8, 64), (2.0, 4096), 0.1


@dataclass
class Points:
    """Positions of chains, or proposals for them."""

    x: np.ndarray
    u: np.ndarray
    log_prior: np.ndarray
    log_exact: np.ndarray
    log_weight: np.ndarray  # of prior over the independent proposal

    def __getitem__(self, rows: np.ndarray | slice) -> "Points":
        return Points(*[part[rows] for part in vars(self).values()])

    def __setitem__(self, rows: np.ndarray, other: "Points") -> None:
        for name, part in vars(self).items():
            part[rows] = getattr(other, name)


@dataclass
class ChainStates:
    """Each chain's position, with the simulation that admitted it, which is never redone."""

    points: Points
    simulation: Particles


@dataclass
class Candidates:
    """The proposals that survived the prior ratio, in the order in which their chains would try them."""

    points: Points
    chain: np.ndarray
    turn: np.ndarray
    threshold: np.ndarray  # the log kernel that the simulation has to exceed


@dataclass
class Metropolis:
    """A random walk, mixed with independent proposals unless the user fixed it."""

    factor: np.ndarray
    adaptive: bool
    best_log_kernel: float  # the largest log kernel that a simulation could have
    independent: Proposal | None = None
    stock: Points | None = None  # independent proposals, made in bulk
    used: int = 0
    # Weighted moments of the states seen while tuning, about `origin`.
    origin: np.ndarray | None = None
    first: np.ndarray | None = None
    second: np.ndarray | None = None
    count: float = 0.0
    fitted_at: float = 0.0

    def propose(
        self, problem: Problem, rng: Generator, chains: ChainStates, counts: np.ndarray
    ) -> Candidates:
        """Make `counts` proposals for each chain, and drop those that no simulation could save."""
        chain = np.repeat(np.arange(len(counts)), counts)
        n, now = len(chain), chains.points[chain]
        walk = rng.random(n) >= _INDEPENDENT_SHARE if self.adaptive else np.ones(n, dtype=bool)
        new = now[np.arange(n)]
        if walk.any():
            steps = rng.standard_normal((walk.sum(), len(self.factor))) @ self.factor.T
            if self.adaptive:
                steps *= rng.choice(_STEP_SIZES, (len(steps), 1), p=_STEP_SHARES)
            new[walk] = self.evaluate(problem, now.u[walk] + steps)
        if not walk.all():
            new[~walk] = self._from_stock(problem, rng, int((~walk).sum()))
        with np.errstate(invalid="ignore"):
            ratio = np.where(walk, new.log_prior - now.log_prior, new.log_weight - now.log_weight)
            ratio += new.log_exact - now.log_exact
        threshold = chains.simulation.log_like[chain] - rng.standard_exponential(n) - ratio
        alive = np.flatnonzero(threshold < self.best_log_kernel)
        turn = np.arange(n) - np.repeat(np.cumsum(counts) - counts, counts)
        return Candidates(new[alive], chain[alive], turn[alive], threshold[alive])

    def move(
        self, problem: Problem, chains: ChainStates, block: Candidates, rows: np.ndarray, hits: Particles
    ) -> np.ndarray:
        """Move each chain to its first accepted proposal; return the block's rows that were taken.

        `rows` are the block's rows whose simulations, `hits`, came within the tolerance.
        """
        passed = np.flatnonzero(hits.log_like > block.threshold[rows])
        if not passed.size:
            return passed
        moved, first = np.unique(block.chain[rows[passed]], return_index=True)
        taken = rows[passed[first]]
        points = block.points[taken]
        if self.adaptive and np.isnan(points.log_weight).any():
            points.log_weight = self._log_weight(problem.prior, points)
        chains.points[moved] = points
        for name, value in vars(hits[passed[first]]).items():
            getattr(chains.simulation, name)[moved] = value
        return taken

    def learn(self, u: np.ndarray, weight: np.ndarray) -> None:
        """While tuning, fit the random walk to states and how long they were held (in mean holding times)."""
        if not self.adaptive:
            return
        gaps = u - self.origin
        self.first = self.first + weight @ gaps
        self.second = self.second + (gaps.T * weight) @ gaps
        self.count += float(weight.sum())
        if self.count > _REFIT_GROWTH * self.fitted_at:
            self._fit_walk()

    def evaluate(self, problem: Problem, u: np.ndarray) -> Points:
        """Return the points at `u`, on the scale that the walk uses."""
        values, log_prior = problem.prior.from_free(u, own_scale=not self.adaptive)
        x, log_exact = problem.prior.flatten(values), problem.log_exact(values)
        return Points(x, u, log_prior, log_exact, np.full(len(u), np.nan))

    def start(self, problem: Problem, rng: Generator, population: Population, n: int) -> ChainStates:
        """Place `n` chains on draws of the population."""
        points, weights = self._locate(problem, rng, population)
        rows = rng.permutation(resample(rng, weights, n))
        points, simulation = points[rows], population.particles[rows]
        simulation.log_like = (
            np.zeros(n) if population.metric.hard else simulation.log_like - points.log_exact
        )
        points.log_weight = self._log_weight(problem.prior, points)
        return ChainStates(points, simulation)

    def _locate(self, problem: Problem, rng: Generator, population: Population) -> tuple[Points, np.ndarray]:
        prior, x = problem.prior, population.particles.x
        u = prior.to_free(prior.unflatten(x), rng)
        points = self.evaluate(problem, u if self.adaptive else np.where(prior.discrete, u, x))
        weights = np.where(np.isfinite(points.log_prior + points.log_exact), population.weights, 0)
        if weights.sum() < _LEAST_WALKABLE:
            raise ValueError(
                "Part of the posterior lies so near a bound that it rounds onto it, where a chain cannot go. "
                "Use sample_smc_abc, or priors with less mass at their bounds."
            )
        return points, weights / weights.sum()

    def _fit_walk(self) -> None:
        assert self.first is not None and self.second is not None
        mean, d = self.first / self.count, len(self.first)
        covariance = self.second / self.count - np.outer(mean, mean)
        covariance += np.diag((1e-12 + max(0, 1 - self.count / (3 * d))) * np.diag(covariance) + 1e-300)
        self.factor, self.fitted_at = _OPTIMAL_STEP / np.sqrt(d) * np.linalg.cholesky(covariance), self.count

    def _log_weight(self, prior: Prior, points: Points) -> np.ndarray:
        if self.independent is None:
            return np.zeros(len(points.x))
        return self.independent.log_weight(prior, prior.unflatten(points.x), points.u)

    def _from_stock(self, problem: Problem, rng: Generator, n: int) -> Points:
        prior = problem.prior
        if self.stock is None or self.used + n > len(self.stock.x):
            size = max(n, min(2048, 2**16 // prior.size))
            values, proposed, possible = propose(prior, self.independent, rng, size)
            u = prior.to_free(values, rng)
            if self.independent is not None:
                u[:, self.independent.informed] = proposed[:, self.independent.informed]
            self.stock, self.used = self.evaluate(problem, u), 0
            possible = np.flatnonzero(possible & np.isfinite(self.stock.log_prior))
            self.stock.log_weight[:] = -np.inf
            self.stock.log_weight[possible] = self._log_weight(prior, self.stock[possible])
        self.used += n
        return self.stock[self.used - n : self.used]


def check_walkable(prior: Prior, proposal_cov: object) -> np.ndarray | None:
    """Refuse a prior that a chain cannot walk on; return the Cholesky factor of `proposal_cov`."""
    for var in prior.variables:
        if var.log_density is None:
            raise ValueError(
                f"ABC-MCMC needs a density for the prior of {var.name!r}, which has none or has point masses. "
                "Use sample_smc_abc, which only has to draw from it."
            )
        if proposal_cov is not None and var.free_shape != var.example.shape:
            raise ValueError(
                f"proposal_cov walks on the parameters' own scale, which would break the constraint on "
                f"{var.name!r}. Leave it out and the proposal adapts."
            )
    if proposal_cov is None:
        return None
    d, cov = prior.size, np.asarray(proposal_cov, dtype=float)
    if cov.shape in ((), (d,)):
        cov = np.eye(d) * cov
    symmetric = cov.shape == (d, d) and np.isfinite(cov).all() and np.allclose(cov, cov.T)
    if not symmetric or np.linalg.eigvalsh(cov)[0] <= 0:
        raise ValueError(
            f"proposal_cov must be a positive variance, {d} of them, or a positive definite {d} by {d} matrix, "
            f"for {[var.name for var in prior.variables]} flattened in that order."
        )
    return np.linalg.cholesky(cov)


def make_metropolis(
    problem: Problem, rng: Generator, population: Population, factor: np.ndarray | None
) -> Metropolis:
    """Return the move with the user's fixed walk, or one fitted to the starting population."""
    bounded = population.metric.hard or all(isinstance(s.kernel, str) for s in problem.simulators)
    move = Metropolis(np.empty(0) if factor is None else factor, factor is None, 0.0 if bounded else np.inf)
    if move.adaptive:
        points, weights = move._locate(problem, rng, population)
        u, weights = points.u[weights > 0], weights[weights > 0]
        move.origin, d = weights @ u, u.shape[1]
        move.first, move.second = np.zeros(d), np.zeros((d, d))
        move.learn(u, weights * effective_size(weights))
        # A chain holds a state for as long as its importance weight says, and the kernel is part of that.
        move.independent = proposal_for(problem.prior, population.particles, population.power, rng)
    return move


def simulate_points(
    x: np.ndarray, start: int, metric: Metric, tolerance: float, problem: Problem, rng: Any, policy: Policy
) -> tuple[tuple[np.ndarray, Particles], Tally]:
    """Simulate at `x`; return the rows within the tolerance, counted from `start`, and their simulations."""
    rows, hits, tally = simulate_batch(problem, problem.prior.unflatten(x), rng, policy, metric, tolerance)
    return (start + rows, hits), tally


@dataclass
class LockstepChains(Sampler):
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

    def plan(self, run: Run) -> list[int] | None:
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
        return run.batches(len(self.block.chain))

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
