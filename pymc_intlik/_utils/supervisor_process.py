"""The two processes behind `supervision.py`.

The runner calls the simulator. The supervisor never does, so it is always able to kill the runner, also when the
caller has itself been killed. It holds the simulator's imports, which makes a new runner a matter of milliseconds.
"""

import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import connection, reduction
from typing import Any

import cloudpickle
import numpy as np
import psutil

from .random_streams import GeneratorStates

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_POLL_SECONDS = 0.1


def start(role: str, link: Any) -> subprocess.Popen:
    """Run `supervise` or `serve` in a new interpreter. `multiprocessing` would refuse that in a Dask worker."""
    code = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as m; m.{role}({link.fileno()})"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, sys.path)],
        stdin=subprocess.DEVNULL,
        pass_fds=[link.fileno()],
        env=os.environ | ONE_THREAD,
        start_new_session=True,  # Ctrl-C is the caller's to handle
    )


def kill_with_descendants(pid: int) -> None:
    """Kill a runner's process group, and those of its descendants that have left the group."""
    try:
        family = [runner := psutil.Process(pid), *runner.children(recursive=True)]
    except psutil.Error:
        family = []
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def supervise(descriptor: int) -> None:
    """Start a runner for each request, and report how it ended."""
    control, caller = connection.Connection(descriptor), os.getppid()
    told_to_end: list[Any] = []
    signal.signal(signal.SIGTERM, lambda *_: told_to_end.append(True))

    def wait_for_caller(runner_has_ended: Callable[[], bool] = lambda: False) -> None:
        while not control.poll(_POLL_SECONDS) and not runner_has_ended():
            if told_to_end or os.getppid() != caller:
                raise EOFError

    with suppress(EOFError, OSError):
        while True:
            wait_for_caller()
            packed = control.recv_bytes()
            with connection.Connection(reduction.recv_handle(control)) as link:
                on_term = signal.signal(signal.SIGTERM, signal.SIG_DFL)  # imports can take long
                with suppress(Exception):  # the runner reports it
                    cloudpickle.loads(packed)
                signal.signal(signal.SIGTERM, on_term)
                runner = _Runner(control, link)
            try:
                wait_for_caller(runner.has_ended)
            finally:
                code = runner.kill()
            wait_for_caller()
            control.recv_bytes()
            control.send(code)
    os._exit(0)  # without waiting for any thread that an import started


class _Runner:
    def __init__(self, control: Any, link: Any) -> None:
        self.code: int | None = None
        if psutil.Process().num_threads() > 1:  # a fork would lack the threads that the imports started
            self.process = start("serve", link)
            self.pid = self.process.pid
        elif pid := os.fork():
            self.pid = pid
        else:
            control.close()
            os.setsid()
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            serve(link.fileno())

    def has_ended(self, options: int = os.WNOHANG if os.name == "posix" else 0) -> bool:
        if self.code is None:
            pid, status = os.waitpid(self.pid, options)
            self.code = os.waitstatus_to_exitcode(status) if pid else None
        return self.code is not None

    def kill(self) -> int | None:
        kill_with_descendants(self.pid)
        self.has_ended(options=0)
        return self.code


def serve(descriptor: int) -> None:
    """Load functions and call them, until the process is killed."""
    os.set_inheritable(descriptor, False)
    link, functions = connection.Connection(descriptor), dict[int, Any]()
    try:
        while True:
            key, *request = pickle.loads(link.recv_bytes())
            if len(request) == 1:
                functions[key], error = _attempt(cloudpickle.loads, *request)
                link.send((os.getpid(), error))
            else:
                link.send_bytes(_simulate(functions[key], *request))
    except SystemExit as request_to_exit:
        os._exit(request_to_exit.code if isinstance(request_to_exit.code, int) else 1)
    finally:
        os._exit(1)


def _simulate(
    fn: Callable[..., Any], states: GeneratorStates, float_errors: dict[str, Any], args: tuple[Any, ...]
) -> bytes:
    rng = states.install()
    with np.errstate(**float_errors):
        output, error = _attempt(fn, rng, *args)
    with suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()  # which a kill would not
    states = GeneratorStates.of(rng)
    answer, unsendable = _attempt(cloudpickle.dumps, (states, output, error))
    return answer or cloudpickle.dumps((states, None, unsendable))


def _attempt(fn: Callable[..., Any], *args: Any) -> tuple[Any, BaseException | None]:
    """Return the result, or the exception in a form that can be sent and that shows where it was raised."""
    try:
        return fn(*args), None
    except (Exception, KeyboardInterrupt) as error:
        try:
            copy = pickle.loads(cloudpickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        copy.add_note("".join(traceback.format_exception(error)))
        return None, copy
