"""Rounds of `fit_likelihood` by SMC-ABC."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.numerics import Scale, effective_size, normalise, resample_evenly
from ..findings import AUTO_UNITS, or_cheaper, or_emulator, to_finish, warn
from ..integrators.tilting import Tilt
from ..problem.quantity import Quantity
from ..proposals.fitting import fit_proposal
from ..simulation.reporting import report_failures
from .batches import join
from .call import SamplingCall, adjusted, check_population, kept_residuals, provenance
from .smc import SMC, Population, stage_size

_CHEAP_ROUND = 1_000_000  # simulations that a round may take only to lower the error: seconds, if batched
_LARGE_EXCESS, _LARGE_EXCESS_ROUND = 1.3, 3_000_000  # the same where the error is so many times its goal
# For "auto": leave room for tilted draws, which cost several times more.
_FIRST_RATE, _FIRST_SHARE = 0.008, 0.3
_FEWEST_DRAWS = 100  # effective ones, for a round that was cut short to be used
# A run that stopped early may hold one heavy draw among many light ones, which fewer would leave out.
_FEWEST_RESAMPLED = 100


class AbcRounds:
    """Every round has the first round's tolerance and summaries, so all estimate one curve."""

    power = 0.3  # of the curve, that tilted draws follow: deep ones cost far more simulations
    error_goal = 0.13  # largest standard error down to the depth; looser than for NUTS, for the same reason
    tilted_share = 0.5  # of the draws, until the error shows that more are needed

    def __init__(self, call: SamplingCall, quantities: list[Quantity]) -> None:
        self.call, self.quantities = call, quantities
        self.problem = call.run.problem
        self.first: Population | None = None
        self.population: Population | None = None  # of the last round
        self.tilt: Tilt | None = None
        self.residuals: list[np.ndarray] = []  # of each round's draws
        self.draws: list[np.ndarray] = []

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return self.call.run.stop_detail

    def adopt(self, number: int, tilt: Tilt) -> Tilt:
        """Return the tilt that a checkpoint's draws for this round were made under, or else record this one."""
        fields = [tilt.scale.low, tilt.scale.high, tilt.knots, tilt.heights]
        low, high, knots, heights = self.call.run.state.tilts.setdefault(f"tilt {number}", fields)
        return Tilt(Scale(low=low, high=high), knots, heights)

    def can_refine(self, excess: float) -> bool:
        """Tell whether a round that only lowers the error, from `excess` times the goal, is worth its cost."""
        limit = _LARGE_EXCESS_ROUND if excess > _LARGE_EXCESS else _CHEAP_ROUND
        return self.population is not None and self.population.proposals < limit

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> np.ndarray | None:
        """Return the quantities with shape (chain, draw, quantity); None if the run stopped with too few."""
        call, run, total = self.call, self.call.run, draws * chains
        if self.population is None or tilt is None:
            population = self.first = call.smc(total, least_rate=_FIRST_RATE, budget_share=_FIRST_SHARE)
            check_population(call, population, parameters_matter=False)
        elif (found := self._tilted(number, tilt, total)) is not None:
            population = found
        else:
            return None
        particles, (x, weights) = population.particles, self._adjusted(population, tilt)
        if tilt is not None and effective_size(weights) < _FEWEST_DRAWS:
            return None
        self.population, self.tilt = population, tilt
        each = max(1, min(draws, max(int(effective_size(weights)), _FEWEST_RESAMPLED) // chains))
        rows = resample_evenly(run.side_rng(3, number), x, weights, each * chains)
        self.residuals.append(kept_residuals(call, population, particles.residuals[rows]))
        self.draws.append(x[rows])
        values = self.problem.prior.unflatten(x[rows])
        return np.stack([q.evaluate(values) for q in self.quantities], -1).reshape(chains, each, -1)

    def _adjusted(self, population: Population, tilt: Tilt | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws after any adjustment, and the weights that put them under the tilt."""
        new, weights = population.particles, population.weights
        if tilt is None or self.first is None or not self.call.run.options.adjust:
            return adjusted(self.call, new.x, new.residuals, weights), weights
        # A tilt bends the regression, so only the first round's draws have weight in it.
        both = join([self.first.particles, new])
        in_regression = np.append(self.first.weights, np.zeros(len(new)))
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
        return run.drive(f"tilt {number}", sampler).population()

    def finish(self) -> dict[str, Any]:
        """Report on the run and return the curve's provenance."""
        assert self.population is not None
        run, population = self.call.run, self.population
        run.show_end()
        report_failures(run)
        first = run.state.phases.get("smc")
        tolerance = population.tolerance
        if run.stopped and population.particles is not self.call.training:
            tolerance = min(tolerance, population.particles.distance.max())
        if first is None or population.power < 1 or population.tolerance != first.wanted:
            hard = population.metric.hard
            level = f"tolerance {tolerance:.4g}" if hard else f"kernel power {population.power:.3g}"
            level = "the learning of summaries" if population.particles is self.call.training else level
            warn(
                f"Sampling stopped at {level}, short of its target, because {run.stop_detail}. "
                f"{to_finish(run.stop_reason)}{or_cheaper(run.stop_reason)}{or_emulator(run.stop_reason)}"
            )
        units = {} if population.metric.scale is None else AUTO_UNITS
        return {"sampler": "SMC-ABC"} | provenance(self.call, population, tolerance) | units
