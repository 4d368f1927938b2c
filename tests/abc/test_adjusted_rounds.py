"""The regression adjustment gives the exact curve of a linear normal model, also in tilted rounds."""

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from pymc_intlik.abc.target import AbcTarget
from tests.harness import QUIET, normal, normal_model, said
from tests.remedies.table import is_normal


def difference():
    with pm.Model() as model:
        means = pm.Normal("means", 0, 10, shape=2)
        pm.Deterministic("theta", means[0] - means[1])
        pm.Simulator("y", il.batched(normal), means, observed=[1.0, 1.0])
    return model


def adjusted_curve(model, tolerance):
    curve = il.fit_likelihood("theta", model=model, tolerance=tolerance, adjust=True, **QUIET)
    assert curve.attrs["rounds"] > 1
    return curve


@pytest.mark.parametrize(
    ("model", "tolerance", "right"),
    [
        (lambda: normal_model(sigma=10.0), 3, is_normal(1, 1)),
        (lambda: normal_model(sigma=10.0, epsilon=2.0), None, is_normal(1, 1)),
        pytest.param(difference, 3, is_normal(0, np.sqrt(2)), marks=pytest.mark.slow),
    ],
)
def test_a_loose_match_is_adjusted_to_the_exact_interval(model, tolerance, right):
    assert right(adjusted_curve(model(), tolerance))


def test_draws_that_keep_the_tilt_of_their_old_place_fail(monkeypatch):
    real = AbcTarget._adjusted
    monkeypatch.setattr(AbcTarget, "_adjusted", lambda self, made, _: real(self, made, np.zeros_like))
    assert not is_normal(1, 1)(said(adjusted_curve, normal_model(sigma=10.0), 3)[0])
