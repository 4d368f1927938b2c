"""Batched forms of PyTensor's and PyMC's random nodes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.simulator import SimulatorRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV, MultinomialRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from . import kernels
from .rules import Batched
from .simulator import is_batched


def padding(param: Variable) -> int:
    """Count the length-1 axes that PyMC put in front of a distribution's parameter."""
    op = getattr(param.owner, "op", None)
    if isinstance(op, DimShuffle):
        inner = param.owner.inputs[0]
        added = param.ndim - inner.ndim
        if added > 0 and list(op.new_order) == ["x"] * added + list(range(inner.ndim)):
            return added + padding(inner)
    return 0


def random_rule(node: Apply, args: list[Any]) -> Callable[..., np.ndarray] | None:
    """Return `call(rng, n, *inputs)` that draws `n` values of the node, or None if there is no rule."""
    op = node.op
    if isinstance(op, RandomVariable):
        draw, core_ndims, last = _sampler(op), op.ndims_params, len(args)
    elif isinstance(op, TruncatedRV) and _needs_rejection(op):
        draw = partial(kernels.truncated, _sampler(op.base_rv_op), op.max_n_steps)
        last = max(i for i, var in enumerate(node.inputs) if not isinstance(var.type, RandomType)) + 1
        core_ndims = [0] * (last - 2)
    else:
        return None
    if isinstance(args[1], Batched):
        return None
    if args[1] is None:
        pairs = zip(args[2:last], core_ndims, strict=True)
        shape = np.broadcast_shapes(*[arg.shape[: len(arg.shape) - core] for arg, core in pairs])
    else:
        shape = tuple(int(length) for length in args[1])
    dtype = "float64" if node.default_output().dtype.startswith("float") else "int64"
    varies = [isinstance(arg, Batched) or isinstance(op, SimulatorRV) for arg in args[2:last]]

    users_own = isinstance(op, SimulatorRV) or "CustomDist" in type(op).__name__
    if users_own and not is_batched(getattr(type(op), "fn", None)):
        pads = [(0,) * padding(var) * isinstance(op, SimulatorRV) for var in node.inputs[2:]]

        def one_by_one(rng: np.random.Generator, n: int, *inputs: Any) -> np.ndarray:
            pairs = list(zip(inputs[2:], pads, strict=True))
            rows = [draw(rng, *[x[i % len(x)][pad].copy() for x, pad in pairs], shape) for i in range(n)]
            return np.array(rows, dtype=dtype)

        return one_by_one

    def together(rng: np.random.Generator, n: int, *inputs: Any) -> np.ndarray:
        params = [
            kernels.pad(x if len(x) == n else x.repeat(n, 0), len(shape) + core) if own else x[0, ...]
            for x, core, own in zip(inputs[2:last], core_ndims, varies, strict=True)
        ]
        return np.asarray(draw(rng, *params, (n, *shape)), dtype=dtype)

    return together


def _needs_rejection(op: TruncatedRV) -> bool:
    """Tell whether PyMC found no inverse CDF and would loop."""
    loops = any(type(node.op).__name__ == "Scan" for node in op.fgraph.apply_nodes)
    return loops and isinstance(op.base_rv_op, RandomVariable)


def _sampler(op: RandomVariable) -> Callable[..., np.ndarray]:
    # PyTensor's methods for the first three loop over draws.
    if isinstance(op, DirichletRV):
        return kernels.dirichlet
    if isinstance(op, CategoricalRV):
        return kernels.categorical
    if isinstance(op, FlatRV | HalfFlatRV):
        return lambda rng, size: np.ones(size)  # only ever asked for its shape; the reader refuses to draw it
    if isinstance(op, MultinomialRV) or type(op).rng_fn is RandomVariable.rng_fn:
        name = op.name
        return lambda rng, *args: getattr(rng, name)(*args)
    return op.rng_fn
