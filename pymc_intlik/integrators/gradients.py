"""Gives the estimator the gradients at NUTS's draws, with the quantity's prior taken out."""

from collections.abc import Callable

import numpy as np

from .._utils.numerics import Scale
from .._utils.validation import Array
from ..estimator.scores import Scores, improved_by_scores
from ..findings import silenced
from ..marginal.division import PriorOfQuantity
from ..problem.density import Density, UnreadableError
from ..quadrature.level_sets import LevelSets
from ..results.base import noted
from ..results.curve import IntegratedLikelihood, table_of, with_table

_MOST_USED = 30  # coordinates of the quantity, as its Hessian is kept at every draw
_MOST_NUMBERS = 2 * 10**7  # draws times coordinates; a longer run is thinned to that
_STEP = 1e-4  # standard deviations, of a central difference
_LEAST_COVERED = 0.5  # share of the draws, at which the prior's slope must be known
_PRIOR_MARGIN = 0.2  # of the draws' range, by which the prior's estimate goes beyond it on each side


def with_scores(
    curve: IntegratedLikelihood, density: Density, u: Array, prior: PriorOfQuantity
) -> IntegratedLikelihood:
    """Return a more precise curve from the gradients at the draws `u`, or the same one if they cannot give it."""
    u, scale = u[:: u.size // _MOST_NUMBERS + 1], Scale(low=curve.bounds[0], high=curve.bounds[1])
    try:
        with np.errstate(all="ignore"):
            scores = _scores(density, u, scale)
            known = None if scores is None else _log_prior(prior, scale, scores.t)
            if scores is None or known is None:
                return curve
            step, (log_prior, prior_noise) = _STEP * scores.t.std(), known
            prior_slope = (log_prior(scores.t + step) - log_prior(scores.t - step)) / (2 * step)
            scores.slope = scores.slope - prior_slope
            # The prior's own draws may give out first. To select by the quantity alone biases no slope.
            if (covered := np.isfinite(prior_slope)).mean() < _LEAST_COVERED:
                return curve
            scores = scores.take(covered)
    except UnreadableError:
        return curve
    if not (np.isfinite(scores.slope).all() and np.isfinite(scores.shifts).all()):
        return curve
    if (table := improved_by_scores(table_of(curve), scores, scale, prior_noise)) is table_of(curve):
        return curve
    return noted(with_table(curve, table), method="gradient")


def _scores(density: Density, u: Array, scale: Scale) -> Scores | None:
    slopes = LevelSets(density.quantity, np.empty(0), 0, scale).slopes
    t, rise = slopes(u)
    uses, real = np.flatnonzero(rise.any(axis=0)), ~density.discrete
    if not (0 < len(uses) <= _MOST_USED and np.isfinite(t).all() and np.isfinite(rise).all()):
        return None
    bend = np.empty((len(u), len(uses), len(uses)))
    for i, column in enumerate(uses):
        step = _STEP * u[:, column].std() * (np.arange(u.shape[1]) == column)
        bend[:, i] = (slopes(u + step)[1] - slopes(u - step)[1])[:, uses] / (2 * step[column])
    gradient, uses = density.joint.gradient(u), np.cumsum(real)[uses] - 1
    return Scores.of(t, u[:, real], gradient[:, real], rise[:, real], uses, bend, density.names[real])


def _log_prior(prior: PriorOfQuantity, scale: Scale, t: Array) -> tuple[Callable, Callable] | None:
    """Return functions for the log prior density of `t` and for its noise; None if they cannot cover the draws."""
    if callable(prior.prior):

        def exact(t: Array) -> Array:
            return prior.prior(scale.inverse(t)[:, None]) - scale.log_slope(scale.inverse(t))

        return exact, lambda t: np.zeros((len(t), 1))
    low, high = t.min() - _PRIOR_MARGIN * np.ptp(t), t.max() + _PRIOR_MARGIN * np.ptp(t)
    draws = scale(prior.prior[:, 0])
    near = (draws > low) & (draws < high)
    logs = None if prior.log_weights is None or not near.any() else prior.log_weights[near]
    try:
        with silenced():  # it is a density, of which no interval is wanted
            weights = None if logs is None else np.exp(logs - logs.max())
            found = IntegratedLikelihood.from_draws(
                draws[near], np.zeros_like, weights=weights, bounds=(low, high)
            )
    except ValueError:
        return None
    table = table_of(found)
    return table.value_at, lambda t: table.rows_at(table.noise, t)
