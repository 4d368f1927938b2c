"""Calibration from a user's table, whose rows serve as data sets wherever they lie as the plan's own would."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import stats

from .._utils.validation import Array
from ..emulator.target import EmulatorTarget
from ..estimator.smoother import normal_scores, polynomials
from ..integrators.interface import Fit, Target
from ..simulation.driver import Run
from ..simulation.table import Simulations
from .layout import DEFAULT_DATASETS, CannotCalibrateError, NullRoots
from .requirements import LEAST_WITH_SIMULATOR
from .with_simulator import Plan, SimulatorNull

_PLANNED = 5000  # draws of the plan, that the rows are compared with
_FURTHEST = 0.995  # quantile of their distances from the middle, within which a row is like one of them
_RIDGE = 0.1  # in normal scores: the least spread in any direction, as the quantity fixes one of them
_PARTS = 10  # of the span, each of which needs at least a fifth of its even share of the fewest data sets
_FEWEST = LEAST_WITH_SIMULATOR // 2
_ADVISED = 5000  # data sets, which fix a p-value of 0.05 to about 0.006
_SHRINKING = 0.9  # of the table's tail, in the search for a batch whose random effects follow their law
_SAME_LAW = 0.01  # the level of the test for that


class TableNull(SimulatorNull):
    """Rows are chosen by their parameters alone, so that their summaries keep their law."""

    def simulate(self, fit: Fit, target: Target) -> tuple[NullRoots, Run]:
        """Do as with a live simulator."""
        assert isinstance(target, EmulatorTarget)
        self.emulator = target.emulator
        return super().simulate(fit, target)

    def datasets(self, plan: Plan, first: Run) -> tuple[Simulations, Plan, Run]:
        """Return the rows that serve, or say which batch is needed."""
        assert self.request.table is not None
        table, rng = self.request.table, first.side_rng(9, self.request.position)
        x = plan.axis(self.evaluate(table.x))
        rows = np.flatnonzero(table.succeeded & (x >= plan.span[0]) & (x <= plan.span[1]))
        rows = rows[self._like_the_plan(table.x[rows], plan, rng)]
        self._require_enough(x[rows], plan, "lie along the curve")
        if self.redrawn:
            rows = self._with_lawful_effects(table, rows, rng)
            lacking = f"lie along the curve at the table's end, with {self.redrawn} drawn afresh"
            self._require_enough(x[rows], plan, lacking)
        rows = np.sort(rng.permutation(rows)[: 2 * DEFAULT_DATASETS])
        span = np.where(plan.on_bound, plan.span, [x[rows].min(), x[rows].max()])
        chosen = table.with_kernel_noise(self.problem, lambda *_: rng)[rows]
        return chosen, replace(plan, span=span), first

    def _columns(self, redrawn: bool) -> Array:
        variables = self.problem.prior.variables
        return np.repeat(
            [(var.name in self.redrawn) == redrawn for var in variables], [v.example.size for v in variables]
        )

    def _like_the_plan(self, x: Array, plan: Plan, rng: Generator) -> Array:
        """Mark the rows whose other parameters are plausible, given their value of the quantity."""
        planned = plan.spread(_PLANNED, rng)
        both, n = np.vstack([planned, x]), len(planned)
        columns = both[:, self._columns(redrawn=False)].T
        scores = np.column_stack([normal_scores(one[:n], one, 0.5 / n) for one in columns])
        # A score is level beyond the plan's draws, where a row may be any distance away.
        low, high = columns[:, :n].min(axis=1, keepdims=True), columns[:, :n].max(axis=1, keepdims=True)
        within = ((columns >= low) & (columns <= high)).all(axis=0)
        psi = self.evaluate(both)[:, None]
        basis = polynomials(psi[:n], psi, 3, 1 / n)
        residuals = scores - basis @ np.linalg.lstsq(basis[:n], scores[:n])[0]
        spread = residuals[:n].T @ residuals[:n] / n + _RIDGE**2 * np.eye(scores.shape[1])
        distances = np.sum(residuals * np.linalg.solve(spread, residuals.T).T, axis=1)
        return (within & (distances <= np.quantile(distances[:n], _FURTHEST)))[n:]

    def _with_lawful_effects(self, table: Simulations, rows: Array, rng: Generator) -> Array:
        """Return the most of the last rows in which the random effects follow their law.

        In the batches that made the curve they imitate the data instead.
        """
        rows = rows[-2 * DEFAULT_DATASETS :]
        own = table.x[rows]
        fresh, other = (self.with_new_effects(own, rng) for _ in range(2))
        views = [self._views(x, other) for x in (own, fresh)]
        size = len(rows)
        while size >= _FEWEST:
            # Earlier batches would be at the start, where a test of the whole tail might miss them.
            parts = (slice(-size, None), slice(-size, -size + _FEWEST // 2))
            tests = [stats.ks_2samp(*(x[part] for x in views), method="asymp").pvalue for part in parts]
            if np.min(tests) > _SAME_LAW / np.size(tests):
                return rows[-size:]
            size = int(_SHRINKING * size)
        return rows[:0]

    def _views(self, x: Array, other: Array) -> Array:
        """Return each effect, its product with the quantity, their spread beside the `other`, and their likelihood."""
        psi, columns = stats.zscore(self.evaluate(x)), self._columns(redrawn=True)
        effects, spread = x[:, columns], x[:, columns].std(axis=1) - other[:, columns].std(axis=1)
        products = (effects - other[:, columns]) * psi[:, None]
        return np.column_stack([effects, products, spread, np.nan_to_num(self.emulator.log_likelihood(x))])

    def _require_enough(self, x: Array, plan: Plan, kind: str) -> None:
        counts = np.histogram(x, _PARTS, (plan.span[0], plan.span[1]))[0]
        if len(x) < _FEWEST or counts.min() < _FEWEST / _PARTS / 5:
            name = self.quantity.name
            raise CannotCalibrateError(
                f"The curve of {name!r} is not calibrated, because too few of the table's simulations {kind}: "
                f"{len(x):,} in all, and {counts.min():,} in the emptiest tenth of it. Simulate "
                f"propose_simulations({_ADVISED}, {name!r}, simulations=..., calibrate=True), and add that batch to "
                "the end of the table."
            )
