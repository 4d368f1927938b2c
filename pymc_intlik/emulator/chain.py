"""The emulator: a chain of regressions, of each summary on the parameters and the summaries before it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..problem.problem import Problem
from .links import REPLICATES, SuccessLink, SummaryLink, full_link, rough_link
from .reach import Reach
from .reduction import Reduced, reduced
from .regressors import Regressors, parameter_columns

FEWEST_SIMULATIONS = 20  # that a summary's regression can be fitted to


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
