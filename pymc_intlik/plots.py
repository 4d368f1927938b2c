"""Pictures of curves and surfaces."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .likelihood.curve import IntegratedLikelihood
from .likelihood.cuts import depth_of

if TYPE_CHECKING:
    from .likelihood.surface import LikelihoodSurface

_BAND = 1.96


def plot_curves(
    curves: Iterable[IntegratedLikelihood] | Mapping[Any, IntegratedLikelihood],
    *,
    ax: Axes | None = None,
    level: float | None = 0.95,
    band: bool = True,
    depth: float = 5.0,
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
    **style
        Passed to `Axes.plot` for every curve, such as ``color`` or ``label``.

    Returns
    -------
    Axes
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
    cut = 0.0 if level is None else depth_of(level, None)
    ax = _axes(ax)
    names = list(dict.fromkeys(curve.name for _, curve in labelled))
    for position, (label, curve) in enumerate(labelled, 1):
        if label is None and len(labelled) > 1:
            label = curve.name if len(names) == len(labelled) else f"curve {position}"
        _draw_curve(ax, curve, band, depth, {"label": None if label is None else str(label)} | style)
    if level is not None:
        ax.axhline(-cut, color="0.4", linewidth=0.8, linestyle="--")
        place: dict[str, Any] = {
            "xycoords": ax.get_yaxis_transform(),
            "textcoords": "offset points",
            "xytext": (3, 0),
        }
        ax.annotate(f"{100 * level:g}%", (1, -cut), va="center", color="0.4", fontsize="small", **place)
    ax.set(xlabel=", ".join(names), ylabel="log likelihood, relative to the peak", ylim=(-depth, 0.1 * depth))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _draw_curve(
    ax: Axes, curve: IntegratedLikelihood, band: bool, depth: float, style: dict[str, Any]
) -> None:
    table = curve._table
    visible = np.flatnonzero(table.values >= -depth)
    x = table.grid[max(visible[0] - 1, 0) : visible[-1] + 2]
    if not table.discrete:
        x = np.union1d(x, np.linspace(x[0], x[-1], 300))
    y, error = curve.log_likelihood(x), curve.standard_error(x)
    known = np.isfinite(error)
    solid, margin = np.where(known, y, np.nan), _BAND * np.where(known, error, np.nan)
    if table.discrete:
        style = {"marker": "o", "markersize": 5 if len(x) < 60 else 2, "linestyle": "none"} | style
        if np.all(x % 1 == 0):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    color = ax.plot(x, solid, **style)[0].get_color()
    if band and np.any(margin > 0):
        if table.discrete:
            ax.vlines(x, y - margin, y + margin, color=color, alpha=0.4)
        else:
            ax.fill_between(x, y - margin, y + margin, color=color, alpha=0.25, linewidth=0)
    if not known.all():
        # Where only a ceiling is known.
        if table.discrete:
            ax.plot(x[~known], y[~known], "v", color=color, fillstyle="none", markersize=5)
        else:
            beside = np.convolve(~known, np.ones(3), "same") > 0
            ax.plot(x, np.where(beside, y, np.nan), ":", color=color)


def draw_surface(surface: LikelihoodSurface, ax: Axes | None, levels: tuple[float, ...]) -> Axes:
    """Shade a surface where it is trusted, outline its regions and mark its peak."""
    depths = [depth_of(level, None, dimensions=2) for level in levels]
    deepest = np.ceil(max(depths, default=3.0) + 1.5)
    ax = _axes(ax)
    x, y = np.moveaxis(surface._points, 2, 0)
    values = np.minimum(surface._values, 0)
    shading = ax.contourf(x, y, values, np.arange(-deepest, 0.1, 0.5), cmap="Blues", alpha=0.8)
    ax.figure.colorbar(shading, ax=ax, label="log likelihood, relative to the peak")
    for (level, depth), line in zip(sorted(zip(levels, depths, strict=True))[::-1], cycle(["-", "--", ":"])):
        for piece, outline in enumerate(surface._outlines(depth)):
            ax.plot(
                *outline.T, line, color="black", linewidth=1, label=None if piece else f"{100 * level:g}%"
            )
    ax.plot(*surface.mle, "+", color="white", markersize=9)
    shown = values >= -deepest
    ax.set(xlim=(x[shown].min(), x[shown].max()), ylim=(y[shown].min(), y[shown].max()))
    ax.set(xlabel=surface.name[0], ylabel=surface.name[1])
    if levels:
        ax.legend(frameon=False)
    return ax
