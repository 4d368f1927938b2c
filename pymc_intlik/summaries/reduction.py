"""The summaries that are emulated: the model's own, or a few predictions of the parameters from a long vector."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special, stats

from .._utils.numerics import RidgePath, robust_scale
from .._utils.validation import Array
from .learned import fit_features, shortened, strongest_columns

# Each link of the chain adds time and error. So many are always kept, and never more than so many.
_ALWAYS_KEPT, _MOST_KEPT = 20, 40
# Of a summary's variance: with less left beside the earlier ones, it is a copy of them but for rounding.
_REDUNDANT = 1e-10
_WAVES = (4, 8, 16, 32, 64)  # numbers of cosines along a long vector that are tried in its place
_PENALTIES = np.logspace(-7, 2, 10)  # per row, from none to overwhelming
# Of a parameter's variance, that a prediction must explain on held-out rows; chance alone gives less.
_USEFUL = 0.02
_MOST_CROSSED = 12  # predictions whose products are used to compare two reductions
_FOLDS = 5  # more would each leave out fewer simulations, but each takes a decomposition
_CLEAR_LOSS = 0.05  # of a parameter's log variance; two reductions that see the same differ by less
_LEAST_NOISE = 1e-3  # of the median column's variance
# Of a summary's size: a smaller spread is rounding in its last two digits.
_ROUNDING = 1e-14


@dataclass
class Reduced:
    """Summaries with a row per simulation, and the observed ones."""

    summaries: Array
    observed: Array
    columns: Array | None  # of the model's summaries; None for predictions
    error: float = 0.0  # of the predictions at the observed data, in posterior standard deviations


def reduced(summaries: Array, observed: Array, parameters: Array, learn: bool) -> Reduced:
    """Keep the summaries that add something to those before them, or `learn` a few, as must be done for many."""
    width = summaries.shape[1]
    if learn or width > np.clip(2 * parameters.shape[1], _ALWAYS_KEPT, _MOST_KEPT):
        return _predictions(summaries, observed, parameters)
    columns = _independent(summaries)
    return Reduced(summaries[:, columns], observed[columns], columns)


def _independent(summaries: Array) -> Array:
    """List the columns that vary, and are neither linear in the earlier ones nor a monotone map of one.

    To drop one wrongly cannot narrow a curve, which is then that of the other summaries.
    """
    sample = summaries[:: len(summaries) // 2000 + 1]
    scale = robust_scale(sample)
    varying = np.flatnonzero(scale > _ROUNDING * np.abs(np.median(sample, axis=0)))
    standard = (sample[:, varying] - np.median(sample[:, varying], axis=0)) / scale[varying]
    standard = np.column_stack([np.ones(len(sample)), standard.clip(-1e100, 1e100)])  # against overflow
    standard /= np.linalg.norm(standard, axis=1, keepdims=True)  # so that a few enormous rows do not decide
    ranks, kept = stats.rankdata(sample[:, varying], axis=0), list[int]()
    for j, column in enumerate(standard.T[1:]):
        earlier = standard[:, [0, *(i + 1 for i in kept)]]
        left = column - earlier @ np.linalg.lstsq(earlier, column)[0]
        same_order = any(
            np.ptp(ranks[:, j] - ranks[:, i]) * np.ptp(ranks[:, j] + ranks[:, i]) == 0 for i in kept
        )
        if left @ left > _REDUNDANT * column @ column and not same_order:
            kept.append(j)
    return varying[kept]


def _predictions(summaries: Array, observed: Array, parameters: Array) -> Reduced:
    """Predict the parameters in two ways, and keep the way that tells more about them.

    A simulation must be treated just as the data are, or its prediction would be better than theirs and the curve
    too narrow. So the features are made from both alike, and no fit sees the parameters of a row that it predicts.
    """
    scores = special.ndtri((stats.rankdata(parameters, axis=0) - 0.5) / len(summaries))
    together = np.vstack([observed, summaries])
    features = fit_features(together)
    linear, energy = np.hsplit(features(together), [summaries.shape[1]])
    predictions, variances = _by_ridge(linear, energy, features.scale, scores)
    sums, of_sums = _weighted_sums(linear, scores)
    by_ridge = _left_unexplained(predictions[1:], scores)
    # Sums cannot see a spread, so a parameter that they clearly miss keeps its prediction.
    missed = _left_unexplained(sums[1:], scores) > by_ridge + _CLEAR_LOSS
    missed |= _share_left(sums[1:], scores) > 1 - _USEFUL
    sums[:, missed], of_sums[missed] = predictions[:, missed], variances[missed]
    if _left_unexplained(sums[1:], scores).sum() < by_ridge.sum():
        predictions, variances = sums, of_sums

    left = _share_left(predictions[1:], scores)
    best = np.argsort(left, kind="stable")[: min(np.sum(left < 1 - _USEFUL), _MOST_KEPT)]
    if not len(best):
        return Reduced(predictions[1:, best], predictions[0, best], None)
    best = best[_independent(predictions[1:, best])]
    return Reduced(
        predictions[1:, best], predictions[0, best], None, float(np.sqrt(np.median(variances[best])))
    )


def _share_left(predictions: Array, scores: Array) -> Array:
    """Return each prediction's squared error over its parameter's variance; 1 for a constant."""
    return (np.mean((predictions - scores) ** 2, axis=0) + 1e-20) / (scores.var(axis=0) + 1e-20)


def _left_unexplained(predictions: Array, scores: Array) -> Array:
    """Return the log of each parameter's variance given a quadratic function of all the predictions.

    The emulator undoes any curvature, so a reduction must get no credit for merely being straighter.
    """
    standard = predictions / (predictions.std(axis=0) + 1e-100)
    crossed = standard[:, np.argsort(_share_left(predictions, scores))[:_MOST_CROSSED]]
    first, second = np.triu_indices(crossed.shape[1])
    terms = np.column_stack([np.ones(len(scores)), standard, crossed[:, first] * crossed[:, second]])
    residuals = scores - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ scores)[0]
    return np.log(residuals.var(axis=0) + 1e-100)


def _by_ridge(linear: Array, energy: Array, scale: Array, scores: Array) -> tuple[Array, Array]:
    """Return each parameter's best predictions by ridge regression, and the variance of the data's over the noise's."""
    # A series or a sorted sample may be told by its slow waves, which take far fewer coefficients.
    waves = fft.dct(linear * scale / np.median(scale), axis=1)
    choices = [linear, *(waves[:, :count] for count in _WAVES if count < linear.shape[1] / 2)]
    predictions = np.zeros((len(linear), scores.shape[1]))
    least, variances = np.full((2, scores.shape[1]), np.inf)
    for columns in choices:
        for fitted, variance in zip(*_cross_fitted(columns, energy, scores), strict=True):
            # The data may be unusual in just those columns whose coefficients are noise.
            error = np.mean((fitted[1:] - scores) ** 2, axis=0) * (1 + min(variance, 1))
            better = error < least
            predictions[:, better] = fitted[:, better]
            least[better], variances[better] = error[better], variance
    return predictions, variances


def _weighted_sums(columns: Array, scores: Array) -> tuple[Array, Array]:
    """Return the same from a regression of each column on the parameters.

    Weights of slope over noise give the sufficient statistics where the values are independent given the parameters,
    as trials are. They are then known far better than the coefficients of a regression on all the columns.
    """
    folds, design = np.arange(len(scores)) % _FOLDS, np.column_stack([np.ones(len(scores)), scores])
    fitted, variances = np.zeros((len(columns), scores.shape[1])), np.zeros(scores.shape[1])
    for fold in range(_FOLDS):
        known = folds != fold
        gaps = columns - columns[1:][known].mean(axis=0)
        inverse = np.linalg.pinv(design[known].T @ design[known])
        slopes = inverse @ design[known].T @ gaps[1:][known]
        noise = np.mean((gaps[1:][known] - design[known] @ slopes) ** 2, axis=0)
        # A constant column says nothing, and one that hardly ever varies must not decide alone.
        varies = np.ptp(gaps[1:][known], axis=0) > 0
        floor = _LEAST_NOISE * np.median(noise[varies]) + 1e-100 if varies.any() else 0
        noise = np.where(varies, np.maximum(noise, floor), np.inf)
        sums = gaps @ (slopes[1:] / noise).T
        coefficients = np.linalg.lstsq(sums[1:][known], scores[known])[0]
        own = sums @ coefficients
        fitted[0] += own[0] / _FOLDS
        fitted[1:][~known] = own[1:][~known]
        of_slopes = np.sum(gaps[0] ** 2 / noise) * np.diag(coefficients.T @ inverse[1:, 1:] @ coefficients)
        variances += of_slopes * (_FOLDS - 1) / _FOLDS**2
    return fitted, variances / np.mean((fitted[1:] - scores) ** 2 + 1e-100, axis=0)


def _cross_fitted(columns: Array, energy: Array, scores: Array) -> tuple[Array, Array]:
    """Return each penalty's predictions, and the variance of the data's over that of the noise.

    The data are in the first row, and get the mean of the folds' fits. A simulation gets the fit to the other folds.
    """
    folds = np.arange(len(scores)) % _FOLDS
    fitted, variances = np.zeros((len(_PENALTIES), len(columns), scores.shape[1])), np.zeros(len(_PENALTIES))
    for fold in range(_FOLDS):
        known, held = np.r_[False, folds != fold], np.r_[True, folds == fold]
        responses = scores[folds != fold]
        rows = np.hstack([shortened(columns, strongest_columns(columns[known], responses)), energy])
        spread = rows.std(axis=0)
        rows -= rows[known].mean(axis=0)
        rows /= np.where(spread > 0, spread, np.inf)  # a constant column says nothing
        path = RidgePath(rows[known], responses)
        rotated = rows[held] @ path.vectors
        for k, penalty in enumerate(len(responses) * _PENALTIES):
            shrink = 1 / (path.values + penalty)
            own = rotated @ (shrink[:, None] * path.moments) + responses.mean(axis=0)
            fitted[k, 0] += own[0] / _FOLDS
            fitted[k, 1:][folds == fold] = own[1:]
            # The mean of the fits rests on all the simulations, so it varies less than each.
            variances[k] += rotated[0] ** 2 @ (shrink**2 * path.values) * (_FOLDS - 1) / _FOLDS**2
    return fitted, variances
