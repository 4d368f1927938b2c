"""Fits learned summaries and their training regions to simulations (Fearnhead and Prangle 2012)."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._utils.numerics import rank_scores, robust_scale
from .._utils.validation import Array
from .learned import SummaryRegression, TrainingRegion
from .prediction import Prediction, Recipe, predicted
from .regression import Ridge, mean_of, ridge_fits

MOST_PARAMETERS = 8  # that are predicted, as ABC cannot match many more summaries closely
_UNINFORMED = 0.97  # of a parameter's variance: if more is left unexplained, its prediction is only noise
_TAME_QUANTILE, _TAME, _FARTHEST = 0.98, 3.0, 5.0  # robust sds: a normal has 2.3 there; outliers are clipped
_KEEP = 0.2  # of the training set, by each region: enough to fit the next proposal
_SPREAD = 1.8  # of the predictions in the last region, in their errors: less leaves nothing to learn from
_LEFT_OUT = 0.2  # of predictions with that spread, by the smallest region
_NARROW_ENOUGH = 0.68  # a region that would keep more of the training set is not worth another round
_WORTHWHILE_GAIN = 1.1  # in `local_gain`, for one more round; a regression that suits the data gives about 1
_CERTAIN = 3.0  # standard errors, as a small training set shows gains by chance
_LEAST_VARIANCE = 0.03  # of the predictions along a direction, in squared errors, for it to be narrowed
_NEAR_SHARE = 0.3  # of the training set, nearest the data, on which the errors are measured
_COLLINEAR_RIDGE = 0.002  # so that a quantity which is a function of the parameters leaves them invertible
_LEAST_SQUARE = 0.05  # of the mean squared error, added before its log, whose left tail would rule the fit
_VARIANCE_UNIT = 0.4  # a change in the log of the error variance that counts as distance 1: 20% in width


class TrainingSet(NamedTuple):
    """Simulations, and their prediction of the quantities of interest and the best informed parameters."""

    summaries: Array
    observed: Array
    responses: Array
    n_quantities: int  # the first so many responses; 0 if none was named
    recipe: Recipe
    fit: Prediction

    @property
    def errors(self) -> Array:
        """Those of the predictions, which are cross-validated."""
        return self.responses - self.fit.simulated

    @property
    def gaps(self) -> Array:
        """Each simulation's predictions less those from the observed data."""
        return self.fit.simulated - self.fit.observed


def regress(
    quantities: list[Array], x: Array, summaries: Array, observed: Array, recipe: Recipe
) -> TrainingSet:
    """Regress the quantities and the parameters `x` on the summaries."""
    columns, k = np.column_stack([*quantities, x]), len(quantities)
    # Normal scores tame heavy tails, but would stretch the edges of a column that is tame already.
    scale = robust_scale(columns)
    standard = (columns - np.median(columns, axis=0)) / np.where(scale > 0, scale, 1)
    tame = np.quantile(np.abs(standard), _TAME_QUANTILE, axis=0) < _TAME
    responses = np.where(tame, standard.clip(-_FARTHEST, _FARTHEST), rank_scores(columns))
    fit = predicted(summaries, observed, responses, recipe)
    unexplained = ((responses - fit.simulated).var(axis=0) + 1e-300) / (responses.var(axis=0) + 1e-300)
    order = k + np.argsort(unexplained[k:], kind="stable")[:MOST_PARAMETERS]
    keep = [*range(k), *order[unexplained[order] < _UNINFORMED]] or [order[0]]
    return TrainingSet(summaries, observed, responses[:, keep], k, recipe, fit.of_responses(keep))


def fit_region(training: TrainingSet) -> tuple[TrainingRegion, Array] | None:
    """Return a region around the data and the training rows in it; None if they are close enough already."""
    gaps, fit = training.gaps, training.fit
    # The unit is the regression's error, or less along a direction that it predicts poorly, as that may
    # only be because the data lie at the edge of the training set.
    whitening = _whitening(training.errors, gaps)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(gaps @ whitening, rowvar=False)))
    useful = variances >= min(_LEAST_VARIANCE, variances[-1])
    whitening = whitening @ axes[:, useful] * np.maximum(1, _SPREAD / np.sqrt(variances[useful] + 1e-300))
    distance = np.linalg.norm(gaps @ whitening, axis=1)
    least = _SPREAD * np.sqrt(special.chdtri(useful.sum(), _LEFT_OUT))
    closest = float(np.quantile(distance, _KEEP))
    radius = max(closest, least)
    if (distance <= radius).mean() > _NARROW_ENOUGH:
        # The errors are as large as the predictions. That is the end only if the regression is not to blame.
        if local_gain(training, distance <= closest).max() < _WORTHWHILE_GAIN:
            return None
        radius = closest
    ridge = Ridge(fit.ridge.slope @ whitening, (fit.ridge.intercept - fit.observed) @ whitening)
    return TrainingRegion(fit.features, ridge, radius), distance <= radius


def fit_summary(training: TrainingSet, regressor: Any) -> SummaryRegression:
    """Return the learned summaries, by the user's own regressor if there is one."""
    k, fit = training.n_quantities or training.responses.shape[1], training.fit
    near = _near(training.errors, training.gaps)
    if regressor is not None:
        recipe = replace(training.recipe, regressor=regressor)
        fit = predicted(training.summaries, training.observed, training.responses, recipe, k)
        training = training._replace(fit=fit)
    summary, errors = SummaryRegression(fit.features, fit.ridge, k, fit.regressors), training.errors[:, :k]
    summary.whitening = _whitening(errors, training.gaps[:, :k])
    # With no quantity named, all informed parameters are summaries already, and they govern the spread.
    if training.n_quantities:
        squares, given = errors**2, np.hstack([fit.simulated, fit.design[:, -len(fit.features.bands) :]])
        logs = np.log(squares + _LEAST_SQUARE * squares.mean(axis=0) + 1e-300)
        spread = mean_of(ridge_fits(given, np.zeros(given.shape[1], int), logs))
        summary.spread = Ridge(spread.slope / _VARIANCE_UNIT, spread.intercept / _VARIANCE_UNIT)
    summary.origin, summary.error = (
        summary(training.observed[None])[0],
        float(np.sqrt(fit.variance[:k].max())),
    )
    if regressor is None:  # the gain is the ridge's, and a more flexible regressor may not share it
        summary.local_gain = float(local_gain(training, near)[:k].max())
    return summary


def local_gain(training: TrainingSet, near: Array) -> Array:
    """Return the factor by which each response's error on the `near` rows falls, if only they are fitted.

    Under a vague prior for a variance, most simulations are far noisier than the data. They rule the fit,
    which then misses a signal that is plain near the data. A gain that could be chance counts as none.
    """
    responses, recipe = training.responses[near], replace(training.recipe, rough=True)
    alone = predicted(training.summaries[near], training.observed, responses, recipe)
    before, after = training.errors[near] ** 2, (responses - alone.simulated) ** 2
    saved = before - after
    certain = saved.mean(axis=0) > _CERTAIN * saved.std(axis=0) / np.sqrt(len(saved))
    return np.where(certain, np.sqrt(before.mean(axis=0) / (after.mean(axis=0) + 1e-300)), 1.0)


def _near(errors: Array, gaps: Array) -> Array:
    """Mark the training rows whose predictions are nearest those of the data."""
    distance = np.linalg.norm(gaps / (robust_scale(errors) + 1e-9), axis=1)
    return distance <= np.quantile(distance, _NEAR_SHARE)


def _whitening(errors: Array, gaps: Array) -> Array:
    """Return the map to units of the regression's error, as it is near the observed data."""
    covariance = np.atleast_2d(np.cov(errors[_near(errors, gaps)], rowvar=False))
    ridge = _COLLINEAR_RIDGE if len(covariance) > 1 else 0
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(ridge * np.diag(covariance) + 1e-12))).T
