"""Calibrated p-values along a curve, from signed roots that were simulated at some of its values."""

from dataclasses import dataclass

import numpy as np

from .._utils.validation import Array

ALTERNATIVES = ("two-sided", "less", "greater")
_TIE = 1e-4  # in the squared root, within which two data sets are equally extreme
_HIGHEST_DEGREE = 6  # of the polynomial that the share beyond a given root follows along the curve
_TRIED_ROOTS = np.array([-2.0, -1.0, 1.0, 2.0])  # at which that degree is chosen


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


def at_each_value(samples: list[NullSample]) -> tuple[Array, Array]:
    """Return p-values by alternative and value, and the simulations behind each. Steps, as for counts, are kept."""
    shares = np.hstack([sample.shares(np.array([sample.observed])) for sample in samples])
    return shares, np.array([sample.counts.sum() for sample in samples], dtype=float)


def smoothed(samples: list[NullSample], nodes: Array, at: Array, observed: Array) -> tuple[Array, Array]:
    """Return the same `at` any values. The law of the root changes slowly, so all the samples speak for each."""
    sizes = np.array([sample.counts.sum() for sample in samples])
    tried = np.array([sample.shares(_TRIED_ROOTS)[2] for sample in samples])
    mean = (sizes @ tried + 1) / (sizes.sum() + 2)

    def smoother(degree: int, points: Array) -> Array:
        basis, there = (
            np.polynomial.chebyshev.chebvander(2 * (x - nodes[0]) / np.ptp(nodes) - 1, degree)
            for x in (nodes, points)
        )
        return there @ np.linalg.solve((basis.T * sizes) @ basis, basis.T * sizes)

    def aic(degree: int) -> float:
        squares = sizes @ (tried - smoother(degree, nodes) @ tried) ** 2 / (mean * (1 - mean))
        return float(squares.sum() + 2 * len(_TRIED_ROOTS) * degree)

    weights = smoother(min(range(min(_HIGHEST_DEGREE + 1, len(nodes))), key=aic), at)
    shares = np.einsum("ig,gai->ai", weights, np.array([sample.shares(observed) for sample in samples]))
    return shares.clip(0, 1), 1 / (weights**2 @ (1 / sizes))
