"""A smooth prior density for when few prior draws fall where the posterior is.

A prior that is much wider than the posterior usually changes little across it. Its draws over a wider
window then fix its shape there far better than the few that are inside.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from ..._utils.numerics import Scale
from ..._utils.validation import Array, Bounds
from ..local_likelihood import Counts, fit_locally, pole_choices
from ..samples import Binned, Sample

_FEWEST_IN_WINDOW = 40  # draws: ten for each term of a cubic
_MANY_DRAWS = 1000  # with more, a quintic is used, to take up misfit too slight for the test of the cubic
_FIRST_GAIN, _LATER_GAIN = 2.0, 1.5  # in draws, that a wider window must bring to be worth its risk of bias
_TEST_LEVEL = 0.005  # of each of three tests of the cubic; a false alarm only costs precision
_LEAST_EXPECTED = 0.3  # draws in a bin for it to count as a degree of freedom


@dataclass(frozen=True)
class SmoothPrior:
    """A log density that is a polynomial in a linear, log or logit scale."""

    scale: Scale
    window: Array
    coefficients: Array
    loadings: Array  # (term, bin)
    draws: float

    def log_density(self, x: Array) -> Array:
        """Evaluate the log density, in the units of the sample's weights."""
        return self._basis(x) @ self.coefficients + self.scale.log_slope(x)

    def noise(self, x: Array) -> Array:
        """Return the loadings of the log density's error."""
        return self._basis(x) @ self.loadings

    def _basis(self, x: Array) -> Array:
        return legvander(np.interp(self.scale(x), self.window, [-1, 1]), len(self.coefficients) - 1)


def smooth_prior(
    prior: Sample, landmarks: Array, bounds: Bounds, poles: Bounds, wanted: float
) -> SmoothPrior | None:
    """Widen a window about the posterior while a cubic fits the draws in it, until it holds `wanted` of them.

    `landmarks` are quantiles of the posterior, from its lowest to its highest.
    Returns None if the draws inside are enough, or no window that fits holds twice as many.
    """
    ends = landmarks[[0, -1]]
    inside = prior.between(*ends).effective_size()
    if inside > min(wanted / 2, prior.effective_size() / 2):
        return None
    finite = prior.between(-1e300, 1e300).values
    extent = np.where(np.isfinite(bounds), bounds, finite[[0, -1]])
    best = None
    for low, high in [(-np.inf, np.inf), *pole_choices((ends[0], ends[1]), poles)]:
        scale = Scale(ends[0], ends[1] - ends[0], low, high)
        inner, limits = scale(ends), scale(extent)
        limits = np.where(np.isfinite(limits), limits, scale(finite[[1, -2]]))
        if not (np.isfinite(inner).all() and limits[0] <= inner[0] and inner[1] <= limits[1]):
            continue
        for margin in 2.0 ** np.arange(40) - 0.25:
            window = np.clip(inner + margin * np.ptp(inner) * np.array([-1, 1]), *limits)
            whole = np.array_equal(window, limits)
            if prior.between(*scale.inverse(window)).effective_size() < _FEWEST_IN_WINDOW and not whole:
                continue
            if (found := _fit(prior, scale, scale(landmarks), window)) is None:
                break
            if found.draws > (_FIRST_GAIN * inside if best is None else _LATER_GAIN * best.draws):
                best = found
            if found.draws > wanted or whole:
                break
        if best is not None and best.draws > wanted:
            break
    return best


def _fit(prior: Sample, scale: Scale, landmarks: Array, window: Array) -> SmoothPrior | None:
    """Fit the density over a window, unless the draws reject a cubic."""
    # Bins shrink towards the posterior, where a spike or a step in the prior would matter most.
    inner = landmarks[[0, -1]]
    rings = np.ptp(inner) * (2.0 ** np.arange(1, 40) - 1) / 2
    edges = np.r_[landmarks, inner[0] - rings, inner[1] + rings, np.linspace(window[0], window[1], 25)]
    edges = np.unique(np.clip(edges, *window))
    middle = (edges[1:] + edges[:-1]) / 2
    binned = prior.binned(scale.inverse(edges))
    counts, draws = Counts.of(binned, Binned.exact(np.log(np.diff(edges)), middle)), binned.count.sum()
    if draws < _FEWEST_IN_WINDOW:
        return None
    place = np.interp(middle, window, [-1, 1])
    for degree in (3, 5) if draws > _MANY_DRAWS else (3,):
        design = legvander(place, degree).T
        coefficients, response = fit_locally(counts, design[None], np.ones((1, len(middle))))
        fitted = coefficients[0] @ design
        if degree == 3 and _rejected(counts, fitted, (middle > inner[0]) & (middle < inner[1])):
            return None
    return SmoothPrior(scale, window, coefficients[0], response[0] * counts.score_noise(fitted)[0], draws)


def _rejected(counts: Counts, fitted: Array, inner: Array) -> bool:
    """Test the fit over the whole window, bin by bin, and for the total where the posterior is."""
    deviance, expected = counts.deviance(fitted), counts.information(fitted)
    seen, due = counts.hits[inner].sum(), expected[inner].sum()
    p_values = (
        special.chdtrc(max(np.sum(expected > _LEAST_EXPECTED) - 4, 1), deviance.sum()),
        special.chdtrc(1, deviance.max()) * len(deviance),
        special.chdtrc(1, 2 * special.kl_div(seen, due)),
    )
    return bool(min(p_values) < _TEST_LEVEL)
