"""Compares a model's programs with PyTensor again, at the final draws, where the prior's may never have gone."""

import numpy as np

from .._utils.validation import Array
from ..vectorize.program import rechecking
from .problem import Problem

_ROWS = 500  # among which the most extreme are compared


def recheck(problem: Problem, x: Array, residuals: Array | None = None) -> None:
    """Refuse draws that were weighed or simulated with other values than PyMC's."""
    step, prior = len(x) // _ROWS + 1, problem.prior
    values = prior.unflatten(x[::step])
    with rechecking() as differing, np.errstate(all="ignore"):
        u = prior.to_free(values)
        prior.block_densities(values, u)
        prior.from_free(u)
        problem.log_exact(values)
        for i, (simulator, columns) in enumerate(problem.summary_columns):
            problem.parameters[i](values, np.random.default_rng(0))
            if residuals is not None and residuals.shape[1] == problem.observed.size:
                simulator.distance(residuals[::step, columns] + simulator.observed.ravel())
    if differing:
        raise RuntimeError(
            f"At the final draws, our fast evaluation of {differing[0]} differs from PyMC's, so the draws cannot be "
            "trusted. Compute that part inside the simulator, or as a Python function with pytensor.wrap_py, and "
            "please report the model."
        )
