"""The exact integrated likelihood of the ratio of two Poisson rates."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from ..likelihood.curve import IntegratedLikelihood
from ._checks import Array, positive
from ._curves import curve_over
from .poisson import checked_counts


def poisson_ratio_likelihood(
    x: ArrayLike, y: ArrayLike, *, shape: float = 0.1, rate: float = 0.1
) -> IntegratedLikelihood:
    """Return the exact integrated likelihood of ``ratio`` in `poisson_ratio_model`.

    Parameters
    ----------
    x, y : array_like
        The two samples of counts. Their lengths may differ.
    shape, rate : float
        The Gamma prior on each of the two rates.

    Returns
    -------
    IntegratedLikelihood

    Notes
    -----
    With totals Sx and Sy, sample sizes m and n, and a Gamma(a, b) prior, the curve is
    ψ^Sx (1 + ψ)^2a / ((m + b) ψ + n + b)^(Sx + Sy + 2a). For m = n that is ψ^Sx / (1 + ψ)^(Sx + Sy),
    whatever a and b.
    """
    x, y = checked_counts("x", x), checked_counts("y", y)
    shape, rate = positive("shape", shape), positive("rate", rate)
    sum_x, sum_y = x.sum(), y.sum()
    if sum_y == 0:
        remedy = (
            "Swap x and y for the curve of its inverse." if sum_x else "x has none either: collect more data."
        )
        raise ValueError(f"y has no events, so the ratio x / y has no finite estimate. {remedy}")
    exposure = (x.size + rate) / (y.size + rate)

    def log_likelihood(ratio: Array) -> Array:
        return (
            xlogy(sum_x, ratio)
            + 2 * shape * np.log1p(ratio)
            - (sum_x + sum_y + 2 * shape) * np.log1p(exposure * ratio)
        )

    # With few events in y the right tail falls as slowly as 1 / ψ, so the range stops at five errors.
    centre = (sum_x + 0.5) / sum_y / exposure
    error = np.sqrt(1 / (sum_x + 1) + 1 / sum_y)
    grid = np.append(0.0, centre * np.exp(error * np.linspace(-10, 5, 601)))
    return curve_over(log_likelihood, grid, "ratio", (0.0, np.inf))
