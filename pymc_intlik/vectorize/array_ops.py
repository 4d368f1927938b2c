"""Batched array operations that NumPy lacks. Imports no PyTensor, as workers load this file."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy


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
