"""A picture of the emulator's checks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.versions import group
from ..emulator.checks import Counts
from ..emulator.record import is_emulated, read_record
from ..likelihood.from_trace import at_simulations, origin_for
from ..likelihood.model_fit import ModelFit
from ..problem.quantity import as_list, name_of
from ..results.base import Result
from ..thresholds import LARGEST_SECOND_GAP

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 2.0  # log units above and below 0; a bin that is further off is drawn at the edge


def plot_emulator_check(result: Any, var: Any = None, *, axes: Any = None) -> np.ndarray:
    """Show how far the real simulations depart from what the emulator predicts.

    Both panels give the log of the number of simulations in a bin over the number predicted, which should be 0.
    On the left they are held-out simulations, binned by how extreme each summary is under the emulator; the
    worst summary is drawn in full. On the right they are the draws of regression-adjusted ABC, a second estimate
    of the likelihood. The bars are 99.9% limits. Where one lies wholly outside the grey band, the check fails if
    it is on the right. On the left it only widens the curve's band, as most such errors cancel along a curve.

    Parameters
    ----------
    result : trace, ModelFit or IntegratedLikelihood
        A trace of `sample_emulator`, or a fit or a fresh curve that the emulator made.
    var : str or callable, optional
        The quantity on the right. The default is a curve's own, or else the scalar variable that fares worst.
    axes : pair of matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_emulator(max_simulations=4000, **options)
    >>> held_out, second_estimate = il.plot_emulator_check(trace, "ratio")
    """
    import matplotlib.pyplot as plt  # here, as it is slow to load

    held_out, second = _counts(result, var)
    left, right = axes = (
        plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1] if axes is None else axes
    )
    for counts in held_out.values():
        left.plot(_middles(counts), _log_ratio(counts), color="0.7", linewidth=0.8)
    allowed = LARGEST_SECOND_GAP
    for ax, checks, title, if_off in (
        (left, held_out, "Held-out simulations", "widens the band"),
        (right, second, "Second estimate, by ABC", "fails"),
    ):
        ax.axhspan(-allowed, allowed, color="0.92", zorder=0)
        ax.set(
            title=f"{title}: nothing to check",
            ylabel="log(simulated / emulated frequency)",
            ylim=(-1.05 * _SHOWN, 1.05 * _SHOWN),
        )
        if checks := {name: counts for name, counts in checks.items() if counts is not None}:
            name = max(checks, key=lambda name: (checks[name].gap, np.abs(_log_ratio(checks[name])).max()))
            _draw_bins(ax, checks[name], allowed)
            verdict = if_off if checks[name].gap > allowed else "passes"
            ax.set(title=f"{title}: {verdict}", xlabel=name if ax is right else f"residual of {name}, in sd")
    return np.asarray(axes)


def _counts(result: Any, var: Any) -> tuple[dict[str, Counts], dict[str, Any]]:
    if isinstance(result, Result) and var is None:
        if result._emulator_check is None:
            raise ValueError(
                "Only a curve that the emulator has just made carries its check. Pass the trace of sample_emulator, "
                "or the result of fit_model."
            )
        return result._emulator_check
    if var is not None:
        given = origin_for(result, var, None, None, None)
        result, var = given.trace, given.var
    elif isinstance(result, ModelFit):
        result = result.trace
    if group(result, "posterior") is None or not is_emulated(result):
        raise ValueError(
            "plot_emulator_check needs a trace of sample_emulator, or a curve that the emulator made."
        )
    evidence, posterior = read_record(result).evidence, group(result, "posterior")
    specs = as_list(var, 1) if var is not None else _first_elements(posterior)
    values = at_simulations(result, specs, None)
    second = (
        {}
        if values is None
        else dict(zip(map(name_of, specs), map(evidence.second_estimate, values.T), strict=True))
    )
    return evidence.held_out_counts(), second


def _first_elements(posterior: Any) -> list[str]:
    """Name the scalar variables, or if there are none the first element of each."""
    scalars = [str(name) for name, array in posterior.data_vars.items() if array.ndim == 2]
    return scalars or [
        f"{name}[{', '.join('0' * (array.ndim - 2))}]" for name, array in posterior.data_vars.items()
    ]


def _middles(counts: Counts) -> np.ndarray:
    step = np.diff(counts.edges).mean() if len(counts.edges) > 1 else 1.0
    edges = np.r_[counts.edges[0] - step, counts.edges, counts.edges[-1] + step]
    return (edges[1:] + edges[:-1]) / 2


def _log_ratio(counts: Counts) -> np.ndarray:
    return np.log((counts.seen + 1e-9) / counts.predicted).clip(-_SHOWN, _SHOWN)


def _draw_bins(ax: "Axes", counts: Counts, allowed: float) -> None:
    low, high = counts.log_ratio_limits()
    colors = np.where(np.maximum(low, -high) > allowed, "C3", "C0").tolist()
    ax.vlines(_middles(counts), low.clip(-_SHOWN, _SHOWN), high.clip(-_SHOWN, _SHOWN), colors=colors)
    ax.scatter(_middles(counts), _log_ratio(counts), c=colors, s=20, zorder=3)
