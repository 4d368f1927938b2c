"""Models whose ABC posterior is known exactly, and the one test that every sampler must pass on them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import pymc_intlik as il

# Standard errors that a statistic may be off: about one false alarm in 10^5 checks.
Z = 4.4
# A worse sampler has larger standard errors, so each test also asks for enough precision to mean something.
FEWEST_EFFECTIVE = 50  # draws: a mean is then fixed to 0.6 sds
USEFUL_ERROR = 0.5  # in log likelihood: beyond it the band spans the depth of an interval
QUIET = {"random_seed": 0, "progressbar": False}


def normal(rng, mean, size=None):
    return rng.normal(mean, 1, size)


def poisson(rng, rate, size=None):
    return rng.poisson(rate, size)


def normal_model(simulator=None, observed=1.0, sigma=2.0, **options):
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, sigma)
        pm.Simulator("y", simulator or il.batched(normal), theta, observed=np.array([observed]), **options)
    return model


def poisson_model(simulator=None):
    """Beall's insect counts under sprays C and D."""
    counts = {"x": [0, 1, 7, 2, 3, 1, 2, 1, 3, 0, 1, 4], "y": [3, 5, 12, 6, 4, 3, 5, 5, 5, 5, 2, 4]}
    with pm.Model() as model:
        rates = [pm.Gamma(f"rate_{name}", 0.1, 0.1) for name in counts]
        pm.Deterministic("ratio", rates[0] / rates[1])
        for (name, data), rate in zip(counts.items(), rates, strict=True):
            pm.Simulator(name, simulator or il.batched(poisson), rate, sum_stat="mean", observed=data)
    return model


def within(observed, mean, tolerance, sd=1.0):
    """The chance that a normal draw lands within the tolerance of the observation."""
    return stats.norm.cdf(observed + tolerance, mean, sd) - stats.norm.cdf(observed - tolerance, mean, sd)


@dataclass
class Case:
    """The posterior of `theta` is proportional to `density` on `grid`."""

    model: Callable
    tolerance: float | None
    density: Callable
    grid: np.ndarray


def two_modes():
    with pm.Model() as model:
        theta = pm.Normal("theta", 0.5, 2)
        pm.Simulator("y", il.batched(normal), 2 * theta**2, observed=[8.0])
    return model


def integer():
    with pm.Model() as model:
        theta = pm.Poisson("theta", 6)
        pm.Simulator("y", il.batched(lambda rng, n, size: rng.binomial(n, 0.5, size)), theta, observed=[5])
    return model


def bounded(shape=0.5):
    with pm.Model() as model:
        theta = pm.Beta("theta", shape, shape)
        pm.Simulator("y", il.batched(lambda rng, p, size: rng.binomial(20, p, size)), theta, observed=[0])
    return model


def nuisance():
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 2)
        effects = pm.Normal("effects", 0, 3, shape=36)
        pm.Simulator("y", il.batched(normal), theta + effects.mean(), observed=[3.0])
    return model


def hierarchical():
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 2)
        effects = pm.Normal("effects", theta, 1, shape=40)
        pm.Simulator("y", il.batched(normal), effects, sum_stat="mean", observed=np.full(40, 1.0))
    return model


def mixed():
    """Two Simulators with their own summaries and epsilons, an ordinary observation and a Potential."""
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 2)
        pm.Simulator("a", il.batched(normal), theta, sum_stat="mean", epsilon=0.4, observed=np.full(10, 0.2))
        pm.Simulator(
            "b", il.batched(normal), theta, sum_stat=pm.math.sum, epsilon=10, observed=np.full(25, 1.0)
        )
        pm.Normal("c", theta, 0.5, observed=1.5)
        pm.Potential("pull", 1.0 * theta)
    return model


LINE, pdf = np.linspace(-10, 10, 20_001), stats.norm.pdf
CASES = {
    "hard cut": Case(normal_model, 0.5, lambda t: pdf(t, 0, 2) * within(1, t, 0.5), LINE),
    "gaussian kernel": Case(
        lambda: normal_model(epsilon=0.7), None, lambda t: pdf(t, 0, 2) * pdf(1, t, np.hypot(1, 0.7)), LINE
    ),
    "laplace kernel": Case(
        lambda: normal_model(distance="laplace", epsilon=0.5),
        None,
        lambda t: pdf(t, 0, 2) * (stats.exponnorm.pdf(1 - t, 0.5) + stats.exponnorm.pdf(t - 1, 0.5)),
        LINE,
    ),
    "custom kernel above 1": Case(
        lambda: normal_model(distance=lambda eps, seen, made: 3 - ((seen - made) / eps) ** 2 / 2),
        None,
        lambda t: pdf(t, 0, 2) * pdf(1, t, np.sqrt(2)),
        LINE,
    ),
    "two modes": Case(two_modes, 1.0, lambda t: pdf(t, 0.5, 2) * within(8, 2 * t**2, 1), LINE),
    "integer": Case(
        integer, 0, lambda n: stats.poisson.pmf(n, 6) * stats.binom.pmf(5, n, 0.5), np.arange(60)
    ),
    "against a bound": Case(
        bounded, 0, lambda p: np.sqrt(p) * stats.beta.pdf(p, 0.5, 20.5), np.linspace(1e-5, 1, 50_000) ** 2
    ),
    "flat at a bound": Case(lambda: bounded(1), 0, lambda p: (1 - p) ** 20, np.linspace(1e-5, 1, 50_000)),
    "36 nuisance": Case(nuisance, 0.5, lambda t: pdf(t, 0, 2) * within(3, t, 0.5, np.sqrt(1.25)), LINE),
    "40 hierarchical": Case(hierarchical, 0.2, lambda t: pdf(t, 0, 2) * within(1, t, 0.2, 0.05**0.5), LINE),
    "mixed terms": Case(
        mixed,
        None,
        lambda t: (
            pdf(t, 0, 2) * pdf(0.2, t, 0.26**0.5) * pdf(25, 25 * t, 125**0.5) * pdf(1.5, t, 0.5) * np.exp(t)
        ),
        LINE,
    ),
}


def by_step(step, draws):
    def sample(model, tolerance, proposal_cov=None, cores=1):
        with model, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The draws of ABCRetryMetropolis need weights")
            return pm.sample(
                draws,
                tune=200,
                chains=2,
                cores=cores,
                step=step(tolerance=tolerance, proposal_cov=proposal_cov),
                compute_convergence_checks=False,
                **QUIET,
            )

    return sample


def by_function(function, draws, **fixed):
    return lambda model, tolerance, **more: function(
        draws, model=model, tolerance=tolerance, **QUIET | fixed | more
    )


SAMPLERS = {
    "rejection": by_function(il.sample_rejection_abc, 3000),
    "smc": by_function(il.sample_smc_abc, 2000),
    "mcmc": by_function(il.sample_mcmc_abc, 1500, chains=16, tune=200),
    "mcmc retry": by_function(il.sample_mcmc_abc, 250, chains=16, tune=50, retry=True),
    "step": by_step(il.ABCMetropolis, 5000),
    "retry step": by_step(il.ABCRetryMetropolis, 1000),
}

# The same samplers at the smallest useful size, for tests of behaviour.
SMALL = {
    "rejection": by_function(il.sample_rejection_abc, 400),
    "smc": by_function(il.sample_smc_abc, 200),
    "mcmc": by_function(il.sample_mcmc_abc, 500, tune=50, chains=8),
    "mcmc retry": by_function(il.sample_mcmc_abc, 60, tune=10, chains=8, retry=True),
}


def said(call, *args, **options):
    """Return what a call gives, and the text of our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", il.IntLikWarning)
        return call(*args, **options), [str(warning.message) for warning in caught]


def assert_same(trace, other):
    np.testing.assert_array_equal(trace.posterior["theta"], other.posterior["theta"])
    assert trace.sample_stats.attrs["n_simulations"] == other.sample_stats.attrs["n_simulations"]


def z_score(values, expected, weights=None):
    """Standard errors between the weighted mean of (chain, draw) values and its expectation."""
    terms = (values - expected) * (1 if weights is None else weights)
    size = min(float(az.ess(terms, method="mean")), terms.size)
    assert size >= FEWEST_EFFECTIVE, f"{size:.0f} effective draws are too few to test"
    return terms.mean() / (terms.std() / np.sqrt(size))


def worst_z(trace, case, weighted=True):
    """The largest z-score among the mean, the variance and three points of the distribution function."""
    theta, grid = trace.posterior["theta"].values, case.grid
    has_weights = weighted and "retry_weight" in trace.sample_stats
    weights = trace.sample_stats["retry_weight"].values if has_weights else None
    mass = case.density(grid) / case.density(grid).sum()
    mean, cuts = mass @ grid, grid[np.searchsorted(np.cumsum(mass), [0.1, 0.5, 0.9])]
    functions = [lambda t: 1.0 * t, lambda t: (t - mean) ** 2, *[lambda t, c=c: 1.0 * (t <= c) for c in cuts]]
    return max(abs(z_score(f(theta), mass @ f(grid), weights)) for f in functions)


def curve_z(curve, exact, grid):
    """The curve's largest error on the grid, in its own standard errors, both taken relative to its peak."""
    error = curve.log_likelihood(grid) - (exact(grid) - exact(curve.mle))
    assert curve.standard_error(grid).max() < USEFUL_ERROR, "the band is too wide to test"
    # Near the peak the error is of second order, which a linearised standard error misses.
    return np.max(np.abs(error) / np.hypot(curve.standard_error(grid), 1 / np.sqrt(curve.effective_draws)))
