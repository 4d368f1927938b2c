"""One summary as the response of a regression: its scale, and the values that are known only to lie in a cell."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.numerics import Scale, robust_scale
from .._utils.validation import Array

# Share of the values that repeat another, from which a summary is treated as a count.
_TIED = 0.02
# Share of a value's size, or of the usual size, within which another is the same sum added up in another order.
# It must also be a negligible share of their range, which it is not for values far from 0.
_ROUNDING, _NEGLIGIBLE = 1e-13, 1e-8
# Robust sds beyond the observed value and the median. Of a summary further off, only the side is used.
_NEAR = 5.0
# Normal scores between which the slope of each tail is measured, and the furthest that a rough score goes.
# Rough scores only steer the rounds.
_TAIL_FROM, _TAIL_TO, _FURTHEST = 0.5, 1.3, 30.0


@dataclass
class Responses:
    """Responses. Those in `rows` are known only to lie between `low` and `high`."""

    y: Array
    rows: Array
    low: Array
    high: Array

    @classmethod
    def exact(cls, y: Array) -> "Responses":
        """Return responses that have no cells."""
        return cls(y, np.empty(0, dtype=int), np.empty(0), np.empty(0))

    def with_narrow_cells_as_points(self, width: Array) -> "Responses":
        """Put the middle of a cell in its place if it is narrower than its row's `width`; a density is quicker."""
        narrow, y = self.high - self.low < width[self.rows], self.y.copy()
        y[self.rows[narrow]] = (self.low[narrow] + self.high[narrow]) / 2
        return Responses(y, self.rows[~narrow], self.low[~narrow], self.high[~narrow])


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
    # For a count, the values seen, and the edges between their cells on the scale.
    levels: Array | None = None
    edges: Array | None = None
    near: tuple[float, float] = (-np.inf, np.inf)  # on the scale

    def __call__(self, summary: Array) -> Array:
        """Return values on the scale. Those that the clip moves are far from `near`, so only their side is used."""
        return ((self.scale(summary) - self.origin) / self.unit).clip(-1e9, 1e9)

    def is_near(self, y: Array) -> Array:
        """Mark the values on the scale that are near enough to the observed one to be used as they are."""
        return (y >= self.near[0]) & (y <= self.near[1])

    def values(self, y: Array) -> Responses:
        """Give a count its cell, of which the outer two are open, and censor the values that are not near."""
        edges = np.array(self.near) if self.edges is None else self.edges[self.is_near(self.edges)]
        rows = np.flatnonzero(~self.is_near(y) | (self.edges is not None))
        cell = np.searchsorted(edges, y[rows])
        return Responses(y, rows, np.r_[-np.inf, edges][cell], np.r_[edges, np.inf][cell])

    def summary_at(self, y: Array) -> Array:
        """Return the summary that has these values on the scale. A count is rounded to one that it can take."""
        if self.levels is None or self.edges is None:
            return self.scale.inverse(self.origin + self.unit * y)
        return self.levels[np.searchsorted(self.edges, y)]

    def as_points(self) -> "Response":
        """Return the same scale, on which no value is rounded to a cell or censored."""
        return Response(self.scale, self.origin, self.unit)

    def log_slope(self, summary: Array) -> Array:
        """Return the log derivative of the scale, by which densities on different scales are compared."""
        step = 1e-6 * robust_scale(summary[:, None])[0]
        # The floor binds where rounding swallows the step. That can only sway the choice among valid scales.
        return np.log(np.maximum((self(summary + step) - self(summary)) / step, 1e-300))


def candidate_responses(summary: Array, observed: float) -> list[Response]:
    """List scales on which a regression may be simple: as it is, or for a positive summary its root or log."""
    distinct = _levels(np.append(summary, observed))[0]
    scales = [Scale(observed)]
    if distinct[0] >= 0 and len(distinct) > 2:
        low = -distinct[1] / 2 if distinct[0] == 0 else 0.0
        scales += [Scale(low=low, power=0.5), Scale(low=low)]
    # A summary that has become constant has no spread, and any unit will do.
    responses = [
        Response(s, float(s(observed)), float(robust_scale(s(summary)[:, None])[0]) or 1.0) for s in scales
    ]
    # All censor the same values, or their likelihoods could not be compared.
    near = np.ones(len(distinct), dtype=bool)
    for response in responses:
        y, median = response(distinct), np.median(response(summary))
        near &= (y >= min(median, 0) - _NEAR) & (y <= max(median, 0) + _NEAR)
    middles = (distinct[1:] + distinct[:-1]) / 2
    first, last = np.flatnonzero(near)[[0, -1]]
    is_count = _is_count(summary[(summary >= distinct[first]) & (summary <= distinct[last])])
    candidates = []
    for response in responses:
        # A count's limits lie between two levels. Any other summary's lie at the last value that is near.
        ends = np.r_[-np.inf, response(middles if is_count else distinct[1:]), np.inf]
        limits = (
            float(ends[first]),
            float(ends[last + 1] if is_count or not near[last + 1 :].size else ends[last]),
        )
        cells = {"levels": distinct, "edges": ends[1:-1]} if is_count else {}
        candidates.append(replace(response, near=limits, **cells))
    return candidates


def rough_response(summary: Array, observed: float, rng: Generator) -> tuple[Response, Array]:
    """Return normal scores, which no skew or scale can upset, measured from that of the observed value.

    A count is first spread over its cell, or its ties would pass for a law with no noise.
    """
    limits = np.empty(0)
    if _is_count(summary):
        levels, place = _levels(np.append(summary, observed))
        if len(levels) > 1:
            edges = _cell_edges(levels)
            summary = edges[place[:-1]] + rng.random(len(summary)) * np.diff(edges)[place[:-1]]
            limits = edges[[i for i in (place[-1], place[-1] + 1) if 0 < i < len(levels)]]
    scores = _long_tailed_scores(values := np.concatenate([summary, [observed], limits]))
    distinct, first = np.unique(values, return_index=True)
    y, (origin, *cell) = scores[: len(summary)], scores[len(summary) :]
    near = min(-origin, 0) - _NEAR, max(-origin, 0) + _NEAR
    edges_of_cell = np.array(cell) - origin if cell else None
    return Response(Scores(distinct, scores[first]), origin, edges=edges_of_cell, near=near), y - origin


def spread_over_cells(summary: Array, rng: Generator) -> Array:
    """Return a count spread evenly over its cell, but not beyond the values seen; any other summary as it is."""
    levels, place = _levels(summary)
    if not _is_count(summary) or len(levels) == 1:
        return summary
    edges = _cell_edges(levels).clip(*levels[[0, -1]])
    return edges[place] + rng.random(len(summary)) * np.diff(edges)[place]


def _levels(values: Array) -> tuple[Array, Array]:
    """Return the distinct values, and each one's place among them. Rounding alone would make a cell of no width."""
    distinct, place = np.unique(values, return_inverse=True)
    size = np.maximum(np.abs(distinct[1:]), np.median(np.abs(distinct)))
    is_new = np.r_[True, np.diff(distinct) > np.minimum(_ROUNDING * size, _NEGLIGIBLE * np.ptp(distinct))]
    return distinct[is_new], (np.cumsum(is_new) - 1)[place]


def _cell_edges(levels: Array) -> Array:
    edges = np.pad((levels[1:] + levels[:-1]) / 2, 1)
    edges[[0, -1]] = 2 * levels[[0, -1]] - edges[[1, -2]]
    return edges


def _is_count(summary: Array) -> bool:
    return len(_levels(summary)[0]) < (1 - _TIED) * len(summary)


def _long_tailed_scores(values: Array) -> Array:
    """Return normal scores whose tails go on as the values do. Ranks alone would put a wide miss beside a near one."""
    scores = special.ndtri((stats.rankdata(values) - 0.5) / len(values))
    for side in (-1, 1):
        inner, outer = np.quantile(values, special.ndtr([side * _TAIL_FROM, side * _TAIL_TO]))
        beyond = side * values > side * outer
        if inner != outer:
            further = (values[beyond] - outer) / (outer - inner) * (_TAIL_TO - _TAIL_FROM)
            scores[beyond] = side * np.minimum(_TAIL_TO + 3 * np.arcsinh(further / 3), _FURTHEST)
    return scores
