"""Reads a model that has no Simulator into a `Density`. Each graph is built when it is first needed."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.op import RandomVariable

from .._utils.validation import Array, OutOfTimeError
from ..problem.density import Coordinates, Density, Smooth, UnreadableError
from ..problem.prior import Values
from ..problem.problem import Formula
from ..problem.quantity import Quantity
from ..vectorize.draw_by_draw import python_only
from ..vectorize.planner import stabilised
from . import pymc_internals as internals
from .graphs import evaluate, program
from .potentials import graph_of
from .prior_reader import log_density
from .pymc_internals import copy_model
from .reader import ModelReader

_STARTS = 48  # from which a mode with a tenth of them in its basin is all but sure to be reached
_JITTERS = (1.0, 3.0)  # standard deviations, in a coordinate's unit, of the starts around the first
_UNIT = 10.0  # lengths over which the density bends, unless the prior is narrower
# Between which a transformed coordinate is taken for a log or a logit, whose unit is 1.
_LOG_UNITS = (1e-2, 2e4)
_MOST_MEASURED = 100  # coordinates; with more, the units come from the prior alone
_WIDEST_START = 3.0  # powers of ten, for a coordinate whose prior says nothing of its size
_FURTHEST_LOG = 12.0  # of a start on a log or logit scale; a vague Gamma prior draws numbers that underflow
_TRIAL_POINTS = 8  # at which a batched graph is first compared with PyTensor's own evaluation
_CHUNK_NUMBERS = 2**16  # in the largest array of one batch, so that it stays in the processor's cache

_WIDEST = 2.0**7  # powers of two either side of 1, among which a length is sought
_DENSITY_ROUNDING = 1e-10  # relative, in a log density
# A coordinate that may be a logarithm is far from where it belongs if the density bends over a length outside these.
_USUAL_LENGTHS = 1e-3, 10.0
_LADDER = np.log(10) * np.arange(-36, 37)  # the moves that such a coordinate tries
# A move that shows rounding error, and the log units that it may come to.
_ROUNDING_MOVE, _SMOOTH = 1e-9, 1e-2


def read_density(
    reader: ModelReader,
    quantity: Quantity,
    names: set[str],
    factors: list[Any],
    rng: np.random.Generator,
    timed: Callable[[Smooth], Smooth],
) -> Density:
    """Read the model. The quantity's prior is that of the variables `names` times the Potentials `factors`.

    `timed` gives a density that raises at the deadline, for measuring the coordinates' units.
    """
    layout = Layout(reader.model)
    joint = _smooth(layout, reader.model.logp, "the log density")
    return density_on(layout, joint, find_starts(layout, timed(joint), rng), quantity, names, factors)


def density_on(
    layout: "Layout", joint: Smooth, starts: Array, quantity: Quantity, names: set[str], factors: list[Any]
) -> Density:
    """Add the quantity and its prior to a density of the layout's columns."""
    model = layout.model
    psi = graph_of(quantity, model)
    return Density(
        joint=joint,
        prior=prior_on(layout, names, factors),
        quantity=_smooth(layout, lambda: model.replace_rvs_by_values([psi])[0], repr(quantity.name)),
        names=layout.names,
        in_prior=layout.mask([rv.name in names for rv in layout.free]),
        improper=layout.improper,
        discrete=layout.discrete,
        starts=starts,
        to_values=layout.to_values,
        from_values=layout.from_values,
    )


def prior_on(layout: "Layout", names: set[str], factors: list[Any]) -> Smooth:
    """Return the log prior of the variables `names`, plus the Potentials `factors`."""
    terms = [*(rv for rv in layout.free if rv.name in names), *factors]
    return _smooth(layout, lambda: layout.model.logp(terms), "the log prior")


def read_coordinates(reader: ModelReader) -> Coordinates:
    """Return the maps between the free variables and points, for any model."""
    layout = Layout(reader.model)
    return Coordinates(layout.names, layout.discrete, layout.to_values, layout.from_values)


def read_terms(reader: ModelReader, terms: list[str] | None, varying: list[str]) -> tuple[Smooth, Array]:
    """Return the sum of some `terms` of the log density, or of all, and the data of the variables `varying`.

    Its points have the parameters first, and then any data set of those variables.
    """
    layout = with_data_as_inputs(reader, varying)
    chosen = None if terms is None else [layout.model[name] for name in terms]
    return _smooth(layout, lambda: layout.model.logp(chosen), "the log density"), layout.data


def with_data_as_inputs(reader: ModelReader, varying: list[str]) -> "Layout":
    """Return the layout of a copy of the model, in which the data of these variables have columns too."""
    model, data = copy_model(reader.model), {}
    # A copy can have its variables in another order.
    model.free_RVs.sort(key=lambda rv: reader.names.index(rv.name))
    for rv in [model[name] for name in varying]:
        old, new = model.rvs_to_values[rv], rv.type(name=rv.name)
        model.values_to_rvs.pop(old, None)
        model.rvs_to_values[rv], model.values_to_rvs[new], data[new] = new, rv, evaluate(old)
    return Layout(model, data)


@contextmanager
def unreadable_if_it_fails() -> Iterator[None]:
    """Leave to `pm.sample` any operation that defeats us; it may still take the model, or say why not."""
    try:
        yield
    except Exception as error:
        raise UnreadableError(str(error)) from error


class Layout:
    """The columns that each free variable takes up, and after them any `data`, which are inputs of the graphs too."""

    def __init__(self, model: pm.Model, data: dict[Variable, Array] | None = None) -> None:
        with python_only():
            point = model.initial_point(random_seed=0)
        self.model, self._values = model, dict(data or {})
        self._values |= {
            model.rvs_to_values[rv]: point[model.rvs_to_values[rv].name] for rv in model.free_RVs
        }
        self._lay_out(model.free_RVs, list(data or {}))

    def _lay_out(self, free: list[Variable], data: list[Variable]) -> None:
        self.free, self.parameters = free, [self.model.rvs_to_values[rv] for rv in free]
        self.variables = [*self.parameters, *data]
        parts = [np.asarray(self._values[var], dtype=float) for var in self.variables]
        self.shapes, self.sizes = [part.shape for part in parts], [part.size for part in parts]
        self.initial = np.concatenate([part.ravel() for part in parts])
        self.discrete = self.mask([not var.dtype.startswith("float") for var in self.variables])
        jitter = np.random.default_rng(0).standard_normal((_TRIAL_POINTS, len(self.initial)))
        is_parameter = self.mask([var in self.parameters for var in self.variables])
        self.trial_points = self.initial + jitter * (is_parameter & ~self.discrete)
        self.data = self.initial[~is_parameter]
        columns = itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(self.sizes).tolist()]))
        kinds = [float if var.dtype.startswith("float") else int for var in self.variables]
        self._places = list(zip(columns, self.shapes, kinds, strict=True))

    def parted(self, names: list[str]) -> tuple["Layout", "Layout"]:
        """Return the layout of the other variables and the data, and that of the variables `names`."""
        rest, named = object.__new__(Layout), object.__new__(Layout)
        for part, data in ((rest, self.variables[len(self.free) :]), (named, [])):
            part.model, part._values = self.model, self._values
            part._lay_out([rv for rv in self.free if (rv.name in names) == (part is named)], data)
        return rest, named

    @property
    def improper(self) -> Array:
        """Mark the columns whose prior may not integrate, in a layout that has no data."""
        return self.mask([_may_be_improper(rv) for rv in self.free])

    @property
    def transformed(self) -> Array:
        """Mark likewise those that PyMC has transformed."""
        return self.mask([self.model.rvs_to_transforms.get(rv) is not None for rv in self.free])

    def mask(self, per_variable: list[bool]) -> Array:
        """Repeat each variable's entry for its columns."""
        return np.repeat(per_variable, self.sizes)

    def split(self, u: Array) -> list[Array]:
        """Return each variable's columns in its own shape."""
        return [
            u[:, columns].reshape(len(u), *shape).astype(kind, copy=False)
            for columns, shape, kind in self._places
        ]

    @cached_property
    def unconstrained(self) -> list[Variable]:
        """The free variables on the unconstrained scale, as graphs of the random variables."""
        transforms = [self.model.rvs_to_transforms.get(rv) for rv in self.free]
        return [
            rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            for rv, transform in zip(self.free, transforms, strict=True)
        ]

    @property
    def names(self) -> Array:
        """The variable of each column, in a layout that has no data."""
        return np.repeat([rv.name for rv in self.free], self.sizes)

    @cached_property
    def _constrained(self) -> "_Function":
        model = self.model
        return _Function(self, lambda: model.replace_rvs_by_values(self.free), "the parameters")

    def to_values(self, u: Array) -> Values:
        """Return the free variables at these points."""
        return dict(zip([rv.name for rv in self.free], self._constrained(u), strict=True))

    @unreadable_if_it_fails()
    def from_values(self, values: Values) -> Array:
        """Return the points for these free variables."""
        free, data = self.free, {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        arrays = [values[rv.name] for rv in free]
        return side_by_side(
            program(free, self.unconstrained, "the transforms", data)(len(arrays[0]), *arrays)
        )


def side_by_side(parts: list[Array]) -> Array:
    """Join arrays that have a row for each point."""
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=float)


class _Function:
    """Graphs of the unconstrained variables: in NumPy batches, or compiled where those would be very slow."""

    def __init__(self, layout: Layout, build: Callable[[], list[Variable]], label: str) -> None:
        self.layout, self.build, self.label = layout, build, label

    @cached_property
    def graphs(self) -> list[Variable]:
        with python_only():
            return self.build()

    @cached_property
    def _program(self) -> Any:
        return program(self.layout.variables, self.graphs, self.label)

    @cached_property
    def _plan(self) -> Any:
        planned, u = self._program, self.layout.trial_points
        try:
            return planned.plan(len(u), self.layout.split(u))
        except Exception:  # whatever the planner cannot take, PyTensor may still compile
            return None

    def _one_by_one(self, u: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            shapes = [
                np.shape(x)
                for x in self._compiled(*[x[0, ...] for x in self.layout.split(self.layout.initial[None])])
            ]
            results = [np.full((len(u), *shape), np.nan) for shape in shapes]
            for i, row in enumerate(zip(*self.layout.split(u), strict=True)):
                # Searches try wild points, at which a solver may give up.
                with suppress(ArithmeticError, ValueError, RuntimeError, IndexError):
                    for result, x in zip(results, self._compiled(*map(np.array, row)), strict=True):
                        result[i] = x
        return results

    @cached_property
    def _compiled(self) -> Any:
        return pm.compile(
            self.layout.variables, self.graphs, on_unused_input="ignore", allow_input_downcast=True
        )

    @unreadable_if_it_fails()
    def __call__(self, u: Array) -> list[Array]:
        """Return each graph's values, with a leading axis for the rows of `u`, of which there must be some."""
        if (plan := self._plan) is None or (plan.interpreted and not plan.random):
            return self._one_by_one(u)
        step = max(_CHUNK_NUMBERS // plan.width, 1)
        chunks = [u[start : start + step] for start in range(0, len(u), step)]
        results = [self._program(len(chunk), *self.layout.split(chunk)) for chunk in chunks]
        return [np.concatenate(column) for column in zip(*results, strict=True)]


def padded(gradient: Array, u: Array) -> Array:
    """Add zeros for the columns of `u` that hold data."""
    return np.hstack([gradient, np.zeros((len(u), u.shape[1] - gradient.shape[1]))])


def _smooth(layout: Layout, build: Callable[[], Variable], label: str) -> Smooth:
    value = _Function(layout, lambda: [build()], label)
    gradient = _Function(
        layout, lambda: gradients(value.graphs[0], layout.parameters), f"the gradient of {label}"
    )
    return Smooth(
        lambda u: value(u)[0].astype(float) if len(u) else np.empty(0),
        lambda u: padded(side_by_side(gradient(u)), u) if len(u) else np.empty(u.shape),
    )


def gradients(graph: Variable, variables: list[Variable]) -> list[Variable]:
    """Return the gradient of a scalar for each variable; zeros for one that is discrete or unused."""
    # The gradient of log(1 + exp(x)) overflows where that of softplus(x) does not.
    given = [var for var in graph_inputs([graph]) if not isinstance(var, Constant)]
    (graph,) = stabilised([plain(graph)], given, internals.REWRITES)
    real = [var for var in variables if var.dtype.startswith("float") and var in given]
    found = dict(zip(real, pytensor.grad(graph, real, disconnected_inputs="ignore"), strict=True))
    return [found[var] if var in found else pt.zeros_like(plain(var), dtype="float64") for var in variables]


def plain(var: Variable) -> Variable:
    """Drop the names that pymc.dims gives to a variable's axes."""
    return var.values if hasattr(var.type, "dims") else var


def _may_be_improper(rv: Variable) -> bool:
    op = rv.owner.op
    return internals.is_improper(op) or (internals.is_custom(op) and isinstance(op, RandomVariable))


@np.errstate(all="ignore")
def find_starts(layout: Layout, joint: Smooth | None, rng: np.random.Generator) -> Array:
    """Return a central point, and after it in turn a point near it and a draw of the prior.

    The coordinates' units are measured from the `joint` density, or with none from the prior alone.
    """
    shape, transformed, improper = (_STARTS, len(layout.initial)), layout.transformed, layout.improper
    centre, lengths = layout.initial, np.full(shape[1], 1 / _UNIT)
    if joint is not None and shape[1] <= _MOST_MEASURED and not layout.discrete.any():
        with suppress(UnreadableError, OutOfTimeError):  # the search that follows will stop too
            centre, lengths = centre_and_lengths(joint.value, layout.initial, transformed | improper)
    # What cannot be drawn stands at its central value, so that its children can be.
    try:
        central = layout.to_values(centre[None]).values() if improper.any() else []
        fixed = {rv: x[0] for rv, x in zip(layout.free, central, strict=False) if _may_be_improper(rv)}
        drawn = side_by_side(program([], layout.unconstrained, "the prior", fixed)(_STARTS, rng=rng))
    except (ValueError, UnreadableError):  # PyMC has no way to draw some prior, such as an ICAR
        drawn = np.full(shape, np.nan)
    drawn[:, improper] = np.nan

    units = np.fmin(_UNIT * lengths, np.median(np.abs(drawn - np.median(drawn, axis=0)), axis=0))
    is_log = transformed & (units > _LOG_UNITS[0]) & (units < _LOG_UNITS[1])
    units[is_log | np.isinf(units) | (units == 0)] = 1
    starts = centre + units * rng.choice(_JITTERS, (_STARTS, 1)) * rng.standard_normal(shape)
    widths = np.where(transformed, _JITTERS[-1], 10 ** rng.uniform(0, _WIDEST_START, shape))
    drawn = np.where(np.isnan(drawn), centre + units * widths * rng.standard_normal(shape), drawn)
    # Starts only begin searches, so to bring the wildest of them in limits no curve.
    reach = _FURTHEST_LOG * np.maximum(units, 1)
    starts[::2] = np.where(transformed | np.isinf(drawn), drawn.clip(centre - reach, centre + reach), drawn)[
        ::2
    ]
    starts[:, layout.discrete], starts[0] = drawn[:, layout.discrete].round(), centre
    return starts


def log_densities(
    reader: ModelReader, values: Values, data: dict[str, np.ndarray], likelihood: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density at each draw, and the log Jacobian of PyMC's transforms.

    `data` replaces observed values and `pm.Data` by name. Without `likelihood` it is the prior's density alone.
    """
    model = reader.model
    terms = list(reader.model.potentials) if likelihood else []
    jacobians = [pt.zeros(())]
    fixed = dict(reader.data)
    for var in [var for var in [*model.observed_RVs, *model.data_vars] if var.name in data]:
        # A trace stores a scalar as a vector of one.
        shape = data[var.name].shape if var.ndim == data[var.name].ndim else (1,) * var.ndim
        fixed[var] = data[var.name].reshape(shape).astype(var.dtype)
    inputs = {rv: rv.name for rv in reader.free}
    for rv in [*reader.free, *(model.observed_RVs if likelihood else [])]:
        value, density = log_density(model, rv)
        terms.append(density)
        if rv in fixed:
            fixed[value] = fixed[rv]
            continue
        inputs[value] = rv.name
        if (transform := model.rvs_to_transforms.get(rv)) is not None:
            jacobians.append(transform.log_jac_det(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs))
    totals = [pt.sum([pt.sum(term) for term in part]) for part in (terms, jacobians)]
    density, jacobian = Formula(
        program(list(inputs), totals, "the log density", fixed), list(inputs.values())
    )(values)
    return density, jacobian


def centre_and_lengths(
    density: Callable[[Array], Array], initial: Array, may_be_log: Array
) -> tuple[Array, Array]:
    """Return a point whose logarithms are of the right size, and the lengths over which the density bends there."""
    lengths = _bend_lengths(density, initial)
    if (_is_usual(lengths) | (np.isfinite(lengths) & ~may_be_log)).all():
        return initial, lengths
    # At an initial value of zero, a factor hides whatever it multiplies. So the others take a step uphill.
    steps = np.where(np.isfinite(lengths) & (_is_usual(lengths) | ~may_be_log), lengths, 0)
    above, below = _either_side(density, initial, steps)
    centre = initial + steps * (above > below) - steps * (above < below)
    for column in np.flatnonzero(may_be_log & ~_is_usual(lengths)).tolist():
        centre[column] += _nearest_feature(density, centre, column)
    return centre, _bend_lengths(density, centre)


def _is_usual(lengths: Array) -> Array:
    return (lengths > _USUAL_LENGTHS[0]) & (lengths < _USUAL_LENGTHS[1])


def _either_side(density: Callable[[Array], Array], u: Array, steps: Array) -> list[Array]:
    return np.split(density(u + np.vstack([np.diag(steps), -np.diag(steps)])), 2)


def _bend_lengths(density: Callable[[Array], Array], u: Array) -> Array:
    """Return the length along each coordinate at which the second difference reaches 1; inf if it never does."""
    powers, (height,) = np.zeros(len(u)), density(u[None])
    for change in _WIDEST / 2 ** np.arange(1, np.log2(_WIDEST) + 2):
        above, below = _either_side(density, u, 2**powers)
        straight = np.abs(above + below - 2 * height) < 1 + _DENSITY_ROUNDING * abs(height)
        # At an edge of the support only the other side shows a length, or it would be that of the rounding.
        straight |= (np.fmin(above, below) == -np.inf) & (np.abs(np.fmax(above, below) - height) < 1)
        # From where the density is zero, the length is that which leads to where it is not.
        short = straight if np.isfinite(height) else ~np.isfinite(above) & ~np.isfinite(below)
        powers += np.where(short, change, -change)
    return np.where(np.abs(powers) > _WIDEST - 1, np.inf, 2**powers)


def _nearest_feature(density: Callable[[Array], Array], u: Array, column: int) -> float:
    """Return the shortest move along a coordinate to a peak, or else to a bend, that is no rounding error; or 0."""
    along = np.arange(len(u)) == column
    heights, moves = density(u + _LADDER[:, None] * along), _LADDER[1:-1]
    before, here, after = heights[:-2], heights[1:-1], heights[2:]
    peaks = here - np.fmax(before, after) > _SMOOTH
    bends = np.isfinite(before + after) & (2 * here - before - after > 1)
    # Only the Jacobian of a logarithm may make the density lower there.
    possible = ~(here < heights[len(heights) // 2] - np.abs(moves))
    for i in sorted(np.flatnonzero((peaks | bends) & possible), key=lambda i: (not peaks[i], abs(moves[i]))):
        nudged = density(u + (moves[i] + _ROUNDING_MOVE * np.array([[1], [-1]])) * along)
        if abs(nudged.sum() - 2 * here[i]) < _SMOOTH:
            return float(moves[i])
    return 0.0
