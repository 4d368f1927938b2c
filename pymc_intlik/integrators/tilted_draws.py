"""Samples and tilts in turn until the curve is deep and precise enough, then picks the best round."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.random_streams import stream
from .._utils.validation import OutsideBoundsError
from ..estimator.samples import read_bounds
from ..findings import advice, pass_on, report, silenced, to_finish
from ..marginal.division import Marginal, make_curve
from ..results.base import noted, provenance_of
from ..results.curve import table_of, within_bounds
from ..results.intervals import end_depths
from ..thresholds import RULED_OUT
from .interface import DEFAULT_DRAWS, Draws, Fit, Posterior, Request, Target
from .tilting import LogDensity, Round, Tilt, depth_reached, next_tilt, pooled_tilt, unreached

_MOST_ROUNDS = 10  # each can go several log units further, so more would not help
_MOST_REFINEMENTS, _MOST_GROWTH = 2, 4  # rounds that only lower the error, and times the draws asked for
_LEAST_GROWTH, _SAFETY = 1.3, 1.2  # of a refining round over the last, and over what its error forecasts
_NO_CHANGE = 0.3  # log units: about twice the error of a curve's end
_ERROR_COST = 10  # log units of depth per unit of error, so that a round cut short does not win
_FULL_DEPTH = 1.0  # the same units, for reaching the depth, as a curve that falls short is warned of
_FURTHER, _DEEPEST = 3.0, 50.0  # log units, that a round goes on toward a value to be reached, and in all
_NO_SIMULATIONS = "the simulations reach no further"


def by_tilted_draws(target: Target, request: Request) -> Fit:
    """Return the curve from rounds of draws, or the surface from a single round."""
    rounds = TiltedRounds(target, target.marginal, request, partial(stream, target.entropy, 2))
    obstacle, number = rounds.sample(), rounds.best()
    best, one_quantity = rounds.rounds[number], len(request.quantities) == 1
    result = noted(target.finish(best.curve, rounds.draws[number]), rounds=len(rounds.rounds))
    if one_quantity:
        reached = depth_reached(result, request.depth)[0]
        obstacle = _NO_SIMULATIONS if reached < best.depth else obstacle  # the target has cut the curve short
        result = noted(result, depth=round(reached, 2))
        if reached < request.depth:
            _report_shortfall(result, reached, request.depth, target.stopped, obstacle)
        _report_stray_peaks(best.curve, [other.curve.mle for other in rounds.rounds if other is not best])
    pass_on(best.curve.findings)
    if rounds.bounds is None and request.bounds is not None:
        result = _cut(result, request.bounds, one_quantity)
    return Fit(result, target.trace, rounds=rounds.draws)


class TiltedRounds:
    """The rounds of one curve. `rng_of` gives the stream for each one's prior."""

    def __init__(
        self,
        posterior: Posterior,
        marginal: Marginal,
        request: Request,
        rng_of: Callable[[int], Generator],
    ) -> None:
        self.posterior, self.marginal, self.rng_of = posterior, marginal, rng_of
        self.asked_depth, self.reach = request.depth, request.reach
        self.pace, self.depth, self.chains = posterior.pace, request.depth, request.chains
        self.first_draws = int(min(request.draws, self.pace.most_draws))
        self.bounds = request.bounds  # None once draws have gone beyond them; the finished curve is then cut
        self.names = [quantity.name for quantity in marginal.quantities]
        self.draws: list[Draws] = []
        self.rounds: list[Round] = []
        self._log_prior: LogDensity | None = None

    def sample(self, tilt: Tilt | None = None, most: int = _MOST_ROUNDS) -> str:
        """Run the rounds from a first `tilt`; return what kept them from the depth, other than their being stopped."""
        draws = self.first_draws
        goal = self.pace.error_goal * np.sqrt(DEFAULT_DRAWS / (draws * self.chains))
        while (new := self.posterior.draw(len(self.rounds), tilt, draws, self.chains)) is not None:
            try:
                last = self._add(new)
            except ValueError:
                if not self.rounds:
                    raise
                self.draws.pop()  # a tilt that went too far must not cost the rounds before it
                break
            if self.posterior.stopped or self._good_enough(last, goal * new.refine_from):
                break
            if last.depth < self.depth and self._levels_off():
                return "the curve levels off: the data do not rule out the values beyond"
            if len(self.rounds) == most:
                return f"{most} rounds of tilting did not get further"
            draws = self._next_draws(draws, last, goal)
            if (tilt := self.next_tilt()) is None:
                return "the draws take too few values to tilt"
        return ""

    def next_tilt(self) -> Tilt | None:
        """Return the tilt for one more round."""
        return next_tilt(self.rounds, self.depth, self.pace.power, self._log_prior)

    def best(self) -> int:
        """Return the number of the round whose curve is best. If rounds are pooled, the last has the draws of all."""
        if self.pace.pooled:
            return len(self.rounds) - 1
        return max(range(len(self.rounds)), key=lambda number: self._merit(self.rounds[number]))

    def _merit(self, one: Round) -> tuple[bool, float]:
        """Rank a round first by whether it covers the values to be reached, and then by its depth and its error."""
        covers = not len(unreached(one.curve, self.reach)[0])
        return covers, one.depth + _FULL_DEPTH * (one.depth >= self.depth) - _ERROR_COST * one.error

    def _add(self, draws: Draws) -> Round:
        self.draws.append(draws)
        try:
            curve = self._curve()
        except OutsideBoundsError:
            if self.bounds is None:
                raise
            self.bounds = None
            curve = self._curve()
        self.depth = self._depth_for(curve)
        depth, error = depth_reached(curve, self.depth) if len(self.names) == 1 else (self.depth, 0.0)
        self.rounds.append(Round(draws.rows, draws.tilt, curve, depth, error))
        return self.rounds[-1]

    def _curve(self) -> Any:
        rng = self.rng_of(len(self.rounds))
        draws = _pooled(self.draws, rng) if self.pace.pooled else self.draws[-1]
        prior = self.marginal.around(draws.rows, rng)
        if self.pace.pooled and callable(prior.prior):
            self._log_prior = prior.prior
        with silenced():
            return make_curve(draws.psi, prior, self.names, bounds=self.bounds, tilt=draws.tilt)

    def _depth_for(self, curve: Any) -> float:
        """Return the depth that was asked for, or more if the curve has not got to a value that it must reach."""
        if not len(ends := unreached(curve, self.reach)[1]):
            return self.asked_depth
        return max(self.depth, min(_FURTHER - table_of(curve).value_at(ends).min(), _DEEPEST))

    def _good_enough(self, last: Round, largest_error: float) -> bool:
        refinements = sum(one.depth >= self.depth for one in self.rounds[1:-1])
        return last.depth >= self.depth and (last.error <= largest_error or refinements >= _MOST_REFINEMENTS)

    def _next_draws(self, draws: int, last: Round, goal: float) -> int:
        if len(self.rounds) == 1:
            return max(1, int(draws * self.pace.tilted_share))
        growth = 1.0
        if last.depth >= self.depth:
            growth = max(_SAFETY * (last.error / goal) ** 2, _LEAST_GROWTH)
        elif 0 < last.depth < self.rounds[-2].depth + _NO_CHANGE:
            growth = 2  # the tilt reaches, but the draws at its end are too few
        return int(min(growth * draws, _MOST_GROWTH * self.first_draws))

    def _levels_off(self) -> bool:
        """Tell whether two more rounds have widened the range without the curve's ends moving up or down."""
        new = self.rounds[-1].curve
        depths, (low, high) = end_depths(table_of(new), new.bounds), new.trusted_range
        if len(self.rounds) < 3 or min(depths) >= self.depth:
            return False
        # The comparison spans at least a tenth of the range, or an end that is steep but stuck would pass.
        inner = np.clip(
            self.rounds[-3].curve.trusted_range, low + (high - low) / 10, high - (high - low) / 10
        )
        inner = np.round(inner) if low % 1 == high % 1 == 0 else inner
        change = np.abs(new.log_likelihood([low, high]) - new.log_likelihood(inner))
        return bool(change[np.argmin(depths)] < _NO_CHANGE)


def _pooled(rounds: list[Draws], rng: Generator) -> Draws:
    """Shuffle the rounds together with each one's order kept, which leaves chains that are stationary."""
    source = rng.permutation(np.repeat(np.arange(len(rounds)), [one.psi.shape[1] for one in rounds]))
    order = np.argsort(np.argsort(source, kind="stable"))
    psi = [one.psi for one in rounds]
    tilt = pooled_tilt(psi, [one.tilt for one in rounds]) if len(rounds) > 1 else None
    return Draws(np.concatenate(psi, axis=1)[:, order], None, tilt)


def _report_shortfall(curve: Any, reached: float, depth: float, stopped: str, obstacle: str) -> None:
    reached = np.floor(10 * reached) / 10  # never rounded up to the depth asked for
    remedy = "Ask for less depth than that." if reached else "Report the interval as open."
    if stopped or obstacle == _NO_SIMULATIONS:
        remedy = to_finish(provenance_of(curve).stop_reason or "")
    if obstacle == _NO_SIMULATIONS and provenance_of(curve).table_rows:
        remedy = f"{advice().simulate}, with var={curve.name!r}, or ask for less depth."
    report(
        "shallow_curve",
        f"The curve of {curve.name!r} is covered only {reached:.1f} of the {depth:g} log units "
        f"asked for, because {stopped or obstacle or 'a round had too few draws'}. {remedy}",
    )


def _report_stray_peaks(curve: Any, others: list[float]) -> None:
    """Compare with the other rounds' peaks. The best-looking round can be the one whose chains all missed a mode."""
    peaks = np.array([peak for peak in others if not np.isnan(peak)])
    if (stray := ~(curve.log_likelihood(peaks) > -RULED_OUT)).any():
        report(
            "missed_mode",
            f"One round put the peak of {curve.name!r} at {peaks[stray][0]:.4g}, which the final curve "
            "rules out, so the sampler may be missing a mode. Do not rely on this curve alone. Make the "
            "quantity's prior wide enough for both peaks, sample with pm.sample_smc (sample_smc_abc for a "
            "Simulator), and pass the trace to integrated_likelihood.",
        )


def _cut(result: Any, bounds: Any, one_quantity: bool) -> Any:
    """Return the result within `bounds` that its draws go beyond."""
    if not one_quantity:
        report(
            "bounds_unused",
            f"The draws go beyond the bounds {bounds}, which are not used. Put them in the priors instead.",
        )
        return result
    if (within := within_bounds(result, bounds)) is None:
        given = read_bounds(bounds, result.name)
        report(
            "bounds_unused",
            f"The curve of {result.name!r} lies outside its `bounds`, {given}, which are not used. Widen them.",
        )
    return within or result
