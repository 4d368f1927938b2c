"""The integral at each value of the quantity, by importance sampling around its modes.

Every value uses the same random numbers, so most of the error is shared and cancels out of the curve.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.numerics import effective_size, normalise, resample
from .._utils.validation import Array
from .._utils.versions import pareto_k
from ..proposals.mixture import Mixture, degrees_of_freedom
from ..thresholds import LARGEST_K, LEAST_EFFECTIVE_SHARE, UNEVEN_WEIGHT
from .integral import Integral, Summit

BLOCKS = 50  # of draws, whose spread gives the error to 10%
_PILOT_DRAWS, _ADAPTATIONS = 1000, 2  # that move a proposal from the mode to the mean and covariance
_LAPLACE_DRAWS = 10  # per coordinate, that Laplace's covariance is worth beside the pilot's
_LEAST_SHARE = 0.02  # of the draws, for a light mode
_HEAVY = 10.0  # times the weight at the mode, where the draws begin to miss the mass
# More would fill the memory; the stated error is that of those taken.
_MOST_DRAWS, _MOST_NUMBERS = 10**6, 10**7
_CHUNK = 2**15  # draws that are weighed at once

# Standard deviations to each window, and its width as a share of that.
_DISTANCES, _WINDOW = (5, 10, 20, 40), 0.25
_LEAST_MASS = 9.0  # log units below the main mode's, where a part is lost in the error of sampling
_MOST_COORDINATES = 15  # with more, the search costs more than the draws
_MOST_PARTS = 8  # at one value of the quantity


@dataclass
class RandomNumbers:
    """Standard Student-t points, and a uniform for each that picks its mode."""

    points: Array
    uniforms: Array

    @classmethod
    def draw(cls, rng: Generator, n: int, d: int) -> "RandomNumbers":
        """Return `n` of them."""
        dof = degrees_of_freedom(d)
        radii = np.sqrt(dof / rng.chisquare(dof, (n, 1)))
        return cls(radii * rng.standard_normal((n, d)), rng.random(n))

    def chunks(self) -> list["RandomNumbers"]:
        """Split them into pieces whose draws take little memory."""
        cuts = range(_CHUNK, len(self.uniforms), _CHUNK)
        return list(map(RandomNumbers, np.split(self.points, cuts), np.split(self.uniforms, cuts)))


@dataclass
class NodeEstimate:
    """The log integral at one value, the loadings of its error, and the Pareto shape of uneven weights."""

    value: float
    noise: Array
    k: float = 0.0
    effective_share: float = 1.0

    @property
    def trusted(self) -> bool:
        """Whether the weights are even enough for the value and its error to hold."""
        return self.effective_share >= LEAST_EFFECTIVE_SHARE and self.k <= LARGEST_K


def estimate_from(log_weights: Array, blocks: int) -> NodeEstimate:
    """Return the mean weight, with its error from the spread of so many blocks."""
    noise, n = np.zeros(BLOCKS), len(log_weights)
    if not np.isfinite(log_weights).any():
        return NodeEstimate(np.nan, noise, effective_share=0)
    weights = normalise(log_weights)
    noise[:blocks] = (blocks * weights.reshape(blocks, -1).sum(axis=1) - 1) / np.sqrt(blocks * (blocks - 1))
    k = pareto_k(log_weights[np.isfinite(log_weights)]) if weights.max() * n > UNEVEN_WEIGHT else 0.0
    return NodeEstimate(special.logsumexp(log_weights), noise, k, effective_size(weights) / n)


class ImportanceSampler:
    """Estimates an integral from so many `draws` at each value, with Laplace's proposal or one that is adapted."""

    def __init__(self, integral: Integral, rng: Generator, draws: int, adapt: bool) -> None:
        self.integral, self.adapt, d = integral, adapt, len(integral.columns)
        self.draws = BLOCKS * int(np.ceil(min(draws, _MOST_DRAWS, _MOST_NUMBERS / max(d, 1)) / BLOCKS))
        self.numbers, self.pilot = (RandomNumbers.draw(rng, n, d) for n in (self.draws, _PILOT_DRAWS))
        self.estimates: dict[float, NodeEstimate] = {}
        self.fitted: dict[float, Mixture] = {}
        self.shoulders: dict[float, list[Summit]] = {}

    @property
    def has_draws(self) -> bool:
        """Whether there is anything to integrate over."""
        return len(self.integral.columns) > 0

    def with_fewer(self, draws: int) -> "ImportanceSampler":
        """Return a sampler that takes only the first of the draws, and shares the work of adapting."""
        fewer, n = copy(self), BLOCKS * int(np.ceil(draws / BLOCKS))
        fewer.numbers = RandomNumbers(self.numbers.points[:n], self.numbers.uniforms[:n])
        fewer.draws, fewer.estimates = len(fewer.numbers.uniforms), {}
        return fewer

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """Return the log integrals and their noise, with NaN where they cannot be trusted."""
        values, noise = self.integral.rough(t), np.zeros((len(t), BLOCKS))
        rows = np.flatnonzero(np.isfinite(values) & self.has_draws)
        if self.adapt:
            self.has_shoulders(t[rows])  # which are found faster together
        for i in rows:
            if t[i] not in self.estimates:
                self.estimates[t[i]] = self._estimate(t[i])
            found = self.estimates[t[i]]
            values[i], noise[i] = found.value if found.trusted else np.nan, found.noise
        return values, noise

    def conditional_draws(self, t: float, n: int, rng: Generator) -> Array:
        """Return `n` equally weighted points at a value where the modes are known."""
        proposal = self.proposal(t)
        log_weights, x, _ = self._weigh(t, proposal, self.numbers)
        rows = rng.permutation(resample(rng, normalise(log_weights), n))
        return self.integral.points(self.integral.modes[t][0].u, x[rows], np.array(t))[0]

    def has_shoulders(self, t: Array) -> bool:
        """Tell whether Laplace's proposal misses some of the mass at any of these values, whose modes are known."""
        new = [value for value in t if value not in self.shoulders]
        self.shoulders |= find_shoulders(self.integral, new, self._is_missed)
        return any(self.shoulders[value] for value in t)

    def _is_missed(self, part: Summit) -> bool:
        """Compare the weight at the part with that at the main mode, leaving out the quantity's slope."""
        modes = self.integral.important_modes(part.t)
        proposal, u = self._around(modes), np.array([part.u, modes[0].u])
        logs = proposal.log_density(u[:, self.integral.columns])
        return bool((part.height - logs[0]) - (modes[0].height - logs[1]) > np.log(_HEAVY))

    def _around(self, parts: list[Summit]) -> Mixture:
        """Return a Student-t for each mode or shoulder, which has the covariance of Laplace's approximation."""
        shares = _shares(normalise(np.array([part.log_mass for part in parts])))
        means = np.array([part.u[self.integral.columns] for part in parts])
        dof = degrees_of_freedom(len(parts[0].root))
        # Triangular factors are as alike at neighbouring values as the covariances are.
        factors = np.sqrt((dof - 2) / dof) * _triangular(np.array([part.root for part in parts]))
        return Mixture.of(shares, means, factors, dof)

    def proposal(self, t: float) -> Mixture:
        """Return the proposal at a value where the modes are known."""
        return self._fitted(t) if self.adapt else self._around(self.integral.important_modes(t))

    def _fitted(self, t: float) -> Mixture:
        """Return a proposal for the modes and their shoulders, adapted to the pilot draws."""
        if t not in self.fitted:
            self.has_shoulders(np.array([t]))
            proposal = self._around(self.integral.important_modes(t) + self.shoulders[t])
            for _ in range(_ADAPTATIONS):
                proposal = _adapted(proposal, *self._weigh(t, proposal, self.pilot))
            self.fitted[t] = proposal
        return self.fitted[t]

    def _estimate(self, t: float) -> NodeEstimate:
        found = self._estimate_with(t, self.proposal(t))
        return found if found.trusted or self.adapt else self._estimate_with(t, self._fitted(t))

    def _estimate_with(self, t: float, proposal: Mixture) -> NodeEstimate:
        log_weights = np.concatenate([self._weigh(t, proposal, chunk)[0] for chunk in self.numbers.chunks()])
        return estimate_from(log_weights, BLOCKS)

    def _weigh(self, t: float, proposal: Mixture, numbers: RandomNumbers) -> tuple[Array, Array, Array]:
        """Return the log weights of the draws, the draws, and each mode's share in each."""
        x = proposal.place(numbers.points, numbers.uniforms)
        parts = proposal.log_parts(proposal.squares(x))
        total = np.logaddexp.reduce(parts)
        logs = self.integral.log_integrand(self.integral.modes[t][0].u, x, np.array(t))
        return logs - total, x, np.exp(parts - total)


def _shares(masses: Array) -> Array:
    # Any shares give the same integral, as the weights are computed from them.
    return (masses + _LEAST_SHARE) / np.sum(masses + _LEAST_SHARE)


def _triangular(root: Array) -> Array:
    """Return the Cholesky factor of each `root @ root.T` without forming that, which would lose a narrow direction."""
    lower = np.linalg.qr(root.mT, mode="r").mT
    return lower * np.sign(np.diagonal(lower, axis1=1, axis2=2))[:, None]


def _adapted(proposal: Mixture, log_weights: Array, x: Array, membership: Array) -> Mixture:
    """Move each mode's proposal toward the weighted mean and covariance of its draws."""
    if not np.isfinite(log_weights).any():
        return proposal
    weights, d, dof = normalise(log_weights) * membership, x.shape[1], proposal.dof
    means, factors, whitened = proposal.means.copy(), proposal.factors.copy(), proposal.whitened(x).mT
    for i in np.flatnonzero(weights.sum(axis=1) > 0):
        own = weights[i] / weights[i].sum()
        size, mean = effective_size(own), own @ whitened[i]
        gaps, trust = whitened[i] - mean, size / (size + _LAPLACE_DRAWS * d)
        scatter = (dof - 2) / dof * (gaps.T * own) @ gaps  # that gives a Student-t their covariance
        means[i] += factors[i] @ mean * size / (size + d)
        factors[i] = factors[i] @ np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(d))
    return Mixture.of(_shares(weights.sum(axis=1)), means, factors, dof)


def find_shoulders(
    integral: Integral, t: list[float], is_missed: Callable[[Summit], bool]
) -> dict[float, list[Summit]]:
    """Return the heaviest parts at each of `t` that the draws would miss. A ridge is followed while it has such.

    A shoulder is mass along a ridge from a mode, too far out for a proposal around the mode to reach. A climb is
    drawn out along one coordinate by a normal window, while the others follow the ridge however it bends. Laplace's
    approximation where it ends describes that part of the density.
    """
    found: dict[float, list[Summit]] = {value: [] for value in t}
    columns, d = integral.columns, len(integral.columns)
    directions = np.vstack([np.eye(d), -np.eye(d)]) if d <= _MOST_COORDINATES else np.empty((0, d))
    ridges = [
        (mode, mode, way) for value in t for mode in integral.important_modes(value) for way in directions
    ]
    for distance in _DISTANCES:
        if not ridges:
            break
        modes, lasts, ways = zip(*ridges, strict=True)
        moves = distance * np.array(ways) * np.linalg.norm([mode.root for mode in modes], axis=2)
        window = (
            np.array([mode.u[columns] for mode in modes]) + moves,
            np.where(moves, (_WINDOW * moves) ** -2, 0),
        )
        starts, at, roots = map(np.array, zip(*[(last.u, last.t, last.root) for last in lasts], strict=True))
        u, masses, climbs = integral.climb(starts, at, roots, window)
        ridges = []
        for i in np.flatnonzero(climbs.peaked):
            end = Summit(at[i], u[i], climbs.height[i], climbs.root[i], masses[i], settled=True, peaked=True)
            if end.log_mass > integral.modes[end.t][0].log_mass - _LEAST_MASS and is_missed(end):
                found[end.t].append(end)
                ridges.append((modes[i], end, ways[i]))
    return {
        value: sorted(parts, key=lambda part: -part.log_mass)[:_MOST_PARTS] for value, parts in found.items()
    }
