"""Drives a sampler: hands out its batches, and keeps its state whole.

A sampler is a dataclass that plans a round of proposals and absorbs the results batch by batch. Batch sizes
and streams depend only on counts, never on the clock or the workers, so one seed gives one result.
"""

import copy
import itertools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from .._utils.progress import Progress, rounded
from .._utils.random_streams import borrow_global_generators, entropy_of, stream
from .._utils.validation import OutOfTimeError
from .._utils.workers import Workers
from ..problem.problem import Problem
from ..problem.simulator import Policy
from .checkpoint import Checkpoint, given_to
from .options import Options, batch_sizes, reason_to_give_up
from .table import Tally

_SAVE_SECONDS, _SAVE_RATIO = 0.1, 30  # between checkpoints: at least this long, and this many write times
_WARM_UP_SECONDS = 2  # before which the rate of simulation says little
# Nor with fewer, unless so many seconds outweigh the workers' start.
_WARM_UP_PROPOSALS, _LONG_WARM_UP = 30, 60
_SUSPICIOUS_WAIT = 5  # seconds, more than workers take to start
# Handed out one by one before the plan is revised, in all or for each worker. Only the last few leave workers idle.
_MOST_SINGLES, _SINGLES_EACH = 2048, 64
_WIDE = 16  # workers, from which waiting for a round's last simulations wastes a noticeable share of them


class Sampler(Protocol):
    """What `Run.drive` needs of an algorithm. It is a dataclass, whose fields are its part of a checkpoint."""

    forecast: float  # proposals still needed
    status: str

    def plan(self, run: "Run") -> list[int] | None:
        """Return the sizes of the next round's batches, usually from `run.batches`; None when finished."""

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return `f(problem, rng, policy) -> (result, Tally)` for part of the round; `absorb` must not alter it."""

    def absorb(self, result: Any, size: int) -> bool:
        """Take the next batch's result; True ends the round early."""

    def leave_out(self, size: int) -> None:
        """Pass over a batch that a stopped run never finished. That matters only if results are placed by order."""
        return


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
    tilts: dict[str, list[Any]] = field(default_factory=dict)  # that fit_likelihood's phases ran under
    # Of the runs that follow, each with its own budget and streams.
    followers: dict[str, "RunState"] = field(default_factory=dict)
    # The result and tally of each pending batch that has finished ahead of its turn, by its key.
    early: dict[str, Any] = field(default_factory=dict)
    goal: int = 0  # the budget that a run which sets its own was last working to

    def keys(self) -> list[str]:
        """Name each pending batch by its stream, first proposal and size, which a new plan may keep or change."""
        firsts = itertools.accumulate(self.pending, initial=self.proposals)
        batches = zip(itertools.count(self.streams), firsts, self.pending, strict=False)
        return [f"{index} {first} {size}" for index, first, size in batches]

    def begun(self) -> list[int]:
        """Return the pending batch sizes up to the last batch that has finished."""
        return self.pending[
            : max((i + 1 for i, key in enumerate(self.keys()) if key in self.early), default=0)
        ]


def _run_batch(job: Callable[..., Any], entropy: int, index: int, policy: Policy, problem: Problem) -> Any:
    rng = stream(entropy, 0, index)
    policy = replace(policy, lost=[])
    with borrow_global_generators(rng):
        result, tally = job(problem, rng, policy)
    if policy.lost:  # a draw counts once, however many of its Simulators were lost
        tally.lost, tally.first_lost = min(len(policy.lost), tally.raised), policy.lost[0][1]
    return result, tally


class Run:
    """One call of a sampler, through all its phases. Only it changes its state.

    A `frugal` run has a costly simulator, so none of its finished simulations may be lost.
    """

    def __init__(
        self,
        problem: Any,
        options: Options,
        workers: Workers,
        title: str,
        draws: int,
        *,
        frugal: bool = False,
        deadline: float | None = None,
    ) -> None:
        self.options, self.workers, self.draws, self.frugal = options, workers, draws, frugal
        self.progress = Progress(title, options.progressbar)
        self.checkpoint: Checkpoint | None = None
        self.started = time.monotonic()
        self.deadline = self.started + (options.max_seconds or np.inf) if deadline is None else deadline
        self.stop_reason, self.stop_detail = "complete", ""
        self._state = RunState(entropy_of(options.random_seed))
        self._save: Callable[[RunState], None] | None = None
        self._next_save, self._proposed_here, self._left = 0.0, 0, 0.0
        self._unsaved, self._last_absorbed = False, self.started
        self._interrupts, self._seconds_simulating = InterruptGuard(), 0.0
        self.use(problem)

    def resume(self, checkpoint: Checkpoint) -> None:
        """Take the checkpoint's state, if there is one, and save there from now on."""
        if (state := checkpoint.load()) is not None:
            if self.options.random_seed is not None and state.entropy != self.entropy:
                raise checkpoint.refusal("was made with another random_seed")
            self._state = state
        self.checkpoint, self._save = checkpoint, checkpoint.save
        checkpoint.save(self._state)  # a folder that cannot be written to should fail now

    def use(self, problem: Problem) -> None:
        """Set the problem that the next phases sample."""
        self.problem = problem
        self.workers.share(problem)

    @property
    def tally(self) -> Tally:
        """The counts so far."""
        return self._state.tally

    @property
    def entropy(self) -> int:
        """The seed of all its streams."""
        return self._state.entropy

    @property
    def stopped(self) -> bool:
        """Whether the run ended before its target."""
        return self.stop_reason != "complete"

    @property
    def prefers_large_rounds(self) -> bool:
        """Whether a small round takes about as long as a large one."""
        return self.problem.batched or self.workers.width >= _WIDE

    @property
    def seconds_each(self) -> float:
        """The time that a proposal has taken in this call; NaN before the first."""
        return self._seconds_simulating / (self._proposed_here or np.nan)

    def aim_at(self, simulations: int, most: int) -> int:
        """Set the budget to so many, or to where a checkpoint was going if that is further; return it."""
        self._state.goal = min(max(simulations, self._state.goal, self.tally.simulations), most)
        self.options = replace(self.options, max_simulations=self._state.goal)
        return self._state.goal

    def rng(self) -> np.random.Generator:
        """Return the next stream."""
        self._state.streams += 1
        return stream(self._state.entropy, 0, self._state.streams - 1)

    def side_rng(self, *key: int) -> np.random.Generator:
        """Return a stream for work between phases, which a resumed run repeats and must repeat exactly."""
        return stream(self._state.entropy, 1, *key)

    def stop(self, reason: str, detail: str) -> None:
        """End the run early."""
        self.stop_reason, self.stop_detail = reason, detail

    def _ran_out(self, budget: str, style: str) -> str:
        if self.options.share:
            return f"{self.options.share} of {budget} ran out"
        return f"{budget}={getattr(self.options, budget):{style}} ran out"

    def phase(self, name: str) -> Any:
        """Return the sampler of a phase that has begun, here or in the checkpoint; otherwise None."""
        return self._state.phases.get(name)

    def is_in(self, phase: str) -> bool:
        """Tell whether this phase is the last that has begun."""
        return list(self._state.phases)[-1] == phase

    def tilt_of(self, phase: str, new: list[Any]) -> list[Any]:
        """Return the tilt that a checkpoint's draws for this phase were made under, or else record the new one."""
        return self._state.tilts.setdefault(phase, new)

    def charge(self, simulations: int) -> None:
        """Count simulations that were made outside the batches."""
        self.tally.simulations += simulations

    def batches(self, size: int) -> list[int]:
        """Split a round of so many proposals."""
        # Finding the draw that made a batch raise would run the others again.
        if self.frugal and (not self.problem.batched or self.options.on_error == "reject"):
            return [1] * min(size, max(_MOST_SINGLES, _SINGLES_EACH * self.workers.width))
        if self.frugal:  # two, so that a second core is of use and yet changes nothing
            calls = self.workers.width if self.workers.width >= _WIDE else 2
            calls = min(max(calls, -(-size // self.problem.largest_batch)), size)
            return [len(part) for part in np.array_split(np.arange(size), calls)]
        return batch_sizes(size, self._state.proposals, self.problem)

    def replan(self, keep_begun: bool) -> int:
        """Drop the checkpoint's plan, as the budget may have changed; return the size of the batches that stay.

        With `keep_begun`, those up to the last finished one stay, as far as the budget allows.
        """
        state, left = self._state, (self.options.max_simulations or np.inf) - self.tally.simulations
        begun = state.begun() if keep_begun else []
        state.pending, state.offset = begun[: np.searchsorted(np.cumsum(begun), left, "right")], 0
        return sum(state.pending)

    def follower(self, title: str, problem: Problem, options: Options, number: int, frugal: bool) -> "Run":
        """Return a later run, which has the same workers and is saved in the same checkpoint."""
        run = Run(problem, options, self.workers, title, self.draws, frugal=frugal)
        run._state = self._state.followers.setdefault(title, RunState(entropy_of(self.side_rng(9, number))))
        run._state.offset = 0  # rounds of a table count their own finished simulations
        if (save := self._save) is not None:
            run._save = lambda _: save(self._state)
        return run

    def spent_with_followers(self, before: str = "") -> int:
        """Count the simulations of this run and of the later ones, or of those `before` that with a given title."""
        later = itertools.takewhile(lambda pair: pair[0] != before, self._state.followers.items())
        return self.tally.simulations + sum(state.tally.simulations for _, state in later)

    def show_end(self, outcome: str = "") -> None:
        """Leave the progress bar's closing line, which starts with what the run made if that is given."""
        text = f"{self.tally.simulations:,} simulations"
        if self.stopped:
            text += f"; stopped ({self.stop_reason}) with a forecast of {rounded(self._left)} more"
        if outcome:
            text = f"{outcome}; {text}"
        elif not self.stopped:
            text = f"done; {text}"
        self.progress.finish(text, not self.stopped)

    def drive(self, phase: str, sampler: S) -> S:
        """Run a sampler, or its saved state from the checkpoint, until it finishes or the run stops."""
        state = self._state
        if self.stopped and phase not in state.phases:
            return sampler  # left unrecorded, so that a resumed run first finishes the phase before
        given, sampler = given_to(sampler), state.phases.setdefault(phase, sampler)
        vars(sampler).update(given)
        if not self.is_in(phase):
            return sampler  # a later phase has begun, so this one is done
        consistent = True
        try:
            with self._interrupts.installed():
                while not self.stopped:
                    if not state.pending:
                        consistent = False
                        with self._interrupts.deferred():
                            sizes = sampler.plan(self)
                            state.pending, state.offset = sizes or [], 0
                            consistent = True
                        if sizes is None:
                            break
                    self._left = max(sampler.forecast - state.offset, 0)  # it was made before the round
                    self._stop_if_hopeless(sampler.forecast)
                    start = time.monotonic()
                    self._round(sampler)
                    self._seconds_simulating += time.monotonic() - start
        except KeyboardInterrupt:
            self.stop("interrupted", "it was interrupted")
        except OutOfTimeError:
            self.stop("max_seconds", self._ran_out("max_seconds", "g") + self._sign_of_a_hang())
        finally:
            if self._save is not None and consistent:
                self._save(state)
        if state.early and consistent and self.stop_reason in ("interrupted", "max_seconds"):
            return self._with_early_results(phase)
        return sampler

    def _sign_of_a_hang(self) -> str:
        now = time.monotonic()
        waited, unlimited = now - self._last_absorbed, self.options.simulation_timeout is None
        if self.workers.parallel and unlimited and waited > max(_SUSPICIOUS_WAIT, (now - self.started) / 2):
            return f" after {waited:.0f} seconds of waiting for one batch (if it hangs, pass simulation_timeout=)"
        return ""

    def _with_early_results(self, phase: str) -> Any:
        """Go on with a copy of the state that has absorbed them. The checkpoint keeps them waiting for their turn."""
        saved = self._state
        shared = {id(value): value for value in given_to(saved.phases[phase]).values()}
        sampler = copy.deepcopy(saved.phases[phase], shared)
        self._state = replace(
            saved, tally=copy.copy(saved.tally), phases=saved.phases | {phase: sampler}, early={}
        )
        if (save := self._save) is not None:
            self._save = lambda _: save(saved)
        for key, size in zip(saved.keys(), saved.begun(), strict=False):
            if key in saved.early:
                result, tally = saved.early[key]
                sampler.absorb(result, size)
                self.tally.add(tally)
            else:
                sampler.leave_out(size)
        return sampler

    def _stop_if_hopeless(self, forecast: float) -> None:
        seconds = self._seconds_for(forecast)
        if time.monotonic() > self.deadline:
            raise OutOfTimeError
        reason = reason_to_give_up(
            self.tally, self._state.proposals, self.draws, self.options, forecast, seconds
        )
        if reason:
            self.stop(*reason)

    def _seconds_for(self, proposals: float) -> float:
        elapsed = time.monotonic() - self.started
        warm_up = _WARM_UP_SECONDS if self._proposed_here >= _WARM_UP_PROPOSALS else _LONG_WARM_UP
        known = self._proposed_here and elapsed > warm_up
        return proposals * elapsed / self._proposed_here if known else np.nan

    def _round(self, sampler: Sampler) -> None:
        state, sizes = self._state, self._state.pending.copy()
        if self.stopped or not sizes:
            return
        if self.options.max_simulations is not None:
            left = int(self.options.max_simulations) - self.tally.simulations
            if not state.proposals and 0 < left < sizes[0]:
                sizes = state.pending = [left]  # a budget this small should still return something
            sizes = sizes[: np.searchsorted(np.cumsum(sizes), left, "right")]
            if not sizes:
                self.stop("max_simulations", self._ran_out("max_simulations", ",.0f"))
                return
        # Another machine's clock means nothing here, so workers are timed from this side.
        policy = Policy(self.options.on_error == "reject", np.inf if self.workers.parallel else self.deadline)
        starts, keys = state.offset + np.cumsum([0, *sizes[:-1]]), state.keys()
        state.early = {key: state.early[key] for key in keys if key in state.early}
        missing = [i for i in range(len(sizes)) if keys[i] not in state.early]
        jobs = [
            partial(
                _run_batch, sampler.job(int(starts[i]), sizes[i]), state.entropy, state.streams + i, policy
            )
            for i in missing
        ]
        turn, self._last_absorbed = 0, time.monotonic()
        with closing(
            self.workers.as_finished(jobs, sum(sizes[i] for i in missing), self.deadline)
        ) as arrivals:
            for arrived in itertools.chain([{}], arrivals):
                state.early.update({keys[missing[i]]: outcome for i, outcome in arrived.items()})
                self._unsaved |= bool(arrived)
                if self.tally.lost or any(tally.lost for _, tally in arrived.values()):
                    self.workers.expect_deaths()
                while turn < len(sizes) and keys[turn] in state.early:
                    if self._absorb(sampler, keys[turn], sizes[turn]):
                        self._save_if_due()
                        return
                    turn += 1
                self._save_if_due()

    def _absorb(self, sampler: Sampler, key: str, size: int) -> bool:
        """Give the sampler the batch whose turn it is; True ends the round."""
        state = self._state
        with self._interrupts.deferred():
            result, tally = state.early.pop(key)
            enough = sampler.absorb(result, size)
            state.tally.add(tally)
            state.streams += 1
            state.proposals += size
            state.offset += size
            state.pending = state.pending[1:]
            if enough:
                state.pending, state.early = [], {}
        self._proposed_here += size
        self._left, self._last_absorbed = max(self._left - size, 0), time.monotonic()
        self.progress.update(
            sampler.status, state.tally.simulations, self._left, self._seconds_for(self._left)
        )
        return enough

    def _save_if_due(self) -> None:
        if self._save is not None and self._unsaved and (start := time.monotonic()) >= self._next_save:
            self._save(self._state)
            now, self._unsaved = time.monotonic(), False
            self._next_save = now + max(_SAVE_SECONDS, _SAVE_RATIO * (now - start))


class InterruptGuard:
    """While `installed`, the first Ctrl-C in a `deferred` block is raised at its end; a second one at once."""

    _deferring = _pending = False

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take over the signal, where that is possible."""
        original = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(original):
            yield
            return

        def handler(*details: Any) -> None:
            if self._deferring and not self._pending:
                self._pending = True
            else:
                original(*details)

        signal.signal(signal.SIGINT, handler)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, original)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Run a block to its end."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self._pending:
            raise KeyboardInterrupt
