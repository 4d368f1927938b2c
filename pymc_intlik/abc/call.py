"""What every ABC call does around its algorithm: learn summaries before, and check and adjust the draws after."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.numerics import resample_evenly
from .._utils.progress import Progress
from .._utils.supervision import CAN_SUPERVISE, prepared, supervised
from .._utils.validation import Array, OutOfTimeError
from .._utils.versions import Trace
from .._utils.workers import Workers, one_blas_thread
from ..findings import AUTO_UNITS, advice, closer_match, or_cheaper, or_emulator, warn
from ..model.reader import CHECKED_DRAWS, ModelReader
from ..problem.fingerprint import problem_fingerprint
from ..problem.problem import Problem, recheck
from ..problem.quantity import Quantity
from ..problem.simulator import is_batched
from ..problem.trial_runs import TRIAL_ROWS, check_batches, check_streams, settle_padding, trials_until
from ..proposals.proposal import Proposal
from ..simulation.checkpoint import Checkpoint
from ..simulation.driver import Run
from ..simulation.options import Options, Tolerance, check_memory, check_tolerance
from ..simulation.reporting import (
    check_noise_model,
    how_to_finish,
    noise_free_simulators,
    noise_sources,
    raise_no_draws,
    report_failures,
    report_misfit,
)
from ..simulation.trace import build_trace
from ..summaries.adjustment import adjust, explained_share
from ..summaries.learned import as_request
from ..summaries.training import MOST_PARAMETERS
from ..vectorize.program import rechecking
from . import batches
from .batches import Metric, Particles, scalable
from .smc import SMC, Population, stage_size
from .summary_learning import SummaryLearner

# Tolerance="auto" may spend so much per draw, for at least so many: seconds.
_AUTO_COST, _AUTO_DRAWS = 250, 1000
# Rows of a frugal call's trial batch: a share of its budget, and the fewest that can show a gross fault.
_TRIAL_SHARE, _FEWEST_TRIAL_ROWS = 0.01, 32
# Whatever max_seconds, so that a checkpoint can still be opened and its draws returned.
_LEAST_TRIAL_SECONDS = 10

_MOST_RESIDUALS = 32  # kept with each draw; ABC cannot match nearly so many noisy summaries


_BLUR_UNSET, _BLUR_AUTO = 0.55, 0.3  # of a variance: intervals are 1.5 and 1.2 times too wide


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

    workers = Workers(options.cores or 1, options.executor, batches.__name__, options.simulation_timeout)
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
                call.checkpoint = Checkpoint(Path(options.checkpoint), settings, fingerprint)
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


def check_population(call: SamplingCall, population: Population, parameters_matter: bool = True) -> None:
    """Check the model's programs at the final draws, and warn of faulty noise and of misfit.

    If the `parameters_matter`, as they do in a trace, also warn of a tolerance that widens their posterior.
    """
    run, problem, particles = call.run, call.run.problem, population.particles
    recheck(problem, particles.x, particles.residuals if call.training is None else None)
    noise_free = noise_free_simulators(run, noise_sources(run, particles.x))
    # Otherwise the user gave no kernel to be the noise.
    if call.tolerance != "auto" and call.training is None:
        call.noise_free = noise_free
    if call.training is not None:
        report_misfit(problem, call.training.residuals, np.arange(problem.observed.size))
    else:
        columns, residuals = population.metric.stored_columns(problem), population.likely_residuals()
        # Data lie off a noise-free simulator by their noise, which is no misfit once the tolerance is reached.
        noisy = _noisy_columns(call, columns) | (population.tolerance > (call.wanted or 0) and run.stopped)
        report_misfit(problem, residuals[:, noisy], columns[noisy])
        for i in call.noise_free if call.tolerance is None and population.power == 1 else ():
            simulator, span = problem.summary_columns[i]
            own = (columns >= span.start) & (columns < span.stop)
            check_noise_model(simulator, residuals[:, own], problem.epsilon[columns[own]], problem.prior.size)
    if parameters_matter and not call.noise_free:
        report_blur(run, call.tolerance, particles, population.weights)


def _noisy_columns(call: SamplingCall, columns: Array) -> Array:
    noisy = np.ones(len(columns), dtype=bool)
    for _, span in [call.run.problem.summary_columns[i] for i in call.noise_free]:
        noisy &= (columns < span.start) | (columns >= span.stop)
    return noisy


def residual_map(call: SamplingCall, population: Population, most: int = _MOST_RESIDUALS) -> Array:
    """Return the matrix that reduces the draws' residuals to those from which a curve judges its blur.

    Of many, it keeps the leading principal components: a direction in which the tolerance matters varies more.
    """
    residuals, problem, metric = population.particles.residuals, call.run.problem, population.metric
    matrix = np.eye(residuals.shape[1])
    if call.training is None:
        columns = metric.stored_columns(problem)
        scale = (problem.epsilon if metric.scale is None else metric.scale)[columns]
        matrix = (matrix / scale)[:, _noisy_columns(call, columns)]
    if matrix.shape[1] <= most:
        return matrix
    scaled = (residuals @ matrix).clip(-1e100, 1e100)
    return matrix @ np.linalg.eigh((scaled.T * population.weights) @ scaled)[1][:, -most:]


def kept_residuals(call: SamplingCall, population: Population, residuals: Array) -> Array:
    """Reduce residuals, which have a last axis of summaries, to those from which a curve judges its blur."""
    if population.particles is call.training and (regions := call.metric.learned.regions):
        flat = residuals.reshape(-1, residuals.shape[-1])  # the raw summaries are too far from normal
        return regions[-1].ridge.predict(regions[-1].features(flat)).reshape(*residuals.shape[:-1], -1)
    return residuals @ residual_map(call, population)


def adjusted(call: SamplingCall, x: Array, residuals: Array, weights: Array) -> Array:
    """Apply the regression adjustment if it was asked for."""
    moved = adjust(call.run.problem, x, residuals, weights) if call.run.options.adjust else x
    call.adjusted = moved is not x
    return moved


def provenance(call: SamplingCall, population: Population, tolerance: float) -> dict[str, Any]:
    """Return what a trace and a curve both say of the run that made them."""
    attrs = {
        "tolerance": float(tolerance) if population.metric.hard else "kernel",  # netCDF cannot store None
        "summaries": "model" if call.training is None else "learned",
        "n_simulations": call.run.tally.simulations,
        "stop_reason": call.run.stop_reason,
    }
    if call.noise_free:
        names = ", ".join(call.run.problem.simulators[i].name for i in call.noise_free)
        attrs["noise_free"] = f"{names}: the kernel is the noise model, not a blur"
    if call.training is not None and call.metric.learned.summary is not None:
        attrs["summary_error"] = call.metric.learned.summary.error
    return attrs


def resampled_trace(
    call: SamplingCall, population: Population, draws: int, chains: int, **attrs: Any
) -> Trace:
    """Resample a weighted population, to no more draws than its effective size."""
    particles, weights, size = population.particles, population.weights, population.size
    chains = min(chains, int(size + 1e-6))
    draws = min(draws, int(size + 1e-6) // chains)
    rows = resample_evenly(call.run.side_rng(0), particles.x, weights, chains * draws).reshape(chains, draws)
    check_population(call, population)
    x = adjusted(call, particles.x, particles.residuals, weights)
    if population.tolerance == np.inf and particles is not call.training:
        population = replace(population, tolerance=particles.distance.max())
    attrs |= {
        "effective_draws": size,
        "acceptance_rate": min(1.0, len(particles) / max(population.proposals, 1)),
    }
    stats = {"distance": particles.distance[rows], "residual": particles.residuals[rows]}
    return finished_trace(call, population, x[rows], stats, attrs)


def finished_trace(
    call: SamplingCall, population: Population, x: Array, stats: dict[str, Array], attrs: dict[str, Any]
) -> Trace:
    """Report on the run, and return the trace of draws `x` that have the population's target."""
    run, metric = call.run, population.metric
    attrs = attrs | provenance(call, population, population.tolerance) | {"n_failed": run.tally.failed}
    attrs |= {"adjusted": int(call.adjusted), "constrained": int(call.reader.has_constraints())}
    if population.power < 1:
        attrs["kernel_power"] = population.power
    if metric.scale is not None:
        for simulator, columns in run.problem.summary_columns:
            scale = metric.scale[columns]
            attrs[f"scales_{simulator.name}"] = scale if len(scale) > 1 else float(scale[0])
    reached = f"tolerance {population.tolerance:.4g}" if metric.hard else "the model's kernel"
    outcome = f"{x.shape[0] * x.shape[1]:,} draws at {reached}"
    run.show_end(outcome)
    report_failures(run)
    at_tolerance = call.wanted is not None and population.tolerance <= call.wanted and population.power == 1
    report_early_stop(run, outcome, population.power, at_tolerance)
    if (residuals := stats.pop("residual")).size:  # a chain that the first release began has kept none
        stats["residual"] = kept_residuals(call, population, residuals)
    with rechecking():  # a Deterministic that differs from PyTensor's is simply computed by PyTensor
        return build_trace(run.problem.prior, call.reader.labels, x, stats, attrs)


def report_early_stop(run: Run, outcome: str, power: float, at_tolerance: bool) -> None:
    """Warn if the run stopped short, with the `outcome` that it has; `at_tolerance` if it only lacks draws."""
    if power < 1:
        outcome += f", with the kernel and exact terms only raised to the power {power:.3g}"
    if run.stopped:
        alternative = "" if at_tolerance else or_emulator(run.stop_reason)
        warn(
            f"Sampling stopped early because {run.stop_detail}. The trace has {outcome}; the smallest "
            f"distance seen was {run.tally.smallest:.4g}. "
            f"{how_to_finish(run)}{or_cheaper(run.stop_reason)}{alternative}"
        )


def report_blur(run: Run, tolerance: Tolerance, particles: Particles, weights: np.ndarray) -> None:
    """Warn if a tolerance that the user did not choose widens the posterior by much; curves judge their own."""
    unset = tolerance is None and any(s.epsilon_unset for s in run.problem.simulators)
    if not (unset or tolerance == "auto") or run.stopped or run.options.adjust:
        return
    share = explained_share(run.problem.prior, particles.x, particles.residuals, weights) or 0
    if unset and share > _BLUR_UNSET:
        warn(
            f"The Simulator's default epsilon of 1 accounts for {share:.0%} of a parameter's posterior "
            'variance, so intervals will be far too wide. Pass tolerance="auto" or a number, or set epsilon.'
        )
    elif not unset and share > _BLUR_AUTO:
        rescaled = run.options.summaries is None and scalable(run.problem).any()
        closer = closer_match(AUTO_UNITS if rescaled else {"tolerance": tolerance})
        warn(
            f'tolerance="auto" chose what it could afford, and that still accounts for {share:.0%} of a '
            f"parameter's posterior variance. Pass adjust=True, or {closer}. Check the result with "
            f"compare_tolerances. {advice().emulator}"
        )
