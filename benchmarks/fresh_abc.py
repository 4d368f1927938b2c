"""Random Simulator models with exact answers, from model to curve, through every sampler.

python -m benchmarks.fresh_abc [problems]

The band is scored against the exact ABC likelihood, as it is not meant to hold the tolerance's blur. Whether a curve is
right, and whether it should have been warned of, is scored against the likelihood at tolerance 0.
"""

import sys
from collections import defaultdict
from functools import partial

import numpy as np
import pymc as pm
from scipy import stats

import pymc_intlik as il
from benchmarks.fresh_problems import log_uniform, print_scores, score, with_warnings

SEED = 271828  # not the one on which the warning's rule was chosen


def location(rng):
    """A mean beside a nuisance shift. Each family returns its prior, simulator, law, datum, unit and grid."""
    sd, shift, seen = log_uniform(rng, 0.01, 100), rng.uniform(0, 1.5), rng.normal()

    def prior():
        psi = pm.Normal("psi", 0, sd * np.hypot(1, shift) * log_uniform(rng, 3, 20))
        return psi + pm.Normal("nuisance", 0, shift * sd)

    total = sd * np.hypot(1, shift)
    grid = np.linspace(-8, 8, 4001) * total + seen * sd
    return (
        prior,
        lambda r, m, size: r.normal(m, sd, size),
        lambda x: stats.norm(x, total),
        seen * sd,
        total,
        grid,
    )


def heavy_tails(rng):
    freedom, seen = rng.uniform(3, 10), rng.normal()
    prior, grid = partial(pm.Cauchy, "psi", 0, log_uniform(rng, 3, 20)), np.linspace(-15, 15, 4001)
    return (
        prior,
        lambda r, m, size: m + r.standard_t(freedom, size),
        partial(stats.t, freedom),
        seen,
        1.2,
        grid,
    )


def mean_square(rng):
    n, seen = rng.integers(5, 40), log_uniform(rng, 0.1, 10)
    prior, grid = partial(pm.LogNormal, "psi", 0, rng.uniform(2, 3)), seen * np.geomspace(0.03, 60, 4001)

    def law(variance):
        return stats.chi2(n, scale=variance / n)

    return prior, lambda r, v, size: v * r.chisquare(n, size) / n, law, seen, seen * np.sqrt(2 / n), grid


def count(rng):
    seen = float(rng.integers(4, 60))
    prior, grid = partial(pm.Exponential, "psi", 1 / (seen * rng.uniform(1, 4))), np.linspace(0.01, 150, 4001)
    return prior, lambda r, rate, size: r.poisson(rate, size), stats.poisson, seen, np.sqrt(seen), grid


def proportion(rng):
    n = int(rng.integers(20, 150))
    seen = float(rng.integers(4, n - 3))
    prior, grid, unit = (
        partial(pm.Beta, "psi", 1, 1),
        np.linspace(1e-4, 1 - 1e-4, 4001),
        np.sqrt(seen * (1 - seen / n)),
    )
    return prior, lambda r, p, size: r.binomial(n, p, size), partial(stats.binom, n), seen, unit, grid


def from_trace(sample, draws, **fixed):
    return lambda **options: il.integrated_likelihood(sample(draws, **fixed, **options), "psi")


FAMILIES = (location, heavy_tails, mean_square, count, proportion)
ROUTES = {
    "SMC": from_trace(il.sample_smc_abc, 2000),
    "rejection": from_trace(il.sample_rejection_abc, 4000),
    "MCMC": from_trace(il.sample_mcmc_abc, 3000, chains=16, tune=300),
    "fit_likelihood": partial(il.fit_likelihood, "psi", depth=3),
}


def run(number):
    """Return the route, the true blur, the stated one, and the score."""
    rng = np.random.default_rng([SEED, number])
    prior, simulator, law, seen, unit, grid = FAMILIES[number % len(FAMILIES)](rng)
    route, tolerance = list(ROUTES)[number % len(ROUTES)], unit * log_uniform(rng, 0.15, 2.5)
    with pm.Model():
        pm.Simulator("y", il.batched(simulator), prior(), observed=np.array([seen]))
        curve, caught = with_warnings(ROUTES[route], tolerance=tolerance, random_seed=rng, progressbar=False)

    def exact(x):
        return law(x).logpmf(seen) if hasattr(law(x), "logpmf") else law(x).logpdf(seen)

    def blurred(x):
        return np.log(law(x).cdf(seen + tolerance) - law(x).cdf(seen - tolerance) + 1e-300)

    widths = [np.ptp(grid[f(grid) >= f(grid).max() - 1.92]) for f in (blurred, exact)]
    found, band = score(curve, exact, caught, grid), score(curve, blurred, caught, grid)
    return (
        route,
        widths[0] / widths[1] - 1,
        curve.attrs["blur"],
        type(found)(band.coverage, found.error, found.warned),
    )


if __name__ == "__main__":
    results = [run(number) for number in range(int(sys.argv[1]) if sys.argv[1:] else 240)]
    groups = defaultdict(list)
    for route, true, _, found in results:
        for label in ("all", route, "true blur under 7%" if true < 0.07 else "true blur over 7%"):
            groups[label].append(found)
    print_scores("ABC curves", groups)
    true, stated = np.array([result[1:3] for result in results]).T
    ratios = stated[true > 0.1] / true[true > 0.1]
    print(f"Stated over true blur, where that is over 10%: {np.quantile(ratios, [0.05, 0.5, 0.95]).round(2)}")
