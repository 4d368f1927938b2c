"""A first few simulations of data that are too long to keep. They show which statistics to keep instead."""

from dataclasses import dataclass, field

import numpy as np

from .._utils.validation import Array
from ..problem.problem import Problem
from ..proposals.adaptive import weighted_draws
from ..simulation.driver import Run
from ..simulation.rounds import TableRounds
from ..summaries.condensed import condensed
from ..summaries.statistics import View
from ..summaries.structure import find_views
from .budget import MOST_VALUES

_LONGEST_KEPT = 2000  # values in a data set, up to which it is kept whatever the budget
# The pilot has this share of the budget, within 50 MB, but enough simulations to show a strong covariate.
_SHARE, _PILOT_VALUES, _FEWEST = 0.04, 6 * 10**6, 30


@dataclass
class Pilot(TableRounds):
    """Draws from the prior. Once it has found the `views` of each long Simulator, it forgets the simulations."""

    size: int = 0
    views: dict[str, list[View]] | None = field(default=None)

    def next_round(self, run: Run, left: int) -> Array:
        """Return as many as it lacks."""
        rng, size = run.rng(), min(self.size, left)
        sample = weighted_draws(run.problem.prior, run.problem.log_exact, None, rng, size, self.x)
        return rng.permutation(sample.resampled(rng, size))

    def plan(self, run: Run) -> list[int] | None:
        """Return the next batches, or find the views if half of a round has succeeded."""
        if self.views is None and self.done == len(self.x) and 2 * self.table.succeeded.sum() >= self.size:
            if self.noise_sources is None:
                self._find_noise(run)
            self.views = self._found(run)
            self.x, self.summaries, self.done = self.x[:0].copy(), self.summaries[:0].copy(), 0
        return super().plan(run) if self.views is None else None

    def _found(self, run: Run) -> dict[str, list[View]]:
        succeeded, sources = self.table.succeeded, self.noise_sources or []
        return {
            one.name: find_views(self.summaries[succeeded, columns], self.x[succeeded], one.observed.shape)
            for (one, columns), source in zip(run.problem.summary_columns, sources, strict=True)
            if one.observed.size > _LONGEST_KEPT
            and source != "none"  # whose kernel must add noise to each value
        }


def is_too_long(problem: Problem, simulations: float) -> bool:
    """Tell whether the summaries of so many simulations are too much to keep."""
    longest = max(one.observed.size for one in problem.simulators)
    return longest > _LONGEST_KEPT and simulations * problem.observed.size > MOST_VALUES


def condense_if_too_long(run: Run) -> None:
    """Have the run's Simulators return statistics in place of long data. A checkpoint stays with what it began."""
    problem, budget = run.problem, run.options.max_simulations or 0
    if not run.phase("pilot") and (run.phase("emulator") or not is_too_long(problem, budget)):
        return
    size = int(np.maximum(min(_SHARE * budget, _PILOT_VALUES / problem.observed.size), _FEWEST))
    if views := run.drive("pilot", Pilot.begin(problem, size=size)).views:
        run.use(condensed(problem, views))
