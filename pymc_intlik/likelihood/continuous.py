"""The default estimator for one continuous quantity: local cubic fits over a ladder of bandwidths."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator, make_interp_spline

from .inputs import Array, Bounds
from .local import Counts, blend, fit_locally, powers, triweight
from .measures import Density, Sample
from .scales import Scale, choose_scale, lay_bins

DEGREE = 3
WIDEST = 1.0
PENALTY = 2.0
LOCAL = 0.25


@dataclass(frozen=True)
class Fit:
    """A log ratio at some nodes, with its response to the noise in each bin of the two samples."""

    scale: Scale
    ends: Bounds
    nodes: Array
    values: Array
    posterior_noise: Array  # (node, bin)
    prior_noise: Array
    edges: Array
    spread: Array  # The standard deviation of the posterior weight in each bin.


def fit_curve(
    posterior: Sample, prior: Sample | Density, ends: Bounds, poles: Bounds, integer: bool = False
) -> Fit:
    """Fit the log ratio between `ends`; a log scale may measure from either of `poles`."""
    inside = posterior.between(*ends)
    scale = choose_scale(inside, prior, ends, poles)
    size = int(np.clip(10 * inside.effective() ** 0.2, 24, 120))
    edges = lay_bins(inside, scale, ends, size)
    if integer:
        edges = np.unique(np.floor(edges) + 0.5)
    above, below = posterior.binned(edges), prior.binned(edges)
    counts = Counts.of(above, below)
    # Halfway between the two samples' means, a bin's ratio is right to second order in the slope.
    position = (scale(np.where(above.count > 0, above.centre, below.centre)) + scale(below.centre)) / 2
    limits = scale(edges)
    position = np.clip(position, limits[:-1] + np.diff(limits) / 1e3, limits[1:] - np.diff(limits) / 1e3)
    nodes = np.concatenate([limits[:1], position, limits[-1:]])
    values, response = _blend_bandwidths(counts, nodes)
    from_posterior, from_prior = counts.score_noise(values[1:-1])
    expected = np.maximum(np.hypot(from_posterior, from_prior) ** 4, 1e-300) / (from_posterior**2 + 1e-300)
    spread = np.sqrt(expected) * np.exp(above.log_unit)
    return Fit(scale, ends, nodes, values, response * from_posterior, response * from_prior, edges, spread)


def _blend_bandwidths(counts: Counts, nodes: Array) -> tuple[Array, Array]:
    """Fit with each bandwidth, and average the fits by how well each predicts the bins nearby."""
    size = len(nodes) - 2
    index = np.concatenate([[-0.5], np.arange(size), [size - 0.5]])
    distance = (index[:, None] - index[1:-1]) ** 2
    offsets = nodes[1:-1] - nodes[:, None]
    fits, responses, scores = [], [], []
    width = WIDEST * size
    while width >= 5 or not fits:
        kernel = triweight(distance / max(width, 5) ** 2)
        coefficients, response = fit_locally(counts, powers(offsets, kernel, DEGREE), kernel)
        values = coefficients[:, 0]
        leverage = np.diag(response[1:-1, 0]) * counts.information(values[1:-1])
        fits.append(values)
        responses.append(response[:, 0])
        scores.append(counts.deviance(values[1:-1]) + PENALTY * leverage)
        width /= 1.45
    weights = blend(np.array(scores) @ np.exp(-distance.T / (2 * (LOCAL * size) ** 2)))
    return np.sum(weights * fits, axis=0), np.einsum("hn,hnb->nb", weights, responses)


def interpolate(nodes: Array, values: Array, at: Array) -> Array:
    """Interpolate smoothly, but never far from the monotone interpolant, which cannot ring near a gap."""
    at = np.clip(at, nodes[0], nodes[-1])
    if len(nodes) < 4:
        return np.interp(at, nodes, values)
    safe = PchipInterpolator(nodes, values)(at)
    return safe + np.clip(make_interp_spline(nodes, values)(at) - safe, -0.02, 0.02)
