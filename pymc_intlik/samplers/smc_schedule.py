"""How far SMC lowers the tolerance, or raises the likelihood's power, from one stage to the next."""

import numpy as np
from scipy import optimize

from .._utils.weights import effective_size
from .engine.particles import Particles

SURVIVAL = 1 / 3  # of the effective size, from one stage's target to the next; tuned
_POWER_STRETCH, _TOLERANCE_STRETCH = 0.7, 0.5  # of that, at which it is cheaper to jump to the end; tuned
_TRUNCATED = 6  # heaviest weights that are made equal, as the next proposal will not repeat them
_NEAREST = 30  # distances from which their lower tail is extrapolated
# A forecast can stop a run, so it errs low: its two exponents are discounted, and it has a limit.
_DIMENSION_DISCOUNT, _STAGES_DISCOUNT, _LEAST_SHARE, _MOST_STAGES = 0.6, 0.7, 1e-6, 30


def truncate(weights: np.ndarray) -> np.ndarray:
    """Cap the heaviest weights."""
    return np.minimum(weights, np.sort(weights)[-min(len(weights), _TRUNCATED)])


def next_power(particles: Particles, power: float, survival: float) -> float:
    """Raise the power as far as keeps that share of the effective size."""

    def size(log_power: float) -> float:
        return effective_size(particles.weights(np.exp(log_power)))

    lowest = np.log(max(power, 1e-300))
    wanted = survival * size(lowest)
    if size(0.0) >= _POWER_STRETCH * wanted:
        return 1.0
    return float(np.exp(optimize.bisect(lambda log_power: size(log_power) - wanted, lowest, 0.0, xtol=1e-9)))


def next_tolerance(particles: Particles, power: float, survival: float, floor: float, is_open: bool) -> float:
    """Lower the tolerance as far as keeps that share of the effective size, and at least one notch."""
    order = np.argsort(particles.distance, kind="stable")
    distance, weights = particles.distance[order], truncate(particles.weights(power))[order]
    sizes = np.cumsum(weights) ** 2 / np.maximum(np.cumsum(weights**2), 1e-300)
    within = np.searchsorted(distance, floor, "right")
    if within and sizes[within - 1] >= _TOLERANCE_STRETCH * survival * sizes[-1]:
        return floor
    tolerance = distance[np.argmax(sizes >= survival * sizes[-1])]
    top = distance[-1] - 1e-9 * abs(distance[-1])
    if tolerance >= top:  # discrete data: most draws share the largest distance
        below = distance[distance < top]
        tolerance = below[-1] if below.size else (top if top > 0 or not is_open else distance[-1])
    return float(max(tolerance, floor))


def remaining_factor(distance: np.ndarray, wanted: float, last_power: float, power: float) -> float:
    """Forecast how many times dearer a draw will be at the end, from the last stage's distances."""
    factor = max(1, SURVIVAL / _share_within(distance, wanted))
    if 0 < last_power < power < 1:
        stages_left = np.log(power) / np.log(last_power / power)
        factor /= SURVIVAL ** min(_STAGES_DISCOUNT * stages_left, _MOST_STAGES)
    return factor


def _share_within(distance: np.ndarray, wanted: float) -> float:
    """Estimate, generously, the share of simulations like these that would come within a tolerance."""
    within, nearest = np.count_nonzero(distance <= wanted), np.unique(np.sort(distance)[:_NEAREST])
    upper_limit = (within + 3) / len(distance)  # the rule of three
    if within or len(nearest) < _NEAREST or nearest[0] <= 0:
        return upper_limit  # ties mean discrete data, which may yet match exactly
    # The share within a small distance grows as its power, the dimension; this is Hill's estimate of it.
    dimension = -1 / np.log(nearest[:-1] / nearest[-1]).mean()
    extrapolated = _NEAREST / len(distance) * (wanted / nearest[-1]) ** (_DIMENSION_DISCOUNT * dimension)
    return min(upper_limit, max(extrapolated, _LEAST_SHARE))
