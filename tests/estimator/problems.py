"""Problems whose integrated likelihood is known exactly, for the tests and the accuracy benchmark."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import signal, special, stats

CUT, SURFACE_CUT = stats.chi2.ppf(0.95, [1, 2]) / 2


@dataclass
class Problem:
    log_likelihood: Callable
    prior: Any
    grid: np.ndarray  # Fine, and covering all of the posterior.
    prior_draws: int = 100_000
    skip: int = 0  # Grid points left out of the comparison, since no finite sample pins a cliff exactly.

    @cached_property
    def values(self):
        with np.errstate(divide="ignore"):
            return self.log_likelihood(self.grid)

    def exact(self, x):
        with np.errstate(divide="ignore"):
            return self.log_likelihood(np.asarray(x)) - self.values.max()

    @cached_property
    def points(self):
        """Points spread over the exact 95% interval."""
        inside = self.grid[self.values >= self.values.max() - CUT]
        return inside[np.linspace(self.skip, len(inside) - 1, 60).astype(int)]

    @cached_property
    def cdf(self):
        middle = (self.grid[1:] + self.grid[:-1]) / 2
        below, above = self.prior.cdf(self.grid), self.prior.sf(self.grid)
        mass = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)) * np.exp(self.exact(middle))
        return np.append(0, np.cumsum(mass)) / mass.sum()

    def quantile(self, probability):
        return np.interp(probability, self.cdf, self.grid)

    def draw(self, rng, size=4000):
        """Independent posterior and prior draws."""
        return self.quantile(rng.random(size)), self.prior.rvs(self.prior_draws, random_state=rng)

    def chains(self, rng, correlation, shape=(4, 4000)):
        """Stationary posterior chains whose normal scores are AR(1)."""
        shocks = rng.standard_normal(shape)
        shocks[:, 1:] *= np.sqrt(1 - correlation**2)
        return self.quantile(special.ndtr(signal.lfilter([1], [1, -correlation], shocks)))

    def error(self, curve):
        """The largest error over the exact 95% interval; infinite if the curve does not cover it."""
        return np.nan_to_num(
            np.abs(curve.log_likelihood(self.points) - self.exact(self.points)), nan=np.inf
        ).max()

    def coverage(self, curve):
        """The share of the exact 95% interval, where the curve exists, on which its 95% band is right."""
        miss = np.abs(curve.log_likelihood(self.points) - self.exact(self.points))
        return np.mean((miss <= 1.96 * curve.standard_error(self.points))[np.isfinite(miss)])


def line(low, high):
    return np.linspace(low, high, 40_001)


def normal(mean, sd):
    return lambda x: -0.5 * ((x - mean) / sd) ** 2


def mixture(*parts):
    return lambda x: special.logsumexp([np.log(h) + normal(m, s)(x) for h, m, s in parts], axis=0)


SMOOTH = {
    "Poisson ratio, Gamma(0.1, 0.1) priors": Problem(
        lambda x: 25 * np.log(x) - 84 * np.log1p(x), stats.betaprime(0.1, 0.1), line(0.05, 2), 1_000_000
    ),
    "normal mean, Cauchy prior": Problem(normal(1, 0.3), stats.cauchy(), line(-2, 4)),
    "normal mean, normal prior": Problem(normal(0.5, 1), stats.norm(0, 3), line(-7, 8)),
    "variance from 6 values": Problem(
        lambda x: -3 * np.log(x) - 3 / x, stats.lognorm(2.5), np.exp(line(-4, 9))
    ),
    "Student t(3) likelihood": Problem(stats.t(3).logpdf, stats.cauchy(0, 10), np.sinh(line(-7, 7))),
    "3 successes in 20": Problem(lambda x: stats.binom.logpmf(3, 20, x), stats.uniform(), line(0, 1)),
    "correlation from 15 pairs": Problem(
        lambda x: 7.5 * np.log1p(-x * x) - 14.5 * np.log1p(-0.8 * x),
        stats.uniform(-1, 2),
        np.tanh(line(-2, 4)),
    ),
    "ten orders of magnitude": Problem(
        lambda x: normal(0, 6)(np.log(x)), stats.lognorm(20), np.exp(line(-40, 40))
    ),
    "Laplace prior, kink near the peak": Problem(normal(0.3, 0.5), stats.laplace(0, 2), line(-4, 4)),
}
ON_A_BOUND = {
    "0 successes in 20": Problem(lambda x: 20 * np.log1p(-x), stats.uniform(), line(0, 1)),
    "positive mean, negative estimate": Problem(normal(-0.5, 1), stats.halfnorm(0, 5), line(0, 7)),
    "no events, Gamma(0.5, 0.1) prior": Problem(
        lambda x: -5 * x, stats.gamma(0.5, scale=10), line(0, 2) ** 2
    ),
}
HARD = {
    "two modes": Problem(mixture((1, -2, 0.5), (0.6, 2, 0.7)), stats.norm(0, 4), line(-7, 8)),
    "two distant narrow modes": Problem(
        mixture((1, -5, 0.1), (0.5, 5, 0.3)), stats.norm(0, 5), line(-7, 8), 400_000
    ),
    "plateau": Problem(
        lambda x: np.log(special.ndtr((1 - np.abs(x)) / 0.2) - special.ndtr((-1 - np.abs(x)) / 0.2)),
        stats.norm(0, 2),
        line(-3, 3),
    ),
    "cusp": Problem(lambda x: -np.abs(x), stats.norm(0, 8), line(-18, 18)),
    "narrow mode on a wide one": Problem(mixture((1, 0, 1), (1, 1, 0.1)), stats.norm(0, 3), line(-6, 6)),
    "cliff at the peak": Problem(
        lambda x: np.where(x >= 1, -8 * np.log(x), -np.inf), stats.expon(0, 5), line(1, 8), skip=10
    ),
    "1 success in 20": Problem(lambda x: stats.binom.logpmf(1, 20, x), stats.uniform(), line(0, 1)),
    "prior 1,000 times wider": Problem(normal(300, 1), stats.norm(0, 1000), line(293, 307)),
}
PROBLEMS = SMOOTH | ON_A_BOUND | HARD
NORMAL = SMOOTH["normal mean, normal prior"]


def agrees(curve, problem):
    """Whether the curve is within four of its own standard errors of the exact one, and those are useful."""
    x = problem.points
    known = np.isfinite(error := curve.standard_error(x))
    miss = np.abs(curve.log_likelihood(x) - problem.exact(x))[known]
    # Where the two peaks are, the error vanishes but the gap between their heights does not.
    return known.mean() > 0.95 and np.median(error[known]) < 0.2 and np.all(miss < 4 * error[known] + 0.01)


def _given(posterior, **others):
    return {"posterior": posterior, "prior": NORMAL.prior} | others


def _metropolis(rng, shape=(20, 1000)):
    """A random walk that, as under ABC, loses four in five of the moves it would have made."""
    state, chains = rng.standard_normal(shape[0]), np.empty(shape)
    for step in range(shape[1]):
        proposed = state + 2.4 * rng.standard_normal(shape[0])
        accept = rng.random(shape[0]) < 0.2 * np.exp(np.minimum(state**2 - proposed**2, 0) / 2)
        chains[:, step] = state = np.where(accept, proposed, state)
    return _given(NORMAL.quantile(special.ndtr(chains)))


def _weighted(rng):
    """Importance sampling, with weights that also depend on a nuisance parameter."""
    proposal = stats.t(5, 0.8, 1.2)
    x = proposal.rvs(6000, random_state=rng)
    log_weights = NORMAL.exact(x) + NORMAL.prior.logpdf(x) - proposal.logpdf(x) + rng.standard_normal(6000)
    return _given(x, weights=np.exp(log_weights))


def _resampled(rng):
    found = _weighted(rng)
    return _given(rng.choice(found["posterior"], (4, 1000), p=found["weights"] / found["weights"].sum()))


def _weighted_prior(rng):
    x = rng.normal(0, 2, 30_000)
    log_weights = normal(0, 3)(x) - normal(0, 2)(x) + rng.standard_normal(30_000)
    return _given(NORMAL.quantile(rng.random(4000)), prior=x, prior_weights=np.exp(log_weights))


# Ways to sample NORMAL, each giving the arguments of `from_draws`.
SOURCES = {
    "4,000 independent draws": lambda rng: _given(NORMAL.quantile(rng.random(4000))),
    "4 × 4,000 draws, autocorrelation 0.9": lambda rng: _given(NORMAL.chains(rng, 0.9)),
    "20 × 1,000 Metropolis steps, 9% accepted": _metropolis,
    "6,000 importance-weighted draws": _weighted,
    "the same, resampled and scattered over 4 chains": _resampled,
    "30,000 importance-weighted prior draws": _weighted_prior,
    "5,000 prior draws": lambda rng: _given(NORMAL.quantile(rng.random(4000)), prior=rng.normal(0, 3, 5000)),
}
