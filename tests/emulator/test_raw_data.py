"""Raw data go in: too long to keep, with a user's regressor, or unlike the model."""

import numpy as np
import pymc as pm
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge

import pymc_intlik as il
from pymc_intlik.emulator import pilot
from tests.harness import QUIET, Z, curve_z, normal, said

OPTIONS = QUIET | {"sampler": "emulator", "max_simulations": 1500}


def sample(y, simulator=normal):
    with pm.Model() as model:
        pm.Simulator("y", il.batched(simulator), pm.Normal("mean", 0, 2), observed=y)
    return model


def z_of(curve, y):
    grid = y.mean() + np.linspace(-2, 2, 15) / np.sqrt(len(y))
    return curve_z(curve, lambda mean: -len(y) * (mean - y.mean()) ** 2 / 2, grid)


@pytest.fixture
def long_data(monkeypatch):
    monkeypatch.setattr(pilot, "MOST_VALUES", 10**6)
    return np.random.default_rng(0).normal(1, 1, 2500)


def test_long_data_are_kept_as_statistics_and_resume(long_data, tmp_path):
    options = OPTIONS | {"model": sample(long_data), "checkpoint": tmp_path / "run.npz"}
    said(il.fit_model, **options | {"max_simulations": 500})
    fit = il.fit_model(**options)
    assert z_of(fit["mean"], long_data) < Z
    assert fit["mean"].attrs["n_simulations"] == 1500
    assert fit.simulations.shape[1] < 200 and options["checkpoint"].stat().st_size < 1500 * 200 * 8
    with pytest.raises(ValueError, match=r"only statistics.*checkpoint"):
        il.fit_likelihood("mean", simulations=fit, model=options["model"])


@pytest.mark.slow
def test_long_data_are_calibrated(long_data):
    curve = il.fit_likelihood(
        "mean", calibrate=True, model=sample(long_data), **OPTIONS | {"max_simulations": 5000}
    )
    ends = curve.summary().iloc[1:]
    assert curve.attrs["calibration"] == "simulated"
    assert np.all(
        np.abs(ends["estimate"] - long_data.mean() - np.array([-1.96, 1.96]) / 50) < Z * ends["mc_error"]
    )


def test_a_users_regressor_makes_the_summaries():
    y = np.random.default_rng(0).normal(1, 1, 30)
    curve = il.fit_likelihood(
        "mean", summaries=Ridge(100), model=sample(y), **OPTIONS | {"max_simulations": 5000}
    )
    assert z_of(curve, y) < Z
    messages = said(il.fit_likelihood, "mean", summaries=DummyRegressor(), model=sample(y), **OPTIONS)[1]
    assert "No summary that the emulator learned" in str(messages)


def test_a_flat_curve_says_that_the_reduction_may_be_why():
    y = np.random.default_rng(0).normal(1, 1, 30)
    with sample(y) as model:
        pm.Uniform("idle")
    (flat,) = [
        one
        for one in said(il.fit_likelihood, "idle", model=model, **OPTIONS)[0].findings
        if "flat" in one.code
    ]
    assert "reduction of the data" in flat.message


def test_data_that_are_unlike_the_model_in_a_statistic_are_misfit():
    def scaled(rng, log_sd, size):
        return rng.laplace(0, np.exp(log_sd), size)

    y = np.random.default_rng(0).uniform(0.9, 1.1, 400) * np.resize([-1, 1], 400)
    curve = said(il.fit_likelihood, "mean", model=sample(y, scaled), **OPTIONS)[0]
    assert "misfit" in [one.code for one in curve.findings]


@pytest.mark.slow
def test_a_spread_whose_sign_is_not_identified_sets_the_width():
    y = np.random.default_rng(0).normal(1, 0.4, 100)
    with pm.Model():
        noisy = il.batched(lambda rng, mean, root, size: rng.normal(mean, np.abs(root), size))
        pm.Simulator("y", noisy, pm.Normal("mean", 0, 2), pm.Uniform("root", -3, 3), observed=y)
        curve = il.fit_likelihood("mean", **OPTIONS | {"max_simulations": 15_000})
    grid = y.mean() + y.std() * np.linspace(-0.15, 0.15, 15)
    assert curve_z(curve, lambda mean: -99 / 2 * np.log(y.var() + (mean - y.mean()) ** 2), grid) < Z
