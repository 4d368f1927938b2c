"""Traces in ArviZ and PyMC, the step methods' own behaviour, and the pilot."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pymc_intlik as il
from tests.harness import QUIET, SMALL, Z, by_step, normal, normal_model, poisson_model, within


@pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)
@pytest.mark.parametrize("tolerance", [None, "auto"])
@pytest.mark.filterwarnings("ignore:The (interval|[0-9]+ posterior draws)")  # the runs are small
def test_trace_works_in_arviz_and_survives_saving(sample, tolerance, tmp_path):
    model = normal_model(epsilon=0.2)
    trace = sample(model, tolerance)
    assert list(az.summary(trace, kind="stats").index) == ["theta"]
    trace.to_netcdf(tmp_path / "trace.nc")
    loaded = az.from_netcdf(tmp_path / "trace.nc")
    for name in ("posterior", "sample_stats", "observed_data"):
        xr.testing.assert_identical(loaded[name], trace[name])
    grid = np.linspace(0, 2, 5)
    curves = [il.integrated_likelihood(t, "theta", model=model).log_likelihood(grid) for t in (trace, loaded)]
    np.testing.assert_array_equal(*curves)


def test_trace_plot_and_posterior_predictive():
    model = poisson_model()
    trace = SMALL["smc"](model, 0.5)
    az.plot_trace(trace)
    assert len(plt.gcf().axes) >= 3
    plt.close("all")
    predicted = pm.sample_posterior_predictive(trace, model=model, **QUIET).posterior_predictive["x"]
    assert predicted.shape == (2, 200, 12)
    assert abs(predicted.mean() - trace.posterior["rate_x"].mean()) < Z * np.sqrt(2.2 / predicted.size)


@given(st.integers(-20, 20))
def test_units_of_the_data_do_not_change_the_draws(power):
    def run(unit):
        simulator = il.batched(lambda rng, mean, size: unit * rng.normal(mean, 1, size))
        return SMALL["smc"](normal_model(simulator, observed=unit, epsilon=unit), 0.5).posterior["theta"]

    np.testing.assert_array_equal(run(2.0**power), run(1.0))


def test_second_simulator_runs_only_for_draws_that_the_first_leaves():
    calls = []
    with pm.Model():
        theta = pm.Normal("theta", 0, 2)
        pm.Simulator("a", normal, theta, observed=[1.0])
        pm.Simulator(
            "b", lambda rng, m, size: (calls.append(1), normal(rng, m, size))[1], theta, observed=[1.0]
        )
        trace = il.sample_rejection_abc(1000, tolerance=0.3, **QUIET)
    assert len(calls) < 0.2 * trace.sample_stats.attrs["n_simulations"]  # the first passes about a tenth


def test_steps_are_reproducible_and_chains_differ_in_parallel_too():
    sample = by_step(il.ABCMetropolis, 300)
    one, two = (sample(normal_model(normal), 0.5, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one.posterior["theta"], two.posterior["theta"])
    assert not np.isin(*one.posterior["theta"].values).any()
    assert one.sample_stats["start_simulations"].min() > 0


def test_step_keeps_its_simulation_and_spends_nothing_on_doomed_proposals():
    calls = []
    with normal_model(lambda rng, m, size: (calls.append(1), normal(rng, m, size))[1]):
        step = il.ABCMetropolis(tolerance=1.0, proposal_cov=50.0**2)
        assert step.n_start_simulations == len(calls)
        trace = pm.sample(2000, tune=0, chains=1, step=step, compute_convergence_checks=False, **QUIET)
    # A walk of sd 50 passes the ratio of a prior of sd 2 about once in 20.
    assert len(calls) - step.n_start_simulations < 200
    moved = trace.sample_stats["accepted"].values[0, 1:]
    np.testing.assert_array_equal(np.diff(trace.sample_stats["distance"].values[0]) != 0, moved)
    np.testing.assert_array_equal(np.diff(trace.posterior["theta"].values[0]) != 0, moved)


def test_step_adapts_only_while_tuning():
    with normal_model() as model:
        step = il.ABCMetropolis(tolerance=1.0)
    step.set_rng(np.random.default_rng(0))
    point, factors = model.initial_point(), []
    for phase in range(3):
        for _ in range(1500 if phase else 1):
            point, _ = step.step(point)
        factors.append(step._metropolis.factor.item())
        if phase == 1:
            step.stop_tuning()
    assert factors[0] != factors[1] == factors[2]


def test_retry_step_says_that_it_needs_weights_and_bounds_its_tries():
    with normal_model():
        with pytest.warns(il.IntLikWarning, match="need weights"):
            step = il.ABCRetryMetropolis(tolerance=0.2, max_tries=5)
        trace = pm.sample(300, tune=0, chains=1, step=step, compute_convergence_checks=False, **QUIET)
    assert trace.sample_stats["tries"].max() == 5
    assert not trace.sample_stats["accepted"].all()


def test_curve_applies_retry_weights_unless_told_not_to():
    model = normal_model()
    raw = il.sample_mcmc_abc(
        1000,
        tune=100,
        chains=32,
        tolerance=0.5,
        retry=True,
        correct=False,
        proposal_cov=0.5,
        model=model,
        **QUIET,
    )
    exact = np.log(within(1, 2.5, 0.5) / within(1, 1, 0.5))
    corrected, published = (
        il.integrated_likelihood(raw, "theta", model=model, weights=w) for w in (None, False)
    )
    assert abs(corrected.log_likelihood(2.5) - exact) < Z * corrected.standard_error(2.5)
    assert abs(published.log_likelihood(2.5) - exact) > Z * published.standard_error(2.5)


def test_step_refuses_to_share_the_model_with_other_steps():
    with poisson_model() as model:
        with pytest.raises(ValueError, match=r"only step.*rate_y"):
            il.ABCMetropolis([model["rate_x"]], tolerance=1.0)
        step = il.ABCMetropolis(tolerance=1.0)
    point, _ = step.step(model.initial_point())
    with pytest.raises(ValueError, match="Another step has changed the point"):
        step.step(point | {"rate_y_log__": np.array(0.0)})


def test_pilot_offers_a_tolerance_and_scales():
    with pm.Model():
        theta = pm.Normal("theta", 0, 2)
        two_units = il.batched(lambda rng, mean, size: rng.normal(mean, 1, size) * [1, 1000])
        pm.Simulator("y", two_units, theta, observed=[1.0, 1000.0])
        pilot = il.pilot_run(20_000, **QUIET)
    # The median absolute deviation has 37% efficiency.
    np.testing.assert_allclose(
        pilot.scales["y"], np.sqrt(5) * np.array([1, 1000]), rtol=Z / np.sqrt(0.74 * 20_000)
    )
    share = within(1000, 0, pilot.tolerance(0.05), 1000 * np.sqrt(5))
    assert abs(share - 0.05) < Z * np.sqrt(0.05 * 0.95 / 20_000)
    ax = plt.subplots()[1]
    assert pilot.plot(ax=ax) is ax
    assert "0.050" in repr(pilot)
