"""A record of a prior that travels with a trace, so that the trace is not divided by another prior later."""

import json

import numpy as np

from .prior import Prior

_MOST_NUMBERS = 200  # in one variable


def describe(prior: Prior, x: np.ndarray) -> str:
    """Return JSON with each variable's value and log density at two of the draws `x`."""
    values, record = prior.unflatten(x[[0, -1]]), {}
    for var in prior.variables:
        if var.log_density is not None and var.example.size <= _MOST_NUMBERS:
            density = var.block_densities(values[var.name], None, values).sum(axis=1)
            record[var.name] = [values[var.name].tolist(), density.tolist()]
    return json.dumps(record)


def changed_variables(prior: Prior, description: str) -> list[str]:
    """Name the variables whose density is not the one that `describe` recorded."""
    record = json.loads(description)
    values = {name: np.array(entry[0]) for name, entry in record.items()}
    changed: list[str] = []
    for var in prior.variables:
        if var.log_density is None or not {var.name, *var.parents} <= values.keys():
            continue
        if (
            values[var.name].shape[1:] != var.example.shape
            or (values[var.name].dtype.kind == "i") != var.discrete
        ):
            return [*changed, var.name]
        density = var.block_densities(values[var.name], None, values).sum(axis=1)
        if not np.allclose(density, record[var.name][1], rtol=1e-5, atol=1e-4, equal_nan=True):
            changed.append(var.name)
    return changed
