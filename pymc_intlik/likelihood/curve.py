"""The integrated likelihood of one quantity."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._messages import warn
from . import cuts, storage
from .estimate import Estimate, estimate
from .functions import tabulate_function
from .inputs import as_numbers, is_pair, read_bounds, read_pair_labels
from .result import SIZES, Result, forecast, number, warn_if_rough
from .surface import LikelihoodSurface
from .surface_fit import fit_surface
from .table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("psi", "log_likelihood", "posterior_noise", "prior_noise", "resolved")


class IntegratedLikelihood(Result):
    """A log-likelihood curve with its Monte Carlo error.

    Make one with `integrated_likelihood`, `fit_likelihood`, `from_draws` or `from_function`. The product
    of two curves from independent studies, ``a * b``, is their joint likelihood.

    Attributes
    ----------
    name : str
        The quantity's name.
    mle : float
        The peak. NaN if the curve is flat, or highest where the draws give out.
    trusted_range : tuple of float
        Where the draws support the curve.
    bounds : tuple of float
        The quantity's limits, as given or as read from the prior; infinite where it has none.
    effective_draws : float
        How many independent draws the posterior sample is worth; infinite for an exact curve.
    attrs : dict
        Strings and numbers that say where the curve came from. They are displayed and stored.
    """

    def __init__(self, found: Estimate, name: str, attrs: dict[str, Any]) -> None:
        self._found, self._table = found, found.table
        self.name, self.attrs = name, attrs
        self.bounds = float(found.bounds[0]), float(found.bounds[1])
        self.effective_draws = float(found.effective_draws)
        self.trusted_range = float(found.table.grid[0]), float(found.table.grid[-1])
        self.mle = cuts.peak_of(found.table, self.bounds)

    @classmethod
    def from_draws(
        cls,
        posterior: Any,
        prior: Any,
        *,
        weights: ArrayLike | None = None,
        bounds: Any = None,
        method: str = "local",
        prior_weights: ArrayLike | None = None,
        name: Any = "psi",
        discrete: bool | None = None,
    ) -> Any:
        """Estimate the curve as the ratio of the posterior density to the prior density.

        Parameters
        ----------
        posterior : array_like
            Draws with shape (draw,) or (chain, draw), in sampling order. For two quantities, a pair of such
            arrays, or one array with a last axis of length 2.
        prior : array_like, callable or frozen SciPy distribution
            Draws from the whole prior, or its vectorised log density up to a constant (-inf outside its
            support). For two quantities the density takes points with shape (m, 2).
        weights, prior_weights : array_like, optional
            One weight per draw, on any scale.
        bounds : (low, high), optional
            The quantity's limits, with None for an open end; a pair of them for two quantities. Limits that
            are not given are read from the prior.
        method : {"local", "plain"}
            Local likelihood, or the ratio of two Gaussian kernel density estimates.
        name : str or pair of str
            The name to use in messages and plots.
        discrete : bool, optional
            Whether the quantity takes only separate values. By default this is read from the draws.

        Returns
        -------
        IntegratedLikelihood, or LikelihoodSurface for two quantities

        Warns
        -----
        IntLikWarning
            If the 95% interval is left open, or either sample is too small to rely on.
        """
        if method not in ("local", "plain"):
            raise ValueError(f"`method` must be 'local' or 'plain'; got {method!r}.")
        if prior_weights is not None and (callable(prior) or hasattr(prior, "cdf")):
            raise ValueError("`prior_weights` go with prior draws. Leave them out when `prior` is a density.")
        if is_pair(posterior):
            if method != "local" or discrete:
                raise ValueError(
                    "A surface is for continuous quantities and method='local'. Leave those out."
                )
            names, limits = read_pair_labels(name, bounds)
            lattice = fit_surface(posterior, prior, weights, prior_weights, limits, names)
            surface = LikelihoodSurface(lattice, names, {"method": method})
            surface._check()
            return surface
        found = estimate(
            posterior, prior, weights, prior_weights, read_bounds(bounds, name), method, name, discrete
        )
        curve = cls(found, name, {"method": method})
        curve._cut(0.95, None)
        warn_if_rough(*curve._noise_split(), name, curve.effective_draws)
        return curve

    @classmethod
    def from_function(
        cls,
        log_likelihood: Callable[[Any], Any],
        range: tuple[float, float],
        *,
        name: str = "psi",
        bounds: Any = None,
    ) -> IntegratedLikelihood:
        """Make a curve with no Monte Carlo error from a formula, such as a profile likelihood.

        Parameters
        ----------
        log_likelihood : callable
            Takes an array of values and returns their log likelihoods, up to a constant.
        range : (low, high)
            Where to evaluate it. This becomes `trusted_range`.
        name : str
            The name to use in messages and plots.
        bounds : (low, high), optional
            The quantity's limits. An interval can end at an end of `range` only if that is a bound.

        Returns
        -------
        IntegratedLikelihood
        """
        limits, ends = read_bounds(bounds, name), read_bounds(range, name)
        if not (np.isfinite(ends).all() and limits[0] <= ends[0] and ends[1] <= limits[1]):
            raise ValueError(
                f"`range` must be finite and within the bounds of {name!r}, {limits}; got {range}."
            )
        return cls(
            Estimate(tabulate_function(log_likelihood, ends, name), limits), name, {"method": "function"}
        )

    @classmethod
    def from_netcdf(cls, path: str | os.PathLike[str]) -> Any:
        """Load a curve or a surface that `to_netcdf` saved.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        IntegratedLikelihood or LikelihoodSurface
        """
        dataset = storage.read(path)
        fields = dataset.attrs
        if fields["kind"] == "surface":
            return LikelihoodSurface._from_dataset(dataset)
        grid, values, posterior_noise, prior_noise, resolved = (dataset[key].values for key in _COLUMNS)
        flags = bool(fields["discrete"]), bool(fields["flat"])
        table = Table(grid, values, posterior_noise, prior_noise, resolved == 1, *flags)
        found = Estimate(table, tuple(fields["bounds"]), *(float(fields[key]) for key in SIZES))
        return cls(found, fields["name"], storage.provenance(dataset))

    def log_likelihood(self, x: ArrayLike) -> Any:
        """Evaluate the curve relative to its peak.

        Parameters
        ----------
        x : array_like
            Values of the quantity.

        Returns
        -------
        float or ndarray
            NaN outside `trusted_range`, and at values that a discrete quantity cannot take. In a gap with
            almost no draws, where `standard_error` is infinite, it is only a rough ceiling.
        """
        return self._table.value_at(as_numbers(x, "`x`"))[()]

    def standard_error(self, x: ArrayLike) -> Any:
        """Return the Monte Carlo error of `log_likelihood`, from both samples.

        Parameters
        ----------
        x : array_like
            Values of the quantity.

        Returns
        -------
        float or ndarray
            NaN where `log_likelihood` is, and infinite in a gap with almost no draws.
        """
        return self._table.error_at(as_numbers(x, "`x`"))[()]

    def interval(self, level: float = 0.95, *, support: float | None = None) -> tuple[float, float]:
        """Return the lowest and highest values whose likelihood is above a cut.

        Parameters
        ----------
        level : float
            The confidence level, by the χ² approximation with one degree of freedom.
        support : float, optional
            Cut at this ratio to the peak instead, such as 1/8 or 1/32.

        Returns
        -------
        (low, high)
            An end on a bound is that bound. An end that the draws do not reach is NaN.

        Warns
        -----
        IntLikWarning
            If an end is open, or the set is in several pieces.
        """
        pieces = self._cut(level, support)
        if len(pieces) > 1:
            warn(
                f"The interval for {self.name!r} spans {len(pieces)} separate pieces and the gaps between "
                "them. Use regions() to get the pieces."
            )
        return pieces[0][0], pieces[-1][1]

    def regions(self, level: float = 0.95, *, support: float | None = None) -> list[tuple[float, float]]:
        """Return the values whose likelihood is above a cut, as a list of (low, high) pieces.

        The parameters, and the treatment of ends, are those of `interval`.
        """
        return self._cut(level, support)

    def summary(self, level: float = 0.95, *, precision: float | None = None) -> pd.DataFrame:
        """Tabulate the peak and the interval's ends, with their Monte Carlo errors.

        Parameters
        ----------
        level : float
            The interval's confidence level.
        precision : float, optional
            The Monte Carlo error wanted, in the quantity's units. The default is 1% of the interval's width.

        Returns
        -------
        DataFrame
            Rows ``mle``, ``lower`` and ``upper``. Columns ``estimate``, ``mc_error``, and a rough forecast of
            the total ``draws_needed`` and ``prior_draws_needed``, from the same sources, for `precision`.
        """
        table, found = self._table, self._found
        estimates = np.array([self.mle, *self.interval(level)])
        errors = np.where(np.isnan(estimates), np.nan, cuts.errors_of(table, cuts.depth_of(level, None)))
        if precision is None:
            precision = 0.01 * (
                np.ptp(np.where(np.isnan(estimates[1:]), self.trusted_range, estimates[1:])) or 1
            )
        columns = forecast(
            errors, self._noise_split()[1], precision, found.posterior_draws, found.prior_draws
        )
        return pd.DataFrame(
            {"estimate": estimates, **columns}, pd.Index(["mle", "lower", "upper"], name=self.name)
        )

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the curve, its 95% Monte Carlo band and the interval's cut.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **options
            Passed to `plot_curves`.

        Returns
        -------
        Axes
        """
        from ..plots import plot_curves

        return plot_curves([self], ax=ax, **options)

    def add_to_model(self, variable: Any, name: str | None = None) -> Any:
        """Add the curve to the current PyMC model as a likelihood term for `variable`.

        Outside `trusted_range` the term falls along the curve's final slope, or stays level if the curve is
        not falling there. That is a guess, so check that the new posterior lies within `trusted_range`.
        Outside `bounds` the term is -inf. The curve's Monte Carlo error is not carried over.

        Parameters
        ----------
        variable : TensorVariable
            The scalar in the model that stands for the quantity.
        name : str, optional
            The name of the new Potential; by default the curve's name followed by ``_likelihood``.

        Returns
        -------
        TensorVariable
            The Potential.

        Warns
        -----
        IntLikWarning
            If the curve is still high at an end of `trusted_range`, where the guess would matter.
        """
        from ..model.term import add_term

        return add_term(self._table, self.bounds, self._reach(), variable, name or f"{self.name}_likelihood")

    def to_dataset(self) -> xr.Dataset:
        """Return the tabulated curve, its standard error and its noise as an `xarray.Dataset`."""
        table = self._table
        variables = {
            "psi": ("psi", table.grid),
            "log_likelihood": ("psi", table.values),
            "standard_error": ("psi", table.error_at(table.grid)),
            "resolved": ("psi", table.resolved.astype(np.int8)),
            "posterior_noise": (("psi", "posterior_component"), table.posterior_noise),
            "prior_noise": (("psi", "prior_component"), table.prior_noise),
        }
        fields = {"kind": "curve", "name": self.name, "bounds": list(self.bounds)}
        flags = {"discrete": int(table.discrete), "flat": int(table.flat)}
        sizes = {key: float(getattr(self._found, key)) for key in SIZES}
        return storage.pack(variables, fields | flags | sizes, self.attrs)

    def __mul__(self, other: IntegratedLikelihood) -> IntegratedLikelihood:
        if not isinstance(other, IntegratedLikelihood):
            return NotImplemented
        bounds = max(self.bounds[0], other.bounds[0]), min(self.bounds[1], other.bounds[1])
        found = Estimate(self._table * other._table, bounds, min(self.effective_draws, other.effective_draws))
        name = self.name if self.name == other.name else f"{self.name} = {other.name}"
        return type(self)(found, name, {"method": "product"})

    def _cut(self, level: float, support: float | None) -> list[tuple[float, float]]:
        cut = cuts.cut_at(self._table, self.bounds, cuts.depth_of(level, support), self.name)
        if cut.problem:
            warn(cut.problem)
        return cut.pieces

    def _reach(self) -> tuple[float, float]:
        """Return how far below the peak the curve is at each end of `trusted_range`; inf on a bound."""
        table = self._table
        depths = np.maximum(-table.values[[0, -1]], 0) * ~(table.flat & table.resolved[[0, -1]])
        low, high = np.where(cuts.open_ends(table, self.bounds), depths, np.inf)
        return float(low), float(high)

    def _noise_split(self) -> tuple[float, float]:
        """Return the root mean square error over the 95% interval, and the prior's share of its square."""
        table = self._table
        variance = np.mean(table.noise[table.resolved & (table.values >= -2)] ** 2, axis=0)
        prior = variance[table.posterior_noise.shape[1] :].sum()
        return np.sqrt(variance.sum()), prior / max(variance.sum(), 1e-300)

    def _describe(self) -> tuple[str, dict[str, str]]:
        table, depth = self._table, cuts.depth_of(0.95, None)
        pieces = cuts.cut_at(table, self.bounds, depth, self.name).pieces
        spread = float(np.ptp(table.grid[table.values >= -depth]))

        def span(ends: tuple[float, float]) -> str:
            return " to ".join(number(end, spread) for end in ends)

        peak = "none: the curve is flat" if table.flat else "not reached"
        if not np.isnan(self.mle):
            error = cuts.errors_of(table, depth)[0]
            peak = number(self.mle, spread) + (f" (Monte Carlo error {error:.2g})" if error else "")
        lines = {"mle": peak, "95% interval": ", ".join(map(span, pieces))}
        lines["trusted range"] = span(self.trusted_range)
        if np.isfinite(self.effective_draws):
            lines["effective draws"] = f"{self.effective_draws:.0f}"
        return f"Integrated likelihood of {self.name}", lines
