"""What every ABC call does around its algorithm: learn summaries before, and check and adjust the draws after."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.numerics import resample_evenly
from .._utils.validation import Array
from .._utils.versions import Trace
from ..findings import advice, closer_match, or_cheaper, or_emulator, pass_on, report
from ..model.reader import ModelReader
from ..problem.problem import recheck
from ..problem.quantity import Quantity
from ..proposals.proposal import Proposal
from ..results.base import Provenance
from ..simulation.driver import Run
from ..simulation.options import Options, Tolerance, check_tolerance
from ..simulation.reporting import (
    how_to_finish,
    kernel_findings,
    misfit_findings,
    noise_findings,
    noise_free_note,
    noise_sources,
    raise_no_draws,
    report_failures,
)
from ..simulation.start import start_run
from ..simulation.trace import build_trace
from ..summaries.adjustment import adjust, explained_share
from ..summaries.learned import as_request
from ..summaries.training import MOST_PARAMETERS
from ..thresholds import POSTERIOR_BLUR_AUTO, POSTERIOR_BLUR_UNSET
from ..vectorize.program import rechecking
from . import batches
from .batches import Metric, Particles, scalable
from .smc import SMC, Population, stage_size
from .summary_learning import SummaryLearner

# Tolerance="auto" may spend so much per draw, for at least so many: seconds.
_AUTO_COST, _AUTO_DRAWS = 250, 1000

_MOST_RESIDUALS = 32  # kept with each draw; ABC cannot match nearly so many noisy summaries


@dataclass
class SamplingCall:
    """A run with its model, and the metric and first proposal that sampling starts from."""

    run: Run
    reader: ModelReader
    tolerance: Tolerance
    metric: Metric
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
        run = self.run
        spent = learner.spent if (learner := run.phase("learn")) else 0
        left = (run.options.max_simulations or np.inf) - spent
        allowance = spent + min(_AUTO_COST * max(draws, _AUTO_DRAWS), budget_share * left)
        stage = stage_size(max(draws, stages_for), run.problem.prior.size, left)
        sampler = SMC(
            draws, stage, self.wanted, self.metric, allowance, later_draws, self.proposal, least_rate
        )
        if saved := run.phase("smc"):
            self._retarget(saved, sampler)
        return run.drive("smc", sampler).result() or self.fallback()

    def fallback(self) -> Population:
        """For a run that stopped with no draws of its own, return those within the training regions."""
        if self.training is None or not len(self.training):
            raise_no_draws(self.run)
        return Population(self.training, np.inf, float(not self.run.problem.exact_terms), self.metric, 0)

    def _retarget(self, saved: SMC, new: SMC) -> None:
        """Point a saved run at a smaller tolerance, more draws or another budget."""
        assert self.run.checkpoint is not None
        refusal = self.run.checkpoint.refusal
        if new.wanted is not None and new.wanted != saved.wanted:
            if saved.metric.scale is not None:
                raise refusal(
                    'has the scales that tolerance="auto" chose, so a number would mean something else'
                )
            if new.wanted > saved.tolerance or not self.run.is_in("smc"):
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
) -> Iterator[SamplingCall]:
    """Check the call and get it ready. A checkpoint must have the same `settings` and `quantities`."""
    check_tolerance(tolerance)
    learn, learn_for = as_request(options.summaries), []
    if learn is not None:
        tolerance = "auto" if tolerance is None else tolerance  # the kernel is not about learned summaries
        learn_for = [] if learn.var is None else reader.quantities(learn.var, MOST_PARAMETERS)
        if learn.regressor is not None and options.checkpoint is not None:
            raise ValueError('A checkpoint holds no pickles, and so no regressor. Use summaries="learn".')

    metric = Metric(tolerance is not None, all_residuals=options.adjust or tolerance == "auto")
    settings = settings | {"hard_cut": metric.hard, "adjust": options.adjust, "summaries": learn and "learn"}
    residuals = 0 if learn else metric.most_stored
    start = start_run(
        title,
        reader,
        options,
        draws,
        settings,
        [*quantities, *learn_for],
        jobs_in=batches.__name__,
        residuals=residuals,
    )
    with start as run:
        call = SamplingCall(run, reader, tolerance, metric)
        if learn is not None:
            size, budget = run.problem.observed.size, options.max_simulations or np.inf
            learner = run.drive("learn", SummaryLearner.begin(size, budget, learn_for, learn.regressor))
            learner.check()
            call.training, call.proposal = learner.sample(run.problem), learner.proposal
            call.metric = replace(metric, learned=learner.distance)
        yield call


def check_population(call: SamplingCall, population: Population, parameters_matter: bool = True) -> None:
    """Check the model's programs at the final draws, and report faulty noise and of misfit.

    If the `parameters_matter`, as they do in a trace, also report a tolerance that widens their posterior.
    """
    run, problem, particles = call.run, call.run.problem, population.particles
    recheck(problem, particles.x, particles.residuals if call.training is None else None)
    pass_on(noise_findings(run, sources := noise_sources(run, particles.x)))
    # Otherwise the user gave no kernel to be the noise.
    if call.tolerance != "auto" and call.training is None:
        call.noise_free = [i for i, source in enumerate(sources) if source == "none"]
    if call.training is not None:
        pass_on(misfit_findings(problem, call.training.residuals, np.arange(problem.observed.size)))
    else:
        columns, residuals = population.metric.stored_columns(problem), population.likely_residuals()
        # Data lie off a noise-free simulator by their noise, which is no misfit once the tolerance is reached.
        noisy = _noisy_columns(call, columns) | (population.tolerance > (call.wanted or 0) and run.stopped)
        pass_on(misfit_findings(problem, residuals[:, noisy], columns[noisy]))
        for i in call.noise_free if call.tolerance is None and population.power == 1 else ():
            simulator, span = problem.summary_columns[i]
            own = (columns >= span.start) & (columns < span.stop)
            epsilon = problem.epsilon[columns[own]]
            pass_on(kernel_findings(simulator, residuals[:, own], epsilon, problem.prior.size))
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
        flat = flat + (call.run.problem.observed - call.metric.learned.offset(call.run.problem.observed))
        return regions[-1].ridge.predict(regions[-1].features(flat)).reshape(*residuals.shape[:-1], -1)
    return residuals @ residual_map(call, population)


def adjusted(call: SamplingCall, x: Array, residuals: Array, weights: Array) -> Array:
    """Apply the regression adjustment if it was asked for."""
    moved = adjust(call.run.problem, x, residuals, weights) if call.run.options.adjust else x
    call.adjusted = moved is not x
    return moved


def provenance(call: SamplingCall, population: Population, tolerance: float) -> Provenance:
    """Return what a trace and a curve both say of the run that made them."""
    learned = None if call.training is None else call.metric.learned.summary
    return Provenance(
        tolerance=float(tolerance) if population.metric.hard else "kernel",  # netCDF cannot store None
        summaries="model" if call.training is None else "learned",
        n_simulations=call.run.tally.simulations,
        stop_reason=call.run.stop_reason,
        noise_free=noise_free_note([call.run.problem.simulators[i] for i in call.noise_free]),
        summary_error=None if learned is None else learned.error,
    )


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
    run = call.run
    reached = f"tolerance {population.tolerance:.4g}" if population.metric.hard else "the model's kernel"
    outcome = f"{x.shape[0] * x.shape[1]:,} draws at {reached}"
    run.show_end(outcome)
    report_failures(run)
    at_tolerance = call.wanted is not None and population.tolerance <= call.wanted and population.power == 1
    report_early_stop(run, outcome, population.power, at_tolerance)
    return population_trace(call, population, x, stats, attrs)


def population_trace(
    call: SamplingCall, population: Population, x: Array, stats: dict[str, Array], attrs: dict[str, Any]
) -> Trace:
    """Return the same trace, with the findings of the call so far."""
    run, metric = call.run, population.metric
    attrs = (
        attrs | provenance(call, population, population.tolerance).entries() | {"n_failed": run.tally.failed}
    )
    attrs |= {"adjusted": int(call.adjusted), "constrained": int(call.reader.has_constraints())}
    if population.power < 1:
        attrs["kernel_power"] = population.power
    if metric.scale is not None:
        for simulator, columns in run.problem.summary_columns:
            scale = metric.scale[columns]
            attrs[f"scales_{simulator.name}"] = scale if len(scale) > 1 else float(scale[0])
    if (residuals := stats.pop("residual")).size:  # a chain that the first release began has kept none
        stats["residual"] = kept_residuals(call, population, residuals)
    with rechecking():  # a Deterministic that differs from PyTensor's is simply computed by PyTensor
        return build_trace(run.problem.prior, call.reader.labels, x, stats, attrs)


def report_early_stop(run: Run, outcome: str, power: float, at_tolerance: bool) -> None:
    """Report it if the run stopped short, with the `outcome` that it has; `at_tolerance` if it only lacks draws."""
    if power < 1:
        outcome += f", with the kernel and exact terms only raised to the power {power:.3g}"
    if run.stopped:
        alternative = "" if at_tolerance else or_emulator(run.stop_reason)
        report(
            "stopped_early",
            f"Sampling stopped early because {run.stop_detail}. The trace has {outcome}; the smallest "
            f"distance seen was {run.tally.smallest:.4g}. "
            f"{how_to_finish(run)}{or_cheaper(run.stop_reason)}{alternative}",
        )


def report_blur(run: Run, tolerance: Tolerance, particles: Particles, weights: np.ndarray) -> None:
    """Report it if a tolerance that the user did not choose widens the posterior by much; curves judge their own."""
    unset = tolerance is None and any(s.epsilon_unset for s in run.problem.simulators)
    if not (unset or tolerance == "auto") or run.stopped or run.options.adjust:
        return
    share = explained_share(run.problem.prior, particles.x, particles.residuals, weights) or 0
    if unset and share > POSTERIOR_BLUR_UNSET:
        report(
            "blurred_posterior",
            f"The Simulator's default epsilon of 1 accounts for {share:.0%} of a parameter's posterior "
            'variance, so intervals will be far too wide. Pass tolerance="auto" or a number, or set epsilon.',
        )
    elif not unset and share > POSTERIOR_BLUR_AUTO:
        rescaled = run.options.summaries is None and scalable(run.problem).any()
        closer = closer_match(tolerance, bool(rescaled))
        report(
            "blurred_posterior",
            f'tolerance="auto" chose what it could afford, and that still accounts for {share:.0%} of a '
            f"parameter's posterior variance. Pass adjust=True, or {closer}. Check the result with "
            f"compare_tolerances. {advice().emulator}",
        )
