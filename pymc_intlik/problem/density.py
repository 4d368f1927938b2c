"""A model that has a density, as NumPy functions of points `u` on PyMC's unconstrained scale, one to a row."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._utils.validation import Array, OutOfTimeError
from .prior import Values

# In the largest array of one batch of a `Latent` density, so that it stays in the processor's cache.
CHUNK_NUMBERS = 2**15
_PIECE = 0.1  # seconds, that one piece of a batch should take
_FIRST_STEP = 1.0  # seconds in the density, within which a cheap model has its first curve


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


class Given(Protocol):
    """The log density as a function of the random effects, with a row for each value of the other parameters."""

    def terms(self, effects: Array) -> Array:
        """Return the terms that it is the sum of, with a column for each."""

    def slopes(self, effects: Array) -> Array:
        """Return its gradient. The `effects` may have one more axis in front."""


class Latent(Protocol):
    """A log density whose columns are split into the random effects and the other parameters."""

    initial: Array  # values of the effects
    bounded: Array  # marks the parameters that PyMC has transformed
    width: int  # the most numbers that one step of a gradient makes
    work: float  # those of all the steps that depend on the effects

    def given(self, parameters: Array) -> Given:
        """Do the work that does not depend on the effects."""


@dataclass
class Stopwatch:
    """Raises `OutOfTimeError` past the `deadline`, once there is a curve or the first step has had its time."""

    deadline: float  # on `time.monotonic`
    has_curve: bool = False
    spent: float = 0.0

    def watching(self, density: Smooth) -> Smooth:
        """Return the same density, with the clock read as it is evaluated."""
        if self.deadline == np.inf:
            return density
        return Smooth(self._in_pieces(density.value), self._in_pieces(density.gradient))

    def _in_pieces(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        size, built = 1, False

        def timed(u: Array) -> Array:
            nonlocal size, built
            results, done = [], 0
            while done < len(u):
                start = time.monotonic()
                if start > self.deadline and (self.has_curve or self.spent > _FIRST_STEP):
                    raise OutOfTimeError
                results.append(function(piece := u[done : done + size]))
                done, seconds = done + len(piece), time.monotonic() - start
                if built:  # the first call also builds the graph
                    self.spent += seconds
                    if len(piece) == size or seconds > _PIECE:
                        size = max(int(len(piece) * _PIECE / max(seconds, _PIECE / 100)), 1)
                built = True
            return np.concatenate(results) if results else function(u)

        return timed
