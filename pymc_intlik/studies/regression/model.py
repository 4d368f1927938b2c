"""Semiparametric regression: linear in X, and an unknown smooth function of z."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._utils.validation import Array, one_of
from ...findings import report
from ...problem.simulator import batched
from .design import (
    ALPHA_SHAPE,
    NOISE_LIMIT,
    NOISE_PRIORS,
    VAGUE,
    Design,
    checked_design,
    variance_parameters,
    whitened_estimator,
)

if TYPE_CHECKING:
    import pymc as pm

# An inverse-gamma draw can overflow. Capped, it gives finite data that the distance rejects all the same.
_LARGEST_VARIANCE = np.float64(1e100)
# The least share of the variance that counts as noise. It keeps the singular correlation factorable.
_LEAST_NOISE = 1e-10
_SMALL_SQUARES = 20 * VAGUE  # a sum of squares to which the prior's 2b adds a tenth


def _response_simulator(half_square: Array) -> Callable[..., Array]:
    n = len(half_square)
    block = max(1, 100_000 // n**2)

    def responses(
        rng: np.random.Generator, mean: Array, sigma2: Array, tau2: Array, alpha: Array, size: Any = None
    ) -> Array:
        size = np.shape(mean) if size is None else tuple(size)
        sigma2, tau2, alpha = (
            np.clip(np.broadcast_to(v, (*size[:-1], 1)).ravel(), 1 / _LARGEST_VARIANCE, _LARGEST_VARIANCE)
            for v in (sigma2, tau2, alpha)
        )
        # Process plus noise has covariance τ² (K + σ² / τ² I), so one factor serves for both.
        ratio = np.maximum(sigma2 / tau2, _LEAST_NOISE)
        errors = rng.standard_normal((ratio.size, n, 1))
        for start in range(0, ratio.size, block):
            rows = slice(start, start + block)
            matrices = half_square * (-1 / alpha[rows, None, None])
            # Correlations below e^-40 are nothing, and their underflow is slow.
            np.exp(np.maximum(matrices, -40, out=matrices), out=matrices)
            matrices.reshape(-1, n * n)[:, :: n + 1] += ratio[rows, None]
            errors[rows] = np.linalg.cholesky(matrices) @ errors[rows]
        return mean + (np.sqrt(tau2)[:, None] * errors[..., 0]).reshape(size)

    return batched(responses)


def _gls_summaries(design: Design, sigma2: float, tau2: float, alpha: float) -> Callable[[Array], Array]:
    """Summarise by the estimate of β and the log sizes of noise and process, in standard errors."""
    estimator, _ = whitened_estimator(design, sigma2, tau2, alpha)
    values, contrasts = design.spectrum(alpha, design.contrasts.T)
    variances = sigma2 + tau2 * values
    # The weights that the restricted likelihood's scores for σ² and τ² give to each squared contrast.
    shares = np.stack([np.ones_like(values), values + 1e-12], axis=1) / variances[:, None]
    shares /= shares.sum(axis=0)
    weights, errors = shares / variances[:, None], np.sqrt(2 * np.sum(shares**2, axis=0))

    def summaries(y: Array) -> Array:
        y = np.asarray(y, dtype=float)
        return np.concatenate([y @ estimator.T, np.log((y @ contrasts.T) ** 2 @ weights) / errors], axis=-1)

    return batched(summaries)


def check_noise_prior(design: Design, noise_prior: str) -> tuple[float, float, float]:
    """Compare the scale of y with the prior on σ², and return the REML estimates of σ², τ² and α."""
    one_of("noise_prior", noise_prior, NOISE_PRIORS)
    fit = variance_parameters(design)
    if noise_prior == "uniform" and fit[0] > NOISE_LIMIT:
        raise ValueError(
            f"The noise variance of y is about {fit[0]:.3g}, beyond the uniform prior up to {NOISE_LIMIT:g}. "
            "Divide y by its standard deviation, or use noise_prior='inverse_gamma'."
        )
    # IG(a, b) acts as 2b added to a sum of squares, and keeps τ² above about b in either model.
    if np.sum((design.y @ design.contrasts) ** 2) < _SMALL_SQUARES or (
        noise_prior == "inverse_gamma" and fit[0] * design.y.size < _SMALL_SQUARES
    ):
        report(
            "informative_prior",
            f"The noise variance of y is about {fit[0]:.3g}, so small that the IG({VAGUE}, {VAGUE}) priors "
            "are informative and widen the curve. Express y in smaller units, for a noise variance near 1.",
        )
    return fit


def regression_model(
    y: ArrayLike, X: ArrayLike, z: ArrayLike, *, summaries: str = "gls", noise_prior: str = "inverse_gamma"
) -> "pm.Model":
    """Build the model y = Xβ + γ(z) + ε, with a Gaussian process for γ.

    The priors are β ~ N(0, g σ² (XᵀX)⁻¹), g ~ U(0, 2n), and a process with covariance
    τ² exp(-d² / 2α) at a distance d in z. There τ² ~ IG(0.01, 0.01), α ~ IG(2, ν) and ν = max d / (-2 log 0.05).
    They suit y and z on scales near 1.

    Parameters
    ----------
    y : array_like, shape (n,)
        The responses.
    X : array_like or DataFrame, shape (n, p)
        The covariates, with a column of ones if there is an intercept. Column names label ``beta``.
    z : array_like, shape (n,) or (n, d)
        Where the unknown function is evaluated. Values may repeat.
    summaries : {"gls", "linear", "quadratic", "raw"}
        ``"gls"``: the generalised least-squares estimate of β and the log sizes of the noise and the
        process, weighted and scaled by a REML fit so that the distance is in standard errors. Sample it
        with ``tolerance=1``.
        ``"linear"``, ``"quadratic"``: the paper's least-squares coefficients, without the constant's, when
        γ is taken as a line or a parabola in centred z. They say nothing of the noise.
        ``"raw"``: the responses themselves.
    noise_prior : {"inverse_gamma", "uniform"}
        IG(0.01, 0.01) or U(0, 10), on the variance σ².

    Returns
    -------
    pymc.Model
        With ``beta`` (dimension ``coefficient``), ``sigma2``, ``tau2``, ``alpha`` and ``g``. The free
        variable behind ``beta`` is ``effect``, the coefficients of an orthonormal basis of X.

    See Also
    --------
    regression_likelihood : The exact curve.
    regression_reml : The classical fit.

    Examples
    --------
    >>> y, X, z = il.studies.simulate_reef_survey(random_seed=1)
    >>> il.studies.regression_model(y, X, z).coords["coefficient"]
    ('intercept', 'latitude')
    """
    import pymc as pm

    one_of("summaries", summaries, ("gls", "linear", "quadratic", "raw"))
    design = checked_design(y, X, z)
    fit = check_noise_prior(design, noise_prior)
    options: dict[str, Any] = {}
    if summaries == "gls":
        # A unit ball in d dimensions adds 1 / (d + 2) to each variance; this makes it 1/6 for any X.
        # The two sizes bear on the curve only at second order, so they are matched half as closely.
        p = len(design.names)
        epsilon = np.sqrt((p + 4) / 6) * np.append(np.ones(p), [2, 2])
        options = {"sum_stat": _gls_summaries(design, *fit), "epsilon": epsilon}
    elif summaries != "raw":
        columns = design.polynomial_fit(1 if summaries == "linear" else 2).T
        options = {"sum_stat": lambda values: values @ columns}

    with pm.Model(coords={"coefficient": design.names}) as model:
        if noise_prior == "uniform":
            sigma2 = pm.Uniform("sigma2", 0, NOISE_LIMIT)
        else:
            sigma2 = pm.InverseGamma("sigma2", VAGUE, VAGUE)
        tau2 = pm.InverseGamma("tau2", VAGUE, VAGUE)
        alpha = pm.InverseGamma("alpha", ALPHA_SHAPE, design.alpha_scale)
        g = pm.Uniform("g", 0, 2 * design.y.size)
        spread = pm.math.sqrt(g * pm.math.minimum(sigma2, _LARGEST_VARIANCE))
        effect = pm.Normal("effect", 0, spread, shape=len(design.names))
        pm.Deterministic("beta", pm.math.dot(design.to_beta, effect), dims="coefficient")
        mean = pm.math.dot(design.basis, effect)
        simulator = _response_simulator(design.half_square)
        pm.Simulator("y", simulator, mean, sigma2, tau2, alpha, observed=design.y, **options)
    return model
