"""Stopping, resuming and continuing."""

import json
import multiprocessing
import os
import shutil
import signal
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import pymc_intlik as il
from pymc_intlik.simulation import driver
from tests.harness import CASES, QUIET, SMALL, Z, assert_same, normal, normal_model, worst_z

every_function = pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)


def counted(calls, kill_at=None):
    def simulator(rng, mean, size):
        calls.append(1)
        if len(calls) == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        return rng.normal(mean, 1, size)

    return normal_model(simulator)


@pytest.mark.slow
@every_function
@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
def test_killed_at_several_moments_resumes_to_the_same_draws(sample, tmp_path, monkeypatch):
    path, calls = tmp_path / "run.npz", []
    whole = sample(counted(calls), 0.2)
    monkeypatch.setattr(driver, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(driver, "_SAVE_RATIO", 0)  # so that what is saved does not depend on the clock

    def die_while_writing():
        real, writes = os.fsync, []

        def fsync(descriptor):
            writes.append(1)
            if len(writes) == 3:
                os.ftruncate(descriptor, 100)
                os.kill(os.getpid(), signal.SIGKILL)
            real(descriptor)

        os.fsync = fsync
        sample(counted([]), 0.2, checkpoint=path)

    moments = [40, len(calls) // 8, len(calls) // 4, len(calls) // 3]
    for attempt in [
        die_while_writing,
        *[lambda n=n: sample(counted([], n), 0.2, checkpoint=path) for n in moments],
    ]:
        process = multiprocessing.get_context("fork").Process(target=attempt)
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL
    last = []
    assert_same(sample(counted(last), 0.2, checkpoint=path), whole)
    assert len(last) < 0.6 * len(calls)


@every_function
@pytest.mark.parametrize(
    "options", [{"tolerance": 1.0}, {"tolerance": None}, {"tolerance": 0.3, "summaries": "learn"}]
)
def test_interrupted_run_resumes_to_the_same_draws(sample, options, tmp_path, monkeypatch):
    model, path = normal_model(epsilon=0.2), tmp_path / "run.npz"
    whole = sample(model, **options)
    total, real, spent = whole.sample_stats.attrs["n_simulations"], driver._run_batch, [0]

    def interrupt(*args):
        if spent[0] > 0.3 * total:
            spent[0] = 0
            raise KeyboardInterrupt
        result, tally = real(*args)
        spent[0] += tally.simulations
        return result, tally

    with monkeypatch.context() as patch:
        patch.setattr(driver, "_run_batch", interrupt)
        for _ in range(2):
            with pytest.warns(il.IntLikWarning, match="interrupted"):
                sample(model, checkpoint=path, **options)
    assert_same(sample(model, checkpoint=path, **options), whole)
    assert_same(sample(model, checkpoint=path, **options | {"random_seed": None}), whole)


def test_finished_smc_continues_to_a_smaller_tolerance(tmp_path):
    calls, path = [], tmp_path / "run.npz"
    first = il.sample_smc_abc(1000, tolerance=1.0, model=counted([]), checkpoint=path, **QUIET)
    second = il.sample_smc_abc(1000, tolerance=0.5, model=counted(calls), checkpoint=path, **QUIET)
    added = second.sample_stats.attrs["n_simulations"] - first.sample_stats.attrs["n_simulations"]
    assert len(calls) == added + 16  # the rest recognise the simulator
    assert second.sample_stats.attrs["n_stages"] == first.sample_stats.attrs["n_stages"] + 1
    assert worst_z(second, CASES["hard cut"]) < Z
    with pytest.raises(ValueError, match=r"cannot go to 2"):
        il.sample_smc_abc(1000, tolerance=2.0, model=counted([]), checkpoint=path, **QUIET)


@every_function
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: normal_model(normal, observed=2.0), {}, "other data"),
        (lambda: normal_model(normal, sigma=3.0), {}, "the prior"),
        (lambda: normal_model(normal, epsilon=2.0), {}, "the kernel"),
        (lambda: normal_model(lambda rng, mean, size: rng.normal(mean, 2, size)), {}, "the simulator"),
        (lambda: normal_model(normal), {"random_seed": 5}, "random_seed"),
        (lambda: normal_model(normal), {"adjust": True}, "adjust=False"),
    ],
)
def test_checkpoint_of_something_else_is_refused_and_kept(sample, model, options, message, tmp_path):
    path = tmp_path / "run.npz"
    sample(normal_model(normal), 1.0, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sample(model(), 1.0, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    path.write_text("my only copy of the data")
    with pytest.raises(ValueError, match="not a checkpoint"):
        SMALL["smc"](normal_model(), 1.0, checkpoint=path)
    header = json.dumps({"format": "pymc_intlik checkpoint", "version": 99})
    np.savez(path, header=np.frombuffer(header.encode(), dtype="uint8"))
    with pytest.raises(ValueError, match="version 99"):
        SMALL["smc"](normal_model(), 1.0, checkpoint=path)


@pytest.mark.parametrize("name", ["rejection", "smc", "mcmc"])
def test_version_1_files_still_resume(name, tmp_path):
    """The files hold SMALL[name](normal_model(), 0.5), stopped part of the way by max_simulations."""
    path = shutil.copy(Path(__file__).parents[1] / "released" / "files" / f"{name}-v1.npz", tmp_path)
    trace = SMALL[name](normal_model(), 0.5, checkpoint=path)
    assert trace.sample_stats.attrs["stop_reason"] == "complete"
    assert worst_z(trace, CASES["hard cut"]) < Z


@pytest.mark.parametrize("refusals", [1, 8])
def test_a_refused_rename_does_not_end_the_run(refusals, tmp_path, monkeypatch):
    real, attempts = os.replace, []

    def replace(source, target):
        attempts.append(target)
        if 1 < len(attempts) <= 1 + refusals:
            raise PermissionError(13, "in use")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.warns(il.IntLikWarning, match="could not be updated") if refusals > 1 else nullcontext():
        trace = SMALL["smc"](normal_model(), 0.5, checkpoint=tmp_path / "run.npz")
    assert len(attempts) > 2
    assert_same(trace, SMALL["smc"](normal_model(), 0.5, checkpoint=tmp_path / "run.npz"))
