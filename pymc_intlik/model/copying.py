"""Copies of a model, so that the user's own is never changed."""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from .pymc_internals import clone_without_initial_values


def copy_model(model: pm.Model, data: dict[str, np.ndarray] | None = None) -> pm.Model:
    """Return an independent copy, with other values for the observed variables named in `data`."""
    twin = clone_without_initial_values(model)
    for rv, start in model.rvs_to_initial_values.items():
        # A tensor belongs to the old graph, so the copy starts from PyMC's own choice.
        if start is not None and not isinstance(start, Variable):
            twin.set_initval(twin[rv.name], start)
    for name, values in (data or {}).items():
        rv = twin[name]
        old, new = twin.rvs_to_values[rv], pm.math.constant(np.asarray(values, dtype=rv.dtype), name=name)
        twin.values_to_rvs.pop(old, None)
        twin.rvs_to_values[rv], twin.values_to_rvs[new] = new, rv
    return twin
