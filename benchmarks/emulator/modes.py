"""Likelihoods with several modes, of which the rounds could lose some."""

import numpy as np
import pymc as pm
from scipy import special

from benchmarks.emulator.cases import Case
from benchmarks.emulator.kinds import formula, shifted


def _of_a_mean(name, mean, seen, low, high):
    """Unit noise around a function of one parameter, which works on arrays and on PyMC's variables."""
    with pm.Model() as model:
        pm.Simulator("y", shifted, mean(pm.Uniform("psi", low, high), pm.math), observed=[seen])

    def log_likelihood(psi):
        return np.maximum(-((mean(psi, np) - seen) ** 2) / 2, -30)

    return Case(name, model, "psi", formula(log_likelihood, low, high, (low, high)))


def narrow_well():
    """A wide mode, and a narrow one far from it."""
    return _of_a_mean("narrow well", lambda p, m: 3 * p - 36 * m.exp(-(((p - 8) / 0.5) ** 2)), -6.0, -10, 10)


def mode_at_the_edge():
    """A parabola, whose second root lies where the prior nearly ends."""
    return _of_a_mean("mode at the edge", lambda p, m: 2 * abs(p + 8) ** 1.5, 5.0, -10, 20)


def three_roots():
    return _of_a_mean("three roots", lambda p, m: 25 * m.tanh(p) - 3 * p, 2.0, -10, 10)


def mirrored():
    """Two parameters, of which only the sum of squares and the difference are seen."""
    with pm.Model() as model:
        a, b = pm.Normal("a", 2, 2), pm.Normal("b", 1, 2)
        pm.Simulator(
            "y", shifted, pm.math.stack([8 * pm.math.sqrt(a * a + b * b), 5 * (a - b)]), observed=[20.0, 5.0]
        )

    def log_likelihood(a):
        a, b = np.asarray(a)[..., None], np.linspace(-5, 5, 2001)
        squares = (8 * np.hypot(a, b) - 20) ** 2 + (5 * (a - b) - 5) ** 2 + (b - 1) ** 2 / 4
        return np.maximum(special.logsumexp(-squares / 2, axis=-1), -30)

    return Case("mirrored", model, "a", formula(log_likelihood, -3, 4))


def far_basin():
    """Three parameters are each seen with noise, but in one corner of the prior the means are shifted."""

    def means(rng, theta, size=None):
        return rng.normal(theta - 11 * (theta.min() > 4), 0.2)

    with pm.Model() as model:
        pm.Simulator("y", means, pm.Uniform("theta", -10, 10, shape=3), observed=np.full(3, -4.0))

    def log_likelihood(psi):
        return np.maximum(-np.minimum((psi + 4) ** 2, (psi - 7) ** 2) / 0.08, -30)

    return Case("far basin", model, "theta[0]", formula(log_likelihood, -10, 10, (-10, 10)))


def aliased():
    """A frequency and an amplitude from six values at whole times, which cannot tell a frequency from its mirror."""
    times = np.arange(1, 7)
    y = np.random.default_rng(1).normal(2 * np.cos(2.0 * times), 0.3)

    def wave(rng, frequency, amplitude, size=None):
        return rng.normal(amplitude * np.cos(frequency * times), 0.3)

    with pm.Model() as model:
        pm.Simulator("y", wave, pm.Uniform("frequency", 0, 4.6), pm.Uniform("amplitude", 0, 5), observed=y)

    def log_likelihood(frequency):
        means = np.multiply.outer(np.linspace(0, 5, 300), np.cos(np.multiply.outer(frequency, times)))
        return np.maximum(special.logsumexp(-((y - means) ** 2).sum(axis=-1) / 0.18, axis=0), -40)

    return Case("aliased", model, "frequency", formula(log_likelihood, 0, 4.6, (0, 4.6)))


CASES = [narrow_well, mode_at_the_edge, three_roots, mirrored, far_basin, aliased]
