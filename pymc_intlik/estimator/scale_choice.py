"""The monotone scale on which the log likelihood is closest to a parabola, and bins along it."""

import numpy as np
from scipy import special

from .._utils.scales import Scale
from .._utils.validation import Array, Bounds
from .local_likelihood import Counts, fit_locally, powers, triweight
from .samples import Prior, Sample

# The deviance by which a scale must beat the quantity's own; tuned. One that greatly stretches an end must do
# so twice over, because that costs precision there, and a curve cannot be carried to a pole.
_MARGIN = 3.0
_FARTHEST_POLE = 1e3  # ranges away: from further off the range looks linear anyway, and is lost to rounding
# Posterior sds within which the scale is linear: for very to mildly heavy tails.
_ASINH_WIDTHS = (0.5, 1, 2.5)
_POWERS = (0.15, 1 / 3)  # likelihoods of counts and of variances are nearly parabolic in these
# Few bins and a wide window, so that the scale does the fitting; tuned.
_RANKING_BINS, _RANKING_WINDOW = 24, 0.7
_NO_FIT = 3.0  # deviance per bin, where a good fit has about 1
_CROWDING_COST = 30.0  # deviance per log unit of uneven bins, to be set against the margin; tuned
_LARGEST_STEP = 3.0  # in width, from a bin to its neighbour, so that a window is not lopsided


def pole_choices(ends: Bounds, poles: Bounds) -> list[Bounds]:
    """List the one or two poles that a log or logit scale could measure from."""
    reach = _FARTHEST_POLE * (ends[1] - ends[0])
    low = poles[0] if ends[0] - poles[0] < reach else -np.inf
    high = poles[1] if poles[1] - ends[1] < reach else np.inf
    choices = dict.fromkeys([(low, np.inf), (-np.inf, high), (low, high)])
    return [choice for choice in choices if np.isfinite(choice).any()]


def candidate_scales(posterior: Sample, ends: Bounds, poles: Bounds) -> list[tuple[Scale, float]]:
    """List scales that are finite between `ends`, each with its penalty; the quantity's own is first."""
    levels = posterior.quantile([0.02, 0.25, 0.5, 0.75, 0.98])
    centre, spread = levels[2], (levels[3] - levels[1]) / 1.35
    found = [(Scale(centre, spread), 0.0)]
    found += [(Scale(centre, spread, width=width), _MARGIN) for width in _ASINH_WIDTHS]
    for near, far, cost in ((0, 4, 2 * _MARGIN), (2, 2, _MARGIN), (4, 0, _MARGIN)):
        found.append((Scale(centre, spread, low=ends[0] - (levels[near] - ends[0])), cost))
        found.append((Scale(centre, spread, high=ends[1] + (ends[1] - levels[far])), cost))
    for low, high in pole_choices(ends, poles):
        found.append((Scale(centre, spread, low, high), 2 * _MARGIN))
        if np.isfinite(low) != np.isfinite(high):
            found += [(Scale(centre, spread, low, high, power), 2 * _MARGIN) for power in _POWERS]
    return [(scale, cost) for scale, cost in found if np.all(np.abs(scale(np.array(ends))) < 1e30)]


def rank_scales(
    posterior: Sample, prior: Prior, ends: Bounds, poles: Bounds, rough: bool
) -> list[tuple[Scale, float]]:
    """Order the scales by how well a stiff local polynomial fits on each, unless the curve is `rough`."""
    scales, costs = zip(*candidate_scales(posterior, ends, poles), strict=True)
    reach = -special.ndtri(min(3 / len(posterior.values), 0.1))
    inner = posterior.quantile(special.ndtr(np.linspace(-reach, reach, _RANKING_BINS - 1)))
    edges = np.unique(np.clip(np.concatenate([ends, inner]), *ends))
    above, below = posterior.binned(edges), prior.binned(edges)
    counts, size = Counts.of(above, below), len(edges) - 1
    position = np.array([scale(above.centre) + scale(below.centre) for scale in scales])
    index = np.arange(size)
    kernel = np.tile(triweight(((index[:, None] - index) / (_RANKING_WINDOW * size)) ** 2), (len(scales), 1))
    offsets = (position[:, None, :] - position[:, :, None]).reshape(-1, size)
    coefficients, _ = fit_locally(counts, powers(offsets, kernel, 2), kernel)
    deviance = counts.deviance(coefficients[:, 0].reshape(-1, size)).sum(axis=1)
    if rough or deviance.min() > _NO_FIT * size:
        # No scale fits, as with several modes. Narrow windows will do the work, on whichever scale
        # crowds the draws least.
        widths = np.array([np.diff(scale(edges)) for scale in scales])
        shares = np.maximum(widths, 1e-300) / widths.sum(axis=1, keepdims=True)
        deviance = -_CROWDING_COST * np.log(shares).mean(axis=1)
    return [(scales[i], costs[i]) for i in np.argsort(deviance + costs)]


def lay_bins(posterior: Sample, scale: Scale, ends: Bounds, size: int) -> Array:
    """Return bin edges that are close where draws are dense and widen gradually into tails and gaps.

    Bandwidths are counted in bins, so this is also what adapts them to the local amount of data.
    """
    low, high = scale(np.array(ends))
    probability = np.linspace(0, 1, 4 * size)
    quantiles = np.clip(scale(np.clip(posterior.quantile(probability), *ends)), low, high)
    quantiles[[0, -1]] = low, high
    progress = (probability + (quantiles - low) / (high - low)) / 2
    edges = np.interp(np.linspace(0, 1, size + 1), progress, quantiles)
    finest = 1e-5 * min(high - low, 1e3 * np.ptp(quantiles[[size // 8, -1 - size // 8]]))
    edges = edges[np.unique(np.round((edges - low) / finest), return_index=True)[1]]
    while len(edges) < 3 * size:
        widths = np.diff(edges)
        padded = np.concatenate([[np.inf], widths, [np.inf]])
        abrupt = widths > _LARGEST_STEP * np.minimum(padded[:-2], padded[2:])
        if not abrupt.any():
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[abrupt])
    return np.unique(np.clip(np.concatenate([ends, scale.inverse(edges[1:-1])]), *ends))
