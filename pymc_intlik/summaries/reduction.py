"""The one reduction of many summaries to a few: whether to make it, from which simulations, and what to keep."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from .._utils.numerics import rank_scores, robust_scale
from .._utils.validation import Array
from ..problem.problem import Problem
from .condensed import Condensed
from .features import family_of_each
from .hurdles import Hurdle, find_hurdle
from .prediction import MOST_CURVED, USEFUL, Prediction, Recipe, of_squares, predicted, share_left
from .statistics import View, families
from .structure import find_views

# Each link of the emulator's chain adds time and error. So many are always kept, and never more than so many.
_ALWAYS_KEPT, _MOST_KEPT = 20, 40
_MANY_ALIKE = 12  # exchangeable values, from which their statistics lose less than emulating each does
# Of a summary's variance: with less left beside the earlier ones, it is a copy of them but for rounding.
_REDUNDANT = 1e-10
# Of a summary's size: a smaller spread is rounding in its last two digits.
_ROUNDING = 1e-14
_FAR_BEYOND = 3.0  # a factor of e in the tail of a statistic, or about 9 sds if it is normal
_PILOT_SHARE, _MOST_IN_PILOT = 0.1, 500  # of the simulations that could be fitted, and of each kind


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
    by_content = np.argsort(
        np.pi * x[outer, 0] + summaries[outer, 0]
    )  # so that a table's order cannot matter
    outer = outer[by_content]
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
    if any(view.has_covariates for view in views):
        rows = rows[~np.isin(rows, inner)]
    return Recipe(views, family if family.any() else None), rows


def _are_alike(view: View) -> bool:
    """Tell whether it is a plain sample, whose values would each add error to the emulator and little else."""
    return view.places.shape[1] >= _MANY_ALIKE and not view.has_covariates and not view.is_serial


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
    scores = rank_scores(parameters)
    fit = predicted(summaries, observed, scores, recipe)
    left = share_left(fit.simulated, scores)
    best = np.argsort(left, kind="stable")[: min(np.sum(left < 1 - USEFUL), _MOST_KEPT)]
    rows, error = np.vstack([fit.observed, fit.simulated])[:, best], 0.0
    if len(best):
        error = float(np.sqrt(np.median(fit.variance[best])))
    if scores.shape[1] <= MOST_CURVED and recipe.regressor is None:
        is_predicted = np.isin(np.arange(scores.shape[1]), best)
        wanted = ~(is_predicted & recipe.rough)
        rows = np.hstack([rows, of_squares(fit, scores[:, wanted], is_predicted[wanted], rows[1:])])
    if rows.size:
        rows = rows[:, _independent(rows[1:])]
    return Reduced(rows[1:], rows[0], None, error, recipe, _unusual(fit, observed))


def _unusual(fit: Prediction, observed: Array) -> str:
    """Name a family of statistics in use, of which one lies far beyond its range in the simulations."""
    found = families(fit.features.views, observed[None])
    names = np.repeat([name for name, _ in found], [rows.shape[1] for _, rows in found])
    columns = slice(len(observed), len(observed) + len(names))
    own, simulated = fit.together[0, columns], fit.design[:, columns]
    # The features have their tails pulled in, and a spread of about 1.
    beyond = np.maximum(simulated.min(axis=0) - own, own - simulated.max(axis=0))
    beyond *= fit.ridge.slope[columns].any(axis=1)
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
