"""A quick and robust fit of a regression: to steer the rounds, and to start the full fit from."""

import numpy as np

from .._utils.validation import Array
from .error_law import LOCATION, LOG_SCALE, ErrorLaw
from .polynomial import Polynomial, design, revised_polynomial, solve
from .regression import LOG_SCALES, Regression, most_terms

_ROBUST_DOF = 6  # of the Student-t weights, which outliers cannot drag
_ROUGH_STEPS = 5  # each can raise the degree by one, and the last two let the weights settle


def rough_fit(variables: Array, y: Array, degrees: tuple[int, int] = (3, 1)) -> Regression:
    """Fit a location and a log scale of these degrees by reweighted least squares, with normal errors."""
    n = len(y)
    location, log_scale = Polynomial([()], np.median(y)[None]), Polynomial([()], np.zeros(1))
    scale, residual = np.ones(n), y - np.median(y)
    for step in range(_ROUGH_STEPS):
        information = _student_weights(residual / scale) / scale**2
        most = most_terms(LOCATION, n)
        location = revised_polynomial(
            location, variables, residual * information, information, degrees[0], most
        )
        residual = y - location(variables)
        log_scale = _rough_log_scale(log_scale, variables, residual, degrees[1] if step else 0)
        scale = np.exp(log_scale(variables).clip(*LOG_SCALES))
    # New simulations lie further from the fit than its own did, and a Student-t's scale is below its sd.
    log_scale = log_scale.plus((len(location.terms) + 2) / n + 0.5 / _ROBUST_DOF)
    return Regression([location, log_scale, Polynomial([], np.empty(0))], ErrorLaw(np.empty(0)))


def _student_weights(e: Array) -> Array:
    return (_ROBUST_DOF + 1) / (_ROBUST_DOF + e**2)


def _rough_log_scale(log_scale: Polynomial, variables: Array, residual: Array, degree: int) -> Polynomial:
    """Take Fisher scoring steps for the Student-t's log scale."""
    information = np.full(len(residual), 2 * _ROBUST_DOF / (_ROBUST_DOF + 3))

    def errors() -> Array:
        return residual * np.exp(-log_scale(variables).clip(*LOG_SCALES))

    # The location's last step may have shrunk the residuals by far more than a scoring step could follow.
    # With no residuals the scale goes to its floor, and a full fit that stays there fails the check of noise.
    log_scale = log_scale.plus(np.log(np.quantile(np.abs(errors()), 0.65) + 1e-8))
    for step in range(3):
        score = _student_weights(e := errors()) * e**2 - 1
        if degree and not step:
            most = most_terms(LOG_SCALE, len(residual))
            log_scale = revised_polynomial(log_scale, variables, score, information, degree, most)
            continue
        rows = design(log_scale.terms, variables)
        log_scale.coefficients += solve((rows * information) @ rows.T, rows @ score)
    return log_scale
