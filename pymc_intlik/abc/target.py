"""The likelihood by SMC-ABC, as a target for `fit_likelihood`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.numerics import Scale, effective_size, normalise, resample_evenly
from .._utils.versions import Trace
from ..findings import AUTO_UNITS, Finding, found_so_far, or_cheaper, or_emulator, pass_on, report, to_finish
from ..integrators.interface import MOST_HELD, Draws, Pace, Request, Target, Targets
from ..integrators.tilting import Tilt
from ..problem.problem import Problem
from ..problem.quantity import quantities_at
from ..proposals.fitting import fit_proposal
from ..results.curve import with_provenance
from ..simulation.reporting import report_failures
from ..summaries.learned import as_request
from ..thresholds import ENOUGH_DRAWS
from .batches import join
from .blur import blur_of, with_blur
from .call import (
    SamplingCall,
    adjusted,
    check_population,
    kept_residuals,
    population_trace,
    provenance,
    start_sampling,
)
from .smc import SMC, Population, stage_size

# Deep draws cost far more simulations. So tilted ones stay near the peak, and the goal is looser than for NUTS.
_PACE = Pace(power=0.3, error_goal=0.13, tilted_share=0.5)
# For several quantities, each of which would need rounds of its own: those are made only to reach the depth.
_SHARED_PACE = replace(_PACE, error_goal=np.inf)
_CHEAP_ROUND = 1_000_000  # simulations that a round may take only to lower the error: seconds, if batched
_LARGE_EXCESS, _LARGE_EXCESS_ROUND = 1.3, 3_000_000  # the same where the error is so many times its goal
# For "auto": leave room for tilted draws, which cost several times more.
_FIRST_RATE, _FIRST_SHARE = 0.008, 0.3
# A run that stopped early may hold one heavy draw among many light ones, which fewer would leave out.
_FEWEST_RESAMPLED = 100

_SIMULATIONS_PER_DRAW, _FEWEST_IN_CHAIN = 50, 100  # about the least that SMC needs, and by chain for a curve


@contextmanager
def abc_targets(requests: list[Request]) -> Iterator[Targets]:
    """Get one run of SMC ready for all these requests."""
    first, pace = requests[0], _PACE if len(requests) == 1 else _SHARED_PACE
    total, quantities = (
        first.draws * first.chains,
        [quantity for one in requests for quantity in one.quantities],
    )
    learn_for = first.var if len(requests) == 1 else None
    options = replace(first.options, summaries=as_request(first.options.summaries, learn_for))
    same = {"depth": first.depth, "draws": total, "tolerance": first.tolerance}
    if first.calibrate:  # with half the budget, fewer draws at a smaller tolerance are the better curve
        affordable = (options.max_simulations or np.inf) / (_SIMULATIONS_PER_DRAW * first.chains)
        pace = replace(pace, most_draws=max(affordable, _FEWEST_IN_CHAIN))
    held = MOST_HELD * total
    with start_sampling("Likelihood", first.reader, first.tolerance, held, options, same, quantities) as call:
        shared = _FirstRound(call.run.problem)
        yield lambda request: AbcTarget(call, shared, request, pace)


@dataclass
class _Round:
    """A population, and the `rows` of it that became the draws `x`, by chain."""

    population: Population
    rows: np.ndarray
    x: np.ndarray


@dataclass
class _FirstRound:
    """The problem and the round that have no tilt, which all the quantities of a run share."""

    problem: Problem
    made: _Round | None = None
    findings: list[Finding] = field(default_factory=list)


class AbcTarget(Target):
    """Every round has the first round's tolerance and summaries, so all estimate one curve."""

    def __init__(self, call: SamplingCall, first: _FirstRound, request: Request, pace: Pace) -> None:
        self.call, self.run, self.entropy, self.pace = call, call.run, call.run.entropy, pace
        self.request, self.first, self.problem = request, first, first.problem
        self.marginal, self.quantities = request.marginal, request.quantities
        self.population: Population | None = None  # of the last round
        self.tilt: Tilt | None = None

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return self.call.run.stop_detail

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Draws | None:
        """Return a round; None if the run stopped with too few draws."""
        if tilt is None:
            made = self._untilted(draws, chains)
        else:
            new = [tilt.scale.low, tilt.scale.high, tilt.knots, tilt.heights]
            low, high, knots, heights = self.call.run.tilt_of(self.request.own(f"tilt {number}"), new)
            tilt = Tilt(Scale(low=low, high=high), knots, heights)
            if (population := self._tilted(number, tilt, draws * chains)) is None:
                return None
            x, weights = self._adjusted(population, tilt)
            if effective_size(weights) < ENOUGH_DRAWS:
                return None
            made = self._resampled(number, population, x, weights, draws, chains)
        self.population, self.tilt = made.population, tilt
        residuals = kept_residuals(self.call, made.population, made.population.particles.residuals[made.rows])
        psi = quantities_at(self.quantities, self.problem.prior, made.x)
        return Draws(psi, made.x, tilt, residuals, _refine_from(made.population.proposals))

    def trace(self) -> Trace:
        """Return the first round."""
        made = self.first.made
        assert made is not None
        pass_on(self.first.findings)
        particles, rows = made.population.particles, made.rows.reshape(made.x.shape[:2])
        stats = {"distance": particles.distance[rows], "residual": particles.residuals[rows]}
        return population_trace(
            self.call, made.population, made.x, stats, {"effective_draws": made.population.size}
        )

    def _untilted(self, draws: int, chains: int) -> _Round:
        first = self.first
        if first.made is None:
            population = self.call.smc(draws * chains, least_rate=_FIRST_RATE, budget_share=_FIRST_SHARE)
            check_population(self.call, population, parameters_matter=False)
            particles, weights = population.particles, population.weights
            x = adjusted(self.call, particles.x, particles.residuals, weights)
            first.made, first.findings = (
                self._resampled(0, population, x, weights, draws, chains),
                found_so_far(),
            )
        pass_on(first.findings)
        return first.made

    def _resampled(
        self, number: int, population: Population, x: np.ndarray, weights: np.ndarray, draws: int, chains: int
    ) -> _Round:
        each = max(1, min(draws, max(int(effective_size(weights)), _FEWEST_RESAMPLED) // chains))
        rows = resample_evenly(self.call.run.side_rng(3, number), x, weights, each * chains)
        return _Round(population, rows, x[rows].reshape(chains, each, -1))

    def _adjusted(self, population: Population, tilt: Tilt) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws after any adjustment, and the weights that put them under the tilt."""
        new, weights = population.particles, population.weights
        if self.first.made is None or not self.call.run.options.adjust:
            return new.x, weights
        # A tilt bends the regression, so only the first round's draws have weight in it.
        first = self.first.made.population
        both = join([first.particles, new])
        in_regression = np.append(first.weights, np.zeros(len(new)))
        x = adjusted(self.call, both.x, both.residuals, in_regression)[-len(new) :]
        # The sampler tilted each draw where it was, and the curve divides by the tilt where it now is.
        was, now = (tilt(self.quantities[0].evaluate(self.problem.prior.unflatten(at))) for at in (new.x, x))
        return x, normalise(new.log_weight + new.log_like + now - was)

    def _tilted(self, number: int, tilt: Tilt, draws: int) -> Population | None:
        assert self.population is not None
        run, last, quantity = self.call.run, self.population, self.quantities[0]
        psi = quantity.evaluate(self.problem.prior.unflatten(last.particles.x))
        shift = tilt(psi) - (0 if self.tilt is None else self.tilt(psi))
        log_like = last.particles.log_like + shift
        weights = normalise(last.particles.log_weight + log_like)
        proposal = fit_proposal(
            self.problem.prior, last.particles.x, weights, run.side_rng(4, number), log_like
        )
        terms = [*self.problem.exact_terms, lambda values: [tilt(quantity.evaluate(values))]]
        run.use(replace(self.problem, exact_terms=terms))
        stage = stage_size(draws, self.problem.prior.size)
        sampler = SMC(draws, stage, last.tolerance, last.metric, proposal=proposal, tolerance=last.tolerance)
        sampler.power = 1.0
        return run.drive(self.request.own(f"tilt {number}"), sampler).population()

    def finish(self, result: Any, draws: Draws) -> Any:
        """Report on the run, and return the result with its provenance and its blur."""
        assert self.population is not None and draws.residuals is not None
        run, population = self.call.run, self.population
        run.show_end()
        report_failures(run)
        first = run.phase("smc")
        tolerance = population.tolerance
        if run.stopped and population.particles is not self.call.training:
            tolerance = min(tolerance, population.particles.distance.max())
        if first is None or population.power < 1 or population.tolerance != first.wanted:
            hard = population.metric.hard
            level = f"tolerance {tolerance:.4g}" if hard else f"kernel power {population.power:.3g}"
            level = "the learning of summaries" if population.particles is self.call.training else level
            report(
                "stopped_early",
                f"Sampling stopped at {level}, short of its target, because {run.stop_detail}. "
                f"{to_finish(run.stop_reason)}{or_cheaper(run.stop_reason)}{or_emulator(run.stop_reason)}",
            )
        self.first.findings = found_so_far()  # which are all about the run
        units = None if population.metric.scale is None else AUTO_UNITS
        made = replace(provenance(self.call, population, tolerance), sampler="SMC-ABC", tolerance_units=units)
        result = with_provenance(result, made)
        blur = blur_of(result, draws.rows, draws.residuals, None)
        return with_blur(result, blur, self.call.reader.has_default_epsilon(), self.call.tolerance == "auto")


def _refine_from(cost: int) -> float:
    """Return how many times its goal the error must be, for another round of this `cost` to be worth it."""
    if cost < _CHEAP_ROUND:
        return 1.0
    return _LARGE_EXCESS if cost < _LARGE_EXCESS_ROUND else np.inf
