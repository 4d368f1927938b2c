"""A few trial simulations that show how a simulator wants its parameters, and where its noise comes from."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.errors import warn
from .._utils.random_streams import GlobalGenerators, position_of
from .._utils.supervision import replace_runner, supervised
from .._utils.validation import Array
from .problem import Problem
from .simulator import Params, Simulator, is_batched
from .simulator_checks import trial_parameters, trial_policy

_CANDIDATES, _TRIALS = 64, 3  # prior draws, and the most central of them that are tried, as any one may fail
_SEEDING = {"seed", "default_rng", "RandomState", "Random"}  # names by which code fixes a generator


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
    for row in x[np.linspace(0, len(x) - 1, _TRIALS).astype(int)]:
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
        return [_run(problem.simulators[index], params)[0] for _ in range(_TRIALS)]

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
    rows = np.abs(ranks - len(ranks) / 2).sum(axis=1).argsort(kind="stable")[:_TRIALS]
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
            warn(
                f"The simulator of {simulator.name!r} gives other data when its array parameters have the leading "
                "axes of length 1 that PyMC adds. They are passed as PyMC would. If that is not meant, index "
                "from the right, as in theta[..., 0]."
            )
            return padded
    return simulator


def _names_in(fn: Any) -> set[str]:
    return set(getattr(getattr(getattr(fn, "__wrapped__", fn), "__code__", None), "co_names", ()))
