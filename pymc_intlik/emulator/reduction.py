"""The summaries that are emulated: the model's own, or a few predictions of the parameters from a long vector."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special, stats

from .._utils.regression import RidgePath, robust_scale
from .._utils.validation import Array
from ..summaries.features import fit_features

# Each link of the chain adds time and error. So many are always kept, and never more than so many.
_ALWAYS_KEPT, _MOST_KEPT = 20, 40
# Of a summary's variance: with less left beside the earlier ones, it is a copy of them but for rounding.
_REDUNDANT = 1e-10
_WAVES = (4, 8, 16, 32, 64)  # numbers of cosines along a long vector that are tried in its place
_PENALTIES = np.logspace(-7, 2, 10)  # per row, from none to overwhelming
# Of a parameter's variance, that a prediction must explain on held-out rows; chance alone gives less.
_USEFUL = 0.02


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
    """List the columns that vary, and are neither linear in the earlier ones nor a monotone map of one."""
    sample = summaries[:: len(summaries) // 2000 + 1]
    scale = robust_scale(sample)
    varying = np.flatnonzero(scale > 1e-12 * np.abs(np.median(sample, axis=0)))
    standard = (sample[:, varying] - np.median(sample[:, varying], axis=0)) / scale[varying]
    standard = np.column_stack([np.ones(len(sample)), standard.clip(-1e100, 1e100)])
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
    """Predict each parameter by the ridge regression that does best on held-out simulations."""
    scores = special.ndtri((stats.rankdata(parameters, axis=0) - 0.5) / len(summaries))
    features = fit_features(summaries, scores)
    rows = features(np.vstack([summaries, observed]))
    choices, width = [rows], summaries.shape[1]
    if features.chosen is None:
        # A series or a sorted sample may be told by its slow waves, which take far fewer coefficients.
        waves = fft.dct(rows[:, :width] * features.scale / np.median(features.scale), axis=1)
        choices += [np.hstack([waves[:, :count], rows[:, width:]]) for count in _WAVES if count < width / 2]

    predictions = np.zeros((len(rows), scores.shape[1]))
    least, variances = np.full((2, scores.shape[1]), np.inf)
    for own in choices:
        for fitted, variance in _ridge_path(own, scores):
            better = (error := np.mean((fitted[:-1] - scores) ** 2, axis=0)) < least
            predictions[:, better], least[better], variances[better] = (
                fitted[:, better],
                error[better],
                variance,
            )
    explained = 1 - least / np.maximum(scores.var(axis=0), 1e-300)
    best = np.argsort(-explained, kind="stable")[:_MOST_KEPT]
    best = best[explained[best] > _USEFUL]
    best = best[_independent(predictions[:-1, best])] if len(best) else best
    shift = float(np.sqrt(np.median(variances[best]))) if len(best) else 0.0
    return Reduced(predictions[:-1, best], predictions[-1, best], None, shift)


def _ridge_path(rows: Array, scores: Array) -> Iterator[tuple[Array, float]]:
    """Yield each penalty's predictions, and the variance of the last, the data's, over that of the noise.

    A simulation's prediction comes from a fit that leaves it out, as the data's does.
    """
    n, spread = len(scores), rows[:-1].std(axis=0)
    rows = (rows - rows[:-1].mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    path = RidgePath(rows[:-1], scores)
    rotated = rows @ path.vectors
    squares = np.square(rotated, out=rows)
    for penalty in n * _PENALTIES:
        shrink = 1 / (path.values + penalty)
        fitted, leverage = rotated @ (shrink[:, None] * path.moments), squares[:-1] @ shrink + 1 / n
        fitted[:-1] = scores - (scores - fitted[:-1]) / np.maximum(1 - leverage, 1e-6)[:, None]
        yield fitted, squares[-1] @ (shrink**2 * path.values)
