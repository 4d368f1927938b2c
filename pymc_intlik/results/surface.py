"""The integrated likelihood of two quantities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._utils.errors import warn
from .._utils.validation import Array, as_numbers
from ..estimator.inputs import read_pair_labels
from ..estimator.noise import compress
from ..estimator.surface import NODES, Lattice, estimate_surface, square
from . import plots, storage
from .base import DEFAULT_PRECISION, Result, format_number, warn_if_rough
from .contours import SurfaceGrid
from .intervals import depth_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    attrs : dict
        Strings and numbers that say where the surface came from. They are displayed and stored.

    Examples
    --------
    >>> pairs = np.random.default_rng(1).multivariate_normal([1, 0], [[1, 0.6], [0.6, 1]], 8000)
    >>> surface = il.IntegratedLikelihood.from_draws(pairs, lambda points: np.zeros(len(points)))
    >>> surface.mle
    (1.0, 0.0)
    """

    def __init__(self, lattice: Lattice, name: tuple[str, str], attrs: dict[str, Any]) -> None:
        self._lattice, self.name, self.attrs = lattice, name, attrs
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
            warn(
                f"The likelihood of {self.name} is flat, as far as the draws can tell, so it has no peak. "
                "Check that the data and summaries identify them, and that the effective draws are enough."
            )
        elif any(np.isnan(outline).any() for outline in outlines):
            warn(
                f"The region for {self.name} is open (NaN) where the draws give out before the surface has "
                "fallen to the cut. Take more draws or a wider prior; if it ends on a bound, give `bounds`."
            )
        return outlines

    def summary(self, level: float = 0.95, *, precision: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate each quantity's peak and the extent of the joint region, with their Monte Carlo errors.

        Parameters
        ----------
        level : float
            The region's confidence level. Its extent is wider than an interval for one quantity.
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
        if "blur" in self.attrs:
            columns["blur"] = self.attrs["blur"]
        index = pd.MultiIndex.from_product([list(self.name), ["mle", "lower", "upper"]])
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
        return plots.draw_surface(self._grid, self.name, ax, levels)

    def to_dataset(self) -> xr.Dataset:
        """Return the surface and its noise on a curved grid, as an `xarray.Dataset`."""
        return storage.surface_dataset(self._lattice, self.name, self.attrs)

    def _points(self, x: ArrayLike, y: ArrayLike | None) -> Array:
        points = as_numbers("`x`", x)
        if y is not None:
            points = np.stack(np.broadcast_arrays(points, as_numbers("`y`", y)), axis=-1)
        if points.shape[-1:] != (2,):
            raise ValueError(f"Pass values of {self.name} as x and y, or as points with a last axis of 2.")
        return points

    def _describe(self) -> tuple[str, dict[str, str]]:
        vertices = np.vstack(self._grid.outlines(depth_of(0.95, None, dimensions=2)))
        lines = {}
        for i, name in enumerate(self.name):
            ends = [self._grid.extreme(vertices, i, sign)[0] for sign in (-1, 1)]
            spread = np.ptp(self.trusted_range[i]) / 2
            peak, low, high = (format_number(x, spread) for x in (self.mle[i], *ends))
            lines[f"{name} ({'xy'[i]})"] = f"mle {peak}; the 95% region spans {low} to {high}"
        lines["effective draws"] = f"{self.effective_draws:.0f}"
        return f"Integrated likelihood of {self.name[0]} and {self.name[1]}", lines


def surface_from_draws(
    posterior: Any, prior: Any, weights: Any, prior_weights: Any, bounds: Any, name: Any
) -> LikelihoodSurface:
    """Estimate a surface and warn of its faults; the arguments are as in `from_draws`."""
    names, limits = read_pair_labels(name, bounds)
    lattice = estimate_surface(posterior, prior, weights, prior_weights, limits, names)
    surface = LikelihoodSurface(lattice, names, {"method": "local"})
    surface.regions()  # for its warning of an open outline
    warn_if_rough(*surface._grid.noise_split(), " and ".join(names), surface.effective_draws)
    return surface


def surface_with_shift_error(surface: LikelihoodSurface, error: float) -> LikelihoodSurface:
    """Return the surface with a band that allows for a shift of `error` standard deviations."""
    lattice = surface._lattice
    rise = np.where(lattice.resolved, error * np.sqrt(-2 * np.minimum(lattice.values, 0)), 0)
    noise = np.dstack([lattice.posterior_noise, rise])
    return LikelihoodSurface(replace(lattice, posterior_noise=noise), surface.name, surface.attrs)


def surface_with_errors(surface: LikelihoodSurface, errors_at: Callable[[Array], Array]) -> LikelihoodSurface:
    """Return the surface with more noise, whose loadings are a function of points (point, 2)."""
    lattice = surface._lattice
    more = errors_at(lattice.frame.inverse(square(NODES)).reshape(-1, 2))
    more = compress(np.where(lattice.resolved.reshape(-1, 1), more, 0)).reshape(NODES, NODES, -1)
    noise = np.dstack([lattice.posterior_noise, more])
    return LikelihoodSurface(replace(lattice, posterior_noise=noise), surface.name, surface.attrs)
