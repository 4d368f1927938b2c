"""One summary as the response of a regression: its scale, and the values that are known only to lie in a cell.

One rule covers counts, yes/no answers, detection limits and other point masses. A value that occurs more than once has
a chance of its own, which is that of the cell between it and its neighbours. Any other value has a density.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.numerics import Scale, rank_scores, robust_scale
from .._utils.validation import Array

# Share of a value's size, or of the usual size, within which another is the same sum added up in another order.
# It must also be a negligible share of their range, which it is not for values far from 0.
_ROUNDING, _NEGLIGIBLE = 1e-13, 1e-8
# Robust sds beyond the observed value and the median. Of a summary further off, only the side is used.
_NEAR = 5.0
# Normal scores between which the slope of each tail is measured, and the furthest that a rough score goes.
# Rough scores only steer the rounds.
_TAIL_FROM, _TAIL_TO, _FURTHEST = 0.5, 1.3, 30.0
_IN_USE = 10  # values in a cell; fewer cannot show how its chance changes
_KNOTS = np.linspace(-3, 3, 19)  # of a scale of normal scores; more would follow the noise of the quantiles


@dataclass
class Responses:
    """Responses. Those in `rows` are known only to lie between `low` and `high`."""

    y: Array
    rows: Array
    low: Array
    high: Array

    @cached_property
    def freedom(self) -> float:
        """How many numbers describe their law at one set of parameters: one fewer than the cells that are in use."""
        if len(self.y) - len(self.rows) >= _IN_USE:
            return np.inf
        return max(int(np.sum(np.unique(self.low, return_counts=True)[1] >= _IN_USE)) - 1, 1)

    def with_narrow_cells_as_points(self, width: Array) -> "Responses":
        """Put the middle of a cell in its place if it is narrower than its row's `width`; a density is quicker."""
        narrow, y = self.high - self.low < width[self.rows], self.y.copy()
        y[self.rows[narrow]] = (self.low[narrow] + self.high[narrow]) / 2
        return Responses(y, self.rows[~narrow], self.low[~narrow], self.high[~narrow])


@dataclass
class Levels:
    """The distinct values of a summary, how often each occurs, and the place of each simulation's among them."""

    values: Array
    counts: Array
    place: Array

    @classmethod
    def of(cls, summary: Array) -> "Levels":
        """Count values that differ only by rounding as one, or they would make a cell of no width."""
        distinct, place = np.unique(summary, return_inverse=True)
        size = np.maximum(np.abs(distinct[1:]), np.median(np.abs(distinct)))
        is_new = np.r_[True, np.diff(distinct) > np.minimum(_ROUNDING * size, _NEGLIGIBLE * np.ptp(distinct))]
        values, place = distinct[is_new], (np.cumsum(is_new) - 1)[place]
        counts, gaps = np.bincount(place), np.diff(values)
        # A point mass at an end may be a mere marker, such as -99, so it is moved up to the other values.
        for end, inner, side in ((0, 1, -1), (-1, -2, 1)):
            if len(values) > 2 and counts[end] > 1 and counts[inner] == 1:
                values[end] = values[inner] + side * min(gaps[end], gaps[inner])
        return cls(values, counts, place)

    @property
    def is_heavy(self) -> Array:
        """Whether each occurs so often that it is no chance tie of rounded values."""
        return self.counts > np.sqrt(len(self.place)) / 2

    @property
    def edges(self) -> Array:
        """The limits of each value's cell, of which the outer two are as wide as their neighbours."""
        if len(self.values) == 1:
            return self.values + np.array([-1, 1]) * (np.abs(self.values) + 1)
        edges = np.pad((self.values[1:] + self.values[:-1]) / 2, 1)
        edges[[0, -1]] = 2 * self.values[[0, -1]] - edges[[1, -2]]
        return edges

    def spread(self, edges: Array, rng: Generator) -> Array:
        """Return the summary, with each value that repeats spread evenly over its cell."""
        within = edges[self.place] + rng.random(len(self.place)) * np.diff(edges)[self.place]
        return np.where(self.counts[self.place] > 1, within, self.values[self.place])


@dataclass
class Scores:
    """A rising map through some values and their scores, which is level beyond them."""

    values: Array
    scores: Array

    def __call__(self, summary: Array) -> Array:
        """Return the scores of any values."""
        return np.interp(summary, self.values, self.scores)

    def inverse(self, scores: Array) -> Array:
        """Return the values that have these scores."""
        return np.interp(scores, self.scores, self.values)


@dataclass
class Response:
    """Puts a summary on a scale, where the observed value is 0 and the spread is about 1."""

    scale: Scale | Scores
    origin: float = 0.0
    unit: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)  # the outermost values, if none may lie beyond them
    # The values that repeat, and with a row each the lower and the upper edges of their cells on the scale.
    masses: Array = field(default_factory=lambda: np.empty(0))
    cells: Array = field(default_factory=lambda: np.empty((2, 0)))
    near: tuple[float, float] = (-np.inf, np.inf)  # on the scale

    def __call__(self, summary: Array) -> Array:
        """Return values on the scale. The last clip moves only those far from `near`, of which the side is used."""
        return ((self.scale(np.clip(summary, *self.limits)) - self.origin) / self.unit).clip(-1e9, 1e9)

    def is_near(self, y: Array) -> Array:
        """Mark the values on the scale that are near enough to the observed one to be used as they are."""
        return (y >= self.near[0]) & (y <= self.near[1])

    def _cell_of(self, y: Array) -> Array:
        """Return the cell that holds each value on the scale, or -1."""
        cell = np.searchsorted(self.cells[0], y, side="right") - 1
        return np.where(y < np.r_[self.cells[1], -np.inf][cell], cell, -1)

    def values(self, y: Array) -> Responses:
        """Give a point mass its cell, and censor the values that are not near."""
        cell, (first, last) = self._cell_of(y), self.near
        rows = np.flatnonzero((cell >= 0) | ~self.is_near(y))
        ends = np.column_stack([self.cells, [-np.inf, first], [last, np.inf]])
        low, high = ends[:, np.select([y[rows] < first, y[rows] > last], [-2, -1], cell[rows])]
        return Responses(y, rows, low, high)

    def summary_at(self, y: Array) -> Array:
        """Return the summary that has these values on the scale. Any value in a cell becomes its point mass."""
        cell, summary = self._cell_of(y), self.scale.inverse(self.origin + self.unit * y)
        summary[cell >= 0] = self.masses[cell[cell >= 0]]
        return summary

    def spread_out(self, y: Array) -> Array:
        """Spread each point mass evenly over its cell. An open one gets the room that a normal law would need."""
        cell, spread = self._cell_of(y), y.copy()
        rows = np.flatnonzero(cell >= 0)
        room = np.sqrt(2 * np.pi) * np.bincount(cell[rows])[cell[rows]] / len(y)
        low, high = self.cells[:, cell[rows]]
        low = np.where(low > -np.inf, low, np.minimum(2 * y[rows] - high, high - room))
        high = np.where(high < np.inf, high, np.maximum(2 * y[rows] - low, low + room))
        # Multiples of the golden ratio are spread evenly, and need no random stream.
        spread[rows] = low + (high - low) * (rows * (np.sqrt(5) - 1) / 2 % 1)
        return np.where(np.isfinite(spread), spread, y)  # a constant's cell has no edge

    def as_points(self) -> "Response":
        """Return the same scale, on which no value is rounded to a cell or censored."""
        return Response(self.scale, self.origin, self.unit, self.limits)

    def log_slope(self, summary: Array) -> Array:
        """Return the log derivative of the scale, by which densities on different scales are compared."""
        step = 1e-6 * (robust_scale(summary[:, None])[0] or 1)
        # The floor binds where rounding swallows the step. That can only sway the choice among valid scales.
        return np.log(np.maximum((self(summary + step) - self(summary)) / step, 1e-300))


@dataclass
class Outcomes:
    """All the summaries on their scales, with a row for each and a column for each case."""

    y: Array
    # From each to the edges of its cell; 0 if it has none.
    below: Array
    above: Array
    counted: Array  # which a summary is not once an earlier one is far from the data

    @classmethod
    def of(cls, responses: list[Response], summaries: Array) -> "Outcomes":
        """Put `summaries`, which have a row for each case, on these scales."""
        (y, below, above), counted = (
            np.zeros((3, *summaries.T.shape), "float32"),
            np.ones(summaries.T.shape, bool),
        )
        for k, response in enumerate(responses):
            cells = response.values(own := response(summaries[:, k]))
            y[k] = own.clip(*response.near)
            # The clip keeps an open cell finite, and is far beyond any law that is fitted.
            below[k, cells.rows], above[k, cells.rows] = np.clip(
                [cells.low, cells.high] - y[k, cells.rows], -1e4, 1e4
            )
            counted[k + 1 :] &= response.is_near(own)
        return cls(y, below, above, counted)

    def __getitem__(self, cases: Array | slice) -> "Outcomes":
        return Outcomes(self.y[:, cases], self.below[:, cases], self.above[:, cases], self.counted[:, cases])


def candidate_responses(summary: Array, observed: float) -> list[Response]:
    """List scales on which a regression may be simple."""
    levels = Levels.of(np.append(summary, observed))
    values, tied = levels.values, levels.counts > 1
    seen, responses = values[levels.place[-1]], []
    for scale in _scales(levels, seen):
        # A scale with a bound has no room for all other values, such as those of simulations outside the region.
        bounded = np.isfinite([scale.low, scale.high]) if isinstance(scale, Scale) else False
        low, high = np.where(tied[[0, -1]] | bounded, values[[0, -1]], [-np.inf, np.inf])
        responses.append(
            Response(scale, float(scale(seen)), _spread_of(scale(values[levels.place])), (low, high))
        )
    return _with_cells(responses, levels)


def _with_cells(responses: list[Response], levels: Levels) -> list[Response]:
    """Give each its cells, and limits that censor the same values, or their likelihoods could not be compared."""
    values, near = levels.values, np.ones(len(levels.values), dtype=bool)
    for response in responses:
        y = response(values)
        median = np.median(y[levels.place])
        near &= (y >= min(median, 0) - _NEAR) & (y <= max(median, 0) + _NEAR)
    (first, last), kept = np.flatnonzero(near)[[0, -1]], np.flatnonzero(near & (levels.counts > 1))
    finished = []
    for response in responses:
        edges = np.r_[-np.inf, response(levels.edges[1:-1]), np.inf]
        cells, limits = np.array([edges[kept], edges[kept + 1]]), (edges[first], edges[last + 1])
        finished.append(replace(response, masses=values[kept], cells=cells, near=limits))
    return finished


def _scales(levels: Levels, observed: float) -> list[Scale | Scores]:
    """Offer the summary as it is, its root and log if it is positive, and its logit between its own extremes.

    A point mass in the midst of values that have a density has no room on any of those. It gets normal scores.
    """
    values, counts = levels.values, levels.counts
    if (levels.is_heavy[1:-1] & (counts[:-2] == 1) & (counts[2:] == 1)).any():
        return [_normal_scores(levels)]
    scales: list[Scale | Scores] = [Scale(observed)]
    if values[0] >= 0 and len(values) > 2:
        low = -values[1] / 2 if values[0] == 0 else 0.0
        scales += [Scale(low=low, power=0.5), Scale(low=low)]
    if len(values) > 2:
        scales.append(Scale(low=2 * values[0] - values[1], high=2 * values[-1] - values[-2]))
    return scales


def _spread_of(values: Array) -> float:
    """Return a robust sd that a point mass cannot shrink. For a constant, any unit will do."""
    between_deciles = np.ptp(np.quantile(values, [0.1, 0.9])) / (2 * special.ndtri(0.9))
    return float(max(between_deciles, robust_scale(values[:, None])[0])) or 1.0


def _normal_scores(levels: Levels) -> Scores:
    """Return a map that is straight between a few quantiles, and the edges of each heavy point mass."""
    below = np.r_[0.5, np.cumsum(levels.counts)[:-1], levels.counts.sum() - 0.5] / levels.counts.sum()
    holding = (np.searchsorted(below, special.ndtr(_KNOTS)) - 1).clip(0, len(levels.counts) - 1)
    heavy = np.flatnonzero(levels.is_heavy)
    knots = np.unique(np.r_[0, holding, heavy, heavy + 1, len(levels.counts)])
    return Scores(levels.edges[knots], special.ndtri(below[knots]))


def rough_response(summary: Array, observed: float, rng: Generator) -> Response:
    """Return normal scores, which no skew or scale can upset."""
    levels = Levels.of(np.append(summary, observed))
    values = levels.spread(levels.edges, rng)
    scores, (distinct, first) = _long_tailed_scores(values), np.unique(values, return_index=True)
    scale = Scores(distinct, scores[first])
    origin = float(scale(levels.values[levels.place[-1]]))
    response = Response(scale, origin, limits=(levels.values[0], levels.values[-1]))
    return _with_cells([response], levels)[0]


def spread_over_cells(summary: Array, rng: Generator) -> Array:
    """Return the summary with each point mass spread evenly over its cell, but not beyond the values seen."""
    levels = Levels.of(summary)
    return levels.spread(levels.edges.clip(*levels.values[[0, -1]]), rng)


def _long_tailed_scores(values: Array) -> Array:
    """Return normal scores whose tails go on as the values do. Ranks alone would put a wide miss beside a near one."""
    scores = rank_scores(values)
    for side in (-1, 1):
        inner, outer = np.quantile(values, special.ndtr([side * _TAIL_FROM, side * _TAIL_TO]))
        beyond = side * values > side * outer
        if inner != outer:
            further = (values[beyond] - outer) / (outer - inner) * (_TAIL_TO - _TAIL_FROM)
            scores[beyond] = side * np.minimum(_TAIL_TO + 3 * np.arcsinh(further / 3), _FURTHEST)
    return scores
