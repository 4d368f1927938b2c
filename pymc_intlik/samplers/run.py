"""Drives a sampler: random streams, batches, budgets, interruption, progress and checkpoints.

A sampler is a dataclass that plans a round of proposals and absorbs the results batch by batch. Batch sizes
and streams depend only on counts, never on the clock or the workers, so one seed gives one result.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ..model.prior import Values
from ..model.problem import Problem
from ..model.simulator import OutOfTimeError, Policy
from ..model.streams import borrow_global_generator
from .measure import Tally
from .options import Options, entropy_of
from .progress import Progress
from .workers import Workers

# With no budget given, a run stops when it would need more than the first, or more than both the others.
_HOPELESS_SIMULATIONS, _MANY_SIMULATIONS, _MANY_SECONDS = 2e9, 1e7, 3600
_HOPELESS_PER_DRAW = 2e6
_ALL_FAILED = 2000  # simulations, after which there is no point in going on
_MAX_BATCHES = 256
_SAVE_SECONDS, _SAVE_RATIO = 0.1, 30  # between checkpoints: at least this long, and this many write times


class Sampler(Protocol):
    """What `Run.drive` needs of an algorithm."""

    forecast: float  # proposals still needed
    status: str

    def plan(self, run: "Run") -> int | None:
        """Return the number of proposals in the next round, or None when finished."""

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return `f(problem, rng, policy) -> (result, Tally)` for part of the round; `absorb` must not alter it."""

    def absorb(self, result: Any, size: int) -> bool:
        """Take the next batch's result; True ends the round early."""


S = TypeVar("S", bound=Sampler)


@dataclass
class RunState:
    """All that a checkpoint needs to carry on exactly."""

    entropy: int
    streams: int = 0
    proposals: int = 0
    tally: Tally = field(default_factory=Tally)
    phases: dict[str, Any] = field(default_factory=dict)
    pending: list[int] = field(default_factory=list)  # batch sizes left in the round
    offset: int = 0
    tilts: dict[str, list[Any]] = field(
        default_factory=dict
    )  # that the phases of fit_likelihood were run under


def stream(entropy: int, *key: int) -> np.random.Generator:
    """Return the independent generator with this key."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


def _run_batch(job: Callable[..., Any], entropy: int, index: int, policy: Policy, problem: Problem) -> Any:
    rng = stream(entropy, 0, index)
    with borrow_global_generator(rng):
        return job(problem, rng, policy)


class Run:
    """One call of a sampler, through all its phases."""

    def __init__(
        self, problem: Problem, options: Options, workers: Workers, progress: Progress, draws: int
    ) -> None:
        self.draws = max(draws, 100)
        self.options, self.workers, self.progress = options, workers, progress
        self.state = RunState(entropy_of(options.random_seed))
        self.save: Callable[[RunState], None] | None = None
        self.started = time.monotonic()
        self.deadline = self.started + (options.max_seconds or np.inf)
        self.stop_reason, self.stop_detail = "complete", ""
        # For learned summaries; they are the user's objects, so they stay out of the saved state.
        self.quantities: list[Callable[[Values], np.ndarray]] = []
        self.regressor: Any = None
        self._next_save, self._proposed_here, self._forecast = 0.0, 0, 0.0
        self._holding = self._held = False
        self.use(problem)

    def use(self, problem: Problem) -> None:
        """Set the problem that the next phases sample."""
        self.problem = problem
        self.workers.share(problem)

    @property
    def tally(self) -> Tally:
        """The counts so far."""
        return self.state.tally

    @property
    def stopped(self) -> bool:
        """Whether the run ended before its target."""
        return self.stop_reason != "complete"

    def rng(self) -> np.random.Generator:
        """Return the next stream."""
        self.state.streams += 1
        return stream(self.state.entropy, 0, self.state.streams - 1)

    def side_rng(self, *key: int) -> np.random.Generator:
        """Return a stream for work between phases, which a resumed run repeats and must repeat exactly."""
        return stream(self.state.entropy, 1, *key)

    def stop(self, reason: str, detail: str) -> None:
        """End the run early."""
        self.stop_reason, self.stop_detail = reason, detail

    def show_end(self, outcome: str) -> None:
        """Leave the progress bar's closing line."""
        text = f"{outcome}; {self.tally.simulations:,} simulations"
        if self.stopped:
            text += f"; stopped ({self.stop_reason}) with a forecast of {self._forecast:.1e} more"
        self.progress.finish(text, not self.stopped)

    def drive(self, phase: str, sampler: S) -> S:
        """Run a sampler, or its saved state from the checkpoint, until it finishes or the run stops."""
        state = self.state
        if self.stopped and phase not in state.phases:
            return sampler  # left unrecorded, so that a resumed run first finishes the phase before
        sampler = state.phases.setdefault(phase, sampler)
        if list(state.phases)[-1] != phase:
            return sampler  # a later phase has begun, so this one is done
        consistent = True
        try:
            with self._catch_interrupt():
                while not self.stopped:
                    if not state.pending:
                        consistent = False
                        with self._uninterrupted():
                            size = sampler.plan(self)
                            state.pending, state.offset = self._batches(size or 0), 0
                            consistent = True
                        if size is None:
                            break
                    self._judge(sampler)
                    self._round(sampler)
        except KeyboardInterrupt:
            self.stop("interrupted", "it was interrupted")
        except OutOfTimeError:
            self.stop("max_seconds", f"max_seconds={self.options.max_seconds:g} ran out")
        finally:
            if self.save is not None and consistent:
                self.save(state)
        return sampler

    def _batches(self, size: int) -> list[int]:
        """Split a round. Batches start small, so that a slow simulator soon shows progress, and grow."""
        done, largest = self.state.proposals, self.problem.largest_batch
        if self.problem.batched:
            batch = min(max(256, done // 2), max(2048, size // 8), largest)
        else:
            batch = min(max(8, done // 32), max(64, size // 64), max(16, size // 4), largest)
        count = -(-size // batch)
        count += count > 1 and count % 2 == 1  # two workers then get equal shares
        return [size // count + (i < size % count) for i in range(min(count, _MAX_BATCHES))]

    def _judge(self, sampler: Sampler) -> None:
        """Stop a run that cannot end well."""
        self._forecast = sampler.forecast
        if time.monotonic() > self.deadline:
            raise OutOfTimeError
        tally = self.tally
        if tally.simulations >= _ALL_FAILED and tally.not_finite + tally.raised == tally.simulations:
            self.stop("failed", "every simulation failed")
        if self.state.proposals > 1e6 + 1e4 * tally.simulations:
            self.stop(
                "stalled", "the Potentials, ordering or exact terms rule out nearly every draw of the prior"
            )
        if self.options.max_simulations is None and self.options.max_seconds is None:
            forecast, seconds = sampler.forecast, self._seconds_for(sampler.forecast)
            hopeless = min(_HOPELESS_SIMULATIONS, _HOPELESS_PER_DRAW * self.draws)
            if forecast > hopeless or (forecast > _MANY_SIMULATIONS and seconds > _MANY_SECONDS):
                self.stop(
                    "forecast",
                    f"finishing would take at least {forecast:.1e} more simulations ({seconds / 3600:.2g} hours); "
                    "with max_simulations or max_seconds it goes on until that budget is spent",
                )

    def _seconds_for(self, proposals: float) -> float:
        elapsed = time.monotonic() - self.started
        return proposals * elapsed / self._proposed_here if self._proposed_here and elapsed > 2 else np.nan

    def _round(self, sampler: Sampler) -> None:
        state, sizes = self.state, self.state.pending.copy()
        if self.stopped or not sizes:
            return
        if self.options.max_simulations is not None:
            left = int(self.options.max_simulations) - self.tally.simulations
            if not state.proposals and 0 < left < sizes[0]:
                sizes = state.pending = [left]  # a budget this small should still return something
            sizes = sizes[: np.searchsorted(np.cumsum(sizes), left, "right")]
            if not sizes:
                self.stop("max_simulations", f"max_simulations={self.options.max_simulations:,.0f} ran out")
                return
        # Another machine's clock means nothing here, so workers are timed from this side.
        policy = Policy(self.options.on_error == "reject", np.inf if self.workers.parallel else self.deadline)
        starts = state.offset + np.cumsum([0, *sizes[:-1]])
        jobs = [
            partial(_run_batch, sampler.job(int(start), size), state.entropy, state.streams + i, policy)
            for i, (start, size) in enumerate(zip(starts, sizes, strict=True))
        ]
        left_to_do = sampler.forecast
        with closing(self.workers.map(jobs, sum(sizes), self.deadline)) as results:
            for size, (result, tally) in zip(sizes, results, strict=False):
                with self._uninterrupted():
                    enough = sampler.absorb(result, size)
                    state.tally.add(tally)
                    state.streams += 1
                    state.proposals += size
                    state.offset += size
                    state.pending = [] if enough else state.pending[1:]
                self._proposed_here += size
                left_to_do = max(left_to_do - size, 0)
                self.progress.update(
                    sampler.status, state.tally.simulations, left_to_do, self._seconds_for(left_to_do)
                )
                if self.save is not None and (now := time.monotonic()) >= self._next_save:
                    self.save(state)
                    self._next_save = time.monotonic() + max(
                        _SAVE_SECONDS, _SAVE_RATIO * (time.monotonic() - now)
                    )
                if enough:
                    break

    @contextmanager
    def _catch_interrupt(self) -> Iterator[None]:
        """Let `_uninterrupted` hold Ctrl-C back until the state is whole again."""
        original = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(original):
            yield
            return

        def handler(*details: Any) -> None:
            if self._holding and not self._held:
                self._held = True
            else:
                original(*details)

        signal.signal(signal.SIGINT, handler)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, original)

    @contextmanager
    def _uninterrupted(self) -> Iterator[None]:
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        if self._held:
            raise KeyboardInterrupt
