"""The outcome of a coverage check."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from .._utils.validation import check_count, one_of
from ..results.plots import axes_or_new
from ..thresholds import COVERAGE_LEVEL

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Coverage:
    """Intervals from simulated data sets, beside the true values; made by `check_coverage`.

    Attributes
    ----------
    name : str
        The quantity.
    level : float
        The intervals' nominal level.
    truth : numpy.ndarray
        The quantity's true value for each data set.
    intervals : numpy.ndarray
        Shape (n, 2). An open end is infinite; a fit that failed is NaN, and counts as a miss.
    covered : numpy.ndarray
        Whether each interval, or one of its pieces, holds the truth.
    reused : int
        How many data sets were fitted from one shared table of simulations.
    undecided : numpy.ndarray
        Whether each interval has an open end on the truth's side, so that it neither covers nor misses.
    """

    name: str
    level: float
    truth: np.ndarray
    intervals: np.ndarray
    covered: np.ndarray
    reused: int
    undecided: np.ndarray | bool = False

    @property
    def _decided(self) -> np.ndarray:
        return self.covered[~np.broadcast_to(self.undecided, self.covered.shape)]

    @property
    def rate(self) -> float:
        """The share of intervals that cover, leaving out the undecided ones; NaN if all are."""
        return float(self._decided.mean()) if len(self._decided) else np.nan

    @property
    def standard_error(self) -> float:
        """The binomial error of `rate`."""
        return float(np.sqrt(self.rate * (1 - self.rate) / max(len(self._decided), 1)))

    @property
    def verdict(self) -> str:
        """Whether coverage differs from `level`, by an exact binomial test at 1%, however open intervals end."""
        hits, undecided = int(self.covered.sum()), int(np.sum(self.undecided))
        at_worst, at_best = self._verdict_for(hits), self._verdict_for(hits + undecided)
        if at_worst == at_best and undecided < len(self.covered):
            return at_worst
        return f"cannot tell: {undecided} intervals are open; take more draws, or pass a fit that closes them"

    def _verdict_for(self, hits: int) -> str:
        if stats.binomtest(hits, len(self.covered), self.level).pvalue >= COVERAGE_LEVEL:
            return "consistent with the nominal level"
        if hits < self.level * len(self.covered):
            return "too low: the intervals are too narrow or off centre"
        return "too high: the intervals are wider than they need be"

    def summary(self) -> pd.DataFrame:
        """Return one row: the rate, its error and 95% limits, and counts of misses, open ends and failures."""
        decided, limits = self._decided, (np.nan, np.nan)
        if len(decided):
            limits = stats.binomtest(int(decided.sum()), len(decided)).proportion_ci()
        low, high = self.intervals.T
        row = {"nominal": self.level, "coverage": self.rate, "standard_error": self.standard_error}
        row |= {"lower": limits[0], "upper": limits[1], "datasets": len(low)}
        row |= {"truth_below": int((self.truth < low).sum()), "truth_above": int((self.truth > high).sum())}
        row |= {"open": int(np.isinf(self.intervals).any(axis=1).sum()), "failed": int(np.isnan(low).sum())}
        return pd.DataFrame([row], pd.Index([self.name]))

    def by_truth(self, groups: int = 5) -> pd.DataFrame:
        """Return the `summary` across the quantity, as an average can hide a range where coverage is poor.

        Parameters
        ----------
        groups : int
            Data sets are grouped by their true value, into this many groups of equal size. With no more distinct
            values than that, each is a group.

        Returns
        -------
        DataFrame
            A row for each group, indexed by its median true value.
        """
        check_count("groups", groups)
        edges = np.unique(self.truth)
        if len(edges) > groups:
            edges = np.unique(np.quantile(self.truth, np.arange(groups) / groups, method="inverted_cdf"))
        member = np.searchsorted(edges, self.truth, "right")
        undecided = np.broadcast_to(self.undecided, self.truth.shape)
        rows = {}
        for own in (member == group for group in np.unique(member)):
            part = replace(
                self,
                truth=self.truth[own],
                intervals=self.intervals[own],
                covered=self.covered[own],
                undecided=undecided[own],
            )
            rows[np.median(part.truth)] = part.summary()
        return pd.concat(rows, names=[self.name]).droplevel(1)

    def plot(self, ax: "Axes | None" = None, *, kind: str = "intervals") -> "Axes":
        """Draw the outcome.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        kind : {"intervals", "by_truth"}
            Each interval relative to its true value, with misses in red; or the coverage across the quantity, with
            its 95% limits.

        Returns
        -------
        Axes
        """
        one_of("kind", kind, ("intervals", "by_truth"))
        return self._plot_intervals(ax) if kind == "intervals" else self._plot_by_truth(axes_or_new(ax))

    def _plot_by_truth(self, ax: "Axes") -> "Axes":
        table = self.by_truth()
        ax.vlines(table.index, table["lower"], table["upper"])
        ax.plot(table["coverage"], "o")
        ax.axhline(self.level, color="0.4", linewidth=0.8, linestyle="--")
        ax.set(xlabel=f"true value of {self.name}", ylabel=f"coverage of {self.level:.0%} intervals")
        return ax

    def _plot_intervals(self, ax: "Axes | None") -> "Axes":
        ax, gaps = axes_or_new(ax), self.intervals - self.truth[:, None]
        finite = np.abs(gaps[np.isfinite(gaps)])
        limit = 1.5 * np.quantile(finite, 0.98) if finite.any() else 1
        gaps = gaps.clip(-limit, limit)
        rank = stats.rankdata(np.nan_to_num(gaps.sum(axis=1), nan=np.inf), "ordinal")
        kinds = [(self.covered, "0.65", "covers"), (~(self.covered | self.undecided), "C3", "misses")]
        if np.any(self.undecided):
            kinds.append((np.asarray(self.undecided), "C1", "open"))
        for rows, colour, label in kinds:
            ax.vlines(rank[rows], gaps[rows, 0], gaps[rows, 1], colour, label=f"{label} ({rows.sum()})", lw=1)
        ax.axhline(0, color="k", lw=0.8)
        ax.set_xlabel("data set, by the interval's centre")
        ax.set_ylabel(f"interval for {self.name}, less its true value")
        ax.set_title(f"{self.level:.0%} intervals cover {self.rate:.1%} ± {self.standard_error:.1%}")
        ax.legend(loc="upper left")
        return ax

    def __repr__(self) -> str:
        row = self.summary().iloc[0]
        return (
            f"{self.level:.0%} intervals for {self.name} cover {self.rate:.1%} ± {self.standard_error:.1%} of "
            f"{len(self.truth)} data sets ({row['open']:.0f} open, {row['failed']:.0f} failed): {self.verdict}."
        )
