"""Reads how the free variables act on the laws of the others, from which random effects are recognised."""

from collections.abc import Callable, Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.type import RandomType

from .._utils.validation import Array
from ..problem.prior import Values
from ..problem.problem import Formula
from . import pymc_internals as internals
from .density_reader import gradients, plain, unreadable_if_it_fails
from .graphs import evaluate, program
from .reader import ModelReader

_FREQUENCIES = 1e6  # their range: wide enough that the sines of any two entries are unrelated
_CHUNK_NUMBERS = 2**20  # in the largest array of one batch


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
