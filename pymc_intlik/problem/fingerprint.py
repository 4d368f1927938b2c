"""Notices a changed model, by what it does, as its code cannot be compared."""

import hashlib
import json
from typing import Any

import numpy as np

from .._utils.formats import differences
from .prior import Prior, Values
from .problem import Problem
from .quantity import Quantity
from .simulator import Simulator, is_batched
from .trial_runs import trial_parameters, trial_policy, trial_summaries

_MOST_NUMBERS = 200  # in a variable whose density is recorded, so that the record stays small


def problem_fingerprint(problem: Problem, quantities: list[Quantity], trials: int = 8) -> dict[str, Any]:
    """Describe all parts of a model, by twice `trials` simulations; the keys are words for a message."""
    prior, values = problem.prior, problem.prior.draw(np.random.default_rng(0), 16)
    kernels = [(s.name, s.kernel if isinstance(s.kernel, str) else "") for s in problem.simulators]
    parts: dict[str, Any] = {
        "the variables": repr([(v.name, v.example.shape) for v in prior.variables]),
        "the Simulators": repr(kernels),
        "the prior": prior.flatten(values),
        "the exact terms": problem.log_exact(values),
        "the quantity of interest": np.array([quantity.evaluate(values) for quantity in quantities]),
    }
    for simulator, params in zip(problem.simulators, trial_parameters(problem, trials), strict=False):
        name, n = repr(simulator.name), len(params[0]) if params else trials
        parts[f"the data of {name}"] = hashlib.sha256(simulator.data.tobytes()).hexdigest()
        parts[f"the summary of {name}"] = simulator.observed
        with np.errstate(all="ignore"):
            _, parts[f"the kernel of {name}"] = simulator.distance(
                1.5 * simulator.observed.reshape(1, -1) + 1
            )
            parts[f"the parameters of {name}"] = np.array([np.abs(p).sum() for p in params], dtype=float)
        first = _outputs(simulator, params, n)
        again = _outputs(simulator, [p[: len(first)] for p in params], len(first)) if len(first) else first
        # A simulator with randomness of its own cannot be recognised.
        if len(again) and not differences({name: first[: len(again)]}, {name: again}):
            parts[f"the simulator of {name}"] = again[:, :64]
    return parts


def _outputs(simulator: Simulator, params: list[np.ndarray], n: int) -> np.ndarray:
    """Return trial summaries up to the first call that is lost, as the rest depend on `simulation_timeout`."""
    policy = trial_policy()
    # One stream for all generators, as stored fingerprints were made.
    summaries = trial_summaries(simulator, params, n, shared=True, policy=policy)
    if not policy.lost:
        return summaries
    return summaries[: 0 if is_batched(simulator.fn) else policy.lost[0][0]]


def prior_record(prior: Prior, values: Values) -> str:
    """Return JSON, for a trace, with each variable's value and log density at a few draws."""
    record = {}
    for var in prior.variables:
        if var.log_density is not None and var.example.size <= _MOST_NUMBERS:
            density = var.block_densities(values[var.name], None, values).sum(axis=1)
            record[var.name] = [values[var.name].tolist(), density.tolist()]
    return json.dumps(record)


def changed_priors(prior: Prior, record: str) -> list[str]:
    """Name the variables whose density is not the one in a `prior_record`."""
    entries, now = json.loads(record), {}
    values = {name: np.array(entry[0]) for name, entry in entries.items()}
    for var in prior.variables:
        if var.log_density is not None and {var.name, *var.parents} <= values.keys():
            x = values[var.name]
            if x.shape[1:] != var.example.shape or (x.dtype.kind == "i") != var.discrete:
                return [var.name]
            now[var.name] = var.block_densities(x, None, values).sum(axis=1)
    # Loose, because PyTensor keeps some constants in single precision.
    return differences({name: entry[1] for name, entry in entries.items()}, now, rtol=1e-5, atol=1e-4)
