"""Reads one free variable: how to draw it, its transform, and its density."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp
from pytensor.tensor.shape import Shape

from ..findings import report
from ..problem.prior import LARGEST_FREE, FreeVariable, Values
from ..thresholds import MOST_OVERFLOW
from ..vectorize.program import Program
from . import pymc_internals as internals

_PROBE_DRAWS = 512  # trial draws, from which shapes, overflow and point masses are learned
_TIES = 4  # equal probe draws that mean a point mass; two or three can come from rounding
# Of a variable that Python code draws, in which a mass of 1 in 2,000 is all but sure to tie.
_OPAQUE_DRAWS = 16_384
# Operations that cannot make a point mass out of a density. Any other might, as a maximum or a switch does.
_ONE_TO_ONE = {
    "Add",
    "Sub",
    "Mul",
    "TrueDiv",
    "Neg",
    "Exp",
    "Log",
    "Log1p",
    "Sqrt",
    "Sqr",
    "Pow",
    "Abs",
    "Sigmoid",
}
_ONE_TO_ONE |= {
    "Softplus",
    "Tanh",
    "Sinh",
    "Reciprocal",
    "DimShuffle",
    "CumOp",
    "Join",
    "SpecifyShape",
    "ViewOp",
}
_ROUND_TRIPS = 0.5  # of the draws that a transform must map back; a few fail by rounding near a bound


class NoDensityError(ValueError):
    """PyMC cannot derive the log density of a variable."""


class NoDrawsError(ValueError):
    """A prior cannot be drawn from."""


def log_density(model: pm.Model, rv: Variable) -> tuple[Variable, Variable]:
    """Return a stand-in for the value of `rv` and its log density, a graph on its parents."""
    # The parents are hidden while PyMC derives the density, or it would try to derive theirs too.
    found = set(ancestors(rv.owner.inputs, blockers=model.basic_RVs))
    hidden = {parent: parent.type() for parent in model.basic_RVs if parent in found}
    value = rv.type()
    try:
        (density,) = internals.conditional_logp({clone_replace(rv, hidden): value}, warn_rvs=False).values()
    except Exception as error:
        raise NoDensityError(
            f"PyMC gives no log density for {rv.name!r} by itself ({type(error).__name__}: {error}). Use another "
            "distribution, or if it has missing values, write it for the observed ones alone."
        ) from error
    # They are put back by hand, as PyTensor's own replacement would clone them.
    copies = {stand_in: parent for parent, stand_in in hidden.items()}
    for node in toposort([density]):
        inputs = [copies.get(var, var) for var in node.inputs]
        copies.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return value, copies.get(density, density)


def is_constrained(model: pm.Model, rv: Variable) -> bool:
    """Tell whether a transform may cut the variable's distribution down, as any but its default one may."""
    transform = model.rvs_to_transforms.get(rv)
    return transform is not None and not internals.is_default_transform(transform, rv)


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
        raise NoDrawsError(
            f"{rv.name!r} has an improper prior, which cannot be drawn from. Give it a proper one, such "
            "as a wide pm.Normal or pm.Uniform."
        )
    discrete, transform = not rv.dtype.startswith("float"), model.rvs_to_transforms.get(rv)
    sample = program(parents, [rv], f"the prior of {rv.name!r}")
    var = FreeVariable(rv.name, [parent.name for parent in parents], discrete, sample, np.empty(()))
    kinds = [internals.transform_kind(step) for step in internals.transform_steps(transform)]
    var.sort = int("ordered" in kinds and _exchangeable(rv))
    x = probe[rv.name] = _probe(var, rng, probe)

    var.circular = "circular" in kinds
    if var.circular and len(kinds) > 1:
        raise ValueError(
            f"PyMC chains the circular transform of {rv.name!r} to its default one, which distorts its range. "
            "Pass it as default_transform=, or use pm.VonMises."
        )
    value, free = rv.type(), model.rvs_to_values[rv].type()
    label = f"the transform of {rv.name!r}"
    if var.circular and is_constrained(model, rv):
        # An angle has no density on the whole line. PyMC's transform keeps just one turn of it.
        var.forward = program([value, *parents], [pt.switch(pt.abs(value) <= np.pi, value, np.nan)], label)
    elif transform is not None and not var.circular:
        var.forward = program([value, *parents], [transform.forward(value, *rv.owner.inputs)], label)
        var.backward = program([free, *parents], [transform.backward(free, *rv.owner.inputs)], label)
        var.log_jacobian = program([free, *parents], [transform.log_jac_det(free, *rv.owner.inputs)], label)
    if var.sort and np.isnan(var.to_free(x, probe)).any(axis=1).all():
        # The order may be descending, as it also is under a transform that has only an upper limit.
        var.sort, x = -1, x[..., ::-1]
        probe[rv.name] = x
    if var.forward is not None:
        var.restricted = is_constrained(model, rv) or bool(np.isnan(var.to_free(x, probe)).any())
        _check_transform(var, x, probe)
    if not internals.is_simulator(rv.owner.op) and not _may_have_atoms(model, rv, var, rng, probe):
        try:
            value, density = log_density(model, rv)
        except NoDensityError:
            return var
        if var.circular:
            density = pt.switch(pt.abs(value) <= np.pi, density, -np.inf)
        var.log_density = program([value, *parents], [density], f"the log density of {rv.name!r}")
        _find_blocks(var, rv, probe)
    return var


def _probe(var: FreeVariable, rng: np.random.Generator, probe: Values) -> np.ndarray:
    try:
        x = var.draw(rng, _PROBE_DRAWS, probe)
    except Exception as error:
        raise NoDrawsError(
            f"Cannot draw from the prior of {var.name!r}: {error.__cause__ or error}. It must be proper, "
            "have a way to draw (random= or dist= for a CustomDist), and get valid parameters."
        ) from error
    finite = np.isfinite(x.reshape(len(x), -1)).all(axis=1)
    if 1 - finite.mean() > MOST_OVERFLOW:
        report(
            "prior_overflow",
            f"{1 - finite.mean():.0%} of the prior draws of {var.name!r} overflow and are rejected without "
            "a simulation. Use a prior with lighter tails unless such values cannot explain the data.",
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


def _may_have_atoms(
    model: pm.Model, rv: Variable, var: FreeVariable, rng: np.random.Generator, probe: Values
) -> bool:
    """Tell whether a real variable may have point masses, which a continuous proposal would never hit."""
    if var.discrete:
        return False
    if not _built_without_atoms(rv, set(model.basic_RVs)):
        return True
    ties = _TIES
    if internals.is_custom(rv.owner.op) and isinstance(rv.owner.op, RandomVariable):
        probe = {name: np.repeat(probe[name], _OPAQUE_DRAWS // _PROBE_DRAWS, axis=0) for name in var.parents}
        probe[var.name], ties = var.draw(rng, _OPAQUE_DRAWS, probe), 2
    u = np.sort(var.to_free(probe[var.name], probe), axis=0)
    tied = (u[ties - 1 :] == u[: 1 - ties]) & np.isfinite(u[ties - 1 :])
    return bool(np.any(tied if var.forward is None else tied & (np.abs(u[ties - 1 :]) < LARGEST_FREE)))


def _built_without_atoms(rv: Variable, given: set[Variable]) -> bool:
    """Tell whether a variable is made only of what is known to keep a density, given these variables."""
    op = rv.owner.op
    if not rv.dtype.startswith("float"):
        return False
    if internals.is_custom(op) and not isinstance(op, RandomVariable):
        return _is_smooth_function(op.inner_outputs[rv.index], set(op.inner_inputs))
    if not (internals.is_custom(op) or internals.keeps_continuity(op)):
        return False
    unnamed = [x for x in rv.owner.inputs if x not in given and hasattr(x, "dtype")]
    components = [x for x in unnamed if isinstance(getattr(x.owner, "op", None), RNGConsumerOp | OpFromGraph)]
    return all(_built_without_atoms(component, given) for component in components)


def _is_smooth_function(output: Variable, given: set[Variable]) -> bool:
    """Tell whether a `CustomDist`'s graph only shifts and stretches draws that have a density."""
    smooth: dict[Variable, bool] = {}  # for each variable that is random
    for node in toposort([output], blockers=given):
        if isinstance(node.op, RNGConsumerOp):
            smooth |= {x: _built_without_atoms(x, given) for x in node.outputs if hasattr(x, "dtype")}
        elif random := [smooth[x] for x in node.inputs if x in smooth and not isinstance(node.op, Shape)]:
            name = type(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op).__name__
            smooth |= dict.fromkeys(node.outputs, all(random) and name in _ONE_TO_ONE)
    return smooth.get(output, False)


def _find_blocks(var: FreeVariable, rv: Variable, probe: Values) -> None:
    assert var.log_density is not None
    x, given = probe[var.name], [probe[name] for name in var.parents]
    shapes = [var.log_density(len(x), x, *given)[0].shape[1:]]
    if var.log_jacobian is not None:
        u = var.to_free(probe[var.name], probe).reshape(len(x), *var.free_shape)
        shapes.append(var.log_jacobian(len(x), u, *given)[0].shape[1:])
    lead = min(shapes, key=len)
    custom = internals.is_custom(rv.owner.op)
    if not custom and all(s[: len(lead)] == lead for s in (*shapes, x.shape[1:], var.free_shape)):
        var.blocks = int(np.prod(lead))
    var.normalised = not custom and shapes[0] == x.shape[1:]
