"""Writes draws as an ArviZ trace, with the findings of the call, and reads its record of the run."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._utils.formats import Format
from .._utils.versions import Trace, group, make_trace
from ..findings import found_so_far, to_json
from ..problem.fingerprint import prior_record
from ..problem.prior import Prior, Values, take
from ..problem.problem import Problem
from ..problem.quantity import Labels, labelled
from ..summaries.condensed import Condensed
from .table import Simulations

FORMAT = Format()  # of `sample_stats`; the other groups are ArviZ's own
_MOST_DERIVED = 2 * 10**7  # numbers of a Deterministic that are kept with the simulations: 160 MB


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
        for name, formula in labels.deterministics.items():
            if len(table) * formula(take(values, np.arange(1)))[0].size <= _MOST_DERIVED:
                values[name] = formula(values)[0]
    dataset = labelled(values, labels, ("simulation",))
    for simulator, columns in problem.summary_columns:
        name, shape = f"{simulator.name}_summary", simulator.observed.shape
        dims = {f"{name}_dim_{axis}": range(size) for axis, size in enumerate(shape)}
        # Not a copy, as they may be most of a very large table.
        dataset[name] = ("simulation", *dims), table.summaries[:, columns].reshape(len(table), *shape)
        dataset = dataset.assign_coords(dims)
    data = {simulator.name: simulator.data for simulator in problem.simulators}
    if any(isinstance(simulator, Condensed) for simulator in problem.simulators):
        dataset = dataset.assign_attrs(condensed=1)
    return dataset.assign_attrs(
        record=json.dumps(simulation_record(problem, take(values, np.arange(1)), data))
    )


def simulation_record(problem: Problem, draw: Values, data: dict[str, np.ndarray]) -> dict[str, list[float]]:
    """Describe the simulators' arguments at one `draw`, and their summaries of some `data`, to notice a change."""
    record = {}
    for simulator, formula in zip(problem.simulators, problem.parameters, strict=True):
        arguments = [one.ravel() for one in formula(draw, np.random.default_rng(0))]
        # Uneven weights, so that covariates in another order are noticed too.
        sums = [float(np.sqrt(np.arange(1, one.size + 1)) @ one) for one in arguments]
        record[f"the arguments of {simulator.name!r}"] = sums
        if simulator.name in data:
            record[f"the sum_stat of {simulator.name!r}"] = simulator.summarise(data[simulator.name]).tolist()
    return record


def build_trace(
    prior: Prior,
    labels: Labels,
    x: np.ndarray,
    stats: dict[str, np.ndarray],
    attrs: dict[str, Any],
    other_groups: dict[str, xr.Dataset] | None = None,
) -> Trace:
    """Return the trace of equally weighted draws `x`, indexed by chain and draw."""
    flat = x.reshape(-1, prior.size)
    return trace_of(prior, prior.unflatten(flat), x.shape[:2], labels, stats, attrs, other_groups)


def trace_of(
    prior: Prior,
    values: Values,
    shape: tuple[int, ...],
    labels: Labels,
    stats: dict[str, np.ndarray],
    attrs: dict[str, Any],
    other_groups: dict[str, xr.Dataset] | None = None,
) -> Trace:
    """Do the same for `values` whose rows are to take this `shape`. The `prior` may lack some of the variables."""
    attrs = attrs | {"prior_check": prior_record(prior, take(values, np.array([0, -1])))}
    attrs = attrs | {"trace_format": FORMAT.version, "findings": to_json(found_so_far())}
    values = values | {name: formula(values)[0] for name, formula in labels.deterministics.items()}
    shaped = {name: value.reshape(*shape, *value.shape[1:]) for name, value in values.items()}
    groups = {
        "posterior": labelled(shaped, labels, ("chain", "draw")),
        "sample_stats": labelled(stats, replace(labels, dims={}), ("chain", "draw")).assign_attrs(attrs),
        "observed_data": labelled(labels.observed_data, labels),
    }
    if labels.constant_data:
        groups["constant_data"] = labelled(labels.constant_data, labels)
    return make_trace(groups | (other_groups or {}))
