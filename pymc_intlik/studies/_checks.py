"""Checks of user input that the studies share."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def finite_array(name: str, values: ArrayLike) -> Array:
    """Return a float copy of `values`, refusing anything missing, infinite or not a real number."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Remove those observations first.")
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(
            f"{name} has a missing or infinite value at position {row}. Remove those observations first."
        )
    return array


def finite_vector(name: str, values: ArrayLike, *, at_least: int = 1) -> Array:
    """Return `values` as a one-dimensional array of finite floats."""
    array = finite_array(name, values)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, one value per observation; got shape {array.shape}."
        )
    if array.size < at_least:
        raise ValueError(f"{name} has {array.size} values; give at least {at_least}.")
    return array


def positive(name: str, value: float) -> float:
    """Return `value` as a float above zero."""
    number = finite_array(name, value)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} must be one positive number; got {value!r}.")
    return float(number)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
