"""`sample_emulator`, and what its trace keeps: simulations, errors, and the evidence for the checks."""

import json
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._utils.random_streams import Seed
from .._utils.validation import Array, Path, check_count
from .._utils.versions import Trace, group
from ..findings import each_warning_once, warn
from ..model.reader import Model, ModelReader
from ..problem.prior import Prior
from ..problem.quantity import Labels, labelled
from ..problem.simulator import counting_calls
from ..simulation.driver import Run
from ..simulation.options import Options
from ..simulation.trace import build_trace, read_stats
from ..vectorize.program import rechecking
from .checks import Counts, Evidence, check_second_estimate, findings, gather_evidence, report_run
from .fitted import Fitted
from .training import Training, start_emulation, train

_MOST_CHECKED = 30  # parameters that get a second estimate here; a curve makes its own for any quantity

_ERROR_CHUNK = 20_000  # draws whose errors are computed at once
# Log units of error, far beyond those that are warned of; more could overflow single precision.
_HOPELESS = 100.0


@each_warning_once()
def sample_emulator(
    draws: int = 10_000,
    *,
    max_simulations: float | None = None,
    chains: int = 2,
    model: Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_seconds: float | None = None,
    simulation_timeout: float | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    executor: Any = None,
    checkpoint: Path | None = None,
    summaries: Any = None,
) -> Trace:
    """Sample the posterior from a few thousand simulations, by fitting the law of the summaries.

    Rounds of simulations close in on the data. A regression of the summaries on the parameters, the emulator,
    is fitted to them and then stands in for the likelihood, so there is no tolerance. It checks itself, and
    warns where it cannot be trusted.

    Parameters
    ----------
    draws, chains : int
        Draws per chain, and chains. They cost no simulations.
    max_simulations : int, optional
        The number of runs of each simulator, trial calls included. The default is 10,000.
    max_seconds : float, optional
        Stop simulating after this long. The fit that follows takes a few seconds more.
    checkpoint : path, optional
        A file that keeps every finished simulation. A later call carries on from it, also to a larger budget.
    summaries : "learn", optional
        Reduce the summaries to predictions of the parameters, as is done anyway for a long vector.
    model, random_seed, cores, progressbar, simulation_timeout, on_error, executor
        As for `sample_smc_abc`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With the groups of the other samplers, every simulation in `simulations`, and `emulator_check`. From it,
        `integrated_likelihood` makes a curve for any quantity, whose band includes the emulator's error.

    See Also
    --------
    plot_emulator_check : Shows the checks.
    fit_likelihood : With ``sampler="emulator"``, spends the simulations on one quantity.

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_emulator(max_simulations=4000, **options)
    >>> float(trace.posterior["rate_x"].mean())
    2.2
    """
    check_count("draws", draws)
    check_count("chains", chains)
    options = Options(
        random_seed,
        cores,
        progressbar,
        max_simulations,
        max_seconds,
        on_error,
        executor,
        checkpoint,
        summaries,
        simulation_timeout=simulation_timeout,
    )
    with (
        counting_calls() as calls,
        start_emulation(reader := ModelReader(model), draws * chains, options, calls) as run,
    ):
        training, fitted = train(run)
        prior, rng = run.problem.prior, run.side_rng(7)
        x, size = fitted.equal_draws(rng, draws, chains)
        flat, evidence = x.reshape(-1, prior.size), gather_evidence(fitted, rng)
        found = findings(run, training, fitted, evidence, flat)
        report_run(run, training, f"{len(flat):,} draws")
        if x.shape[1] < draws:
            warn(
                f"The emulator's posterior is hard to sample by importance, so the trace has only {len(flat):,} draws. "
                "Reparameterise the model, for instance with non-centred effects, or give each prior a density."
            )
        for message in found:
            warn(message)
        if not found and (worst := worst_parameter(prior, fitted.x, evidence)):
            check_second_estimate(*worst)

        stats = {
            name: a.reshape(*x.shape[:2], *a.shape[1:]) for name, a in draw_statistics(fitted, flat).items()
        }
        attrs = provenance(run, training, fitted) | {"n_failed": run.tally.failed, "effective_draws": size}
        attrs |= {"n_rounds": training.rounds, "constrained": int(reader.has_constraints())}
        with rechecking():  # a Deterministic that differs from PyTensor's is simply computed by PyTensor
            groups = record_groups(training, fitted, reader.labels, evidence, found)
            trace = build_trace(prior, reader.labels, x, stats, attrs, groups)
        trace.posterior.attrs["sampler"] = "emulator"  # so that it is not taken for exact without the rest
        return trace


def worst_parameter(prior: Prior, x: Array, evidence: Evidence) -> tuple[str, Counts] | None:
    """Return the parameter whose second estimate differs most, of the scalars and the first elements of the rest."""
    elements = [
        (var.name + (str(list(index)) if index else ""), x[:, var.columns][:, i])
        for var in sorted(prior.variables, key=lambda var: var.example.size)
        for i, index in enumerate(np.ndindex(var.example.shape))
    ]
    checked = [(name, evidence.second_estimate(psi)) for name, psi in elements[:_MOST_CHECKED]]
    return max(
        ((name, c) for name, c in checked if c is not None), key=lambda pair: pair[1].gap, default=None
    )


def draw_statistics(fitted: Fitted, x: Array) -> dict[str, Array]:
    """Return, for draws `x`, replicates of the error in the log likelihood and whether it is extrapolated."""
    errors, extrapolated = [], []
    for start in range(0, len(x), _ERROR_CHUNK):
        columns = fitted.columns(x[start : start + _ERROR_CHUNK])
        with np.errstate(all="ignore"):
            errors.append(fitted.emulator.log_likelihood_errors(columns).clip(-_HOPELESS, _HOPELESS))
        extrapolated.append(fitted.emulator.extrapolated(columns))
    return {
        "emulator_error": np.concatenate(errors, dtype="float32"),
        "extrapolated": np.concatenate(extrapolated),
    }


def provenance(run: Run, training: Training, fitted: Fitted) -> dict[str, Any]:
    """Return what a trace and a curve both say of the run that made them."""
    summaries = fitted.emulator.summaries
    attrs = {
        "sampler": "emulator",
        "summaries": "learned" if summaries.columns is None else "model",
        "n_simulations": run.tally.simulations,
        "max_simulations": run.options.max_simulations,
        "stop_reason": run.stop_reason,
    }
    sources = zip(run.problem.simulators, training.noise_sources or [], strict=False)
    if names := ", ".join(simulator.name for simulator, source in sources if source == "none"):
        attrs["noise_free"] = f"{names}: the kernel is the noise model, not a blur"
    if summaries.columns is None:
        attrs["summary_error"] = summaries.error
    return attrs


def record_groups(
    training: Training, fitted: Fitted, labels: Labels, evidence: Evidence, findings: list[str]
) -> dict[str, xr.Dataset]:
    """Return the groups `simulations` and `emulator_check`."""
    problem, done = fitted.problem, training.done
    values = problem.prior.unflatten(training.x[:done])
    with np.errstate(all="ignore"):
        values |= {name: formula(values)[0] for name, formula in labels.deterministics.items()}
    for simulator, columns in problem.summary_columns:
        values[f"{simulator.name}_summary"] = training.summaries[:done, columns].reshape(
            done, *simulator.observed.shape
        )
    by_summary = ("simulation", "summary")
    arrays = {
        "held_out": (("statistic", *by_summary), evidence.held_out),
        "real": (by_summary, evidence.real.astype("float32")),
        "emulated": (("replicate", *by_summary), evidence.emulated),
    }
    coords = {"simulation": fitted.rows, "summary": np.array(evidence.labels, dtype=str)}
    coords["statistic"] = np.array(["normal_score", "location", "scale"])
    return {
        "simulations": labelled(values, labels, ("simulation",)),
        "emulator_check": xr.Dataset(arrays, coords, {"findings": json.dumps(findings)}),
    }


@dataclass
class Record:
    """The same, read back. The training simulations are laid out as the draws of one chain."""

    evidence: Evidence
    findings: list[str]
    simulations: xr.Dataset


def is_emulated(trace: Trace) -> bool:
    """Tell whether a trace, or what is left of it, came from the emulator."""
    return "emulator" in (read_stats(trace).attrs.get("sampler"), trace.posterior.attrs.get("sampler"))


def read_record(trace: Trace) -> Record:
    """Return the record in a trace of `sample_emulator`."""
    check, simulations = group(trace, "emulator_check"), group(trace, "simulations")
    if check is None or simulations is None or "emulator_error" not in read_stats(trace):
        raise ValueError(
            "Pass the whole trace of sample_emulator. Its groups sample_stats, simulations and emulator_check hold "
            "the emulator's error and its checks."
        )
    arrays = (check[name].values for name in ("held_out", "real", "emulated"))
    evidence = Evidence([str(label) for label in check["summary"].values], *arrays)
    trained = (
        simulations.sel(simulation=check["simulation"].values)
        .rename(simulation="draw")
        .expand_dims(chain=[0])
    )
    return Record(evidence, json.loads(check.attrs["findings"]), trained)
