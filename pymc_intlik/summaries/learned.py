"""Learned summaries: the argument that asks for them, and the distance that they give to ABC."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .features import Features
from .regression import Ridge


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
        Copied for each quantity and fold, and given the standardised summaries and statistics of them. The default
        is ridge regression. The emulator uses it for every parameter.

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

    def distance(self, summaries: np.ndarray) -> np.ndarray:
        """Measure in units of the regression's error."""
        return np.linalg.norm(self.ridge.predict(self.features(summaries)), axis=1)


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

    def __call__(self, summaries: np.ndarray) -> np.ndarray:
        """Return the learned summaries less their observed values."""
        predicted = self.predictions(self.features(summaries))
        parts = [predicted[:, : self.n_quantities] @ self.whitening]
        if self.spread is not None:
            parts.append(self.spread.predict(predicted))
        return np.concatenate(parts, axis=1) - (0 if self.origin is None else self.origin)


@dataclass
class LearnedDistance:
    """The training regions and the summary. Without a summary, whatever is in all of them is at distance 0."""

    regions: list[TrainingRegion] = field(default_factory=list)
    summary: SummaryRegression | None = None

    # Whether they are given the summaries less the observed ones, as before version 6. That would round ties apart.
    takes_residuals: bool = True

    def offset(self, observed: np.ndarray) -> np.ndarray:
        """Return what is taken from the summaries before they are measured."""
        return observed * self.takes_residuals

    def measure(self, summaries: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows within `tolerance` and the regions, their distances, and their learned or given summaries."""
        reduced = summaries if self.summary is None else self.summary(summaries)
        distance = np.zeros(len(reduced)) if self.summary is None else np.linalg.norm(reduced, axis=1)
        rows = np.flatnonzero(distance <= tolerance)
        for region in reversed(self.regions):  # narrowest first, so that the others see few rows
            rows = rows[region.distance(summaries[rows]) <= region.radius]
        return rows, distance[rows], reduced[rows]
