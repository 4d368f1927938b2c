"""Adaptive importance sampling from the prior times a function that is cheap to evaluate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from .._utils.numerics import effective_size, normalise, resample
from .._utils.validation import Array
from ..problem.prior import Prior, Values
from .fitting import fit_proposal
from .proposal import Proposal, propose_possible

LogFactor = Callable[[Values], Array]

_TRIAL_DRAWS = 3000  # in a step of the adaptation
_GOOD_SHARE, _LEAST_GAIN = 0.25, 1.2  # effective share that ends it, and the gain that is worth another step
_MOST_STEPS = 12  # each can narrow a volume tenfold or more
_FITTED_DRAWS = 200  # effective ones; heavier weights are flattened, so that no mode is dropped by chance
_MOST_NUMBERS = 2**20  # in one batch
# Known draws that are looked at, and how many of them must have how many times the usual weight to show a missed mode.
_CHECKED, _FEWEST_MISSED, _MISSED = 1500, 3, 100.0
_MOST_REPAIRS = 3  # each adds the modes that the last left out
_LOWEST_SHARE = 0.01  # effective, below which more proposals cost too much


@dataclass
class Weighted:
    """Draws, the log of the factor at each, their weights, and the proposal that made them."""

    x: Array
    log_factor: Array
    log_weights: Array
    proposal: Proposal | None

    @property
    def weights(self) -> Array:
        """Normalised weights."""
        return normalise(self.log_weights)

    @property
    def size(self) -> float:
        """The effective number of draws."""
        return effective_size(self.weights)

    def resampled(self, rng: Generator, n: int) -> Array:
        """Return `n` equally weighted draws, if there are any."""
        return self.x[resample(rng, self.weights, n)] if len(self.x) else self.x


def weighted_draws(
    prior: Prior, log_factor: LogFactor, proposal: Proposal | None, rng: Generator, wanted: int, known: Array
) -> Weighted:
    """Adapt a proposal, then draw until the sample is worth `wanted` or has cost too much.

    `known` are draws at which the factor is not zero, to start from if the proposal finds none, and to see
    that it has all their modes.
    """
    best = sample = _batch(prior, log_factor, proposal, rng, _TRIAL_DRAWS)
    for step in range(_MOST_STEPS):
        if best.size >= _GOOD_SHARE * _TRIAL_DRAWS:
            break
        if len(sample.x) >= min(_FITTED_DRAWS, len(known)) and len(sample.x):
            proposal = fit_proposal(prior, sample.x, _flattened(sample.log_weights), rng, sample.log_factor)
        elif len(known):
            proposal = fit_proposal(prior, known, np.full(len(known), 1 / len(known)), rng)
        sample = _batch(prior, log_factor, proposal, rng, _TRIAL_DRAWS)
        settled = step > 0 and best.size > _FITTED_DRAWS and sample.size < _LEAST_GAIN * best.size
        best = max(best, sample, key=lambda one: one.size)
        if settled:
            break

    best = _covering(prior, log_factor, best, known[:: len(known) // _CHECKED + 1], rng)

    # The trial sample was chosen for its even weights, so it is not a fair one.
    parts, spent, most = list[Weighted](), 0, max(wanted, _TRIAL_DRAWS) / _LOWEST_SHARE
    size, rate = 0.0, max(best.size, 1) / _TRIAL_DRAWS
    while size < wanted and spent < most:
        n = int(np.clip(1.1 * (wanted - size) / rate, 256, max(_MOST_NUMBERS // prior.size, 256)))
        parts.append(_batch(prior, log_factor, best.proposal, rng, n))
        spent += n
        size = effective_size(normalise(np.concatenate([part.log_weights for part in parts])))
        rate = max(size, 1) / spent
    fields = [[part.x, part.log_factor, part.log_weights] for part in parts]
    x, log_factors, log_weights = (np.concatenate(field) for field in zip(*fields, strict=True))
    return Weighted(x, log_factors, log_weights, best.proposal)


def _covering(
    prior: Prior, log_factor: LogFactor, sample: Weighted, known: Array, rng: Generator
) -> Weighted:
    """Return a sample whose proposal also reaches the `known` draws that matter.

    A proposal that has dropped a mode has the most even weights of all, as it never goes there.
    """
    if sample.proposal is None or not len(known) or not len(sample.x):
        return sample
    values = prior.unflatten(known)
    factors, u = log_factor(values), prior.to_free(values, rng)
    for _ in range(_MOST_REPAIRS):
        if sample.proposal is None or not len(sample.x):
            break
        usual = np.quantile(sample.log_weights, 0.5, weights=sample.weights, method="inverted_cdf")
        missed = factors + sample.proposal.log_weight(prior, values, u) > usual + np.log(_MISSED)
        if missed.sum() < _FEWEST_MISSED:
            break
        weights = np.r_[_flattened(sample.log_weights), _flattened(factors[missed])] / 2
        proposal = fit_proposal(prior, np.vstack([sample.x, known[missed]]), weights, rng)
        sample = _batch(prior, log_factor, proposal, rng, _TRIAL_DRAWS)
    return sample


def _batch(
    prior: Prior, log_factor: LogFactor, proposal: Proposal | None, rng: Generator, n: int
) -> Weighted:
    values, u = propose_possible(prior, proposal, rng, n)
    factors = log_factor(values) if len(u) else np.empty(0)
    log_weights = factors if proposal is None else factors + proposal.log_weight(prior, values, u)
    possible = np.isfinite(log_weights)
    return Weighted(prior.flatten(values)[possible], factors[possible], log_weights[possible], proposal)


def _flattened(log_weights: Array) -> Array:
    power = 1.0
    while effective_size(normalise(power * log_weights)) < min(_FITTED_DRAWS, len(log_weights) / 2):
        power *= 0.7
    return normalise(power * log_weights)
