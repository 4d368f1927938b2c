"""Six problems that were written after the tuning."""

import numpy as np
from scipy import special, stats

from benchmarks.raw.problem import Raw

POSITIVE, WIDE = ("LogNormal", 0, 1), ("Normal", 0, 3)


def heavy_tails(n=400):
    def simulate(rng, freedom, location, scale):
        return location + scale * rng.standard_t(freedom, n)

    def log_likelihood(y, freedom, location, scale):
        return stats.t.logpdf(y, freedom, location, scale).sum(axis=1)

    priors = {"freedom": ("Uniform", 1, 15), "location": WIDE, "scale": POSITIVE}
    return Raw("heavy tails", priors, (3.0, 1.0, 0.5), simulate, log_likelihood)


def censored_lives(n=150, end=2.0):
    def simulate(rng, shape, scale):
        return np.minimum(scale * rng.weibull(shape, n), end)

    def log_likelihood(y, shape, scale):
        hazard = np.log(shape / y) + shape * np.log(y / scale)
        return (hazard * (y < end) - (y / scale) ** shape).sum(axis=1)

    priors = {"shape": ("LogNormal", 0, 0.7), "scale": POSITIVE}
    return Raw("censored lives", priors, (1.5, 1.8), simulate, log_likelihood)


def count_series(n=150):
    def simulate(rng, carry, base):
        y = [0]
        for _ in range(n):
            y.append(rng.poisson(base + carry * y[-1]))
        return np.array(y[1:])

    def log_likelihood(y, carry, base):
        return stats.poisson.logpmf(y, base + carry * np.r_[0, y[:-1]]).sum(axis=1)

    priors = {"carry": ("Uniform", 0, 0.95), "base": POSITIVE}
    return Raw("count series", priors, (0.5, 1.5), simulate, log_likelihood)


def overdispersed_counts(n=200):
    rng = np.random.default_rng(3)
    dose, treated = rng.uniform(-1, 1, n), rng.random(n) < 0.4

    def mean(effect, slope, level):
        return np.exp(level + slope * dose + effect * treated)

    def simulate(rng, effect, slope, level, size):
        return rng.negative_binomial(size, size / (size + mean(effect, slope, level)))

    def log_likelihood(y, effect, slope, level, size):
        return stats.nbinom.logpmf(y, size, size / (size + mean(effect, slope, level))).sum(axis=1)

    unit = ("Normal", 0, 1)
    priors = {"effect": unit, "slope": unit, "level": ("Normal", 1, 1), "size": ("LogNormal", 1, 1)}
    return Raw("overdispersed counts", priors, (0.5, 0.8, 1.0, 2.0), simulate, log_likelihood)


def growth_curves(subjects=30, visits=8):
    """Each subject has its own level and slope."""
    time = np.linspace(-1, 1, visits)

    def simulate(rng, of_slopes, of_levels, slope, noise):
        levels, slopes = rng.normal(0, of_levels, (subjects, 1)), rng.normal(slope, of_slopes, (subjects, 1))
        return rng.normal(levels + slopes * time, noise)

    def log_likelihood(y, of_slopes, of_levels, slope, noise):
        levels, slopes = y.mean(axis=1), y @ time / (time @ time)
        squares = np.sum((y - levels[:, None] - slopes[:, None] * time) ** 2)
        between = stats.norm.logpdf(levels, 0, np.sqrt(of_levels**2 + noise**2 / visits))
        between += stats.norm.logpdf(slopes, slope, np.sqrt(of_slopes**2 + noise**2 / (time @ time)))
        return (
            between.sum(axis=1) - (subjects * (visits - 2) * np.log(noise) + squares / (2 * noise**2))[:, 0]
        )

    priors = {"of_slopes": POSITIVE, "of_levels": POSITIVE, "slope": WIDE, "noise": POSITIVE}
    return Raw("growth curves", priors, (0.7, 1.0, 1.5, 0.6), simulate, log_likelihood)


def litters(count=50, size=6):
    """Yes/no outcomes in a flat list, whose chance differs from litter to litter."""

    def simulate(rng, likeness, chance):
        total = 1 / likeness - 1
        return rng.binomial(1, np.repeat(rng.beta(chance * total, (1 - chance) * total, count), size))

    def log_likelihood(y, likeness, chance):
        total, events = 1 / likeness - 1, y.reshape(count, size).sum(axis=1)
        a, b = chance * total, (1 - chance) * total
        return (special.betaln(a + events, b + size - events) - special.betaln(a, b)).sum(axis=1)

    priors = {"likeness": ("Uniform", 0.01, 0.9), "chance": ("Uniform", 0.05, 0.95)}
    return Raw("litters", priors, (0.3, 0.35), simulate, log_likelihood)


PROBLEMS = [heavy_tails, censored_lives, count_series, overdispersed_counts, growth_curves, litters]
