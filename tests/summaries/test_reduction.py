"""The reduction of a long vector."""

import numpy as np

from pymc_intlik.summaries import prediction, reduction

TRIALS, SIMULATIONS, WIDTH = 150, 3000, 3
COVARIATES = np.random.default_rng(0).normal(size=(TRIALS, WIDTH))


def noise_beside_the_sufficient_statistics():
    """Return the variance in the summaries that those do not explain, over that of the parameters given them."""
    rng = np.random.default_rng(1)
    theta = rng.normal(size=(SIMULATIONS, WIDTH))
    y = rng.normal(theta @ COVARIATES.T, 4)
    learned, sufficient = reduction.reduced(y, y[0], theta, reduction.Recipe()).summaries, y @ COVARIATES
    design = np.column_stack([np.ones(SIMULATIONS), sufficient])
    noise, posterior = (np.linalg.lstsq(design, one)[1].sum() for one in (learned, theta))
    return noise / posterior


def test_independent_trials_are_reduced_with_less_noise_than_any_regression_on_them_all(monkeypatch):
    # Least squares adds this share of the posterior variance. Weighted sums add a tenth of it at this signal.
    of_least_squares = TRIALS / SIMULATIONS
    assert noise_beside_the_sufficient_statistics() < of_least_squares / 2
    monkeypatch.setattr(prediction, "_better", lambda ridges, *_: ridges)
    assert noise_beside_the_sufficient_statistics() > of_least_squares / 2


def test_a_spread_is_kept_beside_many_coefficients():
    rng = np.random.default_rng(0)
    slopes, log_sd = rng.normal(0, 0.15, (1500, 20)), rng.normal(0, 0.1, (1500, 1))
    y = rng.normal(slopes @ rng.normal(size=(20, 200)), np.exp(log_sd))
    learned = reduction.reduced(y, y[0], np.hstack([slopes, log_sd]), reduction.Recipe()).summaries
    # The residuals of the true slopes would explain 80% of it, and sums of the values none.
    left = np.linalg.lstsq(np.column_stack([np.ones(1500), learned]), log_sd)[1][0]
    assert left < 0.5 * 1500 * log_sd.var()


def test_a_rare_count_among_constant_columns_leaves_the_error_small():
    rng = np.random.default_rng(0)
    rate = rng.uniform(2, 4, (1200, 1))
    y = np.hstack([rng.poisson(rate, (1200, 100)), np.zeros((1200, 115))])
    observed = y[0].copy()
    observed[-1] = 1
    assert reduction.reduced(y, observed, rate, reduction.Recipe()).error < 1
