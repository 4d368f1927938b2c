"""Checks that a finished curve has not missed detail: against the draws, and against its own bins."""

import numpy as np
from scipy import ndimage

from ..._utils.validation import Array
from ...thresholds import SHARP_MISFIT, SHARP_MISFIT_Z, VAGUE_ERROR
from ..local_likelihood import Counts
from ..samples import Binned, Density, Prior, Sample
from ..table import INTERVAL_DEPTH, Table
from .continuous import RatioFit, bend

_DEPTH = 4.0  # log units below the peak, beyond which a misfit moves no usual interval
# So that an empty bin is a surprise, and the search quick.
_DRAWS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 8, 8, 200
_WINDOWS = (1, 3, 9, 27)  # bins that are pooled, for features of any width
_BEND_DEPTH = 2.5  # log units down: a mode that coarse bins have flattened may still reach the 95% interval
_COARSE_BEND = 0.1  # log units within one bin, as for a mode whose sd is about two bins


def bins_too_coarse(fit: RatioFit, table: Table) -> bool:
    """Tell whether the curve has a mode near its top that bends sharply within one bin."""
    is_mode = fit.values == ndimage.maximum_filter1d(fit.values, 3)
    near_top = table.value_at(fit.scale.inverse(fit.nodes)) > -_BEND_DEPTH
    return bool(np.any(bend(fit.nodes, fit.values)[is_mode & near_top] > _COARSE_BEND))


def find_vague_point(table: Table) -> float | None:
    """Return the point of the 95% interval that is known least well, if the band there is very wide."""
    grid = table.grid[table.resolved & (table.values >= -INTERVAL_DEPTH)]
    errors = table.error_at(grid)
    return float(grid[errors.argmax()]) if errors.max() > VAGUE_ERROR else None


def find_misfit(table: Table, posterior: Sample, prior: Prior, effective: float) -> float | None:
    """Return a point near which the posterior draws contradict the prior times the curve, if there is one.

    The bins of this check owe nothing to the curve's scale or bandwidth.
    """
    grid = table.grid[table.resolved]
    inside = posterior.between(grid[0], grid[-1])
    size = int(min(inside.effective_size() / _DRAWS_PER_BIN, _MOST_BINS))
    if size < _FEWEST_BINS:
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
    posterior_variance = _count_variance(posterior, seen, edges) * np.exp(2 * seen.log_unit)
    prior_variance = np.add.reduceat(_count_variance(prior, cells, fine) * unit**2, starts)
    variance = known * np.array([posterior_variance, prior_variance])
    if not mass.sum(axis=1).all():
        return None
    total = mass.sum(axis=1, keepdims=True)
    mass, variance, height = mass / total, variance / total**2, np.maximum.reduceat(height, starts)
    usual = np.array([np.exp(seen.log_unit), np.maximum.reduceat(unit, starts)]) / total  # For empty bins.

    worst, place = SHARP_MISFIT_Z, None
    for width in _WINDOWS:
        window = np.abs(np.arange(len(known))[:, None] - np.arange(len(known))) <= width // 2
        sums, squares = mass @ window, variance @ window
        units = np.divide(squares, sums, out=usual.copy(), where=squares > 0)
        # Wide windows feel the slow part of the autocorrelation too.
        units[0] *= max(posterior.effective_size() / effective, 1)
        counts = Counts.of(*(Binned(m / u, np.log(u), m) for m, u in zip(sums, units, strict=True)))
        excess = counts.empirical_logit[0]
        matters = known & (np.abs(excess) > SHARP_MISFIT) & (height + np.maximum(excess, 0) > -_DEPTH)
        scores = np.where(matters, np.sqrt(np.maximum(counts.deviance(np.zeros(len(known))), 0)), 0)
        if scores.max() > worst:
            worst, place = scores.max(), float(seen.centre[scores.argmax()])
    return place


def _count_variance(source: Prior, binned: Binned, edges: Array) -> Array:
    """Return the variance of each count, allowing that one heavy draw can make a bin stand out."""
    if isinstance(source, Density):
        return binned.count
    return np.maximum(binned.count, (np.sqrt(source.totals(edges)[1]) * np.exp(-binned.log_unit)) ** 2)
