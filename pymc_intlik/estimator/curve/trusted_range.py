"""Decides which parts of a fit the draws support, and what is known beyond them.

A curve that has levelled off is carried to a bound that the draws approach but never touch.
"""

import numpy as np

from ..._utils.validation import Array, Bounds
from ..autocorrelation import PosteriorDraws
from ..samples import Prior, Sample
from ..table import INTERVAL_DEPTH, LARGEST_ERROR, Table, centred, compress, flat_or_normalised, runs
from .continuous import RatioFit, interpolate

RULE_OF_THREE = 3.0  # seeing no draws rules out, at 95%, a level at which this many were expected
END_DRAWS = 3  # effective draws left beyond each end of the curve, where the fit rests on too few; tuned
# A bound is reached if so many draws lie within so many posterior sds of it; tuned.
_NEAR, _DRAWS_NEAR = 0.25, 5
_POINTS_PER_BIN = 5  # of the table, so that interpolation adds no error
_NEARBY = 20  # a resolved point has a draw within this fraction of the grid, or the fit only spans a gap
_SHORTEST_STRETCH, _FEWEST_IN_STRETCH = 5, 8  # grid steps and draws: a few stray draws are not a mode
# Just inside an edge, and the fall in log units; a normal tail gives neither.
_CLIFF_DRAWS, _CLIFF_DROP = 15, 1.2

_NEGLIGIBLE_GAP = 0.01  # of the 95% interval's width, which two printed digits do not show
# The curve must be level out to this many gaps from the bound, and over this share of the width at least, so
# that a slow fall over many orders of magnitude is seen.
_STRETCH_GAPS, _STRETCH_SHARE = 10, 0.002
# Log units, and standard errors on top of that. A curve that is smooth at the bound then changes by a
# ninth as much across the gap.
_LEVEL_CHANGE, _LEVEL_Z = 0.1, 2
_AGREEMENT_Z = 3  # standard errors between two values, as many pairs are compared
# A likelihood that vanishes like this power of the distance must be ruled out, by so many standard errors.
# One event or one observation gives a power of at least 1/2.
_VANISHING_POWER, _RULED_OUT_Z = 0.5, 3
# Where the curve is level over only half of the orders of magnitude that the draws span, even this power must be.
_SLOW_POWER = 0.04


def tabulate(fit: RatioFit, posterior: Sample, prior: Prior, draws: PosteriorDraws, bounds: Bounds) -> Table:
    """Tabulate the supported part of a fit, carried to the bounds that the draws touch or nearly do."""
    scale = fit.scale
    cliffs = [_cliff(fit, posterior, prior, side, bounds[side]) for side in (0, 1)]
    ends = [_end(fit, posterior, side, bounds[side], cliffs[side] is not None) for side in (0, 1)]
    t = np.interp(
        np.arange(0, len(fit.nodes) - 0.9, 1 / _POINTS_PER_BIN), np.arange(len(fit.nodes)), fit.nodes
    )
    limits = scale(np.array(ends))
    margin = np.gradient(t) / 4
    t = np.concatenate([limits[:1], t[(t - margin > limits[0]) & (t + margin < limits[1])], limits[1:]])
    grid, first = np.unique(np.concatenate([ends[:1], scale.inverse(t[1:-1]), ends[1:]]), return_index=True)
    t = t[first]

    index = np.clip(np.searchsorted(fit.nodes, t) - 1, 0, len(fit.nodes) - 2)
    place = ((t - fit.nodes[index]) / np.diff(fit.nodes)[index])[:, None]
    values, posterior_noise, prior_noise, smoothing_noise = (
        rows[index] * (1 - place) + rows[index + 1] * place
        for rows in (fit.values[:, None], fit.posterior_noise, fit.prior_noise, fit.smoothing_noise)
    )
    within = (place[:, 0] >= 0) & (place[:, 0] <= 1)
    values = np.where(within, interpolate(fit.nodes, fit.values, t), values[:, 0])
    posterior_noise, prior_noise = centred(posterior_noise, prior_noise)

    resolved = _resolved(grid, np.hstack([posterior_noise, prior_noise]), posterior)
    values = _fill_gaps(grid, np.where(resolved, values, np.nan), posterior, prior)
    cell = np.searchsorted(fit.edges, draws.points[:, 0], "right") - 1
    cell[cell == len(fit.spread)] = -1
    posterior_noise = draws.correct_noise(posterior_noise * resolved[:, None], cell, fit.spread)
    posterior_noise = np.hstack([posterior_noise, compress(smoothing_noise * resolved[:, None])])
    table = Table(grid, values, posterior_noise, compress(prior_noise * resolved[:, None]), resolved)

    kept = np.flatnonzero(resolved)
    rows = np.arange(0 if cliffs[0] else kept[0], len(grid) if cliffs[1] else kept[-1] + 1)
    # Each cliff takes a copy of the last row, which is then moved outwards and down.
    table = table.take(np.pad(rows, [int(cliff is not None) for cliff in cliffs], mode="edge"))
    for row, cliff in zip((0, -1), cliffs, strict=True):
        if cliff is not None:
            table.grid[row], table.resolved[row] = cliff[0], False
            table.values[row] = min(cliff[1], table.values[row])
    return carry_to_bounds(flat_or_normalised(table), bounds)


def _resolved(grid: Array, noise: Array, posterior: Sample) -> Array:
    """Mark the grid points that have a small error and posterior draws nearby."""
    error = np.linalg.norm(noise, axis=1)
    step, index = max(len(grid) // _NEARBY, 1), np.arange(len(grid))
    below = np.searchsorted(posterior.values, grid[np.maximum(index - step, 0)])
    above = np.searchsorted(posterior.values, grid[np.minimum(index + step, len(grid) - 1)], "right")
    resolved = (error <= LARGEST_ERROR) & (above > below)
    for first, last in runs(resolved):
        inside = posterior.between(grid[first], grid[last]).effective_size()
        if last - first < _SHORTEST_STRETCH or inside < _FEWEST_IN_STRETCH:
            resolved[first : last + 1] = False
    # With very few draws, the best part is still shown, with its wide band.
    return resolved if resolved.any() else error <= np.median(error)


def _fill_gaps(grid: Array, values: Array, posterior: Sample, prior: Prior) -> Array:
    """Bridge each stretch of NaN, no higher than the few posterior draws in it allow."""
    known = ~np.isnan(values)
    filled = np.interp(grid, grid[known], values[known])
    for first, last in runs(~known):
        edges = grid[[max(first - 1, 0), min(last + 1, len(grid) - 1)]]
        filled[first : last + 1] = np.minimum(filled[first : last + 1], _ceiling(edges, posterior, prior))
    return filled


def _ceiling(edges: Array, posterior: Sample, prior: Prior) -> float:
    """Return an upper confidence limit for the log of the mean ratio between two edges."""
    below = prior.binned(edges)
    if below.count[0] < RULE_OF_THREE:
        return np.inf
    return float(np.log(upper_limit(posterior, edges)[0] / below.count[0]) - below.log_unit[0])


def upper_limit(posterior: Sample, edges: Array) -> Array:
    """Return an upper 95% confidence limit for the weight in each bin."""
    mass, variance, _ = posterior.totals(edges)
    return mass + 2 * np.sqrt(variance) + RULE_OF_THREE * (posterior.squares.sum() / posterior.weights.sum())


def _near_distance(fit: RatioFit, posterior: Sample) -> float:
    inner = fit.scale(np.clip(posterior.quantile([0.05, 0.95]), *fit.ends))
    return float(_NEAR * (inner[1] - inner[0]) / 3.3)  # a normal's central 90% is 3.3 sds wide


def _end(fit: RatioFit, posterior: Sample, side: int, bound: float, at_cliff: bool) -> float:
    """Return the farthest point to tabulate on one side."""
    edge = float(fit.ends[side])
    if at_cliff:
        return edge
    outer = posterior.inner_range(_DRAWS_NEAR)[side]
    distance = np.diff(fit.scale(np.array([outer, bound])))[0]
    singular = bound in (fit.scale.low, fit.scale.high)
    if (abs(distance) < _near_distance(fit, posterior) and not singular) or outer == bound:
        return bound
    return float(np.clip(posterior.inner_range(END_DRAWS)[side], *fit.ends))


def _cliff(
    fit: RatioFit, posterior: Sample, prior: Prior, side: int, bound: float
) -> tuple[float, float] | None:
    """Find a cliff, where the posterior stops dead and the prior goes on: a point past it, and a ceiling."""
    sign, edge = 2 * side - 1, fit.ends[side]
    steps = np.array([-sign, sign]) * _near_distance(fit, posterior)
    inner, outer = fit.scale.inverse(fit.scale(np.array(edge)) + steps)
    outer = sign * min(sign * outer, sign * bound)
    inside = posterior.between(*sorted([inner, edge]))
    if inside.effective_size() < _CLIFF_DRAWS or sign * (outer - edge) <= 0:
        return None
    ceiling = _ceiling(np.sort([edge, outer]), posterior, prior)
    level = _ceiling(np.sort([inner, edge]), posterior, prior)
    if not ceiling < min(level, fit.values[-side]) - _CLIFF_DROP:
        return None
    point = edge + (outer - edge) * np.exp(ceiling - level)
    return (float(point), ceiling) if point != edge and point != bound else None


def carry_to_bounds(table: Table, bounds: Bounds) -> Table:
    """Extend a normalised table to each bound that lies a negligible gap beyond a level end."""
    width = float(np.ptp(table.grid[table.values >= -INTERVAL_DEPTH]))
    for end, padding in ((0, (1, 0)), (-1, (0, 1))):
        if reach := _level_reach(table, end, bounds[end], width):
            last = _last_needed(table, end, bounds[end], reach)
            rows = np.arange(last, len(table.grid)) if end == 0 else np.arange(last + 1)
            table = table.take(np.pad(rows, padding, mode="edge"))
            table.grid[end] = bounds[end]
            table = table.with_peak_at_zero()  # in case the peak was noise at that end
    return table


def _last_needed(table: Table, end: int, bound: float, reach: float) -> int:
    """Return the row whose value stands for the curve from there to the bound.

    The last row rests on three draws however many there are. So move inwards while the value agrees with
    all those passed, and take the most precise.
    """
    order = np.arange(len(table.grid))[:: 1 if end == 0 else -1]
    noise = np.hstack([table.posterior_noise, table.prior_noise])[order]
    values, best = table.values[order], 0
    for row in np.flatnonzero(np.abs(table.grid[order] - bound) <= reach):
        errors = np.linalg.norm(noise[:row] - noise[row], axis=1)
        if np.any(np.abs(values[:row] - values[row]) > _AGREEMENT_Z * errors):
            break
        if np.linalg.norm(noise[row]) < np.linalg.norm(noise[best]):
            best = int(row)
    return int(order[best])


def _level_reach(table: Table, end: int, bound: float, width: float) -> float:
    """Return a distance from `bound` within which the curve is level, if the end with index 0 or -1 is close; or 0."""
    gap = abs(table.grid[end] - bound)
    if not 0 < gap <= _NEGLIGIBLE_GAP * width:
        return 0.0
    usual = _STRETCH_SHARE * width
    for reach, power in ((usual, _VANISHING_POWER), (min(usual, np.sqrt(gap * width)), _SLOW_POWER)):
        if _is_level(table, end, bound, reach, power):
            return reach
    return 0.0


def _is_level(table: Table, end: int, bound: float, reach: float, power: float) -> bool:
    """Tell whether the curve is level on a log scale from `bound`, and does not vanish like a `power`."""
    distance = np.abs(table.grid - bound)
    gap = distance[end]
    stretch = np.flatnonzero(distance <= max(_STRETCH_GAPS * gap, reach))
    if not table.resolved[stretch].all():
        return False
    # Measured from the inner end of the stretch, which is known far better than the last point is.
    inner = stretch[distance[stretch].argmax()]
    change = np.abs(table.values - table.values[inner])
    error = np.linalg.norm(table.noise - table.noise[inner], axis=1)
    is_level = np.all((change <= _LEVEL_CHANGE + _LEVEL_Z * error)[stretch])
    vanishing = power * (np.log(distance[inner]) - np.log(gap))
    return bool(is_level and change[end] + _RULED_OUT_Z * error[end] < vanishing)
