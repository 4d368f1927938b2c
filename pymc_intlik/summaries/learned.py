"""A distance made of learned summaries."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .features import Features, Ridge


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
