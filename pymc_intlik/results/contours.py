"""Reading values, a peak and contours off an estimated surface."""

from functools import cached_property
from typing import Any

import numpy as np
from contourpy import contour_generator
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator

from .._utils.validation import Array
from ..estimator.noise import false_peak_variance, standard_normals
from ..estimator.surface import NODES, Lattice, square

_FINE = 4 * (NODES - 1) + 1  # points on each side, so that a contour is smooth
_NEAR_PEAK = 3.0  # log units: about the depth of the 95% region
_PEAK_CANDIDATES = 0.5  # log units down: noise is too small to move the peak further


class SurfaceGrid:
    """A surface interpolated to a finer grid, whose points just past a bound are moved onto it."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, axes = lattice, (np.linspace(0, 1, NODES),) * 2
        self._spline = RectBivariateSpline(*axes, lattice.values)
        self._noise = RegularGridInterpolator(axes, np.dstack([lattice.posterior_noise, lattice.prior_noise]))
        self._masks = RegularGridInterpolator(axes, np.dstack([~lattice.resolved, lattice.excluded]) * 1.0)
        points = lattice.frame.inverse(square(_FINE))
        self.points = np.clip(points, *lattice.bounds.T)
        allowed = ndimage.binary_dilation(np.all(points == self.points, axis=2), np.ones((3, 3)))
        self.values = np.where(allowed, self._interpolate(self.points), np.nan)
        top = np.unravel_index(np.nanargmax(self.values), self.values.shape)
        self._peak_noise = 0.0 if lattice.flat else self._noise(self._locate(self.points[top])[0])[0]
        self._level = self.values[top]
        self.values -= self._level
        impossible = ~allowed | (self._masks(square(_FINE))[..., 1] > 0)
        unsampled = np.isnan(self.values) & ~impossible
        self._unknown = ndimage.binary_dilation(unsampled, iterations=2, border_value=1)
        self.peak = np.full(2, np.nan) if lattice.flat or self._unknown[top] else self.points[top]

    def value_at(self, points: Array) -> Array:
        """Interpolate at points (..., 2); NaN where the surface is not trusted."""
        # Between the points of the grid, the spline can pass the highest of them by a hair.
        return np.minimum(self._interpolate(points) - self._level, 0)

    def error_at(self, points: Array) -> Array:
        """Return the standard error of the difference from the peak."""
        places, trusted = self._locate(points)
        error = np.linalg.norm(self._noise(places) - self._peak_noise, axis=-1).reshape(trusted.shape)
        return np.where(trusted, np.hypot(error, self._peak_height_error), np.nan)

    @cached_property
    def _peak_height_error(self) -> float:
        """The error added because a flat surface is measured from the highest point of its noise."""
        if not self.lattice.flat:
            return 0.0
        values, noise = (layer[self.lattice.resolved] for layer in (self.lattice.values, self._noise.values))
        replicates = values - self._level + standard_normals(noise.shape[1]) @ noise.T
        return float(np.sqrt(np.mean(replicates.max(axis=1) ** 2) + false_peak_variance(values, noise)))

    def peak_errors(self) -> Array:
        """Return the standard deviation of the peak's two coordinates over replicate surfaces."""
        top = self.points[self.values >= min(np.nanmax(self.values) - _PEAK_CANDIDATES, 0)]
        top = top[:: len(top) // 5000 + 1]
        noise = self._noise(self._locate(top)[0])
        peaks = top[np.argmax(self.value_at(top) + standard_normals(noise.shape[1]) @ noise.T, axis=1)]
        return np.where(np.isnan(self.peak), np.nan, peaks.std(axis=0))

    def noise_split(self) -> tuple[float, float]:
        """Return the root mean square error over the 95% region, and the prior's share of its square."""
        lattice = self.lattice
        noise = self._noise.values[lattice.resolved & (lattice.values >= -_NEAR_PEAK)] - self._peak_noise
        variance = np.mean(noise**2, axis=0)
        return np.sqrt(variance.sum()), variance[lattice.posterior_noise.shape[2] :].sum() / variance.sum()

    def outlines(self, depth: float) -> list[Array]:
        """Return the contours at `depth` below the peak, longest first; NaN where the draws give out."""
        if np.isnan(self.peak[0]):
            return [np.full((1, 2), np.nan)]
        values = np.pad(np.nan_to_num(self.values, nan=-1e6), 1, constant_values=-1e6)
        lines: Any = contour_generator(z=values.T, line_type="Separate").lines(-depth)
        outlines = []
        for line in sorted(lines, key=len, reverse=True):
            index = np.clip(line - 1, 0, _FINE - 1).T
            vertices = np.transpose(
                [ndimage.map_coordinates(axis.T, index, order=1) for axis in self.points.T]
            )
            nearest = tuple(index.round().astype(int))
            # An outline that runs along the last trusted points has not reached the cut.
            stopped = self._unknown[nearest] & (np.abs(line - line.round()).max(axis=1) < 1e-3)
            outlines.append(np.where(stopped[:, None], np.nan, np.clip(vertices, *self.lattice.bounds.T)))
        return outlines

    def extreme(self, vertices: Array, axis: int, sign: int) -> tuple[float, float]:
        """Return how far an outline reaches along one axis, and the error of that."""
        if np.isnan(vertices).all():
            return np.nan, np.nan
        last = np.nanargmax(sign * vertices[:, axis])
        point, gaps = vertices[last], np.isnan(vertices[:, 0])
        if gaps[max(last - 3, 0) : last + 4].any():
            return np.nan, np.nan
        if np.isclose(point[axis], self.lattice.bounds[axis], rtol=1e-12, atol=0).any():
            return point[axis], 0.0
        step = 0.02 * (self.peak[axis] - point[axis])  # of a difference quotient, for the slope there
        inner = point + step * np.eye(2)[axis] + 1e-4 * (self.peak - point)
        rise = self.value_at(inner + step * np.eye(2)[axis]) - self.value_at(inner)
        return point[axis], float(self.error_at(inner) * abs(step / rise))

    def _interpolate(self, points: Array) -> Array:
        places, trusted = self._locate(points)
        return np.where(trusted, self._spline.ev(places[..., 0], places[..., 1]), np.nan)

    def _locate(self, points: Array) -> tuple[Array, Array]:
        """Return each point's place in the unit square, and whether the surface is trusted there."""
        places, (low, high) = self.lattice.frame(points), self.lattice.bounds.T
        inside = np.all((places >= 0) & (places <= 1) & (points >= low) & (points <= high), axis=-1)
        places = np.where(inside[..., None], places, 0.5)
        masks = self._masks(places).reshape(places.shape)
        return places, inside & (masks[..., 0] == 0) & (masks[..., 1] < 0.01)
