"""Wrappers and checks for the summary, distance and simulator that a user wrote in Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils.validation import Array
from .simulator import batched, external, is_batched

# Times the size of a summary and its epsilon, where no sound kernel can be at its highest.
_FAR = (30.0, 1000.0)


def row_by_row(fn: Callable[[Array], Any]) -> Callable[[Array], Array]:
    """Apply a function of one data set to each in a batch."""
    return lambda rows: np.array([fn(np.array(row)) for row in rows], dtype=float)


def checked_batches(fn: Callable[[Array], Any], fast: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Use `fast` in place of the function only for a batch whose first and last rows it gets right."""
    slow = row_by_row(fn)

    def checked(rows: Array) -> Array:
        if len(rows) <= 2:
            return slow(rows)
        ours, theirs = fast(rows), slow(rows[[0, -1]])
        allowed = 1e-9 * np.abs(theirs).max(initial=0, where=np.isfinite(theirs))
        same = ours.shape[1:] == theirs.shape[1:] and np.allclose(ours[[0, -1]], theirs, 1e-6, allowed, True)
        return ours if same else slow(rows)

    return checked


def seen_only(fn: Callable[..., Any], seen: Array, shape: tuple[int, ...]) -> Callable[..., Any]:
    """Return a simulator that gives only the values that were observed, in the given shape."""

    def simulate(*args: Any) -> Any:
        whole = np.asarray(fn(*args))
        if whole.ndim == 0:
            return whole  # a bare NaN, for a failure
        lead = whole.shape[: whole.ndim - seen.ndim]
        return whole[..., np.broadcast_to(seen, whole.shape[len(lead) :])].reshape(*lead, *shape)

    if fn is external:
        return fn
    return batched(simulate) if is_batched(fn) else simulate


def check_kernel_falls(name: str, kernel: Callable[[Array], Array], observed: Array, epsilon: Array) -> None:
    """Refuse a custom distance that prefers summaries far from the data to the data themselves."""
    signs = [np.ones(observed.shape), np.random.default_rng(0).choice([-1, 1], observed.shape)]
    size = np.abs(observed) + np.abs(epsilon).max()
    steps = [side * far * sign * size for far in _FAR for sign in signs for side in (1, -1)]
    with np.errstate(all="ignore"):
        at_match = kernel(observed[None])[0]
        for step in steps:
            try:
                away = kernel((observed + step)[None])[0]
            except Exception:
                continue  # made-up summaries need not be valid
            if away > at_match + 1e-9 * (1 + abs(at_match)):
                raise ValueError(
                    f"The distance of {name!r} is {at_match:.4g} at a perfect match and {away:.4g} far from it. "
                    "PyMC reads it as a log kernel, so it must be highest at a perfect match: return minus the "
                    "distance, divided by epsilon."
                )
