"""Fits a regression by maximum likelihood, and chooses its terms and its error law by score tests."""

import numpy as np
from scipy import optimize

from .._utils.validation import Array
from .error_law import LOCATION, LOG_SCALE, MOST_SHAPES, SHAPE, SKEW, ErrorLaw
from .polynomial import inverse_root, revised_polynomial
from .regression import WEAK_PRIOR, Regression, most_terms
from .response import Values

_DEGREES = (5, 3, 2)  # the highest of the location, the log scale and the skew
# The most that a discount adds to each. Among many variables, any number of terms would pass by chance.
_SPARE_TERMS = (4, 3, 2)
_MOST_REVISIONS = 5  # later ones only swap terms that are nearly alike
_SHAPE_PRICE = 4.0  # the χ² that each shape coefficient must bring
# A gradient this small leaves the coefficients about a tenth of a standard error from the maximum.
_CONVERGED, _MOST_EVALUATIONS, _MOST_STARTS = 0.1, 25, 3
# Of the information, that rounding is taken to leave at least; a test based on less would chase single rows.
_LEAST_KEPT = 0.05


def full_fit(start: Regression, variables: Array, values: Values) -> Regression:
    """Maximise the likelihood, and revise the terms and the error law, in turn until they settle."""
    fit = maximised(_with_fitting_tails(start, variables, values), variables, values)
    for _ in range(_MOST_REVISIONS):
        new = revised(fit, variables, values)
        changes = sum(len(set(a.terms) ^ set(b.terms)) for a, b in zip(fit.parts, new.parts, strict=True))
        changes += abs(len(fit.law.shape) - len(new.law.shape))
        fit = maximised(new, variables, values) if changes else fit
        if changes <= 1:
            break
    # Maximum likelihood leaves out the degrees of freedom that the location has used.
    fit.parts[LOG_SCALE] = fit.parts[LOG_SCALE].plus(len(fit.parts[LOCATION].terms) / (2 * len(values.y)))
    return fit


def _with_fitting_tails(start: Regression, variables: Array, values: Values) -> Regression:
    """Start from tails that are heavy enough, or the fit would take the outer values for strays."""
    designs, (location, log_scale, skew) = start.designs(variables), start.parts
    candidates = [
        Regression([location, log_scale.plus(-tail), skew], ErrorLaw(np.array([tail] if tail else [])))
        for tail in (0.0, 0.2, 0.5, 1.0)
    ]
    return max(candidates, key=lambda fit: fit.robust_log_likelihood(designs, values)[0].sum())


def _information(fit: Regression, designs: list[Array]) -> Array:
    """Return the Fisher information of the coefficients, as if no response were rounded to a cell."""
    shapes, scale = len(fit.law.shape), fit.predict(designs)[1]
    rows = np.vstack(
        [designs[LOCATION] / scale, designs[LOG_SCALE], designs[SKEW], np.ones((shapes, len(scale)))]
    )
    kinds = np.repeat(np.arange(SHAPE + shapes), [*map(len, designs), *[1] * shapes])
    return rows @ rows.T * fit.law.information[np.ix_(kinds, kinds)] + np.diag(fit.prior_precisions())


def maximised(fit: Regression, variables: Array, values: Values) -> Regression:
    """Maximise the likelihood, starting afresh where the first guess of its curvature was too poor."""
    designs = fit.designs(variables)
    for _ in range(_MOST_STARTS):
        fit, converged = _climb(fit, designs, values)
        if converged:
            break
    return fit


def _climb(fit: Regression, designs: list[Array], values: Values) -> tuple[Regression, bool]:
    """Take quasi-Newton steps, in coordinates where the information is the identity."""
    start, precisions, information = fit.coefficients, fit.prior_precisions(), _information(fit, designs)
    root = inverse_root(information)

    def loss(coefficients: Array) -> tuple[float, Array]:
        logs, scores = fit.with_coefficients(coefficients).robust_log_likelihood(
            designs, values, len(fit.law.shape)
        )
        gradient = [*(rows @ scores[i] for i, rows in enumerate(designs)), scores[SHAPE:].sum(axis=1)]
        pull = precisions * coefficients
        slope = (pull - np.concatenate(gradient)) @ root
        # A trial step that overflows gets the worst loss, so the line search steps back.
        return np.nan_to_num(pull @ coefficients / 2 - logs.sum(), nan=1e300), np.nan_to_num(slope)

    # SciPy's first step has length 1. In this unit it is a step of Fisher scoring.
    at_start = loss(start)
    unit = np.linalg.norm(at_start[1]) + 1e-6  # not 0, if it starts at the maximum

    def at(step: Array) -> Array:
        return start + unit * root @ step

    def scaled_loss(step: Array) -> tuple[float, Array]:
        value, slope = loss(at(step)) if step.any() else at_start
        return value, unit * slope

    options = {"gtol": _CONVERGED * unit, "maxfun": _MOST_EVALUATIONS, "maxcor": _MOST_EVALUATIONS, "ftol": 0}
    found = optimize.minimize(scaled_loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return fit.with_coefficients(at(found.x)), bool(found.fun > at_start[0] - 1 or found.success)


def revised(fit: Regression, variables: Array, values: Values, discount: float = 1.0) -> Regression:
    """Choose each part's terms, and the number of shapes, by score tests at the present fit.

    With a `discount` on their prices the result is the same law, with room for what it nearly needed.
    """
    designs, information = fit.designs(variables), fit.law.information
    scores = fit.robust_log_likelihood(designs, values, MOST_SHAPES)[1]
    parts = []
    for i, part in enumerate(fit.parts):
        own = information[i, i] / (
            fit.predict(designs)[1] ** 2 if i == LOCATION else np.ones(scores.shape[1])
        )
        # Rounding and censoring lose some of the information.
        own *= np.clip(np.mean(scores[i] ** 2 / own), _LEAST_KEPT, 1)
        most = most_terms(i, len(own))
        if discount < 1:
            most = min(most, len(part.terms) + _SPARE_TERMS[i])
        parts.append(revised_polynomial(part, variables, scores[i], own, _DEGREES[i], most, discount))
    more = _shapes_needed(len(fit.law.shape), scores, information, discount * _SHAPE_PRICE)
    return Regression(parts, ErrorLaw(np.pad(fit.law.shape, (0, more))))


def _shapes_needed(present: int, scores: Array, information: Array, price: float) -> int:
    """Choose how many shape coefficients to add, from the quadratic approximation to the log likelihood."""
    total = scores.shape[1] * information + WEAK_PRIOR * np.eye(len(information))
    moments = np.r_[0, 0, scores[SKEW:].sum(axis=1)]
    gains = np.linalg.solve(np.linalg.cholesky(total), moments)[SHAPE + present :] ** 2
    return int(np.argmax(np.cumsum(np.r_[0, gains - price])))
