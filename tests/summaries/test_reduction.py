"""The emulator's reduction of a long vector."""

import numpy as np

from pymc_intlik.summaries import reduction

TRIALS, SIMULATIONS, WIDTH = 150, 3000, 3
COVARIATES = np.random.default_rng(0).normal(size=(TRIALS, WIDTH))


def noise_beside_the_sufficient_statistics():
    """Return the variance in the summaries that those do not explain, over that of the parameters given them."""
    rng = np.random.default_rng(1)
    theta = rng.normal(size=(SIMULATIONS, WIDTH))
    y = rng.normal(theta @ COVARIATES.T, 4)
    learned, sufficient = reduction.reduced(y, y[0], theta, learn=False).summaries, y @ COVARIATES
    design = np.column_stack([np.ones(SIMULATIONS), sufficient])
    noise, posterior = (np.linalg.lstsq(design, one)[1].sum() for one in (learned, theta))
    return noise / posterior


def test_independent_trials_are_reduced_with_less_noise_than_any_regression_on_them_all(monkeypatch):
    # Least squares adds this share of the posterior variance. Weighted sums add a tenth of it at this signal.
    of_least_squares = TRIALS / SIMULATIONS
    assert noise_beside_the_sufficient_statistics() < of_least_squares / 2
    monkeypatch.setattr(reduction, "_left_unexplained", lambda *_: 0)  # which leaves the ridge regression
    assert noise_beside_the_sufficient_statistics() > of_least_squares / 2
