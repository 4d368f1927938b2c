"""The scale on which a proposal is fitted, column by column.

A transform's logarithm stretches a posterior that touches a bound into a long, curved tail that a Student-t
fits badly. There it is better to undo the transform: proposals beyond the bound are dropped at no cost.
"""

import numpy as np

from .._utils.scales import Scale
from ..problem.prior import LARGEST_FREE

_UNDONE = (Scale(), Scale(low=0), Scale(low=0, high=1))  # by kind: nothing, a log, or a logit
# In log density, as even a truncated normal scores below the full one; tuned.
_HEAD_STARTS = (0.0, 0.02, 0.03)


def from_unconstrained(u: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns on their own scales, and the log derivative of each."""
    v, log_slope = u.copy(), np.zeros_like(u)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(kinds):
            v[:, j] = _UNDONE[kinds[j]].inverse(u[:, j])
            size = np.abs(u[:, j])  # from u, as v has lost its precision near a bound
            log_slope[:, j] = u[:, j] if kinds[j] == 1 else -size - 2 * np.log1p(np.exp(-size))
    return v, log_slope


def to_unconstrained(v: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Map back, in place; NaN beyond a bound."""
    for j in np.flatnonzero(kinds):
        v[:, j] = _UNDONE[kinds[j]](v[:, j])
    return v


def choose_kinds(u: np.ndarray, weights: np.ndarray, transformed: np.ndarray) -> np.ndarray:
    """Pick for each transformed column the scale on which a normal distribution fits best."""
    kinds, scores = np.zeros(u.shape[1], dtype=int), []
    columns = np.flatnonzero(transformed & (np.abs(u) < LARGEST_FREE).all(axis=0))
    for kind, head_start in enumerate(_HEAD_STARTS):
        v, log_slope = from_unconstrained(u[:, columns], np.full(len(columns), kind))
        variance = weights @ (v - weights @ v) ** 2
        scores.append(head_start + weights @ log_slope - 0.5 * np.log(variance + 1e-300))
    kinds[columns] = np.argmax(scores, axis=0)
    return kinds
