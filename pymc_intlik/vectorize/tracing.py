"""Walks a PyTensor graph once and records the batched NumPy calls that evaluate it.

PyTensor's own vectorisation needs a C or Numba compilation to be fast, which takes longer than most ABC
runs. Here everything that does not depend on the draws is folded, shapes included, each remaining node gets
a NumPy rule, and a node with no rule is evaluated draw by draw, which is slower.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from .draw_by_draw import NodeRunner, draw_by_draw, graph_runner, shape_may_vary
from .program import COUNT, FIRST_INPUT, RNG, Plan
from .rules import Batched, Call, fixed, random_rule, rule_for, unchanged

OwnRule = Callable[[Apply, list[Any]], Call | None]  # for the nodes of a library built on PyTensor


def trace(
    inputs: list[Variable], outputs: list[Variable], frozen: dict, own_rule: OwnRule, values: Sequence[Any]
) -> Plan:
    """Plan the graph for inputs shaped like `values`; `frozen` gives the variables that are constant."""
    tracer = _Tracer([np.array(x[:1]) for x in values], own_rule)
    with np.errstate(all="ignore"):
        results = tracer.walk(outputs, {**frozen, **dict(zip(inputs, tracer.inputs, strict=True))})
    return tracer.plan([tracer.slot(x) for x in results])


def trace_whole(inputs: list[Variable], outputs: list[Variable], frozen: dict, values: Sequence[Any]) -> Plan:
    """Plan the graph as one step, in which PyTensor evaluates each draw."""
    tracer = _Tracer([np.array(x[:1]) for x in values], lambda *_: None)
    random = any(isinstance(var.type, RandomType) for var in ancestors(outputs, blockers=inputs))
    with np.errstate(all="ignore"):
        results = tracer.split(graph_runner(inputs, outputs, frozen), tracer.inputs, outputs, random)
    return tracer.plan([tracer.slot(x) for x in results])


class _Tracer:
    """Runs each step on one example draw as it records it, which is how shapes become known."""

    def __init__(self, examples: list[np.ndarray], own_rule: OwnRule) -> None:
        self.own_rule = own_rule
        self.values: list[Any] = [np.random.default_rng(0), 1, *examples]
        self.inputs = [Batched(FIRST_INPUT + i, x.shape[1:]) for i, x in enumerate(examples)]
        self.constants: set[int] = set()
        self.drawn: set[int] = set()
        self.slow: set[int] = set()
        self.steps: list[tuple[Callable[..., Any], list[int], int]] = []

    def slot(self, arg: Any) -> int:
        if isinstance(arg, Batched):
            return arg.slot
        self.values.append(np.asarray(arg)[None] if isinstance(arg, np.ndarray | np.generic | int) else arg)
        self.constants.add(len(self.values) - 1)
        return len(self.values) - 1

    def emit(self, call: Callable[..., Any], args: Sequence[Any], random: bool = False) -> Any:
        if call is unchanged:
            return args[0]
        reads = ([RNG, COUNT] if random else []) + [self.slot(arg) for arg in args]
        result = call(*[self.values[i] for i in reads])
        if self.constants.issuperset(reads):
            return result[0, ...]
        self.values.append(result)
        self.steps.append((call, reads, len(self.values) - 1))
        return Batched(len(self.values) - 1, getattr(result, "shape", ())[1:])

    def walk(self, outputs: Sequence[Variable], known: dict[Variable, Any]) -> list[Any]:
        def value(var: Variable) -> Any:
            if var in known:
                return known[var]
            if isinstance(var.type, RandomType):
                return None
            return var.data if isinstance(var, Constant) else var.get_value()

        # Every random node draws from the caller's generator, so the chain of generators is not followed.
        generators = [var for var in ancestors(outputs, blockers=known) if isinstance(var.type, RandomType)]
        for node in toposort(outputs, blockers=[*known, *generators]):
            results = self.apply(node, [value(var) for var in node.inputs])
            for var, result in zip(node.outputs, results, strict=True):
                known.setdefault(var, result)
        return [value(var) for var in outputs]

    def apply(self, node: Apply, args: list[Any]) -> list[Any]:
        op = node.op
        random = any(isinstance(var.type, RandomType) for var in node.inputs)
        if isinstance(op, Shape | Shape_i):
            shape = np.array(args[0].shape, dtype="int64")
            return [shape if isinstance(op, Shape) else shape[op.i, ...]]
        if random and (call := self.own_rule(node, args) or random_rule(node, args)):
            draw = self.emit(call, args, random=True)
            self.drawn.add(draw.slot)
            return [None if isinstance(var.type, RandomType) else draw for var in node.outputs]
        if isinstance(op, OpFromGraph):
            return self.walk(op.inner_outputs, dict(zip(op.inner_inputs, args, strict=True)))
        if isinstance(op, Scan) and not (op.info.as_while or op.info.n_mit_mot or not fixed(args[:1])):
            return self.unroll(op, args)
        varies = random or not fixed(args)
        if varies and not random and (call := self.own_rule(node, args)):
            return [self.emit(call, args)]
        if (varies or isinstance(op, Elemwise)) and (calls := rule_for(node, args)):
            return [self.emit(call, args) for call in calls]
        evaluate_once = NodeRunner(node)
        if not varies:
            return evaluate_once(None, args)
        if shape_may_vary(node, args):
            raise ValueError(f"the shape of {op} depends on the draw")
        return self.split(evaluate_once, args, node.outputs, random)

    def split(
        self, run: Callable[..., Any], args: Sequence[Any], outputs: Sequence[Variable], random: bool
    ) -> list[Any]:
        together = self.emit(partial(draw_by_draw, run), args, random=True)
        if not isinstance(run, NodeRunner) or isinstance(run.node.op, Scan):
            self.slow.add(together.slot)
        if random:
            self.drawn.add(together.slot)
        return [
            None if isinstance(var.type, RandomType) else self.emit(lambda x, i=i: x[i], [together])
            for i, var in enumerate(outputs)
        ]

    def unroll(self, op: Scan, args: list[Any]) -> list[Any]:
        """Turn a scan of fixed length into a loop over time, each step of it batched."""
        take = iter(args[1:])
        info = op.info
        taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        sequences = [next(take) for _ in range(info.n_seqs)]
        histories = []
        for lags in taps:
            buffer = next(take)
            histories.append([self.emit(lambda x, t=t: x[:, t], [buffer]) for t in range(-min(lags))])
        carried = [next(take) for _ in range(info.n_untraced_sit_sot)]
        histories += [[] for _ in range(info.n_nit_sot)]
        unchanging = list(take)[info.n_nit_sot :]
        for t in range(int(args[0])):
            inner = [self.emit(lambda x, t=t: x[:, t], [sequence]) for sequence in sequences]
            inner += [past[lag] for past, lags in zip(histories, taps, strict=False) for lag in lags]
            given = dict(zip(op.inner_inputs, inner + carried + unchanging, strict=True))
            results = self.walk(op.inner_outputs, given)
            for past, result in zip(histories, results, strict=False):
                past.append(result)
            carried = results[len(histories) :]
        return [self.emit(lambda *xs: np.stack(np.broadcast_arrays(*xs), 1), h) for h in histories] + carried

    def plan(self, outputs: list[int]) -> Plan:
        needed, steps = set(outputs), []
        for call, reads, writes in reversed(self.steps):
            if writes in needed:
                steps.append((call, reads, writes, list(set(reads) - needed - self.constants)))
                needed.update(reads)
        slots = [x if i in needed and i in self.constants else None for i, x in enumerate(self.values)]
        sizes = {i: getattr(self.values[i], "size", 1) for i in needed}
        random, interpreted = bool(self.drawn & needed), bool(self.slow & needed)
        return Plan(slots, steps[::-1], outputs, len(self.inputs), random, interpreted, sizes)
