"""Gets a run of the emulator ready, with every call of the simulator charged to its budget."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ..._utils.supervision import supervised
from ...emulator.posterior import Fitted
from ...model.reader import ModelReader
from ...problem.problem import Problem
from ...summaries.request import as_request
from ..emulator_training import Training
from ..engine.budget import batch_sizes
from ..engine.driver import Run
from ..engine.options import Options, check_memory
from ..engine.reporting import raise_no_draws
from ..setup import start_sampling

DEFAULT_BUDGET = 10_000  # at which the error of a curve is about 0.1 on ordinary problems
_LEAST_BUDGET = 100  # beside the trial calls: three small rounds
_FEWEST_TO_FIT = 30  # successful simulations in the region
_MOST_BATCHES = 2048  # handed out at once, which is more than most clusters have workers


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
    return [1] * min(size, _MOST_BATCHES)
