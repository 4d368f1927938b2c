"""Weighted draws, and the arithmetic of their weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass
class Particles:
    """Draws with their simulations; every field has one row per draw."""

    x: np.ndarray
    log_weight: np.ndarray  # log of prior over proposal
    log_fit: np.ndarray  # the exact terms, plus the log kernel unless the cut is hard
    distance: np.ndarray
    residuals: np.ndarray  # simulated minus observed summaries

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Particles":
        return Particles(*[field[rows] for field in vars(self).values()])

    def weights(self, power: float = 1.0) -> np.ndarray:
        """Return normalised weights for the target in which the fit is raised to `power`."""
        return normalise(self.log_weight + power * self.log_fit)

    def thinned(self, rng: np.random.Generator, power: float, share: float) -> "Particles":
        """Drop most light draws without bias (rejection control), adding at most `share` to the variance."""
        weights = self.weights(power)
        chance = np.minimum(1, weights / (share * weights @ weights)) if len(self) else weights
        keep = rng.random(len(self)) < chance
        kept = self[keep]
        kept.log_weight = kept.log_weight - np.log(chance[keep])
        return kept


def join(parts: Sequence[Particles]) -> Particles:
    """Concatenate particles."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    return Particles(*map(np.concatenate, zip(*[vars(part).values() for part in parts], strict=True)))


def normalise(log_weights: np.ndarray) -> np.ndarray:
    """Turn log weights into weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def resample(rng: np.random.Generator, weights: np.ndarray, n: int) -> np.ndarray:
    """Systematic resampling. Copies stay adjacent, so autocorrelation diagnostics see them."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (rng.random() + np.arange(n)) / n * edges[-1]).clip(max=len(edges) - 1)


def resample_evenly(rng: np.random.Generator, x: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """Resample within strata of neighbours, which adds less noise to the means, then restore the order.

    The strata are coarse. Fine ones would make the draws more regular than error estimates can see.
    """
    from scipy.spatial import KDTree  # here, as workers do not need it

    ranks = np.argsort(np.argsort(x[:, :8], axis=0, kind="stable"), axis=0)
    path = KDTree(ranks, leafsize=len(x) // 4 ** (ranks.shape[1] - 1) + 2).indices
    return np.sort(path[resample(rng, weights[path], n)])


def robust_scale(rows: np.ndarray) -> np.ndarray:
    """Each column's median absolute deviation, scaled as a normal sd; 0 only for a constant column."""
    gaps = np.abs(rows - np.median(rows, axis=0))
    scale = 1.4826 * np.median(gaps, axis=0)
    for j in np.flatnonzero((scale == 0) & gaps.any(axis=0)):
        # Most values are tied, as with counts that are mostly zero; the others still give a unit.
        scale[j] = np.median(gaps[gaps[:, j] > 0, j])
    return scale
