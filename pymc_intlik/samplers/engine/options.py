"""The arguments that all samplers share, checked in one place."""

import numbers
from dataclasses import dataclass
from os.path import abspath, dirname, isdir
from typing import Any, ClassVar, Literal

import psutil

from ..._utils.random_streams import Seed
from ..._utils.supervision import CAN_SUPERVISE
from ..._utils.validation import Path, check_count, one_of

Tolerance = float | Literal["auto"] | None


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
