"""PyMC's graphs as batched programs, with rules for the nodes that are PyMC's own."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from .._utils.supervision import call_simulator
from ..problem.simulator import is_batched
from ..vectorize.planner import Planner
from ..vectorize.program import Program, truncated
from ..vectorize.rules import Call, draw_in_turn, draw_together, failed_check, numpy_sampler
from . import pymc_internals as internals


def program(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    label: str = "the graph",
    data: dict | None = None,
    pads: dict | None = None,
) -> Program:
    """Batch the graph from `inputs` to `outputs`, with `pm.Data` frozen at its present values.

    `data` maps variables to the arrays or fixed graphs that stand for them. `pads` says, by the class of a
    Simulator's node, how many axes to take off each parameter.
    """
    data, frozen = data or {}, dict[Variable, Any]()
    for var in ancestors(outputs, blockers=[*inputs, *data]):
        if var in data and var not in inputs:
            frozen[var] = evaluate(data[var]) if isinstance(data[var], Variable) else data[var]
        elif isinstance(var, SharedVariable):
            frozen[var] = None if isinstance(var.type, RandomType) else var.get_value()
    return Program(
        Planner(list(inputs), list(outputs), frozen, partial(_pymc_rule, pads or {}), internals.REWRITES),
        label,
    )


def evaluate(var: Variable) -> np.ndarray:
    """Return the value of a graph that does not depend on the draws."""
    if isinstance(var, Constant) and isinstance(var.data, np.ndarray):
        return var.data.copy()
    return np.array(program([], [var], repr(var.name or "a constant"))(1, rng=np.random.default_rng(0))[0][0])


def paddings(op: RandomVariable, params: Sequence[Variable]) -> list[int]:
    """Count the axes that PyMC put in front of each parameter; those of the signature are the user's own."""
    return [
        min(padding(param), param.ndim - core) for param, core in zip(params, op.ndims_params, strict=True)
    ]


def padding(param: Variable) -> int:
    """Count the length-1 axes that PyMC put in front of a distribution's parameter."""
    if isinstance(op := getattr(param.owner, "op", None), DimShuffle):
        inner = param.owner.inputs[0]
        added = param.ndim - inner.ndim
        if added > 0 and list(op.new_order) == ["x"] * added + list(range(inner.ndim)):
            return added + padding(inner)
    return 0


def _pymc_rule(pads: dict, node: Apply, args: list[Any]) -> Call | None:
    op = node.op
    if isinstance(op, internals.CheckParameterValue):
        return failed_check(node, args, fill=-np.inf)
    if internals.is_simulator(op):
        fn = internals.simulator_parts(op).fn or op.rng_fn
        draw = partial(call_simulator, fn)
        if is_batched(fn):
            return draw_together(node, args, draw, op.ndims_params, repeat_constants=True)
        return draw_in_turn(node, args, draw, pads.get(type(op), paddings(op, node.inputs[2:])))
    if internals.is_custom(op) and isinstance(op, RandomVariable):
        return draw_in_turn(node, args, op.rng_fn, [0] * len(node.inputs[2:]))
    if internals.is_improper(op):  # only ever asked for its shape; the reader refuses to draw it
        return draw_together(node, args, lambda rng, size: np.ones(size), [])
    base, rounds = internals.truncation_by_rejection(op) or (None, 0)
    if isinstance(base, RandomVariable):
        count = sum(not isinstance(var.type, RandomType) for var in node.inputs[2:])
        return draw_together(node, args, partial(truncated, numpy_sampler(base), rounds), [0] * count)
    return None
