"""Cholesky's factorisation of many sparse matrices that have one pattern.

Each round eliminates a set of effects of which no two interact, in a few array operations for all the matrices. What
is left in the end is dense. A library would take the matrices one by one, and a curve needs many thousands.

Inside this file the last axis of an array is that of the matrices.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._utils.validation import Array
from ..quadrature.integral import UnsuitableError
from ..vectorize.program import nan_where_singular

_MOST_PRODUCTS = 2 * 10**7  # in one factorisation, whose indices then take half a gigabyte
# The rest is taken as dense once each effect meets this share of it, and a round would remove less than that one.
_DENSE, _WORTH_A_ROUND = 1 / 3, 0.1
_DENSE_SPEED = 20  # times, by which LAPACK outruns indexed arithmetic


def summing(labels: Array, count: int) -> sparse.csr_array:
    """Return the matrix that adds up rows by their labels, and leaves out those labelled -1."""
    used = np.flatnonzero(labels >= 0)
    return sparse.csr_array((np.ones(len(used)), (labels[used], used)), (count, len(labels)))


@dataclass
class _Round:
    """The `pivots`, their edges to the effects that remain, and the pairs of edges that meet at a pivot."""

    pivots: Array
    sources: Array  # of each edge, its pivot and its other end
    ends: Array
    entries: Array  # where the edges are stored
    pairs: Array
    targets: Array  # the entries that the pairs change
    into_targets: sparse.csr_array
    into_sources: sparse.csr_array
    into_ends: sparse.csr_array


class Elimination:
    """The order of the work, for symmetric matrices whose entries are given at these `rows` and `columns`."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.size = size
        steps, self.rest = _order(rows, columns, size)
        rest = self._keys(self.rest[:, None], self.rest)
        edges = [self._keys(sources, ends) for _, sources, ends in steps]
        keys = np.unique(np.concatenate([np.arange(size), rest.ravel(), *edges]))
        self.stored, self.in_rest = len(keys), np.searchsorted(keys, rest)
        self.given = np.searchsorted(keys, self._keys(rows, columns))
        self.rounds = [self._round(keys, *step) for step in steps]

    @property
    def work(self) -> float:
        """Roughly the numbers that one factorisation computes."""
        return sum(4 * one.pairs.shape[1] for one in self.rounds) + len(self.rest) ** 3 / _DENSE_SPEED

    def _keys(self, a: Array, b: Array) -> Array:
        """Return a number for each entry of a symmetric matrix, with the diagonal first."""
        return np.abs(a - b).astype("int64") * self.size + np.minimum(a, b)

    def _round(self, keys: Array, pivots: Array, sources: Array, ends: Array) -> _Round:
        into_sources = summing(np.searchsorted(pivots, sources), len(pivots))
        pairs = np.array(sparse.triu(into_sources.T @ into_sources).nonzero())
        targets, labels = np.unique(np.searchsorted(keys, self._keys(*ends[pairs])), return_inverse=True)
        entries = np.searchsorted(keys, self._keys(sources, ends))
        sums = summing(labels, len(targets)), into_sources, summing(ends, self.size)
        return _Round(pivots, sources, ends, entries, pairs, targets, *sums)

    def factor(self, entries: Array, added: Array | float = 0.0) -> "Factors":
        """Factor the matrices, one to a row of `entries`, with `added` on their diagonals."""
        values = np.zeros((self.stored, len(entries)))
        values[self.given] = entries.T
        values[: self.size] += np.transpose(added)
        multipliers = []
        for one in self.rounds:
            edges = values[one.entries]
            multipliers.append(edges / values[one.sources])
            values[one.targets] -= one.into_targets @ (multipliers[-1][one.pairs[0]] * edges[one.pairs[1]])
        lower = nan_where_singular(np.linalg.cholesky, np.moveaxis(values[self.in_rest], -1, 0))
        sds = values[: self.size] ** -0.5
        sds[self.rest] = 1 / np.einsum("kii->ik", lower)
        return Factors(self, sds, multipliers, nan_where_singular(np.linalg.inv, lower))


def _order(rows: Array, columns: Array, size: int) -> tuple[list[tuple[Array, Array, Array]], Array]:
    """Return each round's pivots and edges, and the effects that are left."""
    links = sparse.csr_array((rows != columns, (rows, columns)), (size, size))
    links, left, steps, products = links + links.T, np.arange(size), [], 0
    while len(left):
        degrees, chosen = np.diff(links.indptr), _unlinked(links)
        if degrees.min() > _DENSE * len(left) and chosen.mean() <= _WORTH_A_ROUND:
            break
        if (products := products + np.sum(degrees[chosen].astype(float) ** 2) / 2) > _MOST_PRODUCTS:
            raise UnsuitableError("its effects are too widely crossed for a sparse factorisation")
        edges = links[chosen][:, ~chosen]
        sources, ends = edges.nonzero()
        steps.append((left[chosen], left[chosen][sources], left[~chosen][ends]))
        links = sparse.triu(links[~chosen][:, ~chosen] + edges.T @ edges, 1)
        links, left = sparse.csr_array(links + links.T), left[~chosen]
    return steps, left


def _unlinked(links: sparse.csr_array) -> Array:
    """Mark effects of which no two are linked. Those with few links come first, as they create the fewest new ones."""
    degrees, starts = np.diff(links.indptr), links.indptr.tolist()
    free, chosen = degrees <= 2 * np.median(degrees) + 2, np.zeros(len(degrees), bool)
    for effect in np.argsort(degrees, kind="stable").tolist():
        if free[effect]:
            chosen[effect] = True
            free[links.indices[starts[effect] : starts[effect + 1]]] = False
    return chosen


@dataclass
class Factors:
    """Precision matrices in factored form. One that is not positive definite has NaN among its `sds`.

    Vectors come one to a row. A single matrix serves any number of them.
    """

    order: Elimination
    sds: Array  # of each effect, given those that are eliminated after it
    multipliers: list[Array]
    inverse: Array  # of the dense rest's Cholesky factor, with the matrices along the first axis

    @property
    def log_volume(self) -> Array:
        """The log of the integral of each normal curve, if its height is 1."""
        return np.log(self.sds).sum(axis=0) + len(self.sds) / 2 * np.log(2 * np.pi)

    def take(self, rows: Array) -> "Factors":
        """Return some of the matrices."""
        if self.sds.shape[1] == 1:
            return self
        multipliers = [one[:, rows] for one in self.multipliers]
        return replace(self, sds=self.sds[:, rows], multipliers=multipliers, inverse=self.inverse[rows])

    def solve(self, vectors: Array) -> Array:
        """Multiply by the inverses."""
        return self.colour(self.standardise(vectors))

    def standardise(self, vectors: Array) -> Array:
        """Turn slopes along the effects into slopes along the standard normal vectors that `colour` takes."""
        x, rest = vectors.T.copy(), self.order.rest
        for one, multipliers in zip(self.order.rounds, self.multipliers, strict=True):
            x -= one.into_ends @ (multipliers * x[one.sources])
        standard = x * self.sds
        standard[rest] = (self.inverse @ x[rest].T[..., None])[..., 0].T
        return standard.T

    def colour(self, standard: Array) -> Array:
        """Turn standard normal vectors into ones that have these precisions."""
        x, rest = np.ascontiguousarray(standard.T) * self.sds, self.order.rest
        x[rest] = (standard[:, None, rest] @ self.inverse)[:, 0].T
        for one, multipliers in zip(self.order.rounds[::-1], self.multipliers[::-1], strict=True):
            x[one.pivots] -= one.into_sources @ (multipliers * x[one.ends])
        return np.ascontiguousarray(x.T)
