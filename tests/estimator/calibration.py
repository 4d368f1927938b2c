"""Whether stated standard errors match the actual errors over reruns."""

import numpy as np
from scipy import stats

LEVEL = 1e-3  # at which a sound band fails, on each side
# Actual over stated error for a 95% band that covers 98% and 90% of the time.
WIDEST, NARROWEST = 1.96 / stats.norm.ppf([0.99, 0.95])
# The fewest independent errors in one result: the terms of a parabola, less its height. A quadratic surface
# has five, but they are not all equally large.
CURVE_TERMS, SURFACE_TERMS = 2, 4


def scores(result, points, exact):
    """Errors in units of the stated ones, where those exist, which must be nearly everywhere."""
    error = result.standard_error(points)
    known = np.isfinite(error)
    assert known.mean() > 0.9
    return (result.log_likelihood(points) - exact)[known] / np.maximum(error[known], 1e-12)


def limits(terms):
    """The root mean square scores that a band covering 90% to 98% can give from so many independent errors."""
    return np.array([WIDEST, NARROWEST]) * np.sqrt(stats.chi2.ppf([LEVEL, 1 - LEVEL], terms) / terms)


def calibrated(reruns, terms=CURVE_TERMS):
    """Whether a list of `scores` is consistent with a band that covers 90% to 98%."""
    low, high = limits(terms * len(reruns))
    return low < np.sqrt(np.mean([np.mean(z**2) for z in reruns])) < high
