"""The benchmark problems: one plain NumPy simulator each, handed to every library alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

OCTILES = np.arange(1, 8) / 8


def g_and_k(rng, A, B, g, k, size=None):
    z = rng.standard_normal(1000)
    return A + B * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z


def octiles(x):
    return np.quantile(np.asarray(x, dtype=float), OCTILES)


def two_modes(rng, a, b, size=None):
    return rng.normal(np.ravel([a * a, a + b]), 1, (50, 2))


def column_means(x):
    return np.asarray(x, dtype=float).mean(axis=0)


def matched_pairs(rng, psi, chances, size=None):
    chances = np.ravel(chances)
    lifted = chances * np.exp(psi)
    draws = rng.random((2, len(chances)))
    return 2.0 * (draws[0] < chances) + (draws[1] < lifted / (1 - chances + lifted))


def table(x):
    return np.bincount(np.asarray(x, dtype=int), minlength=4).astype(float)


@dataclass
class Problem:
    """`priors` maps names to ("uniform", low, high), ("normal", mean, sd) or ("beta", a, b, length)."""

    simulator: Callable
    summary: Callable
    priors: dict
    typical: tuple  # parameters at which the bare simulator is timed
    data: np.ndarray
    tolerance: float
    epsilon: float  # of the Gaussian kernel that has about the variance of the hard cut
    schedule: list  # hand-set tolerances, for ELFI

    @cached_property
    def scalars(self):
        """The parameters that effective draws are counted on."""
        return [name for name, prior in self.priors.items() if len(prior) == 3]

    def model(self, epsilon=1.0):
        import pymc as pm

        with pm.Model() as model:
            kinds = {"uniform": pm.Uniform, "normal": pm.Normal, "beta": pm.Beta}
            params = [kinds[p[0]](name, *p[1:3], shape=p[3:]) for name, p in self.priors.items()]
            pm.Simulator(
                "y", self.simulator, *params, sum_stat=self.summary, epsilon=epsilon, observed=self.data
            )
        return model


def pairs_problem(scale=1):
    priors = {"psi": ("normal", 0, 10), "chances": ("beta", 0.5, 0.5, 30 * scale)}
    data = np.repeat([0.0, 1, 2, 3], scale * np.array([8, 8, 3, 11]))
    schedule = [16, 11, 8, 6, 4.5, 3.5, 2.5]
    return Problem(matched_pairs, table, priors, (1.0, np.full(30 * scale, 0.5)), data, 2.5, 1.2, schedule)


PROBLEMS = {
    "g-and-k": Problem(
        g_and_k,
        octiles,
        dict.fromkeys("ABgk", ("uniform", 0, 10)),
        (3.0, 1.0, 2.0, 0.5),
        g_and_k(np.random.default_rng(1), 3, 1, 2, 0.5),
        0.15,
        0.05,
        [20, 5, 2, 1, 0.5, 0.3, 0.2, 0.15],
    ),
    "two modes": Problem(
        two_modes,
        column_means,
        dict.fromkeys("ab", ("uniform", -10, 10)),
        (2.0, 1.0),
        two_modes(np.random.default_rng(1), 2.0, 1.0),
        0.1,
        0.05,
        [10, 4, 1.5, 0.6, 0.25, 0.1],
    ),
    "matched pairs": pairs_problem(),
}


def bare_seconds(problem, calls=10_000):
    """Time the simulator and the summary alone, in a plain loop."""
    rng, start = np.random.default_rng(0), time.process_time()
    for _ in range(calls):
        problem.summary(problem.simulator(rng, *problem.typical))
    return (time.process_time() - start) / calls
