"""A sample or an exact density of one quantity: checked as the user hands it over, and reduced to a row of bins."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.validation import Array, Bounds, OutsideBoundsError, as_numbers

LogDensity = Callable[[Array], Array]

_MOST_UNDEFINED = 0.01  # of the prior draws: a few 0/0 after underflow have no place, and change nothing
_CHECKED_DRAWS = 2000  # enough to notice a prior that is not the one that was sampled under
LEAST_WEIGHT = 1e-150  # relative to the largest: the square of a smaller one underflows

_EXACT_COUNT = 1e9  # an exact density enters the fit as this many draws per bin, which leaves it no noise
# No value weighs more than one of these in a quantile, or neighbouring ones would be equal.
_PERCENTILES = 100
_TREND_WIDTH, _SCATTER_WIDTH = 0.04, 0.1  # of the bins, over which the draws' weights are smoothed; tuned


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
