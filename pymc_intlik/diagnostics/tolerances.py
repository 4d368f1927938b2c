"""Curves for several tolerances, from the stored distances of one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.random_streams import Seed
from .._utils.versions import Trace, group
from ..emulator.record import is_emulated
from ..findings import advising, closer_match, report, reporting, silenced
from ..likelihood.from_trace import curve_of, origin_for, read_trace, read_weights
from ..likelihood.trace_check import by_draw
from ..model.potentials import Potentials
from ..model.reader import Model
from ..results.base import noted, provenance_of
from ..results.curve import IntegratedLikelihood, plot_curves
from ..simulation.trace import read_stats
from ..thresholds import DECISIVE_ERROR, ENOUGH_DRAWS, NOTICEABLE_BLUR, NOTICEABLE_SHIFT, TOLERANCE_Z

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_VARIANCE = 0.3  # of the smaller sample's, for its difference from the larger, of which it is a part


@dataclass(frozen=True, repr=False)
class ToleranceLadder:
    """Curves at several tolerances; made by `compare_tolerances`.

    Attributes
    ----------
    curves : dict
        The curve at each tolerance, largest first.
    table : pandas.DataFrame
        The peak, the interval and the effective draws at each.
    settled : bool or None
        Whether the curve at the trace's own tolerance is as at smaller ones; None if the draws cannot tell.
    verdict : str
        The same in words, with what to do.
    """

    curves: dict[float, IntegratedLikelihood]
    table: pd.DataFrame
    settled: bool | None
    verdict: str

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Overlay the curves and return the axes; `options` go to `plot_curves`."""
        curves = {f"tolerance {tolerance:.3g}": curve for tolerance, curve in self.curves.items()}
        return plot_curves(curves, ax=ax, **options)

    def __repr__(self) -> str:
        return f"{self.table}\n{self.verdict}"


@reporting()
def compare_tolerances(
    trace: Trace,
    var: Any = None,
    tolerances: Sequence[float] | None = None,
    *,
    level: float = 0.95,
    model: Model | None = None,
    prior: Any = None,
    bounds: Any = None,
    potentials: Potentials = None,
    random_seed: Seed = None,
) -> ToleranceLadder:
    """Show how the curve changes as the tolerance falls, with no new simulations.

    The draws of an ABC trace whose distance is within a smaller tolerance are a sample at that tolerance.

    Parameters
    ----------
    trace : trace, ModelFit or fresh curve
        From one of this package's ABC samplers or steps.
    var : str or callable
        One quantity, as for `integrated_likelihood`. For a curve, the default is its own.
    tolerances : sequence of float, optional
        None above the run's own. The default keeps all, a half, a quarter and an eighth of the draws.
    level : float
        Of the intervals.
    model, prior, bounds, potentials, random_seed
        As for `integrated_likelihood`.

    Returns
    -------
    ToleranceLadder

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_smc_abc(tolerance=2, **options)
    >>> il.compare_tolerances(trace, "ratio", model=model).settled
    False
    """
    given = origin_for(trace, var, model, bounds, potentials)
    if is_emulated(trace := given.trace):
        raise ValueError("The emulator has no tolerance. To see its own checks, use plot_emulator_check.")
    if "distance" not in (stats := read_stats(trace)):
        raise ValueError("The trace has no distances. Make it with one of the ABC samplers or steps.")
    if isinstance(given.var, list | tuple):
        raise ValueError("compare_tolerances takes one quantity. Call it once for each.")
    distance = by_draw(stats["distance"], group(trace, "posterior"), "the distances").values
    own = stats.attrs.get("tolerance")
    top = float(own) if isinstance(own, int | float | np.number) else np.inf
    if tolerances is None:
        smaller = np.quantile(distance, [0.5, 0.25, 0.125], method="inverted_cdf")
        wanted = [top if top < np.inf else distance.max(), *smaller]
    elif not len(wanted := np.atleast_1d(tolerances).tolist()) or not all(0 <= t <= top for t in wanted):
        raise ValueError(f"tolerances must lie between 0 and the run's own, {top:g}. Or sample again.")
    draws, weights = read_trace(given, prior, random_seed), read_weights(trace, None)
    wanted, curves, rows, mean_squares = [float(tolerance) for tolerance in wanted], {}, {}, {}
    largest = top if top < np.inf else float(distance.max())  # the verdict is about the trace as it is
    for tolerance in sorted({*wanted, largest}, reverse=True):
        kept = (distance <= tolerance + 1e-9 * abs(tolerance)) * (1.0 if weights is None else weights)
        distinct = (
            np.count_nonzero(kept) if (draws.psi % 1 == 0).all() else len(np.unique(draws.psi[kept > 0]))
        )
        if distinct < ENOUGH_DRAWS:
            if tolerances is not None and tolerance in wanted:
                report(
                    "few_draws",
                    f"Only {distinct} draws are within {tolerance:g}, so it is left out. Take more draws.",
                )
            continue
        # An open end shows in the table as NaN, and blur in the verdict.
        with silenced(), advising(draws.advice):
            curves[tolerance] = curve_of(trace, draws, kept, given.bounds)
            rows[tolerance] = curves[tolerance].summary(level)
        if tolerance < largest or top < np.inf:
            curves[tolerance] = noted(curves[tolerance], tolerance=tolerance)
        # A custom distance is minus a log kernel, which need not be 0 at a perfect match.
        mean_squares[tolerance] = np.average((distance - min(distance.min(), 0)) ** 2, weights=kept)
    if not (shown := {tolerance: curve for tolerance, curve in curves.items() if tolerance in wanted}):
        raise ValueError(
            f"Fewer than {ENOUGH_DRAWS} draws are within these tolerances. Take more, or larger ones."
        )
    table = pd.DataFrame([rows[t]["estimate"].to_dict() for t in shown], pd.Index(shown, name="tolerance"))
    table["effective_draws"] = [round(curve.effective_draws) for curve in shown.values()]
    where = f"tolerance {top:.3g}" if top < np.inf else "the trace's own tolerance or kernel"
    first = next(iter(curves.values()))
    return ToleranceLadder(
        shown, table, *_judge(where, first, list(rows.values()), list(mean_squares.values()))
    )


def _judge(
    where: str, curve: IntegratedLikelihood, rows: list[pd.DataFrame], mean_squares: list[float]
) -> tuple[bool | None, str]:
    """Extrapolate the first curve to tolerance 0, taking its bias to be proportional to the mean squared distance.

    Comparing the curves as they stand would flatter them: with many summaries, an eighth of the draws is
    only a slightly smaller tolerance.
    """
    made = provenance_of(curve)
    remedy = f"To settle it, {closer_match(made.tolerance, made.tolerance_units is not None)}."
    if made.noise_free:
        return (
            None,
            "The simulator has no noise of its own, so the kernel is the noise model and cannot settle.",
        )
    if mean_squares[0] == 0:
        return True, f"Settled at {where}: every draw matches the observed summaries exactly."
    if (blur := made.blur or 0) > NOTICEABLE_BLUR:
        return False, f"Not settled: {where} widens or shifts the interval by about {blur:.0%}. {remedy}"
    smaller = [j for j in range(len(rows)) if mean_squares[j] < mean_squares[0]]
    biases = [_bias(rows[0], rows[j], mean_squares[0] / (mean_squares[0] - mean_squares[j])) for j in smaller]
    if biases := [pair for pair in biases if not np.isnan(pair).any()]:
        bias, error = min(biases, key=lambda pair: pair[1].max())
        if ((bias > TOLERANCE_Z * error) & (bias > NOTICEABLE_SHIFT)).any():
            fact = f"the peak or an end is still off by about {bias.max():.0%} of the interval's width"
            return False, f"Not settled: at {where} {fact}. {remedy}"
        if error.max() < DECISIVE_ERROR:
            return True, (
                f"Settled at {where}: smaller ones move the peak and the ends by no more than Monte Carlo error, "
                f"which is {error.max():.0%} of the interval's width."
            )
    return (
        None,
        "Cannot tell whether the curve has settled: the smaller tolerances have too few draws. Take more.",
    )


def _bias(larger: pd.DataFrame, smaller: pd.DataFrame, extrapolation: float) -> np.ndarray:
    """Return the bias of the peak and ends at the larger tolerance, and its error, in widths of the interval."""
    width = larger["estimate"]["upper"] - larger["estimate"]["lower"]
    own = smaller["mc_error"] ** 2
    error = np.sqrt(np.maximum(own - larger["mc_error"] ** 2, _LEAST_VARIANCE * own))
    return extrapolation / width * np.array([(larger["estimate"] - smaller["estimate"]).abs(), error])
