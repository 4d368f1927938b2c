"""True parameters, and data sets simulated from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.errors import SimulationError
from .._utils.random_streams import borrow_global_generators
from .._utils.versions import group
from .._utils.weights import effective_size, normalise, resample
from ..model.prior_reader import NoDrawsError
from ..model.reader import ModelReader
from ..problem.prior import Values, take
from ..problem.problem import Problem

_ATTEMPTS = 20  # per data set; a simulator that fails more often is being run at the wrong truth
_GROWTH, _MOST_NUMBERS = 5, 20_000_000  # of the candidates for true values, until enough have weight; 160 MB


def _true_values(reader: ModelReader, truth: Any, n: int, rng: np.random.Generator) -> Values:
    """Draw `n` sets of true parameters: from a trace, from the prior, or given fixed values."""
    names = reader.names
    if isinstance(truth, list | tuple) and truth:
        parts = [_true_values(reader, one, n, rng) for one in truth]
        rows = np.arange(n)
        return {name: np.array([part[name] for part in parts])[rows % len(parts), rows] for name in names}
    if (posterior := group(truth, "posterior")) is not None:
        arrays = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        rows = rng.choice(size, n, replace=n > size)
        return {name: x.reshape(size, *x.shape[2:])[rows] for name, x in arrays.items()}
    if truth is not None and not (isinstance(truth, Mapping) and set(truth) <= set(names)):
        raise ValueError(f"truth must be a trace, or a mapping from some of {names} to values: {truth!r}.")
    try:
        problem = Problem(reader.prior(), [], [], [reader.formula(reader.model.potentials)])
    except NoDrawsError as error:
        if truth is None or set(truth) != set(names):
            raise ValueError(
                f"truth must be a trace, or give values for all of {names}, because {error}"
            ) from error
        typed = {rv.name: np.asarray(truth[rv.name], rv.dtype) for rv in reader.free}
        return {name: np.broadcast_to(x, (n, *reader.shapes[name])) for name, x in typed.items()}
    fixed, many = dict(truth or {}), 2 * n
    while True:
        values, log_weights = _given(problem, fixed, many, rng)
        usable = np.isfinite(log_weights).any()
        if usable and effective_size(weights := normalise(log_weights)) >= n:
            return take(values, rng.permutation(resample(rng, weights, n)))
        if (many := _GROWTH * many) * problem.prior.size > _MOST_NUMBERS:
            raise ValueError(
                f"Too few draws of the prior obey the model's constraints and could have given the values in "
                f"truth, {list(fixed)}. Give valid values, for their ancestors too, or pass a trace as truth."
            )


def _given(
    problem: Problem, fixed: dict[str, Any], n: int, rng: np.random.Generator
) -> tuple[Values, np.ndarray]:
    """Draw forward around the fixed values, with the log weights that condition their ancestors on them."""
    values, log_weights = Values(), np.zeros(n)
    for var in problem.prior.variables:
        if var.name not in fixed:
            values[var.name] = var.draw(rng, n, values)
            continue
        values[var.name] = np.broadcast_to(
            np.asarray(fixed[var.name], var.example.dtype), (n, *var.example.shape)
        )
        if drawn := sorted(set(var.parents) - fixed.keys()):
            if var.log_density is None:
                raise ValueError(
                    f"{drawn} cannot be drawn given {var.name!r}, which has no density. Fix them too."
                )
            log_weights += var.block_densities(values[var.name], None, values).sum(axis=1)
    log_weights += problem.log_exact(values)
    return values, np.where(problem.prior.allowed(values) & np.isfinite(log_weights), log_weights, -np.inf)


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
                with borrow_global_generators(rng):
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
