"""Every name of PyMC's that is not in its public interface. A test fails clearly when one of them changes."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions import simulator
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob import conditional_logp as conditional_logp
from pymc.logprob.transforms import CircularTransform, LogOddsTransform, LogTransform, SimplexTransform
from pymc.logprob.utils import CheckParameterValue as CheckParameterValue
from pymc.model.fgraph import clone_model
from pymc.step_methods.compound import BlockedStep as BlockedStep
from pymc.step_methods.compound import Competence as Competence
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.graph.basic import Variable

REWRITES = ("local_check_parameter_to_ninf_switch",)  # by which an invalid parameter gives a density of 0
_SMOOTH_FAMILIES = {f"pymc.distributions.{part}" for part in ("continuous", "multivariate", "timeseries")}
_SMOOTH_FAMILIES |= {"pymc.distributions.truncated", "pytensor.tensor.random.basic"}
_TRANSFORMS = {Ordered: "ordered", CircularTransform: "circular", LogTransform: "log"}
_TRANSFORMS |= {LogOddsTransform: "logit", SimplexTransform: "simplex"}


class SimulatorParts(NamedTuple):
    """What a `pm.Simulator` was made from."""

    fn: Callable[..., Any] | None
    sum_stat: Any  # None for the identity
    distance: Any  # "gaussian", "laplace", or the user's own
    epsilon: Any
    epsilon_unset: bool  # a built-in kernel with PyMC's default, a scalar 1


def is_simulator(op: Any) -> bool:
    """Tell whether a random node is a `pm.Simulator`."""
    return isinstance(op, simulator.SimulatorRV)


def is_custom(op: Any) -> bool:
    """Tell whether a random node is a `pm.CustomDist`."""
    return "CustomDist" in type(op).__name__


def is_improper(op: Any) -> bool:
    """Tell whether a random node is `pm.Flat` or `pm.HalfFlat`."""
    return isinstance(op, FlatRV | HalfFlatRV)


def keeps_continuity(op: Any) -> bool:
    """Tell whether a random node is known to have no point mass, provided that its components have none."""
    return type(op).__module__ in _SMOOTH_FAMILIES or type(op).__name__.endswith("MixtureRV")


def is_minibatch(op: Any) -> bool:
    """Tell whether a node takes a minibatch."""
    return type(op).__name__ == "MinibatchOp"


def has_total_size(op: Any) -> bool:
    """Tell whether a node rescales a density, as for a minibatch."""
    return type(op).__name__ == "MinibatchRandomVariable"


def sampling_arguments() -> set[str]:
    """Name all that `pm.sample` takes: its own arguments, those that it passes to NUTS, and the step methods."""
    takers = (pm.sample, pm.init_nuts, pm.NUTS.__init__, BaseHMC.__init__)
    steps = {step.name for step in pm.STEP_METHODS}
    return steps.union(*(inspect.signature(taker).parameters for taker in takers))


def partly_observed(op: Any) -> bool:
    """Tell whether a node splits a whole distribution, its first input, by the mask of missing values."""
    return isinstance(op, PartialObservedRV)


def is_default_transform(transform: Any, rv: Any) -> bool:
    """Tell whether a transform is the one that PyMC itself gives the distribution."""

    def identity(whole: Any) -> list[Any]:
        limits = [getattr(step, "args_fn", None) for step in transform_steps(whole)]
        return [*map(type, transform_steps(whole)), *(getattr(fn, "__code__", None) for fn in limits)]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC gave any warning when the variable was made
        return identity(transform) == identity(_default_transform(rv.owner.op, rv))


def truncation_by_rejection(op: Any) -> tuple[Any, int] | None:
    """Return the base distribution and the most rounds of a `pm.Truncated` that has no inverse CDF."""
    if isinstance(op, TruncatedRV) and any(type(n.op).__name__ == "Scan" for n in op.fgraph.apply_nodes):
        return op.base_rv_op, op.max_n_steps
    return None


def simulator_parts(op: Any) -> SimulatorParts:
    """Take a Simulator's node apart."""
    own = type(op)  # the class, as the instance would bind the functions as methods
    distance = {simulator.gaussian: "gaussian", simulator.laplace: "laplace"}.get(
        own._distance, own._distance
    )
    sum_stat = None if own._sum_stat is simulator.identity else own._sum_stat
    value = getattr(own.epsilon, "data", None)
    unset = isinstance(distance, str) and own.epsilon.ndim == 0 and value == 1
    return SimulatorParts(own.fn, sum_stat, distance, own.epsilon, bool(unset))


def python_function(wrapper: Any) -> Callable[..., Any] | None:
    """Recover the Python summary or distance that PyMC wrapped in an Op; None for a symbolic one."""
    if type(wrapper).__module__ != simulator.__name__:
        return None
    return inspect.getclosurevars(type(wrapper).perform).nonlocals["fn"]


def transform_steps(transform: Any) -> list[Any]:
    """List the parts of a transform, of which a chain has several."""
    return [] if transform is None else list(getattr(transform, "transform_list", [transform]))


def transform_kind(step: Any) -> str:
    """Name a transform: "ordered", "circular", "log", "logit", "simplex", "interval" or "other"."""
    other = "interval" if hasattr(step, "args_fn") else "other"
    return next((kind for cls, kind in _TRANSFORMS.items() if isinstance(step, cls)), other)


def interval_limits(step: Any, rv: Any) -> tuple[Any, Any]:
    """Return the two ends of an interval transform, as graphs, numbers or None."""
    return step.args_fn(*rv.owner.inputs)


def clone_without_initial_values(model: pm.Model) -> pm.Model:
    """Copy a model. PyMC refuses one with initial values or a parent, so a shell without them is copied."""
    shell = object.__new__(type(model))
    vars(shell).update(vars(model))
    shell.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    shell._parent = None
    return clone_model(shell)


def copy_model(model: pm.Model, data: dict[str, np.ndarray] | None = None) -> pm.Model:
    """Return an independent copy, with other values for the observed variables named in `data`."""
    twin = clone_without_initial_values(model)
    for rv, start in model.rvs_to_initial_values.items():
        # A tensor belongs to the old graph, so the copy starts from PyMC's own choice.
        if start is not None and not isinstance(start, Variable):
            twin.set_initval(twin[rv.name], start)
    for name, values in (data or {}).items():
        rv = twin[name]
        old, new = twin.rvs_to_values[rv], pm.math.constant(np.asarray(values, dtype=rv.dtype), name=name)
        twin.values_to_rvs.pop(old, None)
        twin.rvs_to_values[rv], twin.values_to_rvs[new] = new, rv
    return twin
