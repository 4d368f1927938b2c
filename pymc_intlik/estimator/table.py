"""A log likelihood tabulated on a grid, with its Monte Carlo noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._utils.interpolation import hermite
from .._utils.validation import Array, Bounds
from .noise import false_peak_variance, standard_normals

INTERVAL_DEPTH = 1.92  # log units below the peak, where the 95% interval ends
LARGEST_ERROR = 0.5  # at a resolved point: beyond it the band spans the whole depth of a 95% interval
_CROWDED, _LEAST_STEP = (
    1e-4,
    1e-3,
)  # a gap so small beside the next, with a rise of so many log units, is a step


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
