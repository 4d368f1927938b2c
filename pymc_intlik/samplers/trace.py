"""Draws to an ArviZ trace."""

from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from .._compat import Trace, make_trace
from ..model.fingerprint import describe
from ..model.prior import Prior
from ..model.problem import Labels


def labelled(arrays: dict[str, np.ndarray], labels: Labels, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Return the arrays with the model's dims and coords, after the `leading` dims."""
    variables = {}
    for name, array in arrays.items():
        given = labels.dims.get(name, [])
        dims = [dict(enumerate(given)).get(i) or f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = ((*leading, *dims), np.array(array))
    dataset = xr.Dataset(
        variables, attrs={"inference_library": "pymc_intlik", "inference_library_version": __version__}
    )
    coords = {dim: labels.coords.get(str(dim), range(size)) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: c for dim, c in coords.items() if len(c) == dataset.sizes[dim]})


def build_trace(
    prior: Prior, labels: Labels, x: np.ndarray, stats: dict[str, np.ndarray], attrs: dict[str, Any]
) -> Trace:
    """Return the trace of equally weighted draws `x`, indexed by chain and draw."""
    values = prior.unflatten(x.reshape(-1, prior.size))
    attrs = attrs | {"prior_check": describe(prior, x.reshape(-1, prior.size))}
    values |= {name: formula(values)[0] for name, formula in labels.deterministics.items()}
    shaped = {name: value.reshape(*x.shape[:2], *value.shape[1:]) for name, value in values.items()}
    groups = {
        "posterior": labelled(shaped, labels, ("chain", "draw")),
        "sample_stats": labelled(stats, labels, ("chain", "draw")).assign_attrs(attrs),
        "observed_data": labelled(labels.observed_data, labels),
    }
    if labels.constant_data:
        groups["constant_data"] = labelled(labels.constant_data, labels)
    return make_trace(groups)
