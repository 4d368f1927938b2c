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
from ..quadrature.nodes import Reach
from ..results.curve import IntegratedLikelihood, table_of
from ..results.intervals import end_depths, nearest_known

LogDensity = Callable[[Array], Array]

# These decide only where the next draws go, never the curve that they estimate.
_MOST_LIFT, _MOST_CURVATURE = 10.0, 3.0  # log units that a round may extrapolate, as a tail may be heavier
_CURVATURE_TRUSTED = 0.8  # of the fitted one, for the same reason
_MARGIN, _SLACK = 1.0, 0.3  # log units beyond the wanted depth that get their full share, and noise in that
_DEEPEST = 6.0  # log units beyond the wanted depth, below which the curve is too rough to use
_CLEAR_FALL = 0.7  # log units, more than the noise of a histogram's bin
_TAIL_DRAWS = np.array([4, 16, 50, 120])  # beyond the outer bin edges: the tails' slope needs narrow bins
_END_POINTS, _FOR_A_PARABOLA = 4, 6  # from which a tail's slope is measured, and its curvature
_TRIED_STEPS = 40  # beyond an end, out to the width of all the draws
_LARGEST_LOG = 700  # on a log scale, beyond which its inverse would overflow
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
    tilt: LogDensity | None
    curve: Any  # with its findings, which are held back, as the next round may be their remedy
    depth: float  # that the curve is covered to
    error: float  # the largest on the way


def pooled_tilt(draws: list[Array], tilts: Sequence[LogDensity | None]) -> LogDensity:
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


@dataclass(frozen=True)
class _Profile:
    """The untilted posterior and the curve, at points `t` of the tilt's scale."""

    t: Array
    log_density: Array
    level: Array  # of the curve

    def reversed(self) -> "_Profile":
        return _Profile(self.t[::-1], self.log_density[::-1], self.level[::-1])


def _final_descent(t: Array, values: Array) -> tuple[float, float]:
    """Return how the values fall beyond the last of the points `t`: by a slope, and by a curvature."""
    # Only the outermost slope counts. It ends where the values, read inward, have clearly begun to fall again.
    inward, away = values[::-1], -np.abs(t[-1] - t)
    falls_again = np.argmax(np.append(inward < np.maximum.accumulate(inward) - _CLEAR_FALL, True))
    on_slope = min(len(t) // 2, int(np.argmax(inward[:falls_again])) + 1)
    if on_slope >= _FOR_A_PARABOLA:
        bend, slope, _ = _fitted(away[-on_slope:], values[-on_slope:], 2)
        if bend < 0:
            return max(-slope, 0), -_CURVATURE_TRUSTED * bend
    return max(-_fitted(away[-_END_POINTS:], values[-_END_POINTS:], 1)[0], 0), 0.0


def _fitted(x: Array, y: Array, degree: int) -> Array:
    """Fit a polynomial without NumPy's warnings of a heavy tail's uneven points. A poor fit only misplaces a round."""
    with np.errstate(over="ignore"):
        return np.polyfit(x, y, degree, full=True)[0]


def _extension(
    profile: _Profile, floor: float, power: float, log_prior: LogDensity | None
) -> tuple[Array, Array]:
    """Return knots beyond the profile's last point, and by how much the tilt is to be higher there."""
    t = profile.t
    steps = np.linspace(0, np.ptp(t), _TRIED_STEPS + 1)[1:]
    places = t[-1] + np.sign(t[-1] - t[0]) * steps
    slope, curvature = _final_descent(t, profile.level)
    curve_falls = slope * steps + curvature * steps**2
    if log_prior is None:
        slope, curvature = _final_descent(t, profile.log_density)
        posterior_falls = slope * steps + curvature * steps**2
        safe = posterior_falls <= _MOST_LIFT
    else:  # a known prior need not be extrapolated, however steep it is
        posterior_falls = curve_falls + log_prior(t[-1:]) - log_prior(places)
        safe = np.isfinite(posterior_falls)
    safe &= curvature * steps**2 <= _MOST_CURVATURE
    safe &= curve_falls <= profile.level[-1] - floor + _SLACK
    furthest = max(int(safe.sum()) - 1, 0)
    chosen = np.unique(np.linspace(0, furthest, _STEPS_OUT + 1).round().astype(int)[1:])
    lifts = np.nan_to_num(posterior_falls - power * curve_falls, posinf=0).clip(0)
    return places[chosen], lifts[chosen]


def _scale_for(curve: IntegratedLikelihood, discrete: bool) -> Scale:
    """Return a scale that moves a bound out to infinity, unless the curve reaches it and it is an ordinary point."""
    short_of_bound = np.isfinite(end_depths(table_of(curve), curve.bounds)) & (not discrete)
    low, high = np.where(short_of_bound, curve.bounds, [-np.inf, np.inf]).tolist()
    return Scale(low=low, high=high)


def _levels(curve: IntegratedLikelihood, psi: Array, depth: float, discrete: bool) -> Array:
    """Return the curve at the values `psi`, held level beyond its ends and far down."""
    inside = np.clip(psi, *curve.trusted_range)
    between_integers = discrete and len(psi) > 2 and psi[0] % 1
    level = curve.log_likelihood(np.round(inside) if between_integers else inside)
    return np.maximum(np.nan_to_num(level, nan=0.0), -depth - _DEEPEST)


def _stretch_to_tilt(profile: _Profile, floor: float) -> slice:
    """Return the points above the floor, and a neighbour on each side. Beyond them the tilt can stay constant."""
    above, count = np.flatnonzero(profile.level > floor), len(profile.t)
    if not above.size:
        return slice(0, count)
    start, stop = max(above[0] - 1, 0), min(above[-1] + 2, count)
    # But if the posterior's bulk lies out there, it has to be held down.
    bulk = np.argmax(profile.log_density)
    return slice(0 if bulk < start else start, count if bulk >= stop else stop)


def next_tilt(
    rounds: list[Round], depth: float, power: float, prior: LogDensity | None = None
) -> Tilt | None:
    """Return the tilt that spreads draws down to `depth`, reaching further on a side that falls short.

    The draws are to follow the curve raised to `power`: 0 spreads them evenly, and more keeps them
    nearer the peak, where simulations match more often. `prior` is the quantity's log density, if that is known.
    """
    curve, discrete = rounds[-1].curve, bool((rounds[-1].psi % 1 == 0).all())
    scale = _scale_for(curve, discrete)
    t, log_density = _log_posterior(rounds, scale, discrete)
    if len(t) < 2:
        return None
    profile = _Profile(t, log_density, _levels(curve, scale.inverse(t), depth, discrete))
    floor = -depth - _MARGIN
    wanted = power * np.maximum(profile.level, floor) + np.minimum(profile.level - floor, 0)
    heights, stretch = wanted - log_density, _stretch_to_tilt(profile, floor)

    def prior_on_scale(t: Array) -> Array:
        assert prior is not None
        return prior(scale.inverse(t)[:, None]) - scale.log_slope(scale.inverse(t))

    log_prior = None if prior is None or discrete else prior_on_scale
    places, values = t[stretch], heights[stretch]
    if stretch.start == 0 and profile.level[0] > floor + _SLACK:
        below, lifts = _extension(profile.reversed(), floor, power, log_prior)
        places, values = np.r_[below, places], np.r_[heights[0] + lifts, values]
    if stretch.stop == len(t) and profile.level[-1] > floor + _SLACK:
        above, lifts = _extension(profile, floor, power, log_prior)
        places, values = np.r_[places, above], np.r_[values, heights[-1] + lifts]
    return _through(scale, places, values - heights[np.argmax(log_density)])


def _through(scale: Scale, places: Array, heights: Array) -> Tilt | None:
    """Return the tilt through the points that are distinct and within the bounds; None if there are not two."""
    places = places.clip(-_LARGEST_LOG, _LARGEST_LOG) if scale.bounded else places
    knots, rows = np.unique(scale.inverse(places), return_index=True)
    usable = (knots > scale.low) & (knots < scale.high)
    return Tilt(scale, knots[usable], heights[rows][usable]) if usable.sum() > 1 else None


def depth_reached(curve: IntegratedLikelihood, depth: float) -> tuple[float, float]:
    """Return how far down the curve is covered, at most `depth`, and its largest error on the way."""
    table = table_of(curve)
    level, error = table.values, table.error_at(table.grid)
    reached = min(depth, *end_depths(table, curve.bounds), *(-level[np.isinf(error)]))
    return max(float(reached), 0.0), float(error[(level >= -reached) & np.isfinite(error)].max(initial=0))


def unreached(curve: IntegratedLikelihood, reach: Reach) -> tuple[Array, Array]:
    """Return the required values that the quantity can take and the curve does not cover, and the end nearest each."""
    if not (reach.is_required and reach.values):
        return np.empty(0), np.empty(0)
    values = np.array(reach.values)
    known, unknown = nearest_known(table_of(curve), values)
    unknown &= (values >= curve.bounds[0]) & (values <= curve.bounds[1])
    return values[unknown], known[unknown]
