"""Local processes, executors and Dask."""

import concurrent.futures
import multiprocessing
import os
import signal
import threading
import time

import distributed
import numpy as np
import psutil
import pytest
import threadpoolctl

import pymc_intlik as il
from tests.harness import SMALL, assert_same, normal_model


def closure_model(folder=None, die_at=None, deaths=1):
    """A simulator that exists only as a closure, and whose run time depends on the parameter."""
    parent, calls = os.getpid(), [0]

    def simulator(rng, mean, size):
        sum(range(int(200 * abs(mean))))
        calls[0] += 1
        if folder and os.getpid() != parent:
            if calls[0] == 1:
                threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
                with (folder / f"worker-{os.getpid()}").open("a") as file:
                    file.write(f"{threads}\n")
            if calls[0] == die_at and len(list(folder.glob("death-*"))) < deaths:
                (folder / f"death-{os.getpid()}").touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return rng.normal(mean, 1, size)

    return normal_model(simulator)


def assert_model_sent_once_and_one_thread(folder, workers=2):
    # A second copy of the model would start counting its calls again, and write a second line.
    assert [path.read_text() for path in folder.glob("worker-*")] == ["1\n"] * workers


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)
def test_two_cores_give_the_draws_of_one_and_leave_no_process(sample, tmp_path):
    assert_same(sample(closure_model(tmp_path), 0.2, cores=2), sample(closure_model(), 0.2))
    pids = [int(path.name.split("-")[1]) for path in tmp_path.glob("worker-*")]
    assert pids
    assert_model_sent_once_and_one_thread(tmp_path, len(pids))
    assert not any(psutil.pid_exists(pid) for pid in pids)


@pytest.mark.parametrize("name", ["rejection", "smc", "mcmc"])
@pytest.mark.slow
def test_dask_gives_the_draws_of_one_core(name, client, tmp_path):
    assert_same(SMALL[name](closure_model(tmp_path), 0.2, executor=client), SMALL[name](closure_model(), 0.2))
    assert_model_sent_once_and_one_thread(tmp_path)


def test_dask_survives_a_killed_worker(client, tmp_path):
    trace = SMALL["smc"](closure_model(tmp_path, die_at=1500), 0.2, executor=client)
    assert list(tmp_path.glob("death-*"))
    assert_same(trace, SMALL["smc"](closure_model(), 0.2))
    client.wait_for_workers(2, timeout=60)


def test_local_worker_that_dies_is_replaced(tmp_path):
    trace = SMALL["smc"](closure_model(tmp_path, die_at=1500), 0.2, cores=2)
    assert list(tmp_path.glob("death-*"))
    assert_same(trace, SMALL["smc"](closure_model(), 0.2))


@pytest.mark.slow
def test_workers_that_keep_dying_outside_the_simulator_are_reported():
    parent = os.getpid()

    def summary(x):
        return np.asarray(x) if os.getpid() == parent else os._exit(1)

    with pytest.raises(RuntimeError, match="worker process died again and again"):
        SMALL["smc"](
            normal_model(lambda rng, m, size: rng.normal(m, 1, size), sum_stat=summary), 0.2, cores=2
        )


@pytest.mark.parametrize("cores", [2, 7])
def test_cores_says_how_many_tasks_an_executor_gets_at_once(cores):
    class Queue(concurrent.futures.Executor):
        """Has no count of workers, and starts nothing until no more tasks come."""

        def __init__(self):
            self.gate, self.unfinished, self.most = threading.Event(), set(), 0

        def submit(self, fn, *args):
            future = pool.submit(lambda: (self.gate.wait(0.5), self.gate.set(), fn(*args))[2])
            self.unfinished = {other for other in self.unfinished if not other.done()} | {future}
            self.most = max(self.most, len(self.unfinished))
            return future

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        trace = SMALL["rejection"](closure_model(), 1, executor=(queue := Queue()), cores=cores)
    assert queue.most == cores
    assert_same(trace, SMALL["rejection"](closure_model(), 1))


@pytest.mark.parametrize("kind", ["threads", "spawned processes"])
def test_standard_executors(kind):
    spawn = multiprocessing.get_context("spawn")
    with (
        concurrent.futures.ThreadPoolExecutor(3)
        if kind == "threads"
        else concurrent.futures.ProcessPoolExecutor(2, spawn)
    ) as executor:
        assert_same(SMALL["smc"](closure_model(), 0.2, executor=executor), SMALL["smc"](closure_model(), 0.2))
        assert executor.submit(abs, -1).result() == 1


def test_global_generator_is_seeded_per_batch_and_then_handed_back():
    model = normal_model(lambda rng, mean, size: np.random.normal(0, 1, size))  # noqa: NPY002
    original = np.random.get_bit_generator()
    trace = SMALL["rejection"](model, 1, cores=2)
    assert len(np.unique(trace.sample_stats["distance"])) == 400
    assert_same(trace, SMALL["rejection"](model, 1))
    assert np.random.get_bit_generator() is original


def test_generator_of_the_simulators_own_is_refused_on_workers():
    own = np.random.default_rng(0)
    with pytest.raises(ValueError, match="generator of its own"):
        SMALL["smc"](normal_model(lambda rng, mean, size: own.normal(mean, 1, size)), 1, cores=2)


def test_error_in_a_worker_shows_the_parameters():
    with pytest.raises(RuntimeError, match=r"ZeroDivisionError.*\nParameters: theta="):
        SMALL["smc"](normal_model(lambda rng, mean, size: 1 / 0), 1, cores=2)


@pytest.mark.slow
def test_max_seconds_with_workers():
    with (
        pytest.warns(il.IntLikWarning, match="ran out"),
        concurrent.futures.ThreadPoolExecutor(2) as executor,
    ):
        trace = SMALL["smc"](closure_model(), 1e-12, executor=executor, max_seconds=4)
    assert trace.sample_stats.attrs["stop_reason"] == "max_seconds"


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        yield client


@pytest.mark.slow
def test_dask_gets_the_model_once_a_worker_and_is_named_when_it_fails(cluster, monkeypatch):
    sent, run, submit = [], cluster.run, cluster.submit

    def counted(original):
        def call(fn, *args, **options):
            if any(isinstance(arg, bytes) and len(arg) > 10**6 for arg in args):
                sent.extend(options.get("workers") or ["some worker"])
            return original(fn, *args, **options)

        return call

    monkeypatch.setattr(cluster, "run", counted(run))
    monkeypatch.setattr(cluster, "submit", counted(submit))
    ballast = np.random.default_rng(0).random(200_000)
    SMALL["smc"](
        normal_model(lambda rng, m, size: rng.normal(m + 0 * ballast[0], 1, size)), 0.5, executor=cluster
    )
    assert sorted(sent) == sorted(cluster.nthreads())

    def cancelled(fn, *args, **options):
        future = submit(time.sleep, 5, pure=False)
        threading.Timer(0.2, future.cancel).start()  # as a restart does
        return future

    monkeypatch.setattr(cluster, "submit", cancelled)
    with pytest.raises(RuntimeError, match=r"Dask cluster at tcp://127.0.0.1.*restarted"):
        SMALL["smc"](normal_model(), 0.5, executor=cluster)
    monkeypatch.undo()
    cluster.cluster.scale(0)
    cluster.retire_workers(list(cluster.nthreads()))
    with pytest.raises(RuntimeError, match=r"Dask cluster at .* has no workers"):
        SMALL["smc"](normal_model(), 0.5, executor=cluster, max_seconds=1)
