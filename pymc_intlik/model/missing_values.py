"""A Simulator whose data have gaps.

PyMC splits such a variable into an observed and an unobserved one, as if its values were independent. Those of a
simulator are not, so the two are put together again: all values are simulated, and those that were seen compared.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle

from . import pymc_internals as internals
from .graphs import evaluate


class Simulated(NamedTuple):
    """An observed Simulator as the user wrote it."""

    name: str
    op: Any
    size: tuple[int, ...] | None
    params: list[Variable]
    seen: np.ndarray | None = None  # which values were observed, if not all


def is_simulated(rv: Variable) -> bool:
    """Tell whether a variable is a Simulator, or a part of one."""
    whole = rv.owner.inputs[0] if internals.partly_observed(rv.owner.op) else rv
    return internals.is_simulator(whole.owner.op)


def unobserved_part(model: pm.Model, rv: Variable) -> Variable | None:
    """Return the free variable that stands for the gaps in an observed one, if it has any."""
    name = rv.name.removesuffix("_observed")
    return (
        model.named_vars.get(f"{name}_unobserved") if name != rv.name and name in model.named_vars else None
    )


def as_written(model: pm.Model, rv: Variable) -> Simulated:
    """Return the Simulator behind an observed variable."""
    whole = rv.owner.inputs[0] if internals.partly_observed(rv.owner.op) else rv
    _, size, *params = whole.owner.inputs
    shape = tuple(evaluate(size).tolist()) if hasattr(size, "dtype") else None
    if unobserved_part(model, rv) is None:
        return Simulated(rv.name, whole.owner.op, shape, params)
    joined = model.named_vars[name := rv.name.removesuffix("_observed")]
    while len(joined.owner.inputs) == 1:
        joined = joined.owner.inputs[0]
    seen = evaluate(joined.owner.inputs[-1]).astype(bool)
    if whole is rv:
        shape = (*seen.shape, *(shape or (0,))[1:])
        cores = whole.owner.op.ndims_params
        params = [
            _unmasked(param, len(shape) + core, name) for param, core in zip(params, cores, strict=True)
        ]
    # The mask may cover only the leading axes.
    return Simulated(
        rv.name, whole.owner.op, shape, params, seen.reshape(seen.shape + (1,) * (joined.ndim - seen.ndim))
    )


def _unmasked(param: Variable, ndim: int, name: str) -> Variable:
    """Undo the indexing by which PyMC took a parameter's values for the observed part."""
    while param.owner is not None and isinstance(param.owner.op, DimShuffle):
        param = param.owner.inputs[0]
    if (
        param.owner is None
        or "Subtensor" not in type(param.owner.op).__name__
        or param.owner.inputs[0].ndim != ndim
    ):
        raise ValueError(
            f"The data of {name!r} have gaps, and its parameters cannot be matched to them. Pass only the values "
            "that were observed, and have the simulator return only those."
        )
    return param.owner.inputs[0]


def shares_its_density(rv: Variable) -> bool:
    """Tell whether it is the observed part of a multivariate law, whose density PyMC gives only for the whole."""
    return internals.partly_observed(rv.owner.op) and getattr(rv.owner.inputs[0].owner.op, "ndim_supp", 0) > 0
