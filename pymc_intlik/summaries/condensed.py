"""Simulators whose data are too long to keep, and which return statistics of them instead."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..problem.problem import Problem
from ..problem.simulator import Params, Policy, Simulator
from .statistics import View, statistics


@dataclass(kw_only=True)
class Condensed(Simulator):
    """Its summaries are the statistics of those of the `whole` Simulator, by these `views`."""

    whole: Simulator
    views: Sequence[View] = field(repr=False)

    def summaries(self, rng: Generator, n: int, params: Params, policy: Policy) -> tuple[Array, int]:
        """Return a row of statistics per draw (NaN where it failed) and the number that raised."""
        rows, raised = self.whole.summaries(rng, n, params, policy)
        return _statistics(self.views, rows), raised


def _statistics(views: Sequence[View], rows: Array) -> Array:
    succeeded = np.isfinite(rows).all(axis=1, keepdims=True)
    own = statistics(views, rows if succeeded.all() else np.where(succeeded, rows, 0))
    return np.where(succeeded, own, np.nan)


def _of_data(whole: Simulator, views: Sequence[View], data: Array) -> Array:
    return _statistics(views, whole.summarise_each(data))


def condensed(problem: Problem, views: dict[str, list[View]]) -> Problem:
    """Return the problem in which each Simulator that has `views` returns their statistics."""
    return replace(
        problem,
        simulators=[
            _condensed(one, views[one.name]) if one.name in views else one for one in problem.simulators
        ],
    )


def _condensed(whole: Simulator, views: list[View]) -> Condensed:
    observed = statistics(views, whole.observed.reshape(1, -1))[0]
    own: dict[str, Any] = {"summary": partial(_of_data, whole, views), "summary_takes_batches": True}
    own |= {"observed": observed, "epsilon": np.ones(len(observed)), "kernel": "gaussian"}
    return Condensed(**vars(whole) | own, whole=whole, views=views)
