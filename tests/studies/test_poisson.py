import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_intlik as il
from pymc_intlik.studies import poisson_ratio_likelihood, poisson_ratio_model
from tests.studies.checks import agrees, same_shape

X, Y = [1, 0, 2], [3, 1, 4, 2, 2, 0, 3]


def test_equal_samples_give_the_conditional_likelihood_under_any_gamma():
    curve = poisson_ratio_likelihood(X, Y[:3], shape=3, rate=7)
    assert same_shape(curve, lambda ratio: stats.binom.logpmf(3, 11, ratio / (1 + ratio)))


def test_unequal_samples_match_the_defining_integral():
    prior = stats.gamma(2, scale=1 / 3)
    rate_y = np.linspace(0, 15, 3001)

    def by_quadrature(ratio):
        joint = prior.pdf(ratio * rate_y) * prior.pdf(rate_y) * rate_y
        data = stats.poisson.pmf(np.c_[X], ratio * rate_y).prod(0) * stats.poisson.pmf(np.c_[Y], rate_y).prod(
            0
        )
        return np.log(integrate.simpson(joint * data) / integrate.simpson(joint))

    assert same_shape(poisson_ratio_likelihood(X, Y, shape=2, rate=3), by_quadrature)
    assert not same_shape(poisson_ratio_likelihood(X, Y), by_quadrature)


def test_no_events_in_x_puts_the_peak_on_zero():
    curve = poisson_ratio_likelihood([0, 0], [4, 6])
    assert curve.mle == 0
    assert curve.interval() == pytest.approx((0, np.expm1(stats.chi2.ppf(0.95, 1) / 20)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ratio_prior", [None, lambda name: pm.LogNormal(name, 0.5, 1.5)], ids=["implied", "own"]
)
def test_abc_gives_the_exact_curve_whatever_the_prior_on_the_ratio(ratio_prior):
    with poisson_ratio_model(X, Y, shape=2, rate=3, ratio_prior=ratio_prior):
        trace = il.sample_smc_abc(tolerance=0, random_seed=1, progressbar=False)
        curve = il.integrated_likelihood(trace, "ratio", random_seed=1)
    assert agrees(curve, poisson_ratio_likelihood(X, Y, shape=2, rate=3))
    assert not agrees(curve, poisson_ratio_likelihood(X, Y, shape=2, rate=0.1))


@pytest.mark.parametrize("build", [poisson_ratio_model, poisson_ratio_likelihood])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1, -1]}, "x must hold counts"),
        ({"y": [1.5]}, "y must hold counts"),
        ({"y": [1, np.nan]}, "y has a missing or infinite value at position 1"),
        ({"y": np.ma.masked_equal([1, 2], 2)}, "y has masked values"),
        ({"x": []}, "x has 0 values"),
        ({"x": [[1, 2]]}, "x must be one-dimensional"),
        ({"x": ["many"]}, "x must be an array of real numbers"),
        ({"shape": 0}, "shape must be one positive number"),
    ],
)
def test_bad_input_is_named(build, arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**{"x": X, "y": Y} | arguments)


def test_no_events_in_y_has_no_estimate():
    with pytest.raises(ValueError, match="Swap x and y"):
        poisson_ratio_likelihood(X, [0, 0])


def test_ratio_prior_must_be_a_function():
    with pytest.raises(TypeError, match="ratio_prior must be a function"):
        poisson_ratio_model(X, Y, ratio_prior=pm.LogNormal.dist())
