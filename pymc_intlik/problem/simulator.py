"""One `pm.Simulator` as NumPy: simulate, summarise and measure the distance to the data."""

import functools
import inspect
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from numpy.random import Generator

from .._utils.supervision import call_simulator, prepared
from .._utils.validation import Array, LostCallError, OutOfTimeError, SimulationError

Params = Sequence[Array]  # each with one row per draw

ONLY_FROM_A_TABLE = (
    "Get a batch from propose_simulations, run it, and pass the results to fit_likelihood, fit_model or "
    "sample_emulator as simulations=."
)

_calls: ContextVar[Counter[str] | None] = ContextVar("calls", default=None)


@contextmanager
def counting_calls() -> Iterator[Counter[str]]:
    """Count the data sets that each simulator is asked for in this block and thread, for whatever purpose."""
    calls = Counter[str]()
    token = _calls.set(calls)
    try:
        yield calls
    finally:
        _calls.reset(token)


def batched(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a simulator, or a Python summary, as able to take many draws at once.

    A marked simulator is called as ``fn(rng, *params, size)`` with ``size = (n, *data.shape)``. Every
    parameter has a leading axis of length `n` in front of the shape that PyMC would give it, so a scalar
    arrives as ``(n, 1)`` for one-dimensional data and ``rng.poisson(rate, size)`` works unchanged. A marked
    summary gets ``(n, *data.shape)`` and returns one row per data set. PyMC itself still calls the function
    without the leading axis, so index from the right (``axis=-1``, ``theta[..., 0]``).

    Parameters
    ----------
    fn : callable
        The function. Row i of its output must depend on row i of its input alone; the samplers check this.

    Returns
    -------
    callable
        A marked copy; `fn` itself is left as it was.

    Examples
    --------
    >>> @il.batched
    ... def counts(rng, rate, size=None):
    ...     return rng.poisson(rate, size)
    >>> with pm.Model():
    ...     y = pm.Simulator("y", counts, pm.Exponential("rate", 0.1), sum_stat="mean", observed=[2, 1, 3])
    ...     trace = il.sample_smc_abc(tolerance=0, random_seed=1, progressbar=False)
    >>> float(trace.posterior["rate"].mean())
    2.3
    """

    @functools.wraps(fn)
    def marked(*args: Any, **kwargs: Any) -> Any:
        return fn(*args, **kwargs)

    marked.intlik_batched = True  # type: ignore[attr-defined]
    return marked


def is_batched(fn: Any) -> bool:
    """Tell whether a function carries the mark of `batched`."""
    return getattr(fn, "intlik_batched", False) is True


def external(rng: Any, *parameters: Any) -> NoReturn:
    """Stand for a simulator that runs elsewhere, as the function of a `pm.Simulator`.

    Such a model is fitted from a table of its simulations, with ``simulations=``. `propose_simulations` says which
    to run.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pm.Simulator("y", il.external, pm.Normal("mu", 0, 10), observed=1.2)
    ...     batch = il.propose_simulations(1000, random_seed=1)
    ...     table = batch.assign(y=np.random.default_rng(1).normal(batch["mu"]))  # your program's part
    ...     curve = il.fit_likelihood("mu", simulations=table, random_seed=1)
    >>> round(curve.mle)
    1
    """
    raise SimulationError(f"il.external cannot be called. {ONLY_FROM_A_TABLE}")


def unchanged(data: Array) -> Array:
    """Stand for the summary of a Simulator that has none."""
    return data


@dataclass(frozen=True)
class Policy:
    """What to do when a simulation fails, and when to give up on a batch. Each batch has its own."""

    reject_errors: bool = False
    deadline: float = np.inf  # on the clock of time.monotonic
    # Filled with the row and a description of each call that hung or crashed, after which `rng` has skipped ahead.
    lost: list[tuple[int, str]] = field(default_factory=list)


@dataclass
class Simulator:
    """A Simulator's function, summary and kernel, for batches of draws."""

    name: str
    fn: Callable[..., Any]
    size: tuple[int, ...] | None
    pads: list[int]  # leading axes that PyMC added to each parameter
    labels: list[str]
    data: Array
    summary: Callable[[Array], Any]
    summary_takes_batches: bool
    observed: Array
    epsilon: Array  # one per summary, flat
    kernel: str | Callable[[Array], Array]  # "gaussian", "laplace", or summaries to log kernel
    epsilon_unset: bool = False  # left at PyMC's default
    pads_settled: bool = False  # the simulator has been seen to work with these `pads`
    seen: Array | None = None  # if the data have gaps, which entries along their leading axes are in `data`

    @property
    def is_external(self) -> bool:
        """Whether it runs elsewhere, and so must never be called."""
        return inspect.unwrap(self.fn) is external

    @property
    def keeps_its_data(self) -> bool:
        """Whether it has no `sum_stat`."""
        return self.summary is unchanged

    def summaries(self, rng: Generator, n: int, params: Params, policy: Policy) -> tuple[Array, int]:
        """Return a flat row of summaries per draw (NaN where it failed) and the number that raised."""
        fn = prepared(self.fn)
        if is_batched(self.fn):
            return self._together(rng, n, params, policy, alone=n == 1)
        return self._one_by_one(fn, rng, n, params, policy)

    def distance(self, summaries: Array, scale: Array | None = None) -> tuple[Array, Array]:
        """Return the distance to the observed summaries and the log kernel."""
        if callable(self.kernel):
            log_kernel = np.full(len(summaries), np.nan)
            usable = np.isfinite(summaries).all(axis=1)
            if usable.any():
                log_kernel[usable] = self.kernel(summaries[usable].reshape(-1, *self.observed.shape))
            return -log_kernel, log_kernel
        gaps = (summaries - self.observed.ravel()) / (self.epsilon if scale is None else scale)
        if self.kernel == "laplace":
            distance = np.einsum("ij->i", np.abs(gaps))
            return distance, -distance
        squares = np.einsum("ij,ij->i", gaps, gaps)
        return np.sqrt(squares), -0.5 * squares

    def summarise(self, data: Array) -> Array:
        """Return the flat summaries of one data set; NaN if that fails."""
        return self.summarise_each(data[None])[0]

    def summarise_each(self, data: Array) -> Array:
        """Return those of several, with a row for each."""
        return self._summarise(data.copy(), np.arange(len(data)), [], Policy(reject_errors=True))[0]

    def simulate(self, rng: Generator, n: int, params: Params) -> Array:
        """Return `n` whole data sets from a batched function."""
        # Constants stay read-only views; drawn values are copied, as the function may write to them.
        copies = [p if p.strides[0] == 0 and n > 1 and p.size > 2**16 else p.copy() for p in params]
        self._count(n)
        return np.asarray(call_simulator(self.fn, rng, *copies, (n, *(self.size or ()))))

    def arguments(self, params: Params) -> Iterator[tuple[Any, ...]]:
        """Yield each draw's parameters as the user wrote them: scalars as scalars."""
        plain = [p.reshape(len(p), *p.shape[1 + pad :]) for p, pad in zip(params, self.pads, strict=True)]
        return zip(*[p if p.ndim == 1 else map(np.array, p) for p in plain], strict=True)

    def _count(self, n: int) -> None:
        if (calls := _calls.get()) is not None:
            calls[self.name] += n

    def _together(
        self, rng: Generator, n: int, params: Params, policy: Policy, alone: bool = False
    ) -> tuple[Array, int]:
        if time.monotonic() > policy.deadline:
            raise OutOfTimeError
        try:
            data = self.simulate(rng, n, params)
        except Exception as error:
            if alone:  # no other draw can be at fault
                self._failed("simulator", error, params, 0, policy)
                return np.full((1, self.observed.size), np.nan), 1
            return self._find_failures(error, rng, n, params, policy)
        if data.shape[:1] != (n,):
            raise ValueError(
                f"The simulator of {self.name!r} is marked batched but returned shape {data.shape} for {n} "
                f"draws. Return one row per draw, {(n, *self.data.shape)}, or remove il.batched."
            )
        return self._summarise(data, np.arange(n), params, policy)

    def _find_failures(
        self, error: Exception, rng: Generator, n: int, params: Params, policy: Policy
    ) -> tuple[Array, int]:
        """Halve a batch that raised, to find the draws at fault. That is fair only if they raise every time."""
        if n == 1:
            self._failed("simulator", error, params, 0, policy)
            try:
                self.simulate(rng, 1, params)
            except Exception:
                return np.full((1, self.observed.size), np.nan), 1
        else:
            first = self._together(rng, n // 2, [p[: n // 2] for p in params], policy)
            second = self._together(rng, n - n // 2, [p[n // 2 :] for p in params], policy)
            if first[1] + second[1]:
                return np.concatenate([first[0], second[0]]), first[1] + second[1]
        if isinstance(error, LostCallError):
            raise SimulationError(
                f"The batched simulator of {self.name!r} {error} in a call for {n} draws, but not again for the same "
                "parameters, so the failed draws cannot be told from the others. Allow the time and memory for a "
                "whole batch, return NaN in the rows that fail, or remove il.batched."
            ) from error
        raise SimulationError(
            f"The batched simulator of {self.name!r} raised {type(error).__name__}: {error}\nIt did not raise again "
            "for the same parameters, so the failed draws cannot be told from the others, and running them again "
            "would hide the failures. Return NaN in the rows that fail, or remove il.batched."
        ) from error

    def _one_by_one(
        self, fn: Callable[..., Any], rng: Generator, n: int, params: Params, policy: Policy
    ) -> tuple[Array, int]:
        size, timed = self.size, policy.deadline < np.inf
        # Outputs shaped like the data go straight into one array; any others are grouped by shape.
        usual = self.data.shape
        block, others, raised = np.empty((n, *usual)), dict[int, Array](), 0
        arguments = self.arguments(params) if params else iter([()] * n)
        self._count(n)
        for i in range(n):
            if timed and time.monotonic() > policy.deadline:
                raise OutOfTimeError
            try:
                if self.pads_settled or not any(self.pads):
                    output = fn(rng, *next(arguments), size)
                else:
                    output = self._first_call(fn, rng, [p[i : i + 1] for p in params])
                    arguments = self.arguments([p[i + 1 :] for p in params])
            except Exception as error:
                self._failed("simulator", error, params, i, policy)
                others[i], raised = np.array(np.nan), raised + 1
                continue
            try:
                if getattr(output, "shape", None) == usual:
                    block[i] = output
                else:
                    others[i] = np.array(output, dtype=float)  # a copy, as the simulator may reuse a buffer
            except (TypeError, ValueError) as error:
                self._not_numbers(output, error, policy)
                others[i], raised = np.array(np.nan), raised + 1
        if not others:
            return self._summarise(block, np.arange(n), params, policy)

        groups: dict[tuple[int, ...], list[int]] = {}
        for i in range(n):
            groups.setdefault(others.setdefault(i, block[i]).shape, []).append(i)
        summaries = np.full((n, self.observed.size), np.nan)
        for shape, rows in groups.items():
            data = np.array([others[i] for i in rows])
            if shape == () and not np.isfinite(data).any():
                continue  # a bare NaN or None is a common way to say that a simulation failed
            summaries[rows], more = self._summarise(data, np.array(rows), params, policy)
            raised += more
        return summaries, raised

    def _first_call(self, fn: Callable[..., Any], rng: Generator, params: Params) -> Any:
        """Pass one draw's parameters as the user wrote them, or failing that with PyMC's extra leading axes."""
        state = rng.bit_generator.state
        try:
            output = fn(rng, *next(self.arguments(params)), self.size)
        except (IndexError, TypeError, ValueError) as error:
            rng.bit_generator.state = state  # the same noise, so that a chance failure is not run again
            self._count(1)
            try:
                output = fn(rng, *[np.array(p[0]) for p in params], self.size)
            except LostCallError:
                raise
            except Exception:
                raise error from None
            self.pads = [0] * len(self.pads)
        self.pads_settled = True
        return output

    def _summarise(self, data: Array, rows: Array, params: Params, policy: Policy) -> tuple[Array, int]:
        n, raised = len(data), 0
        if _without_padding(data.shape[1:]) == _without_padding(self.data.shape):
            data = data.reshape(n, *self.data.shape)
        # A median or a count would hide a NaN in the data, so the data themselves are checked.
        if data.dtype.kind == "f" and not np.isfinite(data).all():
            good = np.isfinite(data.reshape(n, -1)).all(axis=1)
            summaries = np.full((n, self.observed.size), np.nan)
            if good.any():
                summaries[good], raised = self._summarise(data[good], rows[good], params, policy)
            return summaries, raised
        data = data.astype(self.data.dtype, copy=not data.flags.writeable)
        summary = self.summary
        if self.summary_takes_batches:
            try:
                summaries = np.asarray(summary(data.copy() if is_batched(summary) else data), dtype=float)
            except Exception:
                summary = functools.partial(_as_batch_of_one, summary)  # to find the data sets at fault
            else:
                self._check_shape(
                    summaries.shape[1:] if summaries.shape[:1] == (n,) else summaries.shape, data
                )
                return summaries.reshape(n, -1), 0
        summaries, expected = np.empty((n, self.observed.size)), self.observed.shape
        shaped = summaries.reshape(n, *expected)
        for i, one in enumerate(data):
            if time.monotonic() > policy.deadline:
                raise OutOfTimeError
            try:
                value = np.asarray(summary(one))
            except Exception as error:
                self._failed("summary", error, params, rows[i], policy)
                summaries[i], raised = np.nan, raised + 1
                continue
            if value.shape != expected:
                self._check_shape(value.shape, data)
                value = value.reshape(expected)
            shaped[i] = value
        return summaries, raised

    def _check_shape(self, shape: tuple[int, ...], data: Array) -> None:
        if _without_padding(shape) != _without_padding(self.observed.shape):
            raise ValueError(
                f"The summaries of {self.name!r} do not match: the observed one has shape "
                f"{self.observed.shape} and a simulated one {shape} (from data of shape {self.data.shape} and "
                f"{data.shape[1:]}). Make the simulator or sum_stat return the same shape for both."
            )

    def _not_numbers(self, output: Any, error: Exception, policy: Policy) -> None:
        if not policy.reject_errors:
            raise SimulationError(
                f"The simulator of {self.name!r} returned a {type(output).__name__} that is not an array of numbers. "
                f"Return one array, like the observed data, which have shape {self.data.shape}."
            ) from error

    def _failed(self, part: str, error: Exception, params: Params, row: int, policy: Policy) -> None:
        lost = isinstance(error, LostCallError)
        if policy.reject_errors and not lost:
            return
        values = next(self.arguments([p[row : row + 1] for p in params]), ())
        with np.printoptions(threshold=20):
            at = ", ".join(f"{label}={value}" for label, value in zip(self.labels, values, strict=True))
        if policy.reject_errors:
            policy.lost.append((row, f"{self.name!r} {error} at {at}"))
            return
        fate = error if lost else f"raised {type(error).__name__}: {error}"
        raise SimulationError(
            f"The {part} of {self.name!r} {fate}\nParameters: {at}\n"
            'Mend it or narrow the prior, or pass on_error="reject" to count such draws and go on.'
        ) from error


def _as_batch_of_one(summary: Callable[[Array], Any], data: Array) -> Any:
    return summary(data[None])[0]


def _without_padding(shape: tuple[int, ...]) -> tuple[int, ...]:
    while shape[:1] == (1,):
        shape = shape[1:]
    return shape
