"""Holds the quantity fixed by solving for one coordinate in which it is monotone.

The density of the quantity is then an integral over the other coordinates, of the joint density over the absolute
slope of the quantity along the one that was solved for. Everything is in `t`, the quantity on an unbounded scale.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.numerics import Scale
from .._utils.validation import Array, Bounds
from ..problem.density import Density, Smooth
from .climbing import units_of

# Values of a coordinate, in its unit, at which the quantity must be in order. They reach far enough to show its limits.
_LINE = np.sinh(np.linspace(-46, 46, 461))
_LINES = 24  # starts through which such a line is drawn
_CORNER = 1e-4  # of the quantity's spread: a step this large beside a level stretch is a corner, not a limit
_MOST_TRIED = 8  # coordinates; a quantity of more is usually a sum, for which any will do
_SAME = 1e-9  # relative difference that is only rounding
_SLOPE_STEP, _SLOPE_ERROR = 1e-6, 1e-2  # of the differences by which PyTensor's slope is checked
_MOST_STEPS, _SOLVED = 60, 1e-8  # of Newton's method, and the relative step after which one more is exact
_AT_ZERO = 1e-14  # of the coordinate's unit
# Width of a bracket, in asinh units, that has closed on an end or an overflow and not on a root.
_HOPELESS = 0.05


@dataclass
class LevelSets:
    """The quantity, the coordinates that it `uses`, and the `column` that is solved for."""

    quantity: Smooth
    uses: Array
    column: int
    scale: Scale
    unit: float = 1.0  # of that column
    climbs_slope: bool = (
        False  # whether climbs take in its slope, without which a correlation's prior has no peak
    )

    def slopes(self, u: Array) -> tuple[Array, Array]:
        """Return `t` and its gradient."""
        psi = self.quantity.value(u)
        return self.scale(psi), self.quantity.gradient(u) * np.exp(self.scale.log_slope(psi))[:, None]

    def solve(self, u: Array, t: Array) -> tuple[Array, Array]:
        """Move each point to its value of `t`, and return the gradient of `t` there; NaN where it cannot be."""
        if len(self.uses) > 1:
            return self._solve(u, t)
        values, first, place = np.unique(t, return_index=True, return_inverse=True)
        (solved, slopes), u = self._solve(u[first], values), u.copy()
        u[:, self.column] = solved[place, self.column]
        return u, slopes[place]

    def _solve(self, u: Array, t: Array) -> tuple[Array, Array]:
        """Newton's method, which halves a bracket instead wherever a step would leave it."""
        u, slopes, rows = u.copy(), np.full(u.shape, np.nan), np.arange(len(u))
        x, (low, high) = u[:, self.column], np.repeat(self.unit * _LINE[[0, -1], None], len(u), axis=1)
        first, solved, bracketed = x.copy(), np.zeros(len(u), bool), np.zeros((2, len(u)), bool)
        for step in range(_MOST_STEPS):
            now, slopes[rows] = self.slopes(u[rows])
            slope = slopes[rows, self.column]
            if not step:
                rising = np.sign(slope)
            newton = x[rows] - (now - t[rows]) / slope
            # A root at zero is known only to the rounding of other terms, but a tiny one is first given its chance.
            tolerance = _SOLVED * np.abs(x[rows]) + (_AT_ZERO * self.unit if step > 1 else 0)
            solved[rows] = np.isfinite(slope) & (np.abs(newton - x[rows]) <= tolerance)
            # An overflow lies beyond the answer.
            past = np.where(np.isnan(now), x[rows] > first[rows], rising[rows] * (now - t[rows]) > 0)
            low[rows[~past]], high[rows[past]] = x[rows[~past]], x[rows[past]]
            bracketed[past.astype(int), rows] = ~np.isnan(now)
            ends = np.arcsinh(np.array([low[rows], high[rows]]) / self.unit)
            inside = solved[rows] | ((newton > low[rows]) & (newton < high[rows]))
            x[rows] = np.where(inside, newton, self.unit * np.sinh(ends.mean(axis=0)))
            hopeful = bracketed[:, rows].all(axis=0) | (ends[1] - ends[0] > _HOPELESS)
            if not len(rows := rows[~solved[rows] & hopeful]):
                break
        x[~solved], slopes[~solved] = np.nan, np.nan
        return u, slopes


def find_level_sets(density: Density, bounds: Bounds) -> list[LevelSets]:
    """List the ways to hold the quantity fixed, with the simplest first; there may be none.

    `bounds` hold the quantity but need not be tight.
    """
    quantity, starts = density.quantity, density.starts[1 : 2 * _LINES : 2]  # those near the initial point
    slopes, values = quantity.gradient(starts), quantity.value(density.starts)
    uses = np.flatnonzero((np.abs(quantity.gradient(density.starts)) > 0).any(axis=0))
    if not len(uses) or not len(values := values[np.isfinite(values)]):
        return []
    unit = float(np.median(np.abs(values - np.median(values))))
    units = units_of(density.starts)
    lines = {int(c): _lines(quantity, density.starts[:_LINES], c, units[c]) for c in uses[:_MOST_TRIED]}
    limits = {column: _limits(own, unit) for column, own in lines.items()}
    usable = [
        c
        for c in lines
        if _is_monotone(lines[c], unit) and _is_smooth(quantity, starts, c, slopes[:, c], units[c])
    ]

    # A limit that one coordinate meets on every line, and that none passes, is one of the quantity itself.
    widest = np.array(
        [min(ends[:, 0].min() for ends in limits.values()), max(ends[:, 1].max() for ends in limits.values())]
    )
    whole = [column for column in usable if np.isclose(limits[column], widest, _SAME, _SAME * unit).all()]
    low, high = bounds
    if whole and len(uses) <= _MOST_TRIED:
        low, high = (_tighter(given, found, unit) for given, found in zip(bounds, widest, strict=True))
    scale = Scale(low=low, high=high)
    stretch = scale.log_slope(quantity.value(starts))

    def awkwardness(column: int) -> tuple[bool, float]:
        # This only orders the ways, and one whose slope is unknown comes last.
        unevenness = np.nan_to_num(np.std(np.log(np.abs(slopes[:, column])) + stretch), nan=np.inf)
        return column not in whole, float(unevenness)

    return [LevelSets(quantity, uses, c, scale, units[c]) for c in sorted(usable, key=awkwardness)]


def _is_smooth(quantity: Smooth, starts: Array, column: int, slopes: Array, unit: float) -> bool:
    """Tell whether the quantity moves with the coordinate as its gradient says. If it stops, it has a point mass."""
    step = np.zeros(starts.shape)
    step[:, column] = _SLOPE_STEP * (unit + np.abs(starts[:, column]))
    above, below = quantity.value(starts + step), quantity.value(starts - step)
    predicted, known = 2 * step[:, column] * slopes, np.isfinite(above - below)
    close = np.abs(above - below - predicted) <= _SLOPE_ERROR * np.abs(predicted) + 1e-14 * np.abs(above)
    return bool(known.any() and (close & (slopes != 0))[known].all())


def _lines(quantity: Smooth, starts: Array, column: int, unit: float) -> list[Array]:
    """Return the quantity's finite values along a line through each start."""
    points = np.repeat(starts[:, None], len(_LINE), axis=1)
    points[..., column] = unit * _LINE
    lines = quantity.value(points.reshape(-1, starts.shape[1])).reshape(len(starts), -1)
    return [line[np.isfinite(line)] for line in lines if np.isfinite(line).sum() > 2]


def _is_monotone(lines: list[Array], unit: float) -> bool:
    """Tell whether each line only rises or only falls, and never stops dead as a maximum does."""
    for line in lines:
        steps, size = np.diff(line), np.maximum(np.abs(line[1:]), np.abs(line[:-1]))
        if (steps > _SAME * size).any() and (steps < -_SAME * size).any():
            return False
        level, large = steps == 0, np.abs(steps) > _CORNER * (unit + size)
        if (level[1:] & large[:-1]).any() or (level[:-1] & large[1:]).any():
            return False
    return bool(lines)


def _limits(lines: list[Array], unit: float) -> Array:
    """Return the least and the greatest value on each line; infinite where it is still moving."""
    limits = []
    for line in map(np.sort, lines):
        level = np.abs(line[[1, -2]] - line[[0, -1]]) <= _SAME * (np.abs(line[[0, -1]]) + unit)
        limits.append(np.where(level, line[[0, -1]], [-np.inf, np.inf]))
    return np.array(limits) if limits else np.array([[-np.inf, np.inf]])


def _tighter(given: float, found: float, unit: float) -> float:
    """Return the limit that was found, less its rounding error, unless it is the given one or there is none."""
    if np.isinf(found) or abs(found - given) <= _SAME * (abs(found) + unit):
        return given
    return round(float(found), -int(np.log10(_SAME * (abs(found) + unit)))) + 0.0
