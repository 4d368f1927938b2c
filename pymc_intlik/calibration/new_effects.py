"""What each simulated data set draws afresh, and how that is done for effects that cannot be drawn forward."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.validation import Array
from ..model.density_reader import read_coordinates, read_terms
from ..model.random_effects import Effects, forward_draws, with_the_same_prior
from ..model.reader import ModelReader
from ..problem.density import Coordinates, Smooth, UnreadableError
from ..problem.prior import Values, take
from ..problem.quantity import Quantity
from ..quadrature.climbing import climb
from .layout import CannotCalibrateError

# Of the spread that their prior gives shifted effects. Emulator ones with less have a vague prior and not a law, and
# new ones would be nothing like them. Near this limit the two treatments agree.
_VAGUE = 1 / 3
# Candidates for each draw, and the share of them that the weights must be worth. The bias is then a few percent
# of the difference between the law and its normal approximation.
_CANDIDATES, _LEAST_EFFECTIVE = 64, 0.3
_CHUNK, _TRIAL_DRAWS = 500, 50


def require_known(reader: ModelReader, quantity: Quantity, effects: Effects) -> None:
    """Refuse a model in which it cannot be told what to draw afresh."""
    own = reader.lineage(quantity.needs)
    if unsure := [name for name in effects.unsure if name not in own]:
        raise ValueError(
            f"calibrate=True draws random effects afresh, and cannot tell whether {unsure} are such, as "
            f"{effects.unsure[unsure[0]]}. If they are, pass random_effects={[*effects.random, *unsure]}, less any "
            f"that is not. If they are plain parameters, pass random_effects={effects.random}."
        )
    if mixed := [name for name in effects.confounded if name in own]:
        raise ValueError(
            f"The data cannot tell {quantity.name!r} from other elements of {mixed}, which calibrate=True would "
            "therefore have to draw afresh. Make those a variable of their own. To keep their fitted values, "
            f"which gives larger p-values, pass random_effects={effects.random}."
        )


def redrawn_effects(
    reader: ModelReader, quantity: Quantity, effects: Effects, posterior: Values
) -> list[str]:
    """Name the variables to draw afresh. Emulator values of these would imitate the data, and spoil the test."""
    names = {*effects.random, *effects.confounded}
    if effects.shifted:
        names.update(_lawlike(reader, effects.shifted, posterior))
    # What the quantity is made from must stay, or it would not have the value that is tested.
    return [name for name in reader.names if name in names - reader.lineage(quantity.needs)]


def _lawlike(reader: ModelReader, names: list[str], posterior: Values) -> list[str]:
    """Keep the variables whose fitted values are spread about as their prior would spread them."""
    names = list(dict.fromkeys(names))
    groups = [[name] for name in names if posterior[name][0].size > 1]
    groups += with_the_same_prior(reader.model[name] for name in names if [name] not in groups)
    found = []
    for group in groups:
        drawn = [forward_draws(reader, reader.model[name], posterior) for name in group]
        if any(x is None for x in drawn) or set(group) & set(reader.constrained()):
            continue
        if _spread([posterior[name] for name in group]) > _VAGUE * _spread(drawn):
            found += group
    return found


def _spread(parts: list) -> float:
    return float(np.median(np.hstack([x.reshape(len(x), -1) for x in parts]).std(axis=1)))


@dataclass
class TiedEffects:
    """Effects that a Potential or a constraint ties, or that have only a density, drawn by importance resampling."""

    names: list[str]
    coordinates: Coordinates
    log_prior: Smooth

    @classmethod
    def among(cls, reader: ModelReader, redrawn: list[str], draws: Values) -> "TiedEffects | None":
        """Return those among the `redrawn` variables, after a trial at some `draws`; None if there are none."""
        model, draws = reader.model, take(draws, np.arange(_TRIAL_DRAWS) % len(draws[reader.names[0]]))
        potentials = [term.name for term in model.potentials if reader.lineage([term.name]) & set(redrawn)]
        awkward = [
            name
            for name in redrawn
            if name in reader.constrained() or forward_draws(reader, model[name], draws) is None
        ]
        if not (names := [name for name in redrawn if name in reader.lineage([*potentials, *awkward])]):
            return None
        tied = cls(names, read_coordinates(reader), read_terms(reader, [*names, *potentials], [])[0])
        tied(draws, np.random.default_rng(0))
        return tied

    def __call__(self, values: Values, rng: Generator) -> Values:
        """Return the draws with new values of these effects, given the other variables."""
        try:
            with np.errstate(all="ignore"):
                u = self.coordinates.from_values(values)
                chunks = [self._redraw(chunk, rng) for chunk in np.split(u, range(_CHUNK, len(u), _CHUNK))]
                new = self.coordinates.to_values(np.vstack(chunks))
        except UnreadableError as error:
            raise self._refusal() from error
        return values | {name: new[name] for name in self.names}

    def _redraw(self, u: Array, rng: Generator) -> Array:
        columns, n = np.flatnonzero(np.isin(self.coordinates.names, self.names)), len(u)

        def points(x: Array, rows: Array) -> Array:
            whole = u[rows]
            whole[:, columns] = x
            return whole

        modes = climb(
            lambda x, rows: self.log_prior.value(points(x, rows)),
            lambda x, rows: self.log_prior.gradient(points(x, rows))[:, columns],
            u[:, columns],
        )
        normals = rng.standard_normal((n, _CANDIDATES, len(columns)))
        candidates = modes.x[:, None] + normals @ modes.root.mT
        logs = self.log_prior.value(
            points(candidates.reshape(-1, len(columns)), np.repeat(np.arange(n), _CANDIDATES))
        )
        logs = np.where(np.isfinite(logs), logs, -np.inf).reshape(n, -1) + np.sum(normals**2, axis=2) / 2
        effective = 1 / np.sum(special.softmax(logs, axis=1) ** 2, axis=1)
        if self.coordinates.discrete[columns].any() or not effective.mean() > _LEAST_EFFECTIVE * _CANDIDATES:
            raise self._refusal()
        chosen = np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)
        return points(candidates[np.arange(n), chosen], np.arange(n))

    def _refusal(self) -> CannotCalibrateError:
        return CannotCalibrateError(
            f"calibrate=True cannot draw the random effects {self.names} afresh: they have a constraint or only a "
            "density, and their law is far from normal. Give them a distribution that has the constraint built in, "
            "such as pm.ZeroSumNormal. If they are plain parameters, leave them out of random_effects=[...]."
        )
