"""The coverage check, on a model whose χ² interval is exact."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from tests.harness import QUIET, Z, normal_model


def observation(model):
    return model.rvs_to_values[model["y"]].data.item()


def interval_of(half_width):
    return lambda model, rng: (observation(model) - half_width, observation(model) + half_width)


def test_exposes_a_procedure_that_is_too_narrow():
    model = normal_model()
    right, narrow = (
        il.check_coverage("theta", fit=interval_of(w), model=model, **QUIET) for w in (1.96, 1.28)
    )
    for result, expected in ((right, 0.95), (narrow, 0.8)):
        assert abs(result.rate - expected) < Z * np.sqrt(expected * (1 - expected) / 300)
    assert "too low" in narrow.verdict
    assert observation(model) == 1
    ax = plt.subplots()[1]
    assert narrow.plot(ax=ax) is ax


@pytest.mark.parametrize(("tolerance", "reused"), [(0.2, 30), (None, 0)])
@pytest.mark.slow
def test_each_data_set_gets_its_own_interval_with_or_without_reuse(tolerance, reused):
    options = {"model": normal_model(sigma=20, epsilon=1 if reused else 0.115), "n_datasets": 30, **QUIET}
    result = il.check_coverage("theta", truth={"theta": 3.0}, tolerance=tolerance, **options)
    exact = il.check_coverage("theta", truth={"theta": 3.0}, fit=interval_of(1.973), **options)
    assert result.reused >= 0.8 * reused
    assert (result.truth == 3).all()
    # An end is a 2.5% quantile in all but name, so its error is 2.7 sds over the root of the draws.
    assert np.abs(result.intervals - exact.intervals).max() < Z * 2.7 / np.sqrt(1000)


@pytest.mark.slow
def test_workers_give_the_same_result():
    options = {
        "model": normal_model(),
        "fit": lambda model, rng: np.sort(rng.normal(size=2)),
        "n_datasets": 6,
    }
    one, two = (il.check_coverage("theta", cores=cores, **options, **QUIET) for cores in (1, 2))
    np.testing.assert_array_equal(one.intervals, two.intervals)


def test_failed_fits_count_as_misses_and_open_ends_are_counted():
    def fit(model, rng):
        if observation(model) > 2:
            raise RuntimeError("no convergence")
        return np.nan, np.nan

    with pytest.warns(il.IntLikWarning, match="count as misses.*no convergence"):
        row = (
            il.check_coverage("theta", fit=fit, n_datasets=50, model=normal_model(), **QUIET)
            .summary()
            .iloc[0]
        )
    assert row["open"] + row["failed"] == 50
    assert row["coverage"] == 0  # the open ones are left out


@pytest.mark.slow
def test_tractable_model_and_unsimulable_potentials():
    with pm.Model():
        theta = pm.Normal("theta", 0, 20)
        pm.Normal("y", theta, observed=[0.0])
        result = il.check_coverage("theta", n_datasets=2, truth={"theta": 10.0}, **QUIET)
        np.testing.assert_allclose(np.diff(result.intervals), 3.92, atol=Z * 3.8 / np.sqrt(700))
        assert np.abs(result.intervals.mean(axis=1) - 10).max() < Z
        pm.Potential("extra", -(theta**2))
        with pytest.raises(ValueError, match=r"Potentials \['extra'\]"):
            il.check_coverage("theta")


def test_simulator_that_raises_is_reported_or_left_out():
    model = normal_model(lambda rng, mean, size: rng.normal(mean, 1 if mean < 1 else -1, size))
    options = {"fit": interval_of(1.96), "n_datasets": 30, "model": model, **QUIET}
    with pytest.raises(RuntimeError, match=r"theta.*on_error"):
        il.check_coverage("theta", **options)
    assert il.check_coverage("theta", on_error="reject", **options).truth.max() < 1


def test_quantity_that_reads_the_data_is_refused():
    with normal_model() as model:
        pm.Deterministic("error", model["theta"] - model["y"].mean())
        with pytest.raises(ValueError, match="'error' depends on the observed data"):
            il.check_coverage("error")


def test_open_intervals_are_counted_apart_and_spoil_the_verdict():
    options = {"model": normal_model(), "n_datasets": 100, **QUIET}
    result = il.check_coverage("theta", fit=lambda model, rng: (np.nan, np.nan), **options)
    assert np.isnan(result.rate) and result.verdict.startswith("cannot tell: 100 intervals are open")
    assert result.summary()["open"].item() == 100
    half = il.check_coverage("theta", fit=lambda model, rng: (np.nan, 0), **options)
    assert half.verdict.startswith("too low") and half.undecided.sum() == (half.truth <= 0).sum()


def test_ancestors_are_drawn_given_a_fixed_value():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", pm.Normal("mu", 0, 10), 1), 1, observed=0.0)
    options = {"model": model, "fit": lambda model, rng: (0, 1), **QUIET}
    truth = il.check_coverage("mu", truth={"theta": 20}, **options).truth
    assert abs(truth.mean() - 2000 / 101) < Z * np.sqrt(2 * 100 / 101 / 300)  # resampling at most doubles it
    with pytest.raises(ValueError, match=r"\['theta'\].*ancestors too"):
        il.check_coverage("mu", truth={"theta": 200}, **options)


def test_fits_on_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        il.check_coverage("theta", model=normal_model(), n_datasets=8, draws=100, executor=pool, **QUIET)
    assert [rule for rule in warnings.filters if rule[2] is il.IntLikWarning and rule not in before] == []


def test_coverage_across_the_quantity_shows_what_the_average_hides():
    def shrunk(model, rng):
        return 0.5 * observation(model) + np.array([-1.4, 1.4])

    truth = [{"theta": 0.0}, {"theta": 3.0}]
    result = il.check_coverage(
        "theta", truth=truth, fit=shrunk, n_datasets=400, model=normal_model(), **QUIET
    )
    table, exact = result.by_truth(), stats.norm.cdf([2.8, 5.8]) - stats.norm.cdf([-2.8, 0.2])
    assert table.index.tolist() == [0, 3]
    assert (np.abs(table["coverage"] - exact) < Z * np.sqrt(exact * (1 - exact) / 200)).all()
    assert result.plot(kind="by_truth").lines[0].get_ydata() == pytest.approx(table["coverage"])


@pytest.mark.slow
def test_it_checks_the_emulator_itself():
    options = {"model": normal_model(sigma=20), "n_datasets": 3, "truth": {"theta": 3.0}, **QUIET}
    result = il.check_coverage("theta", sampler="emulator", max_simulations=2000, **options)
    exact = il.check_coverage("theta", fit=interval_of(1.96), **options)
    # An end is a 2.5% quantile, and about half of the simulations inform it.
    assert np.abs(result.intervals - exact.intervals).max() < Z * 2.7 / np.sqrt(1000)


@pytest.mark.slow
def test_it_checks_a_calibrated_interval_under_flat_priors():
    with pm.Model():
        pm.Normal("y", pm.Flat("mean"), pm.math.exp(pm.Flat("log_sd")), observed=[1.0, 2.0, 0.0, 4.0])
        options = {"n_datasets": 2, "truth": {"mean": 0, "log_sd": 0}, **QUIET}
        plain = il.check_coverage("mean", sampler="importance", **options)
        calibrated = il.check_coverage("mean", calibrate=True, max_simulations=4000, **options)
        with pytest.raises(ValueError, match="values for all of"):
            il.check_coverage("mean", truth={"mean": 0})
    # The share of Student's law beyond each calibrated end; the plain end is at a known t.
    t = (
        np.sqrt(3 * np.expm1(stats.chi2.ppf(0.95, 1) / 4))
        * np.ptp(calibrated.intervals, 1)
        / np.ptp(plain.intervals, 1)
    )
    assert np.abs(2 * stats.t.sf(t, 3) - 0.05).max() < Z * np.sqrt(0.05 * 0.95 / 4000)
