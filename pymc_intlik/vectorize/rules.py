"""Batched NumPy forms of PyTensor's nodes. That of a random one is a `call(rng, n, *inputs)` that draws `n` values.

A rule for a deterministic node sees its arguments (constants, or `Batched` stand-ins) and returns a call that takes
them all with a leading axis: one row per draw, or a single row for a constant. It returns None for a case that it
does not cover. The calls close over plain data only, so that workers need not import PyTensor.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV, MultinomialRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import linalg, sparse, special

from .._utils.versions import axis_of, index_template
from .program import categorical, dirichlet, nan_where_singular, pad, same_count

Call = Callable[..., np.ndarray]
Rule = Callable[[Apply, list[Any]], Call | list[Call] | None]
_RULES: dict[str, Rule] = {}


@dataclass(frozen=True)
class Batched:
    """Stands for a value that differs between draws; `shape` is that of one draw."""

    slot: int
    shape: tuple[int, ...]


def rule_for(node: Apply, args: list[Any]) -> list[Call] | None:
    """Return one call per output of the node, or None if there is no rule."""
    for cls in type(node.op).__mro__:
        if cls.__name__ in _RULES and cls.__module__.startswith("pytensor"):
            calls = _RULES[cls.__name__](node, args)
            return [calls] if callable(calls) else calls
    return None


def perform(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Evaluate a node on one draw with PyTensor's Python method."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(values), storage)
    return [cell[0] for cell in storage]


def _rule(*names: str) -> Callable[[Rule], Rule]:
    # By name, because PyTensor moves its classes between modules from one version to the next.
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def unchanged(x: np.ndarray, *_: Any) -> np.ndarray:
    """Stand for a node that does nothing, and so needs no step."""
    return x


def fixed(args: Sequence[Any]) -> bool:
    """Tell whether the arguments are the same for all draws."""
    return not any(isinstance(arg, Batched) for arg in args)


def _axes(axis: Any, ndim: int) -> tuple[int, ...]:
    return tuple(int(a) % ndim + 1 for a in (range(ndim) if axis is None else np.atleast_1d(axis)))


_SCALAR_OPS: dict[str, Call] = {
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: special.polygamma(1, x),
    "RoundHalfAwayFromZero": lambda x: np.trunc(x + np.copysign(0.5, x)),
}


@_rule("Elemwise")
def _elemwise(node: Apply, args: list[Any]) -> Call | None:
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].dtype
    name = type(scalar_op).__name__
    # PyTensor stores small constants as int8, of which NumPy would take the logarithm in float16.
    wide = "float64" if dtype.startswith("float") else "int64"
    if name == "Identity" or (name == "Cast" and node.inputs[0].dtype == dtype):
        return unchanged
    if name == "Cast":
        return lambda x: x.astype(dtype, copy=False).astype(dtype if dtype == "bool" else wide, copy=False)
    if name in _SCALAR_OPS:
        function = _SCALAR_OPS[name]
    elif spec := getattr(scalar_op, "nfunc_spec", None):
        module, _, attribute = spec[0].rpartition(".")
        base = getattr(importlib.import_module(module or "numpy"), attribute)
        function = base if len(args) == spec[1] else lambda *xs: reduce(base, xs)
    else:
        return None
    first = int(name == "Switch")
    if dtype == "bool" or all(v.dtype == "float64" for v in node.inputs[first:]):
        return function
    if wide == "float64":
        return lambda *xs: function(*xs[:first], *[x.astype(wide, copy=False) for x in xs[first:]])
    # A narrow integer wraps around in PyTensor, so it must here.
    inner = "float64" if any(v.dtype.startswith("float") for v in node.inputs[first:]) else wide
    return lambda *xs: (
        function(*xs[:first], *[x.astype(inner) for x in xs[first:]]).astype(dtype).astype(wide)
    )


@_rule("DimShuffle")
def _dimshuffle(node: Apply, args: list[Any]) -> Call:
    order, old = node.op.new_order, args[0].shape
    kept = [i for i in order if i != "x"]
    axes = (0, *[i + 1 for i in kept], *[i + 1 for i in range(len(old)) if i not in kept])
    shape = [1 if i == "x" else old[i] for i in order]
    return lambda x: x.transpose(axes).reshape(len(x), *shape)


@_rule("ViewOp", "DeepCopyOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar")
@_rule("XTensorFromTensor", "TensorFromXTensor", "Rename")  # which only name the axes
def _same(node: Apply, args: list[Any]) -> Call:
    return unchanged


def failed_check(node: Apply, args: list[Any], fill: float = np.nan) -> Call | None:
    """Give `fill` for the draws that fail an assertion, in place of raising it for all."""
    if fixed(args[1:]) and np.all(args[1:]):
        return unchanged
    if not node.outputs[0].dtype.startswith("float"):
        return None
    ndim = len(args[0].shape)
    return lambda x, *holds: np.where(pad(reduce(np.logical_and, holds), ndim), x, fill)


_rule("CheckAndRaise")(failed_check)


@_rule("IfElse")
def _ifelse(node: Apply, args: list[Any]) -> Call | None:
    if len(args) != 3 or args[1].shape != args[2].shape:
        return None
    return lambda holds, x, y: np.where(pad(holds, x.ndim - 1), x, y)


@_rule("CAReduce")
def _reduce(node: Apply, args: list[Any]) -> Call | None:
    ufuncs: dict[str, Any] = {"Add": np.add, "Mul": np.multiply, "AND": np.logical_and, "OR": np.logical_or}
    ufuncs |= {"Maximum": np.maximum, "Minimum": np.minimum}
    ufunc = ufuncs.get(type(node.op.scalar_op).__name__)
    axes = _axes(node.op.axis, len(args[0].shape))
    if ufunc is np.add and axes == (len(args[0].shape),) and node.inputs[0].dtype == "float64":
        return lambda x: np.einsum("...i->...", x)  # several times faster than sum on short rows
    return (lambda x: ufunc.reduce(x, axis=axes)) if ufunc else None


@_rule("CumOp")
def _cumulative(node: Apply, args: list[Any]) -> Call:
    ufunc: Any = np.add if node.op.mode == "add" else np.multiply
    if node.op.axis is None:
        return lambda x: ufunc.accumulate(x.reshape(len(x), -1), axis=1)
    (axis,) = _axes(node.op.axis, len(args[0].shape))
    return lambda x: ufunc.accumulate(x, axis=axis)


@_rule("SortOp", "ArgSortOp")
def _sort(node: Apply, args: list[Any]) -> Call | None:
    if not fixed(args[1:]):
        return None
    (axis,) = _axes(axis_of(node.op, args, 1)[0], len(args[0].shape))
    sort: Any = np.sort if type(node.op).__name__ == "SortOp" else np.argsort
    return lambda x, *_: sort(x, axis=axis)


@_rule("Softmax", "LogSoftmax", "Argmax")
def _along_axis(node: Apply, args: list[Any]) -> Call | None:
    axes, name = _axes(node.op.axis, len(args[0].shape)), type(node.op).__name__
    if name == "Argmax":
        return (lambda x: x.argmax(axes[0])) if len(axes) == 1 else None
    function = special.softmax if name == "Softmax" else special.log_softmax
    return lambda x: function(x, axis=axes)


@_rule("MakeVector")
def _make_vector(node: Apply, args: list[Any]) -> Call:
    return lambda *xs: np.stack(same_count(xs), axis=1)


@_rule("Join")
def _join(node: Apply, args: list[Any]) -> Call | None:
    given, first = axis_of(node.op, args, 0)
    if not fixed(args[:first]):
        return None
    (axis,) = _axes(given, node.outputs[0].ndim)
    return lambda *xs: np.concatenate(same_count(xs[first:]), axis=axis)


@_rule("Alloc")
def _alloc(node: Apply, args: list[Any]) -> Call | None:
    if not fixed(args[1:]):
        return None
    shape = [int(length) for length in args[1:]]
    return lambda x, *_: np.broadcast_to(pad(x, len(shape)), (len(x), *shape))


def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(int(np.prod(shape))).reshape(shape)


@_rule("Reshape", "ExtractDiag", "Split", "Repeat", "JoinDims", "SplitDims")
def _gather(node: Apply, args: list[Any]) -> list[Call] | None:
    """Cover any node that only moves values about, by watching where it sends their positions."""
    if not fixed(args[1:]):
        return None
    sources = perform(node, [_positions(args[0].shape).astype("float64"), *args[1:]])
    sources = [np.asarray(source, dtype="int64") for source in sources]
    return [lambda x, *_, at=s: x.reshape(len(x), -1).take(at, axis=1) for s in sources]


def _indices(node: Apply, args: list[Any]) -> list[Any]:
    template = index_template(node.op)
    return list(args if template is None else indices_from_subtensor(args, template))


@_rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _subtensor(node: Apply, args: list[Any]) -> Call | list[Call] | None:
    if fixed(args[1:]):
        return _gather(node, args)
    if any(getattr(var, "dtype", "") == "bool" for var in node.inputs[1:]):
        return None
    # An index that is itself drawn, as in means[group]: covered when the indexed axes are adjacent.
    index = _indices(node, args[1:])
    used = [i for i, entry in enumerate(index) if not (isinstance(entry, slice) and entry == slice(None))]
    if used[-1] - used[0] >= len(used) or any(index[i] is None or isinstance(index[i], slice) for i in used):
        return None
    arrays = [i for i, arg in enumerate(args[1:]) if not isinstance(arg, slice)]
    ndim, start = max(len(index[i].shape) for i in used), used[0]

    def pick(x: np.ndarray, *rest: Any) -> np.ndarray:
        x = np.moveaxis(x, [i + 1 for i in used], range(1, len(used) + 1))
        picked = x[(pad(np.arange(len(x)), ndim), *[pad(rest[i], ndim) for i in arrays])]
        return np.moveaxis(picked, range(1, ndim + 1), range(start + 1, start + ndim + 1))

    return pick


@_rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _scatter(node: Apply, args: list[Any]) -> Call | None:
    if not fixed(args[2:]) or getattr(node.op, "ignore_duplicates", False):
        return None
    at = np.asarray(_positions(args[0].shape)[tuple(_indices(node, args[2:]))])
    overwrite, dtype = node.op.set_instead_of_inc, node.outputs[0].dtype
    repeats = len(np.unique(at)) < at.size
    # A product with this adds up the elements that share a place, many times faster than np.add.at.
    sums = sparse.csr_array(
        (np.ones(at.size), (at.ravel(), np.arange(at.size))), (math.prod(args[0].shape), at.size)
    )

    def scatter(x: np.ndarray, y: np.ndarray, *_: Any) -> np.ndarray:
        x, y = same_count([x, pad(y, at.ndim)])
        flat = np.array(x, dtype="float64" if dtype.startswith("float") else dtype).reshape(len(x), -1)
        if overwrite:
            flat[:, at] = y
        elif not repeats:
            flat[:, at] += y
        elif flat.dtype == float:
            flat += (sums @ np.broadcast_to(y, (len(y), *at.shape)).reshape(len(y), -1).T).T
        else:
            np.add.at(flat, np.s_[:, at], y)  # type: ignore[arg-type]
        return flat.reshape(x.shape)

    return scatter


@_rule("Blockwise", "Dot", "Cholesky", "SolveBase", "MatrixInverse", "Det")
def _linear_algebra(node: Apply, args: list[Any]) -> Call | None:
    op = getattr(node.op, "core_op", node.op)
    name, lower = type(op).__name__, getattr(op, "lower", True)
    if name == "Dot":
        return np.matmul if min(len(arg.shape) for arg in args) >= 2 else None
    if name == "AllocDiag" and op.offset == 0 and op.inner_inputs[0].ndim == 1:
        return lambda x: np.where(np.eye(x.shape[-1], dtype=bool), x[..., None], 0)
    if name == "Det":
        return np.linalg.det
    if name == "MatrixInverse":
        return lambda a: nan_where_singular(np.linalg.inv, a)
    if name == "Cholesky":
        return lambda a: nan_where_singular(lambda m: np.linalg.cholesky(m, upper=not lower), a)
    if name not in ("Solve", "SolveTriangular", "CholeskySolve") or getattr(op, "unit_diagonal", False):
        return None
    if getattr(op, "assume_a", "gen") != "gen":
        return None
    vector = op.b_ndim == 1

    is_matrix = len(args[0].shape) == 2 and len(args[1].shape) == op.b_ndim

    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if name == "SolveTriangular" and is_matrix and len(a) == 1 and a[0].diagonal().all():
            columns = b.T if vector else b.transpose(1, 0, 2)
            x = linalg.solve_triangular(
                a[0], columns.reshape(len(columns), -1), lower=lower, check_finite=False
            )
            return x.T if vector else x.reshape(columns.shape).transpose(1, 0, 2)
        if name != "Solve":
            a = np.tril(a) if lower else np.triu(a)
        if name == "CholeskySolve":
            a = a @ a.mT if lower else a.mT @ a
        b = b[..., None] if vector else b
        # A matrix that all draws share is inverted once.
        shared = len(a) == 1
        x = nan_where_singular(np.linalg.inv, a) @ b if shared else nan_where_singular(np.linalg.solve, a, b)
        return x[..., 0] if vector else x

    return solve


def random_rule(node: Apply, args: list[Any]) -> Call | None:
    """Return the call for a random node, or None if there is no rule."""
    if not isinstance(node.op, RandomVariable):
        return None
    return draw_together(node, args, numpy_sampler(node.op), node.op.ndims_params)


def numpy_sampler(op: RandomVariable) -> Call:
    """Return `draw(rng, *params, size)` for a distribution."""
    # PyTensor's methods for the first three loop over draws.
    if isinstance(op, DirichletRV):
        return dirichlet
    if isinstance(op, CategoricalRV):
        return categorical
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
            pad(x if len(x) == n else x.repeat(n, 0), len(shape) + core) if own else np.array(x[0])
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
