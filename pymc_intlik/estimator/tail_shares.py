"""Calibrated p-values along a curve, from signed roots that were simulated at some of its values."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._utils.validation import Array

ALTERNATIVES = ("two-sided", "less", "greater")
_TIE = 1e-4  # in the squared root, within which two data sets are equally extreme
_HIGHEST_DEGREE = 9  # of the polynomial that the share beyond a given root follows along the curve
_TRIED_ROOTS = np.array([-2.0, -1.0, -0.5, 1.0, 2.0])  # at which that degree is chosen
# A lump is this share of the roots within so short a stretch, which is three times what a normal law puts there.
# One that is nearer to 0, as at a bound, changes no small p-value.
_LUMP_SHARE, _LUMP_WIDTH, _LUMP_FROM = 0.06, 0.05, 0.3
_STEP_Z = 3.0  # standard errors, from which a change between two nodes is taken for a step
STEP_WIDTH = 0.02  # of the gap between two nodes, over which a step is drawn
_FIT_LEVEL = 1e-5  # of the test that a node's own data sets agree with the smoother


@dataclass
class NullSample:
    """The distinct signed roots simulated at one value, how often each came, and that of the observed data."""

    roots: Array
    counts: Array
    observed: float

    def shares(self, observed: Array) -> Array:
        """Return the share that is at least as extreme, by alternative and observed root.

        A data set whose root could not be computed counts as extreme, which is the safe side.
        """
        own, seen = (np.sign(x) * x**2 for x in (self.roots, observed[:, None]))
        milder = np.array([np.abs(own) < np.abs(seen) - _TIE, own > seen + _TIE, own < seen - _TIE])
        return 1 - milder @ self.counts / self.counts.sum()

    @property
    def is_lumpy(self) -> bool:
        """Whether many roots are nearly the same, as when there are few events. The p-value then has steps."""
        roots = np.sort(np.repeat(self.roots, self.counts.astype(int)))
        within = np.searchsorted(roots, roots + _LUMP_WIDTH) - np.searchsorted(roots, roots)
        return bool((within[np.abs(roots) > _LUMP_FROM] > _LUMP_SHARE * len(roots)).any())


def _own_shares(samples: list[NullSample]) -> tuple[Array, Array]:
    shares = np.hstack([sample.shares(np.array([sample.observed])) for sample in samples])
    return shares, np.array([sample.counts.sum() for sample in samples], dtype=float)


def at_each_value(samples: list[NullSample], nodes: Array) -> tuple[Array, Array, Array]:
    """Return values, the p-values there by alternative, and the simulations behind each. Nothing is smoothed.

    A step, as counts make, may lie anywhere between two nodes. So the larger p-value holds across that gap.
    """
    shares, sizes = _own_shares(samples)
    changes, variances = np.diff(shares), (shares * (1 - shares) + 1 / sizes) / sizes
    steps = np.abs(changes) > _STEP_Z * np.sqrt(variances[:, 1:] + variances[:, :-1])
    gaps, ranks = np.flatnonzero(steps.any(axis=0)), np.arange(len(nodes))
    places = np.sort(np.r_[ranks, gaps + STEP_WIDTH, gaps + 1 - STEP_WIDTH])
    x, sizes, *rows = (np.interp(places, ranks, row) for row in (nodes, sizes, *shares))
    higher = np.where(steps, np.maximum(shares[:, 1:], shares[:, :-1]), 0)
    between, found = places % 1 > 0, np.array(rows)
    found[:, between] = np.maximum(found[:, between], higher[:, places[between].astype(int)])
    return x, found, sizes


def can_be_smoothed(samples: list[NullSample], nodes: Array, least_degree: int) -> bool:
    """Tell whether the smoothed p-values agree with each node's own, as they do not where the law changes quickly."""
    own, sizes = _own_shares(samples)
    fitted = smoothed(samples, nodes, nodes, np.array([sample.observed for sample in samples]), least_degree)[
        0
    ]
    # The spare count keeps a tail that holds one or two data sets from deciding.
    squares = (own - fitted) ** 2 * sizes / ((own + fitted) / 2 * (1 - (own + fitted) / 2) + 1 / sizes)
    return bool(stats.chi2.sf(squares.sum(axis=1).max(), len(samples)) > _FIT_LEVEL)


def smoothed(
    samples: list[NullSample], nodes: Array, at: Array, observed: Array, least_degree: int
) -> tuple[Array, Array]:
    """Return the same `at` any values. The law of the root changes slowly, so all the samples speak for each.

    A node that is repeated is on a bound, and has only its own samples.
    """
    sizes = np.array([sample.counts.sum() for sample in samples])
    tried = np.array([sample.shares(_TRIED_ROOTS)[2] for sample in samples])
    inner = sizes * ((nodes == nodes[:, None]).sum(axis=1) == 1)
    distinct = nodes[inner > 0]  # beyond which the fit is held level
    mean = (inner @ tried + 1) / (inner.sum() + 2)

    def smoother(degree: int, points: Array) -> Array:
        """Fit a polynomial in the nodes' rank, which follows faster changes where they are crowded."""
        ranks = (np.interp(x, distinct, np.linspace(-1, 1, len(distinct))) for x in (nodes, points))
        basis, there = (np.polynomial.chebyshev.chebvander(rank, degree) for rank in ranks)
        return there @ np.linalg.solve((basis.T * inner) @ basis, basis.T * inner)

    def aic(degree: int) -> float:
        squares = inner @ (tried - smoother(degree, nodes) @ tried) ** 2 / (mean * (1 - mean))
        return float(squares.sum() + 2 * len(_TRIED_ROOTS) * degree)

    highest = min(_HIGHEST_DEGREE, len(distinct) - 1)
    weights = smoother(min(range(min(least_degree, highest), highest + 1), key=aic), at)
    for bound in np.unique(nodes[inner == 0]):
        weights[at == bound] = sizes * (nodes == bound) / sizes[nodes == bound].sum()
    shares = np.einsum("ig,gai->ai", weights, np.array([sample.shares(observed) for sample in samples]))
    # A fit can pass 0 only where it is below what the simulations resolve, and there it is reported as a bound.
    return shares.clip(0, 1), 1 / (weights**2 @ (1 / sizes))
