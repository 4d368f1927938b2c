"""One table of simulations that serves many data sets.

It is an importance sample from the prior, kept where it is near any of them. The part near one data set is
then an ABC sample for that data set, exactly as its own run would have given.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._utils.weights import effective_size
from ..problem.problem import Problem
from ..samplers.engine.distance import Metric
from ..samplers.engine.particles import Particles
from ..samplers.setup import SamplingCall
from ..samplers.smc import SMC, stage_size

_MAX_SUMMARIES = 20  # beyond which neighbourhoods of different data sets hardly ever overlap
_MAX_NUMBERS = 20_000_000  # in the table, 160 MB
_FIRST_SIZE = 20  # times one data set's draws: a guess, from which the table grows
_LEFT_OUT = 0.1  # of the data sets: the last few are cheaper to fit on their own
_GROWTH = (1.2, 10)  # of the table in one step: less is not worth a round, and more is a guess


@dataclass
class NearestDataset:
    """The distance to the nearest of several data sets, in the place of a learned distance."""

    tree: KDTree
    scale: np.ndarray
    norm: int

    def measure(self, residuals: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows within `tolerance` of some data set, their distances, and their residuals."""
        points = (residuals / self.scale).clip(-1e100, 1e100)
        distance, _ = self.tree.query(points, p=self.norm, distance_upper_bound=tolerance * (1 + 1e-9) + 1e-9)
        rows = np.flatnonzero(np.isfinite(distance))
        return rows, distance[rows], residuals[rows]


def can_share(problem: Problem, tolerance: object) -> bool:
    """Tell whether the distance is a plain norm that does not depend on which data set is observed."""
    kernels = [simulator.kernel for simulator in problem.simulators]
    plain = kernels == ["laplace"] or all(kernel == "gaussian" for kernel in kernels)
    return plain and tolerance not in (None, "auto") and problem.observed.size <= _MAX_SUMMARIES


def shared_samples(call: SamplingCall, summaries: np.ndarray, draws: int) -> Iterator[tuple[int, Particles]]:
    """Yield the number and the ABC sample of each data set for which the table has enough draws."""
    run, problem, tolerance = call.run, call.run.problem, call.wanted
    assert tolerance is not None
    scale = problem.epsilon
    gaps, norm = summaries - problem.observed, 1 if problem.simulators[0].kernel == "laplace" else 2
    metric = Metric(learned=NearestDataset(KDTree(gaps / scale), scale, norm))
    sampler = SMC(_FIRST_SIZE * draws, stage_size(_MAX_NUMBERS, problem.prior.size), tolerance, metric)
    most = _MAX_NUMBERS // (problem.prior.size + len(scale) + 3)
    while True:
        table = run.drive("table", sampler).population()
        if table is None or table.power < 1 or table.tolerance > tolerance:
            return
        particles = table.particles
        tree = KDTree(particles.residuals / scale, balanced_tree=False)
        balls = tree.query_ball_point(gaps / scale, tolerance * (1 + 1e-9) + 1e-9, p=norm, return_sorted=True)
        near = [np.array(ball, dtype=int) for ball in balls]
        sizes = np.array([effective_size(particles[rows].weights()) for rows in near])
        growth = min(draws / max(np.quantile(sizes, _LEFT_OUT), 1), _GROWTH[1], most / len(particles))
        if growth < _GROWTH[0] or run.stopped:
            break
        sampler.draws = int(table.size * growth)
    for i in np.flatnonzero(sizes >= draws / 2):
        sample = particles[near[i][: int(np.ceil(len(near[i]) * min(1, draws / sizes[i])))]]
        sample.residuals = sample.residuals - gaps[i]
        yield int(i), sample
