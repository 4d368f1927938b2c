"""Chooses which parameters a proposal adapts, and fits it to weighted draws."""

import numpy as np
from scipy import special

from ..model.prior import Prior, Values
from .mixture import Mixture, fit_mixture
from .particles import effective_size, normalise, resample, robust_scale
from .proposal import Proposal
from .warps import choose_warps, warp

_MAX_POINTS = 1500
_FEW = 12  # up to this many columns, adapting all of them is always considered
_BINS = 8
_FLOOR_MARGIN = 8.0  # log units below the least probable draw


def fit_proposal(
    prior: Prior,
    x: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    log_fit: np.ndarray | None = None,
) -> Proposal | None:
    """Return the best proposal found for the weighted draws `x`; None if that is the prior itself.

    `log_fit` is the part of the draws' log weights that is not prior over proposal.
    """
    rows, weights = _working_sample(weights, rng)
    x, log_fit = x[rows], np.zeros(len(rows)) if log_fit is None else log_fit[rows]
    values = prior.unflatten(x)
    u = prior.to_free(values, rng)
    densities = prior.block_densities(values, u)
    adaptable = prior.column_mask([var.log_density is not None for var in prior.variables])
    if not adaptable.any():
        return None

    size = effective_size(weights)
    clean = np.nan_to_num(u, posinf=1e3, neginf=-1e3)
    warps = choose_warps(clean, weights, prior.column_mask([v.forward is not None for v in prior.variables]))
    warped, log_slopes = warp(clean, warps)
    centre, scale = np.median(warped, axis=0), robust_scale(warped)
    scale = np.where(scale > 0, scale, 1e-6 * (1 + np.abs(centre)))
    standard = ((warped - centre) / scale).clip(-1e8, 1e8)
    roots = prior.column_mask([not v.parents and not v.discrete for v in prior.variables])
    shifted = _shifted(prior, values, clean, weights, rng) & adaptable
    informed = shifted | _constrained(prior, standard, weights, roots & adaptable & ~shifted)
    informed = np.isin(prior.block_of_column, prior.block_of_column[informed])
    choices = [informed] if informed.any() else []
    if adaptable.sum() <= max(_FEW, min(1.5 * informed.sum(), size / 5)) and (adaptable != informed).any():
        choices.append(adaptable)

    floors = np.where(np.isfinite(densities), densities, np.inf).min(axis=0) - _FLOOR_MARGIN
    best, best_gain = None, 0.0
    for choice in choices:
        columns = np.flatnonzero(choice)
        log_prior = densities[:, np.unique(prior.block_of_column[columns])].sum(axis=1)
        log_prior += (np.log(scale[columns]) - log_slopes[:, columns]).sum(axis=1)
        usable = np.isfinite(log_prior)
        if effective_size(weights[usable]) < 5:
            continue
        share, log_prior = weights[usable] / weights[usable].sum(), log_prior[usable]
        regressors = np.flatnonzero(roots & ~choice)
        others, points = standard[usable][:, regressors].clip(-20, 20), standard[usable][:, columns]
        slope, points = _regress(others, points, share)
        if not slope.any():
            regressors, slope = regressors[:0], slope[:0]
        mixture, score = fit_mixture(points, share)

        if (gain := score - share @ log_prior) > best_gain:
            normalised = all(var.normalised for var in prior.variables if choice[var.free_columns].any())
            stranded = 1 - weights[usable].sum()  # on a bound, where only the prior's draws can go
            prior_shares = (float(np.clip(stranded, 0.03, 0.9)), 0.4) if normalised else (0.0,)
            tuned = _cheapest(mixture, points, share, log_prior, log_fit[usable], prior_shares)
            best, best_gain = Proposal(columns, regressors, warps, centre, scale, slope, *tuned, floors), gain
    return best


def _cheapest(
    mixture: Mixture,
    points: np.ndarray,
    weights: np.ndarray,
    log_prior: np.ndarray,
    log_fit: np.ndarray,
    prior_shares: tuple[float, ...],
) -> tuple[Mixture, float]:
    """Widen a fit of the posterior, and give the prior a share, for the fewest simulations per effective draw.

    That cost is proportional to the posterior mean of the importance weight.
    """
    size, d = effective_size(weights), points.shape[1]
    first = mixture.widened(1.3)
    # An error in the tails moves a mean, or an interval's end, more than one in the middle.
    log_fit = log_fit + np.log(0.3 + np.minimum(first.squares(points)[-1], 10 * d) / d)
    candidates = [(mixture, variance + d / size) for variance in (1.1, 1.5, 2.0, 2.8)]
    # The best proposal is the posterior over the root of the chance of a match. Aim there if the draws allow.
    leaning = normalise(np.log(weights) + (log_prior + log_fit - first.log_density(points)) / 2)
    if effective_size(leaning) > 30 * (d + 3):
        refit, _ = fit_mixture(points, leaning)
        candidates += [(refit, variance + d / effective_size(leaning)) for variance in (0.9, 1.3)]
    options = []
    for fit, variance in candidates:
        ratio = fit.widened(variance).log_density(points) - log_prior
        for share in prior_shares:
            log_weight = -np.logaddexp(np.log1p(-share) + ratio, np.log(share) if share else -np.inf)
            options.append(
                (np.logaddexp.reduce(log_weight + log_fit + np.log(weights)), fit, variance, share)
            )
    _, fit, variance, share = min(options, key=lambda option: option[0])
    # The heaviest weights are yet to be seen, so the width that suits these draws is too small.
    return fit.widened(variance * (1 + min(0.3, 1.2 / d))), share


def _working_sample(weights: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return rows and their weights, flattened if a few dominate and thinned if there are many."""
    rows = np.flatnonzero(weights > 0)
    weights = weights[rows]
    while effective_size(weights) < min(40, len(rows) / 2):
        weights = normalise(0.7 * np.log(weights))
    if len(rows) > _MAX_POINTS:
        chosen, counts = np.unique(resample(rng, weights, _MAX_POINTS), return_counts=True)
        rows, weights = rows[chosen], counts.astype(float)
    heavy = weights > 1e-12 * weights.max()
    return rows[heavy], weights[heavy] / weights[heavy].sum()


def _shifted(
    prior: Prior, values: Values, u: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Mark the columns whose distribution differs from that of fresh draws given the same parents."""
    repeats = max(1, 2000 // len(u))
    many = {name: np.concatenate([x] * repeats) for name, x in values.items()}
    n = repeats * len(u)
    fresh = np.concatenate(
        [v.to_free(v.draw(rng, n, many), many) for v in prior.variables], axis=1, dtype=float
    )
    fresh[:, prior.discrete] += rng.random((n, prior.discrete.sum())) - 0.5
    fresh = np.nan_to_num(fresh, posinf=1e3, neginf=-1e3)
    edges = np.sort(fresh, axis=0)[np.arange(1, _BINS) * n // _BINS]
    tiled = np.tile(weights, repeats) / repeats

    def histogram(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.diff([shares @ (points <= edge) for edge in edges], axis=0, prepend=0, append=1)

    seen, expected = histogram(u, weights), histogram(fresh, tiled)
    statistic = ((seen - expected) ** 2 / np.maximum(expected, 0.02)).sum(axis=0)
    statistic *= effective_size(weights) / (1 + 1 / repeats)
    return statistic > special.chdtri(_BINS - 1, 0.02 / max(10, u.shape[1]))


def _constrained(
    prior: Prior, standard: np.ndarray, weights: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Mark one column for each linear combination that the data pin down though no column alone moves."""
    alone = np.bincount(prior.block_of_column)[prior.block_of_column] == 1
    columns = np.flatnonzero(candidates & alone)
    found, size = np.zeros(len(candidates), dtype=bool), effective_size(weights)
    if not 1 < len(columns) < size / 2:
        return found
    covariance = np.cov(standard[:, columns].clip(-20, 20), rowvar=False, aweights=weights)
    covariance += 1e-12 * np.eye(len(columns))
    while len(columns) > 1:
        explained = np.diag(covariance) * np.diag(np.linalg.inv(covariance)) * (1 - len(columns) / size)
        j = int(np.argmax(explained))
        if explained[j] < 2:
            break
        found[columns[j]] = True
        columns, covariance = np.delete(columns, j), np.delete(np.delete(covariance, j, 0), j, 1)
    return found


def _regress(others: np.ndarray, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a slope (zero where it does not help) and the points less their leave-one-out prediction."""
    if not 0 < others.shape[1] < effective_size(weights) / 2:
        return np.zeros((others.shape[1], points.shape[1])), points
    mean, root = weights @ others, np.sqrt(weights)[:, None]
    gaps = points - weights @ points
    left, singular, right = np.linalg.svd((others - mean) * root, full_matrices=False)
    slope, residuals = np.zeros((others.shape[1], points.shape[1])), points.copy()
    least = 0.8 * (weights @ gaps**2)
    for ridge in (1e-6, 1e-2, 0.1, 1.0):
        fit = right.T @ ((singular / (singular**2 + ridge))[:, None] * (left.T @ (gaps * root)))
        leverage = left**2 @ (singular**2 / (singular**2 + ridge)) + weights
        held_out = (gaps - (others - mean) @ fit) / np.maximum(1 - leverage, 1e-6)[:, None]
        better = (error := weights @ held_out**2) < least
        least = np.minimum(least, error)
        slope[:, better] = fit[:, better]
        residuals[:, better] = (held_out + weights @ points - mean @ fit)[:, better]
    return slope, residuals
