"""Small problems whose likelihood for "psi" is normal, and a way to fit them that keeps the warnings."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm

import pymc_intlik as il
from tests.harness import QUIET, USEFUL_ERROR, Z


class Problem(NamedTuple):
    model: pm.Model
    peak: float
    sd: float


def raw_values(n, unit=1.0, shift=0.0, **options):
    """The mean of `n` normal values."""
    y = np.random.default_rng(1).normal(shift + unit, unit, n)
    with pm.Model() as model:
        psi = pm.Normal("psi", shift, 10 * unit)
        pm.Simulator("y", lambda rng, psi, size=None: rng.normal(psi, unit, n), psi, observed=y, **options)
    return Problem(model, y.mean(), unit / np.sqrt(n))


def beside(first, seen, sd=1.0, **options):
    """A summary `first(rng, a, psi)`, which is `seen`, and then psi plus unit noise, which is 2."""

    def simulate(rng, a, psi, size=None):
        return np.array([first(rng, a.item(), psi.item()), psi.item() + rng.normal()])

    with pm.Model() as model:
        parameters = pm.Normal("a", 0, 3), pm.Normal("psi", 0, 5)
        pm.Simulator("y", simulate, *parameters, observed=np.array([seen, 2.0]), **options)
    return Problem(model, 2.0, sd)


def said_by(function, *args, **options):
    """Return a call's result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **QUIET | options)
    return result, "\n".join(str(w.message) for w in caught if w.category is il.IntLikWarning)


def _from_trace(var, *, model, sampler, depth, **options):
    return il.integrated_likelihood(il.sample_emulator(3000, model=model, **options), var, model=model)


def emulate(problem, budget=1000, trace=False, **options):
    """Return the emulator's curve, and the text of its warnings."""
    options |= {"model": problem.model, "sampler": "emulator", "max_simulations": budget, "depth": 3}
    return said_by(_from_trace if trace else il.fit_likelihood, "psi", **options)


def assert_normal(curve, problem):
    z = np.array([-1.8, -1, 1, 1.8])
    points = problem.peak + problem.sd * z
    miss, error = curve.log_likelihood(points) + z**2 / 2, curve.standard_error(points)
    assert np.all(np.abs(miss) < Z * error), "beyond the band"
    assert error.max() < USEFUL_ERROR
