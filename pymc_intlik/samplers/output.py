"""What every sampling call does after its algorithm: check the draws, adjust them, and make the trace."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.validation import Array
from .._utils.versions import Trace
from .._utils.weights import resample_evenly
from ..summaries.adjustment import adjust
from .engine.reporting import report_blur, report_early_stop, report_failures, report_misfit
from .engine.trace import build_trace
from .setup import SamplingCall
from .smc import Population


def check_population(call: SamplingCall, population: Population) -> None:
    """Warn of misfit, and of blur from the tolerance."""
    problem = call.run.problem
    if call.training is None:
        report_misfit(problem, population.likely_residuals(), population.metric.stored_columns(problem))
    else:
        report_misfit(problem, call.training.residuals, np.arange(problem.observed.size))
    report_blur(call.run, call.tolerance, population.particles, population.weights)


def adjusted(call: SamplingCall, x: Array, residuals: Array, weights: Array) -> Array:
    """Apply the regression adjustment if it was asked for."""
    return adjust(call.run.problem, x, residuals, weights) if call.run.options.adjust else x


def provenance(call: SamplingCall, population: Population, tolerance: float) -> dict[str, Any]:
    """Return what a trace and a curve both say of the run that made them."""
    return {
        "tolerance": float(tolerance) if population.metric.hard else "kernel",  # netCDF cannot store None
        "summaries": "model" if call.training is None else "learned",
        "n_simulations": call.run.tally.simulations,
        "stop_reason": call.run.stop_reason,
    }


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
    return finished_trace(call, population, x[rows], {"distance": particles.distance[rows]}, attrs)


def finished_trace(
    call: SamplingCall, population: Population, x: Array, stats: dict[str, Array], attrs: dict[str, Any]
) -> Trace:
    """Report on the run, and return the trace of draws `x` that have the population's target."""
    run, metric = call.run, population.metric
    attrs = attrs | provenance(call, population, population.tolerance) | {"n_failed": run.tally.failed}
    attrs |= {"adjusted": int(run.options.adjust), "constrained": int(call.reader.has_constraints())}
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
    report_early_stop(run, outcome, population.power)
    return build_trace(run.problem.prior, call.reader.labels, x, stats, attrs)
