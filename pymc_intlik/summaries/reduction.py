"""The one reduction of many summaries to a few: predictions of the parameters, from features of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import stats

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from ..problem.problem import Problem
from .condensed import Condensed
from .features import Features, family_of_each, fit_features
from .hurdles import Hurdle, find_hurdle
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
from .statistics import View, families, orthogonal
from .structure import find_views, normal_scores

# Each link of the emulator's chain adds time and error. So many are always kept, and never more than so many.
_ALWAYS_KEPT, _MOST_KEPT = 20, 40
_MANY_ALIKE = 12  # exchangeable values, from which their statistics lose less than emulating each does
# Of a summary's variance: with less left beside the earlier ones, it is a copy of them but for rounding.
_REDUNDANT = 1e-10
# Of a parameter's variance, that a prediction must explain on held-out rows; chance alone gives less.
_USEFUL = 0.02
_MOST_CROSSED = 12  # predictions whose products are used to compare two regressions
_MOST_CURVED = (
    6  # whose curves are fitted beside the features; with more parameters, no squares are predicted
)
# Squares whose predictions are kept too, if they explain this share and so many times one simulation's part.
_MOST_SQUARES, _USEFUL_SQUARE, _CHANCE_SQUARE = 2, 0.015, 50
_CLEAR_LOSS = 0.02  # of a parameter's log variance; two regressions that see the same differ by less
# Of a summary's size: a smaller spread is rounding in its last two digits.
_ROUNDING = 1e-14
_FAR_BEYOND = 3.0  # a factor of e in the tail of a statistic, or about 9 sds if it is normal
_PILOT_SHARE, _MOST_IN_PILOT = 0.1, 500  # of the simulations that could be fitted, and of each kind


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


@dataclass
class Reduced:
    """Summaries with a row per simulation, and the observed ones."""

    summaries: Array
    observed: Array
    columns: Array | None  # of the model's summaries; None for predictions
    error: float = 0.0  # of the predictions at the observed data, in posterior standard deviations
    recipe: Recipe = field(default_factory=Recipe)
    # Words for a statistic that they use, and in which the data are unlike all the simulations.
    unusual: str = ""
    hurdles: dict[int, Hurdle] = field(default_factory=dict)  # by column, those that are split in two

    def of(self, summaries: Array, observed: Array) -> Array:
        """Treat other rows of the model's summaries in the same way, if they are not predictions."""
        assert self.columns is not None
        parts = [summaries[:, :0]]
        for j in dict.fromkeys(self.columns.tolist()):
            own = summaries[:, j]
            parts += self.hurdles[j].split(own, observed[j], j) if j in self.hurdles else [own]
        return np.column_stack(parts)


def is_long(problem: Problem, parameters: int) -> bool:
    """Tell whether the summaries are too many to be emulated as they are."""
    return bool(problem.observed.size > np.clip(2 * parameters, _ALWAYS_KEPT, _MOST_KEPT))


def recipe_for(
    problem: Problem, x: Array, summaries: Array, rows: Array, asked: bool
) -> tuple[Recipe | None, Array]:
    """Decide how to reduce the summaries; None if that is neither `asked` for nor needed.

    The structure of the data is found from a pilot: some of these `rows` of simulations, and any others. Also return
    the `rows` that may be fitted. The pilot's may not if it has found covariates, which fit it too well.
    """
    asked = asked or is_long(problem, x.shape[1])
    if not asked and max(one.observed.size for one in problem.simulators) < _MANY_ALIKE:
        return None, rows
    succeeded = np.isfinite(summaries[:, 0])
    inner = rows[:: max(int(1 / _PILOT_SHARE), len(rows) // _MOST_IN_PILOT)]
    outer = np.setdiff1d(np.flatnonzero(succeeded), rows, assume_unique=True)
    outer = outer[
        np.argsort(np.pi * x[outer, 0] + summaries[outer, 0])
    ]  # so that a table's order cannot matter
    pilot = np.r_[inner[succeeded[inner]], outer[:: len(outer) // _MOST_IN_PILOT + 1]]
    views, family = list[View](), np.zeros(problem.observed.size, int)
    for simulator, columns in problem.summary_columns:
        if isinstance(simulator, Condensed):
            own = family_of_each(simulator.views, simulator.whole.observed.ravel())
            family[columns] = family.max() + 1 + own
        elif len(pilot) > 1:
            views += find_views(summaries[pilot], x[pilot], simulator.observed.shape, columns.start)
    if not asked and not any(_are_alike(view) for view in views):
        return None, rows
    if any(view.covariates.shape[1] > 1 for view in views):
        rows = rows[~np.isin(rows, inner)]
    return Recipe(views, family if family.any() else None), rows


def _are_alike(view: View) -> bool:
    """Tell whether it is a plain sample, whose values would each add error to the emulator and little else."""
    return view.places.shape[1] >= _MANY_ALIKE and view.covariates.shape[1] == 1 and not view.is_serial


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
    own = orthogonal(predictions[:, np.argsort(_share_left(predictions, responses))[:_MOST_CURVED]])[:, 1:]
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
    is_quieter &= not recipe.views or any(view.covariates.shape[1] > 1 for view in recipe.views)
    taken = loss < np.where(is_quieter, _CLEAR_LOSS, -_CLEAR_LOSS)
    taken &= _share_left(by_sums, responses) < 1 - _USEFUL  # as they cannot see a spread
    return [
        Ridge(np.where(taken, own.slope, ridge.slope), np.where(taken, own.intercept, ridge.intercept))
        for ridge, own in zip(ridges, sums, strict=True)
    ]


def kept_as_they_are(summaries: Array, observed: Array) -> Reduced:
    """Keep the summaries that add something to those before them."""
    columns = _independent(summaries)
    return Reduced(summaries[:, columns], observed[columns], columns)


def with_hurdles(summaries: Array, observed: Array, parameters: Array) -> Reduced:
    """Do the same, and split each summary whose point mass has a chance of its own."""
    used = kept_as_they_are(summaries, observed)
    assert used.columns is not None
    used.hurdles = {
        j: one for j in used.columns.tolist() if (one := find_hurdle(summaries[:, j], parameters))
    }
    twice = [j in used.hurdles and observed[j] != used.hurdles[j].mass for j in used.columns]
    used.columns = np.repeat(used.columns, 1 + np.array(twice, int))
    used.summaries, used.observed = used.of(summaries, observed), used.of(observed[None], observed)[0]
    return used


def reduced(summaries: Array, observed: Array, parameters: Array, recipe: Recipe) -> Reduced:
    """Return the predictions of those parameters that the summaries tell something about, and of a few squares."""
    scores = normal_scores(parameters)
    fit = predicted(summaries, observed, scores, recipe)
    left = _share_left(fit.simulated, scores)
    best = np.argsort(left, kind="stable")[: min(np.sum(left < 1 - _USEFUL), _MOST_KEPT)]
    rows, error = np.vstack([fit.observed, fit.simulated])[:, best], 0.0
    if len(best):
        error = float(np.sqrt(np.median(fit.variance[best])))
    if scores.shape[1] <= _MOST_CURVED and recipe.regressor is None:
        is_predicted = np.isin(np.arange(scores.shape[1]), best)
        wanted = ~(is_predicted & recipe.rough)
        rows = np.hstack([rows, _of_squares(fit, scores[:, wanted], is_predicted[wanted], rows[1:])])
    if rows.size:
        rows = rows[:, _independent(rows[1:])]
    return Reduced(rows[1:], rows[0], None, error, recipe, _unusual(fit, observed))


def _of_squares(fit: Prediction, scores: Array, is_predicted: Array, known: Array) -> Array:
    """Predict what the `known` predictions leave unexplained of each square; return the best, with the data first.

    They matter where the best statistic changes with the parameters, or where a parameter's sign is not identified.
    """
    if not scores.shape[1]:
        return np.empty((len(fit.together), 0))
    terms = [np.prod(some, axis=0) for k in (1, 2, 3) for some in combinations_with_replacement(known.T, k)]
    basis = np.column_stack([np.ones(len(known)), *terms])
    # A regression would follow a square's flat bottom with a parabola, and so fold two values into one.
    sizes = np.where(is_predicted, scores**2, normal_scores(np.abs(scores)))
    left = sizes - basis @ np.linalg.lstsq(basis, sizes)[0]
    by_fold = np.array([one.predict(fit.together) for one in ridge_fits(fit.design, fit.family, left)])
    rows = np.vstack([by_fold[:, 0].mean(axis=0), held_out(by_fold[:, 1:])])
    gains = 1 - _share_left(rows[1:], left)
    best = np.argsort(-gains, kind="stable")[:_MOST_SQUARES]
    return rows[:, best[gains[best] > max(_USEFUL_SQUARE, _CHANCE_SQUARE / len(known))]]


def _unusual(fit: Prediction, observed: Array) -> str:
    """Name a family of statistics in use, of which one lies far beyond its range in the simulations."""
    found = families(fit.features.views, observed[None])
    names = np.repeat([name for name, _ in found], [rows.shape[1] for _, rows in found])
    columns = slice(len(observed), len(observed) + len(names))
    own, simulated = fit.together[0, columns], fit.design[:, columns]
    # The features have their tails pulled in, and a spread of about 1.
    beyond = np.maximum(simulated.min(axis=0) - own, own - simulated.max(axis=0)) * fit.ridge.slope[
        columns
    ].any(axis=1)
    return str(names[np.argmax(beyond)]) if (beyond > _FAR_BEYOND).any() else ""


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
