"""Local-linear regression adjustment (Beaumont, Zhang and Balding 2002)."""

import numpy as np

from .._utils.numerics import effective_size
from ..findings import report
from ..problem.prior import Prior
from ..problem.problem import Problem
from ..thresholds import DRAWS_PER_SUMMARY, UNADJUSTED_BLUR


def _trend(u: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress `u` on the residuals; return the slope and each column's adjusted R squared."""
    weights = weights / weights.sum()
    root = np.sqrt(weights)[:, None]
    design, response = (residuals - weights @ residuals) * root, (u - weights @ u) * root
    scale = np.linalg.norm(design, axis=0)
    scale[scale <= 1e-12 * np.abs(residuals).max(axis=0)] = np.inf  # a summary that is constant
    slope, _, rank, _ = np.linalg.lstsq(design / scale, response, rcond=1e-9)
    errors = response - design / scale @ slope
    left = (errors**2).sum(axis=0) / np.maximum((response**2).sum(axis=0), 1e-300)
    return slope / scale[:, None], 1 - left / max(1 - rank / effective_size(weights), 1e-9)


def explained_share(prior: Prior, x: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> float | None:
    """Return the largest share of a parameter's variance that is owed to the tolerance, to first order."""
    u = prior.to_free(prior.unflatten(x))
    usable = np.isfinite(u).all(axis=1) & (np.abs(residuals) < 1e100).all(axis=1)
    if DRAWS_PER_SUMMARY * residuals.shape[1] > effective_size(weights[usable]):
        return None  # too many summaries to tell
    return float(_trend(u[usable], residuals[usable], weights[usable])[1].max())


def adjust(problem: Problem, x: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Move each draw to where it would be had its summaries matched; return `x` itself if that cannot be done.

    The regression is on the unconstrained scale, so every draw stays within its bounds. Integers and angles stay put.
    """
    prior = problem.prior
    u = prior.to_free(prior.unflatten(x))
    usable = np.flatnonzero(np.isfinite(u).all(axis=1))
    distinct = len(np.unique(residuals[usable], axis=0))
    size = min(effective_size(weights[usable]), len(np.unique(np.hstack([x, residuals])[usable], axis=0)))
    if distinct > 1 and size < DRAWS_PER_SUMMARY * residuals.shape[1]:
        report(
            "not_adjusted",
            f"The draws were not adjusted: {size:.0f} of them are too few for a regression on "
            f'{residuals.shape[1]} summaries. Take more draws, fewer summaries, or summaries="learn".',
        )
        return x
    slope, shares = _trend(u[usable], residuals[usable], weights[usable])
    smooth = [var.log_density is not None and not var.circular for var in prior.variables]
    movable = ~prior.discrete & prior.column_mask(smooth)
    widened = (shares > UNADJUSTED_BLUR) & ~movable
    if stuck := [var.name for var in prior.variables if widened[var.free_columns].any()]:
        report(
            "not_adjusted",
            f"{stuck} cannot be adjusted, being integers, angles or without a density, and the tolerance still "
            "widens their posterior. Use a smaller tolerance.",
        )
    values, log_prior = prior.from_free(u[usable] - residuals[usable] @ (slope * movable))
    # A draw that the move would push across a Potential's constraint stays where it was.
    allowed = np.isfinite(log_prior + problem.log_exact(values))
    adjusted = x.copy()
    adjusted[usable[allowed]] = prior.flatten(values)[allowed]
    return adjusted
