"""The links of the polynomial surrogate: the chance that a simulation succeeds, and the law of one summary."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.validation import Array
from .error_law import LOCATION, ErrorLaw, StudentLaw
from .polynomial import Polynomial, design, inverse_root, revised_polynomial, solve
from .regression import (
    Predicted,
    Regression,
    errors_in_cells,
    full_fit,
    identifiable,
    maximised,
    revised,
    rough_fit,
)
from .regressors import pull_in
from .response import Response, Responses, candidate_responses, rough_response
from .surrogate import REPLICATES

# Simulations on which a response's scale is chosen, and on which a full fit is started.
_TRIAL_SIZE, _START_SIZE = 1000, 3000
# Of the noise's scale: the chance of a narrower cell is its width times the density, to within 1%.
_NARROW = 0.25
_NOTICEABLE_SPREADING = 0.1  # of the noise's variance
# Of the usual price. A term that passes at this price is left out of the fit, but not out of its error.
_DISCOUNT = 0.25
# Times the error of fixed terms. Choosing them adds to it; tuned for the coverage of bands.
_SELECTION = 1.2
# Of a location's coefficient, in units of the noise. A term that only a few rare counts show would have no limit.
_LARGEST_LOCATION_ERROR = 1.0
# For the chance of success: the degree and terms of its log odds, and Newton steps for each choice of them.
_SUCCESS_DEGREE, _SUCCESS_TERMS, _NEWTON_STEPS = 3, 20, 12
# Precision of a weak prior on those coefficients, as a sharp border between success and failure has no estimate.
_SUCCESS_PRIOR = 1e-4
_SMOOTH_DEGREES = (3, 2)  # of a smooth link's location and log scale
_FREEDOMS, _SCALES = (1.0, 2.0, 4.0, 8.0, 20.0, 200.0), np.geomspace(0.5, 1.3, 8)  # tried for its errors' law
_FITTED_RANGE = (0.002, 0.998)  # quantiles of a variable, between which a polynomial is believed
_NUDGE = 1e-3  # share of the way beyond that, over which its tangent is measured


@dataclass
class SuccessLink:
    """A logistic regression of whether a simulation gives summaries."""

    log_odds: Polynomial
    errors: Array  # of the coefficients, a column per replicate

    @classmethod
    def fit(cls, variables: Array, succeeded: Array, rng: Generator) -> "SuccessLink":
        """Choose the terms and fit them, in turn."""
        log_odds = Polynomial([()], np.zeros(1))
        for degree in (0, 1, *[_SUCCESS_DEGREE] * 3):
            if degree:
                # The clip keeps a weight above 0, and affects only which terms are tried.
                chance = special.expit(log_odds(variables)).clip(1e-9, 1 - 1e-9)
                score, information = succeeded - chance, chance * (1 - chance)
                # Where one side has no failures, the usual test would drop the very term that says so.
                log_odds = revised_polynomial(
                    log_odds, variables, score, information, degree, _SUCCESS_TERMS, 0.99
                )
            rows = design(log_odds.terms, variables)
            for _ in range(_NEWTON_STEPS):
                chance = special.expit(log_odds.coefficients @ rows)
                curvature = (rows * chance * (1 - chance)) @ rows.T + _SUCCESS_PRIOR * np.eye(len(rows))
                slope = rows @ (succeeded - chance) - _SUCCESS_PRIOR * log_odds.coefficients
                step = solve(curvature, slope)
                log_odds.coefficients += step / (1 + np.sqrt(step @ slope / len(chance)))
        return cls(log_odds, _coefficient_errors(curvature, rng))

    def log_likelihood(self, variables: Array) -> Array:
        """Return the log chance of success."""
        return special.log_expit(self.log_odds(variables))

    def log_likelihood_errors(self, variables: Array) -> Array:
        """Return replicates of its error, with a row per column of `variables`."""
        rows = design(self.log_odds.terms, variables)
        return (rows * special.expit(-self.log_odds.coefficients @ rows)).T @ self.errors


@dataclass
class SummaryLink:
    """One summary's regression, on a scale where the observed value is 0. `y` is on that scale."""

    response: Response
    regression: Regression
    # The same law with room for the terms that were nearly chosen, and the errors of its coefficients.
    roomy: Regression | None = None
    errors: Array = field(default_factory=lambda: np.empty(0))
    # The lowest and highest value of each variable. Beyond them the polynomials go on along their tangents.
    box: Array | None = None

    def predict(self, variables: Array) -> Predicted:
        """Return the summary's location, scale and skew."""
        if self.box is None:
            return self.regression.predict(self.regression.designs(variables))
        inside = variables.clip(*self.box)
        designs, beyond = self.regression.designs(inside), np.flatnonzero((inside != variables).any(axis=0))
        nudged = inside[:, beyond] + _NUDGE * (variables[:, beyond] - inside[:, beyond])
        for rows, further in zip(designs, self.regression.designs(nudged), strict=True):
            rows[:, beyond] += (further - rows[:, beyond]) / _NUDGE
        return self.regression.predict(designs)

    def as_variables(self, predicted: Predicted, y: Array) -> Array:
        """Return what later links may use of this summary: its value, and its standardised error."""
        both = np.array([y, (y - predicted[0]) / predicted[1]])
        if self.response.masses.size:
            values = self.response.values(y).with_narrow_cells_as_points(_NARROW * predicted[1])
            both[1, values.rows] = errors_in_cells(predicted, values)[0]
        return pull_in(both) if self.box is None else both  # along a tangent a far value does no harm

    def log_density_errors(self, variables: Array, y: Array) -> Array:
        """Return replicates of the error in the log density, with a row per column of `variables`."""
        assert self.roomy is not None
        roomy, designs = self.roomy, self.roomy.designs(variables)
        scores = roomy.log_likelihood(roomy.predict(designs), self.response.values(y), len(roomy.law.shape))[
            1
        ]
        return roomy.coefficient_scores(designs, scores).T @ self.errors

    def simulate(self, predicted: Predicted, rng: Generator) -> Array:
        """Draw the summary."""
        location, scale, skew = predicted
        e = self.regression.law.error_at(rng.standard_normal(len(location)), skew)
        return self.response.summary_at(location + scale * e)

    def normal_scores(self, predicted: Predicted, y: Array, uniform: Array) -> Array:
        """Return scores that are standard normal if the law is right. A value lies `uniform` of the way up its cell."""
        (location, scale, skew), law, values = predicted, self.regression.law, self.response.values(y)
        scores, rows = law.normal_score((y - location) / scale, skew), values.rows
        ends = (np.array([values.low, values.high]) - location[rows]) / scale[rows]
        # The clips keep a score finite. It is then still in the check's outermost bin.
        low, high = np.where(np.isinf(ends), ends, law.normal_score(ends.clip(-1e9, 1e9), skew[rows]))
        side = np.where(low > 0, -1, 1)  # to work in the lower tail, where small chances keep their precision
        chance = (1 - uniform[rows]) * special.ndtr(side * low) + uniform[rows] * special.ndtr(side * high)
        scores[rows] = side * special.ndtri(chance.clip(1e-300, 1 - 1e-16))
        return scores

    def log_density(self, predicted: Predicted, y: Array) -> Array:
        """Return the log density, or the log chance of a cell."""
        return self.regression.log_likelihood(predicted, self.response.values(y))[0]

    def held_out(self, variables: Array, y: Array, rng: Generator) -> Array:
        """Return each half's normal scores, locations, scales and log densities, from a fit to the other half."""
        results, odd = np.empty((4, len(y))), np.arange(len(y)) % 2 == 1
        for held in (odd, ~odd):
            own = variables[:, ~held]
            refit = maximised(self.regression, own, _values(self.response, y[~held], self.regression, own))
            link = SummaryLink(self.response, refit)
            predicted = link.predict(variables[:, held])
            results[0, held] = link.normal_scores(predicted, y[held], rng.random(held.sum()))
            results[1:, held] = *predicted[:2], link.log_density(predicted, y[held])
        return results


def smooth_link(variables: Array, response: Response, y: Array) -> SummaryLink:
    """Fit a Student-t law whose density can be climbed far from the simulations, where a polynomial could turn back."""
    location, log_scale, skew = rough_fit(variables, y, _SMOOTH_DEGREES).parts
    box = np.quantile(variables, _FITTED_RANGE, axis=1, keepdims=True)
    link = SummaryLink(
        response.as_points(), Regression([location, log_scale, skew], ErrorLaw(np.empty(0))), box=box
    )
    errors = link.as_variables(link.predict(variables), y)[1]
    laws = product(_FREEDOMS, _SCALES)
    freedom, scale = max(laws, key=lambda law: stats.t.logpdf(errors, law[0], scale=law[1]).sum())
    return replace(
        link, regression=Regression([location, log_scale.plus(np.log(scale)), skew], StudentLaw(freedom))
    )


def rough_link(
    variables: Array, summary: Array, observed: float, rng: Generator
) -> tuple[SummaryLink, Array]:
    """Fit a normal law to the summary on a scale that suits any summary; return it on that scale too."""
    response = rough_response(summary, observed, rng)
    y = response(summary)
    return SummaryLink(response, _start(response, variables, y, (3, 1))), y


def full_link(variables: Array, summary: Array, observed: float, rng: Generator) -> tuple[SummaryLink, Array]:
    """Fit the summary's law in full, with its error; return the summary on the chosen scale too."""
    response = best_response(variables, summary, observed)
    y, step = response(summary), len(summary) // _START_SIZE + 1
    start = _start(response, variables[:, ::step], y[::step], (3, 1))
    values = _values(response, y, start, variables)
    regression = full_fit(start, variables, values)
    roomy = revised(regression, variables, values, _DISCOUNT)
    designs = roomy.designs(variables)
    scores = roomy.coefficient_scores(
        designs, roomy.robust_log_likelihood(designs, values, len(roomy.law.shape))[1]
    )
    precisions, noise = roomy.prior_precisions(), np.median(roomy.predict(designs)[1])
    precisions[: len(designs[LOCATION])] = 1 / (_LARGEST_LOCATION_ERROR * noise) ** 2
    information = scores @ scores.T + np.diag(precisions)
    return SummaryLink(response, regression, roomy, _coefficient_errors(information, rng)), y


def _start(response: Response, variables: Array, y: Array, degrees: tuple[int, int]) -> Regression:
    """Fit a normal law. Each point mass is first spread out, or its ties would pass for a law with no noise."""
    (low, high), spread = response.near, response.spread_out(y)
    fit = rough_fit(variables, spread.clip(low - 1, high + 1), degrees)  # a full fit censors what this clips
    # That adds noise. Much of it would flatten the likelihood, as for yes/no answers.
    if np.mean(((spread - y) / fit.predict(fit.designs(variables))[1]) ** 2) > _NOTICEABLE_SPREADING:
        values = _values(response, y, fit, variables)
        fit = maximised(identifiable(fit, values), variables, values)
    return fit


def _values(response: Response, y: Array, fit: Regression, variables: Array) -> Responses:
    return response.values(y).with_narrow_cells_as_points(_NARROW * fit.predict(fit.designs(variables))[1])


def best_response(variables: Array, summary: Array, observed: float, open_ended: bool = False) -> Response:
    """Choose the scale on which a simple regression explains the summary best.

    It must be `open_ended` if it is to tell apart new values beyond these, as a calibration's does.
    """
    step = len(summary) // _TRIAL_SIZE + 1
    candidates, variables, summary = (
        candidate_responses(summary, observed),
        variables[:, ::step],
        summary[::step],
    )

    if open_ended:
        candidates = [one for one in candidates if np.isinf(getattr(one.scale, "high", np.inf))]

    def merit(response: Response) -> float:
        values = response.values(response(summary))
        fit = _start(response, variables, values.y, (2, 1))
        slopes = np.delete(response.log_slope(summary), values.rows)
        logs = fit.robust_log_likelihood(fit.designs(variables), values)[0]
        return logs.sum() + slopes.sum() - np.log(len(summary)) / 2 * len(fit.coefficients)  # BIC

    return max(candidates, key=merit) if len(candidates) > 1 else candidates[0]


def _coefficient_errors(information: Array, rng: Generator) -> Array:
    """Draw from the normal law that refits to other simulations would follow: a linearised bootstrap."""
    return _SELECTION * inverse_root(information) @ rng.standard_normal((len(information), REPLICATES))
