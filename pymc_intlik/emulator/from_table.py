"""Training on simulations that exist already: which of them to fit, and where the next ones should go.

A table may come from any design. So nothing here uses how its parameters were chosen, only where they lie.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import spatial

from .._utils.validation import Array
from ..integrators.interface import DEFAULT_DEPTH
from ..problem.problem import Problem
from ..proposals.adaptive import Weighted
from ..simulation.driver import Run
from ..simulation.table import Simulations, mixed
from .design import gaps_in_design
from .fitted import ROUGH_ROWS, Emulator, Learn
from .training import FEWEST_TO_FIT, Training, edge_of_region, joined

# Each step keeps at least this share of the rows, so that a poor early fit cannot lose the data's neighbourhood.
_KEPT = 0.3
_SETTLED = 0.8  # share that a step would keep, from which it is not worth another fit
# Where fewer simulations lie in the region, the nearest are added. The final fit takes so many times the root of the
# table's size: fewer leave it noisy, and more must be followed so far from the data that it is biased.
_FITTED = 22
_FEWEST_STEERING = 200  # for a fit that only finds the way
_MOST_FITTED = 20_000  # with more, the error is already that of the law's form, and the time still grows
# Rows crowd where they are so many times closer together than the sparsest few, as those of a normal law are not.
_CROWDED, _SPARSEST = 8.0, 0.98
_REFERENCE_ROWS, _NEIGHBOUR = 1000, 5  # among which that closeness is the distance to this neighbour
_EXAMINED = 3  # times the rows of a rough fit, as thinning may leave only a third
# A straggler lies beyond the range that leaves out this share on each side, by so many times its length.
_STRAGGLERS, _FAR_OUT = 0.02, 1.0
_TOP_UPS = 3  # rounds, over which a budget of new simulations is spread
_CHUNK = 100_000  # rows whose prior is evaluated at once


@dataclass
class TableTraining(Training):
    """Its first simulations are a user's. Any rounds that follow are the batches that would have been proposed."""

    @classmethod
    def after(cls, table: Simulations, **given: object) -> "TableTraining":
        """Return the state in which the table's simulations are done."""
        return cls(table.x, table.summaries, len(table), in_region=np.ones(len(table), bool), **given)  # type: ignore[arg-type]

    def fitted_rows(self, run: Run, rng: Generator) -> Array:
        """Return those nearest to the data."""
        fewest = int(_FITTED * np.sqrt(self.table.succeeded.sum()))
        rows = closest_rows(run.problem, self.noisy_table(run), fewest, rng, self.learn)[:_MOST_FITTED]
        return _without_stragglers(self.x, rows)

    def rows_at_the_data(self, emulator: Emulator) -> Array:
        """Return the likeliest, as a table is fitted far beyond the data."""
        rows = emulator.rows[self.table.succeeded[emulator.rows]]
        levels = emulator.log_likelihood(self.x[rows])
        return rows[np.argsort(-levels)[: max(np.sum(levels > levels.max() - DEFAULT_DEPTH), FEWEST_TO_FIT)]]

    def round_size(self, run: Run) -> int:
        """Return an equal share of the budget."""
        return -(-int(run.options.max_simulations or 0) // _TOP_UPS)

    def candidates(self, run: Run, rng: Generator, wanted: int) -> Weighted:
        """Draw near the data, along any curves, and from the prior too if the table may have missed the data."""
        table = self.noisy_table(run)
        rows = closest_rows(run.problem, table, _FEWEST_STEERING, rng, self.learn)
        if table.succeeded[rows].sum() < FEWEST_TO_FIT:
            return self.from_the_prior(run, rng, wanted)
        emulator = _rough_fit(run.problem, table, rows, rng, self.learn)
        posterior = emulator.draw(rng, ROUGH_ROWS).resampled(rng, ROUGH_ROWS)
        if not len(posterior) or gaps_in_design(run.problem, emulator.x, posterior):
            return joined([self.from_the_prior(run, rng, wanted), self.around(emulator, [None], rng, wanted)])
        # A full fit aims better. Half stays with the rough one, as there may be no later batch to mend a wrong aim.
        full = self.fit(run, self.fitted_rows(run, rng), rng, "full")
        aimed = self.around(full, [None] if self.focus is None else self.focus(full, rng), rng, wanted)
        return joined([self.around(emulator, [None], rng, wanted), aimed])


def closest_rows(problem: Problem, table: Simulations, fewest: int, rng: Generator, learn: Learn) -> Array:
    """Return, in random order, the rows where the likelihood matters, or if those are too few the `fewest` nearest.

    They are chosen by their parameters, as a choice by their summaries would distort the law that is fitted.
    """
    # The table's own order may follow its design, or the order in which jobs finished. Neither may matter.
    rows = rng.permutation(np.argsort(mixed(np.column_stack([table.x, table.summaries[:, 0]]))))
    rows = rows[_allowed(problem, table.x)[rows]]
    succeeded = table.succeeded
    while len(rows):
        even, is_crowded = _evenly_spread(table.x, rows[: _EXAMINED * ROUGH_ROWS], rng)
        # A crowd is a batch of its own, and far rows would only spoil the fit to it.
        wanted = min(fewest, _FEWEST_STEERING) if is_crowded else fewest
        if _SETTLED * succeeded[rows].sum() <= wanted:
            break
        emulator = _rough_fit(problem, table, even, rng, learn)
        levels, own = emulator.log_likelihood(table.x[rows]), emulator.log_likelihood(table.x[even])
        edge = edge_of_region(emulator, Training.around(emulator, [None], rng, ROUGH_ROWS // 3), rng)
        enough = -np.partition(-levels[succeeded[rows]], wanted)[wanted]
        lowest = min(edge, enough, np.quantile(own, 1 - _KEPT, method="lower"))
        if np.mean(own >= lowest) > _SETTLED:
            break
        rows = rows[levels >= lowest]
    return rows


def _without_stragglers(x: Array, rows: Array) -> Array:
    """Drop the few rows that a wider batch has left far around a narrow one.

    They would extend the fit's reach over a stretch in which they are too few to show how fast the likelihood falls.
    """
    if not len(rows):
        return rows
    low, high = np.quantile(x[rows], [_STRAGGLERS, 1 - _STRAGGLERS], axis=0)
    beyond = np.maximum(low - x[rows], x[rows] - high) > _FAR_OUT * (high - low)
    return rows[~(beyond & (high > low)).any(axis=1)]


def _evenly_spread(x: Array, rows: Array, rng: Generator) -> tuple[Array, bool]:
    """Thin out these rows where they crowd, and tell whether that removes many.

    A regression takes its scales from the bulk of its rows, so a narrow batch within a wide one would blunt it.
    """
    points = x[rows] / np.where((spread := x[rows].std(axis=0)) > 0, spread, 1)
    if len(others := np.unique(points[:_REFERENCE_ROWS], axis=0)) <= _NEIGHBOUR:
        return rows, False
    gaps = np.partition(spatial.distance.cdist(points, others), _NEIGHBOUR, axis=1)[:, _NEIGHBOUR]
    kept = rng.random(len(rows)) < (_CROWDED * gaps / np.quantile(gaps, _SPARSEST)) ** 2
    return rows[kept], bool(kept.mean() < _SETTLED)


def _rough_fit(problem: Problem, table: Simulations, rows: Array, rng: Generator, learn: Learn) -> Emulator:
    count = np.searchsorted(np.cumsum(table.succeeded[rows]), ROUGH_ROWS)
    with np.errstate(all="ignore"):
        return Emulator.fit(problem, table, rows[: min(int(count) + 1, _MOST_FITTED)], rng, "rough", learn)


def _allowed(problem: Problem, x: Array) -> Array:
    """Mark the rows in which the simulators' parameters are possible under the prior."""
    prior, read = problem.prior, {name for formula in problem.parameters for name in formula.reads}
    allowed = np.ones(len(x), bool)
    for start in range(0, len(x), _CHUNK):
        values = prior.unflatten(x[start : start + _CHUNK])
        for var in prior.variables:
            # A parent that no simulator is given need not have been in the table.
            if var.name in read and read.issuperset(var.parents) and var.log_density is not None:
                with np.errstate(all="ignore"):
                    density = var.block_densities(values[var.name], None, values).sum(axis=1)
                allowed[start : start + _CHUNK] &= density > -np.inf
    return allowed
