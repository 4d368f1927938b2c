"""Simulations that look for a mode which the rounds have left behind.

A regression takes a few simulations in a small, separate basin for outliers, and so rules it out. But they show
themselves with no model: their summaries are far nearer to the data than their parameters are to the region.
"""

import numpy as np
from numpy.random import Generator

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from ..problem.problem import Problem
from ..proposals.fitting import finite
from ..simulation.table import Simulations

# Distances are in robust sds of the region's simulations. A lead's parameters are so many times further off than its
# summaries, as a smooth simulator with one mode seldom makes them.
_LEAD = 3.0
_PEERS = 0.8  # quantile of the misses of simulations that lie about as far off, which it must beat as clearly
_MATCH = 1.5  # distance of the summaries, which most of the region's own are within
_MIDWAY = 0.2  # share of the way to a lead, on each side of the middle, where a barrier is sought
_MOST_LEADS, _EACH = 3, 0.04  # that a round follows, and the share of it that each gets
_FOR_A_MATCH = 0.2  # the same for a lead that matches the data, which is enough for the next fit to notice
_EXPLORED = 3  # times a lead's scouts, that may lie around it already
_EXAMINED = 30  # leads, from the nearest
_FEWEST_IN_REGION = 20  # simulations, to give those sds


def scouts(
    problem: Problem, table: Simulations, in_region: Array, size: int, rng: Generator
) -> tuple[Array, Array]:
    """Return parameters for part of a round of this `size`, and mark those that are to be fitted with the region."""
    found, fitted = [table.x[:0]], [np.zeros(0, bool)]
    table, in_region, prior = table[table.succeeded], in_region[table.succeeded], problem.prior
    if in_region.all() or in_region.sum() < _FEWEST_IN_REGION:
        return found[0], fitted[0]
    u = finite(prior.to_free(prior.unflatten(table.x), rng))
    moves = prior.column_mask([var.log_density is not None for var in prior.variables])
    units, widest = robust_scale(u[in_region]) * moves, robust_scale(u)
    places = (u - np.median(u[in_region], axis=0)) / np.where(units > 0, units, np.inf)
    misses = np.sqrt(np.mean(_in_units(table.summaries - problem.observed, in_region) ** 2, axis=1))
    # A transform puts values that are next to a bound far from each other, and so must not decide alone.
    as_they_are = _in_units(table.x - np.median(table.x[in_region], axis=0), in_region)
    distances = np.where(in_region, 0, np.minimum(np.abs(places).max(axis=1), as_they_are.max(axis=1)))
    leads = np.flatnonzero(distances > _LEAD * (1 + misses))

    followed = np.zeros(len(u), bool)
    for lead in leads[np.argsort(misses[leads])[:_EXAMINED]]:
        # Weak summaries, such as a few yes/no answers, are near the data from anywhere.
        peers = (distances > distances[lead] / _LEAD) & (distances <= distances[lead])
        if np.quantile(misses[peers], _PEERS) < _LEAD * max(misses[lead], 1):
            continue
        # A summary that levels off is near the data all the way out. Another mode has a barrier before it.
        midway = (np.abs(distances / distances[lead] - 0.5) < _MIDWAY) & (places @ places[lead] > 0)
        if (misses[midway] <= max(misses[lead], _MATCH)).any():
            continue
        # The mode may be as far from a lead as its summaries are from the data.
        is_match, spread = misses[lead] < _MATCH, max(misses[lead], 1)
        around = np.mean((places - places[lead]) ** 2, axis=1) < (2 * spread) ** 2
        count = int((_FOR_A_MATCH if is_match else _EACH) * size)
        if followed[lead] or around.sum() > _EXPLORED * count or len(found) > _MOST_LEADS:
            continue
        followed |= around
        widths = np.minimum(spread * units, widest)
        found.append(_possible(problem, rng.normal(u[lead], widths, (count, len(units)))))
        fitted.append(np.full(len(found[-1]), is_match))
    return np.vstack(found), np.concatenate(fitted)


def _in_units(gaps: Array, in_region: Array) -> Array:
    """Return their sizes in robust sds. Where the region is constant, any other value is far off."""
    units = robust_scale(gaps[in_region])
    return (np.abs(gaps) / np.where(units > 0, units, np.finfo(float).eps)).clip(max=1e100)


def _possible(problem: Problem, u: Array) -> Array:
    """Return those of these points that the prior and any exact terms allow."""
    if not len(u):
        return np.empty((0, problem.prior.size))
    values, log_prior = problem.prior.from_free(u)
    allowed = problem.prior.allowed(values) & np.isfinite(log_prior + problem.log_exact(values))
    return problem.prior.flatten(values)[allowed]
