"""Deciding which parts of a fit the draws support, and what is known beyond them."""

import numpy as np
from scipy import special

from .continuous import Fit, interpolate
from .dependence import Chains
from .inputs import Array, Bounds
from .measures import Density, Sample
from .table import Table, compress, runs

LARGEST_ERROR = 0.5
# Seeing no draws rules out, at 95%, a level at which this many were expected.
UNSEEN = 3.0
# How near, in posterior standard deviations, draws must come to a bound for the curve to reach it.
_NEAR = 0.25


def tabulate(fit: Fit, posterior: Sample, prior: Sample | Density, chains: Chains, bounds: Bounds) -> Table:
    """Tabulate the supported part of a fit, carried to the bounds that the draws touch."""
    scale = fit.scale
    drops = [_drop_beyond(fit, posterior, prior, side, bounds[side]) for side in (0, 1)]
    ends = [_end(fit, posterior, side, bounds[side], drops[side] is not None) for side in (0, 1)]
    t = np.interp(np.arange(0, len(fit.nodes) - 0.9, 0.2), np.arange(len(fit.nodes)), fit.nodes)
    limits = scale(np.array(ends))
    margin = np.gradient(t) / 4
    t = np.concatenate([limits[:1], t[(t - margin > limits[0]) & (t + margin < limits[1])], limits[1:]])
    grid, first = np.unique(np.concatenate([ends[:1], scale.inverse(t[1:-1]), ends[1:]]), return_index=True)
    t = t[first]

    index = np.clip(np.searchsorted(fit.nodes, t) - 1, 0, len(fit.nodes) - 2)
    place = ((t - fit.nodes[index]) / np.diff(fit.nodes)[index])[:, None]
    values, posterior_noise, prior_noise, doubt = (
        rows[index] * (1 - place) + rows[index + 1] * place
        for rows in (fit.values[:, None], fit.posterior_noise, fit.prior_noise, fit.doubt)
    )
    within = (place[:, 0] >= 0) & (place[:, 0] <= 1)
    values = np.where(within, interpolate(fit.nodes, fit.values, t), values[:, 0])
    posterior_noise, prior_noise = centred(posterior_noise, prior_noise)

    resolved = _resolved(grid, np.hstack([posterior_noise, prior_noise]), posterior)
    values = _fill_gaps(grid, np.where(resolved, values, np.nan), posterior, prior)
    cell = np.searchsorted(fit.edges, chains.points[:, 0], "right") - 1
    cell[cell == len(fit.spread)] = -1
    posterior_noise = chains.correct(posterior_noise * resolved[:, None], cell, fit.spread)
    posterior_noise = np.hstack([posterior_noise, compress(doubt * resolved[:, None])])
    table = Table(grid, values, posterior_noise, compress(prior_noise * resolved[:, None]), resolved)

    kept = np.flatnonzero(resolved)
    rows = np.arange(0 if drops[0] else kept[0], len(grid) if drops[1] else kept[-1] + 1)
    # Each drop takes a copy of the last row, which is then moved outwards and down.
    table = table.take(np.pad(rows, [int(drop is not None) for drop in drops], mode="edge"))
    for row, drop in zip((0, -1), drops, strict=True):
        if drop is not None:
            table.grid[row], table.resolved[row] = drop[0], False
            table.values[row] = min(drop[1], table.values[row])
    return conclude(table)


def centred(posterior_noise: Array, prior_noise: Array) -> tuple[Array, Array]:
    """Remove the noise in the overall level, which a likelihood does not have."""
    precision = 1 / (np.sum(posterior_noise**2, axis=1) + np.sum(prior_noise**2, axis=1) + 1e-12)
    precision /= precision.sum()
    return posterior_noise - precision @ posterior_noise, prior_noise - precision @ prior_noise


def conclude(table: Table) -> Table:
    """Mark a table as flat if noise explains its shape, and otherwise measure it from its peak."""
    layers = flattened(table.values, table.posterior_noise, table.prior_noise, table.resolved)
    if layers is None:
        return table.normalised()
    return Table(table.grid, *layers, table.resolved, table.discrete, flat=True)


def flattened(
    values: Array, posterior_noise: Array, prior_noise: Array, resolved: Array
) -> tuple[Array, Array, Array] | None:
    """Return values and loadings less their average if a constant fits the resolved values, else None."""
    noise = np.hstack([posterior_noise, prior_noise])[resolved]
    variance = np.sum(noise**2, axis=1) + 1e-12
    share = 1 / (variance + np.median(variance))
    share /= share.sum()
    noise -= share @ noise
    error = np.sqrt(np.sum(noise**2, axis=1) + 1e-12)
    scores = (values[resolved] - share @ values[resolved]) / error
    # The leading directions of the noise catch a gentle slope, and single points a narrow bump.
    directions, singular, _ = np.linalg.svd(noise / error[:, None], full_matrices=False)
    rank = int(np.clip(np.sum(singular > 0.1 * singular[0]), 1, 4))
    statistic = np.sum((scores @ directions[:, :rank] / np.maximum(singular[:rank], 1e-12)) ** 2)
    if special.chdtrc(rank, statistic) < 1e-3 or np.abs(scores).max() > 4.5:
        return None
    values, posterior_noise, prior_noise = (
        x - share @ x[resolved] for x in (values, posterior_noise, prior_noise)
    )
    return values, posterior_noise, prior_noise


def _resolved(grid: Array, noise: Array, posterior: Sample) -> Array:
    """Mark the grid points that have a small error and posterior draws nearby."""
    error = np.linalg.norm(noise, axis=1)
    step, index = max(len(grid) // 20, 1), np.arange(len(grid))
    below = np.searchsorted(posterior.values, grid[np.maximum(index - step, 0)])
    above = np.searchsorted(posterior.values, grid[np.minimum(index + step, len(grid) - 1)], "right")
    resolved = (error <= LARGEST_ERROR) & (above > below)
    for first, last in runs(resolved):
        if last - first < 5 or posterior.between(grid[first], grid[last]).effective() < 8:
            resolved[first : last + 1] = False  # A few stray draws are not a mode.
    # With very few draws, the best part is still shown, with its wide band.
    return resolved if resolved.any() else error <= np.median(error)


def _fill_gaps(grid: Array, values: Array, posterior: Sample, prior: Sample | Density) -> Array:
    """Bridge each stretch of NaN, no higher than the few posterior draws in it allow."""
    known = ~np.isnan(values)
    filled = np.interp(grid, grid[known], values[known])
    for first, last in runs(~known):
        edges = grid[[max(first - 1, 0), min(last + 1, len(grid) - 1)]]
        filled[first : last + 1] = np.minimum(filled[first : last + 1], _ceiling(edges, posterior, prior))
    return filled


def _ceiling(edges: Array, posterior: Sample, prior: Sample | Density) -> float:
    """Return an upper confidence limit for the log of the mean ratio between two edges."""
    below = prior.binned(edges)
    if below.count[0] < UNSEEN:
        return np.inf
    mass, variance, _ = posterior.totals(edges)
    unit = posterior.squares.sum() / posterior.weights.sum()
    highest = mass[0] + 2 * np.sqrt(variance[0]) + UNSEEN * unit
    return float(np.log(highest / below.count[0]) - below.log_unit[0])


def _reach(fit: Fit, posterior: Sample) -> float:
    inner = fit.scale(np.clip(posterior.quantile([0.05, 0.95]), *fit.ends))
    return float(_NEAR * (inner[1] - inner[0]) / 3.3)


def _end(fit: Fit, posterior: Sample, side: int, bound: float, drops: bool) -> float:
    """Return the farthest point to tabulate on one side."""
    edge = float(fit.ends[side])
    if drops:
        return edge
    distance = np.diff(fit.scale(np.array([posterior.inner_range(5)[side], bound])))[0]
    singular = bound in (fit.scale.low, fit.scale.high)
    if (abs(distance) < _reach(fit, posterior) and not singular) or posterior.inner_range(5)[side] == bound:
        return bound
    return float(np.clip(posterior.inner_range(3)[side], *fit.ends))


def _drop_beyond(
    fit: Fit, posterior: Sample, prior: Sample | Density, side: int, bound: float
) -> tuple[float, float] | None:
    """Find a cliff, where the posterior stops dead and the prior goes on: a point past it, and a ceiling."""
    sign, edge = 2 * side - 1, fit.ends[side]
    inner, outer = fit.scale.inverse(
        fit.scale(np.array(edge)) + np.array([-sign, sign]) * _reach(fit, posterior)
    )
    outer = sign * min(sign * outer, sign * bound)
    inside = posterior.between(*sorted([inner, edge]))
    if inside.effective() < 15 or sign * (outer - edge) <= 0:
        return None
    ceiling = _ceiling(np.sort([edge, outer]), posterior, prior)
    level = _ceiling(np.sort([inner, edge]), posterior, prior)
    if not ceiling < min(level, fit.values[-side]) - 1.2:
        return None
    point = edge + (outer - edge) * np.exp(ceiling - level)
    return (float(point), ceiling) if point != edge and point != bound else None
