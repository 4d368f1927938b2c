"""Finds the structure of raw data from their shape and from pilot simulations: covariates, order in time, and groups.

Covariates are often hidden inside the simulator, so they are found by their effect. Structure that is found wrongly
only adds statistics that the regression drops. It cannot bias a curve.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from .._utils.numerics import rank_scores
from .._utils.validation import Array
from .statistics import View, orthogonal, standardised, transforms

_FEWEST_UNITS = 8  # with fewer, the values themselves are as good as any statistics of them
_MOST_CHANNELS = 6  # a longer axis holds groups
_MOST_ATOMS, _ATOM_SHARE = 8, 0.02  # values whose ties are counted, and their least share of all
_MOST_COVARIATES, _UNITS_EACH = 24, 5  # in all, and the fewest units for each
_ROWS_PER_TERM = 5  # pilot simulations for each function of the parameters
_MOST_CROSSED = 6  # parameters whose products are among those
_ABOVE_CHANCE = 1.5  # times the strongest direction in noise; a direction is then more signal than noise
_PASSES = 2  # in the search for covariates, as a strong one hides a weak one
_WILD = 6.0  # times the mean size of a data set's values, at which an outlier is clipped
_TESTED_LAGS, _SERIAL_ROWS = 12, 200  # in the test for dependence along an axis
_SURE = 5.0  # standard errors, as very many pairs of units are tested
_MOST_PAIRED = 2000  # units, among which all pairs are tested; beyond, only neighbours are
_FEWEST_GROUPS = 4
_REMOVED = 5  # covariates, at most, before groups are sought; more may be the effects of those very groups


def find_views(pilot: Array, parameters: Array, shape: tuple[int, ...], start: int = 0) -> list[View]:
    """Return the ways to read an array of this `shape`, which begins at column `start` of the flat data."""
    places, terms = start + np.arange(int(np.prod(shape))).reshape(shape).squeeze(), _terms(parameters)
    shortest, views = min(places.shape) if places.ndim > 1 else np.inf, list[View]()
    with np.errstate(all="ignore"):
        if shortest <= _MOST_CHANNELS and places.size / shortest >= _FEWEST_UNITS:
            views += _views_of(np.moveaxis(places, np.argmin(places.shape), 0), pilot, terms)
        # A short axis may hold the members of groups instead, unless it is that of a pair or of several series.
        is_explained = bool(views) and (shortest == 2 or views[0].is_serial)
        if places.size >= _FEWEST_UNITS and not is_explained:
            views += _views_of(places[None], pilot, terms)
            is_flat = places.ndim == 1 and views[0].starts is None
            if is_flat and (pieces := _pieces(pilot[:, places])) > 1:
                views += _views_of(places.reshape(pieces, -1), pilot, terms)
    return views


def _pieces(values: Array) -> int:
    """Return the number of measurements of the same units that were joined end to end; 1 if none seem to be.

    The steps of such pieces are more correlated within a data set than between two.
    """
    rows, strengths = values[:: len(values) // _SERIAL_ROWS + 1].clip(-1e100, 1e100), {1: 0.0}
    for count in range(2, _MOST_CHANNELS + 1):
        length, left_over = divmod(rows.shape[1], count)
        if left_over or length < _FEWEST_UNITS:
            continue
        steps = standardised(np.diff(rows.reshape(len(rows), count, length)))
        within, between = _alignment(steps, steps), _alignment(steps, np.roll(steps, 1, axis=0))
        excess = np.log((within + length) / (between + length))
        if excess.mean() > _SURE * excess.std() / np.sqrt(len(rows)):
            strengths[count] = np.mean(within - between) / length / count
    return max(strengths, key=lambda count: strengths[count])


def _alignment(a: Array, b: Array) -> Array:
    """Return each data set's sum of the squared products of two different pieces, at lags up to 1."""
    products = np.array([a @ np.roll(b, lag, axis=-1).mT for lag in (-1, 0, 1)])
    return np.sum(np.triu(products, 1) ** 2, axis=(0, 2, 3))


def _terms(parameters: Array) -> Array:
    """Return orthonormal functions of the parameters, with a row for each."""
    scores = rank_scores(parameters).T
    products = [a * b for a, b in combinations_with_replacement(scores, 2) if len(scores) <= _MOST_CROSSED]
    columns = np.column_stack([*scores, *products])[:, : len(parameters) // _ROWS_PER_TERM]
    return orthogonal(columns).T / np.sqrt(len(parameters))


def _views_of(places: Array, pilot: Array, terms: Array) -> list[View]:
    """Return a view for each axis of units along which they are dependent, or else one with no order."""
    views = []
    for axis in range(1, places.ndim):
        lines = np.moveaxis(places, axis, -1)
        flat = lines.reshape(len(places), -1)
        if _is_serial(pilot[:, flat], lines.shape[-1]):
            starts = np.arange(0, flat.shape[1], lines.shape[-1])
            views.append(_view(flat, pilot, terms, True, starts if len(starts) >= _FEWEST_GROUPS else None))
    return views or [_view(places.reshape(len(places), -1), pilot, terms, False, None)]


def _view(places: Array, pilot: Array, terms: Array, is_serial: bool, starts: Array | None) -> View:
    values = pilot[:, places].clip(-1e100, 1e100)
    found = _covariates(values, terms)
    if starts is None and (labels := _groups(values, found[:, :_REMOVED])) is not None:
        order = np.argsort(labels, kind="stable")
        places, found = places[:, order], found[order]
        starts, is_serial = np.flatnonzero(np.diff(labels[order], prepend=-1)), True
    return View(places, _expanded(found, is_serial), _atoms(values), is_serial, starts)


def _atoms(values: Array) -> Array:
    atoms, counts = np.unique(values.ravel()[:: values.size // 100_000 + 1], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    return atoms[commonest[counts[commonest] > max(_ATOM_SHARE * counts.sum(), 1)]]


def _is_serial(values: Array, length: int) -> bool:
    """Tell whether ranks, or their sizes, are correlated along lines of this `length`, with either sign."""
    values = values[:: len(values) // _SERIAL_ROWS + 1]
    count, channels, _ = values.shape
    squares = np.zeros((count, min(_TESTED_LAGS, length - 1)))
    for row, one in zip(squares, values, strict=True):
        lines = transforms(one)[:, [1, 3]].reshape(2 * channels, -1, length)
        for lag in range(1, len(row) + 1):
            late, early = (part.reshape(2 * channels, -1) for part in (lines[..., lag:], lines[..., :-lag]))
            row[lag - 1] = np.mean((late @ early.T) ** 2) / late.shape[1]
    # Each has a mean of 1 if the units are exchangeable. The log keeps a few strong ones from inflating their error.
    excess = np.log1p(np.maximum(squares - 1, 0)) + np.minimum(squares - 1, 0)
    return bool((excess.mean(axis=0) > _SURE / 2 * excess.std(axis=0) / np.sqrt(count)).any())


def _covariates(values: Array, terms: Array) -> Array:
    """Return the patterns over the units that the values follow, and then those that their spread follows."""
    n = values.shape[-1]
    most = min(_MOST_COVARIATES, n // _UNITS_EACH)
    found = np.empty((n, 0))
    for of_spread in [False] * _PASSES + [True]:
        for own in values.transpose(1, 0, 2):
            rows = _residuals(own, found)
            if of_spread:
                rows = _residuals(np.sqrt(np.abs(rows)), found)
            found = orthogonal(np.hstack([found, _directions(rows, terms)]))[:, 1 : most + 1]
    return found


def _residuals(rows: Array, covariates: Array) -> Array:
    """Take the covariates out of each data set, and put what is left on one scale."""
    rows = standardised(rows)
    rows -= rows @ covariates @ covariates.T / len(covariates)
    limit = _WILD * np.abs(rows).mean(axis=1, keepdims=True)
    return standardised(rows.clip(-limit, limit))


def _directions(rows: Array, terms: Array) -> Array:
    """Return the patterns in the mean of the rows given the parameters. Random signs show what noise alone gives."""
    signal = terms @ rows
    signed = terms * np.random.default_rng(0).choice([-1, 1], terms.shape[1])
    chance = np.linalg.norm(signed @ rows - signed @ terms.T @ signal, 2)
    _, strengths, patterns = np.linalg.svd(signal, full_matrices=False)
    return patterns[strengths > _ABOVE_CHANCE * chance + 1e-6].T


def _expanded(found: Array, is_serial: bool) -> Array:
    """Add low powers of the strongest covariates, and in a series the last value of each."""
    leading = found.T[:2]
    more = [a * b for a, b in combinations_with_replacement(leading, 2)] + [one**3 for one in leading[:1]]
    more += [np.r_[one[0], one[:-1]] for one in leading if is_serial]
    most = min(_MOST_COVARIATES, len(found) // _UNITS_EACH)
    return orthogonal(np.column_stack([found, *more]))[:, : most + 1]


def _groups(values: Array, covariates: Array) -> Array | None:
    """Label the sets of units that are correlated with each other and not with the rest; None if there are none."""
    count, _, n = values.shape
    rows = np.vstack([_residuals(own, covariates) for own in values.transpose(1, 0, 2)])
    units = standardised(rows.T) / np.sqrt(len(rows))
    if n <= _MOST_PAIRED:
        np.fill_diagonal(correlations := units @ units.T, 0)
        links = correlations > max(_SURE / np.sqrt(count), np.median(correlations.max(axis=1)) / 2)
    else:
        neighbours = np.einsum("ij,ij->i", units[1:], units[:-1])
        links = sparse.diags_array((neighbours > np.median(neighbours) / 2) * 1.0, offsets=1)
        if np.median(neighbours) < _SURE / np.sqrt(count):
            return None
    labels = sparse.csgraph.connected_components(sparse.csr_array(links) > 0, directed=False)[1]
    sizes = np.bincount(labels)
    return labels if np.sum(sizes > 1) >= _FEWEST_GROUPS and np.sum(sizes == 1) < n / 2 else None
