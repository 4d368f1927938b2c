"""Curves for a ladder of tolerances, from the stored distances of one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from .._compat import Trace, group
from .._messages import quietly, warn
from ..samplers.options import Seed
from .adapter import make_curve, provenance, read_trace, read_weights
from .curve import IntegratedLikelihood
from .denominator import Potentials

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST = 100  # distinct draws for a rung
_NEGLIGIBLE, _RESOLVED = (
    0.05,
    0.15,
)  # of the interval's width: a shift that does not matter, and an error that can tell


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
        from ..plots import plot_curves

        return plot_curves(
            {f"tolerance {t:.3g}": curve for t, curve in self.curves.items()}, ax=ax, **options
        )

    def __repr__(self) -> str:
        return f"{self.table}\n{self.verdict}"


def compare_tolerances(
    trace: Trace,
    var: Any,
    tolerances: Sequence[float] | None = None,
    *,
    level: float = 0.95,
    model: pm.Model | None = None,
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
    stats = group(trace, "sample_stats")
    if stats is None or "distance" not in stats:
        raise ValueError("The trace has no distances. Make it with one of the ABC samplers or steps.")
    if isinstance(var, list | tuple):
        raise ValueError("compare_tolerances takes one quantity. Call it once for each.")
    distance, own = stats["distance"].transpose("chain", "draw").values, stats.attrs.get("tolerance")
    top = float(own) if isinstance(own, int | float | np.number) else np.inf
    if tolerances is None:
        rungs = [
            top if top < np.inf else distance.max(),
            *np.quantile(distance, [0.5, 0.25, 0.125], method="inverted_cdf"),
        ]
    elif not len(rungs := np.atleast_1d(tolerances).tolist()) or not all(0 <= t <= top for t in rungs):
        raise ValueError(
            f"tolerances must lie between 0 and the run's own, {top:g}. For larger ones, sample again."
        )
    draws, side, names = read_trace(trace, var, model, prior, potentials, random_seed)
    weights = read_weights(trace, None)

    curves, rows, excess = {}, [], []
    for tolerance in sorted(set(map(float, rungs)), reverse=True):
        kept = (distance <= tolerance * (1 + 1e-9)) * (1.0 if weights is None else weights)
        distinct = np.count_nonzero(kept) if (draws % 1 == 0).all() else len(np.unique(draws[kept > 0]))
        if distinct < _FEWEST:
            if tolerances is not None:
                warn(
                    f"Only {distinct} draws are within {tolerance:g}, so that rung is left out. "
                    "Sample at it, or take more draws."
                )
            continue
        with quietly():  # an open end shows in the table as NaN
            curves[tolerance] = curve = make_curve(draws, side, names, weights=kept, bounds=bounds)
            rows.append(curve.summary(level))
        curve.attrs.update(provenance(trace) | {"tolerance": tolerance})
        excess.append(np.average(distance**2, weights=kept))
    if not curves:
        raise ValueError(
            f"Fewer than {_FEWEST} draws are within these tolerances. Take more draws, or larger ones."
        )
    table = pd.DataFrame(
        [row["estimate"].to_numpy() for row in rows],
        pd.Index(curves, name="tolerance"),
        ["mle", "lower", "upper"],
    )
    table["effective_draws"] = [round(curve.effective_draws) for curve in curves.values()]
    return ToleranceLadder(curves, table, *_judge(list(curves), rows, excess))


def _judge(tolerances: list[float], rows: list[pd.DataFrame], excess: list[float]) -> tuple[bool | None, str]:
    """Extrapolate each rung to tolerance 0, taking the bias to be proportional to the mean squared distance.

    Comparing the rungs as they stand would flatter them: with many summaries, an eighth of the draws is
    only a slightly smaller tolerance.
    """
    if excess[-1] == 0:
        exact = tolerances[excess.index(0)]
        return (
            True,
            f"Settled at tolerance {exact:.3g}: every draw there matches the observed summaries exactly.",
        )
    moving = ""
    for i, tolerance in enumerate(tolerances[:-1]):
        width = rows[i]["estimate"].iloc[2] - rows[i]["estimate"].iloc[1]
        evidence = []
        for j in range(i + 1, len(rows)):
            if excess[j] < excess[i]:
                gain = excess[i] / (excess[i] - excess[j]) / width
                # The smaller sample is part of the larger, so their errors partly cancel.
                variance = np.maximum(
                    rows[j]["mc_error"] ** 2 - rows[i]["mc_error"] ** 2, 0.3 * rows[j]["mc_error"] ** 2
                )
                shift, error = (
                    gain * (rows[i]["estimate"] - rows[j]["estimate"]).abs(),
                    gain * np.sqrt(variance),
                )
                if not (shift.isna().any() or error.isna().any()):
                    evidence.append((error.max(), shift, error))
        if not evidence:
            continue
        worst, shift, error = min(evidence, key=lambda item: item[0])
        if ((shift > 2.5 * error) & (shift > _NEGLIGIBLE)).any():
            moving = (
                f"at tolerance {tolerance:.3g} the peak or an end is still off by about {shift.max():.0%} of "
                "the interval's width"
            )
        elif 2 * worst < _RESOLVED:
            return True, (
                f"Settled at tolerance {tolerance:.3g}: smaller ones move the peak and the ends by no more than "
                f"Monte Carlo error, which is {worst:.0%} of the interval's width."
            )
    if moving:
        return False, f"Not settled: {moving}. Sample again with a smaller tolerance, or with adjust=True."
    return (
        None,
        "Cannot tell whether the curve has settled: the smaller tolerances have too few draws. Take more.",
    )
