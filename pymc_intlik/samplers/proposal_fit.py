"""Chooses which parameters a proposal adapts, and fits it to weighted draws."""

import numpy as np
from scipy import special

from ..model.prior import Prior, Values
from .mixture import fit_mixture
from .particles import effective_size, normalise, resample, robust_scale
from .proposal import Proposal

_MAX_POINTS = 1500
_FEW = 12  # up to this many columns, adapting all of them is always considered
_BINS = 8
_FLOOR_MARGIN = 8.0  # log units below the least probable draw


def fit_proposal(
    prior: Prior, x: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Proposal | None:
    """Return the best proposal found for the weighted draws `x`; None if that is the prior itself."""
    x, weights = _working_sample(x, weights, rng)
    values = prior.unflatten(x)
    u = prior.to_free(values, rng)
    densities = prior.block_densities(values, u)
    adaptable = prior.column_mask([var.log_density is not None for var in prior.variables])
    if not adaptable.any():
        return None

    size = effective_size(weights)
    clean = np.nan_to_num(u, posinf=1e3, neginf=-1e3)
    centre, scale = np.median(clean, axis=0), robust_scale(clean)
    scale = np.where(scale > 0, scale, 1e-6 * (1 + np.abs(centre)))
    standard = ((clean - centre) / scale).clip(-1e8, 1e8)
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
        log_prior += np.log(scale[columns]).sum()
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

        # Simulations per effective draw are proportional to the posterior mean of prior over proposal.
        normalised = all(var.normalised for var in prior.variables if choice[var.free_columns].any())
        stranded = 1 - weights[usable].sum()
        options = []
        for variance in (1.25, 1.6, 2.2):
            wide = mixture.widened(variance + len(columns) / size)
            ratio = wide.log_density(points) - log_prior
            for prior_share in (max(0.03, min(stranded, 0.9)), 0.4) if normalised else (0.0,):
                with np.errstate(divide="ignore"):
                    log_weight = -np.logaddexp(np.log1p(-prior_share) + ratio, np.log(prior_share))
                options.append((special.logsumexp(log_weight, b=share), prior_share, wide))
        _, prior_share, wide = min(options, key=lambda option: option[0])
        gain = score - share @ log_prior
        if gain > best_gain:
            best, best_gain = (
                Proposal(columns, regressors, centre, scale, slope, wide, prior_share, floors),
                gain,
            )
    return best


def _working_sample(
    x: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Flatten weights that a few draws dominate, and thin a large sample."""
    x, weights = x[weights > 0], weights[weights > 0]
    while effective_size(weights) < min(40, len(x) / 2):
        weights = normalise(0.7 * np.log(weights))
    if len(x) > _MAX_POINTS:
        rows, counts = np.unique(resample(rng, weights, _MAX_POINTS), return_counts=True)
        x, weights = x[rows], counts.astype(float)
    return x, weights / weights.sum()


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
    if not others.shape[1]:
        return np.zeros((0, points.shape[1])), points
    mean, root = weights @ others, np.sqrt(weights)[:, None]
    gaps = points - weights @ points
    left, singular, right = np.linalg.svd((others - mean) * root, full_matrices=False)
    slope, residuals = np.zeros((others.shape[1], points.shape[1])), points.copy()
    least = 0.8 * (weights @ gaps**2)
    for ridge in (1e-6, 1e-2, 0.1, 1.0):
        fit = right.T @ ((singular / (singular**2 + ridge))[:, None] * (left.T @ (gaps * root)))
        leverage = left**2 @ (singular**2 / (singular**2 + ridge))
        held_out = (gaps - (others - mean) @ fit) / np.maximum(1 - leverage, 1e-6)[:, None]
        better = (error := weights @ held_out**2) < least
        least = np.minimum(least, error)
        slope[:, better] = fit[:, better]
        residuals[:, better] = (held_out + weights @ points - mean @ fit)[:, better]
    return slope, residuals
