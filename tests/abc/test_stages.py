"""SMC's early stages follow the draws and the budget, and small ones do no harm."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_intlik as il
from pymc_intlik.abc.smc import stage_size
from tests.harness import CASES, QUIET, Z, normal, said, worst_z, z_score

OCTILES = np.arange(1, 8) / 8


def g_and_k(z, A, B, g, k):
    return A + B * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z * z) ** k * z


@il.batched
def octiles(rng, A, B, g, k, size):
    """The octiles of 999 values, whose uniforms are sums of Gamma spacings."""
    sums = rng.standard_gamma(125, (*size[:-1], 8)).cumsum(axis=-1)
    z = special.ndtri(sums[..., :-1] / sums[..., -1:])
    return g_and_k(z, *[np.reshape(p, (*size[:-1], 1)) for p in (A, B, g, k)])


def g_and_k_model():
    with pm.Model() as model:
        parameters = [pm.Uniform(name, 0, 10) for name in "ABgk"]
        pm.Simulator("y", octiles, *parameters, observed=g_and_k(special.ndtri(OCTILES), 3, 1, 2, 0.5))
    return model


def runs(count, draws, **options):
    return [
        il.sample_smc_abc(draws, chains=1, **QUIET | options | {"random_seed": seed}) for seed in range(count)
    ]


def test_stage_size():
    assert [stage_size(draws, 4) for draws in (1, 100, 2000, 4000, 10**6)] == [80, 80, 250, 500, 2000]
    assert [stage_size(4000, 4, budget) for budget in (100, 10_000, 1e9)] == [80, 200, 500]
    assert [stage_size(100, parameters, 100) for parameters in (1, 10, 1000)] == [80, 150, 500]


@pytest.mark.slow
def test_a_hundred_rough_draws_take_about_ten_thousand_simulations():
    traces = runs(12, 100, tolerance=0.15, model=g_and_k_model())
    logs = np.log([trace.sample_stats.attrs["n_simulations"] for trace in traces])
    assert logs.mean() - Z * stats.sem(logs) < np.log(10_000)


def test_auto_finishes_within_a_small_budget():
    options = {"tolerance": "auto", "max_simulations": 10_000, "model": g_and_k_model(), **QUIET}
    trace, _ = said(il.sample_smc_abc, 50, chains=2, **options)
    assert trace.sample_stats.attrs["stop_reason"] == "complete"
    assert trace.posterior["A"].shape == (2, 50)


@pytest.mark.slow
def test_small_stages_keep_both_modes():
    with pm.Model() as model:
        a, b = pm.Uniform("a", -10, 10), pm.Uniform("b", -10, 10)
        pm.Simulator("y", il.batched(normal), 7 * pm.math.stack([a * a, a + b]), observed=[28.0, 21.0])
    shares = np.array(
        [(t.posterior["a"].values > 0).mean() for t in runs(20, 100, tolerance=0.7, model=model)]
    )
    assert np.abs(shares - 0.5).max() < Z * np.sqrt(0.25 / 100)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hard cut", "gaussian kernel", "mixed terms"])
def test_small_runs_pool_to_the_exact_posterior(name):
    case = CASES[name]
    traces = runs(20, 100, tolerance=case.tolerance, model=case.model())
    theta = np.concatenate([trace.posterior["theta"].values for trace in traces])
    mass = case.density(case.grid) / case.density(case.grid).sum()
    mean = mass @ case.grid
    assert abs(z_score(theta, mean)) < Z
    assert abs(z_score((theta - mean) ** 2, mass @ (case.grid - mean) ** 2)) < Z


def test_stages_grow_when_a_run_is_resumed_with_a_larger_budget(tmp_path):
    case, path = CASES["two modes"], tmp_path / "run.npz"
    options = {"tolerance": case.tolerance, "model": case.model(), "checkpoint": path, **QUIET}

    def stage_draws():
        with np.load(path) as arrays:
            return int(re.search(rb'"stage_draws": (\d+)', arrays["header"].tobytes())[1])

    with pytest.warns(il.IntLikWarning, match="max_simulations"):
        il.sample_smc_abc(max_simulations=300, **options)
    assert stage_draws() == 80
    trace = il.sample_smc_abc(max_simulations=1e6, **options)
    assert stage_draws() == 500 and trace.sample_stats.attrs["stop_reason"] == "complete"
    assert worst_z(trace, case) < Z
