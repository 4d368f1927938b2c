"""P-values and one-sided limits, and their agreement with intervals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_intlik as il
from tests.harness import Z, said

NORMAL = il.IntegratedLikelihood.from_function(lambda x: -((x - 1) ** 2) / 8, (-9, 9))
SKEWED = il.IntegratedLikelihood.from_draws(
    np.random.default_rng(0).gamma(6, size=20_000), stats.uniform(0, 50)
)


def test_a_normal_curve_gives_the_z_test():
    values = np.array([[-3, 0.5], [1, 6]])
    z = (1 - values) / 2
    expected = {
        "two-sided": 2 * stats.norm.sf(abs(z)),
        "greater": stats.norm.sf(z),
        "less": stats.norm.cdf(z),
    }
    for alternative, p in expected.items():
        assert NORMAL.p_value(values, alternative) == pytest.approx(p, abs=1e-3)
    assert [NORMAL.limit(0.9, "lower"), NORMAL.limit(0.9)] == pytest.approx(
        stats.norm.ppf([0.1, 0.9], 1, 2), abs=1e-3
    )
    assert isinstance(NORMAL.p_value(0), float)


@given(st.floats(0.55, 0.99))
@settings(derandomize=True, max_examples=20, deadline=None)
def test_p_values_agree_with_intervals_and_limits(level):
    assert SKEWED.p_value(SKEWED.interval(level)) == pytest.approx(1 - level)
    assert SKEWED.p_value(SKEWED.limit(level), "less") == pytest.approx(1 - level)
    assert SKEWED.p_value(SKEWED.limit(level, "lower"), "greater") == pytest.approx(1 - level)


def test_beyond_the_trusted_range_there_is_only_a_bound():
    with pytest.warns(il.IntLikWarning, match="only a bound: report it as p < 6.3e-05"):
        assert NORMAL.p_value(50) == NORMAL.p_value(9)
    with pytest.warns(il.IntLikWarning, match="report it as p > 1"):
        NORMAL.p_value([0, 50], "greater")


def test_a_limit_needs_only_its_own_end():
    open_below = il.IntegratedLikelihood.from_function(lambda x: -(x**2) / 2, (-1, 5))
    assert open_below.limit() == pytest.approx(1.645, abs=1e-3)
    with pytest.warns(il.IntLikWarning, match="open"):
        assert np.isnan(open_below.limit(side="lower"))
    no_events = il.IntegratedLikelihood.from_function(lambda x: -x, (0, 20), bounds=(0, None))
    assert (no_events.limit(side="lower"), no_events.p_value(0)) == (0, 1)


def test_without_a_peak_there_is_no_p_value():
    with pytest.warns(il.IntLikWarning, match="not reached its peak"):
        assert np.isnan(il.IntegratedLikelihood.from_function(lambda x: x, (0, 5)).p_value(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NORMAL.p_value(0, "two_sided"), "alternative"),
        (lambda: NORMAL.limit(0.05), "between 0.5 and 1"),
        (lambda: NORMAL.limit(side="both"), "side"),
        (lambda: NORMAL.plot(kind="deviance"), "kind"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_plots_show_the_same_numbers():
    x, p = NORMAL.plot(kind="p_value").lines[0].get_data()
    assert p == pytest.approx(NORMAL.p_value(x))
    x, root = NORMAL.plot(kind="signed_root").lines[0].get_data()
    assert root == pytest.approx((1 - x) / 2, abs=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_curve_that_rises_to_a_level_has_p_values_and_no_peak(seed):
    """Ten successes in ten, on the logit scale."""
    rng, prior = np.random.default_rng(seed), stats.norm(6, 4)
    draws = prior.rvs(20_000, rng)
    draws = draws[rng.random(len(draws)) < special.expit(draws) ** 10]
    curve, _ = said(il.IntegratedLikelihood.from_draws, draws, prior)
    assert np.isnan(curve.mle)
    found = stats.chi2.isf(said(curve.p_value, 1.5)[0], 1) / 2
    assert abs(found + 10 * special.log_expit(1.5)) < Z * curve.standard_error(1.5)
