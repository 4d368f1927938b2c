"""Finds which effects interact, by moving some of them and seeing which slopes or terms of the density change."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._utils.validation import Array
from ..quadrature.integral import UnsuitableError

# Moves the effects that a mask marks, and marks the outputs that change.
Probe = Callable[[Array], Array]

_CROWDED = 32  # neighbours, from which an effect is moved by itself to find them
# Gradients for one Hessian. With more, the few thousand Hessians of a curve cost far more than NUTS.
MOST_COLOURS = 400
TOO_DENSE = f"over {MOST_COLOURS} of its effects all interact"


def find_pattern(changes: Probe, size: int) -> sparse.csr_array:
    """Return the Hessian's pattern, by halving the blocks of effects that each slope may depend on."""
    width, crowded = 2 ** int(np.ceil(np.log2(size))), np.zeros(size, bool)
    rows, blocks = np.arange(size), np.zeros(size, int)
    while width > 1 and len(rows):
        width //= 2
        rows, blocks = np.tile(rows, 2), np.r_[2 * blocks, 2 * blocks + 1]
        rows, blocks = rows[blocks * width < size], blocks[blocks * width < size]
        # Blocks that no slope could confuse are moved together.
        candidates = _pattern(rows, blocks, (size, -(-size // width)))
        colours = _colours(candidates.T @ candidates)
        of_effects = colours[np.arange(size) // width]
        changed = np.array([changes(of_effects == colour) for colour in range(colours.max() + 1)])
        found = changed[colours[blocks], rows]
        crowded |= np.bincount(rows[found], minlength=size) > _CROWDED
        rows, blocks = rows[found & ~crowded[rows]], blocks[found & ~crowded[rows]]
    if crowded.sum() > MOST_COLOURS:
        raise UnsuitableError(TOO_DENSE)
    for effect in np.flatnonzero(crowded):
        neighbours = np.flatnonzero(changes(np.arange(size) == effect))
        rows, blocks = np.r_[rows, neighbours], np.r_[blocks, np.full(len(neighbours), effect)]
    return _pattern(np.r_[rows, blocks, :size], np.r_[blocks, rows, :size], (size, size))


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _colours(conflicts: sparse.sparray) -> Array:
    """Give each node the first colour that none of its neighbours has, beginning with the most crowded."""
    conflicts = sparse.csr_array(conflicts)
    starts, colours = conflicts.indptr.tolist(), np.full(conflicts.shape[0], -1)
    for node in np.argsort(-np.diff(conflicts.indptr), kind="stable").tolist():
        taken = set(colours[conflicts.indices[starts[node] : starts[node + 1]]].tolist())
        colours[node] = min(set(range(len(taken) + 1)) - taken)
    return colours


@dataclass
class Compression:
    """Entry (row, column) of the Hessian is the change in slope `row` when all effects of the column's colour move."""

    rows: Array
    columns: Array
    colours: Array  # of each effect

    @classmethod
    def of(cls, pattern: sparse.csr_array) -> "Compression":
        """Read each pair of symmetric entries in the emptier row, so that a crowded one needs no colours of its own."""
        rank = np.argsort(np.argsort(np.diff(pattern.indptr), kind="stable"))
        rows, columns = pattern.nonzero()
        read = rank[rows] <= rank[columns]
        conflicts = _pattern(rows[read], columns[read], pattern.shape).T @ pattern
        colours = _colours(conflicts + conflicts.T)
        if colours.max() >= MOST_COLOURS:
            raise UnsuitableError(TOO_DENSE)
        return cls(rows[read], columns[read], colours)

    @property
    def count(self) -> int:
        """The number of colours."""
        return int(self.colours.max()) + 1


def find_owners(changes: Probe, labels: Array) -> Array | None:
    """Return the label of the effects that each term depends on, or -1; None if a term depends on several labels.

    Effects with the label -1 are left alone. Each pair of moves reads one binary digit of the label.
    """
    owners = np.where(changes(labels >= 0), 0, -1)
    for digit in 2 ** np.arange(int(labels.max()).bit_length()):
        ones, zeros = (changes((labels >= 0) & (labels & digit == value)) for value in (digit, 0))
        if (ones & zeros).any():
            return None
        owners[ones & (owners >= 0)] += digit
    return owners
