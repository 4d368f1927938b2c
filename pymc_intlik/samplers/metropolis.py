"""The Metropolis-Hastings move of ABC-MCMC (Marjoram and others 2003), for any number of chains at once.

Until a chain moves, its proposals are independent draws from one distribution. So a block of them can be
made and screened together, and the chain then takes the first that passes. Algorithm 2 records the state
once per proposal; Algorithm 3 records it once per move, with the number of tries as its weight.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.random import Generator

from .._utils.weights import effective_size, resample
from ..problem.prior import Prior
from ..problem.problem import Problem
from ..proposals.proposal import Proposal, propose
from .engine.particles import Particles
from .smc import Population, proposal_for

_INDEPENDENT_SHARE = 0.6  # of adaptive proposals; they cross between modes and refresh nuisance parameters
# Some small steps, which suit the posterior's narrow parts.
_STEP_SIZES, _STEP_SHARES = (1.0, 0.3), (0.7, 0.3)
_OPTIMAL_STEP = 2.38  # posterior sds, over the root of the dimension (Roberts, Gelman and Gilks 1997)
_REFIT_GROWTH = 1.2  # in tuning draws between fits of the walk, so that fitting costs little
_LEAST_WALKABLE = 0.98  # of the posterior; leaving out more would bias it beyond the usual Monte Carlo error


@dataclass
class Points:
    """Positions of chains, or proposals for them."""

    x: np.ndarray
    u: np.ndarray
    log_prior: np.ndarray
    log_exact: np.ndarray
    log_weight: np.ndarray  # of prior over the independent proposal

    def __getitem__(self, rows: np.ndarray | slice) -> "Points":
        return Points(*[field[rows] for field in vars(self).values()])

    def __setitem__(self, rows: np.ndarray, other: "Points") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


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
