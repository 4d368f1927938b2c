"""What Laplace's approximation leaves out, estimated without bias for each independent group of effects.

The **leaves** are effects that are independent given the rest, such as the subjects in a crossed design. Each is
integrated by Gauss-Hermite quadrature. The rest, the **trunk**, is integrated by importance sampling from the normal
approximation. A model with one effect for each group has only leaves, and a dense one only a trunk.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import sparse, special, stats

from .._utils.validation import Array
from ..problem.density import CHUNK_NUMBERS
from .elimination import summing
from .modes import ModeFinder, Modes
from .sparsity import Probe, find_owners

_MOST_EFFECTS = 0.55  # share that the leaves must be, to be worth their cost; in a series they are a half
_SOBOL_COLUMNS = 16  # of a group's trunk that are spread evenly together
_KEY_RANGE = 2.0**20  # of the multipliers, by which one uniform key gives each effect an unrelated shift
_MOST_PAIRS, _LONGEST_SHIFT = 16, 2.0  # of gradients that place the proposal, and standard deviations
_CANDIDATES = 32  # for a draw of a leaf


@dataclass
class Groups:
    """How the effects and the terms of the log density fall into groups. Each matrix adds things up by their owner."""

    leaves: Array
    trunk: Array
    of_trunk: Array  # the group of each of its effects
    terms_by_leaf: sparse.csr_array
    other_terms_by_group: sparse.csr_array
    leaves_by_group: sparse.csr_array
    constant: Array  # the terms that no effect was seen to change

    @classmethod
    def find(cls, finder: ModeFinder, changes: Probe) -> "Groups":
        """Take the Hessian's groups and leaves, if the terms that `changes` shows can be shared among them."""
        own, size, rounds = finder.compression, finder.elimination.size, finder.elimination.rounds
        links = sparse.csr_array((np.ones(len(own.rows)), (own.rows, own.columns)), (size, size))
        groups = sparse.csgraph.connected_components(links, directed=False)[1]
        if (of_terms := find_owners(changes, groups)) is None:
            groups = np.zeros(size, int)
            of_terms = np.where(changes(groups == 0), 0, -1)
        leaves, labels = rounds[0].pivots if rounds else np.empty(0, int), np.full(size, -1)
        labels[leaves] = np.arange(len(leaves))
        if len(leaves) < _MOST_EFFECTS * size or (by_leaf := find_owners(changes, labels)) is None:
            leaves, by_leaf = leaves[:0], np.full(len(of_terms), -1)
        trunk, count = np.setdiff1d(np.arange(size), leaves), groups.max() + 1
        others = summing(np.where(by_leaf < 0, of_terms, -1), count)
        sums = summing(by_leaf, len(leaves)), others, summing(groups[leaves], count)
        return cls(leaves, trunk, groups[trunk], *sums, np.flatnonzero((of_terms < 0) & (by_leaf < 0)))

    def __post_init__(self) -> None:
        self.trunk_by_group = summing(self.of_trunk, self.leaves_by_group.shape[0])
        self.sizes = np.bincount(self.of_trunk)[self.of_trunk]
        order = np.argsort(self.of_trunk, kind="stable")
        self.columns = np.argsort(order) % np.minimum(self.sizes, _SOBOL_COLUMNS)
        rng = np.random.default_rng(0)
        self.multipliers = rng.uniform(0, _KEY_RANGE, len(self.trunk))
        self.signs = rng.choice([-1.0, 1.0], (_MOST_PAIRS, len(self.trunk) + len(self.leaves)))

    def correction(self, modes: Modes, nodes: int, draws: int = 0, keys: Array | None = None) -> Array:
        """Return the log of the integral over Laplace's, with so many `nodes` for a leaf and `draws` of the trunk.

        A row's draws are fixed by its uniform key. With none, the trunk stays at its mode.
        """
        totals = np.array(-np.inf)
        for _, logs in self._weighed(modes, nodes, draws, keys):
            totals = np.logaddexp(totals, np.logaddexp.reduce(logs))
        return totals.sum(axis=0)

    def draw(self, modes: Modes, nodes: int, draws: int, keys: Array, rng: Generator) -> Array:
        """Return effects from their exact law, given rows that were themselves chosen by the same `correction`."""
        effects, best = modes.effects.copy(), np.array(-np.inf)
        of_effects = np.empty(effects.shape[1], int)
        of_effects[self.trunk], of_effects[self.leaves] = self.of_trunk, self.leaves_by_group.tocsc().indices
        for batch in self._weighed(modes, nodes, draws, keys):
            for candidate, logs in zip(*batch, strict=True):
                logs = logs + rng.gumbel(size=logs.shape)  # the largest is then a draw by weight
                effects, best = (
                    np.where((logs > best)[of_effects].T, candidate, effects),
                    np.maximum(logs, best),
                )
        sds, best = modes.factors.sds[self.leaves], np.array(-np.inf)
        moves, offsets = np.zeros(sds.shape), rng.random(sds.shape)
        for stratum in range(_CANDIDATES * bool(len(self.leaves))):
            x = stats.t.ppf((stratum + offsets) / _CANDIDATES, 2)
            logs = self.terms_by_leaf @ self._changes(modes, effects, sds * x) - stats.t.logpdf(x, 2)
            logs += rng.gumbel(size=logs.shape)
            moves, best = np.where(logs > best, sds * x, moves), np.maximum(logs, best)
        effects[:, self.leaves] += moves.T
        return effects

    def _weighed(
        self, modes: Modes, nodes: int, draws: int, keys: Array | None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield batches of effects, with the leaves at their conditional means, and of each group's log weights.

        Their axes are (draw, row, effect) and (draw, group, row). Only a single row has several draws in a batch.
        """
        if keys is None or not len(self.trunk):
            yield modes.effects[None], self._given_the_trunk(modes, modes.effects, nodes)[None]
            return
        # More draws afford a wider proposal, which guards against long tails. A large group affords little.
        widths = np.sqrt(1 + np.log2(draws / 2) / (2 * self.sizes))
        shifts, (rows, size) = keys[:, None] * self.multipliers, modes.effects.shape
        centres = modes.effects + self._toward_the_mean(modes, min(draws // 2, _MOST_PAIRS))
        step = max(CHUNK_NUMBERS // modes.terms.size, 1) if rows == 1 else 1
        for points in np.split(_sobol(draws // 2), range(step, draws // 2, step)):
            normals = special.ndtri((points[:, self.columns] + shifts) % 1).clip(-8, 8)
            proposal = self.trunk_by_group @ (normals**2 / 2 + np.log(widths)).T - np.log(draws)
            standard = np.zeros((len(normals), size))
            standard[:, self.trunk] = widths * normals
            move = modes.factors.colour(standard)
            for effects in (centres + move, centres - move):
                logs = proposal + self._given_the_trunk(modes, effects, nodes)
                yield effects.reshape(-1, rows, size), logs.reshape(len(logs), -1, rows).swapaxes(0, 1)

    def _toward_the_mean(self, modes: Modes, pairs: int) -> Array:
        """Return a move of the trunk by Newton's step for the mean slope around the mode, which skewness makes."""
        rows, signs = len(modes.effects), self.signs[:pairs]
        if rows == 1:
            moves = modes.factors.colour(signs)[:, None]
        else:
            moves = np.array([modes.factors.colour(np.tile(one, (rows, 1))) for one in signs])
        slopes = modes.given.slopes(modes.effects + np.concatenate([moves, -moves])).mean(axis=0)
        standard = np.nan_to_num(modes.factors.standardise(slopes)).clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
        standard[:, self.leaves] = 0
        return modes.factors.colour(standard)

    def _given_the_trunk(self, modes: Modes, effects: Array, nodes: int) -> Array:
        """Return each group's log density, with its leaves integrated out, less that at the mode."""
        if not len(self.leaves):
            return self.other_terms_by_group @ self._changes(modes, effects, 0.0)
        sds, logs = modes.factors.sds[self.leaves], []
        for x, log_weight in _gauss_hermite(nodes):
            changes = self._changes(modes, effects, sds * x)
            logs.append(self.terms_by_leaf @ changes + log_weight)
        top = np.max(logs, axis=0).clip(-1e300)
        leaves = top + np.log(np.exp(logs - top).sum(axis=0))
        return self.leaves_by_group @ leaves + self.other_terms_by_group @ changes

    def _changes(self, modes: Modes, effects: Array, moves: Array | float) -> Array:
        """Return the change in each term from the mode, with the leaves moved; its last axis is for the rows."""
        effects = effects.copy()
        effects[:, self.leaves] += np.transpose(moves)
        changes = np.fmax(modes.given.terms(effects) - modes.terms, -np.inf)  # NaN is outside the support
        changes[changes[:, self.constant].any(axis=1)] = np.nan  # a constraint, which no group has taken in
        return changes.T


@cache
def _sobol(count: int) -> Array:
    return stats.qmc.Sobol(_SOBOL_COLUMNS, scramble=False).random(count)


@cache
def _gauss_hermite(count: int) -> Array:
    """Return rows of a node and its log weight, for a function that is near the standard normal curve."""
    nodes, weights = special.roots_hermitenorm(count)
    return np.column_stack([nodes, np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2])
