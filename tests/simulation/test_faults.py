"""Failed simulations, budgets and interruption."""

import itertools
import os
import signal
import time
import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from tests.harness import (
    CASES,
    LINE,
    QUIET,
    SMALL,
    Case,
    Z,
    by_function,
    by_step,
    normal,
    normal_model,
    pdf,
    within,
    worst_z,
)

every_function = pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)
# SMC that stops early returns one stage, which is large enough to test only if many draws were asked for.
STOPPED = SMALL | {"smc": by_function(il.sample_smc_abc, 2000)}
every_stopped_function = pytest.mark.parametrize("sample", STOPPED.values(), ids=STOPPED)
BELOW = Case(None, 1, lambda t: pdf(t, 0, 2) * within(1, t, 1) * (t < 2), LINE)


def raises_above_2(rng, mean, size):
    if np.any(mean > 2):
        raise FloatingPointError("too hot")
    return rng.normal(mean, 1, size)


@every_function
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("mark", [il.batched, lambda fn: fn])
def test_non_finite_simulations_are_rejected_counted_and_reported(sample, bad, mark):
    failures = []

    def simulator(rng, mean, size):
        failures.append(np.sum(mean > 2))
        return np.where(mean > 2, bad, rng.normal(mean, 1, size))

    with pytest.warns(il.IntLikWarning, match="conditions the model on success"):
        trace = sample(normal_model(mark(simulator)), 1)
    assert worst_z(trace, BELOW) < Z
    # A batched simulator is also tried out before the run.
    assert 0 <= sum(failures) - trace.sample_stats.attrs["n_failed"] <= 300 * (mark is il.batched)


@every_function
def test_all_simulations_failing_is_an_error(sample):
    with pytest.raises(RuntimeError, match=r"All .* simulations of \['y'\] failed"):
        sample(normal_model(lambda rng, mean, size: np.nan), 1)


@every_function
@pytest.mark.parametrize("mark", [il.batched, lambda fn: fn])
def test_exceptions_show_the_parameters_or_are_rejected(sample, mark):
    model = normal_model(mark(raises_above_2))
    with pytest.raises(RuntimeError, match=r"too hot\nParameters: theta=[2-9]\.") as caught:
        sample(model, 1)
    assert isinstance(caught.value.__cause__, FloatingPointError)
    with pytest.warns(il.IntLikWarning, match=r"[1-9][\d,]* raised"):
        assert worst_z(sample(model, 1, on_error="reject"), BELOW) < Z


@pytest.mark.parametrize("output", [{"y": 1.0}, [[1.0], [1.0, 2.0]], "one"])
def test_an_output_that_is_not_an_array_is_named(output):
    with pytest.raises(il.SimulationError, match=f"returned a {type(output).__name__} that is not an array"):
        il.sample_smc_abc(model=normal_model(lambda rng, mean, size: output), **QUIET)


def assert_valid(trace, reason):
    """The draws must be a sample at the tolerance that the trace reports."""
    attrs = trace.sample_stats.attrs
    assert attrs["stop_reason"] == reason
    assert trace.sample_stats["distance"].max() <= attrs["tolerance"] < np.inf
    cut = max(attrs["tolerance"], 1e-6)
    assert worst_z(trace, Case(None, cut, lambda t: pdf(t, 0, 2) * within(1, t, cut), LINE)) < Z


@every_stopped_function
def test_max_simulations(sample):
    calls = itertools.count()
    model = normal_model(lambda rng, mean, size: (next(calls), rng.normal(mean, 1, size))[1])
    with pytest.warns(il.IntLikWarning, match="max_simulations=10,000 ran out.*smallest distance seen"):
        trace = sample(model, 1e-9, max_simulations=10_000)
    assert 9500 < next(calls) == trace.sample_stats.attrs["n_simulations"] <= 10_000
    assert_valid(trace, "max_simulations")


@every_function
def test_budget_smaller_than_a_batch(sample):
    with pytest.warns(il.IntLikWarning, match="ran out"):
        assert sample(normal_model(), 0.01, max_simulations=10).sample_stats.attrs["n_simulations"] == 10


@every_stopped_function
def test_max_seconds_holds_within_a_batch(sample, monkeypatch):
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda: float(len(calls)))  # each simulation takes a second
    model = normal_model(lambda rng, mean, size: (calls.append(1), rng.normal(mean, 1, size))[1])
    with pytest.warns(il.IntLikWarning, match="max_seconds=9000 ran out"):
        trace = sample(model, 1e-9, max_seconds=9000)
    assert len(calls) == 9001
    assert_valid(trace, "max_seconds")


@every_stopped_function
def test_unreachable_tolerance_stops_by_itself(sample, capsys):
    with pytest.warns(il.IntLikWarning, match="would take at least.*smallest distance seen"):
        trace = sample(normal_model(), 0, progressbar=True)
    assert_valid(trace, "forecast")
    assert "forecast" in capsys.readouterr().out


def test_kernel_on_too_many_summaries_stops_by_itself():
    with pm.Model():
        data = np.random.default_rng(0).normal(size=100)
        pm.Simulator("y", il.batched(normal), pm.Normal("theta"), epsilon=0.3, observed=data)
        with pytest.warns(il.IntLikWarning, match="fewer summaries"):
            attrs = il.sample_smc_abc(**QUIET).sample_stats.attrs
    assert attrs["stop_reason"] == "forecast"
    assert attrs["n_simulations"] < 10**7


def test_data_out_of_reach_stops_and_warns_of_misfit():
    model = normal_model(il.batched(lambda rng, mean, size: np.tanh(mean) + np.zeros(size)), observed=5.0)
    with pytest.warns(il.IntLikWarning) as caught:
        trace = SMALL["smc"](model, 1)
    assert trace.sample_stats.attrs["stop_reason"] in ("stalled", "forecast")
    assert ["misfit" in str(w.message) for w in caught] == [True, False]


@pytest.mark.parametrize("step", [il.ABCMetropolis, il.ABCRetryMetropolis])
def test_step_with_an_unreachable_tolerance_names_the_smallest_distance(step):
    with pytest.raises(RuntimeError, match=r"smallest distance seen was \d"):
        by_step(step, 10)(normal_model(), 0)


@every_stopped_function
def test_ctrl_c_returns_finished_work(sample):
    calls = itertools.count()

    def simulator(rng, mean, size):
        if next(calls) == 12_000:
            os.kill(os.getpid(), signal.SIGINT)
        return rng.normal(mean, 1, size)

    with pytest.warns(il.IntLikWarning, match="interrupted"):
        assert_valid(sample(normal_model(simulator), 1e-4), "interrupted")


def test_mcmc_stopped_while_sampling_returns_its_chains():
    with pytest.warns(il.IntLikWarning, match="ran out"):
        trace = il.sample_mcmc_abc(
            10**5, tolerance=1, model=normal_model(normal), max_simulations=12_000, **QUIET
        )
    assert trace.posterior.sizes["chain"] == 4
    assert "accepted" in trace.sample_stats
    assert_valid(trace, "max_simulations")


@pytest.mark.filterwarnings("ignore:The interval")
def test_kernel_run_stopped_early_says_that_its_kernel_is_wider():
    model = normal_model(epsilon=1e-5)
    with pytest.warns(il.IntLikWarning, match="raised to the power"):
        trace = il.sample_smc_abc(model=model, max_simulations=20_000, **QUIET)
    with pytest.warns(il.IntLikWarning, match="too wide"):
        il.integrated_likelihood(trace, "theta", model=model)


@pytest.mark.parametrize("function", [il.sample_smc_abc, il.sample_rejection_abc, il.sample_mcmc_abc])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": 10**13}, "GiB of memory"),
        ({"draws": 0}, "draws must be"),
        ({"cores": 0}, "cores must be"),
        ({"max_seconds": -1}, "max_seconds must be"),
        ({"on_error": "ignore"}, "on_error must be"),
        ({"summaries": "mean"}, "summaries must be"),
        ({"random_seed": -1}, "random_seed must be"),
        ({"checkpoint": "no/such/folder/run.npz"}, "folder that exists"),
    ],
)
def test_bad_arguments_are_refused_before_any_simulation(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(model=normal_model(lambda rng, mean, size: pytest.fail("simulated")), **arguments)


@pytest.mark.slow
def test_rejection_memory_does_not_grow_with_the_simulations():
    def peak(simulations):
        tracemalloc.start()
        il.sample_rejection_abc(1000, quantile=1000 / simulations, model=model, **QUIET)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    model = normal_model()
    peak(10**4)  # loads what is imported on first use
    assert peak(10**7) < 1.1 * peak(10**6)


def test_a_batched_summary_that_raises_obeys_on_error():
    @il.batched
    def summary(x):
        if np.any(np.asarray(x, dtype=float) > 3):
            raise ArithmeticError("too large")
        return x

    with pytest.raises(il.SimulationError, match=r"summary of 'y' raised ArithmeticError"):
        SMALL["smc"](normal_model(sum_stat=summary), 0.5)
    with pytest.warns(il.IntLikWarning, match="raised"):
        trace = SMALL["smc"](normal_model(sum_stat=summary), 0.5, on_error="reject")
    assert worst_z(trace, CASES["hard cut"]) < Z


def test_a_refused_adjustment_is_not_recorded_as_made():
    with pytest.warns(il.IntLikWarning, match="not adjusted"):
        trace = il.sample_rejection_abc(5, tolerance=1.0, adjust=True, model=normal_model(), **QUIET)
    assert trace.sample_stats.attrs["adjusted"] == 0


def test_ties_at_a_quantile_count_in_full():
    with pm.Model() as model:
        simulator = il.batched(lambda rng, theta, size: np.round(rng.normal(theta, 0.3, size)))
        pm.Simulator("y", simulator, pm.Normal("theta", 0, 4), observed=[0.0])
    trace = il.sample_rejection_abc(3000, quantile=0.12, model=model, **QUIET)  # 10% match, and 19% are 1 off
    assert trace.sample_stats.attrs["tolerance"] == 1 and trace.posterior.sizes["draw"] == 3000
    assert worst_z(trace, Case(None, 1, lambda t: pdf(t, 0, 4) * within(0, t, 1.5, 0.3), LINE)) < Z
