"""A curve as a term in another model."""

import numpy as np
import pymc as pm
import pytest

from pymc_intlik import IntegratedLikelihood, IntLikWarning
from tests.estimator.problems import normal

CURVE = IntegratedLikelihood.from_function(normal(1, 1), (-3, 5), bounds=(-10, None), name="effect")


def test_value_and_gradient():
    with pm.Model() as model:
        assert CURVE.add_to_model(pm.Flat("x")).name == "effect_likelihood"
    both = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")
    for x in (-3, -0.3, 1, 2.7, 5):
        value, gradient = both({"x": x})
        assert (value, gradient[0]) == pytest.approx((normal(1, 1)(x), 1 - x), abs=0.02)
    # Beyond the range it falls in a line, no faster than the curve was falling.
    for end, x in ((-3, -6), (5, 8)):
        value, gradient = both({"x": x})
        assert 3 < abs(gradient[0]) <= 4
        assert value == pytest.approx(-8 + gradient[0] * (x - end), abs=1e-3) and value < -8
    assert both({"x": -11})[0] == -np.inf


def test_integer_curve():
    rng = np.random.default_rng(0)
    curve = IntegratedLikelihood.from_draws(2 * rng.binomial(4, 0.4, 4000), 2 * rng.integers(0, 5, 40_000))
    with pm.Model() as model:
        curve.add_to_model(pm.DiscreteUniform("k", 0, 8), name="study")
        with pytest.raises(ValueError, match="only at whole numbers"):
            curve.add_to_model(pm.Flat("x"))
    term = model.compile_fn(model.potentiallogp, mode="FAST_COMPILE")
    assert [term({"k": k}) for k in (6, 7, 8)] == [curve.log_likelihood(6), -np.inf, curve.log_likelihood(8)]


def test_warns_when_the_curve_ends_high():
    with pm.Model(), pytest.warns(IntLikWarning, match="only 0.5 log units"):
        IntegratedLikelihood.from_function(normal(1, 1), (0, 5)).add_to_model(pm.Normal("x"))


def test_needs_a_model_and_a_scalar():
    with pm.Model(), pytest.raises(ValueError, match="not a scalar"):
        CURVE.add_to_model(pm.Normal("x", shape=3))
    with pytest.raises(TypeError, match=r"with pm\.Model"):
        CURVE.add_to_model(1.0)
