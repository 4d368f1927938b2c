"""The slow way, for what has no batched rule: PyTensor's own evaluation, one draw at a time."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType
from scipy.sparse import issparse

from .rules import fixed, perform

_flags_lock = threading.RLock()  # PyTensor's flags are global, and two threads would restore each other's


@contextmanager
def python_only() -> Iterator[None]:
    """Keep PyTensor from compiling C or Numba code, as it would for an inner graph or to fold a constant."""
    with _flags_lock, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


class NodeRunner:
    """One node on one draw: by its Python method, or compiled where it has none."""

    def __init__(self, node: Apply) -> None:
        inputs = [var if isinstance(var, Constant) else var.type() for var in node.inputs]
        self.node = Apply(node.op, inputs, [var.type() for var in node.outputs])
        self.compiled: Any = None
        self.inner: Any = None
        if isinstance(node.op, OpFromGraph):
            self.inner = graph_runner(node.op.inner_inputs, node.op.inner_outputs, {})

    def _compile(self) -> None:
        inputs = [var for var in self.node.inputs if not isinstance(var, Constant)]
        self.compiled = pytensor.function(inputs, self.node.outputs, "FAST_COMPILE", on_unused_input="ignore")

    def __call__(self, rng: np.random.Generator | None, args: Sequence[Any]) -> list[Any]:
        """Return the outputs for one draw."""
        if self.inner is not None:
            return self.inner(rng, args)
        values: list[Any] = []
        for var, arg in zip(self.node.inputs, args, strict=True):
            if isinstance(var.type, RandomType):
                assert rng is not None
                # The node copies its generator, so each draw needs a new one.
                values.append(np.random.default_rng(rng.integers(2**63)))
            elif hasattr(var, "dtype") and not issparse(arg):
                values.append(np.array(arg, dtype=var.dtype))
            else:
                values.append(deepcopy(arg))
        if self.compiled is None:
            with python_only():
                if not isinstance(self.node.op, Scan):
                    with suppress(NotImplementedError, MethodNotDefined):
                        return perform(self.node, values)
                self._compile()
        pairs = zip(self.node.inputs, values, strict=True)
        return self.compiled(*[x for var, x in pairs if not isinstance(var, Constant)])


def shape_may_vary(node: Apply, args: list[Any]) -> bool:
    """Tell whether the shape of a node's output can differ between draws."""
    name = type(node.op).__name__
    if name in ("Subtensor", "AdvancedSubtensor", "Alloc", "Reshape", "Repeat"):
        return not fixed(args[1:])
    return name in ("Nonzero", "Unique", "ARange", "Scan") or (name == "MakeSlice" and not fixed(args))


def graph_runner(inputs: list[Variable], outputs: list[Variable], frozen: dict) -> Callable[..., list[Any]]:
    """Return `run(rng, args)` that evaluates a whole graph on one draw."""
    nodes = [(node, NodeRunner(node)) for node in toposort(outputs, blockers=[*inputs, *frozen])]

    def run(rng: np.random.Generator, args: Sequence[Any]) -> list[Any]:
        known = {**frozen, **dict(zip(inputs, args, strict=True))}
        for node, run_node in nodes:
            values = [var.data if isinstance(var, Constant) else known[var] for var in node.inputs]
            known.update(zip(node.outputs, run_node(rng, values), strict=True))
        return [var.data if isinstance(var, Constant) else known[var] for var in outputs]

    return run


def draw_by_draw(run: Callable[..., list[Any]], rng: np.random.Generator, n: int, *args: Any) -> list[Any]:
    """Apply `run` to each of `n` draws, and stack its outputs."""
    rows = [run(rng, [x[i % len(x)] if isinstance(x, np.ndarray) else x for x in args]) for i in range(n)]
    return [np.array(column) for column in zip(*rows, strict=True)]
