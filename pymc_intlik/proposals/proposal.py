"""The importance proposal: fitted where the data inform, the conditional prior everywhere else.

A parameter that is drawn from its prior cancels out of the importance weight, which is why hundreds of
weakly informed nuisance parameters cost nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.numerics import Scale
from ..problem.prior import LARGEST_FREE, Prior, Values, replace_rows, take
from .mixture import Mixture

FARTHEST_REGRESSOR = 20.0  # robust sds; a heavy-tailed prior must not throw the mixture far off

_UNDONE = (Scale(), Scale(low=0), Scale(low=0, high=1))  # by kind: nothing, a log, or a logit
# In log density, as even a truncated normal scores below the full one; tuned.
_HEAD_STARTS = (0.0, 0.02, 0.03)


@dataclass
class Proposal:
    """A mixture over the `informed` columns of `u`, shifted by a regression on some of the others."""

    informed: np.ndarray
    regressors: np.ndarray
    kinds: np.ndarray  # of each column's scale
    centre: np.ndarray  # with `scale`, standardises u on those scales
    scale: np.ndarray
    slope: np.ndarray
    mixture: Mixture
    prior_share: float  # of draws left to the prior, which bounds the weights
    # Where a block's log prior is below its floor, the mixture is thinned in proportion. Its heavy tails
    # would otherwise hand the simulator values that the prior would never produce.
    floors: np.ndarray

    def draw(self, prior: Prior, rng: np.random.Generator, n: int) -> tuple[Values, np.ndarray, np.ndarray]:
        """Return values, their `u` (informed and regressor columns only), and which rows are possible."""
        values = prior.draw(rng, n)
        u = prior.to_free(values) if self.regressors.size else np.zeros((n, prior.free_size))
        standard = self.mixture.draw(rng, n) + self._shift(u)
        v = standard * self.scale[self.informed] + self.centre[self.informed]
        u[:, self.informed] = to_unconstrained(v, self.kinds[self.informed])
        from_prior = np.flatnonzero(rng.random(n) < self.prior_share)

        is_informed = np.zeros(prior.free_size, dtype=bool)
        is_informed[self.informed] = True
        possible = np.ones(n, dtype=bool)
        moved: set[str] = set()
        for var in prior.variables:
            own = is_informed[var.free_columns]
            if moved.intersection(var.parents):
                values[var.name] = var.draw(rng, n, values)
                moved.add(var.name)
            if not own.any():
                continue
            moved.add(var.name)
            drawn, part = values[var.name], u[:, var.free_columns]
            blocks = own.reshape(var.blocks, -1)[:, 0]
            x = np.array(var.from_free(part, values))
            if not own.all():
                by_block = x.reshape(n, var.blocks, -1)
                by_block[:, ~blocks] = drawn.reshape(n, var.blocks, -1)[:, ~blocks]
                x = by_block.reshape(x.shape)
            with np.errstate(invalid="ignore"):
                density = var.block_densities(x, part, values)[:, blocks]
                floors = self.floors[np.unique(prior.block_of_column[var.free_columns][own])]
                chance = np.minimum(density - floors, 0).sum(axis=1)
            inside = (chance >= -rng.standard_exponential(n)) & (density < np.inf).all(axis=1)
            if from_prior.size:
                x[from_prior], inside[from_prior] = drawn[from_prior], True
                free = var.to_free(drawn[from_prior], {p: values[p][from_prior] for p in var.parents})
                free = free + (rng.random(free.shape) - 0.5) if var.discrete else free
                part[np.ix_(from_prior, own)] = free[:, own]
            possible &= inside
            values[var.name] = replace_rows(x, ~inside, var.example)
        return values, u, possible & prior.allowed(values)

    def log_weight(self, prior: Prior, values: Values, u: np.ndarray) -> np.ndarray:
        """Return the log of prior over proposal."""
        if not len(u):
            return np.empty(0)
        blocks = np.unique(prior.block_of_column[self.informed])
        with np.errstate(all="ignore"):
            standard, log_slope = self._standardise(u, self.informed)
            ratio = self.mixture.log_density(standard - self._shift(u)) + log_slope.sum(axis=1)
            ratio -= np.maximum(prior.block_densities(values, u), self.floors)[:, blocks].sum(axis=1)
            # A value that has rounded onto a bound can only have come from the prior.
            ratio[~np.isfinite(ratio)] = -np.inf
            return -np.logaddexp(np.log1p(-self.prior_share) + ratio, np.log(self.prior_share))

    def _standardise(self, u: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, log_slope = from_unconstrained(u[:, columns], self.kinds[columns])
        return (v - self.centre[columns]) / self.scale[columns], log_slope - np.log(self.scale[columns])

    def _shift(self, u: np.ndarray) -> np.ndarray | float:
        if not self.regressors.size:
            return 0.0
        standard = np.nan_to_num(self._standardise(u, self.regressors)[0])
        return standard.clip(-FARTHEST_REGRESSOR, FARTHEST_REGRESSOR) @ self.slope


def propose(prior: Prior, proposal: Proposal | None, rng: np.random.Generator, n: int) -> tuple[Any, ...]:
    """Draw as `Proposal.draw` does; no proposal means the prior."""
    if proposal is not None:
        return proposal.draw(prior, rng, n)
    values = prior.draw(rng, n)
    return values, np.empty((n, 0)), prior.allowed(values)


def propose_possible(
    prior: Prior, proposal: Proposal | None, rng: np.random.Generator, n: int
) -> tuple[Values, np.ndarray]:
    """Return the values and `u` of those among `n` proposals that the prior allows."""
    values, u, possible = propose(prior, proposal, rng, n)
    return (values, u) if possible.all() else (take(values, possible), u[possible])


def from_unconstrained(u: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns on their own scales, and the log derivative of each."""
    v, log_slope = u.copy(), np.zeros_like(u)
    with np.errstate(all="ignore"):
        for j in np.flatnonzero(kinds):
            v[:, j] = _UNDONE[kinds[j]].inverse(u[:, j])
            size = np.abs(u[:, j])  # from u, as v has lost its precision near a bound
            log_slope[:, j] = u[:, j] if kinds[j] == 1 else -size - 2 * np.log1p(np.exp(-size))
    return v, log_slope


def to_unconstrained(v: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Map back, in place; NaN beyond a bound."""
    for j in np.flatnonzero(kinds):
        v[:, j] = _UNDONE[kinds[j]](v[:, j])
    return v


def choose_kinds(u: np.ndarray, weights: np.ndarray, transformed: np.ndarray) -> np.ndarray:
    """Pick for each transformed column the scale on which a normal distribution fits best.

    A transform's logarithm stretches a posterior that touches a bound into a long, curved tail that a Student-t fits
    badly. There it is better to undo the transform: proposals beyond the bound are dropped at no cost.
    """
    kinds, scores = np.zeros(u.shape[1], dtype=int), []
    columns = np.flatnonzero(transformed & (np.abs(u) < LARGEST_FREE).all(axis=0))
    for kind, head_start in enumerate(_HEAD_STARTS):
        v, log_slope = from_unconstrained(u[:, columns], np.full(len(columns), kind))
        variance = weights @ (v - weights @ v) ** 2
        scores.append(head_start + weights @ log_slope - 0.5 * np.log(variance + 1e-300))
    kinds[columns] = np.argmax(scores, axis=0)
    return kinds
