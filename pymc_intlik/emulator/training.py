"""The rounds of simulation that close in on the data.

The emulator is a regression on the parameters, so it needs no weights for where they were chosen. A round only
has to put them where the likelihood matters. Each is drawn from the prior times a function of the emulator, which
leaves any parameter that the emulator ignores with its prior, as it must for its effect to count as noise.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from .._utils.numerics import resample
from .._utils.supervision import supervised
from .._utils.validation import Array
from ..findings import report
from ..model.reader import ModelReader
from ..proposals.adaptive import LogFactor, Weighted, weighted_draws
from ..proposals.proposal import Proposal
from ..results.base import Provenance
from ..simulation.checkpoint import given_by_the_call
from ..simulation.driver import Run
from ..simulation.options import Options, check_memory
from ..simulation.reporting import how_to_finish, noise_free_note, raise_no_draws, report_failures
from ..simulation.rounds import TableRounds
from ..simulation.start import start_run
from ..simulation.table import TWINS, simulate_at
from ..summaries.learned import as_request
from .fitted import Emulator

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

DEFAULT_BUDGET = 10_000  # at which the error of a curve is about 0.1 on ordinary problems
_LEAST_BUDGET = 100  # beside the trial calls: three small rounds
_FEWEST_TO_FIT = 30  # successful simulations in the region


Focus = Callable[[Emulator, Generator], LogFactor | None]


@dataclass
class Training(TableRounds):
    """Its rounds are to follow the tilt that `focus` makes of a rough emulator, if there is one."""

    in_region: Array = field(default_factory=lambda: np.empty(0, bool))  # of each simulation, done or planned
    proposal: Proposal | None = None
    learn: bool = given_by_the_call(False)
    focus: Focus | None = given_by_the_call()

    def describe(self, run: Run) -> str:
        """Return the progress bar's status."""
        return f"budget {run.options.max_simulations:,}, round {self.rounds}"

    def leave_out(self, size: int) -> None:
        """Drop the next planned simulations."""
        self.in_region = np.delete(self.in_region, slice(self.done, self.done + size))
        super().leave_out(size)

    def fit(self, run: Run, rng: Generator, rough: bool) -> Emulator:
        """Fit an emulator to the finished simulations in the region."""
        rows = np.flatnonzero(self.in_region[: self.done])
        rows = rows[:: len(rows) // _ROUGH_ROWS + 1] if rough else rows
        with np.errstate(all="ignore"):
            emulator = Emulator.fit(
                run.problem, self.noisy_table(run), rows, rng, rough=rough, learn=self.learn
            )
        return replace(emulator, proposal=self.proposal)

    def next_round(self, run: Run, left: int) -> Array:
        """Draw from the prior until a simulation has succeeded, and then from a rough emulator's posterior."""
        rng, problem, budget = run.rng(), run.problem, run.options.max_simulations or 0
        least = max(int(_ROUND * np.sqrt(budget)), _FEWEST_IN_ROUND)
        if self.table.succeeded.any():
            sample = self._narrow(run, rng, least)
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
        seconds = np.arange(1, min(2 * TWINS, size), 2)
        x[seconds] = x[seconds - 1]
        self.in_region, self.proposal = np.append(self.in_region, np.ones(size, bool)), sample.proposal
        return x

    def _narrow(self, run: Run, rng: Generator, least: int) -> Weighted:
        """Return draws for the next round, and cut the region down to where they lie."""
        emulator, tilt = self.fit(run, rng, rough=True), None
        if self.focus is not None and self.in_region.sum() >= _FOCUS_FROM * (
            run.options.max_simulations or 0
        ):
            tilt = self.focus(emulator, rng)
        wanted = max(least, int(_GROWTH * self.in_region.sum()))
        sample = emulator.draw(rng, wanted, tilt, _POWER if tilt is None else 1.0)
        if len(sample.x):
            levels = emulator.log_likelihood(sample.x[resample(rng, sample.weights, _ROUGH_ROWS)])
            self.in_region = emulator.log_likelihood(self.x) >= np.quantile(levels, _OUTSIDE) - _MARGIN
        return sample


@contextmanager
def start_emulation(reader: ModelReader, draws: int, options: Options, calls: Counter[str]) -> Iterator[Run]:
    """Check the call and yield its run, with every call of the simulator charged to its budget.

    `calls` counts the trial simulations.
    """
    learn = as_request(options.summaries)
    if learn is not None and learn.regressor is not None:
        raise ValueError('The emulator reduces summaries by its own regression. Pass summaries="learn".')
    budget = options.max_simulations
    budget = DEFAULT_BUDGET if budget is None or budget == float("inf") else int(budget)
    _require_budget(budget, 0)
    with supervised(options.simulation_timeout):  # reading a model can take trial calls
        check_memory(budget, reader.problem.observed.size + reader.problem.prior.size)
    options = replace(options, max_simulations=budget)
    with start_run(
        "Emulator", reader, options, draws, {}, jobs_in=simulate_at.__module__, frugal=True
    ) as run:
        trials = max(calls.values(), default=0)
        if not run.tally.simulations:
            _require_budget(budget, trials)
        left = max(budget - run.tally.simulations, 0) - run.replan(keep_begun=True)
        run.charge(min(trials, left))
        yield run


def train(run: Run, focus: Focus | None = None) -> tuple[Training, Emulator]:
    """Spend the budget, and fit the emulator to what has been simulated, also if the run stopped early."""
    learn = run.options.summaries is not None
    training = run.drive("emulator", Training.begin(run.problem, learn=learn, focus=focus))
    usable = training.in_region[: training.done] & training.table.succeeded
    if usable.sum() < _FEWEST_TO_FIT:
        if run.stop_reason == "interrupted" or not usable.any():
            raise_no_draws(run, trials=run.tally.simulations - training.done)
        raise RuntimeError(
            f"Only {usable.sum()} simulations near the data succeeded, too few to fit an emulator. Raise "
            "max_simulations or max_seconds, or move the priors to where the simulator works."
        )
    run.progress.note("fitting the emulator")
    return training, training.fit(run, run.side_rng(6), rough=False)


def provenance(run: Run, training: Training, emulator: Emulator) -> Provenance:
    """Return what a trace and a curve both say of the run that made them."""
    learned = emulator.summaries.columns is None
    sources = zip(run.problem.simulators, training.noise_sources or [], strict=False)
    return Provenance(
        sampler="emulator",
        summaries="learned" if learned else "model",
        n_simulations=run.tally.simulations,
        max_simulations=run.options.max_simulations,
        stop_reason=run.stop_reason,
        noise_free=noise_free_note([simulator for simulator, source in sources if source == "none"]),
        summary_error=emulator.summaries.error if learned else None,
    )


def _require_budget(budget: int, trials: int) -> None:
    if budget < _LEAST_BUDGET + trials:
        raise ValueError(
            f"max_simulations={budget} is too few for the emulator. Raise it: a good curve usually takes 2,000, and "
            f"a start takes {_LEAST_BUDGET} beyond the trial calls of the simulator."
        )


def report_run(run: Run, training: Training, outcome: str = "") -> None:
    """Close the progress bar, and report failed simulations and an early stop."""
    run.show_end(outcome)
    report_failures(run)
    if run.stopped:
        report(
            "stopped_early",
            f"Sampling stopped early because {run.stop_detail}, so the emulator has only {training.done:,} of its "
            f"{run.options.max_simulations:,} simulations. {how_to_finish(run)}",
        )
