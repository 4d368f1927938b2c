"""Everything that a sampler needs of a model. This is what is sent to the workers."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from .._utils.validation import Array
from ..vectorize.program import Program, rechecking
from .prior import Prior, Values
from .simulator import ONLY_FROM_A_TABLE, Simulator, is_batched

_ROWS = 500  # among which the most extreme are compared


@dataclass
class Formula:
    """A program together with the names of the free variables that it reads."""

    program: Program
    reads: list[str]

    def __call__(self, values: Values, rng: np.random.Generator | None = None) -> list[np.ndarray]:
        """Evaluate at each draw in `values`."""
        n = len(next(iter(values.values())))
        return self.program(n, *[values[name] for name in self.reads], rng=rng)


@dataclass
class Problem:
    """A model's prior, its Simulators, and the terms whose density is known."""

    prior: Prior
    simulators: list[Simulator]
    parameters: list[Formula]  # of each simulator
    exact_terms: list[Callable[[Values], list[np.ndarray]]]  # ordinary observed variables and Potentials

    def log_exact(self, values: Values) -> np.ndarray:
        """Sum the exact terms for each draw."""
        n = len(next(iter(values.values())))
        total = np.zeros(n)
        if not self.exact_terms or n == 0:
            return total
        with np.errstate(invalid="ignore"):
            for formula in self.exact_terms:
                for term in formula(values):
                    total += term.reshape(n, -1).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    @property
    def observed(self) -> np.ndarray:
        """All observed summaries as one flat vector."""
        return np.concatenate([simulator.observed.ravel() for simulator in self.simulators])

    @property
    def epsilon(self) -> np.ndarray:
        """The model's own scale for each of those."""
        return np.concatenate([simulator.epsilon for simulator in self.simulators])

    @property
    def summary_columns(self) -> list[tuple[Simulator, slice]]:
        """Each Simulator, with where its summaries lie in `observed`."""
        ends = np.cumsum([0] + [simulator.observed.size for simulator in self.simulators]).tolist()
        return list(zip(self.simulators, starmap(slice, pairwise(ends)), strict=True))

    @property
    def batched(self) -> bool:
        """Whether every simulator takes many draws at once."""
        return all(is_batched(simulator.fn) for simulator in self.simulators)

    def require_live(self) -> None:
        """Refuse to simulate if a simulator runs elsewhere."""
        if names := [simulator.name for simulator in self.simulators if simulator.is_external]:
            raise ValueError(
                f"The simulator of {names} is il.external, so no simulations can be made here. {ONLY_FROM_A_TABLE} "
                "Leave out max_simulations, which counts new ones."
            )

    @property
    def largest_batch(self) -> int:
        """The number of draws whose arrays together stay at a few megabytes."""
        width = self.prior.size + max(simulator.data.size for simulator in self.simulators)
        return int(np.clip(2**19 // width, 4, 16384 if self.batched else 2048))


def recheck(problem: Problem, x: Array, residuals: Array | None = None) -> None:
    """Refuse draws that were weighed or simulated with other values than PyMC's.

    The model's programs are compared with PyTensor again at the final draws, where the prior's may never have gone.
    """
    step, prior = len(x) // _ROWS + 1, problem.prior
    values = prior.unflatten(x[::step])
    with rechecking() as differing, np.errstate(all="ignore"):
        u = prior.to_free(values)
        prior.block_densities(values, u)
        prior.from_free(u)
        problem.log_exact(values)
        for i, (simulator, columns) in enumerate(problem.summary_columns):
            problem.parameters[i](values, np.random.default_rng(0))
            if residuals is not None and residuals.shape[1] == problem.observed.size:
                simulator.distance(residuals[::step, columns] + simulator.observed.ravel())
    if differing:
        raise RuntimeError(
            f"At the final draws, our fast evaluation of {differing[0]} differs from PyMC's, so the draws cannot be "
            "trusted. Compute that part inside the simulator, or as a Python function with pytensor.wrap_py, and "
            "please report the model."
        )
