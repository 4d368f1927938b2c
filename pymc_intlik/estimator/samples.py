"""A sample or an exact density of one quantity, reduced to what falls in each of a row of bins."""

from dataclasses import dataclass

import numpy as np

from .._utils.validation import Array
from .inputs import LogDensity

_EXACT_COUNT = 1e9  # an exact density enters the fit as this many draws per bin, which leaves it no noise
_PERCENTILES = (
    100  # no value weighs more than one of these in a quantile, or neighbouring ones would be equal
)
_TREND_WIDTH, _SCATTER_WIDTH = 0.04, 0.1  # of the bins, over which the draws' weights are smoothed; tuned


@dataclass(frozen=True)
class Binned:
    """The mass of bin `b` is `count[b] * exp(log_unit[b])`, where `count` varies as a Poisson count does."""

    count: Array
    log_unit: Array
    centre: Array

    @classmethod
    def exact(cls, log_mass: Array, centre: Array) -> "Binned":
        """Describe masses that are known without error."""
        possible = np.isfinite(log_mass)
        log_mass = np.where(possible, log_mass, np.max(log_mass, where=possible, initial=-1e300))
        return cls(_EXACT_COUNT * possible, log_mass - np.log(_EXACT_COUNT), centre)


@dataclass(frozen=True)
class Sample:
    """Distinct values in rising order, with the weight on each and the variance of that weight."""

    values: Array
    weights: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None, time: float = 1.0) -> "Sample":
        """Collect draws that are independent apart from an autocorrelation time."""
        if weights is None:
            values, weights = np.sort(values), np.ones(len(values))
        else:
            order = np.argsort(values)
            values, weights = values[order], weights[order]
        squares = weights * weights * time
        new = values[1:] != values[:-1]
        if new.all():
            return cls(values, weights, squares)
        starts = np.flatnonzero(np.append(True, new))
        return cls(values[starts], np.add.reduceat(weights, starts), np.add.reduceat(squares, starts))

    def quantile(self, probability: Array | list[float]) -> Array:
        """Interpolate quantiles, with the weight of any one value capped so that they stay distinct."""
        weights = np.minimum(self.weights, max(self.weights.sum() / _PERCENTILES, np.median(self.weights)))
        position = np.cumsum(weights) - weights / 2
        position = (position - position[0]) / (position[-1] - position[0])
        return np.interp(probability, position, self.values)

    def between(self, low: float, high: float) -> "Sample":
        """Keep the values from `low` to `high`."""
        part = slice(np.searchsorted(self.values, low), np.searchsorted(self.values, high, "right"))
        return Sample(self.values[part], self.weights[part], self.squares[part])

    def effective_size(self) -> float:
        """Return the number of independent, equally weighted draws that the sample is worth."""
        return float(self.weights.sum() ** 2 / self.squares.sum()) if len(self.values) else 0.0

    def inner_range(self, draws: float) -> tuple[float, float]:
        """Return the range that leaves this many effective draws on or beyond each end."""

        def depth(step: int) -> int:
            weights, squares = self.weights[::step], self.squares[::step]
            enough = np.cumsum(weights) ** 2 >= (draws - 1e-6) * np.cumsum(squares)
            return int(min(enough.argmax() if enough.any() else np.inf, len(weights) // 4))

        return float(self.values[depth(1)]), float(self.values[-1 - depth(-1)])

    def totals(self, edges: Array) -> tuple[Array, Array, Array]:
        """Return the weight, its variance and the mean value in each bin."""
        starts = np.searchsorted(self.values, edges)
        part, filled = slice(starts[0], starts[-1]), np.diff(starts) > 0
        sums = np.zeros((3, len(filled)))
        if filled.any():
            columns = self.weights[part], self.squares[part], self.weights[part] * self.values[part]
            # Differences of a running total would lose the bins whose weights are tiny.
            sums[:, filled] = [np.add.reduceat(column, starts[:-1][filled] - starts[0]) for column in columns]
        centre = np.divide(sums[2], sums[0], out=edges[:-1] / 2 + edges[1:] / 2, where=filled)
        return sums[0], sums[1], np.clip(centre, edges[:-1], edges[1:])

    def binned(self, edges: Array) -> Binned:
        """Count the effective draws in each bin."""
        mass, variance, centre = self.totals(edges)
        log_unit = typical_weight(mass, variance, np.arange(len(mass))[:, None] / len(mass))
        return Binned(mass * np.exp(-log_unit), log_unit, centre)


def typical_weight(mass: Array, variance: Array, position: Array) -> Array:
    """Return the log of each bin's variance per unit of mass, from bins at positions in the unit cube.

    A bin's own ratio would mute every large weight, and so bias the fit. Its neighbours supply a trend,
    which may span many orders of magnitude, and then the scatter about that trend.
    """
    filled = variance > 0
    if not filled.any():
        return np.zeros(len(mass))
    own = np.log(variance[filled] / mass[filled])
    if np.ptp(own) < 1e-9:
        return np.full(len(mass), own[0])
    count = mass[filled] ** 2 / variance[filled]
    distance = np.sum((position[:, None] - position[filled]) ** 2, axis=2)
    distance -= distance.min(axis=1, keepdims=True)
    near, wide = (np.exp(-distance / (2 * width**2)) for width in (_TREND_WIDTH, _SCATTER_WIDTH))
    trend = near @ own / near.sum(axis=1)
    excess = np.exp(own - trend[filled])
    return trend + np.log(wide @ (count * excess**2) / (wide @ (count * excess)))


@dataclass(frozen=True)
class Density:
    """An exact log density, with the places where its quadrature is split."""

    log_density: LogDensity
    knots: Array
    integer: bool = False

    def binned(self, edges: Array) -> Binned:
        """Integrate the density over each bin, or sum it over the integers there."""
        if self.integer:
            points = np.arange(np.ceil(edges[0]), np.ceil(edges[-1]))
            log_mass = self.log_density(points)
        else:
            splits = (edges[:-1, None] + np.diff(edges)[:, None] * np.arange(4) / 4).ravel()
            splits = np.union1d(np.append(splits, edges[-1]), np.clip(self.knots, edges[0], edges[-1]))
            widths = np.diff(splits)
            gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
            points = (splits[:-1, None] + widths[:, None] * gauss).ravel()
            log_mass = self.log_density(points) + np.repeat(np.log(widths) - np.log(2), 2)
        log_mass[np.isposinf(log_mass)] = -np.inf  # A pole at one point holds no mass.
        size = len(edges) - 1
        cell = np.clip(np.searchsorted(edges, points, "right") - 1, 0, size - 1)
        largest = np.full(size, -1e300)
        np.maximum.at(largest, cell, log_mass)
        mass = np.exp(log_mass - largest[cell])
        total = np.bincount(cell, mass, size)
        middle = edges[:-1] / 2 + edges[1:] / 2
        centre = np.divide(np.bincount(cell, mass * points, size), total, out=middle, where=total > 0)
        with np.errstate(divide="ignore"):
            return Binned.exact(largest + np.log(total), np.clip(centre, edges[:-1], edges[1:]))


Prior = Sample | Density
