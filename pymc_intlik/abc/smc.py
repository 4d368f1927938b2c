"""Sequential Monte Carlo ABC as adaptive importance sampling.

Short stages walk the tolerance down (and any smooth terms up to full power), each fitting the proposal of
the next and handing on its draws that are within the next tolerance. The result is the last stage, a plain
importance sample from the target: no draw is resampled or moved, so errors do not pile up from stage to stage.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from .._utils.numerics import effective_size
from ..problem.prior import Prior
from ..proposals.fitting import fit_proposal
from ..proposals.proposal import Proposal
from ..simulation.driver import Run, Sampler
from ..summaries.adjustment import explained_share
from ..thresholds import ENOUGH_DRAWS
from .batches import Metric, Particles, distances, importance_batch, join, rescale, scalable

# A stage's effective draws, in `stage_size`:
_STAGE_SHARE, _LARGEST_STAGE = 1 / 8, 2000  # of the draws wanted; more no longer improve a proposal; tuned
_BUDGET_SHARE = 1 / 50  # of the simulations, as each costs about 50 over all the stages of the g-and-k
_SMALLEST_STAGE = 80  # with 60, one run in some hundreds loses one of two equal modes
_DRAWS_PER_PARAMETER, _ENOUGH_FOR_ANY = 15, 500  # to tell which parameters the data inform; tuned
_NEGLIGIBLE_WEIGHT = 0.01  # of a typical draw's
_FEWEST_TO_FIT = 40  # draws, with fewer of which one of two equal modes is soon lost
_FEWEST_TO_REFIT = 25  # a refit waits until it has twice these draws, and twice those of the last fit
# Of a draw from the stage before: about its proposal's efficiency beside the new one's; tuned.
_CARRIED_WEIGHT = 0.4
_NEARLY_DONE = 0.7  # of a stage, after which a better proposal has too little left to save
_MOST_HELD, _THINNING = 8, 0.1  # draws held per effective one wanted, and the variance that thinning may add
_MOST_STAGES = 400  # each keeps a third, so no prior needs so many
_STALL_STAGES, _STALL_PROGRESS = 8, 1e-3  # of the way left, at which pace finishing would take thousands
_NOISE_LIMITED = 2e-3  # effective draws per simulation, below which a better proposal no longer helps; tuned
# For tolerance="auto":
_NEGLIGIBLE_BLUR, _CHEAP_RATE = 0.02, 0.1  # of a variance, 1% of an interval; cheaper draws may as well go on
# A simulator without noise could go on for ever. These stages narrow each parameter about 80-fold, and more.
_AUTO_STAGES, _STAGES_PER_PARAMETER, _MOST_AUTO_STAGES = 20, 4, 60
_SPENDABLE = 0.8  # of the allowance, as the cost of the last stage is uncertain
_LAST_SURVIVALS = (0.25, 0.9)  # a last stage keeps at least the first, and is skipped above the second
_RATE_EXPONENT = 1.1  # the rate falls a little more slowly than the share kept, as the proposal tightens

SURVIVAL = 1 / 3  # of the effective size, from one stage's target to the next; tuned
_POWER_STRETCH, _TOLERANCE_STRETCH = 0.7, 0.5  # of that, at which it is cheaper to jump to the end; tuned
_TRUNCATED = 6  # heaviest weights that are made equal, as the next proposal will not repeat them
_NEAREST = 30  # distances from which their lower tail is extrapolated
# A forecast can stop a run, so it errs low: its two exponents are discounted, and it has a limit.
_DIMENSION_DISCOUNT, _STAGES_DISCOUNT, _LEAST_FORECAST_SHARE, _MOST_FORECAST_STAGES = 0.6, 0.7, 1e-6, 30


def stage_size(draws: int, parameters: int, budget: float = np.inf) -> int:
    """Return a stage's effective draws: a share of `draws` or of the `budget`, but enough to fit a proposal."""
    fewest = np.clip(_DRAWS_PER_PARAMETER * parameters, _SMALLEST_STAGE, _ENOUGH_FOR_ANY)
    return int(np.clip(min(_STAGE_SHARE * draws, _BUDGET_SHARE * budget), fewest, _LARGEST_STAGE))


def proposal_for(
    prior: Prior, particles: Particles, power: float, rng: np.random.Generator
) -> Proposal | None:
    """Fit a proposal to the target in which the likelihood, a kernel included, is raised to `power`."""
    return fit_proposal(prior, particles.x, particles.weights(power), rng, power * particles.log_like)


def _can_pool(*proposals: Proposal | None) -> bool:
    """Tell whether their weights share a scale, which needs the prior's normalising constant."""
    return all(proposal is None or proposal.prior_share > 0 for proposal in proposals)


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
    def truncated_size(self) -> float:
        """The same with outlying weights truncated, which is what counts for fitting the next proposal."""
        return effective_size(truncate(self.weights))

    @property
    def size_for_means(self) -> float:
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
        return self.particles.residuals[weights >= _NEGLIGIBLE_WEIGHT * weights @ weights]


@dataclass
class SMC(Sampler):
    """The state of a run. `wanted` is the final tolerance: inf for the model's kernel, None while it is open."""

    draws: int
    stage_draws: int
    wanted: float | None
    metric: Metric
    allowance: float = np.inf  # simulations that an open tolerance may spend
    later_draws: int = 0  # effective draws that the caller will go on to need, for the forecast
    proposal: Proposal | None = None
    least_rate: float = 0.0  # effective draws per simulation below which an open tolerance does not go
    chose_tolerance: bool = False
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
        needed = min(ENOUGH_DRAWS, self.draws, self.previous.size) if self.previous else 1
        return current if current and current.size >= needed else self.previous

    def plan(self, run: Run) -> list[int] | None:
        """Return the batches of the next round, after moving on to a new stage if this one is full."""
        if self.metric.hard and not run.problem.exact_terms:
            self.power = 1.0
        if len(self.groups[-1]) > 1:  # or there is nothing new, as when a finished run is resumed
            latest = join(self.groups[-1])
            if len(latest) > _MOST_HELD * max(self.draws, self.stage_draws):
                latest = latest.thinned(run.rng(), self.power, _THINNING)
            self.groups[-1] = [latest]
        current = self.population()
        while current and (size := self._size(current)) >= self._goal():
            if self._final() or not self._advance(run, current):
                return None
            current = self.population()

        spent = sum(self.costs)
        if current:
            doubled = len(current.particles) >= 2 * max(self.fitted_on, _FEWEST_TO_REFIT)
            if doubled and size < _NEARLY_DONE * self._goal():
                self._refit(run, current)
            # One huge weight must not set the plan: the refitted proposal will not repeat it.
            rate = max(current.truncated_size, 1) / current.proposals
            needed = (self._goal() - size) / max(size / current.proposals, rate / 2)
            # Aim short by the rate's own error, as simulations beyond the goal are wasted.
            needed *= 1.05 - 1 / np.sqrt(size + 4)
            # As the rate may yet improve.
            batch = min(needed, (4 if size < 0.05 * self._goal() else 2) * spent)
        else:
            rate = self.previous.truncated_size / self.previous.proposals if self.previous else 1.0
            size, batch = 0.0, max(self.stage_draws / rate, 4 * spent)
        self._forecast(size, 3 / spent if spent and size < 3 else rate)  # the most that so few hits allow
        return run.batches(int(max(batch, spent / 25, 32)))

    def _final(self) -> bool:
        return self.wanted is not None and self.tolerance <= self.wanted and self.power == 1

    def _size(self, current: Population) -> float:
        return current.size_for_means if self._final() else current.truncated_size

    def _goal(self) -> int:
        return self.draws if self._final() else self.stage_draws

    def _forecast(self, size: float, rate: float) -> None:
        self.forecast = (max(self.draws, self.later_draws) - (size if self._final() else 0)) / rate
        if (
            rate < _NOISE_LIMITED
            and (last := self.previous)
            and self.wanted is not None
            and not self._final()
        ):
            self.forecast *= remaining_factor(last.particles.distance, self.wanted, last.power, self.power)
        level = f"tolerance {self.tolerance:.3g}" if self.metric.hard else f"kernel power {self.power:.3g}"
        self.status = f"stage {len(self.history) + 1}, {level}, {size:.0f}/{self._goal()} draws"

    def _fit(self, run: Run, particles: Particles) -> Proposal | None:
        return proposal_for(run.problem.prior, particles, self.power, run.rng())

    def _refit(self, run: Run, current: Population) -> None:
        proposal = self._fit(run, current.particles)
        self.fitted_on = len(current.particles)
        if _can_pool(proposal, self.proposal):
            self.proposal = proposal
            self.groups.append([])
            self.costs.append(0)

    def _advance(self, run: Run, current: Population) -> bool:
        """Set the next stage's target and proposal; False if there is no way on."""
        if self._stalled():
            run.stop("stalled", "the tolerance no longer falls")
            return False
        particles, survival, last = current.particles, SURVIVAL, False
        if self.wanted is None and self.power == 1:
            survival, last = self._affordable_survival(run, current)
            self.chose_tolerance = last
            if survival >= 1:
                self.wanted = self.tolerance = min(self.tolerance, float(particles.distance.max()))
                return True
        if self.wanted is None and self.metric.learned is None and scalable(run.problem).any():
            scale = rescale(run.problem, particles.residuals, self.metric.scale)
            self.metric = replace(self.metric, scale=scale)
            particles = replace(particles, distance=distances(run.problem, particles.residuals, scale))

        if self.power < 1:
            shared = self.wanted is None or self.tolerance > self.wanted
            self.power = next_power(particles, self.power, np.sqrt(survival) if shared else survival)
            survival = min(0.9, survival * current.size / effective_size(particles.weights(self.power)))
        self.history.append(self.tolerance)
        if self.wanted is None or self.tolerance > self.wanted:
            floor = -np.inf if self.wanted is None else self.wanted
            self.tolerance = next_tolerance(particles, self.power, survival, floor, self.wanted is None)
        if last:
            self.wanted = self.tolerance

        survivors = particles[particles.distance <= self.tolerance]
        made_by = self.proposal
        if len(survivors) >= _FEWEST_TO_FIT:
            self.proposal = self._fit(run, survivors)
        elif len(particles) >= _FEWEST_TO_FIT:  # the nearest misses make up the number
            nearest = np.argsort(particles.distance, kind="stable")[:_FEWEST_TO_FIT]
            self.proposal = self._fit(run, particles[nearest])
        self.previous, self.groups, self.costs, self.fitted_on = current, [[]], [0], len(survivors)
        # Under new scales the new region reaches outside the old, so the survivors are no sample of it.
        if len(survivors) and self.metric is current.metric and _can_pool(made_by, self.proposal):
            self._carry(run, survivors, current.proposals)
        return True

    def _carry(self, run: Run, survivors: Particles, cost: int) -> None:
        """Start a stage with the last one's draws that are within its tolerance."""
        kept = survivors.thinned(run.rng(), self.power, _THINNING)
        kept.log_weight = kept.log_weight + np.log(_CARRIED_WEIGHT)
        self.groups, self.costs = [[kept], []], [max(1, round(_CARRIED_WEIGHT * cost)), 0]
        self.fitted_on = len(kept)

    def _stalled(self) -> bool:
        if self.wanted is None or self.power < 1 or len(self.history) < _STALL_STAGES:
            return len(self.history) >= _MOST_STAGES
        progress = abs(self.history[-_STALL_STAGES] - self.tolerance)
        return (
            progress < _STALL_PROGRESS * (self.tolerance - self.wanted) or len(self.history) >= _MOST_STAGES
        )

    def _affordable_survival(self, run: Run, current: Population) -> tuple[float, bool]:
        """For an open tolerance: the share of draws to keep, and whether the next stage is the last."""
        particles, prior = current.particles, run.problem.prior
        rate = max(current.size_for_means, current.truncated_size / 3) / current.proposals
        if particles.distance.max() == particles.distance.min() <= 0:
            return 1.0, True
        if len(self.history) >= min(_AUTO_STAGES + _STAGES_PER_PARAMETER * prior.size, _MOST_AUTO_STAGES):
            return 1.0, True
        blur = explained_share(prior, particles.x, particles.residuals, current.weights)
        if rate < _CHEAP_RATE and blur is not None and blur < _NEGLIGIBLE_BLUR:
            return 1.0, True
        left, draws = _SPENDABLE * (self.allowance - run.tally.simulations), max(self.draws, self.later_draws)
        if (draws + self.stage_draws) / (rate * SURVIVAL) < left and rate * SURVIVAL > self.least_rate:
            return SURVIVAL, False
        survival = (max(draws / max(left, 1), self.least_rate) / rate) ** _RATE_EXPONENT
        return (max(_LAST_SURVIVALS[0], survival) if survival < _LAST_SURVIVALS[1] else 1.0), True


def truncate(weights: np.ndarray) -> np.ndarray:
    """Cap the heaviest weights."""
    return np.minimum(weights, np.sort(weights)[-min(len(weights), _TRUNCATED)])


def next_power(particles: Particles, power: float, survival: float) -> float:
    """Raise the power as far as keeps that share of the effective size."""

    def size(log_power: float) -> float:
        return effective_size(particles.weights(np.exp(log_power)))

    lowest = np.log(max(power, 1e-300))
    wanted = survival * size(lowest)
    if size(0.0) >= _POWER_STRETCH * wanted:
        return 1.0
    return float(np.exp(optimize.bisect(lambda log_power: size(log_power) - wanted, lowest, 0.0, xtol=1e-9)))


def next_tolerance(particles: Particles, power: float, survival: float, floor: float, is_open: bool) -> float:
    """Lower the tolerance as far as keeps that share of the effective size, and at least one notch."""
    order = np.argsort(particles.distance, kind="stable")
    distance, weights = particles.distance[order], truncate(particles.weights(power))[order]
    sizes = np.cumsum(weights) ** 2 / np.maximum(np.cumsum(weights**2), 1e-300)
    within = np.searchsorted(distance, floor, "right")
    if within and sizes[within - 1] >= _TOLERANCE_STRETCH * survival * sizes[-1]:
        return floor
    tolerance = distance[np.argmax(sizes >= survival * sizes[-1])]
    top = distance[-1] - 1e-9 * abs(distance[-1])
    if tolerance >= top:  # discrete data: most draws share the largest distance
        below = distance[distance < top]
        tolerance = below[-1] if below.size else (top if top > 0 or not is_open else distance[-1])
    return float(max(tolerance, floor))


def remaining_factor(distance: np.ndarray, wanted: float, last_power: float, power: float) -> float:
    """Forecast how many times dearer a draw will be at the end, from the last stage's distances."""
    factor = max(1, SURVIVAL / _share_within(distance, wanted))
    if 0 < last_power < power < 1:
        stages_left = np.log(power) / np.log(last_power / power)
        factor /= SURVIVAL ** min(_STAGES_DISCOUNT * stages_left, _MOST_FORECAST_STAGES)
    return factor


def _share_within(distance: np.ndarray, wanted: float) -> float:
    """Estimate, generously, the share of simulations like these that would come within a tolerance."""
    within, nearest = np.count_nonzero(distance <= wanted), np.unique(np.sort(distance)[:_NEAREST])
    upper_limit = (within + 3) / len(distance)  # the rule of three
    if within or len(nearest) < _NEAREST or nearest[0] <= 0:
        return upper_limit  # ties mean discrete data, which may yet match exactly
    # The share within a small distance grows as its power, the dimension; this is Hill's estimate of it.
    dimension = -1 / np.log(nearest[:-1] / nearest[-1]).mean()
    extrapolated = _NEAREST / len(distance) * (wanted / nearest[-1]) ** (_DIMENSION_DISCOUNT * dimension)
    return min(upper_limit, max(extrapolated, _LEAST_FORECAST_SHARE))
