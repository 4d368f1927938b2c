"""The density of the other parameters, with the random effects integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..problem.density import Latent, Smooth, UnreadableError
from ..quadrature.integral import UnsuitableError
from .correction import Groups
from .elimination import Elimination
from .modes import ModeFinder, Modes, Start
from .sparsity import Compression, Probe, find_pattern

NO_MODE = "the random effects have no smooth peak"
TOO_FAR_FROM_NORMAL = "the random effects are too far from normal for Laplace's approximation to be corrected"
_VALUE_WORK = 0.8  # of a gradient's
_NODES = (3, 5, 7, 11, 17, 27, 43, 69, 111)
_CONVERGED, _ALIKE = (
    0.003,
    0.015,
)  # log units: the last change of a rule, and the range of an error that is alike
_ROUGHLY_ALIKE, _SLOW = (
    0.2,
    3.0,
)  # that range for the rough density, and times the last change that may be left
_DRAWS = 2 ** np.arange(1, 9)
# Variance of the log estimate at one value of the parameters: the goal, and the most that can be trusted.
_VARIANCE_GOAL, _LARGEST_VARIANCE = 0.08, 0.25
_HOPELESS = 200.0  # that variance times the draws, from which more are not tried
_TRIAL_KEYS = 16
_ROUNDING = 1e-7  # relative, within which the density is that of a normal law
_FAR = 4.0  # standard deviations, out to which that is looked at, and from which other modes are sought
_OTHER_STARTS, _SAME_MODE = 2, 0.5  # of each of two kinds, and standard deviations


class Quadrature(NamedTuple):
    """The `nodes` for each leaf, what that rule lacks on average, and the error of that."""

    nodes: int
    lacking: float
    error: float


@dataclass
class Integrated:
    """Laplace's approximation, and with `groups` its correction by so many `draws`. Normal effects need none."""

    finder: ModeFinder
    groups: Groups | None = None
    draws: int = 0
    rough_nodes: int = 1  # for each leaf, where the density only places a proposal

    @classmethod
    def at(cls, latent: Latent, parameters: Array, rng: Generator) -> "Integrated":
        """Find the Hessian's pattern at a few rows of `parameters`, and the mode at the first."""
        given, effects, size = latent.given(parameters), latent.initial, len(latent.initial)
        near = effects + 0.1 * rng.standard_normal((len(parameters), size))
        compression = Compression.of(find_pattern(_probe(given.slopes, near, 0.3, rng), size))
        elimination = Elimination(compression.rows, compression.columns, size)
        finder = ModeFinder(latent, compression, elimination, Start(effects, np.ones(size)))
        return cls(finder.starting_at(parameters[0])).if_normal(parameters, rng)

    def if_normal(self, parameters: Array, rng: Generator) -> "Integrated":
        """Return the same, knowing whether the effects are normal given each row of `parameters`."""
        trial = replace(self.finder, normal=True)

        def is_normal(modes: Modes, _: slice) -> Array:
            standard = rng.standard_normal((2, *modes.effects.shape)) * np.array([1, _FAR])[:, None, None]
            changes = [
                modes.given.terms(modes.effects + modes.factors.colour(z)) - modes.terms for z in standard
            ]
            falls = np.sum(standard**2, axis=2) / 2
            return (np.abs(np.sum(changes, axis=2) + falls) < _ROUNDING * falls).all(axis=0)

        return replace(
            self, finder=replace(self.finder, normal=bool(trial.each(parameters, is_normal).all()))
        )

    def around(self, peak: Array, root: Array, rng: Generator) -> "Integrated":
        """Return it ready for use near a `peak` of the parameters, whose covariance has this `root`."""
        nearby = peak + np.vstack([np.zeros(len(peak)), 2 * rng.standard_normal((3, len(peak))) @ root.T])
        finder = self.if_normal(nearby, rng).finder.starting_at(peak, root)
        if finder.normal:
            return Integrated(finder)
        here = finder(peak[None])
        near, anywhere = rng.standard_normal((2, _OTHER_STARTS, here.effects.size))
        for start in [*(here.effects + _FAR * here.factors.colour(near)), *(here.effects * anywhere)]:
            other = finder(peak[None], start[None])
            gaps = np.abs(other.effects - here.effects) / here.factors.sds.T
            if other.found[0] and gaps.max() > _SAME_MODE:
                raise UnsuitableError("the random effects have several modes")
        if not here.found[0]:
            raise UnsuitableError(NO_MODE)
        groups = Groups.find(finder, _probe(here.given.terms, here.effects, here.factors.sds.T, rng))
        nodes = Integrated(finder, groups).quadrature_for(nearby, _ROUGHLY_ALIKE).nodes
        return Integrated(finder, groups, rough_nodes=nodes).with_enough_draws(peak[None], rng)

    def near(self, parameters: Array) -> "Integrated":
        """Return the same, but quicker near these parameters."""
        return replace(self, finder=self.finder.starting_at(parameters))

    def with_enough_draws(self, parameters: Array, rng: Generator) -> "Integrated":
        """Return the same with the draws that a few rows of `parameters` need; or raise `UnsuitableError`."""
        if self.groups is None or not len(self.groups.trunk):
            return self
        # With no leaves, draws cost little beside the search for the mode, and some are worth having in any case.
        cheap = (
            0 if len(self.groups.leaves) else min(self.finder.work / (2 * self._draw_work), _DRAWS[-1] / 4)
        )
        fewest = max(self.draws, cheap)
        copies = np.repeat(parameters, _TRIAL_KEYS, axis=0)
        for draws in _DRAWS[fewest <= _DRAWS].tolist():
            values, known = replace(self, draws=draws).exact(
                copies, rng.random(len(copies)), self.rough_nodes
            )
            variance = np.where(known, values, np.nan).reshape(-1, _TRIAL_KEYS).var(axis=1, ddof=1).max()
            if variance <= _VARIANCE_GOAL or not variance * draws <= _HOPELESS:
                break
        if not variance <= _LARGEST_VARIANCE:
            raise UnsuitableError(TOO_FAR_FROM_NORMAL, hopeless=True)
        return replace(self, draws=draws)

    @property
    def _draw_work(self) -> float:
        return max(self.rough_nodes, 2) * self.finder.latent.work * _VALUE_WORK

    @property
    def work(self) -> float:
        """Roughly the numbers that one corrected value takes."""
        return self.finder.work + (self.groups is not None) * max(self.draws, 1) * self._draw_work

    @property
    def smooth(self) -> Smooth:
        """The `rough` density, for a climb that needs no gradient."""
        return Smooth(self.rough, _no_gradient)

    def rough(self, parameters: Array) -> Array:
        """Return the log density with only the leaves corrected, which is smooth; NaN where there is no mode."""

        def read(modes: Modes, _: slice) -> Array:
            correction = (
                self.groups.correction(modes, self.rough_nodes) if self.groups and self.rough_nodes > 1 else 0
            )
            return np.where(modes.found, modes.log_mass + correction, np.nan)

        return self.finder.each(parameters, read) if len(parameters) else np.empty(0)

    def exact(self, parameters: Array, keys: Array, nodes: int) -> tuple[Array, Array]:
        """Return the log of an unbiased estimate, and mark where it is known. Elsewhere it is only a guess."""

        def read(modes: Modes, rows: slice) -> Array:
            correction = self.groups.correction(modes, nodes, self.draws, keys[rows]) if self.groups else 0.0
            known = modes.found & np.isfinite(modes.log_mass) & (correction < np.inf)
            return np.column_stack([modes.log_mass + np.where(known, correction, 0), known])

        values, known = self.finder.each(parameters, read).T
        return values, known > 0

    def quadrature_for(self, parameters: Array, alike: float = _ALIKE) -> Quadrature:
        """Return the fewest nodes whose error is about the same at a few rows of `parameters`."""
        if (groups := self.groups) is None or not len(groups.leaves):
            return Quadrature(1, 0.0, 0.0)
        modes, values = [self.finder(parameters[rows]) for rows in self.finder.chunks(len(parameters))], []
        for nodes in _NODES:
            values.append(
                np.concatenate([np.where(one.found, groups.correction(one, nodes), np.nan) for one in modes])
            )
            if not (known := np.isfinite(values).all(axis=0)).any():
                return Quadrature(nodes, np.nan, 0.0)
            errors = (values[-1] - np.array(values))[:, known]
            if len(values) > 1 and (left := np.abs(errors[-2]).max()) < _CONVERGED:
                break
        else:
            left *= _SLOW  # it converges slowly, so far more may be left than the last change
        rule = np.argmax(np.ptp(errors, axis=1) < alike)
        return Quadrature(
            _NODES[rule], errors[rule].mean(), np.hypot(left, errors[rule].std() / np.sqrt(known.sum()))
        )

    def with_effects(self, parameters: Array, keys: Array, nodes: int, rng: Generator) -> Array:
        """Add columns with a draw of the effects, to rows that were chosen by their `exact` values."""

        def read(modes: Modes, rows: slice) -> Array:
            if self.groups is None:
                return modes.effects + modes.factors.colour(rng.standard_normal(modes.effects.shape))
            return self.groups.draw(modes, nodes, self.draws, keys[rows], rng)

        return np.hstack([parameters, self.finder.each(parameters, read)])


def _no_gradient(_: Array) -> Array:
    raise UnreadableError


def _probe(function: Callable[[Array], Array], effects: Array, scale: Array | float, rng: Generator) -> Probe:
    """Return a probe at these rows of effects. Uneven moves keep two changes from cancelling."""
    before, moves = function(effects), scale * rng.uniform(0.5, 1, effects.shape)
    if not (usable := np.isfinite(before).all(axis=1)).any():
        raise UnsuitableError(NO_MODE)
    return lambda mask: (function(effects + mask * moves) != before)[usable].any(axis=0)
