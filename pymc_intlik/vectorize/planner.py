"""Makes the plan of a graph, and checks it against PyTensor's own evaluation.

The graph first gets PyTensor's stabilising rewrites, such as that of log(1 + exp(x)) into softplus(x).

The batched rules are our own reading of PyTensor's nodes, so no plan is trusted before it has given PyTensor's
values. One that fails, or differs, is replaced by PyTensor's evaluation, draw by draw.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.features import Feature
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort

from .._utils.validation import LostCallError
from .draw_by_draw import graph_runner, python_only
from .program import Plan
from .tracing import OwnRule, trace, trace_whole

_RELATIVE = 1e-5  # of a value: PyTensor keeps some constants in single precision
_OF_SPREAD = 1e-4  # of its spread over the draws, for values that cancel to about 0

# The rewrites concern logarithms and exponentials. A graph of only these operations has nothing to gain.
_PLAIN = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Sqr", "Sqrt", "Identity", "Cast", "Second"}
# Rewriting takes time as the square of a graph's depth, so an unrolled loop is rewritten in slices. They are
# deeper than any density, and are not cut within the few steps from an exponential to the logarithm that undoes it.
_SLICE, _PATTERN = 60, 3
_MOST_CHANGES = 20  # for each node; rewrites that come to an end make a few
_SATURATING, _LOGARITHMS = {"Exp", "Sigmoid", "Erf", "Erfc", "Softmax"}, {"Log", "Log1p"}


@dataclass
class Planner:
    """A graph from `inputs` to `outputs`, in which the `frozen` variables are constant."""

    inputs: list[Variable]
    outputs: list[Variable]
    frozen: dict[Variable, Any]
    own_rule: OwnRule
    own_rewrites: tuple[str, ...]

    @cached_property
    def stable(self) -> tuple[list[Variable], list[Variable], dict[Variable, Any]]:
        """The inputs, outputs and constants after the rewrites that turn log(1 + exp(x)) into softplus(x)."""
        given = [*self.inputs, *self.frozen]
        return self.inputs, stabilised(self.outputs, given, self.own_rewrites), self.frozen

    def plan(self, n: int, values: Sequence[np.ndarray]) -> Plan:
        """Return a plan for inputs shaped like these `n` draws, which gives PyTensor's values at them."""
        try:
            plan = trace(*self.stable, self.own_rule, values)
            if plan.random or self.agrees(plan, n, values):
                return plan
        except LostCallError:
            raise  # the slow plan would call the simulator again, unsupervised
        except Exception as error:
            try:
                return self.slow_plan(values)
            except Exception:
                raise error from None  # the first is nearer the cause
        return self.slow_plan(values)

    def slow_plan(self, values: Sequence[np.ndarray]) -> Plan:
        """Return the plan that leaves every node to PyTensor."""
        return trace_whole(*self.stable, values)

    def agrees(self, plan: Plan, n: int, values: Sequence[np.ndarray], slack: float = 1) -> bool:
        """Compare the plan with PyTensor at the first draw, and at those with the most extreme results."""
        ours, run = plan.run(n, values, np.random.default_rng(0)), graph_runner(*self.stable)
        for row in _telling_rows(ours, n):
            try:
                with np.errstate(all="ignore"):
                    theirs = run(np.random.default_rng(0), [x[row] for x in values])
            except Exception:
                continue  # PyTensor refuses such a draw, as for a singular matrix, and so has no value for it
            if not all(_close(x, row, np.asarray(y), slack) for x, y in zip(ours, theirs, strict=True)):
                return False
        return True


def _telling_rows(outputs: list[np.ndarray], n: int) -> set[int]:
    with np.errstate(all="ignore"):
        total = sum((x.reshape(n, -1).sum(axis=1, dtype=float) for x in outputs), np.zeros(n))
    finite = np.where(np.isfinite(total), total, 0)
    return {0, n - 1, int(finite.argmin()), int(finite.argmax()), int(np.isfinite(total).argmin())}


def _close(ours: np.ndarray, row: int, theirs: np.ndarray, slack: float) -> bool:
    if ours.shape[1:] != theirs.shape:
        return False
    ours, theirs = ours.astype(float), theirs.astype(float)
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(np.median(np.abs(ours - ours[row]), axis=0), posinf=0)
        allowed = slack * (_RELATIVE * np.abs(theirs) + _OF_SPREAD * spread) + 1e-12
        near = np.isfinite(theirs) & (np.abs(ours[row] - theirs) <= allowed)
    # NaN and -inf both mean that a draw is impossible.
    impossible = ~(ours[row] > -np.inf) & ~(theirs > -np.inf)
    return bool(np.all(near | impossible | (ours[row] == theirs)))


def stabilised(
    outputs: list[Variable], given: list[Variable], own_rewrites: tuple[str, ...]
) -> list[Variable]:
    """Return new outputs that are computed from the `given` variables more stably; the graph is not changed."""
    nodes = list(toposort(outputs, blockers=given))
    level, slices = _slice_numbers(nodes), defaultdict(list)
    for node in nodes:
        slices[level[node]].append(node)
    needed = {var for node in nodes for var in node.inputs if level.get(var.owner, -1) > level[node]}
    new = {var: var for var in given}
    for key in sorted(slices, reverse=True):
        _rewrite_slice(slices[key], needed.union(outputs), new, own_rewrites)
    return [new.get(var, var) for var in outputs]


def _name(node: Apply) -> str:
    return type(getattr(node.op, "scalar_op", node.op)).__name__


def _slice_numbers(nodes: list[Apply]) -> dict[Apply, int]:
    """Return each node's slice, counted from the outputs back."""
    steps: dict[Apply, int] = {}  # since an exponential that no logarithm has undone
    for node in nodes:
        nearest = min((steps.get(var.owner, _PATTERN) for var in node.inputs), default=_PATTERN)
        steps[node] = (
            0 if _name(node) in _SATURATING else _PATTERN if _name(node) in _LOGARITHMS else nearest + 1
        )
    depths = dict.fromkeys(nodes, 0)
    for node in reversed(nodes):
        for parent in (var.owner for var in node.inputs if var.owner in depths):
            can_cut = steps[parent] >= _PATTERN and _name(node) not in _LOGARITHMS
            depths[parent] = max(depths[parent], depths[node] + int(can_cut))
    return {node: depth // _SLICE for node, depth in depths.items()}


def _rewrite_slice(
    nodes: list[Apply], needed: set[Variable], new: dict, own_rewrites: tuple[str, ...]
) -> None:
    """Add to `new` the rewritten form of each variable that these nodes compute for others."""
    made = [var for node in nodes for var in node.outputs if var in needed and var not in new]
    scalar_ops = [node.op.scalar_op for node in nodes if hasattr(node.op, "scalar_op")]
    has_dims = any(hasattr(var.type, "dims") for node in nodes for var in node.outputs)
    if not has_dims and all(type(op).__name__ in _PLAIN for op in scalar_ops):
        new.update(zip(made, _copy(nodes, made, new), strict=True))
        return
    inputs = [var for var in dict.fromkeys(x for node in nodes for x in node.inputs) if var in new]
    stand_ins = {var: new[var] if isinstance(new[var], Constant) else var.type() for var in inputs}
    free = {stand_in: new[var] for var, stand_in in stand_ins.items() if not isinstance(stand_in, Constant)}
    graph = FunctionGraph(list(free), _copy(nodes, made, stand_ins), clone=False)
    graph.attach_feature(_Limit(_MOST_CHANGES * (len(nodes) + _SLICE)))
    try:
        with python_only():
            _rewriter(own_rewrites).rewrite(graph)
    except _Endless:
        new.update(zip(made, _copy(nodes, made, new), strict=True))
        return
    new.update(zip(made, _copy(graph.toposort(), graph.outputs, free), strict=True))


class _Endless(BaseException):
    """Not an Exception, which PyTensor would log before going on."""


class _Limit(Feature):
    """Ends rewrites that undo each other."""

    def __init__(self, changes: int) -> None:
        self.left = changes

    def on_change_input(self, *_: Any, **__: Any) -> None:
        self.left -= 1
        if self.left < 0:
            raise _Endless


def _copy(nodes: list[Apply], outputs: list[Variable], replacements: dict) -> list[Variable]:
    """Build the nodes again on other inputs."""
    copies: dict[Variable, Variable] = {}

    def find(var: Variable) -> Variable:
        return replacements[var] if var in replacements else copies.get(var, var)

    for node in nodes:
        copies.update(
            zip(node.outputs, node.clone_with_new_inputs(list(map(find, node.inputs))).outputs, strict=True)
        )
    return list(map(find, outputs))


def _rewriter(own_rewrites: tuple[str, ...]) -> Any:
    # Some stabilising rewrites, such as that of log1p(-sigmoid(x)), apply only once the graph is specialised.
    # The first stage turns the operations of pymc.dims into plain ones.
    stages = ["lower_xtensor", "canonicalize", "stabilize", "specialize", *own_rewrites]
    # A stage exists only once its module is imported. Asking for it sooner takes its name, and breaks that import.
    return _query(tuple(stage for stage in stages if stage in optdb))


@cache
def _query(stages: tuple[str, ...]) -> Any:
    # These only save work, and without shape inference they can fail or go on for ever.
    needless = ["local_elemwise_alloc", "local_adv_sub1_adv_inc_sub1", "local_zero_div"]
    return optdb.query(RewriteDatabaseQuery(include=stages, exclude=needless))
