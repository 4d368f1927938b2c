"""Numerical tools that every layer uses: scales, importance weights, ridge regression and interpolation."""

from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
import scipy

_STRATIFIED_COLUMNS = 8  # more would leave each stratum too few draws to split

_SD_PER_MAD = 1.4826  # of a normal distribution


@dataclass(frozen=True)
class Scale:
    """A rising map of a quantity; the default is the identity.

    It is the log, or a `power`, of the distance from `low`, from `high` or from both. With neither, it
    is the standardised quantity, or its asinh if `width` is finite.
    """

    centre: float = 0.0
    spread: float = 1.0
    low: float = -np.inf
    high: float = np.inf
    power: float = 0.0
    width: float = np.inf

    @property
    def bounded(self) -> bool:
        """Whether it measures from `low` or `high`."""
        return isfinite(self.low) or isfinite(self.high)

    def __call__(self, x: Any, math: Any = np) -> Any:
        """Map values of the quantity to the scale, with NumPy or with `pytensor.tensor`."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if not self.bounded:
                z = (x - self.centre) / self.spread
                return math.arcsinh(z / self.width) if isfinite(self.width) else z
            above = self._stretch(x - self.low, math) if isfinite(self.low) else 0
            return above - self._stretch(self.high - x, math) if isfinite(self.high) else above

    def inverse(self, t: np.ndarray) -> np.ndarray:
        """Map the scale back to values of the quantity."""
        if not self.bounded:
            return self.centre + self.spread * (np.sinh(t) * self.width if isfinite(self.width) else t)
        if isfinite(self.low) and isfinite(self.high):
            return self.low + (self.high - self.low) * scipy.special.expit(t)
        end, sign = (self.low, 1) if isfinite(self.low) else (self.high, -1)
        distance = np.maximum(sign * t, 0) ** (1 / self.power) if self.power else np.exp(sign * t)
        return end + sign * self.spread * distance

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """Return the log of the derivative of a scale that has no `power`."""
        if self.bounded:
            with np.errstate(divide="ignore"):
                return np.log(1 / (x - self.low) + 1 / (self.high - x))
        if isfinite(self.width):
            return -np.log(np.hypot(self.width * self.spread, x - self.centre))
        return np.full_like(x, -np.log(self.spread))

    def _stretch(self, distance: Any, math: Any) -> Any:
        if self.power:
            return (distance / self.spread) ** self.power
        return math.log(distance) - np.log(self.spread)


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Turn log weights, of which there may be none, into weights that sum to 1."""
    return scipy.special.softmax(log_weights) if len(log_weights) else np.empty(0)


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def resample(rng: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    """Resample systematically. Copies stay adjacent, so autocorrelation diagnostics see them."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (rng.random() + np.arange(n)) / n * edges[-1]).clip(max=len(edges) - 1)


def resample_evenly(rng: np.random.Generator, x: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """Resample within strata of neighbours, which adds less noise to the means, then restore the order.

    The strata are coarse. Fine ones would make the draws more regular than error estimates can see.
    """
    ranks = scipy.stats.rankdata(x[:, :_STRATIFIED_COLUMNS], "ordinal", axis=0)
    path = scipy.spatial.KDTree(ranks, leafsize=len(x) // 4 ** (ranks.shape[1] - 1) + 2).indices
    return np.sort(path[resample(rng, weights[path], n)])


def robust_scale(rows: np.ndarray) -> np.ndarray:
    """Return each column's median absolute deviation, scaled as a normal sd; 0 only for a constant one."""
    scale = _SD_PER_MAD * scipy.stats.median_abs_deviation(rows, axis=0)
    for j in np.flatnonzero(scale == 0):
        # Most values are tied, as with counts that are mostly zero; the others still give a unit.
        gaps = np.abs(rows[:, j] - np.median(rows[:, j]))
        scale[j] = np.median(gaps[gaps > 0]) if gaps.any() else 0
    return scale


def rank_scores(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return the normal score of each value's rank along an axis. Ties share their mean rank."""
    return scipy.special.ndtri((scipy.stats.rankdata(values, axis=axis) - 0.5) / values.shape[axis])


class RidgePath:
    """Ridge regressions of centred responses on a centred design, for any penalty, from one decomposition."""

    def __init__(self, design: np.ndarray, response: np.ndarray) -> None:
        if 2 * len(design) < design.shape[1]:  # far quicker, and the other directions get no slope anyway
            _, roots, axes = np.linalg.svd(design, full_matrices=False)
            values, self.vectors = roots**2, axes.T
        else:
            values, self.vectors = np.linalg.eigh(design.T @ design)
        self.design, self.values = design, np.maximum(values, 0)  # rounding may leave one below 0
        self.moments = self.vectors.T @ (design.T @ response)

    def slope(self, penalty: float | np.ndarray) -> np.ndarray:
        """Return the coefficients, for one penalty or one per response."""
        return self.vectors @ (1 / (self.values[:, None] + penalty) * self.moments)

    def leverage(self, penalty: float) -> np.ndarray:
        """Return the diagonal of the hat matrix."""
        return (self.design @ self.vectors) ** 2 @ (1 / (self.values + penalty))


def hermite(grid: Any, values: Any, slopes: Any, index: Any, place: Any) -> Any:
    """Evaluate the cubic through the values and slopes of segment `index`, at a `place` from 0 to 1 in it.

    SciPy's takes no symbolic tensors, and overflows on a very fine grid.
    """
    width, rise = grid[index + 1] - grid[index], values[index + 1] - values[index]
    bend = (1 - place) * (slopes[index] * width - rise) - place * (slopes[index + 1] * width - rise)
    return (1 - place) * values[index] + place * values[index + 1] + place * (1 - place) * bend
