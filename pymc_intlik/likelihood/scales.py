"""The monotone scale on which the log likelihood is closest to a parabola, and bins along it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .inputs import Array, Bounds
from .local import Counts, fit_locally, powers, triweight
from .measures import Density, Sample

# The deviance by which a scale must beat the quantity's own. One that greatly stretches an end must do
# so twice over, because that costs precision there, and a curve cannot be carried to a pole.
_MARGIN = 3.0


@dataclass(frozen=True)
class Scale:
    """A rising map of the quantity.

    It is the log, or a `power`, of the distance from `low`, from `high` or from both. With neither, it
    is the standardised quantity, or its asinh if `width` is finite.
    """

    centre: float
    spread: float
    low: float = -np.inf
    high: float = np.inf
    power: float = 0.0
    width: float = np.inf

    def __call__(self, x: Array) -> Array:
        """Map values of the quantity to the scale."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if np.isinf(self.low) and np.isinf(self.high):
                z = (x - self.centre) / self.spread
                return np.arcsinh(z / self.width) if np.isfinite(self.width) else z
            above = self._stretch(x - self.low) if np.isfinite(self.low) else 0
            below = self._stretch(self.high - x) if np.isfinite(self.high) else 0
            return np.asarray(above - below)

    def inverse(self, t: Array) -> Array:
        """Map the scale back to values of the quantity."""
        if np.isinf(self.low) and np.isinf(self.high):
            return self.centre + self.spread * (np.sinh(t) * self.width if np.isfinite(self.width) else t)
        if np.isfinite(self.low) and np.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(t)
        end, sign = (self.low, 1) if np.isfinite(self.low) else (self.high, -1)
        distance = np.maximum(sign * t, 0) ** (1 / self.power) if self.power else np.exp(sign * t)
        return end + sign * self.spread * distance

    def log_slope(self, x: Array) -> Array:
        """Return the log of the derivative of a scale that has no `power`."""
        if np.isfinite(self.low) or np.isfinite(self.high):
            with np.errstate(divide="ignore"):
                return np.log(1 / (x - self.low) + 1 / (self.high - x))
        if np.isfinite(self.width):
            return -np.log(np.hypot(self.width * self.spread, x - self.centre))
        return np.full_like(x, -np.log(self.spread))

    def _stretch(self, distance: Array) -> Array:
        return (
            (distance / self.spread) ** self.power if self.power else np.log(distance) - np.log(self.spread)
        )


def pole_choices(ends: Bounds, poles: Bounds) -> list[Bounds]:
    """List the one or two poles that a log or logit scale could measure from."""
    # Seen from far away, the range between the ends is linear anyway, and then lost to rounding.
    reach = 1e3 * (ends[1] - ends[0])
    low = poles[0] if ends[0] - poles[0] < reach else -np.inf
    high = poles[1] if poles[1] - ends[1] < reach else np.inf
    choices = dict.fromkeys([(low, np.inf), (-np.inf, high), (low, high)])
    return [choice for choice in choices if np.isfinite(choice).any()]


def candidate_scales(posterior: Sample, ends: Bounds, poles: Bounds) -> list[tuple[Scale, float]]:
    """List scales that are finite between `ends`, each with its handicap; the quantity's own is first."""
    levels = posterior.quantile([0.02, 0.25, 0.5, 0.75, 0.98])
    centre, spread = levels[2], (levels[3] - levels[1]) / 1.35
    found = [(Scale(centre, spread), 0.0)]
    found += [(Scale(centre, spread, width=width), _MARGIN) for width in (0.5, 1, 2.5)]
    for near, far, cost in ((0, 4, 2 * _MARGIN), (2, 2, _MARGIN), (4, 0, _MARGIN)):
        found.append((Scale(centre, spread, low=ends[0] - (levels[near] - ends[0])), cost))
        found.append((Scale(centre, spread, high=ends[1] + (ends[1] - levels[far])), cost))
    for low, high in pole_choices(ends, poles):
        found.append((Scale(centre, spread, low, high), 2 * _MARGIN))
        if np.isfinite(low) != np.isfinite(high):
            # Likelihoods of counts and of variances are nearly parabolic in these.
            found += [(Scale(centre, spread, low, high, power), 2 * _MARGIN) for power in (0.15, 1 / 3)]
    return [(scale, cost) for scale, cost in found if np.all(np.abs(scale(np.array(ends))) < 1e30)]


def rank_scales(
    posterior: Sample, prior: Sample | Density, ends: Bounds, poles: Bounds, rough: bool
) -> list[tuple[Scale, float]]:
    """Order the scales by how well a stiff local polynomial fits on each, unless the curve is `rough`."""
    scales, costs = zip(*candidate_scales(posterior, ends, poles), strict=True)
    reach = -special.ndtri(min(3 / len(posterior.values), 0.1))
    inner = posterior.quantile(special.ndtr(np.linspace(-reach, reach, 23)))
    edges = np.unique(np.clip(np.concatenate([ends, inner]), *ends))
    above, below = posterior.binned(edges), prior.binned(edges)
    counts, size = Counts.of(above, below), len(edges) - 1
    position = np.array([scale(above.centre) + scale(below.centre) for scale in scales])
    index = np.arange(size)
    kernel = np.tile(triweight(((index[:, None] - index) / (0.7 * size)) ** 2), (len(scales), 1))
    offsets = (position[:, None, :] - position[:, :, None]).reshape(-1, size)
    coefficients, _ = fit_locally(counts, powers(offsets, kernel, 2), kernel)
    deviance = counts.deviance(coefficients[:, 0].reshape(-1, size)).sum(axis=1)
    if rough or deviance.min() > 3 * size:
        # No scale fits, as with several modes. Narrow windows will do the work, on whichever scale
        # crowds the draws least.
        widths = np.array([np.diff(scale(edges)) for scale in scales])
        deviance = -30 * np.mean(
            np.log(np.maximum(widths, 1e-300) / widths.sum(axis=1, keepdims=True)), axis=1
        )
    return [(scales[i], costs[i]) for i in np.argsort(deviance + costs)]


def lay_bins(posterior: Sample, scale: Scale, ends: Bounds, size: int) -> Array:
    """Return bin edges that are close where draws are dense and widen gradually into tails and gaps.

    Bandwidths are counted in bins, so this is also what adapts them to the local amount of data.
    """
    low, high = scale(np.array(ends))
    probability = np.linspace(0, 1, 4 * size)
    quantiles = np.clip(scale(np.clip(posterior.quantile(probability), *ends)), low, high)
    quantiles[[0, -1]] = low, high
    progress = (probability + (quantiles - low) / (high - low)) / 2
    edges = np.interp(np.linspace(0, 1, size + 1), progress, quantiles)
    finest = 1e-5 * min(high - low, 1e3 * np.ptp(quantiles[[size // 8, -1 - size // 8]]))
    edges = edges[np.unique(np.round((edges - low) / finest), return_index=True)[1]]
    while len(edges) < 3 * size:
        widths = np.diff(edges)
        padded = np.concatenate([[np.inf], widths, [np.inf]])
        abrupt = widths > 3 * np.minimum(padded[:-2], padded[2:])
        if not abrupt.any():
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[abrupt])
    return np.unique(np.clip(np.concatenate([ends, scale.inverse(edges[1:-1])]), *ends))
