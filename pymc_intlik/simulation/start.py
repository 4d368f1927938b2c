"""Gets a run ready: starts its workers, tries the simulator, and resumes from the checkpoint."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.supervision import CAN_SUPERVISE, prepared, supervised
from .._utils.validation import OutOfTimeError
from .._utils.workers import Workers, one_blas_thread
from ..model.reader import CHECKED_DRAWS, ModelReader
from ..problem.fingerprint import problem_fingerprint
from ..problem.problem import Problem
from ..problem.quantity import Quantity
from ..problem.simulator import is_batched
from ..problem.trial_runs import (
    TRIAL_ROWS,
    check_batches,
    check_streams,
    noise_source,
    settle_padding,
    trials_until,
)
from .checkpoint import Checkpoint
from .driver import Run
from .options import Options, check_memory
from .trace import build_trace

# Rows of a frugal call's trial batch: a share of its budget, and the fewest that can show a gross fault.
_TRIAL_SHARE, _FEWEST_TRIAL_ROWS = 0.01, 32
_STATISTICS = 4  # at most, that a sampler keeps with each draw
# Whatever max_seconds, so that a checkpoint can still be opened and its draws returned.
_LEAST_TRIAL_SECONDS = 10


@contextmanager
def start_run(
    title: str,
    reader: ModelReader,
    options: Options,
    draws: int,
    settings: dict[str, Any],
    quantities: Sequence[Quantity] = (),
    *,
    jobs_in: str,
    residuals: float = 0,
    frugal: bool = False,
) -> Iterator[Run]:
    """Check the call and yield its run. A checkpoint must have the same `settings` and `quantities`.

    Workers import the module `jobs_in` while the model is read. Up to so many `residuals` are kept with each of the
    `draws`. A `frugal` call pays for its trial simulations out of its budget, and so makes fewer.
    """
    workers = Workers(options.cores or 1, options.executor, jobs_in, options.simulation_timeout)
    timeout = _timeout_here(options, workers)
    with workers, one_blas_thread(), supervised(timeout):
        problem = reader.problem
        problem.require_live()
        _require_a_trace(reader, draws, int(min(residuals, problem.observed.size)))
        for simulator in problem.simulators:
            # Like reading the model, starting the process for trial calls is not charged to max_seconds.
            if options.simulation_timeout or options.checkpoint or frugal or is_batched(simulator.fn):
                prepared(simulator.fn)
        run = Run(problem, options, workers, title, draws, frugal=frugal)
        with _trial_calls(run.deadline, timeout):
            if frugal:
                _frugal_trials(problem, options)
            else:
                settle_padding(problem)
                check_batches(problem)
            run.use(problem)  # with the padding that was found
            if workers.parallel or timeout is not None:
                check_streams(problem, whole=workers.parallel)
            if options.checkpoint is not None:
                fingerprint = problem_fingerprint(problem, list(quantities), 2 if frugal else 8)
                run.resume(Checkpoint(Path(options.checkpoint), {"sampler": title} | settings, fingerprint))
        with run.progress:
            yield run


def have_noise(problem: Problem, options: Options) -> list[bool]:
    """Tell whether each Simulator has noise of its own, by a few trial calls. One that fails them is taken to."""
    problem.require_live()
    timeout = _timeout_here(options, Workers(options.cores or 1, options.executor, ""))
    x = problem.prior.flatten(problem.prior.draw(np.random.default_rng(0), CHECKED_DRAWS))
    with _trial_calls(time.monotonic() + (options.max_seconds or np.inf), timeout):
        settle_padding(problem, always=True)
        return [noise_source(problem, i, x) != "none" for i in range(len(problem.simulators))]


def _require_a_trace(reader: ModelReader, draws: int, residuals: int) -> None:
    """Fail now, and not after the last simulation, if anything could keep the trace from being made."""
    prior = reader.problem.prior
    example = prior.draw(np.random.default_rng(0), CHECKED_DRAWS)
    derived = sum(formula(example)[0][0].size for formula in reader.labels.deterministics.values())
    check_memory(draws, prior.size + derived + _STATISTICS + residuals)
    build_trace(prior, reader.labels, prior.flatten(example)[None], {}, {})


def _timeout_here(options: Options, workers: Workers) -> float | None:
    """Return the limit for simulations in this process, which a crash must not end if it has workers to lose."""
    has_processes = workers.parallel and not isinstance(options.executor, ThreadPoolExecutor)
    if options.simulation_timeout is None and has_processes and CAN_SUPERVISE:
        return np.inf
    return options.simulation_timeout


@contextmanager
def _trial_calls(deadline: float, timeout: float | None) -> Iterator[None]:
    """Hold the block's simulations to `max_seconds`."""
    deadline = max(deadline, time.monotonic() + _LEAST_TRIAL_SECONDS)
    try:
        with supervised(timeout, deadline), trials_until(deadline):
            yield
    except OutOfTimeError:
        raise RuntimeError(
            "max_seconds ran out during the trial calls that check the simulator. Raise it, or if the simulator "
            "hangs, pass simulation_timeout=."
        ) from None


def _frugal_trials(problem: Problem, options: Options) -> None:
    # Left to the first simulation, the padding could cost each worker a call that no plan has allowed for.
    settle_padding(problem, always=True)
    path = options.checkpoint
    checked_before = path is not None and Path(path).exists() and Path(path).stat().st_size
    if not checked_before:
        rows = np.clip(_TRIAL_SHARE * (options.max_simulations or np.inf), _FEWEST_TRIAL_ROWS, TRIAL_ROWS)
        check_batches(problem, 2 * int(rows / 2))
