"""The structure of raw data is found, and the summaries that are learned from it lose little."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.raw import fresh, tuned
from pymc_intlik._utils.numerics import rank_scores
from pymc_intlik.summaries import reduction
from pymc_intlik.summaries.statistics import statistics
from pymc_intlik.summaries.structure import find_views
from tests.harness import Z


def simulated(problem, rng, n, spread):
    x = np.array(problem.truth) * np.exp(rng.normal(0, spread, (n, len(problem.truth))).clip(-0.5, 0.08))
    return x, np.array([problem.simulate(rng, *row) for row in x], float)


def views_of(problem, n=300):
    x, data = simulated(problem, np.random.default_rng(0), n, 0.3)
    return find_views(data.reshape(n, -1), x, data.shape[1:])


def test_exchangeable_values_have_no_structure():
    (view,) = views_of(tuned.mixture())
    assert view.covariates.shape[1] == 1 and not view.is_serial and view.starts is None


def test_dependence_of_the_sizes_alone_makes_a_series():
    assert views_of(tuned.volatility())[0].is_serial


@pytest.mark.parametrize("flip", [False, True])
def test_several_series_are_found_along_either_axis(flip):
    x, data = simulated(tuned.two_series(), np.random.default_rng(0), 100, 0.3)
    data = data.transpose(0, 2, 1) if flip else data
    (view,) = find_views(data.reshape(100, -1), x, data.shape[1:])
    assert view.is_serial
    np.testing.assert_array_equal(data[0].ravel()[view.places], data[0] if flip else data[0].T)


def test_a_hidden_covariate_is_found():
    (view,) = views_of(tuned.changing_spread())
    x = np.random.default_rng(1).normal(size=200)
    assert np.linalg.lstsq(view.covariates, x)[1][0] < 0.01 * x @ x


def test_hidden_groups_are_found_in_any_order():
    (view,) = views_of(tuned.uneven_groups(), 600)
    group = np.r_[np.arange(40), np.random.default_rng(2).integers(40, size=200)]
    members = np.split(group[view.places[0]], view.starts[1:])
    assert len(members) == 40 and all(np.ptp(one) == 0 for one in members)


@given(st.integers(0, 99), st.booleans())
def test_statistics_of_a_sample_ignore_its_order_and_its_company(seed, ties):
    rng = np.random.default_rng(seed)
    data = rng.poisson(2, (40, 30)) if ties else rng.standard_cauchy((40, 30))
    views = find_views(data, rng.normal(size=(40, 1)), (30,))
    views[0].is_serial, views[0].covariates = False, np.ones((30, 1))
    np.testing.assert_allclose(
        statistics(views, rng.permutation(data[3])[None])[0], statistics(views, data)[3]
    )


def width_over_the_exact(problem, with_statistics, checked=1000):
    """Compare the information in the learned summaries with that in the exact scores; return the error too."""
    rng, truth = np.random.default_rng(1), np.array(problem.truth)
    x = truth * rng.uniform(0.75, 1.25, (2500, len(truth)))
    data = np.array([problem.simulate(rng, *row).ravel() for row in x], float)
    recipe = reduction.Recipe(views_of(problem) if with_statistics else ())
    fit = reduction.predicted(data, data[0], rank_scores(x), recipe)

    fresh_data, steps = [problem.simulate(rng, *truth) for _ in range(checked)], 1e-4 * np.eye(len(truth))
    around = np.vstack([truth + steps, truth - steps]).T[..., None]
    scores = np.array([np.subtract(*np.split(problem.log_likelihood(y, *around), 2)) for y in fresh_data])
    learned = np.c_[np.ones(checked), fit.ridge.predict(fit.features(np.reshape(fresh_data, (checked, -1))))]
    kept = learned @ np.linalg.lstsq(learned, scores)[0]
    wide, exact = (np.linalg.pinv(np.cov(one.T), rcond=1e-14)[0, 0] for one in (kept, scores))
    ratio = np.sqrt(wide / exact)
    return ratio, np.sqrt(max(ratio**2 - 1, 0) / checked)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [fresh.heavy_tails, fresh.count_series, tuned.changing_spread, fresh.growth_curves]
)
def test_learned_summaries_are_nearly_sufficient(make):
    ratio, error = width_over_the_exact(make(), True)
    assert ratio < 1.2 + Z * error


def test_the_values_alone_fail_that_test():
    ratio, error = width_over_the_exact(fresh.heavy_tails(), False)
    assert ratio > 1.2 + Z * error


@pytest.mark.parametrize("pieces", [1, 2, 3, 4])
@pytest.mark.parametrize("is_walk", [False, True])
def test_measurements_that_were_joined_end_to_end_are_found(pieces, is_walk):
    rng = np.random.default_rng(0)
    x, units = rng.uniform(-1, 1, (300, 1)), 120 // pieces
    data = rng.normal(size=(300, pieces, units))
    data[:, 1:] += x[..., None] * data[:, :1]
    data = data.cumsum(axis=2) if is_walk else data
    assert len(find_views(data.reshape(300, -1), x, (120,))[-1].places) == pieces
