"""Fits of a polynomial plus one sharp feature, a kink or a narrow bump, whose place is unknown.

Every local polynomial rounds off a sharp peak, which lifts the whole rest of the curve. They agree too well
for their disagreement to show it, so the average needs candidates that can be sharp.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import special

from ..._utils.validation import Array
from ..local_likelihood import Counts, fit_locally

_KINK_DEPTH = 0.7  # log units below the top of a smooth fit: more than it rounds off, so the peak is in there
_KNOTS_PER_BIN = 3  # the draws fix a kink's place to about a third of a bin
_BINS_BESIDE_KINK = 3  # on each side, to fix that side's slope and curvature
_BUMP_WIDTHS = (0.7, 1.2, 2.0, 3.5)  # standard deviations in bins; local fits can follow a wider bump
_BUMP_SPACING = 0.7  # of a bump's width, so that one of them matches a bump anywhere
_BUMP_DEGREE = 3  # of the polynomial under a bump, as for the local fits
_LARGEST_HEIGHT_ERROR = 0.7  # log units, as from two draws
_FINEST = 1e-12  # of the range: narrower bins are lost to rounding on this scale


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
