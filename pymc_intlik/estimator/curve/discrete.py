"""Curves for a quantity that takes separate values: a ratio of frequencies, smoothed only where that fits."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..._utils.validation import Array, Bounds
from ...findings import advice
from ...thresholds import TEST_LEVEL
from ..autocorrelation import PosteriorDraws
from ..samples import Density, Prior, Sample
from ..table import Table, centred, compress, flat_or_normalised
from .continuous import fit_curve
from .trusted_range import RULE_OF_THREE, tabulate, upper_limit

_FEWEST_TO_SMOOTH = 15  # integers: with fewer, a cubic saves hardly any noise
_MOST_UNSMOOTHED = 1000  # values: more would each have too few draws to count
_LARGEST_GAP = 100  # between possible integers, that is searched for the next one
_DRAWS_TO_VISIT = 10  # prior draws per value, with which a possible value is missed once in 20,000 times
_LARGEST_TESTED_ERROR = 0.35  # the log of a count below 8 is too skewed for a normal test


def possible_values(posterior: Sample, prior: Prior, bounds: Bounds, integer: bool) -> Array:
    """List the values that can occur within the posterior's range, and the next one on each side."""
    low, high = posterior.values[[0, -1]]
    if isinstance(prior, Density):
        first = max(low - _LARGEST_GAP, np.ceil(bounds[0]))
        values = np.arange(first, min(high + _LARGEST_GAP, np.floor(bounds[1])) + 1)
        values = values[prior.log_density(values) > -np.inf]
    else:
        values = np.union1d(prior.values[np.isfinite(prior.values)], posterior.values)
        seen = prior.between(low, high)
        if integer and seen.effective_size() < _DRAWS_TO_VISIT * len(seen.values):
            # The draws are too few to have visited every value, so assume the lattice that they lie on.
            step = np.gcd.reduce(np.diff(values[(values >= low) & (values <= high)]).astype(np.int64))
            values = np.union1d(values, np.arange(low, high, step))
    return values[max(np.searchsorted(values, low) - 1, 0) : np.searchsorted(values, high) + 2]


def fit_discrete(
    posterior: Sample, prior: Prior, draws: PosteriorDraws, atoms: Array, bounds: Bounds, smooth: bool
) -> Table:
    """Tabulate the curve on `atoms`; `smooth` allows pooling neighbouring integers."""
    edges = np.concatenate([[atoms[0]], atoms[:-1] / 2 + atoms[1:] / 2, [np.nextafter(atoms[-1], np.inf)]])
    mass, variance, _ = posterior.totals(edges)
    if isinstance(prior, Density):
        log_prior, prior_error = prior.log_density(atoms), np.zeros(len(atoms))
    else:
        log_prior, prior_error = _log_and_error(*prior.totals(edges)[:2])
    log_posterior, error = _log_and_error(mass, variance)
    counted = (error < RULE_OF_THREE**-0.5) & (prior_error < RULE_OF_THREE**-0.5)
    with np.errstate(invalid="ignore"):
        ratio = log_posterior - log_prior

    if smooth and len(posterior.values) >= _FEWEST_TO_SMOOTH:
        table = _smoothed(posterior, prior, draws, atoms, bounds)
        residual = (ratio - table.value_at(atoms))[counted]
        if len(atoms) > _MOST_UNSMOOTHED or _only_noise(residual, np.hypot(error, prior_error)[counted]):
            return table
    if counted.sum() < 1 or len(atoms) > _MOST_UNSMOOTHED:
        raise ValueError(
            f"The draws are spread too thinly over {len(atoms)} values to count how often each occurs. "
            f"{advice().more_draws} {advice().continuous}"
        )

    ceiling = np.log(upper_limit(posterior, edges)) - log_prior
    highest = ratio[counted].max()
    values = np.where(counted, ratio, np.minimum(np.where(prior_error < 1, ceiling, np.inf), highest))
    noises = centred(*(np.diag(np.where(counted, part, 0))[counted] for part in (error, prior_error)))
    posterior_noise, prior_noise = np.zeros((2, len(atoms), len(atoms)))
    posterior_noise[counted], prior_noise[counted] = noises
    cell = np.searchsorted(atoms, draws.points[:, 0])
    posterior_noise = draws.correct_noise(posterior_noise, cell, np.sqrt(np.where(counted, variance, 1)))
    table = Table(atoms, values, posterior_noise, compress(prior_noise), counted, discrete=True)

    # A neighbour with too few draws to estimate is kept if they show that the curve is low there.
    first, last = np.flatnonzero(counted)[[0, -1]]
    low = (values < highest - 1) | (first == last)
    if first > 0 and low[first - 1]:
        first -= 1
    if last < len(atoms) - 1 and low[last + 1]:
        last += 1
    table = table.take(np.arange(first, last + 1))
    return flat_or_normalised(table) if counted.sum() > 1 else table.normalised()


def _log_and_error(mass: Array, variance: Array) -> tuple[Array, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(mass), np.where(mass > 0, np.sqrt(variance) / mass, np.inf)


def _smoothed(posterior: Sample, prior: Prior, draws: PosteriorDraws, atoms: Array, bounds: Bounds) -> Table:
    ends = posterior.values[0] - 0.5, posterior.values[-1] + 0.5
    lowest = 0 if bounds[0] == -np.inf and ends[0] > -1 else bounds[0]
    fit = fit_curve(posterior, prior, ends, (lowest - 1, bounds[1] + 1), integer=True, rough=False)
    table = tabulate(fit, posterior, prior, draws, bounds)
    # The ceiling past a cliff belongs to the next value that can occur.
    first = np.searchsorted(atoms, table.grid[0]) - (not table.resolved[0])
    last = np.searchsorted(atoms, table.grid[-1], "right") + (not table.resolved[-1])
    atoms = atoms[max(first, 0) : last]
    table = table.at(np.clip(atoms, table.grid[0], table.grid[-1]))
    return replace(table, grid=atoms, discrete=True).normalised()


def _only_noise(residual: Array, error: Array) -> bool:
    """Test whether the log frequencies scatter about a smooth curve as counts would."""
    usable = np.isfinite(residual) & (error < _LARGEST_TESTED_ERROR)
    if usable.sum() < 3:
        return True
    scores = (residual[usable] - np.average(residual[usable], weights=error[usable] ** -2.0)) / error[usable]
    overall, single = special.chdtrc(len(scores) - 1, scores @ scores), special.ndtr(-np.abs(scores).max())
    return bool(min(overall, 2 * len(scores) * single) > TEST_LEVEL)
