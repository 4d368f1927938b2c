"""Five problems that were written after the emulator's tuning had ended. Nothing may be tuned on them."""

import numpy as np
import pymc as pm
from scipy import special, stats

from benchmarks.emulator.cases import Case, curve_through, integrate_nuisance


def gamma_shape(data=1):
    """The shape of 30 gamma values, from their mean and their mean log, which are sufficient."""

    def sample(rng, shape, rate, size=None):
        return rng.gamma(shape, 1 / rate, 30)

    def summaries(y):
        return np.array([np.mean(y), np.mean(np.log(y))])

    y = sample(np.random.default_rng(data), 2.5, 0.5)
    with pm.Model() as model:
        shape, rate = pm.Uniform("shape", 0.2, 20), pm.Gamma("rate", 1, 0.2)
        pm.Simulator("y", sample, shape, rate, sum_stat=summaries, observed=y)

    def reference():
        a = np.linspace(0.5, 12, 200)
        values = special.gammaln(30 * a + 1) - 30 * special.gammaln(a) + a * np.log(y).sum()
        return curve_through(a, values - 30 * a * np.log(y.sum() + 0.2))

    return Case("gamma shape", model, "shape", reference, data)


def correlation(data=1):
    """The correlation of 25 normal pairs, from their five sample moments."""

    def pairs(rng, means, sds, rho, size=None):
        u, v = rng.standard_normal((2, 25))
        return np.ravel(means) + np.ravel(sds) * np.column_stack([u, rho * u + np.sqrt(1 - rho**2) * v])

    def moments(y):
        y = np.asarray(y, dtype=float)
        return np.r_[y.mean(axis=0), y.std(axis=0), np.corrcoef(y.T)[0, 1]]

    y = pairs(np.random.default_rng(data), [1, -2], [1, 3], 0.6)
    with pm.Model() as model:
        means, sds = pm.Normal("means", 0, 10, shape=2), pm.LogNormal("sds", 0, 1, shape=2)
        pm.Simulator("y", pairs, means, sds, pm.Uniform("rho", -1, 1), sum_stat=moments, observed=y)

    def log_joint(rho, rows):
        u, v = np.moveaxis((y - rows[:, None, :2]) / np.exp(rows[:, None, 2:]), -1, 0)
        logs = -((u**2 - 2 * rho * u * v + v**2) / (1 - rho**2) + np.log(1 - rho**2)).sum(axis=1) / 2
        return logs - 25 * rows[:, 2:].sum(axis=1) - ((rows / [10, 10, 1, 1]) ** 2).sum(axis=1) / 2

    def reference():
        grid = np.tanh(np.linspace(-0.4, 1.7, 25))
        return curve_through(grid, integrate_nuisance(log_joint, grid, [1, -2, 0, 1], [0.2, 0.6, 0.2, 0.2]))

    return Case("correlation", model, "rho", reference, data)


def capture_recapture(data=1):
    """The expected size of a population, from those caught in both of two visits, or in only one."""

    def chances(first, second):
        return np.array([first * second, first * (1 - second), (1 - first) * second])

    def caught(rng, abundance, first, second, size=None):
        return rng.poisson(abundance * chances(first, second))

    seen = caught(np.random.default_rng(data), 200, 0.4, 0.3)
    with pm.Model() as model:
        abundance = pm.LogNormal("abundance", 5, 1.5)
        pm.Simulator("y", caught, abundance, pm.Beta("first", 1, 1), pm.Beta("second", 1, 1), observed=seen)

    def reference():
        grid, middles = np.geomspace(80, 700, 60), (np.arange(300) + 0.5) / 300
        cells = chances(*np.meshgrid(middles, middles)).T
        logs = [special.logsumexp(stats.poisson.logpmf(seen, n * cells).sum(axis=-1)) for n in grid]
        return curve_through(grid, logs)

    return Case("capture-recapture", model, "abundance", reference, data)


def median_dose(data=1):
    """The log dose that kills half, from the deaths among 15 animals at each of six doses."""
    doses = np.linspace(-1.5, 1.5, 6)

    def deaths(rng, median, slope, size=None):
        return rng.binomial(15, special.expit(slope * (doses - median)))

    seen = deaths(np.random.default_rng(data), 0.3, 2.0)
    with pm.Model() as model:
        pm.Simulator("y", deaths, pm.Normal("median", 0, 2), pm.LogNormal("slope", 0.5, 1), observed=seen)

    def reference():
        grid = np.linspace(-1, 1.6, 60)
        slopes = stats.lognorm(1, scale=np.exp(0.5)).ppf((np.arange(1000) + 0.5) / 1000)[:, None]
        logs = stats.binom.logpmf(seen, 15, special.expit(slopes * (doses - grid[:, None, None])))
        return curve_through(grid, special.logsumexp(logs.sum(axis=-1), axis=-1))

    return Case("median dose", model, "median", reference, data)


def selection(data=1):
    """Selection on an allele among 200 genes under Wright-Fisher drift, sampled every tenth generation."""
    genes, sampled, visits, gap = 200, 50, 4, 10

    def selected(share, strength):
        return share * np.exp(strength) / (1 - share + share * np.exp(strength))

    def counts(rng, strength, start, size=None):
        share, seen = rng.binomial(genes, start) / genes, []
        for _ in range(visits):
            seen.append(rng.binomial(sampled, share))
            for _ in range(gap):
                share = rng.binomial(genes, selected(share, strength)) / genes
        return np.array(seen)

    seen = counts(np.random.default_rng(data), 0.05, 0.25)
    with pm.Model() as model:
        pm.Simulator("y", counts, pm.Normal("strength", 0, 0.2), pm.Beta("start", 1, 1), observed=seen)

    def log_likelihood(strength):
        """The forward algorithm. A uniform share makes every first number of genes equally likely."""
        numbers, chances = np.arange(genes + 1), np.ones(genes + 1)
        step = stats.binom.pmf(numbers, genes, selected(numbers / genes, strength)[:, None])
        for count in seen:
            chances = chances * stats.binom.pmf(count, sampled, numbers / genes)
            chances = chances @ np.linalg.matrix_power(step, gap)
        return np.log(chances.sum())

    def reference():
        grid = np.linspace(-0.1, 0.25, 36)
        return curve_through(grid, [log_likelihood(strength) for strength in grid])

    return Case("selection", model, "strength", reference, data)


CASES = [gamma_shape, correlation, capture_recapture, median_dose, selection]
