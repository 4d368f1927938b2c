"""Calibration for a model with Simulators, which are run at draws that made the curve."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.numerics import Scale
from .._utils.validation import Array
from ..abc.blur import NOTICEABLE
from ..abc.target import AbcRounds
from ..emulator.regressors import Regressors, parameter_columns, push_out
from ..emulator.target import EmulatorRounds
from ..emulator.training import Training, prepare_training
from ..estimator.table import INTERVAL_DEPTH
from ..findings import held_back, warn
from ..integrators.tilted_draws import TiltedRounds
from ..likelihood.request import DEFAULT_DEPTH
from ..model.random_effects import Effects
from ..problem.prior import take
from ..results.calibration import Calibration
from ..results.curve import IntegratedLikelihood, table_of
from ..simulation.driver import Run
from ..simulation.options import Options
from ..simulation.reporting import report_failures
from ..summaries.reduction import reduced
from . import layout
from .new_effects import TiedEffects, redrawn_effects
from .requirements import for_calibration, simulations_left
from .synthetic_ratio import (
    NullRoots,
    SyntheticRatio,
    compare_with_curve,
    informative,
    refitting_spread,
    simulated,
)

# Of the calibration's simulations, and at most, for an emulator that finds the other parameters in SMC's place.
_GUIDE_SHARE, _MOST_FOR_GUIDE = 0.3, 10_000
_FURTHER = 2.5  # log units beyond the depth asked for, as a calibrated interval can be that much wider
# Of the p-values' smoother. The statistic's own regressions have already flattened what a cubic would show, but
# their error remains.
_LEAST_DEGREE = 3
_FEWEST_DATASETS = layout.NODES * layout.FEWEST_AT_A_NODE
_STRATA = 100  # of the span, which get equal shares of the simulations
_OUTERMOST = 5  # distinct draws, beyond which too few stand for the other parameters
_CLOSE_UP = 0.01  # factor by which draws are shrunk, so that any smooth function of them is linear
_PRIOR_DRAWS, _FEWEST_PRIOR_DRAWS = 2000, 200  # in all, and near the curve


@dataclass
class _Guide:
    """A curve that says where to simulate, and the draws that made it."""

    curve: IntegratedLikelihood
    draws: Array


class SimulatorCalibration:
    """Makes the curve by its `rounds` in the `first` run, and calibrates it. `options` are the user's, for both."""

    def __init__(self, rounds: TiltedRounds, first: Run, options: Options, effects: Effects) -> None:
        self.rounds, self.first, self.options = rounds, first, options
        reader, self.quantity = rounds.marginal.reader, rounds.marginal.quantities[0]
        self.reader, self.problem, self.effects = reader, reader.problem, effects
        self.redrawn: list[str] = []
        self.tied: TiedEffects | None = None
        self.warnings: list[str] = []  # of the curve

    def run(self) -> IntegratedLikelihood:
        """Return the curve with its calibration, or with a warning and without one, as it may have been costly."""
        with held_back() as self.warnings:
            curve = self.rounds.run()
        self.first.progress.close()
        try:
            with np.errstate(all="ignore"):
                curve = self._calibrated(curve)
        except layout.CannotCalibrateError as error:
            warn(f"{error} Its intervals and p-values use χ².")
        except KeyboardInterrupt:
            curve.attrs["stop_reason"] = "interrupted"
            warn(
                "The curve is not calibrated, because it was interrupted. Its intervals and p-values use χ²."
            )
        except (RuntimeError, ValueError) as error:  # such as a simulator that raises
            warn(f"The curve is not calibrated, and its intervals and p-values use χ². The cause: {error}")
        finally:
            for message in self.warnings:
                warn(message)
        curve.attrs["n_simulations"] = self._spent()
        curve.attrs.pop("max_simulations", None)  # which was only the curve's share
        return curve

    def _calibrated(self, curve: IntegratedLikelihood) -> IntegratedLikelihood:
        sampler: Any = self.rounds.sampler
        if self.first.stop_reason == "interrupted":
            raise layout.stopped_too_soon(self.first)
        spent = self.first.tally.simulations
        if (self.options.max_simulations or np.inf) - spent < _FEWEST_DATASETS:
            raise layout.CannotCalibrateError(
                "The curve is not calibrated, because its checkpoint had used up max_simulations. Raise that to "
                f"{2 * spent:,}, as a calibration needs about as many simulations as its curve."
            )
        by_abc = isinstance(sampler, AbcRounds)
        if by_abc and sampler.call.metric.hard and "noise_free" in curve.attrs:
            raise layout.CannotCalibrateError(
                "The curve cannot be calibrated, as the simulator has no noise of its own and a hard cut is no law to "
                "draw it from. Leave out the tolerance, or add the noise in the simulator."
            )
        # SMC that is far from its target would put the other parameters where the data rule them out.
        blurred = by_abc and (self.first.stopped or curve.attrs.get("blur", 0) > NOTICEABLE)
        guide = self._emulated_guide() if blurred else _Guide(curve, np.vstack(sampler.draws))
        posterior = self.problem.prior.unflatten(guide.draws[:: len(guide.draws) // _PRIOR_DRAWS + 1])
        self.redrawn = redrawn_effects(self.reader, self.quantity, self.effects, posterior)
        self.tied = TiedEffects.among(self.reader, self.redrawn, posterior)
        table, run = self._calibration(guide)
        if blurred and self.warnings:
            preface = "An emulator guided the calibration, but the curve itself and its peak are SMC's:"
            self.warnings = ["\n- ".join([preface, *self.warnings])]
        curve.attrs["nuisance_from"] = "SMC-ABC" if by_abc and not blurred else "emulator"
        return layout.finished(curve, table, run, self.redrawn)

    def _spent(self, but_for: str = "") -> int:
        later = [state for title, state in self.first.state.followers.items() if title != but_for]
        return sum(state.tally.simulations for state in (self.first.state, *later))

    def _follower(self, title: str, number: int, simulations: int) -> Run:
        options = for_calibration(self.options, self.first, simulations)
        return self.first.follower(title, self.problem, options, number)

    def _emulated_guide(self) -> _Guide:
        left = simulations_left(self.options, self.first.tally.simulations)
        run = self._follower("Emulating", 0, int(min(_GUIDE_SHARE * left, _MOST_FOR_GUIDE)))
        own: Any = self.rounds
        prepare_training(run, self.options.summaries is not None)
        try:
            with (
                run.progress,
                held_back(),
            ):  # the advice on its curve would be about no curve that the user gets
                sampler = EmulatorRounds(run, own.marginal, own.depth, own.bounds)
                rounds = replace(own, sampler=sampler, rounds=[])
                rounds.sample()
                run.show_end()
        except (RuntimeError, KeyboardInterrupt) as error:
            if run.stopped:
                raise layout.stopped_too_soon(run) from error
            raise
        if run.stopped:
            raise layout.stopped_too_soon(run)
        for finding in sampler.findings():
            warn(f"SMC was too blurred to guide the calibration, so an emulator did. {finding}")
        return _Guide(rounds.rounds[-1].curve, np.vstack(sampler.draws))

    def _calibration(self, guide: _Guide) -> tuple[Calibration, Run]:
        curve, psi = guide.curve, self._evaluate(guide.draws)
        axis = layout.axis_of(curve, float(np.ptp(layout.stretch_within(curve, INTERVAL_DEPTH))))
        span = axis(_span(curve, psi, max(self.rounds.depth, DEFAULT_DEPTH) + _FURTHER))
        on_bound = span == axis(np.array(curve.bounds))

        run = self._follower("Calibrating", 1, simulations_left(self.options, self._spent("Calibrating")))
        run.focus = partial(self._spread, guide.draws, axis(psi), layout.spaced(span, on_bound, _STRATA + 1))
        run.batch_sizes = self.first.batch_sizes
        with run.progress:
            training = run.drive("null", NullTraining.begin(self.problem, False))
            run.show_end()
        if not self.first.tally.failed:  # or it has been said
            report_failures(run)
        # The curve is conditioned on the simulator's success, and so is the test.
        rows = np.flatnonzero(np.isfinite(training.summaries[: training.done, 0]))
        if len(rows) < _FEWEST_DATASETS:
            raise layout.stopped_too_soon(run)
        draws, summaries = training.x[rows], training.with_kernel_noise(run, rows)
        found = self._null_roots(axis, curve, draws, summaries, run.side_rng(0))
        nodes, samples, between = found.nodes, found.samples, None if found.stepped else found.observed
        layout.check_failures(samples)
        span = np.array([min(span[0], nodes[0]), max(span[1], nodes[-1])])  # a checkpoint's may be wider
        table = layout.tabulate(curve, axis, nodes, samples, between, span, on_bound, _LEAST_DEGREE)
        return replace(table, spread=found.spread), run

    def _evaluate(self, x: Array) -> Array:
        return self.quantity.evaluate(self.problem.prior.unflatten(x))

    def _spread(self, draws: Array, x: Array, edges: Array, n: int, rng: Generator) -> Array:
        """Resample the draws so that every stratum between the `edges` has as many, with new random effects."""
        inside = np.flatnonzero((x >= edges[0]) & (x <= edges[-1]))
        stratum = np.searchsorted(edges[1:-1], x[inside])
        weights = 1 / np.bincount(stratum)[stratum]
        return self._with_new_effects(draws[rng.choice(inside, n, p=weights / weights.sum())], rng)

    def _with_new_effects(self, draws: Array, rng: Generator) -> Array:
        prior = self.problem.prior
        values, tied = prior.unflatten(draws), self.tied.names if self.tied else []
        if self.tied is not None:
            values = self.tied(values, rng)
        for var in prior.variables:
            if var.name in self.redrawn and var.name not in tied:
                values[var.name] = var.draw(rng, len(draws), values)
        return prior.flatten(values)

    def _null_roots(
        self, axis: Scale, curve: IntegratedLikelihood, draws: Array, summaries: Array, rng: Generator
    ) -> NullRoots:
        """Fit the statistic to the simulations, and apply it to them and to the observed data."""
        psi = self._evaluate(draws)
        x, (candidates, prior_draws, close_up) = axis(psi), self._candidates(draws, psi, rng)
        summaries, observed = self._reduced(np.column_stack([psi, draws]), summaries)
        bounds = np.array(curve.bounds)

        def fit(rows: Array) -> SyntheticRatio:
            own = x[rows], candidates[:, rows], prior_draws, close_up[:, rows], summaries[rows]
            return SyntheticRatio.fit(axis, bounds, *own, rng)

        found = simulated(fit(np.arange(len(x))), x, summaries, observed)
        compare_with_curve(found, curve, axis)
        halves = [fit(rows) for rows in np.array_split(rng.permutation(len(x)), 2)]
        found.spread = refitting_spread(halves, x, summaries)
        return found

    def _reduced(self, parameters: Array, summaries: Array) -> tuple[Array, Array]:
        """Return a few summaries, simulated and observed: the model's own, or predictions of the `parameters`."""
        prior, observed = self.problem.prior, self.problem.observed
        fixed = [var.name not in self.redrawn for var in prior.variables for _ in range(var.example.size)]
        # Few summaries are kept even if the curve learned its own. Those are tuned to the observed data, which
        # would then look more extreme than they are.
        used = reduced(summaries, observed, parameters[:, [True, *fixed]], learn=False)
        if not len(used.observed):
            raise layout.CannotCalibrateError(
                "The curve cannot be calibrated, as no summary varies with the parameters. Choose other summaries."
            )
        kept = informative(used.summaries)
        return used.summaries[:, kept], used.observed[kept]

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
        samples = draws, near, shrunk, self._with_new_effects(draws, rng)
        columns = [parameter_columns(self.problem, x) for x in samples]
        here, under_prior, close_up, redrawn = map(Regressors.fit(columns[0], prior), columns)
        steady = np.isclose(here, redrawn).all(axis=1)  # what changes with the random effects is noise
        close_up = np.vstack([self._evaluate(shrunk), close_up[steady]])
        return [push_out(here[steady]), push_out(under_prior[steady]), close_up]


def _span(curve: IntegratedLikelihood, psi: Array, depth: float) -> Array:
    """Return the stretch to calibrate. Where the curve ends high, it goes on as far as the draws do."""
    span, table = layout.stretch_within(curve, depth), table_of(curve)
    distinct = np.unique(psi)
    drawn = distinct[[min(_OUTERMOST, len(distinct) // 4), -1 - min(_OUTERMOST, len(distinct) // 4)]]
    reaches_bound = (span == curve.bounds) & table.resolved[[0, -1]]
    return np.where(reaches_bound, span, np.where(span == curve.trusted_range, drawn, span.clip(*drawn)))


@dataclass
class NullTraining(Training):
    """The same for a Simulator, which is run at the draws that `run.focus(size, rng)` gives."""

    def _plan_round(self, run: Run, budget: int, left: int) -> None:
        self._add_round(run.focus(left, run.rng()))

    def describe(self, budget: int) -> str:
        """Return the progress bar's status."""
        return "simulating data sets"
