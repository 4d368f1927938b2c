"""Writes draws as an ArviZ trace, with the findings of the call, and reads its record of the run."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._utils.formats import Format
from .._utils.versions import Trace, group, make_trace
from ..findings import found_so_far, to_json
from ..problem.fingerprint import prior_record
from ..problem.prior import Prior
from ..problem.problem import Problem
from ..problem.quantity import Labels, labelled
from .table import Simulations

FORMAT = Format()  # of `sample_stats`; the other groups are ArviZ's own


def read_stats(trace: Trace) -> xr.Dataset:
    """Return any trace's `sample_stats`, brought up to date if it is one of ours."""
    stats = group(trace, "sample_stats") or xr.Dataset()
    return FORMAT.migrate(stats, stats.attrs.get("trace_format", FORMAT.version), "The trace")


def read_residuals(stats: xr.Dataset) -> xr.DataArray | None:
    """Return each draw's residuals along a last dimension, whether a function or a step recorded them."""
    if "residual" in stats:
        return stats["residual"]
    names = [name for name in stats.data_vars if str(name).startswith("residual_")]
    return stats[names].to_dataarray("residual_dim_0").transpose("chain", "draw", ...) if names else None


def simulations_dataset(table: Simulations, problem: Problem, labels: Labels) -> xr.Dataset:
    """Lay out a table of simulations, with its Deterministics, as a group of a trace."""
    values = problem.prior.unflatten(table.x)
    with np.errstate(all="ignore"):
        values |= {name: formula(values)[0] for name, formula in labels.deterministics.items()}
    for simulator, columns in problem.summary_columns:
        shape = len(table), *simulator.observed.shape
        values[f"{simulator.name}_summary"] = table.summaries[:, columns].reshape(shape)
    return labelled(values, labels, ("simulation",))


def build_trace(
    prior: Prior,
    labels: Labels,
    x: np.ndarray,
    stats: dict[str, np.ndarray],
    attrs: dict[str, Any],
    other_groups: dict[str, xr.Dataset] | None = None,
) -> Trace:
    """Return the trace of equally weighted draws `x`, indexed by chain and draw."""
    values = prior.unflatten(x.reshape(-1, prior.size))
    attrs = attrs | {
        "trace_format": FORMAT.version,
        "findings": to_json(found_so_far()),
        "prior_check": prior_record(prior, x.reshape(-1, prior.size)),
    }
    values |= {name: formula(values)[0] for name, formula in labels.deterministics.items()}
    shaped = {name: value.reshape(*x.shape[:2], *value.shape[1:]) for name, value in values.items()}
    groups = {
        "posterior": labelled(shaped, labels, ("chain", "draw")),
        "sample_stats": labelled(stats, replace(labels, dims={}), ("chain", "draw")).assign_attrs(attrs),
        "observed_data": labelled(labels.observed_data, labels),
    }
    if labels.constant_data:
        groups["constant_data"] = labelled(labels.constant_data, labels)
    return make_trace(groups | (other_groups or {}))
