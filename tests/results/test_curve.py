"""Reading and combining curves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from pymc_intlik import IntegratedLikelihood, IntLikWarning
from pymc_intlik.estimator.table import Estimate, Table
from tests.estimator.problems import CUT, NORMAL, Problem, agrees, line, normal

from_draws, from_function = IntegratedLikelihood.from_draws, IntegratedLikelihood.from_function


@given(st.floats(-8, 8), st.floats(-4, -0.5), st.floats(0.5, 0.999))
def test_exact_normal_curve(mean, log_sd, level):
    sd = 10**log_sd
    curve = from_function(normal(mean, sd), (-10, 10))
    assert curve.mle == pytest.approx(mean, abs=1e-3 * sd)
    assert curve.interval(level) == pytest.approx(stats.norm(mean, sd).interval(level), abs=1e-3 * sd)
    assert curve.standard_error(mean + sd) == 0


@pytest.mark.parametrize("ends", [(0, 50), (1e-9, 1e9)])
def test_exact_skewed_curve(ends):
    def log_likelihood(x):
        return 25 * np.log(x / (25 / 59)) - 84 * np.log((1 + x) / (1 + 25 / 59))

    curve = from_function(log_likelihood, ends)
    roots = [optimize.brentq(lambda x: log_likelihood(x) + CUT, 25 / 59, end) for end in (0.01, 10)]
    assert [curve.mle, *curve.interval()] == pytest.approx([25 / 59, *roots], rel=2e-4)


@pytest.mark.parametrize("support", [1 / 8, 1 / 32])
def test_support_interval(support):
    half = np.sqrt(-2 * np.log(support))
    assert from_function(normal(0, 1), (-5, 5)).interval(support=support) == pytest.approx(
        (-half, half), abs=1e-4
    )


def test_end_of_the_range_closes_an_interval_only_if_it_is_a_bound():
    assert from_function(normal(1, 1), (0, 5), bounds=(0, None)).interval()[0] == 0
    with pytest.warns(IntLikWarning, match="lower end.*widen the range"):
        assert np.isnan(from_function(normal(1, 1), (0, 5)).interval()[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_function(np.sum, (0, 1)), "np.vectorize"),
        (lambda: from_function(lambda x: x * np.nan, (0, 1)), "is nan at"),
        (lambda: from_function(lambda x: x - np.inf, (0, 1)), "-inf all over"),
        (lambda: from_function(np.cos, (0, None)), "must be finite"),
        (lambda: from_function(np.cos, (-3, 3)).interval(95), "such as 0.95"),
        (lambda: from_function(np.cos, (-3, 3)).interval(support=8), "such as 1/8"),
        (lambda: from_function(np.cos, (-3, 3)).summary(precision=0), "must be positive"),
        (
            lambda: from_function(np.cos, (-3, 3)) * from_function(np.cos, (4, 8)),
            "no trusted range in common",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_shapes_follow_the_argument():
    curve = from_function(normal(0, 1), (-5, 5))
    assert isinstance(curve.log_likelihood(1), float) and isinstance(curve.standard_error(1), float)
    assert (
        curve.log_likelihood(np.zeros((2, 3))).shape == curve.standard_error(np.zeros((2, 3))).shape == (2, 3)
    )


@pytest.mark.slow
def test_summary_errors_match_the_scatter_of_reruns():
    rng, reruns = np.random.default_rng(0), 40
    tables = [from_draws(NORMAL.quantile(rng.random(4000)), NORMAL.prior).summary() for _ in range(reruns)]
    scores = [(table.estimate - [0.5, 0.5 - 1.96, 0.5 + 1.96]) / table.mc_error for table in tables]
    assert np.all(np.abs(np.log(np.mean(np.square(scores), axis=0)) / 2) < 4 / np.sqrt(2 * reruns))


def test_forecast_draws_give_the_precision():
    rng = np.random.default_rng(0)

    def summaries(size):
        curves = [from_draws(NORMAL.quantile(rng.random(size)), NORMAL.prior) for _ in range(5)]
        return [curve.summary(precision=0.015).loc["upper"] for curve in curves]

    needed = int(np.median([row.draws_needed for row in summaries(2000)]))
    assert 0.015 / 1.5 < np.median([row.mc_error for row in summaries(needed)]) < 0.015 * 1.2


def test_forecast_asks_for_prior_draws_only_when_they_matter():
    posterior, prior = NORMAL.draw(np.random.default_rng(0))
    assert from_draws(posterior, prior).summary(precision=0.03).prior_draws_needed.eq(len(prior)).all()
    assert from_draws(posterior, prior[:2000]).summary(precision=0.03).prior_draws_needed.gt(2000).all()


def test_product_is_the_joint_likelihood_with_both_errors():
    rng = np.random.default_rng(0)
    a, b = (from_draws(*Problem(normal(mean, 1), stats.norm(0, 3), line(-8, 8)).draw(rng)) for mean in (0, 1))
    joint = a * b
    assert agrees(joint, Problem(normal(0.5, 0.5**0.5), None, line(-3, 3)))
    assert joint.trusted_range == (b.trusted_range[0], a.trusted_range[1])
    errors = [
        (one * from_function(normal(mean, 1), (-8, 8))).standard_error(1.8) for one, mean in ((a, 1), (b, 0))
    ]
    assert joint.standard_error(1.8) == pytest.approx(np.hypot(*errors), rel=0.05)
    assert (a * a).standard_error(1.5) == pytest.approx(2 * a.standard_error(1.5), rel=0.01)


def test_display():
    curve = from_function(normal(1e6 + 0.5, 1), (1e6 - 5, 1e6 + 2), name="a<b")
    curve.attrs["sampler"] = "smc"
    assert "999998.5" in repr(curve) and "to open" in repr(curve) and "smc" in repr(curve)
    assert "a&lt;b" in curve._repr_html_() and "999998.5" in curve._repr_html_()
    assert "method" in curve.attrs and "method" not in repr(curve)
    curve.attrs["method"] = "by hand"
    assert "by hand" in repr(curve)


@pytest.mark.parametrize("last", [1.97, 4.0])
def test_the_error_of_an_end_is_the_same_where_the_table_stops_just_beyond_it(last):
    grid = np.linspace(-4, last, 400)
    noise = 0.02 * grid[:, None] ** 2
    table = Table(grid, -(grid**2) / 2, noise, 0 * noise, np.ones(len(grid), bool)).normalised()
    errors = IntegratedLikelihood(Estimate(table, (-np.inf, np.inf)), "psi", {}).summary()["mc_error"]
    # The noise at the end over the slope there. It is estimated from 500 replicates, so to 3%.
    assert errors["upper"] == pytest.approx(0.02 * 1.96, rel=0.1)
