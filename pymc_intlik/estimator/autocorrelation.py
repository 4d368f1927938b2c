"""The effective size of a sample: repeats, weights, autocorrelation and disagreement between chains."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from .._utils.numerics import effective_size
from .._utils.validation import Array
from ..findings import advice, report
from ..thresholds import ENOUGH_DRAWS, FEWEST_DRAWS, STUCK_RATIO, STUCK_SHARE, TEST_LEVEL
from .samples import LEAST_WEIGHT
from .table import principal_directions

_COSINES = 6  # functions of the ranks whose autocorrelation is measured, from the mean to fine detail
_CORRECTED_DIRECTIONS = 12  # of the noise, whose long-run covariance is measured; the rest are small
_SHORTEST_TIME, _SHORTEST_JOINT_TIME = 0.3, 0.5  # antithetic chains beat independent draws, but less is noise
_INDEPENDENT_Z = 3.5  # the first three autocorrelations of independent draws pass this once in 700 times
# So that draws joined from several proposals do not pass for one slow chain.
_PRIOR_BLOCK, _PRIOR_BLOCKS = 1000, 8


@dataclass(frozen=True)
class PosteriorDraws:
    """Posterior draws in sampling order, with each set of exact repeats merged into one weighted draw."""

    points: Array  # (draw, quantity)
    weights: Array  # These sum to 1.
    chain: Array
    size: int  # Draws before merging.
    lag: int  # Beyond this, draws are uncorrelated.
    disagree: bool  # Whether chains differ by more than their autocorrelation explains.
    local_time: float  # The autocorrelation time of the density's fine detail.
    effective: float

    def correct_noise(self, noise: Array, cell: Array, spread: Array) -> Array:
        """Turn noise loadings that assume one autocorrelation time into ones with the measured dependence.

        Column `b` of `noise` is the response to one standard deviation of the weight in cell `b`, which
        is `spread[b]`. Draw `i` lies in `cell[i]`, or in none if that is negative.
        """
        right = principal_directions(noise)
        loadings, rank = noise @ right.T, min(len(right), _CORRECTED_DIRECTIONS)
        if self.lag == 0 and not self.disagree:
            return loadings
        influence = np.vstack([(right[:rank] / np.maximum(spread, 1e-100)).T, np.zeros(rank)])[cell]
        series = self.weights[:, None] * (influence - self.weights @ influence)
        series /= np.maximum(np.linalg.norm(series, axis=0), 1e-300)
        variance, axes = np.linalg.eigh(series.T @ series)
        series = series @ (axes / np.sqrt(np.maximum(variance, 1e-12 * variance[-1])) @ axes.T)
        long_run = _long_run_covariance(series, self.lag)
        if self.disagree:
            long_run += _between_chains(series, self.chain)
        times, axes = np.linalg.eigh(long_run)
        root = axes * np.sqrt(np.maximum(times, _SHORTEST_JOINT_TIME) / self.local_time) @ axes.T
        return np.hstack([loadings[:, :rank] @ root, loadings[:, rank:]])


def measure_dependence(draws: Array, weights: Array | None, tied: Array | None, name: str) -> PosteriorDraws:
    """Measure the dependence of draws with shape (chain, draw, quantity).

    `tied` marks the draws that can equal another by chance, which are not taken for copies.
    """
    n_chains, length, dimension = draws.shape
    points = draws.reshape(-1, dimension)
    weights = np.ones(len(points)) if weights is None else weights
    tied = np.zeros(len(points), bool) if tied is None else tied
    stuck = _check_movement(draws, tied.reshape(n_chains, length), name)

    kept = np.flatnonzero(weights > LEAST_WEIGHT)
    keys = np.ascontiguousarray(points[kept]).view(float if dimension == 1 else complex).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    leader = np.where(tied[kept], kept, kept[first][group])
    merged = np.bincount(leader, weights[kept], len(points))
    kept = np.flatnonzero(merged)
    if len(kept) < FEWEST_DRAWS:
        raise ValueError(
            f"The posterior holds only {len(kept)} distinct draws of {name!r} with positive weight; a curve "
            f"needs at least {FEWEST_DRAWS}, and a good one a few thousand. {advice().more_draws} "
            f"{advice().discrete}"
        )
    points, weights, chain = points[kept], merged[kept] / merged.sum(), kept // length

    series = np.hstack([_rank_cosines(column, weights) for column in points.T])
    times, lags = autocorrelation_times(series)
    disagree = False
    if (count := len(np.unique(chain))) > 1:
        between = np.diag(_between_chains(series, chain))
        p_values = special.chdtrc(count - 1, (count - 1) * between / times)
        disagree = bool(np.any(p_values < TEST_LEVEL / len(times)))
    slowest = max(np.maximum(times, between).max() if disagree else times[::_COSINES].max(), times.mean())
    effective = effective_size(weights) / float(max(slowest, 1))
    if stuck:
        report("chains_disagree", stuck)
    elif effective < ENOUGH_DRAWS:
        report(
            "few_draws",
            f"The {n_chains * length} posterior draws of {name!r} are worth about {effective:.0f} "
            "independent ones, given their repeats, weights and order, so the curve and its error band are "
            f"both rough. {advice().more_draws}",
        )
    lag, local_time = int(lags.max()), max(float(np.median(times)), 1.0)
    return PosteriorDraws(points, weights, chain, n_chains * length, lag, disagree, local_time, effective)


def prior_autocorrelation_time(draws: Array, low: float, high: float, lattice: bool) -> float:
    """Measure the autocorrelation time of the prior draws that fall where the posterior is."""
    inside = draws[(draws >= low) & (draws <= high)]
    if not lattice:
        inside = inside[np.diff(inside, prepend=np.nan) != 0]
    inside = inside[: _PRIOR_BLOCK * _PRIOR_BLOCKS]
    blocks, steps = len(inside) // _PRIOR_BLOCK, np.diff(inside)
    if blocks == 0 or np.all(steps >= 0) or np.all(steps <= 0):
        return 1.0  # Sorted draws say nothing about their dependence.
    series = np.unique(inside[: _PRIOR_BLOCK * blocks], return_inverse=True)[1].reshape(blocks, -1).T
    return max(float(np.median(autocorrelation_times(series - series.mean(axis=0))[0])), 1.0)


def autocorrelation_times(series: Array) -> tuple[Array, Array]:
    """Return each centred column's autocorrelation time and the last lag counted (Geyer's rule)."""
    size = len(series)
    longest = max(size // 8, 1)
    length = fft.next_fast_len(size + 2 * longest, real=True)
    power = np.abs(fft.rfft(series.T, length)) ** 2
    covariance = fft.irfft(power, length)[:, : 2 * longest]
    correlation = covariance / np.maximum(covariance[:, :1], 1e-300)
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    # Stopping only at a negative pair would let pure noise add several lags to independent draws.
    counted = np.logical_and.accumulate(pairs > 1 / np.sqrt(size), axis=1)
    lags = np.maximum(2 * counted.sum(axis=1) - 1, 0)
    times = (2 * np.sum(pairs * counted, axis=1) - 1) / (1 - 2 * lags / size)
    independent = np.abs(correlation[:, 1:4]).max(axis=1) < _INDEPENDENT_Z / np.sqrt(size)
    return np.where(independent, 1.0, np.maximum(times, _SHORTEST_TIME)), np.where(independent, 0, lags)


def _rank_cosines(values: Array, weights: Array) -> Array:
    """Centred cosines of the ranks: of rising detail, with sums of unit variance if independent."""
    _, group = np.unique(values, return_inverse=True)
    mass = np.bincount(group, weights)
    rank = (np.cumsum(mass) - mass / 2)[group]
    waves = np.cos(np.pi * rank[:, None] * np.arange(1, _COSINES + 1))
    series = weights[:, None] * (waves - weights @ waves)
    # On a few atoms, some of the cosines are constant.
    size = np.linalg.norm(series, axis=0)
    series = np.where(size > 1e-8 * size[0], series, series[:, :1])
    return series / np.maximum(np.linalg.norm(series, axis=0), 1e-300)


def _long_run_covariance(series: Array, lag: int) -> Array:
    size = len(series)
    totals = np.vstack([np.zeros(series.shape[1]), np.cumsum(series, axis=0)])
    index = np.arange(size)
    nearby = totals[np.minimum(index + lag + 1, size)] - totals[np.maximum(index - lag, 0)]
    # Centring removes this share of the sum.
    return series.T @ nearby / (1 - 2 * lag / size)


def _between_chains(series: Array, chain: Array) -> Array:
    totals = np.add.reduceat(series, np.flatnonzero(np.diff(chain, prepend=-1)), axis=0)
    return totals.T @ totals * len(totals) / (len(totals) - 1)


def _check_movement(draws: Array, tied: Array, name: str) -> str | None:
    """Refuse a chain that never moves; return a warning for one that stalls."""
    remedy = advice().stuck
    if any(np.all(column == column.flat[0]) for column in np.moveaxis(draws, 2, 0)):
        raise ValueError(f"Every posterior draw of {name!r} is the same, so there is no curve. {remedy}")
    length = draws.shape[1]
    moved = np.ones(draws.shape[:2], bool)
    moved[:, 1:] = np.any(draws[:, 1:] != draws[:, :-1], axis=2) | tied[:, 1:]
    starts = np.flatnonzero(moved)
    stays = np.diff(starts, append=moved.size)
    longest, chain = stays.max(), starts[stays.argmax()] // length
    # Short chains with a low acceptance rate stay put by chance.
    if longest < STUCK_SHARE * length or (
        longest < STUCK_RATIO * np.median(stays) and np.any(stays < length)
    ):
        return None
    if longest == length > 1:
        raise ValueError(f"Chain {chain} of {name!r} never moves. {remedy}")
    if longest == 1:
        return None
    finding = f"Chain {chain} of {name!r} is stuck at one value for {longest / length:.0%} of its length"
    return f"{finding}, so the curve is unreliable. {remedy}"
