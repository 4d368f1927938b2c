"""Reads a PyMC model into the NumPy objects of `problem/`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc import Model as Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._utils.formats import differences
from ..findings import report
from ..problem.prior import Prior, Values
from ..problem.problem import Formula, Problem
from ..problem.quantity import Labels, Quantity, find_quantities, storable
from ..problem.trial_runs import settle_padding, wrapped_counts
from ..vectorize.program import Program
from .graphs import evaluate, program
from .prior_reader import is_constrained, log_density, read_variable
from .pymc_internals import copy_model, has_total_size, is_minibatch, partly_observed, simulator_parts
from .simulator_reader import as_written, is_simulated, read_simulator, unobserved_part

CHECKED_DRAWS = 64  # among which the most extreme are compared with PyTensor's own evaluation
_TRANSPOSED = "_transposed"


def current_model(model: Model | None) -> Model | None:
    """Return the given model, or that of the enclosing ``with`` block, or None."""
    return model or Model.get_context(error_if_none=False)


class ModelReader:
    """Turns parts of one model into batched NumPy callables. The model is never modified."""

    def __init__(self, model: Model | None) -> None:
        if (model := current_model(model)) is None:
            raise TypeError("No model found. Call this inside `with model:` or pass model=.")
        self.given, self.from_bambi, self.intercepts = model, is_bambi(model), dict[str, str]()
        if self.from_bambi:
            model, self.intercepts = from_bambi(model)
        if not isinstance(model, Model):
            raise TypeError(f"model must be a pymc.Model or a bambi.Model, not {type(model).__name__}.")
        # A nested model that uses its parent's variables is not a model by itself.
        inside = set(ancestors([*model.basic_RVs, *model.potentials, *model.deterministics]))
        if inside & (set(model.root.basic_RVs) - set(model.basic_RVs)):
            model = model.root
        self.model = model
        self.data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self.simulated = [rv for rv in model.observed_RVs if is_simulated(rv)]
        # PyMC's stand-ins for the gaps in a Simulator's data, which ABC has no use for.
        self.gaps = [part for rv in self.simulated if (part := unobserved_part(model, rv)) is not None]
        self.free = [rv for rv in model.free_RVs if rv not in self.gaps]
        self._as_read = {
            var: var.get_value()
            for var in [*model.data_vars, *model.dim_lengths.values()]
            if hasattr(var, "get_value")
        }

    @contextmanager
    def data_as_read(self) -> Iterator[None]:
        """Put back, for the block only, any `pm.Data` that has been changed since the model was read."""
        now = {var: var.get_value(borrow=True) for var in self._as_read}
        try:
            for var, value in self._as_read.items():
                var.set_value(value)
            yield
        finally:
            for var, value in now.items():
                var.set_value(value, borrow=True)

    def reads(self, graphs: Iterable[Variable]) -> list[Variable]:
        """List the free variables that the graphs use directly."""
        found = set(ancestors(graphs, blockers=self.model.basic_RVs))
        return [rv for rv in self.model.free_RVs if rv in found]

    def lineage(self, names: Iterable[str]) -> set[str]:
        """Name the free variables that these variables use, and all their ancestors."""
        found = set(ancestors([self.model[name] for name in names], blockers=self.model.observed_RVs))
        return {rv.name for rv in self.model.free_RVs if rv in found}

    def program(self, inputs: Sequence[Variable], outputs: Sequence[Variable], label: str) -> Program:
        """Batch a graph in which observed variables stand for their data."""
        return program(inputs, outputs, label, self.data)

    def formula(self, outputs: Sequence[Variable], label: str | None = None) -> Formula:
        """Batch a function of the free variables; by default it is labelled with the outputs' names."""
        reads, label = self.reads(outputs), label or ", ".join(repr(output.name) for output in outputs)
        if not set(reads).isdisjoint(self.gaps):
            raise ValueError(
                f"{label} uses the missing values of a Simulator, which ABC cannot impute. Remove it."
            )
        return Formula(self.program(reads, outputs, label), [rv.name for rv in reads])

    def predictive(self, given: list[Variable] | None = None, only: list[str] | None = None) -> Formula:
        """Batch the simulation of the observed variables, `given` some free variables; by default all.

        If `only` some are simulated, the others keep their data.
        """
        given = self.free if given is None else given
        drawn = [rv for rv in self.model.observed_RVs if only is None or rv.name in only]
        kept = {rv: value for rv, value in self.data.items() if rv not in drawn}
        if self.gaps:
            raise ValueError(
                f"Data sets cannot be simulated with the gaps {[rv.name for rv in self.gaps]}. Pass only the "
                "values that were observed, and have the simulator return only those."
            )
        if self.simulated:
            self.problem.require_live()
            settle_padding(self.problem, always=True)
        pads = {type(rv.owner.op): self.problem.simulators[i].pads for i, rv in enumerate(self.simulated)}
        return Formula(program(given, drawn, "the observed variables", kept, pads), [rv.name for rv in given])

    @property
    def names(self) -> list[str]:
        """The names of the free variables."""
        return [rv.name for rv in self.free]

    def prior(self, names: set[str] | None = None) -> Prior:
        """Read the free variables called `names` (default: all), which must include their ancestors."""
        rng, probe = np.random.default_rng(0), Values()
        variables = []
        for rv in self.free:
            if not names or rv.name in names:
                variables.append(
                    read_variable(self.model, rv, self.reads(rv.owner.inputs), self.program, rng, probe)
                )
        return Prior(variables)

    def drawable_prior(self) -> Prior:
        """Read those free variables that can be drawn from, as can all their ancestors."""
        rng, probe, variables = np.random.default_rng(0), Values(), []
        for rv in self.free:
            if all(parent.name in probe for parent in self.reads(rv.owner.inputs)):
                with suppress(ValueError):
                    parents = self.reads(rv.owner.inputs)
                    variables.append(read_variable(self.model, rv, parents, self.program, rng, probe))
        return Prior(variables)

    def require_all_data(self) -> None:
        """Refuse minibatches. By itself `total_size` only weights a density, which the density's routes can take."""
        everything = ancestors([*self.model.basic_RVs, *self.data.values(), *self.model.potentials])
        ops = [var.owner.op for var in everything if var.owner is not None]
        if any(is_minibatch(op) or (self.simulated and has_total_size(op)) for op in ops):
            raise ValueError(
                f"The model of {[rv.name for rv in self.data]} uses pm.Minibatch or total_size, which are for "
                "variational inference. Pass all the data."
            )

    @cached_property
    def problem(self) -> Problem:
        """All that an ABC sampler needs."""
        self.require_all_data()
        if not self.simulated:
            raise ValueError(
                "The model has no observed pm.Simulator, so there is nothing for ABC to simulate. Add one "
                "with observed=, or use pm.sample for a model with a known likelihood."
            )
        if not self.free:
            raise ValueError("The model has no free variables. Give the simulator's parameters priors.")
        problem = self._read_problem()
        if not (wrapped := wrapped_counts(problem)):
            return problem
        for name in wrapped:
            counts = evaluate(self.data[self.model[name]]).astype(float) % 2**32
            self.data[self.model[name]] = pm.math.constant(counts)
            report(
                "large_counts",
                f"PyMC stores integers in 32 bits, which turned the large counts in {name!r} negative. They are "
                f"read back as {counts.min():.10g} to {counts.max():.10g}, which is right only if all were below "
                "2**32. Pass the data as floats.",
            )
        vars(self).pop("labels", None)  # they hold the data
        return self._read_problem()

    def _read_problem(self) -> Problem:
        model, simulated = self.model, self.simulated
        written = [as_written(model, rv) for rv in simulated]
        pairs = zip(written, simulated, strict=True)
        simulators = [read_simulator(one, evaluate(self.data[rv]), self.reads) for one, rv in pairs]
        exact = [self.formula(model.potentials)] if model.potentials else []
        for rv in model.observed_RVs:
            if rv not in simulated:
                value, density = log_density(model, rv)
                self.data[value] = self.data[rv]
                exact.append(self.formula([density], f"the log density of {rv.name!r}"))
        parameters = [self.formula(one.params, f"the parameters of {one.name!r}") for one in written]
        problem = Problem(self.prior(), simulators, parameters, list(exact))
        # Running each program once plans it and checks it here, so that workers need not import PyTensor.
        values = problem.prior.draw(rng := np.random.default_rng(0), CHECKED_DRAWS)
        for formula in parameters:
            formula(values, rng)
        problem.log_exact(values)
        return problem

    @cached_property
    def labels(self) -> Labels:
        """What a trace needs beside the draws."""
        model = self.model
        known = [var for var in model.deterministics if set(self.reads([var])).isdisjoint(self.gaps)]
        return Labels(
            deterministics={var.name: self.formula([var]) for var in known},
            dims={name: list(dims) for name, dims in model.named_vars_to_dims.items()},
            coords={name: storable(labels) for name, labels in model.coords.items() if labels is not None},
            observed_data={rv.name: evaluate(self.data[rv]) for rv in model.observed_RVs},
            constant_data={v.name: evaluate(v) for v in model.data_vars if v not in self.data.values()},
        )

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each free variable and Deterministic."""
        return {name: self._shape(self.model[name]) for name in [*self.names, *self.labels.deterministics]}

    def _shape(self, var: Variable) -> tuple[int, ...]:
        if None not in var.type.shape:
            return var.type.shape
        try:
            return tuple(evaluate(pt.as_tensor(var.shape)).tolist())
        except ValueError:  # it cannot be drawn, which matters only if the quantity needs it
            return tuple(map(int, var.shape.eval(mode="FAST_COMPILE")))

    def quantities(self, var: Any, most: int = 2, labels: Labels | None = None) -> list[Quantity]:
        """Find the quantities of interest among the free variables and Deterministics."""
        return find_quantities(var, self.shapes, labels or self.labels, most)

    def shown_name(self, name: str) -> str:
        """Return the name under which the user knows a free variable, which for Bambi's may be another."""
        if self.from_bambi:
            name = name.removesuffix(_TRANSPOSED)
        return next((shown for shown, own in self.intercepts.items() if own == name), name)

    def constrained(self) -> list[str]:
        """Name the free variables whose transform cuts their distribution down."""
        return [rv.name for rv in self.free if is_constrained(self.model, rv)]

    def has_constraints(self) -> bool:
        """Tell whether the model has anything that forward draws ignore."""
        return bool(self.model.potentials or self.constrained())

    def has_default_epsilon(self) -> bool:
        """Tell whether a Simulator with a built-in kernel was given no epsilon."""
        wholes = [rv.owner.inputs[0] if partly_observed(rv.owner.op) else rv for rv in self.simulated]
        return any(simulator_parts(rv.owner.op).epsilon_unset for rv in wholes)

    def data_behind(self, names: list[str]) -> dict[str, np.ndarray]:
        """Return the `pm.Data` that these variables depend on."""
        found = set(ancestors([self.model[name] for name in names]))
        return {v.name: v.get_value() for v in self.model.data_vars if v in found and hasattr(v, "get_value")}

    def data_on_both_sides(self) -> list[str]:
        """Name the `pm.Data` whose values feed both an observed value and the parameters of one."""
        parameters = [x for rv in self.model.observed_RVs for x in rv.owner.inputs]
        shapes = [
            x for x in ancestors(parameters) if x.owner and type(x.owner.op).__name__.startswith("Shape")
        ]
        both = set(ancestors(parameters, blockers=shapes)) & set(ancestors(self.data.values()))
        return [var.name for var in self.model.data_vars if var in both]

    def changed_data(self) -> Callable[[], list[str]]:
        """Return a function that names the `pm.Data` that has been changed since now."""
        graphs = [*self.model.basic_RVs, *self.data.values(), *self.model.potentials]
        graphs += [simulator_parts(as_written(self.model, rv).op).epsilon for rv in self.simulated]
        shared = [v for v in ancestors(graphs) if hasattr(v, "get_value") and hasattr(v, "dtype")]
        then = [np.array(var.get_value()) for var in shared]
        return lambda: [
            str(var.name)
            for var, old in zip(shared, then, strict=True)
            if differences({0: old}, {0: np.array(var.get_value())}, 0)
        ]

    def uses_observed(self, names: list[str] | None = None) -> bool:
        """Tell whether these variables, or by default any distribution or Potential, use observed data."""
        model = self.model
        parameters = [x for rv in model.basic_RVs for x in rv.owner.inputs[2:]]
        graphs = [*parameters, *model.potentials] if names is None else [model[name] for name in names]
        return not set(ancestors(graphs)).isdisjoint(model.observed_RVs)


def is_bambi(model: Any) -> bool:
    """Tell whether this is a `bambi.Model`."""
    return any(cls.__name__ == "Model" and cls.__module__.startswith("bambi.") for cls in type(model).__mro__)


def from_bambi(spec: Any) -> tuple[pm.Model, dict[str, str]]:
    """Return the PyMC model, and the name there of each intercept that Bambi samples with centred predictors.

    Bambi's trace holds the intercept of the raw predictors instead, so its name goes to a Deterministic.

    Bambi itself is never imported.
    """
    if not spec.built:
        spec.build()
    model, intercepts = copy_model(spec.backend.model), {}
    for part in spec.backend.distributional_components.values():
        if part.design_matrix_without_intercept is None:
            continue
        name = _name(part.component.intercept_term)
        centred, intercepts[name] = model[name], f"{name}_centred"
        _rename(model, name, intercepts[name])
        # A response with several levels has a column of slopes for each.
        slopes = [model[_name(term)] for term in part.component.common_terms.values()]
        rows = pt.concatenate([pt.atleast_Nd(slope, n=centred.ndim + 1) for slope in slopes])
        with model:
            shift = pt.dot(part.design_matrix_without_intercept.mean(axis=0), rows)
            pm.Deterministic(name, centred - shift, dims=model.named_vars_to_dims.get(intercepts[name]))
    _order_dimensions(model)
    return model, intercepts


def _order_dimensions(model: pm.Model) -> None:
    """Give each variable its dimensions in the order of Bambi's trace, which has the groups last."""
    order = sorted(model.coords, key=lambda dim: dim.endswith("__factor_dim"))
    for var in [*model.free_RVs, *model.deterministics]:
        name, dims = var.name, list(model.named_vars_to_dims.get(var.name, []))
        if set(dims) <= set(order) and (wanted := sorted(dims, key=order.index)) != dims:
            _rename(model, name, name + _TRANSPOSED)
            with model:
                pm.Deterministic(name, var.transpose([dims.index(dim) for dim in wanted]), dims=wanted)


def _name(term: Any) -> str:
    return term.alias or term.name


def _rename(model: pm.Model, old: str, new: str) -> None:
    var = model.named_vars.pop(old)
    var.name, model.named_vars[new] = new, var
    if (value := model.rvs_to_values.get(var)) is not None:
        value.name = value.name.replace(old, new, 1)
    if old in model.named_vars_to_dims:
        model.named_vars_to_dims[new] = model.named_vars_to_dims.pop(old)
