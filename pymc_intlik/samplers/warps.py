"""The scale on which a proposal is fitted, column by column.

A transform's logarithm stretches a posterior that touches a bound into a long, curved tail that a Student-t
fits badly. There it is better to undo the transform: proposals beyond the bound are dropped at no cost.
"""

import numpy as np

_KEEP, _EXP, _LOGISTIC = 0, 1, 2


def warp(u: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the warped columns and the log derivative of each."""
    v, log_slope = u.copy(), np.zeros_like(u)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(kinds):
            if kinds[j] == _EXP:
                v[:, j], log_slope[:, j] = np.exp(u[:, j]), u[:, j]
            else:
                v[:, j] = 1 / (1 + np.exp(-u[:, j]))
                log_slope[:, j] = -np.abs(u[:, j]) - 2 * np.log1p(np.exp(-np.abs(u[:, j])))
    return v, log_slope


def unwarp(v: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Map back, in place; NaN beyond a bound."""
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(kinds):
            v[:, j] = np.log(v[:, j] if kinds[j] == _EXP else v[:, j] / (1 - v[:, j]))
    return v


def choose_warps(u: np.ndarray, weights: np.ndarray, transformed: np.ndarray) -> np.ndarray:
    """Pick for each transformed column the scale on which a normal distribution fits best."""
    kinds = np.zeros(u.shape[1], dtype=int)
    columns = np.flatnonzero(transformed & (np.abs(u) < 25).all(axis=0))
    scores = []
    # Even a truncated normal scores below the full one, so the bounded scales get a head start.
    for kind, start in ((_KEEP, 0.0), (_EXP, 0.02), (_LOGISTIC, 0.03)):
        v, log_slope = warp(u[:, columns], np.full(len(columns), kind))
        variance = weights @ (v - weights @ v) ** 2
        scores.append(start + weights @ log_slope - 0.5 * np.log(variance + 1e-300))
    kinds[columns] = np.argmax(scores, axis=0)
    return kinds
