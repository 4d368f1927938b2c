"""The rounds of simulation that close in on the data.

The emulator is a regression on the parameters, so it needs no weights for where they were chosen. A round only
has to put them where the likelihood matters. Each is drawn from the prior times a function of the emulator, which
leaves any parameter that the emulator ignores with its prior, as it must for its effect to count as noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..proposals.adaptive import LogFactor, Weighted, weighted_draws
from ..proposals.proposal import Proposal
from ..simulation.checkpoint import given_by_the_call
from ..simulation.driver import Run
from ..simulation.rounds import TableRounds
from ..simulation.table import TWINS
from .fitted import ROUGH_ROWS, Effort, Emulator, Learn
from .scouts import scouts

# A narrowing round has so many simulations times the root of the budget, and the first has half as many more.
_ROUND = 2.2
_FEWEST_IN_ROUND = 40  # with fewer, not even a straight line shows the way
_GROWTH = 0.7  # of the simulations in the region, that a round may add
# The same two where a round costs more than its size: a share of the budget, and the growth. They give about four.
_LARGE_ROUND, _LARGE_GROWTH = 0.05, 4.0
_TO_AIM = 30  # simulations in the region for each parameter; a fit to fewer would scatter so large a round
_POWER = 0.35  # of the likelihood, which spreads a round 1.7 times as wide as the posterior
_OUTSIDE = 0.02  # share of a round that defines the edge of the region
# If this share of a round would lie beyond all the simulations, half of it goes so many times further out.
_PRESSING, _STRETCH = 0.3, 3.0
_PROBED_EVERY = 3  # rounds, unless a network steered the last
_MARGIN = 2.0  # log units below that edge, as a rough fit can be so far off there
_FOCUS_FROM = 0.12  # share of the budget in the region, from which rounds follow a quantity's curve
_LEAST_LAST = 0.3  # of a round: a smaller remainder joins it, as it would not be worth a fit of its own
FEWEST_TO_FIT = 30  # successful simulations in the region

# From a rough emulator, the tilts of the prior that a round is to follow. None stands for a widened posterior.
Tilts = Callable[[Emulator, Generator], list[LogFactor | None]]


@dataclass
class Training(TableRounds):
    """Its rounds are to follow the tilts that `focus` makes of a rough emulator, if there is one."""

    in_region: Array = field(default_factory=lambda: np.empty(0, bool))  # of each simulation, done or planned
    proposal: Proposal | None = None
    flexible: bool = False  # whether a network steered the last round, or scouts have found a match
    is_moving: bool = False  # whether the last round's draws pressed against the edge of the simulations
    learn: Learn = given_by_the_call()
    focus: Tilts | None = given_by_the_call()
    most: int | None = given_by_the_call()  # simulations, if the budget may yet be raised

    def describe(self, run: Run) -> str:
        """Return the progress bar's status."""
        if self.most:
            return f"at most {self.most:,}, round {self.rounds}"
        return f"budget {run.options.max_simulations:,}, round {self.rounds}"

    def leave_out(self, size: int) -> None:
        """Drop the next planned simulations."""
        self.in_region = np.delete(self.in_region, slice(self.done, self.done + size))
        super().leave_out(size)

    def fitted_rows(self, run: Run, rng: Generator) -> Array:
        """Return the finished simulations that lie in the region."""
        return np.flatnonzero(self.in_region[: self.done])

    def rows_at_the_data(self, emulator: Emulator) -> Array:
        """Return the fitted simulations that show how near to the data a match is. Our rounds put them all there."""
        return emulator.rows

    def fit(self, run: Run, rows: Array, rng: Generator, effort: Effort) -> Emulator:
        """Fit an emulator to these simulations."""
        with np.errstate(all="ignore"):
            emulator = Emulator.fit(run.problem, self.noisy_table(run), rows, rng, effort, self.learn)
        return replace(emulator, proposal=self.proposal)

    def round_size(self, run: Run) -> int:
        """Return the size of a round, which grows once the region has stopped shrinking."""
        budget, large = run.options.max_simulations or 0, run.prefers_large_rounds
        least = max(int(_ROUND * np.sqrt(budget)), _FEWEST_IN_ROUND, int(large * _LARGE_ROUND * budget))
        if not self.table.succeeded.any():
            return max(3 * least // 2, self.done)
        return max(least, int(self._growth(run) * self.in_region.sum()))

    def _growth(self, run: Run) -> float:
        is_aimed = self.in_region.sum() >= _TO_AIM * run.problem.prior.size and not self.is_moving
        return _LARGE_GROWTH if run.prefers_large_rounds and is_aimed else _GROWTH

    def next_round(self, run: Run, left: int) -> Array:
        """Return the parameters of the next simulations."""
        rng = run.rng()
        sample = self.candidates(run, rng, min(self.round_size(run), int(run.options.max_simulations or 0)))
        size = self.round_size(run)  # which the new region may have changed
        # The last round may be all that lies in the region, so it must be large enough to fit.
        if left - size < max(_LEAST_LAST * size, _FEWEST_IN_ROUND):
            size = left
        with np.errstate(all="ignore"):
            further, fitted = scouts(run.problem, self.table, self.in_region, size, rng)
        fitted &= size < left  # only another rough fit can drop them again, if they prove to be no mode
        size -= len(further)
        self.in_region = np.concatenate([self.in_region, np.ones(size, bool), fitted])
        self.proposal, self.flexible = sample.proposal, self.flexible or bool(fitted.any())
        return np.vstack([batch_from(sample, size, rng), further])

    def candidates(self, run: Run, rng: Generator, wanted: int) -> Weighted:
        """Draw from the prior until a simulation has succeeded, and then from a rough emulator's posterior.

        The region is cut down to where those draws lie.
        """
        if not self.table.succeeded.any():
            return self.from_the_prior(run, rng, wanted)
        rows, tilts = self.fitted_rows(run, rng), list[LogFactor | None]([None])
        emulator = self.fit(
            run, rows, rng, "flexible" if self.flexible or self.rounds % _PROBED_EVERY == 1 else "rough"
        )
        self.flexible = emulator.uses_networks
        # It is the size of the coming round that makes a tilt worth its cost.
        share = self.in_region.sum() * self._growth(run) / _GROWTH
        if self.focus is not None and share >= _FOCUS_FROM * (run.options.max_simulations or 0):
            tilts = self.focus(emulator, rng)
        if len((sample := self.around(emulator, tilts, rng, wanted)).x):
            self.in_region = emulator.log_likelihood(self.x) >= edge_of_region(emulator, sample, rng)
            beyond = emulator.beyond_its_simulations(emulator.variables(sample.x))
            self.is_moving = bool(sample.weights @ beyond > _PRESSING)
        if self.is_moving:  # or the rounds would shrink against their own edge, and creep along a ridge
            return joined([sample, self.around(emulator.stretched(_STRETCH), [None], rng, wanted)])
        return sample

    def from_the_prior(self, run: Run, rng: Generator, wanted: int) -> Weighted:
        """Draw from the prior times any exact terms."""
        return weighted_draws(run.problem.prior, run.problem.log_exact, self.proposal, rng, wanted, self.x)

    @staticmethod
    def around(
        emulator: Emulator, tilts: Sequence[LogFactor | None], rng: Generator, wanted: int
    ) -> Weighted:
        """Draw under the tilts, which share equally; but a widened posterior, if it is among them, gets half."""
        widened = [emulator.draw(rng, wanted, None, _POWER)] if None in tilts else []
        each = max(wanted // len(tilts), 1)
        tilted = [emulator.draw(rng, each, tilt) for tilt in tilts if tilt is not None]
        return joined(widened + ([joined(tilted)] if tilted else []))


def joined(samples: list[Weighted]) -> Weighted:
    """Return one sample, in which each of these that has any draws has the same weight."""
    samples = [one for one in samples if len(one.x)] or samples[:1]
    if len(samples) == 1:
        return samples[0]
    parts = [
        (one.x, one.log_factor, one.log_weights - np.logaddexp.reduce(one.log_weights)) for one in samples
    ]
    x, log_factor, log_weights = map(np.concatenate, zip(*parts, strict=True))
    return Weighted(x, log_factor, log_weights, samples[0].proposal)


def edge_of_region(emulator: Emulator, sample: Weighted, rng: Generator) -> float:
    """Return the emulated log likelihood, below which a simulation is too far from the sample to be fitted."""
    levels = emulator.log_likelihood(sample.resampled(rng, ROUGH_ROWS))
    return float(np.quantile(levels, _OUTSIDE) - _MARGIN) if len(levels) else -np.inf


def batch_from(sample: Weighted, size: int, rng: Generator) -> Array:
    """Return the parameters of so many simulations, in random order, of which the first few are twins."""
    if not len(sample.x):
        raise RuntimeError(
            "The Potentials, ordering or exact terms rule out nearly every draw of the prior. Revise the priors."
        )
    x = rng.permutation(sample.resampled(rng, size))
    seconds = np.arange(1, min(2 * TWINS, size // 5), 2)
    x[seconds] = x[seconds - 1]
    return x
