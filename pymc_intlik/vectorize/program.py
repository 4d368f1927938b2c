"""A PyTensor graph as a list of NumPy calls that each handle a whole batch of draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

RNG, COUNT, FIRST_INPUT = 0, 1, 2  # slots that every plan has


@dataclass
class Plan:
    """Steps for one set of input shapes; values live in numbered slots."""

    slots: list[Any]
    steps: list[tuple[Callable[..., Any], list[int], int, list[int]]]  # call, reads, writes, frees
    outputs: list[int]


class Program:
    """Evaluates a graph for many draws at once, with no compilation.

    Inputs and outputs have one leading axis of draws. `trace` makes the plan, once per set of shapes.
    """

    def __init__(self, trace: Callable[[Sequence[np.ndarray]], Plan]) -> None:
        self._trace: Any = trace
        self._plans: dict[tuple[tuple[int, ...], ...], Plan] = {}

    def __call__(self, n: int, *inputs: np.ndarray, rng: Any = None) -> list[np.ndarray]:
        """Return the outputs for `n` draws. They may be views, so callers copy before writing."""
        shapes = tuple([x.shape[1:] for x in inputs])
        plan = self._plans.get(shapes)
        if plan is None:
            if isinstance(self._trace, bytes):
                self._trace = cloudpickle.loads(self._trace)
            plan = self._plans[shapes] = self._trace(inputs)
        slots = plan.slots.copy()
        slots[: FIRST_INPUT + len(inputs)] = rng, n, *inputs
        # Graphs compute both branches of a switch, so overflow and log(0) are routine here.
        with np.errstate(all="ignore"):
            for call, reads, writes, frees in plan.steps:
                slots[writes] = call(*[slots[i] for i in reads])
                for i in frees:
                    slots[i] = None
        outputs = [slots[i] for i in plan.outputs]
        return [x if len(x) == n else np.broadcast_to(x, (n, *x.shape[1:])) for x in outputs]

    def __getstate__(self) -> dict[str, Any]:
        # Packed apart, so that a worker imports PyTensor only if it meets a new shape.
        trace = self._trace if isinstance(self._trace, bytes) else cloudpickle.dumps(self._trace)
        return {"_trace": trace, "_plans": self._plans}
