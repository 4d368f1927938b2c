"""A PyTensor graph as a list of NumPy calls that each handle a whole batch of draws."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

_RECHECK_SLACK = (
    100  # times the first check's tolerance: a difference found late is costly, so it must matter
)
_differing: ContextVar[list[str] | None] = ContextVar("differing", default=None)
RNG, COUNT, FIRST_INPUT = 0, 1, 2  # slots that every plan has


@dataclass
class Plan:
    """Steps for one set of input shapes; values live in numbered slots."""

    slots: list[Any]
    steps: list[tuple[Callable[..., Any], list[int], int, list[int]]]  # call, reads, writes, frees
    outputs: list[int]
    random: bool = False
    interpreted: bool = False  # some step runs a loop or the whole graph in Python, draw by draw
    width: int = 1  # the most numbers that a step makes for one draw

    def run(self, n: int, inputs: Sequence[np.ndarray], rng: Any) -> list[np.ndarray]:
        """Return the outputs for `n` draws."""
        slots = self.slots.copy()
        slots[: FIRST_INPUT + len(inputs)] = rng, n, *inputs
        # Graphs compute both branches of a switch, so overflow and log(0) are routine here.
        with np.errstate(all="ignore"):
            for call, reads, writes, frees in self.steps:
                slots[writes] = call(*[slots[i] for i in reads])
                for i in frees:
                    slots[i] = None
        outputs = [slots[i] for i in self.outputs]
        return [x if len(x) == n else np.broadcast_to(x, (n, *x.shape[1:])) for x in outputs]


@contextmanager
def rechecking() -> Iterator[list[str]]:
    """Check every program that is called against PyTensor again; list the labels of those that differ."""
    labels: list[str] = []
    token = _differing.set(labels)
    try:
        yield labels
    finally:
        _differing.reset(token)


class Program:
    """Evaluates a graph for many draws at once, with no compilation.

    Inputs and outputs have one leading axis of draws. The `planner` makes a plan, once per set of shapes.
    `label` says in a user's words what is computed.
    """

    def __init__(self, planner: Any, label: str) -> None:
        self._planner, self.label = planner, label
        self._plans: dict[tuple[tuple[int, ...], ...], Plan] = {}

    def __call__(self, n: int, *inputs: np.ndarray, rng: Any = None) -> list[np.ndarray]:
        """Return the outputs for `n` draws. They may be views, so callers copy before writing."""
        try:
            plan = self.plan(n, inputs)
            if rng is not None or not plan.random:
                return plan.run(n, inputs, rng)
        except Exception as error:
            raise ValueError(
                f"Cannot evaluate {self.label}: {type(error).__name__}: {error}\nCheck that its parameters are "
                "valid all over the prior, or write it with other distributions or operations."
            ) from error
        raise ValueError(
            f"There is unnamed randomness, such as a .dist(), in {self.label}, which therefore has no one value. "
            "Make that noise a named variable of the model."
        )

    def plan(self, n: int, inputs: Sequence[np.ndarray]) -> Plan:
        """Return the plan for inputs of these shapes."""
        shapes = tuple([x.shape[1:] for x in inputs])
        plan, differing = self._plans.get(shapes), _differing.get()
        if plan is not None and (differing is None or plan.random):
            return plan
        if isinstance(self._planner, bytes):
            self._planner = cloudpickle.loads(self._planner)
        if plan is None:
            self._plans[shapes] = self._planner.plan(n, inputs)
        elif differing is not None and not self._planner.agrees(plan, n, inputs, _RECHECK_SLACK):
            self._plans[shapes] = self._planner.slow_plan(inputs)
            differing.append(self.label)
        return self._plans[shapes]

    def __getstate__(self) -> dict[str, Any]:
        # Packed apart, so that a worker imports PyTensor only if it meets a new shape.
        planner = self._planner if isinstance(self._planner, bytes) else None
        with suppress(RecursionError):  # a very deep graph travels as its plans alone
            planner = planner or cloudpickle.dumps(self._planner)
        return vars(self) | {"_planner": planner}
