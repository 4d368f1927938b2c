"""The variables that stand for the parameters in a regression."""

from dataclasses import dataclass

import numpy as np

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from ..problem.prior import Prior
from ..problem.problem import Problem

# Robust sds within which a variable is kept as it is. Beyond them a heavy tail is pulled in by a log.
_LINEAR = 5.0
# Correlation at which one variable is a copy of another.
_SAME = 1 - 1e-9
# Log units from the median to the outermost hundredth, which is then 25 times nearer to the bound.
_TOUCHING = 3.2
# Elements of a vector, from which their mean and spread are worth offering.
_LONG_VECTOR = 3


def parameter_columns(problem: Problem, x: Array) -> Array:
    """Return many views of the draws `x`, among which a regression finds those that it is simple in.

    They are the parameters on their own and on PyMC's unconstrained scale, the simulators' arguments, and the
    mean and log spread of each vector, which may be all that matters of many exchangeable effects.
    """
    prior, values = problem.prior, problem.prior.unflatten(x)
    blocks = [x[:, var.columns] for var in prior.variables]
    with np.errstate(all="ignore"):
        blocks += [
            var.to_free(values[var.name], values) for var in prior.variables if var.forward is not None
        ]
        for formula in problem.parameters:
            arguments = formula(values, np.random.default_rng(0))
            blocks += [one.reshape(len(x), -1) for one in arguments if one[0].size <= prior.size]
        for block in [block for block in blocks if block.shape[1] >= _LONG_VECTOR]:
            blocks.append(np.column_stack([block.mean(axis=1), np.log(block.std(axis=1))]))
    # A view may be undefined, as the log spread of equal values is. Any function of the parameters is a valid
    # regressor, so neither this nor the floors and clips below can bias a fit: a poor one is just not chosen.
    return np.nan_to_num(np.hstack(blocks, dtype=float)).clip(-1e150, 1e150)


def pull_in(standard: Array) -> Array:
    """Take logs beyond a few units from 0, smoothly and in place."""
    far = np.abs(standard) > _LINEAR
    standard[far] = np.copysign(_LINEAR + np.log1p(np.abs(standard[far]) - _LINEAR), standard[far])
    return standard


def push_out(values: Array) -> Array:
    """Undo `pull_in`."""
    return np.where(
        np.abs(values) > _LINEAR, np.copysign(_LINEAR + np.expm1(np.abs(values) - _LINEAR), values), values
    )


@dataclass
class Regressors:
    """Picks the distinct columns, and standardises them."""

    columns: Array
    floors: Array  # for each column, and for minus it; -inf where there is none
    centre: Array
    scale: Array

    @classmethod
    def fit(cls, columns: Array, prior: Prior) -> "Regressors":
        """Choose them from the training simulations, as `parameter_columns` gives them for this prior."""
        sample, floors = columns[:: len(columns) // 2000 + 1], np.full((2, columns.shape[1]), -np.inf)
        transformed = sum(
            np.prod(var.free_shape, dtype=int) for var in prior.variables if var.forward is not None
        )
        logs = slice(prior.size, prior.size + transformed)
        for floor, values in zip(floors, (sample[:, logs], -sample[:, logs]), strict=True):
            # Draws that touch a bound have a log with a long tail, whose few members would steer a polynomial.
            lowest, low, tenth, median = np.quantile(values, [0.01, 0.05, 0.1, 0.5], axis=0)
            floor[logs] = np.where(
                (tenth - lowest > median - tenth) | (median - lowest > _TOUCHING), low, -np.inf
            )
        softened = _softened(sample, floors)
        centre, scale = np.median(softened, axis=0), robust_scale(softened)

        def of(kept: Array) -> "Regressors":
            return cls(kept, floors[:, kept], centre[kept], scale[kept])

        varying = np.flatnonzero(scale > 0)
        copies = np.triu(np.abs(np.atleast_2d(np.corrcoef(of(varying)(sample)))) > _SAME, 1).any(axis=0)
        return of(varying[~copies])

    def __call__(self, columns: Array) -> Array:
        """Return one row per variable."""
        with np.errstate(over="ignore"):
            standard = (_softened(columns[:, self.columns], self.floors) - self.centre) / self.scale
        return pull_in(np.ascontiguousarray(standard.T).clip(-1e150, 1e150))


def _softened(columns: Array, floors: Array) -> Array:
    """Turn log(x) into log(x + c), where log(c) is the floor, and likewise at an upper bound."""
    columns = columns.copy()
    for side, floor in zip((1, -1), floors, strict=True):
        own = np.isfinite(floor)
        columns[:, own] = side * np.logaddexp(side * columns[:, own], floor[own])
    return columns
