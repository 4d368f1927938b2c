"""The prior of the quantity of interest, from a model: its exact density, or draws where they are needed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.bounds import bounds_of
from ..model.prior import Values, take
from ..model.problem import Problem
from ..model.reader import ModelReader
from ..samplers.particles import effective_size, normalise
from ..samplers.proposal import Proposal, propose
from ..samplers.proposal_fit import fit_proposal
from .target import Target

Potentials = str | Mapping[str, str] | None

_FIRST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 100_000, 3_000_000, 100_000_000
_PER_POSTERIOR_DRAW, _PER_CELL = 8, 300  # effective prior draws, so that the posterior's noise dominates
_NEAREST = 300


@dataclass
class PriorSide:
    """What `IntegratedLikelihood.from_draws` needs to know of the prior."""

    prior: Any  # draws (n, k), or a log density of points (n, k)
    log_weights: np.ndarray | None
    bounds: list[tuple[float, float]]
    as_given: bool = False  # the user's own `prior`, passed on untouched


class Denominator:
    """The part of a model's prior that bears on the targets."""

    def __init__(self, reader: ModelReader, targets: list[Target], potentials: Potentials) -> None:
        model = reader.model
        self.reader, self.targets = reader, targets
        names, factors = _relevant(reader, targets, potentials)
        if not names:
            raise ValueError(f"{targets[0].name!r} depends on no free variable, so it has no likelihood.")
        terms: list[Any] = [reader.formula(factors)] if factors else []
        self.problem = Problem(reader.prior(names), [], [], terms)
        self.bounds = [
            (-np.inf, np.inf) if t.function else bounds_of(model, model[t.needs[0]], t.index) for t in targets
        ]

    def cover(self, posterior: np.ndarray, rng: np.random.Generator) -> PriorSide:
        """Return the prior, accurate wherever the posterior draws, with shape (n, k), lie."""
        if (density := self._exact_density()) is not None:
            return PriorSide(density, None, self.bounds)
        cells = _Cells(posterior)
        most = int(np.clip(_MOST_NUMBERS // self.problem.prior.size, _FIRST_DRAWS, _MOST_DRAWS))
        proposal = None
        psi, log_weights = self._draw(None, _FIRST_DRAWS, rng)
        wanted = _FIRST_DRAWS * cells.shortfall(psi, log_weights)
        if wanted > most:
            guided = self._guide(cells, rng)
            other = self._draw(guided, _FIRST_DRAWS, rng)
            if (cost := _FIRST_DRAWS * cells.shortfall(*other)) < wanted:
                proposal, (psi, log_weights), wanted, most = guided, other, cost, most // 3
        if wanted > _FIRST_DRAWS:
            more = self._draw(proposal, int(min(wanted, most)) - _FIRST_DRAWS + 1, rng)
            psi, log_weights = np.concatenate([psi, more[0]]), np.concatenate([log_weights, more[1]])
        if not len(psi):
            raise ValueError(
                f"No draw of the prior of {self.targets[0].name!r} obeys its constraints. Pass prior=."
            )
        bounds = [_approached(limits, column) for limits, column in zip(self.bounds, psi.T, strict=True)]
        return PriorSide(psi, log_weights if log_weights.any() else None, bounds)

    def _exact_density(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Return the log density if each target is an independent scalar of a variable without parents."""
        problem = self.problem
        variables = {var.name: var for var in problem.prior.variables}
        places = {
            (t.needs[0], t.index) for t in self.targets if t.function is None and t.needs[0] in variables
        }
        if len(places) < len(self.targets) or {name for name, _ in places} != set(variables):
            return None
        for var in variables.values():
            if var.parents or var.restricted or var.log_density is None or var.blocks != var.example.size:
                return None
        if problem.exact_terms and problem.prior.size > len(places):
            return None

        def log_density(points: np.ndarray) -> np.ndarray:
            if not len(points):
                return np.empty(0)
            values = {name: np.repeat(var.example[None], len(points), 0) for name, var in variables.items()}
            total = np.zeros(len(points))
            for target, column in zip(self.targets, points.T, strict=True):
                var = variables[target.needs[0]]
                valid = np.isfinite(column) & ((column == np.round(column)) | (not var.discrete))
                values[var.name][(valid, *target.index)] = column[valid]
                terms = var.block_densities(values[var.name], None, values).reshape(-1, *var.example.shape)
                total += np.where(valid, np.moveaxis(terms, 0, -1)[target.index], -np.inf)
            inside = total > -np.inf
            total[inside] += problem.log_exact(take(values, inside))
            return np.where(inside, total, -np.inf)

        return log_density

    def _batch(
        self, proposal: Proposal | None, n: int, rng: np.random.Generator
    ) -> tuple[Values, np.ndarray, np.ndarray]:
        prior = self.problem.prior
        values, u, possible = propose(prior, proposal, rng, n)
        if not possible.all():
            values, u = take(values, possible), u[possible]
        if not len(u):
            return values, np.empty((0, len(self.targets))), np.empty(0)
        log_weights = self.problem.log_exact(values)
        if proposal is not None:
            log_weights += proposal.log_weight(prior, values, u)
        psi = np.column_stack([target.evaluate(values) for target in self.targets])
        keep = np.isfinite(log_weights) & ~np.isnan(psi).any(axis=1)
        return (
            (values, psi, log_weights) if keep.all() else (take(values, keep), psi[keep], log_weights[keep])
        )

    def _draw(
        self, proposal: Proposal | None, n: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        step = int(np.clip(2**20 // self.problem.prior.size, 256, 50_000))
        parts = [self._batch(proposal, min(step, n - start), rng)[1:] for start in range(0, n, step)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _guide(self, cells: "_Cells", rng: np.random.Generator) -> Proposal | None:
        """Fit an importance proposal that gives every cell a share, walking toward those that the prior misses."""
        prior, proposal, reached = self.problem.prior, None, 0
        for _ in range(25):
            values, psi, log_weights = self._batch(
                proposal, int(np.clip(2**22 // prior.size, 2000, 20_000)), rng
            )
            if len(psi) < _NEAREST:
                break
            weights, arrived = np.zeros(len(psi)), True
            for low, high in cells.boxes():
                with np.errstate(all="ignore"):
                    gap = np.nan_to_num(
                        np.maximum(low - psi, psi - high).clip(0) / cells.scale, nan=np.inf
                    ).max(axis=1)
                reach = np.partition(gap, _NEAREST - 1)[_NEAREST - 1]
                weights[gap <= reach] += normalise(log_weights[gap <= reach])
                arrived &= bool((gap == 0).sum() >= 20)
            proposal = fit_proposal(prior, prior.flatten(values), weights / weights.sum(), rng)
            reached += arrived
            if reached == 2:
                break
        return proposal


class _Cells:
    """A partition of the posterior's range, with the effective prior draws that each part needs."""

    def __init__(self, posterior: np.ndarray) -> None:
        one = posterior.shape[1] == 1
        levels = (
            [0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 0.998]
            if one
            else [0.005, 0.1, 0.5, 0.9, 0.995]
        )
        quantiles = np.quantile(posterior, levels, axis=0, method="inverted_cdf").T
        self.edges = [np.unique([np.nextafter(q[0], -np.inf), *q[1:]]) for q in quantiles]
        self.scale = np.array([max(e[-1] - e[0], 1e-300) for e in self.edges])
        self.shape = tuple(len(e) + 1 for e in self.edges)
        counts = np.bincount(self._cell(posterior), minlength=np.prod(self.shape)).reshape(self.shape)
        inner = np.zeros(self.shape, dtype=bool)
        inner[(slice(1, -1),) * len(self.shape)] = True
        self.used = np.flatnonzero(inner & (counts >= min(10, int(counts[inner].max()))))
        share = counts.ravel()[self.used] / len(posterior)
        self.needs = np.maximum(_PER_POSTERIOR_DRAW * share * min(len(posterior), 10_000), _PER_CELL)

    def _cell(self, points: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(
            [np.searchsorted(e, x) for e, x in zip(self.edges, points.T, strict=True)], self.shape
        )

    def boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        corners = np.transpose(np.unravel_index(self.used, self.shape))
        ends = [
            np.array([e[i - 1 : i + 1] for e, i in zip(self.edges, corner, strict=True)])
            for corner in corners
        ]
        return [(box[:, 0], box[:, 1]) for box in ends]

    def shortfall(self, psi: np.ndarray, log_weights: np.ndarray) -> float:
        """Return the factor by which these draws must grow to satisfy the neediest cell."""
        cell = self._cell(psi)
        sizes = [effective_size(normalise(log_weights[cell == c])) for c in self.used]
        return float((self.needs / np.maximum(sizes, 1e-3)).max())


def _approached(limits: tuple[float, float], draws: np.ndarray) -> tuple[float, float]:
    """Drop a limit from interval arithmetic that the draws stay well clear of, as it may not be tight."""
    ends = np.quantile(draws[np.isfinite(draws)], [0, 0.5, 1])
    with np.errstate(invalid="ignore"):
        low = limits[0] if ends[0] - limits[0] <= 0.1 * (ends[1] - limits[0]) else -np.inf
        high = limits[1] if limits[1] - ends[2] <= 0.1 * (limits[1] - ends[1]) else np.inf
    return low, high


def potential_roles(reader: ModelReader, potentials: Potentials) -> dict[str, str | None]:
    """Return for each Potential "prior", "likelihood", or None if it was not said."""
    names = [potential.name for potential in reader.model.potentials]
    said = dict(potentials) if isinstance(potentials, Mapping) else dict.fromkeys(names, potentials)
    given = list(said.values()) if isinstance(potentials, Mapping) else [potentials]
    if any(role not in ("prior", "likelihood", None) for role in given):
        raise ValueError(
            f'potentials must be "prior", "likelihood", or a mapping by name to those, not {potentials!r}.'
        )
    if unknown := sorted(said.keys() - set(names)):
        raise ValueError(f"potentials names {unknown}, but the model's Potentials are {names}.")
    return {name: said.get(name) for name in names}


def _relevant(
    reader: ModelReader, targets: list[Target], potentials: Potentials
) -> tuple[set[str], list[Any]]:
    """Return the variables that the targets' prior depends on, and the Potentials that are part of it."""
    model, roles = reader.model, potential_roles(reader, potentials)
    names = reader.lineage([model[name] for target in targets for name in target.needs])
    # A Potential or an ordering ties together all the variables that it touches.
    ties = [p for p in model.potentials if roles[p.name] != "likelihood"]
    ties += [rv for rv in model.free_RVs if reader.is_constrained(rv)]
    lineages, joined = {tie: reader.lineage([tie]) for tie in ties}, []
    while more := [tie for tie in ties if tie not in joined and lineages[tie] & names]:
        joined += more
        names = names.union(*[lineages[tie] for tie in more])
    factors = [tie for tie in joined if tie in model.potentials]
    if unsaid := [p.name for p in factors if roles[p.name] is None]:
        raise ValueError(
            f"The curve of {targets[0].name!r} depends on whether the Potentials {unsaid} belong to the prior (a "
            'constraint or penalty) or to the likelihood (data). Say so with potentials="prior", '
            'potentials="likelihood", or a mapping by name.'
        )
    return names, factors
