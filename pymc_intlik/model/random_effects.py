"""Recognises random effects by what they do, however they are written.

A centred effect has a law that depends on other parameters. A non-centred one has a fixed law, and shows itself in
another way: some change of it undoes a change in another parameter, so that the data's law stays as it was. If that
change is the same whatever the effects are, the parameter only shifts them. Otherwise it sets their spread.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.type import RandomType
from scipy import linalg, stats

from .._utils.validation import Array
from ..problem.density import UnreadableError
from ..problem.prior import Values, take
from ..problem.problem import Formula
from ..problem.quantity import Quantity
from . import pymc_internals as internals
from .density_reader import gradients, plain, unreadable_if_it_fails
from .graphs import evaluate, program
from .potentials import Potentials, potential_roles
from .reader import ModelReader

# Of a variable that are examined; the rest are set to 0, where they have no effect to undo.
_MOST_ELEMENTS = 200
_SPARE_SUMS = 20  # beyond twice the elements, so that chance makes no column a sum of others
# Shares of a slope. With less left over it is undone but for rounding, and a part that is larger is really there.
_ROUNDING, _REAL = 1e-7, 1e-3
_FEWEST_HIDDEN = 3  # elements, from which a variable that the user's code may rescale could be random effects
_EXAMINED_DRAWS = 500  # which show the constraints of a variable of up to half as many elements
_WILD = 1e100  # a draw of a vague prior that is larger has no square
_DIFFERENCE = 1e-4  # standard deviations, of a central difference

_FREQUENCIES = 1e6  # their range: wide enough that the sines of any two entries are unrelated
_CHUNK_NUMBERS = 2**20  # in the largest array of one batch


@dataclass
class Effects:
    """The roles of the free variables that are more than plain parameters."""

    random: list[str]
    # Another parameter sets their centre, but none their spread.
    shifted: list[str] = field(default_factory=list)
    confounded: list[str] = field(default_factory=list)  # only their prior tells the quantity from them
    unsure: dict[str, str] = field(default_factory=dict)  # with the reason


def check_names(reader: ModelReader, named: Any) -> list[str] | None:
    """Return the argument `random_effects` as a list of names; None if they are to be found."""
    if named is None:
        return None
    names = [getattr(x, "name", x) for x in (named if isinstance(named, list | tuple | set) else [named])]
    if unknown := [name for name in names if name not in reader.names]:
        raise ValueError(f"random_effects names {unknown}, but the free variables are {reader.names}.")
    for name in reader.names:
        if name not in names and (parents := sorted(reader.lineage([name]) & set(names))):
            raise ValueError(
                f"{name!r} is drawn given the random effects {parents}. Add it to random_effects."
            )
    return [name for name in reader.names if name in names]


def find_effects(
    reader: ModelReader,
    quantity: Quantity | None,
    draws: Values,
    potentials: Potentials,
    named: Sequence[str] | None,
) -> Effects:
    """Return the user's `named` effects, or else examine the model at some plausible `draws`."""
    if named is not None:
        return Effects(list(named))
    effects = Effects([rv.name for rv in reader.free if reader.reads(rv.owner.inputs)])
    if len(reader.free) == 1 and np.prod(reader.shapes[reader.names[0]]) == 1:
        return effects
    roles, candidates = potential_roles(reader, potentials), _candidates(reader, quantity, effects.random)
    try:
        with np.errstate(all="ignore"):
            influence = read_influence(reader, [reader.model[k] for k in roles if roles[k] != "prior"])
            slopes = _Slopes(influence, _completed(reader, draws))
    except UnreadableError:
        reason = "the model has no derivative by which to tell"
        effects.unsure = {name: reason for names in candidates if _size(reader, names) > 1 for name in names}
        return effects

    ties = [reader.lineage([name]) for name, role in roles.items() if role == "prior"]
    with np.errstate(all="ignore"):
        for names in candidates:
            _classify(reader, names, slopes, ties, effects)
        if quantity is not None:
            _find_confounded(reader, quantity, slopes, effects)
    effects.random = [name for name in reader.names if name in effects.random]
    effects.unsure = {name: why for name, why in effects.unsure.items() if name not in effects.random}
    return effects


def plain_parameters(reader: ModelReader, potentials: Potentials, named: Sequence[str] | None) -> list[str]:
    """Name the free variables that are not random effects or missing data, judging by draws of the prior."""
    unknown = {reader.names[0]: np.full(_EXAMINED_DRAWS, np.nan)}
    effects = find_effects(reader, None, unknown, potentials, named).random
    parents = {name: reader.lineage([name]) - {name} for name in effects if _size(reader, [name]) == 1}
    # A lone number with a hierarchical prior, as a mean has in a conjugate model, is a parameter all the same.
    lone = [
        name
        for name in parents
        if named is None and list(parents.values()).count(parents[name]) < _FEWEST_HIDDEN
    ]
    observed = [rv.name for rv in reader.model.observed_RVs]
    missing = [name.removesuffix("observed") + "unobserved" for name in observed]
    return [name for name in reader.names if (name not in effects or name in lone) and name not in missing]


def _size(reader: ModelReader, names: list[str]) -> int:
    return sum(int(np.prod(reader.shapes[name])) for name in names)


def _candidates(reader: ModelReader, quantity: Quantity | None, centred: list[str]) -> list[list[str]]:
    """List what may be non-centred effects: each vector, all of those together, and scalars that have one prior."""
    roots = [rv for rv in reader.free if rv.name not in centred and rv.dtype.startswith("float")]
    vectors = [[rv.name] for rv in roots if _size(reader, [rv.name]) > 1]
    own = reader.lineage(quantity.needs if quantity else [])
    scalars = [rv for rv in roots if [rv.name] not in vectors and rv.name not in own]
    groups = [[name for (name,) in vectors], *with_the_same_prior(scalars)]
    return vectors + [names for names in groups if len(names) > 1]


def _completed(reader: ModelReader, draws: Values) -> Values:
    """Make up the variables that a trace has left out."""
    values, n = dict(draws), len(next(iter(draws.values())))
    for rv in reader.free:
        if rv.name not in values or np.isnan(values[rv.name]).any():
            drawn = forward_draws(reader, rv, values)
            values[rv.name] = np.ones((n, *reader.shapes[rv.name])) if drawn is None else drawn
    return {name: values[name] for name in reader.names}


class _Slopes:
    """The slopes of the laws' parameters at a central draw, along the `directions` in which each variable can move."""

    def __init__(self, influence: Callable[[Values, int], Values], draws: Values) -> None:
        self.influence, self.draws = influence, draws
        self.directions = {name: _directions(x.reshape(len(x), -1)) for name, x in draws.items()}
        self.sums = 2 * sum(own.shape[1] for own in self.directions.values()) + _SPARE_SUMS
        self.here, *others = (self._draw(row) for row in _central_rows(draws))
        self.others, self.columns = others, self._at(self.here)

    def of(self, names: list[str], columns: Values | None = None) -> Array:
        return np.hstack([np.empty((self.sums, 0)), *((columns or self.columns)[name] for name in names)])

    def with_other_values(self, names: list[str]) -> Values:
        """Return the columns where these variables, and no others, are those of another draw."""
        differing = (x for x in self.others if all((x[name] != self.here[name]).any() for name in names))
        other = next(differing, self.here)
        return self._at(self.here | {name: other[name] for name in names})

    def _draw(self, row: int) -> Values:
        draw = take(self.draws, np.array([row]))
        for x in draw.values():
            x.flat[_MOST_ELEMENTS:] = 0 if x.min() < 0 else x.flat[_MOST_ELEMENTS:]
        return draw

    def _at(self, draw: Values) -> Values:
        found = self.influence(draw, self.sums)
        if not all(np.isfinite(x).all() for x in found.values()):
            raise UnreadableError
        return {name: x[:, :_MOST_ELEMENTS] @ self.directions[name] for name, x in found.items()}


def _central_rows(draws: Values) -> Array:
    """Order the draws from the centre outward, as at an extreme one a slope may round to 0."""
    x = np.hstack([one.reshape(len(one), -1)[:, :_MOST_ELEMENTS] for one in draws.values()])
    return np.argsort(np.abs(stats.rankdata(x, axis=0) - len(x) / 2).sum(axis=1), kind="stable")[:_SPARE_SUMS]


def _directions(x: Array) -> Array:
    """Return each element's own direction, or those in which the draws vary if they obey a linear constraint."""
    size, x = min(x.shape[1], _MOST_ELEMENTS), x[(np.abs(x) < _WILD).all(axis=1)]
    if 1 < x.shape[1] == size < len(np.unique(x, axis=0)) / 2:
        spread = x.std(axis=0)
        varying = linalg.orth(((x - x.mean(axis=0)) / np.where(spread > 0, spread, np.inf)).T, _ROUNDING)
        if varying.shape[1] < size:
            return spread[:, None] * varying
    return np.eye(size)


def _lengths(columns: Array) -> Array:
    """Return the columns' lengths, by which their units are taken out; 1 for a column of zeros."""
    lengths = np.linalg.norm(columns, axis=0)
    return np.where(lengths > 0, lengths, 1)


def _best_change(own: Array, others: Array) -> Array:
    """Return the moves along the columns `own` that come nearest to undoing each of the `others`."""
    return np.linalg.lstsq(own / _lengths(own), others)[0] / _lengths(own)[:, None]


def _left_over(own: Array, change: Array, others: Array) -> Array:
    return np.linalg.norm(own @ change - others, axis=0) / _lengths(others)


def _can_undo(own: Array, others: Array) -> Array:
    return others.any(axis=0) & (_left_over(own, _best_change(own, others), others) < _ROUNDING)


def _classify(
    reader: ModelReader, names: list[str], slopes: _Slopes, ties: list[set], effects: Effects
) -> None:
    """Note in `effects` what the candidate `names` are."""
    size, own = _size(reader, names), slopes.of(names)
    smaller = [name for name in slopes.columns if name not in names and _size(reader, [name]) < size]
    # A Potential can give effects their law. Its parameters then reach the data in no other way.
    idle = {name for name in smaller if not slopes.columns[name].any()}
    if any(tie >= set(names) and tie & idle for tie in ties):
        effects.random += names
        return
    if len(names) == size and _FEWEST_HIDDEN <= np.linalg.matrix_rank(own / _lengths(own), _ROUNDING) < size:
        effects.unsure |= dict.fromkeys(names, "they have one prior, and some can stand in for others")
        return

    others = slopes.of(smaller)
    if (undone := _can_undo(own, others)).any():
        moved, change = slopes.with_other_values(names), _best_change(own, others)
        sets_spread = undone & (
            _left_over(slopes.of(names, moved), change, slopes.of(smaller, moved)) > _REAL
        )
        needed = _needed(names, slopes, others[:, sets_spread if sets_spread.any() else undone])
        if _size(reader, needed) > 1:  # of two scalars in a product, neither is the effect
            (effects.random if sets_spread.any() else effects.shifted).extend(needed)
            return
    is_one_kind = len(names) in (1, size)
    if is_one_kind and size >= _FEWEST_HIDDEN and hidden_in_code(reader, names):
        effects.unsure |= dict.fromkeys(names, "your own code may rescale them by another parameter")


def _needed(names: list[str], slopes: _Slopes, others: Array) -> list[str]:
    """Leave out, in turn, each variable without which the rest can still undo the `others`."""
    for name in names:
        rest = [other for other in names if other != name]
        if rest and _can_undo(slopes.of(rest), others).all():
            names = rest
    return names


def _find_confounded(reader: ModelReader, quantity: Quantity, slopes: _Slopes, effects: Effects) -> None:
    """Look for a move of the parameters that changes the quantity, and no law."""
    own = reader.lineage(quantity.needs)
    kept = [name for name in slopes.columns if name in own or name not in effects.random]
    if not kept:
        return
    columns = slopes.of(kept)
    rise = np.concatenate([_rise(quantity, slopes, name, name in own) for name in kept]) / _lengths(columns)
    if not (np.isfinite(rise).all() and rise.any()):
        return
    unseen = linalg.null_space(columns / _lengths(columns), _ROUNDING)
    move = unseen @ (unseen.T @ rise) / np.linalg.norm(rise)
    owners = np.repeat(kept, [slopes.columns[name].shape[1] for name in kept])
    for name in dict.fromkeys(owners[(np.abs(move) > _REAL) & (rise == 0)].tolist()):
        if not is_improper(reader.model[name]):  # or it would have no prior by which to tell
            effects.confounded.append(name)


def _rise(quantity: Quantity, slopes: _Slopes, name: str, used: bool) -> Array:
    """Return the quantity's slope along each direction of a variable."""
    directions, x = slopes.directions[name], slopes.draws[name]
    if not used:
        return np.zeros(directions.shape[1])
    flat = x.reshape(len(x), -1)[:, :_MOST_ELEMENTS]
    spreads = (
        np.maximum(stats.iqr(flat, axis=0), _DIFFERENCE * np.abs(flat).min(axis=0)) + np.finfo(float).tiny
    )
    steps = _DIFFERENCE / np.abs(directions / spreads[:, None]).max(axis=0)
    ends = []
    for side in (1, -1):
        values = take(slopes.here, np.zeros(len(steps), dtype=int))
        values[name].reshape(len(steps), -1)[:, :_MOST_ELEMENTS] += side * (directions * steps).T
        ends.append(quantity.evaluate(values))
    return (ends[0] - ends[1]) / (2 * steps)


def law_parameters(reader: ModelReader, rv: Variable) -> list[Variable]:
    """List the parameters of a variable's law that depend on free variables, through any inner distributions."""
    named, unnamed_noise = set(reader.model.basic_RVs), set[Variable]()
    for node in toposort(rv.owner.inputs, blockers=named):
        if any(isinstance(x.type, RandomType) or x in unnamed_noise for x in node.inputs):
            unnamed_noise.update(
                x for x in node.outputs if getattr(x, "dtype", "").startswith(("float", "int"))
            )
    inputs = [*rv.owner.inputs, *(x for inner in _in_order(rv, unnamed_noise) for x in inner.owner.inputs)]
    real = [x for x in dict.fromkeys(inputs) if getattr(x, "dtype", "").startswith("float")]
    return [x for x in real if x not in unnamed_noise and reader.reads([x])]


def _in_order(rv: Variable, variables: set[Variable]) -> list[Variable]:
    return [x for x in ancestors(rv.owner.inputs) if x in variables]


def read_influence(reader: ModelReader, data_terms: list[Variable]) -> Callable[[Values, int], Values]:
    """Return a function that gives `n` random sums of the slopes of all the laws' parameters, at one draw.

    Each continuous variable gets an array with a row per sum and a column per element. Columns depend on each other
    just as the slopes do, and are far shorter. `data_terms` are the Potentials that stand for data.
    """
    model, frequency = reader.model, pt.dscalar("frequency")
    laws = [x for rv in model.basic_RVs for x in law_parameters(reader, rv)]
    for term in data_terms:
        while isinstance(getattr(term.owner, "op", None), CAReduce):  # a sum hides the single observations
            term = term.owner.inputs[0]
        laws.append(term)

    with unreadable_if_it_fails():
        inputs = {rv: rv.type() for rv in model.free_RVs}
        data = {rv: rv.type.filter_variable(value) for rv, value in reader.data.items()}
        entries = pt.concatenate([plain(x).ravel() for x in clone_replace(laws, inputs | data)])
        total = pt.sum(pt.sin(frequency * pt.sqrt(pt.arange(1, entries.size + 1, dtype="float64"))) * entries)
        free = [inputs[rv] for rv in reader.free]
        slopes = program([frequency, *free], gradients(total, free), "the slopes of the model")

    @unreadable_if_it_fails()
    def influence(draw: Values, n: int) -> Values:
        frequencies, parts = np.random.default_rng(0).uniform(0, _FREQUENCIES, n), []
        step = max(
            _CHUNK_NUMBERS // slopes.plan(1, [frequencies[:1], *(draw[k] for k in reader.names)]).width, 1
        )
        for chunk in np.split(frequencies, range(step, n, step)):
            parts.append(
                slopes(len(chunk), chunk, *(np.repeat(draw[k], len(chunk), 0) for k in reader.names))
            )
        columns = zip(reader.free, zip(*parts, strict=True), strict=True)
        return {
            rv.name: np.concatenate(x).reshape(n, -1) for rv, x in columns if rv.dtype.startswith("float")
        }

    return influence


def with_the_same_prior(scalars: Iterable[Variable]) -> list[list[str]]:
    """Group variables that have no parents by their distribution."""
    groups: dict[str, list[str]] = {}
    for rv in scalars:
        numbers = [x for x in rv.owner.inputs if hasattr(x, "dtype") and not _is_random(x)]
        key = repr((type(rv.owner.op), [evaluate(x).astype(float).tolist() for x in numbers]))
        groups.setdefault(key, []).append(rv.name)
    return list(groups.values())


def _is_random(graph: Variable) -> bool:
    return any(isinstance(x.type, RandomType) for x in ancestors([graph]))


def hidden_in_code(reader: ModelReader, names: list[str]) -> bool:
    """Tell whether the user's own code could rescale these variables: it gets them alone, and others beside them."""
    steps = internals.transform_steps(reader.model.rvs_to_transforms.get(reader.model[names[0]]))
    if {"logit", "interval", "simplex"} & set(map(internals.transform_kind, steps)):
        return False  # values between limits already have their scale
    for rv in reader.model.observed_RVs:
        if rv in reader.simulated or internals.is_custom(rv.owner.op):
            own = [{var.name for var in reader.reads([x])} <= set(names) for x in law_parameters(reader, rv)]
            if any(own) and not all(own):
                return True
    return False


def is_improper(rv: Variable) -> bool:
    """Tell whether the variable's prior is flat."""
    return internals.is_improper(rv.owner.op)


def forward_draws(reader: ModelReader, rv: Variable, values: Values) -> Array | None:
    """Draw the variable given its parents in `values`; None if its distribution has no way to."""
    parents = reader.reads(rv.owner.inputs)
    draw = Formula(reader.program(parents, [rv], repr(rv.name)), [parent.name for parent in parents])
    try:
        return None if is_improper(rv) else draw(values, np.random.default_rng(reader.free.index(rv)))[0]
    except ValueError:
        return None
