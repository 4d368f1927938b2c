"""Reads one `pm.Simulator`: its function, summary, kernel and data, which may have gaps, with early checks of each.

PyMC splits a variable with gaps into an observed and an unobserved one, as if its values were independent. Those of a
simulator are not, so the two are put together again: all values are simulated, and those that were seen compared.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle

from ..problem.simulator import Simulator, is_batched, unchanged
from ..problem.user_functions import check_kernel_falls, checked_batches, row_by_row, seen_only
from . import pymc_internals as internals
from .graphs import evaluate, padding, paddings, program
from .pymc_internals import python_function, simulator_parts


class Simulated(NamedTuple):
    """An observed Simulator as the user wrote it."""

    name: str
    op: Any
    size: tuple[int, ...] | None
    params: list[Variable]
    seen: np.ndarray | None = None  # which values were observed, if not all


def read_simulator(written: Simulated, data: np.ndarray, reads: Callable[..., list[Variable]]) -> Simulator:
    """Read an observed Simulator; `reads` lists the free variables that a graph uses."""
    (name, op, size, params, seen), parts = written, simulator_parts(written.op)
    labels = [_label(param, i) for i, param in enumerate(params)]
    fn = parts.fn or op.rng_fn
    _check_signature(name, fn, labels)

    # Wide types, so that unsigned or large counts cannot wrap around.
    data = data.astype("float64" if op.dtype.startswith("float") else "int64")
    try:
        summary, takes_batches = _summary(parts.sum_stat, data, f"the sum_stat of {name!r}")
        observed = np.array(summary(data[None].copy())[0] if takes_batches else summary(data.copy()), float)
    except Exception as error:
        raise ValueError(f"The sum_stat of {name!r} fails on the data: {error!r}. Mend it.") from error
    if not observed.size or not np.isfinite(observed).all():
        raise ValueError(
            f"The observed summary of {name!r} is empty or holds NaN or inf: {observed}. Remove missing "
            "values from the data, or choose a sum_stat that is finite for them."
        )

    if reads([parts.epsilon]):
        raise ValueError(f"The epsilon of {name!r} depends on a free variable. Use a constant or pm.Data.")
    kernel, epsilon = parts.distance, evaluate(parts.epsilon).astype(float)
    if seen is not None:
        fn = seen_only(fn, seen, data.shape)
        epsilon = epsilon[seen] if epsilon.shape == seen.shape and observed.shape == data.shape else epsilon
    if isinstance(kernel, str):
        epsilon = _flat_epsilon(name, epsilon, observed)
    else:
        kernel = _custom_kernel(kernel, epsilon, observed, f"the distance of {name!r}")
        check_kernel_falls(name, kernel, observed, epsilon)
        epsilon = np.ones(observed.size)
    described = name, fn, size, paddings(op, params), labels
    return Simulator(
        *described, data, summary, takes_batches, observed, epsilon, kernel, parts.epsilon_unset, seen=seen
    )


def _label(param: Variable, position: int) -> str:
    while param.name is None and padding(param):
        param = param.owner.inputs[0]
    return param.name or f"parameter_{position + 1}"


def _check_signature(name: str, fn: Callable[..., Any], labels: list[str]) -> None:
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):
        return  # compiled code need not have one
    try:
        bound = signature.bind("rng", *["parameter"] * len(labels), "size").arguments
        fits = all(bound.get(word) == word for word in ("rng", "size") if word in signature.parameters)
    except TypeError:
        fits = False
    if not fits:
        own = getattr(fn, "__name__", "simulator")
        raise TypeError(
            f"The simulator of {name!r} has the signature {own}{signature}, but it is called as "
            f"{own}({', '.join(['rng', *labels, 'size'])}): a generator first, then the parameters, then size."
        )


def _works_on_arrays(fn: Callable[..., Any], *arrays: np.ndarray) -> bool:
    """Tell whether a function that PyMC took for symbolic code is NumPy code as well.

    PyMC only asks whether it returns a tensor, which `np.linalg.norm` does by mistake.
    """
    try:
        with np.errstate(all="ignore"):
            result = fn(*[array.copy() for array in arrays])
        return not isinstance(result, Variable) and np.asarray(result).dtype.kind in "biuf"
    except Exception:
        return False


def _summary(sum_stat: Any, data: np.ndarray, label: str) -> tuple[Callable[[np.ndarray], Any], bool]:
    """Return the summary as NumPy, and whether it takes a batch of data sets."""
    if sum_stat is None:
        return unchanged, True
    fn = python_function(sum_stat)
    if fn in (np.median, np.mean, np.std, np.var, np.sum, np.min, np.max):
        return (lambda x: fn(x.reshape(len(x), -1), axis=1)), True
    if fn is not None:
        return fn, is_batched(fn)
    if not _works_on_arrays(sum_stat, data):
        return _symbolic_summary(sum_stat, data, label), True
    try:
        return checked_batches(sum_stat, _symbolic_summary(sum_stat, data, label)), True
    except Exception:
        return sum_stat, is_batched(sum_stat)


def _symbolic_summary(sum_stat: Any, data: np.ndarray, label: str) -> Callable[[np.ndarray], np.ndarray]:
    """Batch a summary written in PyTensor. It cannot mix rows, as its graph describes one data set."""
    programs = {}
    for ndim in (data.ndim, data.ndim + 1, data.ndim - 1):
        # The neighbours serve output of another rank, so that the shapes of the summaries decide.
        try:
            one = pt.tensor(dtype=data.dtype.name, shape=(None,) * ndim)
            programs[ndim] = program([one], [pt.as_tensor(sum_stat(one))], label)
        except Exception:
            if ndim == data.ndim:
                raise
    # The first call is checked against PyTensor: at the data, where final draws land, and well away from them.
    programs[data.ndim](3, np.stack([data, 3 * np.roll(data, 1) + 1, data // 2]))
    return lambda x: programs[x.ndim - 1](len(x), x)[0] if x.ndim - 1 in programs else x


def _flat_epsilon(name: str, epsilon: np.ndarray, observed: np.ndarray) -> np.ndarray:
    try:
        flat = np.broadcast_to(epsilon, observed.shape or (1,)).ravel()
    except ValueError:
        raise ValueError(
            f"The epsilon of {name!r} has shape {epsilon.shape} but its summary has shape {observed.shape}. "
            "Give one number, or one per summary."
        ) from None
    if not (flat > 0).all():
        raise ValueError(f"The epsilon of {name!r} must be positive; for exact matching pass tolerance=0.")
    return flat


def _custom_kernel(
    distance: Any, epsilon: np.ndarray, observed: np.ndarray, label: str
) -> Callable[..., Any]:
    """Return a function from a batch of summaries to their summed log kernel."""
    seen = observed.reshape(shape := observed.shape or (1,))
    fn = python_function(distance) or distance

    def of_one(summaries: np.ndarray) -> Any:
        return np.sum(fn(epsilon.copy(), seen.copy(), summaries.reshape(shape)))

    if fn is not distance:
        return row_by_row(of_one)
    numeric, one = _works_on_arrays(fn, epsilon, seen, seen + 1), pt.tensor(dtype="float64", shape=shape)
    try:
        kernel = program([one], [pt.sum(distance(pt.as_tensor(epsilon), pt.as_tensor(seen), one))], label)
        kernel(3, np.stack([seen + epsilon.mean(), seen, 3 * seen - 1]))
    except Exception:
        if not numeric:
            raise
        return row_by_row(of_one)

    def of_many(rows: np.ndarray) -> np.ndarray:
        return kernel(len(rows), rows.reshape(-1, *shape))[0]

    return checked_batches(of_one, of_many) if numeric else of_many


def is_simulated(rv: Variable) -> bool:
    """Tell whether a variable is a Simulator, or a part of one."""
    whole = rv.owner.inputs[0] if internals.partly_observed(rv.owner.op) else rv
    return internals.is_simulator(whole.owner.op)


def unobserved_part(model: pm.Model, rv: Variable) -> Variable | None:
    """Return the free variable that stands for the gaps in an observed one, if it has any."""
    name = rv.name.removesuffix("_observed")
    return (
        model.named_vars.get(f"{name}_unobserved") if name != rv.name and name in model.named_vars else None
    )


def as_written(model: pm.Model, rv: Variable) -> Simulated:
    """Return the Simulator behind an observed variable."""
    whole = rv.owner.inputs[0] if internals.partly_observed(rv.owner.op) else rv
    _, size, *params = whole.owner.inputs
    shape = tuple(evaluate(size).tolist()) if hasattr(size, "dtype") else None
    if unobserved_part(model, rv) is None:
        return Simulated(rv.name, whole.owner.op, shape, params)
    joined = model.named_vars[name := rv.name.removesuffix("_observed")]
    while len(joined.owner.inputs) == 1:
        joined = joined.owner.inputs[0]
    seen = evaluate(joined.owner.inputs[-1]).astype(bool)
    if whole is rv:
        shape = (*seen.shape, *(shape or (0,))[1:])
        cores = whole.owner.op.ndims_params
        params = [
            _unmasked(param, len(shape) + core, name) for param, core in zip(params, cores, strict=True)
        ]
    # The mask may cover only the leading axes.
    return Simulated(
        rv.name, whole.owner.op, shape, params, seen.reshape(seen.shape + (1,) * (joined.ndim - seen.ndim))
    )


def _unmasked(param: Variable, ndim: int, name: str) -> Variable:
    """Undo the indexing by which PyMC took a parameter's values for the observed part."""
    while param.owner is not None and isinstance(param.owner.op, DimShuffle):
        param = param.owner.inputs[0]
    if (
        param.owner is None
        or "Subtensor" not in type(param.owner.op).__name__
        or param.owner.inputs[0].ndim != ndim
    ):
        raise ValueError(
            f"The data of {name!r} have gaps, and its parameters cannot be matched to them. Pass only the values "
            "that were observed, and have the simulator return only those."
        )
    return param.owner.inputs[0]


def shares_its_density(rv: Variable) -> bool:
    """Tell whether it is the observed part of a multivariate law, whose density PyMC gives only for the whole."""
    return internals.partly_observed(rv.owner.op) and getattr(rv.owner.inputs[0].owner.op, "ndim_supp", 0) > 0
