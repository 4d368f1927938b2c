"""Six problems on which the statistics of raw data were tuned. Covariates and groups are hidden in the simulators."""

import numpy as np
from scipy import signal, stats

from benchmarks.raw.problem import Raw

POSITIVE = ("LogNormal", 0, 1)


def mixture(n=300):
    def simulate(rng, share, low, high):
        return rng.normal(np.where(rng.random(n) < share, high, low), 1)

    def log_likelihood(y, share, low, high):
        return np.log(share * stats.norm.pdf(y - high) + (1 - share) * stats.norm.pdf(y - low)).sum(axis=1)

    priors = {"share": ("Uniform", 0, 1), "low": ("Uniform", -4, 1), "high": ("Uniform", 1, 6)}
    return Raw("mixture", priors, (0.3, 0.0, 2.5), simulate, log_likelihood)


def volatility(n=500):
    def simulate(rng, persistence, level, sd):
        shocks = rng.normal(0, sd, n)
        shocks[0] /= np.sqrt(1 - persistence**2)
        return np.exp((level + signal.lfilter([1], [1, -persistence], shocks)) / 2) * rng.normal(size=n)

    def log_likelihood(y, persistence, level, sd):
        """A filter on a grid of the standardised state."""
        z = np.linspace(-4.2, 4.2, 44)
        moves = np.exp(-((z - (persistence * z)[..., None]) ** 2) / 2 / (1 - persistence[..., None] ** 2))
        moves /= moves.sum(axis=-1, keepdims=True)
        logs = level + sd / np.sqrt(1 - persistence**2) * z
        state, total, precision = np.exp(-(z**2) / 2), 0, np.exp(-logs)
        for value in y:
            state = state * np.exp(-(logs + value**2 * precision) / 2)
            total += np.log(mass := state.sum(axis=1))
            state = ((state / mass[:, None])[:, None] @ moves)[:, 0]
        return total

    priors = {"persistence": ("Uniform", 0, 0.99), "level": ("Normal", 0, 2), "sd": ("Uniform", 0.05, 1)}
    return Raw("volatility", priors, (0.9, -1.0, 0.45), simulate, log_likelihood)


def two_series(n=200):
    def simulate(rng, coupling, first, second, sd):
        x = signal.lfilter([1], [1, -first], rng.normal(0, 1, n))
        y = signal.lfilter([1], [1, -second], coupling * np.r_[0, x[:-1]] + rng.normal(0, sd, n))
        return np.column_stack([x, y])

    def log_likelihood(data, coupling, first, second, sd):
        (x, y), (last_x, last_y) = data.T, np.vstack([[0, 0], data[:-1]]).T
        own = stats.norm.logpdf(x, first * last_x) + stats.norm.logpdf(
            y, second * last_y + coupling * last_x, sd
        )
        return own.sum(axis=1)

    inside = ("Uniform", -0.95, 0.95)
    priors = {"coupling": ("Normal", 0, 1), "first": inside, "second": inside, "sd": POSITIVE}
    return Raw("two series", priors, (0.3, 0.6, 0.7, 0.8), simulate, log_likelihood)


def response_times(n=300):
    """A race of two diffusions at five coherences. The sign of a time says which one won."""
    coherence = np.random.default_rng(0).choice([0, 0.06, 0.13, 0.26, 0.51], n)

    def simulate(rng, delay, gain, barrier):
        right, wrong = (
            rng.wald(barrier / (2 + gain * coherence), barrier**2),
            rng.wald(barrier / 2, barrier**2, n),
        )
        return np.where(right < wrong, delay + right, -delay - wrong)

    def log_likelihood(y, delay, gain, barrier):
        time, fast = np.maximum(np.abs(y) - delay, 1e-9), 2 + gain * coherence
        won, lost = np.where(y > 0, fast, 2), np.where(y > 0, 2, fast)
        density = np.log(barrier / time**1.5) - (barrier - won * time) ** 2 / (2 * time)
        later = stats.norm.cdf((barrier - lost * time) / np.sqrt(time))
        later -= np.exp(2 * barrier * lost) * stats.norm.cdf(-(barrier + lost * time) / np.sqrt(time))
        return (density + np.log(later)).sum(axis=1)

    priors = {"delay": ("Uniform", 0.05, 0.6), "gain": ("Uniform", 0, 15), "barrier": ("Uniform", 0.4, 3)}
    return Raw("response times", priors, (0.3, 6.0, 1.2), simulate, log_likelihood)


def changing_spread(n=200):
    x = np.random.default_rng(1).normal(size=n)

    def simulate(rng, growth, level, intercept, slope):
        return rng.normal(intercept + slope * x, np.exp(level + growth * x))

    def log_likelihood(y, growth, level, intercept, slope):
        return stats.norm.logpdf(y, intercept + slope * x, np.exp(level + growth * x)).sum(axis=1)

    wide = ("Normal", 0, 5)
    priors = {"growth": ("Normal", 0, 0.7), "level": ("Normal", 0, 1), "intercept": wide, "slope": wide}
    return Raw("changing spread", priors, (0.4, -0.3, 1.0, 2.0), simulate, log_likelihood)


def uneven_groups(groups=40, n=240):
    group = np.r_[np.arange(groups), np.random.default_rng(2).integers(groups, size=n - groups)]
    sizes = np.bincount(group)

    def simulate(rng, between, within, mean):
        return rng.normal(rng.normal(mean, between, groups)[group], within)

    def log_likelihood(y, between, within, mean):
        means = np.bincount(group, y) / sizes
        inside = -(n - groups) * np.log(within) - np.sum((y - means[group]) ** 2) / (2 * within**2)
        return inside[:, 0] + stats.norm.logpdf(means, mean, np.sqrt(between**2 + within**2 / sizes)).sum(
            axis=1
        )

    priors = {"between": POSITIVE, "within": POSITIVE, "mean": ("Normal", 0, 5)}
    return Raw("uneven groups", priors, (0.8, 1.0, 2.0), simulate, log_likelihood)


PROBLEMS = [mixture, volatility, two_series, response_times, changing_spread, uneven_groups]
