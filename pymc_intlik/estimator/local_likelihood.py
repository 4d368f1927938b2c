"""Local-likelihood fits of a log density ratio to binned counts, on the scale where it is closest to a parabola.

Given a bin's total, its posterior count is binomial, with log odds equal to the log ratio plus a known offset. Each
fit is therefore a kernel-weighted logistic regression. The prior is never smoothed, so its kinks and bounds cause no
bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._utils.numerics import Scale
from .._utils.validation import Array, Bounds
from .samples import Binned, Prior, Sample

_PSEUDO_COUNT, _RIDGE = 1e-4, 1e-7  # keep a fit finite where one of the samples has no draws
_START_COUNT = 0.3  # added to both counts for the empirical logit that Newton's method starts from
_CONVERGED = 1e-3  # gain in deviance from a Newton step, where noise is of order 1
# Log units. More comes only from a fit that has almost no weight and runs wild at an end. Taken as a normal error,
# it would say that the peak could be there, and so widen the whole band.
_MOST_DISAGREEMENT = 1.0
_SPREAD_COUNTED = 0.8  # of the fits' disagreement, as the rest is noise that the band has already; tuned

# The deviance by which a scale must beat the quantity's own; tuned. One that greatly stretches an end must do
# so twice over, because that costs precision there, and a curve cannot be carried to a pole.
_MARGIN = 3.0
_FARTHEST_POLE = 1e3  # ranges away: from further off the range looks linear anyway, and is lost to rounding
# Posterior sds within which the scale is linear: for very to mildly heavy tails.
_ASINH_WIDTHS = (0.5, 1, 2.5)
_POWERS = (0.15, 1 / 3)  # likelihoods of counts and of variances are nearly parabolic in these
# Few bins and a wide window, so that the scale does the fitting; tuned.
_RANKING_BINS, _RANKING_WINDOW = 24, 0.7
_NO_FIT = 3.0  # deviance per bin, where a good fit has about 1
_CROWDING_COST = 30.0  # deviance per log unit of uneven bins, to be set against the margin; tuned
_LARGEST_STEP = 3.0  # in width, from a bin to its neighbour, so that a window is not lopsided


@dataclass(frozen=True)
class Counts:
    """Effective posterior and prior counts in the same bins."""

    hits: Array
    total: Array
    offset: Array

    @classmethod
    def of(cls, posterior: Binned, prior: Binned) -> "Counts":
        """Pair the two samples."""
        hits = posterior.count + _PSEUDO_COUNT * (prior.count > 0)
        total = hits + prior.count + _PSEUDO_COUNT * (posterior.count > 0)
        return cls(hits, total, prior.log_unit - posterior.log_unit)

    @cached_property
    def empirical_logit(self) -> tuple[Array, Array]:
        """Each bin's own log ratio and its precision."""
        hits, misses = self.hits + _START_COUNT, self.total - self.hits + _START_COUNT
        return np.log(hits / misses) - self.offset, hits * misses / (hits + misses) * (self.total > 0)

    def loss(self, log_ratio: Array) -> Array:
        """Return each bin's negative log likelihood."""
        odds = log_ratio + self.offset
        return self.total * (np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))) - self.hits * odds

    def deviance(self, log_ratio: Array) -> Array:
        """Return each bin's deviance."""
        share = self.hits / np.maximum(self.total, 1e-300)
        best = special.xlogy(self.hits, share) + special.xlog1py(self.total - self.hits, -share)
        return 2 * (self.loss(log_ratio) + best)

    def information(self, log_ratio: Array) -> Array:
        """Return the variance of each bin's score."""
        chance = special.expit(log_ratio + self.offset)
        return self.total * chance * (1 - chance)

    def score_noise(self, log_ratio: Array) -> tuple[Array, Array, Array]:
        """Return the sd that the posterior and the prior give each bin's score, and that of its hits."""
        chance, information = special.expit(log_ratio + self.offset), self.information(log_ratio)
        from_posterior, from_prior = np.sqrt(information * (1 - chance)), np.sqrt(information * chance)
        return from_posterior, from_prior, np.sqrt(self.total * chance)


def fit_locally(counts: Counts, design: Array, kernel: Array) -> tuple[Array, Array]:
    """Maximise one weighted likelihood per row of `kernel` (fit, bin), with `design` (fit, term, bin).

    Returns the coefficients (fit, term) and their response to each bin's score (fit, term, bin).
    """
    ridge = _RIDGE * np.eye(design.shape[1])
    across = design.swapaxes(1, 2)

    def solve(weights: Array, right: Array) -> Array:
        curvature = (design * weights[:, None]) @ across
        return np.linalg.solve(curvature * (1 + 1e-6 * ridge) + ridge, right)

    def predict(coefficients: Array) -> tuple[Array, Array]:
        log_ratio = (across @ coefficients)[..., 0]
        return log_ratio, np.sum(kernel * counts.loss(log_ratio), axis=1)

    raw, precision = counts.empirical_logit
    coefficients = solve(kernel * precision, design @ (kernel * precision * raw)[..., None])
    log_ratio, loss = predict(coefficients)
    for _ in range(40):
        chance = special.expit(log_ratio + counts.offset)
        expected = counts.total * chance
        weights = kernel * expected * (1 - chance)
        score = design @ (kernel * (counts.hits - expected))[..., None]
        step = solve(weights, score)
        gain = np.sum(step * score, axis=(1, 2))
        if gain.max() < _CONVERGED:
            coefficients += step * (np.abs(step).max(axis=1, keepdims=True) < 1)
            break
        for _ in range(30):
            log_ratio, trial = predict(coefficients + step)
            worse = trial > loss + 1e-6 + 1e-12 * np.abs(loss)
            if not worse.any():
                break
            step[worse] /= 4
        coefficients, loss = coefficients + step, trial
    inverse = solve(weights, np.eye(design.shape[1])[None])
    return coefficients[..., 0], inverse @ design * kernel[:, None]


def triweight(squared_distance: Array) -> Array:
    """Weigh bins by a kernel that ends at distance 1, beyond which a polynomial cannot be trusted."""
    inside = np.maximum(1 - squared_distance, 0)
    return inside * inside * inside


def powers(offsets: Array, kernel: Array, degree: int) -> Array:
    """Return a polynomial design (fit, term, bin) in `offsets` (fit, bin), scaled to each window."""
    offsets = offsets * (kernel > 0)
    offsets /= np.maximum(np.sum(kernel * np.abs(offsets), axis=1) / kernel.sum(axis=1), 1e-300)[:, None]
    design = np.ones((len(offsets), degree + 1, offsets.shape[1]))
    for power in range(degree):
        design[:, power + 1] = design[:, power] * offsets
    return design


@dataclass(frozen=True)
class Weighting:
    """A fit's weight is exp(-(deviance + penalty * degrees of freedom) / temperature); AIC has 2 and 2."""

    penalty: float
    lenient_penalty: float
    temperature: float

    def __call__(self, deviance: Array, freedom: Array) -> tuple[Array, Array]:
        """Weigh fits (along the first axis) strictly, and leniently.

        Averaging makes the estimate continuous in the data. The strict weights give the estimate; the
        lenient ones favour rougher fits, whose distance from it shows the bias of smoothing.
        """
        strict = special.softmax(-(deviance + self.penalty * freedom) / self.temperature, axis=0)
        return strict, special.softmax(
            -(deviance + self.lenient_penalty * freedom) / self.temperature, axis=0
        )


def smoothing_loadings(fits: Array, strict: Array, lenient: Array) -> Array:
    """Return loadings (point, column) for the error of choosing among `fits` (fit, point)."""
    values = np.sum(strict * fits, axis=0)
    disagreement = _SPREAD_COUNTED * np.sqrt(strict) * (fits - values)
    loadings = np.vstack([disagreement, np.sum(lenient * fits, axis=0) - values]).T
    return loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True) / _MOST_DISAGREEMENT, 1)


def pole_choices(ends: Bounds, poles: Bounds) -> list[Bounds]:
    """List the one or two poles that a log or logit scale could measure from."""
    reach = _FARTHEST_POLE * (ends[1] - ends[0])
    low = poles[0] if ends[0] - poles[0] < reach else -np.inf
    high = poles[1] if poles[1] - ends[1] < reach else np.inf
    choices = dict.fromkeys([(low, np.inf), (-np.inf, high), (low, high)])
    return [choice for choice in choices if np.isfinite(choice).any()]


def candidate_scales(posterior: Sample, ends: Bounds, poles: Bounds) -> list[tuple[Scale, float]]:
    """List scales that are finite between `ends`, each with its penalty; the quantity's own is first."""
    levels = posterior.quantile([0.02, 0.25, 0.5, 0.75, 0.98])
    centre, spread = levels[2], (levels[3] - levels[1]) / 1.35
    found = [(Scale(centre, spread), 0.0)]
    found += [(Scale(centre, spread, width=width), _MARGIN) for width in _ASINH_WIDTHS]
    for near, far, cost in ((0, 4, 2 * _MARGIN), (2, 2, _MARGIN), (4, 0, _MARGIN)):
        found.append((Scale(centre, spread, low=ends[0] - (levels[near] - ends[0])), cost))
        found.append((Scale(centre, spread, high=ends[1] + (ends[1] - levels[far])), cost))
    for low, high in pole_choices(ends, poles):
        found.append((Scale(centre, spread, low, high), 2 * _MARGIN))
        if np.isfinite(low) != np.isfinite(high):
            found += [(Scale(centre, spread, low, high, power), 2 * _MARGIN) for power in _POWERS]
    return [(scale, cost) for scale, cost in found if np.all(np.abs(scale(np.array(ends))) < 1e30)]


def rank_scales(
    posterior: Sample, prior: Prior, ends: Bounds, poles: Bounds, rough: bool
) -> list[tuple[Scale, float]]:
    """Order the scales by how well a stiff local polynomial fits on each, unless the curve is `rough`."""
    scales, costs = zip(*candidate_scales(posterior, ends, poles), strict=True)
    reach = -special.ndtri(min(3 / len(posterior.values), 0.1))
    inner = posterior.quantile(special.ndtr(np.linspace(-reach, reach, _RANKING_BINS - 1)))
    edges = np.unique(np.clip(np.concatenate([ends, inner]), *ends))
    above, below = posterior.binned(edges), prior.binned(edges)
    counts, size = Counts.of(above, below), len(edges) - 1
    position = np.array([scale(above.centre) + scale(below.centre) for scale in scales])
    index = np.arange(size)
    kernel = np.tile(triweight(((index[:, None] - index) / (_RANKING_WINDOW * size)) ** 2), (len(scales), 1))
    offsets = (position[:, None, :] - position[:, :, None]).reshape(-1, size)
    coefficients, _ = fit_locally(counts, powers(offsets, kernel, 2), kernel)
    deviance = counts.deviance(coefficients[:, 0].reshape(-1, size)).sum(axis=1)
    if rough or deviance.min() > _NO_FIT * size:
        # No scale fits, as with several modes. Narrow windows will do the work, on whichever scale
        # crowds the draws least.
        widths = np.array([np.diff(scale(edges)) for scale in scales])
        shares = np.maximum(widths, 1e-300) / widths.sum(axis=1, keepdims=True)
        deviance = -_CROWDING_COST * np.log(shares).mean(axis=1)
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
        abrupt = widths > _LARGEST_STEP * np.minimum(padded[:-2], padded[2:])
        if not abrupt.any():
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[abrupt])
    return np.unique(np.clip(np.concatenate([ends, scale.inverse(edges[1:-1])]), *ends))
