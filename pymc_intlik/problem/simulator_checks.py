"""Trial simulations that catch faults which would otherwise give a silently wrong answer."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
from scipy import stats

from .._utils.random_streams import borrow_global_generators
from .prior import take
from .problem import Problem
from .simulator import Policy, Simulator, is_batched

TRIAL_ROWS = 96  # of a trial batch: the KS test below needs about this many to see a moderate fault
_KS_LEVEL = 1e-8  # a false alarm would refuse a sound model, and 32 summaries are tested
_SOLVER_MARGIN = 0.01  # of the data's size; an ODE solver's shared step moves every row by less
_FEWEST_COMPARABLE, _MOSTLY = 8, 0.7  # of 12 trials, and the share of them that must show another row moving
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_deadline = ContextVar("deadline", default=np.inf)


@contextmanager
def trials_until(deadline: float) -> Iterator[None]:
    """Have a trial call that would start after the deadline raise `OutOfTimeError`."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def trial_policy() -> Policy:
    """Return a new policy for trial calls, whose failures are left for the run itself to report."""
    return Policy(reject_errors=True, deadline=_deadline.get())


def trial_parameters(problem: Problem, n: int) -> list[list[np.ndarray]]:
    """Return each simulator's parameters at up to `n` fixed draws of the prior."""
    rng = np.random.default_rng(0)
    values = problem.prior.draw(rng, max(2048, 4 * n))
    values = take(values, np.flatnonzero(problem.prior.allowed(values)))
    values = take(values, np.flatnonzero(np.isfinite(problem.log_exact(values)))[:n])
    if not len(next(iter(values.values()))):
        return []
    return [formula(values, rng) for formula in problem.parameters]


def trial_summaries(
    simulator: Simulator,
    params: list[np.ndarray],
    n: int,
    seed: int = 0,
    shared: bool = False,
    policy: Policy | None = None,
) -> np.ndarray:
    """Simulate from a fixed seed; failures are NaN. With `shared`, `np.random` is `rng` itself."""
    rng = np.random.default_rng(seed)
    with borrow_global_generators(rng), np.errstate(all="ignore"):
        if shared:
            np.random.set_bit_generator(rng.bit_generator)
        return simulator.summaries(rng, n, params, policy or trial_policy())[0]


def check_batches(problem: Problem, rows: int = TRIAL_ROWS) -> None:
    """Refuse a batched function whose rows depend on each other. It takes 2.5 `rows` simulations, and 42 more."""
    if not any(is_batched(s.fn) or is_batched(s.summary) for s in problem.simulators):
        return
    for simulator, params in zip(problem.simulators, trial_parameters(problem, rows), strict=False):
        if is_batched(simulator.summary):
            _check_summary(simulator)
        if is_batched(simulator.fn) and params and len(params[0]) == rows:
            _check_simulator(simulator, params)


def wrapped_counts(problem: Problem) -> list[str]:
    """Name the Simulators whose observed counts PyMC has turned negative by storing them in 32 bits."""
    names = []
    for i, simulator in enumerate(problem.simulators):
        data = simulator.data
        if not (-(2**31) <= data.min() < -(2**20) and (data % 1 == 0).all()):
            continue
        params = trial_parameters(problem, 16)[i : i + 1]
        extremes = replace(
            simulator, summary=lambda x: [x.min(), x.max()], summary_takes_batches=False, observed=np.zeros(2)
        )
        if params and params[0]:
            low, high = trial_summaries(extremes, params[0], len(params[0][0])).T
            if not np.any(low < 0) and np.any(high >= 2**31):
                names.append(simulator.name)
    return names


def check_streams(problem: Problem, whole: bool) -> None:
    """Refuse a simulator that carries its own generator, as every worker would repeat the same numbers.

    Workers get the `whole` of a Simulator, with its summary; a supervised process gets only the function.
    """
    for simulator, params in zip(problem.simulators, trial_parameters(problem, 2), strict=False):
        n, packed = len(params[0]) if params else 2, cloudpickle.dumps(simulator if whole else simulator.fn)
        carried = b"numpy.random._pickle" in packed or b"\x06Random" in packed
        if not carried and not _global_generators(getattr(simulator.fn, "__wrapped__", simulator.fn)):
            continue
        if not _same(trial_summaries(simulator, params, n), trial_summaries(simulator, params, n)):
            raise ValueError(
                f"The simulator of {simulator.name!r} draws from a generator of its own, of which every worker "
                "or supervised process would get the same copy. Draw from its `rng` argument instead."
            )


def _global_generators(fn: Any) -> bool:
    """Tell whether a function in an importable module uses a generator defined in that module."""
    names = getattr(getattr(fn, "__code__", None), "co_names", ())
    return any(isinstance(fn.__globals__.get(name), _GENERATORS) for name in names)


def _refuse(simulator: Simulator, part: str, symptom: str) -> None:
    raise ValueError(
        f"The {part} of {simulator.name!r} is marked batched but mixes the rows of a batch: {symptom}. Work "
        "along the last axes only (x.mean(axis=-1, keepdims=True), not x.mean()) and draw noise of the full "
        "`size`, or remove il.batched."
    )


def _check_summary(simulator: Simulator) -> None:
    data = simulator.data
    others = np.roll(data, 1), 3 * data + 1, data[::-1] * 2 if data.ndim else data * 2
    for other in others:
        try:
            with np.errstate(all="ignore"):
                rows = np.asarray(simulator.summary(np.stack([other, data, other])), dtype=float)
        except Exception:
            continue  # the made-up data need not be valid for this summary
        # A sum that cancels keeps the rounding error of its terms, so it is judged in units of epsilon.
        unit, whole = np.maximum(simulator.epsilon, 1), rows.size == 3 * simulator.observed.size
        if not whole or not _same(rows.reshape(3, -1)[1] / unit, simulator.observed.ravel() / unit):
            _refuse(simulator, "sum_stat", "the observed summary changes when other data sets are beside it")


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a.ravel(), b.ravel(), rtol=1e-6, atol=1e-9, equal_nan=True)


def _check_simulator(simulator: Simulator, params: list[np.ndarray]) -> None:
    def run(rows: np.ndarray, seed: int) -> np.ndarray:
        return trial_summaries(simulator, [p[rows] for p in params], len(rows), seed)

    # Work at the draw that lands nearest the data, as much of a vague prior gives only zeros or overflow.
    everyone = np.arange(len(params[0]))
    with np.errstate(all="ignore"):
        gaps = np.abs(run(everyone, 0) - simulator.observed.ravel()).sum(axis=1)
    best = int(np.argmin(np.where(np.isnan(gaps), np.inf, gaps)))
    alone = np.concatenate([run(np.array([best]), seed) for seed in range(1, len(everyone) // 2 + 1)])
    mixed = run(np.where(everyone % 2, best, everyone), 0)[1::2]
    if not (np.isnan(alone).all() or np.isnan(mixed).all()):
        _check_same_law(simulator, alone, mixed)
        _check_rows_apart(simulator, params, best)


def _check_same_law(simulator: Simulator, alone: np.ndarray, mixed: np.ndarray) -> None:
    """Require a row simulated among others to have the law of one simulated alone."""
    columns = np.linspace(0, alone.shape[1] - 1, min(alone.shape[1], 32)).astype(int)
    for one, among in zip(alone[:, columns].T, mixed[:, columns].T, strict=True):
        one, among = np.sort(one[np.isfinite(one)]), np.sort(among[np.isfinite(among)])
        if min(len(one), len(among)) < 2 * len(alone) // 3 or _same(one[[0, -1]], among[[0, -1]]):
            continue
        if among[0] == among[-1] and len(np.unique(one)) > len(one) // 2:
            _refuse(simulator, "simulator", "all rows get the same noise")
        if stats.ks_2samp(one, among).pvalue < _KS_LEVEL:
            _refuse(simulator, "simulator", "a draw gives other results among others than alone")


def _check_rows_apart(simulator: Simulator, params: list[np.ndarray], best: int) -> None:
    """Require that, with the same random numbers, changing the last row leaves the others as they were."""

    def outputs(last: int) -> tuple[np.ndarray, object]:
        rng = np.random.default_rng(0)
        with borrow_global_generators(rng), np.errstate(all="ignore"):
            data = simulator.simulate(rng, 3, [p[[best, best, last]] for p in params])
        return np.asarray(data[:2], dtype=float), rng.bit_generator.state

    try:
        (first, state), (again, _) = outputs(best), outputs(best)
        comparable = [data for data, other in map(outputs, range(12)) if other == state]
    except Exception:
        return  # the run itself reports exceptions, with the parameters
    margin = _SOLVER_MARGIN * np.nanmax(np.abs(first), initial=0)
    moved = [d.shape == first.shape and np.nanmax(np.abs(d - first), initial=0) > margin for d in comparable]
    if _same(first, again) and len(moved) >= _FEWEST_COMPARABLE and np.mean(moved) > _MOSTLY:
        _refuse(simulator, "simulator", "changing one draw's parameters changes another draw's data")
