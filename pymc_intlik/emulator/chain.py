"""The polynomial surrogate: a chain of regressions, of each summary on the parameters and the summaries before it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.validation import Array
from ..problem.problem import Problem
from ..summaries.reduction import Reduced, reduced
from .polynomial import Polynomial, Term, design, inverse_root, revised_polynomial, solve
from .regression import Regression, full_fit, maximised, revised, rough_fit
from .regressors import Regressors, parameter_columns, pull_in, push_out
from .response import Response, Responses, candidate_responses, rough_response

# Of the emulator's error, from which a band is made. They give its width to 10%.
REPLICATES = 50
# Simulations on which a response's scale is chosen, and on which a full fit is started.
_TRIAL_SIZE, _START_SIZE = 1000, 3000
# Of the noise's scale: the chance of a narrower cell is its width times the density, to within 1%.
_NARROW = 0.25
# Of the usual price. A term that passes at this price is left out of the fit, but not out of its error.
_DISCOUNT = 0.25
# Times the error of fixed terms. Choosing them adds to it; tuned for the coverage of bands.
_SELECTION = 1.2
# For the chance of success: the degree and terms of its log odds, and Newton steps for each choice of them.
_SUCCESS_DEGREE, _SUCCESS_TERMS, _NEWTON_STEPS = 3, 20, 12
# Precision of a weak prior on those coefficients, as a sharp border between success and failure has no estimate.
_SUCCESS_PRIOR = 1e-4

# Times the largest leverage of a training simulation, and share of a variable's range that is added at each end.
_LEVERAGE, _RANGE_MARGIN = 3.0, 0.2
_BEYOND = 1.2  # the same leverage, at which more than the chance of a few draws lies between

FEWEST_SIMULATIONS = 20  # that a summary's regression can be fitted to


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
    """One summary's regression, on a scale where the observed value is 0."""

    response: Response
    regression: Regression
    # The same law with room for the terms that were nearly chosen, and the errors of its coefficients.
    roomy: Regression | None = None
    errors: Array = field(default_factory=lambda: np.empty(0))

    def as_variables(self, variables: Array, y: Array) -> Array:
        """Return what later links may use of this summary: its value, and its standardised error."""
        location, scale, _ = self.regression.predict(self.regression.designs(variables))
        return pull_in(np.array(np.broadcast_arrays(y, (y - location) / scale)))

    def log_likelihood(self, variables: Array) -> Array:
        """Return the log density of the observed value, or the log chance of its cell."""
        observed = self.response.values(np.zeros(variables.shape[1]))
        return self.regression.log_likelihood(self.regression.designs(variables), observed)[0]

    def log_likelihood_errors(self, variables: Array) -> Array:
        """Return replicates of its error, with a row per column of `variables`."""
        assert self.roomy is not None
        observed, designs = self.response.values(np.zeros(variables.shape[1])), self.roomy.designs(variables)
        scores = self.roomy.log_likelihood(designs, observed, len(self.roomy.law.shape))[1]
        return self.roomy.coefficient_scores(designs, scores).T @ self.errors

    def simulate(self, variables: Array, rng: Generator) -> Array:
        """Draw the summary, on its scale."""
        location, scale, skew = self.regression.predict(self.regression.designs(variables))
        e = self.regression.law.error_at(rng.standard_normal(len(location)), skew)
        return self.response.rounded(location + scale * e)

    def normal_scores(self, variables: Array, y: Array, uniform: Array) -> Array:
        """Return scores that are standard normal if the law is right. A value lies `uniform` of the way up its cell."""
        location, scale, skew = self.regression.predict(self.regression.designs(variables))
        law, values = self.regression.law, self.response.values(y)
        scores, rows = law.normal_score((y - location) / scale, skew), values.rows
        ends = (np.array([values.low, values.high]) - location[rows]) / scale[rows]
        # The clips keep a score finite. It is then still in the check's outermost bin.
        low, high = np.where(np.isinf(ends), ends, law.normal_score(ends.clip(-1e9, 1e9), skew[rows]))
        side = np.where(low > 0, -1, 1)  # to work in the lower tail, where small chances keep their precision
        chance = (1 - uniform[rows]) * special.ndtr(side * low) + uniform[rows] * special.ndtr(side * high)
        scores[rows] = side * special.ndtri(chance.clip(1e-300, 1 - 1e-16))
        return scores

    def held_out(self, variables: Array, y: Array, rng: Generator) -> Array:
        """Return each half's normal scores, locations and scales, under coefficients fitted to the other half."""
        results, odd = np.empty((3, len(y))), np.arange(len(y)) % 2 == 1
        for held in (odd, ~odd):
            own, other = variables[:, ~held], variables[:, held]
            refit = maximised(self.regression, own, _values(self.response, y[~held], self.regression, own))
            results[0, held] = SummaryLink(self.response, refit).normal_scores(
                other, y[held], rng.random(held.sum())
            )
            results[1:, held] = refit.predict(refit.designs(other))[:2]
        return results


def rough_link(
    variables: Array, summary: Array, observed: float, rng: Generator
) -> tuple[SummaryLink, Array]:
    """Fit a normal law to the summary on a scale that suits any summary; return it on that scale too."""
    response, y = rough_response(summary, observed, rng)
    return SummaryLink(response, rough_fit(variables, y, (3, 1))), y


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
    information = scores @ scores.T + np.diag(roomy.prior_precisions())
    return SummaryLink(response, regression, roomy, _coefficient_errors(information, rng)), y


def _start(response: Response, variables: Array, y: Array, degrees: tuple[int, int]) -> Regression:
    low, high = response.near  # the clip is for the start alone: the full fit censors these values
    return rough_fit(variables, y.clip(low - 1, high + 1), degrees)


def _values(response: Response, y: Array, fit: Regression, variables: Array) -> Responses:
    return response.values(y).with_narrow_cells_as_points(_NARROW * fit.predict(fit.designs(variables))[1])


def best_response(variables: Array, summary: Array, observed: float) -> Response:
    """Choose the scale on which a simple regression explains the summary best."""
    step = len(summary) // _TRIAL_SIZE + 1
    candidates, variables, summary = (
        candidate_responses(summary, observed),
        variables[:, ::step],
        summary[::step],
    )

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


@dataclass
class Reach:
    """A box around the training simulations, and their leverage, which also sees how the variables go together."""

    terms: list[Term]
    inverse: Array
    used: Array  # variables
    limits: Array  # the lower and the upper one of each

    @classmethod
    def fit(cls, polynomials: list[list[Term]], variables: Array) -> "Reach":
        """Take the linear and quadratic terms in the parameters that the polynomials use."""
        own = {tuple(v for v in term if v < len(variables)) for terms in polynomials for term in terms}
        used = sorted({v for term in own for v in term})
        terms = sorted({(), *((v,) for v in used), *(term for term in own if len(term) == 2)})
        rows = design(terms, variables)
        gram = rows @ rows.T
        ends = push_out(np.array([variables[used].min(axis=1), variables[used].max(axis=1)]))
        limits = pull_in(ends + _RANGE_MARGIN * (ends - ends[::-1]))
        # The variables are standardised, and the ridge only lets terms be copies of each other.
        reach = cls(
            terms, np.linalg.inv(gram + 1e-9 * np.diag(np.diag(gram) + 1)), np.array(used, int), limits
        )
        reach.inverse /= reach.leverage(variables).max() * (1 + 1e-9)
        return reach

    def leverage(self, variables: Array) -> Array:
        """Return the leverage of each column, where that of the outermost training simulation is 1."""
        rows = design(self.terms, variables)
        return np.einsum("ij,ij->j", self.inverse @ rows, rows)

    def extrapolated(self, variables: Array) -> Array:
        """Mark the columns that lie clearly beyond all the training simulations."""
        return self.leverage(variables) > _BEYOND

    def allows(self, variables: Array) -> Array:
        """Mark the columns that are within reach."""
        own, (low, high) = variables[self.used], self.limits[..., None]
        return ((own >= low) & (own <= high)).all(axis=0) & (self.leverage(variables) <= _LEVERAGE)


@dataclass
class Emulator:
    """The law of the summaries given the parameters, where it was trained.

    Its methods take `columns` as `parameter_columns` gives them.
    """

    regressors: Regressors
    success: SuccessLink | None
    links: list[SummaryLink]
    reach: Reach
    summaries: Reduced
    # By training simulation and link. NaN once a simulation has failed or left the neighbourhood of the data.
    responses: Array
    held_out: Array  # with a first axis, as `SummaryLink.held_out` gives it

    def log_likelihood(self, columns: Array) -> Array:
        """Return the log likelihood of the observed summaries; -inf out of reach."""
        variables = self.regressors(columns)
        inside = self.reach.allows(variables)
        total = np.where(inside, 0.0, -np.inf)
        for link, known in self._at_observed(variables[:, inside]):
            total[inside] += link.log_likelihood(known)
        # A draw with no density is rejected, like one out of reach.
        return np.where(np.isnan(total), -np.inf, total)

    def log_likelihood_errors(self, columns: Array) -> Array:
        """Return replicates of the error in that, with a row for each row of `columns`."""
        total = np.zeros((len(columns), REPLICATES))
        for link, known in self._at_observed(self.regressors(columns)):
            total += link.log_likelihood_errors(known)
        return total

    def extrapolated(self, columns: Array) -> Array:
        """Mark the rows that lie beyond all the training simulations."""
        return self.reach.extrapolated(self.regressors(columns))

    def observed_scores(self, columns: Array) -> Array:
        """Return the normal scores of the observed summaries, with a column for each."""
        pairs = self._at_observed(self.regressors(columns))
        y, middle = np.zeros(len(columns)), np.full(len(columns), 0.5)
        scores = [
            link.normal_scores(known, y, middle) for link, known in pairs if isinstance(link, SummaryLink)
        ]
        return np.reshape(scores, (len(self.links), len(columns))).T

    def noise_scales(self, columns: Array) -> Array:
        """Return each summary's median scale of noise where the earlier ones are as observed; its spread is 1."""
        links = self._at_observed(self.regressors(columns))
        fits = [(link.regression, known) for link, known in links if isinstance(link, SummaryLink)]
        return np.array([np.median(fit.predict(fit.designs(known))[1]) for fit, known in fits])

    def simulate(self, columns: Array, rng: Generator) -> Array:
        """Draw what `responses` would be at these parameters."""
        variables, responses = self.regressors(columns), np.full((len(columns), len(self.links)), np.nan)
        rows = np.arange(len(columns))
        if self.success is not None:
            rows = rows[-rng.standard_exponential(len(rows)) < self.success.log_likelihood(variables)]
        variables = variables[:, rows]
        for k, link in enumerate(self.links):
            y = link.simulate(variables, rng)
            near = link.response.is_near(y)
            responses[rows[near], k] = y[near]
            rows, variables = rows[near], np.vstack([variables, link.as_variables(variables, y)])[:, near]
        return responses

    def _at_observed(self, variables: Array) -> Iterator[tuple[SuccessLink | SummaryLink, Array]]:
        """Yield each link with its variables, where the earlier summaries are the observed ones."""
        if self.success is not None:
            yield self.success, variables
        count = len(variables)
        known = np.vstack([variables, np.empty((2 * len(self.links), variables.shape[1]))])
        for link in self.links:
            yield link, known
            known[count : count + 2] = link.as_variables(known, np.zeros(1))
            count += 2


def fit_emulator(
    problem: Problem, x: Array, summaries: Array, rng: Generator, *, rough: bool, learn: bool
) -> Emulator:
    """Fit the chain to simulations at the draws `x`, of which the failed ones have NaN.

    A `rough` fit is quick and robust. It only shows where to simulate next, and has no errors or checks.
    """
    columns = parameter_columns(problem, x)
    regressors = Regressors.fit(columns, problem.prior)
    parameters, succeeded = regressors(columns), np.isfinite(summaries).all(axis=1)
    success = None if succeeded.all() else SuccessLink.fit(parameters, succeeded, rng)
    rows = np.flatnonzero(succeeded)
    if len(rows) < FEWEST_SIMULATIONS:  # only in a rough fit, as a run that ends with so few is refused
        used = Reduced(np.empty((len(rows), 0)), np.empty(0), np.empty(0, dtype=int))
    else:
        used = reduced(summaries[rows], problem.observed, x[rows], learn)

    variables, values, links = parameters[:, rows], used.summaries, []
    responses = np.full((len(columns), len(used.observed)), np.nan)
    held_out = np.full((3, *responses.shape), np.nan, dtype="float32")
    for k, seen in enumerate(used.observed):
        if rough:
            link, y = rough_link(variables, values[:, k], seen, rng)
        else:
            link, y = full_link(variables, values[:, k], seen, rng)
            held_out[:, rows, k] = link.held_out(variables, y, rng)
        links.append(link)
        near = link.response.is_near(y)
        responses[rows[near], k] = y[near]
        variables = np.vstack([variables, link.as_variables(variables, y)])[:, near]
        rows, values = rows[near], values[near]

    polynomials = [part.terms for link in links for part in link.regression.parts]
    reach = Reach.fit(polynomials + ([] if success is None else [success.log_odds.terms]), parameters)
    return Emulator(regressors, success, links, reach, used, responses, held_out)
