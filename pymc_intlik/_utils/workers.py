"""Runs batches here, on local processes, or on the user's executor, and returns their results."""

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
from contextlib import closing, suppress
from typing import Any

import cloudpickle
import loky
import numpy as np
import threadpoolctl

from ..findings import report
from .supervision import CAN_SUPERVISE, release, supervised_task
from .supervisor_process import ONE_THREAD
from .validation import OutOfTimeError

Job = Callable[[Any], Any]  # takes the payload

_TASK_SECONDS = 0.5  # long enough to hide a scheduler's overhead, short enough to balance the load
_PATIENCE = 10  # seconds for a cluster's first worker to start, before the user is told
_RESTARTS = 3  # a worker that dies more often than this is not dying by chance
_NOT_WORTH_SPLITTING = 2e-3  # seconds: a round trip to a local process takes about as long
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


def _work(
    token: str, jobs: bytes, packed_payload: bytes | None, run: str, timeout: float | None
) -> tuple[list[Any], Any, float] | None:
    """Run jobs in a worker; return results, the exception that ended them, and seconds. None asks for the payload."""
    payload = _payloads.get(token)
    if payload is None:
        if packed_payload is None:
            return None
        payload = _receive(token, packed_payload)
    results, start = [], time.perf_counter()
    with one_blas_thread(), supervised_task(timeout, run):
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


def _is_death(error: BaseException | None) -> bool:
    """Tell whether a task ended its worker, or tried to. Dask says so once the task has killed several."""
    return isinstance(error, futures.BrokenExecutor | SystemExit) or type(error).__name__ == "KilledWorker"


class Workers:
    """A context that owns its local processes and merely borrows an executor. They import `preload` at once.

    With a `timeout`, the workers call simulators under supervision. Deaths can bring that about too.
    """

    def __init__(self, cores: int, executor: Any, preload: str, timeout: float | None = None) -> None:
        self.cores, self.borrowed, self.preload, self.timeout = cores, executor, preload, timeout
        self.run = uuid.uuid4().hex
        self.parallel = executor is not None or cores > 1
        self.is_dask = hasattr(executor, "get_executor")
        self.pool: Any = None
        self.restarts, self.has_supervised = 0, False
        self.seconds_per_unit: float | None = None
        self.payload: Any = None
        self.token, self.packed = "", b""
        self.holders: set[str] = set()  # the Dask workers that have the payload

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
        release(self.run)
        if self.is_dask and self.has_supervised:
            with suppress(Exception):  # the cluster may be gone, and supervisors also end when idle
                self.borrowed.run(release, self.run, on_error="ignore")

    def expect_deaths(self) -> None:
        """Supervise every simulation from now on."""
        if self.timeout is None and CAN_SUPERVISE:
            self.timeout = np.inf

    def _start(self) -> None:
        self.pool = loky.ProcessPoolExecutor(
            self.cores, initializer=_prepare_process, initargs=(os.getpid(),), env=ONE_THREAD
        )
        for _ in range(self.cores):
            self.pool.submit(_warm_up, self.preload)  # so that they start while the model is being read

    def share(self, payload: Any) -> None:
        """Set what every job is called with. A worker asks for it the first time that it needs it."""
        _payloads.pop(self.token, None)
        self.payload, self.seconds_per_unit, self.holders = payload, None, set()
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
        """Yield `job(payload)` for each job, in order."""
        results, position = dict[int, Any](), 0
        with closing(self.as_finished(jobs, units, deadline)) as arrivals:
            for arrived in arrivals:
                results |= arrived
                while position in results:
                    yield results.pop(position)
                    position += 1

    def as_finished(
        self, jobs: Sequence[Job], units: int, deadline: float
    ) -> Generator[dict[int, Any], None, None]:
        """Yield new results by the number of their job; from workers ten times a second, even if there are none.

        `units` is the jobs' total work, for sizing the tasks. An error is raised once every earlier job is done.
        """
        if not self.parallel or not jobs:
            for i, job in enumerate(jobs):
                yield {i: job(self.payload)}
            return
        self._wait_for_cluster(deadline)
        count = self._count()
        # Tasks go by the number of their first job.
        tasks = {a: cloudpickle.dumps(jobs[a:b]) for a, b in self._split(len(jobs), units, count)}
        most = count if self._count_is_given() else _QUEUED_PER_WORKER * count
        waiting, running, suspects = list(tasks), dict[Future, int](), set[int]()
        end, failure, done, busy = len(jobs), None, 0, 0.0
        try:
            while any(task < end for task in (*waiting[:1], *running.values())):
                if time.monotonic() > deadline:
                    raise OutOfTimeError
                while waiting and waiting[0] < end and len(running) < most:
                    task = waiting.pop(0)
                    running[self._submit(tasks[task], None, task in suspects)] = task
                outcomes, death = self._collect(running, tasks, suspects)
                arrived = dict[int, Any]()
                for task, (results, error, seconds) in outcomes.items():
                    arrived |= dict(enumerate(results, task))
                    if error is not None and task < end:
                        end, failure = task, error
                    done, busy = done + 1, busy + seconds
                    self.seconds_per_unit = busy / (units * done / len(tasks))
                yield arrived
                if death is not None:
                    suspects |= set(running.values())
                    waiting = sorted([*running.values(), *waiting])
                    self._cancel(running)
                    running.clear()
                    self._recover(death)
            if failure is not None:
                raise failure
        finally:
            self._cancel(running)

    def _split(self, n_jobs: int, units: int, count: int) -> list[tuple[int, int]]:
        """Return the first job of each task, and of the next."""
        seconds = np.inf if self.seconds_per_unit is None else self.seconds_per_unit * units
        n_tasks = int(min(n_jobs, count * max(1, np.round(seconds / count / _TASK_SECONDS))))
        edges = np.linspace(0, n_jobs, 2 if seconds < _NOT_WORTH_SPLITTING else n_tasks + 1)
        return list(itertools.pairwise(edges.round().astype(int).tolist()))

    def _submit(self, task: bytes, packed_payload: bytes | None, suspect: bool) -> Future:
        """Hand out a task. One that may have killed a worker is supervised, to find the simulation at fault."""
        timeout = np.inf if suspect and self.timeout is None and CAN_SUPERVISE else self.timeout
        self.has_supervised |= timeout is not None
        try:
            return self.pool.submit(_work, self.token, task, packed_payload, self.run, timeout)
        except futures.BrokenExecutor as error:
            failed = Future[Any]()
            failed.set_exception(error)
            return failed

    def _cancel(self, running: dict[Future, int]) -> None:
        if self.borrowed is not None:  # our own pool is about to be reused or killed
            for future in running:
                future.cancel()

    def _collect(
        self, running: dict[Future, int], tasks: dict[int, bytes], suspects: set[int]
    ) -> tuple[dict[int, Any], BaseException | None]:
        """Take finished tasks out of `running`. Return what `_work` gave for each, and any death of a worker."""
        outcomes, death = dict[int, Any](), None
        for future in futures.wait(running, timeout=0.1, return_when=futures.FIRST_COMPLETED).done:
            if future.cancelled() or isinstance(future.exception(), futures.CancelledError):
                raise RuntimeError(
                    f"{self._name()} cancelled our tasks, as it does when it is restarted or closed. Call again "
                    "once it is running; with checkpoint= the finished work is kept."
                )
            if _is_death(error := future.exception()):
                death = error
                continue
            task = running.pop(future)
            if error is not None:
                outcomes[task] = [], error, 0.0
            elif future.result() is None:
                packed_payload, some_left = self._send()
                if some_left:  # Dask replaces a dead worker in silence, and the task comes back like this
                    suspects |= {task, *running.values()}
                running[self._submit(tasks[task], packed_payload, task in suspects)] = task
            else:
                outcomes[task] = future.result()
        return outcomes, death

    def _send(self) -> tuple[bytes | None, bool]:
        """Give the payload once to each Dask worker that lacks it. Any other pool gets it with the task.

        Return what the task must carry, and whether a Dask worker that had the payload is gone.
        """
        if not self.is_dask:
            return self.packed, False
        held = self.borrowed.run(_holds, self.token, on_error="ignore")
        some_left = any(not held.get(address) for address in self.holders)
        self.holders, failed = set(held), False
        if lacking := [address for address, holds in held.items() if not holds]:
            # A worker may die meanwhile. Any other failure, such as a missing module, shows in the task itself.
            outcomes = self.borrowed.run(_store, self.token, self.packed, workers=lacking, on_error="return")
            failed = any(isinstance(one, Exception) for one in outcomes.values())
        return self.packed if failed else None, some_left

    def _name(self) -> str:
        address = getattr(getattr(self.borrowed, "scheduler", None), "address", "an unknown address")
        return f"The Dask cluster at {address}" if self.is_dask else "The executor"

    def _wait_for_cluster(self, deadline: float) -> None:
        """Wait for a cluster's first worker, which one that scales itself starts only when it has a task."""
        if not self.is_dask or self.borrowed.nthreads():
            return
        first, patience = self.pool.submit(_holds, ""), time.monotonic() + _PATIENCE
        while not futures.wait([first], timeout=0.1).done:
            fact = f"{self._name()} has no workers"
            if time.monotonic() > deadline and self.seconds_per_unit is None:
                first.cancel()
                raise RuntimeError(f"{fact}, and max_seconds ran out. Start some, or leave out executor=.")
            if time.monotonic() > deadline:
                raise OutOfTimeError
            if time.monotonic() > patience:
                report("no_workers", f"{fact}, so the run is waiting. Start some with `dask worker`.")
                patience = np.inf

    def _recover(self, death: BaseException) -> None:
        self.restarts += 1
        if self.restarts > _RESTARTS:
            raise RuntimeError(
                "A worker process died again and again, perhaps from a lack of memory or a crash in a summary. Run "
                "on one core to see why; with checkpoint= the finished work is kept."
            ) from death
        if self.borrowed is None:
            self.pool.shutdown(kill_workers=True)
            self._start()
        elif isinstance(death, futures.BrokenExecutor):
            raise RuntimeError(
                "A worker process died, which has broken the executor. Make a new one, and pass simulation_timeout= "
                "so that a crash of the simulator ends only that simulation; with checkpoint= the finished work is "
                "kept."
            ) from death
        if self.restarts > 1 or self.borrowed is not None:
            self.expect_deaths()

    @functools.cached_property
    def width(self) -> int:
        """How many workers there are known to be, when first asked."""
        is_known = self._count_is_given() or self.is_dask or hasattr(self.pool, "_max_workers")
        return self._count() if is_known else 1

    def _count_is_given(self) -> bool:
        return self.borrowed is not None and self.cores > 1

    def _count(self) -> int:
        if self._count_is_given():
            return self.cores
        if self.is_dask:
            return max(1, sum(self.borrowed.nthreads().values()))
        return getattr(self.pool, "_max_workers", None) or os.cpu_count() or 1
