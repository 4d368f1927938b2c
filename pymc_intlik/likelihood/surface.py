"""The integrated likelihood of two quantities."""

from __future__ import annotations

from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from contourpy import contour_generator
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator

from .._messages import warn
from . import storage
from .cuts import depth_of
from .inputs import Array, as_numbers
from .result import SIZES, Result, forecast, number, warn_if_rough
from .scales import Scale
from .surface_fit import NODES, Frame, Lattice, square
from .table import standard_normals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINE = 4 * (NODES - 1) + 1
_LAYERS = ("log_likelihood", "posterior_noise", "prior_noise", "resolved", "excluded")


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
    """

    def __init__(self, lattice: Lattice, name: tuple[str, str], attrs: dict[str, Any]) -> None:
        self._lattice, self.name, self.attrs = lattice, name, attrs
        self.bounds = tuple(map(tuple, lattice.bounds.tolist()))
        self.effective_draws = float(lattice.sizes[0])
        axis = np.linspace(0, 1, NODES)
        self._spline = RectBivariateSpline(axis, axis, lattice.values)
        self._noise = RegularGridInterpolator(
            (axis, axis), np.dstack([lattice.posterior_noise, lattice.prior_noise])
        )
        self._masks = RegularGridInterpolator(
            (axis, axis), np.dstack([~lattice.resolved, lattice.excluded]) * 1.0
        )

        # Everything else is read off a finer grid, whose points just past a bound are moved onto it.
        points = lattice.frame.inverse(square(_FINE))
        self._points = np.clip(points, *lattice.bounds.T)
        allowed = ndimage.binary_dilation(np.all(points == self._points, axis=2), np.ones((3, 3)))
        self._level = 0.0
        self._values = np.where(allowed, self.log_likelihood(self._points), np.nan)
        self._beyond = ~allowed | (self._masks(square(_FINE))[..., 1] > 0)
        peak = np.unravel_index(np.nanargmax(self._values), self._values.shape)
        self._origin = 0.0 if lattice.flat else self._noise(self._locate(self._points[peak])[0])[0]
        self._level = 0.0 if lattice.flat else self._values[peak]
        self._values -= self._level
        self._unknown = ndimage.binary_dilation(
            np.isnan(self._values) & ~self._beyond, iterations=2, border_value=1
        )
        found = not lattice.flat and not self._unknown[peak]
        self.mle = tuple((self._points[peak] if found else np.full(2, np.nan)).tolist())
        self.trusted_range = tuple(
            (float(c.min()), float(c.max())) for c in self._points[~np.isnan(self._values)].T
        )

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
        places, trusted = self._locate(x, y)
        return np.where(trusted, self._spline.ev(places[..., 0], places[..., 1]) - self._level, np.nan)[()]

    def standard_error(self, x: ArrayLike, y: ArrayLike | None = None) -> Any:
        """Return the Monte Carlo error of `log_likelihood`, which takes the same arguments."""
        places, trusted = self._locate(x, y)
        error = np.linalg.norm(self._noise(places) - self._origin, axis=-1).reshape(trusted.shape)
        return np.where(trusted, error, np.nan)[()]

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
        outlines = self._outlines(depth_of(level, support, dimensions=2))
        if self._lattice.flat:
            warn(
                f"The likelihood of {self.name} is flat, as far as the draws can tell, so it has no peak. "
                "Check that the data and summaries identify them."
            )
        elif any(np.isnan(outline).any() for outline in outlines):
            warn(
                f"The region for {self.name} is open (NaN) where the draws give out before the surface has "
                "fallen to the cut. Sample for longer or with a wider prior; if it ends on a bound, "
                "give `bounds`."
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
        vertices = np.vstack(self.regions(level))
        top = self._points[self._values >= min(np.nanmax(self._values) - 0.5, 0)]
        top = top[:: len(top) // 5000 + 1]
        noise = self._noise(self._locate(top)[0])
        peaks = top[np.argmax(self.log_likelihood(top) + standard_normals(noise.shape[1]) @ noise.T, axis=1)]
        rows = []
        for i in (0, 1):
            rows.append((self.mle[i], np.nan if np.isnan(self.mle[i]) else peaks[:, i].std()))
            rows += [self._extreme(vertices, i, sign) for sign in (-1, 1)]
        estimates, errors = np.transpose(rows)
        if precision is None:
            ends = estimates.reshape(2, 3)[:, 1:]
            precision = 0.01 * np.ptp(np.where(np.isnan(ends), self.trusted_range, ends), axis=1)
        wanted = np.repeat(np.broadcast_to(as_numbers(precision, "`precision`"), 2), 3)
        columns = forecast(errors, self._noise_split()[1], wanted, *self._lattice.sizes[1:])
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
        from ..plots import draw_surface

        return draw_surface(self, ax, levels)

    def to_dataset(self) -> xr.Dataset:
        """Return the surface and its noise on a curved grid, as an `xarray.Dataset`."""
        lattice, plane = self._lattice, ("row", "column")
        variables = {
            "psi": ((*plane, "quantity"), lattice.frame.inverse(square(NODES))),
            "log_likelihood": (plane, lattice.values),
            "posterior_noise": ((*plane, "posterior_component"), lattice.posterior_noise),
            "prior_noise": ((*plane, "prior_component"), lattice.prior_noise),
            "resolved": (plane, lattice.resolved.astype(np.int8)),
            "excluded": (plane, lattice.excluded.astype(np.int8)),
            "bounds": (("quantity", "end"), lattice.bounds),
            "scale": (
                ("quantity", "parameter"),
                np.array([astuple(scale) for scale in lattice.frame.scales]),
            ),
            "origin": ("quantity", lattice.frame.origin),
            "axes": (("quantity", "axis"), lattice.frame.axes),
        }
        fields = {"kind": "surface", "name": list(self.name), "flat": int(lattice.flat)}
        return storage.pack(variables, fields | dict(zip(SIZES, lattice.sizes, strict=True)), self.attrs)

    @classmethod
    def _from_dataset(cls, dataset: xr.Dataset) -> LikelihoodSurface:
        scales = tuple(Scale(*row) for row in dataset["scale"].values)
        frame = Frame(scales, dataset["origin"].values, dataset["axes"].values)
        values, posterior_noise, prior_noise, resolved, excluded = (dataset[key].values for key in _LAYERS)
        fields = dataset.attrs
        rest = dataset["bounds"].values, bool(fields["flat"]), tuple(float(fields[key]) for key in SIZES)
        lattice = Lattice(frame, values, posterior_noise, prior_noise, resolved == 1, excluded == 1, *rest)
        return cls(lattice, (str(fields["name"][0]), str(fields["name"][1])), storage.provenance(dataset))

    def _check(self) -> None:
        self.regions()
        warn_if_rough(*self._noise_split(), " and ".join(self.name), self.effective_draws)

    def _noise_split(self) -> tuple[float, float]:
        """Return the root mean square error over the 95% region, and the prior's share of its square."""
        lattice = self._lattice
        noise = self._noise.values[lattice.resolved & (lattice.values >= -3)] - self._origin
        variance = np.mean(noise**2, axis=0)
        return np.sqrt(variance.sum()), variance[lattice.posterior_noise.shape[2] :].sum() / variance.sum()

    def _locate(self, x: ArrayLike, y: ArrayLike | None = None) -> tuple[Array, Array]:
        """Return each point's place in the unit square, and whether the surface is trusted there."""
        points = as_numbers(x, "`x`")
        if y is not None:
            points = np.stack(np.broadcast_arrays(points, as_numbers(y, "`y`")), axis=-1)
        if points.shape[-1:] != (2,):
            raise ValueError(f"Pass values of {self.name} as x and y, or as points with a last axis of 2.")
        places, (low, high) = self._lattice.frame(points), self._lattice.bounds.T
        inside = np.all((places >= 0) & (places <= 1) & (points >= low) & (points <= high), axis=-1)
        places = np.where(inside[..., None], places, 0.5)
        masks = self._masks(places).reshape(places.shape)
        return places, inside & (masks[..., 0] == 0) & (masks[..., 1] < 0.01)

    def _outlines(self, depth: float) -> list[Array]:
        if np.isnan(self.mle[0]):
            return [np.full((1, 2), np.nan)]
        values = np.pad(np.nan_to_num(self._values, nan=-1e6), 1, constant_values=-1e6)
        outlines = []
        lines: Any = contour_generator(z=values.T, line_type="Separate").lines(-depth)
        for line in sorted(lines, key=len, reverse=True):
            index = np.clip(line - 1, 0, _FINE - 1).T
            vertices = np.transpose(
                [ndimage.map_coordinates(self._points[..., i], index, order=1) for i in (0, 1)]
            )
            nearest = tuple(index.round().astype(int))
            # An outline that runs along the last trusted points has not reached the cut.
            stopped = self._unknown[nearest] & (np.abs(line - line.round()).max(axis=1) < 1e-3)
            outlines.append(np.where(stopped[:, None], np.nan, np.clip(vertices, *self._lattice.bounds.T)))
        return outlines

    def _extreme(self, vertices: Array, axis: int, sign: int) -> tuple[float, float]:
        """Return how far the outline reaches along one axis, and the error of that."""
        if np.isnan(vertices).all():
            return np.nan, np.nan
        last = np.nanargmax(sign * vertices[:, axis])
        point, gaps = vertices[last], np.isnan(vertices[:, 0])
        if gaps[max(last - 3, 0) : last + 4].any():
            return np.nan, np.nan
        if np.isclose(point[axis], self.bounds[axis], rtol=1e-12, atol=0).any():
            return point[axis], 0.0
        step = 0.02 * (self.mle[axis] - point[axis])
        inner = point + step * np.eye(2)[axis] + 1e-4 * (np.array(self.mle) - point)
        rise = self.log_likelihood(inner + step * np.eye(2)[axis]) - self.log_likelihood(inner)
        return point[axis], self.standard_error(inner) * abs(step / rise)

    def _describe(self) -> tuple[str, dict[str, str]]:
        vertices = np.vstack(self._outlines(depth_of(0.95, None, dimensions=2)))
        lines = {}
        for i, name in enumerate(self.name):
            ends = [self._extreme(vertices, i, sign)[0] for sign in (-1, 1)]
            peak, low, high = (number(x, np.ptp(self.trusted_range[i]) / 2) for x in (self.mle[i], *ends))
            lines[f"{name} ({'xy'[i]})"] = f"mle {peak}; the 95% region spans {low} to {high}"
        lines["effective draws"] = f"{self.effective_draws:.0f}"
        return f"Integrated likelihood of {self.name[0]} and {self.name[1]}", lines
