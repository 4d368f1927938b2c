"""Everyday data whose support defeats a smooth law: point masses, bounds, rare counts and a fixed total."""

import numpy as np
import pymc as pm
from scipy import special, stats

from benchmarks.emulator.cases import Case
from benchmarks.emulator.kinds import formula


def _compound(seen):
    def total(rng, rate, size=None):
        return np.array([rng.exponential(1, rng.poisson(rate.item())).sum()])

    with pm.Model() as model:
        pm.Simulator("y", total, pm.Uniform("rate", 0, 15), observed=[seen])

    def log_likelihood(rate):
        return np.log(rate) / 2 - rate + np.log(special.iv(1, 2 * np.sqrt(rate * seen)))

    return Case(f"compound sum at {seen}", model, "rate", formula(log_likelihood, 1e-3, 15, (0, 15)))


def compound():
    return _compound(0.3)


def compound_near_zero():
    return _compound(0.05)


def clipped():
    """Five normal values, of which those below 0 are read as 0."""
    y = np.array([0, 0.4, 0, 0, 1.3])
    with pm.Model() as model:
        mean = pm.Uniform("mean", -4, 4)
        pm.Simulator("y", lambda rng, mean, size=None: rng.normal(mean, 1, 5).clip(0), mean, observed=y)

    def log_likelihood(mean):
        return 3 * stats.norm.logcdf(-mean) + stats.norm.logpdf(0.4, mean) + stats.norm.logpdf(1.3, mean)

    return Case("clipped at 0", model, "mean", formula(log_likelihood, -4, 4, (-4, 4)))


def deadline():
    """Six waiting times, which stop at 2."""
    y = np.array([2, 0.31, 1.9, 2, 0.04, 2])

    def waits(rng, rate, size=None):
        return np.minimum(rng.exponential(1 / rate, 6), 2)

    with pm.Model() as model:
        pm.Simulator("y", waits, pm.LogNormal("rate", 0, 1.5), observed=y)
    return Case("deadline", model, "rate", formula(lambda rate: 3 * np.log(rate) - rate * y.sum(), 0.01, 3))


def marker():
    """Four normal values, of which those below 1 are written as -99."""
    y = np.array([1.2, -99, 2.5, -99])

    def readings(rng, mean, size=None):
        return np.where((values := rng.normal(mean, 1, 4)) < 1, -99, values)

    with pm.Model() as model:
        pm.Simulator("y", readings, pm.Normal("mean", 0, 3), observed=y)

    def log_likelihood(mean):
        return 2 * stats.norm.logcdf(1 - mean) + stats.norm.logpdf(1.2, mean) + stats.norm.logpdf(2.5, mean)

    return Case("marker of -99", model, "mean", formula(log_likelihood, -3, 5))


def trials():
    x, y = np.linspace(-2, 2, 16), np.array([0, 0, 0, 1, 0, 0, 1, 0, 1, 0, 1, 1, 1, 0, 1, 1])

    def answers(rng, b, size=None):
        return rng.binomial(1, special.expit(b * x))

    with pm.Model() as model:
        pm.Simulator("y", answers, pm.Normal("b", 0, 3), observed=y)

    def log_likelihood(b):
        return special.log_expit(np.multiply.outer(b, x * (2 * y - 1))).sum(axis=-1)

    return Case("yes/no trials", model, "b", formula(log_likelihood, -2, 6))


def proportions():
    y = np.array([0.03, 0.2, 0.11, 0.45, 0.008])
    with pm.Model() as model:
        a = pm.Uniform("a", 0.05, 5)
        pm.Simulator("y", lambda rng, a, size=None: rng.beta(a, 2, 5), a, observed=y)
    return Case(
        "proportions", model, "a", formula(lambda a: 5 * np.log(a * (a + 1)) + a * np.log(y).sum(), 0.05, 3)
    )


def _histogram(name, counts):
    def binned(rng, mean, sd, size=None):
        return np.bincount(np.searchsorted(np.arange(6), rng.normal(mean, sd, 40)), minlength=7)

    with pm.Model() as model:
        pm.Simulator("y", binned, pm.Uniform("mean", -1, 7), pm.Uniform("sd", 0.3, 3), observed=counts)

    def log_likelihood(sd):
        means, edges = np.linspace(-1, 7, 400)[:, None], np.r_[-np.inf, np.arange(6), np.inf]
        chances = np.diff(special.ndtr((edges - means) / np.asarray(sd)[..., None, None]))
        return special.logsumexp(special.xlogy(counts, chances).sum(axis=-1), axis=-1)

    return Case(name, model, "sd", formula(log_likelihood, 0.4, 3))


def histogram():
    return _histogram("histogram", np.array([0, 1, 8, 18, 11, 2, 0]))


def lopsided_histogram():
    return _histogram("lopsided histogram", np.array([0, 0, 1, 0, 1, 17, 21]))


CASES = [
    compound,
    compound_near_zero,
    clipped,
    deadline,
    marker,
    trials,
    proportions,
    histogram,
    lopsided_histogram,
]
