"""Draws from an emulator for the curve of a quantity, and the tilts that send the next simulations along curves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..integrators.interface import Draws, Pace, Posterior, Request
from ..integrators.tilted_draws import TiltedRounds
from ..integrators.tilting import Tilt
from ..problem.prior import Values
from ..problem.quantity import Quantity, quantities_at
from ..proposals.adaptive import LogFactor
from ..results.curve import IntegratedLikelihood, table_of
from ..thresholds import LARGEST_SECOND_GAP
from .checks import Evidence, gather_evidence
from .fitted import Emulator

_DRAWS, _MOST_STEPS = 3000, 2  # for the rough curve that says where the next simulations go
# The curve's ends need nearly as many simulations as its peak.
_PACE = Pace(power=0.2, error_goal=np.inf)
_SPARE_DEPTH = 1.0  # log units, as the rough curve can be so much too narrow
# Log units, that those draws reach with no tilt unless the prior holds them back. Rounds that are only widened then
# cover the curve.
_USUAL_REACH = 2.5
# Simulations go to within this share of the curve's range from a bound, and then ten times nearer for as long as the
# curve falls by so many log units on the way, up to so many times.
_NEXT_TO_BOUND, _FALL, _DECADES = 0.02, 0.3, 20
# Where the curve is high next to 0, the scale of the extra simulations there, and the distance within which they are
# even; as shares of its range. They take about a fifth of a round.
_NEAR_ZERO, _AT_ZERO = 0.04, 0.002
_FOR_TROUBLE = 4.0  # times as many simulations go where the check fails


@dataclass
class EmulatedPosterior(Posterior):
    """Draws with no tilt are the same for every quantity, and so may be `shared`."""

    emulator: Emulator
    quantities: list[Quantity]
    rng: Generator
    shared: Array | None = None
    pace: Pace = _PACE

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Draws:
        """Return a round."""
        x = self.shared
        if tilt is not None or x is None:
            x, _ = self.emulator.equal_draws(self.rng, draws, chains, self.on_values(tilt))
        return Draws(quantities_at(self.quantities, self.emulator.problem.prior, x), x, tilt)

    def on_values(self, tilt: Tilt | None) -> LogFactor | None:
        """Return the tilt as a function of the parameters."""
        return None if tilt is None else lambda values: tilt(self.quantities[0].evaluate(values))


class Focus:
    """Says where the next simulations go for these requests, each of which is for one quantity."""

    def __init__(self, requests: list[Request]) -> None:
        self.marginals = [one.marginal for one in requests]
        self.requests = [
            replace(one, depth=one.depth + _SPARE_DEPTH, draws=_DRAWS, chains=1) for one in requests
        ]
        self.tilts: dict[int, Tilt | None] | None = {0: None} if len(requests) == 1 else None

    def __call__(self, rough: Emulator, rng: Generator) -> list[LogFactor | None]:
        """Return tilts that spread simulations over the curves of a rough emulator. None stands for no tilt."""
        if self.tilts is None:
            shared = rough.equal_draws(rng, _DRAWS, 1)[0]
            self.tilts = {
                i: None for i in range(len(self.requests)) if self._falls_short(i, rough, rng, shared)
            }
        evidence = gather_evidence(rough, rng)
        factors = [self._follow(i, self.tilts, rough, evidence, rng) for i in self.tilts]
        return factors if len(self.requests) == 1 else [None, *filter(None, factors)]

    def _rounds(self, i: int, rough: Emulator, rng: Generator, shared: Array | None = None) -> TiltedRounds:
        posterior = EmulatedPosterior(rough, self.requests[i].quantities, rng, shared)
        return TiltedRounds(posterior, self.marginals[i], self.requests[i], lambda _: rng)

    def _falls_short(self, i: int, rough: Emulator, rng: Generator, shared: Array) -> bool:
        rounds = self._rounds(i, rough, rng, shared)
        try:
            rounds.sample(most=1)
        except ValueError:
            return False
        return rounds.rounds[0].depth < _USUAL_REACH and not table_of(rounds.rounds[0].curve).flat

    def _follow(
        self, i: int, tilts: dict[int, Tilt | None], rough: Emulator, evidence: Evidence, rng: Generator
    ) -> LogFactor | None:
        rounds = self._rounds(i, rough, rng)
        try:
            rounds.sample(tilts[i], _MOST_STEPS)
            tilts[i] = rounds.next_tilt()
        except ValueError:  # a rough curve may fail where the final one will not, and the tilt may be why
            tilts[i] = None
        if (tilt := tilts[i]) is None:
            return None
        quantities, curve = self.requests[i].quantities, rounds.rounds[-1].curve
        limits, near_zero = _worth_lifting(curve), _near_zero(curve, tilt)
        in_trouble = _in_trouble(evidence, quantities_at(quantities, rough.problem.prior, rough.x)[:, 0])

        def log_factor(values: Values) -> Array:
            psi = quantities[0].evaluate(values)
            return tilt(np.clip(psi, *limits)) + near_zero(psi) + np.log(_FOR_TROUBLE) * in_trouble(psi)

        return log_factor


def _in_trouble(evidence: Evidence, trained_at: Array) -> Callable[[Array], Array]:
    """Return a function that marks the values of the quantity at which the second estimate fails the emulator."""
    if (counts := evidence.second_estimate(trained_at)) is None:
        return np.zeros_like
    failed = counts.gaps > LARGEST_SECOND_GAP
    return lambda psi: failed[np.searchsorted(counts.edges, psi)]


def _near_zero(curve: IntegratedLikelihood, tilt: Tilt) -> Callable[[Array], Array]:
    """Return a tilt toward a bound at 0, unless `tilt` has one.

    A rate or a scale switches off there, and the curve can plunge within a stretch that even simulations would miss.
    """
    if curve.bounds[0] != 0 or tilt.scale.low == 0 or table_of(curve).discrete:
        return np.zeros_like
    return lambda psi: np.log1p(_NEAR_ZERO / (np.abs(psi) / curve.trusted_range[1] + _AT_ZERO))


def _worth_lifting(curve: IntegratedLikelihood) -> tuple[float, float]:
    """Return the limits beyond which a tilt is held level.

    It spreads draws evenly over the log of the distance from a bound. Unless the curve falls steadily on that scale,
    most of a round would then be simulated at what is in effect one value.
    """
    (low, high), limits = curve.trusted_range, []
    for bound, inward in zip(curve.bounds, (1, -1), strict=True):
        places = bound + inward * _NEXT_TO_BOUND * (high - low) / 10.0 ** np.arange(_DECADES)
        falls = -np.diff(curve.log_likelihood(places.clip(low, high))) > _FALL
        limits.append(places[np.argmin(np.r_[falls, False])])
    return limits[0], limits[1]
