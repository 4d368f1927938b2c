"""A model with its random effects integrated out, which is prepared once for all its quantities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..laplace.integrated import NO_MODE, Integrated
from ..model.density_reader import Layout, density_on, find_starts, with_data_as_inputs
from ..model.latent_reader import LatentModel
from ..model.potentials import Potentials, relevant_prior
from ..model.random_effects import plain_parameters
from ..model.reader import ModelReader
from ..problem.density import Smooth, Stopwatch, UnreadableError
from ..problem.quantity import Quantity
from ..quadrature.by_values import climb_by_values
from ..quadrature.climbing import first_roots, units_of
from ..quadrature.integral import NEGLIGIBLE, Summit, UnsuitableError
from ..quadrature.nodes import has_a_step
from .by_density import DensityOfQuantity

MOST_PARAMETERS = 40  # beside the effects; their curvature takes half the square of this in values
_FEWEST_EFFECTS = 3
USUAL_WORK = (
    3 * 10**8
)  # numbers, which take a second or two; what is cheaper than that is done more thoroughly
# Of the search for peaks, and a climb's cost for each pair of parameters.
_MOST_STARTS, _CLIMB_VALUES = 8, 10
_DISTANCES = 2.0 ** np.arange(2, 8)  # standard deviations, at which an improper prior's tail is looked at
# Log units: a fall between two of those that is no level, and a depth at which a level can change no result.
_CLEAR_FALL, _UNSEEN_DEPTH = 3.0, 200.0
_SAME_PEAK = 1.0  # standard deviations


class NoEffectsError(UnsuitableError):
    """There is nothing to integrate out first, which is no failure."""


@dataclass
class Prepared:
    """The density of the parameters, its `peaks` with the heaviest first, and the `starts` of their search."""

    model: LatentModel
    density: Integrated
    peaks: list[Summit]
    starts: Array
    unseen: float  # the chance that one more start would lead to a new peak
    levels_off: Array  # marks the improper parameters along which the density may not fall

    @property
    def affordable(self) -> float:
        """The values of the density that the usual work buys."""
        return USUAL_WORK / self.density.work


class WithoutEffects:
    """The effects are those that are `named` or found, and in a large model any long vector that is no quantity's."""

    def __init__(
        self,
        reader: ModelReader,
        quantities: list[Quantity],
        potentials: Potentials,
        named: list[str] | None,
        rng: Generator,
        deadline: float,
    ) -> None:
        self.reader, self.quantities, self.potentials, self.named = reader, quantities, potentials, named
        self.rng, self.watch = rng, Stopwatch(deadline)
        self._outcome: Prepared | UnsuitableError | None = None

    @cached_property
    def effects(self) -> list[str]:
        """The variables to integrate out first. The choice changes only the cost, and never the curve."""
        reader = self.reader
        sizes = {name: int(np.prod(reader.shapes[name])) for name in reader.names}
        if sum(sizes.values()) <= _FEWEST_EFFECTS or len(sizes) == 1:
            return []
        plain = plain_parameters(reader, self.potentials, self.named)
        needed = reader.lineage(name for quantity in self.quantities for name in quantity.needs)
        for name in sorted(set(plain) - needed, key=lambda name: (-sizes[name], name)):
            is_parent = any(name in reader.lineage([other]) for other in plain if other != name)
            if sum(sizes[one] for one in plain) > MOST_PARAMETERS and sizes[name] > 1 and not is_parent:
                plain.remove(name)
        effects = [name for name in reader.names if name not in plain]
        return effects if plain and sum(sizes[name] for name in effects) >= _FEWEST_EFFECTS else []

    def of(self, quantity: Quantity) -> tuple[Prepared, DensityOfQuantity]:
        """Return what is shared, and the quantity's own density; or raise `UnsuitableError`."""
        if not self.effects:
            raise NoEffectsError("no random effects were found; name them in random_effects")
        names, factors = relevant_prior(self.reader, [quantity], self.potentials)
        if own := [name for name in self.effects if name in names]:
            raise UnsuitableError(f"{quantity.name!r} or its prior depends on the random effects {own}")
        if self._outcome is None:
            try:
                with np.errstate(all="ignore"):
                    self._outcome = self._prepare()
            except UnsuitableError as error:
                self._outcome = error
            except UnreadableError:
                self._outcome = UnsuitableError(
                    "the log density has no gradient that can be computed in batches"
                )
        if isinstance(ready := self._outcome, UnsuitableError):
            raise ready
        density = density_on(
            ready.model.parameters, ready.density.smooth, ready.starts, quantity, names, factors
        )
        model = DensityOfQuantity.of(self.reader, quantity, density, climb_by_values)
        model.ways[1:1] = [replace(way, climbs_slope=True) for way in model.ways[:1] if len(way.uses) > 1]
        return ready, model

    def with_data(self, ready: Prepared) -> tuple[Smooth, Array]:
        """Return Laplace's approximation for points that end in a data set, and the observed one."""
        whole = with_data_as_inputs(self.reader, [rv.name for rv in self.reader.model.observed_RVs])
        return Integrated(
            replace(ready.density.finder, latent=LatentModel(whole, self.effects))
        ).smooth, whole.data

    def _prepare(self) -> Prepared:
        whole, rng = Layout(self.reader.model), self.rng
        if whole.discrete.any():
            raise UnsuitableError(f"{str(whole.names[whole.discrete][0])!r} is discrete")
        if np.sum(~np.isin(whole.names, self.effects)) > MOST_PARAMETERS:
            raise UnsuitableError(
                f"the model has more than {MOST_PARAMETERS} parameters beside its random effects"
            )
        model = LatentModel(whole, self.effects)
        starts = find_starts(model.parameters, None, rng)
        # Where a prior says nothing of a parameter's size, the wild starts would cost most of the time.
        ranked = _possible_first(model, np.where(model.parameters.improper, starts[0], starts)[:_MOST_STARTS])
        if not len(ranked) and not len(ranked := _possible_first(model, starts)):
            raise UnsuitableError(NO_MODE)
        # No two parameters are equal there and none is 0, which could hide that two effects interact.
        probed = ranked[0] + 0.1 * units_of(starts) * rng.uniform(0.1, 1, (2, 1)) * rng.standard_normal(
            (2, starts.shape[1])
        )
        density = Integrated.at(model, probed, rng)

        count = USUAL_WORK / (density.work * _CLIMB_VALUES * (starts.shape[1] + 1) ** 2)
        tried = ranked[: int(np.clip(count, 1, _MOST_STARTS))]
        roots = first_roots(starts, np.arange(starts.shape[1]), len(starts))
        peaks, unseen = self._peaks(density, tried, roots[: len(tried)])
        if not peaks and len(others := _possible_first(model, starts[1:])[:_MOST_STARTS]):
            peaks, unseen = self._peaks(density, others, roots[: len(others)])
        if peaks:
            density = density.around(peaks[0].u, peaks[0].root, rng)
            if density.groups is not None and len(density.groups.leaves):  # whose correction moves the peaks
                peaks = self._peaks(
                    density, *map(np.array, zip(*[(one.u, one.root) for one in peaks], strict=True))
                )[0]
        if not peaks:
            raise UnsuitableError(f"{NO_MODE}, or the other parameters have none")
        _require_no_step(model, peaks[0], density.finder.start.effects)
        model.recheck(peaks[0].u[None], density.finder.start.effects[None])
        return Prepared(
            model, density, peaks, starts, unseen, _levels_off(density, peaks[0], model.parameters.improper)
        )

    def _peaks(self, density: Integrated, starts: Array, roots: Array) -> tuple[list[Summit], float]:
        """Return the distinct peaks that matter, and the share of the starts that each reach one of their own."""
        value = self.watch.watching(density.smooth).value
        found = climb_by_values(lambda u, _: value(u), None, starts, roots)
        masses, peaks, visits = found.height + np.linalg.slogdet(found.root)[1], list[Summit](), list[int]()
        for i in sorted(np.flatnonzero(found.peaked), key=lambda i: -masses[i]):
            gaps = [np.linalg.norm(np.linalg.solve(peak.root, found.x[i] - peak.u)) for peak in peaks]
            if min(gaps, default=np.inf) < _SAME_PEAK:
                visits[np.argmin(gaps)] += 1
            elif not peaks or masses[i] > peaks[0].log_mass - NEGLIGIBLE:
                peaks.append(
                    Summit(np.nan, found.x[i], found.height[i], found.root[i], masses[i], True, True)
                )
                visits.append(1)
        return peaks, visits[1:].count(1) / len(starts)


def _possible_first(model: LatentModel, starts: Array) -> Array:
    """Return the starts at which the density and its gradient are finite, with the best first."""
    heights, effects = np.full(len(starts), -np.inf), model.initial[None]
    for i, start in enumerate(starts):
        given = model.given(start[None])
        if np.isfinite(height := given.terms(effects).sum()) and np.isfinite(given.slopes(effects)).all():
            heights[i] = height
    return starts[np.argsort(-heights, kind="stable")[: np.sum(heights > -np.inf)]]


def _levels_off(density: Integrated, peak: Summit, improper: Array) -> Array:
    found, moves = improper.copy(), np.diag(np.linalg.norm(peak.root, axis=1))
    for i in np.flatnonzero(improper):
        points = peak.u + np.outer(np.r_[_DISTANCES, -_DISTANCES], moves[i])
        depths = peak.height - density.rough(points).reshape(2, -1)
        found[i] = ((np.diff(depths) < _CLEAR_FALL) & (depths[:, 1:] < _UNSEEN_DEPTH)).any()
    return found


def _require_no_step(model: LatentModel, peak: Summit, effects: Array) -> None:
    """Give way if the density jumps along a parameter, as no climb could find the modes beyond a step."""
    moves = np.diag(np.linalg.norm(peak.root, axis=1))

    def section(rows: Array, distances: Array) -> Array:
        lines = peak.u + distances[..., None] * moves[rows, None]
        return np.array(
            [model.given(line).terms(effects[None].repeat(len(line), 0)).sum(axis=1) for line in lines]
        )

    if has_a_step(section, len(moves)):
        raise UnsuitableError("the density has a step along one of the parameters")
