"""Where the prior ends, read from its draws or its density when nobody has said."""

import numpy as np

from .._utils.validation import Array, Bounds
from .samples import LogDensity, Sample

_EXTREMES = 4000  # prior draws at each end that are looked at: near enough to the end to follow one power law
_FEWEST_EXTREMES = 100  # fewer cannot tell an edge from a tail
# Draws at the lowest value, and expected at a next one, to call it the last.
_MANY_TIES, _EXPECTED_NEXT = 30, 5
_ABRUPT_RATIO = 1.4  # of two gaps between quantiles: 1 in a tail, and 1.4 where a density ends like d**3
_ABRUPT_NOISE = 4.0  # added to that, over the root of the draws in the first gap, for the ratio's noise
_FEWEST_DISTINCT = 5  # values under those quantiles; on a coarser lattice their ratio says nothing
_UNDERFLOW = (-760, -700)  # the log of a density that merely underflows ends near -745, with no bound there
_ZOOMS = 11  # each narrows the search 32-fold, which reaches the last bit


def bounds_from_draws(prior: Sample, posterior: Sample, stated: Bounds) -> tuple[Bounds, Bounds]:
    """Return the bounds, with any that the draws reveal, and points just beyond all draws for log scales."""
    found = []
    for sign, bound in zip((1, -1), stated, strict=True):
        if np.isfinite(bound):
            found.append((bound, bound))
        else:
            edge, pole = _lower_edge(_facing(prior, sign), _facing(posterior, sign))
            found.append((sign * edge + 0.0, sign * pole + 0.0))
    return (found[0][0], found[1][0]), (found[0][1], found[1][1])


def _facing(sample: Sample, sign: int) -> Sample:
    """Return the extreme draws at one end, mirrored if need be so that it is the lower end."""
    part = slice(None, _EXTREMES) if sign > 0 else slice(None, -_EXTREMES - 1, -1)
    return Sample(sign * sample.values[part], sample.weights[part], sample.squares[part])


def _lower_edge(prior: Sample, posterior: Sample) -> tuple[float, float]:
    """Return the lower bound, or -inf if the draws only thin out, and a point below them all."""
    values, counts = prior.values, prior.weights**2 / prior.squares
    lowest = min(values[0], posterior.values[0])
    if not np.isfinite(lowest) or len(values) < 2:
        return -np.inf, -np.inf
    if counts[0] >= _MANY_TIES and counts[0] ** 2 >= _EXPECTED_NEXT * counts[1] and lowest == values[0]:
        return lowest, lowest
    ranks = np.cumsum(counts)
    if ranks[-1] < _FEWEST_EXTREMES:
        return -np.inf, -np.inf
    step = min(ranks[-1], _EXTREMES) / 40
    tenth, twentieth, near, middle, far = values[np.searchsorted(ranks, [10, 20, step, 4 * step, 16 * step])]
    pole = lowest - (tenth - values[0])
    # A bound is far more often 0, or another whole number, than just short of one.
    whole = 0.0 if pole <= 0 <= lowest else np.floor(lowest)
    edge, pole = (whole, whole) if whole >= pole else (lowest, pole)
    # Within distance d of a bound lies a share d**a of the draws, which makes this ratio 4**(1 / a).
    # In a tail that only thins out it is about 1.
    least_ratio = _ABRUPT_RATIO + _ABRUPT_NOISE / np.sqrt(step)
    abrupt = far - middle > least_ratio * (middle - near) and np.sum(values <= middle) > _FEWEST_DISTINCT
    # Posterior draws well past the edge show that it is only where the prior's draws ran out.
    overrun = values[0] - lowest > twentieth - values[0]
    return (edge if abrupt and not overrun else -np.inf), pole


def bounds_from_density(log_density: LogDensity, draws: Array, stated: Bounds, integer: bool) -> Bounds:
    """Search outwards from the posterior draws for the points where the density becomes zero."""
    found = list(stated)
    for side, (sign, inside) in enumerate([(-1, draws[0]), (1, draws[-1])]):
        points = inside + sign * (draws[-1] - draws[0]) * np.append(0, np.geomspace(1e-6, 1e3, 60))
        if np.isfinite(stated[side]):
            points = np.append(points[sign * points < sign * stated[side]], stated[side])
        edge = _last_possible(log_density, points, integer)
        found[side] = stated[side] if edge is None else edge
    return min(found[0] + 0.0, draws[0]), max(found[1] + 0.0, draws[-1])


def _last_possible(log_density: LogDensity, points: Array, integer: bool) -> float | None:
    """Find where the density ends along `points`. A root finder would need a call for every step."""
    for zoom in range(_ZOOMS + 1):
        points = np.round(points) if integer else points
        values = log_density(points)
        possible = np.flatnonzero(values > -np.inf)
        if not len(possible) or possible[-1] == len(points) - 1:
            return None
        inside, outside = points[possible[-1]], points[possible[-1] + 1]
        if zoom == 0:
            slack = 1e-12 * abs(outside - inside)
        points = np.linspace(inside, outside, 33)
    if _UNDERFLOW[0] < values[possible[-1]] < _UNDERFLOW[1]:
        return None
    tidy = np.round(inside, 10)
    return float(tidy if abs(tidy - inside) <= slack + 1e-15 * abs(inside) else inside)
