"""Tilts of the prior on the quantity of interest.

Multiplying the prior by any w(psi) leaves the prior of the nuisance parameters given psi, and so the curve,
unchanged. With w near one over the posterior density, the draws spread over the whole curve.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .curve import IntegratedLikelihood

KNOTS = 80  # always this many, so that PyTensor can reuse its compiled code
_MOST_LIFT = 10.0  # log units by which one round may raise the prior beyond the last draws
_MOST_BEND = 3.0
_MARGIN = 1.0  # log units beyond the wanted depth that still get their full share of draws


@dataclass(frozen=True)
class Scale:
    """A monotone map that sends the finite ones of `low` and `high` to infinity."""

    low: float = -np.inf
    high: float = np.inf

    def __call__(self, x: Any, math: Any = np) -> Any:
        """Apply the map, with NumPy or with `pytensor.tensor`."""
        if not (np.isfinite(self.low) or np.isfinite(self.high)):
            return x
        above = math.log(x - self.low) if np.isfinite(self.low) else 0
        return above - (math.log(self.high - x) if np.isfinite(self.high) else 0)

    def inverse(self, t: np.ndarray) -> np.ndarray:
        """Map back."""
        if np.isfinite(self.low) and np.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(t)
        if np.isfinite(self.low):
            return self.low + np.exp(t)
        return self.high - np.exp(-t) if np.isfinite(self.high) else t


@dataclass(frozen=True)
class Tilt:
    """log w: linear on `scale` between the knots, and constant beyond them."""

    scale: Scale
    knots: np.ndarray  # on the quantity's own scale
    heights: np.ndarray

    def __call__(self, psi: np.ndarray) -> np.ndarray:
        """Evaluate log w."""
        return np.interp(
            self.scale(np.clip(psi, self.knots[0], self.knots[-1])), self.scale(self.knots), self.heights
        )

    def segments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the start, width and slope of `KNOTS` segments, so that log w is a sum of ramps."""
        t = self.scale(self.knots)
        parts = t[:-1], np.diff(t), np.diff(self.heights) / np.diff(t)
        start, width, slope = (np.pad(part, (0, KNOTS - len(part))) for part in parts)
        return start, width, slope


@dataclass
class Round:
    """Draws of the quantity by chain and draw, the tilt that they were made under, and their curve."""

    draws: np.ndarray
    tilt: Tilt | None
    curve: IntegratedLikelihood


def _pooled_tilt(rounds: list[Round], at: np.ndarray) -> np.ndarray:
    """Return, at `at`, the one tilt under which all the rounds' draws together could have been made."""

    def tilts(psi: np.ndarray) -> np.ndarray:
        return np.array([np.zeros(len(psi)) if r.tilt is None else r.tilt(psi) for r in rounds])

    logs = tilts(np.concatenate([r.draws.ravel() for r in rounds]))
    log_counts = np.log([[r.draws.size] for r in rounds])
    offsets = np.zeros((len(rounds), 1))  # each round's normalising constant, found by reweighting (MBAR)
    for _ in range(200):
        pooled = special.logsumexp(logs + log_counts - offsets, axis=0)
        offsets, before = special.logsumexp(logs - pooled, axis=1, keepdims=True), offsets
        if np.ptp(offsets - before) < 2e-3:
            break
    return special.logsumexp(tilts(at) + log_counts - offsets, axis=0)


def _log_posterior(rounds: list[Round], scale: Scale, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return points on `scale` and a rough log density of the untilted posterior there."""
    psi = np.concatenate([r.draws.ravel() for r in rounds])
    atoms, counts = np.unique(psi, return_counts=True)
    if discrete and len(atoms) <= KNOTS - 8:
        t, density = atoms, counts.astype(float)
    else:
        with np.errstate(divide="ignore"):
            points = scale(psi)
        points = np.sort(points[np.isfinite(points)])
        tails = np.array([4, 16, 50, 120]) / max(len(points), 2000)
        levels = np.concatenate([tails, np.linspace(0, 1, 12 + 4 * min(len(rounds), 5))[1:-1], 1 - tails])
        edges = np.unique(np.quantile(points, levels, method="inverted_cdf")) + 0.5 * discrete
        # A bin across the gap between two modes is split, so that the gap is seen to be empty.
        wide = np.flatnonzero(np.diff(edges) > np.ptp(edges) / 5)
        if not discrete:
            edges = np.unique(
                [*edges, *(edges[wide, None] + np.diff(edges)[wide, None] * [0.1, 0.3, 0.7, 0.9]).ravel()]
            )
        t, density = (edges[1:] + edges[:-1]) / 2, (np.histogram(points, edges)[0] + 0.5) / np.diff(edges)
    return t, np.log(density) - _pooled_tilt(rounds, scale.inverse(t))


def _extension(
    t: np.ndarray, log_density: np.ndarray, level: np.ndarray, floor: float, hold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return steps beyond the last of the points `t`, and how much to raise the tilt there."""
    sign, away = np.sign(t[-1] - t[0]), -np.abs(t[-1] - t)

    def descent(values: np.ndarray) -> tuple[float, float]:
        # Only the outermost slope: it ends where the values, read inward, have clearly begun to fall again.
        inward = values[::-1]
        run = np.argmax(np.append(inward < np.maximum.accumulate(inward) - 0.7, True))
        n = max(min(len(t) // 2, int(np.argmax(inward[:run])) + 1), min(len(t), 4))
        parabola = np.polyfit(away[-n:], values[-n:], 2) if n >= 6 else np.zeros(3)
        if parabola[0] < 0:
            return max(-parabola[1], 0), -0.8 * parabola[0]
        return max(-np.polyfit(away[-4:], values[-4:], 1)[0], 0), 0.0

    # A tail may be heavier than it looks, so what rests on extrapolation is limited, and curvature most.
    (rise, bend), (fall, droop) = descent(log_density), descent(level)
    steps = np.linspace(0, np.ptp(t), 41)[1:]
    lifts, drops = rise * steps + bend * steps**2, fall * steps + droop * steps**2
    safe = (lifts <= _MOST_LIFT) & (bend * steps**2 <= _MOST_BEND) & (drops <= level[-1] - floor + 0.3)
    rows = np.unique(np.linspace(0, max(safe.sum() - 1, 0), 5).round().astype(int)[1:])
    return sign * steps[rows], np.maximum(lifts - hold * drops, 0)[rows]


def next_tilt(rounds: list[Round], depth: float, hold: float, discrete: bool) -> Tilt | None:
    """Return the tilt that spreads draws down to `depth`, reaching further on a side that falls short.

    The draws are to follow the curve raised to the power `hold`: 0 spreads them evenly, and more keeps them
    nearer the peak, where simulations match more often.
    """
    curve = rounds[-1].curve
    reach, bounds = curve._reach(), curve.bounds
    # A bound that the curve reaches is an ordinary point of it; any other is moved out to infinity.
    far = [
        bound if np.isfinite(r) and not discrete else side
        for bound, r, side in zip(bounds, reach, (-np.inf, np.inf), strict=True)
    ]
    scale = Scale(*far)
    t, log_density = _log_posterior(rounds, scale, discrete)
    if len(t) < 2:
        return None

    inside = np.clip(scale.inverse(t), *curve.trusted_range)
    level = curve.log_likelihood(np.round(inside) if discrete and len(t) > 2 and t[0] % 1 else inside)
    level = np.maximum(np.nan_to_num(level, nan=0.0), -depth - 6)
    floor = -depth - _MARGIN
    heights = hold * np.maximum(level, floor) + np.minimum(level - floor, 0) - log_density
    keep = np.flatnonzero(level > floor)
    keep = np.arange(len(t)) if not keep.size else np.arange(keep[0] - 1, keep[-1] + 2).clip(0, len(t) - 1)
    # Past the curve's end the tilt can stay constant, unless the posterior's bulk lies out there.
    bulk = int(np.argmax(log_density))
    first, last = (0 if bulk < keep[0] else keep[0]), (len(t) - 1 if bulk > keep[-1] else keep[-1])

    ends = []
    for side, order in ((0, slice(None, None, -1)), (-1, slice(None))):
        short = level[side] > floor + 0.3 and (last == len(t) - 1 if side else first == 0)
        steps, lifts = _extension(t[order], log_density[order], level[order], floor, hold)
        ends.append(list(zip(t[side] + steps, heights[side] + lifts, strict=True)) if short else [])
    points = np.array([*ends[0], *zip(t[first : last + 1], heights[first : last + 1], strict=True), *ends[1]])
    knots, rows = np.unique(
        scale.inverse(points[:, 0].clip(-700, 700) if scale != Scale() else points[:, 0]), return_index=True
    )
    usable = (knots > scale.low) & (knots < scale.high)
    return Tilt(scale, knots[usable], points[rows, 1][usable] - heights[bulk]) if usable.sum() > 1 else None


def coverage_of(curve: IntegratedLikelihood, depth: float) -> tuple[float, float]:
    """Return how far down the curve is covered, at most `depth`, and its largest error on the way."""
    table = curve.to_dataset()
    level, error = table["log_likelihood"].values, table["standard_error"].values
    reached = min(depth, *curve._reach(), *(-level[np.isinf(error)]))
    return max(float(reached), 0.0), float(error[(level >= -reached) & np.isfinite(error)].max(initial=0))
