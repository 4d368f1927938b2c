"""The prior of the quantity from the model's density, which needs neither draws nor a proper prior."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline

from .._utils.validation import Array, Bounds
from ..model.bounds import bounds_of
from ..model.density_reader import read_density
from ..model.potentials import Potentials, check_graph_of, relevant_prior
from ..model.prior_reader import NoDrawsError
from ..model.reader import ModelReader
from ..problem.density import Density, Stopwatch, UnreadableError
from ..problem.quantity import Quantity
from ..quadrature.climbing import Climbs, climb, units_of
from ..quadrature.importance import ImportanceSampler
from ..quadrature.integral import Integral, Summit, diverging_column
from ..quadrature.level_sets import LevelSets, find_level_sets
from .by_draws import PriorByDraws
from .division import Marginal, PriorOfQuantity

MOST_COORDINATES = 100  # beyond which the curvature is costly, and importance weights are hardly ever even
_TRIED_LEVELS = np.linspace(0.1, 0.9, 5)  # quantiles of the starts' values, at which a prior must factorise
_ROUNDING = 1e-8  # relative, in a log density
_NUDGE = 1e-12  # relative, from a bound to a value inside it
# Of an integrated prior under sampling, which leave an error near 0.005.
_NODES, _DRAWS = 24, 40_000


@dataclass
class DensityOfQuantity:
    """A model's density, and the ways to hold its quantity fixed."""

    name: str
    density: Density
    ways: list[LevelSets]
    climber: Callable[..., Climbs] = climb  # of the joint density

    @classmethod
    def read(
        cls,
        reader: ModelReader,
        quantity: Quantity,
        potentials: Potentials,
        rng: Generator,
        deadline: float = np.inf,
    ) -> "DensityOfQuantity":
        """Read the model, and refuse a function that cannot be made part of it."""
        density = read_density(
            reader,
            quantity,
            *relevant_prior(reader, [quantity], potentials),
            rng,
            Stopwatch(deadline).watching,
        )
        return cls.of(reader, quantity, density)

    @classmethod
    def of(
        cls, reader: ModelReader, quantity: Quantity, density: Density, climber: Callable[..., Climbs] = climb
    ) -> "DensityOfQuantity":
        """Find the ways, for a density that has been read."""
        if quantity.function is not None:
            with suppress(UnreadableError):  # NUTS checks it too, at its draws
                check_graph_of(quantity, reader, density.to_values(density.starts))
        if density.discrete[np.isin(density.names, list(reader.lineage(quantity.needs)))].any():
            return cls(quantity.name, density, [])
        model, bounds = reader.model, (-np.inf, np.inf)
        if quantity.function is None:
            bounds = bounds_of(model, model[quantity.needs[0]], quantity.index)
        try:
            with np.errstate(all="ignore"):
                return cls(quantity.name, density, find_level_sets(density, bounds), climber)
        except UnreadableError:
            return cls(quantity.name, density, [])

    @property
    def bounds(self) -> Bounds:
        """The quantity's limits."""
        return self.ways[0].scale.low, self.ways[0].scale.high

    def spread_values(self, levels: Array) -> Array:
        """Return distinct quantiles of `t` among the starts."""
        t = self.ways[0].scale(self.density.quantity.value(self.density.starts))
        return np.unique(np.quantile(t[np.isfinite(t)], levels))

    def joint(self, way: LevelSets) -> Integral:
        """Return the integral whose value is the likelihood times the quantity's prior."""
        columns = np.delete(np.arange(len(self.density.names)), way.column)
        return Integral(self.density.joint, way, columns, self.density.starts, climber=self.climber)

    def prior(self, way: LevelSets) -> Integral:
        """Return the integral whose value is the quantity's prior. It is over nothing if the prior factorises."""
        if self.factor is not None:
            return replace(self.factor, modes={}, failures=[])
        return self._whole_prior(way)

    def _whole_prior(self, way: LevelSets) -> Integral:
        columns = np.setdiff1d(np.flatnonzero(self.density.in_prior), way.column)
        return Integral(self.density.prior, way, columns, self.density.starts)

    @cached_property
    def factor(self) -> Integral | None:
        """The quantity's prior, if the rest's is independent of it, as for any variable that has no parents."""
        try:
            found = [pair for pair in map(self._factorised, self.ways) if pair is not None]
        except UnreadableError:
            return None
        # With improper priors two ways can factorise and disagree. Then neither is the prior.
        if not found or not all(_differ_by_a_constant(found[0][1], logs) for _, logs in found):
            return None
        return found[0][0]

    def _factorised(self, way: LevelSets) -> tuple[Integral, Array] | None:
        """Return the prior with the other coordinates held still, and its values, if they cannot change its shape."""
        whole, starts = self._whole_prior(way), self.density.starts
        with np.errstate(all="ignore"):
            t = self.spread_values(_TRIED_LEVELS)
            logs = np.array([whole.log_integrand(starts, starts[:, whole.columns], value) for value in t]).T
        possible = np.flatnonzero(np.isfinite(logs).any(axis=1))
        if not len(possible) or not all(
            _differ_by_a_constant(logs[possible[0]], row) for row in logs[possible]
        ):
            return None
        return replace(whole, columns=whole.columns[:0], starts=starts[possible[:1]]), logs[possible[0]]

    def require_finite(self, integral: Integral, top: Summit | None, of_prior: bool) -> None:
        """Raise if the integral diverges at the value of the quantity where `top` is."""
        if top is None and of_prior and integral.failures:  # with no data to hold it, a climb can run away
            t, start = integral.failures[0].t, self.density.starts[0]
            units = np.diag(units_of(self.density.starts)[integral.columns])
            top = Summit(t, start, 0.0, units, 0.0, settled=False, peaked=False)
        if top is None or (column := diverging_column(integral, top, self.density.improper)) is None:
            return
        culprit = str(self.density.names[column])
        if of_prior:
            raise ValueError(
                f"The likelihood of {self.name!r} is not defined: {culprit!r} has an improper prior, so the prior of "
                f"the other parameters given {self.name!r} is an integral that diverges. Give {culprit!r} a proper "
                f"prior, or write the model with {self.name!r} as a free variable."
            )
        raise ValueError(
            f"The likelihood of {self.name!r} is not defined: its integral over {culprit!r} diverges, as that has an "
            f"improper prior and the data do not rule out its extreme values. Give {culprit!r} a proper prior."
        )

    def require_defined(self) -> None:
        """Raise if the integral over a nuisance parameter diverges, as far as a quick look can tell."""
        density = self.density
        if not self.ways or density.discrete.any() or len(density.names) > MOST_COORDINATES:
            return
        if density.improper[(integral := self.joint(self.ways[0])).columns].any():
            with np.errstate(all="ignore"), suppress(UnreadableError):
                integral.rough(self.spread_values(_TRIED_LEVELS))
                self.require_finite(integral, highest(integral), of_prior=False)

    def log_prior(self, posterior: Array, rng: Generator) -> "LogPrior | None":
        """Return the prior's log density around these draws of the quantity; None if it cannot be computed."""
        if self.factor is not None:
            return LogPrior(self.factor, None)
        for way in [] if self.density.discrete[self.density.in_prior].any() else self.ways:
            t, integral = way.scale(posterior), self._whole_prior(way)
            t = np.linspace(t[np.isfinite(t)].min(), t[np.isfinite(t)].max(), _NODES)
            with np.errstate(all="ignore"):
                integral.search(t[[_NODES // 2]], self.density.starts)
                self.require_finite(integral, highest(integral), of_prior=True)
                logs = ImportanceSampler(integral, rng, _DRAWS, adapt=True)(t)[0]
            if np.isfinite(logs).all():
                return LogPrior(integral, CubicSpline(t, logs))
        return None


@dataclass
class LogPrior:
    """The log prior density of the quantity: a factor of the prior, or a `spline` in `t` through its integral."""

    integral: Integral
    spline: CubicSpline | None

    def __call__(self, psi: Array) -> Array:
        """Evaluate at values of the quantity."""
        scale = self.integral.levels.scale
        with np.errstate(all="ignore"):
            # A bound has the density that is next to it.
            typical = np.abs(self.integral.levels.quantity.value(self.integral.starts[:1]) - psi)
            nudge = _NUDGE * (np.abs(psi) + _NUDGE * typical)
            inside = psi + nudge * (psi == scale.low) - nudge * (psi == scale.high)
            if self.spline is None:
                logs = self.integral.log_integrand(
                    self.integral.starts[0], np.empty((len(psi), 0)), scale(inside)
                )
            else:
                # Beyond the draws that it was made for, the spline goes on as a straight line.
                ends = scale(inside).clip(*self.spline.x[[0, -1]])
                logs = self.spline(ends) + self.spline(ends, 1) * (scale(inside) - ends)
            logs = logs + scale.log_slope(inside)
        return np.where(np.isfinite(logs), logs, -np.inf)  # NaN is outside the bounds, or has no solution


def highest(integral: Integral) -> Summit | None:
    """Return the heaviest mode, or if there is none the highest point where a climb came to rest."""
    modes = [found[0] for found in integral.modes.values()]
    at_rest = [summit for summit in integral.failures if summit.settled]
    if modes:
        return max(modes, key=lambda mode: mode.log_mass)
    return max(at_rest, key=lambda summit: summit.height, default=None)


def _differ_by_a_constant(a: Array, b: Array) -> bool:
    finite = np.isfinite(a)
    if (finite != np.isfinite(b)).any():
        return False
    return bool(np.ptp(a[finite] - b[finite]) <= _ROUNDING * (1 + np.abs([a[finite], b[finite]]).max()))


class PriorByDensity(Marginal):
    """The quantities' prior from the model's density."""

    drawn = None

    def __init__(
        self, reader: ModelReader, quantities: list[Quantity], models: list[DensityOfQuantity]
    ) -> None:
        self.reader, self.quantities, self.models = reader, quantities, models

    def around(self, posterior: Array, rng: Generator) -> PriorOfQuantity:
        """Return the prior, accurate wherever the posterior draws, with shape (n, k), lie."""
        parts = []
        for model, draws in zip(self.models, posterior.T, strict=True):
            if (part := model.log_prior(draws, rng)) is None:
                raise ValueError(
                    f"The prior of {model.name!r} can be neither drawn from nor integrated. Give the parameters "
                    "that it is made from proper priors, or make it a free variable that has no parents."
                )
            parts.append(part)

        def log_density(points: Array) -> Array:
            return np.sum([part(column) for part, column in zip(parts, points.T, strict=True)], axis=0)

        return PriorOfQuantity(log_density, None, [model.bounds for model in self.models])


def prior_of(
    reader: ModelReader,
    quantities: list[Quantity],
    potentials: Potentials,
    known: DensityOfQuantity | None = None,
) -> Marginal:
    """Return the prior by forward draws, unless they cannot be made or a `known` density gives it exactly."""
    if known is not None and known.factor is not None:
        return PriorByDensity(reader, quantities, [known])
    try:
        return PriorByDraws(reader, quantities, potentials)
    except NoDrawsError:
        if reader.simulated:
            raise
        rng = np.random.default_rng(0)
        models = (
            [known] if known else [DensityOfQuantity.read(reader, q, potentials, rng) for q in quantities]
        )
        if not all(model.ways for model in models) or (len(models) == 2 and not _independent(*models)):
            raise
        return PriorByDensity(reader, quantities, models)


def _independent(a: DensityOfQuantity, b: DensityOfQuantity) -> bool:
    """Tell whether each is a function of one coordinate of its own, whose prior is independent of the rest."""
    uses = [model.ways[0].uses.tolist() for model in (a, b)]
    return (
        a.factor is not None and b.factor is not None and uses[0] != uses[1] and len(uses[0] + uses[1]) == 2
    )
