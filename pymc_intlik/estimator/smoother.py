"""Smooth regressions on the quantity, by polynomials in its normal scores, which do not depend on its scale."""

from itertools import product

import numpy as np
from scipy import special

from .._utils.validation import Array

# Of a polynomial in normal scores, which follows a change that is smooth on the scale of the curve.
_DEGREE = 4
_BLOCKS = 50  # of successive draws, whose sums are nearly independent and give the error to 10%
_OUTERMOST = 0.002  # share of the posterior, beyond which the change is held level
_STEPS = 25  # of Newton's method, which usually needs five


def normal_scores(draws: Array, at: Array, outermost: float, weights: Array | None = None) -> Array:
    """Return the scores that values have among the draws. They are level beyond the `outermost` share at each end."""
    values, copy = np.unique(draws, return_inverse=True)
    mass = np.bincount(copy, weights)
    shares = np.interp(at, values, (np.cumsum(mass) - mass / 2) / mass.sum())
    return special.ndtri(shares.clip(outermost, 1 - outermost))


def polynomials(draws: Array, at: Array, degree: int, outermost: float) -> Array:
    """Return a column for each product of powers up to the `degree`. The arrays have a column for each quantity."""
    scores = [normal_scores(own, x, outermost) for own, x in zip(draws.T, at.T, strict=True)]
    powers = [np.polynomial.hermite_e.hermevander(z, degree).T for z in scores]
    orders = [order for order in product(range(degree + 1), repeat=len(powers)) if sum(order) <= degree]
    return np.column_stack(
        [np.prod([p[i] for p, i in zip(powers, order, strict=True)], axis=0) for order in orders]
    )


def basis_for(posterior: Array, at: Array) -> Array:
    """Return the basis for `log_mean_weight`, at some values of one quantity."""
    return polynomials(
        posterior[:, None], at[:, None], min(_DEGREE, len(np.unique(posterior)) - 1), _OUTERMOST
    )


def log_mean_weight(basis: Array, log_weights: Array, base: Array) -> tuple[Array, Array]:
    """Fit the log of the mean weight by quasi-Poisson regression; return the coefficients and their noise.

    That is how the quantity's log density changes when its draws are reweighted. Rows are draws in sampling order,
    which already have the weights `base`.
    """
    weights = np.exp(log_weights - special.logsumexp(log_weights, b=base / base.sum()))
    coefficients = np.zeros(basis.shape[1])
    for _ in range(_STEPS):
        means = np.exp(basis @ coefficients)
        inverse = np.linalg.pinv((basis.T * base * means) @ basis)
        terms = basis * (base * (weights - means))[:, None]
        step = inverse @ terms.sum(axis=0)
        coefficients += step / max(np.abs(basis @ step).max(), 1)
    return coefficients, inverse @ np.array([block.sum(axis=0) for block in np.array_split(terms, _BLOCKS)]).T
