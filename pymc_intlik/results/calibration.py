"""P-values from simulation, tabulated along a curve, and the intervals that inverting them gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special, stats

from .._utils.validation import Array, Bounds
from ..estimator.table import Table

_FEWEST_BEYOND = 5  # simulated data sets in a tail; with fewer, its share is only a bound

ALTERNATIVES = ("two-sided", "less", "greater")
STEP_WIDTH = 0.02  # of the gap between two nodes, over which a step is drawn


def _never_rising(values: Array) -> Array:
    return np.minimum.accumulate(values)


@dataclass(frozen=True)
class Calibration:
    """By alternative and point of the `grid`, the share of `sizes` simulations that are as extreme as the data."""

    grid: Array
    shares: Array
    sizes: Array
    # The error of the data's signed root, if the statistic was itself fitted to simulations.
    spread: float = 0.0

    @cached_property
    def _without_holes(self) -> Array:
        """The shares, each raised to the highest that lies further out, so that no interval has a hole."""
        upward = np.maximum.accumulate(self.shares, axis=1)
        downward = np.maximum.accumulate(self.shares[:, ::-1], axis=1)[:, ::-1]
        return np.array([np.minimum(upward[0], downward[0]), downward[1], upward[2]])

    @cached_property
    def p_values(self) -> Array:
        """Those shares, or a bound where one is too small to tell from 0. A bound holds further out too."""
        two_sided, less, greater = np.maximum(self._without_holes, self.least)
        peak = int(np.argmax(self._without_holes[0]))
        below, above = _never_rising(two_sided[peak::-1]), _never_rising(two_sided[peak:])
        return np.array([np.r_[below[:0:-1], above], _never_rising(less), _never_rising(greater[::-1])[::-1]])

    @property
    def least(self) -> Array:
        """The smallest p-value that the simulations can tell from 0."""
        return np.minimum(_FEWEST_BEYOND / self.sizes, 1)

    @cached_property
    def errors(self) -> Array:
        """The errors of the p-values. One that is held across a gap is also uncertain by half the step there."""
        held = np.zeros(self.p_values.shape)
        for i in np.flatnonzero(self._steps):
            jumps = np.diff(self.p_values[:, i : i + 2])[:, 0]
            for row, jump in enumerate(jumps):
                level = slice(i + 1, i + 3) if jump > 0 else slice(max(i - 1, 0), i + 1)
                held[row, level] = np.maximum(held[row, level], abs(jump) / 2)
        return np.hypot(self._sampling_errors, held)

    @cached_property
    def _gaps(self) -> Array:
        """The distance between the nodes around each segment of the grid."""
        return ndimage.maximum_filter1d(np.diff(self.grid), 3)

    @property
    def _steps(self) -> Array:
        """Mark the segments over which a step is drawn."""
        return np.diff(self.grid) < 2 * STEP_WIDTH * self._gaps

    @cached_property
    def _sampling_errors(self) -> Array:
        """A bound has the error of the value where it was found."""
        sizes = np.maximum(self.sizes, _FEWEST_BEYOND / self.p_values)
        tails = np.array([[2], [1], [1]])
        from_the_fit = self.spread * tails * stats.norm.pdf(special.ndtri(self.p_values / tails))
        return np.hypot(np.sqrt(self.p_values * (1 - self.p_values) / sizes), from_the_fit)

    @cached_property
    def table(self) -> Table:
        """The log likelihood that would give the two-sided p-values under χ², from which intervals are read."""
        z = -special.ndtri(self.p_values[0] / 2)
        noise = z * self._sampling_errors[0] / (2 * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
        resolved = np.ones(len(z), bool)
        return Table(self.grid, -(z**2) / 2, noise[:, None], np.zeros((len(z), 1)), resolved)

    def p_value(self, x: Array, alternative: str) -> tuple[Array, Array]:
        """Return p-values, and mark those that are only bounds."""
        row, inside = ALTERNATIVES.index(alternative), x.clip(*self.grid[[0, -1]])
        if alternative == "two-sided":
            p = 2 * special.ndtr(-np.sqrt(-2 * np.minimum(self.table.value_at(inside), 0)))
        else:
            p = np.interp(inside, self.grid, self.p_values[row])
        too_small = np.interp(inside, self.grid, self._without_holes[row] - self.p_values[row]) < 0
        return p, ~np.isnan(x) & ((inside != x) | too_small)

    def step_error(self, x: float) -> float:
        """Return half the gap between two nodes, if `x` is on a step that could lie anywhere in that gap; else 0."""
        segment = int(np.searchsorted(self.grid, x)) - 1
        return (
            float(self._gaps[segment] / 2) if 0 <= segment < len(self._gaps) and self._steps[segment] else 0.0
        )

    def limit(self, level: float, side: str, bounds: Bounds) -> float:
        """Return where the one-sided p-value falls to ``1 - level``; NaN if that is beyond the simulations."""
        grid, p = (
            (self.grid, self.p_values[1]) if side == "upper" else (self.grid[::-1], self.p_values[2, ::-1])
        )
        rejected = int(np.argmax(np.append(p <= 1 - level, True)))
        if rejected in (0, len(p)):
            end = float(grid[min(rejected, len(p) - 1)])
            return end if end in bounds else np.nan
        return float(np.interp(1 - level, p[[rejected, rejected - 1]], grid[[rejected, rejected - 1]]))
