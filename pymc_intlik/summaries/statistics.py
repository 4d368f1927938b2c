"""A bank of statistics of raw data, in families. A regression then finds the families that matter.

Arrays of values have axes for the data set, the channel and the unit. A unit is a trial or a time, and its channels are
the few things that are measured on it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft, special

from .._utils.validation import Array

Family = tuple[str, Array]  # words for a message, and its statistics with a row for each data set

# Quantiles that bound the blocks of the sorted values, up to the median. The tails' are narrow, as weights change
# fastest there. A short sample takes every second one.
_LEVELS, _SHORT = np.array([0.003, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.275, 0.35, 0.425]), 60
# Lags are taken singly up to a year of months, and then in ever wider windows.
_LAG_EDGES = np.array([*range(1, 14), 16, 20, 24, 25, 32, 48, 64, 96, 128])
_NEAR_LAGS = 2  # that enter the regression on the past, and the products of two different transforms
# Lengths of the windows in which a series' variance is measured, and what is added to that before its log.
_WINDOWS, _LEAST_VARIANCE = 2 ** np.arange(1, 7), 0.01
_FEW_CHANNELS = 3  # with more, only the values and their sizes are compared between them
_RIDGE = 1e-9  # per unit, which only keeps a regression on copies solvable
_LEAST_RESIDUAL = 0.02  # of their mean size, which is added to each before its log
_FOR_A_SLOPE = 4  # units in the average group, from which each has a slope and an autocorrelation
_CHUNK = 2**16  # values that are worked on together, which then stay in the processor's cache
_LARGEST = 1e100  # so that squares do not overflow


@dataclass
class View:
    """One way to read a data set, as units in order."""

    places: Array  # of the values in the flat data, by channel and unit
    covariates: Array  # by unit: orthogonal columns with a mean square of 1, of which the first is constant
    atoms: Array  # values that recur
    is_serial: bool = False  # whether neighbouring units are dependent
    starts: Array | None = None  # of the groups of units, if there are any

    @property
    def has_covariates(self) -> bool:
        """Whether there are any beside the constant."""
        return self.covariates.shape[1] > 1


def statistics(views: Sequence[View], data: Array) -> Array:
    """Return all of them, with a row for each row of flat `data`."""
    step, parts = max(_CHUNK // data.shape[1], 1), []
    for start in range(0, max(len(data), 1), step):
        parts.append(np.hstack([rows for _, rows in families(views, data[start : start + step])]))
    return np.vstack(parts)


def families(views: Sequence[View], data: Array) -> list[Family]:
    """Return the same by family. One that is undefined is 0: any function of the data is a valid statistic."""
    found = [("", np.empty((len(data), 0)))]
    with np.errstate(all="ignore"):
        for view in views:
            values = np.asarray(data[:, view.places], float).clip(-_LARGEST, _LARGEST)
            found += [(name, _flat(rows)) for name, rows in _of_a_view(view, values)]
    return found


def _flat(rows: Array) -> Array:
    return np.nan_to_num(rows.reshape(len(rows), np.prod(rows.shape[1:], dtype=int)), posinf=0, neginf=0)


def _of_a_view(view: View, values: Array) -> Iterator[Family]:
    ordered = np.sort(values)
    blocks = _block_means(ordered)
    yield from _shape(ordered, "values", blocks)
    yield "quantiles", blocks
    # Sizes show a gap around 0, as signed response times have, and their logs suit positive values.
    sizes = ordered if ordered.min(initial=0) >= 0 else np.sort(np.abs(values))
    smallest = sizes.min(axis=-1, keepdims=True, where=sizes > 0, initial=np.inf)  # which stands for 0
    yield "quantiles of the sizes", _block_means(np.log(np.where(sizes > 0, sizes, smallest)))
    if len(view.atoms):
        yield "shares of tied values", np.stack([np.mean(values == one, -1) for one in view.atoms], axis=1)

    if view.is_serial or view.has_covariates or values.shape[1] > 1:
        curves = transforms(values)
        yield from _dependence(view, curves, "values")
        coefficients, residuals = _regression(view, values, curves)
        yield from coefficients
        yield from _shape(np.sort(residuals), "residuals")
        yield from _dependence(view, transforms(residuals), "residuals")
    if view.starts is not None:
        yield from _of_groups(view, view.starts, values)


def _shape(ordered: Array, of: str, blocks: Array | None = None) -> Iterator[Family]:
    """Yield the location and the scale of sorted values, and their quantiles in those units."""
    blocks = _block_means(ordered) if blocks is None else blocks
    middle, outer = blocks.shape[-1] // 2, blocks.shape[-1] // 5
    centre, spread = (
        blocks[..., middle - 1 : middle + 1].mean(-1),
        blocks[..., -1 - outer] - blocks[..., outer],
    )
    sd = ordered.std(axis=-1)
    spread = np.where(spread > 0, spread, sd)
    yield f"mean of the {of}", ordered.mean(axis=-1)
    yield f"spread of the {of}", np.stack([sd, np.log(sd)], axis=1)
    yield f"bulk of the {of}", np.stack([centre, np.log(spread)], axis=1)
    yield f"shape of the {of}", (blocks - centre[..., None]) / spread[..., None]


def _block_means(ordered: Array) -> Array:
    """Return means of blocks of sorted values. Unlike quantiles, they move smoothly if the values are counts."""
    n = ordered.shape[-1]
    lower = np.r_[0, 1, np.round(n * (_LEVELS[::2] if n < _SHORT else _LEVELS)), n // 2].astype(int)
    edges = np.unique(np.r_[lower, n - lower])
    return np.add.reduceat(ordered, edges[:-1], axis=-1) / np.diff(edges)


def transforms(values: Array) -> Array:
    """Return the standardised values, and four curves of their ranks, along a new axis before the units'."""
    n = values.shape[-1]
    order = np.argsort(values)
    is_new = np.diff(np.take_along_axis(values, order, -1), prepend=-np.inf, append=np.inf) > 0
    twice_the_rank = 2 * np.arange(n)
    if not is_new.all():  # ties share their mean rank
        first = np.maximum.accumulate(np.where(is_new[..., :-1], np.arange(n), 0), axis=-1)
        last = np.minimum.accumulate(np.where(is_new[..., 1:], np.arange(n), n)[..., ::-1], axis=-1)[
            ..., ::-1
        ]
        twice_the_rank = first + last
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, twice_the_rank, -1)
    curves = np.stack([values, *(curve[ranks] for curve in _rank_curves(n))], axis=-2)
    return standardised(curves)


@lru_cache(maxsize=8)
def _rank_curves(n: int) -> Array:
    """Return the normal score, its smoothed sign, its size and its square, at each half of a rank."""
    score = special.ndtri((np.arange(2 * n - 1) + 1) / (2 * n))
    return np.array([score, np.tanh(2 * score), np.abs(score), score**2])


def standardised(values: Array) -> Array:
    """Give the values a mean of 0 and a mean square of 1 along their last axis; 0 if they are constant."""
    centred = values - values[..., :1]
    centred -= centred.mean(axis=-1, keepdims=True)
    centred /= np.sqrt(np.einsum("...i,...i->...", centred, centred) / values.shape[-1] + 1e-300)[..., None]
    return centred


def _dependence(view: View, curves: Array, of: str) -> Iterator[Family]:
    """Yield the products of the `transforms` with the covariates, with each other, and with their own past."""
    count, channels, _, n = curves.shape
    if view.has_covariates:
        for kind in np.moveaxis(curves @ view.covariates[:, 1:], 2, 0):
            yield f"dependence of the {of} on the covariates", kind
    if view.is_serial:
        edges = _LAG_EDGES[n // 2 >= _LAG_EDGES]
        size = fft.next_fast_len(n + edges[-1], real=True)
        spectrum = fft.rfft(
            curves[:, :, [0, 1, 3, 4] if channels <= _FEW_CHANNELS else [0, 3]].astype("float32"), size
        )
        by_lag = fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[..., : edges[-1]]
        for kind in np.moveaxis(np.add.reduceat(by_lag, edges[:-1], axis=-1), 2, 0):
            yield f"autocorrelation of the {of}", kind[..., :_NEAR_LAGS]
            yield f"autocorrelation of the {of}", kind[..., _NEAR_LAGS:]
    if view.is_serial and view.starts is None:
        for kind in (0, 1):
            yield f"changes in the spread of the {of}", _local_spread(curves[:, :, kind])

    kept = curves if channels == 1 else curves[:, :, [0, 1, 3] if channels <= _FEW_CHANNELS else [0, 3]]
    rows = kept.reshape(count, channels * kept.shape[2], n)
    channel = np.repeat(np.arange(channels), kept.shape[2])
    is_plain = np.tile(np.arange(kept.shape[2]) == 0, channels)
    both_plain = is_plain & is_plain[:, None]
    for lag in range(_NEAR_LAGS + 1 if view.is_serial else 1):
        pairs = ~np.eye(len(channel), dtype=bool) if lag else channel < channel[:, None]
        products = rows[..., lag:] @ rows[..., : n - lag].transpose(0, 2, 1)
        yield f"correlations of the {of}", products[:, pairs & both_plain]
        yield f"nonlinear dependence of the {of}", products[:, pairs & ~both_plain]


def _local_spread(values: Array) -> Array:
    """Return the mean, the variance and the mean squared step of the log variance in moving windows of each length.

    Autocorrelations are linear in the sizes, and so weigh calm stretches badly against wild ones.
    """
    sums, found = np.cumsum(values**2, axis=-1), [values[..., :0]]
    for length in _WINDOWS[values.shape[-1] // 4 >= _WINDOWS]:
        step = max(length // 4, 1)
        ends, apart = sums[..., ::step], length // step
        logs = np.log((ends[..., apart:] - ends[..., :-apart]) / length + _LEAST_VARIANCE)
        jumps = logs[..., apart:] - logs[..., :-apart]
        found.append(np.stack([logs.mean(-1), logs.var(-1), np.mean(jumps**2, -1)], axis=-1))
    return np.concatenate(found, axis=-1)


def _regression(view: View, values: Array, curves: Array) -> tuple[list[Family], Array]:
    """Regress each channel of each data set on the covariates, the earlier channels and the recent past.

    Return the coefficients, and the residuals over the spread that the covariates give them.
    """
    covariates, (count, _, n) = view.covariates.T, values.shape
    plain, sd = curves[:, :, 0], values.std(axis=-1, keepdims=True)
    found, residuals = list[Family](), np.empty_like(values)
    for channel, own in enumerate(plain.transpose(1, 0, 2)):
        terms = [np.broadcast_to(covariates, (count, *covariates.shape)), plain[:, :channel]]
        if view.is_serial:
            terms += [_lagged(plain, lag + 1) for lag in range(_NEAR_LAGS)]
            terms += [_lagged(curves[:, channel, 2:], 1)]
        design = np.concatenate(terms, axis=1)
        slopes, left = _least_squares(design, own, 1.0)
        if len(covariates) > 1:
            sizes = np.abs(left)
            logs = (
                np.log(sizes + _LEAST_RESIDUAL * sizes.mean(-1, keepdims=True) + 1e-100)
                @ covariates[1:].T
                / n
            )
            weights = np.exp(-logs @ covariates[1:])
            weighted, left = _least_squares(design, own, weights[:, None])
            left *= weights
            found += [("dependence of the spread on the covariates", logs)]
            found += [("slopes on the covariates", weighted[:, : len(covariates)] * sd[:, channel])]
        found += [("slopes on the other values", slopes[:, len(covariates) :])]
        residuals[:, channel] = left * sd[:, channel]
    return [*found, ("slopes on the covariates", values @ covariates[1:].T)], residuals


def _lagged(rows: Array, lag: int) -> Array:
    """Shift along the units. The first value stands for those before it, which suits a random walk."""
    return np.concatenate([rows[..., :1]] * lag + [rows[..., :-lag]], axis=-1)


def _least_squares(design: Array, response: Array, weights: Array | float) -> tuple[Array, Array]:
    """Return the slopes and the residuals of each data set."""
    weighted = design * np.square(weights)
    gram = weighted @ design.transpose(0, 2, 1)
    gram += _RIDGE * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(gram.shape[1])
    slopes = np.linalg.solve(gram, weighted @ response[..., None]).transpose(0, 2, 1)
    return slopes[:, 0], response - (slopes @ design)[:, 0]


def _of_groups(view: View, starts: Array, values: Array) -> Iterator[Family]:
    """Yield the statistics of what varies within the groups, and of a few statistics of each group."""
    sizes, covariates = np.diff(starts, append=values.shape[-1]), view.covariates

    def means(rows: Array) -> Array:
        return np.add.reduceat(rows, starts, axis=-1) / sizes

    def within(rows: Array) -> Array:
        return rows - np.repeat(means(rows), sizes, axis=-1)

    left = values - values @ covariates[:, 1:] @ covariates[:, 1:].T / len(covariates)
    deviations = within(left)
    yield from _shape(np.sort(deviations), "values within groups")
    yield from _dependence(view, transforms(deviations), "values within groups")

    variances = means(deviations**2)
    each = [means(left), np.sqrt(variances)]
    if sizes.mean() >= _FOR_A_SLOPE and values.shape[1] == 1:
        each += [means(deviations * _lagged(deviations, 1)) / (variances + 1e-300)]
        each += [means(deviations * within(column)) for column in covariates.T[1:2]]
    by_size = orthogonal(np.column_stack([np.log(sizes), 1 / sizes]))
    of_groups = replace(view, covariates=by_size, atoms=view.atoms[:0], is_serial=False, starts=None)
    for name, rows in _of_a_view(of_groups, np.concatenate(each, axis=1)):
        yield f"{name}, between groups", rows


def orthogonal(columns: Array) -> Array:
    """Return a constant and then what each column adds to those before it, all with a mean square of 1."""
    kept = np.ones((len(columns), 1))
    for column in standardised(columns.T):
        left = column - kept @ (column @ kept) / len(kept)
        if left.std() > 1e-3:  # less would be the noise of an estimated covariate
            kept = np.column_stack([kept, standardised(left)])
    return kept
