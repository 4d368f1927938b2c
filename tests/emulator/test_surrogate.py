"""A surrogate scores and simulates any summaries, not only the observed ones."""

import numpy as np
import pytest
from scipy import stats

from pymc_intlik.emulator.chain import Chain
from pymc_intlik.emulator.links import best_response
from tests.harness import Z

OBSERVED, SIZE = np.array([0.5, 1.0, 6.0]), 5000


def simulate(theta, rng):
    """A normal summary, one that depends on it, and a count."""
    first = rng.normal(theta, 0.5)
    return np.column_stack([first, rng.normal(first + theta, 0.7), rng.poisson(np.exp(1.8 + 0.3 * theta))])


def exact(theta, summaries):
    first, second, count = summaries.T
    normals = stats.norm.logpdf(first, theta, 0.5) + stats.norm.logpdf(second, first + theta, 0.7)
    return normals + stats.poisson.logpmf(count, np.exp(1.8 + 0.3 * theta))


@pytest.fixture(scope="module")
def training():
    rng = np.random.default_rng(0)
    theta = rng.uniform(-2, 2, SIZE)
    return theta[None], simulate(theta, rng)


@pytest.fixture(scope="module")
def chain(training):
    return Chain.fit(*training, np.ones(SIZE, bool), OBSERVED, np.random.default_rng(1), rough=False)


def new_cases():
    rng = np.random.default_rng(2)
    theta = rng.uniform(-1.5, 1.5, 200)
    return theta, simulate(theta, rng)


def largest_z(chain, scored_as=None):
    """Compare log likelihood ratios, in which the summaries' own scales cancel, with exact ones."""
    theta, summaries = new_cases()
    used, at = summaries if scored_as is None else scored_as, (theta[None] + 0.2, theta[None] - 0.2)
    ratio = np.subtract(*(chain.log_density(one, used) for one in at))
    error = np.subtract(*(chain.log_density_errors(one, used) for one in at)).std(axis=1)
    return np.abs((ratio - exact(theta + 0.2, summaries) + exact(theta - 0.2, summaries)) / error).max()


def test_each_case_is_scored_at_its_own_summaries(chain):
    assert largest_z(chain) < Z < largest_z(chain, scored_as=OBSERVED)


def test_one_row_of_summaries_serves_every_case(chain):
    variables = np.linspace(-5, 5, 21)[None]  # of which the outer ones are out of reach
    found = chain.log_density(variables, OBSERVED)
    np.testing.assert_array_equal(found, chain.log_density(variables, np.tile(OBSERVED, (21, 1))))
    assert np.isinf(found[[0, -1]]).all() and np.isfinite(found[8:13]).all()


def test_simulated_summaries_are_on_their_own_scale(chain):
    # Far fewer than the training simulations near this value, so that the fit's error is negligible beside theirs.
    drawn, real = (
        chain.simulate(np.ones((1, 300)), np.random.default_rng(3)),
        simulate(np.ones(SIZE), np.random.default_rng(4)),
    )
    assert (drawn[:, 2] % 1 == 0).all()
    assert stats.ks_2samp(drawn, real).pvalue.min() > 1e-5
    assert stats.ks_2samp(chain.standardised(drawn), real).pvalue.max() < 1e-5


def test_a_smooth_chain_goes_on_along_its_tangents(training):
    variables, summaries = training[0], training[1][:, :1]
    response = best_response(variables, summaries[:, 0], 0.0)
    chain = Chain.fit_smooth(variables, [response], response(summaries.T))
    theta = np.linspace(-20, 20, 401)
    for seen in (-8.0, 0.0, 8.0):
        peak = theta[np.argmax(chain.log_density(theta[None], np.array([seen])))]
        # The slope has a standard error of 0.5 / (sd of theta * root of the simulations), and the grid a step of 0.1.
        assert abs(peak - seen) < Z * abs(seen) * 0.5 / (variables.std() * np.sqrt(SIZE)) + 0.1
