"""Reads a peak, intervals, their Monte Carlo errors, and p-values by the normal law of the signed root off a table."""

from functools import partial

import numpy as np
from scipy import optimize, special

from .._utils.numerics import hermite
from .._utils.validation import Array, Bounds, check_level
from ..estimator.table import Table, runs, vertex
from ..findings import FROM_MODEL, Finding, advice, finding

NEAR_PEAK = 2.0  # log units: about the depth of the 95% interval
# Of the interval's width, and log units: a wobble that means nothing.
_SNAP_DISTANCE, _SNAP_HEIGHT = 0.04, 0.02
_END_STRETCH = 12  # the slope at an end is taken over this fraction of the grid, to outlast noise
# Log units, a few standard errors; or this share of a shallow curve's depth.
_NEAR_TOP, _STEEP_SHARE = 0.3, 0.06
# An end is level if the curve changes by less over its last stretch, which moves a p-value by 2%.
_LEVEL = 0.02
# Log units and standard errors, by which a peak must stand above an open end.
_LEAST_PEAK, _PEAK_ERRORS = 1e-3, 2.0


def depth_of(level: float, support: float | None, dimensions: int = 1) -> float:
    """Return how far below the peak a confidence level or a support ratio cuts."""
    if support is not None:
        if not 0 < support < 1:
            raise ValueError(f"`support` is a likelihood ratio between 0 and 1, such as 1/8; got {support}.")
        return float(-np.log(support))
    check_level(level)
    return float(special.chdtri(dimensions, 1 - level) / 2)


def open_ends(table: Table, bounds: Bounds) -> tuple[bool, bool]:
    """Tell at which ends the table stops short of a bound."""
    return bool(table.grid[0] > bounds[0]), bool(table.grid[-1] < bounds[1])


def end_depths(table: Table, bounds: Bounds) -> tuple[float, float]:
    """Return how far below the peak the curve is at each end of its table; inf on a bound."""
    depths = np.where(table.flat & table.resolved[[0, -1]], 0, np.maximum(-table.values[[0, -1]], 0))
    low, high = np.where(open_ends(table, bounds), depths, np.inf)
    return float(low), float(high)


def peak_of(table: Table, bounds: Bounds) -> float:
    """Return the peak, or NaN if the curve is flat, or as high where its table ends as anywhere."""
    low, high = open_ends(table, bounds)
    last = len(table.grid) - 1
    if table.flat or _ends_at_the_top(table, bounds).any() or _still_rising(table, bounds):
        return np.nan
    peak = table.grid[table.peak]
    if table.noise.any() and not table.discrete:
        # Where draws pile up on a bound, the fit wobbles by amounts that mean nothing.
        near = _SNAP_DISTANCE * np.ptp(table.grid[table.values > -NEAR_PEAK])
        for end, is_open in ((0, low), (last, high)):
            slight = min(_SNAP_HEIGHT, 2 * np.linalg.norm(table.noise[end]))
            if not is_open and table.values[end] >= -slight and abs(table.grid[end] - peak) < near:
                return float(table.grid[end])
    return float(peak)


def _ends_at_the_top(table: Table, bounds: Bounds) -> Array:
    """Mark the open ends that cannot be told from the curve's highest value."""
    ends = np.array([0, len(table.grid) - 1])
    slight = np.minimum(_LEAST_PEAK + _PEAK_ERRORS * np.linalg.norm(table.noise[ends], axis=1), _NEAR_TOP)
    return open_ends(table, bounds) & table.resolved[ends] & (table.values[ends] >= -slight)


def level_ends(table: Table, bounds: Bounds) -> Array:
    """Mark the open ends at which the curve has levelled off, at its highest value."""
    step = max(len(table.grid) // _END_STRETCH, 1)
    ends, inner = np.array([[0, -1], [step, -1 - step]])
    noise = _PEAK_ERRORS * np.linalg.norm(table.noise[ends] - table.noise[inner], axis=1)
    level = np.abs(table.values[ends] - table.values[inner]) < _LEVEL + noise
    return level & _ends_at_the_top(table, bounds) & (not table.flat and not _still_rising(table, bounds))


def ends_on_its_top(table: Table, bounds: Bounds) -> bool:
    """Tell whether the curve rises to a level. It then has no peak, but a highest value to compare others with."""
    return bool(level_ends(table, bounds).any())


def _still_rising(table: Table, bounds: Bounds) -> bool:
    """Tell whether the curve is near its top and still rising at an open end, so that the top is unknown."""
    values, step = table.values, max(len(table.grid) // _END_STRETCH, 1)
    steep = min(_NEAR_TOP, -_STEEP_SHARE * values[table.resolved].min())
    return not table.flat and any(
        is_open and values[end] > -_NEAR_TOP and values[end] - values[inner] > steep
        for is_open, end, inner in zip(open_ends(table, bounds), (0, -1), (step, -1 - step), strict=True)
    )


def pieces_within(
    table: Table, bounds: Bounds, depth: float, name: str
) -> tuple[list[Bounds], Finding | None]:
    """Find the pieces within `depth` of the peak, and what is wrong with them. An end beyond the draws is NaN."""
    grid = table.grid
    span = f"{grid[0]:.6g} to {grid[-1]:.6g}"
    remedy = advice().further
    if not table.noise.any() and table.resolved.all() and advice() is not FROM_MODEL:
        remedy = "To go further, widen the range on which it is evaluated."
    if _still_rising(table, bounds):
        return [(np.nan, np.nan)], finding(
            "open_interval",
            f"The likelihood of {name!r} is still rising at the edge of its trusted range, {span}, so its "
            f"peak and both ends of its interval are open (NaN). {remedy}",
        )
    inside = (table.values >= -depth) | (table.flat & table.resolved)
    pieces = [(_end(table, bounds, depth, a, -1), _end(table, bounds, depth, b, 1)) for a, b in runs(inside)]
    sides = [side for side, end in (("lower", pieces[0][0]), ("upper", pieces[-1][1])) if np.isnan(end)]
    problem = None
    if table.flat and (sides or table.resolved[[0, -1]].all()):
        problem = finding(
            "flat_curve",
            f"The likelihood of {name!r} is flat from {span}, as far as the draws can tell: it has no peak, "
            "and its interval is open or runs to the bounds. Check that the data and summaries identify it, "
            "and that the effective draws are enough.",
        )
    elif sides and all(level_ends(table, bounds)[int(side == "upper")] for side in sides):
        problem = finding(
            "open_interval",
            f"The interval for {name!r} is open (NaN) at its {' and '.join(sides)} end, where the curve rises to a "
            "level and has no peak: the data do not rule out the values beyond. Report the other end, or `limit`.",
        )
    elif sides:
        problem = finding(
            "open_interval",
            f"The interval for {name!r} is open (NaN) at its {' and '.join(sides)} end: the curve has not "
            f"fallen {depth:.3g} below its peak within its trusted range, {span}. {remedy} "
            "If it ends on a bound, give `bounds`. If it levels off, it has no end to find.",
        )
    elif len(unresolved := grid[inside & ~table.resolved]):
        problem = finding(
            "few_draws",
            f"Too few draws of {name!r} lie near {unresolved[0]:.6g} to tell whether it belongs to the "
            f"interval. {advice().more_draws}",
        )
    return pieces, problem


def _end(table: Table, bounds: Bounds, depth: float, last: int, outward: int) -> float:
    """Return the end of the piece whose last grid point in the direction `outward` is `last`."""
    grid, beyond = table.grid, last + outward
    if not 0 <= beyond < len(grid):
        return float(grid[last]) if grid[last] in bounds else np.nan
    if table.discrete:
        return float(grid[last])
    index = min(last, beyond)
    height = partial(hermite, grid, table.values + depth, table.slopes, index)
    if height(last - index) < 0:  # on a flat curve, a point below the cut counts as inside
        return float(grid[last])
    return float(grid[index] + optimize.brentq(height, 0, 1) * (grid[index + 1] - grid[index]))


def errors_of(table: Table, depth: float, bounds: Bounds) -> np.ndarray:
    """Return the standard deviations of the peak, the lower end and the upper end over replicate curves."""
    if not table.noise.any():
        return np.zeros(3)
    grid, curves = table.grid, table.replicates()
    peaks = curves.argmax(axis=1)
    found = [grid[peaks] if table.discrete else vertex(grid, curves, peaks)[0]]
    curves = np.where(table.resolved, curves - curves.max(axis=1, keepdims=True), table.values) + depth
    row = np.arange(len(curves))
    for way, is_open in zip((1, -1), open_ends(table, bounds), strict=True):
        points, heights = grid[::way], curves[:, ::way]
        first = np.argmax(heights >= 0, axis=1)
        before = np.maximum(first - 1, 0)
        share = heights[row, first] / np.maximum(heights[row, first] - heights[row, before], 1e-300)
        ends = points[first] + (0 if table.discrete else (points[before] - points[first]) * share)
        if is_open and not table.discrete and (level := table.values[::way])[0] < -depth:
            # A replicate that is still high where the table ends falls on, at least at the curve's average slope.
            slope = max(
                (level[1] - level[0]) / abs(points[1] - points[0]),
                -level[0] / abs(grid[table.peak] - points[0]),
            )
            ends -= way * np.maximum(heights[:, 0], 0) / slope
        found.append(ends)
    return np.std(found, axis=1)


def signed_root(table: Table, x: Array) -> Array:
    """Return the root of twice the fall from the peak, positive below it; NaN where the curve is not known."""
    fall = np.maximum(-table.value_at(x), 0) * (not table.flat)
    return np.sign(table.grid[table.peak] - x) * np.sqrt(2 * fall)


def from_root(root: Array, alternative: str) -> Array:
    """Return the p-value against the alternative that the truth differs from, is below or is above the value."""
    if alternative == "two-sided":
        return 2 * special.ndtr(-np.abs(root))
    return special.ndtr(root if alternative == "less" else -root)


def nearest_known(table: Table, x: Array) -> tuple[Array, Array]:
    """Move each value into the trusted range; mark those that were outside it, or where only a ceiling is known."""
    inside = x.clip(*table.grid[[0, -1]])
    return inside, ~np.isnan(x) & ((inside != x) | ~table.resolved_at(inside))


def ratio_of(table: Table, bounds: Bounds, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the likelihood at `a` over that at `b`, and its error, which is infinite if the ratio is not known.

    It is then a bound, if the value that the draws do not reach is the less likely one, and otherwise NaN.
    """
    both = np.array([a, b])
    known, unknown = nearest_known(table, both)
    levels = np.where((both >= bounds[0]) & (both <= bounds[1]), table.value_at(known), np.nan)
    noise = table.rows_at(table.noise, known)
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.exp(levels[0] - levels[1])
        error = ratio * np.linalg.norm(noise[0] - noise[1], axis=-1)
    no_bound = (unknown & (levels >= levels[::-1])).any(axis=0) | unknown.all(axis=0)
    return np.where(no_bound, np.nan, ratio), np.where(unknown.any(axis=0) & ~np.isnan(ratio), np.inf, error)
