"""True parameters, and data sets simulated from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.errors import SimulationError
from .._utils.random_streams import borrow_global_generator
from .._utils.versions import group
from .._utils.weights import normalise, resample
from ..model.reader import ModelReader
from ..problem.prior import Values, take
from ..problem.problem import Problem

_ATTEMPTS = 20  # per data set; a simulator that fails more often is being run at the wrong truth
_CONSTRAINED_DRAWS = 50  # per true value, as constraints may rule out most


def _true_values(reader: ModelReader, truth: Any, n: int, rng: np.random.Generator) -> Values:
    """Draw `n` sets of true parameters: from a trace, from the prior, or given fixed values."""
    names = reader.names
    if (posterior := group(truth, "posterior")) is not None:
        arrays = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        rows = rng.choice(size, n, replace=n > size)
        return {name: x.reshape(size, *x.shape[2:])[rows] for name, x in arrays.items()}
    if truth is not None and not (isinstance(truth, Mapping) and set(truth) <= set(names)):
        raise ValueError(f"truth must be a trace, or a mapping from some of {names} to values: {truth!r}.")
    prior, fixed, potentials = reader.prior(), dict(truth or {}), reader.model.potentials
    many = n * (_CONSTRAINED_DRAWS if potentials or any(var.restricted for var in prior.variables) else 2)
    values: Values = {}
    for var in prior.variables:
        if var.name in fixed:
            value = np.asarray(fixed[var.name], var.example.dtype)
            values[var.name] = np.broadcast_to(value, (many, *var.example.shape))
        else:
            values[var.name] = var.draw(rng, many, values)
    log_potential = Problem(prior, [], [], [reader.formula(potentials)]).log_exact(values)
    log_weights = np.where(prior.allowed(values), log_potential, -np.inf)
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
    draw, truths, datasets = reader.predictive(), [], []
    for _ in range(_ATTEMPTS):
        values = _true_values(reader, truth, n, rng)
        for i in range(n):
            one = take(values, np.array([i]))
            try:
                with borrow_global_generator(rng):
                    data = draw(one, rng)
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
    raise RuntimeError(f"Only {len(datasets)} of {_ATTEMPTS * n} data sets could be simulated. Change truth.")
