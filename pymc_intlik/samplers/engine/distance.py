"""Simulates a batch of draws and measures how far each lands from the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from ..._utils.random_streams import position_of
from ..._utils.regression import robust_scale
from ..._utils.validation import Array
from ...problem.prior import Values, take
from ...problem.problem import Problem
from ...problem.simulator import Policy, Simulator
from .particles import Particles

_STORED_SUMMARIES = 256  # enough for the checks of misfit and blur, where nothing else needs them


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


@dataclass
class Metric:
    """How summaries become a distance, and a distance a weight."""

    hard: bool = True  # a cut on the distance, not the model's own kernel
    scale: Array | None = None  # in place of epsilon, over all summaries
    learned: Any = None  # a summaries.learned.LearnedDistance, in place of the model's distance
    all_residuals: bool = False

    def stored_columns(self, problem: Problem) -> Array:
        """Return the summaries whose residuals are kept with each draw."""
        n = problem.observed.size
        kept = n if self.all_residuals else min(n, _STORED_SUMMARIES)
        return np.linspace(0, n - 1, kept).round().astype(int)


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

    residuals = np.concatenate(kept, axis=1) - problem.observed
    if metric.learned is not None:
        keep, distance, residuals = metric.learned.measure(residuals, tolerance)
        tally.smallest = float(distance.min(initial=np.inf)) if tolerance < np.inf else np.inf
        rows, log_kernel, values = rows[keep], log_kernel[keep], take(values, keep)
    elif residuals.shape[1] > _STORED_SUMMARIES:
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
