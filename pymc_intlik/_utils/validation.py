"""The package's exceptions, and checks of arguments whose errors name the argument and the remedy."""

import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Bounds = tuple[float, float]
Path = str | os.PathLike[str]


class SimulationError(RuntimeError):
    """The user's simulator or summary raised an exception, hung or crashed; the message gives the parameters."""


class OutsideBoundsError(ValueError):
    """Draws of a quantity contradict the bounds that were given for it."""


class LostCallError(Exception):
    """A supervised call hung or killed its process; the message says which, as what "the simulator" did."""


class OutOfTimeError(BaseException):
    """The deadline passed in the middle of a batch. Like Ctrl-C, it must not be taken for a failed simulation."""


def as_numbers(name: str, values: ArrayLike, error: type[Exception] = TypeError) -> Array:
    """Convert to a float array, or say what could not be."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as reason:
        raise error(f"{name} must be an array of real numbers: {reason}") from None


def finite_array(name: str, values: ArrayLike) -> Array:
    """Return a float copy of `values`, refusing anything missing, infinite or not a real number."""
    remedy = "Remove those observations first."
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. {remedy}")
    array = as_numbers(name, values, ValueError).copy()
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"{name} has a missing or infinite value at position {row}. {remedy}")
    return array


def finite_vector(name: str, values: ArrayLike, *, at_least: int = 1) -> Array:
    """Return `values` as a one-dimensional array of finite floats."""
    array = finite_array(name, values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, one value per observation, not {array.shape}.")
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


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability between 0 and 1, such as 0.95; got {level!r}.")
