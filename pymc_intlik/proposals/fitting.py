"""Fits a proposal to weighted draws. Parameters that the data do not inform keep their prior."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.numerics import RidgePath, effective_size, normalise, resample, robust_scale
from .._utils.validation import Array
from ..problem.prior import Prior, Values
from .mixture import Mixture, aim_mixture, fit_mixture
from .proposal import FARTHEST_REGRESSOR, Proposal, choose_kinds, from_unconstrained

_FEWEST_POINTS, _MOST_POINTS = 40, 1500  # effective: fewer would collapse the fit, and more only take time
_FEWEST_OFF_BOUNDS = 5  # effective draws, to fit anything at all
_FEW_COLUMNS, _DRAWS_PER_COLUMN = 12, 5  # adapting all columns is tried for so few, or if it adds under half
_FLOOR_MARGIN = 8.0  # log units below the least probable draw, where the posterior has no mass to speak of
# Shares of prior draws; the least bounds weights by 33.
_LEAST_PRIOR, _MUCH_PRIOR, _MOST_PRIOR = 0.03, 0.4, 0.9
# Inflations that are tried, and those that few draws can choose among; tuned.
_VARIANCES, _FEW_VARIANCES = (1.1, 1.5, 2.0, 2.8), (1.1, 1.5)
# Sd of the log of prior times likelihood over the draws. On so steep a slope, one tail of the posterior is made of
# rare matches with large weights, which a narrow proposal would lose; so the wide ones are always tried.
_STEEP = 1.2
_FIRST_VARIANCE = 1.3  # inflation of the fit that says how far out a draw lies; tuned
_CENTRE_WEIGHT = 0.3  # of an error at the centre, where one a standard deviation out adds 1; tuned
_AIMING_DRAWS = 8  # effective draws per column, and three columns more, for aiming to beat its noise
_EXTRA_DRAWS = 30  # credited to each component when the shares are set; tuned
# Times the degrees of freedom, tried where there are draws enough to judge the tails; tuned.
_LIGHTER_TAILS = 3
# Extra variance, and the same times the columns, for unseen heavy weights; tuned.
_MOST_SAFETY, _SAFETY = 0.3, 1.2
_USEFUL_REGRESSION = 0.8  # of a column's variance, that a regression must get under on held-out draws

_BINS, _FRESH_DRAWS = 8, 2000  # for a chi-squared test against the prior, which needs many draws in each bin
_TEST_LEVEL, _FEWEST_TESTS = 0.02, 10  # shared among the columns; each false alarm costs a dimension
_LEAST_EXPECTED = 0.02  # share of a bin, so that a rare integer does not decide the test
_PINNED = 2.0  # variance inflation factor: the other columns explain half of this one's variance


def fit_proposal(
    prior: Prior, x: Array, weights: Array, rng: np.random.Generator, log_like: Any = None
) -> Proposal | None:
    """Return the best proposal found for the weighted draws `x`; None if that is the prior itself.

    `log_like` is the part of the draws' log weights that is not prior over proposal.
    """
    rows, weights = _working_sample(weights, rng)
    x, log_like = x[rows], np.zeros(len(rows)) if log_like is None else log_like[rows]
    values = prior.unflatten(x)
    u = prior.to_free(values, rng)
    densities = prior.block_densities(values, u)
    adaptable = prior.column_mask([var.log_density is not None for var in prior.variables])
    if not adaptable.any():
        return None

    size = effective_size(weights)
    kinds = choose_kinds(
        finite(u), weights, prior.column_mask([var.forward is not None for var in prior.variables])
    )
    scaled, log_slopes = from_unconstrained(finite(u), kinds)
    centre, scale = np.median(scaled, axis=0), robust_scale(scaled)
    scale = np.where(scale > 0, scale, 1e-6 * (1 + np.abs(centre)))
    standard = ((scaled - centre) / scale).clip(-1e8, 1e8)
    informed = informed_columns(prior, values, finite(u), standard, weights, adaptable, rng)
    choices = [informed] if informed.any() else []
    affordable = max(_FEW_COLUMNS, min(1.5 * informed.sum(), size / _DRAWS_PER_COLUMN))
    if adaptable.sum() <= affordable and (adaptable != informed).any():
        choices.append(adaptable)

    floors = np.where(np.isfinite(densities), densities, np.inf).min(axis=0) - _FLOOR_MARGIN
    best, best_gain = None, 0.0
    for choice in choices:
        columns = np.flatnonzero(choice)
        log_prior = densities[:, np.unique(prior.block_of_column[columns])].sum(axis=1)
        log_prior += (np.log(scale[columns]) - log_slopes[:, columns]).sum(axis=1)
        usable = np.isfinite(log_prior)
        if effective_size(weights[usable]) < _FEWEST_OFF_BOUNDS:
            continue
        share, log_prior = weights[usable] / weights[usable].sum(), log_prior[usable]
        regressors = np.flatnonzero(prior.roots & ~choice)
        others = standard[usable][:, regressors].clip(-FARTHEST_REGRESSOR, FARTHEST_REGRESSOR)
        slope, points = _regress(others, standard[usable][:, columns], share)
        if not slope.any():
            regressors, slope = regressors[:0], slope[:0]
        mixture, score = fit_mixture(points, share)

        if (gain := score - share @ log_prior) > best_gain:
            normalised = all(var.normalised for var in prior.variables if choice[var.free_columns].any())
            stranded = 1 - weights[usable].sum()  # on a bound, where only the prior's draws can go
            least = float(np.clip(stranded, _LEAST_PRIOR, _MOST_PRIOR))
            prior_shares = (least, _MUCH_PRIOR) if normalised else (0.0,)
            tuned = _cheapest(mixture, points, share, log_prior, log_like[usable], prior_shares)
            best, best_gain = Proposal(columns, regressors, kinds, centre, scale, slope, *tuned, floors), gain
    return best


def _cheapest(
    mixture: Mixture, points: Array, weights: Array, log_prior: Array, log_like: Array, prior_shares: tuple
) -> tuple[Mixture, float]:
    """Widen a fit of the posterior, and give the prior a share, for the fewest simulations per effective draw.

    That cost is proportional to the posterior mean of the importance weight.
    """
    size, d = effective_size(weights), points.shape[1]
    # An error in the tails moves a mean, or an interval's end, more than one in the middle.
    squares = mixture.widened(_FIRST_VARIANCE).squares(points)[-1]
    log_stakes = np.log(weights) + log_like + np.log(_CENTRE_WEIGHT + np.minimum(squares, 10 * d) / d)

    def choose(candidates: list[Mixture]) -> tuple[Mixture, float]:
        options = []
        for fit in candidates:
            ratio = fit.widened(1.0).log_density(points) - log_prior
            for share in prior_shares:
                log_weight = -np.logaddexp(np.log1p(-share) + ratio, np.log(share) if share else -np.inf)
                options.append((np.logaddexp.reduce(log_weight + log_stakes), fit, share))
        return min(options, key=lambda option: option[0])[1:]

    # A mode that few draws happen to under-count would get fewer still at each stage, until it is lost.
    counts = size * mixture.shares + _EXTRA_DRAWS
    mixture = replace(mixture, shares=counts / counts.sum())
    enough = size > _AIMING_DRAWS * (d + 3)
    steep = np.cov(log_prior + log_like, aweights=weights, ddof=0) > _STEEP**2
    variances = _VARIANCES if enough or steep else _FEW_VARIANCES
    fit, share = choose([mixture.inflated(variance + d / size) for variance in variances])
    if enough:
        aimed = aim_mixture(replace(fit, dof=_LIGHTER_TAILS * fit.dof), points, log_stakes, log_prior, share)
        fit, share = choose([fit, aimed, replace(aimed, dof=fit.dof)])
    return fit.widened(1 + min(_MOST_SAFETY, _SAFETY / d)), share


def _working_sample(weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return rows and their weights, flattened if a few dominate and thinned if there are many."""
    rows = np.flatnonzero(weights > 0)
    weights = weights[rows]
    while effective_size(weights) < min(_FEWEST_POINTS, len(rows) / 2):
        weights = normalise(0.7 * np.log(weights))
    if len(rows) > _MOST_POINTS:
        chosen, counts = np.unique(resample(rng, weights, _MOST_POINTS), return_counts=True)
        rows, weights = rows[chosen], counts.astype(float)
    heavy = weights > 1e-12 * weights.max()
    return rows[heavy], weights[heavy] / weights[heavy].sum()


def _regress(others: Array, points: Array, weights: Array) -> tuple[Array, Array]:
    """Return a slope (zero where it does not help) and the points less their leave-one-out prediction."""
    slope, residuals = np.zeros((others.shape[1], points.shape[1])), points.copy()
    if not 0 < others.shape[1] < effective_size(weights) / 2:
        return slope, residuals
    mean, root, gaps = weights @ others, np.sqrt(weights)[:, None], points - weights @ points
    path, least = RidgePath((others - mean) * root, gaps * root), _USEFUL_REGRESSION * (weights @ gaps**2)
    for penalty in (1e-6, 1e-2, 0.1, 1.0):
        fit, leverage = path.slope(penalty), path.leverage(penalty) + weights
        held_out = (gaps - (others - mean) @ fit) / np.maximum(1 - leverage, 1e-6)[:, None]
        better = (error := weights @ held_out**2) < least
        least, slope[:, better] = np.minimum(least, error), fit[:, better]
        residuals[:, better] = (held_out + weights @ points - mean @ fit)[:, better]
    return slope, residuals


def finite(u: Array) -> Array:
    """Put a value that has rounded onto a bound far out, but not at infinity."""
    return np.nan_to_num(u, posinf=1e3, neginf=-1e3)


def informed_columns(
    prior: Prior, values: Values, u: Array, standard: Array, weights: Array, adaptable: Array, rng: Generator
) -> Array:
    """Mark the `adaptable` columns of `u` that the weighted draws have moved, in whole blocks."""
    shifted = _shifted(prior, values, u, weights, rng) & adaptable
    informed = shifted | _pinned(prior, standard, weights, prior.roots & adaptable & ~shifted)
    return np.isin(prior.block_of_column, prior.block_of_column[informed])


def _shifted(prior: Prior, values: Values, u: Array, weights: Array, rng: Generator) -> Array:
    """Mark the columns whose distribution differs from that of fresh draws given the same parents."""
    repeats = max(1, _FRESH_DRAWS // len(u))
    many = {name: np.concatenate([x] * repeats) for name, x in values.items()}
    n = repeats * len(u)
    fresh = np.hstack([v.to_free(v.draw(rng, n, many), many) for v in prior.variables], dtype=float)
    fresh[:, prior.discrete] += rng.random((n, prior.discrete.sum())) - 0.5
    fresh = finite(fresh)
    edges = np.sort(fresh, axis=0)[np.arange(1, _BINS) * n // _BINS]
    tiled = np.tile(weights, repeats) / repeats

    def histogram(points: Array, shares: Array) -> Array:
        return np.diff([shares @ (points <= edge) for edge in edges], axis=0, prepend=0, append=1)

    seen, expected = histogram(u, weights), histogram(fresh, tiled)
    statistic = ((seen - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED)).sum(axis=0)
    statistic *= effective_size(weights) / (1 + 1 / repeats)
    return statistic > special.chdtri(_BINS - 1, _TEST_LEVEL / max(_FEWEST_TESTS, u.shape[1]))


def _pinned(prior: Prior, standard: Array, weights: Array, candidates: Array) -> Array:
    """Mark one column for each linear combination that the data pin down though no column alone moves."""
    alone = np.bincount(prior.block_of_column)[prior.block_of_column] == 1
    columns = np.flatnonzero(candidates & alone)
    found, size = np.zeros(len(candidates), dtype=bool), effective_size(weights)
    if not 1 < len(columns) < size / 2:
        return found
    points = standard[:, columns].clip(-FARTHEST_REGRESSOR, FARTHEST_REGRESSOR)
    covariance = np.cov(points, rowvar=False, aweights=weights) + 1e-12 * np.eye(len(columns))
    while len(columns) > 1:
        inflation = np.diag(covariance) * np.diag(np.linalg.inv(covariance)) * (1 - len(columns) / size)
        j = int(np.argmax(inflation))
        if inflation[j] < _PINNED:
            break
        found[columns[j]] = True
        columns, covariance = np.delete(columns, j), np.delete(np.delete(covariance, j, 0), j, 1)
    return found
