"""Curves for randomly generated problems, scored against their exact likelihoods.

Run from the repository's root; it prints the first tables of docs/accuracy.md:

    python -m benchmarks.fresh_problems [--problems 1800] [--surfaces 60] [--development]

Change the estimator only with `--development`, which has its own seeds and leaves out the held-out families.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import pymc_intlik as il
from benchmarks.accuracy import header, percent, row
from tests.estimator.problems import CUT, SURFACE_CUT, Problem, line, mixture, normal

DEVELOPMENT_SEED, REPORTED_SEED = 1, 3
LARGEST_ERROR = 0.5  # log units, which moves an end of a normal 95% interval by 13% of its half-width
POINTS = 200  # at which a curve is scored; several fall in the narrowest mode
EFFECTIVE_DRAWS = (1000, 16_000)
PRIOR_DRAWS = (20_000, 400_000)
# A prior's spread over the likelihood's, where that is a quarter of the 95% interval's width.
PRIOR_WIDTHS = {"fairly informative prior": (1.5, 4), "wide prior": (4, 50)}


@dataclass(frozen=True)
class Score:
    coverage: float  # The share of the exact 95% set where the band is right, of that where there is a band.
    error: float  # The largest over that set; infinite if the curve is NaN anywhere in it.
    warned: bool

    @property
    def right(self):
        return self.error <= LARGEST_ERROR


def score(curve, log_likelihood, caught, grid):
    """Score a curve against an exact log likelihood, given the warnings that came with it.

    The log likelihood may be off by a constant. `grid` must be fine and hold the exact 95% set, over which
    the scored points are spread as the grid's are. For a surface it has shape (point, 2).
    """
    with np.errstate(divide="ignore"):
        exact = log_likelihood(grid)
    exact = exact - exact.max()
    inside = np.flatnonzero(exact >= -(CUT if grid.ndim == 1 else SURFACE_CUT))
    chosen = inside[np.unique(np.linspace(0, len(inside) - 1, POINTS).round().astype(int))]
    miss = np.abs(curve.log_likelihood(grid[chosen]) - exact[chosen])
    error = curve.standard_error(grid[chosen])
    banded = np.isfinite(error)
    coverage = np.mean(miss[banded] <= 1.96 * error[banded] + 1e-12) if banded.any() else np.nan
    return Score(coverage, np.where(np.isnan(miss), np.inf, miss).max(), bool(caught))


def with_warnings(function, *arguments, **options):
    """Return a call's result and the package's warnings that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", il.IntLikWarning)
        result = function(*arguments, **options)
    return result, [str(w.message) for w in caught if issubclass(w.category, il.IntLikWarning)]


def print_scores(title, groups):
    """Print one row for each named list of scores."""
    columns = "band covers, %", "off with no warning", "right but warned", "not right", "median error"
    header(title, "problems", *columns)
    for name, scores in groups.items():
        right = [s for s in scores if s.right]
        row(
            name,
            str(len(scores)),
            percent([s.coverage for s in scores]),
            _share(sum(not s.right and not s.warned for s in scores), len(scores)),
            _share(sum(s.warned for s in right), len(right)),
            _share(len(scores) - len(right), len(scores)),
            f"{np.median([s.error for s in scores]):.3f}",
        )


def _share(count, total):
    return f"{count} ({count / max(total, 1):.1%})"


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


@dataclass(frozen=True, eq=False)
class Support:
    """Where a quantity lives: a grid over it, and a map to the line on which priors are placed."""

    grid: np.ndarray
    to_line: Callable
    priors: Callable  # From a centre and a spread on that line to a list of laws.


def _real_priors(centre, spread):
    laws = stats.norm, stats.cauchy, stats.laplace, stats.logistic
    return [*(law(centre, spread) for law in laws), stats.uniform(centre - 4 * spread, 8 * spread)]


def _positive_priors(centre, spread):
    spread, median = min(spread, 4), np.exp(centre)
    shape = max(spread**-2, 0.3)
    laws = [stats.lognorm(spread, scale=median), stats.gamma(shape, scale=median / shape)]
    return laws + [stats.halfcauchy(0, median), stats.expon(0, 2 * median)] * int(spread > 1)


def _unit_priors(centre, spread):
    mean = special.expit(centre)
    return [stats.beta(0.5 + spread**-2 / (1 - mean), 0.5 + spread**-2 / mean), stats.uniform()]


def _half_line_priors(centre, spread):
    return [law(0, abs(centre) + spread) for law in (stats.halfnorm, stats.expon, stats.halfcauchy)]


def _integer_priors(centre, spread):
    mean, shape = min(np.exp(centre), 500), max(spread**-2, 1)
    return [stats.nbinom(shape, shape / (shape + mean)), stats.randint(0, 1000)]


REAL = Support(3 * np.sinh(line(-8, 8)), lambda x: x, _real_priors)
POSITIVE = Support(np.exp(line(-12, 16)), np.log, _positive_priors)
UNIT = Support(special.expit(line(-16, 16)), special.logit, _unit_priors)
HALF_LINE = Support(line(0, 30), lambda x: x, _half_line_priors)
INTEGERS = Support(np.arange(5000.0), np.log1p, _integer_priors)


def _counts(rng):
    events, exposure = rng.integers(2, 60), log_uniform(rng, 0.1, 10)
    return POSITIVE, lambda rate: events * np.log(rate) - exposure * rate


def _proportion(rng):
    trials = rng.integers(10, 200)
    successes = rng.integers(2, trials - 1)
    return UNIT, lambda p: stats.binom.logpmf(successes, trials, p)


def _variance(rng):
    size, estimate = rng.integers(4, 40), log_uniform(rng, 0.1, 10)
    return POSITIVE, lambda variance: -size / 2 * (np.log(variance) + estimate / variance)


def _cusp(rng):
    left, right, power = *rng.uniform(0.6, 1.6, 2), rng.uniform(0.9, 1.3)
    return REAL, lambda x: -(np.abs(x * np.where(x < 0, left, right)) ** power)


def _plateau(rng):
    blur = rng.uniform(0.1, 0.5)
    return REAL, lambda x: special.log_ndtr((1 - x) / blur) + special.log_ndtr((1 + x) / blur)


def _two_modes(rng):
    gap, height, sd = rng.uniform(2.5, 8), rng.uniform(0.3, 1), rng.uniform(0.5, 1.5)
    return REAL, mixture((1, 0, 1), (height, gap * rng.choice([-1, 1]), sd))


def _narrow_mode(rng):
    height, place, sd = log_uniform(rng, 0.5, 3), rng.uniform(-4, 4), log_uniform(rng, 0.05, 0.3)
    return REAL, mixture((1, 0, 1), (height, place, sd))


def _binomial_size(rng):
    seen, chance = rng.integers(3, 40), rng.uniform(0.15, 0.7)
    return INTEGERS, lambda size: stats.binom.logpmf(seen, size, chance)


# Each draws a support and a log likelihood on it.
DEVELOPMENT = {
    "normal": lambda rng: (REAL, normal(rng.normal(), log_uniform(rng, 0.3, 3))),
    "Student": lambda rng: (REAL, stats.t(rng.uniform(2, 10)).logpdf),
    "skew normal": lambda rng: (REAL, stats.skewnorm(rng.uniform(-6, 6)).logpdf),
    "Poisson rate": _counts,
    "proportion": _proportion,
    "variance": _variance,
    "mean bounded at 0": lambda rng: (HALF_LINE, normal(rng.uniform(-1.5, 2.5), 1)),
    "cusp": _cusp,
    "plateau": _plateau,
    "two modes": _two_modes,
    "narrow second mode": _narrow_mode,
    "binomial size (integer)": _binomial_size,
}


def _logistic_slope(rng):
    doses, trials = np.array([[-1.5], [-0.5], [0.5], [1.5]]), rng.integers(10, 50)
    responses = rng.binomial(trials, special.expit(rng.uniform(-1, 1) * doses))
    return REAL, lambda slope: np.sum(
        responses * doses * slope - trials * np.logaddexp(0, doses * slope), axis=0
    )


def _location(law, rng):
    data = law.rvs((rng.integers(3, 9), 1), random_state=rng)
    return REAL, lambda location: law.logpdf(data - location).sum(axis=0)


def _gamma_shape(rng):
    logs = np.log(rng.gamma(log_uniform(rng, 0.5, 10), size=rng.integers(3, 30)))
    return POSITIVE, lambda shape: shape * logs.sum() - len(logs) * special.gammaln(shape)


def _between_group_sd(rng):
    groups, mean_square = rng.integers(6, 20), rng.uniform(0.7, 3)
    return HALF_LINE, lambda sd: -groups / 2 * (np.log1p(sd**2) + mean_square / (1 + sd**2))


# No constant of the estimator was chosen with these in view.
HELD_OUT = {
    "logistic slope": _logistic_slope,
    "Cauchy location": lambda rng: _location(stats.cauchy(), rng),
    "Laplace location": lambda rng: _location(stats.laplace(), rng),
    "Gumbel location": lambda rng: _location(stats.gumbel_r(), rng),
    "gamma shape": _gamma_shape,
    "between-group sd": _between_group_sd,
}


def _draw_prior(rng, support, log_likelihood, widths):
    """Draw a prior that is centred within one of its own spreads of the likelihood's interval's middle."""
    values = log_likelihood(support.grid)
    low, high = support.to_line(support.grid[values >= values.max() - CUT][[0, -1]])
    spread = (high - low) / 4 * log_uniform(rng, *widths)
    # On a log or logit scale, a shift by a wide prior's spread would be absurd.
    reach = spread if support in (REAL, HALF_LINE) else min(spread, 1.5)
    laws = support.priors((low + high) / 2 + reach * rng.uniform(-1, 1), spread)
    return laws[rng.integers(len(laws))]


class IntegerProblem(Problem):
    def quantile(self, probability):
        mass = np.cumsum(self.prior.pmf(self.grid) * np.exp(self.exact(self.grid)))
        return self.grid[np.searchsorted(mass, probability * mass[-1])]


def _independent(rng, problem, size):
    return {"posterior": problem.quantile(rng.random(size))}


def _autocorrelated(rng, problem, size):
    correlation = rng.uniform(0.3, 0.9)
    length = int(size / 4 * (1 + correlation) / (1 - correlation))
    return {"posterior": problem.chains(rng, correlation, (4, length))}


def _weighted(rng, problem, size):
    """Importance sampling of the normal scores, with weights that also depend on a nuisance parameter."""
    proposal, scatter = stats.norm(rng.uniform(-0.3, 0.3), rng.uniform(1, 1.5)), rng.uniform(0, 0.8)
    z = proposal.rvs(int(1.2 * size * np.exp(scatter**2)), random_state=rng)
    log_weights = stats.norm.logpdf(z) - proposal.logpdf(z) + scatter * rng.standard_normal(len(z))
    return {
        "posterior": problem.quantile(special.ndtr(z).clip(1e-12, 1 - 1e-12)),
        "weights": np.exp(log_weights),
    }


SAMPLERS = {
    "independent draws": _independent,
    "autocorrelated draws": _autocorrelated,
    "weighted draws": _weighted,
}


def draw_problem(rng, family):
    """Return a problem, the arguments of `from_draws` for it, and labels for how they were made."""
    support, log_likelihood = family(rng)
    width, sampler = rng.choice(list(PRIOR_WIDTHS)), rng.choice(list(SAMPLERS))
    with np.errstate(divide="ignore"):
        prior = _draw_prior(rng, support, log_likelihood, PRIOR_WIDTHS[width])
    grid = np.unique(np.clip(support.grid, *prior.support()))
    problem = (IntegerProblem if support is INTEGERS else Problem)(log_likelihood, prior, grid)
    size, as_draws = int(log_uniform(rng, *EFFECTIVE_DRAWS)), rng.random() < 0.5
    arguments = SAMPLERS[sampler](rng, problem, size)
    arguments["prior"] = (
        prior.rvs(int(log_uniform(rng, *PRIOR_DRAWS)), random_state=rng) if as_draws else prior
    )
    sizes = "1,000 to 4,000 effective draws" if size < 4000 else "4,000 to 16,000 effective draws"
    return (
        problem,
        arguments,
        [str(width), "prior as draws" if as_draws else "prior as density", str(sampler), sizes],
    )


def _correlated(rng):
    law = stats.multivariate_normal([0, 0], [[1, r := rng.uniform(-0.9, 0.9)], [r, 1]])
    return law.logpdf, [stats.norm(rng.normal(), rng.uniform(2, 5)) for _ in range(2)]


def _mean_and_variance(rng):
    size = rng.integers(6, 30)
    priors = [stats.norm(0, rng.uniform(1, 3)), stats.lognorm(rng.uniform(1, 2))]
    return lambda p: -size / 2 * (np.log(p[:, 1]) + (1 + p[:, 0] ** 2) / p[:, 1]), priors


def _two_proportions(rng):
    trials = rng.integers(10, 30, 2)
    successes = rng.integers([0, 3], [4, 8])
    return lambda p: stats.binom.logpmf(successes, trials, p).sum(axis=1), [stats.uniform()] * 2


def _banana(rng):
    bend = rng.uniform(0.1, 0.5)
    return lambda p: -(p[:, 0] ** 2 + (p[:, 1] - bend * p[:, 0] ** 2) ** 2) / 2, [stats.norm(0, 4)] * 2


# Each draws a log likelihood of points (point, 2), and the two independent priors.
DEVELOPMENT_SURFACES = {
    "normal": _correlated,
    "mean and variance": _mean_and_variance,
    "two proportions": _two_proportions,
    "curved ridge": _banana,
}


def _bivariate_student(rng):
    return stats.multivariate_t([0, 0], df=rng.uniform(3, 10)).logpdf, [stats.norm(0, 4)] * 2


def _gamma_shape_and_rate(rng):
    data = rng.gamma(2, 0.5, (rng.integers(8, 20), 1))
    priors = [stats.lognorm(1.2, scale=2)] * 2
    return lambda p: stats.gamma.logpdf(data, p[:, 0], scale=1 / p[:, 1]).sum(axis=0), priors


HELD_OUT_SURFACES = {"Student": _bivariate_student, "gamma shape and rate": _gamma_shape_and_rate}


def score_surface(rng, family):
    """Score a surface at its own posterior draws, which come from rejection sampling."""
    log_likelihood, priors = family(rng)

    def prior_draws(size):
        return np.column_stack([law.rvs(size, random_state=rng) for law in priors])

    points = prior_draws(500_000)
    values = log_likelihood(points)
    posterior = points[np.log(rng.random(len(points))) < values - values.max()]
    posterior = posterior[: int(log_uniform(rng, 2000, 10_000))]
    surface, caught = with_warnings(il.IntegratedLikelihood.from_draws, posterior, prior_draws(400_000))
    # The best point stands for the peak, which may be missing from the posterior draws.
    return score(surface, log_likelihood, caught, np.vstack([posterior, points[values.argmax()]]))


def report_curves(count, seed, families):
    by_family, by_design = defaultdict(list), defaultdict(list)
    for number in range(count):
        name = list(families)[number % len(families)]
        problem, arguments, labels = draw_problem(np.random.default_rng([seed, 1, number]), families[name])
        curve, caught = with_warnings(il.IntegratedLikelihood.from_draws, **arguments)
        found = score(curve, problem.log_likelihood, caught, problem.grid)
        by_family[name + " (held out)" * (name in HELD_OUT)].append(found)
        for label in ["all", "held-out families" if name in HELD_OUT else "development families", *labels]:
            by_design[label].append(found)
    print_scores("curves", dict(sorted(by_design.items(), key=lambda item: item[0].split()[::-1])))
    print_scores("family", by_family)


def report_surfaces(count, seed, families):
    groups = defaultdict(list)
    for number in range(count):
        name = list(families)[number % len(families)]
        found = score_surface(np.random.default_rng([seed, 2, number]), families[name])
        for label in ("all", name + " (held out)" * (name in HELD_OUT_SURFACES)):
            groups[label].append(found)
    print_scores("surfaces", groups)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--problems", type=int, default=1800)
    parser.add_argument("--surfaces", type=int, default=60)
    parser.add_argument("--development", action="store_true")
    given = parser.parse_args()
    np.seterr(over="ignore")  # far out on the grid, where a likelihood is 0
    if given.development:
        report_curves(given.problems, DEVELOPMENT_SEED, DEVELOPMENT)
        report_surfaces(given.surfaces, DEVELOPMENT_SEED, DEVELOPMENT_SURFACES)
    else:
        report_curves(given.problems, REPORTED_SEED, DEVELOPMENT | HELD_OUT)
        report_surfaces(given.surfaces, REPORTED_SEED, DEVELOPMENT_SURFACES | HELD_OUT_SURFACES)
