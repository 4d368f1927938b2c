"""`check_summaries` measures a known loss, and finds none in a sufficient statistic."""

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from tests.harness import QUIET, Z, normal, said

DATA = np.random.default_rng(0).normal(1, 1, 45)
OPTIONS = QUIET | {"max_simulations": 2500}


def model_with(sum_stat, simulator=normal):
    with pm.Model() as model:
        pm.Simulator("y", il.batched(simulator), pm.Normal("mean", 0, 2), sum_stat=sum_stat, observed=DATA)
    return model


@pytest.mark.parametrize(("used", "factor"), [(45, 1.0), (20, 1.5)])
def test_the_mean_of_a_part_loses_the_root_of_its_share(used, factor):
    model = model_with(il.batched(lambda y: np.asarray(y)[..., :used].mean(axis=-1)))
    loss = il.check_summaries(il.fit_likelihood("mean", model=model, **OPTIONS), **OPTIONS)
    assert abs(loss.factor - factor) < Z * loss.error < 0.5
    assert loss.loses == (factor > 1) and "lower bound" in repr(loss)


def test_a_tolerance_is_not_taken_for_a_loss():
    model = model_with("mean")
    trace = said(il.sample_smc_abc, 200, tolerance=0.5, model=model, **QUIET)[0]
    loss = il.check_summaries(trace, "mean", model=model, **OPTIONS)
    assert abs(loss.factor - 1) < Z * loss.error and "no loss found" in loss.verdict


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: model_with("identity"), "no summaries to check"),
        (lambda: model_with("mean", lambda rng, mean, size: mean + np.zeros(size)), "no noise of its own"),
    ],
)
def test_what_cannot_be_checked_is_refused(model, words):
    with pytest.raises(ValueError, match=words):
        il.check_summaries(None, "mean", model=model())


def test_a_simulator_with_no_noise_keeps_its_kernel():
    model = model_with("mean")
    exact = il.batched(lambda rng, mean, size: mean + np.zeros(size))
    with model:
        pm.Simulator("z", exact, model["mean"], sum_stat="mean", epsilon=0.05, observed=np.ones(4))
    loss = il.check_summaries(
        il.fit_likelihood("mean", model=model, sampler="emulator", **OPTIONS), **OPTIONS
    )
    assert abs(loss.factor - 1) < Z * loss.error
