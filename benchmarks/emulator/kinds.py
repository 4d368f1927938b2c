"""One small problem for each kind of model that the emulator must take. The tests use them too."""

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_intlik as il
from benchmarks.emulator.cases import Case


def formula(log_likelihood, low, high, bounds=None):
    return lambda: il.IntegratedLikelihood.from_function(log_likelihood, (low, high), bounds=bounds)


def shifted(rng, centre, size=None):
    return centre + rng.standard_normal(np.shape(centre))


def vague_prior():
    """A prior 10,000 times as wide as the likelihood, beside a nuisance shift."""
    with pm.Model() as model:
        psi, shift = pm.Normal("psi", 0, 1e4), pm.Normal("shift", 0, 1e4)
        pm.Simulator("y", shifted, pm.math.stack([psi + shift, shift]), observed=[130.0, 30.0])
    return Case("vague prior", model, "psi", formula(lambda psi: -((psi - 100) ** 2) / 4, 92, 108))


def strong_prior():
    """The prior leaves most of the curve outside the posterior."""
    with pm.Model() as model:
        pm.Simulator("y", shifted, pm.Normal("psi", 0, 0.6), observed=[1.0])
    return Case("strong prior", model, "psi", formula(lambda psi: -((psi - 1) ** 2) / 2, -4, 6))


def exact_term():
    """Two Simulators, and an ordinary observation of the nuisance parameter."""
    with pm.Model() as model:
        psi, shift = pm.Normal("psi", 0, 20), pm.Normal("shift", 0, 100)
        pm.Simulator("a", shifted, psi + shift, observed=[5.0])
        pm.Simulator("b", shifted, psi, observed=[2.0])
        pm.Normal("c", shift, 1, observed=2.0)
    return Case("exact term", model, "psi", formula(lambda p: -((p - 3) ** 2) / 4 - (p - 2) ** 2 / 2, -2, 7))


def failures():
    """A simulation succeeds with a chance that falls with psi."""

    def flaky(rng, psi, size=None):
        return psi + rng.standard_normal() if rng.random() < special.expit(2 - psi) else np.nan

    with pm.Model() as model:
        pm.Simulator("y", flaky, pm.Uniform("psi", -20, 20), observed=[1.0])
    return Case(
        "failures", model, "psi", formula(lambda p: special.log_expit(2 - p) - (p - 1) ** 2 / 2, -4, 5)
    )


def integer_nuisance():
    """A chance of detection, from two counts of an unknown number."""

    def counts(rng, number, chance, size=None):
        return rng.binomial(number, [chance, 0.5])

    with pm.Model() as model:
        pm.Simulator(
            "y", counts, pm.DiscreteUniform("number", 1, 200), pm.Beta("chance", 1, 1), observed=[6, 14]
        )

    def log_likelihood(chance):
        n = np.arange(1, 201)
        return np.log(stats.binom.pmf(6, n, np.asarray(chance)[..., None]) @ stats.binom.pmf(14, n, 0.5))

    return Case("integer nuisance", model, "chance", formula(log_likelihood, 0.01, 0.9))


def zero_count():
    """No events at all, so the peak is on the bound."""

    def events(rng, rate, size=None):
        return rng.poisson(3 * rate)

    with pm.Model() as model:
        pm.Simulator("y", events, pm.HalfNormal("rate", 5), observed=[0])
    return Case("zero count", model, "rate", formula(lambda rate: -3 * rate, 0, 4, (0, None)))


def many_groups():
    """The spread of 20 effects, each with a summary of its own."""
    seen = np.random.default_rng(1).normal(0, np.hypot(3, 1), 20)
    with pm.Model() as model:
        pm.Simulator("y", shifted, pm.Normal("effects", 0, pm.HalfNormal("sd", 5), shape=20), observed=seen)

    def log_likelihood(sd):
        return -10 * np.log1p(sd**2) - seen @ seen / (1 + sd**2) / 2

    return Case("many groups", model, "sd", formula(log_likelihood, 0, 5, (0, None)))


def long_vector():
    """A slope from 200 raw values, with unknown intercept and noise."""
    x = np.linspace(-1, 1, 200)

    def line(rng, intercept, slope, sd, size=None):
        return rng.normal(intercept + slope * x, sd)

    y = line(np.random.default_rng(1), 1.0, 2.0, 1.0)
    with pm.Model() as model:
        parameters = pm.Normal("intercept", 0, 10), pm.Normal("slope", 0, 10), pm.LogNormal("sd", 0, 1)
        pm.Simulator("y", line, *parameters, observed=y)

    def log_likelihood(slope):
        return -199 / 2 * np.log(np.var(y - np.asarray(slope)[..., None] * x, axis=-1))

    return Case("long vector", model, "slope", formula(log_likelihood, 1, 3))


def noise_free():
    """An exponential decay, whose kernel is the noise of measurement."""
    times = np.arange(8.0)

    def decay(rng, start, rate, size=None):
        return start * np.exp(-rate * times)

    y = decay(None, 5, 0.4) + np.random.default_rng(1).normal(0, 0.3, 8)
    with pm.Model() as model:
        pm.Simulator(
            "y", decay, pm.Uniform("start", 0, 20), pm.Uniform("rate", 0, 3), epsilon=0.3, observed=y
        )

    def log_likelihood(rate):
        shape = np.exp(-np.asarray(rate)[..., None] * times)
        return (shape @ y) ** 2 / (shape**2).sum(axis=-1) / (2 * 0.3**2) - np.log((shape**2).sum(axis=-1)) / 2

    return Case("noise-free", model, "rate", formula(log_likelihood, 0.2, 0.7))


def two_modes():
    with pm.Model() as model:
        a, b = pm.Uniform("a", -10, 10), pm.Uniform("b", -10, 10)
        pm.Simulator("y", shifted, 7 * pm.math.stack([a * a, a + b]), observed=[28.0, 21.0])
    return Case(
        "two modes", model, "a", formula(lambda a: np.maximum(-((7 * a * a - 28) ** 2) / 2, -30), -2.5, 2.5)
    )


def periodic():
    """Seven modes, which no polynomial of a low degree can follow from the prior."""
    with pm.Model() as model:
        pm.Simulator("y", shifted, 8 * pm.math.sin(pm.Uniform("psi", -10, 10)), observed=[4.0])
    return Case(
        "periodic", model, "psi", formula(lambda p: -((8 * np.sin(p) - 4) ** 2) / 2, -10, 10, (-10, 10))
    )


def redundant():
    """A mean and an sd, and beside them their ratio and the variance, which add nothing."""

    def sample(rng, mean, sd, size=None):
        return rng.normal(mean, sd, 15)

    def summaries(y):
        return np.array([y.mean(), y.std(), y.mean() / y.std(), y.var(), (y**2).mean()])

    y = sample(np.random.default_rng(1), 1.0, 2.0)
    with pm.Model() as model:
        sd = pm.math.exp(pm.Uniform("log_sd", -3, 3))
        pm.Simulator("y", sample, pm.Normal("mean", 0, 10), sd, sum_stat=summaries, observed=y)
    return Case(
        "redundant", model, "mean", formula(lambda m: -7.5 * np.log(y.var() + (m - y.mean()) ** 2), -2, 4)
    )


CASES = [
    vague_prior,
    strong_prior,
    exact_term,
    failures,
    integer_nuisance,
    zero_count,
    many_groups,
    long_vector,
    noise_free,
    two_modes,
    periodic,
    redundant,
]
