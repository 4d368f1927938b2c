"""Batched forms of PyTensor's random nodes. Each is a `call(rng, n, *inputs)` that draws `n` values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV, MultinomialRV
from pytensor.tensor.random.op import RandomVariable

from . import array_ops
from .rules import Batched, Call


def random_rule(node: Apply, args: list[Any]) -> Call | None:
    """Return the call for a random node, or None if there is no rule."""
    if not isinstance(node.op, RandomVariable):
        return None
    return draw_together(node, args, numpy_sampler(node.op), node.op.ndims_params)


def numpy_sampler(op: RandomVariable) -> Call:
    """Return `draw(rng, *params, size)` for a distribution."""
    # PyTensor's methods for the first three loop over draws.
    if isinstance(op, DirichletRV):
        return array_ops.dirichlet
    if isinstance(op, CategoricalRV):
        return array_ops.categorical
    if isinstance(op, MultinomialRV) or type(op).rng_fn is RandomVariable.rng_fn:
        name = op.name
        return lambda rng, *args: getattr(rng, name)(*args)
    return op.rng_fn


def draw_together(
    node: Apply, args: list[Any], draw: Call, core_ndims: Sequence[int], repeat_constants: bool = False
) -> Call | None:
    """Call `draw` once for all draws. Constant parameters get no leading axis unless that is asked for."""
    if isinstance(args[1], Batched):
        return None
    shape, dtype = _size_and_dtype(node, args, core_ndims)
    varies = [repeat_constants or isinstance(arg, Batched) for arg in args[2:]]

    def together(rng: np.random.Generator, n: int, *inputs: Any) -> np.ndarray:
        params = [
            array_ops.pad(x if len(x) == n else x.repeat(n, 0), len(shape) + core) if own else np.array(x[0])
            for x, core, own in zip(inputs[2:], core_ndims, varies, strict=False)
        ]
        return np.asarray(draw(rng, *params, (n, *shape)), dtype=dtype)

    return together


def draw_in_turn(node: Apply, args: list[Any], draw: Call, padding: Sequence[int]) -> Call | None:
    """Call `draw` once per draw, with `padding` leading axes taken off each parameter."""
    if isinstance(args[1], Batched):
        return None
    shape, dtype = _size_and_dtype(node, args, node.op.ndims_params)

    def in_turn(rng: np.random.Generator, n: int, *inputs: Any) -> np.ndarray:
        pairs = [(x, (0,) * axes) for x, axes in zip(inputs[2:], padding, strict=True)]
        rows = [draw(rng, *[x[i % len(x)][pad].copy() for x, pad in pairs], shape) for i in range(n)]
        return np.array(rows, dtype=dtype)

    return in_turn


def _size_and_dtype(node: Apply, args: list[Any], core_ndims: Sequence[int]) -> tuple[tuple[int, ...], str]:
    dtype = "float64" if node.default_output().dtype.startswith("float") else "int64"
    if args[1] is not None:
        return tuple(int(length) for length in args[1]), dtype
    pairs = zip(args[2:], core_ndims, strict=False)
    return np.broadcast_shapes(*[arg.shape[: len(arg.shape) - core] for arg, core in pairs]), dtype
