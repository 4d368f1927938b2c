"""Learned summaries: the argument that asks for them, robust features with a ridge regression, and their distance."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.numerics import RidgePath, robust_scale

_MAX_COLUMNS = 1024  # of a regression, whose time grows as their square
# Summaries for principal components: fewer need none, and more are too slow.
_MIN_ROTATED, _MAX_ROTATED = 8, 256
_LINEAR = 3.0  # robust sds, which leaves a normal summary as it is
_PENALTIES = np.logspace(-7, 3, 21)  # per row, from none to overwhelming
_LEAST_FREE = 0.05  # of the degrees of freedom; a fit that leaves fewer has too few to measure its error


@dataclass(frozen=True)
class LearnedSummaries:
    """A request for learned summaries, to pass as ``summaries=``.

    ``summaries="learn"`` stands for ``LearnedSummaries()``, and a bare regressor for
    ``LearnedSummaries(regressor=...)``. The distance is then in posterior standard deviations.

    Parameters
    ----------
    var : str, callable or list of them, optional
        The quantities of interest, as for `integrated_likelihood`. `fit_likelihood` uses its own; otherwise
        the default is the parameters that the data inform best, at most eight.
    regressor : object with ``fit(X, y)`` and ``predict(X)``, optional
        Copied once per quantity, and given the standardised summaries. The default is ridge regression.

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_smc_abc(500, summaries=il.LearnedSummaries("ratio"), **options)
    >>> trace.sample_stats.attrs["summaries"]
    'learned'
    """

    var: Any = None
    regressor: Any = None


def as_request(summaries: Any, var: Any = None) -> LearnedSummaries | None:
    """Interpret the `summaries` argument; `var` is the quantity to learn for unless it names its own."""
    if summaries is None:
        return None
    if isinstance(summaries, str) and summaries == "learn":
        return LearnedSummaries(var)
    request = summaries if isinstance(summaries, LearnedSummaries) else LearnedSummaries(regressor=summaries)
    own = request.regressor
    if own is not None and (isinstance(own, type) or not (hasattr(own, "fit") and hasattr(own, "predict"))):
        raise ValueError(
            f'summaries must be None, "learn", a LearnedSummaries, or a regressor object with fit and predict, '
            f"not {own!r}. A summary function of your own goes in pm.Simulator(sum_stat=...)."
        )
    return replace(request, var=var) if request.var is None else request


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


@dataclass
class TrainingRegion:
    """The simulations whose predicted parameters are near those predicted from the data.

    A regression is only good near its training set. Cutting the prior down to that region would change the
    prior of the nuisance parameters, and so the curve. A training region looks at simulated data alone,
    so it is just one more ABC condition, and the prior stays whole.
    """

    features: Features
    ridge: Ridge  # whitened, and zero at the observed data
    radius: float

    def distance(self, residuals: np.ndarray) -> np.ndarray:
        """Measure in units of the regression's error."""
        return np.linalg.norm(self.ridge.predict(self.features(residuals)), axis=1)


@dataclass
class SummaryRegression:
    """The predicted quantities of interest, and the predicted size of their errors."""

    features: Features
    ridge: Ridge  # predicts the quantities, then the parameters that the data inform
    n_quantities: int
    regressors: list[Any]  # the user's own, one per quantity, in place of the ridge for those
    spread: Ridge | None = None
    whitening: np.ndarray | None = None
    origin: np.ndarray | None = None
    error: float = 0.05  # of the fit itself, in posterior sds; the default is typical, for files that lack it
    local_gain: float = 1.0  # how many times smaller the errors near the data are, if fitted there alone

    def predictions(self, features: np.ndarray) -> np.ndarray:
        """Return the predictions, followed by the log sums of squares, which also govern the spread."""
        predicted = self.ridge.predict(features)
        for j, regressor in enumerate(self.regressors):
            predicted[:, j] = np.ravel(regressor.predict(features))
        return np.concatenate([predicted, features[:, -len(self.features.bands) :]], axis=1)

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        """Return the learned summaries less their observed values."""
        predicted = self.predictions(self.features(residuals))
        parts = [predicted[:, : self.n_quantities] @ self.whitening]
        if self.spread is not None:
            parts.append(self.spread.predict(predicted))
        return np.concatenate(parts, axis=1) - (0 if self.origin is None else self.origin)


@dataclass
class LearnedDistance:
    """The training regions and the summary. Without a summary, whatever is in all of them is at distance 0."""

    regions: list[TrainingRegion] = field(default_factory=list)
    summary: SummaryRegression | None = None

    def measure(self, residuals: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows within `tolerance` and the regions, their distances, and their residuals."""
        reduced = residuals if self.summary is None else self.summary(residuals)
        distance = np.zeros(len(reduced)) if self.summary is None else np.linalg.norm(reduced, axis=1)
        rows = np.flatnonzero(distance <= tolerance)
        for region in reversed(self.regions):  # narrowest first, so that the others see few rows
            rows = rows[region.distance(residuals[rows]) <= region.radius]
        return rows, distance[rows], reduced[rows]
