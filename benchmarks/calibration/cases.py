"""Simulators with few data, for which χ² is poor and an exact test is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import stats

import pymc_intlik as il

FOUR = np.array([1.0, 2.5, -0.5, 4.0])


@dataclass
class Case:
    """`greater` is the exact p-value against a greater quantity, which is compared at the `values`."""

    model: pm.Model
    greater: Callable
    values: np.ndarray


@il.batched
def normal(rng, mean, sd, size=None):
    return rng.normal(mean, sd, size)


@il.batched
def poisson(rng, rate, size=None):
    return rng.poisson(rate, size)


@il.batched
def mean_and_sd(y):
    return np.stack([y.mean(axis=-1), y.std(axis=-1, ddof=1)], axis=-1)


def student(estimate, error, freedom):
    values = estimate + error * stats.t.isf([0.025, 0.1, 0.9, 0.975], freedom)
    return lambda psi: stats.t.sf((estimate - psi) / error, freedom), values


def normal_sample(y, simulator=normal, **options):
    with pm.Model() as model:
        mean, sd = pm.Normal("psi", 0, 20), pm.math.exp(pm.Normal("log_sd", 0, 2))
        pm.Simulator("y", simulator, mean, sd, observed=y, **options)
    return model


def four_values(y=FOUR, simulator=normal):
    model = normal_sample(y, simulator, sum_stat=mean_and_sd, epsilon=0.3)
    return Case(model, *student(y.mean(), stats.sem(y), len(y) - 1))


def two_samples():
    """The difference of two means, which is derived, with a common sd."""
    y = np.array([[5.1, 6.9, 6.3], [3.2, 4.8, 2.9]])

    @il.batched
    def summary(y):
        return np.concatenate([y.mean(axis=-1), y.var(axis=-1).mean(axis=-1, keepdims=True)], axis=-1)

    with pm.Model() as model:
        means, sd = pm.Normal("means", 0, 20, shape=2), pm.HalfNormal("sd", 10)
        pm.Deterministic("psi", means[0] - means[1])
        pm.Simulator("y", normal, means[:, None], sd, sum_stat=summary, epsilon=0.3, observed=y)
    return Case(model, *student(y[0].mean() - y[1].mean(), np.sqrt(y.var(axis=1).mean()), 4))


def three_lifetimes():
    y = np.array([0.4, 2.1, 1.1])
    with pm.Model() as model:
        simulator = il.batched(lambda rng, mean, size=None: rng.exponential(mean, size))
        pm.Simulator("y", simulator, pm.LogNormal("psi", 0, 2), sum_stat="mean", epsilon=0.1, observed=y)
    values = y.sum() / stats.gamma.isf([0.025, 0.1, 0.9, 0.975], 3)
    return Case(model, lambda psi: stats.gamma.sf(y.sum() / psi, 3), values)


def on_a_bound():
    with pm.Model() as model:
        pm.Simulator("y", normal, pm.HalfNormal("psi", 5), 1.0, epsilon=0.1, observed=[1.5])
    return Case(model, lambda psi: stats.norm.sf(1.5 - psi), np.array([0, 0.5, 2.5, 3.4]))


def over_background():
    with pm.Model() as model:
        pm.Simulator("y", poisson, pm.Uniform("psi", 0, 30) + 3, epsilon=0.1, observed=[6])
    return Case(model, lambda psi: stats.poisson.sf(5, psi + 3), np.array([0, 1, 6, 8.5]))


def ratio_of_rates():
    """A ratio, which the two rates determine. Given their sum, the first of two counts is binomial."""
    with pm.Model() as model:
        rates = pm.Gamma("rates", 1, 0.1, shape=2)
        pm.Deterministic("psi", rates[0] / rates[1])
        pm.Simulator("y", poisson, rates, epsilon=0.3, observed=[4, 10])
    return Case(model, lambda psi: stats.binom.sf(3, 14, psi / (1 + psi)), np.array([0.12, 0.2, 0.8, 1.0]))


def variance():
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 20), pm.LogNormal("psi", 0, 3) ** 0.5
        pm.Simulator("y", normal, mean, sd, sum_stat=mean_and_sd, epsilon=0.3, observed=FOUR)
    values = 4 * FOUR.var() / stats.chi2.isf([0.05, 0.1, 0.9, 0.975], 3)
    return Case(model, lambda psi: stats.chi2.sf(4 * FOUR.var() / psi, 3), values)


def random_effects():
    """The sd of six groups, whose effects must be drawn afresh."""
    y = np.array([1505.0, 1528, 1564, 1498, 1600, 1470]) - 1500
    with pm.Model() as model:
        groups = pm.Normal("groups", pm.Normal("mean", 0, 200), pm.HalfNormal("psi", 100), shape=6)
        pm.Simulator("y", normal, groups, 22.0, sum_stat=mean_and_sd, epsilon=3, observed=y)
    return Case(
        model, lambda psi: stats.chi2.sf(6 * y.var() / (psi**2 + 22**2), 5), np.array([20.0, 30, 80, 110])
    )


_CONTINUOUS = (four_values, two_samples, three_lifetimes, variance, on_a_bound, random_effects)
CASES = {make.__name__: make for make in (*_CONTINUOUS, over_background, ratio_of_rates)}
