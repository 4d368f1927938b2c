"""What every sampling call does before its algorithm: read the model, resume, and learn summaries."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.errors import OutOfTimeError
from .._utils.progress import Progress
from .._utils.supervision import CAN_SUPERVISE, prepared, supervised
from .._utils.workers import Workers, one_blas_thread
from ..model.reader import CHECKED_DRAWS, ModelReader
from ..problem.fingerprint import problem_fingerprint
from ..problem.problem import Problem
from ..problem.quantity import Quantity
from ..problem.simulator import is_batched
from ..problem.simulator_checks import TRIAL_ROWS, check_batches, check_streams, trials_until
from ..problem.trial_runs import settle_padding
from ..proposals.proposal import Proposal
from ..summaries.request import as_request
from ..summaries.training import MOST_PARAMETERS
from . import importance
from .checkpoint_format import CLASSES, FORMAT
from .engine.checkpoint import Checkpoint
from .engine.distance import Metric
from .engine.driver import Run
from .engine.options import Options, Tolerance, check_memory, check_tolerance
from .engine.particles import Particles
from .engine.reporting import raise_no_draws
from .engine.trace import build_trace
from .smc import SMC, Population, stage_size
from .summary_learning import SummaryLearner

# Tolerance="auto" may spend so much per draw, for at least so many: seconds.
_AUTO_COST, _AUTO_DRAWS = 250, 1000
# Rows of a frugal call's trial batch: a share of its budget, and the fewest that can show a gross fault.
_TRIAL_SHARE, _FEWEST_TRIAL_ROWS = 0.01, 32
_LEAST_TRIAL_SECONDS = (
    10  # whatever max_seconds, so that a checkpoint can still be opened and its draws returned
)


@dataclass
class SamplingCall:
    """A run with its model, and the metric and first proposal that sampling starts from."""

    run: Run
    reader: ModelReader
    tolerance: Tolerance
    metric: Metric
    checkpoint: Checkpoint | None = None
    proposal: Proposal | None = None
    training: Particles | None = None  # of learned summaries
    noise_free: list[int] = field(default_factory=list)  # the Simulators whose kernel is their noise
    adjusted: bool = False

    @property
    def wanted(self) -> float | None:
        """The tolerance as a number: inf under the model's kernel, None while the sampler is to choose it."""
        if self.tolerance == "auto":
            return None
        return np.inf if self.tolerance is None else float(self.tolerance)

    def smc(
        self,
        draws: int,
        *,
        stages_for: int = 0,
        later_draws: int = 0,
        least_rate: float = 0,
        budget_share: float = 1,
    ) -> Population:
        """Walk from the prior to the tolerance, or carry on from the checkpoint; return the last valid sample.

        The early stages are sized for `draws`, or for `stages_for` draws if that is more.
        """
        run, phases = self.run, self.run.state.phases
        spent = phases["learn"].spent if "learn" in phases else 0
        left = (run.options.max_simulations or np.inf) - spent
        allowance = spent + min(_AUTO_COST * max(draws, _AUTO_DRAWS), budget_share * left)
        stage = stage_size(max(draws, stages_for), run.problem.prior.size, left)
        sampler = SMC(
            draws, stage, self.wanted, self.metric, allowance, later_draws, self.proposal, least_rate
        )
        if "smc" in phases:
            self._retarget(phases["smc"], sampler)
        return run.drive("smc", sampler).result() or self.fallback()

    def fallback(self) -> Population:
        """For a run that stopped with no draws of its own, return those within the training regions."""
        if self.training is None or not len(self.training):
            raise_no_draws(self.run)
        return Population(self.training, np.inf, float(not self.run.problem.exact_terms), self.metric, 0)

    def _retarget(self, saved: SMC, new: SMC) -> None:
        """Point a saved run at a smaller tolerance, more draws or another budget."""
        assert self.checkpoint is not None
        refusal = self.checkpoint.refusal
        if new.wanted is not None and new.wanted != saved.wanted:
            if saved.metric.scale is not None:
                raise refusal(
                    'has the scales that tolerance="auto" chose, so a number would mean something else'
                )
            if new.wanted > saved.tolerance or list(self.run.state.phases)[-1] != "smc":
                raise refusal(f"has reached tolerance {saved.tolerance:g} and cannot go to {new.wanted:g}")
            saved.wanted = new.wanted
        elif new.wanted is None and not saved.chose_tolerance and saved.wanted is not None:
            raise refusal(f'was made with tolerance={saved.wanted:g}, not "auto"')
        saved.draws, saved.stage_draws = new.draws, new.stage_draws


@contextmanager
def start_sampling(
    title: str,
    reader: ModelReader,
    tolerance: Tolerance,
    draws: int,
    options: Options,
    settings: dict[str, Any],
    quantities: Sequence[Quantity] = (),
    frugal: bool = False,
) -> Iterator[SamplingCall]:
    """Check the call and get it ready. A checkpoint must have the same `settings` and `quantities`.

    A `frugal` call pays for its trial simulations out of its budget, and so makes fewer.
    """
    check_tolerance(tolerance)
    learn, learn_for = as_request(options.summaries), []
    if learn is not None:
        tolerance = "auto" if tolerance is None else tolerance  # the kernel is not about learned summaries
        learn_for = [] if learn.var is None else reader.quantities(learn.var, MOST_PARAMETERS)
        if learn.regressor is not None and options.checkpoint is not None:
            raise ValueError('A checkpoint holds no pickles, and so no regressor. Use summaries="learn".')

    workers = Workers(options.cores or 1, options.executor, importance.__name__, options.simulation_timeout)
    timeout = _timeout_here(options, workers)
    with workers, one_blas_thread(), supervised(timeout):
        problem = reader.problem
        metric = Metric(tolerance is not None, all_residuals=options.adjust or tolerance == "auto")
        example = problem.prior.draw(np.random.default_rng(0), CHECKED_DRAWS)
        derived = sum(formula(example)[0][0].size for formula in reader.labels.deterministics.values())
        check_memory(
            draws, problem.prior.size + derived + 4 + (0 if learn else len(metric.stored_columns(problem)))
        )
        # Whatever could keep the trace from being made must fail now, not after the last simulation.
        build_trace(problem.prior, reader.labels, problem.prior.flatten(example)[None], {}, {})
        for simulator in problem.simulators:
            # Like reading the model, starting the process for trial calls is not charged to max_seconds.
            if options.simulation_timeout or options.checkpoint or frugal or is_batched(simulator.fn):
                prepared(simulator.fn)
        run = Run(problem, options, workers, Progress(title, options.progressbar), draws)
        call = SamplingCall(run, reader, tolerance, metric)
        with _trial_calls(run, timeout):
            if frugal:
                _frugal_trials(problem, options)
            else:
                settle_padding(problem)
                check_batches(problem)
            run.use(problem)  # with the padding that was found
            if workers.parallel or timeout is not None:
                check_streams(problem, whole=workers.parallel)
            if options.checkpoint is not None:
                settings = settings | {"sampler": title, "hard_cut": metric.hard, "adjust": options.adjust}
                settings |= {"summaries": learn and "learn"}
                fingerprint = problem_fingerprint(problem, [*quantities, *learn_for], 2 if frugal else 8)
                call.checkpoint = Checkpoint(Path(options.checkpoint), settings, fingerprint, FORMAT, CLASSES)
                resume(run, call.checkpoint)
        with run.progress:
            if learn is not None:
                run.quantities, run.regressor = [quantity.evaluate for quantity in learn_for], learn.regressor
                budget = options.max_simulations or np.inf
                learner = run.drive("learn", SummaryLearner.begin(problem.observed.size, budget))
                learner.check()
                call.training, call.proposal = learner.sample(), learner.proposal
                call.metric = replace(metric, learned=learner.distance)
            yield call


def _timeout_here(options: Options, workers: Workers) -> float | None:
    """Return the limit for simulations in this process, which a crash must not end if it has workers to lose."""
    has_processes = workers.parallel and not isinstance(options.executor, ThreadPoolExecutor)
    if options.simulation_timeout is None and has_processes and CAN_SUPERVISE:
        return np.inf
    return options.simulation_timeout


@contextmanager
def _trial_calls(run: Run, timeout: float | None) -> Iterator[None]:
    """Hold the block's simulations to `max_seconds`."""
    deadline = max(run.deadline, time.monotonic() + _LEAST_TRIAL_SECONDS)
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
    if (
        path is None or not Path(path).exists() or not Path(path).stat().st_size
    ):  # or they were checked before
        rows = np.clip(_TRIAL_SHARE * (options.max_simulations or np.inf), _FEWEST_TRIAL_ROWS, TRIAL_ROWS)
        check_batches(problem, 2 * int(rows / 2))


def resume(run: Run, checkpoint: Checkpoint) -> None:
    """Give the run the checkpoint's state, if there is one, and have it save there."""
    if (state := checkpoint.load()) is not None:
        if run.options.random_seed is not None and state.entropy != run.state.entropy:
            raise checkpoint.refusal("was made with another random_seed")
        run.state = state
    run.save = checkpoint.save
    run.save(run.state)  # a folder that cannot be written to should fail now
