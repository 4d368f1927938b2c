"""Reads a PyMC model into the NumPy objects of `problem/`."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc import Model as Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._utils.errors import warn
from ..problem.labels import Labels
from ..problem.prior import Prior, Values
from ..problem.problem import Formula, Problem
from ..problem.quantity import Quantity, find_quantities
from ..problem.simulator_checks import wrapped_counts
from ..vectorize.program import Program
from .graphs import evaluate, program
from .prior_reader import is_constrained, log_density, read_variable
from .pymc_internals import is_simulator
from .simulator_reader import read_simulator


def current_model(model: Model | None) -> Model | None:
    """Return the given model, or that of the enclosing ``with`` block, or None."""
    return model or Model.get_context(error_if_none=False)


class ModelReader:
    """Turns parts of one model into batched NumPy callables. The model is never modified."""

    def __init__(self, model: Model | None) -> None:
        if (model := current_model(model)) is None:
            raise TypeError("No model found. Call this inside `with model:` or pass model=.")
        self.model = model
        self.data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self.simulated = [rv for rv in model.observed_RVs if is_simulator(rv.owner.op)]

    def reads(self, graphs: Iterable[Variable]) -> list[Variable]:
        """List the free variables that the graphs use directly."""
        found = set(ancestors(graphs, blockers=self.model.basic_RVs))
        return [rv for rv in self.model.free_RVs if rv in found]

    def lineage(self, names: Iterable[str]) -> set[str]:
        """Name the free variables that these variables use, and all their ancestors."""
        found = set(ancestors([self.model[name] for name in names], blockers=self.model.observed_RVs))
        return {rv.name for rv in self.model.free_RVs if rv in found}

    def program(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
        """Batch a graph in which observed variables stand for their data."""
        return program(inputs, outputs, self.data)

    def formula(self, outputs: Sequence[Variable]) -> Formula:
        """Batch a function of the free variables."""
        reads = self.reads(outputs)
        return Formula(self.program(reads, outputs), [rv.name for rv in reads])

    def predictive(self) -> Formula:
        """Batch the simulation of every observed variable."""
        return Formula(program(self.model.free_RVs, self.model.observed_RVs), self.names)

    @property
    def names(self) -> list[str]:
        """The names of the free variables."""
        return [rv.name for rv in self.model.free_RVs]

    def prior(self, names: set[str] | None = None) -> Prior:
        """Read the free variables called `names` (default: all), which must include their ancestors."""
        rng, probe = np.random.default_rng(0), Values()
        wanted = [
            (rv, self.reads(rv.owner.inputs)) for rv in self.model.free_RVs if not names or rv.name in names
        ]
        return Prior(
            [read_variable(self.model, rv, parents, self.program, rng, probe) for rv, parents in wanted]
        )

    @cached_property
    def problem(self) -> Problem:
        """All that an ABC sampler needs."""
        if not self.simulated:
            raise ValueError(
                "The model has no observed pm.Simulator, so there is nothing for ABC to simulate. Add one "
                "with observed= (and no missing values), or use pm.sample for a model with a known likelihood."
            )
        if not self.model.free_RVs:
            raise ValueError("The model has no free variables. Give the simulator's parameters priors.")
        problem = self._read_problem()
        if not (wrapped := wrapped_counts(problem)):
            return problem
        for name in wrapped:
            counts = evaluate(self.data[self.model[name]]).astype(float) % 2**32
            self.data[self.model[name]] = pm.math.constant(counts)
            warn(
                f"PyMC stores integers in 32 bits, which turned the large counts in {name!r} negative. They are "
                f"read back as {counts.min():.10g} to {counts.max():.10g}, which is right only if all were below "
                "2**32. Pass the data as floats."
            )
        vars(self).pop("labels", None)  # they hold the data
        return self._read_problem()

    def _read_problem(self) -> Problem:
        model, simulated = self.model, self.simulated
        simulators = [read_simulator(rv, evaluate(self.data[rv]), self.reads) for rv in simulated]
        exact = [self.formula(model.potentials)] if model.potentials else []
        for rv in model.observed_RVs:
            if rv not in simulated:
                value, density = log_density(model, rv)
                self.data[value] = self.data[rv]
                exact.append(self.formula([density]))
        parameters = [self.formula(rv.owner.inputs[2:]) for rv in simulated]
        problem = Problem(self.prior(), simulators, parameters, list(exact))
        # Running each program once plans it here, so that workers need not import PyTensor.
        values = problem.prior.draw(rng := np.random.default_rng(0), 2)
        for formula in [*parameters, *exact]:
            formula(values, rng)
        return problem

    @cached_property
    def labels(self) -> Labels:
        """What a trace needs beside the draws."""
        model = self.model
        return Labels(
            deterministics={var.name: self.formula([var]) for var in model.deterministics},
            dims={name: list(dims) for name, dims in model.named_vars_to_dims.items()},
            coords={name: _as_array(labels) for name, labels in model.coords.items() if labels is not None},
            observed_data={rv.name: evaluate(self.data[rv]) for rv in model.observed_RVs},
            constant_data={v.name: evaluate(v) for v in model.data_vars if v not in self.data.values()},
        )

    def quantities(self, var: Any, most: int = 2) -> list[Quantity]:
        """Find the quantities of interest among the free variables and Deterministics."""
        shapes = {
            v.name: tuple(evaluate(v.shape).tolist()) if None in v.type.shape else v.type.shape
            for v in [*self.model.free_RVs, *self.model.deterministics]
        }
        return find_quantities(var, shapes, self.labels, most)

    def constrained(self) -> list[str]:
        """Name the free variables whose transform cuts their distribution down."""
        return [rv.name for rv in self.model.free_RVs if is_constrained(self.model, rv)]

    def has_constraints(self) -> bool:
        """Tell whether the model has anything that forward draws ignore."""
        return bool(self.model.potentials or self.constrained())

    def data_behind(self, names: list[str]) -> dict[str, np.ndarray]:
        """Return the `pm.Data` that these variables depend on."""
        found = set(ancestors([self.model[name] for name in names]))
        return {v.name: v.get_value() for v in self.model.data_vars if v in found and hasattr(v, "get_value")}

    def uses_observed(self, names: list[str] | None = None) -> bool:
        """Tell whether these variables, or by default any distribution or Potential, use observed data."""
        model = self.model
        parameters = [x for rv in model.basic_RVs for x in rv.owner.inputs[2:]]
        graphs = [*parameters, *model.potentials] if names is None else [model[name] for name in names]
        return not set(ancestors(graphs)).isdisjoint(model.observed_RVs)


def _as_array(labels: Any) -> Any:
    return labels if any(isinstance(label, tuple) for label in labels) else np.array(labels)
