"""Calibration for a model with Simulators, which are run at draws that made the curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from .._utils.numerics import Scale
from .._utils.random_streams import stream
from .._utils.validation import Array
from ..emulator.pilot import condense_if_too_long
from ..emulator.regressors import Regressors, parameter_columns, push_out
from ..emulator.target import EmulatorTarget, emulate
from ..estimator.table import INTERVAL_DEPTH
from ..findings import report, silenced
from ..integrators.interface import DEFAULT_DEPTH, Draws, Fit, Request, Target
from ..integrators.tilted_draws import TiltedRounds
from ..problem.prior import take
from ..results.base import Provenance, noted, provenance_of, with_findings
from ..results.curve import IntegratedLikelihood, table_of
from ..simulation.checkpoint import given_by_the_call
from ..simulation.driver import Run
from ..simulation.reporting import report_failures
from ..simulation.rounds import TableRounds
from ..simulation.table import Simulations
from ..summaries.learned import as_request
from ..summaries.reduction import kept_as_they_are, recipe_for, reduced
from ..thresholds import NOTICEABLE_BLUR
from . import layout
from .driver import NullModel, too_few_datasets
from .layout import NullRoots
from .new_effects import TiedEffects, redrawn_effects
from .requirements import (
    LEAST_WITH_SIMULATOR,
    check_budget,
    effects_of_a_simulator,
    for_calibration,
    for_curve,
    less_trials,
    simulations_left,
)
from .synthetic_ratio import SyntheticRatio, compare_with_curve, informative, null_roots, refitting_spread

# Of the calibration's simulations, and at most, for an emulator that finds the other parameters in SMC's place.
_GUIDE_SHARE, _MOST_FOR_GUIDE = 0.3, 10_000
_FURTHER = 2.5  # log units beyond the depth asked for, as a calibrated interval can be that much wider
_GUIDED = "An emulator guided the calibration, but the curve itself and its peak are SMC's."
_FEWEST_DATASETS = layout.NODES * layout.FEWEST_AT_A_NODE
_SPLITS = 2  # into halves, that show the error of fitting the statistic; one alone can be several times off
_STRATA = 100  # of the span, which get equal shares of the simulations
_OUTERMOST = 5  # distinct draws, beyond which too few stand for the other parameters
_CLOSE_UP = 0.01  # factor by which draws are shrunk, so that any smooth function of them is linear
_PRIOR_DRAWS, _FEWEST_PRIOR_DRAWS = 2000, 200  # in all, and near the curve


@dataclass
class Guide:
    """A curve that says where to simulate, and the draws that made it."""

    curve: IntegratedLikelihood
    draws: Array

    @classmethod
    def of(cls, curve: IntegratedLikelihood, rounds: Sequence[Draws]) -> "Guide":
        """Pool the rounds."""
        return cls(curve, np.vstack([one.parameters for one in rounds]))


@dataclass
class Plan:
    """The `span` of the axis that is to be calibrated, and a way to draw so many sets of parameters along it."""

    axis: Scale
    span: Array
    on_bound: Array  # whether each end of that is a bound of the quantity
    spread: Callable[[int, Generator], Array]


@dataclass
class NullRounds(TableRounds):
    """One round of all the data sets, at the parameters that `spread(size, rng)` draws."""

    spread: Callable[[int, Generator], Array] = given_by_the_call()

    def next_round(self, run: Run, left: int) -> Array:
        """Spend what is left."""
        return self.spread(left, run.rng())


class SimulatorNull(NullModel):
    """Data sets from the Simulators, in runs that follow the curve's and have the other half of the budgets."""

    costly = True

    def __init__(self, request: Request) -> None:
        check_budget(request.options, LEAST_WITH_SIMULATOR * request.count)
        self.reader = request.reader
        self.problem = request.reader.problem
        (self.quantity,) = request.quantities
        self.effects = effects_of_a_simulator(request, request.options)
        self.options = request.options if request.sampler == "emulator" else less_trials(request.options)
        self.request = replace(request, options=for_curve(self.options))
        self.redrawn: list[str] = []
        self.tied: TiedEffects | None = None
        self.guided = False  # by an emulator, in SMC's place

    def simulate(self, fit: Fit, target: Target) -> tuple[NullRoots, Run]:
        """Simulate at the draws that made the curve, or at an emulator's if those are too blurred."""
        assert target.run is not None
        first, made = target.run, provenance_of(fit.result)
        first.progress.close()
        self._require_usable(first, made)
        # SMC that is far from its target would put the other parameters where the data rule them out.
        self.guided = made.tolerance is not None and (first.stopped or (made.blur or 0) > NOTICEABLE_BLUR)
        guide = self._emulated_guide(target, first) if self.guided else Guide.of(fit.result, fit.rounds)
        if isinstance(target, EmulatorTarget):
            self.problem = first.problem  # whose long data may be condensed
        table, plan, run = self.datasets(self.plan(guide), first)
        return self._null_roots(plan, guide.curve, table, run.side_rng(0)), run

    def plan(self, guide: Guide) -> Plan:
        """Decide where the data sets go, and what each draws afresh."""
        posterior = self.problem.prior.unflatten(guide.draws[:: len(guide.draws) // _PRIOR_DRAWS + 1])
        self.redrawn = redrawn_effects(self.reader, self.quantity, self.effects, posterior)
        self.tied = TiedEffects.among(self.reader, self.redrawn, posterior)
        curve, psi = guide.curve, self.evaluate(guide.draws)
        axis = layout.axis_of(curve, float(np.ptp(layout.stretch_within(curve, INTERVAL_DEPTH))))
        span = axis(_span(curve, psi, max(self.request.depth, DEFAULT_DEPTH) + _FURTHER))
        on_bound = span == axis(np.array(curve.bounds))
        spread = partial(self._spread, guide.draws, axis(psi), layout.spaced(span, on_bound, _STRATA + 1))
        return Plan(axis, span, on_bound, spread)

    def datasets(self, plan: Plan, first: Run) -> tuple[Simulations, Plan, Run]:
        """Return the data sets, the plan as far as they fill it, and their run."""
        run = self._follower(first, "Calibrating", 1, self._share(first, "Calibrating"), first.frugal)
        with run.progress:
            table = run.drive("null", NullRounds.begin(self.problem, spread=plan.spread)).noisy_table(run)
            run.show_end()
        if not first.tally.failed:  # or it has been said
            report_failures(run)
        # The curve is conditioned on the simulator's success, and so is the test.
        if len(table := table[table.succeeded]) < _FEWEST_DATASETS:
            raise too_few_datasets(run)
        return table, plan, run

    def _share(self, first: Run, title: str) -> int:
        """Return what this quantity may still simulate, as the run with this title begins."""
        request = self.request
        spent = first.spent_with_followers(before=request.own(title))
        return simulations_left(self.options, spent, request.count - request.position)

    def finish(self, curve: IntegratedLikelihood, target: Target) -> IntegratedLikelihood:
        """Note the simulations of all the runs, and which sampler found the other parameters."""
        assert target.run is not None
        made = provenance_of(curve)
        # The budget that the curve had was only its share.
        curve = noted(
            curve,
            n_simulations=target.run.spent_with_followers() + (made.table_rows or 0),
            max_simulations=None,
        )
        if made.calibration is None:
            return curve
        if self.guided:
            curve = with_findings(
                curve, [replace(one, message=f"{_GUIDED} {one.message}") for one in curve.findings]
            )
        return noted(curve, nuisance_from="emulator" if self.guided else made.sampler)

    def _require_usable(self, first: Run, made: Provenance) -> None:
        spent = first.tally.simulations
        if (self.options.max_simulations or np.inf) - spent < _FEWEST_DATASETS:
            raise layout.CannotCalibrateError(
                "The curve is not calibrated, because its checkpoint had used up max_simulations. Raise that to "
                f"{2 * spent:,}, as a calibration needs about as many simulations as its curve."
            )
        if made.noise_free and made.tolerance not in (None, "kernel"):
            raise layout.CannotCalibrateError(
                "The curve cannot be calibrated, as the simulator has no noise of its own and a hard cut is no law to "
                "draw it from. Leave out the tolerance, or add the noise in the simulator."
            )

    def _follower(self, first: Run, title: str, number: int, simulations: int, frugal: bool) -> Run:
        options, number = (
            for_calibration(self.options, first, simulations),
            2 * self.request.position + number,
        )
        return first.follower(self.request.own(title), self.problem, options, number, frugal)

    def _emulated_guide(self, target: Target, first: Run) -> Guide:
        left = self._share(first, "Emulating")
        run = self._follower(
            first, "Emulating", 0, int(min(_GUIDE_SHARE * left, _MOST_FOR_GUIDE)), frugal=True
        )
        request = replace(self.request, draws=int(min(self.request.draws, target.pace.most_draws)))
        try:
            # The advice on its curve would be about no curve that the user gets.
            with run.progress, silenced():
                condense_if_too_long(run)
                emulator = EmulatorTarget(emulate(run, [request]), request)
                rounds = TiltedRounds(emulator, target.marginal, request, partial(stream, target.entropy, 2))
                rounds.sample()
                run.show_end()
        except (RuntimeError, KeyboardInterrupt) as error:
            if run.stopped:
                raise too_few_datasets(run) from error
            raise
        if run.stopped:
            raise too_few_datasets(run)
        for one in emulator.emulation.findings:
            report(
                one.code, f"SMC was too blurred to guide the calibration, so an emulator did. {one.message}"
            )
        self.problem = run.problem
        return Guide.of(rounds.rounds[-1].curve, rounds.draws)

    def evaluate(self, x: Array) -> Array:
        """Return the quantity at these parameters."""
        return self.quantity.evaluate(self.problem.prior.unflatten(x))

    def _spread(self, draws: Array, x: Array, edges: Array, n: int, rng: Generator) -> Array:
        """Resample the draws so that every stratum between the `edges` has as many, with new random effects."""
        inside = np.flatnonzero((x >= edges[0]) & (x <= edges[-1]))
        stratum = np.searchsorted(edges[1:-1], x[inside])
        weights = 1 / np.bincount(stratum)[stratum]
        return self.with_new_effects(draws[rng.choice(inside, n, p=weights / weights.sum())], rng)

    def with_new_effects(self, draws: Array, rng: Generator) -> Array:
        """Return these parameters with the random effects drawn afresh."""
        prior = self.problem.prior
        values, tied = prior.unflatten(draws), self.tied.names if self.tied else []
        if self.tied is not None:
            values = self.tied(values, rng)
        for var in prior.variables:
            if var.name in self.redrawn and var.name not in tied:
                values[var.name] = var.draw(rng, len(draws), values)
        return prior.flatten(values)

    def _null_roots(
        self, plan: Plan, curve: IntegratedLikelihood, table: Simulations, rng: Generator
    ) -> NullRoots:
        """Fit the statistic to the simulations, and apply it to them and to the observed data."""
        table, summaries, observed = self._reduced(table)
        axis, psi = plan.axis, self.evaluate(table.x)
        x, (candidates, prior_draws, close_up) = axis(psi), self._candidates(table.x, psi, rng)
        bounds = np.array(curve.bounds)

        def fit(rows: Array, flexible: bool | None = None) -> SyntheticRatio:
            own = x[rows], candidates[:, rows], prior_draws, close_up[:, rows], summaries[rows]
            return SyntheticRatio.fit(axis, bounds, *own, rng, flexible)

        ratio = fit(np.arange(len(x)))
        found = null_roots(curve, ratio, x, summaries, observed, plan.span, plan.on_bound)
        compare_with_curve(found)
        halves = [
            fit(rows, ratio.is_flexible)
            for _ in range(_SPLITS)
            for rows in np.array_split(rng.permutation(len(x)), 2)
        ]
        found.spread = refitting_spread(ratio, halves, x, summaries)
        return found

    def _reduced(self, table: Simulations) -> tuple[Simulations, Array, Array]:
        """Return the usable simulations, and a few summaries of them and of the data: the model's own, or learned."""
        problem = self.problem
        fixed = [
            var.name not in self.redrawn for var in problem.prior.variables for _ in range(var.example.size)
        ]
        parameters = np.column_stack([self.evaluate(table.x), table.x[:, fixed]])
        # Few summaries are kept even if the curve learned its own. Those are tuned to the observed data, which
        # would then look more extreme than they are.
        recipe, rows = recipe_for(problem, parameters, table.summaries, np.arange(len(table)), asked=False)
        if recipe is not None:
            table, learn = table[rows], as_request(self.options.summaries)
            recipe = replace(recipe, regressor=learn and learn.regressor)
            used = reduced(table.summaries, problem.observed, parameters[rows], recipe)
        else:
            used = kept_as_they_are(table.summaries, problem.observed)
        if not len(used.observed):
            raise layout.CannotCalibrateError(
                "The curve cannot be calibrated, as no summary varies with the parameters. Choose other summaries."
            )
        kept = informative(used.summaries)
        return table, used.summaries[:, kept], used.observed[kept]

    def _candidates(self, draws: Array, psi: Array, rng: Generator) -> list[Array]:
        """Return the views of the parameters that a regression may use: at the draws, under the prior, and close up."""
        prior = self.problem.prior
        values = prior.draw(rng, _PRIOR_DRAWS)
        own = self.quantity.evaluate(values)
        # Draws of the prior for which the quantity is undefined come last.
        outside = np.nan_to_num(np.abs(own - own.clip(psi.min(), psi.max())), nan=np.inf)
        near = prior.flatten(take(values, outside <= np.sort(outside)[_FEWEST_PRIOR_DRAWS]))
        middle = draws[np.argsort(psi)[len(psi) // 2]]
        moves = [not var.discrete for var in prior.variables for _ in range(var.example.size)]
        shrunk = middle + _CLOSE_UP * np.where(moves, draws - middle, 0)
        samples = draws, near, shrunk, self.with_new_effects(draws, rng)
        columns = [parameter_columns(self.problem, x) for x in samples]
        here, under_prior, close_up, redrawn = map(Regressors.fit(columns[0], prior), columns)
        steady = np.isclose(here, redrawn).all(axis=1)  # what changes with the random effects is noise
        close_up = np.vstack([self.evaluate(shrunk), close_up[steady]])
        return [push_out(here[steady]), push_out(under_prior[steady]), close_up]


def _span(curve: IntegratedLikelihood, psi: Array, depth: float) -> Array:
    """Return the stretch to calibrate. Where the curve ends high, it goes on as far as the draws do."""
    span, table = layout.stretch_within(curve, depth), table_of(curve)
    distinct = np.unique(psi)
    drawn = distinct[[min(_OUTERMOST, len(distinct) // 4), -1 - min(_OUTERMOST, len(distinct) // 4)]]
    reaches_bound = (span == curve.bounds) & table.resolved[[0, -1]]
    return np.where(reaches_bound, span, np.where(span == curve.trusted_range, drawn, span.clip(*drawn)))
