"""Tells the parameters of a hierarchical model from its random effects."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from .graphs import evaluate
from .reader import ModelReader

_MOVES = (
    "DimShuffle",
    "ViewOp",
    "Reshape",
    "SpecifyShape",
    "Subtensor",
    "AdvancedSubtensor",
    "AdvancedSubtensor1",
)
_PRODUCTS = ("Mul", "Dot")


def random_effects(reader: ModelReader) -> list[str]:
    """Name the free variables that have random parents, or that stand for such a variable in non-centred form."""
    return [rv.name for rv in reader.free if reader.reads(rv.owner.inputs) or _is_non_centred(reader, rv)]


def _is_non_centred(reader: ModelReader, rv: Variable) -> bool:
    """Tell whether it is a vector of standard normals that is used only in products with a scale."""
    op = rv.owner.op
    if getattr(op, "name", "") != "normal" or np.prod(reader.shapes[rv.name]) < 2:
        return False
    mean, sd = map(evaluate, op.dist_params(rv.owner))
    if mean.any() or (sd != 1).any():
        return False
    model, copies, scaled = reader.model, {rv}, False
    for node in toposort([*model.basic_RVs, *model.potentials]):
        if copies.isdisjoint(node.inputs) or _name(node.op).startswith("Shape"):
            continue
        if _name(node.op) in _MOVES:
            copies.update(node.outputs)
        elif _name(node.op) in _PRODUCTS and _is_scale(reader, set(node.inputs) - copies):
            scaled = True
        else:
            return False
    return scaled


def _is_scale(reader: ModelReader, factors: set[Variable]) -> bool:
    """Tell whether these are made of parameters with no covariate, as a standard deviation or a Cholesky factor is."""
    inputs = [
        x for x in graph_inputs(factors, blockers=reader.model.basic_RVs) if x not in reader.model.basic_RVs
    ]
    arrays = [evaluate(x) for x in inputs if x.owner is None and getattr(x, "dtype", "").startswith("float")]
    return bool(reader.reads(factors)) and all(np.isin(x, (0, 1)).all() or x.size == 1 for x in arrays)


def _name(op: object) -> str:
    return type(op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)).__name__
