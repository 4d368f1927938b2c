"""Draws of the whole posterior, by importance sampling around the modes that a curve's integral has found."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .._utils.numerics import effective_size, normalise, resample
from .._utils.validation import Array
from .._utils.versions import pareto_k
from ..thresholds import LARGEST_K, LEAST_EFFECTIVE_SHARE, UNEVEN_WEIGHT
from .importance import ImportanceSampler
from .integral import Integral

_LARGEST_SHARE = 0.04  # of the posterior between two nodes, across which a proposal must serve
_NEGLIGIBLE = 1e-5  # the same, where it may be left out
_MOST_PASSES = 30  # each halves a gap, or doubles the last one; a posterior that needs more may be improper
_SPARE = 1.5  # effective draws for each that is kept, so that few are copies


def posterior_draws(joint: Integral, n: int, rng: Generator) -> Array | None:
    """Return `n` equally weighted points; None if they cannot be trusted."""
    joint = replace(joint, modes={t: list(modes) for t, modes in joint.modes.items()}, failures=[])
    if (nodes := _nodes(joint)) is None:
        return None
    sampler = ImportanceSampler(joint, rng, 1, adapt=True)
    return resampled(lambda: _weighted(sampler, *nodes, 2 * n, rng), n, rng)


def resampled(more: Callable[[], tuple[Array, Array]], n: int, rng: Generator) -> Array | None:
    """Take `more` points and log weights until they are worth `n`, and pick so many; None if they are too uneven."""
    size, parts = 0.0, []
    while size < _SPARE * n:
        parts.append(more())
        points, log_weights = map(np.concatenate, zip(*parts, strict=True))
        size = effective_size(weights := np.nan_to_num(normalise(log_weights)))
        if not size >= LEAST_EFFECTIVE_SHARE * len(weights):
            return None
    if weights.max() * len(weights) > UNEVEN_WEIGHT and pareto_k(log_weights[weights > 0]) > LARGEST_K:
        return None
    return points[resample(rng, weights, n)]


def _nodes(joint: Integral) -> tuple[Array, Array] | None:
    """Return values of `t` that span the posterior, and roughly its share in each gap between them."""
    t = np.array(sorted(joint.modes))
    for _ in range(_MOST_PASSES):
        logs = joint.rough(t)
        heights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
        masses = np.diff(t) * np.maximum(heights[1:], heights[:-1])
        shares = masses / masses.sum()
        outward = (t[[0, -1]] + 2 * (t[[0, -1]] - t[[1, -2]]))[heights[[0, -1]] > _NEGLIGIBLE]
        if not len(new := np.r_[(t[1:] + t[:-1])[shares > _LARGEST_SHARE] / 2, outward]):
            # Beside a value at which no mode was found, the posterior is unknown.
            unknown = np.isnan(logs[1:]) | np.isnan(logs[:-1])
            return (
                None
                if (shares[unknown] > _LARGEST_SHARE / 10).any()
                else (t, shares * (shares > _NEGLIGIBLE))
            )
        t = np.union1d(t, new)
    return None


def _weighted(
    sampler: ImportanceSampler, t: Array, shares: Array, n: int, rng: Generator
) -> tuple[Array, Array]:
    """Draw `t` evenly within each gap, and the rest from the proposal at one end, moved along with its mode."""
    joint, columns = sampler.integral, sampler.integral.columns
    gaps, points, log_weights = rng.choice(len(shares), n, p=shares / shares.sum()), [], []
    for gap, count in zip(*np.unique(gaps, return_counts=True), strict=True):
        ends = [end for end in t[gap : gap + 2] if end in joint.modes]
        width, start = t[gap + 1] - t[gap], joint.modes[ends[0]][0].u
        at = t[gap] + width * rng.random(count)
        x, log_proposal = np.empty((count, 0)), np.log(shares[gap] / width)
        if len(columns):
            x = (proposal := sampler.proposal(ends[0])).draw(rng, count)
            log_proposal = log_proposal + proposal.log_density(x)
            # The nearest mode at the other end is the same one, even if another is heavier there.
            move = min(((mode.u - start)[columns] for mode in joint.modes[ends[-1]]), key=np.linalg.norm)
            x = x + np.outer((at - ends[0]) / width, move)
        points.append(joint.points(start, x, at)[0])
        log_weights.append(joint.log_integrand(start, x, at) - log_proposal)
    order = rng.permutation(n)
    return np.concatenate(points)[order], np.concatenate(log_weights)[order]
