"""Importance weights: their effective size, and resampling."""

import numpy as np
import scipy  # its parts load on first use, so a worker pays only for those that it needs

_STRATIFIED_COLUMNS = 8  # more would leave each stratum too few draws to split


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Turn log weights, of which there may be none, into weights that sum to 1."""
    return scipy.special.softmax(log_weights) if len(log_weights) else np.empty(0)


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def resample(rng: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    """Resample systematically. Copies stay adjacent, so autocorrelation diagnostics see them."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (rng.random() + np.arange(n)) / n * edges[-1]).clip(max=len(edges) - 1)


def resample_evenly(rng: np.random.Generator, x: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """Resample within strata of neighbours, which adds less noise to the means, then restore the order.

    The strata are coarse. Fine ones would make the draws more regular than error estimates can see.
    """
    ranks = scipy.stats.rankdata(x[:, :_STRATIFIED_COLUMNS], "ordinal", axis=0)
    path = scipy.spatial.KDTree(ranks, leafsize=len(x) // 4 ** (ranks.shape[1] - 1) + 2).indices
    return np.sort(path[resample(rng, weights[path], n)])
