"""By how much the tolerance widens a curve.

Let r be a draw's simulated less observed summaries. The curve at tolerance 0 is exactly the ABC curve times
p(r = 0 | psi) among the accepted draws, under any kernel and any prior. Here r given psi is taken to be normal,
with a mean and a spread that vary smoothly with psi. That is rough, but it only has to size the blur.
"""

from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline

from .._utils.numerics import effective_size
from .._utils.validation import Array
from ..estimator.smoother import normal_scores
from ..findings import advice, closer_match, or_emulator, report, to_finish
from ..results.base import noted, provenance_of
from ..results.curve import table_of
from ..results.intervals import depth_of
from ..thresholds import FEWEST_DRAWS, LARGEST_LIFT, NOTICEABLE_BLUR, TEST_LEVEL

# Quantiles of psi: enough for two modes; beyond them the fit is level.
_KNOTS = (0.005, 0.1, 0.35, 0.65, 0.9, 0.995)
_DRAWS_PER_RESIDUAL = 5  # for a covariance matrix that can be inverted with some accuracy
_SURFACE_POINTS = 20_000


def blur_of(result: Any, psi: Array, residuals: Array, weights: Array | None) -> float | None:
    """Return the share of the 95% set at tolerance 0 by which this one differs; None if the draws cannot tell.

    `psi` and `residuals` have a row per draw. For a surface it is the share of a width, not of the area.
    """
    weights = np.ones(len(psi)) if weights is None else np.ravel(weights)
    kept = (weights > 0) & (np.abs(residuals) < 1e100).all(axis=1)
    if not np.any(residuals[kept]):
        return 0.0
    # Copies of a draw are one draw with more weight.
    _, first, copy = np.unique(np.c_[psi, residuals][kept], axis=0, return_index=True, return_inverse=True)
    merged = np.bincount(copy.ravel(), weights[kept])
    size = max(effective_size(merged), result.effective_draws)  # the second where draws are equal by chance
    if size < FEWEST_DRAWS:
        return None
    psi, residuals = psi[kept][first], residuals[kept][first]
    points, values, cells = _points(result, psi)
    correction = _log_density_at_zero(psi, residuals, merged / merged.sum(), size, points)
    depth = depth_of(0.95, None, psi.shape[1])
    corrected = values + correction - (values + correction).max()
    blurred, sharp = values >= -depth, corrected >= -depth
    blur = (1 + cells[blurred != sharp].sum() / cells[sharp].sum()) ** (1 / psi.shape[1]) - 1
    # The short side of a skewed interval can be far off while its width hardly changes. Then that side is
    # judged alone, by the widening that would put a parabola off by as much.
    lift = np.abs(values - corrected)[sharp].max() / depth
    if blur <= NOTICEABLE_BLUR and lift > LARGEST_LIFT:
        return float(1 / np.sqrt(1 - min(lift, 0.5)) - 1)
    return float(blur)


def _points(result: Any, psi: Array) -> tuple[Array, Array, Array]:
    """Return points where the curve or surface is known, its values, and the size of each point's cell."""
    if psi.shape[1] == 1:
        table = table_of(result)
        grid = np.interp(np.linspace(0, len(table.grid) - 1, 5000), np.arange(len(table.grid)), table.grid)
        return grid[:, None], np.interp(grid, table.grid, table.values), np.gradient(grid) + 1e-300
    # Points spread evenly along the draws' own axes, which suits even a thin ridge.
    rng, centre = np.random.default_rng(0), np.median(psi, axis=0)
    root = np.linalg.cholesky(np.cov(psi.T) * (1 + 1e-9 * np.eye(2)))
    points = centre + rng.uniform(-4, 4, (_SURFACE_POINTS, 2)) @ root.T
    values = result.log_likelihood(points)
    return points[~np.isnan(values)], values[~np.isnan(values)], np.ones(np.sum(~np.isnan(values)))


def _basis(psi: Array, weights: Array, at: Array) -> Array:
    """Return smooth functions of psi, a constant among them, at the points `at`."""
    columns = []
    for draws, x in zip(psi.T, at.T, strict=True):
        knots = np.unique(np.quantile(draws, _KNOTS, weights=weights, method="inverted_cdf"))
        if len(knots) == 1:
            knots = np.array([draws.min(), draws.max()])
        place = (np.clip(x, knots[0], knots[-1]) - knots[0]) / np.ptp(knots)
        spline = BSpline.design_matrix(place, np.pad((knots - knots[0]) / np.ptp(knots), 3, "edge"), 3)
        columns.append(spline.toarray())
    return np.hstack(columns)


def _log_density_at_zero(psi: Array, residuals: Array, weights: Array, size: float, at: Array) -> Array:
    """Estimate log p(r = 0 | psi) at the points `at`, up to a constant, from draws worth `size`."""
    root = np.sqrt(weights)[:, None]
    left, singular, right = np.linalg.svd(_basis(psi, weights, psi) * root, full_matrices=False)
    rank = singular > 1e-6 * singular[0]
    design, at_points = left[:, rank] / root, _basis(psi, weights, at) @ right[rank].T / singular[rank]

    residuals = _whitened(residuals, weights, int(size / _DRAWS_PER_RESIDUAL))
    if not residuals.shape[1]:
        return np.zeros(len(at))
    coefficients = (design.T * weights) @ residuals
    errors = residuals - design @ coefficients
    variances, axes = np.linalg.eigh((errors.T * weights) @ errors * size / max(size - rank.sum(), 1))
    whitening, d = axes / np.sqrt(np.maximum(variances, 1e-12)), residuals.shape[1]
    means = at_points @ _shrunk(coefficients @ whitening, design, psi, weights, size)
    squares = np.sum(means**2, axis=1)
    spread = _relative_variance(psi, weights, np.mean((errors @ whitening) ** 2, axis=1), size, at)
    return -0.5 * (squares / spread + d * np.log(spread))


def _shrunk(coefficients: Array, design: Array, psi: Array, weights: Array, size: float) -> Array:
    """Shrink the constant, the straight line and the wiggles of the means, each by its share of noise.

    Noise adds to the squares of the means, and would pass for blur. This is James and Stein's estimator.
    """
    line = np.column_stack([np.ones(len(psi)), *(normal_scores(x, x, _KNOTS[0], weights) for x in psi.T)])
    axes = np.linalg.qr((design.T * weights) @ line, mode="complete").Q
    shrunk = np.zeros_like(coefficients)
    for block in np.split(axes, [1, line.shape[1]], axis=1):
        part = block.T @ coefficients
        shrunk += block @ part * max(0, 1 - part.size / size / max(np.sum(part**2), 1e-300))
    return shrunk


def _whitened(residuals: Array, weights: Array, most: int) -> Array:
    """Keep the leading directions in which the residuals vary, each with variance 1. Zero stays zero."""
    centred = residuals - weights @ residuals
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    varying = np.flatnonzero(variances > 1e-14 * np.max(weights @ residuals**2))[-most:]
    return residuals @ axes[:, varying] / np.sqrt(variances[varying])


def _relative_variance(psi: Array, weights: Array, squares: Array, size: float, at: Array) -> Array:
    """Return the variance of r at the points over its average; 1 unless the draws show that it varies."""
    own, at_points = (np.vander(normal_scores(psi[:, 0], x[:, 0], _KNOTS[0], weights), 3) for x in (psi, at))
    relative = squares / max(weights @ squares, 1e-300)
    coefficients, root = np.zeros(3), np.sqrt(weights)
    for step in range(20):  # Fisher scoring for a Gamma regression with a log link
        excess = relative * np.exp(-own @ coefficients) - 1
        change = np.linalg.lstsq(own * root[:, None], excess * root, rcond=1e-8)[0]
        score_statistic = size * (weights @ (own @ change) ** 2) / max(weights @ excess**2, 1e-300)
        if step == 0 and stats.chi2.sf(score_statistic, 2) > TEST_LEVEL:
            return np.ones(len(at))
        coefficients += change / max(1, np.abs(own @ change).max())
    return np.exp(at_points @ coefficients)


def with_blur(result: Any, blur: float | None, default_epsilon: bool, auto: bool = False) -> Any:
    """Return a curve or surface, which has its provenance, with its blur; and report that if it matters.

    `auto` says that the sampler chose the tolerance, as the smallest that it could afford.
    """
    made = provenance_of(result)
    kernel = made.tolerance in ("kernel", None)  # a step does not record it
    closer = closer_match(made.tolerance, made.tolerance_units is not None)
    remedy = f"To narrow it, {closer}."
    if made.stopped:
        cause, reason = "tolerance at which the run stopped", str(made.stop_reason)
        remedy = f"{to_finish(reason)} If it is still too wide, {closer}.{or_emulator(reason)}"
    elif kernel:
        cause = "Simulator's default epsilon of 1" if default_epsilon else "tolerance or kernel"
    else:
        cause = f"tolerance of {made.tolerance:.3g}"
        remedy += f" {advice().emulator}" if auto else ""
    if blur is not None and blur > NOTICEABLE_BLUR:
        size = f"about {blur:.0%}" if blur < 1 else f"a factor of about {1 + blur:.2g}"
        report(
            "blur",
            f"The {cause} widens or shifts the interval for {result.name!r} by {size}, so it is too wide. {remedy}",
        )
    elif blur is None and kernel and default_epsilon and made.noise_free is None:
        report(
            "blur",
            f"The Simulator has its default epsilon of 1, and this trace does not show how far that widens the "
            f"interval for {result.name!r}. Sample with sample_smc_abc, or set epsilon (as [1.0], if 1 is right).",
        )
    return result if blur is None else noted(result, blur=round(blur, 3))
