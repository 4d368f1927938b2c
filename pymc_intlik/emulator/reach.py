"""How far from its simulations an emulator is believed. Further out a polynomial could make up another mode."""

from dataclasses import dataclass

import numpy as np

from .._utils.validation import Array
from .polynomial import Term, design
from .regressors import pull_in, push_out

# Times the largest leverage of a training simulation, and share of a variable's range that is added at each end.
_LEVERAGE, _MARGIN = 3.0, 0.2
_BEYOND = 1.2  # the same leverage, at which more than the chance of a few draws lies between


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
        limits = pull_in(ends + _MARGIN * (ends - ends[::-1]))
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
