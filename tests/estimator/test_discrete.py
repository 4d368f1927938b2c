"""Quantities that take separate values."""

import numpy as np
import pytest
from scipy import stats

from pymc_intlik import IntegratedLikelihood
from tests.estimator.problems import normal

CASES = {
    "binomial size": (np.arange(1, 200), lambda x: stats.binom.logpmf(12, x, 0.3)),
    "largest serial number": (np.arange(1, 500), lambda x: np.where(x >= 60, -5 * np.log(x), -np.inf)),
    "even numbers only": (np.arange(0, 200, 2), normal(80, 15)),
    "odd numbers less likely": (np.arange(100), lambda x: normal(50, 8)(x) - x % 2),
    "thousands of values": (np.arange(10_000), normal(3000, 300)),
    "peak on the bound": (np.arange(12), normal(0, 1.2)),
    "two values": (np.arange(2), lambda x: -3.0 * x),
    "four fractions": (np.array([0.1, 0.25, 0.7, 2.5]), normal(0.6, 0.3)),
}


def fit(name, prior=None, **options):
    """Return the curve under a uniform prior, the values in the exact 95% set, and the exact curve there."""
    (values, log_likelihood), rng = CASES[name], np.random.default_rng(0)
    exact = log_likelihood(values) - log_likelihood(values).max()
    posterior = rng.choice(values, 4000, p=np.exp(exact) / np.exp(exact).sum())
    curve = IntegratedLikelihood.from_draws(posterior, prior or rng.choice(values, 100_000), **options)
    return curve, values[exact > -1.92], exact[exact > -1.92]


def matches(curve, x, exact):
    return np.all(np.abs(curve.log_likelihood(x) - exact) <= 4 * curve.standard_error(x) + 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_matches_the_exact_curve_and_uses_only_possible_values(name):
    curve, x, exact = fit(name)
    values = CASES[name][0]
    assert matches(curve, x, exact)
    assert np.isin([curve.mle, *np.ravel(curve.regions())], values).all()
    assert np.isnan(curve.log_likelihood((values[1:] + values[:-1]) / 2)).all()


def test_smoothing_across_odd_and_even_does_not_match():
    assert not matches(*fit("odd numbers less likely", discrete=False, method="plain"))


def test_exact_probability_mass_function():
    curve, x, exact = fit("binomial size", stats.randint(1, 200))
    assert matches(curve, x, exact)
    assert curve.bounds == (1, 199)


def test_smooth_likelihood_borrows_from_neighbours():
    pooled, counted = (fit("binomial size", method=method)[0] for method in ("local", "plain"))
    assert pooled.standard_error(55) < counted.standard_error(55) / 2


def test_interval_starts_at_the_first_value_the_data_allow():
    curve = fit("largest serial number")[0]
    assert curve.mle == curve.interval()[0] == 60
    assert fit("peak on the bound")[0].interval() == (0, 2)


def test_error_of_a_frequency_ratio_allows_for_autocorrelation():
    rng = np.random.default_rng(0)
    chain = np.cumsum(rng.random(40_000) < 0.05) % 2
    curve = IntegratedLikelihood.from_draws(
        chain, lambda x: np.where(x == 0, 0, np.where(x == 1, 1.0, -np.inf))
    )
    # The log odds of a two-state chain with lag-one correlation 0.9; its estimate is good to about 4%.
    assert curve.standard_error(1) == pytest.approx(np.sqrt(4 / 40_000 * 1.9 / 0.1), rel=4 * 0.04)
