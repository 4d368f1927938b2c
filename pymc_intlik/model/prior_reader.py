"""Reads one free variable: how to draw it, its transform, and its density."""

from collections.abc import Callable

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from .._utils.errors import warn
from ..problem.prior import LARGEST_FREE, FreeVariable, Values
from ..vectorize.program import Program
from . import pymc_internals as internals

_PROBE_DRAWS = 512  # trial draws, from which shapes, overflow and point masses are learned
# Of the prior; the paper's IG(0.01, 0.01) overflows once in 1,200 draws, which is harmless.
_MOST_OVERFLOW = 0.02
_TIES = 4  # equal probe draws that mean a point mass; two or three can come from rounding
_ROUND_TRIPS = 0.5  # of the draws that a transform must map back; a few fail by rounding near a bound
_UNBOUNDED = ("NormalRV", "StudentTRV", "CauchyRV", "LaplaceRV", "LogisticRV")


def log_density(model: pm.Model, rv: Variable) -> tuple[Variable, Variable]:
    """Return a stand-in for the value of `rv` and its log density, a graph on its parents."""
    # The parents are hidden while PyMC derives the density, or it would try to derive theirs too.
    found = set(ancestors(rv.owner.inputs, blockers=model.basic_RVs))
    hidden = {parent: parent.type() for parent in model.basic_RVs if parent in found}
    value = rv.type()
    (density,) = internals.conditional_logp({clone_replace(rv, hidden): value}, warn_rvs=False).values()
    # They are put back by hand, as PyTensor's own replacement would clone them.
    copies = {stand_in: parent for parent, stand_in in hidden.items()}
    for node in toposort([density]):
        inputs = [copies.get(var, var) for var in node.inputs]
        copies.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return value, copies.get(density, density)


def is_constrained(model: pm.Model, rv: Variable) -> bool:
    """Tell whether a transform cuts the variable's distribution down, as `ordered` does."""
    kinds = [internals.transform_kind(s) for s in internals.transform_steps(model.rvs_to_transforms.get(rv))]
    return bool(kinds) and (type(rv.owner.op).__name__ in _UNBOUNDED or "ordered" in kinds or len(kinds) > 1)


def read_variable(
    model: pm.Model,
    rv: Variable,
    parents: list[Variable],
    program: Callable[..., Program],
    rng: np.random.Generator,
    probe: Values,
) -> FreeVariable:
    """Read `rv`, and add trial draws of it to `probe`, which holds those of its parents."""
    if internals.is_improper(rv.owner.op):
        raise ValueError(
            f"{rv.name!r} has an improper prior, which cannot be drawn from. Give it a proper one, such "
            "as a wide pm.Normal or pm.Uniform."
        )
    discrete, transform = not rv.dtype.startswith("float"), model.rvs_to_transforms.get(rv)
    var = FreeVariable(rv.name, [p.name for p in parents], discrete, program(parents, [rv]), np.empty(()))
    steps = internals.transform_steps(transform)
    kinds = [internals.transform_kind(step) for step in steps]
    var.sort = "ordered" in kinds and getattr(steps[-1], "ascending", True) and _exchangeable(rv)
    x = probe[rv.name] = _probe(var, rng, probe)

    # An angle wraps around, so it has no proper density on the whole line.
    var.circular = kinds == ["circular"]
    if transform is not None and not var.circular:
        value, free = rv.type(), model.rvs_to_values[rv].type()
        var.forward = program([value, *parents], [transform.forward(value, *rv.owner.inputs)])
        var.backward = program([free, *parents], [transform.backward(free, *rv.owner.inputs)])
        var.log_jacobian = program([free, *parents], [transform.log_jac_det(free, *rv.owner.inputs)])
        var.restricted = is_constrained(model, rv) or bool(np.isnan(var.to_free(x, probe)).any())
        _check_transform(var, x, probe)
    if not internals.is_simulator(rv.owner.op) and not _has_atoms(var, rv, probe):
        try:
            value, density = log_density(model, rv)
        except NotImplementedError:
            return var
        var.log_density = program([value, *parents], [density])
        _find_blocks(var, rv, probe)
    return var


def _probe(var: FreeVariable, rng: np.random.Generator, probe: Values) -> np.ndarray:
    try:
        x = var.draw(rng, _PROBE_DRAWS, probe)
    except Exception as error:
        raise ValueError(
            f"Cannot draw from the prior of {var.name!r}: {error}. It must be proper, have a way to draw "
            "(random= or dist= for a CustomDist), and get valid parameters."
        ) from error
    finite = np.isfinite(x.reshape(len(x), -1)).all(axis=1)
    if 1 - finite.mean() > _MOST_OVERFLOW:
        warn(
            f"{1 - finite.mean():.0%} of the prior draws of {var.name!r} overflow and are rejected without "
            "a simulation. Use a prior with lighter tails unless such values cannot explain the data."
        )
    var.example, var.free_shape = np.array(x[np.argmax(finite)]), x.shape[1:]
    return x


def _exchangeable(rv: Variable) -> bool:
    op = rv.owner.op
    if not isinstance(op, RandomVariable) or op.ndim_supp > 0:
        return False
    return all(p.ndim == rv.ndim and p.type.shape[-1] == 1 for p in op.dist_params(rv.owner))


def _check_transform(var: FreeVariable, x: np.ndarray, probe: Values) -> None:
    assert var.forward is not None
    (u,) = var.forward(len(x), x, *[probe[name] for name in var.parents])
    var.free_shape = u.shape[1:]
    usable = np.isfinite(u.reshape(len(u), -1)).all(axis=1)
    back = var.from_free(u, probe)
    close = np.isclose(back, x, rtol=1e-4, atol=1e-6).reshape(len(x), -1).all(axis=1)
    if usable.any() and close[usable].mean() < _ROUND_TRIPS:
        raise ValueError(
            f"The transform of {var.name!r} confines it to values that its distribution never draws. Use a "
            "distribution with that constraint built in, such as pm.Dirichlet or pm.ZeroSumNormal."
        )
    var.example = np.array(x[np.argmax(usable)])


def _has_atoms(var: FreeVariable, rv: Variable, probe: Values) -> bool:
    """Tell whether a real variable has point masses, which a continuous proposal would never hit."""
    if var.discrete:
        return False
    if internals.has_point_mass(rv.owner.op):
        return True
    x = probe[var.name]
    first = var.to_free(x, probe)[:, 0]
    if var.forward is not None:
        first = first[np.abs(first) < LARGEST_FREE]
    return bool(first.size and np.unique(first, return_counts=True)[1].max() >= _TIES)


def _find_blocks(var: FreeVariable, rv: Variable, probe: Values) -> None:
    assert var.log_density is not None
    x, given = probe[var.name][:2], [probe[name][:2] for name in var.parents]
    shapes = [var.log_density(2, x, *given)[0].shape[1:]]
    if var.log_jacobian is not None:
        u = var.to_free(probe[var.name], probe)[:2].reshape(2, *var.free_shape)
        shapes.append(var.log_jacobian(2, u, *given)[0].shape[1:])
    lead = min(shapes, key=len)
    custom = internals.is_custom(rv.owner.op)
    if not custom and all(s[: len(lead)] == lead for s in (*shapes, x.shape[1:], var.free_shape)):
        var.blocks = int(np.prod(lead))
    var.normalised = not custom and shapes[0] == x.shape[1:]
