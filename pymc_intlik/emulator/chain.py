"""The polynomial surrogate: a chain of regressions, of each summary on the parameters and the summaries before it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from .links import SuccessLink, SummaryLink, full_link, rough_link, smooth_link
from .polynomial import Term, design
from .regression import LOG_SCALES, Predicted
from .regressors import pull_in, push_out
from .response import Response
from .surrogate import REPLICATES, Surrogate

# Times the largest leverage of a training simulation, and share of a variable's range that is added at each end.
_LEVERAGE, _RANGE_MARGIN = 3.0, 0.2
_BEYOND, _CLEAR_MARGIN = 1.2, 0.05  # the same two, at which more than the chance of a few draws lies between
# Of a summary's spread over the simulations. A fit that ends so near its lowest scale has found no noise.
_LEAST_NOISE = 3 * np.exp(LOG_SCALES[0])


@dataclass
class Reach:
    """A box around the training simulations, and their leverage, which also sees how the variables go together.

    That is how far from its simulations a chain is believed. Further out a polynomial could make up another mode.
    """

    terms: list[Term]
    inverse: Array
    used: Array  # variables
    ends: Array  # the lower and the upper one of each
    stretch: float = 1.0  # about how many times further out it is taken

    @classmethod
    def fit(cls, polynomials: list[list[Term]], variables: Array) -> "Reach":
        """Take the linear and quadratic terms in the parameters that the polynomials use."""
        own = {tuple(v for v in term if v < len(variables)) for terms in polynomials for term in terms}
        used = sorted({v for term in own for v in term})
        terms = sorted({(), *((v,) for v in used), *(term for term in own if len(term) == 2)})
        rows = design(terms, variables)
        gram = rows @ rows.T
        ends = push_out(np.array([variables[used].min(axis=1), variables[used].max(axis=1)]))
        # The variables are standardised, and the ridge only lets terms be copies of each other.
        reach = cls(terms, np.linalg.inv(gram + 1e-9 * np.diag(np.diag(gram) + 1)), np.array(used, int), ends)
        reach.inverse /= reach.leverage(variables).max() * (1 + 1e-9)
        return reach

    def leverage(self, variables: Array) -> Array:
        """Return the leverage of each column, where that of the outermost training simulation is 1."""
        rows = design(self.terms, variables)
        return np.einsum("ij,ij->j", self.inverse @ rows, rows)

    def extrapolated(self, variables: Array) -> Array:
        """Mark the columns that lie clearly beyond all the training simulations."""
        return self.leverage(variables) > _BEYOND

    def near_its_limit(self, variables: Array) -> Array:
        """Mark those too that are only beyond the box, against whose margin a posterior may have piled up."""
        return self.extrapolated(variables) | ~self._in_box(variables, _CLEAR_MARGIN)

    def allows(self, variables: Array) -> Array:
        """Mark the columns that are within reach."""
        in_box = self._in_box(variables, self.stretch**2 * _RANGE_MARGIN)
        return in_box & (self.leverage(variables) <= self.stretch**4 * _LEVERAGE)

    def _in_box(self, variables: Array, margin: float) -> Array:
        own, (low, high) = (
            variables[self.used],
            pull_in(self.ends + margin * (self.ends - self.ends[::-1]))[..., None],
        )
        return ((own >= low) & (own <= high)).all(axis=0)


@dataclass
class Chain(Surrogate):
    """Only a full fit has errors and held-out scores. One of smooth links has no `reach`, and is believed anywhere."""

    links: list[SummaryLink]
    success: SuccessLink | None = None
    reach: Reach | None = None
    held_out: Array = field(default_factory=lambda: np.empty(0))
    # The log density of each training simulation's summaries, which a full fit has held out.
    scores: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def fit(
        cls,
        variables: Array,
        summaries: Array,
        succeeded: Array,
        observed: Array,
        rng: Generator,
        rough: bool,
    ) -> "Chain":
        """Fit the law near the `observed` summaries, link by link, and the chance that a simulation has `succeeded`.

        A `rough` fit is quick and robust. It only shows where to simulate next, and needs no errors or checks.
        """
        success = None if succeeded.all() else SuccessLink.fit(variables, succeeded, rng)
        chain = cls([], success, held_out=np.full((3, *summaries.shape), np.nan, dtype="float32"))
        rows, known = np.flatnonzero(succeeded), variables[:, succeeded]
        scores = np.zeros(len(summaries))
        for k, seen in enumerate(observed):
            link, y = (rough_link if rough else full_link)(known, summaries[rows, k], seen, rng)
            if rough:
                scores[rows] += link.log_density(link.predict(known), y)
            else:
                *chain.held_out[:, rows, k], logs = link.held_out(known, y, rng)
                scores[rows] += logs
            near = link.response.is_near(y)
            rows, known = rows[near], chain._extended(link, known, y)[:, near]
        chain.scores = scores
        polynomials = chain.terms() + ([] if success is None else [success.log_odds.terms])
        return replace(chain, reach=Reach.fit(polynomials, variables))

    @classmethod
    def fit_smooth(cls, variables: Array, responses: list[Response], y: Array) -> "Chain":
        """Fit smooth links to summaries that are on the scales of their `responses`, with a row for each."""
        chain = cls([])
        for response, own in zip(responses, y, strict=True):
            variables = chain._extended(smooth_link(variables, response, own), variables, own)
        return chain

    def _extended(self, link: SummaryLink, variables: Array, y: Array) -> Array:
        """Add a link, and return the variables of the next."""
        self.links.append(link)
        return np.vstack([variables, link.as_variables(link.predict(variables), y)])

    @property
    def responses(self) -> list[Response]:
        """The scale of each summary."""
        return [link.response for link in self.links]

    def log_success(self, variables: Array) -> Array:
        """Return the log chance that a simulation gives summaries."""
        return (
            np.zeros(variables.shape[1]) if self.success is None else self.success.log_likelihood(variables)
        )

    def terms(self) -> list[list[Term]]:
        """List the terms of each of the summaries' polynomials, in the order in which it took them up."""
        return [part.terms for link in self.links for part in link.regression.parts]

    def _given(
        self, variables: Array, summaries: Array
    ) -> Iterator[tuple[SummaryLink, Array, Predicted, Array]]:
        """Yield each link, its variables with the earlier summaries among them, its prediction, and its summary."""
        count, cases = variables.shape
        known = np.vstack([variables, np.empty((2 * len(self.links), cases))])
        for link, summary in zip(self.links, np.atleast_2d(summaries).T, strict=True):
            predicted, y = link.predict(known[:count]), np.broadcast_to(link.response(summary), cases)
            yield link, known[:count], predicted, y
            known[count : count + 2] = link.as_variables(predicted, y)
            count += 2

    def log_density(self, variables: Array, summaries: Array) -> Array:
        """Add up the links."""
        total = np.full(variables.shape[1], -np.inf)
        inside: Any = slice(None) if self.reach is None else self.reach.allows(variables)
        variables, summaries = variables[:, inside], summaries if summaries.ndim == 1 else summaries[inside]
        total[inside] = self.log_success(variables)
        for link, _, predicted, y in self._given(variables, summaries):
            total[inside] += link.log_density(predicted, y)
        # A draw with no density is rejected, like one out of reach.
        return np.where(np.isnan(total), -np.inf, total)

    def wide_log_density(self, variables: Array, summaries: Array) -> Array:
        """Return the same, as it knows nothing of the simulations outside the region."""
        return self.log_density(variables, summaries)

    def log_density_errors(self, variables: Array, summaries: Array) -> Array:
        """Add up the links' errors, which are independent."""
        total = np.zeros((variables.shape[1], REPLICATES))
        if self.success is not None:
            total += self.success.log_likelihood_errors(variables)
        for link, known, _, y in self._given(variables, summaries):
            total += link.log_density_errors(known, y)
        return total

    def simulate(self, variables: Array, rng: Generator) -> Array:
        """Draw link by link, for as long as a case stays near the data."""
        rows = np.arange(variables.shape[1])
        summaries = np.full((len(rows), len(self.links)), np.nan)
        if self.success is not None:
            rows = rows[-rng.standard_exponential(len(rows)) < self.success.log_likelihood(variables)]
        variables = variables[:, rows]
        for k, link in enumerate(self.links):
            summary = link.simulate(predicted := link.predict(variables), rng)
            near = link.response.is_near(y := link.response(summary))
            summaries[rows[near], k] = summary[near]
            rows, variables = rows[near], np.vstack([variables, link.as_variables(predicted, y)])[:, near]
        return summaries

    def standardised(self, summaries: Array) -> Array:
        """Put each summary on its link's scale."""
        responses, near = np.full(summaries.shape, np.nan), np.ones(len(summaries), bool)
        for k, link in enumerate(self.links):
            near &= link.response.is_near(y := link.response(summaries[:, k]))
            responses[near, k] = y[near]
        return responses

    def normal_scores(self, variables: Array, summaries: Array) -> Array:
        """Take a count to lie in the middle of its cell."""
        middle, given = np.full(variables.shape[1], 0.5), self._given(variables, summaries)
        scores = [link.normal_scores(predicted, y, middle) for link, _, predicted, y in given]
        return np.reshape(scores, (len(self.links), len(middle))).T

    def lacks_noise(self, variables: Array, summaries: Array) -> Array:
        """Look for a scale at its floor. A point mass keeps the width of its cell."""
        given = self._given(variables, summaries)
        scales = [
            np.inf if len(link.response.values(y).rows) else np.median(own[1]) for link, _, own, y in given
        ]
        return np.less(scales, _LEAST_NOISE)

    def extrapolated(self, variables: Array) -> Array:
        """Go by leverage."""
        return (
            np.zeros(variables.shape[1], bool) if self.reach is None else self.reach.extrapolated(variables)
        )
