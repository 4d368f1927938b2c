"""What an emulator's trace keeps beside its draws: the simulations, and the evidence for the checks."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._utils.validation import Array
from .._utils.versions import Trace, group
from ..findings import Finding, finding
from ..simulation.trace import read_stats
from .checks import Evidence


def check_dataset(evidence: Evidence, rows: Array, findings: list[Finding]) -> xr.Dataset:
    """Lay out the evidence from the simulations in these `rows` as a group of a trace."""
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
        "irregular": int(evidence.is_irregular),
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
    held_out, real, emulated = (check[name].values for name in ("held_out", "real", "emulated"))
    labels = [str(label) for label in check["summary"].values]
    evidence = Evidence(labels, held_out, real, emulated, bool(check.attrs.get("irregular")))
    trained = (
        simulations.sel(simulation=check["simulation"].values)
        .rename(simulation="draw")
        .expand_dims(chain=[0])
    )
    messages = json.loads(check.attrs["findings"])
    codes = json.loads(check.attrs["codes"]) if "codes" in check.attrs else ["emulator_check"] * len(messages)
    return Record(evidence, list(map(finding, codes, messages)), trained)
