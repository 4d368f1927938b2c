"""A log likelihood tabulated on a grid, with its Monte Carlo noise.

Noise is kept as loadings: the error of a row of values is `loadings @ z`, for standard normal z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._utils.numerics import hermite
from .._utils.validation import Array, Bounds
from ..thresholds import FLAT_Z, TEST_LEVEL

_REPLICATES = 500  # gives a standard error to about 3%
# A variance, in log units, that is only rounding. It gives an exact value a large weight and not an infinite one.
EXACT = 1e-12
_NEGLIGIBLE = 0.005**2  # of the largest direction's variance; dropping these changes no error visibly

INTERVAL_DEPTH = 1.92  # log units below the peak, where the 95% interval ends
REGION_DEPTH = 3.0  # the same for the 95% region of two quantities
LARGEST_ERROR = 0.5  # at a resolved point: beyond it the band spans the whole depth of a 95% interval
# A gap so small beside the next, with a rise of so many log units, is a step.
_CROWDED, _LEAST_STEP = 1e-4, 1e-3

# Of the noise that are tested; more would dilute a gentle slope.
_MOST_DIRECTIONS, _WEAKEST_DIRECTION = 4, 0.1

ZERO_LIKELIHOOD = 1000.0  # log units down; stands for a likelihood of zero, which cannot be interpolated
_ACCURACY = 1e-5  # of the interpolation near the peak, which no printed interval can show
_MOST_HALVINGS, _MOST_POINTS = 24, 4000  # a jump would otherwise be refined for ever


def standard_normals(columns: int) -> Array:
    """Return the same normal draws every time, so that errors computed from them are reproducible."""
    return np.random.default_rng(0).standard_normal((columns, _REPLICATES)).T


def centred(posterior_noise: Array, prior_noise: Array) -> tuple[Array, Array]:
    """Remove the noise in the overall level, which a likelihood does not have."""
    precision = 1 / (np.sum(posterior_noise**2, axis=1) + np.sum(prior_noise**2, axis=1) + EXACT)
    precision /= precision.sum()
    return posterior_noise - precision @ posterior_noise, prior_noise - precision @ prior_noise


def false_peak_variance(values: Array, noise: Array) -> float:
    """Return the variance that lets the 95% band of a flat result reach from its average up to its peak.

    That peak is probably only noise, and measuring from it then lowers every value by its height.
    """
    height = values.max() - np.average(values, weights=1 / (np.sum(noise**2, axis=1) + EXACT))
    return float((height / 1.96) ** 2)


def principal_directions(noise: Array) -> Array:
    """Return orthonormal rows, most important first, that span nearly all of each row of `noise`."""
    # Scaling the rows keeps the precise middle of a curve from being rounded away by its noisy tails.
    # A row of zeros stays so.
    scaled = noise / np.maximum(np.linalg.norm(noise, axis=1, keepdims=True), 1e-300)
    if len(scaled) < scaled.shape[1]:
        _, singular, right = np.linalg.svd(scaled, full_matrices=False)
        variances = singular**2
    else:
        variances, axes = np.linalg.eigh(scaled.T @ scaled)
        variances, right = variances[::-1], axes.T[::-1]
    return right[
        : max(int(np.sum(variances > _NEGLIGIBLE * variances[0])), 1)
    ]  # no noise is one column of zeros


def compress(noise: Array) -> Array:
    """Return loadings with the same covariance and no more columns than it needs."""
    return noise @ principal_directions(noise).T


@dataclass(frozen=True)
class Table:
    """The error of `values` is `posterior_noise @ u + prior_noise @ v` for standard normal `u` and `v`."""

    grid: Array
    values: Array  # 0 at the peak, and nowhere higher.
    posterior_noise: Array
    prior_noise: Array
    resolved: Array  # False where draws are too few to give more than a rough ceiling.
    discrete: bool = False
    flat: bool = False

    @classmethod
    def exact(cls, grid: Array, values: Array) -> "Table":
        """Tabulate values that have no Monte Carlo error."""
        silent = np.zeros((len(grid), 1))
        return cls(grid, values, silent, silent, np.ones(len(grid), bool), flat=bool(np.ptp(values) < 1e-12))

    @cached_property
    def peak(self) -> int:
        """The index of the highest resolved value."""
        return int(np.argmax(np.where(self.resolved, self.values, -np.inf)))

    @cached_property
    def noise(self) -> Array:
        """Both sets of loadings, for the difference from the peak, or from the average if the curve is flat."""
        noise = np.hstack([self.posterior_noise, self.prior_noise])
        return noise if self.flat else noise - noise[self.peak]

    @cached_property
    def slopes(self) -> Array:
        """Slopes at the grid points that make a cubic interpolant monotone between them."""
        widths = np.diff(self.grid)
        secants = np.diff(self.values) / np.maximum(widths, 1e-300)  # the floor only prevents an overflow
        before, after = secants[:-1], secants[1:]
        share = widths[1:] / (widths[:-1] + widths[1:])
        limit = 3 * np.minimum(np.abs(before), np.abs(after))
        limit[np.sign(before) != np.sign(after)] = 0  # level at a local extreme (Fritsch and Carlson 1980)
        # The limit changes the curve only between grid points, and keeps it between their values.
        inner = np.clip(share * before + (1 - share) * after, -limit, limit)
        # The rise across a step says nothing of the slope beside it.
        at_step = np.abs(np.diff(self.values)) > _LEAST_STEP
        inner = np.where(at_step[1:] & (share < _CROWDED), before, inner)
        inner = np.where(at_step[:-1] & (share > 1 - _CROWDED), after, inner)
        return np.concatenate([secants[:1], inner, secants[-1:]])

    def replicates(self) -> Array:
        """Return curves (replicate, grid point) that other draws might as well have given."""
        errors = standard_normals(self.noise.shape[1]) @ self.noise.T
        return np.where(self.resolved, self.values + errors, -np.inf)

    @cached_property
    def peak_variance(self) -> float:
        """The variance added because the peak could be elsewhere, as with two modes or a flat curve."""
        if not self.noise.any():
            return 0.0
        variance = float(np.mean((self.replicates().max(axis=1) - self.values[self.peak]) ** 2))
        if self.flat:
            variance += false_peak_variance(self.values[self.resolved], self.noise[self.resolved])
        return variance

    def locate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return each point's segment, its place from 0 to 1 in it, and whether the table covers it."""
        covered = (x >= self.grid[0]) & (x <= self.grid[-1])
        x = np.where(covered, x, self.grid[0])
        # The last grid point belongs to the last segment; a point that is outside is marked as not covered.
        index = np.clip(np.searchsorted(self.grid, x, "right") - 1, 0, len(self.grid) - 2)
        place = (x - self.grid[index]) / (self.grid[index + 1] - self.grid[index])
        if self.discrete:
            covered &= np.abs(place - np.round(place)) < 1e-6
            place = np.round(place)
        return index, place, covered

    def value_at(self, x: Array) -> Array:
        """Interpolate the curve; NaN where it is not covered."""
        index, place, covered = self.locate(x)
        return np.where(covered, hermite(self.grid, self.values, self.slopes, index, place), np.nan)

    def rows_at(self, rows: Array, x: Array) -> Array:
        """Interpolate linearly an array that has one row per grid point."""
        index, place, _ = self.locate(x)
        return rows[index] * (1 - place[..., None]) + rows[index + 1] * place[..., None]

    def resolved_at(self, x: Array) -> Array:
        """Tell which points lie on or between resolved grid points."""
        return self.rows_at(~self.resolved[:, None], x)[..., 0] == 0

    def error_at(self, x: Array) -> Array:
        """Return the standard error of the difference from the peak."""
        error = np.sqrt(np.sum(self.rows_at(self.noise, x) ** 2, axis=-1) + self.peak_variance)
        return np.where(self.locate(x)[2], np.where(self.resolved_at(x), error, np.inf), np.nan)

    def at(self, grid: Array) -> "Table":
        """Tabulate on other points within the range."""
        noises = self.rows_at(self.posterior_noise, grid), self.rows_at(self.prior_noise, grid)
        return Table(grid, self.value_at(grid), *noises, self.resolved_at(grid), self.discrete, self.flat)

    def take(self, rows: Array) -> "Table":
        """Keep some grid points."""
        arrays = self.grid, self.values, self.posterior_noise, self.prior_noise, self.resolved
        grid, values, posterior_noise, prior_noise, resolved = (array[rows] for array in arrays)
        return Table(grid, values, posterior_noise, prior_noise, resolved, self.discrete, self.flat)

    def normalised(self) -> "Table":
        """Put a grid point on the peak and make its value 0."""
        table, peak = self, self.peak
        has_vertex = not (self.discrete or self.flat)
        if has_vertex and 0 < peak < len(self.grid) - 1 and self.resolved[peak - 1 : peak + 2].all():
            x, height = vertex(self.grid, self.values[None], np.array([peak]))
            around = self.grid[peak - 1 : peak + 2]
            if np.abs(around - x).min() > 1e-3 * np.diff(around).min():
                table = self.at(np.union1d(self.grid, x))
                table = replace(table, values=np.where(table.grid == x, height, table.values))
        return table.with_peak_at_zero()

    def with_peak_at_zero(self) -> "Table":
        """Measure the values from the peak, and lower to it any ceiling that is higher."""
        return replace(self, values=np.minimum(self.values - self.values[self.peak], 0))

    def __mul__(self, other: "Table") -> "Table":
        grid = np.union1d(self.grid, other.grid)
        grid = grid[self.locate(grid)[2] & other.locate(grid)[2]]
        if len(grid) > 1 and not (self.discrete or other.discrete):
            # Near-duplicate points would turn rounding error into slopes, unless they are the two sides of a step.
            widths, changes = np.diff(grid), np.abs(np.diff(self.value_at(grid) + other.value_at(grid)))
            crowded = (widths[:-1] < _CROWDED * widths[1:]) & (changes[:-1] < _LEAST_STEP)
            grid = np.delete(grid, 1 + np.flatnonzero(crowded))
        if len(grid) < 2 or not np.any(self.resolved_at(grid) & other.resolved_at(grid)):
            raise ValueError(
                "The curves have no trusted range in common, so their product is unknown. Check that they "
                "describe the same quantity, or extend them with fit_likelihood(..., depth=8)."
            )
        a, b = self.at(grid), other.at(grid)
        pairs = (a.posterior_noise, b.posterior_noise), (a.prior_noise, b.prior_noise)
        # A curve shares all of its error with itself.
        posterior_noise, prior_noise = (np.add(*pair) if self is other else np.hstack(pair) for pair in pairs)
        flags = a.discrete or b.discrete, a.flat and b.flat
        resolved = a.resolved & b.resolved
        return Table(grid, a.values + b.values, posterior_noise, prior_noise, resolved, *flags).normalised()


@dataclass(frozen=True)
class Estimate:
    """A table and what it was made from."""

    table: Table
    bounds: Bounds
    effective_draws: float = np.inf
    posterior_draws: float = np.nan
    prior_draws: float = np.nan


def vertex(grid: Array, curves: Array, peak: Array) -> tuple[Array, Array]:
    """Return the top of the parabola through each curve's highest grid point and its two neighbours."""
    # A peak at an end has no parabola: it gets its neighbour's, which is then not used.
    row, middle = np.arange(len(curves)), np.clip(peak, 1, len(grid) - 2)
    width = grid[middle + 1] - grid[middle - 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        before, after = (grid[middle] - grid[middle - 1]) / width, (grid[middle + 1] - grid[middle]) / width
        rise = (curves[row, middle] - curves[row, middle - 1]) / before
        fall = (curves[row, middle + 1] - curves[row, middle]) / after
        slope = rise * after + fall * before
        shift = slope / (2 * (rise - fall))
        # Beside a step, a parabola would soar far higher than either neighbour lies below.
        usable = (slope * shift / 2 <= np.maximum(rise * before, -fall * after)) & (middle == peak)
        usable &= np.isfinite(shift)
        gain = np.where(usable, slope * shift / 2, 0)
    return grid[peak] + np.where(usable, shift * width, 0), curves[row, peak] + gain


def runs(mask: Array) -> list[tuple[int, int]]:
    """Return the first and last index of each stretch of True."""
    change = np.flatnonzero(np.diff(mask.astype(int), prepend=0, append=0))
    return list(zip(change[::2].tolist(), (change[1::2] - 1).tolist(), strict=True))


def flat_or_normalised(table: Table) -> Table:
    """Measure a table from its peak, and mark it as flat if noise explains its shape."""
    layers = centre_if_flat(table.values, table.posterior_noise, table.prior_noise, table.resolved)
    if layers is None:
        return table.normalised()
    return Table(table.grid, *layers, table.resolved, table.discrete, flat=True).with_peak_at_zero()


def centre_if_flat(
    values: Array, posterior_noise: Array, prior_noise: Array, resolved: Array
) -> tuple[Array, Array, Array] | None:
    """Return values and loadings less their average if a constant fits the resolved values, else None."""
    noise = np.hstack([posterior_noise, prior_noise])[resolved]
    variance = np.sum(noise**2, axis=1) + EXACT
    share = 1 / (variance + np.median(variance))
    share /= share.sum()
    noise -= share @ noise
    error = np.sqrt(np.sum(noise**2, axis=1) + EXACT)
    scores = (values[resolved] - share @ values[resolved]) / error
    # The leading directions of the noise catch a gentle slope, and single points a narrow bump.
    directions, singular, _ = np.linalg.svd(noise / error[:, None], full_matrices=False)
    # The test is valid for any number of directions. With no noise at all, the floor leaves it to the scores alone.
    rank = int(np.clip(np.sum(singular > _WEAKEST_DIRECTION * singular[0]), 1, _MOST_DIRECTIONS))
    statistic = np.sum((scores @ directions[:, :rank] / np.maximum(singular[:rank], 1e-12)) ** 2)
    if special.chdtrc(rank, statistic) < TEST_LEVEL or np.abs(scores).max() > FLAT_Z:
        return None
    levelled = [x - share @ x[resolved] for x in (values, posterior_noise, prior_noise)]
    return levelled[0], levelled[1], levelled[2]


def tabulate_function(function: Callable[[Any], Any], ends: Bounds, name: str) -> Table:
    """Evaluate on a grid that is refined until interpolation is accurate."""
    grid = np.linspace(*ends, 129)
    if ends[0] > 0 and ends[1] > 100 * ends[0]:
        grid = np.union1d(grid, np.geomspace(*ends, 129)[1:-1])
    values = _evaluate(function, grid, name)
    if not np.isfinite(values).any():
        raise ValueError(f"The log likelihood of {name!r} is -inf all over {ends}. Give a narrower range.")
    pending = np.ones(len(grid) - 1, bool)
    for _ in range(_MOST_HALVINGS):
        index = np.flatnonzero(pending)
        middle = grid[index] / 2 + grid[index + 1] / 2
        distinct = (middle > grid[index]) & (middle < grid[index + 1])
        index, middle = index[distinct], middle[distinct]
        if not len(index) or len(grid) > _MOST_POINTS:
            break
        found = _evaluate(function, middle, name)
        top = max(values.max(), found.max())
        guess = Table.exact(grid, np.maximum(values - top, -ZERO_LIKELIHOOD)).value_at(middle)
        height = np.maximum(found - top, -ZERO_LIKELIHOOD)
        wrong = np.abs(height - guess) > _ACCURACY * (1 + height**2)
        pending[:] = False
        pending[index] = wrong
        pending = np.insert(pending, index + 1, wrong)
        grid, values = np.insert(grid, index + 1, middle), np.insert(values, index + 1, found)
        # The peak may lie in either segment beside the best point, however smooth they looked.
        best = np.argmax(values)
        beside = slice(max(best - 1, 0), best + 1)
        pending[beside] |= -np.diff(np.sort(values[max(best - 1, 0) : best + 2]))[-1:] < -10 * _ACCURACY
    return Table.exact(grid, np.maximum(values - values.max(), -ZERO_LIKELIHOOD)).normalised()


def _evaluate(function: Callable[[Any], Any], points: Array, name: str) -> Array:
    with np.errstate(divide="ignore"):  # The log of zero is a fair answer on a bound.
        values = np.asarray(function(points.copy()), dtype=float)
    if values.shape != points.shape:
        raise ValueError(
            f"The log likelihood of {name!r} returned shape {values.shape} for {len(points)} points; it must "
            "return one value per point. Wrap a scalar function in np.vectorize."
        )
    if (bad := np.isnan(values) | np.isposinf(values)).any():
        raise ValueError(
            f"The log likelihood of {name!r} is {values[bad][0]} at {points[bad][0]:.6g}. Narrow the range, "
            "or return -inf where the likelihood is zero."
        )
    return values
