"""Warnings of curves and surfaces that are made from arrays."""

from functools import partial

import numpy as np
import pymc as pm
from scipy import stats

import pymc_intlik as il
from tests.estimator.problems import CUT, SURFACE_CUT, Problem, mixture, normal
from tests.harness import QUIET, Z, curve_z
from tests.remedies.table import Z95, Remedy, Row, has_interval, is_normal, quietly

from_draws, from_function = il.IntegratedLikelihood.from_draws, il.IntegratedLikelihood.from_function
STANDARD = is_normal(0, 1)


def posterior(size, mean=0.0, prior_sd=30.0, sd=1.0):
    """Draws for a normal likelihood, under a normal prior about 0."""
    share = prior_sd**2 / (prior_sd**2 + sd**2)
    return np.random.default_rng(0).normal(share * np.array(mean), sd * np.sqrt(share), size)


def prior_draws(size, sd=30.0):
    return np.random.default_rng(1).normal(0, sd, size)


def evenly(distribution, size):
    """Draws that leave no gap or cluster by chance."""
    return np.random.default_rng(2).permutation(distribution.ppf((np.arange(size) + 0.5) / size))


def curve(size, mean=0.0, prior_sd=30.0, sd=1.0):
    return from_draws(posterior(size, mean, prior_sd, sd), stats.norm(0, prior_sd))


def surface(size, mean=0.0, prior_sd=30.0, sd=1.0):
    prior = stats.multivariate_normal([0, 0], prior_sd**2)
    return from_draws(posterior((size, 2), mean, prior_sd, sd), prior)


def round_region(mean, sd=1.0):
    return has_interval(mean - sd * np.sqrt(2 * SURFACE_CUT), mean + sd * np.sqrt(2 * SURFACE_CUT))


def normal_model(mean, prior_sd):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, prior_sd), 1, observed=mean)
    return model


def fitted(mean, prior_sd, **options):
    return il.fit_likelihood("theta", model=normal_model(mean, prior_sd), **QUIET | options)


def stuck_chains(length=2000):
    draws = posterior((2, length))
    draws[1, 200:] = 1.5
    return draws


# Sharp detail

FINE = np.linspace(-5, 5, 200_001)
SPIKE = Problem(mixture((1, 0, 1), (30, 1, 0.002)), stats.norm(0, 3), FINE)
NARROW = Problem(mixture((1, 0, 1), (2, 1.5, 0.06)), stats.norm(0, 3), FINE)
NARROWER = Problem(mixture((1, 0, 1), (2, 1.5, 0.02)), stats.norm(0, 3), FINE)
NEAR_SPIKE = (0.99, 1.01)


def draws_of(problem, size):
    return problem.quantile(np.random.default_rng(0).random(size))


def spread_out(x, place, width):
    return np.arcsinh((x - place) / width)


def transformed(problem, size, place, width):
    samples = draws_of(problem, size), prior_draws(1_000_000, 3)
    return from_draws(*(spread_out(x, place, width) for x in samples))


def ends_of(problem):
    return problem.points[[0, -1]]


def within(draws, low, high):
    return draws[(draws > low) & (draws < high)]


def follows(problem):
    """Check a curve across the exact interval, to the misfit that the package itself calls immaterial."""
    return lambda curve: problem.error(curve) < 0.25 + Z * np.median(curve.standard_error(problem.points))


def two_scales(size=8000):
    """Half of the draws lie in a mode that is 50 times narrower than the rest."""
    draws = posterior((size, 2))
    draws[::2] *= 0.02
    return draws


def flat_prior(points):
    return np.zeros(len(points))


def spread_surface():
    return from_draws(spread_out(two_scales(), 0, 0.02), lambda points: np.log(np.cosh(points)).sum(axis=1))


def zoomed_surface():
    draws = two_scales()
    return from_draws(draws[(np.abs(draws) < 0.1).all(axis=1)], flat_prior, bounds=[(-0.1, 0.1)] * 2)


def clipped_draws():
    """A normal likelihood about 1 of z, seen through max(z, 0)."""
    return np.maximum(posterior(4000, 1, 3), 0), np.maximum(prior_draws(200_000, 3), 0)


def follows_beside_zero(curve):
    grid = np.linspace(0.05, 2.9, 20)
    return curve_z(curve, normal(1, 1), grid) < Z


# Whole numbers, of which the prior makes some rare


def of_five_values(prior, likelihood, size):
    """Each value is drawn as often as expected."""
    values, chances = np.arange(5), np.multiply(prior, likelihood) / np.dot(prior, likelihood)
    draws = np.random.default_rng(0).permutation(np.repeat(values, np.round(size * chances).astype(int)))
    return from_draws(draws, stats.rv_discrete(values=(values, prior)))


one_rare_value = partial(of_five_values, [0.3, 0.3, 0.0005, 0.2, 0.1995], [0.05, 1, 0.02, 0.6, 0.05])
rare_peak = partial(of_five_values, [0.498, 0.001, 0.002, 0.001, 0.498], [0.02, 0.8, 0.5, 0.8, 0.02])


def whole_numbers(prior):
    return from_draws(np.round(posterior(20_000, 0, 10, 2)), prior)


def precise_at_whole_numbers(curve):
    grid = np.arange(-4, 5)
    return curve_z(curve, normal(0, 2), grid) < Z and curve.standard_error(grid).max() < 0.1


# Ends


def no_events(**options):
    """Five units of exposure without an event. The prior's formula does not show that a rate is positive."""
    draws = evenly(stats.gamma(1.5, scale=1 / 6), 300)
    return from_draws(draws, lambda x: 0.5 * np.log(np.abs(x)) - x, **options)


def folded_surface(**options):
    return from_draws(np.abs(posterior((8000, 2))), flat_prior, **options)


def upper_limit(make):
    return quietly(make).limit(0.975)


TWO_MODES = from_function(lambda x: -((np.abs(x) - 4) ** 2) / 2, (-9, 9))


def term_beyond(curve, prior):
    """Return the slope of the curve's term at 2.5, and the variable's prior density there."""
    with pm.Model() as model:
        x = prior("x")
        term = curve.add_to_model(x)
    values = [term.eval({x: np.array(at)}, mode="FAST_COMPILE") for at in (2.49, 2.51)]
    return np.diff(values)[0] / 0.02, pm.logp(model["x"], 2.5).eval(mode="FAST_COMPILE")


def no_guess_matters(found):
    slope, log_prior = found
    return log_prior == -np.inf or abs(slope + 2.5) < 0.05


SHALLOW = from_function(normal(0, 1), (-5, 1 + 1 / 3))

ROWS = [
    Row(
        "few draws",
        "independent ones",
        partial(curve, 60),
        STANDARD,
        [Remedy("Sample for longer", partial(curve, 4000))],
    ),
    Row(
        "sorted draws",
        "independent ones",
        lambda: from_draws(np.sort(posterior(4000)), stats.norm(0, 30)),
        STANDARD,
        [Remedy("keep draws in sampling order", partial(curve, 4000))],
    ),
    Row(
        "stuck chain",
        "is stuck at one value",
        lambda: from_draws(stuck_chains(), stats.norm(0, 30)),
        STANDARD,
        [
            Remedy("a sampler that moves more often", partial(curve, (2, 2000))),
            Remedy("leave out a chain", lambda: from_draws(stuck_chains()[0], stats.norm(0, 30))),
        ],
        call="'chains_disagree', stuck",
    ),
    Row(
        "few prior draws",
        "no spike or step",
        lambda: from_draws(posterior(4000), prior_draws(300)),
        STANDARD,
        [
            Remedy("more prior draws", lambda: from_draws(posterior(4000), prior_draws(100_000))),
            Remedy("the prior's log density", lambda: from_draws(posterior(4000), normal(0, 30))),
        ],
        harmless=True,
    ),
    Row(
        "noisy prior",
        "mostly because few prior draws",
        lambda: whole_numbers(np.round(evenly(stats.norm(0, 10), 120))),
        precise_at_whole_numbers,
        [
            Remedy("more prior draws", lambda: whole_numbers(np.round(prior_draws(200_000, 10)))),
            Remedy("the prior's log density", lambda: whole_numbers(normal(0, 10))),
        ],
    ),
    Row(
        "rough curve",
        "typical Monte Carlo error",
        partial(rare_peak, 130),
        lambda curve: abs(curve.log_likelihood(2) - np.log(0.5 / 0.8)) < Z * curve.standard_error(2) < 0.5,
        [Remedy("Sample for longer", partial(rare_peak, 40_000))],
        call="report_if_rough report('few_draws'",
    ),
    Row(
        "narrow mode",
        "has a narrow mode",
        lambda: from_draws(draws_of(NARROW, 500), NARROW.prior),
        has_interval(*ends_of(NARROW)),
        [Remedy("Sample for longer", lambda: from_draws(draws_of(NARROW, 40_000), NARROW.prior))],
    ),
    Row(
        "narrow mode that more draws do not resolve",
        "has a narrow mode",
        lambda: from_draws(draws_of(NARROWER, 4000), NARROWER.prior),
        follows(NARROWER),
        [
            Remedy(
                "arcsinh((x - place) / width)",
                partial(transformed, NARROWER, 20_000, 1.5, 0.02),
                has_interval(*spread_out(ends_of(NARROWER), 1.5, 0.02)),
            )
        ],
        harmless=True,
    ),
    Row(
        "spike",
        "too sharp for the curve",
        lambda: from_draws(draws_of(SPIKE, 60_000), SPIKE.prior),
        has_interval(*ends_of(SPIKE)),
        [
            Remedy(
                "arcsinh((x - place) / width)",
                partial(transformed, SPIKE, 60_000, 1, 0.002),
                has_interval(*spread_out(ends_of(SPIKE), 1, 0.002)),
            ),
            Remedy(
                "keep only its draws, and give its limits as `bounds`",
                lambda: from_draws(
                    within(draws_of(SPIKE, 60_000), *NEAR_SPIKE), SPIKE.prior, bounds=NEAR_SPIKE
                ),
            ),
        ],
    ),
    Row(
        "point mass",
        "Many draws of",
        lambda: from_draws(*clipped_draws()),
        follows_beside_zero,
        [
            Remedy(
                "Remove that value from both samples",
                lambda: from_draws(*(x[x > 0] for x in clipped_draws())),
            )
        ],
        harmless=True,  # the curve is wrong only at the point itself
    ),
    Row(
        "rare value",
        "to tell whether it belongs",
        partial(one_rare_value, 1000),
        lambda curve: quietly(curve.regions) == [(1, 1), (3, 3)],
        [Remedy("Sample for longer", partial(one_rare_value, 300_000))],
    ),
    Row(
        "open end",
        "is open (NaN) at its upper end",
        partial(curve, 4000, 2, 1),
        is_normal(2, 1),
        [
            Remedy("use fit_likelihood", partial(fitted, 2, 1)),
            Remedy("a wider prior", partial(curve, 4000, 2)),
        ],
        call="the curve has not fallen",
    ),
    Row(
        "open limit",
        "is open (NaN) at its upper end",
        partial(upper_limit, partial(curve, 4000, 2, 1)),
        lambda limit: abs(limit - 2 - Z95) < 0.01,
        [Remedy("use fit_likelihood", lambda: fitted(2, 1).limit(0.975))],
        call="the curve has not fallen",
    ),
    Row(
        "peak out of reach",
        "still rising",
        partial(curve, 4000, 6, 1),
        is_normal(6, 1),
        [
            Remedy("use fit_likelihood", partial(fitted, 6, 1)),
            Remedy("a wider prior", partial(curve, 4000, 6)),
        ],
        call="is still rising",
    ),
    Row(
        "end on a bound",
        "is open (NaN) at its lower end",
        no_events,
        lambda curve: quietly(curve.interval)[0] == 0,
        [Remedy("give `bounds`", partial(no_events, bounds=(0, None)))],
        call="the curve has not fallen",
    ),
    Row(
        "formula on a short range",
        "is open (NaN)",
        lambda: from_function(normal(0, 1), (-5, 1)).interval(),
        lambda ends: np.allclose(ends, [-Z95, Z95], atol=1e-3),
        [Remedy("widen the range", lambda: from_function(normal(0, 1), (-5, 5)).interval())],
        call="the curve has not fallen",
        unsaid=("fit_likelihood", "prior"),
    ),
    Row(
        "flat for lack of draws",
        "is flat from",
        partial(curve, 110, 0, 1.2),
        STANDARD,
        [Remedy("the effective draws are enough", partial(curve, 20_000, 0, 1.2))],
    ),
    Row(
        "flat for lack of data",
        "is flat from",
        partial(curve, 4000, sd=1e6),
        STANDARD,
        [Remedy("the data and summaries identify it", partial(curve, 4000))],
    ),
    Row(
        "two pieces",
        "separate pieces",
        TWO_MODES.interval,
        lambda ends: (
            np.size(ends) == 4 and np.allclose(ends, [[-4], [4]] + np.sqrt(2 * CUT) * np.r_[-1, 1], 1e-3)
        ),
        [Remedy("Use regions()", TWO_MODES.regions)],
    ),
    Row(
        "shallow term",
        "the term is a guess",
        partial(term_beyond, SHALLOW, pm.Normal),
        no_guess_matters,
        [
            Remedy("fit_likelihood with a depth of 3", lambda: term_beyond(fitted(0, 1, depth=3), pm.Normal)),
            Remedy(
                "from_function with a wider range",
                lambda: term_beyond(from_function(normal(0, 1), (-5, 5)), pm.Normal),
            ),
            Remedy(
                "bound the variable to that range",
                partial(term_beyond, SHALLOW, partial(pm.Truncated, dist=pm.Normal.dist(), upper=1.33334)),
            ),
        ],
    ),
    Row(
        "surface with two scales",
        "mode or ridge",
        lambda: from_draws(two_scales(), flat_prior),
        round_region(0, 0.02),
        [
            Remedy(
                "arcsinh((x - place) / width)",
                spread_surface,
                has_interval(*np.arcsinh(np.sqrt(2 * SURFACE_CUT) * np.r_[-1, 1])),
            ),
            Remedy("keep only its draws, and give its limits as `bounds`", zoomed_surface),
        ],
        slow=True,
    ),
    Row(
        "flat surface",
        "so it has no peak",
        partial(surface, 40, 0, 2),
        round_region(0),
        [Remedy("the effective draws are enough", partial(surface, 8000, 0, 2))],
        slow=True,
    ),
    Row(
        "open surface",
        "The region for",
        partial(surface, 1000, 1, 1.5),
        round_region(1),
        [
            Remedy("Take more draws", partial(surface, 50_000, 1, 1.5), slow=True),
            Remedy("a wider prior", partial(surface, 4000, 1)),
        ],
    ),
    Row(
        "surface on a bound",
        "The region for",
        folded_surface,
        lambda surface: (quietly(surface.summary).estimate.xs("lower", level=1) == 0).all(),
        [Remedy("give `bounds`", partial(folded_surface, bounds=[(0, None)] * 2))],
        slow=True,
    ),
]
