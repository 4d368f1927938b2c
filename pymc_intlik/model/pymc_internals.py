"""Every name of PyMC's that is not in its public interface. A test fails clearly when one of them changes."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import pymc as pm
from pymc.distributions import simulator
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.transforms import Ordered
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob import conditional_logp as conditional_logp
from pymc.logprob.transforms import CircularTransform, LogOddsTransform, LogTransform, SimplexTransform
from pymc.logprob.utils import CheckParameterValue as CheckParameterValue
from pymc.model.fgraph import clone_model
from pymc.step_methods.compound import BlockedStep as BlockedStep
from pymc.step_methods.compound import Competence as Competence

_TRANSFORMS = {Ordered: "ordered", CircularTransform: "circular", LogTransform: "log"}
_TRANSFORMS |= {LogOddsTransform: "logit", SimplexTransform: "simplex"}


class SimulatorParts(NamedTuple):
    """What a `pm.Simulator` was made from."""

    fn: Callable[..., Any] | None
    sum_stat: Any  # None for the identity
    distance: Any  # "gaussian", "laplace", or the user's own
    epsilon: Any


def is_simulator(op: Any) -> bool:
    """Tell whether a random node is a `pm.Simulator`."""
    return isinstance(op, simulator.SimulatorRV)


def is_custom(op: Any) -> bool:
    """Tell whether a random node is a `pm.CustomDist`."""
    return "CustomDist" in type(op).__name__


def is_improper(op: Any) -> bool:
    """Tell whether a random node is `pm.Flat` or `pm.HalfFlat`."""
    return isinstance(op, FlatRV | HalfFlatRV)


def has_point_mass(op: Any) -> bool:
    """Tell whether a random node is of a family that has point masses."""
    return any(word in type(op).__name__ for word in ("Censored", "Hurdle", "Dirac"))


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
    return SimulatorParts(own.fn, sum_stat, distance, own.epsilon)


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
    """Copy a model. PyMC refuses one with initial values, so a shell without them is copied."""
    shell = object.__new__(type(model))
    vars(shell).update(vars(model))
    shell.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    return clone_model(shell)
