"""Finds the parameters that the data inform. Only those are adapted; the rest keep their prior."""

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.validation import Array
from .._utils.weights import effective_size
from ..problem.prior import Prior, Values
from .proposal import FARTHEST_REGRESSOR

_BINS, _FRESH_DRAWS = 8, 2000  # for a chi-squared test against the prior, which needs many draws in each bin
_TEST_LEVEL, _FEWEST_TESTS = 0.02, 10  # shared among the columns; each false alarm costs a dimension
_LEAST_EXPECTED = 0.02  # share of a bin, so that a rare integer does not decide the test
_PINNED = 2.0  # variance inflation factor: the other columns explain half of this one's variance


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
