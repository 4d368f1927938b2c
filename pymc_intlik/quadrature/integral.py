"""The density of the quantity as an integral over the others: its modes, Laplace's approximation, and divergence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import special

from .._utils.validation import Array
from ..problem.density import Smooth
from .by_values import climb_by_values
from .climbing import MOST_STEPS, Climbs, climb, first_roots, units_of
from .level_sets import LevelSets

SAME_MODE = 0.5  # standard deviations between two climbs that have found one mode
MOST_MODES = 8  # that are followed from one value of the quantity to the next
NEGLIGIBLE = 12.0  # log units of mass below the main mode, where another cannot change the curve
# Of a climb under a window, which starts on its ridge; one that needs more has met an edge.
_WINDOW_STEPS = 12

# The centres and the precisions, by climb and coordinate, of a normal density that multiplies what is climbed.
Window = tuple[Array | float, Array | float]

# Standard deviations from the mode; a tail has its final form by the last.
_DISTANCES = 2.0 ** np.arange(2, 9)
# Log units that the density must fall when the distance doubles. 1 / x, which diverges, falls by 0.69.
_LEAST_FALL = 0.8
# A level that is this many log units down, and is met abruptly, is a guard against overflow and no part of the model.
# Bambi's, which keeps a probability off 0 and 1, lies 36 down for each observation.
_CLIPPED_DEPTH, _ABRUPT, _ROUNDING = 25.0, 1e-2, 1e-5
_CLIP_POINTS = 1024  # along the line to such a level, so that a smooth approach to it is seen to be smooth
_MOST_COORDINATES = 30  # that are examined, the widest first


class UnsuitableError(Exception):
    """Importance sampling will not do for this model; the message says why."""

    def __init__(self, reason: str, hopeless: bool = False) -> None:
        super().__init__(reason)
        self.hopeless = hopeless  # however the quantity is held fixed


@dataclass
class Summit:
    """The end of one climb, with the quantity at `t`."""

    t: float
    u: Array
    height: float
    root: Array  # of the covariance of the integrated coordinates
    log_mass: float  # by Laplace's approximation, up to a constant
    settled: bool
    peaked: bool


@dataclass
class Integral:
    """The integral of exp(`density`) over `columns`, with the quantity fixed. Other columns stay as in `starts`."""

    density: Smooth
    levels: LevelSets
    columns: Array
    starts: Array
    modes: dict[float, list[Summit]] = field(default_factory=dict)  # by `t`, the heaviest first
    failures: list[Summit] = field(default_factory=list)  # climbs that found no peak
    climber: Callable[..., Climbs] = climb

    def points(self, base: Array, x: Array, t: Array) -> tuple[Array, Array]:
        """Put `x` in the integrated columns of `base` and solve for `t`; return the gradient of `t` too."""
        u = np.array(np.broadcast_to(base, (len(x), base.shape[-1])))
        u[:, self.columns] = x
        return self.levels.solve(u, np.broadcast_to(t, len(x)))

    def log_integrand(self, base: Array, x: Array, t: Array) -> Array:
        """Return the log of what is integrated."""
        u, slopes = self.points(base, x, t)
        values = self._height(u) - np.log(np.abs(slopes[:, self.levels.column]))
        # NaN is a point with no solution, or one that PyMC's samplers would reject too: it has no mass.
        return np.where(np.isfinite(values), values, -np.inf)

    def _height(self, u: Array) -> Array:
        heights, solved = np.full(len(u), -np.inf), np.isfinite(u).all(axis=1)
        heights[solved] = self.density.value(u[solved])
        return heights

    def summits(self, starts: Array, t: Array, roots: Array | None = None) -> list[Summit]:
        """Climb from each start, with the quantity at its `t`; leave out those that start outside the support."""
        u, masses, found = self.climb(starts, t, roots)
        ends = zip(t, u, found.height, found.root, masses, found.settled, found.peaked, strict=True)
        return [Summit(*end) for end in ends if np.isfinite(end[2])]

    def climb(
        self, starts: Array, t: Array, roots: Array | None, window: Window = (0, 0)
    ) -> tuple[Array, Array, Climbs]:
        """Return the point where each climb ends, the log of Laplace's mass there, and the climbs."""
        solved, first_slopes = self.levels.solve(starts, t)
        base, column = np.where(np.isnan(solved), starts, solved), self.levels.column
        centres, precisions = (np.broadcast_to(part, (len(starts), len(self.columns))) for part in window)

        with_slope = self.levels.climbs_slope

        def points(x: Array, rows: Array) -> tuple[Array, Array]:
            if len(self.levels.uses) > 1:
                return self.points(base[rows], x, t[rows])
            u = solved[rows]  # a quantity of one coordinate need not be solved for again
            u[:, self.columns] = x
            return u, first_slopes[rows]

        def value(x: Array, rows: Array) -> Array:
            penalty = np.sum(precisions[rows] * (x - centres[rows]) ** 2, axis=1) / 2
            u, slopes = points(x, rows)
            return self._height(u) - penalty - (np.log(np.abs(slopes[:, column])) if with_slope else 0)

        # The solved coordinate's slope is left out of the climb, which only places a proposal.
        def gradient(x: Array, rows: Array) -> Array:
            u, slopes = points(x, rows)
            base[rows] = u = np.where(np.isnan(u), base[rows], u)  # from which the next solution is near
            own = self.density.gradient(u)  # where nothing was solved, the slopes make the result NaN
            along = own - own[:, [column]] * slopes / slopes[:, [column]]
            return along[:, self.columns] - precisions[rows] * (x - centres[rows])

        roots = first_roots(self.starts, self.columns, len(starts)) if roots is None else roots
        found = (climb_by_values if with_slope else self.climber)(
            value, gradient, base[:, self.columns], roots, _WINDOW_STEPS if precisions.any() else MOST_STEPS
        )
        u, slopes = points(found.x, np.arange(len(t)))
        jacobians = 1 / np.abs(slopes[:, column])
        if with_slope:
            found.height -= np.log(jacobians)
        elif len(self.levels.uses) > 1 and len(self.columns):
            jacobians = self._typical_jacobians(base, found, t)
        found.height += np.sum(precisions * (found.x - centres) ** 2, axis=1) / 2
        masses = found.height + np.log(jacobians) + np.linalg.slogdet(found.root)[1]
        return u, np.where(np.isfinite(masses), masses, -np.inf), found  # `keep` counts those as failures

    def _typical_jacobians(self, base: Array, found: Climbs, t: Array) -> Array:
        """Return the root mean square over each peak. At the top it may vanish, as a ratio's does with its divisor."""
        x = found.x[:, None] + np.concatenate([0 * found.root[:, :1], found.root.mT, -found.root.mT], axis=1)
        each = x.shape[1]
        slopes = self.points(np.repeat(base, each, axis=0), x.reshape(-1, x.shape[2]), np.repeat(t, each))[1]
        squares = slopes[:, self.levels.column].reshape(-1, each) ** -2
        solved = np.isfinite(squares)
        return np.sqrt(np.sum(squares, axis=1, where=solved) / solved.sum(axis=1))

    def search(self, t: Array, starts: Array) -> bool:
        """Climb from each of the `starts` at each of `t`; tell whether that found a new mode."""
        before = sum(map(len, self.modes.values()))
        self.keep(self.summits(np.tile(starts, (len(t), 1)), np.repeat(t, len(starts))))
        return sum(map(len, self.modes.values())) > before

    def spread_modes(self) -> None:
        """Follow every mode from each value of `t` to the next, upward and then downward."""
        known = sorted(self.modes)
        for order in (known, known[::-1]):
            for last, value in pairwise(order):
                self._follow([(mode, value) for mode in self.modes[last]])

    def rough(self, t: Array) -> Array:
        """Return Laplace's approximation: -inf where the density seems to be zero, and NaN where it is unknown."""
        known, new = np.array(sorted(self.modes)), [value for value in t if value not in self.modes]
        pairs = []
        for value in new:
            place = np.searchsorted(known, value)
            pairs += [
                (mode, value) for near in known[max(place - 1, 0) : place + 1] for mode in self.modes[near]
            ]
        climbed = self._follow(pairs)
        if lost := [value for value in new if value not in {summit.t for summit in climbed}]:
            possible = [(start, value) for value in lost for start in self._possible_starts(value)]
            if possible:
                climbed += self.keep(self.summits(*map(np.array, zip(*possible, strict=True))))
        # A value that cannot be solved for is unknown too, as nothing shows that its density is zero.
        unsolved = [
            x for x in lost if np.isnan(self.levels.solve(self.starts, np.full(len(self.starts), x))[1]).all()
        ]
        possible_at = {*unsolved, *(summit.t for summit in climbed)}
        return np.array(
            [np.nan if x not in self.modes and x in possible_at else self.rough_value(x) for x in t]
        )

    def rough_value(self, t: float) -> float:
        """Return the log of the mass in the modes that have been found."""
        return float(special.logsumexp([-np.inf, *(mode.log_mass for mode in self.modes.get(t, []))]))

    def important_modes(self, t: float) -> list[Summit]:
        """Return the modes that have mass enough to matter."""
        modes = self.modes.get(t, [])
        return [mode for mode in modes if modes[0].log_mass - mode.log_mass < NEGLIGIBLE]

    def distance(self, mode: Summit, other: Summit) -> float:
        """Return how many of the mode's standard deviations the other lies from it."""
        return float(np.linalg.norm(np.linalg.solve(mode.root, (other.u - mode.u)[self.columns])))

    def _possible_starts(self, t: float) -> Array:
        """Return the two starts with the highest density."""
        heights = self.log_integrand(self.starts, self.starts[:, self.columns], np.array(t))
        best = np.argsort(-heights, kind="stable")[:2]
        return self.starts[best[np.isfinite(heights[best])]]

    def _follow(self, pairs: list[tuple[Summit, float]]) -> list[Summit]:
        if not pairs:
            return []
        starts, t, roots = map(
            np.array, zip(*[(mode.u, value, mode.root) for mode, value in pairs], strict=True)
        )
        return self.keep(self.summits(starts, t, roots))

    def keep(self, summits: list[Summit]) -> list[Summit]:
        """Store the new modes and the failures among these climbs, and return them all."""
        for summit in summits:
            if not summit.peaked or not np.isfinite(summit.log_mass):
                self.failures.append(summit)
                continue
            modes = self.modes.get(summit.t, [])
            if all(self.distance(mode, summit) > SAME_MODE for mode in modes):
                self.modes[summit.t] = sorted([*modes, summit], key=lambda mode: -mode.log_mass)[:MOST_MODES]
        return summits


def diverging_column(integral: Integral, top: Summit, improper: Array) -> int | None:
    """Return a coordinate whose marginal density falls too slowly to be integrated, going out from `top`."""
    spreads = np.linalg.norm(top.root, axis=1)
    units = units_of(integral.starts[:, integral.columns]) if len(spreads) else spreads
    longest = spreads if top.peaked else units  # with no peak, a spread has grown without limit
    suspects = [i for i in np.argsort(-spreads / units) if improper[integral.columns[i]]][:_MOST_COORDINATES]
    for i in suspects:
        column, others = integral.columns[i], np.delete(integral.columns, i)
        # The other coordinates start where their regression on this one puts them.
        along = top.root @ top.root[i] / spreads[i] ** 2 * min(spreads[i], longest[i])
        starts = np.tile(top.u, (2 * len(_DISTANCES), 1))
        starts[:, integral.columns] += np.outer(np.r_[_DISTANCES, -_DISTANCES], along)
        rest = replace(integral, columns=others, modes={}, failures=[])
        found = rest.summits(starts, np.full(len(starts), top.t))
        for side in (-1, 1):
            own = [summit for summit in found if side * (summit.u[column] - top.u[column]) > 0]
            # With no peak at all, there are only heights to go by.
            usable = [summit for summit in own if summit.peaked or (summit.settled and not top.peaked)]
            if len(usable) < 2 or not _falls_too_slowly(usable[-2], usable[-1], column, top):
                continue
            if not _is_clipped(integral, usable[-2], usable[-1], column, top):
                return int(column)
    return None


def _falls_too_slowly(near: Summit, far: Summit, column: int, top: Summit) -> bool:
    fall = near.log_mass - far.log_mass if near.peaked and far.peaked else near.height - far.height
    doublings = np.log2((far.u[column] - top.u[column]) / (near.u[column] - top.u[column]))
    return bool(fall < _LEAST_FALL * doublings)


def _is_clipped(integral: Integral, near: Summit, far: Summit, column: int, top: Summit) -> bool:
    """Tell whether the ridge is exactly level from `far` to `near`, far down, and then has a corner or a jump."""
    if top.height - far.height < _CLIPPED_DEPTH:
        return False
    places = np.linspace(0, (top.u - far.u)[column] / (near.u - far.u)[column], _CLIP_POINTS)
    u = far.u + places[:, None] * (near.u - far.u)
    heights = integral.log_integrand(u, u[:, integral.columns], np.array(far.t))
    changes = np.abs(heights - heights[0])
    first = np.argmax(changes > _ROUNDING)
    return bool(places[first] > 1 and changes[first : first + 2].max() > _ABRUPT)
