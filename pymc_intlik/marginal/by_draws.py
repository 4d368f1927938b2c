"""The prior of the quantity of interest, from a model: its exact density, or draws where they are needed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.numerics import effective_size, normalise
from .._utils.validation import Array
from ..model.bounds import bounds_of_quantity
from ..model.potentials import Potentials, relevant_prior
from ..model.reader import ModelReader
from ..problem.prior import Values, take
from ..problem.problem import Problem
from ..problem.quantity import Quantity
from ..proposals.fitting import fit_proposal
from ..proposals.proposal import Proposal, propose_possible
from ..vectorize.program import rechecking
from .division import Marginal, PriorOfQuantity

_FIRST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 100_000, 3_000_000, 100_000_000  # from milliseconds to seconds
# Draws nearest each stratum that the proposal is fitted to, and needed inside it.
_NEAREST, _ARRIVED = 300, 20
_MOST_STEPS = 25  # of that cross-entropy walk, each of which goes about a factor of 60 further into the tail
# Of the way from a limit to the median: draws that come no nearer show that it is not tight.
_APPROACHED = 0.1

_PER_POSTERIOR_DRAW, _PER_STRATUM = 8, 300  # effective prior draws, so that the posterior's noise dominates
# Quantiles of the posterior that bound the strata; finer in the tails.
_CURVE_LEVELS = (0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 0.998)
_SURFACE_LEVELS = (0.005, 0.1, 0.5, 0.9, 0.995)
_FEWEST_IN_STRATUM = 10  # of the posterior, in a stratum that the estimate will reach


class Strata:
    """A partition of the posterior's range, with the effective prior draws that each part needs."""

    def __init__(self, posterior: np.ndarray) -> None:
        levels = _CURVE_LEVELS if posterior.shape[1] == 1 else _SURFACE_LEVELS
        quantiles = np.quantile(posterior, levels, axis=0, method="inverted_cdf").T
        self.edges = [np.unique([np.nextafter(q[0], -np.inf), *q[1:]]) for q in quantiles]
        self.scale = np.array([max(e[-1] - e[0], 1e-300) for e in self.edges])
        self.shape = tuple(len(e) + 1 for e in self.edges)
        counts = np.bincount(self._cell(posterior), minlength=np.prod(self.shape)).reshape(self.shape)
        inner = np.zeros(self.shape, dtype=bool)
        inner[(slice(1, -1),) * len(self.shape)] = True
        self.used = np.flatnonzero(inner & (counts >= min(_FEWEST_IN_STRATUM, int(counts[inner].max()))))
        share = counts.ravel()[self.used] / len(posterior)
        self.needs = np.maximum(_PER_POSTERIOR_DRAW * share * min(len(posterior), 10_000), _PER_STRATUM)

    def _cell(self, points: np.ndarray) -> np.ndarray:
        indices = [np.searchsorted(e, x) for e, x in zip(self.edges, points.T, strict=True)]
        return np.ravel_multi_index(indices, self.shape)

    def boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the lower and upper corner of each stratum that is used."""
        axes = list(zip(self.edges, np.unravel_index(self.used, self.shape), strict=True))
        low, high = np.transpose([e[i - 1] for e, i in axes]), np.transpose([e[i] for e, i in axes])
        return list(zip(low, high, strict=True))

    def shortfall(self, psi: np.ndarray, log_weights: np.ndarray) -> float:
        """Return the factor by which these draws must grow to satisfy the neediest stratum."""
        cell = self._cell(psi)
        sizes = [effective_size(normalise(log_weights[cell == c])) for c in self.used]
        return float((self.needs / np.maximum(sizes, 1e-3)).max())


class PriorByDraws(Marginal):
    """The quantities' prior from forward draws of the model."""

    def __init__(self, reader: ModelReader, quantities: list[Quantity], potentials: Potentials) -> None:
        model = reader.model
        self.reader, self.quantities = reader, quantities
        names, factors = relevant_prior(reader, quantities, potentials)
        terms: list[Any] = [reader.formula(factors)] if factors else []
        self.problem = Problem(reader.prior(names), [], [], terms)
        self.drawn = self.problem.prior
        self.bounds = [bounds_of_quantity(model, quantity) for quantity in quantities]

    def around(self, posterior: Array, rng: Generator) -> PriorOfQuantity:
        """Return the prior, accurate wherever the posterior draws, with shape (n, k), lie."""
        if (density := self._exact_density()) is not None:
            with rechecking():  # where the posterior lies; if it differs, PyTensor's own values are used
                density(posterior[:: len(posterior) // 500 + 1])
            return PriorOfQuantity(density, None, self.bounds)
        strata = Strata(posterior)
        most = int(np.clip(_MOST_NUMBERS // self.problem.prior.size, _FIRST_DRAWS, _MOST_DRAWS))
        proposal = None
        psi, log_weights = self._draw(None, _FIRST_DRAWS, rng)
        wanted = _FIRST_DRAWS * strata.shortfall(psi, log_weights)
        if wanted > most:
            guided = self._steer(strata, rng)
            other = self._draw(guided, _FIRST_DRAWS, rng)
            if (cost := _FIRST_DRAWS * strata.shortfall(*other)) < wanted:
                proposal, (psi, log_weights), wanted, most = guided, other, cost, most // 3
        if wanted > _FIRST_DRAWS:
            more = self._draw(proposal, int(min(wanted, most)) - _FIRST_DRAWS + 1, rng)
            psi, log_weights = np.concatenate([psi, more[0]]), np.concatenate([log_weights, more[1]])
        if not len(psi):
            raise ValueError(
                f"No prior draw of {self.quantities[0].name!r} obeys the constraints. Pass prior=."
            )
        bounds = [_approached(limits, column) for limits, column in zip(self.bounds, psi.T, strict=True)]
        return PriorOfQuantity(psi, log_weights if log_weights.any() else None, bounds)

    def draws_around(self, posterior: Array, n: int, rng: Generator) -> tuple[Values, Array, Array]:
        """Return up to `n` draws of the variables, their quantities and their log weights, where they are needed."""
        strata, plain = Strata(posterior), self._batch(None, n, rng)
        if (shortfall := strata.shortfall(*plain[1:])) <= 1:
            return plain
        guided = self._batch(self._steer(strata, rng), n, rng)
        return guided if strata.shortfall(*guided[1:]) < shortfall else plain

    def _exact_density(self) -> Callable[[Array], Array] | None:
        """Return the log density if each quantity is an independent scalar of a variable without parents."""
        problem = self.problem
        variables = {var.name: var for var in problem.prior.variables}
        places = {
            (q.needs[0], q.index) for q in self.quantities if not q.function and q.needs[0] in variables
        }
        if len(places) < len(self.quantities) or {name for name, _ in places} != set(variables):
            return None
        for var in variables.values():
            if var.parents or var.restricted or var.log_density is None or var.blocks != var.example.size:
                return None
        if problem.exact_terms and problem.prior.size > len(places):
            return None

        def log_density(points: Array) -> Array:
            if not len(points):
                return np.empty(0)
            values = {name: np.repeat(var.example[None], len(points), 0) for name, var in variables.items()}
            total = np.zeros(len(points))
            for quantity, column in zip(self.quantities, points.T, strict=True):
                var = variables[quantity.needs[0]]
                valid = np.isfinite(column) & ((column == np.round(column)) | (not var.discrete))
                values[var.name][(valid, *quantity.index)] = column[valid]
                terms = var.block_densities(values[var.name], None, values).reshape(-1, *var.example.shape)
                total += np.where(valid, np.moveaxis(terms, 0, -1)[quantity.index], -np.inf)
            inside = total > -np.inf
            total[inside] += problem.log_exact(take(values, inside))
            return np.where(inside, total, -np.inf)

        return log_density

    def _batch(self, proposal: Proposal | None, n: int, rng: Generator) -> tuple[Values, Array, Array]:
        prior = self.problem.prior
        values, u = propose_possible(prior, proposal, rng, n)
        if not len(u):
            return values, np.empty((0, len(self.quantities))), np.empty(0)
        log_weights = self.problem.log_exact(values)
        if proposal is not None:
            log_weights += proposal.log_weight(prior, values, u)
        psi = np.column_stack([quantity.evaluate(values) for quantity in self.quantities])
        keep = np.isfinite(log_weights) & ~np.isnan(psi).any(axis=1)
        if keep.all():
            return values, psi, log_weights
        return take(values, keep), psi[keep], log_weights[keep]

    def _draw(self, proposal: Proposal | None, n: int, rng: Generator) -> tuple[Array, Array]:
        step = int(np.clip(2**20 // self.problem.prior.size, 256, 50_000))
        parts = [self._batch(proposal, min(step, n - start), rng)[1:] for start in range(0, n, step)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _steer(self, strata: Strata, rng: Generator) -> Proposal | None:
        """Fit an importance proposal that gives every stratum a share, walking toward those that the prior misses."""
        prior, proposal, reached = self.problem.prior, None, 0
        size = int(np.clip(2**22 // prior.size, 2000, 20_000))
        for _ in range(_MOST_STEPS):
            values, psi, log_weights = self._batch(proposal, size, rng)
            if len(psi) < _NEAREST:
                break
            weights, arrived = np.zeros(len(psi)), True
            for low, high in strata.boxes():
                with np.errstate(all="ignore"):
                    outside = np.maximum(low - psi, psi - high).clip(0) / strata.scale
                gap = np.nan_to_num(outside, nan=np.inf).max(axis=1)
                reach = np.partition(gap, _NEAREST - 1)[_NEAREST - 1]
                weights[gap <= reach] += normalise(log_weights[gap <= reach])
                arrived &= bool((gap == 0).sum() >= _ARRIVED)
            proposal = fit_proposal(prior, prior.flatten(values), weights / weights.sum(), rng)
            reached += arrived
            if reached == 2:
                break
        return proposal


def _approached(limits: tuple[float, float], draws: Array) -> tuple[float, float]:
    """Drop a limit from interval arithmetic that the draws pass, or stay well clear of."""
    ends = np.quantile(draws[np.isfinite(draws)], [0, 0.5, 1])
    with np.errstate(invalid="ignore"):
        low = limits[0] if 0 <= ends[0] - limits[0] <= _APPROACHED * (ends[1] - limits[0]) else -np.inf
        high = limits[1] if 0 <= limits[1] - ends[2] <= _APPROACHED * (limits[1] - ends[1]) else np.inf
    return low, high
