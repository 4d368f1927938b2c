"""The signed root of the likelihood ratio for many data sets at once, by Laplace's approximation.

A search that ends early, at an end of the axis or after its last point, makes a root too small. The observed data get
the same search, so the test keeps its level. A height that is unknown at the null value gives NaN, which is counted.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.numerics import Scale
from .._utils.validation import Array
from ..quadrature.integral import Integral

_MOST_POINTS = 16  # on one data set's curve; a parabola usually finds its peak with six
_AT_TOP = 1e-3  # log units that the next point is expected to gain
_STEEP = 3.0  # log units of fall, beyond which a neighbour is too far down for a parabola


@dataclass
class SignedRoots:
    """Peaks are sought on the `axis`, between the `ends`. The points of the `integral` end in a data set."""

    integral: Integral
    log_prior: tuple[Array, Array]  # values of `t`, and the log prior there
    axis: Scale
    ends: tuple[float, float]
    step: float  # about a standard error, on the axis

    def __call__(self, x: Array, starts: Array, roots: Array) -> Array:
        """Return each row's signed root at `x`, positive if its peak is higher up the axis; NaN if it has none."""
        places, heights = np.full((2, len(starts), _MOST_POINTS), np.nan)
        places[:, 0] = x
        heights[:, 0], starts, roots = self._heights(x, starts, roots)
        rows = np.flatnonzero(np.isfinite(heights[:, 0]))
        for count in range(1, _MOST_POINTS):
            new = self._next_place(places[rows, :count], heights[rows, :count])
            if not len(rows := rows[np.isfinite(new)]):
                break
            places[rows, count] = new[np.isfinite(new)]
            heights[rows, count], u, root = self._heights(places[rows, count], starts[rows], roots[rows])
            best = heights[rows, count] >= np.nanmax(heights[rows], axis=1)
            starts[rows[best]], roots[rows[best]] = u[best], root[best]
        top = np.argmax(np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf), axis=1), np.arange(len(x))
        falls = np.where(np.isfinite(heights[:, 0]), heights.T[top] - heights[:, 0], np.nan)
        return np.sign(places.T[top] - x) * np.sqrt(2 * falls)

    def _heights(self, x: Array, starts: Array, roots: Array) -> tuple[Array, Array, Array]:
        t = self.integral.levels.scale(self.axis.inverse(x))
        u, masses, found = self.integral.climb(starts, t, roots)
        heights = np.where(found.peaked, masses - np.interp(t, *self.log_prior), -np.inf)
        return heights, np.where(np.isnan(u), starts, u), found.root

    def _next_place(self, places: Array, heights: Array) -> Array:
        """Go on outward from a best point that is outermost, or else to the top of a parabola; NaN when done."""
        n, count = places.shape
        order, row = np.argsort(places, axis=1), np.arange(n)[:, None]
        places, heights = places[row, order], heights[row, order]
        if count < 3:
            upward = (heights[:, -1] >= heights[:, 0]) & (places[:, -1] < self.ends[1]) | (
                places[:, 0] <= self.ends[0]
            )
            return np.where(upward, places[:, -1] + self.step, places[:, 0] - self.step).clip(*self.ends)
        best = heights.argmax(axis=1)
        three = best.clip(1, count - 2)[:, None] + [-1, 0, 1]
        (a, b, c), (left, middle, right) = places[row, three].T, heights[row, three].T
        rise, fall = (middle - left) / (b - a), (right - middle) / (c - b)
        bend = (rise - fall) / (c - a)
        vertex = (a + b) / 2 + rise / (2 * bend)
        gain = bend * (vertex - places[row[:, 0], best]) ** 2
        new = np.where((bend > 0) & (vertex > a) & (vertex < c) & (gain > _AT_TOP), vertex, np.nan)

        # A parabola through a point far down a steep side would miss the peak.
        steep = np.maximum(middle - left, middle - right) > _STEEP
        new = np.where(steep, np.where(left < right, a + b, b + c) / 2, new)
        # The first points are far apart, so their parabola is tried even if it promises nothing.
        inner = (best > 0) & (best < count - 1)
        new = np.where(np.isnan(new) & inner & (count == 3), b + (c - b) / 4, new)

        level = np.abs(np.where(best == 0, left - middle, right - middle)) < _AT_TOP / 10
        further = np.where(best == 0, a - 2 * (b - a), c + 2 * (c - b)).clip(*self.ends)
        at_an_end = (places[row[:, 0], best] <= self.ends[0]) | (places[row[:, 0], best] >= self.ends[1])
        return np.where(inner | at_an_end | level, new, further)
