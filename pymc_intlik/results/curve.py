"""The integrated likelihood of one quantity."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._utils.validation import Array, Path, as_numbers, one_of
from ..estimator.curve.estimate import estimate_curve
from ..estimator.samples import is_pair, read_bounds
from ..estimator.table import Estimate, Table, compress, tabulate_function
from ..findings import advice, pass_on, report, reporting
from . import intervals, plots, storage
from .base import (
    DEFAULT_PRECISION,
    Provenance,
    Result,
    format_number,
    noted,
    report_if_rough,
    reported,
    with_findings,
)
from .calibration import ALTERNATIVES, Calibration
from .intervals import from_root, nearest_known, signed_root
from .surface import LikelihoodSurface, surface_from_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MORE_DATASETS = "To go further, raise max_simulations and `depth`."


class LikelihoodRatio(NamedTuple):
    """A ratio of two likelihoods, and its Monte Carlo error."""

    ratio: Any
    mc_error: Any


class IntegratedLikelihood(Result):
    """A log-likelihood curve with its Monte Carlo error.

    Make one with `integrated_likelihood`, `fit_likelihood`, `from_draws` or `from_function`. The product
    of two curves from independent studies, ``a * b``, is their joint likelihood.

    Attributes
    ----------
    name : str
        The quantity's name.
    mle : float
        The peak. NaN if the curve is flat, rises to a level, or is highest where the draws give out.
    trusted_range : tuple of float
        Where the draws support the curve.
    bounds : tuple of float
        The quantity's limits, as given or as read from the prior; infinite where it has none.
    effective_draws : float
        How many independent draws the posterior sample is worth; infinite for an exact curve.
    findings : tuple of Finding
        The reasons to doubt it, from which the warnings of the call that made it were issued. They are displayed and
        stored, and a product has those of its factors.
    attrs : dict
        Strings and numbers that say where the curve came from. They are displayed and stored. You may add or change
        entries, which changes no result.
    """

    def __init__(
        self, found: Estimate, name: str, attrs: dict[str, Any], calibration: Calibration | None = None
    ) -> None:
        super().__init__(attrs)
        self._estimate, self._table, self._calibration = found, found.table, calibration
        # What confidence intervals are read from.
        self._confidence = found.table if calibration is None else calibration.table
        self.name = name
        self.bounds = float(found.bounds[0]), float(found.bounds[1])
        self.effective_draws = float(found.effective_draws)
        self.trusted_range = float(found.table.grid[0]), float(found.table.grid[-1])
        self.mle = intervals.peak_of(found.table, self.bounds)

    # fmt: off
    @overload
    @classmethod
    def from_draws(
        cls, posterior: Any, prior: Any, *, weights: ArrayLike | None = ..., bounds: Any = ..., method: str = ...,
        prior_weights: ArrayLike | None = ..., name: tuple[str, str], discrete: bool | None = ...,
    ) -> LikelihoodSurface: ...
    @overload
    @classmethod
    def from_draws(
        cls, posterior: Any, prior: Any, *, weights: ArrayLike | None = ..., bounds: Any = ..., method: str = ...,
        prior_weights: ArrayLike | None = ..., name: str = ..., discrete: bool | None = ...,
    ) -> IntegratedLikelihood: ...
    # fmt: on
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
    ) -> IntegratedLikelihood | LikelihoodSurface:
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

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> posterior, prior = rng.beta(1 + 7, 1 + 13, 4000), rng.uniform(size=100_000)  # 7 successes in 20
        >>> il.IntegratedLikelihood.from_draws(posterior, prior).interval()
        (0.17, 0.57)
        """
        if method not in ("local", "plain"):
            raise ValueError(f"`method` must be 'local' or 'plain'; got {method!r}.")
        if prior_weights is not None and (callable(prior) or hasattr(prior, "cdf")):
            raise ValueError("`prior_weights` go with prior draws. Leave them out when `prior` is a density.")
        if is_pair(posterior) and (method != "local" or discrete):
            raise ValueError("A surface is continuous and has only method='local'. Leave those out.")
        with reporting():
            if is_pair(posterior):
                return reported(surface_from_draws(posterior, prior, weights, prior_weights, bounds, name))
            limits = read_bounds(bounds, name)
            found = estimate_curve(posterior, prior, weights, prior_weights, limits, method, name, discrete)
            curve = cls(found, name, {"method": method})
            curve.regions()  # which reports an open interval
            report_if_rough(*curve._noise_split(), name, curve.effective_draws)
            return reported(curve)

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

        Examples
        --------
        >>> curve = il.IntegratedLikelihood.from_function(lambda x: -((x - 2) ** 2) / 2, (-4, 8))
        >>> curve.mle
        2.00
        """
        limits, ends = read_bounds(bounds, name), read_bounds(range, name)
        if not (np.isfinite(ends).all() and limits[0] <= ends[0] and ends[1] <= limits[1]):
            raise ValueError(f"`range` must be finite and within the bounds of {name!r}, {limits}: {range}.")
        table = tabulate_function(log_likelihood, ends, name)
        return cls(Estimate(table, limits), name, {"method": "function"})

    @classmethod
    def from_netcdf(cls, path: Path) -> IntegratedLikelihood | LikelihoodSurface:
        """Load a curve or a surface that `to_netcdf` saved.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        IntegratedLikelihood or LikelihoodSurface
        """
        return from_dataset(xr.load_dataset(os.fspath(path), engine="h5netcdf"), path, cls)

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
        return self._table.value_at(as_numbers("`x`", x))[()]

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
        return self._table.error_at(as_numbers("`x`", x))[()]

    def likelihood_ratio(self, a: ArrayLike, b: ArrayLike) -> LikelihoodRatio:
        """Return the likelihood at `a` over that at `b`. For a model's index, this is the Bayes factor.

        With a Simulator it is the Bayes factor of the summaries, so those must tell the models apart.

        Parameters
        ----------
        a, b : array_like
            Values of the quantity.

        Returns
        -------
        (ratio, mc_error)
            A named tuple. If one value lies where the curve is only known to be low, the ratio is a bound and its
            error is infinite. Both are NaN for a value that the quantity cannot take.

        Warns
        -----
        IntLikWarning
            If a ratio is only a bound, or unknown.

        Examples
        --------
        >>> curve = il.IntegratedLikelihood.from_function(lambda x: -((x - 2) ** 2) / 2, (-4, 8))
        >>> float(curve.likelihood_ratio(2, 0).ratio)
        7.39
        """
        tops, bottoms = np.broadcast_arrays(as_numbers("`a`", a), as_numbers("`b`", b))
        ratio, error = intervals.ratio_of(self._table, self.bounds, tops, bottoms)
        if (unknown := np.isinf(error)).any():
            first = ratio[unknown][0]
            bound = f"only a bound: it is at {'least' if first > 1 else 'most'} {first:.2g}"
            with self._own_advice():
                report(
                    "ratio_bound",
                    f"The curve of {self.name!r} does not give the ratio of {tops[unknown][0]:.6g} to "
                    f"{bottoms[unknown][0]:.6g}, {'nor a bound' if np.isnan(first) else bound}. {advice().further}",
                )
        return LikelihoodRatio(ratio[()], error[()])

    def interval(self, level: float = 0.95, *, support: float | None = None) -> tuple[float, float]:
        """Return the lowest and highest values whose likelihood is above a cut.

        Parameters
        ----------
        level : float
            The confidence level, by the χ² approximation with one degree of freedom unless the curve is calibrated.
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

        Examples
        --------
        >>> curve = il.IntegratedLikelihood.from_function(lambda x: -((x - 2) ** 2) / 2, (-4, 8))
        >>> curve.interval(0.95)
        (0.04, 3.96)
        """
        pieces = self.regions(level, support=support)
        if len(pieces) > 1:
            report(
                "several_pieces",
                f"The interval for {self.name!r} spans {len(pieces)} separate pieces and the gaps between "
                "them. Use regions() to get the pieces.",
            )
        return pieces[0][0], pieces[-1][1]

    def regions(self, level: float = 0.95, *, support: float | None = None) -> list[tuple[float, float]]:
        """Return the values whose likelihood is above a cut, as a list of (low, high) pieces.

        The parameters, and the treatment of ends, are those of `interval`.
        """
        depth = intervals.depth_of(level, support)
        table = self._confidence if support is None else self._table
        with self._own_advice():
            pieces, problem = intervals.pieces_within(table, self.bounds, depth, self.name)
        if problem and table is not self._table:
            _report_beyond_calibration(f"The {100 * level:g}% interval for {self.name!r}")
        elif problem:
            pass_on([self._after_reduction(problem)])
        return pieces

    def limit(self, level: float = 0.95, side: str = "upper") -> float:
        """Return a one-sided confidence limit: the value whose one-sided p-value is ``1 - level``.

        Parameters
        ----------
        level : float
            The confidence level, above 0.5. A 95% limit is an end of the 90% `interval`, unless the curve is
            calibrated: the two tails then need not be equal.
        side : {"upper", "lower"}
            Whether the quantity is at most, or at least, the limit.

        Returns
        -------
        float
            A bound if the curve is still above the cut there, and NaN if the draws give out first.

        Warns
        -----
        IntLikWarning
            If the limit is open.

        Examples
        --------
        >>> curve = il.IntegratedLikelihood.from_function(lambda x: -((x - 2) ** 2) / 2, (-4, 8))
        >>> curve.limit(0.95, side="upper")
        3.64
        """
        one_of("side", side, ("upper", "lower"))
        if not 0.5 < level < 1:
            raise ValueError(
                f"`level` must be between 0.5 and 1 for a one-sided limit, such as 0.95; got {level}."
            )
        if self._calibration is not None:
            if np.isnan(found := self._calibration.limit(level, side, self.bounds)):
                _report_beyond_calibration(f"The {side} {100 * level:g}% limit for {self.name!r}")
            return found
        depth = intervals.depth_of(2 * level - 1, None)
        with self._own_advice():
            pieces, problem = intervals.pieces_within(self._table, self.bounds, depth, self.name)
        found = pieces[-1][1] if side == "upper" else pieces[0][0]
        # That the other end is open is no fault of this one.
        if problem and (np.isnan(found) or not np.isnan([pieces[0][0], pieces[-1][1]]).any()):
            pass_on([problem])
        return found

    def p_value(self, value: ArrayLike, alternative: str = "two-sided") -> Any:
        """Test that the quantity equals `value`, by the likelihood ratio.

        The two-sided p-value is below ``1 - level`` just outside ``regions(level)``, and a one-sided one just beyond
        ``limit(level)``. For a value on a bound the two-sided one is about twice too large, unless the curve is
        calibrated.

        Parameters
        ----------
        value : array_like
            The null values.
        alternative : {"two-sided", "less", "greater"}
            That the quantity differs from, is less than, or is greater than `value`, as in SciPy.

        Returns
        -------
        float or ndarray
            Beyond `trusted_range` it is the p-value at the nearer end, which is only a bound. NaN for a value that a
            discrete quantity cannot take, or if the curve has reached neither a peak nor a level.

        Warns
        -----
        IntLikWarning
            If a p-value is only a bound, or the curve has not reached its peak.

        Examples
        --------
        >>> curve = il.IntegratedLikelihood.from_function(lambda x: -((x - 2) ** 2) / 2, (-4, 8))
        >>> float(curve.p_value(0))
        0.0455
        """
        one_of("alternative", alternative, ALTERNATIVES)
        table, x = self._table, as_numbers("`value`", value)
        has_top = table.flat or not np.isnan(self.mle) or intervals.ends_on_its_top(table, self.bounds)
        if not has_top and self._calibration is None:
            with self._own_advice():
                report(
                    "open_interval",
                    f"The curve of {self.name!r} has not reached its peak, so it gives no p-value. {advice().further}",
                )
            return np.full(x.shape, np.nan)[()]
        if self._calibration is None:
            known, unknown = nearest_known(table, x)
            for end, level in zip(self.trusted_range, intervals.level_ends(table, self.bounds), strict=True):
                unknown &= ~(level & (known == end) & (x > self.bounds[0]) & (x < self.bounds[1]))
            p = from_root(signed_root(table, known), alternative)
        else:
            p, unknown = self._calibration.p_value(x, alternative)
        if unknown.any():
            first, bound = x[unknown][0], np.asarray(p)[unknown][0]
            toward_one = alternative == ("greater" if first > table.grid[table.peak] else "less")
            with self._own_advice():
                remedy = advice().further if self._calibration is None else _MORE_DATASETS
            report(
                "p_value_bound",
                f"The curve of {self.name!r} does not give a p-value at {first:.6g}, only a bound: report it as "
                f"p {'>' if toward_one else '<'} {bound:.2g}, which holds if the curve does not rise again. {remedy}",
            )
        return p[()]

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
            the total ``draws_needed`` and ``prior_draws_needed``, from the same sources, for `precision`. For
            an ABC curve, ``blur`` is the share by which the tolerance widens the interval. For a curve from the
            emulator, the forecast is of ``simulations_needed``. For a discrete quantity, each estimate is also set
            ``against`` the likeliest other value, by their ``likelihood_ratio`` and its ``ratio_error``.
        """
        estimates = np.array([self.mle, *self.interval(level)])
        errors = intervals.errors_of(self._table, intervals.depth_of(level, None), self.bounds)
        if self._calibration is not None:
            errors[1:] = intervals.errors_of(self._confidence, intervals.depth_of(level, None), self.bounds)[
                1:
            ]
            errors[1:] = np.hypot(errors[1:], [self._calibration.step_error(end) for end in estimates[1:]])
        errors[np.isnan(estimates)] = np.nan
        if precision is None:
            width = np.ptp(np.where(np.isnan(estimates[1:]), self.trusted_range, estimates[1:]))
            precision = DEFAULT_PRECISION * (width or 1)
        sizes = self._estimate.posterior_draws, self._estimate.prior_draws
        columns = {"estimate": estimates} | self._forecast(errors, self._noise_split()[1], precision, *sizes)
        if self._table.discrete:
            columns |= self._against_the_best_other(estimates)
        return pd.DataFrame(columns, pd.Index(["mle", "lower", "upper"], name=self.name))

    def plot(self, ax: Axes | None = None, *, kind: str = "log_likelihood", **options: Any) -> Axes:
        """Draw the curve, its 95% Monte Carlo band and the interval's cut.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"log_likelihood", "p_value", "signed_root"}
            The curve itself, the two-sided p-value of each value, or the signed root of the likelihood ratio
            statistic, which is a straight line if the curve is normal.
        **options
            Passed to `plot_curves`.

        Returns
        -------
        Axes
        """
        return plot_curves([self], ax=ax, kind=kind, **options)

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

        Examples
        --------
        >>> curve = il.IntegratedLikelihood.from_function(lambda x: -((x - 2) ** 2) / 2, (-4, 8))
        >>> with pm.Model():
        ...     term = curve.add_to_model(pm.Normal("effect", 0, 1), name="earlier_study")
        """
        from .model_term import add_curve  # here, so that a curve from arrays does not load PyMC

        return add_curve(self._table, self.bounds, variable, name or f"{self.name}_likelihood")

    def to_dataset(self) -> xr.Dataset:
        """Return the tabulated curve, its standard error and its noise as an `xarray.Dataset`."""
        return storage.curve_dataset(self, self._estimate, self._calibration)

    def __mul__(self, other: IntegratedLikelihood) -> IntegratedLikelihood:
        if not isinstance(other, IntegratedLikelihood):
            return NotImplemented
        bounds = max(self.bounds[0], other.bounds[0]), min(self.bounds[1], other.bounds[1])
        found = Estimate(self._table * other._table, bounds, min(self.effective_draws, other.effective_draws))
        name = self.name if self.name == other.name else f"{self.name} = {other.name}"
        with reporting():
            product = reported(type(self)(found, name, _provenance_of_a_product([self, other]).entries()))
        # The factors' own findings were issued when they were made.
        return with_findings(product, [*self.findings, *other.findings, *product.findings])

    def _against_the_best_other(self, values: Array) -> dict[str, Array]:
        table = self._table
        best, second = table.grid[np.lexsort((~table.resolved, -table.values))[:2]]
        others = np.where(np.isnan(values), np.nan, np.where(values == best, second, best))
        ratio, error = intervals.ratio_of(table, self.bounds, values, others)
        return {"against": others, "likelihood_ratio": ratio, "ratio_error": error}

    def _with_shift_error(self, error: float) -> IntegratedLikelihood:
        table = self._table
        # A shift changes a normal log likelihood by its signed root times the shift.
        root = np.sign(table.grid - table.grid[table.peak]) * np.sqrt(-2 * np.minimum(table.values, 0))
        noise = np.column_stack([table.posterior_noise, np.where(table.resolved, error * root, 0)])
        return with_table(self, replace(table, posterior_noise=noise))

    def _with_errors(self, errors_at: Callable[[Array], Array]) -> IntegratedLikelihood:
        table = self._table
        more = compress(np.where(table.resolved[:, None], errors_at(table.grid[:, None]), 0))
        return with_table(self, replace(table, posterior_noise=np.hstack([table.posterior_noise, more])))

    def _needs_simulations(self) -> bool:
        return self._calibration is not None or super()._needs_simulations()

    def _noise_split(self) -> tuple[float, float]:
        """Return the root mean square error over the 95% interval, and the prior's share of its square."""
        table = self._table
        variance = np.mean(table.noise[table.resolved & (table.values >= -intervals.NEAR_PEAK)] ** 2, axis=0)
        prior = variance[table.posterior_noise.shape[1] :].sum()
        return np.sqrt(variance.sum()), prior / max(variance.sum(), 1e-300)

    def _describe(self) -> tuple[str, dict[str, str], dict[str, str]]:
        table, depth = self._table, intervals.depth_of(0.95, None)
        pieces = intervals.pieces_within(self._confidence, self.bounds, depth, self.name)[0]
        spread = float(np.ptp(table.grid[table.values >= -depth]))

        def span(ends: tuple[float, float]) -> str:
            return " to ".join(format_number(end, spread) for end in ends)

        peak = "none: the curve is flat" if table.flat else "not reached"
        if intervals.ends_on_its_top(table, self.bounds):
            peak = "none: the curve rises to a level"
        if not np.isnan(self.mle):
            error = intervals.errors_of(table, depth, self.bounds)[0]
            peak = format_number(self.mle, spread) + (f" (Monte Carlo error {error:.2g})" if error else "")
        estimates = {"mle": peak, "95% interval": ", ".join(map(span, pieces))}
        details = {"trusted range": span(self.trusted_range)}
        if np.isfinite(self.effective_draws) and self._has_own_draws():
            details["effective draws"] = f"{self.effective_draws:.0f}"
        return f"Integrated likelihood of {self.name}", estimates, details


def from_dataset(
    dataset: xr.Dataset, path: Path, cls: type[IntegratedLikelihood] = IntegratedLikelihood
) -> Any:
    """Return the curve or the surface that was stored at `path`."""
    dataset = storage.up_to_date(dataset, path)
    if dataset.attrs["kind"] == "surface":
        return storage.with_stored_notes(LikelihoodSurface(*storage.read_surface(dataset), {}), dataset)
    found, name, calibration = storage.read_curve(dataset)
    return storage.with_stored_notes(cls(found, name, {}, calibration), dataset)


def _provenance_of_a_product(factors: list[IntegratedLikelihood]) -> Provenance:
    """Return the entries that a product inherits, and report those that bear on its interval."""
    made = [curve._provenance for curve in factors]
    calibrated = any(curve._calibration is not None for curve in factors)
    failed = any(one.emulator_check == "failed" for one in made)
    if calibrated:
        report(
            "not_calibrated",
            "A calibration holds for its own data alone, so the product's intervals and p-values use χ². To calibrate "
            "them, fit one model of all the data with calibrate=True.",
        )
    if failed:
        report(
            "emulator_check",
            "A factor of this product failed the emulator's check, so do not rely on it. Make that curve by SMC.",
        )
    lost = calibrated or any(one.uncalibrated for one in made)
    return Provenance(
        method="product",
        blur=max((one.blur for one in made if one.blur is not None), default=None),
        divergences=sum(one.divergences or 0 for one in made) or None,
        stop_reason=next((one.stop_reason for one in made[::-1] if one.stopped), None),
        uncalibrated="a factor was calibrated, but the product's intervals use χ²" if lost else None,
        emulator_check="failed" if failed else None,
    )


def _report_beyond_calibration(subject: str) -> None:
    remedy = "Ask for a lower level, or raise max_simulations and `depth`."
    report("open_interval", f"{subject} is open (NaN), as it reaches beyond what was simulated. {remedy}")


def with_calibration(curve: IntegratedLikelihood, calibration: Calibration) -> IntegratedLikelihood:
    """Return the curve with intervals and p-values from this calibration."""
    return _like(curve, curve._estimate, calibration)


def _like(
    curve: IntegratedLikelihood, found: Estimate, calibration: Calibration | None
) -> IntegratedLikelihood:
    return type(curve)(found, curve.name, {}, calibration)._with_notes_of(curve)


def within_bounds(curve: IntegratedLikelihood, bounds: Any) -> IntegratedLikelihood | None:
    """Return the part of the curve within the user's `bounds`, measured from its own peak; None if there is none."""
    given, table = read_bounds(bounds, curve.name), curve._table
    limits = max(curve.bounds[0], given[0]), min(curve.bounds[1], given[1])
    if limits == curve.bounds:
        return curve
    inside = (table.grid >= limits[0]) & (table.grid <= limits[1])
    grid = table.grid[inside] if table.discrete else np.unique(table.grid.clip(*limits))
    if len(grid) < 2 or not table.resolved_at(grid).any():
        return None
    return _like(curve, replace(curve._estimate, table=table.at(grid).normalised(), bounds=limits), None)


def with_provenance(result: Any, made: Provenance) -> Any:
    """Note how a curve's or a surface's draws were made, and widen its band by the error of any learned summaries."""
    result = noted(result, **made.entries())
    return result if made.summary_error is None else result._with_shift_error(made.summary_error)


def table_of(curve: IntegratedLikelihood) -> Table:
    """Return the table behind a curve, for the layers above."""
    return curve._table


def with_table(curve: IntegratedLikelihood, table: Table) -> IntegratedLikelihood:
    """Return the curve with another table."""
    return _like(curve, replace(curve._estimate, table=table), None)


def plot_curves(
    curves: Iterable[IntegratedLikelihood] | Mapping[Any, IntegratedLikelihood],
    *,
    ax: Axes | None = None,
    level: float | None = 0.95,
    band: bool = True,
    depth: float = 5.0,
    kind: str = "log_likelihood",
    **style: Any,
) -> Axes:
    """Draw log-likelihood curves on one set of axes.

    Parameters
    ----------
    curves : list of IntegratedLikelihood, or dict of them by label
        The curves to draw.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.
    level : float or None
        Mark the cut that gives the interval at this confidence level.
    band : bool
        Whether to shade each curve's 95% pointwise Monte Carlo band.
    depth : float
        How many log units below the peak to show.
    kind : {"log_likelihood", "p_value", "signed_root"}
        What to draw against the quantity, as for `IntegratedLikelihood.plot`.
    **style
        Passed to `Axes.plot` for every curve, such as ``color`` or ``label``.

    Returns
    -------
    Axes

    Examples
    --------
    >>> curve = il.IntegratedLikelihood.from_function(lambda x: -((x - 2) ** 2) / 2, (-4, 8))
    >>> ax = il.plot_curves({"one study": curve, "two such studies": curve * curve})
    """
    if isinstance(curves, IntegratedLikelihood):
        curves = [curves]
    labelled = list(curves.items()) if isinstance(curves, Mapping) else [(None, curve) for curve in curves]
    if not labelled or not all(isinstance(curve, IntegratedLikelihood) for _, curve in labelled):
        raise TypeError(
            "`curves` must be a list or dict of one or more curves. Draw a surface with its plot()."
        )
    if not depth > 0:
        raise ValueError(f"`depth` is how many log units to show and must be positive; got {depth}.")
    one_of("kind", kind, plots.KINDS)
    plain = kind == "log_likelihood"
    entries = [(label, curve.name, curve._table if plain else curve._confidence) for label, curve in labelled]
    # A calibrated interval is not a level cut of the curve, so its ends are marked instead.
    calibrated = [curve for _, curve in labelled if plain and curve._calibration is not None]
    cut = None if len(calibrated) == len(labelled) else level
    ax = plots.draw_curves(entries, ax, cut, band, depth, plots.KINDS[kind], style)
    for curve in calibrated if level else []:
        plots.mark_ends(ax, curve.interval(level or 0), level or 0)
    return ax
