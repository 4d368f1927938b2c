"""A curve from the gradient of the log density at the draws, which says more than their number does.

For any field v along which t rises at unit rate, the slope of the log density of t is the mean of
div v + v · gradient among the draws with that t. So it is found by a regression, whatever tilt the draws were
made under. A field that leaves t unchanged gives a term of mean zero, which is subtracted to lower the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.interpolate import BSpline
from scipy.spatial import distance

from .._utils.numerics import Scale
from .._utils.validation import Array
from .table import INTERVAL_DEPTH, Table, centred, compress

# Quantiles of the draws. Integrating the slope averages out the noise that too many would add.
_KNOTS = special.ndtr(np.linspace(-2.5, 2.5, 11))
_OUTERMOST = 5  # draws, beyond which the slope is not known
_BLOCKS = 60  # of successive draws, whose sums are nearly independent and give the error to 10%
_PASSES, _ADDED, _SIGNIFICANT = 5, 35, 3.5  # of choosing controls: how many each adds, and their least z
_DRAWS_PER_CONTROL = 12  # with fewer, a fitted coefficient adds more noise than it takes away
_MOST_PAIRED = 1000  # coordinates, among which every pair is tried as a control
_AGREEMENT = 4.0  # standard errors, within which the curve from counting the draws must lie


@dataclass
class Scores:
    """For each draw, in sampling order: `t`, a value whose mean given `t` is the slope, and what makes controls."""

    t: Array
    slope: Array
    u: Array  # standardised
    shifts: Array  # the term of mean zero for a shift of each coordinate
    field: Array  # v, and the gradient of t, in the standardised coordinates
    rise: Array
    groups: Array  # of each coordinate: its variable

    @classmethod
    def of(
        cls, t: Array, u: Array, gradient: Array, rise: Array, uses: Array, bend: Array, groups: Array
    ) -> "Scores":
        """Take the gradients of the log density and of `t`, and the Hessian of `t` in the coordinates it `uses`."""
        spread = np.where(u.std(axis=0) > 0, u.std(axis=0), 1)
        gradient, rise, bend = gradient * spread, rise * spread, bend * np.outer(spread[uses], spread[uses])
        squares = np.sum(rise**2, axis=1)
        field = rise / squares[:, None]
        turn = np.zeros(u.shape)
        turn[:, uses] = (bend @ field[:, uses, None])[..., 0]
        divergence = np.trace(bend, axis1=1, axis2=2) / squares - 2 * np.sum(field * turn, axis=1)
        slope = divergence + np.sum(field * gradient, axis=1)
        shifts = gradient - rise * slope[:, None] - turn
        return cls(t, slope, (u - u.mean(axis=0)) / spread, shifts, field, rise, groups)

    def take(self, rows: Array) -> "Scores":
        """Return those of some draws."""
        per_draw = (self.t, self.slope, self.u, self.shifts, self.field, self.rise)
        t, slope, u, shifts, field, rise = (x[rows] for x in per_draw)
        return Scores(t, slope, u, shifts, field, rise, self.groups)

    def stretches(self, i: Array, j: Array) -> Array:
        """Return the terms of mean zero for moving each coordinate `j` in proportion to the coordinate `i`."""
        return (i == j) - self.rise[:, j] * self.field[:, i] + self.u[:, i] * self.shifts[:, j]


def improved_by_scores(
    counted: Table, scores: Scores, scale: Scale, prior_noise: Callable[[Array], Array]
) -> Table:
    """Return the curve from the scores, or else `counted`: if that is more precise, or if the two disagree.

    They disagree where the density has a jump or an edge, which its gradient does not show.
    """
    knots = np.unique(np.quantile(scores.t, np.r_[0, _KNOTS, 1]))
    if counted.discrete or counted.flat or not counted.resolved.all() or len(knots) < len(_KNOTS):
        return counted
    spline = _spline(knots)
    basis = spline(scores.t)
    slope = _with_less_noise(scores, basis)
    inverse = np.linalg.pinv(basis.T @ basis)
    coefficients = inverse @ basis.T @ slope
    terms = basis * (slope - basis @ coefficients)[:, None]
    loadings = inverse @ np.array([block.sum(axis=0) for block in np.array_split(terms, _BLOCKS)]).T

    # Toward its ends the curve keeps the shape that counting gave it.
    inside = counted.grid.clip(*scale.inverse(np.sort(scores.t)[[_OUTERMOST, -1 - _OUTERMOST]]))
    inside = inside.clip(*counted.grid[[0, -1]])
    noise = spline.antiderivative()(scale(inside)) @ loadings
    inside = inside.clip(*_best_joins(counted, np.hstack([noise, prior_noise(scale(inside))])))
    integrals, there = spline.antiderivative()(scale(inside)), counted.at(inside)
    values, noise = integrals @ coefficients, integrals @ loadings * np.sqrt(_BLOCKS / (_BLOCKS - 1))
    # What a spline with twice the knots would change is an error too, which more draws need not shrink.
    finer = _spline(np.union1d(knots, (knots[1:-2] + knots[2:-1]) / 2))
    other = finer.antiderivative()(scale(inside)) @ np.linalg.lstsq(finer(scores.t), slope)[0]
    noise = np.column_stack([noise, other - values])
    table = replace(
        counted,
        values=values + counted.values - there.values,
        posterior_noise=compress(
            np.hstack([noise - noise[counted.peak], counted.posterior_noise - there.posterior_noise])
        ),
        prior_noise=compress(
            np.hstack([prior_noise(scale(inside)), counted.prior_noise - there.prior_noise])
        ),
    ).normalised()
    if not _agree(values - there.values, np.hstack([noise, there.noise])) or _error(table) > _error(counted):
        return counted
    return table


def _spline(knots: Array) -> BSpline:
    return BSpline(np.pad(knots, 2, "edge"), np.eye(len(knots) + 1), 2)


def _best_joins(counted: Table, noise: Array) -> list[float]:
    """Return the value on each side beyond which counting gives the smaller error, as it does beside a bound."""
    own, joins = np.sum((noise - noise[counted.peak]) ** 2, axis=1), []
    for outward in (np.arange(counted.peak, -1, -1), np.arange(counted.peak, len(own))):
        # The variance at each point (row) if the join is at each point (column).
        joined = own[outward] + distance.cdist(counted.noise[outward], counted.noise[outward], "sqeuclidean")
        variances = np.where(np.tri(len(outward), dtype=bool), joined, own[outward, None])
        joins.append(counted.grid[outward[np.argmin(variances.sum(axis=0))]])
    return joins


def _agree(gaps: Array, noise: Array) -> bool:
    noise = centred(noise - noise.mean(axis=0), noise[:, :0])[0]
    variances = np.sum(noise**2, axis=1) + 1e-12
    gaps = gaps - np.average(gaps, weights=1 / variances)
    return bool(np.all(gaps**2 <= _AGREEMENT**2 * (variances + variances.min())))


def _error(table: Table) -> float:
    return float(table.error_at(table.grid[table.values > -INTERVAL_DEPTH]).max())


def _with_less_noise(scores: Scores, basis: Array) -> Array:
    """Subtract controls from each half of the draws, as chosen and fitted on the other half."""
    residual = scores.slope - basis @ np.linalg.lstsq(basis, scores.slope)[0]
    # The noise, and the best multiple of a control, can both change many times over along the curve.
    weights = 1 / (basis @ (np.abs(residual) @ basis / basis.sum(axis=0)) + 1e-12)
    rank = np.argsort(np.argsort(scores.t)) / len(scores.t) - 0.5
    first = np.arange(len(residual)) < len(residual) // 2
    control = np.where(
        first,
        *(_fitted_control(scores, residual, weights, rank, np.flatnonzero(half)) for half in (~first, first)),
    )
    helps = np.sum((weights * (residual - control)) ** 2) < np.sum((weights * residual) ** 2)
    return scores.slope - control if helps else scores.slope


def _fitted_control(scores: Scores, residual: Array, weights: Array, rank: Array, rows: Array) -> Array:
    """Return at every draw the sum of controls that best predicts the `residual` in these `rows`."""
    every = np.arange(scores.u.shape[1])
    own = scores.stretches(every, every)
    # Shrinking all of a variable's elements at once is the step from a non-centred to a centred form.
    columns = np.column_stack(
        [own[:, scores.groups == name].sum(axis=1) for name in np.unique(scores.groups)]
    )
    target, chosen = (weights * residual)[rows], list[int]()
    for step in range(_PASSES + 1):
        design = np.hstack([columns, columns * rank[:, None], columns * rank[:, None] ** 2])
        weighted = design[rows] * weights[rows, None]
        coefficients = np.linalg.lstsq(weighted, target, rcond=1e-8)[0]
        room = min(_ADDED, len(rows) // _DRAWS_PER_CONTROL - len(chosen))
        if step == _PASSES or room <= 0:
            break
        new = _best_controls(scores, target - weighted @ coefficients, weights, rows, chosen, room)
        if not len(new):
            break
        chosen += new.tolist()
        i, j = np.divmod(new, len(every))
        columns = np.hstack([columns, np.where(i == 0, scores.shifts[:, j], scores.stretches(i - 1, j))])
    return design @ coefficients


def _best_controls(
    scores: Scores, left: Array, weights: Array, rows: Array, chosen: list[int], most: int
) -> Array:
    """Return the controls most correlated with what is `left`, counting the shifts and then the stretches."""
    shifts = scores.shifts[rows] * weights[rows, None]
    factors = np.column_stack(
        [np.ones(len(rows)), scores.u[rows] if shifts.shape[1] <= _MOST_PAIRED else shifts[:, :0]]
    )
    sums = (factors * left[:, None]).T @ shifts
    z = np.abs(sums) / np.sqrt((factors**2).T @ shifts**2 * np.mean(left**2) + 1e-300)
    z[:, np.abs(shifts).max(axis=0) < 1e-8 * np.abs(shifts).max()] = 0  # a shift of the quantity itself
    z.flat[chosen] = 0
    best = np.argsort(-z.ravel(), kind="stable")[:most]
    return best[z.flat[best] > _SIGNIFICANT]
