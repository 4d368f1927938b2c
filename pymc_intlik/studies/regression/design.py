"""The data and the priors of the semiparametric regression, and their fit by restricted maximum likelihood.

They are checked once, for the model and its references.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import pdist, squareform

from ..._utils.validation import Array, finite_array, finite_vector
from ...results.curve import IntegratedLikelihood
from ..reference_curves import curve_over

NOISE_PRIORS = ("inverse_gamma", "uniform")
VAGUE = 0.01  # shape and scale of the inverse-gamma priors on the two variances
NOISE_LIMIT = 10.0  # upper end of the uniform prior on the noise variance
ALPHA_SHAPE = 2.0


@dataclass(frozen=True)
class Design:
    """Responses, covariates and locations, with X = `basis` @ inv(`to_beta`) for an orthonormal `basis`."""

    y: Array
    z: Array
    names: list[str]
    basis: Array
    to_beta: Array
    contrasts: Array  # orthonormal columns at right angles to X
    half_square: Array  # |z_i - z_j|² / 2

    @property
    def alpha_scale(self) -> float:
        """The scale ν of the inverse-gamma prior on α."""
        return float(np.sqrt(2 * self.half_square.max()) / (-2 * np.log(0.05)))

    def spectrum(self, alpha: float, rows: Array) -> tuple[Array, Array]:
        """Diagonalise the process's correlation within orthonormal `rows`: eigenvalues and new rows."""
        values, vectors = np.linalg.eigh(rows @ np.exp(-self.half_square / alpha) @ rows.T)
        # The matrix is singular to working precision, so rounding makes some eigenvalues negative.
        return np.maximum(values, 0), vectors.T @ rows

    def column(self, coefficient: int | str) -> int:
        """Return the position of a coefficient given by name or by position."""
        if isinstance(coefficient, str) and coefficient in self.names:
            return self.names.index(coefficient)
        if isinstance(coefficient, int | np.integer) and 0 <= coefficient < len(self.names):
            return int(coefficient)
        raise ValueError(f"X has no column {coefficient!r}. Give a position, or one of {self.names}.")

    def polynomial_fit(self, degree: int) -> Array:
        """Return the matrix that takes y to its least-squares coefficients on X and powers of centred z.

        A constant's coefficient is left out, as in the paper.
        """
        X = self.basis @ np.linalg.inv(self.to_beta)
        centred = self.z - self.z.mean(axis=0)
        columns = np.hstack([X, *(centred**power for power in range(1, degree + 1))])
        if not _independent(columns):
            raise ValueError(
                f"The powers of z up to {degree} are collinear with X or each other, so these summaries "
                "do not exist. Use summaries='gls'."
            )
        varying = np.ptp(columns, axis=0) > 1e-10 * np.abs(columns).max(axis=0)
        norms = np.linalg.norm(columns, axis=0)
        return (np.linalg.pinv(columns / norms) / norms[:, None])[varying]


def _independent(columns: Array) -> bool:
    norms = np.linalg.norm(columns, axis=0)
    return bool(norms.all() and np.linalg.matrix_rank(columns / norms, rtol=1e-10) == columns.shape[1])


def _matrix(name: str, values: ArrayLike, n: int) -> Array:
    matrix = finite_array(name, values)
    if matrix.ndim not in (1, 2) or len(matrix) != n or not matrix.size:
        raise ValueError(
            f"{name} must have one row for each of the {n} values of y; got shape {matrix.shape}."
        )
    return matrix.reshape(n, -1)


def checked_design(y: ArrayLike, X: ArrayLike, z: ArrayLike) -> Design:
    """Check the three arrays against each other."""
    indexes = [getattr(v, "index") for v in (y, X, z) if hasattr(v, "iloc")]  # noqa: B009
    response = finite_vector("y", y)
    n = response.size
    covariates, locations = _matrix("X", X, n), _matrix("z", z, n)
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("y, X and z have different pandas indexes. Align their rows, or pass plain arrays.")
    p = covariates.shape[1]
    names = [str(name) for name in getattr(X, "columns", range(p))]
    if len(set(names)) < p:
        raise ValueError(f"X repeats a column name in {names}. Give each column its own.")
    if n < p + 4:
        raise ValueError(
            f"y has {n} values; {p} coefficients and three variance parameters need {p + 4} or more."
        )
    if not _independent(covariates):
        raise ValueError("The columns of X are collinear, so β is not identified. Drop a redundant column.")
    if not np.ptp(locations, axis=0).all():
        raise ValueError("z, or one of its columns, is constant. Give locations that vary.")
    rotation, triangle = np.linalg.qr(covariates, mode="complete")
    if np.linalg.norm(response @ rotation[:, p:]) <= 1e-12 * np.linalg.norm(response):
        raise ValueError(
            "X fits y exactly, so there is no noise to model. Check that y is not a column of X."
        )
    half_square = squareform(pdist(locations, "sqeuclidean")) / 2
    return Design(
        response, locations, names, rotation[:, :p], np.linalg.inv(triangle[:p]), rotation[:, p:], half_square
    )


@dataclass(frozen=True)
class REMLFit:
    """The result of `regression_reml`.

    Attributes
    ----------
    beta, standard_error : dict of float
        The coefficients and their standard errors, by column name.
    sigma2, tau2, alpha : float
        The noise variance, the variance of the process, and its squared length scale. The length scale is
        sought between the spacing of z and ten times its range. A nearly linear trend drives it to the
        upper limit, where `tau2` and `alpha` mean little apart and the intercept is poorly determined.
    """

    beta: dict[str, float]
    standard_error: dict[str, float]
    sigma2: float
    tau2: float
    alpha: float

    def likelihood(self, coefficient: str) -> IntegratedLikelihood:
        """Return the normal likelihood of one coefficient, taking the variance parameters as known.

        Parameters
        ----------
        coefficient : str
            A key of `beta`.

        Returns
        -------
        IntegratedLikelihood
        """
        if coefficient not in self.beta:
            raise ValueError(f"X has no column {coefficient!r}. Give one of {list(self.beta)}.")
        centre, error = self.beta[coefficient], self.standard_error[coefficient]
        grid = centre + error * np.linspace(-5, 5, 101)
        return curve_over(lambda x: -(((x - centre) / error) ** 2) / 2, grid, f"beta[{coefficient}]")


def _minimise(function: Callable[[float], float], grid: Array) -> tuple[float, float]:
    """Return the minimiser and the minimum: a scan, since there may be several, then a refinement."""
    best = int(np.argmin([function(x) for x in grid]))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)]
    result = minimize_scalar(function, bounds=bracket, method="bounded")
    return float(result.x), float(result.fun)


def variance_parameters(design: Design) -> tuple[float, float, float]:
    """Return the REML estimates of σ², τ² and α."""

    def profile(log_alpha: float) -> tuple[float, float, float]:
        values, rows = design.spectrum(np.exp(log_alpha), design.contrasts.T)
        squares = (rows @ design.y) ** 2

        def deviance(log_ratio: float) -> float:
            variances = 1 + np.exp(log_ratio) * values
            return float(values.size * np.log(np.mean(squares / variances)) + np.log(variances).sum())

        log_ratio, least = _minimise(deviance, np.arange(-16.0, 21.0))
        sigma2 = float(np.mean(squares / (1 + np.exp(log_ratio) * values)))
        return least, sigma2, sigma2 * float(np.exp(log_ratio))

    # A process much rougher than the spacing of z cannot be told from the noise.
    nearest = np.where(design.half_square > 0, design.half_square, np.inf).min(axis=1)
    grid = np.linspace(np.log(2 * np.median(nearest)), np.log(200 * design.half_square.max()), 40)
    log_alpha, _ = _minimise(lambda x: profile(x)[0], grid)
    return *profile(log_alpha)[1:], float(np.exp(log_alpha))


def whitened_estimator(design: Design, sigma2: float, tau2: float, alpha: float) -> tuple[Array, Array]:
    """Return `rows` and `factor` such that β̂ = factor @ rows @ y, where rows @ y has unit covariance."""
    values, rotation = design.spectrum(alpha, np.eye(design.y.size))
    whiten = rotation / np.sqrt(sigma2 + tau2 * values)[:, None]
    orthonormal, triangle = np.linalg.qr(whiten @ design.basis)
    return orthonormal.T @ whiten, design.to_beta @ np.linalg.inv(triangle)


def regression_reml(y: ArrayLike, X: ArrayLike, z: ArrayLike) -> REMLFit:
    """Fit y = Xβ + γ(z) + ε by generalised least squares, with σ², τ² and α from REML.

    Parameters
    ----------
    y, X, z : array_like
        As for `regression_model`. No prior is used.

    Returns
    -------
    REMLFit

    Examples
    --------
    >>> y, X, z = il.studies.simulate_reef_survey(random_seed=1)
    >>> fit = il.studies.regression_reml(y, X, z)
    >>> fit.beta["latitude"], fit.standard_error["latitude"]
    (1.31, 0.38)
    """
    design = checked_design(y, X, z)
    variances = variance_parameters(design)
    rows, factor = whitened_estimator(design, *variances)
    beta, errors = factor @ rows @ design.y, np.linalg.norm(factor, axis=1)
    return REMLFit(
        dict(zip(design.names, beta.tolist(), strict=True)),
        dict(zip(design.names, errors.tolist(), strict=True)),
        *variances,
    )
