"""True parameters, and data sets simulated from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._compat import group
from ..model.prior import Values, take
from ..model.reader import ModelReader
from ..model.simulator import SimulationError
from ..model.streams import borrow_global_generator
from ..model.tracing import program
from ..samplers.particles import normalise, resample


def _true_values(reader: ModelReader, truth: Any, n: int, rng: np.random.Generator) -> Values:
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
    reader: ModelReader, truth: Any, n: int, on_error: str, rng: np.random.Generator
) -> tuple[Values, list[dict[str, np.ndarray]]]:
    """Return `n` sets of true parameters, and the observed variables simulated from each.

    A failed simulation is drawn again, because the fits too are conditioned on success.
    """
    model = reader.model
    if not model.observed_RVs:
        raise ValueError("The model has no observed variable to simulate. Add the data with observed=.")
    draw = program(model.free_RVs, model.observed_RVs)
    truths, datasets = [], []
    for _ in range(20):
        values = _true_values(reader, truth, n, rng)
        for i in range(n):
            one = {rv.name: values[rv.name][i : i + 1] for rv in model.free_RVs}
            try:
                with borrow_global_generator(rng):
                    data = draw(1, *one.values(), rng=rng)
            except Exception as error:
                if on_error == "reject":
                    continue
                raise SimulationError(
                    f"Simulating a data set raised {error!r} at { ({k: x[0] for k, x in one.items()}) }. Mend the "
                    'simulator, or pass on_error="reject" to leave such parameters out.'
                ) from error
            if all(np.isfinite(x).all() for x in data):
                truths.append(one)
                datasets.append({rv.name: x[0] for rv, x in zip(model.observed_RVs, data, strict=True)})
            if len(datasets) == n:
                return {name: np.concatenate([t[name] for t in truths]) for name in one}, datasets
    raise RuntimeError(
        f"Only {len(datasets)} of {20 * n} simulated data sets succeeded. Choose another truth."
    )
