"""Simulations that hang or kill their process: each costs one simulation, and no finished work is lost."""

import concurrent.futures
import ctypes
import multiprocessing
import os
import random
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from unittest import mock

import distributed
import numpy as np
import psutil
import pymc as pm
import pytest

import pymc_intlik as il
from pymc_intlik._utils.random_streams import borrow_global_generators
from pymc_intlik._utils.supervision import call_simulator, supervised
from pymc_intlik._utils.validation import LostCallError
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.simulation import driver
from tests.harness import LINE, QUIET, SMALL, Case, Z, assert_same, normal_model, pdf, said, within, worst_z

EDGE = 3.29  # above which lies 5% of the prior, N(0, 2)
OBSERVED = 3.0  # so that the failures cut off much of the posterior
LIMIT = 0.5  # seconds, far more than any sound call takes on a busy machine

FAULTS = {
    "exit": lambda: os._exit(3),
    "sys.exit": lambda: sys.exit(3),
    "kill": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "segfault": lambda: ctypes.string_at(0),
    "sleep": lambda: time.sleep(600),
    "C": lambda: ctypes.PyDLL(None).sleep(600),  # which holds the interpreter's lock
    "subprocess": lambda: subprocess.run(["sleep", "600"], start_new_session=True, check=False),
}


def faulty(fault, edge=EDGE, batched=False, **options):
    fail = FAULTS[fault]

    def simulator(rng, mean, size):
        if np.max(mean) > edge:
            fail()
        return rng.normal(mean, 1, size)

    return normal_model(il.batched(simulator) if batched else simulator, OBSERVED, **options)


def posterior(edge):
    return Case(None, 1.0, lambda t: pdf(t, 0, 2) * within(OBSERVED, t, 1.0) * (t <= edge), LINE)


def named_parameter(text):
    return float(re.search(r"theta=\[?(-?\d+\.\d+)", str(text))[1])


@pytest.fixture(autouse=True)
def no_process_is_left(monkeypatch):
    """Find the test's processes by a mark in their environment, which even orphans keep."""
    monkeypatch.setenv("INTLIK_TEST", mark := f"{os.getpid()} {time.time()}")

    def left():
        return [
            process.info["cmdline"]
            for process in psutil.process_iter(["environ", "cmdline"])
            if (process.info["environ"] or {}).get("INTLIK_TEST") == mark
            and "resource_tracker" not in str(process.info["cmdline"])
        ]

    def check(patience=5):
        deadline = time.monotonic() + patience
        while left() and time.monotonic() < deadline:
            time.sleep(0.05)
        assert left() == []

    yield left
    check()


@contextmanager
def workers(kind):
    if kind in ("one core", "two cores"):
        yield {"cores": 1 if kind == "one core" else 2}
    elif kind == "threads":
        with concurrent.futures.ThreadPoolExecutor(2) as executor:
            yield {"executor": executor}
    elif kind == "processes":
        with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            yield {"executor": executor}
    else:
        options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
        with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
            yield {"executor": client}


def test_every_kind_of_fault_ends_one_call_and_what_it_started(no_process_is_left):
    fates = {"exit": "code 3", "sys.exit": "code 3", "kill": "signal 9", "segfault": "signal 11"}
    with supervised(LIMIT), borrow_global_generators(rng := np.random.default_rng(0)):
        for name, fail in FAULTS.items():
            with pytest.raises(LostCallError, match=fates.get(name, "took longer")):
                call_simulator(lambda rng, fail=fail: fail(), rng)
            assert call_simulator(lambda rng, x: 2 * x, rng, 4) == 8
            assert ["sleep", "600"] not in no_process_is_left()
        with pytest.raises(ZeroDivisionError):
            call_simulator(lambda rng: 1 / 0, rng)


SOURCES = {
    "rng": lambda rng: rng.normal(),
    "spawned": lambda rng: rng.spawn(2)[1].normal(),
    "numpy": lambda rng: np.random.normal(),  # noqa: NPY002
    "python": lambda rng: random.gauss(),
}


def test_supervision_keeps_the_random_numbers_and_moves_past_those_of_a_lost_call():
    def draws(fn, n):
        with borrow_global_generators(rng := np.random.default_rng(0)):
            for _ in range(n):
                try:
                    yield call_simulator(fn, rng)
                except LostCallError:
                    yield np.nan

    direct = {name: list(draws(draw, 5)) for name, draw in SOURCES.items()}
    with supervised(np.inf):
        for name, draw in SOURCES.items():
            assert list(draws(draw, 5)) == direct[name]
            # A crash that the noise decides must keep its chance: neither be run again, nor repeat for ever.
            lost = np.isnan(list(draws(lambda rng, draw=draw: draw(rng) < 0 or os._exit(1), 40)))
            assert abs(lost.mean() - 0.5) < Z * 0.5 / np.sqrt(40)


def test_simulator_whose_imports_start_threads_is_not_forked():
    class NeedsItsThread:
        def __reduce__(self):
            new = "__import__('concurrent.futures').futures.ThreadPoolExecutor(1)"
            one_for_the_process = f"vars(__import__('sys')).setdefault('pool', {new})"
            return eval, (f"(lambda pool: pool.submit(abs, 1).result() and pool)({one_for_the_process})",)

    pool = NeedsItsThread()
    with supervised(30, time.monotonic() + 30):
        assert call_simulator(lambda rng: pool.submit(abs, -2).result(), np.random.default_rng(0)) == 2


def test_a_limit_that_is_never_reached_changes_no_draw_and_may_be_added_on_resuming(tmp_path):
    model, path = faulty("sleep", edge=np.inf), tmp_path / "run.npz"
    said(SMALL["rejection"], model, 2, checkpoint=path, max_simulations=200)
    assert_same(
        SMALL["rejection"](model, 2, checkpoint=path, simulation_timeout=60), SMALL["rejection"](model, 2)
    )


def test_a_hang_names_its_parameters():
    with pytest.raises(il.SimulationError, match=r"took longer than simulation_timeout=0\.5") as caught:
        SMALL["smc"](faulty("C"), 1, simulation_timeout=LIMIT)
    assert named_parameter(caught.value) > EDGE


@pytest.mark.parametrize("value", [0, -1, "1", np.nan])
def test_a_bad_limit_is_refused(value):
    with pytest.raises(ValueError, match="simulation_timeout must be a positive number"):
        SMALL["smc"](normal_model(), 1, simulation_timeout=value)


def test_a_simulator_that_cannot_be_sent_is_refused_and_not_counted_as_failing():
    lock = threading.Lock()
    model = normal_model(lambda rng, mean, size: lock and rng.normal(mean, 1, size))
    with pytest.raises(TypeError, match=r"cannot be sent.*no simulation_timeout"):
        SMALL["smc"](model, 1, simulation_timeout=1, on_error="reject")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["one core", "two cores", "threads", "processes", "dask"])
def test_hangs_are_rejected_alike_on_any_workers(kind, no_process_is_left):
    def pilot(fault, **options):
        return said(il.pilot_run, 80, model=faulty(fault), on_error="reject", **QUIET | options)

    with workers(kind) as options:
        result, (message,) = pilot("subprocess", simulation_timeout=LIMIT, **options)
        if kind != "processes":  # whose supervisors cannot be reached, and end when idle
            assert "supervisor_process" not in str(no_process_is_left())
    assert re.search(r"0 raised, \d+ hung or crashed", message) and named_parameter(message) > EDGE
    np.testing.assert_array_equal(result.distances, pilot("exit", simulation_timeout=60)[0].distances)


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "batched"), [("segfault", False), ("sys.exit", True)])
def test_a_dead_worker_is_traced_to_its_parameters(fault, batched, tmp_path):
    with pytest.raises(il.SimulationError, match="killed its process") as caught:
        SMALL["smc"](faulty(fault, batched=batched), 1, cores=2, checkpoint=tmp_path / "run.npz")
    assert named_parameter(caught.value) > EDGE


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rejection", "smc", "mcmc"])
def test_rejected_deaths_give_the_model_conditioned_on_success(name):
    trace, messages = said(SMALL[name], faulty("kill"), 1.0, cores=2, on_error="reject")
    assert len(messages) == 1 and f"{trace.sample_stats.attrs['n_failed']} hung or crashed" in messages[0]
    with np.errstate(divide="ignore"):  # no draw lies in the upper tail of the wrong answer
        assert worst_z(trace, posterior(EDGE)) < Z < worst_z(trace, posterior(np.inf))


@pytest.mark.slow
def test_deaths_on_other_executors():
    def pilot(**options):
        return said(il.pilot_run, 40, model=faulty("exit"), on_error="reject", **QUIET | options)[0].distances

    with workers("dask") as options:
        np.testing.assert_array_equal(pilot(**options), pilot(simulation_timeout=60))
    with workers("processes") as options, pytest.raises(RuntimeError, match="pass simulation_timeout"):
        pilot(**options)


def test_a_lost_call_does_not_pass_for_noise():
    def simulator(rng, mean, size):
        return os._exit(1) if mean > EDGE else np.full(size, mean)

    model = normal_model(simulator, epsilon=[2.0])
    trace, _ = said(
        il.sample_rejection_abc, 60, model=model, simulation_timeout=60, on_error="reject", **QUIET
    )
    assert trace.sample_stats.attrs["n_failed"] and "noise_free" in trace.sample_stats.attrs


@pytest.mark.parametrize("seeded", [False, True])
def test_noise_that_starts_again_in_each_process_is_reported_until_it_is_seeded(seeded):
    def simulator(rng, mean, size):
        library = ctypes.CDLL(None)
        if seeded:
            library.srand(int(rng.integers(2**31)))
        return os._exit(1) if mean > EDGE else np.full(size, mean + library.rand() / 2**31)

    options = {"simulation_timeout": 60, "on_error": "reject"} | QUIET
    _, messages = said(il.pilot_run, 80, model=normal_model(simulator), **options)
    assert ["has therefore repeated" in message for message in messages] == [True] * (not seeded) + [False]


@pytest.mark.slow
def test_the_emulator_and_its_calibration_treat_a_death_as_an_exception():
    def fit(fail, **options):
        model = normal_model(
            lambda rng, mean, size: fail() if mean > EDGE else rng.normal(mean, 1, size), 0.0
        )
        options |= {"sampler": "emulator", "calibrate": True, "max_simulations": 3000, "on_error": "reject"}
        return said(il.fit_likelihood, "theta", model=model, **options | QUIET)

    curve, messages = fit(FAULTS["exit"], cores=2)
    assert "hung or crashed" in messages[0] and "calibration" in curve.attrs
    ends = curve.summary().loc[["lower", "upper"]]
    assert np.all(np.abs(ends["estimate"] - [-1.96, 1.96]) < Z * ends["mc_error"])
    assert curve.summary().equals(fit(lambda: 1 / 0)[0].summary())


@pytest.mark.slow
def test_a_step_method_holds_its_chains_to_the_limit():
    with faulty("exit", edge=4.5):
        step, _ = said(il.ABCMetropolis, tolerance=2, simulation_timeout=60, on_error="reject")
        options = {"tune": 50, "chains": 2, "cores": 2, "compute_convergence_checks": False}
        trace = pm.sample(200, step=step, **options | QUIET)
    assert trace.sample_stats["failed"].sum() > 0 and trace.posterior["theta"].max() <= 4.5


@pytest.mark.slow
def test_max_seconds_ends_a_hang_in_the_trial_calls(monkeypatch):
    monkeypatch.setattr("pymc_intlik.simulation.start._LEAST_TRIAL_SECONDS", 0)
    with pytest.raises(RuntimeError, match=r"trial calls.*simulation_timeout"):
        SMALL["smc"](faulty("C", batched=True), 1, cores=2, max_seconds=3)


def logged(folder, ending):
    """A simulator whose 40th call waits until 60 later ones are done, and then brings about the `ending`."""
    log, parent = folder / "calls", os.getpid()

    def simulator(rng, mean, size):
        time.sleep(0.002)
        while ending and (folder / "stuck").read_text() == repr(float(mean)):
            if len(done := log.read_text().split()) > 110:
                time.sleep(1)  # for the checkpoint to be written
                if log.read_text().split() != done:
                    continue  # the other worker is still in the middle of a batch
                if ending == "error":
                    raise ValueError("bad draw")
                if ending != "max_seconds":
                    os.kill(parent, signal.SIGINT if ending == "Ctrl-C" else signal.SIGKILL)
                time.sleep(600)
            time.sleep(0.05)
        with log.open("a") as file:
            file.write(f"{float(mean)!r}\n")
        return rng.normal(mean, 1, size)

    return normal_model(simulator)


RESUMED = {
    "pilot": lambda **options: il.pilot_run(256, **options).distances,
    "emulator": lambda **options: (
        il.sample_emulator(200, max_simulations=2500, **options).simulations["theta"].values.ravel()
    ),
}


def run_to_its_ending(name, folder, ending):
    if ending == "kill":  # in a process of its own
        driver._SAVE_RATIO = 0  # so that a slow disk does not put off the next write
    options = {"cores": 2, "max_seconds": 12 if ending == "max_seconds" else None, "simulation_timeout": 300}
    # One batch to a task. Quick ones that share a task with the stuck one are lost, as the manual says.
    with mock.patch("pymc_intlik._utils.workers._TASK_SECONDS", 1e-9):
        model, path = logged(folder, ending), folder / "run.npz"
        return said(RESUMED[name], model=model, checkpoint=path, **options | QUIET)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ending"),
    [("pilot", "error"), ("pilot", "kill"), ("pilot", "max_seconds"), ("emulator", "Ctrl-C")],
)
def test_results_that_came_out_of_order_are_not_simulated_again(name, ending, tmp_path):
    log, path = tmp_path / "calls", tmp_path / "run.npz"
    whole = RESUMED[name](model=logged(tmp_path, None), checkpoint=tmp_path / "whole.npz", **QUIET)
    calls = log.read_text().split()
    trials = {call for call in calls if calls.count(call) > 1} | {calls[0]}
    stuck = [call for call in calls if call not in trials][40]  # the first of its batch
    (tmp_path / "stuck").write_text(stuck)
    log.write_text("")
    if ending == "kill":
        process = multiprocessing.get_context("spawn").Process(
            target=run_to_its_ending, args=(name, tmp_path, ending)
        )
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL
    elif ending == "error":
        with pytest.raises(il.SimulationError, match="bad draw"):
            run_to_its_ending(name, tmp_path, ending)
    else:
        assert len(run_to_its_ending(name, tmp_path, ending)) >= 90  # of which 40 came in order
    before = set(log.read_text().split()) - trials
    log.write_text("")
    # As the error advises, which must not forfeit the checkpoint.
    resumed = RESUMED[name](model=logged(tmp_path, None), checkpoint=path, on_error="reject", **QUIET)
    assert len(before) >= 90 and not before & set(log.read_text().split())
    np.testing.assert_array_equal(resumed[:256], whole[:256])


@pytest.mark.parametrize("batched", [False, True])
def test_the_simulation_of_data_sets_is_supervised(batched):
    with supervised(LIMIT), borrow_global_generators(rng := np.random.default_rng(0)):
        draw = ModelReader(faulty("C", batched=batched)).predictive()
        for _ in range(2):  # while the graph is planned, and after
            with pytest.raises(ValueError, match="took longer"):
                draw({"theta": np.array([4.0])}, rng)
            assert abs(draw({"theta": np.array([-50.0])}, rng)[0].item() + 50) < Z
