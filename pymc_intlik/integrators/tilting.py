"""Tilts of the prior on the quantity of interest.

Multiplying the prior by any w(psi) leaves the prior of the nuisance parameters given psi, and so the curve,
unchanged. With w near one over the posterior density, the draws spread over the whole curve.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._utils.numerics import Scale
from .._utils.validation import Array
from ..model.potentials import RAMPS
from ..results.curve import IntegratedLikelihood, table_of
from ..results.intervals import end_depths

LogDensity = Callable[[Array], Array]
LogTilt = Callable[[Array], Array]

# These decide only where the next draws go, never the curve that they estimate.
_MOST_LIFT, _MOST_CURVATURE = 10.0, 3.0  # log units that a round may extrapolate, as a tail may be heavier
_CURVATURE_TRUSTED = 0.8  # of the fitted one, for the same reason
_MARGIN, _SLACK = 1.0, 0.3  # log units beyond the wanted depth that get their full share, and noise in that
_DEEPEST = 6.0  # log units beyond the wanted depth, below which the curve is too rough to use
_CLEAR_FALL = 0.7  # log units, more than the noise of a histogram's bin
_TAIL_DRAWS = np.array([4, 16, 50, 120])  # beyond the outer bin edges: the tails' slope needs narrow bins
_STEPS_OUT = 4  # knots added on a side that falls short


@dataclass(frozen=True)
class Tilt:
    """log w: linear on `scale` between the knots, and constant beyond them."""

    scale: Scale
    knots: Array  # on the quantity's own scale
    heights: Array

    def __call__(self, psi: Array) -> Array:
        """Evaluate log w."""
        inside = np.clip(psi, self.knots[0], self.knots[-1])
        return np.interp(self.scale(inside), self.scale(self.knots), self.heights)


@dataclass
class Round:
    """Draws with a column for each quantity, the tilt that they were made under, and their curve."""

    psi: Array
    tilt: LogTilt | None
    curve: Any
    depth: float  # that the curve is covered to
    error: float  # the largest on the way
    warnings: list[str]  # held back, as the next round is their remedy


def pooled_tilt(draws: list[Array], tilts: Sequence[LogTilt | None]) -> LogTilt:
    """Return the one tilt under which all the rounds' draws together could have been made."""

    def each(psi: Array) -> Array:
        return np.array([np.zeros(len(psi)) if tilt is None else tilt(psi) for tilt in tilts])

    logs = each(np.concatenate([psi.ravel() for psi in draws]))
    log_counts = np.log([[psi.size] for psi in draws])
    offsets = np.zeros((len(draws), 1))  # each round's normalising constant, found by reweighting (MBAR)
    for _ in range(200):
        pooled = special.logsumexp(logs + log_counts - offsets, axis=0)
        offsets, before = special.logsumexp(logs - pooled, axis=1, keepdims=True), offsets
        if np.ptp(offsets - before) < 2e-3:
            break
    return lambda psi: special.logsumexp(each(psi) + log_counts - offsets, axis=0)


def _log_posterior(rounds: list[Round], scale: Scale, discrete: bool) -> tuple[Array, Array]:
    """Return points on `scale` and a rough log density of the untilted posterior there."""
    psi = np.concatenate([r.psi.ravel() for r in rounds])
    atoms, counts = np.unique(psi, return_counts=True)
    if discrete and len(atoms) <= RAMPS - 2 * _STEPS_OUT:
        t, density = atoms, counts.astype(float)
    else:
        points = scale(psi)
        points = np.sort(points[np.isfinite(points)])
        tails = _TAIL_DRAWS / max(len(points), 2000)
        levels = np.concatenate([tails, np.linspace(0, 1, 12 + 4 * min(len(rounds), 5))[1:-1], 1 - tails])
        edges = np.unique(np.quantile(points, levels, method="inverted_cdf"))
        if discrete:
            edges += 0.5
        else:  # A bin across the gap between two modes is split, so that the gap is seen to be empty.
            wide = np.flatnonzero(np.diff(edges) > np.ptp(edges) / 5)
            edges = np.union1d(edges, edges[wide, None] + np.diff(edges)[wide, None] * [0.1, 0.3, 0.7, 0.9])
        t, density = (edges[1:] + edges[:-1]) / 2, (np.histogram(points, edges)[0] + 0.5) / np.diff(edges)
    return t, np.log(density) - pooled_tilt([r.psi for r in rounds], [r.tilt for r in rounds])(
        scale.inverse(t)
    )


def _extension(
    t: Array, log_density: Array, level: Array, floor: float, power: float, log_prior: LogDensity | None
) -> tuple[Array, Array]:
    """Return steps beyond the last of the points `t`, and how much to raise the tilt there."""
    sign, away = np.sign(t[-1] - t[0]), -np.abs(t[-1] - t)

    def descent(values: Array) -> tuple[float, float]:
        # Only the outermost slope: it ends where the values, read inward, have clearly begun to fall again.
        inward = values[::-1]
        run = np.argmax(np.append(inward < np.maximum.accumulate(inward) - _CLEAR_FALL, True))
        n = max(min(len(t) // 2, int(np.argmax(inward[:run])) + 1), min(len(t), 4))
        parabola = np.polyfit(away[-n:], values[-n:], 2) if n >= 6 else np.zeros(3)
        if parabola[0] < 0:
            return max(-parabola[1], 0), -_CURVATURE_TRUSTED * parabola[0]
        return max(-np.polyfit(away[-4:], values[-4:], 1)[0], 0), 0.0

    (slope, curvature), (curve_slope, curve_curvature) = descent(log_density), descent(level)
    steps = np.linspace(0, np.ptp(t), 41)[1:]
    lifts, drops = slope * steps + curvature * steps**2, curve_slope * steps + curve_curvature * steps**2
    safe = (lifts <= _MOST_LIFT) & (curvature * steps**2 <= _MOST_CURVATURE)
    if log_prior is not None:  # which need not be extrapolated, however steep it is
        lifts = drops + log_prior(t[-1:]) - log_prior(t[-1] + sign * steps)
        safe = np.isfinite(lifts) & (curve_curvature * steps**2 <= _MOST_CURVATURE)
    safe &= drops <= level[-1] - floor + _SLACK
    rows = np.unique(np.linspace(0, max(int(safe.sum()) - 1, 0), _STEPS_OUT + 1).round().astype(int)[1:])
    return sign * steps[rows], np.nan_to_num(lifts - power * drops, posinf=0).clip(0)[rows]


def next_tilt(
    rounds: list[Round], depth: float, power: float, discrete: bool, prior: LogDensity | None = None
) -> Tilt | None:
    """Return the tilt that spreads draws down to `depth`, reaching further on a side that falls short.

    The draws are to follow the curve raised to `power`: 0 spreads them evenly, and more keeps them
    nearer the peak, where simulations match more often. `prior` is the quantity's log density, if that is known.
    """
    curve = rounds[-1].curve
    # A bound that the curve reaches is an ordinary point of it; any other is moved out to infinity.
    short_of_bound = np.isfinite(end_depths(table_of(curve), curve.bounds)) & (not discrete)
    low, high = np.where(short_of_bound, curve.bounds, [-np.inf, np.inf]).tolist()
    scale = Scale(low=low, high=high)
    t, log_density = _log_posterior(rounds, scale, discrete)
    if len(t) < 2:
        return None

    inside = np.clip(scale.inverse(t), *curve.trusted_range)
    level = curve.log_likelihood(np.round(inside) if discrete and len(t) > 2 and t[0] % 1 else inside)
    level = np.maximum(np.nan_to_num(level, nan=0.0), -depth - _DEEPEST)
    floor = -depth - _MARGIN
    heights = power * np.maximum(level, floor) + np.minimum(level - floor, 0) - log_density
    keep = np.flatnonzero(level > floor)
    keep = np.arange(len(t)) if not keep.size else np.arange(keep[0] - 1, keep[-1] + 2).clip(0, len(t) - 1)
    # Past the curve's end the tilt can stay constant, unless the posterior's bulk lies out there.
    bulk = int(np.argmax(log_density))
    first, last = (0 if bulk < keep[0] else keep[0]), (len(t) - 1 if bulk > keep[-1] else keep[-1])

    def on_scale(t: Array) -> Array:
        assert prior is not None
        return prior(scale.inverse(t)[:, None]) - scale.log_slope(scale.inverse(t))

    ends, log_prior = [], None if prior is None or discrete else on_scale
    for side, order in ((0, slice(None, None, -1)), (-1, slice(None))):
        short = level[side] > floor + _SLACK and (last == len(t) - 1 if side else first == 0)
        steps, lifts = _extension(t[order], log_density[order], level[order], floor, power, log_prior)
        ends.append(list(zip(t[side] + steps, heights[side] + lifts, strict=True)) if short else [])
    points = np.array([*ends[0], *zip(t[first : last + 1], heights[first : last + 1], strict=True), *ends[1]])
    places = points[:, 0].clip(-700, 700) if scale.bounded else points[:, 0]
    knots, rows = np.unique(scale.inverse(places), return_index=True)
    usable = (knots > scale.low) & (knots < scale.high)
    return Tilt(scale, knots[usable], points[rows, 1][usable] - heights[bulk]) if usable.sum() > 1 else None


def depth_reached(curve: IntegratedLikelihood, depth: float) -> tuple[float, float]:
    """Return how far down the curve is covered, at most `depth`, and its largest error on the way."""
    table = table_of(curve)
    level, error = table.values, table.error_at(table.grid)
    reached = min(depth, *end_depths(table, curve.bounds), *(-level[np.isinf(error)]))
    return max(float(reached), 0.0), float(error[(level >= -reached) & np.isfinite(error)].max(initial=0))
