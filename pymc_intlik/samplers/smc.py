"""Sequential Monte Carlo ABC as adaptive importance sampling.

Short stages walk the tolerance down (and any smooth terms up to full power), each fitting the proposal of
the next. The result is the last stage alone, a plain importance sample from the target, so an earlier
stage can cost efficiency but adds no error of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..summaries.adjustment import explained_share
from .measure import Metric, distances, rescale, scalable
from .particles import Particles, effective_size, join
from .proposal import Proposal, importance_batch
from .proposal_fit import fit_proposal

if TYPE_CHECKING:
    from .run import Run

_SURVIVAL = 1 / 3  # of the effective size, from one stage's target to the next
_MAX_STAGES = 400


def stage_size(draws: int) -> int:
    """Return the effective draws per stage on the way to `draws`: enough to fit a proposal, and to see modes."""
    return int(np.clip(draws // 8, 500, 2000))


@dataclass
class Population:
    """A weighted sample from the ABC posterior at `tolerance`, with smooth terms raised to `power`."""

    particles: Particles
    tolerance: float
    power: float
    metric: Metric
    proposals: int  # that it took

    @property
    def weights(self) -> np.ndarray:
        """Normalised weights."""
        return self.particles.weights(self.power)

    @property
    def size(self) -> float:
        """The effective number of draws."""
        return effective_size(self.weights)

    @property
    def capped_size(self) -> float:
        """The same with outlying weights capped, which is what counts for fitting the next proposal."""
        return effective_size(_capped(self.weights))

    @property
    def worth(self) -> float:
        """The independent draws that would estimate the parameters' means as well; at most `size`.

        Heavy weights lie in the tails, where they cost more than `size` admits.
        """
        weights, x = self.weights, self.particles.x
        low, high = np.quantile(x[:: max(1, len(x) // 4000)], [0.002, 0.998], axis=0)
        gaps = (x.clip(low, high) - low)[:, high > low] / (high - low)[high > low]
        squares = (gaps - weights @ gaps) ** 2
        return float(np.min(weights @ squares / (weights**2 @ squares + 1e-300), initial=self.size))

    def likely_residuals(self) -> np.ndarray:
        """Return the residuals of the draws whose weight is not negligible."""
        weights = self.weights
        return self.particles.residuals[weights >= 0.01 * weights @ weights]


@dataclass
class SMC:
    """The state of a run. `target` is the tolerance: inf for the model's kernel, None while it is open."""

    draws: int
    stage_draws: int
    target: float | None
    metric: Metric
    allowance: float = np.inf  # simulations that an open tolerance may spend
    onward: int = 0  # effective draws that the caller will go on to need, for the forecast
    proposal: Proposal | None = None
    least_rate: float = 0.0  # effective draws per simulation below which an open tolerance does not go
    chose_target: bool = False
    tolerance: float = np.inf
    power: float = 0.0
    history: list[float] = field(default_factory=list)  # tolerances of the finished stages
    previous: Population | None = None
    # This stage's draws and their cost, by the proposal that made them.
    groups: list[list[Particles]] = field(default_factory=lambda: [[]])
    costs: list[int] = field(default_factory=lambda: [0])
    fitted_on: int = 0
    forecast: float = 0.0
    status: str = ""

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch."""
        return partial(importance_batch, size, self.proposal, self.metric, self.tolerance, self.power)

    def absorb(self, particles: Particles, size: int) -> bool:
        """Take a batch's result."""
        if len(particles) or not self.groups[-1]:
            self.groups[-1].append(particles)
        self.costs[-1] += size
        return False

    def population(self) -> Population | None:
        """Return this stage's sample, less the draws of early proposals if their weights only hurt."""
        best, parts, cost = None, list[Particles](), 0
        for group, spent in zip(self.groups[::-1], self.costs[::-1], strict=True):
            parts, cost = group + parts, cost + spent
            if any(map(len, parts)):
                candidate = Population(join(parts), self.tolerance, self.power, self.metric, cost)
                best = candidate if best is None or candidate.size >= best.size else best
        return best

    def result(self) -> Population | None:
        """Return the last valid sample, also of a run that stopped early."""
        current = self.population()
        needed = min(100, self.draws, self.previous.size) if self.previous else 1
        return current if current and current.size >= needed else self.previous

    def plan(self, run: "Run") -> int | None:
        """Return the size of the next round, after moving on to a new stage if this one is full."""
        if self.metric.hard and not run.problem.exact_terms:
            self.power = 1.0
        if self.groups[-1]:
            latest = join(self.groups[-1])
            if len(latest) > 8 * max(self.draws, self.stage_draws):
                latest = latest.thinned(run.rng(), self.power, 0.1)
            self.groups[-1] = [latest]
        current = self.population()
        while current and (size := current.worth if self._final() else current.capped_size) >= self._goal():
            if self._final() or not self._advance(run, current):
                return None
            current = self.population()

        spent = sum(self.costs)
        if current:
            if len(current.particles) >= 2 * max(self.fitted_on, 50) and size < 0.7 * self._goal():
                self._refit(run, current)
            # One huge weight must not set the plan: the refitted proposal will not repeat it.
            rate = max(current.capped_size, 1) / current.proposals
            wanted = min(
                1.05 * (self._goal() - size) / max(size / current.proposals, rate / 2),
                (4 if size < 0.05 * self._goal() else 2) * spent,
            )
        else:
            rate = self.previous.capped_size / self.previous.proposals if self.previous else 1.0
            size, wanted = 0.0, max(self.stage_draws / rate, 4 * spent)
        self._forecast(size, 3 / spent if spent and size < 3 else rate)  # the most that so few hits allow
        return int(max(wanted, spent / 25, 32))

    def _final(self) -> bool:
        return self.target is not None and self.tolerance <= self.target and self.power == 1

    def _goal(self) -> int:
        return self.draws if self._final() else self.stage_draws

    def _forecast(self, size: float, rate: float) -> None:
        self.forecast = (max(self.draws, self.onward) - size * self._final()) / rate
        if rate < 2e-3 and self.previous and self.target is not None and not self._final():
            # The simulator's noise now sets the rate, so only draws within the target will count.
            self.forecast /= min(1, _share_within(self.previous.particles.distance, self.target) / _SURVIVAL)
            if 0 < self.previous.power < self.power < 1:
                stages_left = np.log(self.power) / np.log(self.previous.power / self.power)
                self.forecast /= _SURVIVAL ** min(0.7 * stages_left, 30)
        level = f"tolerance {self.tolerance:.3g}" if self.metric.hard else f"kernel power {self.power:.3g}"
        self.status = f"stage {len(self.history) + 1}, {level}, {size:.0f}/{self._goal()} draws"

    def _fit(self, run: "Run", particles: Particles) -> Proposal | None:
        weights, log_fit = particles.weights(self.power), self.power * particles.log_fit
        return fit_proposal(run.problem.prior, particles.x, weights, run.rng(), log_fit)

    def _refit(self, run: "Run", current: Population) -> None:
        proposal = self._fit(run, current.particles)
        self.fitted_on = len(current.particles)
        # Without the prior's normalising constant, the weights of two proposals cannot be pooled.
        if all(p is None or p.prior_share > 0 for p in (proposal, self.proposal)):
            self.proposal = proposal
            self.groups.append([])
            self.costs.append(0)

    def _advance(self, run: "Run", current: Population) -> bool:
        """Set the next stage's target and proposal; False if there is no way on."""
        recent = self.history[-8:] if self.target is not None and self.power == 1 else []
        stuck = len(recent) == 8 and abs(recent[0] - self.tolerance) < 1e-3 * (
            self.tolerance - (self.target or 0)
        )
        if stuck or len(self.history) >= _MAX_STAGES:
            run.stop("stalled", "the tolerance no longer falls")
            return False
        particles, survival, last = current.particles, _SURVIVAL, False
        if self.target is None and self.power == 1:
            survival, last = self._spendable(run, current)
            self.chose_target = last
            if survival >= 1:
                self.target = self.tolerance = min(self.tolerance, float(particles.distance.max()))
                return True
        if self.target is None and self.metric.learned is None and scalable(run.problem).any():
            scale = rescale(run.problem, particles.residuals, self.metric.scale)
            self.metric = replace(self.metric, scale=scale)
            particles = replace(particles, distance=distances(run.problem, particles.residuals, scale))

        if self.power < 1:
            shared = self.target is None or self.tolerance > self.target
            self.power = _next_power(particles, self.power, np.sqrt(survival) if shared else survival)
            survival = min(0.9, survival * current.size / effective_size(particles.weights(self.power)))
        self.history.append(self.tolerance)
        if self.target is None or self.tolerance > self.target:
            floor = -np.inf if self.target is None else self.target
            self.tolerance = _next_tolerance(particles, self.power, survival, floor, self.target is None)
        if last:
            self.target = self.tolerance

        survivors = particles[particles.distance <= self.tolerance]
        if len(survivors) >= 20:
            self.proposal = self._fit(run, survivors)
        self.previous, self.groups, self.costs, self.fitted_on = current, [[]], [0], len(survivors)
        return True

    def _spendable(self, run: "Run", current: Population) -> tuple[float, bool]:
        """For an open tolerance: the share of draws to keep, and whether the next stage is the last."""
        rate = max(current.worth, current.capped_size / 3) / current.proposals
        if current.particles.distance.max() == current.particles.distance.min() <= 0:
            return 1.0, True
        if len(self.history) >= 20 + 4 * min(run.problem.prior.size, 10):
            return 1.0, True  # a simulator without noise could go on for ever
        share = explained_share(run.problem.prior, current.particles, current.weights)
        if rate < 0.1 and share is not None and share < 0.02:
            return 1.0, True  # a smaller tolerance would change the posterior by little
        left = 0.8 * (self.allowance - run.tally.simulations)
        draws = max(self.draws, self.onward)
        if (draws + self.stage_draws) / (rate * _SURVIVAL) < left and rate * _SURVIVAL > self.least_rate:
            return _SURVIVAL, False
        # The rate falls a little more slowly than the share kept, as the proposal tightens too.
        survival = (max(draws / max(left, 1), self.least_rate) / rate) ** 1.1
        return (max(0.25, survival) if survival < 0.9 else 1.0), True


def _share_within(distance: np.ndarray, target: float) -> float:
    """Estimate, generously, the share of simulations like these that would come within the target."""
    within, nearest = np.count_nonzero(distance <= target), np.unique(np.sort(distance)[:30])
    share = (within + 3) / len(distance)
    if within or len(nearest) < 30 or nearest[0] <= 0:
        return share  # ties mean discrete data, which may yet match exactly
    dimension = -1 / np.log(nearest[:-1] / nearest[-1]).mean()
    return min(share, max(30 / len(distance) * (target / nearest[-1]) ** (0.6 * dimension), 1e-6))


def _capped(weights: np.ndarray) -> np.ndarray:
    return np.minimum(weights, np.sort(weights)[-min(len(weights), 6)])


def _next_power(particles: Particles, power: float, survival: float) -> float:
    """Raise the power as far as keeps that share of the effective size."""
    wanted = survival * effective_size(particles.weights(power))
    if effective_size(particles.weights()) >= 0.7 * wanted:
        return 1.0
    low, high = np.log(max(power, 1e-300)), 0.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if effective_size(particles.weights(np.exp(middle))) >= wanted else (low, middle)
        )
    return float(np.exp(high))


def _next_tolerance(
    particles: Particles, power: float, survival: float, floor: float, is_open: bool
) -> float:
    """Lower the tolerance as far as keeps that share of the effective size, and at least one notch."""
    order = np.argsort(particles.distance, kind="stable")
    distance, weights = particles.distance[order], _capped(particles.weights(power))[order]
    sizes = np.cumsum(weights) ** 2 / np.maximum(np.cumsum(weights**2), 1e-300)
    within = np.searchsorted(distance, floor, "right")
    if within and sizes[within - 1] >= 0.5 * survival * sizes[-1]:
        return floor
    tolerance = distance[np.argmax(sizes >= survival * sizes[-1])]
    top = distance[-1] - 1e-9 * abs(distance[-1])
    if tolerance >= top:  # discrete data: most draws share the largest distance
        below = distance[distance < top]
        tolerance = below[-1] if below.size else (top if top > 0 or not is_open else distance[-1])
    return float(max(tolerance, floor))
