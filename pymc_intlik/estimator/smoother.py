"""How the log density of a quantity changes when its draws are reweighted: by the log of their mean weight there."""

import numpy as np
from scipy import special

from .._utils.validation import Array

# Of a polynomial in normal scores, which follows a change that is smooth on the scale of the curve.
_DEGREE = 4
_BLOCKS = 50  # of successive draws, whose sums are nearly independent and give the error to 10%
_OUTERMOST = 0.002  # share of the posterior, beyond which the change is held level
_STEPS = 25  # of Newton's method, which usually needs five


def basis_for(posterior: Array, at: Array) -> Array:
    """Return polynomials in the normal scores that values have among the posterior draws."""
    values, counts = np.unique(posterior, return_counts=True)
    shares = np.interp(at, values, (np.cumsum(counts) - counts / 2) / len(posterior))
    scores = special.ndtri(shares.clip(_OUTERMOST, 1 - _OUTERMOST))
    return np.polynomial.hermite_e.hermevander(scores, min(_DEGREE, len(values) - 1))


def log_mean_weight(basis: Array, log_weights: Array, base: Array) -> tuple[Array, Array]:
    """Fit the log of the mean weight by quasi-Poisson regression; return the coefficients and their noise.

    Rows are draws in sampling order, which already have the weights `base`.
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
