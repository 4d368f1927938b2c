"""Limits of a quantity, by interval arithmetic on its graph. They always hold but need not be tight."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RNGConsumerOp
from scipy import special

from .._utils.validation import Bounds
from ..problem.quantity import Quantity
from .graphs import evaluate
from .potentials import graph_of
from .pymc_internals import interval_limits, transform_kind, transform_steps

_ANY = (-np.inf, np.inf)
_SUPPORTS = {"log": (0.0, np.inf), "logit": (0.0, 1.0), "simplex": (0.0, 1.0), "circular": (-np.pi, np.pi)}
_MOVES = ("DimShuffle", "ViewOp", "Subtensor", "AdvancedSubtensor", "Reshape", "Identity")
_RISING: dict[str, Callable[..., np.ndarray]] = {
    "Exp": np.exp,
    "Log": lambda x: np.log(np.maximum(x, 0)),
    "Sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    "Sigmoid": special.expit,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Tanh": np.tanh,
}


def bounds_of_quantity(model: pm.Model, quantity: Quantity) -> Bounds:
    """Return limits of a quantity. A function may mean something else on a graph, so check its against draws."""
    if quantity.function is None:
        return bounds_of(model, model[quantity.needs[0]], quantity.index)
    try:
        return bounds_of(model, graph_of(quantity, model))
    except ValueError:  # it is not plain arithmetic
        return _ANY


def bounds_of(model: pm.Model, var: Variable, index: tuple[int, ...] | None = None) -> Bounds:
    """Return limits for all elements of `var`, or for the one at `index` of a free variable."""
    while var not in model.free_RVs and var.owner is not None and _name(var) in ("ViewOp", "Identity"):
        var = var.owner.inputs[0]
    if var in model.free_RVs:
        return _support(model, var, index)
    ranges = {
        rv: _support(model, rv, None) for rv in set(ancestors([var], model.basic_RVs)) & set(model.free_RVs)
    }
    ranges |= dict.fromkeys(model.observed_RVs, _ANY)

    def range_of(x: Variable) -> Bounds:
        if x in ranges:
            return ranges[x]
        value = evaluate(x).astype(float)
        return float(value.min(initial=np.inf)), float(value.max(initial=-np.inf))

    # Each node once, in order: a loop that reuses its state would make a recursion take exponential time.
    for node in toposort([var], blockers=model.basic_RVs):
        if any(x in ranges for x in node.inputs) or isinstance(node.op, RNGConsumerOp):
            ranges |= {output: _range_of_node(output, range_of) for output in node.outputs}
    return range_of(var)


def _name(var: Variable) -> str:
    op = var.owner.op
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def _range_of_node(var: Variable, range_of: Callable[[Variable], Bounds]) -> Bounds:
    name, inputs = _name(var), var.owner.inputs
    if name in _MOVES or (name == "Cast" and var.dtype == "float64"):
        return range_of(inputs[0])
    if name not in (*_RISING, "Add", "Sub", "Neg", "Mul", "TrueDiv", "Reciprocal", "Abs", "Sqr", "Pow"):
        return _ANY
    with np.errstate(all="ignore"):
        low, high = _combine(name, [np.array(range_of(x)) for x in inputs])
    return (float(low) + 0.0, float(high) + 0.0) if low <= high else _ANY


def _combine(name: str, ranges: list[np.ndarray]) -> np.ndarray:
    first, last = ranges[0], ranges[-1]
    if name in _RISING:
        return _RISING[name](first)
    if name in ("Add", "Sub", "Neg"):
        return np.sum(ranges, axis=0) if name == "Add" else (first if name == "Sub" else 0) - last[::-1]
    if name in ("Abs", "Sqr", "Pow"):
        power = {"Abs": np.ones(2), "Sqr": np.full(2, 2.0)}.get(name, last)
        if power[0] != power[1] or (first[0] < 0 and name == "Pow" and power[0] % 2):
            return np.array([0 if first[0] >= 0 else -np.inf, np.inf])
        return np.sort(np.array([max(first[0], -first[1], 0), np.abs(first).max()]) ** power[0])
    if name != "Mul":
        if last[0] < 0:
            return np.array(_ANY)
        ranges = [*ranges[:-1], 1 / last[::-1]]

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        corners = np.nan_to_num(np.outer(a, b), nan=0, posinf=np.inf, neginf=-np.inf)
        return np.array([corners.min(), corners.max()])

    return reduce(times, ranges)


def _support(model: pm.Model, rv: Variable, index: tuple[int, ...] | None) -> Bounds:
    steps = transform_steps(model.rvs_to_transforms.get(rv))
    kind = transform_kind(steps[0]) if steps else ""
    if kind == "ordered" and getattr(steps[0], "positive", False):
        kind = "log"
    if kind != "interval":
        return _SUPPORTS.get(kind, _ANY)
    ends = list(_ANY)
    for side, limit in enumerate(interval_limits(steps[0], rv)):
        if isinstance(limit, Variable):
            fixed = not any(v in model.basic_RVs for v in ancestors([limit]))
            limit = evaluate(limit) if fixed else bounds_of(model, limit)[side]
        if limit is not None:
            limit = np.asarray(limit, dtype=float)
            if index is not None and limit.ndim == len(index):
                limit = limit[tuple(i % n for i, n in zip(index, limit.shape, strict=True))]
            ends[side] = float(limit.max() if side else limit.min())
    return ends[0], ends[1]
