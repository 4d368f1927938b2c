"""Curves for several tolerances, from the stored distances of one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.errors import quietly, warn
from .._utils.random_streams import Seed
from .._utils.versions import Trace
from ..likelihood.from_trace import make_curve, provenance, read_trace, read_weights
from ..likelihood.potential_roles import Potentials
from ..model.reader import Model
from ..results.curve import IntegratedLikelihood, plot_curves
from ..samplers.engine.trace import read_stats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST = 100  # distinct draws at a tolerance, below which a curve's error is itself unreliable
# Of the interval's width: a harmless bias, and an error that could show one.
_NEGLIGIBLE, _DECISIVE = 0.05, 0.075
_SIGNIFICANT = 2.5  # standard errors, as the peak and both ends are tested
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
        Whether the curve has stopped changing; None if the draws cannot tell.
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


def compare_tolerances(
    trace: Trace,
    var: Any,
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
    trace : arviz.InferenceData or xarray.DataTree
        From one of this package's samplers or steps.
    var : str or callable
        One quantity, as for `integrated_likelihood`.
    tolerances : sequence of float, optional
        None above the run's own. The default keeps all, a half, a quarter and an eighth of the draws.
    level : float
        Of the intervals.
    model, prior, bounds, potentials, random_seed
        As for `integrated_likelihood`.

    Returns
    -------
    ToleranceLadder
    """
    if "distance" not in (stats := read_stats(trace)):
        raise ValueError("The trace has no distances. Make it with one of the ABC samplers or steps.")
    if isinstance(var, list | tuple):
        raise ValueError("compare_tolerances takes one quantity. Call it once for each.")
    distance, own = stats["distance"].transpose("chain", "draw").values, stats.attrs.get("tolerance")
    top = float(own) if isinstance(own, int | float | np.number) else np.inf
    if tolerances is None:
        smaller = np.quantile(distance, [0.5, 0.25, 0.125], method="inverted_cdf")
        wanted = [top if top < np.inf else distance.max(), *smaller]
    elif not len(wanted := np.atleast_1d(tolerances).tolist()) or not all(0 <= t <= top for t in wanted):
        raise ValueError(f"tolerances must lie between 0 and the run's own, {top:g}. Or sample again.")
    draws, marginal, names = read_trace(trace, var, model, prior, potentials, random_seed)
    weights = read_weights(trace, None)

    curves, rows, mean_squares = {}, [], []
    for tolerance in sorted(set(map(float, wanted)), reverse=True):
        kept = (distance <= tolerance * (1 + 1e-9)) * (1.0 if weights is None else weights)
        distinct = np.count_nonzero(kept) if (draws % 1 == 0).all() else len(np.unique(draws[kept > 0]))
        if distinct < _FEWEST:
            if tolerances is not None:
                warn(f"Only {distinct} draws are within {tolerance:g}, so it is left out. Take more draws.")
            continue
        with quietly():  # an open end shows in the table as NaN
            curves[tolerance] = curve = make_curve(draws, marginal, names, weights=kept, bounds=bounds)
            rows.append(curve.summary(level))
        curve.attrs.update(provenance(trace) | {"tolerance": tolerance})
        mean_squares.append(np.average(distance**2, weights=kept))
    if not curves:
        raise ValueError(
            f"Fewer than {_FEWEST} draws are within these tolerances. Take more, or larger ones."
        )
    table = pd.DataFrame([row["estimate"].to_dict() for row in rows], pd.Index(curves, name="tolerance"))
    table["effective_draws"] = [round(curve.effective_draws) for curve in curves.values()]
    return ToleranceLadder(curves, table, *_judge(list(curves), rows, mean_squares))


def _judge(
    tolerances: list[float], rows: list[pd.DataFrame], mean_squares: list[float]
) -> tuple[bool | None, str]:
    """Extrapolate each curve to tolerance 0, taking the bias to be proportional to the mean squared distance.

    Comparing the curves as they stand would flatter them: with many summaries, an eighth of the draws is
    only a slightly smaller tolerance.
    """
    if mean_squares[-1] == 0:
        exact = tolerances[mean_squares.index(0)]
        return (
            True,
            f"Settled at tolerance {exact:.3g}: every draw there matches the observed summaries exactly.",
        )
    moving = ""
    for i, tolerance in enumerate(tolerances[:-1]):
        smaller = [j for j in range(i + 1, len(rows)) if mean_squares[j] < mean_squares[i]]
        biases = [
            _bias(rows[i], rows[j], mean_squares[i] / (mean_squares[i] - mean_squares[j])) for j in smaller
        ]
        if not (biases := [pair for pair in biases if not np.isnan(pair).any()]):
            continue
        bias, error = min(biases, key=lambda pair: pair[1].max())
        if ((bias > _SIGNIFICANT * error) & (bias > _NEGLIGIBLE)).any():
            moving = (
                f"at tolerance {tolerance:.3g} the peak or an end is still off by about {bias.max():.0%} of "
                "the interval's width"
            )
        elif error.max() < _DECISIVE:
            return True, (
                f"Settled at tolerance {tolerance:.3g}: smaller ones move the peak and the ends by no more than "
                f"Monte Carlo error, which is {error.max():.0%} of the interval's width."
            )
    if moving:
        return False, f"Not settled: {moving}. Sample again with a smaller tolerance, or with adjust=True."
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
