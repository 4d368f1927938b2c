"""Pictures of curves and surfaces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.validation import Array
from ..estimator.table import Table
from .intervals import depth_of, from_root

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_BAND = 1.96  # standard errors, for a 95% band


@dataclass
class Kind:
    """What is drawn: a function of the log likelihood and of the side of the peak, 1 below it and -1 above."""

    label: str
    height: Callable[[Array, Array], Array]


def _root(level: Array, side: Array) -> Array:
    return side * np.sqrt(-2 * np.minimum(level, 0))


KINDS = {
    "log_likelihood": Kind("log likelihood, relative to the peak", lambda level, _: level),
    "p_value": Kind("two-sided p-value", lambda level, side: from_root(_root(level, side), "two-sided")),
    "signed_root": Kind("signed root of the likelihood ratio statistic", _root),
}


def draw_curves(
    curves: list[tuple[Any, str, Table]],
    ax: Axes | None,
    level: float | None,
    band: bool,
    depth: float,
    kind: Kind,
    style: Any,
) -> Axes:
    """Draw curves given by label, name and table; the other arguments are those of `plot_curves`."""
    cut = 0.0 if level is None else depth_of(level, None)
    ax = axes_or_new(ax)
    names = list(dict.fromkeys(name for _, name, _ in curves))
    for position, (label, name, table) in enumerate(curves, 1):
        if label is None and len(curves) > 1:
            label = name if len(names) == len(curves) else f"curve {position}"
        _draw_curve(ax, table, band, depth, kind, {"label": None if label is None else str(label)} | style)
    sides = np.array([-1, 1])
    for height in [] if level is None else np.unique(kind.height(np.full(2, -cut), sides)):
        ax.axhline(height, color="0.4", linewidth=0.8, linestyle="--")
        place: Any = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "xytext": (3, 0)}
        ax.annotate(
            f"{100 * (level or 0):g}%", (1, height), va="center", color="0.4", fontsize="small", **place
        )
    shown = kind.height(np.array([[-depth], [0]]), sides) + np.zeros(2)
    ax.set(xlabel=", ".join(names), ylabel=kind.label, ylim=(shown.min(), shown.max() + 0.1 * np.ptp(shown)))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def mark_ends(ax: Axes, ends: tuple[float, float], level: float) -> None:
    """Mark the ends of a calibrated interval."""
    for end in ends:
        ax.axvline(end, color="0.4", linewidth=0.8, linestyle="--")
    place: Any = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points", "xytext": (0, 3)}
    ax.annotate(
        f"calibrated {100 * level:g}%",
        (np.mean(ends), 0),
        ha="center",
        color="0.4",
        fontsize="small",
        **place,
    )


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    import matplotlib.pyplot as plt  # here, as it is slow to load

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _draw_curve(ax: Axes, table: Table, band: bool, depth: float, kind: Kind, style: dict[str, Any]) -> None:
    visible = np.flatnonzero(table.values >= -depth)
    x = table.grid[max(visible[0] - 1, 0) : visible[-1] + 2]
    if not table.discrete:
        x = np.union1d(x, np.linspace(x[0], x[-1], 300))
    level, error, side = table.value_at(x), table.error_at(x), np.sign(table.grid[table.peak] - x)
    known = np.isfinite(error)
    margin = _BAND * np.where(known, error, np.nan)
    y, low, high = (kind.height(level + shift, side) for shift in (0, -margin, margin))
    solid = np.where(known, y, np.nan)
    if table.discrete:
        style = {"marker": "o", "markersize": 5 if len(x) < 60 else 2, "linestyle": "none"} | style
        if np.all(x % 1 == 0):
            ax.locator_params(axis="x", integer=True)
    color = ax.plot(x, solid, **style)[0].get_color()
    if band and np.any(margin > 0):
        if table.discrete:
            ax.vlines(x, low, high, color=color, alpha=0.4)
        else:
            ax.fill_between(x, low, high, color=color, alpha=0.25, linewidth=0)
    if not known.all():
        # Where only a ceiling is known.
        if table.discrete:
            ax.plot(x[~known], y[~known], "v", color=color, fillstyle="none", markersize=5)
        else:
            beside = np.convolve(~known, np.ones(3), "same") > 0
            ax.plot(x, np.where(beside, y, np.nan), ":", color=color)
