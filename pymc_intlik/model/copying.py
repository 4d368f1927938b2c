"""Copies of a model, so that the user's own is never changed."""

import numpy as np
import pymc as pm
from pymc.model.fgraph import clone_model
from pytensor.graph.basic import Variable


def copy_model(model: pm.Model, data: dict[str, np.ndarray] | None = None) -> pm.Model:
    """Return an independent copy, with other values for the observed variables named in `data`."""
    # PyMC refuses to copy a model with initial values, so they are set aside and handed to the copy.
    shell = object.__new__(type(model))
    vars(shell).update(vars(model))
    shell.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    twin = clone_model(shell)
    for rv, start in model.rvs_to_initial_values.items():
        if start is not None and not isinstance(start, Variable):
            twin.set_initval(twin[rv.name], start)
    for name, values in (data or {}).items():
        rv = twin[name]
        old, new = twin.rvs_to_values[rv], pm.math.constant(np.asarray(values, dtype=rv.dtype), name=name)
        twin.values_to_rvs.pop(old, None)
        twin.rvs_to_values[rv], twin.values_to_rvs[new] = new, rv
    return twin
