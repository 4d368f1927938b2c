"""The mode of the effects and the curvature there, at many values of the other parameters at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._utils.validation import Array
from ..problem.density import CHUNK_NUMBERS, Given, Latent
from ..quadrature.climbing import bfgs_step
from .elimination import Elimination, Factors
from .sparsity import Compression

_MOST_STEPS, _MOST_CUTS = 30, 10  # of a climb, and of a step
_CUTS = 0.1, 0.5  # the least and the most of a step that one cut leaves
_DIFFERENCE = 1e-5  # standard deviations, over which slopes are differenced unless they are linear
# The squared distance to the mode in standard deviations, times the number of effects. The determinant is then
# right to 0.003 or better.
_AT_THE_MODE = 1e-3
_OVERSHOT = 0.8  # of the slope at the start of a step, that the slope back from its end may be
# Added to the diagonal, as multiples of it, where the density is not concave.
_DAMPINGS = 0.1 * 4.0 ** np.arange(16)
_COLOURS_PER_STEP = 2  # a Hessian is used for one more step for each so many gradients that it costs
_OVERHEAD = 5e5  # numbers that could be made in the time that Python takes over one step of a batch
_FURTHEST = 4.0  # standard deviations of the parameters, beyond which a start is not extrapolated


@dataclass
class Start:
    """Where searches begin: the mode at some `parameters`, and how it changes with their standardised values."""

    effects: Array
    scales: Array
    parameters: Array = field(default_factory=lambda: np.empty(0))
    whitening: Array = field(default_factory=lambda: np.empty((0, 0)))
    slopes: Array | None = None
    factors: Factors | None = None

    def at(self, parameters: Array) -> tuple[Array, bool]:
        """Return a guess of the effects for each row, and whether all the rows are near enough for a good one."""
        if self.slopes is None:
            return np.tile(self.effects, (len(parameters), 1)), False
        moves = (parameters[:, : len(self.parameters)] - self.parameters) @ self.whitening.T
        excess = np.linalg.norm(moves, axis=1, keepdims=True) / (_FURTHEST + np.sqrt(len(self.parameters)))
        return self.effects + moves / np.maximum(excess, 1) @ self.slopes, bool(excess.max() <= 1)


@dataclass
class Modes:
    """For each row of parameters: the effects' mode, the density's terms and curvature there, and if it was found."""

    given: Given
    effects: Array
    terms: Array
    factors: Factors
    found: Array

    @property
    def log_mass(self) -> Array:
        """Laplace's approximation to the log integral over the effects."""
        return self.terms.sum(axis=1) + self.factors.log_volume


@dataclass
class ModeFinder:
    """Newton's method. If the effects are `normal` given the rest, one step is exact."""

    latent: Latent
    compression: Compression
    elimination: Elimination
    start: Start
    normal: bool = False

    @property
    def work(self) -> float:
        """Roughly the numbers that are computed to find one mode."""
        one_step = self.latent.work * (self.compression.count + 2) + self.elimination.work
        return (one_step + _OVERHEAD / self._chunk) * (1 if self.normal else 2 + 2 / self.compression.count)

    @property
    def _chunk(self) -> int:
        """The rows of a batch. Where a Hessian's gradients fill one, they go together and the rows singly."""
        size = CHUNK_NUMBERS // self.latent.width
        return size if size >= self.compression.count else 1

    def chunks(self, count: int) -> Iterator[slice]:
        """Split so many rows into batches."""
        return (slice(start, start + self._chunk) for start in range(0, count, self._chunk))

    def each(self, parameters: Array, read: Callable[[Modes, slice], Array]) -> Array:
        """Return what is `read` from the modes, without keeping them all."""
        return np.concatenate([read(self(parameters[rows]), rows) for rows in self.chunks(len(parameters))])

    def __call__(self, parameters: Array, effects: Array | None = None) -> Modes:
        """Return the modes for a few rows, searching from these `effects` or from the usual start."""
        given = self.latent.given(parameters)
        effects = self._guess(parameters, given) if effects is None else effects.copy()
        if not self.normal:
            return self._climb(parameters, given, effects)
        slopes = given.slopes(effects)
        factors = self.elimination.factor(self._curvature(given, effects, slopes, self.start.scales))
        effects += factors.solve(slopes)
        return Modes(given, effects, given.terms(effects), factors, np.isfinite(factors.log_volume))

    def _guess(self, parameters: Array, given: Given) -> Array:
        """Far from the start, the model's own initial values may be the better."""
        guess, is_near = self.start.at(parameters)
        if is_near or self.normal:
            return guess
        initial = np.tile(self.latent.initial, (len(guess), 1))
        is_better = given.terms(guess).sum(axis=1) > np.fmax(given.terms(initial).sum(axis=1), -np.inf)
        return np.where(is_better[:, None], guess, initial)

    def _curvature(self, given: Given, effects: Array, slopes: Array, steps: Array) -> Array:
        """Return the entries of minus the Hessian, from one gradient for each colour."""
        own, moved = self.compression, effects + steps
        changes = slopes - given.slopes(
            np.where(own.colours == np.arange(own.count)[:, None, None], moved, effects)
        )
        # A step is taken as it was rounded.
        return changes[own.colours[own.columns], :, own.rows].T / (moved - effects)[:, own.columns]

    def _climb(self, parameters: Array, everything: Given, effects: Array) -> Modes:
        (count, size), own = effects.shape, self.compression
        entries, scales = np.zeros((count, len(own.rows))), np.tile(self.start.scales, (count, 1))
        found, added, on_diagonal = np.zeros(count, bool), np.zeros(effects.shape), own.rows == own.columns
        rows, given, reuses = np.arange(count), everything, own.count // _COLOURS_PER_STEP
        walk = _Walk(given, effects.copy(), given.slopes(effects))
        if self.start.factors is not None:
            walk.follow(self.start.factors, reuses)
        for _ in range(_MOST_STEPS):
            steps = np.maximum(_DIFFERENCE * scales[rows], 4 * np.spacing(np.abs(walk.effects)))
            entries[rows] = new = self._curvature(walk.given, walk.effects, walk.slopes, steps)
            measured = np.abs(new[:, on_diagonal]) ** -0.5
            scales[rows] = np.where(np.isfinite(measured) & (measured > 0), measured, scales[rows])
            factors, added[rows] = self._concave(new, scales[rows])
            effects[rows], distance = walk.effects, np.vecdot(walk.slopes, factors.solve(walk.slopes))
            found[rows] = (distance * size < _AT_THE_MODE) & ~added[rows].any(axis=1)
            going = np.flatnonzero((distance * size >= _AT_THE_MODE) & walk.moving)
            if not len(going):
                break
            if len(going) < len(rows):
                rows, factors = rows[going], factors.take(going)
                walk = _Walk(self.latent.given(parameters[rows]), walk.effects[going], walk.slopes[going])
            walk.follow(factors, 1 + reuses)
        if factors.sds.shape[1] < count:
            factors = self.elimination.factor(entries, added)
        return Modes(everything, effects, everything.terms(effects), factors, found)

    def _concave(self, entries: Array, scales: Array) -> tuple[Factors, Array]:
        """Factor the curvatures, with as much added to their diagonals as makes them positive definite."""
        added, known = np.zeros(scales.shape), np.isfinite(entries).all(axis=1)
        for damping in _DAMPINGS:
            factors = self.elimination.factor(entries, added)
            if not (failed := known & ~np.isfinite(factors.log_volume)).any():
                break
            added[failed] = damping / scales[failed] ** 2
        return factors, added

    def starting_at(self, parameters: Array, root: Array | None = None) -> "ModeFinder":
        """Return a finder that starts from the mode at these parameters, whose covariance has this `root`.

        With no root, the mode is taken to change with the parameters as it did before.
        """
        here = self(parameters[None])
        if not here.found[0]:
            return self
        start = replace(self.start, effects=here.effects[0], scales=here.factors.sds[:, 0])
        start = replace(start, parameters=parameters, factors=here.factors)
        if root is not None:
            points = parameters + np.vstack([root.T, -root.T])
            above, below = np.split(
                replace(self, start=start).each(points, lambda modes, _: modes.effects), 2
            )
            if np.isfinite(slopes := (above - below) / 2).all():
                start = replace(start, whitening=np.linalg.inv(root), slopes=slopes)
        return replace(self, start=start)


@dataclass
class _Walk:
    """Rows on their way uphill."""

    given: Given
    effects: Array
    slopes: Array

    def __post_init__(self) -> None:
        self.moving = np.ones(len(self.effects), bool)

    def follow(self, factors: Factors, most_steps: int) -> None:
        """Take Newton's steps with these curvatures, which each step corrects as in the BFGS method."""
        memory: list[tuple[Array, Array]] = []
        for _ in range(most_steps):
            step = bfgs_step(self.slopes, memory, factors.solve)
            if not (np.vecdot(step, self.slopes) * step.shape[1] > _AT_THE_MODE / 4).any():
                return
            effects, slopes = self._uphill(step)
            memory.append((effects - self.effects, self.slopes - slopes))
            self.effects, self.slopes = effects, slopes

    def _uphill(self, step: Array) -> tuple[Array, Array]:
        """Return the end of each step and the slopes there, after cutting it until it leads uphill."""
        before = None
        for _ in range(_MOST_CUTS):
            slopes, rise = self.given.slopes(self.effects + step), np.vecdot(step, self.slopes)
            # The slopes at its two ends show whether a short step has overshot. A long one needs the density too.
            failed = ~((end := np.vecdot(step, slopes)) > -_OVERSHOT * rise - _AT_THE_MODE / step.shape[1])
            if (is_long := ~failed & (rise > step.shape[1])).any():
                before = self.given.terms(self.effects).sum(axis=1) if before is None else before
                failed |= is_long & ~(self.given.terms(self.effects + step).sum(axis=1) > before)
            if not (failed & (rise > 0)).any():
                break
            step[failed] *= np.fmax(rise / (rise - end), _CUTS[0]).clip(*_CUTS)[failed, None]
        self.moving = ~failed
        return np.where(failed[:, None], self.effects, self.effects + step), np.where(
            failed[:, None], self.slopes, slopes
        )
