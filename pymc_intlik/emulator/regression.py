"""The law of one summary given some variables: a location, a scale and a skew that are polynomials in them.

A rough fit is quick and robust. It steers the rounds and starts the full fit, which is by maximum likelihood, and
chooses its terms and its error law by score tests.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from .._utils.validation import Array
from .error_law import LOCATION, LOG_SCALE, MOST_SHAPES, SHAPE, SKEW, ErrorLaw
from .polynomial import Polynomial, design, inverse_root, revised_polynomial, solve
from .response import Responses

# Of the location, the log scale and the skew: simulations needed for each term, and the most terms.
_PER_TERM, _MOST_TERMS = (8, 30, 100), (60, 25, 8)
# Limits of the log scale, where the response's own spread is 1, and of the skew. They prevent overflow.
# A scale at its floor fails the check of noise. At the other limits the law is still a law, which the checks judge.
LOG_SCALES, _MOST_SKEW = (-18.0, 5.0), 1.5
# Precisions of normal priors. A few cells cannot identify a scale or a shape, so these have a weak one. That of
# a cosine is stronger, as the first few can do nearly what the location, scale and skew do.
_LOCATION_PRIOR, WEAK_PRIOR, _COSINE_PRIOR = 1e-3, 1.0, 10.0
# Share and scale of a Cauchy law for strays. A normal error counts in full out to 3.5 sds, and hardly beyond 5.
_STRAY_SHARE, _STRAY_SCALE = 5e-4, 3.0

_ROBUST_DOF = 6  # of the Student-t weights, which outliers cannot drag
_ROUGH_STEPS = 5  # each can raise the degree by one, and the last two let the weights settle

_FULL_DEGREES = (5, 3, 2)  # the highest of the location, the log scale and the skew
# The most that a discount adds to each. Among many variables, any number of terms would pass by chance.
_SPARE_TERMS = (4, 3, 2)
_MOST_REVISIONS = 5  # later ones only swap terms that are nearly alike
_SHAPE_PRICE = 4.0  # the χ² that each shape coefficient must bring
# A gradient this small leaves the coefficients about a tenth of a standard error from the maximum.
_CONVERGED, _MOST_EVALUATIONS, _MOST_STARTS = 0.1, 25, 3
# Of the information, that a cell is taken to keep at least; a test based on less would chase single rows.
_LEAST_KEPT = 0.01


Predicted = tuple[Array, Array, Array]  # the location, the scale and the skew


@dataclass
class Regression:
    """A response is location + scale * e, where e follows `law` with a skew."""

    parts: list[Polynomial]  # the location, the log scale and the skew
    law: ErrorLaw

    @property
    def coefficients(self) -> Array:
        """All that are fitted, in one vector."""
        return np.concatenate([*(part.coefficients for part in self.parts), self.law.shape])

    def with_coefficients(self, coefficients: Array) -> "Regression":
        """Return a copy that has other coefficients."""
        *own, shape = np.split(coefficients, np.cumsum([len(part.terms) for part in self.parts]))
        return Regression(
            [replace(p, coefficients=c) for p, c in zip(self.parts, own, strict=True)], ErrorLaw(shape)
        )

    def designs(self, variables: Array) -> list[Array]:
        """Evaluate the terms of each part."""
        return [design(part.terms, variables) for part in self.parts]

    def predict(self, designs: list[Array]) -> Predicted:
        """Return the location, the scale and the skew."""
        location, log_scale, skew = (
            p.coefficients @ rows for p, rows in zip(self.parts, designs, strict=True)
        )
        return location, np.exp(log_scale.clip(*LOG_SCALES)), skew.clip(-_MOST_SKEW, _MOST_SKEW)

    def log_likelihood(
        self, predicted: Predicted, values: Responses, shapes: int | None = None
    ) -> tuple[Array, Array]:
        """Return each response's log density, or the log chance of its cell, and scores as `ErrorLaw` does."""
        (location, scale, skew), rows = predicted, values.rows
        logs, scores = np.empty(len(scale)), np.empty((SHAPE + (shapes or 0), len(scale)))
        if len(rows) < len(scale):
            logs, scores = self.law.log_density((values.y - location) / scale, skew, shapes)
            logs -= np.log(scale)
        if len(rows):
            low, high = ((end - location[rows]) / scale[rows] for end in (values.low, values.high))
            logs[rows], own = self.law.log_chance(low, high, skew[rows], shapes)
            if shapes is not None:
                scores[:, rows] = own
        if shapes is not None:
            scores[LOCATION] /= scale
        return logs, scores

    def robust_log_likelihood(
        self, designs: list[Array], values: Responses, shapes: int | None = None
    ) -> tuple[Array, Array]:
        """Do the same, but let a few responses come from a wide Cauchy law, so that none can upset a fit."""
        logs, scores = self.log_likelihood(self.predict(designs), values, shapes)
        stray = _STRAY_SCALE / (_STRAY_SCALE**2 + values.y**2)
        stray[values.rows] = np.arctan(values.high / _STRAY_SCALE) - np.arctan(values.low / _STRAY_SCALE)
        # A cell too narrow to have a chance as a stray is left to the regression's own law.
        total = np.logaddexp(logs, np.log(_STRAY_SHARE / np.pi * stray + 1e-300))
        return total, scores if shapes is None else scores * np.exp(logs - total)

    def coefficient_scores(self, designs: list[Array], scores: Array) -> Array:
        """Turn scores into derivatives, with one row per coefficient."""
        return np.vstack([*(rows * scores[i] for i, rows in enumerate(designs)), scores[SHAPE:]])

    def prior_precisions(self) -> Array:
        """Return the weak prior's precision for each coefficient."""
        precisions = np.full(len(self.coefficients), WEAK_PRIOR)
        precisions[: len(self.parts[LOCATION].terms)] = _LOCATION_PRIOR
        precisions[len(precisions) - len(self.law.shape[1:]) :] = _COSINE_PRIOR
        return precisions


def most_terms(part: int, n: int) -> int:
    """Return the most terms that `n` simulations allow the location, the log scale or the skew."""
    return min(_MOST_TERMS[part], 1 + n // _PER_TERM[part])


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


def full_fit(start: Regression, variables: Array, values: Responses) -> Regression:
    """Maximise the likelihood, and revise the terms and the error law, in turn until they settle."""
    start = identifiable(start, values)
    fit = maximised(_with_fitting_tails(start, variables, values), variables, values)
    for _ in range(_MOST_REVISIONS):
        new = revised(fit, variables, values)
        changes = sum(len(set(a.terms) ^ set(b.terms)) for a, b in zip(fit.parts, new.parts, strict=True))
        changes += abs(len(fit.law.shape) - len(new.law.shape))
        fit = maximised(new, variables, values) if changes else fit
        if changes <= 1:
            break
    # Maximum likelihood leaves out the degrees of freedom that the location has used.
    if fit.parts[LOG_SCALE].terms:
        fit.parts[LOG_SCALE] = fit.parts[LOG_SCALE].plus(len(fit.parts[LOCATION].terms) / (2 * len(values.y)))
    return fit


def identifiable(fit: Regression, values: Responses) -> Regression:
    """Fix the scale if there are only two cells, which can show nothing but the location."""
    if values.freedom > LOG_SCALE:
        return fit
    location, log_scale, skew = fit.parts
    at_centre = np.exp(log_scale.coefficients @ [not term for term in log_scale.terms])
    location = replace(location, coefficients=location.coefficients / at_centre)
    return Regression([location, Polynomial([], np.empty(0)), skew], fit.law)


def _with_fitting_tails(start: Regression, variables: Array, values: Responses) -> Regression:
    """Start from tails that are heavy enough, or the fit would take the outer values for strays."""
    if values.freedom <= SHAPE:
        return start
    designs, (location, log_scale, skew) = start.designs(variables), start.parts
    candidates = [
        Regression([location, log_scale.plus(-tail), skew], ErrorLaw(np.array([tail] if tail else [])))
        for tail in (0.0, 0.2, 0.5, 1.0)
    ]
    return max(candidates, key=lambda fit: fit.robust_log_likelihood(designs, values)[0].sum())


def errors_in_cells(predicted: Predicted, values: Responses) -> tuple[Array, Array]:
    """Return the mean and the variance of a normal error, given that it lies in each of the cells."""
    location, scale, _ = predicted
    ends = (np.array([values.low, values.high]) - location[values.rows]) / scale[values.rows]
    # In the lower tail small chances keep their precision. The limits keep them above 0.
    side = np.where(ends[0] > -ends[1], -1, 1)
    low, high = np.sort(side * ends, axis=0).clip([[-30], [-20]], 30)
    high = np.maximum(high, low + 1e-3)
    chance = special.ndtr(high) - special.ndtr(low)
    at_low, at_high = np.exp(-np.square([low, high]) / 2) / np.sqrt(2 * np.pi) / chance
    return side * (at_low - at_high), 1 + low * at_low - high * at_high - (at_low - at_high) ** 2


def _kept(predicted: Predicted, values: Responses) -> Array:
    """Return the share of its information that each response keeps."""
    kept = np.ones(len(values.y))
    kept[values.rows] -= errors_in_cells(predicted, values)[1]
    return kept.clip(_LEAST_KEPT, 1)


def _information(fit: Regression, designs: list[Array], values: Responses) -> Array:
    """Return the Fisher information of the coefficients."""
    shapes, predicted = len(fit.law.shape), fit.predict(designs)
    rows = np.vstack(
        [
            designs[LOCATION] / predicted[1],
            designs[LOG_SCALE],
            designs[SKEW],
            np.ones((shapes, len(values.y))),
        ]
    )
    kinds = np.repeat(np.arange(SHAPE + shapes), [*map(len, designs), *[1] * shapes])
    products = (rows * _kept(predicted, values)) @ rows.T
    return products * fit.law.information[np.ix_(kinds, kinds)] + np.diag(fit.prior_precisions())


def maximised(fit: Regression, variables: Array, values: Responses) -> Regression:
    """Maximise the likelihood, starting afresh where the first guess of its curvature was too poor."""
    designs = fit.designs(variables)
    for _ in range(_MOST_STARTS):
        fit, converged = _climb(fit, designs, values)
        if converged:
            break
    return fit


def _climb(fit: Regression, designs: list[Array], values: Responses) -> tuple[Regression, bool]:
    """Take quasi-Newton steps, in coordinates where the information is the identity."""
    start, precisions = fit.coefficients, fit.prior_precisions()
    root = inverse_root(_information(fit, designs, values))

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


def revised(fit: Regression, variables: Array, values: Responses, discount: float = 1.0) -> Regression:
    """Choose each part's terms, and the number of shapes, by score tests at the present fit.

    With a `discount` on their prices the result is the same law, with room for what it nearly needed.
    """
    designs, information = fit.designs(variables), fit.law.information
    scores = fit.robust_log_likelihood(designs, values, MOST_SHAPES)[1]
    parts, kept = [], _kept(predicted := fit.predict(designs), values)
    for i, part in enumerate(fit.parts):
        if i >= values.freedom:
            parts.append(part)
            continue
        own = information[i, i] * kept / (predicted[1] ** 2 if i == LOCATION else 1)
        most = most_terms(i, len(own))
        if discount < 1:
            most = min(most, len(part.terms) + _SPARE_TERMS[i])
        parts.append(revised_polynomial(part, variables, scores[i], own, _FULL_DEGREES[i], most, discount))
    more = _shapes_needed(len(fit.law.shape), scores, information, discount * _SHAPE_PRICE)
    more = int(np.clip(values.freedom - SHAPE - len(fit.law.shape), 0, more))
    return Regression(parts, ErrorLaw(np.pad(fit.law.shape, (0, more))))


def _shapes_needed(present: int, scores: Array, information: Array, price: float) -> int:
    """Choose how many shape coefficients to add, from the quadratic approximation to the log likelihood."""
    total = scores.shape[1] * information + WEAK_PRIOR * np.eye(len(information))
    moments = np.r_[0, 0, scores[SKEW:].sum(axis=1)]
    gains = np.linalg.solve(np.linalg.cholesky(total), moments)[SHAPE + present :] ** 2
    return int(np.argmax(np.cumsum(np.r_[0, gains - price])))
