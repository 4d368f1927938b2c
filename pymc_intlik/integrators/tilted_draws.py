"""Samples and tilts in turn until the curve is deep and precise enough, then picks the best round."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._utils.random_streams import stream
from .._utils.validation import OutsideBoundsError
from ..abc.blur import blur_of, record_blur
from ..abc.target import AbcRounds
from ..density import NutsRounds
from ..emulator.target import EmulatorRounds
from ..estimator.table import INTERVAL_DEPTH
from ..findings import held_back, to_finish, warn
from ..likelihood.from_trace import with_provenance
from ..marginal.by_density import AnyPrior
from ..marginal.by_draws import make_curve
from ..results.curve import table_of, within_bounds
from ..results.intervals import end_depths
from .tilting import Round, Tilt, depth_reached, next_tilt

_MOST_ROUNDS = 10  # each can go several log units further, so more would not help
_MOST_REFINEMENTS, _MOST_GROWTH = 2, 4  # rounds that only lower the error, and times the draws asked for
_LEAST_GROWTH, _SAFETY = 1.3, 1.2  # of a refining round over the last, and over what its error forecasts
DEFAULT_DRAWS = 4000  # that the error goals are for; they follow the user's choice of more or fewer
_NO_CHANGE = 0.3  # log units: about twice the error of a curve's end
_ERROR_COST = 10  # log units of depth per unit of error, so that a round cut short does not win
_RULED_OUT = 3.0  # log units below the peak, where no round's noise could have put another peak
# A curve from gradients is judged within its 95% interval, where it is to be so many times more precise.
_GRADIENT_GAIN = 2.0
_NO_SIMULATIONS = "the simulations reach no further"


@dataclass
class TiltedRounds:
    """One call of `fit_likelihood`."""

    sampler: AbcRounds | EmulatorRounds | NutsRounds
    marginal: AnyPrior
    depth: float
    draws: int
    chains: int
    bounds: Any
    entropy: int
    rounds: list[Round] = field(default_factory=list)
    cut: Any = None  # takes the place of `bounds` that the draws go beyond

    def run(self) -> Any:
        """Return the curve, or the surface of a single round."""
        obstacle = self.sample()
        best = max(self.rounds, key=lambda r: min(r.depth, self.depth) - _ERROR_COST * r.error)
        if isinstance(self.sampler, NutsRounds):
            best = self.rounds[-1]  # which is made from the draws of all
        curve = with_provenance(best.curve, self.sampler.finish() | {"rounds": len(self.rounds)})
        number = [r is best for r in self.rounds].index(True)
        if isinstance(self.sampler, EmulatorRounds):
            curve = self.sampler.checked(curve, number)
            if (
                len(self.marginal.quantities) == 1
                and (depth := depth_reached(curve, self.depth)[0]) < best.depth
            ):
                best.depth, obstacle = depth, _NO_SIMULATIONS
        if len(self.marginal.quantities) == 1:
            curve.attrs["depth"] = round(best.depth, 2)
            self._report(best, obstacle)
        for message in best.warnings:
            warn(message)
        if isinstance(self.sampler, AbcRounds):
            blur = blur_of(curve, best.psi, self.sampler.residuals[number], None)
            auto = self.sampler.call.tolerance == "auto"
            record_blur(curve, blur, self.marginal.reader.has_default_epsilon(), auto)
        if self.cut is not None and len(self.marginal.quantities) > 1:
            warn(
                f"The draws go beyond the bounds {self.cut}, which are not used. Put them in the priors instead."
            )
        elif self.cut is not None:
            curve = within_bounds(curve, self.cut)
        return curve

    def sample(self) -> str:
        """Run the rounds; return what kept them from the depth, other than the sampler's stopping."""
        sampler, tilt, draws = self.sampler, None, self.draws
        goal = sampler.error_goal * np.sqrt(DEFAULT_DRAWS / (self.draws * self.chains))
        for _ in range(_MOST_ROUNDS):
            last = self._round(tilt, draws)
            if last is None or sampler.stopped or self._good_enough(last, goal):
                return ""
            if last.depth < self.depth and self._levels_off():
                return "the curve levels off: the data do not rule out the values beyond"
            draws = self._next_draws(draws, last, goal)
            prior = sampler.log_prior if isinstance(sampler, NutsRounds) else None
            tilt = next_tilt(self.rounds, self.depth, sampler.power, bool((last.psi % 1 == 0).all()), prior)
            if tilt is None:
                return "the draws take too few values to tilt"
        return ""

    def _round(self, wanted: Tilt | None, draws: int) -> Round | None:
        number, names = len(self.rounds), [quantity.name for quantity in self.marginal.quantities]
        tilt: Any = wanted and self.sampler.adopt(number, wanted)
        if (psi := self.sampler.draw(number, tilt, draws, self.chains)) is None:
            return None
        try:
            curve, caught = self._curve(psi, tilt, names)
        except OutsideBoundsError:
            if self.bounds is None:
                raise
            self.cut, self.bounds = self.bounds, None
            curve, caught = self._curve(psi, tilt, names)
        depth, error = depth_reached(curve, self.depth) if len(names) == 1 else (self.depth, 0.0)
        if len(names) == 1 and curve.attrs["method"] == "gradient":
            error = _GRADIENT_GAIN * depth_reached(curve, INTERVAL_DEPTH)[1]
        self.rounds.append(Round(psi.reshape(-1, len(names)), tilt, curve, depth, error, caught))
        return self.rounds[-1]

    def _curve(self, psi: np.ndarray, tilt: Any, names: list[str]) -> tuple[Any, list[str]]:
        rng = stream(self.entropy, 2, len(self.rounds))
        if isinstance(self.sampler, NutsRounds):
            with held_back() as caught:
                return self.sampler.pooled_curve(self.bounds, rng), caught
        prior = self.marginal.around(psi.reshape(-1, len(names)), rng)
        with held_back() as caught:
            return make_curve(psi, prior, names, bounds=self.bounds, tilt=tilt), caught

    def _good_enough(self, last: Round, goal: float) -> bool:
        refinements = sum(r.depth >= self.depth for r in self.rounds[1:-1])
        can_refine = refinements < _MOST_REFINEMENTS and self.sampler.can_refine(last.error / goal)
        return last.depth >= self.depth and (last.error <= goal or not can_refine)

    def _next_draws(self, draws: int, last: Round, goal: float) -> int:
        if last.tilt is None:
            return max(1, int(draws * self.sampler.tilted_share))
        growth = 1.0
        if last.depth >= self.depth:
            growth = max(_SAFETY * (last.error / goal) ** 2, _LEAST_GROWTH)
        elif 0 < last.depth < self.rounds[-2].depth + _NO_CHANGE:
            growth = 2  # the tilt reaches, but the draws at its end are too few
        return int(min(growth * draws, _MOST_GROWTH * self.draws))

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

    def _report(self, best: Round, obstacle: str) -> None:
        name, stopped = best.curve.name, self.sampler.stopped
        if best.depth < self.depth:
            why = stopped or obstacle or f"{_MOST_ROUNDS} rounds of tilting did not get further"
            reached = np.floor(10 * best.depth) / 10  # never rounded up to the depth asked for
            remedy = "Ask for less depth than that." if reached else "Report the interval as open."
            if stopped or obstacle == _NO_SIMULATIONS:
                remedy = to_finish(best.curve.attrs.get("stop_reason", ""))
            warn(
                f"The curve of {name!r} is covered only {reached:.1f} of the {self.depth:g} log units "
                f"asked for, because {why}. {remedy}"
            )
        # The best-looking round can be the one whose chains all missed a mode.
        peaks = np.array([r.curve.mle for r in self.rounds if r is not best and not np.isnan(r.curve.mle)])
        if (stray := ~(best.curve.log_likelihood(peaks) > -_RULED_OUT)).any():
            warn(
                f"One round put the peak of {name!r} at {peaks[stray][0]:.4g}, which the final curve "
                "rules out, so the sampler may be missing a mode. Do not rely on this curve alone. Make the "
                "quantity's prior wide enough for both peaks, sample with pm.sample_smc (sample_smc_abc for a "
                "Simulator), and pass the trace to integrated_likelihood."
            )
