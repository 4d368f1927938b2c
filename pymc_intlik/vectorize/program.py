"""A PyTensor graph as a list of NumPy calls that each handle a whole batch of draws.

This file imports no PyTensor, as workers load it. So it also has the batched operations that NumPy lacks.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import scipy

# Times the first check's tolerance: a difference found late is costly, so it must matter.
_RECHECK_SLACK = 100
_differing: ContextVar[list[str] | None] = ContextVar("differing", default=None)
_READ_SPEED = 8  # numbers that a matrix product reads in the time that one is made
RNG, COUNT, FIRST_INPUT = 0, 1, 2  # slots that every plan has


@dataclass
class Plan:
    """Steps for one set of input shapes; values live in numbered slots."""

    slots: list[Any]
    steps: list[tuple[Callable[..., Any], list[int], int, list[int]]]  # call, reads, writes, frees
    outputs: list[int]
    inputs: int
    random: bool = False
    interpreted: bool = False  # some step runs a loop or the whole graph in Python, draw by draw
    sizes: dict[int, int] = field(default_factory=dict)  # of each slot, for one draw

    @cached_property
    def width(self) -> int:
        """The most numbers that a step makes for one draw."""
        return max([1, *(self.sizes[writes] for _, _, writes, _ in self.steps)])

    @property
    def work(self) -> float:
        """Roughly the cost of one draw, in numbers made."""
        costs = (
            max(self.sizes[writes], *(self.sizes[i] / _READ_SPEED for i in reads))
            for _, reads, writes, _ in self.steps
        )
        return 1 + sum(costs)

    def given(self, known: dict[int, np.ndarray]) -> "Plan":
        """Do now the steps that need only these inputs, by position; return the plan of the others."""
        slots, later = self.slots.copy(), []
        for position, x in known.items():
            slots[FIRST_INPUT + position] = x
        pending = set(range(FIRST_INPUT + self.inputs)) - {FIRST_INPUT + position for position in known}
        with np.errstate(all="ignore"):
            for step in self.steps:
                call, reads, writes, _ = step
                if pending.isdisjoint(reads):
                    slots[writes] = call(*[slots[i] for i in reads])
                else:
                    pending.add(writes)
                    later.append(step)
        return replace(self, slots=slots, steps=later)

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


def same_count(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Repeat the constants among `arrays` (leading axis 1) to the number of draws."""
    n = max(len(x) for x in arrays)
    return [x if len(x) == n else np.broadcast_to(x, (n, *x.shape[1:])) for x in arrays]


def pad(x: np.ndarray, ndim: int) -> np.ndarray:
    """Insert axes after the batch axis until each draw has `ndim` of them."""
    return x.reshape(len(x), *[1] * (ndim + 1 - x.ndim), *x.shape[1:])


def nan_where_singular(solve: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Apply a linear algebra routine so that one bad matrix spoils only its own draw."""
    try:
        return solve(*arrays)
    except np.linalg.LinAlgError:
        full = same_count(arrays)
        half = len(full[0]) // 2
        if half == 0:
            return np.nan * solve(np.broadcast_to(np.eye(full[0].shape[-1]), full[0].shape), *full[1:])
        parts = [x[:half] for x in full], [x[half:] for x in full]
        return np.concatenate([nan_where_singular(solve, *part) for part in parts])


def dirichlet(rng: np.random.Generator, alpha: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Draw through logs of Gamma variables, which do not underflow when `alpha` is small."""
    shape = (*size, alpha.shape[-1])
    logs = np.log(rng.gamma(alpha + 1, size=shape)) - rng.standard_exponential(shape) / alpha
    return scipy.special.softmax(logs, axis=-1)


def categorical(rng: np.random.Generator, p: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Draw category numbers, with probabilities that may differ between draws."""
    edges = np.cumsum(p, axis=-1)
    return (rng.random((*size, 1)) * edges[..., -1:] >= edges[..., :-1]).sum(-1)


def truncated(draw: Callable[..., Any], rounds: int, rng: np.random.Generator, *args: Any) -> np.ndarray:
    """Draw from a truncated distribution by redrawing only the values that fell outside."""
    *params, lower, upper, size = args
    *params, lower, upper = (np.broadcast_to(x, size).ravel() for x in (*params, lower, upper))
    values = np.array(draw(rng, *params, lower.shape))
    outside = np.flatnonzero((values < lower) | (values > upper))
    for _ in range(100 * rounds):
        if not outside.size:
            return values.reshape(size)
        values[outside] = again = draw(rng, *[p[outside] for p in params], outside.shape)
        outside = outside[(again < lower[outside]) | (again > upper[outside])]
    raise ValueError("the truncation keeps too little of the distribution to draw from; widen its limits")
