"""Numerically exact integrated likelihoods of g-and-k quantiles.

A quantile is ψ = A + B h(g, k). Taking ψ in place of A has Jacobian 1, so under uniform priors L(ψ) is the
mean of the full likelihood over those (B, g, k) in the box whose A = ψ - B h is in the box too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, log_expit, logit, logsumexp, ndtri, softmax

from .._utils.numerics import effective_size
from .._utils.validation import Array
from ..findings import report
from ..results.curve import IntegratedLikelihood
from .g_and_k import (
    QUANTILES,
    fit_order_statistics,
    from_normal,
    named_quantiles,
    sample_and_box,
    slope,
    spread_ranks,
)
from .reference_curves import DEPTH, curve_over

_SCORES = np.sinh(np.linspace(-6, 6, 161)) / 4
_DEGREES = 6  # of the Student-t proposal, whose tails must be heavier than the integrand's
_ADAPTED = 0.6  # effective draws per point, about the most that such a proposal gives
_LARGEST_ERROR = 0.08  # log units: a reference must be better than the ABC curves that it judges


def log_likelihood(y: Array, theta: Array) -> Array:
    """Return the log-likelihood of the sorted sample `y` for each row (A, B, g, k) of `theta`."""
    total = np.empty(len(theta))
    rows = max(1, 8000 // y.size)  # blocks that stay in the processor's cache
    for start in range(0, len(theta), rows):
        A, B, g, k = theta[start : start + rows].T[..., None]
        standard = (y - A) / B
        table = from_normal(_SCORES, 0.0, 1.0, g, k)
        # Beyond the table, 50 standard deviations out, the density is nothing in any case.
        standard = np.clip(standard, table[:, :1], table[:, -1:])
        z = np.array([np.interp(values, row, _SCORES) for values, row in zip(standard, table, strict=True)])
        for _ in range(50):  # Newton's method; the table leaves it two or three steps
            derivative = slope(z, g, k)
            step = (from_normal(z, 0.0, 1.0, g, k) - standard) / derivative
            z -= step
            if np.abs(step).max() < 1e-5:
                break
        total[start : start + rows] = -np.sum(z * z / 2 + np.log(B * derivative), axis=1)
    return total - y.size * np.log(2 * np.pi) / 2


def _log_prior_density(psi: float, z: float, box: Array) -> float:
    """Return the log prior density of the quantile at normal score z, up to a constant."""
    if z == 0:
        return 0.0 if box[0, 0] <= psi <= box[0, 1] else -np.inf
    # The trapezoid rule on the logits of g and k, of the length of B's range that leaves A within limits.
    nodes = np.linspace(-12, 12, 241)
    g, k = (low + (high - low) * expit(nodes) for low, high in box[2:])
    weights = expit(nodes) * expit(-nodes)
    ends = np.clip((psi - box[0])[:, None, None] / from_normal(z, 0.0, 1.0, g[:, None], k), *box[1])
    density = weights @ np.abs(ends[0] - ends[1]) @ weights
    return float(np.log(density)) if density else -np.inf


@cache
def _student_points(count: int) -> tuple[Array, Array]:
    """Return evenly spread points of a standard Student-t in three dimensions, and their log densities."""
    uniform = stats.qmc.Sobol(4, seed=0).random(count)
    points = ndtri(uniform[:, 1:]) / np.sqrt(stats.chi2.ppf(uniform[:, :1], _DEGREES) / _DEGREES)
    return points, stats.multivariate_t(np.zeros(3), df=_DEGREES).logpdf(points)


def _stretch(z: float, g: Array, k: Array) -> Array:
    """Return h / z, which is 1 at the median."""
    return from_normal(z, 0.0, 1.0, g, k) / z if z else np.ones_like(g)


def _coordinates(theta: Array, z: float, box: Array) -> Array:
    """Map rows (A, B, g, k) to ψ, B h / z, and the logits of g and k."""
    # At a fixed ψ the data pin down B h. In B itself the integrand would be a thin, bent ridge.
    A, B, g, k = theta.T
    scale = B * _stretch(z, g, k)
    return np.column_stack([A + scale * z, scale, logit((theta - box[:, 0]) / np.diff(box).T)[:, 2:]])


@dataclass(frozen=True)
class _Node:
    """The curve at one ψ, with the mean and covariance of the other three coordinates there."""

    psi: float
    value: float
    mean: Array
    cov: Array
    error: float = 0.0


def _integrate(y: Array, z: float, box: Array, psi: float, mean: Array, cov: Array) -> _Node:
    """Integrate over B, g and k by quasi-Monte Carlo importance sampling, adapting from a first guess."""
    log_prior = _log_prior_density(psi, z, box)
    # Small samples have the awkward shapes, and are cheap enough for more points.
    count = 256 if y.size > 150 else 1024
    for attempt in range(10):
        points, log_density = _student_points(count if attempt < 5 else 4 * count)
        factor = np.linalg.cholesky(cov)
        where = mean + points @ factor.T
        scale, logits = where[:, 0], where[:, 1:]
        g, k = (box[2:, 0] + np.diff(box[2:]).T * expit(logits)).T
        stretch = _stretch(z, g, k)
        theta = np.column_stack([psi - scale * z, scale / stretch, g, k])
        inside = np.all((box[:, 0] <= theta) & (theta <= box[:, 1]), axis=1)
        if log_prior == -np.inf or not inside.any():
            return _Node(psi, -np.inf, mean, cov)
        log_weights = np.sum(log_expit(logits) + log_expit(-logits), axis=1) - np.log(stretch) - log_density
        log_weights[inside] += log_likelihood(y, theta[inside])
        log_weights[~inside] = -np.inf
        value = logsumexp(log_weights) + np.log(np.diag(factor)).sum() - np.log(len(points)) - log_prior
        weights = softmax(log_weights)
        effective = effective_size(weights)
        mean = weights @ where
        # A few points cannot give a covariance, so the old one counts as five.
        spread = (where - mean).T * weights @ (where - mean)
        cov = (effective * spread + 5 * cov) / (effective + 5)
        if effective > _ADAPTED * count:
            break
    return _Node(psi, value, mean, cov, np.sqrt(max(1 / effective - 1 / len(points), 0)))


def _march(integrate: Callable[..., _Node], centre: _Node, step: float, drift: Array) -> list[_Node]:
    """Follow the curve to one side until it is `DEPTH` down or ψ leaves the prior's support."""
    nodes, smallest = [centre], abs(step) / 64
    for _ in range(100):
        last = nodes[-1]
        node = integrate(last.psi + step, last.mean + drift * step, last.cov)
        # Steps may be steeper further down, where accuracy matters less.
        fallen = max(n.value for n in nodes) - last.value
        change = abs(last.value - node.value) / (1 + fallen / 4)
        if change > 1.2 and abs(step) > smallest:
            step /= 2
            continue
        if node.value == -np.inf:
            break
        nodes.append(node)
        if node.value < max(n.value for n in nodes) - DEPTH:
            break
        drift = (node.mean - last.mean) / step if abs(step) > 8 * smallest else drift
        step *= 1.4 if change < 0.25 and len(nodes) > 3 else 1
    return nodes[1:]


def _quantile_curve(y: Array, box: Array, name: str, p: float) -> IntegratedLikelihood:
    z, width = float(ndtri(p)), np.diff(box).ravel()
    estimate, _, jacobian = fit_order_statistics(y, spread_ranks(y.size, 25), box)
    cov = np.linalg.inv(jacobian.T @ jacobian + np.diag(12 / width**2))
    errors = np.sqrt(np.diag(cov))
    margin = np.minimum(errors / 2, width / 10)
    estimate = np.clip(estimate, box[:, 0] + margin, box[:, 1] - margin)
    nudges = margin * 1e-3
    start, *nudged = _coordinates(np.vstack([estimate, estimate + np.diag(nudges)]), z, box)
    gradient = (nudged - start) / nudges[:, None]
    cov = gradient.T @ cov @ gradient
    step = 0.6 * np.sqrt(cov[0, 0])

    integrate = partial(_integrate, y, z, box)
    # Given ψ, and no wider than the prior, whose logits have a variance near 3.
    precision = np.linalg.inv(cov)[1:, 1:] + np.diag([0, 1, 1]) / 3
    centre = integrate(start[0], start[1:], np.linalg.inv(precision).astype(float))
    left, right = (_march(integrate, centre, side * step, cov[0, 1:] / cov[0, 0]) for side in (-1, 1))
    nodes = [*reversed(left), centre, *right]

    grid, values, noise = np.array([(node.psi, node.value, node.error) for node in nodes]).T
    values -= values.max()
    if (worst := noise[values > -4].max()) > _LARGEST_ERROR:
        report(
            "rough_reference",
            f"The reference curve of {name} has an integration error of up to {worst:.2f} log units near its "
            "peak, because y leaves the parameters poorly determined. Narrow the bounds or use more data.",
        )
    bounds = (box[0, 0], box[0, 1]) if z == 0 else (-np.inf, np.inf)
    # The march stops a hair short of a limit of A, which for the median is a limit of the curve.
    ends = [
        bound if abs(bound - end) < step / 16 else end
        for bound, end in zip(bounds, grid[[0, -1]], strict=True)
    ]
    return curve_over(CubicSpline(grid, values), np.linspace(ends[0], ends[1], 1001), name, bounds)


def g_and_k_likelihoods(
    y: ArrayLike,
    *,
    quantiles: Sequence[float] = QUANTILES,
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> dict[str, IntegratedLikelihood]:
    """Return the numerically exact integrated likelihoods of the quantiles in `g_and_k_model`.

    The density of each observation comes from inverting the quantile function, so the curves use the whole
    sample, with no summaries, tolerance or density estimate. The time grows in step with the sample.

    Parameters
    ----------
    y : array_like
        The sample, at least 20 values.
    quantiles : sequence of float
        Probabilities.
    bounds : mapping, optional
        Limits of the uniform priors by name. Each defaults to (0, 10).

    Returns
    -------
    dict of IntegratedLikelihood
        By the names the model gives the quantiles: ``q05``, ``q10``, and so on.

    Examples
    --------
    >>> y = il.studies.g_and_k_quantile((np.arange(200) + 0.5) / 200, A=3, B=1, g=2, k=0.5)
    >>> il.studies.g_and_k_likelihoods(y, quantiles=[0.5])["q50"].mle
    3.0
    """
    probabilities = named_quantiles(quantiles)
    y, box = sample_and_box(y, bounds)
    return {name: _quantile_curve(y, box, name, p) for name, p in probabilities.items()}
