"""A bound that the draws approach on a log scale, but never touch."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.estimator.curve import trusted_range
from tests.estimator.problems import CUT, Problem, line

DROP = 1.82  # from the peak to the bound, which is only just inside the 95% interval


def levels_off(x):
    """A between-group sd, from four groups whose mean square puts the curve DROP down at 0."""
    return -2 * (np.log1p(x * x) + 3.012 / (1 + x * x))


def fit(log_likelihood, size, sign=1):
    problem = Problem(log_likelihood, stats.lognorm(2.5), np.exp(line(-20, 8)))
    posterior = problem.quantile(np.random.default_rng(0).random(size))
    return problem, il.IntegratedLikelihood.from_draws(
        sign * posterior, lambda x: problem.prior.logpdf(sign * x)
    )


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_interval_ends_on_the_bound_where_the_curve_levels_off(sign):
    # So many draws that the 0.1 between the curve and the cut is four standard errors.
    problem, curve = fit(levels_off, 400_000, sign)
    assert problem.exact(0) == pytest.approx(-DROP, abs=0.005)
    assert 4 * curve.standard_error(0) < CUT - DROP
    assert abs(curve.log_likelihood(0) + DROP) < 4 * curve.standard_error(0)
    assert curve.interval()[::sign][0] == 0


def test_that_end_is_open_if_the_curve_is_not_carried(monkeypatch):
    monkeypatch.setattr(trusted_range, "carry_to_bounds", lambda table, bounds: table)
    with pytest.warns(il.IntLikWarning, match="open .* lower end"):
        fit(levels_off, 400_000)


@pytest.mark.filterwarnings("ignore:The interval for 'psi' is open")  # as it should be, if the draws give out
@pytest.mark.parametrize(
    "log_likelihood",
    [lambda x: np.log(x) - x, lambda x: np.log(x) / 2 - x, lambda x: -(np.log(x) ** 2) / 50],
    ids=["like psi", "like its root", "over orders of magnitude"],
)
def test_a_curve_that_is_still_falling_stops_short_of_the_bound(log_likelihood):
    _, curve = fit(log_likelihood, 4000)
    assert curve.bounds[0] == 0 < curve.trusted_range[0]
    assert curve.interval()[0] != 0


# On the log scale that NUTS uses, the curve's upper side is a wall. The result is checked all the same.
@pytest.mark.filterwarnings("ignore:NUTS had .* divergences")
def test_fit_likelihood_carries_a_hierarchical_mean_to_its_bound():
    groups = np.array([-0.5, 0, 0.5])
    estimate = np.sqrt(2 * DROP * 2 / len(groups))  # each group has variance 2 about the mean
    with pm.Model():
        effects = pm.Normal("effects", pm.LogNormal("mean", 0, 2), 1, shape=len(groups))
        pm.Normal("y", effects, 1, observed=estimate + groups)
        curve = il.fit_likelihood("mean", depth=3.5, chains=2, cores=1, random_seed=0, progressbar=False)
    assert abs(curve.log_likelihood(0) + DROP) < 4 * curve.standard_error(0)
    assert curve.interval(0.99)[0] == 0
    # At 95% the cut is within the noise of the curve at 0, so the end may lie a little above it.
    assert curve.log_likelihood(curve.interval()[0]) == pytest.approx(
        max(curve.log_likelihood(0), -CUT), abs=1e-6
    )


def test_a_curve_that_is_level_over_many_orders_of_magnitude_reaches_the_bound():
    """It is steep within a thousandth of its width from there."""
    problem = Problem(lambda x: np.log(x + 0.003) - x, stats.lognorm(10), np.exp(line(-60, 4)))
    posterior = problem.quantile(np.random.default_rng(0).random(100_000))
    curve = il.IntegratedLikelihood.from_draws(posterior, problem.prior)
    assert abs(curve.log_likelihood(0) - np.log(0.003) - 0.997) < 4 * curve.standard_error(0)


@pytest.mark.filterwarnings("ignore:The interval for 'psi' is open")
@pytest.mark.parametrize("seed", range(6))
def test_a_slow_fall_over_those_orders_does_not(seed):
    problem = Problem(lambda x: 0.05 * np.log(x) - x, stats.lognorm(10), np.exp(line(-60, 4)))
    posterior = problem.quantile(np.random.default_rng(seed).random(4000))
    assert il.IntegratedLikelihood.from_draws(posterior, problem.prior).trusted_range[0] > 0
