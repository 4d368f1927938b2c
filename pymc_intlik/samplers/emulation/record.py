"""What a trace keeps of an emulator: its simulations, its error at each draw, and the evidence for its checks."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._utils.validation import Array
from ..._utils.versions import Trace, group
from ...emulator.checks import Evidence
from ...emulator.posterior import Fitted
from ...problem.labels import Labels, labelled
from ..emulator_training import Training
from ..engine.driver import Run
from ..engine.trace import read_stats

_CHUNK = 20_000  # draws whose errors are computed at once
_HOPELESS = (
    100.0  # log units of error, far beyond those that are warned of; more could overflow single precision
)


def draw_statistics(fitted: Fitted, x: Array) -> dict[str, Array]:
    """Return, for draws `x`, replicates of the error in the log likelihood and whether it is extrapolated."""
    errors, extrapolated = [], []
    for start in range(0, len(x), _CHUNK):
        columns = fitted.columns(x[start : start + _CHUNK])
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
