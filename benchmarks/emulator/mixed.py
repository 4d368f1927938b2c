"""Thirty problems that mix awkward supports, odd laws and several modes. Nothing was tuned on them.

Each gives its priors, of which the first is the quantity's, the values that its data are simulated at, its simulator,
and the log density of each simulated value. The reference is a quadrature of that over the nuisance parameters.
"""

import functools
import itertools

import numpy as np
import pymc as pm
from scipy import special, stats
from scipy.stats import binom, norm, poisson

from benchmarks.emulator.cases import Case
from benchmarks.emulator.kinds import formula

MAKERS = {}
_NODES = {1: 1, 2: 500, 3: 70}  # for each nuisance parameter, by the number of all parameters


def _case(name, ranges, truth, simulate, log_density, data=1):
    y = np.asarray(simulate(np.random.default_rng([26, data]), *truth), dtype=float)

    def simulator(rng, theta, size=None):
        return np.asarray(simulate(rng, *theta), dtype=float)

    with pm.Model() as model:
        parameters = [pm.Uniform(key, *ends) for key, ends in zip(("psi", "a", "b"), ranges, strict=False)]
        signature = f"({len(ranges)})->({len(y)})"
        pm.Simulator("y", simulator, pm.math.stack(parameters), signature=signature, observed=y)

    middles = (np.arange(_NODES[len(ranges)]) + 0.5) / _NODES[len(ranges)]
    nodes = np.array(list(itertools.product(*(low + (high - low) * middles for low, high in ranges[1:]))))

    def at(psi):
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(y, psi, *nodes.T[..., None]), nan=-np.inf, neginf=-np.inf)
            return special.logsumexp(np.atleast_2d(logs).sum(axis=1))

    def reference():
        grid = np.linspace(*ranges[0], 1201)
        values = np.array([at(psi) for psi in grid])
        values = np.maximum(values - values.max(), -30)
        return formula(lambda psi: np.interp(psi, grid, values), *ranges[0], ranges[0])()

    return Case(name.replace("_", " "), model, "psi", reference, data)


def add(name, *parts):
    MAKERS[name] = functools.partial(_case, name, *parts)


def mix(share, first, second):
    return np.logaddexp(np.log(share) + first, np.log1p(-share) + second)


def cells(y, chances):
    return special.xlogy(y, chances)


def rows(*columns):
    return np.concatenate(np.broadcast_arrays(*map(np.atleast_1d, columns)), axis=-1)


X6, X8, X12 = np.linspace(-1, 1, 6), np.linspace(0, 1, 8), np.linspace(-2, 2, 12)
TIMES = np.array([0.5, 1.3, 2.0, 3.1, 4.4])

# Point masses and bounds.
add(
    "tobit_slope",
    [(-4, 6), (-2, 2)],
    (1.5, 0.3),
    lambda rng, s, a: np.maximum(rng.normal(a + s * X6), 0),
    lambda y, s, a: np.where(y == 0, norm.logcdf(-a - s * X6), norm.logpdf(y - a - s * X6)),
)
add(
    "saturating_sensor",
    [(-2, 6), (0.5, 2)],
    (2.2, 1.0),
    lambda rng, m, s: rng.normal(m, s, 6).clip(0, 3),
    lambda y, m, s: np.select(
        [y == 0, y == 3], [norm.logcdf(0, m, s), norm.logsf(3, m, s)], norm.logpdf(y, m, s)
    ),
)
add(
    "detection_limit",
    [(-3, 3)],
    (0.0,),
    lambda rng, m: np.where((v := rng.lognormal(m, 0.8, 7)) < 0.7, 0.35, v),
    lambda y, m: np.where(y < 0.7, norm.logcdf(np.log(0.7), m, 0.8), norm.logpdf(np.log(y), m, 0.8)),
)
add(
    "dry_days",
    [(0.2, 12), (0.1, 0.9)],
    (2.0, 0.7),
    lambda rng, m, p: rng.gamma(3, m / 3, 6) * (rng.random(6) < p),
    lambda y, m, p: np.where(y == 0, np.log1p(-p), np.log(p) + stats.gamma.logpdf(y, 3, scale=m / 3)),
)
add(
    "weibull_follow_up",
    [(0.3, 8)],
    (2.0,),
    lambda rng, s: np.minimum(s * rng.weibull(2, 5), 2.5),
    lambda y, s: np.where(y == 2.5, 0, -2 * np.log(s)) - (y / s) ** 2,
)
add(
    "rounded_values",
    [(0.1, 4), (-1, 1)],
    (0.8, 0.3),
    lambda rng, s, m: rng.normal(m, s, 8).round(),
    lambda y, s, m: np.log(norm.cdf(y + 0.5, m, s) - norm.cdf(y - 0.5, m, s)),
)
add(
    "dead_zone",
    [(-4, 4)],
    (0.8,),
    lambda rng, m: np.where(np.abs(v := rng.normal(m, 1, 5)) < 0.6, 0, v),
    lambda y, m: np.where(y == 0, np.log(norm.cdf(0.6, m) - norm.cdf(-0.6, m)), norm.logpdf(y, m)),
)
add(
    "cover_fractions",
    [(0.05, 0.95), (2, 12)],
    (0.3, 5.0),
    lambda rng, m, k: rng.beta(m * k, (1 - m) * k, 5),
    lambda y, m, k: stats.beta.logpdf(y, m * k, (1 - m) * k),
)
add(
    "shares_of_a_budget",
    [(0.3, 15), (1, 6)],
    (3.0, 3.0),
    lambda rng, s, a: rng.dirichlet([s, a, 4]),
    lambda y, s, a: (
        (rows(s, a, 4.0) - 1) * np.log(y) - special.gammaln(rows(s, a, 4.0)) + special.gammaln(s + a + 4) / 3
    ),
)

# Rare counts and fixed totals.
add(
    "rare_decay",
    [(0, 8), (1, 8)],
    (2.5, 4.0),
    lambda rng, k, a: rng.poisson(a * np.exp(-k * X8)),
    lambda y, k, a: poisson.logpmf(y, a * np.exp(-k * X8)),
)
add(
    "excess_zeros",
    [(0.1, 10), (0.3, 0.9)],
    (3.0, 0.6),
    lambda rng, m, p: rng.poisson(m, 8) * (rng.random(8) < p),
    lambda y, m, p: mix(p, poisson.logpmf(y, m), np.where(y == 0, 0, -np.inf)),
)
add(
    "clumped_counts",
    [(0.1, 12)],
    (2.0,),
    lambda rng, m: rng.negative_binomial(1.5, 1.5 / (1.5 + m), 6),
    lambda y, m: stats.nbinom.logpmf(y, 1.5, 1.5 / (1.5 + m)),
)
add(
    "probit_answers",
    [(-1, 4), (-1.5, 1.5)],
    (0.6, 0.2),
    lambda rng, s, a: rng.normal(a + s * X12) > 0,
    lambda y, s, a: norm.logcdf((2 * y - 1) * (a + s * X12)),
)
add(
    "dilution_series",
    [(-1, 5)],
    (2.0,),
    lambda rng, c: rng.binomial(5, -np.expm1(-np.exp(c) / 3.0 ** np.arange(6))),
    lambda y, c: binom.logpmf(y, 5, -np.expm1(-np.exp(c) / 3.0 ** np.arange(6))),
)


def _blood_groups(p, q):
    r = 1 - p - q
    return rows(p * p + 2 * p * r, q * q + 2 * q * r, 2 * p * q, r * r)


def _ratings(m, s):
    return np.diff(special.expit((np.array([-np.inf, -2, -0.7, 0.7, 2, np.inf]) - m) / s))


def _removals(p):
    return rows(p, p * (1 - p), p * (1 - p) ** 2, p * (1 - p) ** 3, (1 - p) ** 4)


add(
    "blood_groups",
    [(0.01, 0.6), (0.01, 0.35)],
    (0.28, 0.08),
    lambda rng, p, q: rng.multinomial(30, _blood_groups(p, q)),
    lambda y, p, q: cells(y, _blood_groups(p, q)),
)
add(
    "ratings",
    [(-3, 4), (0.4, 1.5)],
    (1.3, 0.8),
    lambda rng, m, s: rng.multinomial(25, _ratings(m, s)),
    lambda y, m, s: cells(y, _ratings(m, s)),
)
add(
    "removals",
    [(0.05, 0.95)],
    (0.55,),
    lambda rng, p: rng.multinomial(20, _removals(p)),
    lambda y, p: cells(y, _removals(p)),
)
add(
    "full_house",
    [(0.5, 15)],
    (4.5,),
    lambda rng, m: np.minimum(rng.poisson(m, 7), 5),
    lambda y, m: np.where(y == 5, poisson.logsf(4, m), poisson.logpmf(y, m)),
)

# Humps, heavy tails and edges.
add(
    "outliers",
    [(-6, 6)],
    (1.0,),
    lambda rng, m: rng.normal(m, rng.choice([0.5, 3], 4, p=[0.75, 0.25])),
    lambda y, m: mix(0.75, norm.logpdf(y, m, 0.5), norm.logpdf(y, m, 3)),
)
add(
    "two_strains",
    [(0, 8), (-1, 1)],
    (3.0, 0.0),
    lambda rng, d, a: rng.normal(a + d * (rng.random(3) < 0.6), 0.7),
    lambda y, d, a: mix(0.6, norm.logpdf(y, a + d, 0.7), norm.logpdf(y, a, 0.7)),
)
add(
    "student_line",
    [(-5, 7), (-2, 2), (0.4, 1.5)],
    (1.5, 0.0, 0.7),
    lambda rng, b, a, s: a + b * X6 + s * rng.standard_t(3, 6),
    lambda y, b, a, s: stats.t.logpdf(y, 3, a + b * X6, s),
)
add(
    "annual_maxima",
    [(0.2, 5), (-2, 2)],
    (1.0, 0.0),
    lambda rng, s, m: rng.gumbel(m, s, 6),
    lambda y, s, m: stats.gumbel_r.logpdf(y, m, s),
)
add(
    "reaction_times",
    [(-1, 2), (0.4, 1.5)],
    (0.5, 0.8),
    lambda rng, t, m: rng.normal(t, 0.15, 4) + rng.exponential(m, 4),
    lambda y, t, m: stats.exponnorm.logpdf(y, m / 0.15, t, 0.15),
)
add(
    "bearings",
    [(-np.pi, np.pi)],
    (2.8,),
    lambda rng, m: rng.vonmises(m, 3, 4),
    lambda y, m: 3 * np.cos(y - m),
)

# Several modes, with those traits.
add(
    "unknown_sign",
    [(-4, 4), (0, 1.5)],
    (2.0, 0.5),
    lambda rng, m, a: rng.poisson(rows(3 * m * m + a, 4 * a + 0.2, 2 + 0.3 * m)),
    lambda y, m, a: poisson.logpmf(y, rows(3 * m * m + a, 4 * a + 0.2, 2 + 0.3 * m)),
)
add(
    "rectified_wave",
    [(0.2, 4)],
    (1.4,),
    lambda rng, f: rng.normal(2 * np.sin(f * TIMES), 0.8).clip(0),
    lambda y, f: np.where(
        y == 0, norm.logcdf(-2.5 * np.sin(f * TIMES)), norm.logpdf(y, 2 * np.sin(f * TIMES), 0.8)
    ),
)
add(
    "fringes",
    [(0, 9), (0.5, 0.95)],
    (2.0, 0.8),
    lambda rng, t, c: rng.binomial(20, (1 + c * np.cos(t * np.array([0.5, 1, 2]))) / 2),
    lambda y, t, c: binom.logpmf(y, 20, (1 + c * np.cos(t * np.array([0.5, 1, 2]))) / 2),
)
add(
    "two_ranges",
    [(-5, 5), (-4, 4)],
    (1.5, 2.0),
    lambda rng, u, v: rng.lognormal(np.log(np.hypot(u - np.array([-1, 1]), v - np.array([-2, 2]))), 0.12),
    lambda y, u, v: norm.logpdf(
        np.log(y), np.log(np.hypot(u - np.array([-1, 1]), v - np.array([-2, 2]))), 0.12
    ),
)


def _two_rates(k, other):
    return 12 * (np.exp(-k * TIMES) + np.exp(-other * TIMES))


def _optimum(best, height):
    return height * np.exp(-(((np.arange(7) - best) / 1.2) ** 2)) + 0.3


add(
    "swapped_rates",
    [(0.02, 3), (0.02, 3)],
    (0.2, 1.5),
    lambda rng, k, other: rng.poisson(_two_rates(k, other)),
    lambda y, k, other: poisson.logpmf(y, _two_rates(k, other)),
)
add(
    "faint_line",
    [(-1, 7), (1, 6)],
    (4.3, 3.0),
    lambda rng, best, height: rng.poisson(_optimum(best, height)),
    lambda y, best, height: poisson.logpmf(y, _optimum(best, height)),
)
