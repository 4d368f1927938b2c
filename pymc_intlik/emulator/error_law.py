"""The law of a regression's standardised error e, tabulated on a grid.

It starts as the normal. A first shape coefficient makes it a Student-t, and further ones multiply its density by
the exponential of a cosine series, which can give it two humps or a steep edge. A skew shifts asinh(e), as in the
sinh-arcsinh family of Jones and Pewsey, so one table serves for every skew.

Errors are in units of the noise. So the limits here (the grid's ends, 1e9 for infinity, and the least chance) bind
only at data that are thousands of scales from the fit, which the check of misfit reports if no parameters do better.
"""

from functools import cached_property

import numpy as np
from scipy import special

from .._utils.validation import Array

MOST_SHAPES = 10
# Values of a, which is asinh(e) less the skew: out to errors of 10⁵, in steps that leave an error of 0.1%.
_GRID = np.linspace(-12, 12, 2401)
_STEP, _SQUARES = _GRID[1] - _GRID[0], np.sinh(_GRID) ** 2
# The cosines vary where most errors lie, within about three scales, and are level beyond.
_COSINES = np.cos(np.arange(1, MOST_SHAPES)[:, None] * np.pi * special.ndtr(_GRID / 1.1))
# The mean of cosh(asinh(e)) for normal e. Shifting by it keeps a skew from moving the mean.
_RECENTRE = 1.355
_LEAST = 1e-300  # chance, to keep its log finite
# The rows of a table of scores. Those of the shape coefficients come last.
LOCATION, LOG_SCALE, SKEW, SHAPE = range(4)

Place = tuple[Array, Array]


class ErrorLaw:
    """The law with these first few shape coefficients."""

    def __init__(self, shape: Array) -> None:
        self.shape, self._tail = shape, shape[0] if len(shape) else 0.0
        logs = _log_student(self._tail) + np.log(np.cosh(_GRID)) + shape[1:] @ _COSINES[: len(shape[1:])]
        # The log density of a.
        self._logs = logs - logs.max() - np.log(_STEP * np.exp(logs - logs.max()).sum())
        self._density = np.exp(self._logs)

    def log_density(self, e: Array, skew: Array, shapes: int | None = None) -> tuple[Array, Array]:
        """Return the log density of e, and its scores with those of so many `shapes`; None asks for none.

        The scores are for a shift by one scale, for the log scale, the skew and the shapes, in rows.
        """
        shifted = e + _RECENTRE * skew
        hypotenuse, place = np.sqrt(1 + shifted**2), _place(np.arcsinh(shifted) - skew)
        log_density = _at(self._logs, place) - np.log(hypotenuse)
        if shapes is None:
            return log_density, np.empty(0)
        by_a = _at(self._slopes, place)
        by_e = (by_a - shifted / hypotenuse) / hypotenuse
        by_shapes = [_at(scores, place) for scores in self._shape_scores[:shapes]]
        return log_density, np.array([-by_e, -by_e * e - 1, _RECENTRE * by_e - by_a, *by_shapes])

    def log_chance(
        self, low: Array, high: Array, skew: Array, shapes: int | None = None
    ) -> tuple[Array, Array]:
        """Return the log chance that e lies between two limits, which may be infinite, as `log_density` does."""
        ends = np.array([low, high]).clip(-1e9, 1e9)
        shifted = ends + _RECENTRE * skew
        index, share = _place(np.arcsinh(shifted) - skew)
        # In the upper half, integrals are taken from the upper end, so that small chances keep their precision.
        from_an_end = index + len(_GRID) * (index[0] > len(_GRID) // 2), share

        def between(values: Array) -> Array:
            integrals = _at(_integrals(values), from_an_end)
            return integrals[1] - integrals[0]

        chance = np.maximum(between(self._density), _LEAST)
        if shapes is None:
            return np.log(chance), np.empty(0)
        by_a = _at(self._density, (index, share)) * (np.abs(ends) < 1e9) * [[-1], [1]]
        by_e = by_a / np.sqrt(1 + shifted**2)
        moves = [change.sum(axis=0) for change in (-by_e, -by_e * ends, _RECENTRE * by_e - by_a)]
        by_shapes = [between(self._density * scores) for scores in self._shape_scores[:shapes]]
        return np.log(chance), np.array([*moves, *by_shapes]) / chance

    def normal_score(self, e: Array, skew: Array) -> Array:
        """Return the standard normal value that has the same quantile as e."""
        return _at(self._normal_scores, _place(np.arcsinh(e + _RECENTRE * skew) - skew))

    def error_at(self, z: Array, skew: Array) -> Array:
        """Invert `normal_score`."""
        return np.sinh(np.interp(z, self._normal_scores, _GRID) + skew) - _RECENTRE * skew

    @cached_property
    def information(self) -> Array:
        """The Fisher information of one error with no skew, for all the scores."""
        scores = self.log_density(np.sinh(_GRID), np.zeros(len(_GRID)), MOST_SHAPES)[1]
        return (scores * self._density * _STEP) @ scores.T

    @cached_property
    def _slopes(self) -> Array:
        return np.gradient(self._logs, _STEP)

    @cached_property
    def _shape_scores(self) -> Array:
        by_tail = (_log_student(self._tail + 1e-6) - _log_student(self._tail - 1e-6)) / 2e-6
        scores = np.vstack([by_tail, _COSINES])
        return scores - (scores @ self._density * _STEP)[:, None]

    @cached_property
    def _normal_scores(self) -> Array:
        below, above = np.abs(_integrals(self._density)).clip(_LEAST, 1).reshape(2, -1)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))


class StudentLaw(ErrorLaw):
    """A Student-t with no skew. Its density is computed and not tabulated, so that Newton's method can climb it."""

    def __init__(self, freedom: float) -> None:
        super().__init__(np.array([1 / freedom]))
        self.freedom, self._constant = freedom, -special.betaln(freedom / 2, 0.5) - np.log(freedom) / 2

    def log_density(self, e: Array, skew: Array, shapes: int | None = None) -> tuple[Array, Array]:
        """Return the log density of e, and any scores from the table."""
        if shapes is not None:
            return super().log_density(e, skew, shapes)
        return self._constant - (self.freedom + 1) / 2 * np.log1p(e**2 / self.freedom), np.empty(0)


def _log_student(tail: float) -> Array:
    """Return the log density of a Student-t with 1 / `tail` degrees of freedom, continued to light tails below 0."""
    if tail > 0:
        return -(1 + tail) / (2 * tail) * np.log1p(tail * _SQUARES)
    return -_SQUARES / 2 + tail * (_SQUARES**2 / 4 - _SQUARES / 2)


def _integrals(values: Array) -> Array:
    """Integrate along the grid by trapezoids: one table from its lower end, and then one from its upper end."""
    upward, downward = np.cumsum(values) - values / 2, np.cumsum(values[::-1])[::-1] - values / 2
    return _STEP * np.concatenate([upward, -downward])


def _place(a: Array) -> Place:
    """Return the step of the grid that each value is in, and how far along it."""
    position = np.fmin(np.fmax((a - _GRID[0]) / _STEP, 0), len(_GRID) - 1.001)
    index = position.astype(np.intp)
    return index, position - index


def _at(table: Array, place: Place) -> Array:
    index, share = place
    return table.take(index) + share * np.diff(table).take(index)
