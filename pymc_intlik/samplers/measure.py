"""Simulates a batch of draws and measures how far each lands from the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.prior import Values, take
from ..model.problem import Problem
from ..model.simulator import Policy
from .particles import Particles, robust_scale

_STORED_SUMMARIES = 256  # enough for the misfit check, where nothing else needs them


@dataclass
class Tally:
    """Counts of the work done."""

    simulations: int = 0
    not_finite: int = 0
    raised: int = 0
    smallest: float = np.inf  # distance

    def add(self, other: "Tally") -> None:
        """Count another batch."""
        self.simulations += other.simulations
        self.not_finite += other.not_finite
        self.raised += other.raised
        self.smallest = min(self.smallest, other.smallest)


@dataclass
class Metric:
    """How summaries become a distance, and a distance a weight."""

    hard: bool = True  # a cut on the distance, not the model's own kernel
    scale: np.ndarray | None = None  # in place of epsilon, over all summaries
    learned: Any = None  # a summaries.learned.LearnedDistance, in place of the model's distance
    all_residuals: bool = False

    def stored_columns(self, problem: Problem) -> np.ndarray:
        """Return the summaries whose residuals are kept with each draw."""
        n = problem.observed.size
        return (
            np.linspace(0, n - 1, n if self.all_residuals else min(n, _STORED_SUMMARIES)).round().astype(int)
        )


def scalable(problem: Problem) -> np.ndarray:
    """Mark the summaries whose Simulator has a built-in kernel and left epsilon at 1."""
    flags = [isinstance(s.kernel, str) and bool((s.epsilon == 1).all()) for s in problem.simulators]
    return np.repeat(flags, [s.observed.size for s in problem.simulators])


def rescale(problem: Problem, residuals: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
    """Return epsilon for every summary, with a robust scale where the model left it at 1."""
    if previous is None:
        previous = np.concatenate([s.epsilon for s in problem.simulators])
    spread = robust_scale(residuals)
    return np.where(scalable(problem) & (spread > 0), spread, previous)


def distances(problem: Problem, residuals: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """Measure stored residuals again, under other scales."""
    summaries = residuals + problem.observed
    with np.errstate(all="ignore"):
        parts = [
            simulator.distance(summaries[:, columns], None if scale is None else scale[columns])[0]
            for simulator, columns in zip(problem.simulators, problem.summary_columns, strict=True)
        ]
    return parts[0] if len(parts) == 1 else np.hypot.reduce(parts)


def measure(
    problem: Problem, values: Values, rng: np.random.Generator, policy: Policy, metric: Metric, cut: float
) -> tuple[np.ndarray, Particles, Tally]:
    """Simulate once per draw; return the rows within `cut`, their particles and the counts.

    The particles' `log_fit` is the log kernel (0 under a hard cut) and their `log_weight` is 0.
    """
    n = len(next(iter(values.values())))
    tally, rows = Tally(n), np.arange(n)
    distance, log_kernel, kept = np.zeros(n), np.zeros(n), []
    for i, (simulator, columns) in enumerate(zip(problem.simulators, problem.summary_columns, strict=True)):
        if not len(rows):
            return rows, _nothing(problem), tally
        summaries, raised = simulator.summaries(rng, len(rows), problem.parameters[i](values, rng), policy)
        scale = simulator.epsilon if metric.scale is None else metric.scale[columns]
        with np.errstate(all="ignore"):
            own, own_kernel = simulator.distance(summaries, scale)
        failed = ~np.isfinite(own)
        if failed.any():
            # An infinite distance from finite summaries is merely far away.
            failed[failed] = np.isnan(own[failed]) | ~np.isfinite(summaries[failed]).all(axis=1)
            tally.not_finite += int(failed.sum()) - raised
            tally.raised += raised
        if metric.learned is not None:
            keep = np.flatnonzero(~failed)
        else:
            distance = np.hypot(distance, own) if i else own
            if i == len(problem.simulators) - 1:
                tally.smallest = float(np.fmin.reduce(distance, initial=np.inf))
            # Rounding must not decide whether 31/12 - 25/12 is within 0.5.
            slack = 1e-12 * abs(cut) + 1e-15 * np.abs(simulator.observed.ravel() / scale).sum()
            # A draw that is already too far away need not run the next simulator.
            keep = np.flatnonzero(distance <= min(cut + slack, np.finfo(float).max))
        kept.append(summaries)
        if not metric.hard:
            log_kernel = log_kernel + own_kernel
        if len(keep) < len(rows):
            rows, distance, log_kernel, values = (
                rows[keep],
                distance[keep],
                log_kernel[keep],
                take(values, keep),
            )
            kept = [part[keep] for part in kept]
    if not len(rows):
        return rows, _nothing(problem), tally

    residuals = np.concatenate(kept, axis=1) - problem.observed
    if metric.learned is not None:
        keep, distance, residuals = metric.learned.measure(residuals, cut)
        tally.smallest = float(distance.min(initial=np.inf)) if cut < np.inf else np.inf
        rows, log_kernel, values = rows[keep], log_kernel[keep], take(values, keep)
    elif residuals.shape[1] > _STORED_SUMMARIES:
        residuals = residuals[:, metric.stored_columns(problem)]
    x = problem.prior.flatten(values)
    return rows, Particles(x, np.zeros(len(x)), log_kernel, np.minimum(distance, cut), residuals), tally


def _nothing(problem: Problem) -> Particles:
    empty = np.empty(0)
    return Particles(np.empty((0, problem.prior.size)), empty, empty, empty, np.empty((0, 0)))
