"""A model's whole log density, to compare with the one that a sampler stored."""

import numpy as np
import pytensor.tensor as pt

from ..problem.prior import Values
from ..problem.problem import Formula
from .graphs import program
from .prior_reader import log_density
from .reader import ModelReader


def log_densities(
    reader: ModelReader, values: Values, data: dict[str, np.ndarray], likelihood: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density at each draw, and the log Jacobian of PyMC's transforms.

    `data` replaces observed values and `pm.Data` by name. Without `likelihood` it is the prior's density alone.
    """
    model, terms, jacobians = (
        reader.model,
        list(reader.model.potentials) if likelihood else [],
        [pt.zeros(())],
    )
    fixed = dict(reader.data)
    for var in [var for var in [*model.observed_RVs, *model.data_vars] if var.name in data]:
        # A trace stores a scalar as a vector of one.
        shape = data[var.name].shape if var.ndim == data[var.name].ndim else (1,) * var.ndim
        fixed[var] = data[var.name].reshape(shape).astype(var.dtype)
    inputs = {rv: rv.name for rv in reader.free}
    for rv in [*reader.free, *(model.observed_RVs if likelihood else [])]:
        value, density = log_density(model, rv)
        terms.append(density)
        if rv in fixed:
            fixed[value] = fixed[rv]
            continue
        inputs[value] = rv.name
        if (transform := model.rvs_to_transforms.get(rv)) is not None:
            jacobians.append(transform.log_jac_det(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs))
    totals = [pt.sum([pt.sum(term) for term in part]) for part in (terms, jacobians)]
    density, jacobian = Formula(
        program(list(inputs), totals, "the log density", fixed), list(inputs.values())
    )(values)
    return density, jacobian
