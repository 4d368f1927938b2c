"""Rejection ABC (the paper's Algorithm 1), holding no more than the draws it will return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..problem.prior import take
from ..problem.problem import Problem
from ..problem.simulator import Policy
from ..proposals.proposal import propose_possible
from ..simulation.driver import Run, Sampler
from ..simulation.table import Tally
from ..thresholds import FEWEST_DRAWS
from .batches import Metric, Particles, join, simulate_batch

DEFAULT_QUANTILE = 0.01  # the customary share of the prior's simulations to keep
_ROUNDING = 1e-12  # relative: discrete distances that are equal can differ by so much
_CLOSEST = 100  # draws held beyond the tolerance, to return if it proves out of reach


def rejection_batch(
    n: int, metric: Metric, tolerance: float, bound: float, problem: Problem, rng: Any, policy: Policy
) -> tuple[tuple[Particles, float, float], Tally]:
    """Return the draws that may be accepted, the largest log_like, and the log of the summed exact terms.

    A draw is accepted with chance exp(log_like - bound). The bound is the largest log_like of the run, so it
    can rise later; each draw therefore keeps log_like - log U, in `log_weight`, to be compared with it.
    """
    values, _ = propose_possible(problem.prior, None, rng, n)
    exact = problem.log_exact(values)
    smooth = bool(problem.exact_terms) or not metric.hard
    # The slack is -log U, by which a draw may fall short of the bound.
    slack = rng.standard_exponential(len(exact)) if smooth else np.ones(len(exact))
    top = exact.max(initial=-np.inf) if metric.hard else -np.inf
    mass = float(np.logaddexp.reduce(exact, initial=-np.inf)) if smooth else np.log(max(len(exact), 1e-300))
    if problem.exact_terms:
        hopeful = exact + slack > (max(bound, top) if metric.hard else -np.inf)
        values, exact, slack = take(values, hopeful), exact[hopeful], slack[hopeful]
    rows, particles, tally = simulate_batch(problem, values, rng, policy, metric, tolerance)
    particles.log_like = particles.log_like + exact[rows]
    particles.log_weight = particles.log_like + slack[rows]
    top = max(top, particles.log_like.max(initial=-np.inf))
    return (particles[particles.log_weight > max(bound, top)], float(top), mass), tally


@dataclass
class Rejection(Sampler):
    """The state of a run. `wanted` is the final tolerance: inf for the model's kernel, None with a quantile."""

    draws: int
    wanted: float | None
    quantile: float | None
    metric: Metric
    kept: Particles | None = None
    tolerance: float = np.inf
    bound: float = -np.inf
    log_mass: float = -np.inf
    proposals: int = 0
    round_limits: tuple[float, float] = (np.inf, -np.inf)  # tolerance and bound, fixed for a round
    forecast: float = 0.0
    status: str = ""

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch."""
        return partial(rejection_batch, size, self.metric, *self.round_limits)

    def absorb(self, result: tuple[Particles, float, float], size: int) -> bool:
        """Take a batch's result; True once there are enough draws."""
        particles, top, mass = result
        self.proposals += size
        self.log_mass = float(np.logaddexp(self.log_mass, mass))
        particles = particles[particles.distance <= self.tolerance + _ROUNDING * abs(self.tolerance)]
        if self.kept is None or len(particles) or top > self.bound:
            self.bound = max(self.bound, top)
            kept = particles if self.kept is None else join([self.kept, particles])
            kept = kept[kept.log_weight > self.bound]
            room = self.draws if self.wanted is None else min(self.draws, _CLOSEST)
            floor = -np.inf if self.wanted is None else self.wanted
            if len(kept) >= room and self.tolerance > floor:
                self.tolerance = max(floor, float(np.partition(kept.distance, room - 1)[room - 1]))
                # Draws tied at the tolerance count in full, or it would be a mixture of two tolerances.
                tied = np.isclose(kept.distance, self.tolerance, rtol=_ROUNDING, atol=0)
                held = (kept.distance < self.tolerance) & ~tied | (tied & (np.cumsum(tied) <= self.draws))
                kept = kept[held]
            self.kept = kept
        return self._missing() <= 0

    def accepted(self) -> int:
        """Count the draws within the tolerance."""
        if self.kept is None:
            return 0
        return (
            min(len(self.kept), self.draws)
            if self.wanted is None
            else int((self.kept.distance <= self.wanted).sum())
        )

    def _missing(self) -> float:
        """Estimate the proposals still needed; optimistic while there are almost no hits."""
        hits = self.accepted()
        if self.quantile is not None:
            # The quantile is of the draws that the exact terms let through.
            passed = np.exp(self.log_mass - self.bound) if self.log_mass > -np.inf else 0.0
            short = round(self.draws / self.quantile - passed)
            if short > 0:
                return short * max(self.proposals, 3) / max(passed, 3)
        return (self.draws - hits) * max(self.proposals, 3) / max(hits, 3)

    def plan(self, run: Run) -> list[int] | None:
        """Return the batches of the next round."""
        self.forecast = self._missing()
        if self.forecast <= 0:
            return None
        self.round_limits = self.tolerance, self.bound
        self.status = f"{self.accepted()}/{self.draws} draws"
        size = self.forecast if self.quantile else max(1.1 * self.forecast, self.proposals / 20)
        return run.batches(int(np.ceil(min(size, max(4 * self.proposals, 256)))))

    def result(self) -> tuple[Particles, float] | None:
        """Return the draws and their tolerance; the closest draws if too few came within the one wanted."""
        if self.kept is None or not len(self.kept):
            return None
        kept = self.kept
        if self.wanted is not None and self.accepted() >= min(self.draws, FEWEST_DRAWS, len(kept)):
            return kept[kept.distance <= self.wanted][: self.draws], self.wanted
        if self.accepted() < self.draws or self._missing() > 0:
            # Of a short run, only the nearest few say anything about the data.
            count = max(FEWEST_DRAWS, int((self.quantile or DEFAULT_QUANTILE) * self.proposals))
            last = np.sort(kept.distance)[min(count, len(kept)) - 1]
            kept = kept[kept.distance <= last + _ROUNDING * abs(last)]
        # The earliest are a fair sample of those within it.
        return kept[: self.draws], float(kept.distance.max())


def pilot_draws(run: Run, n: int) -> Particles | None:
    """Return `n` simulations from the prior, with all their residuals."""
    result = run.drive("pilot", Rejection(n, None, 1.0, Metric(all_residuals=True))).result()
    return None if result is None else result[0]
