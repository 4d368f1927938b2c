"""The phase that learns summaries from pilot simulations, narrowing in on the data by rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..findings import report
from ..problem.problem import Problem
from ..problem.quantity import Quantity
from ..proposals.fitting import fit_proposal
from ..proposals.proposal import Proposal
from ..simulation.checkpoint import given_by_the_call
from ..simulation.driver import Run, Sampler
from ..summaries.learned import LearnedDistance
from ..summaries.prediction import Recipe
from ..summaries.reduction import recipe_for
from ..summaries.training import fit_region, fit_summary, regress
from ..thresholds import POOR_SUMMARIES_GAIN
from .batches import Metric, Particles, importance_batch, join

# Least and most; beyond, the fit's noise is negligible.
_ROUND_SIZES, _FINAL_SIZES = (100, 4000), (200, 20_000)
_FINAL_SHARE, _NARROWING_SHARE = 0.1, 0.3  # of the budget, which leaves over half for inference
_MOST_REGIONS = 16  # each keeps a fifth, so together they narrow any prior enough
_LEAST_RATE = 0.03  # of simulations within the regions, below which another round costs too much
_NEARLY_FULL = 0.95  # of a training set; the rest is not worth a round
_KEPT = 500  # training draws, for the misfit check


@dataclass
class SummaryLearner(Sampler):
    """The state of the learning phase. Its simulations are never reused for inference."""

    round_size: int
    final_size: int
    allowance: float  # simulations that narrowing may spend
    distance: LearnedDistance = field(default_factory=lambda: LearnedDistance(takes_residuals=False))
    proposal: Proposal | None = None
    parts: list[Particles] = field(default_factory=list)  # whose `residuals` are what the distance is given
    nearest: Particles | None = None  # a few draws within all the regions
    cost: int = 0
    spent: int = 0
    narrowing: bool = True
    forecast: float = 0.0
    status: str = ""
    quantities: Sequence[Quantity] = given_by_the_call(())
    regressor: Any = given_by_the_call()

    @classmethod
    def begin(
        cls, n_summaries: int, budget: float, quantities: Sequence[Quantity], regressor: Any
    ) -> "SummaryLearner":
        """Size the training sets to the number of summaries, the budget and a gigabyte of memory."""
        most = min(_FINAL_SHARE * budget, 2**25 / n_summaries)
        sizes = int(np.clip(most / 3, *_ROUND_SIZES)), int(np.clip(most, *_FINAL_SIZES))
        return cls(*sizes, _NARROWING_SHARE * budget, quantities=quantities, regressor=regressor)

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch."""
        return partial(importance_batch, size, self.proposal, Metric(learned=self.distance), np.inf, 0.0)

    def absorb(self, particles: Particles, size: int) -> bool:
        """Take a batch's result."""
        self.parts.append(particles)
        self.cost += size
        return False

    def plan(self, run: Run) -> list[int] | None:
        """Return the batches of the next round, after fitting a region or the summary if the set is full."""
        have = sum(map(len, self.parts))
        rate = max(have, 3) / max(self.cost, 3)
        if have >= _NEARLY_FULL * (self.round_size if self.narrowing else self.final_size):
            self._train(run, join(self.parts), rate)
        if self.distance.summary is not None:
            return None
        have = sum(map(len, self.parts))
        wanted = ((self.round_size if self.narrowing else self.final_size) - have) / rate
        self.forecast = wanted + self.final_size / rate if self.narrowing else wanted
        self.status = f"learning summaries, round {len(self.distance.regions) + 1}"
        return run.batches(int(max(min(wanted, 4 * max(self.cost, self.round_size)), 64)))

    def sample(self, problem: Problem) -> Particles | None:
        """Return draws within the regions, for the misfit check or as the result of a run that stopped."""
        if (some := self.nearest if self.nearest is not None or not self.parts else join(self.parts)) is None:
            return None
        return replace(some, residuals=some.residuals - self._observed(problem)) if len(some) else some

    def _observed(self, problem: Problem) -> np.ndarray:
        return problem.observed - self.distance.offset(problem.observed)

    def check(self) -> None:
        """Report it if learning ended before its simulations had come close to the data."""
        summary = self.distance.summary
        if summary is not None and summary.local_gain > POOR_SUMMARIES_GAIN:
            report(
                "poor_summaries",
                "The summaries were learned from simulations that are mostly unlike the data, so they lose "
                "information and intervals may be many times too wide. Raise max_simulations if you set it, "
                "make the vaguest priors narrower, or put a few statistics of your own in sum_stat.",
            )

    def _train(self, run: Run, training: Particles, rate: float) -> None:
        problem, regions, recipe = run.problem, self.distance.regions, None
        if not self.distance.takes_residuals:
            recipe, rows = recipe_for(problem, training.x, training.residuals, np.arange(len(training)), True)
            training = training[rows]
        values = problem.prior.unflatten(training.x)
        quantities = [quantity.evaluate(values) for quantity in self.quantities]
        recipe = replace(recipe or Recipe(), rough=self.narrowing)
        fit = regress(quantities, training.x, training.residuals, self._observed(problem), recipe)
        self.nearest = training[:_KEPT]
        if not self.narrowing:
            self.distance = replace(self.distance, summary=fit_summary(fit, self.regressor))
            self.parts, self.spent = [], run.tally.simulations
        elif (narrower := fit_region(fit)) is None:
            self.narrowing = False
        else:
            region, inside = narrower[0], training[narrower[1]]
            self.distance, self.nearest = replace(self.distance, regions=[*regions, region]), inside[:_KEPT]
            self.proposal = fit_proposal(run.problem.prior, inside.x, inside.weights(0), run.rng())
            affordable = run.tally.simulations < self.allowance and rate > _LEAST_RATE
            self.parts, self.cost, self.narrowing = [], 0, affordable and len(regions) + 1 < _MOST_REGIONS
