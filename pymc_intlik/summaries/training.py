"""Fits learned summaries and their training regions to simulations (Fearnhead and Prangle 2012)."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from .learned import Features, Ridge, SummaryRegression, TrainingRegion, fit_features, fit_ridge

MOST_PARAMETERS = 8  # that are predicted, as ABC cannot match many more summaries closely
_UNINFORMED = 0.97  # of a parameter's variance: if more is left unexplained, its prediction is only noise
_TAME_QUANTILE, _TAME, _FARTHEST = 0.98, 3.0, 5.0  # robust sds: a normal has 2.3 there; outliers are clipped
_KEEP = 0.2  # of the training set, by each region: enough to fit the next proposal
_SPREAD = 1.8  # of the predictions in the last region, in their errors: less leaves nothing to learn from
_LEFT_OUT = 0.2  # of predictions with that spread, by the smallest region
_NARROW_ENOUGH = 0.68  # a region that would keep more of the training set is not worth another round
_WORTHWHILE_GAIN = 1.1  # in `local_gain`, for one more round; a regression that suits the data gives about 1
_FOLDS = 5  # of a cross-validation, as features chosen on a few rows flatter those rows
_ROWS_PER_SUMMARY = 10  # with more, a row has too little say in its own prediction to need one
_CERTAIN = 3.0  # standard errors, as a small training set shows gains by chance
_LEAST_VARIANCE = 0.03  # of the predictions along a direction, in squared errors, for it to be narrowed
_NEAR_SHARE = 0.3  # of the training set, nearest the data, on which the errors are measured
_COLLINEAR_RIDGE = 0.002  # so that a quantity which is a function of the parameters leaves them invertible
_LEAST_SQUARE = 0.05  # of the mean squared error, added before its log, whose left tail would rule the fit
_VARIANCE_UNIT = 0.4  # a change in the log of the error variance that counts as distance 1: 20% in width


class Prediction(NamedTuple):
    """A prediction of the quantities of interest and the best informed parameters, from `residuals`."""

    residuals: Array
    features: Features
    design: Array  # the features of the residuals
    ridge: Ridge
    errors: Array  # cross-validated
    responses: Array
    n_quantities: int  # the first so many responses; 0 if none was named


def regress(quantities: list[Array], x: Array, residuals: Array) -> Prediction:
    """Regress the quantities and the parameters `x` on simulated less observed summaries."""
    columns, k = np.column_stack([*quantities, x]), len(quantities)
    # Normal scores tame heavy tails, but would stretch the edges of a column that is tame already.
    scale = robust_scale(columns)
    standard = (columns - np.median(columns, axis=0)) / np.where(scale > 0, scale, 1)
    tame = np.quantile(np.abs(standard), _TAME_QUANTILE, axis=0) < _TAME
    scores = special.ndtri(stats.rankdata(columns, axis=0) / (len(columns) + 1))
    responses = np.where(tame, standard.clip(-_FARTHEST, _FARTHEST), scores)
    features = fit_features(residuals, responses)
    design = features(residuals)
    ridge, errors = fit_ridge(design, responses)
    unexplained = (errors.var(axis=0) + 1e-300) / (responses.var(axis=0) + 1e-300)
    order = k + np.argsort(unexplained[k:], kind="stable")[:MOST_PARAMETERS]
    keep = [*range(k), *order[unexplained[order] < _UNINFORMED]] or [order[0]]
    ridge = Ridge(ridge.slope[:, keep], ridge.intercept[keep])
    return Prediction(residuals, features, design, ridge, errors[:, keep], responses[:, keep], k)


def fit_region(fit: Prediction) -> tuple[TrainingRegion, Array] | None:
    """Return a region around the data and the training rows in it; None if they are close enough already."""
    gaps = _gaps(fit)
    if len(gaps) < _ROWS_PER_SUMMARY * fit.residuals.shape[1]:
        # The fit would pick rows by their own parameters, and a run that stops returns those rows.
        fit = fit._replace(errors=_held_out_errors(fit.residuals, fit.responses))
        gaps = fit.responses - fit.errors - _observed(fit)
    # The unit is the regression's error, or less along a direction that it predicts poorly, as that may
    # only be because the data lie at the edge of the training set.
    whitening = _whitening(fit.errors, gaps)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(gaps @ whitening, rowvar=False)))
    useful = variances >= min(_LEAST_VARIANCE, variances[-1])
    whitening = whitening @ axes[:, useful] * np.maximum(1, _SPREAD / np.sqrt(variances[useful] + 1e-300))
    distance = np.linalg.norm(gaps @ whitening, axis=1)
    least = _SPREAD * np.sqrt(special.chdtri(useful.sum(), _LEFT_OUT))
    closest = float(np.quantile(distance, _KEEP))
    radius = max(closest, least)
    if (distance <= radius).mean() > _NARROW_ENOUGH:
        # The errors are as large as the predictions. That is the end only if the regression is not to blame.
        if local_gain(fit, distance <= closest).max() < _WORTHWHILE_GAIN:
            return None
        radius = closest
    ridge = Ridge(fit.ridge.slope @ whitening, (fit.ridge.intercept - _observed(fit)) @ whitening)
    return TrainingRegion(fit.features, ridge, radius), distance <= radius


def fit_summary(fit: Prediction, regressor: Any) -> SummaryRegression:
    """Return the learned summaries, by the user's own regressor if there is one."""
    k = fit.n_quantities or fit.responses.shape[1]
    design, at_data = fit.design, np.zeros_like(fit.residuals[:1])
    summary, errors = SummaryRegression(fit.features, fit.ridge, k, []), fit.errors[:, :k]
    if regressor is not None:
        # A flexible regressor flatters its own training set, so its errors are judged on other rows.
        split = 3 * len(design) // 4
        for j in range(k):
            summary.regressors.append(copy.deepcopy(regressor))
            summary.regressors[j].fit(design[:split], fit.responses[:split, j])
        design = design[split:]
        errors = fit.responses[split:, :k] - summary.predictions(design)[:, :k]
    predicted, observed = summary.predictions(design), summary.predictions(fit.features(at_data))
    summary.whitening = _whitening(errors, predicted[:, :k] - observed[:, :k])
    # With no quantity named, all informed parameters are summaries already, and they govern the spread.
    if fit.n_quantities:
        squares = errors**2
        spread, _ = fit_ridge(predicted, np.log(squares + _LEAST_SQUARE * squares.mean(axis=0) + 1e-300))
        summary.spread = Ridge(spread.slope / _VARIANCE_UNIT, spread.intercept / _VARIANCE_UNIT)
    near = _near(fit.errors, _gaps(fit))
    summary.origin, summary.error = summary(at_data)[0], _fitting_error(fit, near, k, regressor)
    if regressor is None:  # the gain is the ridge's, and a more flexible regressor may not share it
        summary.local_gain = float(local_gain(fit, near)[:k].max())
    return summary


def local_gain(fit: Prediction, near: Array) -> Array:
    """Return the factor by which each response's error on the `near` rows falls, if only they are fitted.

    Under a vague prior for a variance, most simulations are far noisier than the data. They rule the fit,
    which then misses a signal that is plain near the data. A gain that could be chance counts as none.
    """
    before, after = fit.errors[near] ** 2, _held_out_errors(fit.residuals[near], fit.responses[near]) ** 2
    saved = before - after
    certain = saved.mean(axis=0) > _CERTAIN * saved.std(axis=0) / np.sqrt(len(saved))
    return np.where(certain, np.sqrt(before.mean(axis=0) / (after.mean(axis=0) + 1e-300)), 1.0)


def _held_out_errors(residuals: Array, responses: Array) -> Array:
    """Return each row's error under features and a regression that were fitted without it."""
    errors, fold = np.empty_like(responses), np.arange(len(responses)) % _FOLDS
    for held_out in (fold == j for j in range(_FOLDS)):
        features = fit_features(residuals[~held_out], responses[~held_out])
        ridge, _ = fit_ridge(features(residuals[~held_out]), responses[~held_out])
        errors[held_out] = responses[held_out] - ridge.predict(features(residuals[held_out]))
    return errors


def _fitting_error(fit: Prediction, near: Array, k: int, regressor: Any) -> float:
    """Return by how many posterior sds other training data would move the summaries near the observed ones."""
    design, responses, halves = fit.design, fit.responses[:, :k], []
    for rows in (slice(0, None, 2), slice(1, None, 2)):
        halves.append(fit_ridge(design[rows], responses[rows])[0].predict(design[near]))
        for j in range(k) if regressor is not None else ():
            own = copy.deepcopy(regressor)
            own.fit(design[rows], responses[rows, j])
            halves[-1][:, j] = np.ravel(own.predict(design[near]))
    # Two fits to half the data each differ by twice the error of a fit to all of it.
    return float(
        np.max(np.std(halves[0] - halves[1], axis=0) / (2 * fit.errors[near, :k].std(axis=0) + 1e-300))
    )


def _observed(fit: Prediction) -> Array:
    """Return the predictions from the observed data."""
    return fit.ridge.predict(fit.features(np.zeros_like(fit.residuals[:1])))[0]


def _gaps(fit: Prediction) -> Array:
    """Return each training row's predictions less those from the observed data."""
    return fit.ridge.predict(fit.design) - _observed(fit)


def _near(errors: Array, gaps: Array) -> Array:
    """Mark the training rows whose predictions are nearest those of the data."""
    distance = np.linalg.norm(gaps / (robust_scale(errors) + 1e-9), axis=1)
    return distance <= np.quantile(distance, _NEAR_SHARE)


def _whitening(errors: Array, gaps: Array) -> Array:
    """Return the map to units of the regression's error, as it is near the observed data."""
    covariance = np.atleast_2d(np.cov(errors[_near(errors, gaps)], rowvar=False))
    ridge = _COLLINEAR_RIDGE if len(covariance) > 1 else 0
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(ridge * np.diag(covariance) + 1e-12))).T
