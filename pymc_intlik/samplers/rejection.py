"""Rejection ABC (the paper's Algorithm 1), holding no more than the draws it will return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.prior import take
from ..model.problem import Problem
from ..model.simulator import Policy
from .measure import Metric, Tally, measure
from .particles import Particles, join
from .proposal import propose

if TYPE_CHECKING:
    from .run import Run

_CLOSEST = 100  # draws held beyond the tolerance, to return if it proves out of reach


def rejection_batch(
    n: int,
    metric: Metric,
    cut: float,
    bound: float,
    problem: Problem,
    rng: np.random.Generator,
    policy: Policy,
) -> tuple[tuple[Particles, float, float], Tally]:
    """Return the draws that may be accepted, the largest log fit, and the log of the summed exact terms.

    A draw is accepted with chance exp(log fit - bound). The bound is the largest log fit of the run, so it
    can rise later; each draw therefore keeps log fit - log U, in `log_weight`, to be compared with it.
    """
    values, _, possible = propose(problem.prior, None, rng, n)
    if not possible.all():
        values = take(values, possible)
    exact = problem.log_exact(values)
    smooth = bool(problem.exact_terms) or not metric.hard
    luck = rng.standard_exponential(len(exact)) if smooth else np.ones(len(exact))
    top = exact.max(initial=-np.inf) if metric.hard else -np.inf
    mass = float(np.logaddexp.reduce(exact, initial=-np.inf)) if smooth else np.log(max(len(exact), 1e-300))
    if problem.exact_terms:
        hopeful = exact + luck > (max(bound, top) if metric.hard else -np.inf)
        values, exact, luck = take(values, hopeful), exact[hopeful], luck[hopeful]
    rows, particles, tally = measure(problem, values, rng, policy, metric, cut)
    particles.log_fit = particles.log_fit + exact[rows]
    particles.log_weight = particles.log_fit + luck[rows]
    top = max(top, particles.log_fit.max(initial=-np.inf))
    return (particles[particles.log_weight > max(bound, top)], float(top), mass), tally


@dataclass
class Rejection:
    """The state of a run. `target` is the tolerance: inf for the model's kernel, None with a quantile."""

    draws: int
    target: float | None
    quantile: float | None
    metric: Metric
    kept: Particles | None = None
    cut: float = np.inf
    bound: float = -np.inf
    log_mass: float = -np.inf
    proposals: int = 0
    round_limits: tuple[float, float] = (np.inf, -np.inf)  # cut and bound, fixed for a round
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
        particles = particles[particles.distance <= self.cut]
        if self.kept is None or len(particles) or top > self.bound:
            self.bound = max(self.bound, top)
            kept = particles if self.kept is None else join([self.kept, particles])
            kept = kept[kept.log_weight > self.bound]
            room = self.draws if self.target is None else min(self.draws, _CLOSEST)
            floor = -np.inf if self.target is None else self.target
            if len(kept) >= room and self.cut > floor:
                # Of draws tied at the cut the earliest stay, which is a random choice.
                order = np.argsort(kept.distance, kind="stable")
                self.cut = max(floor, float(kept.distance[order[room - 1]]))
                kept = kept[np.sort(order[: max(room, int((kept.distance <= floor).sum()))])]
            self.kept = kept
        return self._missing() <= 0

    def accepted(self) -> int:
        """Count the draws within the tolerance."""
        if self.kept is None:
            return 0
        return len(self.kept) if self.target is None else int((self.kept.distance <= self.target).sum())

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

    def plan(self, run: "Run") -> int | None:
        """Return the size of the next round."""
        self.forecast = self._missing()
        if self.forecast <= 0:
            return None
        self.round_limits = self.cut, self.bound
        self.status = f"{self.accepted()}/{self.draws} draws"
        wanted = self.forecast if self.quantile else max(1.1 * self.forecast, self.proposals / 20)
        return int(np.ceil(min(wanted, max(4 * self.proposals, 256))))

    def result(self) -> tuple[Particles, float] | None:
        """Return the draws and their tolerance; the closest draws if too few came within the target."""
        if self.kept is None or not len(self.kept):
            return None
        kept = self.kept
        if self.target is not None and self.accepted() >= min(self.draws, 20, len(kept)):
            return kept[kept.distance <= self.target][: self.draws], self.target
        if self.accepted() < self.draws or self._missing() > 0:
            # Of a short run, only the nearest few say anything about the data.
            share = self.quantile or 0.01
            kept = kept[
                np.sort(np.argsort(kept.distance, kind="stable")[: max(20, int(share * self.proposals))])
            ]
        return kept, float(kept.distance.max())


def pilot_draws(run: "Run", n: int) -> Particles | None:
    """Return `n` simulations from the prior, with all their residuals."""
    result = run.drive("pilot", Rejection(n, None, 1.0, Metric(all_residuals=True))).result()
    return None if result is None else result[0]
