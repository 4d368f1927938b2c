"""Checks on the arrays that a user hands to the estimator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.errors import OutsideBoundsError
from .._utils.validation import Array, Bounds, as_numbers

LogDensity = Callable[[Array], Array]

_MOST_UNDEFINED = 0.01  # of the prior draws: a few 0/0 after underflow have no place, and change nothing
_CHECKED_DRAWS = 2000  # enough to notice a prior that is not the one that was sampled under
LEAST_WEIGHT = 1e-150  # relative to the largest: the square of a smaller one underflows


def read_draws(draws: ArrayLike, which: str, name: str) -> Array:
    """Return the posterior or prior draws of one quantity with shape (chain, draw)."""
    what = f"The {which} draws of {name!r}"
    values = as_numbers(what, draws)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(f"{what} have shape {values.shape}; pass them as (draw,) or (chain, draw).")
    undefined = int(np.isnan(values).sum())
    if undefined > (_MOST_UNDEFINED * values.size if which == "prior" else 0):
        raise ValueError(
            f"{what} include {undefined} NaN out of {values.size}. Define {name!r} for every draw, or "
            "remove those draws from both samples."
        )
    return values.reshape(1, -1) if values.ndim == 1 or values.shape[1] == 1 else values


def read_weights(weights: ArrayLike | None, shape: tuple[int, ...], argument: str) -> Array | None:
    """Return flat weights whose largest is 1."""
    if weights is None:
        return None
    values = as_numbers(f"`{argument}`", weights)
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"`{argument}` has shape {values.shape}; give one weight per draw, shape {shape}.")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
        raise ValueError(
            f"`{argument}` must be finite, non-negative and not all zero. For log weights, pass "
            "np.exp(log_weights - log_weights.max())."
        )
    return values.ravel() / values.max()


def read_bounds(bounds: Any, name: str) -> Bounds:
    """Return (low, high) with infinities for open ends."""
    if bounds is None:
        return -np.inf, np.inf
    try:
        low, high = bounds
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(
            f"The bounds of {name!r} must be (low, high) with low < high and None for an open end; "
            f"got {bounds!r}."
        )
    return low, high


def require_inside(draws: Array, bounds: Bounds, which: str, name: str) -> None:
    """Refuse draws that contradict the stated bounds."""
    low, high = np.nanmin(draws), np.nanmax(draws)
    if low < bounds[0] or high > bounds[1]:
        raise OutsideBoundsError(
            f"The {which} draws of {name!r} run from {low:.6g} to {high:.6g}, outside its bounds {bounds}. "
            "Correct `bounds` or leave it out."
        )


def read_density(prior: Any, name: str) -> LogDensity | None:
    """Return a checked log density if `prior` is a function or a SciPy distribution, else None."""
    function = getattr(prior, "logpdf", None) or getattr(prior, "logpmf", None) or prior
    if not callable(function):
        return None

    def log_density(points: Array) -> Array:
        with np.errstate(all="ignore"):  # It is probed outside its support.
            values = np.asarray(function(points), dtype=float)
        if values.size != len(points):
            raise ValueError(
                f"The prior log density of {name!r} returned shape {values.shape} for {len(points)} points; "
                "it must be vectorised and return one value per point."
            )
        return np.where(np.isnan(values), -np.inf, values).ravel()

    return log_density


def require_support(log_density: LogDensity, points: Array, name: str) -> None:
    """Refuse posterior draws that the prior rules out."""
    points = points[:: max(len(points) // _CHECKED_DRAWS, 1)]
    outside = np.isneginf(log_density(points))
    if outside.any():
        raise ValueError(
            f"The prior log density of {name!r} is -inf or NaN at the posterior draw {points[outside][0]}. "
            "Pass the log density of the prior that the posterior was sampled under."
        )


def is_pair(draws: Any) -> bool:
    """Tell whether `draws` holds two quantities."""
    if isinstance(draws, tuple | list) and len(draws) == 2 and np.ndim(draws[0]) > 0:
        return True
    shape = as_numbers("The draws", draws).shape
    return len(shape) in (2, 3) and shape[-1] == 2


def read_pair(draws: Any, which: str, names: tuple[str, str], bounds: list[Bounds]) -> Array:
    """Return the posterior or prior draws of two quantities with shape (chain, draw, 2)."""
    if not is_pair(draws):
        raise ValueError(
            f"The posterior holds two quantities, so the {which} must too: a pair of arrays, or a last axis "
            "of 2. If the posterior is two chains of one quantity, pass it as one array (chain, draw)."
        )
    paired = isinstance(draws, tuple | list) and len(draws) == 2
    columns = draws if paired else np.moveaxis(as_numbers("The draws", draws), -1, 0)
    first, second = (read_draws(column, which, name) for column, name in zip(columns, names, strict=True))
    if first.shape != second.shape:
        raise ValueError(f"The {which} draws of {names} have shapes {first.shape, second.shape}; pair them.")
    for column, limits, name in zip((first, second), bounds, names, strict=True):
        require_inside(column, limits, which, name)
    return np.stack([first, second], axis=-1)


def read_pair_labels(name: Any, bounds: Any) -> tuple[tuple[str, str], list[Bounds]]:
    """Return the names and bounds of two quantities."""
    names = (f"{name}[0]", f"{name}[1]") if isinstance(name, str) else tuple(map(str, name))
    bounds = (None, None) if bounds is None else bounds
    if len(names) != 2 or not np.iterable(bounds) or len(bounds := list(bounds)) != 2:
        raise ValueError(f"For two quantities, `name` and `bounds` are pairs; got {name!r} and {bounds!r}.")
    return (names[0], names[1]), [read_bounds(*pair) for pair in zip(bounds, names, strict=True)]
