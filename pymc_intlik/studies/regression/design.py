"""The data and the priors of the semiparametric regression, checked once for the model and its references."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist, squareform

from ..._utils.validation import Array, finite_array, finite_vector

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
