"""A model that has a density, as NumPy functions of points `u` on PyMC's unconstrained scale, one to a row."""

from collections.abc import Callable
from dataclasses import dataclass

from .._utils.validation import Array
from .prior import Values


class UnreadableError(Exception):
    """A graph has no gradient, or cannot be evaluated outside `pm.sample`."""


@dataclass
class Smooth:
    """A function with one value for each point, and its gradient."""

    value: Callable[[Array], Array]
    gradient: Callable[[Array], Array]


@dataclass
class Coordinates:
    """The columns of the points, and the maps between those and the free variables."""

    names: Array  # of each column's variable
    discrete: Array
    to_values: Callable[[Array], Values]
    from_values: Callable[[Values], Array]


@dataclass
class Density(Coordinates):
    """The log density, its part that is the quantity's prior, and the quantity. Masks have an entry per column."""

    joint: Smooth
    prior: Smooth
    quantity: Smooth
    in_prior: Array
    improper: Array  # or with only a log density, which need not integrate
    starts: Array  # a central point, and then in turn one near it and one far out
