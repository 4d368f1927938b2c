"""The emulator's surrogate: polynomials and networks, in shares that follow their scores on held-out simulations.

Polynomials are quicker, and more precise where they fit. So one network is trained briefly, as a probe, and an
ensemble only if that finds something which they have missed. Either way, the two disagree by an amount that shows the
error of their forms.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.validation import Array
from .chain import Chain, Reach
from .ensemble import Examples, Member, fit_ensemble, fit_probe, is_clear
from .polynomial import Term
from .response import Outcomes
from .surrogate import REPLICATES, Surrogate

FEWEST_FOR_NETWORKS = 300  # simulations; with fewer, too few are held out to judge one by
_MEMBERS = 4
# An ensemble is trained if a probe earns this share in a mixture with the chain, and raises the log likelihood of the
# held-out simulations by this much, as chance does once in a hundred times.
_SHARE_FOR_ENSEMBLE, _EVIDENCE_FOR_ENSEMBLE = 0.2, 2.7
# Log units for each simulation, for a probe to steer a round. A rough fit's normal errors alone cost it some.
_WORTH_STEERING = 0.2
_EVEN = 0.02  # log units for each simulation, by which a single network is behind its own ensemble
_CHANCE_Z = 1.5  # standard errors; with fewer, simple problems get false warnings at 2,000 simulations
_LEAST_SHARE = 0.1  # a law with less is not worth evaluating
# Log units by which the lesser law may move the other at one case, or one case may count. Beyond that one is wrong.
_FURTHEST = 3.0
# The leverage, over that of the outermost simulation, from which the chain may be at most so far above the networks.
_OUTSKIRTS, _VETO = 0.2, 5.0
_SHARES = np.linspace(0, 1, 21)  # that are tried

# The variables and summaries of some simulations that lie outside the region, if there are any.
Outside = Callable[[], tuple[Array, Array] | None]


@dataclass
class Blend(Surrogate):
    """Its log density is a weighted mean of the chain's and the members', which share their scales and cells."""

    chain: Chain
    members: list[Member]
    share: float  # of the networks
    blame: float  # the share of the squared gap between the two that is the blend's own error
    reach: Reach  # of the networks, which have also seen simulations outside the region
    noise: Array  # standard normal values for each replicate, with a row for each member and one for the gap
    held_out: Array = field(default_factory=lambda: np.empty(0))
    is_irregular: bool = False

    def _outcomes(self, summaries: Array, cases: int) -> Outcomes:
        seen = Outcomes.of(self.chain.responses, np.atleast_2d(summaries))
        return seen if summaries.ndim == 2 else seen[np.zeros(cases, int)]

    def _by_member(self, variables: Array, summaries: Array) -> Array:
        seen, single = self._outcomes(summaries, variables.shape[1]), variables.astype("float32")
        return np.array([one.log_density(single, seen) for one in self.members]) + self.chain.log_success(
            variables
        )

    def wide_log_density(self, variables: Array, summaries: Array) -> Array:
        """Ask the networks alone."""
        total, inside = np.full(variables.shape[1], -np.inf), self.reach.allows(variables)
        if inside.any():
            own = summaries if summaries.ndim == 1 else summaries[inside]
            total[inside] = self._by_member(variables[:, inside], own).mean(axis=0)
        return np.where(np.isnan(total), -np.inf, total)

    def log_density(self, variables: Array, summaries: Array) -> Array:
        """Move the log density of the law that has the larger share toward the other's."""
        laws = [self.chain.log_density, self.wide_log_density]
        first, second = laws[::-1] if self.share > 0.5 else laws
        leading, weight = first(variables, summaries), min(self.share, 1 - self.share)
        if weight:
            return leading + weight * _gap(second(variables, summaries), leading, _FURTHEST / weight)
        if not self.share and self.chain.reach is not None:
            # At the edge of its simulations a polynomial can turn back and make up a mode. A network goes straight on.
            edge = np.isfinite(leading) & (self.chain.reach.leverage(variables) > _OUTSKIRTS)
            own = summaries if summaries.ndim == 1 else summaries[edge]
            limit = second(variables[:, edge], own) + _VETO
            leading[edge] = np.minimum(leading[edge], np.where(np.isfinite(limit), limit, np.inf))
        return leading

    def log_density_errors(self, variables: Array, summaries: Array) -> Array:
        """Add the chain's error, the spread among the members, and the gap between the two laws."""
        logs = self._by_member(variables, summaries)
        networks = logs.mean(axis=0)
        errors = self.share * (_gap(logs, networks).T @ self.noise[:-1]) / np.sqrt(max(len(logs) - 1, 1))
        if self.share < 1:
            gap = _gap(networks, self.chain.log_density(variables, summaries))
            errors += np.sqrt(self.blame) * np.outer(gap, self.noise[-1])
            errors += (1 - self.share) * self.chain.log_density_errors(variables, summaries)
        return errors

    def simulate(self, variables: Array, rng: Generator) -> Array:
        """Draw each case from the chain or from a member, which is the blend but for the square of their gaps."""
        count, cases = len(self.members), variables.shape[1]
        source = rng.choice(count + 1, cases, p=[*[self.share / count] * count, 1 - self.share])
        summaries = np.full((cases, len(self.chain.links)), np.nan)
        summaries[source == count] = self.chain.simulate(variables[:, source == count], rng)
        succeeds = -rng.standard_exponential(cases) < self.chain.log_success(variables)
        for i, member in enumerate(self.members):
            if (own := succeeds & (source == i)).any():
                drawn = member.simulate(variables[:, own], self.chain.responses, rng)
                summaries[own] = np.where(np.isnan(self.standardised(drawn)), np.nan, drawn)
        return summaries

    def standardised(self, summaries: Array) -> Array:
        """Use the scales that both laws have."""
        return self.chain.standardised(summaries)

    def normal_scores(self, variables: Array, summaries: Array) -> Array:
        """Ask the law that has the larger share."""
        if self.share <= 0.5:
            return self.chain.normal_scores(variables, summaries)
        seen = self._outcomes(summaries, variables.shape[1])
        return self.members[0].normal_scores(variables, seen, np.full(seen.y.shape, 0.5))

    def lacks_noise(self, variables: Array, summaries: Array) -> Array:
        """Ask the chain, as a network never gets so precise."""
        return self.chain.lacks_noise(variables, summaries)

    def extrapolated(self, variables: Array) -> Array:
        """Go by the simulations in the region."""
        return self.chain.extrapolated(variables)


def _gap(first: Array, second: Array, furthest: float = _FURTHEST) -> Array:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(first - second).clip(-furthest, furthest)


def blended(
    chain: Chain,
    variables: Array,
    summaries: Array,
    succeeded: Array,
    outside: Outside,
    rng: Generator,
    rough: bool,
) -> Surrogate:
    """Add networks to a `chain` that has been fitted to these simulations."""
    rows = np.flatnonzero(succeeded)
    if not chain.links or len(rows) < FEWEST_FOR_NETWORKS:
        return chain
    known, seen = variables[:, rows], summaries[rows]
    if (more := outside()) is not None:
        known, seen = np.hstack([known, more[0]]), np.vstack([seen, more[1]])
    examples = Examples(known, Outcomes.of(chain.responses, seen), len(rows))

    def gains(members: list[Member]) -> Array:
        return np.concatenate(
            [_gap(one.held_out_logs(examples), chain.scores[rows[one.held]]) for one in members]
        )

    members = [fit_probe(examples, rng)]
    pooled, gain = _best_pool(gains(members))
    share = float(rough and gain.mean() > _WORTH_STEERING and is_clear(gain))
    if share:
        members = [fit_probe(examples, rng, longer=True)]
    if not rough and pooled >= _SHARE_FOR_ENSEMBLE and gain.sum() > _EVIDENCE_FOR_ENSEMBLE:
        members = fit_ensemble(examples, rng, _MEMBERS)
        on_the_chain = gains(members)
        share = _share_of(on_the_chain)
        pooled, gain = _best_pool(on_the_chain)
    # Chance alone gives a poor network some share in the pool, so that is lowered by its standard errors.
    z = np.sqrt(2 * gain.sum())
    blame = share * (1 - share) if share else pooled * (1 - _CHANCE_Z / max(z, _CHANCE_Z))

    linear: list[Term] = [(variable,) for variable in range(len(variables))]
    if share:  # the networks use every variable
        chain = replace(chain, reach=Reach.fit([*chain.terms(), linear], variables))
    reach, noise = (
        Reach.fit([linear], np.hstack([variables, known])),
        rng.normal(size=(len(members) + 1, REPLICATES)),
    )
    held_out = chain.held_out.copy()
    if share > 0.5 and not rough:
        held_out[0] = np.nan
        for one in members:
            held_out[0, rows[one.held]] = one.held_out_scores(examples, rng)
    is_irregular = bool(gain.sum() > _EVIDENCE_FOR_ENSEMBLE)
    return Blend(chain, members, share, blame, reach, noise, held_out, is_irregular)


def _best_pool(gains: Array) -> tuple[float, Array]:
    """Return the networks' share in the mixture of both densities that scores best, and its gains on the chain.

    If their errors are independent, that share is the chain's part of the squared gap between them.
    """
    pooled = np.log1p(np.outer(_SHARES, np.expm1(gains)))
    best = np.argmax(pooled.mean(axis=1))
    return float(_SHARES[best]), pooled[best]


def _share_of(gains: Array) -> float:
    """Give the networks all or nothing if they are clearly ahead or behind, and otherwise a part."""
    share = float(special.expit((gains.mean() + _EVEN) / (_EVEN + gains.std() / np.sqrt(len(gains)))))
    return round(share) if min(share, 1 - share) < _LEAST_SHARE else share
