"""Predictions of the parameters from the features of the data, which then serve as summaries."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._utils.numerics import rank_scores
from .._utils.validation import Array
from .features import Features, fit_features
from .regression import (
    Ridge,
    held_out,
    mean_of,
    own_fits,
    ridge_fits,
    screened,
    typical_variance,
    variance_of_the_mean,
    weighted_sums,
)
from .statistics import View, orthogonal

# Of a parameter's variance, that a prediction must explain on held-out rows; chance alone gives less.
USEFUL = 0.02
_MOST_CROSSED = 12  # predictions whose products are used to compare two regressions
# Predictions whose curves are fitted beside the features. With more parameters, no squares are predicted.
MOST_CURVED = 6
# Squares whose predictions are kept too, if they explain this share and so many times one simulation's part.
_MOST_SQUARES, _USEFUL_SQUARE, _CHANCE_SQUARE = 2, 0.015, 50
_CLEAR_LOSS = 0.02  # of a parameter's log variance; two regressions that see the same differ by less


@dataclass
class Recipe:
    """How to reduce: by which statistics, by whose regressor, and whether a `rough` fit will do."""

    views: Sequence[View] = ()
    family: Array | None = None  # of each summary, if some are statistics already
    regressor: Any = None
    rough: bool = False


@dataclass
class Prediction:
    """A regression of some responses on the features of the summaries."""

    features: Features
    together: Array  # the features of the data, and then of the simulations
    family: Array  # of each feature
    ridge: Ridge
    regressors: list[Any]  # the user's own, in its place for the first responses
    simulated: Array  # each by a fit that has not seen it
    observed: Array
    variance: Array  # that the fit's own noise gives the last, over that of the prediction's errors

    @property
    def design(self) -> Array:
        """The features of the simulations."""
        return self.together[1:]

    def of_responses(self, kept: list[int]) -> "Prediction":
        """Return the part that predicts these."""
        ridge = Ridge(self.ridge.slope[:, kept], self.ridge.intercept[kept])
        own = self.simulated[:, kept], self.observed[kept], self.variance[kept]
        return Prediction(self.features, self.together, self.family, ridge, self.regressors, *own)


def predicted(
    summaries: Array, observed: Array, responses: Array, recipe: Recipe, wanted: int | None = None
) -> Prediction:
    """Predict the responses in two ways, and keep the way that tells more. A regressor does the first `wanted`.

    A simulation must be treated just as the data are, or its prediction would be better than theirs and the curve
    too narrow. So the features are made from both alike, and no fit sees the parameters of a row that it predicts.
    """
    features, together, family = fit_features(np.vstack([observed, summaries]), recipe.views, recipe.family)
    design = together[1:]
    family = screened(design, family, responses)
    fits = ridge_fits(design, family, responses, rough=True)
    if not recipe.rough:
        fits = _beside_curvature(fits, design, family, responses)
    fits = _better(fits, weighted_sums(design, len(observed), responses), design, responses, recipe)
    by_fold = np.array([fit.predict(together) for fit in fits])
    regressors = []
    for j, response in enumerate(responses.T[:wanted] if recipe.regressor is not None else []):
        own = own_fits(recipe.regressor, design, response)
        by_fold[..., j] = [np.ravel(fit.predict(together)) for fit in own]
        regressors.append(own[0])
    at_data, simulated = by_fold[:, 0], held_out(by_fold[:, 1:])
    # The first rests on few degrees of freedom, and the second misses data that are unusual.
    variance = np.maximum(variance_of_the_mean(at_data), typical_variance(by_fold[:, 1:]))
    variance /= np.mean((simulated - responses) ** 2 + 1e-100, axis=0)
    return Prediction(
        features, together, family, mean_of(fits), regressors, simulated, at_data.mean(axis=0), variance
    )


def _beside_curvature(first: list[Ridge], design: Array, family: Array, responses: Array) -> list[Ridge]:
    """Fit again beside curves of the first predictions, and then leave those out.

    A regression would otherwise use noisy features to straighten its prediction. The emulator needs no straightening.
    """
    predictions = mean_of(first).predict(design)
    own = orthogonal(predictions[:, np.argsort(share_left(predictions, responses))[:MOST_CURVED]])[:, 1:]
    products = [a * b for a, b in combinations_with_replacement(own.T, 2)]
    curves = orthogonal(np.column_stack([own, *products, own**3]))[:, 1 + own.shape[1] :]
    family = np.r_[family, np.full(curves.shape[1], family.max() + 1)]
    fits = ridge_fits(np.hstack([design, curves]), family, responses)
    return [Ridge(fit.slope[: design.shape[1]], fit.intercept) for fit in fits]


def _better(
    ridges: list[Ridge], sums: list[Ridge], design: Array, responses: Array, recipe: Recipe
) -> list[Ridge]:
    """Take the sums for a parameter if they tell clearly more, or about as much with less noise of their own."""
    by_fold = [np.array([fit.predict(design) for fit in fits]) for fits in (ridges, sums)]
    by_ridge, by_sums = map(held_out, by_fold)
    loss = _left_unexplained(by_sums, responses) - _left_unexplained(by_ridge, responses)
    is_quieter = typical_variance(by_fold[1]) < typical_variance(by_fold[0])
    # With no covariate, a weight for each place can only add noise, unless the pilot has missed one.
    is_quieter &= not recipe.views or any(view.has_covariates for view in recipe.views)
    taken = loss < np.where(is_quieter, _CLEAR_LOSS, -_CLEAR_LOSS)
    taken &= share_left(by_sums, responses) < 1 - USEFUL  # as they cannot see a spread
    return [
        Ridge(np.where(taken, own.slope, ridge.slope), np.where(taken, own.intercept, ridge.intercept))
        for ridge, own in zip(ridges, sums, strict=True)
    ]


def of_squares(fit: Prediction, scores: Array, is_predicted: Array, known: Array) -> Array:
    """Predict what the `known` predictions leave unexplained of each square; return the best, with the data first.

    They matter where the best statistic changes with the parameters, or where a parameter's sign is not identified.
    """
    if not scores.shape[1]:
        return np.empty((len(fit.together), 0))
    terms = [np.prod(some, axis=0) for k in (1, 2, 3) for some in combinations_with_replacement(known.T, k)]
    basis = np.column_stack([np.ones(len(known)), *terms])
    # A regression would follow a square's flat bottom with a parabola, and so fold two values into one.
    sizes = np.where(is_predicted, scores**2, rank_scores(np.abs(scores)))
    left = sizes - basis @ np.linalg.lstsq(basis, sizes)[0]
    by_fold = np.array([one.predict(fit.together) for one in ridge_fits(fit.design, fit.family, left)])
    rows = np.vstack([by_fold[:, 0].mean(axis=0), held_out(by_fold[:, 1:])])
    gains = 1 - share_left(rows[1:], left)
    best = np.argsort(-gains, kind="stable")[:_MOST_SQUARES]
    return rows[:, best[gains[best] > max(_USEFUL_SQUARE, _CHANCE_SQUARE / len(known))]]


def share_left(predictions: Array, scores: Array) -> Array:
    """Return each prediction's squared error over its parameter's variance; 1 for a constant."""
    return (np.mean((predictions - scores) ** 2, axis=0) + 1e-20) / (scores.var(axis=0) + 1e-20)


def _left_unexplained(predictions: Array, scores: Array) -> Array:
    """Return the log of each parameter's variance given a quadratic function of all the predictions.

    The emulator undoes any curvature, so a reduction must get no credit for merely being straighter.
    """
    standard = predictions / (predictions.std(axis=0) + 1e-100)
    crossed = standard[:, np.argsort(share_left(predictions, scores))[:_MOST_CROSSED]]
    first, second = np.triu_indices(crossed.shape[1])
    terms = np.column_stack([np.ones(len(scores)), standard, crossed[:, first] * crossed[:, second]])
    residuals = scores - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ scores)[0]
    return np.log(residuals.var(axis=0) + 1e-100)
