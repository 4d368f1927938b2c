"""Warnings that come from reading a model, and those of the studies."""

from functools import partial

import numpy as np
import pymc as pm

import pymc_intlik as il
from tests.harness import QUIET, normal, poisson
from tests.remedies.table import BLUR, Z95, Remedy, Row, has_posterior

COUNT = 3_000_000_000


def large_count(dtype):
    """The count's sd is 1 on the scale of `theta`."""
    with pm.Model():
        rate = COUNT + np.sqrt(COUNT) * pm.Normal("theta", 0, 10)
        pm.Simulator(
            "y", il.batched(poisson), rate, epsilon=np.sqrt(COUNT), observed=np.array([COUNT], dtype)
        )
        return il.sample_smc_abc(500, tolerance=0.3, **QUIET)


def log_variance(prior, *args):
    """Either prior is nearly flat in the log of the variance near the observed 10."""
    with pm.Model():
        theta = pm.Deterministic("theta", pm.math.log(prior("variance", *args)))
        pm.Simulator("y", il.batched(normal), theta, observed=[10.0])
        return il.sample_smc_abc(500, tolerance=0.3, **QUIET)


def first_of_two(pick):
    """Two observations of the first element of a pair."""
    with pm.Model():
        pair = pm.Normal("pair", 0, 10, shape=2)
        pm.Deterministic("theta", pair[0])
        pm.Simulator(
            "y", lambda rng, pair, size: rng.normal(pick(pair), 1, size), pair, observed=np.zeros((1, 2))
        )
        return il.sample_smc_abc(300, tolerance=0.7, **QUIET)


def quartile_curve(size, g=(-200, 200)):
    """The upper quartile's integration error is twice the limit, where the median's is at it and rounding decides."""
    y = il.studies.g_and_k_quantile(np.random.default_rng(0).random(size), A=3, B=1, g=9, k=1)
    return il.studies.g_and_k_likelihoods(y, quantiles=[0.75], bounds={"g": g})["q75"]


def holds_the_quartile(curve):
    quartile = il.studies.g_and_k_quantile(0.75, A=3, B=1, g=9, k=1)
    return any(low < quartile < high for low, high in curve.regions(0.9999))


def slope_width(unit):
    """Return the width of the slope's interval with y in this unit, over that of the REML interval."""
    y, X, z = il.studies.simulate_reef_survey(random_seed=1)
    curve = il.studies.regression_likelihood(y / unit, X, z, "latitude")
    return np.ptp(curve.interval()) / (
        2 * Z95 * il.studies.regression_reml(y / unit, X, z).standard_error["latitude"]
    )


ROWS = [
    Row(
        "counts beyond 32 bits",
        "in 32 bits",
        partial(large_count, int),
        has_posterior(0, np.sqrt(100 / 101), BLUR),
        [Remedy("Pass the data as floats", partial(large_count, float))],
        harmless=True,
    ),
    Row(
        "prior that overflows",
        "overflow and are rejected",
        partial(log_variance, pm.InverseGamma, 0.002, 1),
        has_posterior(10, 1, BLUR),
        [Remedy("a prior with lighter tails", partial(log_variance, pm.LogNormal, 10, 30))],
        harmless=True,
    ),
    Row(
        "simulator that indexes from the left",
        "axes of length 1 that PyMC adds",
        partial(first_of_two, lambda pair: pair[0]),
        has_posterior(0, np.sqrt(0.5), BLUR, fewest=400),
        [Remedy("index from the right", partial(first_of_two, lambda pair: pair[..., 0]))],
    ),
    Row(
        "vague g-and-k",
        "integration error",
        partial(quartile_curve, 20),
        holds_the_quartile,
        [
            Remedy("Narrow the bounds", partial(quartile_curve, 20, (0, 10))),
            Remedy("use more data", partial(quartile_curve, 200)),
        ],
        harmless=True,
        slow=True,
    ),
    Row(
        "responses too small for the priors",
        "are informative and widen the curve",
        partial(slope_width, 100),
        lambda ratio: abs(ratio - 1) < 0.25,
        [Remedy("Express y in smaller units", partial(slope_width, 1))],
        slow=True,
    ),
]
