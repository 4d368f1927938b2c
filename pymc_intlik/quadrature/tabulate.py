"""From a log likelihood at nodes to the table behind a curve."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import pdist

from .._utils.numerics import Scale
from .._utils.validation import Array, Bounds
from ..estimator.table import Table, compress
from .importance import BLOCKS
from .nodes import Nodes
from .sections import SMALLEST_STEP, Section

_SUBDIVISIONS = 16  # of each gap between nodes, after which the table's own interpolation errs by under 10⁻⁵
_FLOOR = 1000.0  # log units down, which stands for a likelihood of zero, and whose exponential is zero
# Two values of a flat curve differ by no more than so many standard errors, or by the rounding error of a climb.
_FLAT, _ROUNDING = 5.0, 1e-6
_DOME = 1e-9  # log units, by which the middle of a stair's tread is raised, to be its peak whatever the seed
_ERRORS = 2  # columns of the error of interpolation


@dataclass
class Tabulated:
    """A table, and the quantity's limits."""

    table: Table
    bounds: Bounds


def tabulate_nodes(
    nodes: Nodes, scale: Scale, impossible: Callable[[Array], Array], section: Section
) -> Tabulated:
    """Interpolate each stretch of nodes and close its ends. `impossible` marks the `t` that the prior rules out."""
    rows, bounds = list[Array](), [scale.low, scale.high]
    stretches, levels = nodes.stretches(), nodes.levels
    for stretch in stretches:
        own = _interpolated(nodes, stretch, scale)
        if rows:  # a valley, of which only a ceiling is known
            valley = np.zeros_like(own[:1])
            valley[0, :2] = (rows[-1][-1, 0] + own[0, 0]) / 2, min(rows[-1][-1, 1], own[0, 1])
            rows.append(valley)
        rows.append(own)
        for side, end, outward in ((0, stretch.start, -1), (-1, stretch.stop - 1, 1)):
            beyond, outermost, edge = end + outward, stretch is stretches[side], own[[side]].copy()
            level_beyond = levels[beyond] if 0 <= beyond < len(levels) else None
            if not nodes.high[end]:
                continue
            if level_beyond == -np.inf and outermost and impossible(nodes.t[[beyond]])[0]:
                bounds[side] = edge[0, 0] = _roundest(*np.sort(scale.inverse(nodes.t[[end, beyond]])))
                rows.insert(len(rows) if side else -1, edge)
            elif level_beyond == -np.inf and not (outermost and _overflows(nodes, section, end, outward)):
                edge[0, :3] = scale.inverse(nodes.t[beyond]), -_FLOOR, 0
                rows.insert(len(rows) if side else -1, edge)
            elif outermost and nodes.is_level(end, -outward):
                edge[0, 0] = bounds[side] if np.isfinite(bounds[side]) else edge[0, 0]
                edge[0, 3] += levels[end] - levels[end - outward]  # about what it has still to change by
                rows.insert(len(rows) if side else -1, edge)
    return Tabulated(_table(np.vstack(rows), _is_flat(nodes)), (bounds[0], bounds[1]))


def _overflows(nodes: Nodes, section: Section, end: int, outward: int) -> bool:
    """Tell whether a level curve ends in NaN, which is a failure of arithmetic and no likelihood of zero."""
    beyond = section(nodes.t[[end]], nodes.t[[end + outward]][None])
    return bool(np.isnan(beyond).all()) and nodes.is_level(end, -outward)


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits between two close ones, as a prior's limit is likely to be."""
    rounded = [0.0, *(float(f"{low / 2 + high / 2:.{digits}e}") for digits in range(17))]
    return next((x for x in rounded if low <= x <= high), low)


def _interpolated(nodes: Nodes, stretch: slice, scale: Scale) -> Array:
    """Return rows of the quantity, the value, 1 for resolved, the errors of interpolation and the noise."""
    cuts = np.flatnonzero((nodes.at_step | nodes.steep)[stretch.start : stretch.stop - 1]) + stretch.start + 1
    ends = pairwise([stretch.start, *cuts, stretch.stop])
    return np.vstack([_smooth_rows(nodes, slice(start, stop), scale) for start, stop in ends])


def _smooth_rows(nodes: Nodes, run: slice, scale: Scale) -> Array:
    """Return those rows for nodes that have no step between them."""
    t, places, last = nodes.t[run], np.arange(_SUBDIVISIONS) / _SUBDIVISIONS, run.stop - 1
    rows = np.r_[scale.inverse(t[-1]), nodes.levels[last], 1, np.zeros(_ERRORS), nodes.noise[last]][None]
    if len(t) == 1:
        return rows
    if nodes.at_step.any() and np.ptp(nodes.levels[run]) <= SMALLEST_STEP:  # the tread of a stair
        rows = np.repeat(rows, 3, axis=0)
        rows[:, 0] = np.linspace(scale.inverse(t[0]), rows[0, 0], 3)
        rows[1, 1] += _DOME
        return rows
    values, errors = nodes.interpolated(run, places)
    values, fine = values.reshape(-1, values.shape[-1]), (t[:-1, None] + np.diff(t)[:, None] * places).ravel()
    own = [
        scale.inverse(fine),
        values[:, 0],
        np.ones(len(fine)),
        errors.reshape(_ERRORS, -1).T,
        values[:, 1:],
    ]
    return np.vstack([np.column_stack(own), rows])


def _is_flat(nodes: Nodes) -> bool:
    """Tell whether every pair of nodes agrees within its own error, so that a large error elsewhere hides nothing."""
    known = np.isfinite(nodes.levels)
    noise, levels = nodes.noise[known], nodes.levels[known, None]
    return bool((pdist(levels) <= _FLAT * pdist(noise) + _ROUNDING).all())


def _table(rows: Array, flat: bool) -> Table:
    grid, distinct = np.unique(rows[:, 0], return_index=True)  # values very near a bound round to it
    values, resolved, noise = rows[distinct, 1], rows[distinct, 2] == 1, rows[distinct, 3:]
    # The error that all values share cancels out of the curve. Left in, it would crowd out the rest in `compress`.
    noise = noise - noise[resolved].mean(axis=0)
    noises = compress(noise[:, :-BLOCKS]), compress(noise[:, -BLOCKS:])
    return Table(grid, values, *noises, resolved, flat=flat and values.min() > -_FLOOR).normalised()
