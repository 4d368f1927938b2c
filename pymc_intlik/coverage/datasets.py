"""True parameters, and data sets simulated from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._compat import group
from ..model.prior import Values, take
from ..model.reader import ModelReader
from ..model.streams import borrow_global_generator
from ..model.tracing import program
from ..samplers.particles import normalise, resample


def true_values(reader: ModelReader, truth: Any, n: int, rng: np.random.Generator) -> Values:
    """Draw `n` sets of true parameters: from a trace, from the prior, or given fixed values."""
    names = [rv.name for rv in reader.model.free_RVs]
    if (posterior := group(truth, "posterior")) is not None:
        arrays = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        rows = rng.choice(size, n, replace=n > size)
        return {name: x.reshape(size, *x.shape[2:])[rows] for name, x in arrays.items()}
    if truth is not None and not (isinstance(truth, Mapping) and set(truth) <= set(names)):
        raise ValueError(
            f"truth must be a trace, or a mapping from some of {names} to values, not {truth!r}."
        )
    prior, fixed = reader.prior(), dict(truth or {})
    many = n * (50 if reader.model.potentials or any(var.restricted for var in prior.variables) else 2)
    values: Values = {}
    for var in prior.variables:
        if var.name in fixed:
            values[var.name] = np.broadcast_to(
                np.asarray(fixed[var.name], var.example.dtype), (many, *var.example.shape)
            )
        else:
            values[var.name] = var.draw(rng, many, values)
    log_weights = np.where(prior.allowed(values), 0.0, -np.inf)
    if reader.model.potentials:
        log_weights += sum(
            term.reshape(many, -1).sum(axis=1) for term in reader.formula(reader.model.potentials)(values)
        )
    if not np.isfinite(log_weights).any():
        raise ValueError(
            "No true values obey the model's constraints. Pass a trace or valid values as truth."
        )
    return take(values, rng.permutation(resample(rng, normalise(log_weights), n)))


def simulate_datasets(
    reader: ModelReader, values: Values, rng: np.random.Generator
) -> list[dict[str, np.ndarray]]:
    """Simulate every observed variable once for each set of parameters."""
    model = reader.model
    if not model.observed_RVs:
        raise ValueError("The model has no observed variable to simulate. Add the data with observed=.")
    draw, datasets = program(model.free_RVs, model.observed_RVs), []
    with borrow_global_generator(rng):
        for row in zip(*[values[rv.name] for rv in model.free_RVs], strict=True):
            data = draw(1, *[np.asarray(x)[None] for x in row], rng=rng)
            datasets.append({rv.name: x[0] for rv, x in zip(model.observed_RVs, data, strict=True)})
    return datasets
