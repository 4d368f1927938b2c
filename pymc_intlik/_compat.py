"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1 that we have to bridge."""

from typing import Any

import arviz as az
import xarray as xr

Trace = Any  # arviz.InferenceData under ArviZ 0, xarray.DataTree under ArviZ 1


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
