"""A line through two noisy points, whose simulator runs elsewhere and whose curves are exactly normal."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_intlik as il
from tests.harness import QUIET, Z, curve_z

SEEN, PRIOR_SD = np.array([1.0, 3.0]), 3.0


def line(rng, a, b, size=None):
    return np.ravel(a) + np.ravel(b) * np.arange(2) + rng.normal(size=2)


def model(simulator=il.external, seen=SEEN, **options):
    with pm.Model() as made:
        a, b = pm.Normal("a", 0, PRIOR_SD), pm.Normal("b", 0, PRIOR_SD)
        pm.Simulator("y", simulator, a, b, observed=seen, **options)
    return made


def run(batch, seed=0):
    """Do the part of the user's program."""
    batch = pd.DataFrame(batch)
    noise = np.random.default_rng([seed, *batch.get("seed", [])[:1]]).normal(size=(2, len(batch)))
    return batch.assign(**{"y[0]": batch["a"] + noise[0], "y[1]": batch["a"] + batch["b"] + noise[1]})


def box(a=(-6, 8), b=(-7, 11), n=3000):
    rng = np.random.default_rng(1)
    return run({"a": rng.uniform(*a, n), "b": rng.uniform(*b, n)})


def from_the_prior(n=3000):
    return run(dict(zip("ab", np.random.default_rng(1).normal(0, PRIOR_SD, (2, n)), strict=True)))


def extended(table, *sizes, var="b", **options):
    for n in sizes:
        batch = il.propose_simulations(n, var, simulations=table, model=model(), random_seed=0, **options)
        table = pd.concat([table, run(batch)], ignore_index=True)
    return table


def fit(table, var="b", seen=SEEN, **options):
    return il.fit_likelihood(var, simulations=table, **{"model": model(seen=seen)} | QUIET | options)


def exact(var="b", seen=SEEN):
    """The peak and the standard deviation of the integrated likelihood."""
    own, other = np.array([[1.0, 1.0], [0.0, 1.0]])[:: 1 if var == "a" else -1]
    weights = np.linalg.solve(np.eye(2) + PRIOR_SD**2 * np.outer(other, other), own)
    return weights @ seen / (weights @ own), (weights @ own) ** -0.5


def is_exact(curve, seen=SEEN):
    peak, sd = exact(curve.name, seen)
    grid = peak + sd * np.linspace(-1.96, 1.96, 21)
    if not curve.standard_error(grid).max() < 0.3:
        return False
    return curve_z(curve, lambda x: -(((x - peak) / sd) ** 2) / 2, grid) < Z
