"""Long reference runs by plain rejection, with no code of the package and no adaptation.

Each draws parameters from the prior within a box that holds the posterior, and the summaries directly.
"""

import numpy as np
from problems import OCTILES, PROBLEMS
from scipy import special

BATCH = 200_000


def _g_and_k(rng):
    theta = rng.uniform([2.7, 0.5, 0.9, 0], [3.2, 1.5, 3.8, 1.05], (BATCH, 4))
    A, B, g, k = theta.T[..., None]
    # An octile interpolates two neighbouring order statistics, whose uniforms are sums of Gamma spacings.
    below, fraction = np.divmod(999 * OCTILES, 1)
    ranks = np.column_stack([below + 1, below + 2]).ravel()
    sums = rng.standard_gamma(np.diff(ranks, prepend=0, append=1001), (BATCH, 15)).cumsum(axis=1)
    z = special.ndtri(sums[:, :-1] / sums[:, -1:])
    x = A + B * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z
    return theta, (1 - fraction) * x[:, ::2] + fraction * x[:, 1::2]


def _two_modes(rng):
    a, b = rng.uniform([-2.5, 0], [2.5, 6], (BATCH, 2)).T
    return np.column_stack([a, b]), rng.normal(np.column_stack([a * a, a + b]), 50**-0.5)


def _matched_pairs(rng):
    psi = rng.normal(0, 10, BATCH)
    grid, chances = np.linspace(-30, 30, 3001)[:, None], np.sin(np.pi * (np.arange(400) + 0.5) / 800) ** 2
    lifted = special.expit(special.logit(chances) + grid)
    cells = [(p * q).mean(axis=1) for p in (1 - chances, chances) for q in (1 - lifted, lifted)]
    shares = np.column_stack([np.interp(psi, grid[:, 0], cell) for cell in cells])
    return psi[:, None], rng.multinomial(30, shares / shares.sum(axis=1, keepdims=True))


def reference(name, draws=30_000):
    """Return the posterior's mean and variance under the hard cut ("cut") and the Gaussian kernel ("kernel")."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    simulate = {"g-and-k": _g_and_k, "two modes": _two_modes, "matched pairs": _matched_pairs}[name]
    observed, kept = problem.summary(problem.data), {"cut": [], "kernel": []}
    while sum(map(len, kept["cut"])) < draws:
        theta, summaries = simulate(rng)
        distance = np.linalg.norm(summaries - observed, axis=1)
        kept["cut"].append(theta[distance <= problem.tolerance])
        kept["kernel"].append(
            theta[0.5 * (distance / problem.epsilon) ** 2 < rng.standard_exponential(BATCH)]
        )
    return {
        target: (np.concatenate(x).mean(axis=0), np.concatenate(x).var(axis=0)) for target, x in kept.items()
    }
