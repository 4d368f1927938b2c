"""Reads the prior, the Deterministics and the exact terms of a PyMC model."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.simulator import SimulatorRV
from pymc.distributions.transforms import Ordered
from pymc.logprob import conditional_logp
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from .._messages import warn
from .checks import wrapped_counts
from .prior import FreeVariable, Prior, Values
from .problem import Formula, Labels, Problem
from .program import Program
from .simulator_reader import read_simulator
from .tracing import evaluate, program

_PROBE_DRAWS = 512


class ModelReader:
    """Turns parts of one model into batched NumPy callables. The model is never modified."""

    def __init__(self, model: pm.Model | None) -> None:
        try:
            self.model = pm.modelcontext(model)
        except TypeError:
            raise TypeError("No model found. Call this inside `with model:` or pass model=.") from None
        self.data = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        self.simulated = [rv for rv in self.model.observed_RVs if isinstance(rv.owner.op, SimulatorRV)]

    def reads(self, graphs: Iterable[Variable]) -> list[Variable]:
        """List the free variables that the graphs use directly."""
        found = set(ancestors(graphs, blockers=self.model.basic_RVs))
        return [rv for rv in self.model.free_RVs if rv in found]

    def lineage(self, graphs: Iterable[Variable]) -> set[str]:
        """Name the free variables that the graphs use, and all their ancestors."""
        found = set(ancestors(graphs, blockers=self.model.observed_RVs))
        return {rv.name for rv in self.model.free_RVs if rv in found}

    def program(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
        """Batch a graph in which observed variables stand for their data."""
        return program(inputs, outputs, self.data)

    def formula(self, outputs: Sequence[Variable]) -> Formula:
        """Batch a function of the free variables."""
        reads = self.reads(outputs)
        return Formula(self.program(reads, outputs), [rv.name for rv in reads])

    def log_density(self, rv: Variable) -> tuple[Variable, Variable]:
        """Return a stand-in for the value of `rv` and its log density, a graph on its parents."""
        # The parents are hidden while PyMC derives the density, or it would try to derive theirs too.
        found = set(ancestors(rv.owner.inputs, blockers=self.model.basic_RVs))
        hidden = {parent: parent.type() for parent in self.model.basic_RVs if parent in found}
        value = rv.type()
        (density,) = conditional_logp({clone_replace(rv, hidden): value}, warn_rvs=False).values()
        return value, _restore(density, hidden)

    def prior(self, names: set[str] | None = None, densities: bool = True) -> Prior:
        """Read the free variables called `names` (default: all), which must include their ancestors."""
        rng = np.random.default_rng(0)
        probe: Values = {}
        variables = []
        for rv in self.model.free_RVs:
            if names is None or rv.name in names:
                variables.append(self._variable(rv, rng, probe, densities))
        return Prior(variables)

    def problem(self) -> Problem:
        """Read all that an ABC sampler needs."""
        model, simulated = self.model, self.simulated
        if not simulated:
            raise ValueError(
                "The model has no observed pm.Simulator, so there is nothing for ABC to simulate. Add one "
                "with observed= (and no missing values), or use pm.sample for a model with a known likelihood."
            )
        if not model.free_RVs:
            raise ValueError("The model has no free variables. Give the simulator's parameters priors.")
        simulators = [read_simulator(rv, evaluate(self.data[rv]), self.reads) for rv in simulated]
        exact = [self.formula(model.potentials)] if model.potentials else []
        for rv in model.observed_RVs:
            if rv not in simulated:
                value, density = self.log_density(rv)
                self.data[value] = self.data[rv]
                exact.append(self.formula([density]))
        parameters = [self.formula(rv.owner.inputs[2:]) for rv in simulated]
        problem = Problem(self.prior(), simulators, parameters, list(exact))

        # Running each program once plans it here, so that workers need not import PyTensor.
        rng = np.random.default_rng(0)
        values = problem.prior.draw(rng, 2)
        for formula in [*parameters, *exact]:
            formula(values, rng)
        if not (wrapped := wrapped_counts(problem)):
            return problem
        for name in wrapped:
            counts = evaluate(self.data[model[name]]).astype(float) % 2**32
            self.data[model[name]] = pm.math.constant(counts)
            warn(
                f"PyMC stores integers in 32 bits, which turned the large counts in {name!r} negative. They are "
                f"read back as {counts.min():.10g} to {counts.max():.10g}, which is right only if all were below "
                "2**32. Pass the data as floats."
            )
        return self.problem()

    def labels(self) -> Labels:
        """Read what a trace needs beside the draws."""
        model = self.model
        return Labels(
            deterministics={var.name: self.formula([var]) for var in model.deterministics},
            dims={name: list(dims) for name, dims in model.named_vars_to_dims.items()},
            coords={
                name: np.array(v) if _plain(v) else v for name, v in model.coords.items() if v is not None
            },
            observed_data={rv.name: evaluate(self.data[rv]) for rv in model.observed_RVs},
            constant_data={v.name: evaluate(v) for v in model.data_vars if v not in self.data.values()},
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each free variable and Deterministic."""
        shapes = {}
        for var in [*self.model.free_RVs, *self.model.deterministics]:
            known = None not in var.type.shape
            shapes[var.name] = var.type.shape if known else tuple(evaluate(var.shape).tolist())
        return shapes

    def has_constraints(self) -> bool:
        """Tell whether the model has anything that forward draws ignore."""
        return bool(self.model.potentials) or any(map(self.is_constrained, self.model.free_RVs))

    def is_constrained(self, rv: Variable) -> bool:
        """Tell whether a transform cuts the variable's distribution down, as `ordered` does."""
        transform = self.model.rvs_to_transforms.get(rv)
        if transform is None:
            return False
        unbounded = type(rv.owner.op).__name__ in (
            "NormalRV",
            "StudentTRV",
            "CauchyRV",
            "LaplaceRV",
            "LogisticRV",
        )
        return unbounded or isinstance(transform, Ordered) or hasattr(transform, "transform_list")

    def _variable(
        self, rv: Variable, rng: np.random.Generator, probe: Values, densities: bool
    ) -> FreeVariable:
        op = rv.owner.op
        if isinstance(op, FlatRV | HalfFlatRV):
            raise ValueError(
                f"{rv.name!r} has an improper prior, which cannot be drawn from. Give it a proper one, such "
                "as a wide pm.Normal or pm.Uniform."
            )
        parents = self.reads(rv.owner.inputs)
        var = FreeVariable(
            name=rv.name,
            parents=[parent.name for parent in parents],
            discrete=not rv.dtype.startswith("float"),
            sample=self.program(parents, [rv]),
            example=np.empty(()),
        )
        transform = self.model.rvs_to_transforms.get(rv)
        chain = getattr(transform, "transform_list", [transform])
        ordered = any(isinstance(step, Ordered) for step in chain)
        var.sort = ordered and getattr(chain[-1], "ascending", True) and _exchangeable(rv)
        try:
            x = probe[rv.name] = var.draw(rng, _PROBE_DRAWS, probe)
        except Exception as error:
            raise ValueError(
                f"Cannot draw from the prior of {rv.name!r}: {error}. It must be proper, have a way to draw "
                "(random= or dist= for a CustomDist), and get valid parameters."
            ) from error
        finite = np.isfinite(x.reshape(len(x), -1)).all(axis=1)
        if densities and finite.mean() < 0.98:
            warn(
                f"{1 - finite.mean():.0%} of the prior draws of {rv.name!r} overflow and are rejected without "
                "a simulation. Use a prior with lighter tails unless such values cannot explain the data."
            )
        var.example, var.free_shape = np.array(x[np.argmax(finite)]), x.shape[1:]

        # An angle wraps around, so it has no proper density on the whole line.
        var.circular = isinstance(transform, CircularTransform)
        if transform is not None and not var.circular:
            value, free = rv.type(), self.model.rvs_to_values[rv].type()
            var.forward = self.program([value, *parents], [transform.forward(value, *rv.owner.inputs)])
            var.backward = self.program([free, *parents], [transform.backward(free, *rv.owner.inputs)])
            var.log_jacobian = self.program([free, *parents], [transform.log_jac_det(free, *rv.owner.inputs)])
            var.restricted = self.is_constrained(rv) or bool(np.isnan(var.to_free(x, probe)).any())
            _check_transform(var, x, probe)
        if densities and not isinstance(op, SimulatorRV) and not _has_atoms(var, rv, probe):
            try:
                value, density = self.log_density(rv)
            except NotImplementedError:
                return var
            var.log_density = self.program([value, *parents], [density])
            _find_blocks(var, rv, probe)
        return var


def _plain(coordinate: Any) -> bool:
    return not any(isinstance(label, tuple) for label in coordinate)


def _restore(graph: Variable, hidden: dict[Variable, Variable]) -> Variable:
    """Put the model's own variables back in place of their stand-ins, without cloning them."""
    copies = {stand_in: parent for parent, stand_in in hidden.items()}
    for node in toposort([graph]):
        inputs = [copies.get(var, var) for var in node.inputs]
        copies.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return copies.get(graph, graph)


def _exchangeable(rv: Variable) -> bool:
    op = rv.owner.op
    return (
        isinstance(op, RandomVariable)
        and op.ndim_supp == 0
        and all(p.ndim == rv.ndim and p.type.shape[-1] == 1 for p in op.dist_params(rv.owner))
    )


def _check_transform(var: FreeVariable, x: np.ndarray, probe: Values) -> None:
    assert var.forward is not None
    (u,) = var.forward(len(x), x, *[probe[name] for name in var.parents])
    var.free_shape = u.shape[1:]
    usable = np.isfinite(u.reshape(len(u), -1)).all(axis=1)
    back = var.from_free(u, probe)
    close = np.isclose(back, x, rtol=1e-4, atol=1e-6).reshape(len(x), -1).all(axis=1)
    if usable.any() and close[usable].mean() < 0.5:
        raise ValueError(
            f"The transform of {var.name!r} confines it to values that its distribution never draws. Use a "
            "distribution with that constraint built in, such as pm.Dirichlet or pm.ZeroSumNormal."
        )
    var.example = np.array(x[np.argmax(usable)])


def _has_atoms(var: FreeVariable, rv: Variable, probe: Values) -> bool:
    """Tell whether a real variable has point masses, which a continuous proposal would never hit."""
    if var.discrete:
        return False
    if any(word in type(rv.owner.op).__name__ for word in ("Censored", "Hurdle", "Dirac")):
        return True
    x = probe[var.name]
    first = var.to_free(x, probe)[:, 0]
    if var.forward is not None:
        first = first[np.abs(first) < 25]  # beyond this, ties come from rounding near a bound
    return bool(first.size and np.unique(first, return_counts=True)[1].max() >= 4)


def _find_blocks(var: FreeVariable, rv: Variable, probe: Values) -> None:
    assert var.log_density is not None
    x, given = probe[var.name][:2], [probe[name][:2] for name in var.parents]
    shapes = [var.log_density(2, x, *given)[0].shape[1:]]
    if var.log_jacobian is not None:
        u = var.to_free(probe[var.name], probe)[:2].reshape(2, *var.free_shape)
        shapes.append(var.log_jacobian(2, u, *given)[0].shape[1:])
    lead = min(shapes, key=len)
    custom = "CustomDist" in type(rv.owner.op).__name__
    if not custom and all(s[: len(lead)] == lead for s in (*shapes, x.shape[1:], var.free_shape)):
        var.blocks = int(np.prod(lead))
    var.normalised = not custom and shapes[0] == x.shape[1:]
