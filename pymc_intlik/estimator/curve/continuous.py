"""The default estimator for one continuous quantity: an average of local fits over scales and bandwidths.

Among them are fits of a polynomial plus one sharp feature, a kink or a narrow bump, whose place is unknown.
Every local polynomial rounds off a sharp peak, which lifts the whole rest of the curve. They agree too well for
their disagreement to show it, so the average needs candidates that can be sharp.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special
from scipy.interpolate import PchipInterpolator, make_interp_spline

from ..._utils.numerics import Scale
from ..._utils.validation import Array, Bounds
from ..local_likelihood import (
    Counts,
    Weighting,
    fit_locally,
    lay_bins,
    powers,
    rank_scales,
    smoothing_loadings,
    triweight,
)
from ..samples import Binned, Prior, Sample

_FEWEST_BINS, _MOST_BINS = 40, 160  # far more than a fit has terms; the time grows as their square
_BINS_PER_ROOT, _ROUGH_REFINEMENT = 10, 3  # times the fifth root of the draws, as for a bandwidth; tuned
_SCALES = 4  # the best are averaged, as the ranking is noisy; tuned
# Half-widths of the windows as shares of all bins, from global to 5%; tuned.
_WIDTHS = 1.1 / 1.55 ** np.arange(8)
_NARROWEST = 4  # bins in a half-width: fewer cannot fix a cubic
# Of the bins, over which fits are compared, so that a sharp feature roughens only its part.
_NEIGHBOURHOOD = 0.15
_NEIGHBOURHOODS = 3  # about as many fill the range, and each bears a scale's whole penalty
_WEIGHTING = Weighting(penalty=4.5, lenient_penalty=2.5, temperature=3.0)  # decides the smoothing; tuned
_LARGEST_RINGING = 0.02  # log units between a spline and the monotone interpolant; well below the noise

_KINK_DEPTH = 0.7  # log units below the top of a smooth fit: more than it rounds off, so the peak is in there
_KNOTS_PER_BIN = 3  # the draws fix a kink's place to about a third of a bin
_BINS_BESIDE_KINK = 3  # on each side, to fix that side's slope and curvature
_BUMP_WIDTHS = (0.7, 1.2, 2.0, 3.5)  # standard deviations in bins; local fits can follow a wider bump
_BUMP_SPACING = 0.7  # of a bump's width, so that one of them matches a bump anywhere
_BUMP_DEGREE = 3  # of the polynomial under a bump, as for the local fits
_LARGEST_HEIGHT_ERROR = 0.7  # log units, as from two draws
_FINEST = 1e-12  # of the range: narrower bins are lost to rounding on this scale


@dataclass(frozen=True)
class RatioFit:
    """A log ratio at some nodes, with its response to the noise in each bin of the two samples."""

    scale: Scale
    ends: Bounds
    nodes: Array
    values: Array
    posterior_noise: Array  # (node, bin)
    prior_noise: Array
    smoothing_noise: Array  # Loadings for the error that the choice of smoothing adds.
    edges: Array
    spread: Array  # The standard deviation of the posterior weight in each bin.


@dataclass(frozen=True)
class _Candidate:
    """One of the fits that are averaged."""

    values: Array
    response: Array  # (node, bin), to each bin's score
    scale_cost: float


def fit_curve(
    posterior: Sample, prior: Prior, ends: Bounds, poles: Bounds, *, integer: bool, rough: bool
) -> RatioFit:
    """Fit the log ratio between `ends`; a log scale may measure from either of `poles`.

    A curve known to be `rough` gets finer bins, and so narrower windows.
    """
    inside = posterior.between(*ends)
    scales = rank_scales(inside, prior, ends, poles, rough)[:_SCALES]
    scale = scales[0][0]
    bins = max(int(_BINS_PER_ROOT * inside.effective_size() ** 0.2), _FEWEST_BINS)
    edges = lay_bins(inside, scale, ends, min(_ROUGH_REFINEMENT * bins if rough else bins, _MOST_BINS))
    if integer:
        edges = np.unique(np.floor(edges) + 0.5)
    above, below = posterior.binned(edges), prior.binned(edges)
    counts = Counts.of(above, below)
    nodes = _nodes(scale, edges, above, below)
    places = np.concatenate([edges[:1], scale.inverse(nodes[1:-1]), edges[-1:]])
    ranked = [(other(places), cost) for other, cost in scales]
    values, response, smoothing = _average_fits(counts, ranked, places)
    hidden = bend(nodes, values)
    if integer:
        hidden[1:-1][np.diff(edges) == 1] = 0  # a bin of one integer hides nothing
    smoothing = np.column_stack([smoothing, hidden])
    from_posterior, from_prior, spread = counts.score_noise(values[1:-1])
    noises = response * from_posterior, response * from_prior
    return RatioFit(scale, ends, nodes, values, *noises, smoothing, edges, spread * np.exp(above.log_unit))


def _nodes(scale: Scale, edges: Array, posterior: Binned, prior: Binned) -> Array:
    """Return, on the scale, the two ends and between them the point that stands for each bin."""
    # Halfway between the two samples' means, a bin's ratio is right to second order in the slope.
    middle = (scale(np.where(posterior.count > 0, posterior.centre, prior.centre)) + scale(prior.centre)) / 2
    limits = scale(edges)
    margin = np.diff(limits) / 1000
    middle = np.clip(middle, limits[:-1] + margin, limits[1:] - margin)
    return np.concatenate([limits[:1], middle, limits[-1:]])


def bend(nodes: Array, values: Array) -> Array:
    """Return how far each value lies above the line through its two neighbours.

    About as much can hide within a bin: next to nothing on a smooth curve, but the tip of a sharp peak.
    """
    place = (nodes[1:-1] - nodes[:-2]) / (nodes[2:] - nodes[:-2])
    return np.pad(values[1:-1] - (1 - place) * values[:-2] - place * values[2:], 1)


def _average_fits(
    counts: Counts, scales: list[tuple[Array, float]], own: Array
) -> tuple[Array, Array, Array]:
    """Average smooth and sharp fits, given each scale's nodes and penalty, and the quantity's `own` nodes.

    Returns the average, its response to each bin's score, and loadings for the error of that choice.
    """
    size = len(own) - 2
    index = np.concatenate([[-0.5], np.arange(size), [size - 0.5]])
    distance = (index[:, None] - index[1:-1]) ** 2
    candidates = _local_fits(counts, scales, distance)
    strict, _ = _weigh(counts, candidates, distance)
    smooth = np.sum(strict * [candidate.values for candidate in candidates], axis=0)
    # The scale that suits a smooth fit best has bent the straight sides of a kink, so both are tried.
    best, best_cost = scales[0]
    for nodes, cost in [(own, 0.0), (best, best_cost)] if best_cost else [(own, 0.0)]:
        sharp = [*kinked_fits(counts, nodes, smooth), *bumped_fits(counts, nodes)]
        candidates += [_Candidate(values, response, cost) for values, response in sharp]
    strict, lenient = _weigh(counts, candidates, distance)
    fits = np.array([candidate.values for candidate in candidates])
    response = np.einsum("hn,hnb->nb", strict, [candidate.response for candidate in candidates])
    return np.sum(strict * fits, axis=0), response, smoothing_loadings(fits, strict, lenient)


def _local_fits(counts: Counts, scales: list[tuple[Array, float]], distance: Array) -> list[_Candidate]:
    """Fit local polynomials, given the squared `distance` in bins from each node to each bin."""
    widest, *narrower = _WIDTHS * max(distance.shape[1], _NARROWEST)
    settings = [(*scale, widest, degree) for scale in scales for degree in (3, 4)]
    # In a narrow window every scale is nearly linear, so only the best one needs them.
    settings += [(*scales[0], width, 3) for width in narrower if width >= _NARROWEST]
    candidates = []
    for nodes, cost, width, degree in settings:
        kernel = triweight(distance / width**2)
        design = powers(nodes[1:-1] - nodes[:, None], kernel, degree)
        coefficients, response = fit_locally(counts, design, kernel)
        candidates.append(_Candidate(coefficients[:, 0], response[:, 0], cost))
    return candidates


def _weigh(counts: Counts, candidates: list[_Candidate], distance: Array) -> tuple[Array, Array]:
    """Return strict and lenient weights (candidate, node), by how well each predicts the bins nearby."""
    size = distance.shape[1]
    nearby = np.exp(-distance.T / (2 * (_NEIGHBOURHOOD * size) ** 2))
    deviance, freedom = [], []
    for candidate in candidates:
        values = candidate.values[1:-1]
        penalised = counts.deviance(values) + _NEIGHBOURHOODS * candidate.scale_cost / size
        deviance.append(penalised @ nearby)
        freedom.append((np.diag(candidate.response[1:-1]) * counts.information(values)) @ nearby)
    return _WEIGHTING(np.array(deviance), np.array(freedom))


def interpolate(nodes: Array, values: Array, at: Array) -> Array:
    """Interpolate smoothly, but never far from the monotone interpolant, which cannot ring near a gap."""
    at = np.clip(at, nodes[0], nodes[-1])
    if len(nodes) < 4:
        return np.interp(at, nodes, values)
    safe = PchipInterpolator(nodes, values)(at)
    return safe + np.clip(make_interp_spline(nodes, values)(at) - safe, -_LARGEST_RINGING, _LARGEST_RINGING)


def kinked_fits(counts: Counts, nodes: Array, smooth: Array) -> list[tuple[Array, Array]]:
    """Fit two lines, and two parabolas, that meet near the top of the `smooth` fit.

    Each fit is its values at the nodes and their response to each bin's score.
    """
    index, x = np.arange(len(nodes)), _standardised(nodes)
    steps = np.arange(_KNOTS_PER_BIN * (len(nodes) - 1 - 2 * _BINS_BESIDE_KINK) + 1)
    places = _BINS_BESIDE_KINK + steps / _KNOTS_PER_BIN
    if not len(places):
        return []
    height = np.interp(places, index, smooth)
    offsets = x - np.interp(places[height > height.max() - _KINK_DEPTH], index, x)[:, None]
    kinks = np.stack([np.abs(offsets), np.abs(offsets) * offsets], axis=1)
    return [_average(counts, *_fit_each(counts, x, kinks[:, :degree], degree)) for degree in (1, 2)]


def bumped_fits(counts: Counts, nodes: Array) -> list[tuple[Array, Array]]:
    """Fit a cubic with a narrow Gaussian bump anywhere, if the draws show one; the result is as for kinks."""
    index, x = np.arange(len(nodes)), _standardised(nodes)
    bin_widths, bumps = np.maximum(np.gradient(x), _FINEST), []
    for width in _BUMP_WIDTHS:
        count = int(np.ceil((len(nodes) - 2) / max(_BUMP_SPACING * width, 1)))
        places = np.linspace(1, len(nodes) - 2, count)[:, None]
        distance = (x - np.interp(places, index, x)) / (width * np.interp(places, index, bin_widths))
        bumps.append(np.exp(-(distance**2) / 2))
    design, coefficients, response = _fit_each(counts, x, np.vstack(bumps)[:, None], _BUMP_DEGREE)
    information = counts.information(np.einsum("pt,ptn->pn", coefficients, design[..., 1:-1]))
    height_error = np.sqrt(np.sum(response[:, -1] ** 2 * information, axis=1))
    # Over a bin that one sample has left empty, a dip or a bump would be endless.
    kept = (coefficients[:, -1] > 0) & (height_error < _LARGEST_HEIGHT_ERROR)
    return [_average(counts, design[kept], coefficients[kept], response[kept])] if kept.any() else []


def _standardised(nodes: Array) -> Array:
    return np.interp(nodes, nodes[[0, -1]], [-1, 1])


def _fit_each(counts: Counts, x: Array, features: Array, degree: int) -> tuple[Array, Array, Array]:
    """Fit a polynomial with each of `features` (place, term, node): the designs, coefficients and responses."""
    polynomial = np.broadcast_to(legvander(x, degree).T, (len(features), degree + 1, len(x)))
    design = np.concatenate([polynomial, features], axis=1)
    return design, *fit_locally(counts, design[..., 1:-1], np.ones((len(design), len(x) - 2)))


def _average(counts: Counts, design: Array, coefficients: Array, response: Array) -> tuple[Array, Array]:
    """Average the fits over the feature's place, by their likelihoods."""
    fits = np.einsum("pt,ptn->pn", coefficients, design)
    share = special.softmax(-counts.loss(fits[:, 1:-1]).sum(axis=1))
    values = share @ fits
    within_fits = np.tensordot(design * share[:, None, None], response, axes=([0, 1], [0, 1]))
    # A bin's score also moves the shares. That puts the search for the place into the band, and into the
    # degrees of freedom that this fit pays for.
    between_fits = ((fits - values).T * share) @ (fits - values)[:, 1:-1]
    return values, within_fits + between_fits
