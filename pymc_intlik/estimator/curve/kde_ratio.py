"""The ratio of two Gaussian kernel density estimates, as Grazian and Liseo (2015) published it."""

import numpy as np

from ..._utils.scales import Scale
from ..._utils.validation import Array, Bounds
from ..samples import Prior, Sample
from .continuous import RatioFit

_NODES = 120  # half evenly spaced and half at quantiles; a KDE is smooth between so many


def fit_kde_ratio(posterior: Sample, prior: Prior, ends: Bounds, sizes: list[float]) -> RatioFit:
    """Fit with Scott's bandwidths for samples of the given sizes, as `scipy.stats.gaussian_kde` does."""
    spread = posterior.quantile(np.linspace(0, 1, _NODES // 2 + 1)[1:-1])
    nodes = np.union1d(np.linspace(*ends, _NODES // 2), np.clip(spread, *ends))
    values, posterior_noise, edges, deviation = _log_kde(posterior, nodes, sizes[0])
    if isinstance(prior, Sample):
        log_prior, prior_noise, _, _ = _log_kde(prior, nodes, sizes[1])
    else:
        log_prior, prior_noise = prior.log_density(nodes), np.zeros((len(nodes), 1))
        known = np.isfinite(log_prior)
        log_prior = np.interp(nodes, nodes[known], log_prior[known])
    noises = posterior_noise, prior_noise, np.zeros((len(nodes), 1))
    return RatioFit(Scale(), ends, nodes, values - log_prior, *noises, edges, deviation)


def scott_bandwidth(values: Array, weights: Array, size: float) -> float:
    """Return Scott's bandwidth for the finite values."""
    finite = np.isfinite(values)
    unit = np.abs(values[finite]).max()  # Squares of the values themselves may overflow.
    return float(unit * np.sqrt(np.cov(values[finite] / unit, aweights=weights[finite])) * size**-0.2)


def _log_kde(sample: Sample, nodes: Array, size: float) -> tuple[Array, Array, Array, Array]:
    """Return the log density, its response to each bin's noise, the bins and that noise."""
    width = scott_bandwidth(sample.values, sample.weights, size)
    # Bins an eighth of a bandwidth wide widen the kernel by less than 0.1%.
    steps = np.round((nodes - nodes[0]) / width * 8)[:, None] + np.arange(-48, 49)
    edges = nodes[0] + np.unique(steps) * width / 8
    mass, variance, centre = sample.totals(edges)
    kernel = np.exp(-0.5 * ((nodes[:, None] - centre) / width) ** 2)
    total = kernel @ mass
    # Out of reach of every draw, the estimate is given an error too large to be trusted.
    noise = np.where(total[:, None] > 0, kernel * np.sqrt(variance) / np.maximum(total, 1e-300)[:, None], 1)
    log_density = np.log(np.maximum(total, 1e-300)) - np.log(width * np.sqrt(2 * np.pi))
    return log_density, noise, edges, np.sqrt(variance)
