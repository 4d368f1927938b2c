"""Calls a simulator in another process, so that a hang or a crash costs only that call.

The generators go there and back, so the draws are those of a direct call. `supervisor_process.py` is the other end.
"""

import os
import pickle
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from multiprocessing import Pipe, reduction
from typing import Any

import cloudpickle
import numpy as np

from . import supervisor_process
from .random_streams import GeneratorStates, skip_ahead
from .validation import LostCallError, OutOfTimeError

CAN_SUPERVISE = os.name == "posix"
# After which a supervisor that was kept for later tasks ends, as nobody may be able to tell it.
_IDLE_SECONDS = 5
_GONE = (EOFError, OSError)  # what a connection raises once its other end has died

_current: ContextVar["Supervisor | None"] = ContextVar("supervisor", default=None)
_kept: list["Supervisor"] = []


class Supervisor:
    """Our end of a supervisor and its runner. Both start when they are first needed."""

    def __init__(self, owner: Any = None) -> None:
        self.owner, self.in_use, self.last_used = owner, threading.Lock(), time.monotonic()
        self.timeout = self.deadline = np.inf
        self.process: subprocess.Popen | None = None
        self.control: Any = None
        self.runner: Any = None
        self.runner_pid: int | None = None
        self.loaded: dict[int, Any] = {}  # the functions that the runner has, by id
        self.closed = self.warm = False  # the latter once the runner has finished a call

    def call(self, fn: Callable[..., Any], rng: np.random.Generator, args: tuple[Any, ...]) -> Any:
        """Return `fn(rng, *args)`, or raise what it raised, or `LostCallError`."""
        request = pickle.dumps((id(fn), GeneratorStates.of(rng), np.geterr(), args))
        # A process can be killed by chance, so a death counts only if the same random numbers repeat it.
        for _ in range(2):
            self.load(fn)
            try:
                answer = self._exchange(request, self.timeout)
            except TimeoutError:
                fate = f"took longer than simulation_timeout={self.timeout:g} seconds"
                fate += "" if self.warm else " (in its first call, which includes any compiling)"
                self.stop_runner()
                break
            except _GONE:
                fate = f"killed its process ({_describe_exit(self.stop_runner())})"
            else:
                states, output, error = pickle.loads(answer)
                states.restore(rng)
                self.warm = True
                if error is not None:
                    raise error
                return output
        skip_ahead(rng)  # or the next call would get the noise that this one failed on
        raise LostCallError(fate)

    def load(self, fn: Callable[..., Any]) -> None:
        """Have a runner ready for `fn`. The time that this takes is no simulation's."""
        if id(fn) in self.loaded:
            return
        try:
            packed = cloudpickle.dumps(fn)
            if self.runner is None:
                self._start_runner(packed)
            self.runner_pid, error = pickle.loads(self._exchange(pickle.dumps((id(fn), packed)), np.inf))
            if error is not None:
                raise error
        except Exception as error:
            self.stop_runner()
            raise TypeError(
                f"The simulator cannot be sent to workers or to a supervised process: {error!r}. Open files, locks "
                "and connections inside the simulator, not outside it, or run on one core with no simulation_timeout."
            ) from error
        self.loaded[id(fn)] = fn

    def close(self) -> None:
        """End the processes. If another thread is in a call, it gets `OutOfTimeError`."""
        self.closed = True
        self._end_processes()

    def _end_processes(self) -> None:
        if (process := self.process) is not None:
            process.terminate()
            process.wait()

    def _exchange(self, request: bytes, seconds: float) -> bytes:
        with self._starting_afresh_if_cut_short():
            self.runner.send_bytes(request)
            limit = min(time.monotonic() + seconds, self.deadline)
            while not self.runner.poll(min(max(limit - time.monotonic(), 0), 1)):
                if time.monotonic() >= limit:
                    raise OutOfTimeError if limit == self.deadline else TimeoutError
            return self.runner.recv_bytes()

    @contextmanager
    def _starting_afresh_if_cut_short(self) -> Iterator[None]:
        """Keep a later call from getting the answer to this one."""
        try:
            yield
        except (KeyboardInterrupt, OutOfTimeError):
            self._end_processes()
            self.runner, self.runner_pid, self.loaded = None, None, {}
            raise

    def _start_runner(self, packed: bytes) -> None:
        if self.process is None or self.process.poll() is not None:
            self.control, theirs = Pipe()
            with theirs:
                self.process = supervisor_process.start("supervise", theirs)
        if self.closed:
            self.close()
            raise OutOfTimeError
        self.warm = False
        self.runner, theirs = Pipe()
        with theirs, self._starting_afresh_if_cut_short():
            self.control.send_bytes(packed)
            reduction.send_handle(self.control, theirs.fileno(), self.process.pid)

    def stop_runner(self) -> int | None:
        """Kill the runner and all that it started; return its exit code."""
        runner, pid, code = self.runner, self.runner_pid, None
        self.runner, self.runner_pid, self.loaded = None, None, {}
        if runner is not None:
            try:
                with self._starting_afresh_if_cut_short():
                    self.control.send_bytes(b"stop")
                    code = self.control.recv()
            except _GONE:  # the supervisor too
                if pid is not None and not self.closed:
                    supervisor_process.kill_with_descendants(pid)
                self._end_processes()
            runner.close()
        if self.closed:
            raise OutOfTimeError
        return code


def _describe_exit(code: int | None) -> str:
    if code is not None and code < 0:
        return f"signal {-code}, {signal.strsignal(-code)}"
    return f"exit code {code}"


def replace_runner() -> None:
    """Have the next supervised call made by a new process, as it is after a lost one."""
    if (supervisor := _current.get()) is not None:
        supervisor.stop_runner()


def call_simulator(fn: Callable[..., Any], rng: np.random.Generator, *args: Any) -> Any:
    """Return `fn(rng, *args)`, from another process if this is inside `supervised`."""
    return prepared(fn)(rng, *args)


def prepared(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Return what `call_simulator` would call, for a loop. A function that cannot be sent is refused here."""
    if (supervisor := _current.get()) is None:
        return fn
    supervisor.load(fn)
    return lambda rng, *args: supervisor.call(fn, rng, args)


@contextmanager
def supervised(timeout: float | None, deadline: float = np.inf) -> Iterator[None]:
    """Give each call of a simulator in this block and thread `timeout` seconds; None changes nothing.

    A call that is still running at the `deadline` raises `OutOfTimeError`. No process outlasts the outermost block.
    """
    if timeout is None:
        yield
        return
    outer = _current.get()
    supervisor = outer or Supervisor()
    before = supervisor.timeout, supervisor.deadline
    supervisor.timeout, supervisor.deadline = min(timeout, before[0]), min(deadline, before[1])
    token = _current.set(supervisor)
    try:
        yield
    finally:
        _current.reset(token)
        supervisor.timeout, supervisor.deadline = before
        if outer is None:
            supervisor.close()


@contextmanager
def supervised_task(timeout: float | None, run: str) -> Iterator[None]:
    """Do the same for one of many short tasks of a `run`, which keep their supervisor until `release`."""
    supervisor = None if timeout is None else _borrow(run, timeout)
    token = _current.set(supervisor)  # also to None, as a forked worker inherits its parent's
    try:
        yield
    finally:
        _current.reset(token)
        if supervisor is not None:
            supervisor.last_used = time.monotonic()
            supervisor.in_use.release()


def release(run: str) -> None:
    """End the supervisors that this process kept for a run."""
    for supervisor in list(_kept):
        if supervisor.owner == (os.getpid(), run):
            supervisor.close()


def _borrow(run: str, timeout: float) -> Supervisor:
    owner = os.getpid(), run
    for supervisor in list(_kept):
        if supervisor.owner == owner and not supervisor.closed and supervisor.in_use.acquire(blocking=False):
            return supervisor
    supervisor = Supervisor(owner)
    supervisor.timeout = timeout
    supervisor.in_use.acquire()
    _kept.append(supervisor)
    threading.Thread(target=_close_when_idle, args=(supervisor,), daemon=True).start()
    return supervisor


def _close_when_idle(supervisor: Supervisor) -> None:
    while not supervisor.closed:
        time.sleep(0.5)
        if time.monotonic() > supervisor.last_used + _IDLE_SECONDS and supervisor.in_use.acquire(
            blocking=False
        ):
            supervisor.close()

    _kept.remove(supervisor)
