"""Every difference between PyMC 5 (ArviZ 0, PyTensor 2) and PyMC 6 (ArviZ 1, PyTensor 3) that we bridge."""

from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

Trace = Any  # arviz.InferenceData under ArviZ 0, xarray.DataTree under ArviZ 1
# For `read_csv`, whose default before pandas 3.1 drops the digits that follow many zeros.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def make_trace(groups: dict[str, xr.Dataset]) -> Trace:
    """Return the installed ArviZ's own container."""
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def group(trace: Trace, name: str) -> xr.Dataset | None:
    """Return a group of either kind of trace, or None if it has no such group."""
    if isinstance(trace, xr.DataTree):
        return trace[name].to_dataset() if name in trace.children else None
    return getattr(trace, name, None)


def groups_of(trace: Trace) -> dict[str, xr.Dataset]:
    """Return all the groups of either kind of trace; none for None."""
    if isinstance(trace, xr.DataTree):
        return {name: child.to_dataset() for name, child in trace.children.items()}
    return {} if trace is None else {name: trace[name] for name in trace.groups()}


def prior_dataset(prior: Any) -> xr.Dataset | None:
    """Return the draws in a trace, or in one group of it; None for anything else, such as an array."""
    if isinstance(prior, xr.Dataset):
        return prior
    if not hasattr(prior, "groups"):
        return None
    return group(prior, "prior") or group(prior, "posterior") or prior.to_dataset()


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the tail of importance weights, as Pareto smoothing estimates it."""
    with np.errstate(all="ignore"):
        if az.__version__.startswith("0."):
            return float(az.psislw(log_weights.copy())[1])
        from arviz_stats.base import array_stats

        weights = np.exp(log_weights - log_weights.max())
        return float(array_stats.pareto_khat(weights[None], r_eff=1, tail="right"))


def axis_of(op: Any, args: list[Any], position: int) -> tuple[Any, int]:
    """Return a node's axis and how many of its inputs that takes up: one in PyTensor 2, none in 3."""
    return (op.axis, 0) if hasattr(op, "axis") else (args[position], 1)


def index_template(op: Any) -> Any:
    """Return the fixed part of an indexing node's index; None where all of it is among the inputs."""
    return getattr(op, "idx_list", None)


class ChainSetup:
    """For a step method that begins each chain in `set_rng`, which PyMC 5 calls and PyMC 6 does not."""

    set_rng: Any

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain, as PyMC 6 asks for it."""
        self.set_rng(rng)
