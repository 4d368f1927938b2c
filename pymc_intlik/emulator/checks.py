"""Two checks of an emulator against its simulations. Each compares counts in bins with those that it predicts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._utils.regression import robust_scale
from .._utils.validation import Array
from .regressors import pull_in

# Of the normal scores. The outer bins are narrow, as an interval's ends depend on the tails.
_SCORE_EDGES = np.array([-2.6, -2.0, -1.3, -0.5, 0.5, 1.3, 2.0, 2.6])
_FEWEST_PER_SUMMARY = 10  # simulations, for the regression of the second estimate
_NEAREST = 0.3  # share of the simulations that the second estimate keeps
# Quantiles that bound its bins, out to the ends of a 95% interval.
_QUANTILES = (0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99)
# Of each confidence limit of a bin. With the margins below, chance alone hardly ever fails a check.
_LEVEL = 5e-4
# Log units of proven error in a bin, at which a check fails; tuned. The second estimate's is an error of the curve
# itself. One in a summary's law mostly cancels between values of the quantity, so it may be a factor of 2.
LARGEST_SECOND_GAP, LARGEST_HELD_OUT_GAP = 0.25, 0.7


@dataclass
class Counts:
    """Simulations in each bin, the number that the emulator predicts, and the bins' inner edges."""

    seen: Array
    predicted: Array
    edges: Array

    def log_ratio_limits(self) -> tuple[Array, Array]:
        """Return Poisson confidence limits for the log of seen over predicted."""
        # An empty bin has no lower limit. The small numbers only keep its log finite.
        low = special.gammaincinv(self.seen + 1e-9, _LEVEL).clip(1e-300)
        high = special.gammainccinv(self.seen + 1, _LEVEL)
        return np.log(low / self.predicted), np.log(high / self.predicted)

    @property
    def gap(self) -> float:
        """The largest error in log units that the counts prove; 0 if chance can explain them all."""
        low, high = self.log_ratio_limits()
        return float(np.maximum(low, -high).max(initial=0))


@dataclass
class Evidence:
    """What the checks need, by training simulation and summary. NaN marks a failure, or a summary that is far off."""

    labels: list[str]
    held_out: Array  # with a first axis: each simulation's normal score, and its predicted location and scale
    real: Array
    emulated: Array  # with a first axis of replicates

    @property
    def too_few_to_compare(self) -> bool:
        """Whether so few simulations lie near the data that there can be no second estimate."""
        return bool(np.isfinite(self.real).all(axis=1).sum() < _FEWEST_PER_SUMMARY * len(self.labels))

    def held_out_counts(self) -> dict[str, Counts]:
        """Count the held-out scores of each summary."""
        return dict(zip(self.labels, map(_worst_counts, self.held_out.T), strict=True))

    def second_estimate(self, psi: Array) -> Counts | None:
        """Check the likelihood of a quantity, given its value at each training simulation."""
        return second_estimate(psi, self.real, self.emulated)


def _worst_counts(rows: Array) -> Counts:
    """Count one summary's scores: all, and by thirds of its location and scale, with which a shape may change."""
    scores, *predictions = rows[~np.isnan(rows[:, 0])].T
    thirds = [scores[third] for values in predictions for third in np.array_split(np.argsort(values), 3)]
    return max(map(_score_counts, [scores, *thirds]), key=lambda counts: counts.gap)


def _score_counts(scores: Array) -> Counts:
    seen = np.bincount(np.searchsorted(_SCORE_EDGES, scores), minlength=len(_SCORE_EDGES) + 1)
    return Counts(seen, len(scores) * np.diff(special.ndtr(_SCORE_EDGES), prepend=0, append=1), _SCORE_EDGES)


def second_estimate(psi: Array, real: Array, emulated: Array) -> Counts | None:
    """Run regression-adjusted rejection ABC on the real simulations, and on emulated ones at the same parameters.

    ABC assumes no law for the summaries. Its blur, and the uneven spread of the simulations, are the same in both
    runs, so the ratio of the two histograms is that of the true to the emulated likelihood of `psi`. Summaries
    are measured from the observed ones, with shapes (simulation, summary) and (replicate, simulation, summary).
    None means that there is nothing to compare: no summary, a constant `psi`, or too few simulations, which the
    caller warns of.
    """
    usable = np.isfinite(psi)
    psi, real, emulated = psi[usable], real[usable], emulated[:, usable]
    if not real.size or not (spread := float(robust_scale(psi[:, None])[0])):
        return None
    centre = np.median(psi)
    standard = pull_in((psi - centre) / spread)
    (own_psi, own), (their_psi, theirs) = _complete(standard, real[None]), _complete(standard, emulated)
    if min(len(own), len(theirs)) < _FEWEST_PER_SUMMARY * real.shape[1]:
        return None
    slope = np.linalg.lstsq(np.column_stack([theirs, np.ones(len(theirs))]), their_psi)[0][:-1]
    # The summaries have a spread near 1. The small numbers keep the distance finite, and both runs share it.
    whitening = np.linalg.pinv(
        np.linalg.cholesky(np.atleast_2d(np.cov(theirs.T)) + 1e-9 * np.eye(len(slope)))
    )
    unit = np.std(theirs @ slope) + 1e-300

    def distance(summaries: Array) -> Array:
        # The direction that predicts psi counts as much as all the others together.
        return (summaries @ slope / unit) ** 2 + np.mean((summaries @ whitening.T) ** 2, axis=1)

    tolerance = np.quantile(distance(theirs), _NEAREST)
    seen = (own_psi - own @ slope)[distance(own) <= tolerance]
    predicted = (their_psi - theirs @ slope)[distance(theirs) <= tolerance]
    # Counts make ties, which rounding must not split between two bins.
    edges = np.unique(np.quantile(predicted, _QUANTILES).round(4)) + 5e-5
    counts = [np.bincount(np.searchsorted(edges, x), minlength=len(edges) + 1) for x in (seen, predicted)]
    return Counts(counts[0], (counts[1] + 0.5) * max(len(seen), 1) / len(predicted), centre + spread * edges)


def _complete(psi: Array, summaries: Array) -> tuple[Array, Array]:
    """Stack the replicates, and leave out the simulations that failed or left the neighbourhood of the data."""
    complete = np.isfinite(summaries).all(axis=2)
    return np.broadcast_to(psi, complete.shape)[complete], pull_in(summaries[complete].astype(float))
