"""Trial simulations, which show how a simulator wants its parameters and where its noise comes from.

They also catch faults that would otherwise give a silently wrong answer.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
from scipy import stats

from .._utils.random_streams import GlobalGenerators, borrow_global_generators, position_of
from .._utils.supervision import replace_runner, supervised
from .._utils.validation import Array
from ..findings import report
from .prior import take
from .problem import Problem
from .simulator import Params, Policy, Simulator, is_batched

TRIAL_ROWS = 96  # of a trial batch: the KS test below needs about this many to see a moderate fault
_KS_LEVEL = 1e-8  # a false alarm would refuse a sound model, and 32 summaries are tested
_SOLVER_MARGIN = 0.01  # of the data's size; an ODE solver's shared step moves every row by less
# Trials that must all show another row moving, and those that cannot be compared, after which the search ends.
_MOVED_TRIALS, _SKIPPED_TRIALS = 8, 3
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_deadline = ContextVar("deadline", default=np.inf)

# Prior draws, and the most central of them that are tried, as any one may fail.
_CANDIDATES, _TRIED_DRAWS = 64, 3
_SEEDING = {"seed", "default_rng", "RandomState", "Random"}  # names by which code fixes a generator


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
    """Refuse a batched function whose rows depend on each other. It takes 2.5 `rows` simulations, and up to 36 more."""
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
    order = np.argsort(np.nan_to_num(gaps, nan=np.inf), kind="stable")
    best, half = int(order[0]), len(everyone) // 2
    # Each call may be a job on a cluster, so these are few.
    alike = [run(np.full(half // 2, best), seed) for seed in (1, 2)]
    mixed = run(np.where(everyone % 2, best, everyone), 0)[1::2]
    if not (np.isnan(alike).all() or np.isnan(mixed).all()):
        _check_same_law(simulator, alike, mixed)
        _check_rows_apart(simulator, params, best, order[np.isfinite(gaps[order])][::-1])


def _check_same_law(simulator: Simulator, alike: list[np.ndarray], mixed: np.ndarray) -> None:
    """Require rows with the same parameters to have one law: in two calls by themselves, and among other rows."""
    for j in np.linspace(0, mixed.shape[1] - 1, min(mixed.shape[1], 32)).astype(int):
        first, second, among = (np.sort(x[np.isfinite(x[:, j]), j]) for x in (*alike, mixed))
        both = np.sort(np.concatenate([first, second]))
        if min(len(both), len(among)) < 2 * len(mixed) // 3 or _same(both[[0, -1]], among[[0, -1]]):
            continue
        if all(x[0] == x[-1] for x in (first, second, among)) and first[0] != second[0]:
            _refuse(simulator, "simulator", "all rows get the same noise")
        if stats.ks_2samp(first, second, method="asymp").pvalue < _KS_LEVEL:
            _refuse(simulator, "simulator", "the rows of one call share some of their noise")
        if stats.ks_2samp(both, among, method="asymp").pvalue < _KS_LEVEL:
            _refuse(simulator, "simulator", "a draw gives other results among others than among its like")


def _check_rows_apart(simulator: Simulator, params: list[np.ndarray], best: int, others: np.ndarray) -> None:
    """Require that, with the same random numbers, changing the last row leaves the others as they were.

    The first of the `others` differ most from the `best` draw, so that one quiet trial among them settles it.
    """

    def outputs(last: int) -> tuple[np.ndarray, object]:
        rng = np.random.default_rng(0)
        with borrow_global_generators(rng), np.errstate(all="ignore"):
            data = simulator.simulate(rng, 3, [p[[best, best, last]] for p in params])
        return np.asarray(data[:2], dtype=float), rng.bit_generator.state

    try:
        (first, state), moved, skipped = outputs(best), 0, 0
        margin = _SOLVER_MARGIN * np.nanmax(np.abs(first), initial=0)
        for data, other in map(outputs, others):
            if data.shape != first.shape or not np.nanmax(np.abs(data - first), initial=0) > margin:
                return
            # A row that takes more random numbers shifts those of the others, which is no fault.
            moved, skipped = moved + (other == state), skipped + (other != state)
            if moved == _MOVED_TRIALS or skipped == _SKIPPED_TRIALS:
                break
        if moved < _MOVED_TRIALS or not _same(first, outputs(best)[0]):
            return
    except Exception:
        return  # the run itself reports exceptions, with the parameters
    _refuse(simulator, "simulator", "changing one draw's parameters changes another draw's data")


def settle_padding(problem: Problem, always: bool = False) -> None:
    """Choose how each simulator gets its parameters, where its first call could not show that.

    With its axes stripped, an array might be indexed wrongly in silence, whereas a scalar raises.
    """
    for simulator, params in zip(problem.simulators, trial_parameters(problem, _CANDIDATES), strict=False):
        has_arrays = any(0 < pad < p.ndim - 1 for pad, p in zip(simulator.pads, params, strict=True))
        if (has_arrays or always) and not (simulator.pads_settled or is_batched(simulator.fn)):
            simulator.pads_settled = True
            simulator.pads = _choose_padding(simulator, _central(params), has_arrays).pads


def noise_source(problem: Problem, index: int, x: Array) -> str:
    """Find why a simulator left `rng` unused: its noise is "global", "unseeded" or "frozen", or it has "none"."""
    simulator, source = problem.simulators[index], "global"
    for row in x[np.linspace(0, len(x) - 1, _TRIED_DRAWS).astype(int)]:
        params = problem.parameters[index](problem.prior.unflatten(row[None]), np.random.default_rng(0))
        (first, used_rng, position), (again, _, _) = _run(simulator, params), _run(simulator, params)
        if used_rng:
            return "global"
        if first is None or again is None:
            continue
        if not np.array_equal(first, again):
            return "unseeded"
        # A global generator that moved, and ends up in another place under another seed, gave real noise.
        untouched = _run(replace(simulator, fn=lambda *_: np.nan), params)[2]
        if moved := [i for i, place in enumerate(position) if place != untouched[i]]:
            other = _run(simulator, params, seed=1)[2]
            return "global" if any(position[i] != other[i] for i in moved) else "frozen"
        source = "frozen" if _SEEDING & _names_in(simulator.fn) else "none"
    return source


def noise_restarts(problem: Problem, index: int) -> bool:
    """Tell whether a simulator hides a generator that gives the same numbers again in each new process."""

    def in_new_process(params: Params) -> list[Any]:
        replace_runner()
        return [_run(problem.simulators[index], params)[0] for _ in range(_TRIED_DRAWS)]

    with supervised(np.inf):
        for own in trial_parameters(problem, _CANDIDATES)[index : index + 1]:
            first = in_new_process(params := _central(own)[0])
            varies = all(one is not None for one in first) and (np.array(first) != first[0]).any()
            if varies and all(map(np.array_equal, first, in_new_process(params))):
                return True
    return False


def _central(params: Params) -> list[Params]:
    """Pick draws from the middle of the prior, where a simulator is least likely to fail or to be slow."""
    if not params:
        return [[]]
    ranks = np.hstack([p.reshape(len(p), -1) for p in params]).argsort(axis=0).argsort(axis=0)
    rows = np.abs(ranks - len(ranks) / 2).sum(axis=1).argsort(kind="stable")[:_TRIED_DRAWS]
    return [[p[row : row + 1] for p in params] for row in rows]


def _run(simulator: Simulator, params: Params, seed: int = 0) -> tuple[Any, bool, Any]:
    """Return the summaries (None on failure), whether `rng` was used, and the global generators' next numbers."""
    rng = np.random.default_rng(seed)
    generators, start, policy = GlobalGenerators(rng), position_of(rng), trial_policy()
    with generators.installed(), np.errstate(all="ignore"):
        try:
            summaries = simulator.summaries(rng, 1, params, policy)[0]
        except Exception:
            summaries = np.array(np.nan)  # the run itself reports it
        position = generators.position()
    used_rng = position_of(rng) != start and not policy.lost
    return summaries if np.isfinite(summaries).all() else None, used_rng, position


def _choose_padding(simulator: Simulator, trials: list[Params], has_arrays: bool) -> Simulator:
    """Pass parameters as the user wrote them, unless the simulator is written for PyMC's extra leading axes."""
    padded = replace(simulator, pads=[0] * len(simulator.pads))
    for params in trials:
        plain = _run(simulator, params)[0]
        if plain is not None and not has_arrays:
            return simulator
        if (as_pymc := _run(padded, params)[0]) is None:
            if plain is not None:
                return simulator
        elif plain is None:
            return padded
        elif np.allclose(plain, as_pymc) or not np.allclose(plain, _run(simulator, params)[0]):
            return simulator
        else:
            report(
                "padded_parameters",
                f"The simulator of {simulator.name!r} gives other data when its array parameters have the leading "
                "axes of length 1 that PyMC adds. They are passed as PyMC would. If that is not meant, index "
                "from the right, as in theta[..., 0].",
            )
            return padded
    return simulator


def _names_in(fn: Any) -> set[str]:
    return set(getattr(getattr(getattr(fn, "__wrapped__", fn), "__code__", None), "co_names", ()))
