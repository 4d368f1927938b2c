"""Reads a model's log density as a function of its random effects, given the other parameters."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from .._utils.validation import Array
from ..problem.density import CHUNK_NUMBERS, UnreadableError
from ..problem.prior import Values
from ..vectorize.draw_by_draw import python_only
from ..vectorize.program import Plan, rechecking
from .density_reader import Layout, gradients, plain, side_by_side, unreadable_if_it_fails
from .graphs import program

_LINEAR = ("Add", "Sub", "Neg", "Mul", "TrueDiv")
_TRIAL_POINTS = 2  # at which the batched graphs are first compared with PyTensor's own evaluation


class LatentModel:
    """The `whole` layout, parted into that of the `parameters` with any data, and that of the `effects`."""

    def __init__(self, whole: Layout, effects: list[str]) -> None:
        self.whole, (self.parameters, self.effects) = whole, whole.parted(effects)
        self.bounded = self.parameters.transformed if len(self.parameters.data) == 0 else np.empty(0, bool)
        inputs = [*self.parameters.variables, *self.effects.variables]
        with unreadable_if_it_fails(), python_only():
            terms = [part for term in whole.model.logp(sum=False) for part in _summands(plain(term))]
            slopes = gradients(pt.add(*[term.sum() for term in terms], 0.0), self.effects.variables)
        self._programs = [program(inputs, graphs, "the log density") for graphs in (terms, slopes)]
        self.plans = self._checked(
            *(one.trial_points[:_TRIAL_POINTS] for one in (self.parameters, self.effects))
        )
        self.initial, self.width = self.effects.initial, self.plans[1].width
        self.work = self.given(self.parameters.initial[None]).slope_plan.work

    def _checked(self, parameters: Array, effects: Array) -> list[Plan]:
        inputs = [*self.parameters.split(parameters), *self.effects.split(effects)]
        with unreadable_if_it_fails():
            plans = [one.plan(len(effects), inputs) for one in self._programs]
        if any(plan.interpreted or plan.random for plan in plans):
            raise UnreadableError
        return plans

    def recheck(self, parameters: Array, effects: Array) -> None:
        """Raise unless the batched graphs give PyTensor's values at these points too."""
        with rechecking():
            self._checked(parameters, effects)

    def given(self, parameters: Array) -> "_Given":
        """Do the work that does not depend on the effects."""
        return _Given(self, self.parameters.split(parameters))

    def to_values(self, points: Array) -> Values:
        """Return the free variables, for rows that have the parameters and then the effects."""
        names = np.r_[self.parameters.names, self.effects.names]
        places = np.concatenate([np.flatnonzero(names == rv.name) for rv in self.whole.free])
        return self.whole.to_values(points[:, places])


class _Given:
    def __init__(self, model: LatentModel, parameters: list[Array]) -> None:
        self.model, self.parameters = model, parameters

    @cached_property
    def _terms(self) -> Plan:
        return self.model.plans[0].given(dict(enumerate(self.parameters)))

    @cached_property
    def slope_plan(self) -> Plan:
        return self.model.plans[1].given(dict(enumerate(self.parameters)))

    def _run(self, plan: Plan, effects: Array) -> Array:
        return side_by_side(
            plan.run(len(effects), [*self.parameters, *self.model.effects.split(effects)], None)
        )

    def terms(self, effects: Array) -> Array:
        return self._run(self._terms, effects)

    def slopes(self, effects: Array) -> Array:
        if effects.ndim == 2:
            return self._run(self.slope_plan, effects)
        if effects.shape[1] > 1:
            return np.array([self._run(self.slope_plan, one) for one in effects])
        # One row of parameters is broadcast, so that its gradients can go in batches. Its own arrays, such as a
        # covariance matrix, are not repeated.
        step = max(CHUNK_NUMBERS // self.slope_plan.width, 1)
        parts = [self._run(self.slope_plan, effects[i : i + step, 0]) for i in range(0, len(effects), step)]
        return np.concatenate(parts)[:, None]


def _summands(term: Variable) -> list[Variable]:
    """Undo the sums that a Potential may end in, which would hide that its groups are independent."""
    op, inputs = getattr(term.owner, "op", None), getattr(term.owner, "inputs", [])
    name = "Add" if isinstance(op, Sum) else type(getattr(op, "scalar_op", None)).__name__
    if (term.ndim and not isinstance(op, Sum)) or not isinstance(op, Sum | Elemwise) or name not in _LINEAR:
        return [term]
    parts = [_summands(inner) for inner in inputs]
    if name == "Add":
        return [part for own in parts for part in own]
    if name in ("Sub", "Neg"):
        return [part for own in parts[:-1] for part in own] + [-part for part in parts[-1]]
    split = 0 if name == "TrueDiv" else int(np.argmax([sum(part.ndim for part in own) for own in parts]))
    return [op(*inputs[:split], part, *inputs[split + 1 :]) for part in parts[split]]
