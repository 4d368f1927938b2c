"""Tests that the data that a model simulates are those that its density describes.

A coin picks one of two parameter values, and a data set is simulated from it. If the density is the data's own, its
log ratio between the two values is exactly the log odds of the coin, so a logistic regression of the coin on that
ratio has intercept 0 and slope 1. For near values this says that the score has mean 0 and the information as its
variance, but it needs no derivative. Weights, for instance, change the slope.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.validation import Array
from ..problem.density import Smooth, UnreadableError
from ..problem.prior import Values
from ..thresholds import DATA_CHECK_Z
from .density_reader import read_coordinates, read_terms
from .reader import ModelReader
from .simulator_reader import is_simulated, shares_its_density

# Data sets in all, which fix the slope to between 1.3% and 3%. Large ones are fewer, and are made in chunks.
_MOST_DATASETS, _FEWEST_DATASETS, _MOST_NUMBERS, _CHUNK_NUMBERS = 20_000, 4000, 2 * 10**7, 10**6
_MOST_MOVES = 24  # directions that are tried; with more parameters, neighbours move together
_STEPS, _TRIAL_DATASETS = 2.0 ** np.arange(-60, 61), 6  # lengths of a move that are tried, whatever the units
_TELLING = 2.0  # mean size of the log ratio, at which the regression learns most
_CERTAIN = 6.0  # log ratios count as no larger, so that one data set cannot decide the test
_MOST_IMPOSSIBLE = 0.05  # share of the data sets that have no density; a few do when a draw rounds to a bound


def require_data_of_the_density(reader: ModelReader, at: Values, purpose: str, rng: Generator) -> None:
    """Refuse ordinary observed variables whose simulated data are not their density's, near the one draw `at`."""
    names = [rv.name for rv in reader.model.observed_RVs if not (is_simulated(rv) or shares_its_density(rv))]
    if not names:
        return
    draw, coordinates = reader.predictive(only=names), read_coordinates(reader)

    def simulate(u: Array) -> Array:
        return np.hstack([x.reshape(len(u), -1) for x in draw(coordinates.to_values(u), rng)], dtype=float)

    # With no density, as for a procedure of the user's own, there is nothing to contradict.
    with suppress(UnreadableError), np.errstate(all="ignore"):
        trial = _Trial(read_terms(reader, names, names)[0], simulate, coordinates.from_values(at)[0])
        try:
            datasets = simulate(np.tile(trial.base, (_TRIAL_DATASETS, 1)))
        except ValueError as error:
            raise ValueError(
                f"{purpose} simulates data, and that failed: {error.__cause__ or error}. A CustomDist needs "
                "random= or dist= for it."
            ) from error
        moves = [trial.telling(move, datasets) for move in _moves(coordinates.discrete, rng)]
        if trial.contradicts(np.array(moves), datasets.shape[1], rng):
            raise ValueError(
                f"{purpose} simulates data, and those of {names} do not follow their own log density, so the result "
                "would be wrong. Weights and total_size do that: repeat each row instead. In a CustomDist, make "
                "random= or dist= draw from the law that logp= describes."
            )


def _moves(discrete: Array, rng: Generator) -> list[Array]:
    """Return a direction for each continuous coordinate, or for each group of neighbours."""
    columns = np.flatnonzero(~discrete)
    groups = np.array_split(columns, np.clip(len(columns), 1, _MOST_MOVES))
    return [
        np.isin(np.arange(len(discrete)), group) * rng.choice([-1.0, 1.0], len(discrete)) for group in groups
    ]


@dataclass
class _Trial:
    """The coin's two values are the point `base`, and that plus a move."""

    log_likelihood: Smooth
    simulate: Callable[[Array], Array]
    base: Array

    def logs(self, moves: Array, data: Array) -> Array:
        return self.log_likelihood.value(np.hstack([self.base + moves, data]))

    def telling(self, move: Array, datasets: Array) -> Array:
        """Lengthen a move until the data can often tell its ends apart, or as well as they ever can."""
        moves, sizes = np.outer(np.r_[0, _STEPS], move), np.zeros(len(_STEPS))
        for data in datasets:
            logs = self.logs(moves, np.tile(data, (len(moves), 1)))
            # One impossible data set is only telling: the move has passed an edge of its support.
            sizes += np.minimum(np.abs(logs[1:] - logs[0]), _CERTAIN) / len(datasets)
        usable = np.cumsum(np.isnan(sizes) | (sizes >= _CERTAIN * (1 - 1e-9))) == 0
        if not usable.any() or not sizes[usable].any():
            return 0 * move
        wanted = min(_TELLING, sizes[usable].max() / 2)
        first = max(int(np.argmax(sizes >= wanted)), 1)
        return np.interp(wanted, sizes[first - 1 : first + 1], _STEPS[first - 1 : first + 1]) * move

    def contradicts(self, moves: Array, size: int, rng: Generator) -> bool:
        """Apply the regression's score tests to each move, and to all together."""
        n = int(np.clip(_MOST_NUMBERS // size, _FEWEST_DATASETS, _MOST_DATASETS))
        which, coin = np.arange(n) % len(moves), rng.integers(2, size=n)
        logs, step = np.full((2, n), np.nan), max(_CHUNK_NUMBERS // size, 1)
        for rows in np.split(np.arange(n), range(step, n, step)):
            own = moves[which[rows]]
            data = self.simulate(self.base + coin[rows, None] * own)
            logs[:, rows] = self.logs(0 * own, data), self.logs(own, data)
        if np.mean(logs[coin, np.arange(n)] == -np.inf) > _MOST_IMPOSSIBLE:
            return True
        known = ~np.isnan(ratios := logs[1] - logs[0])
        which, coin, ratios = which[known], coin[known], ratios[known]
        chance = special.expit(ratios)
        member = np.vstack([which == np.arange(len(moves))[:, None], which >= 0])
        for regressor in (1, ratios.clip(-_CERTAIN, _CERTAIN)):
            scores = member @ (regressor * (coin - chance))
            variances = member @ (regressor**2 * chance * (1 - chance)) + _CERTAIN**2
            if (np.abs(scores) > DATA_CHECK_Z * np.sqrt(variances)).any():
                return True
        return False
