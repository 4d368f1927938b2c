"""From an exact log-likelihood to a curve object."""

from collections.abc import Callable

import numpy as np

import pymc_intlik as il  # its names load on first use, which spares a worker that only simulates

from .._utils.validation import Array

# Reference curves reach this many log units below their peak, unless they level off first.
DEPTH = 10.0


def covered_range(grid: Array, values: Array) -> tuple[float, float]:
    """Return the shortest stretch of `grid` that holds every value within `DEPTH` of the largest."""
    high = np.flatnonzero(values > values.max() - DEPTH)
    return float(grid[max(high[0] - 1, 0)]), float(grid[min(high[-1] + 1, grid.size - 1)])


def curve_over(
    log_likelihood: Callable[[Array], Array],
    grid: Array,
    name: str,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> "il.IntegratedLikelihood":
    """Make a curve on the part of `grid` where the likelihood matters."""
    covered = covered_range(grid, log_likelihood(grid))
    return il.IntegratedLikelihood.from_function(log_likelihood, covered, name=name, bounds=bounds)
