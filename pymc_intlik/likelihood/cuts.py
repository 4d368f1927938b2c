"""Reading a peak, intervals and their Monte Carlo errors off a table."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .inputs import Bounds
from .table import Table, hermite, runs, vertex


@dataclass(frozen=True)
class Cut:
    """The set on which a curve is within some depth of its peak."""

    pieces: list[tuple[float, float]]
    problem: str | None = None


def depth_of(level: float, support: float | None, dimensions: int = 1) -> float:
    """Return how far below the peak a confidence level or a support ratio cuts."""
    if support is not None:
        if not 0 < support < 1:
            raise ValueError(f"`support` is a likelihood ratio between 0 and 1, such as 1/8; got {support}.")
        return float(-np.log(support))
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability between 0 and 1, such as 0.95; got {level}.")
    return float(special.chdtri(dimensions, 1 - level) / 2)


def open_ends(table: Table, bounds: Bounds) -> tuple[bool, bool]:
    """Tell at which ends the table stops short of a bound."""
    return bool(table.grid[0] > bounds[0]), bool(table.grid[-1] < bounds[1])


def peak_of(table: Table, bounds: Bounds) -> float:
    """Return the peak, or NaN if the curve is flat or highest where the draws give out."""
    low, high = open_ends(table, bounds)
    last = len(table.grid) - 1
    if table.flat or (low and table.peak == 0) or (high and table.peak == last) or _climbs(table, bounds):
        return np.nan
    peak = table.grid[table.peak]
    if table.noise.any() and not table.discrete:
        # Where draws pile up on a bound, the fit wobbles by amounts that mean nothing.
        near = 0.04 * np.ptp(table.grid[table.values > -2])
        for end, is_open in ((0, low), (last, high)):
            slight = min(0.02, 2 * np.linalg.norm(table.noise[end]))
            if not is_open and table.values[end] > -slight and abs(table.grid[end] - peak) < near:
                return float(table.grid[end])
    return float(peak)


def _climbs(table: Table, bounds: Bounds) -> bool:
    """Tell whether the curve is near its top and still rising at an open end, so that the top is unknown."""
    values, step = table.values, max(len(table.grid) // 12, 1)
    steep = min(0.3, -0.06 * values[table.resolved].min())
    return not table.flat and any(
        is_open and values[end] > -0.3 and values[end] - values[inner] > steep
        for is_open, end, inner in zip(open_ends(table, bounds), (0, -1), (step, -1 - step), strict=True)
    )


def cut_at(table: Table, bounds: Bounds, depth: float, name: str) -> Cut:
    """Find the pieces within `depth` of the peak. An end that the draws do not reach is NaN."""
    grid = table.grid
    span = f"{grid[0]:.6g} to {grid[-1]:.6g}"
    remedy = (
        "widen the range on which it is evaluated"
        if not table.noise.any() and table.resolved.all()
        else "use fit_likelihood, which samples where the curve needs it, or sample with a wider prior"
    )
    if _climbs(table, bounds):
        return Cut(
            [(np.nan, np.nan)],
            f"The likelihood of {name!r} is still rising at the edge of its trusted range, {span}, so its "
            f"peak and both ends of its interval are open (NaN). To reach the peak, {remedy}.",
        )
    inside = (table.values >= -depth) | (table.flat & table.resolved)
    pieces = [(_end(table, bounds, depth, a, -1), _end(table, bounds, depth, b, 1)) for a, b in runs(inside)]
    sides = [side for side, end in (("lower", pieces[0][0]), ("upper", pieces[-1][1])) if np.isnan(end)]
    problem = None
    if table.flat and (sides or table.resolved[[0, -1]].all()):
        problem = (
            f"The likelihood of {name!r} is flat from {span}, as far as the draws can tell: it has no peak, "
            "and its interval is open or runs to the bounds. Check that the data and summaries identify it, "
            "and that the effective draws are enough."
        )
    elif sides:
        problem = (
            f"The interval for {name!r} is open (NaN) at its {' and '.join(sides)} end: the curve has not "
            f"fallen {depth:.3g} below its peak within its trusted range, {span}. To close it, {remedy}; "
            "if it ends on a bound, give `bounds`."
        )
    elif len(doubtful := grid[inside & ~table.resolved]):
        problem = (
            f"Too few draws of {name!r} lie near {doubtful[0]:.6g} to tell whether it belongs to the "
            "interval. Pass more prior and posterior draws."
        )
    return Cut(pieces, problem)


def _end(table: Table, bounds: Bounds, depth: float, last: int, outward: int) -> float:
    """Return the end of the piece whose last grid point in the direction `outward` is `last`."""
    grid, beyond = table.grid, last + outward
    if not 0 <= beyond < len(grid):
        return float(grid[last]) if grid[last] in bounds else np.nan
    if table.discrete:
        return float(grid[last])
    index, place = min(last, beyond), np.linspace(0, 1, 65)[::outward]
    values = hermite(grid, table.values, table.slopes, np.array(index), place)
    return float(grid[index] + np.interp(depth, -values, place) * (grid[index + 1] - grid[index]))


def errors_of(table: Table, depth: float) -> np.ndarray:
    """Return the standard deviations of the peak, the lower end and the upper end over replicate curves."""
    if not table.noise.any():
        return np.zeros(3)
    grid, curves = table.grid, table.replicates()
    peaks = curves.argmax(axis=1)
    found = [grid[peaks] if table.discrete else vertex(grid, curves, peaks)[0]]
    curves = np.where(table.resolved, curves - curves.max(axis=1, keepdims=True), table.values) + depth
    row = np.arange(len(curves))
    for points, heights in ((grid, curves), (grid[::-1], curves[:, ::-1])):
        first = np.argmax(heights >= 0, axis=1)
        before = np.maximum(first - 1, 0)
        share = heights[row, first] / np.maximum(heights[row, first] - heights[row, before], 1e-300)
        found.append(points[first] + (points[before] - points[first]) * share * (not table.discrete))
    return np.std(found, axis=1)
