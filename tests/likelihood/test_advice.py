"""Each warning appears once, and advice suits the call. That remedies help is tested in tests/remedies."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from tests.harness import QUIET, normal, normal_model, said
from tests.remedies.rows_traces import trace_of


def test_discrete_is_advised_only_where_it_is_an_argument():
    draws = np.random.default_rng(0).choice([0.5, 1.5, 2.25], 500)
    with pytest.raises(ValueError, match="discrete=True"):
        il.IntegratedLikelihood.from_draws(draws, stats.norm())
    with pytest.raises(ValueError, match="number them with integers") as error:
        il.integrated_likelihood(trace_of(draws), "theta", model=normal_model())
    assert "discrete=" not in str(error.value)


def test_fit_likelihood_never_advises_itself_or_repeats_a_warning():
    with pm.Model():
        pm.InverseGamma("overflowing", 0.002, 1)
        simulator = il.batched(lambda rng, theta, size: normal(rng, np.tanh(theta), size))
        pm.Simulator("y", simulator, pm.Normal("theta", 0, 3), observed=[2.0])
        options = {"tolerance": 0.3, "draws": 300, "max_simulations": 100_000, **QUIET}
        curve, messages = said(il.fit_likelihood, "theta", **options)
    assert len(messages) == len(set(messages)) and sum("overflow and" in m for m in messages) == 1
    messages += said(curve.interval)[1]
    assert any("open" in message for message in messages)
    assert not any("fit_likelihood" in message for message in messages)


def test_a_prior_that_is_read_twice_is_reported_once():
    with pm.Model():
        variance = pm.InverseGamma("variance", 0.002, 1)
        pm.Simulator("y", il.batched(normal), pm.math.log(variance), observed=[3.0])
        _, messages = said(il.fit_likelihood, "variance", tolerance=0.3, depth=2, draws=300, **QUIET)
    assert sum("overflow and" in message for message in messages) == 1
