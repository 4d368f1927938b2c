"""The rounds of simulation that close in on the data.

The emulator is a regression on the parameters, so it needs no weights for where they were chosen. A round only
has to put them where the likelihood matters. Each is drawn from the prior times a function of the emulator, which
leaves any parameter that the emulator ignores with its prior, as it must for its effect to count as noise.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from .._utils.numerics import resample
from .._utils.supervision import supervised
from .._utils.validation import Array
from ..abc.call import start_sampling
from ..model.reader import ModelReader
from ..problem.problem import Problem
from ..problem.simulator import counting_calls
from ..proposals.adaptive import weighted_draws
from ..proposals.proposal import Proposal
from ..simulation.driver import Run
from ..simulation.options import Options, batch_sizes, check_memory
from ..simulation.reporting import noise_sources, raise_no_draws
from ..simulation.table import simulate_at
from ..summaries.learned import as_request
from .chain import fit_emulator
from .fitted import Fitted

# A narrowing round has so many simulations times the root of the budget, and the first has half as many more.
_ROUND = 2.2
_FEWEST_IN_ROUND = 40  # with fewer, not even a straight line shows the way
_GROWTH = 0.7  # of the simulations in the region, that a round may add
_POWER = 0.35  # of the likelihood, which spreads a round 1.7 times as wide as the posterior
_OUTSIDE = 0.02  # share of a round that defines the edge of the region
_ROUGH_ROWS = 3000  # at most, which are enough to choose the next round
_MARGIN = 2.0  # log units below that edge, as a rough fit can be so far off there
_FOCUS_FROM = 0.12  # share of the budget in the region, from which rounds follow a quantity's curve
_LEAST_LAST = 0.3  # of a round: a smaller remainder joins it, as it would not be worth a fit of its own
_FIRST_LOOK = 16  # simulations, after which it is known whether there is noise
_NOISE_TRIALS = 9  # the most simulations that finding that out can take
# Pairs of simulations in each round that share their parameters, which shows any one summary that has no noise.
_TWINS = 4

DEFAULT_BUDGET = 10_000  # at which the error of a curve is about 0.1 on ordinary problems
_LEAST_BUDGET = 100  # beside the trial calls: three small rounds
_FEWEST_TO_FIT = 30  # successful simulations in the region
_MOST_SINGLES = 2048  # handed out at once, which is more than most clusters have workers


@dataclass
class Training:
    """The state of a run: the simulations that are done, and after them those that are planned."""

    x: Array
    summaries: Array  # NaN where a simulation failed
    in_region: Array
    learn: bool
    done: int = 0
    rounds: int = 0
    proposal: Proposal | None = None
    noise_sources: list[str] | None = None
    forecast: float = 0.0
    status: str = ""

    @classmethod
    def begin(cls, problem: Problem, learn: bool) -> Self:
        """Return the state before any simulation."""
        return cls(
            np.empty((0, problem.prior.size)), np.empty((0, problem.observed.size)), np.empty(0, bool), learn
        )

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch. A round's jobs are all made before its first result is absorbed."""
        return partial(simulate_at, self.x[self.done + start :][:size])

    def absorb(self, summaries: Array, size: int) -> bool:
        """Take a batch's result."""
        self.summaries[self.done : self.done + size] = summaries
        self.done += size
        return False

    def leave_out(self, size: int) -> None:
        """Drop the next planned simulations, so that later ones can be absorbed."""
        rows = slice(self.done, self.done + size)
        self.x, self.summaries, self.in_region = (
            np.delete(part, rows, axis=0) for part in (self.x, self.summaries, self.in_region)
        )

    def plan(self, run: Run) -> int | None:
        """Return how many of the planned simulations to run next, after planning a round if there are none."""
        budget = int(run.options.max_simulations or 0)
        succeeded = np.isfinite(self.summaries[: self.done]).all(axis=1)
        if self.noise_sources is None and succeeded.any() and budget - run.tally.simulations >= _NOISE_TRIALS:
            self._find_noise(run, self.x[: self.done][succeeded])
        self.forecast = left = budget - run.tally.simulations
        if left <= 0:
            return None
        if self.done == len(self.x):
            self._plan_round(run, budget, left)
        self.status = self.describe(budget)
        return min(len(self.x) - self.done, left, left if self.done else _FIRST_LOOK)

    def describe(self, budget: int) -> str:
        """Return the progress bar's status."""
        return f"budget {budget:,}, round {self.rounds}"

    def fit(self, run: Run, rng: Generator, rough: bool) -> Fitted:
        """Fit an emulator to the finished simulations in the region."""
        rows, problem = np.flatnonzero(self.in_region[: self.done]), run.problem
        rows = rows[:: len(rows) // _ROUGH_ROWS + 1] if rough else rows
        with np.errstate(all="ignore"):
            emulator = fit_emulator(
                problem, self.x[rows], self.with_kernel_noise(run, rows), rng, rough=rough, learn=self.learn
            )
        return Fitted(problem, emulator, rows, self.x[rows], self.proposal)

    def with_kernel_noise(self, run: Run, rows: Array) -> Array:
        """Return summaries, with noise from its simulator's kernel for each that has none of its own."""
        summaries, noise_free = self.summaries[rows], self.noise_free(run.problem)
        for i, (simulator, columns) in enumerate(run.problem.summary_columns):
            if noise_free[columns].any():
                rng = run.side_rng(5, i)
                draw = rng.laplace if simulator.kernel == "laplace" else rng.normal
                noise = simulator.epsilon * draw(size=(self.done, simulator.observed.size))[rows]
                summaries[:, columns] += noise * noise_free[columns]
        return summaries

    def noise_free(self, problem: Problem) -> Array:
        """Mark the summaries that have no noise: all of such a simulator, and any other on which all twins agree."""
        x, succeeded = self.x[: self.done], np.isfinite(self.summaries[: self.done, 0])
        twins = np.flatnonzero((x[:-1] == x[1:]).all(axis=1) & succeeded[:-1] & succeeded[1:])
        first, second = self.summaries[twins], self.summaries[twins + 1]
        marked = (first == second).all(axis=0)
        # Counts may agree by chance, and a constant needs no noise. Neither takes many values.
        for j in np.flatnonzero(marked):
            marked[j] = len(np.unique(first[:, j])) >= max(_TWINS, len(twins) / 2)
        for (_, columns), source in zip(problem.summary_columns, self.noise_sources or [], strict=False):
            marked[columns] |= source == "none"
        return marked

    def _find_noise(self, run: Run, x: Array) -> None:
        with counting_calls() as calls:
            sources = noise_sources(run, x)
        run.tally.simulations += max(calls.values(), default=0)
        for simulator, source in zip(run.problem.simulators, sources, strict=True):
            if source == "none" and callable(simulator.kernel):
                raise ValueError(
                    f"{simulator.name!r} has no noise of its own, so its kernel is the noise, and the emulator can "
                    'draw only from distance="gaussian" or "laplace". Add the noise in the simulator, or use SMC.'
                )
        self.noise_sources = sources

    def _plan_round(self, run: Run, budget: int, left: int) -> None:
        rng, problem = run.rng(), run.problem
        least = max(int(_ROUND * np.sqrt(budget)), _FEWEST_IN_ROUND)
        if np.isfinite(self.summaries).all(axis=1).any():
            fitted, tilt, power = self.fit(run, rng, rough=True), None, _POWER
            if run.focus is not None and self.in_region.sum() >= _FOCUS_FROM * budget:
                tilt = run.focus(fitted, rng)
                power = _POWER if tilt is None else 1.0
            sample = fitted.draw(rng, max(least, int(_GROWTH * self.in_region.sum())), tilt, power)
            if len(sample.x):  # otherwise the error below is raised
                levels = fitted.log_likelihood(sample.x[resample(rng, sample.weights, _ROUGH_ROWS)])
                self.in_region = fitted.log_likelihood(self.x) >= np.quantile(levels, _OUTSIDE) - _MARGIN
            size = max(least, int(_GROWTH * self.in_region.sum()))
        else:
            size = max(3 * least // 2, self.done)
            sample = weighted_draws(problem.prior, problem.log_exact, self.proposal, rng, size, self.x)
        if not len(sample.x):
            raise RuntimeError(
                "The Potentials, ordering or exact terms rule out nearly every draw of the prior. Revise the priors."
            )
        # The last round may be all that lies in the region, so it must be large enough to fit.
        if left - size < max(_LEAST_LAST * size, _FEWEST_IN_ROUND):
            size = left
        x = sample.x[rng.permutation(resample(rng, sample.weights, size))]
        seconds = np.arange(1, min(2 * _TWINS, size), 2)
        x[seconds] = x[seconds - 1]
        self._add_round(x)
        self.proposal = sample.proposal

    def _add_round(self, x: Array) -> None:
        self.x, self.in_region = np.vstack([self.x, x]), np.append(self.in_region, np.ones(len(x), bool))
        self.summaries = np.vstack([self.summaries, np.full((len(x), self.summaries.shape[1]), np.nan)])
        self.rounds += 1


@contextmanager
def start_emulation(reader: ModelReader, draws: int, options: Options, calls: Counter[str]) -> Iterator[Run]:
    """Check the call and return its run, resumed if there is a checkpoint. `calls` counts the trial simulations."""
    learn = as_request(options.summaries)
    if learn is not None and learn.regressor is not None:
        raise ValueError('The emulator reduces summaries by its own regression. Pass summaries="learn".')
    budget = options.max_simulations
    budget = DEFAULT_BUDGET if budget is None or budget == float("inf") else int(budget)
    _require_budget(budget, 0)
    with supervised(options.simulation_timeout):  # reading a model can take trial calls
        check_memory(budget, reader.problem.observed.size + reader.problem.prior.size)
    options = replace(options, max_simulations=budget, summaries=None)
    with start_sampling("Emulator", reader, None, draws, options, {}, frugal=True) as call:
        run, trials = call.run, max(calls.values(), default=0)
        if not run.tally.simulations:
            _require_budget(budget, trials)
        # The plan is in the state and the budget may have changed, so only batches that are under way stay.
        left, state = max(budget - run.tally.simulations, 0), run.state
        begun = state.begun()
        state.pending, state.offset = begun[: np.searchsorted(np.cumsum(begun), left, "right")], 0
        run.tally.simulations += min(trials, left - sum(state.pending))
        prepare_training(run, learn is not None)
        yield run


def prepare_training(run: Run, learn: bool) -> None:
    """Have the run train an emulator, which is to `learn` its summaries or not."""
    run.state.phases.setdefault("emulator", Training.begin(run.problem, False)).learn = learn
    run.batch_sizes = partial(_batch_sizes, run.options.on_error == "reject")


def train(run: Run) -> tuple[Training, Fitted]:
    """Spend the budget, and fit the emulator to what has been simulated, also if the run stopped early."""
    training = run.drive("emulator", run.state.phases["emulator"])
    usable = training.in_region[: training.done] & (training.summaries[: training.done, 0] < float("inf"))
    if usable.sum() < _FEWEST_TO_FIT:
        if run.stop_reason == "interrupted" or not usable.any():
            run.tally.simulations = training.done  # for the message, which is about those
            raise_no_draws(run)
        raise RuntimeError(
            f"Only {usable.sum()} simulations near the data succeeded, too few to fit an emulator. Raise "
            "max_simulations or max_seconds, or move the priors to where the simulator works."
        )
    run.progress.note("fitting the emulator")
    return training, training.fit(run, run.side_rng(6), rough=False)


def _require_budget(budget: int, trials: int) -> None:
    if budget < _LEAST_BUDGET + trials:
        raise ValueError(
            f"max_simulations={budget} is too few for the emulator. Raise it: a good curve usually takes 2,000, and "
            f"a start takes {_LEAST_BUDGET} beyond the trial calls of the simulator."
        )


def _batch_sizes(rejecting: bool, size: int, done: int, problem: Problem) -> list[int]:
    """Hand out simulations one by one, so that none that is finished can be lost, unless the simulator is batched."""
    if (
        problem.batched and not rejecting
    ):  # finding the draw that made a batch raise would run the others again
        return batch_sizes(size, done, problem)
    return [1] * min(size, _MOST_SINGLES)
