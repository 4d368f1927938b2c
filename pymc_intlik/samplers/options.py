"""The arguments that all samplers share, checked in one place."""

import numbers
import os
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import psutil

Tolerance = float | Literal["auto"] | None
Seed = int | np.random.Generator | np.random.SeedSequence | None
Path = str | os.PathLike[str]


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

    def __post_init__(self) -> None:
        if self.cores is not None:
            check_count("cores", self.cores)
        for name in ("max_simulations", "max_seconds"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name} must be a positive number or None, not {value!r}.")
        if self.on_error not in ("raise", "reject"):
            raise ValueError(f'on_error must be "raise" or "reject", not {self.on_error!r}.')
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or a distributed.Client, not {self.executor!r}."
            )


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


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


def entropy_of(seed: Seed) -> int:
    """Turn any of PyMC's forms of seed into one integer."""
    if isinstance(seed, numbers.Integral) and seed >= 0:
        return int(seed)
    try:
        return int.from_bytes(np.random.default_rng(seed).bytes(16), "little")
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be an integer of at least 0 or a Generator, not {seed!r}."
        ) from None
