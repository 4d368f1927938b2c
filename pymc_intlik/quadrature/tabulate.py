"""From a log likelihood at nodes to the table behind a curve."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from .._utils.numerics import Scale
from .._utils.validation import Array, Bounds
from ..estimator.table import ZERO_LIKELIHOOD, Table, compress
from .importance import BLOCKS
from .nodes import SMALLEST_STEP, Nodes, Section

_SUBDIVISIONS = 16  # of each gap between nodes, after which the table's own interpolation errs by under 10⁻⁵
# Two values of a flat curve differ by no more than so many standard errors, or by the rounding error of a climb.
_FLAT, _ROUNDING = 5.0, 1e-6
_DOME = 1e-9  # log units, by which the middle of a stair's tread is raised, to be its peak whatever the seed
_ERRORS = 2  # columns of the error of interpolation


@dataclass
class Tabulated:
    """A table, and the quantity's limits."""

    table: Table
    bounds: Bounds


class _Rows(NamedTuple):
    """Part of a table."""

    psi: Array
    values: Array
    resolved: Array
    errors: Array  # of the interpolation, with a column for each of its terms
    noise: Array  # of the nodes

    def take(self, rows: list[int]) -> "_Rows":
        return _Rows(*(field[rows] for field in self))


def _joined(parts: list[_Rows]) -> _Rows:
    return _Rows(*map(np.concatenate, zip(*parts, strict=True)))


def tabulate_nodes(
    nodes: Nodes, scale: Scale, impossible: Callable[[Array], Array], section: Section
) -> Tabulated:
    """Interpolate each stretch of nodes and close its ends. `impossible` marks the `t` that the prior rules out."""
    parts, bounds, stretches = list[_Rows](), [scale.low, scale.high], nodes.stretches()
    for stretch in stretches:
        own = _interpolated(nodes, stretch, scale)
        if parts:
            parts.append(_valley(parts[-1].take([-1]), own.take([0])))
        closing: dict[int, list[_Rows]] = {0: [], -1: []}
        for side, end, outward in ((0, stretch.start, -1), (-1, stretch.stop - 1, 1)):
            if not nodes.high[end]:
                continue
            beyond, outermost, last = end + outward, stretch is stretches[side], own.take([side])
            vanishes = 0 <= beyond < len(nodes.t) and nodes.levels[beyond] == -np.inf
            if vanishes and outermost and impossible(nodes.t[[beyond]])[0]:  # the prior ends here
                bounds[side] = _roundest(*np.sort(scale.inverse(nodes.t[[end, beyond]])))
                closing[side] = [last._replace(psi=np.array([bounds[side]]))]
            elif vanishes and not (outermost and _overflows(nodes, section, end, outward)):
                closing[side] = [_at_zero_likelihood(last, scale.inverse(nodes.t[[beyond]]))]
            elif outermost and nodes.is_level(end, -outward):
                closing[side] = [
                    _carried_level(last, bounds[side], nodes.levels[end] - nodes.levels[end - outward])
                ]
        parts += [*closing[0], own, *closing[-1]]
    return Tabulated(_table(_joined(parts), _is_flat(nodes)), (bounds[0], bounds[1]))


def _valley(before: _Rows, after: _Rows) -> _Rows:
    """Return a row between two stretches, where only a ceiling is known."""
    middle, ceiling = (before.psi + after.psi) / 2, np.minimum(before.values, after.values)
    return _Rows(middle, ceiling, np.array([False]), np.zeros_like(after.errors), np.zeros_like(after.noise))


def _at_zero_likelihood(last: _Rows, psi: Array) -> _Rows:
    return last._replace(psi=psi, values=np.array([-ZERO_LIKELIHOOD]), resolved=np.array([False]))


def _carried_level(last: _Rows, bound: float, last_change: float) -> _Rows:
    """Carry a level end to its bound, if that is finite. Its last change is about what it has still to change by."""
    errors = last.errors.copy()
    errors[:, 0] += last_change
    return last._replace(psi=np.array([bound]) if np.isfinite(bound) else last.psi, errors=errors)


def _overflows(nodes: Nodes, section: Section, end: int, outward: int) -> bool:
    """Tell whether a level curve ends in NaN, which is a failure of arithmetic and no likelihood of zero."""
    beyond = section(nodes.t[[end]], nodes.t[[end + outward]][None])
    return bool(np.isnan(beyond).all()) and nodes.is_level(end, -outward)


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits between two close ones, as a prior's limit is likely to be."""
    rounded = [0.0, *(float(f"{low / 2 + high / 2:.{digits}e}") for digits in range(17))]
    return next((x for x in rounded if low <= x <= high), low)


def _interpolated(nodes: Nodes, stretch: slice, scale: Scale) -> _Rows:
    """Interpolate each side of a step or a cliff by itself."""
    cuts = np.flatnonzero((nodes.at_step | nodes.steep)[stretch.start : stretch.stop - 1]) + stretch.start + 1
    ends = pairwise([stretch.start, *cuts, stretch.stop])
    return _joined([_smooth_rows(nodes, slice(start, stop), scale) for start, stop in ends])


def _smooth_rows(nodes: Nodes, run: slice, scale: Scale) -> _Rows:
    t, at, places = nodes.t[run], [run.stop - 1], np.arange(_SUBDIVISIONS) / _SUBDIVISIONS
    last = _Rows(
        scale.inverse(t[-1:]), nodes.levels[at], np.array([True]), np.zeros((1, _ERRORS)), nodes.noise[at]
    )
    if len(t) == 1:
        return last
    if nodes.at_step.any() and np.ptp(nodes.levels[run]) <= SMALLEST_STEP:  # the tread of a stair
        psi = np.linspace(scale.inverse(t[0]), last.psi[0], 3)
        return last.take([0, 0, 0])._replace(psi=psi, values=last.values + np.array([0, _DOME, 0]))
    columns, errors = nodes.interpolated(run, places)
    values, noise = np.hsplit(columns.reshape(-1, columns.shape[-1]), [1])
    psi = scale.inverse(t[:-1, None] + np.diff(t)[:, None] * places).ravel()
    between = _Rows(psi, values.ravel(), np.ones(len(psi), bool), errors.reshape(_ERRORS, -1).T, noise)
    return _joined([between, last])


def _is_flat(nodes: Nodes) -> bool:
    """Tell whether every pair of nodes agrees within its own error, so that a large error elsewhere hides nothing."""
    known = np.isfinite(nodes.levels)
    noise, levels = nodes.noise[known], nodes.levels[known, None]
    return bool((pdist(levels) <= _FLAT * pdist(noise) + _ROUNDING).all())


def _table(rows: _Rows, flat: bool) -> Table:
    grid, distinct = np.unique(rows.psi, return_index=True)  # values very near a bound round to it
    values, resolved = rows.values[distinct], rows.resolved[distinct]
    noise = np.hstack([rows.errors, rows.noise])[distinct]
    # The error that all values share cancels out of the curve. Left in, it would crowd out the rest in `compress`.
    noise = noise - noise[resolved].mean(axis=0)
    noises = compress(noise[:, :-BLOCKS]), compress(noise[:, -BLOCKS:])
    return Table(grid, values, *noises, resolved, flat=flat and values.min() > -ZERO_LIKELIHOOD).normalised()
