"""Monte Carlo noise as loadings: the error of a row of values is `loadings @ z`, for standard normal z."""

import numpy as np

from .._utils.validation import Array

_REPLICATES = 500  # gives a standard error to about 3%
# A variance, in log units, that is only rounding. It gives an exact value a large weight and not an infinite one.
EXACT = 1e-12
_NEGLIGIBLE = 0.005**2  # of the largest direction's variance; dropping these changes no error visibly


def standard_normals(columns: int) -> Array:
    """Return the same normal draws every time, so that errors computed from them are reproducible."""
    return np.random.default_rng(0).standard_normal((columns, _REPLICATES)).T


def centred(posterior_noise: Array, prior_noise: Array) -> tuple[Array, Array]:
    """Remove the noise in the overall level, which a likelihood does not have."""
    precision = 1 / (np.sum(posterior_noise**2, axis=1) + np.sum(prior_noise**2, axis=1) + EXACT)
    precision /= precision.sum()
    return posterior_noise - precision @ posterior_noise, prior_noise - precision @ prior_noise


def false_peak_variance(values: Array, noise: Array) -> float:
    """Return the variance that lets the 95% band of a flat result reach from its average up to its peak.

    That peak is probably only noise, and measuring from it then lowers every value by its height.
    """
    height = values.max() - np.average(values, weights=1 / (np.sum(noise**2, axis=1) + EXACT))
    return float((height / 1.96) ** 2)


def principal_directions(noise: Array) -> Array:
    """Return orthonormal rows, most important first, that span nearly all of each row of `noise`."""
    # Scaling the rows keeps the precise middle of a curve from being rounded away by its noisy tails.
    scaled = noise / np.maximum(
        np.linalg.norm(noise, axis=1, keepdims=True), 1e-300
    )  # a row of zeros stays so
    if len(scaled) < scaled.shape[1]:
        _, singular, right = np.linalg.svd(scaled, full_matrices=False)
        variances = singular**2
    else:
        variances, axes = np.linalg.eigh(scaled.T @ scaled)
        variances, right = variances[::-1], axes.T[::-1]
    return right[
        : max(int(np.sum(variances > _NEGLIGIBLE * variances[0])), 1)
    ]  # no noise is one column of zeros


def compress(noise: Array) -> Array:
    """Return loadings with the same covariance and no more columns than it needs."""
    return noise @ principal_directions(noise).T
