"""The default regression of parameters on summaries: robust features, then ridge."""

from dataclasses import dataclass

import numpy as np

from .._utils.regression import RidgePath, robust_scale

_MAX_COLUMNS = 1024  # of a regression, whose time grows as their square
# Summaries for principal components: fewer need none, and more are too slow.
_MIN_ROTATED, _MAX_ROTATED = 8, 256
_LINEAR = 3.0  # robust sds, which leaves a normal summary as it is
_PENALTIES = np.logspace(-7, 3, 21)  # per row, from none to overwhelming
_LEAST_FREE = 0.05  # of the degrees of freedom; a fit that leaves fewer has too few to measure its error


def _squash(standard: np.ndarray) -> np.ndarray:
    """Keep standardised values as they are within a few units and take logs beyond, in place."""
    far = np.abs(standard) > _LINEAR
    standard[far] = np.copysign(_LINEAR * (1 + np.log(np.abs(standard[far]) / _LINEAR)), standard[far])
    return standard


@dataclass
class Features:
    """Standardised summaries with their tails pulled in, and logs of sums of squares.

    The sums of squares, of all but the first 0, 1, 2, 4, ... principal components, give
    a linear model access to variances.
    """

    centre: np.ndarray
    scale: np.ndarray
    rotation: np.ndarray | None
    bands: np.ndarray  # where each sum of squares starts
    chosen: np.ndarray | None  # of a very long vector, the columns kept beside its block means

    def __call__(self, summaries: np.ndarray) -> np.ndarray:
        """Return one row of features per row of summaries; the sums of squares come last."""
        with np.errstate(over="ignore"):
            standard = summaries - self.centre
            standard /= self.scale
        np.clip(standard, -1e140, 1e140, out=standard)
        if self.rotation is None:
            energy = np.log(np.einsum("ij,ij->i", standard, standard) + 1e-12)[:, None]
        else:
            by_band = np.add.reduceat((standard @ self.rotation) ** 2, self.bands, axis=1)
            energy = np.log(np.cumsum(by_band[:, ::-1], axis=1) + 1e-300)
        linear = _squash(standard)
        return np.concatenate([shortened(linear, self.chosen), energy], axis=1)


def strongest_columns(linear: np.ndarray, responses: np.ndarray) -> np.ndarray | None:
    """List the columns that go best with a response; None if they are few enough to use them all."""
    if linear.shape[1] <= _MAX_COLUMNS:
        return None
    covariance = np.abs((linear - linear.mean(axis=0)).T @ responses).max(axis=1)
    strength = covariance / (linear.std(axis=0) + 1e-300)
    return np.sort(np.argsort(-strength)[: _MAX_COLUMNS // 2])


def shortened(linear: np.ndarray, chosen: np.ndarray | None) -> np.ndarray:
    """Return the `chosen` columns and the sums of blocks of all; with none chosen, the columns as they are."""
    if chosen is None:
        return linear
    starts = np.linspace(0, linear.shape[1], _MAX_COLUMNS // 2, endpoint=False).astype(int)
    return np.concatenate([linear[:, chosen], np.add.reduceat(linear, starts, axis=1)], axis=1)


def fit_features(summaries: np.ndarray, responses: np.ndarray | None = None) -> Features:
    """Choose the features from training simulations. Without `responses`, a very long vector is not shortened."""
    sample, width = summaries[:2000], summaries.shape[1]
    scale = robust_scale(sample)
    features = Features(np.median(sample, axis=0), np.where(scale > 0, scale, 1), None, np.array([0]), None)
    if width > _MAX_COLUMNS and responses is not None:
        features.chosen = strongest_columns(features(summaries)[:, :width], responses)
    elif _MIN_ROTATED <= width <= _MAX_ROTATED:
        standard = ((summaries - features.centre) / features.scale).clip(-1e140, 1e140)
        # Directions only, so that a few enormous data sets do not decide the components.
        standard /= np.linalg.norm(standard, axis=1, keepdims=True) + 1e-300
        values, vectors = np.linalg.eigh(standard.T @ standard)
        features.rotation = vectors[:, values > 1e-12 * values[-1]][:, ::-1] if values[-1] > 0 else vectors
        rank = features.rotation.shape[1]
        features.bands = np.array([0, *[2**k for k in range(8) if 2**k <= rank / 2]])
    return features


@dataclass
class Ridge:
    """A linear prediction of several responses."""

    slope: np.ndarray
    intercept: np.ndarray

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Return one column per response."""
        return features @ self.slope + self.intercept


def fit_ridge(features: np.ndarray, responses: np.ndarray) -> tuple[Ridge, np.ndarray]:
    """Fit each response with the penalty that generalised cross-validation prefers; return the fit and its errors."""
    n, mean, spread = len(features), features.mean(axis=0), features.std(axis=0)
    spread[spread <= 1e-12 * np.abs(mean)] = np.inf
    design, response = features - mean, responses - responses.mean(axis=0)
    design /= spread
    path = RidgePath(design, response)
    shrink = 1 / (path.values + n * _PENALTIES[:, None])
    free = 1 - (shrink @ path.values + 1) / n
    squares = (response**2).sum(axis=0) - (shrink * (2 - shrink * path.values)) @ path.moments**2
    score = np.maximum(squares, 0) / np.maximum(free, _LEAST_FREE)[:, None] ** 2
    score[free < _LEAST_FREE] = np.inf
    best = np.argmin(score, axis=0)
    slope = path.slope(n * _PENALTIES[best])
    errors = (response - design @ slope) / free[best]
    slope /= spread[:, None]
    return Ridge(slope, responses.mean(axis=0) - mean @ slope), errors
