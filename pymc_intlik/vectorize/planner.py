"""Makes the plan of a graph, and checks it against PyTensor's own evaluation.

The batched rules are our own reading of PyTensor's nodes, so no plan is trusted before it has given PyTensor's
values. One that fails, or differs, is replaced by PyTensor's evaluation, draw by draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from .._utils.errors import LostCallError
from .draw_by_draw import graph_runner
from .program import Plan
from .stabilising import stabilised
from .tracing import OwnRule, trace, trace_whole

_RELATIVE = 1e-5  # of a value: PyTensor keeps some constants in single precision
_OF_SPREAD = 1e-4  # of its spread over the draws, for values that cancel to about 0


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
