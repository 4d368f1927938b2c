"""Simulates a batch of draws, measures how far each lands from the data, and weighs those that are near."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.numerics import normalise, robust_scale
from .._utils.random_streams import position_of
from .._utils.validation import Array
from ..problem.prior import Values, take
from ..problem.problem import Problem
from ..problem.simulator import Policy, Simulator
from ..proposals.proposal import Proposal, propose_possible
from ..simulation.table import Tally

_STORED_SUMMARIES = 256  # enough for the checks of misfit and blur, where nothing else needs them

_THINNING = 0.05  # variance added by dropping light draws, which would otherwise fill the memory


@dataclass
class Particles:
    """Draws with their simulations; every field has one row per draw."""

    x: np.ndarray
    log_weight: np.ndarray  # log of prior over proposal
    log_like: np.ndarray  # the exact terms, plus the log kernel unless the tolerance is a hard cut
    distance: np.ndarray
    residuals: np.ndarray  # simulated minus observed summaries

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Particles":
        return Particles(*[field[rows] for field in vars(self).values()])

    def weights(self, power: float = 1.0) -> np.ndarray:
        """Return normalised weights for the target in which the likelihood is raised to `power`."""
        return normalise(self.log_weight + power * self.log_like)

    def thinned(self, rng: np.random.Generator, power: float, share: float) -> "Particles":
        """Drop most light draws without bias (rejection control), adding at most `share` to the variance."""
        weights = self.weights(power)
        chance = np.minimum(1, weights / (share * weights @ weights)) if len(self) else weights
        keep = rng.random(len(self)) < chance
        kept = self[keep]
        kept.log_weight = kept.log_weight - np.log(chance[keep])
        return kept


def join(parts: Sequence[Particles]) -> Particles:
    """Concatenate particles."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    return Particles(*map(np.concatenate, zip(*[vars(part).values() for part in parts], strict=True)))


@dataclass
class Metric:
    """How summaries become a distance, and a distance a weight."""

    hard: bool = True  # a cut on the distance, not the model's own kernel
    scale: Array | None = None  # in place of epsilon, over all summaries
    learned: Any = None  # a summaries.learned.LearnedDistance, in place of the model's distance
    all_residuals: bool = False

    @property
    def most_stored(self) -> float:
        """How many residuals may be kept with each draw."""
        return np.inf if self.all_residuals else _STORED_SUMMARIES

    def stored_columns(self, problem: Problem) -> Array:
        """Return the summaries whose residuals are kept with each draw."""
        n = problem.observed.size
        return np.linspace(0, n - 1, int(min(n, self.most_stored))).round().astype(int)


def scalable(problem: Problem) -> Array:
    """Mark the summaries whose Simulator has a built-in kernel and left epsilon at 1."""
    flags = [isinstance(s.kernel, str) and bool((s.epsilon == 1).all()) for s in problem.simulators]
    return np.repeat(flags, [s.observed.size for s in problem.simulators])


def rescale(problem: Problem, residuals: Array, previous: Array | None) -> Array:
    """Return epsilon for every summary, with a robust scale where the model left it at 1."""
    spread = robust_scale(residuals)
    return np.where(
        scalable(problem) & (spread > 0), spread, problem.epsilon if previous is None else previous
    )


def distances(problem: Problem, residuals: Array, scale: Array | None) -> Array:
    """Measure stored residuals again, under other scales."""
    summaries = residuals + problem.observed
    with np.errstate(all="ignore"):
        parts = [
            simulator.distance(summaries[:, columns], None if scale is None else scale[columns])[0]
            for simulator, columns in problem.summary_columns
        ]
    return parts[0] if len(parts) == 1 else np.hypot.reduce(parts)


def simulate_batch(
    problem: Problem, values: Values, rng: Generator, policy: Policy, metric: Metric, tolerance: float
) -> tuple[Array, Particles, Tally]:
    """Simulate once per draw; return the rows within `tolerance`, their particles and the counts.

    The particles' `log_like` is the log kernel (0 under a hard cut) and their `log_weight` is 0.
    """
    n = len(next(iter(values.values())))
    tally, rows = Tally(n), np.arange(n)
    distance, log_kernel, kept = np.zeros(n), np.zeros(n), []
    for i, (simulator, columns) in enumerate(problem.summary_columns):
        if not len(rows):
            return rows, _nothing(problem), tally
        before = position_of(rng)
        summaries, raised = simulator.summaries(rng, len(rows), problem.parameters[i](values, rng), policy)
        if position_of(rng) != before and not policy.lost:
            tally.noisy |= 1 << i
        scale = simulator.epsilon if metric.scale is None else metric.scale[columns]
        with np.errstate(all="ignore"):
            own, own_kernel = simulator.distance(summaries, scale)
        failed = _count_failures(summaries, own, raised, tally)
        if metric.learned is not None:
            keep = np.flatnonzero(~failed)
        else:
            distance = np.hypot(distance, own) if i else own
            if i == len(problem.simulators) - 1:
                tally.smallest = float(np.fmin.reduce(distance, initial=np.inf))
            # A draw that is already too far away need not run the next simulator.
            keep = np.flatnonzero(distance <= _with_slack(tolerance, simulator, scale))
        kept.append(summaries)
        if not metric.hard:
            log_kernel = log_kernel + own_kernel
        if len(keep) < len(rows):
            rows, distance, log_kernel, *kept = (part[keep] for part in (rows, distance, log_kernel, *kept))
            values = take(values, keep)
    if not len(rows):
        return rows, _nothing(problem), tally

    summaries = np.concatenate(kept, axis=1)
    if metric.learned is not None:
        summaries -= metric.learned.offset(problem.observed)
        keep, distance, residuals = metric.learned.measure(summaries, tolerance)
        tally.smallest = float(distance.min(initial=np.inf)) if tolerance < np.inf else np.inf
        rows, log_kernel, values = rows[keep], log_kernel[keep], take(values, keep)
    elif (residuals := summaries - problem.observed).shape[1] > _STORED_SUMMARIES:
        residuals = residuals[:, metric.stored_columns(problem)]
    x, distance = problem.prior.flatten(values), np.minimum(distance, tolerance)
    return rows, Particles(x, np.zeros(len(x)), log_kernel, distance, residuals), tally


def _count_failures(summaries: Array, distance: Array, raised: int, tally: Tally) -> Array:
    failed = ~np.isfinite(distance)
    if failed.any():
        # An infinite distance from finite summaries is merely far away.
        failed[failed] = np.isnan(distance[failed]) | ~np.isfinite(summaries[failed]).all(axis=1)
        tally.not_finite += int(failed.sum()) - raised
        tally.raised += raised
    return failed


def _with_slack(tolerance: float, simulator: Simulator, scale: Array) -> float:
    """Allow for rounding, which must not decide whether 31/12 - 25/12 is within 0.5."""
    slack = 1e-12 * abs(tolerance) + 1e-15 * np.abs(simulator.observed.ravel() / scale).sum()
    return min(tolerance + slack, np.finfo(float).max)


def _nothing(problem: Problem) -> Particles:
    empty = np.empty(0)
    return Particles(np.empty((0, problem.prior.size)), empty, empty, empty, np.empty((0, 0)))


def importance_batch(
    n: int,
    proposal: Proposal | None,
    metric: Metric,
    tolerance: float,
    power: float,
    problem: Problem,
    rng: np.random.Generator,
    policy: Policy,
) -> tuple[Particles, Tally]:
    """Propose and simulate `n` draws; return those within the tolerance, weighted."""
    values, u = propose_possible(problem.prior, proposal, rng, n)
    exact = problem.log_exact(values)
    if not (possible := np.isfinite(exact)).all():
        values, u, exact = take(values, possible), u[possible], exact[possible]
    rows, particles, tally = simulate_batch(problem, values, rng, policy, metric, tolerance)
    particles.log_like = particles.log_like + exact[rows]
    if proposal is not None:
        particles.log_weight = proposal.log_weight(problem.prior, take(values, rows), u[rows])
    particles = particles[np.isfinite(particles.log_weight + particles.log_like)]
    if power > 0 and (problem.exact_terms or not metric.hard):
        particles = particles.thinned(rng, power, _THINNING)
    return particles, tally
