"""The integrated likelihood of two quantities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from contourpy import contour_generator
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator

from .._utils.validation import Array, as_numbers
from ..estimator.samples import read_pair_labels
from ..estimator.surface import NODES, Lattice, estimate_surface, square
from ..estimator.table import REGION_DEPTH, compress, false_peak_variance, standard_normals
from ..findings import finding, pass_on, report
from . import storage
from .base import DEFAULT_PRECISION, Result, format_number, report_if_rough
from .intervals import depth_of
from .plots import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_FINE = 4 * (NODES - 1) + 1  # points on each side, so that a contour is smooth
_PEAK_CANDIDATES = 0.5  # log units down: noise is too small to move the peak further


class LikelihoodSurface(Result):
    """A log-likelihood surface with its Monte Carlo error, as made from draws of two quantities.

    Attributes
    ----------
    name : pair of str
        The quantities' names.
    mle : pair of float
        The peak. NaN if the surface is flat, or highest where the draws give out.
    trusted_range : pair of (low, high)
        The smallest box around the points where the draws support the surface.
    bounds : pair of (low, high)
        Each quantity's limits.
    effective_draws : float
        How many independent draws the posterior sample is worth.
    findings, attrs
        As for `IntegratedLikelihood`.

    Examples
    --------
    >>> pairs = np.random.default_rng(1).multivariate_normal([1, 0], [[1, 0.6], [0.6, 1]], 8000)
    >>> surface = il.IntegratedLikelihood.from_draws(pairs, lambda points: np.zeros(len(points)))
    >>> surface.mle
    (1.0, 0.0)
    """

    def __init__(self, lattice: Lattice, name: tuple[str, str], attrs: dict[str, Any]) -> None:
        super().__init__(attrs)
        self._lattice, self.name = lattice, name
        self.bounds = tuple(map(tuple, lattice.bounds.tolist()))
        self.effective_draws = float(lattice.sizes[0])
        self._grid = grid = SurfaceGrid(lattice)
        self.mle = tuple(grid.peak.tolist())
        trusted = grid.points[~np.isnan(grid.values)]
        self.trusted_range = tuple((float(column.min()), float(column.max())) for column in trusted.T)

    def log_likelihood(self, x: ArrayLike, y: ArrayLike | None = None) -> Any:
        """Evaluate the surface relative to its peak.

        Parameters
        ----------
        x, y : array_like
            Values of the two quantities, which are broadcast; or in `x` alone, points with a last axis of 2.

        Returns
        -------
        float or ndarray
            NaN where the draws do not support the surface.
        """
        return self._grid.value_at(self._points(x, y))[()]

    def standard_error(self, x: ArrayLike, y: ArrayLike | None = None) -> Any:
        """Return the Monte Carlo error of `log_likelihood`, which takes the same arguments."""
        return self._grid.error_at(self._points(x, y))[()]

    def regions(self, level: float = 0.95, *, support: float | None = None) -> list[Array]:
        """Return the contours around the points whose likelihood is above a cut.

        Parameters
        ----------
        level : float
            The confidence level, by the χ² approximation with two degrees of freedom.
        support : float, optional
            Cut at this ratio to the peak instead, such as 1/8 or 1/32.

        Returns
        -------
        list of ndarray
            Closed outlines with shape (vertex, 2), longest first. They follow a bound where they meet one.
            Vertices are NaN where the draws give out before the cut.

        Warns
        -----
        IntLikWarning
            If an outline is open.
        """
        outlines = self._grid.outlines(depth_of(level, support, dimensions=2))
        if self._lattice.flat:
            flat = finding(
                "flat_curve",
                f"The likelihood of {self.name} is flat, as far as the draws can tell, so it has no peak. "
                "Check that the data and summaries identify them, and that the effective draws are enough.",
            )
            pass_on([self._after_reduction(flat)])
        elif any(np.isnan(outline).any() for outline in outlines):
            report(
                "open_interval",
                f"The region for {self.name} is open (NaN) where the draws give out before the surface has "
                "fallen to the cut. Take more draws or a wider prior; if it ends on a bound, give `bounds`.",
            )
        return outlines

    def summary(self, level: float = 0.95, *, precision: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate each quantity's peak and the extent of the joint region, with their Monte Carlo errors.

        Parameters
        ----------
        level : float
            The region's confidence level. Its extent is wider than an interval for one quantity, which `fit_model`
            gives.
        precision : float or pair of float, optional
            The Monte Carlo error wanted, in each quantity's units. The default is 1% of the extent.

        Returns
        -------
        DataFrame
            The rows and columns of `IntegratedLikelihood.summary`, for each quantity.
        """
        vertices, rows = np.vstack(self.regions(level)), []
        for i, peak in enumerate(zip(self.mle, self._grid.peak_errors(), strict=True)):
            rows += [peak, *(self._grid.extreme(vertices, i, sign) for sign in (-1, 1))]
        estimates, errors = np.transpose(rows)
        if precision is None:
            ends = estimates.reshape(2, 3)[:, 1:]
            precision = DEFAULT_PRECISION * np.ptp(np.where(np.isnan(ends), self.trusted_range, ends), axis=1)
        wanted = np.repeat(np.broadcast_to(as_numbers("`precision`", precision), 2), 3)
        columns = self._forecast(errors, self._grid.noise_split()[1], wanted, *self._lattice.sizes[1:])
        heading = f"extent of the joint {100 * level:g}% region, not an interval"
        index = pd.MultiIndex.from_product(
            [list(self.name), ["mle", "lower", "upper"]], names=[None, heading]
        )
        return pd.DataFrame({"estimate": estimates, **columns}, index)

    def plot(self, ax: Axes | None = None, *, levels: tuple[float, ...] = (0.5, 0.95)) -> Axes:
        """Draw the surface, its peak and its regions.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        levels : tuple of float
            The confidence levels to outline.

        Returns
        -------
        Axes
        """
        return draw_surface(self._grid, self.name, ax, levels)

    def to_dataset(self) -> xr.Dataset:
        """Return the surface and its noise on a curved grid, as an `xarray.Dataset`."""
        return storage.surface_dataset(self, self._lattice)

    def _with_shift_error(self, error: float) -> LikelihoodSurface:
        lattice = self._lattice
        return self._with_noise(
            np.where(lattice.resolved, error * np.sqrt(-2 * np.minimum(lattice.values, 0)), 0)
        )

    def _with_errors(self, errors_at: Callable[[Array], Array]) -> LikelihoodSurface:
        more = errors_at(self._lattice.frame.inverse(square(NODES)).reshape(-1, 2))
        more = compress(np.where(self._lattice.resolved.reshape(-1, 1), more, 0))
        return self._with_noise(more.reshape(NODES, NODES, -1))

    def _with_noise(self, more: Array) -> LikelihoodSurface:
        lattice = replace(self._lattice, posterior_noise=np.dstack([self._lattice.posterior_noise, more]))
        return LikelihoodSurface(lattice, self.name, {})._with_notes_of(self)

    def _points(self, x: ArrayLike, y: ArrayLike | None) -> Array:
        points = as_numbers("`x`", x)
        if y is not None:
            points = np.stack(np.broadcast_arrays(points, as_numbers("`y`", y)), axis=-1)
        if points.shape[-1:] != (2,):
            raise ValueError(f"Pass values of {self.name} as x and y, or as points with a last axis of 2.")
        return points

    def _describe(self) -> tuple[str, dict[str, str], dict[str, str]]:
        vertices = np.vstack(self._grid.outlines(depth_of(0.95, None, dimensions=2)))
        lines = {}
        for i, name in enumerate(self.name):
            ends = [self._grid.extreme(vertices, i, sign)[0] for sign in (-1, 1)]
            spread = np.ptp(self.trusted_range[i]) / 2
            peak, low, high = (format_number(x, spread) for x in (self.mle[i], *ends))
            lines[f"{name} ({'xy'[i]})"] = f"mle {peak}; the 95% region spans {low} to {high}"
        details = {"effective draws": f"{self.effective_draws:.0f}"} if self._has_own_draws() else {}
        return f"Integrated likelihood of {self.name[0]} and {self.name[1]}", lines, details


def surface_from_draws(
    posterior: Any, prior: Any, weights: Any, prior_weights: Any, bounds: Any, name: Any
) -> LikelihoodSurface:
    """Estimate a surface and report its faults; the arguments are as in `from_draws`."""
    names, limits = read_pair_labels(name, bounds)
    lattice = estimate_surface(posterior, prior, weights, prior_weights, limits, names)
    surface = LikelihoodSurface(lattice, names, {"method": "local"})
    surface.regions()  # which reports an open outline
    report_if_rough(*surface._grid.noise_split(), " and ".join(names), surface.effective_draws)
    return surface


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
        noise = self._noise.values[lattice.resolved & (lattice.values >= -REGION_DEPTH)] - self._peak_noise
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


def draw_surface(
    surface: SurfaceGrid, names: tuple[str, str], ax: Axes | None, levels: tuple[float, ...]
) -> Axes:
    """Shade a surface where it is trusted, outline its regions and mark its peak."""
    depths = [depth_of(level, None, dimensions=2) for level in levels]
    deepest = np.ceil(max(depths, default=3.0) + 1.5)
    ax = axes_or_new(ax)
    x, y = np.moveaxis(surface.points, 2, 0)
    values = surface.values
    shading = ax.contourf(x, y, values, np.arange(-deepest, 0.1, 0.5), cmap="Blues", alpha=0.8)
    ax.figure.colorbar(shading, ax=ax, label="log likelihood, relative to the peak")
    for (level, depth), line in zip(sorted(zip(levels, depths, strict=True))[::-1], cycle(["-", "--", ":"])):
        for piece, outline in enumerate(surface.outlines(depth)):
            label = None if piece else f"{100 * level:g}%"
            ax.plot(*outline.T, line, color="black", linewidth=1, label=label)
    ax.plot(*surface.peak, "+", color="white", markersize=9)
    shown = values >= -deepest
    ax.set(xlim=(x[shown].min(), x[shown].max()), ylim=(y[shown].min(), y[shown].max()))
    ax.set(xlabel=names[0], ylabel=names[1])
    if levels:
        ax.legend(frameon=False)
    return ax
