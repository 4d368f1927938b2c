"""The arguments that all runs share, how a round is split into batches, and when a run cannot end well."""

import numbers
import time
from dataclasses import dataclass, fields, replace
from os.path import abspath, dirname, isdir
from typing import Any, ClassVar, Literal

import psutil

from .._utils.random_streams import Seed
from .._utils.supervision import CAN_SUPERVISE
from .._utils.validation import Path, check_count, one_of
from ..problem.problem import Problem
from ..thresholds import ENOUGH_DRAWS
from .table import Tally

Tolerance = float | Literal["auto"] | None

_MOST_BATCHES = 256  # in a round, so that its plan is revised now and then
_ALL_FAILED = 2000  # simulations, after which a chance of success above 0.2% is ruled out
# Proposals, in all and per simulation, that constraints may waste.
_UNSIMULATED, _UNSIMULATED_RATIO = 1e6, 1e4
# With no budget, these forecasts stop a run: simulations that take even the cheapest simulator an hour,
_HOPELESS, _HOPELESS_PER_DRAW = 2e9, 2e6
_MANY_SIMULATIONS, _MANY_SECONDS = 1e7, 3600  # or both more than any of our examples needs, and an hour


@dataclass(frozen=True)
class Options:
    """See `sample_smc_abc` for their meanings."""

    random_seed: Seed = None
    cores: int | None = 1
    progressbar: bool = True
    max_simulations: float | None = None
    max_seconds: float | None = None
    on_error: str = "raise"
    executor: Any = None
    checkpoint: Path | None = None
    summaries: Any = None
    adjust: bool = False
    simulation_timeout: float | None = None
    share: ClassVar[str] = ""  # what to call the budgets, if they are only part of the user's

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Pick them out of a public function's arguments."""
        given = {one.name: arguments[one.name] for one in fields(cls) if one.name in arguments}
        if arguments.get("simulations") is not None and given.get("max_simulations") == 0:
            given["max_simulations"] = None  # beside a table, that is the default
        return cls(**given)

    def until(self, deadline: float) -> "Options":
        """Return them with the time that is left. With none left, a run stops at once and says so."""
        return replace(self, max_seconds=self.max_seconds and max(deadline - time.monotonic(), 1e-9))

    def changed(self, *names: str) -> list[str]:
        """List those among these options that are not at their defaults."""
        return [name for name in names if getattr(self, name) not in (None, False, getattr(Options(), name))]

    def __post_init__(self) -> None:
        if self.cores is not None:
            check_count("cores", self.cores)
        for name in ("max_simulations", "max_seconds", "simulation_timeout"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name} must be a positive number or None, not {value!r}.")
        if self.simulation_timeout is not None and not CAN_SUPERVISE:
            raise ValueError(
                "simulation_timeout needs Linux, macOS or WSL. Elsewhere, limit the time inside the simulator, as "
                "with subprocess.run(timeout=...), and pass on_error."
            )
        one_of("on_error", self.on_error, ("raise", "reject"))
        if (path := self.checkpoint) is not None and (isdir(path) or not isdir(dirname(abspath(path)))):
            raise ValueError(f"checkpoint must be a file in a folder that exists, not {str(path)!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(f"executor must be a futures.Executor or a Dask Client, not {self.executor!r}.")


def check_tolerance(tolerance: Any) -> None:
    """Refuse anything but None, "auto" or a number that is not negative."""
    if tolerance is None or (isinstance(tolerance, str) and tolerance == "auto"):
        return
    if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real) or not float(tolerance) >= 0:
        raise ValueError(
            f'tolerance must be a number of at least 0 (a hard cut), "auto", or None (the model\'s own '
            f"kernel), not {tolerance!r}."
        )


def check_memory(draws: int, width: int) -> None:
    """Refuse a run whose draws, of `width` numbers each, cannot fit in memory with their working copies."""
    needed, total = 4 * 8 * draws * width, psutil.virtual_memory().total
    if needed > total:
        raise ValueError(
            f"{draws:,} draws of {width} numbers each need about {needed / 2**30:,.0f} GiB of memory and this "
            f"machine has {total / 2**30:.0f} GiB. Ask for fewer draws."
        )


def batch_sizes(size: int, done: int, problem: Problem) -> list[int]:
    """Split a round. Batches start small, so that a slow simulator soon shows progress, and grow."""
    if problem.batched:
        batch = min(max(256, done // 2), max(2048, size // 8), problem.largest_batch)
    else:
        batch = min(max(8, done // 32), max(64, size // 64), max(16, size // 4), problem.largest_batch)
    count = -(-size // batch)
    if count > 1 and count % 2 == 1:
        count += 1  # two workers then get equal shares
    return [size // count + int(i < size % count) for i in range(min(count, _MOST_BATCHES))]


def reason_to_give_up(
    tally: Tally, proposals: int, draws: int, options: Options, forecast: float, seconds: float
) -> tuple[str, str] | None:
    """Return a `stop_reason` and its wording, given the `forecast` of simulations and their `seconds`."""
    hopeless = forecast > min(_HOPELESS, _HOPELESS_PER_DRAW * max(draws, ENOUGH_DRAWS))
    too_long = forecast > _MANY_SIMULATIONS and seconds > _MANY_SECONDS
    if options.max_simulations is None and options.max_seconds is None and (hopeless or too_long):
        hours = f" ({seconds / 3600:.2g} hours)" if seconds > 0 else ""  # NaN until the rate is known
        return "forecast", f"finishing would take at least {forecast:.1e} more simulations{hours}"
    if proposals > _UNSIMULATED + _UNSIMULATED_RATIO * tally.simulations:
        return "stalled", "the Potentials, ordering or exact terms rule out nearly every draw of the prior"
    if tally.failed == tally.simulations >= _ALL_FAILED:
        return "failed", "every simulation failed"
    return None
