"""Five problems that were written after the tuning of fits from tables had ended. Nothing may be tuned on them.

Their summaries are sufficient, so each reference is the full likelihood, summed over quantiles of the other priors.
"""

import numpy as np
import pymc as pm
from scipy import special, stats

from benchmarks.emulator.cases import Case, curve_through


def summed(log_likelihood, grid, *priors, bounds=None):
    levels = (np.arange(points := 2000 if len(priors) == 1 else 500) + 0.5) / points
    others = np.meshgrid(*(prior.ppf(levels) for prior in priors), sparse=True)
    return lambda: curve_through(grid, [special.logsumexp(log_likelihood(x, *others)) for x in grid], bounds)


def odds_ratio(data=1):
    """The log odds ratio of a trial with 60 patients in each arm."""

    def trial(rng, base, effect, size=None):
        return rng.binomial(60, special.expit(np.r_[base, base + effect]))

    y = trial(np.random.default_rng(data), -0.8, 0.9)
    with pm.Model() as model:
        pm.Simulator("y", trial, pm.Normal("base", 0, 1.5), pm.Normal("effect", 0, 1.5), observed=y)

    def log_likelihood(effect, base):
        chances = special.expit([base, base + effect])
        return stats.binom.logpmf(y[:, None], 60, chances).sum(axis=0)

    return Case(
        "odds ratio",
        model,
        "effect",
        summed(log_likelihood, np.linspace(-2, 4, 100), stats.norm(0, 1.5)),
        data,
    )


def signal(data=1):
    """A Poisson signal, with a count of the background and a trial of the detector's efficiency."""

    def counts(rng, strength, background, efficiency, size=None):
        seen = rng.poisson([efficiency * strength + background, 3 * background])
        return np.r_[seen, rng.binomial(40, efficiency)]

    y = counts(np.random.default_rng(data), 30, 8, 0.7)
    with pm.Model() as model:
        given = (
            pm.Exponential("strength", 1 / 30),
            pm.Gamma("background", 2, 0.2),
            pm.Beta("efficiency", 4, 2),
        )
        pm.Simulator("y", counts, *given, observed=y)

    def log_likelihood(strength, background, efficiency):
        own = stats.poisson.logpmf(y[0], efficiency * strength + background)
        return own + stats.poisson.logpmf(y[1], 3 * background) + stats.binom.logpmf(y[2], 40, efficiency)

    priors = stats.gamma(2, scale=5), stats.beta(4, 2)
    return Case(
        "signal",
        model,
        "strength",
        summed(log_likelihood, np.linspace(0, 120, 100), *priors, bounds=(0, None)),
        data,
    )


def slope(data=1):
    """The slope of a line through 20 points, from the least-squares fit and its residual sd."""
    x = np.linspace(0, 2, 20)

    def points(rng, level, rise, sd, size=None):
        return rng.normal(level + rise * x, sd)

    def fitted(y):
        line = np.polyfit(x, y, 1)
        return np.r_[line, np.std(y - np.polyval(line, x))]

    y = points(np.random.default_rng(data), 1, 0.8, 1)
    with pm.Model() as model:
        given = pm.Normal("level", 0, 3), pm.Normal("slope", 0, 2), pm.HalfNormal("sd", 2)
        pm.Simulator("y", points, *given, sum_stat=fitted, observed=y)

    def log_likelihood(rise, level, sd):
        squares = 20 * (np.var(y - rise * x) + (np.mean(y - rise * x) - level) ** 2)
        return -20 * np.log(sd) - squares / 2 / sd**2

    priors = stats.norm(0, 3), stats.halfnorm(0, 2)
    return Case("slope", model, "slope", summed(log_likelihood, np.linspace(-2, 3.5, 100), *priors), data)


def inbreeding(data=1):
    """The inbreeding coefficient, from the genotypes of 200 individuals."""

    def shares(f, p):
        return np.array([p**2 + f * p * (1 - p), 2 * p * (1 - p) * (1 - f), (1 - p) ** 2 + f * p * (1 - p)])

    def genotypes(rng, f, p, size=None):
        return rng.multinomial(200, shares(f, p))

    y = genotypes(np.random.default_rng(data), 0.3, 0.35)
    with pm.Model() as model:
        pm.Simulator("y", genotypes, pm.Uniform("f"), pm.Uniform("p"), observed=y)

    exact = summed(
        lambda f, p: y @ np.log(shares(f, p)), np.linspace(0, 0.8, 100), stats.uniform, bounds=(0, 1)
    )
    return Case("inbreeding", model, "f", exact, data)


def passage_time(data=1):
    """The mean of 25 inverse Gaussian times, from their mean and the mean of their reciprocals."""

    def times(rng, mean, shape, size=None):
        return rng.wald(mean, shape, 25)

    y = times(np.random.default_rng(data), 2, 5)
    with pm.Model() as model:
        given = pm.LogNormal("mean", 0.5, 1), pm.LogNormal("shape", 1, 1)
        pm.Simulator("y", times, *given, sum_stat=lambda y: np.array([y.mean(), (1 / y).mean()]), observed=y)

    def log_likelihood(mean, shape):
        return 12.5 * np.log(shape) - shape * np.sum((y - mean) ** 2 / y) / 2 / mean**2

    exact = summed(log_likelihood, np.geomspace(0.8, 8, 100), stats.lognorm(1, scale=np.e))
    return Case("passage time", model, "mean", exact, data)


CASES = [odds_ratio, signal, slope, inbreeding, passage_time]
