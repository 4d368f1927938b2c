"""Learns summaries from pilot simulations (Fearnhead and Prangle 2012), narrowing in on the data by rounds."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..samplers.measure import Metric
from ..samplers.particles import Particles, join, robust_scale
from ..samplers.proposal import Proposal, importance_batch
from ..samplers.proposal_fit import fit_proposal
from .learned import Gate, LearnedDistance, Summary
from .regression import Ridge, fit_features, fit_ridge

if TYPE_CHECKING:
    from ..samplers.run import Run

_MAX_PARAMETERS = 8  # that a gate or an untargeted summary predicts
_MAX_GATES = 16
_KEEP = 0.2  # of the training set, by each gate
_SPREAD = 1.8  # of the predictions within the last gate, in units of their error
_VARIANCE_UNIT = 0.4  # a change in the log of the error variance that counts as distance 1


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
    """

    var: Any = None
    regressor: Any = None


def as_request(summaries: Any) -> LearnedSummaries | None:
    """Interpret the `summaries` argument."""
    if summaries is None:
        return None
    if isinstance(summaries, str) and summaries == "learn":
        return LearnedSummaries()
    request = summaries if isinstance(summaries, LearnedSummaries) else LearnedSummaries(regressor=summaries)
    own = request.regressor
    if own is not None and (isinstance(own, type) or not (hasattr(own, "fit") and hasattr(own, "predict"))):
        raise ValueError(
            f'summaries must be None, "learn", a LearnedSummaries, or a regressor object with fit and predict, '
            f"not {own!r}. A summary function of your own goes in pm.Simulator(sum_stat=...)."
        )
    return request


@dataclass
class Learner:
    """The state of the learning phase. Its simulations are never reused for inference."""

    round_size: int
    final_size: int
    allowance: float  # simulations that narrowing may spend
    distance: LearnedDistance = field(default_factory=LearnedDistance)
    proposal: Proposal | None = None
    parts: list[Particles] = field(default_factory=list)
    nearest: Particles | None = None  # a few draws within all the gates
    cost: int = 0
    spent: int = 0
    narrowing: bool = True
    forecast: float = 0.0
    status: str = ""

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch."""
        return partial(importance_batch, size, self.proposal, Metric(learned=self.distance), np.inf, 0.0)

    def absorb(self, particles: Particles, size: int) -> bool:
        """Take a batch's result."""
        self.parts.append(particles)
        self.cost += size
        return False

    def plan(self, run: "Run") -> int | None:
        """Return the size of the next round, after fitting a gate or the summary if there is enough to train on."""
        if self.distance.summary is not None:
            return None
        have = sum(map(len, self.parts))
        rate = max(have, 3) / max(self.cost, 3)
        if have >= 0.95 * (self.round_size if self.narrowing else self.final_size):
            training = join(self.parts)
            if not self.narrowing:
                self.distance = LearnedDistance(self.distance.gates, _fit_summary(run, training))
                self.parts, self.nearest, self.spent = [], training[:500], run.tally.simulations
                return None
            narrowed = self._narrow(run, training)
            affordable = len(self.distance.gates) < _MAX_GATES and run.tally.simulations < self.allowance
            self.narrowing, have = narrowed and affordable and rate > 0.03, 0 if narrowed else have
        self.forecast = (self.final_size + self.round_size * self.narrowing - have) / rate
        self.status = f"learning summaries, round {len(self.distance.gates) + 1}"
        wanted = ((self.round_size if self.narrowing else self.final_size) - have) / rate
        return int(max(min(wanted, 4 * max(self.cost, self.round_size)), 64))

    def sample(self) -> Particles | None:
        """Return draws within the gates, for the misfit check or as the result of a run that stopped here."""
        return self.nearest if self.nearest is not None or not self.parts else join(self.parts)

    def _narrow(self, run: "Run", training: Particles) -> bool:
        """Add a gate around the data, unless the training set is already close about them; tell which."""
        features, ridge, errors, _, _ = _regress(run, training)
        observed = ridge.predict(features(np.zeros((1, training.residuals.shape[1]))))[0]
        gaps = ridge.predict(features(training.residuals)) - observed
        # The unit is the regression's error, or less along a direction that it predicts poorly, as that may
        # only be because the data lie at the edge of the training set.
        whitening = _whitening(errors, gaps)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(gaps @ whitening, rowvar=False)))
        useful = variances >= min(0.03, variances[-1])
        whitening = whitening @ axes[:, useful] * np.maximum(1, _SPREAD / np.sqrt(variances[useful] + 1e-300))
        reach = np.linalg.norm(gaps @ whitening, axis=1)
        # Any tighter, and there would be no variation left to learn from.
        least = _SPREAD * np.sqrt(special.chdtri(useful.sum(), 0.2))
        radius = max(float(np.quantile(reach, _KEEP)), least)
        self.nearest = training[:500]
        if (reach <= radius).mean() > 0.68:
            return False
        gate = Gate(
            features, Ridge(ridge.slope @ whitening, (ridge.intercept - observed) @ whitening), radius
        )
        inside = training[reach <= radius]
        self.distance, self.nearest = LearnedDistance([*self.distance.gates, gate]), inside[:500]
        self.proposal = fit_proposal(run.problem.prior, inside.x, inside.weights(0), run.rng())
        self.parts, self.cost = [], 0
        return True


def start_learner(n_summaries: int, budget: float) -> Learner:
    """Size the training sets to the number of summaries, the budget and a gigabyte of memory."""
    most = min(budget / 10, 2**25 / n_summaries)
    return Learner(int(max(100, min(4000, most / 3))), int(max(200, min(20_000, most))), 0.3 * budget)


def _scores(columns: np.ndarray) -> np.ndarray:
    """Replace each column by its normal scores, so that heavy tails cannot dominate a regression."""
    ordered = np.sort(columns, axis=0)
    ranks = [
        np.searchsorted(o, c, "left") + np.searchsorted(o, c, "right")
        for o, c in zip(ordered.T, columns.T, strict=True)
    ]
    return special.ndtri((np.transpose(ranks) + 1) / (2 * len(columns) + 2))


def _regress(run: "Run", training: Particles) -> tuple[Any, Ridge, np.ndarray, np.ndarray, int]:
    """Predict the quantities of interest and the best informed parameters.

    Returns the features, the fit, its cross-validated errors, the targets, and how many are of interest.
    """
    values = run.problem.prior.unflatten(training.x)
    wanted = [quantity(values) for quantity in run.quantities]
    columns = np.column_stack([*wanted, training.x])
    # Scores would stretch the edges of a column that is tame already, and that would pass for a larger error.
    scale = robust_scale(columns)
    standard = (columns - np.median(columns, axis=0)) / np.where(scale > 0, scale, 1)
    targets = np.where(
        np.quantile(np.abs(standard), 0.98, axis=0) < 3, standard.clip(-5, 5), _scores(columns)
    )
    features = fit_features(training.residuals, targets)
    ridge, errors = fit_ridge(features(training.residuals), targets)
    unexplained = (errors.var(axis=0) + 1e-300) / (targets.var(axis=0) + 1e-300)
    order = len(wanted) + np.argsort(unexplained[len(wanted) :], kind="stable")[:_MAX_PARAMETERS]
    keep = [*range(len(wanted)), *order[unexplained[order] < 0.97]] or [order[0]]
    ridge = Ridge(ridge.slope[:, keep], ridge.intercept[keep])
    return features, ridge, errors[:, keep], targets[:, keep], len(wanted) or len(keep)


def _whitening(errors: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return the map to units of the regression's error, as it is near the observed data."""
    nearness = np.linalg.norm(gaps / (robust_scale(errors) + 1e-9), axis=1)
    near = errors[nearness <= np.quantile(nearness, 0.3)]
    covariance = np.atleast_2d(np.cov(near, rowvar=False))
    # A quantity that is a function of the other targets must not make this singular.
    covariance += np.diag(0.002 * np.diag(covariance) * (len(covariance) > 1) + 1e-12)
    return np.linalg.inv(np.linalg.cholesky(covariance)).T


def _fit_summary(run: "Run", training: Particles) -> Summary:
    features, ridge, errors, targets, k = _regress(run, training)
    design, nothing = features(training.residuals), np.zeros((1, training.residuals.shape[1]))
    summary, errors = Summary(features, ridge, k, []), errors[:, :k]
    if run.regressor is not None:
        # A flexible regressor flatters its own training set, so its errors are judged on other rows.
        split = 3 * len(design) // 4
        for j in range(k):
            summary.regressors.append(copy.deepcopy(run.regressor))
            summary.regressors[j].fit(design[:split], targets[:split, j])
        design = design[split:]
        errors = targets[split:, :k] - summary.predictions(design)[:, :k]
    predicted = summary.predictions(design)
    summary.whitening = _whitening(errors, predicted[:, :k] - summary.predictions(features(nothing))[:, :k])
    if run.quantities:
        # Otherwise all informed parameters are summaries already, and they govern the spread.
        squares = errors**2
        fit, _ = fit_ridge(predicted, np.log(squares + 0.05 * squares.mean(axis=0) + 1e-300))
        summary.spread = Ridge(fit.slope / _VARIANCE_UNIT, fit.intercept / _VARIANCE_UNIT)
    summary.origin = summary(nothing)[0]
    return summary
