"""Faults that only one way of writing a model shows."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_intlik as il
from pymc_intlik.emulator import response
from pymc_intlik.marginal.by_draws import PriorByDraws
from pymc_intlik.model.reader import ModelReader
from tests.harness import QUIET, Z, curve_z, poisson, said

X = np.random.default_rng(0).permutation(np.arange(40) % 5 - 2) * 0.6


def counts(x, observed, **options):
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("b", 0, 1 / np.abs(x).max()) * x)
        summary = il.batched(lambda y: (np.asarray(y) @ x)[..., None])
        pm.Simulator("y", il.batched(poisson), rate, observed=observed, sum_stat=summary, **options)
    return model


def test_sums_that_differ_by_rounding_are_one_count(monkeypatch):
    """Apart, each would have a cell of no width, and the curve would be jagged."""
    y = np.random.default_rng(1).poisson(np.exp(-0.3 * X))

    def exact(b):
        return b * (y @ X) - np.exp(np.multiply.outer(b, X)).sum(axis=-1)

    curve = il.fit_likelihood("b", model=counts(X, y), sampler="emulator", max_simulations=3000, **QUIET)
    assert curve_z(curve, exact, np.linspace(*curve.interval(), 30)) < Z

    sums = np.random.default_rng(2).poisson(1, (3000, 40)) @ X
    assert np.diff(response.candidate_responses(sums, y @ X)[0].cells, axis=0).min() > 0.01
    monkeypatch.setattr(response, "_ROUNDING", 0)
    assert np.diff(response.candidate_responses(sums, y @ X)[0].cells, axis=0).min() < 1e-12


@pytest.mark.parametrize("unit", [1, 1.7e-12])
def test_a_batched_sum_that_cancels_is_not_refused_in_any_units(unit):
    model = counts(X / unit, np.ones(40), epsilon=5 / unit)
    assert len(said(il.pilot_run, 50, model=model, **QUIET)[0].distances) == 50


def test_a_function_has_the_bounds_of_the_same_deterministic():
    with pm.Model() as model:
        pm.Normal("a")
        pm.Deterministic("sd", pm.HalfNormal("variance") ** 0.5)
    reader = ModelReader(model)
    quantities = [reader.quantities(var) for var in ("sd", lambda d: d["variance"] ** 0.5)]
    assert [PriorByDraws(reader, one, None).bounds for one in quantities] == [[(0, np.inf)]] * 2
    # One that is not plain arithmetic has none.
    opaque = reader.quantities(lambda d: special.expit(d["a"].values))
    assert PriorByDraws(reader, opaque, None).bounds == [(-np.inf, np.inf)]
