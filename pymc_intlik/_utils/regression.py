"""Robust scales and ridge regression, which proposals and learned summaries share."""

import numpy as np
import scipy

_SD_PER_MAD = 1.4826  # of a normal distribution


def robust_scale(rows: np.ndarray) -> np.ndarray:
    """Return each column's median absolute deviation, scaled as a normal sd; 0 only for a constant one."""
    scale = _SD_PER_MAD * scipy.stats.median_abs_deviation(rows, axis=0)
    for j in np.flatnonzero(scale == 0):
        # Most values are tied, as with counts that are mostly zero; the others still give a unit.
        gaps = np.abs(rows[:, j] - np.median(rows[:, j]))
        scale[j] = np.median(gaps[gaps > 0]) if gaps.any() else 0
    return scale


class RidgePath:
    """Ridge regressions of centred responses on a centred design, for any penalty, from one decomposition."""

    def __init__(self, design: np.ndarray, response: np.ndarray) -> None:
        if 2 * len(design) < design.shape[1]:  # far quicker, and the other directions get no slope anyway
            _, roots, axes = np.linalg.svd(design, full_matrices=False)
            values, self.vectors = roots**2, axes.T
        else:
            values, self.vectors = np.linalg.eigh(design.T @ design)
        self.design, self.values = design, np.maximum(values, 0)  # rounding may leave one below 0
        self.moments = self.vectors.T @ (design.T @ response)

    def slope(self, penalty: float | np.ndarray) -> np.ndarray:
        """Return the coefficients, for one penalty or one per response."""
        return self.vectors @ (1 / (self.values[:, None] + penalty) * self.moments)

    def leverage(self, penalty: float) -> np.ndarray:
        """Return the diagonal of the hat matrix."""
        return (self.design @ self.vectors) ** 2 @ (1 / (self.values + penalty))
