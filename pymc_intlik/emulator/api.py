"""`sample_emulator`, and what its trace keeps: simulations, errors, and the evidence for the checks."""

import json
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._utils.random_streams import Seed
from .._utils.validation import Array, Path, check_count
from .._utils.versions import Trace, group
from ..findings import Finding, finding, pass_on, report, reporting
from ..model.reader import Model, ModelReader
from ..problem.prior import Prior
from ..problem.simulator import counting_calls
from ..simulation.options import Options
from ..simulation.trace import build_trace, read_stats, simulations_dataset
from ..vectorize.program import rechecking
from .checks import Counts, Evidence, any_failed, check_second_estimate, gather_evidence, run_findings
from .training import provenance, report_run, start_emulation, train

_MOST_CHECKED = 30  # parameters that get a second estimate here; a curve makes its own for any quantity


@reporting()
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
    options = Options.among(locals())
    with (
        counting_calls() as calls,
        start_emulation(reader := ModelReader(model), draws * chains, options, calls) as run,
    ):
        training, emulator = train(run)
        prior, rng = run.problem.prior, run.side_rng(7)
        x, size = emulator.equal_draws(rng, draws, chains)
        flat, evidence = x.reshape(-1, prior.size), gather_evidence(emulator, rng)
        found = run_findings(run, training, emulator, evidence, flat)
        report_run(run, training, f"{len(flat):,} draws")
        if x.shape[1] < draws:
            report(
                "few_draws",
                f"The emulator's posterior is hard to sample by importance, so the trace has only {len(flat):,} draws. "
                "Reparameterise the model, for instance with non-centred effects, or give each prior a density.",
            )
        pass_on(found)
        stats = {
            name: a.reshape(*x.shape[:2], *a.shape[1:]) for name, a in emulator.draw_statistics(flat).items()
        }
        attrs = provenance(run, training, emulator).entries() | {
            "n_failed": run.tally.failed,
            "effective_draws": size,
        }
        attrs |= {"n_rounds": training.rounds, "constrained": int(reader.has_constraints())}
        with rechecking():  # a Deterministic that differs from PyTensor's is simply computed by PyTensor
            groups = {
                "simulations": simulations_dataset(training.table, run.problem, reader.labels),
                "emulator_check": _check_dataset(evidence, emulator.rows, found),
            }
            trace = build_trace(prior, reader.labels, x, stats, attrs, groups)
        trace.posterior.attrs["sampler"] = "emulator"  # so that it is not taken for exact without the rest
        # This is about one parameter, and so is not kept with the trace: a curve checks its own quantity.
        if not any_failed(found) and (worst := worst_parameter(prior, emulator.x, evidence)):
            pass_on(check_second_estimate(*worst))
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


def _check_dataset(evidence: Evidence, rows: Array, findings: list[Finding]) -> xr.Dataset:
    by_summary = ("simulation", "summary")
    arrays = {
        "held_out": (("statistic", *by_summary), evidence.held_out),
        "real": (by_summary, evidence.real.astype("float32")),
        "emulated": (("replicate", *by_summary), evidence.emulated),
    }
    coords = {"simulation": rows, "summary": np.array(evidence.labels, dtype=str)}
    coords["statistic"] = np.array(["normal_score", "location", "scale"])
    attrs = {
        "findings": json.dumps([one.message for one in findings]),
        "codes": json.dumps([one.code for one in findings]),
    }
    return xr.Dataset(arrays, coords, attrs)


@dataclass
class Record:
    """What a trace keeps of an emulator. The training simulations are laid out as the draws of one chain."""

    evidence: Evidence
    findings: list[Finding]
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
    messages = json.loads(check.attrs["findings"])
    codes = json.loads(check.attrs["codes"]) if "codes" in check.attrs else ["emulator_check"] * len(messages)
    return Record(evidence, list(map(finding, codes, messages)), trained)
