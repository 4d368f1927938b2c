"""A check of a finished curve against the draws, on bins that owe nothing to its scale or bandwidth."""

import numpy as np

from .inputs import Array
from .local import Counts
from .measures import Binned, Density, Sample
from .table import Table

# A misfit counts if it is this many standard errors, this many log units, and near enough to the peak.
_SIGNIFICANT = 5.0
_MATERIAL = 0.25
_DEPTH = 4.0


def find_misfit(table: Table, posterior: Sample, prior: Sample | Density, effective: float) -> float | None:
    """Return a point near which the posterior draws contradict the prior times the curve, if there is one."""
    grid = table.grid[table.resolved]
    inside = posterior.between(grid[0], grid[-1])
    size = int(min(inside.effective() / 8, 200))
    if size < 8:
        return None
    # Edges between draws, closer together in the tails.
    edges = np.unique(inside.quantile((1 - np.cos(np.pi * (np.arange(size) + 0.5) / size)) / 2))
    edges = np.union1d(edges, grid[::10][(grid[::10] > edges[0]) & (grid[::10] < edges[-1])])
    fine = np.union1d(edges, grid[(grid > edges[0]) & (grid < edges[-1])])
    cells, seen = prior.binned(fine), posterior.binned(edges)
    height = table.value_at(cells.centre)
    log_unit = cells.log_unit + height
    unit = np.exp(np.clip(log_unit - log_unit[cells.count > 0].max(initial=-1e300), -300, 100))
    starts = np.searchsorted(fine, edges[:-1])
    known = np.logical_and.reduceat(table.resolved_at(cells.centre), starts)
    mass = known * np.array([seen.count * np.exp(seen.log_unit), np.add.reduceat(cells.count * unit, starts)])
    spread = _spread(posterior, seen, edges), _spread(prior, cells, fine)
    variance = known * np.array(
        [spread[0] * np.exp(2 * seen.log_unit), np.add.reduceat(spread[1] * unit**2, starts)]
    )
    if not mass.sum(axis=1).all():
        return None
    total = mass.sum(axis=1, keepdims=True)
    mass, variance, height = mass / total, variance / total**2, np.maximum.reduceat(height, starts)
    usual = np.array([np.exp(seen.log_unit), np.maximum.reduceat(unit, starts)]) / total  # For empty bins.

    worst, place = _SIGNIFICANT, None
    for width in (1, 3, 9, 27):
        window = np.abs(np.arange(len(known))[:, None] - np.arange(len(known))) <= width // 2
        sums, squares = mass @ window, variance @ window
        units = np.divide(squares, sums, out=usual.copy(), where=squares > 0)
        # Wide windows feel the slow part of the autocorrelation too.
        units[0] *= max(posterior.effective() / effective, 1)
        counts = Counts.of(*(Binned(m / u, np.log(u), m) for m, u in zip(sums, units, strict=True)))
        excess = counts.raw[0]
        matters = known & (np.abs(excess) > _MATERIAL) & (height + np.maximum(excess, 0) > -_DEPTH)
        scores = np.sqrt(np.maximum(counts.deviance(np.zeros(len(known))), 0)) * matters
        if scores.max() > worst:
            worst, place = scores.max(), float(seen.centre[scores.argmax()])
    return place


def _spread(source: Sample | Density, binned: Binned, edges: Array) -> Array:
    """Return the variance of each count, allowing that one heavy draw can make a bin stand out."""
    if isinstance(source, Density):
        return binned.count
    return np.maximum(binned.count, (np.sqrt(source.totals(edges)[1]) * np.exp(-binned.log_unit)) ** 2)
