"""The estimator for two quantities: local polynomial fits on a lattice in which the posterior is round."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import ndimage, special

from .._utils.numerics import Scale
from .._utils.validation import Array, Bounds
from ..findings import advice, report
from ..thresholds import CROWDED_SHARE
from .autocorrelation import PosteriorDraws, measure_dependence, prior_autocorrelation_time
from .local_likelihood import Counts, Weighting, candidate_scales, fit_locally, smoothing_loadings, triweight
from .prior_bounds import bounds_from_draws
from .samples import (
    Binned,
    LogDensity,
    Sample,
    read_density,
    read_pair,
    read_weights,
    require_support,
    typical_weight,
)
from .table import LARGEST_ERROR, centre_if_flat, centred, compress

_BINS = 32  # on each side, which leaves a few of 4,000 draws in each
NODES = 2 * _BINS + 1  # The corners, sides and centres of the bins.
_WIDTHS = (0.85, 0.58, 0.4, 0.27, 0.18)  # of the windows, from nearly global to six bins
_HOPELESS = 10  # rise in AIC at which narrower windows are not tried, as they would get no weight
# Tried in the widest window, besides the cubics: they follow a skewed or curved surface with less noise than
# a narrow window does.
_HIGHER_DEGREES = (4, 5)
# Milder than for a curve: these fits lie many degrees of freedom apart, so one would take all the weight and
# its bias would go unseen; tuned.
_WEIGHTING = Weighting(penalty=2.6, lenient_penalty=1.3, temperature=6.0)
_DEEPEST = 20  # log units: a deeper extrapolation would make the interpolating spline ring
_FEWEST_INTEGERS = 1000  # spanned by an integer quantity that can pass for continuous: 30 to a bin
_ABRUPT = 0.4  # ratio of the outermost gap between quantiles to the next; a normal tail gives 1
# Where no scale fits this many times better, as with two modes, the quantity's own is kept.
_OWN_SCALE_FAVOUR = 3
# The share of draws beyond each side, about one, and the margin added to that range.
_TAIL, _BORDER = 3e-4, 0.08
_FEWEST_PRIOR = 50  # draws where the posterior is: five for each term of a cubic
# Prior draws in a bin; an empty one near it is past an edge of the support, not in a thin tail.
_WELL_FILLED = 30
_FEWEST_NEARBY = 2  # posterior draws in the 5 by 5 bins around a resolved node


@dataclass(frozen=True)
class Frame:
    """A map to the unit square: each quantity's own scale, then `(t - origin) @ axes`."""

    scales: tuple[Scale, ...]
    origin: Array
    axes: Array

    def __call__(self, points: Array) -> Array:
        """Map points (..., 2) to the square."""
        t = np.stack([scale(points[..., i]) for i, scale in enumerate(self.scales)], axis=-1)
        with np.errstate(invalid="ignore", over="ignore"):
            return (t - self.origin) @ self.axes

    def inverse(self, places: Array) -> Array:
        """Map places in the square back to the quantities."""
        t = places @ np.linalg.inv(self.axes) + self.origin
        return np.stack([scale.inverse(t[..., i]) for i, scale in enumerate(self.scales)], axis=-1)


@dataclass(frozen=True)
class Lattice:
    """A surface on NODES × NODES places of the unit square, with noise loadings as in `Table`."""

    frame: Frame
    values: Array
    posterior_noise: Array
    prior_noise: Array
    resolved: Array
    excluded: Array  # Just past an edge of the prior's support.
    bounds: Array
    flat: bool
    sizes: tuple[float, ...]  # Effective, posterior and prior draws.

    def with_peak_at_zero(self) -> "Lattice":
        """Measure the values from the highest resolved one, and lower to it any that is higher."""
        return replace(self, values=np.clip(self.values - self.values[self.resolved].max(), -_DEEPEST, 0))


def square(size: int) -> Array:
    """Return a regular grid (size, size, 2) over the unit square."""
    return np.stack(np.meshgrid(*[np.linspace(0, 1, size)] * 2, indexing="ij"), axis=-1)


def estimate_surface(
    posterior: Any, prior: Any, weights: Any, prior_weights: Any, bounds: list[Bounds], names: tuple[str, str]
) -> Lattice:
    """Estimate the surface; the arguments are those of `IntegratedLikelihood.from_draws`."""
    label = " and ".join(names)
    given = read_pair(posterior, "posterior", names, bounds)
    for column, name in zip(np.moveaxis(given, 2, 0), names, strict=True):
        if not np.isfinite(column).all() or (
            np.all(column % 1 == 0) and 0 < np.ptp(column) < _FEWEST_INTEGERS
        ):
            raise ValueError(f"A surface needs two finite, continuous quantities, and {name!r} is not one.")
    draws = measure_dependence(given, read_weights(weights, given.shape[:2], "weights"), None, label)
    margins = [Sample.of(column, draws.weights) for column in draws.points.T]

    poles, bounds = list(bounds), list(bounds)
    log_density = read_density(prior, label)
    if log_density is None:
        pairs = read_pair(prior, "prior", names, bounds)
        prior_weights = read_weights(prior_weights, pairs.shape[:2], "prior_weights")
        pairs = pairs.reshape(-1, 2)
        for i, column in enumerate(pairs.T):
            sample = Sample.of(column[~np.isnan(column)], None)
            bounds[i], poles[i] = bounds_from_draws(sample, margins[i], bounds[i])
    else:
        require_support(log_density, draws.points, label)
    frame = _frame(draws, [_normalising_scale(*pair) for pair in zip(margins, poles, strict=True)], label)

    places = frame(draws.points)
    above = _bin(places, draws.weights, draws.local_time)
    if log_density is None:
        below = _bin_prior(frame(pairs), prior_weights)
    else:
        below = _integrate(log_density, frame, np.array(bounds))
    _check_counts(above, below, label)
    values, noises, resolved = _fit(above, below, draws, _cell(places))

    flat = centre_if_flat(values, noises[0], noises[1], resolved)
    values, *noises = flat or (values, *noises)
    counts = below.count.reshape(_BINS, _BINS)
    edge = (counts == 0) & (ndimage.maximum_filter(counts, 5) >= _WELL_FILLED)
    excluded = _on_nodes(ndimage.binary_dilation(edge, iterations=4, mask=counts == 0)) == 1
    values, posterior_noise, prior_noise, resolved, excluded = (
        layer.reshape(NODES, NODES, *layer.shape[1:]) for layer in (values, *noises, resolved, excluded)
    )
    sizes = draws.effective, draws.size, len(pairs) if log_density is None else np.nan
    layers = values, posterior_noise, prior_noise, resolved, excluded
    return Lattice(frame, *layers, np.array(bounds), bool(flat), sizes).with_peak_at_zero()


def _normalising_scale(margin: Sample, poles: Bounds) -> Scale:
    """Pick the scale on which a posterior is most nearly normal, or normal cut off at a bound."""
    probability = special.ndtr(np.linspace(-2.5, 2.5, 21))
    quantiles = margin.quantile(probability)
    shapes = [special.ndtri(probability)]
    for sign in (1, -1):
        end, near, far = quantiles[::sign][[0, 4, 8]]
        if (near - end) / (far - near) < _ABRUPT:
            tails = [special.ndtr(-limit) * (1 - probability) for limit in (-1, 0, 3)]
            shapes += [-special.ndtri(tail)[::sign] * sign for tail in tails]

    def misfit(scale: Scale, cost: float) -> float:
        distance = 1 - np.corrcoef([scale(quantiles), *shapes])[0, 1:].max()
        return _OWN_SCALE_FAVOUR * distance + cost / 2000 if cost else distance

    candidates = candidate_scales(margin, (margin.values[0], margin.values[-1]), poles)
    return min((pair for pair in candidates if not pair[0].power), key=lambda pair: misfit(*pair))[0]


def _frame(draws: PosteriorDraws, scales: list[Scale], label: str) -> Frame:
    t = Frame(tuple(scales), np.zeros(2), np.eye(2))(draws.points)
    covariance = np.cov(t.T, aweights=draws.weights)
    slope = covariance[0, 1] / covariance[0, 0]
    if covariance[1, 1] - slope * covariance[0, 1] < 1e-9 * covariance[1, 1]:
        raise ValueError(f"The draws of {label} lie on a line, so there is no surface. Make a curve of one.")
    shear = np.array([[1, -slope], [0, 1]])
    low, high = np.quantile(
        t @ shear, [_TAIL, 1 - _TAIL], axis=0, weights=draws.weights, method="inverted_cdf"
    )
    low, high = low - _BORDER * (high - low), high + _BORDER * (high - low)
    return Frame(tuple(scales), low @ np.linalg.inv(shear), shear / (high - low))


def _cell(places: Array) -> Array:
    inside = np.all((places >= 0) & (places < 1), axis=1)
    return np.where(inside, (np.where(inside[:, None], places, 0) * _BINS).astype(int) @ [_BINS, 1], -1)


def _bin(places: Array, weights: Array, time: float | None) -> Binned:
    """Bin weighted places whose autocorrelation time is `time`, or None if they are quadrature points."""
    cell = _cell(places)
    places, weights, cell = places[cell >= 0], weights[cell >= 0], cell[cell >= 0]
    mass, squares, *moments = (np.bincount(cell, weights * by, _BINS**2) for by in (1, weights, *places.T))
    middle = square(NODES)[1::2, 1::2].reshape(-1, 2)
    centre = np.divide(np.transpose(moments), mass[:, None], out=middle.copy(), where=mass[:, None] > 0)
    if time is None:
        with np.errstate(divide="ignore"):
            return Binned.exact(np.log(mass), centre)
    log_unit = typical_weight(mass, squares * time, middle)
    return Binned(mass * np.exp(-log_unit), log_unit, centre)


def _bin_prior(places: Array, weights: Array | None) -> Binned:
    inside = _cell(places) >= 0
    places, weights = places[inside], np.ones(inside.sum()) if weights is None else weights[inside]
    _, first, group = np.unique(places @ [1, np.pi], return_index=True, return_inverse=True)
    time = max(prior_autocorrelation_time(column, 0, 1, lattice=False) for column in places.T)
    return _bin(places[first], np.bincount(group, weights), time)


def _integrate(log_density: LogDensity, frame: Frame, bounds: Array) -> Binned:
    # A Fibonacci lattice measures bins that an edge of the support cuts far better than a grid does.
    size, step = 121_393, 75_025
    places = (np.arange(size)[:, None] * [1, step] % size + 0.5) / size
    points = frame.inverse(places)
    inside = np.all((points > bounds[:, 0]) & (points < bounds[:, 1]), axis=1)
    places, points = places[inside], points[inside]
    log_jacobian = sum(scale.log_slope(points[:, i]) for i, scale in enumerate(frame.scales))
    log_mass = log_density(points) - log_jacobian
    return _bin(places, np.exp(log_mass - log_mass.max()), None)


def _check_counts(posterior: Binned, prior: Binned, label: str) -> None:
    if (count := prior.count[posterior.count > 0].sum()) < _FEWEST_PRIOR:
        raise ValueError(
            f"Only about {count:.0f} prior draws of {label} lie where the posterior does. {advice().more_prior}"
        )
    if posterior.count.max() > CROWDED_SHARE * posterior.count.sum():
        report(
            "sharp_feature",
            f"The posterior of {label} has a mode or ridge much narrower than its whole extent, which the "
            f"surface blurs. To resolve it, {advice().detail}.",
        )


def _on_nodes(bins: Array) -> Array:
    """Interpolate a value per bin to the nodes."""
    position = np.moveaxis(square(NODES), 2, 0) * _BINS - 0.5
    values = bins.reshape(_BINS, _BINS).astype(float)
    return ndimage.map_coordinates(values, position.round(6), order=1, mode="nearest").ravel()


def _fit(
    posterior: Binned, prior: Binned, draws: PosteriorDraws, cell: Array
) -> tuple[Array, list[Array], Array]:
    """Return the log ratio at the nodes, its posterior and prior loadings, and where it is resolved."""
    nearby = ndimage.uniform_filter(posterior.count.reshape(_BINS, _BINS), 5, mode="constant").ravel() * 25
    used = np.flatnonzero((nearby > 1e-3) & (posterior.count + prior.count > 0))
    above, below = (Binned(b.count[used], b.log_unit[used], b.centre[used]) for b in (posterior, prior))
    counts = Counts.of(above, below)
    position = np.where(above.count[:, None] > 0, (above.centre + below.centre) / 2, below.centre)
    targets = np.vstack([position, square(NODES).reshape(-1, 2)])

    fits, factors, scores = [], [], []
    for width, degree in [*((_WIDTHS[0], high) for high in _HIGHER_DEGREES), *((w, 3) for w in _WIDTHS)]:
        fit, basis, response = _patches(counts, position, targets, width, degree)
        leverage = np.sum(basis[: len(used)] * response.T, axis=1) * counts.information(fit[: len(used)])
        fits.append(fit)
        factors.append((basis[len(used) :], response))
        scores.append([counts.deviance(fit[: len(used)]).sum(), leverage.sum()])
        if width < _WIDTHS[0] and np.dot(np.subtract(scores[-1], scores[-2]), [1, 2]) > _HOPELESS:
            break
    strict, lenient = _WEIGHTING(*np.transpose(scores))
    values = strict @ fits
    smoothing = smoothing_loadings(np.array(fits), strict[:, None], lenient[:, None])[len(used) :]
    response = np.zeros((NODES**2, len(used)))
    for share, (left, right) in zip(strict, factors, strict=True):
        if share > 1e-3:
            response += share * left @ right
    from_posterior, from_prior, spread = counts.score_noise(values[: len(used)])

    near = _on_nodes(nearby) >= _FEWEST_NEARBY
    noises = centred(response[near] * from_posterior, response[near] * from_prior)
    error = np.linalg.norm(np.hstack(noises), axis=1)
    good = error <= max(LARGEST_ERROR, np.quantile(error, 0.2))
    resolved = near.copy()
    resolved[near] = good
    column = np.full(_BINS**2 + 1, -1)
    column[used] = np.arange(len(used))
    loadings = draws.correct_noise(noises[0][good], column[cell], spread * np.exp(above.log_unit))
    full = []
    for part in (np.column_stack([loadings, smoothing[resolved]]), compress(noises[1][good])):
        full.append(np.zeros((NODES**2, part.shape[1])))
        full[-1][resolved] = part
    return values[len(used) :], full, resolved


def _patches(
    counts: Counts, position: Array, targets: Array, width: float, degree: int
) -> tuple[Array, Array, Array]:
    """Fit a polynomial about each of a grid of centres, and join the nearest ones smoothly at each target.

    Returns the values, and two factors whose product is their response to each bin's score.
    """
    size = int(np.ceil(2.5 / width)) + 1
    centres = square(size).reshape(-1, 2)
    distance = np.sum((targets - centres[:, None]) ** 2, axis=2)
    kernel = triweight(distance[:, : len(position)] / width**2)
    kept = kernel @ counts.hits > 0.05
    centres, kernel = centres[kept], kernel[kept]
    share = triweight(distance[kept] * ((size - 1) / 1.5) ** 2)
    covered = share.any(axis=0)
    share /= np.where(covered, share.sum(axis=0), 1)
    offsets = np.moveaxis(targets - centres[:, None], 2, 0) / width
    x, y = (polyvander(axis, degree) for axis in offsets)
    terms = [x[..., i] * y[..., total - i] for total in range(degree + 1) for i in range(total + 1)]
    design = np.stack(terms, axis=1)
    coefficients, response = fit_locally(counts, design[..., : len(position)] * (kernel[:, None] > 0), kernel)
    basis = (design * share[:, None]).reshape(-1, len(targets)).T
    values = basis @ coefficients.ravel()
    return np.where(covered, values, values[covered].min()), basis, response.reshape(-1, len(position))
