"""Runs batches here, on local processes, or on the user's executor, and returns results in order."""

import concurrent.futures as futures
import functools
import importlib
import itertools
import os
import signal
import threading
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from typing import Any

import cloudpickle
import loky
import numpy as np
import threadpoolctl

from .errors import OutOfTimeError, warn

Job = Callable[[Any], Any]  # takes the payload

_TASK_SECONDS = 0.5  # long enough to hide a scheduler's overhead, short enough to balance the load
_PATIENCE = 10  # seconds for a cluster's first worker to start, before the user is told
_RESTARTS = 3  # a worker that dies more often than this is not dying by chance
_NOT_WORTH_SENDING = 2e-3  # seconds: a round trip to a local process takes about as long
_QUEUED_PER_WORKER = 4  # tasks: no worker waits for its next, and little is wasted if the round ends early
_payloads: dict[str, Any] = {}  # in a worker: the last few payloads that it was sent


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> Any:
    """Limit BLAS to one thread: workers would fight over cores, and sums would depend on the count."""
    return _thread_pools().limit(limits=1)


def _receive(token: str, packed_payload: bytes) -> Any:
    payload = _payloads[token] = cloudpickle.loads(packed_payload)
    for old in list(_payloads)[:-8]:
        _payloads.pop(old, None)
    return payload


def _store(token: str, packed_payload: bytes) -> None:
    _receive(token, packed_payload)


def _holds(token: str) -> bool:
    return token in _payloads


def _work(token: str, jobs: bytes, packed_payload: bytes | None) -> tuple[list[Any], Any, float] | None:
    """Run jobs in a worker; return results, the exception that ended them, and seconds. None asks for the payload."""
    payload = _payloads.get(token)
    if payload is None:
        if packed_payload is None:
            return None
        payload = _receive(token, packed_payload)
    results, start = [], time.perf_counter()
    with one_blas_thread():
        for job in cloudpickle.loads(jobs):
            try:
                results.append(job(payload))
            except (Exception, KeyboardInterrupt) as error:
                if not results:
                    raise  # the executor carries the traceback
                return results, error, 0.0
    return results, None, time.perf_counter() - start


def _prepare_process(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    # loky takes a growth of 300 MB for a leak and replaces the worker, but a simulator's imports can be that.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = np.inf

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=leave_with_parent, daemon=True).start()


def _warm_up(module: str) -> None:
    importlib.import_module(module)


class Workers:
    """A context that owns its local processes and merely borrows an executor. They import `preload` at once."""

    def __init__(self, cores: int, executor: Any, preload: str) -> None:
        self.cores, self.borrowed, self.preload = cores, executor, preload
        self.parallel = executor is not None or cores > 1
        self.is_dask = hasattr(executor, "get_executor")
        self.pool: Any = None
        self.restarts = 0
        self.seconds_per_unit: float | None = None
        self.payload: Any = None
        self.token, self.packed = "", b""

    def __enter__(self) -> "Workers":
        if self.is_dask:
            self.pool = self.borrowed.get_executor(pure=False)
        elif self.borrowed is not None:
            self.pool = self.borrowed
        elif self.parallel:
            self._start()
        return self

    def __exit__(self, *_: object) -> None:
        _payloads.pop(self.token, None)
        if self.borrowed is None and self.pool is not None:
            self.pool.shutdown(kill_workers=True)

    def _start(self) -> None:
        threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
        self.pool = loky.ProcessPoolExecutor(
            self.cores, initializer=_prepare_process, initargs=(os.getpid(),), env=dict.fromkeys(threads, "1")
        )
        for _ in range(self.cores):
            self.pool.submit(_warm_up, self.preload)  # so that they start while the model is being read

    def share(self, payload: Any) -> None:
        """Set what every job is called with. A worker asks for it the first time that it needs it."""
        _payloads.pop(self.token, None)
        self.payload, self.seconds_per_unit = payload, None
        if self.parallel:
            try:
                self.packed = cloudpickle.dumps(payload)
            except Exception as error:
                raise TypeError(
                    f"The model cannot be sent to workers: {error}. Open files, locks and connections inside "
                    "the simulator, not outside it, or run on one core."
                ) from error
            self.token = uuid.uuid4().hex
            _payloads[self.token] = payload  # threads share it as it is

    def map(self, jobs: Sequence[Job], units: int, deadline: float = np.inf) -> Generator[Any, None, None]:
        """Yield `job(payload)` for each job. `units` is their total work, for sizing the tasks."""
        seconds = np.inf if self.seconds_per_unit is None else self.seconds_per_unit * units
        if not self.parallel or (self.borrowed is None and seconds < _NOT_WORTH_SENDING):
            for job in jobs:
                yield job(self.payload)
            return
        self._wait_for_cluster(deadline)
        count = self._count()
        n_tasks = int(min(len(jobs), count * max(1, np.round(seconds / count / _TASK_SECONDS))))
        edges = np.linspace(0, len(jobs), n_tasks + 1).round().astype(int)
        tasks = [cloudpickle.dumps(jobs[a:b]) for a, b in itertools.pairwise(edges)]
        running: dict[Future, int] = {}
        finished: dict[int, Future] = {}
        position, waiting, busy = 0, list(range(n_tasks)), 0.0
        try:
            while position < n_tasks:
                try:
                    while waiting and len(running) < _QUEUED_PER_WORKER * count:
                        running[self.pool.submit(_work, self.token, tasks[waiting[0]], None)] = waiting[0]
                        waiting.pop(0)
                    self._collect(running, finished, tasks, deadline)
                except futures.BrokenExecutor as error:
                    self._restart(error)
                    running.clear()
                    waiting = [i for i in range(position, n_tasks) if i not in finished]
                while position in finished:
                    results, failure, spent = finished.pop(position).result()
                    position, busy = position + 1, busy + spent
                    self.seconds_per_unit = busy / (units * position / n_tasks)
                    yield from results
                    if failure is not None:
                        raise failure
        finally:
            self._cancel(running)

    def _cancel(self, running: dict[Future, int]) -> None:
        if self.borrowed is not None:  # our own pool is about to be reused or killed
            for future in running:
                future.cancel()

    def _collect(
        self, running: dict[Future, int], finished: dict[int, Future], tasks: list[bytes], deadline: float
    ) -> None:
        if time.monotonic() > deadline:
            raise OutOfTimeError
        for future in futures.wait(running, timeout=0.1, return_when=futures.FIRST_COMPLETED).done:
            if future.cancelled() or isinstance(future.exception(), futures.CancelledError):
                raise RuntimeError(
                    f"{self._name()} cancelled our tasks, as it does when it is restarted or closed. Call again "
                    "once it is running; with checkpoint= the finished work is kept."
                )
            i, error = running.pop(future), future.exception()
            if isinstance(error, futures.BrokenExecutor):
                raise error
            if error is None and future.result() is None:
                running[self.pool.submit(_work, self.token, tasks[i], self._send())] = i
            else:
                finished[i] = future

    def _send(self) -> bytes | None:
        """Give the payload once to each Dask worker that lacks it. Any other pool gets it with the task."""
        if not self.is_dask:
            return self.packed
        held = self.borrowed.run(_holds, self.token, on_error="ignore")
        if lacking := [address for address, holds in held.items() if not holds]:
            # A worker may die meanwhile. Any other failure, such as a missing module, shows in the task itself.
            outcomes = self.borrowed.run(_store, self.token, self.packed, workers=lacking, on_error="return")
            return self.packed if any(isinstance(one, Exception) for one in outcomes.values()) else None
        return None

    def _name(self) -> str:
        address = getattr(getattr(self.borrowed, "scheduler", None), "address", "an unknown address")
        return f"The Dask cluster at {address}" if self.is_dask else "The executor"

    def _wait_for_cluster(self, deadline: float) -> None:
        """Wait for a cluster's first worker, which one that scales itself starts only when it has a task."""
        if not self.is_dask or self.borrowed.nthreads():
            return
        first, patience = self.pool.submit(_holds, ""), time.monotonic() + _PATIENCE
        while not futures.wait([first], timeout=0.1).done:
            finding = f"{self._name()} has no workers"
            if time.monotonic() > deadline and self.seconds_per_unit is None:
                first.cancel()
                raise RuntimeError(f"{finding}, and max_seconds ran out. Start some, or leave out executor=.")
            if time.monotonic() > deadline:
                raise OutOfTimeError
            if time.monotonic() > patience:
                warn(f"{finding}, so the run is waiting. Start some with `dask worker`.")
                patience = np.inf

    def _restart(self, error: Exception) -> None:
        self.restarts += 1
        if self.borrowed is not None or self.restarts > _RESTARTS:
            raise RuntimeError(
                "A worker process died, perhaps from a crash in the simulator or a lack of memory. Run on one "
                "core to see why; with checkpoint= the finished work is kept."
            ) from error
        self.pool.shutdown(kill_workers=True)
        self._start()

    def _count(self) -> int:
        if self.is_dask:
            return max(1, sum(self.borrowed.nthreads().values()))
        return getattr(self.pool, "_max_workers", None) or os.cpu_count() or 1
