"""Reads one `pm.Simulator`: its function, summary, kernel and data, with early checks of each."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..problem.simulator import Simulator, is_batched
from .graphs import evaluate, padding, program
from .pymc_internals import python_function, simulator_parts


def read_simulator(rv: Variable, data: np.ndarray, reads: Callable[..., list[Variable]]) -> Simulator:
    """Read the observed Simulator `rv`; `reads` lists the free variables that a graph uses."""
    parts, name = simulator_parts(rv.owner.op), rv.name
    size, *params = rv.owner.inputs[1:]
    pads = [padding(param) for param in params]
    labels = [_label(param, i) for i, param in enumerate(params)]
    fn = parts.fn or rv.owner.op.rng_fn
    _check_signature(name, fn, labels)

    # Wide types, so that unsigned or large counts cannot wrap around.
    data = data.astype("float64" if rv.dtype.startswith("float") else "int64")
    summary, takes_batches = _summary(parts.sum_stat, data)
    try:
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
    if isinstance(kernel, str):
        epsilon = _flat_epsilon(name, epsilon, observed)
    else:
        kernel, epsilon = _custom_kernel(kernel, epsilon, observed), np.ones(observed.size)
    shape = tuple(evaluate(size).tolist()) if hasattr(size, "dtype") else None
    return Simulator(name, fn, shape, pads, labels, data, summary, takes_batches, observed, epsilon, kernel)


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


def _summary(sum_stat: Any, data: np.ndarray) -> tuple[Callable[[np.ndarray], Any], bool]:
    """Return the summary as NumPy, and whether it takes a batch of data sets."""
    if sum_stat is None:
        return (lambda x: x), True
    fn = python_function(sum_stat)
    if fn in (np.median, np.mean, np.std, np.var, np.sum, np.min, np.max):
        return (lambda x: fn(x.reshape(len(x), -1), axis=1)), True
    if fn is not None:
        return fn, is_batched(fn)
    return _symbolic_summary(sum_stat, data), True


def _symbolic_summary(sum_stat: Any, data: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Batch a summary written in PyTensor. It cannot mix rows, as its graph describes one data set."""
    programs = {}
    for ndim in (data.ndim, data.ndim + 1, data.ndim - 1):
        # The neighbours serve output of another rank, so that the shapes of the summaries decide.
        try:
            one = pt.tensor(dtype=data.dtype.name, shape=(None,) * ndim)
            programs[ndim] = program([one], [pt.as_tensor(sum_stat(one))])
        except Exception:
            if ndim == data.ndim:
                raise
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


def _custom_kernel(distance: Any, epsilon: np.ndarray, observed: np.ndarray) -> Callable[..., np.ndarray]:
    """Return a function from a batch of summaries to their summed log kernel."""
    fn = python_function(distance)
    shape = observed.shape or (1,)
    if fn is not None:
        return lambda rows: np.array(
            [np.sum(fn(epsilon.copy(), observed.reshape(shape).copy(), row.reshape(shape))) for row in rows]
        )
    one = pt.tensor(dtype="float64", shape=shape)
    terms = distance(pt.as_tensor(epsilon), pt.as_tensor(observed.reshape(shape)), one)
    kernel = program([one], [pt.sum(terms)])
    kernel(1, observed.reshape(1, *shape))
    return lambda rows: kernel(len(rows), rows.reshape(-1, *shape))[0]
