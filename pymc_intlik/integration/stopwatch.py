"""Stops the work on a density at a deadline, between short pieces of a batch."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.errors import OutOfTimeError
from .._utils.validation import Array
from ..problem.density import Smooth

_PIECE = 0.1  # seconds, that one piece of a batch should take
_FIRST_STEP = 1.0  # seconds in the density, within which a cheap model has its first curve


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
