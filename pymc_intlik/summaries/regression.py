"""Predicts parameters from features. No fit sees the parameters of a simulation that it predicts."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._utils.validation import Array
from .statistics import standardised

FOLDS = 5  # more would each leave out fewer simulations, but each takes a fit
# Of the ridge, per simulation: where the search starts, and the least, which only keeps copies solvable.
_FIRST_PENALTY, _LEAST_PENALTY = 5e-4, 1e-7
_ROUGH_STEPS, _TUNING_STEPS = 3, 6  # of the search; after the second the predictions' error has settled
# A family must explain this share of what the others leave, and so many times one simulation's part. One that does less
# is more likely to move a sufficient statistic than to add to it.
_LEAST_GAIN, _CHANCE_GAIN = 0.003, 6.0
_NEGLIGIBLE = 0.1  # effective coefficients, with fewer of which a family is dropped
# A regression's time grows with the cube of its columns. Each step of their choice has room for the largest family.
_MOST_COLUMNS, _SCREENING_STEPS, _SCREENING_ROWS, _SCREENING_PENALTY = 800, 3, 3000, 0.01
_LEAST_NOISE = 1e-3  # of the median column's variance


@dataclass
class Ridge:
    """A linear prediction of several responses."""

    slope: Array
    intercept: Array

    def predict(self, features: Array) -> Array:
        """Return one column per response."""
        return features @ self.slope + self.intercept


def _folds(count: int) -> Iterator[Array]:
    """Mark the rows that each fit leaves out."""
    return (np.arange(count) % FOLDS == fold for fold in range(FOLDS))


def screened(features: Array, family: Array, responses: Array) -> Array:
    """Return `family` with the least promising ones left out, if the columns are too many for a regression.

    They are taken up in steps, by their correlation with what those taken so far leave unexplained.
    """
    if np.sum(family >= 0) <= _MOST_COLUMNS:
        return family
    step = len(features) // _SCREENING_ROWS + 1
    columns, left = standardised(features[::step].T), (goal := standardised(responses[::step].T))
    sizes, taken = np.bincount(family[family >= 0]), np.zeros(len(family), bool)
    for room in np.linspace(0, _MOST_COLUMNS, _SCREENING_STEPS + 1)[1:]:
        strength = np.zeros(len(sizes))
        waiting = (family >= 0) & ~taken
        np.maximum.at(strength, family[waiting], np.abs(columns @ standardised(left).T).max(axis=1)[waiting])
        order = np.argsort(-strength, kind="stable")
        taken |= np.isin(family, order[np.cumsum(sizes[order]) <= room - taken.sum()])
        own = columns[taken]
        gram = own @ own.T + _SCREENING_PENALTY * own.shape[1] * np.eye(len(own))
        left = goal - np.linalg.solve(gram, own @ goal.T).T @ own
    return np.where(taken, family, -1)


def ridge_fits(features: Array, family: Array, responses: Array, rough: bool = False) -> list[Ridge]:
    """Return each fold's ridge regression, with a penalty for each family of columns; a negative one is left out.

    `rough` fits share the first fold's penalties, which have seen the other folds.
    """
    used = np.flatnonzero((family >= 0) & (np.ptp(features, axis=0) > 0))
    columns = np.column_stack([features[:, used], responses])
    centre, spread = columns.mean(axis=0), columns.std(axis=0) + 1e-100
    columns = (columns - centre) / spread
    parts = [
        (len(own), own.sum(axis=0), own.T @ own) for own in (columns[held] for held in _folds(len(columns)))
    ]
    all_counts, all_sums, all_products = map(sum, zip(*parts, strict=True))
    family, fits, size = np.unique(family[used], return_inverse=True)[1], [], len(used)
    penalties: list[Array] = []
    for left_out, sums, products in parts:
        count = all_counts - left_out
        mean = (all_sums - sums) / count
        gram = all_products - products - count * np.outer(mean, mean)
        squares, moments, totals = gram[:size, :size], gram[:size, size:], np.diag(gram)[size:]
        if not (rough and penalties):
            penalties = _penalties(squares, moments, totals, count, family, rough)
        slope = np.zeros((features.shape[1], len(totals)))
        for j, penalty in enumerate(penalties):
            active, root = _factor(squares, penalty[family])
            slope[used[active], j] = linalg.cho_solve((root, True), moments[active, j], check_finite=False)
        slope[used] *= spread[size:] / spread[:size, None]
        mean = centre + spread * mean
        fits.append(Ridge(slope, mean[size:] - mean[:size] @ slope[used]))
    return fits


def _factor(squares: Array, penalty: Array) -> tuple[Array, Array]:
    """Return the columns whose penalty is finite, and the Cholesky root of their penalised products."""
    active = np.flatnonzero(np.isfinite(penalty))
    matrix = squares.take(active, 0).take(active, 1)
    matrix[np.diag_indices_from(matrix)] += penalty[active]
    return active, linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _penalties(
    squares: Array, moments: Array, totals: Array, count: int, family: Array, rough: bool
) -> list[Array]:
    """Return those that maximise each response's marginal likelihood, by iteration; inf drops a family."""
    first = (
        _FIRST_PENALTY * count * np.bincount(family)
    )  # which expects as much of a small family as of a large one
    shared, penalties = _inverse_root(squares, first[family]), []
    for moment, total in zip(moments.T, totals, strict=True):
        penalty = first
        for step in range(_ROUGH_STEPS if rough else _TUNING_STEPS):
            active, inverse = _inverse_root(squares, penalty[family]) if step else shared
            own, slope = penalty[family[active]], inverse.T @ (inverse @ moment[active])
            freedom = np.bincount(
                family[active], 1 - own * np.einsum("ij,ij->j", inverse, inverse), len(first)
            )
            noise = max(total - slope @ (moment[active] + own * slope), 0) / max(count - 1 - freedom.sum(), 1)
            penalty = noise * freedom / (np.bincount(family[active], slope**2, len(first)) + 1e-200)
            penalty = np.where(freedom > _NEGLIGIBLE, np.maximum(penalty, _LEAST_PENALTY * count), np.inf)
            if not rough and step == _TUNING_STEPS - 2:
                least = noise * max(_LEAST_GAIN * count, _CHANCE_GAIN)
                penalty[_needless(inverse.T @ inverse, slope, family[active], least)] = np.inf
        penalties.append(penalty)
    return penalties


def _needless(covariance: Array, slope: Array, family: Array, least: float) -> list[int]:
    """Drop families one by one, for as long as that adds less than `least` to the sum of squares; list them."""
    dropped, left = [], {int(one): np.flatnonzero(family == one) for one in np.unique(family)}
    while left:
        shifts = {
            one: np.linalg.solve(covariance[own[:, None], own], slope[own]) for one, own in left.items()
        }
        loss, weakest = min((slope[own] @ shifts[one], one) for one, own in left.items())
        if loss > least:
            break
        dropped.append(weakest)
        rows = covariance[own := left.pop(weakest)]
        slope = slope - shifts[weakest] @ rows
        covariance -= rows.T @ np.linalg.solve(rows[:, own], rows)
    return dropped


def _inverse_root(squares: Array, penalty: Array) -> tuple[Array, Array]:
    active, root = _factor(squares, penalty)
    return active, linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0] if len(active) else root


def weighted_sums(features: Array, width: int, responses: Array) -> list[Ridge]:
    """Return each fold's prediction from a regression of each of the first `width` columns on the responses.

    Weights of slope over noise give the sufficient statistics where the values are independent given the parameters,
    as trials are. They are then known far better than the coefficients of a regression on all the columns.
    """
    fits, design = [], np.column_stack([np.ones(len(responses)), responses])
    for held in _folds(len(responses)):
        gaps, known = features[~held, :width], design[~held]
        varies, mean = np.ptp(gaps, axis=0) > 0, gaps.mean(axis=0)
        gaps -= mean
        slopes = np.linalg.pinv(known.T @ known) @ (moments := known.T @ gaps)
        noise = (np.einsum("ij,ij->j", gaps, gaps) - np.sum(slopes * moments, axis=0)) / len(gaps)
        # A constant column says nothing, and one that hardly ever varies must not decide alone.
        floor = _LEAST_NOISE * abs(np.median(noise[varies])) + 1e-100 if varies.any() else 0
        weights = (slopes[1:] / np.where(varies, np.maximum(noise, floor), np.inf)).T
        slope = np.zeros((features.shape[1], responses.shape[1]))
        slope[:width] = weights @ np.linalg.lstsq(gaps @ weights, responses[~held])[0]
        fits.append(Ridge(slope, responses[~held].mean(axis=0) - mean @ slope[:width]))
    return fits


def own_fits(regressor: Any, features: Array, response: Array) -> list[Any]:
    """Return each fold's fit of a copy of a user's regressor."""
    fits = [copy.deepcopy(regressor) for _ in range(FOLDS)]
    for fit, held in zip(fits, _folds(len(response)), strict=True):
        fit.fit(features[~held], response[~held])
    return fits


def mean_of(fits: list[Ridge]) -> Ridge:
    """Return the regression that predicts the mean of the folds' predictions."""
    return Ridge(
        np.mean([fit.slope for fit in fits], axis=0), np.mean([fit.intercept for fit in fits], axis=0)
    )


def held_out(by_fold: Array) -> Array:
    """Pick each simulation's own prediction from those of all the folds, which are along the first axis."""
    rows = np.arange(by_fold.shape[1])
    return by_fold[rows % FOLDS, rows]


def variance_of_the_mean(by_fold: Array) -> Array:
    """Return the jackknife's variance of the mean of the folds' predictions, which are along the first axis."""
    return (FOLDS - 1) ** 2 / FOLDS * by_fold.var(axis=0, ddof=1)


def typical_variance(by_fold: Array) -> Array:
    """Return the same, averaged over the simulations."""
    # The fit that has not seen a simulation differs from the others for that reason too, and so is left out.
    rows = np.arange(by_fold.shape[1])
    others = np.array([by_fold[(rows + step) % FOLDS, rows] for step in range(1, FOLDS)])
    return variance_of_the_mean(others).mean(axis=0)
