"""What every sampling call does after its algorithm: check the draws, adjust them, and make the trace."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.validation import Array
from .._utils.versions import Trace
from .._utils.weights import resample_evenly
from ..problem.recheck import recheck
from ..summaries.adjustment import adjust
from ..vectorize.program import rechecking
from .engine.noise import check_noise_model, noise_free_simulators, noise_sources
from .engine.reporting import report_blur, report_early_stop, report_failures, report_misfit
from .engine.trace import build_trace
from .setup import SamplingCall
from .smc import Population

_MOST_RESIDUALS = 32  # kept with each draw; ABC cannot match nearly so many noisy summaries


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
