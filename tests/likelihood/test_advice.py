"""Each warning appears once, with advice that works in the call that raised it."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_intlik as il
from pymc_intlik._utils.versions import make_trace
from pymc_intlik.samplers.engine import driver
from tests.harness import QUIET, normal, normal_model, said


def trace_of(draws):
    return make_trace({"posterior": xr.Dataset({"theta": (("chain", "draw"), np.atleast_2d(draws))})})


def test_discrete_is_advised_only_where_it_is_an_argument():
    draws = np.random.default_rng(0).choice([0.5, 1.5, 2.25], 500)
    with pytest.raises(ValueError, match="discrete=True"):
        il.IntegratedLikelihood.from_draws(draws, stats.norm())
    with pytest.raises(ValueError, match="number them with integers") as error:
        il.integrated_likelihood(trace_of(draws), "theta", model=normal_model())
    assert "discrete=" not in str(error.value)


def test_a_stuck_chain_of_any_sampler_is_not_told_to_shrink_a_step():
    draws = np.random.default_rng(0).normal(size=(2, 2000))
    draws[1, 200:] = 0.3
    _, messages = said(il.integrated_likelihood, trace_of(draws), "theta", model=normal_model())
    assert any("stuck" in message for message in messages)
    assert not any("step" in message.split(". ")[-1] or "tolerance" in message for message in messages)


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


def six_summaries():
    """A model for which some thousands of simulations afford only a tolerance that blurs."""
    with pm.Model() as model:
        means = pm.math.concatenate([pm.Normal("theta", 0, 10)[None], pm.Normal("others", 0, 10, shape=5)])
        pm.Simulator("y", il.batched(normal), means, observed=np.zeros(6))
    return model


def for_a_trace(**options):
    return said(il.sample_smc_abc, 500, model=six_summaries(), **QUIET | options)[1]


def for_a_curve(**options):
    return said(il.fit_likelihood, "theta", draws=250, model=six_summaries(), **QUIET | options)[1]


each_result = pytest.mark.parametrize(
    ("messages_of", "emulator"),
    [(for_a_trace, "sample_emulator"), (for_a_curve, 'fit_likelihood(sampler="emulator")')],
)


@each_result
@pytest.mark.parametrize("options", [{"tolerance": 0.01}, {"tolerance": None, "max_simulations": 400}])
def test_a_budget_that_falls_short_of_the_tolerance_recommends_the_emulator(messages_of, emulator, options):
    messages = messages_of(**{"max_simulations": 5000} | options)
    assert any("Sampling stopped" in message and emulator in message for message in messages)
    assert all(emulator in message for message in messages if "emulator" in message)


@each_result
def test_an_automatic_tolerance_that_blurs_recommends_the_emulator(messages_of, emulator):
    messages = messages_of(tolerance="auto", max_simulations=15_000)
    assert any("Sampling stopped" not in message and emulator in message for message in messages)


@pytest.mark.parametrize("messages_of", [for_a_trace, for_a_curve])
def test_ctrl_c_does_not_recommend_the_emulator(messages_of, monkeypatch):
    real, spent = driver._run_batch, [0]

    def interrupt(*args):
        if spent[0] > 2000:
            raise KeyboardInterrupt
        result, tally = real(*args)
        spent[0] += tally.simulations
        return result, tally

    monkeypatch.setattr(driver, "_run_batch", interrupt)
    messages = messages_of(tolerance=0.01)
    assert any("interrupted" in message for message in messages)
    assert not any("emulator" in message for message in messages)


def test_a_run_that_only_lacks_draws_does_not_recommend_the_emulator():
    options = {"tolerance": 1.0, "max_simulations": 5000, "model": normal_model(), **QUIET}
    trace, messages = said(il.sample_smc_abc, 10_000, **options)
    assert trace.sample_stats.attrs["tolerance"] == 1
    assert any("stopped early" in message for message in messages)
    assert not any("emulator" in message for message in messages)


def test_a_loose_tolerance_of_the_users_own_does_not_recommend_the_emulator():
    messages = for_a_curve(tolerance=10.0)
    assert any("too wide" in message for message in messages)
    assert not any("emulator" in message for message in messages)
