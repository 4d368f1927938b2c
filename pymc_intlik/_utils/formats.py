"""Stored files: their format versions and migrations, and writing one without risk to the last."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_RETRY_SECONDS = (0.01, 0.1, 0.5)  # Windows refuses a rename while a virus scanner holds the file


@dataclass(frozen=True)
class Format:
    """A stored format. Its first migration takes version 1 to 2, the next 2 to 3, and so on."""

    migrations: tuple[Callable[[Any], Any], ...] = ()

    @property
    def version(self) -> int:
        """The version that is written."""
        return len(self.migrations) + 1

    def migrate(self, content: Any, version: int, source: str) -> Any:
        """Return what `source` stored under `version` as the present version would have it."""
        if not 1 <= version <= self.version:
            raise ValueError(
                f"{source} has format version {version}, and this pymc_intlik reads 1 to {self.version}. "
                "Upgrade pymc_intlik."
            )
        for migration in self.migrations[version - 1 :]:
            content = migration(content)
        return content


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` in one step if the block succeeds."""
    path = path.resolve()  # so that a link keeps pointing at the file
    partial = path.with_name(f"{path.name}.partial")
    try:
        yield partial
        for seconds in _RETRY_SECONDS:
            try:
                partial.replace(path)
                return
            except PermissionError:
                time.sleep(seconds)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def differences(before: dict, now: dict, rtol: float = 1e-9, atol: float = 0) -> list[str]:
    """List the keys of `now` that had another value before. Not bit for bit, so that work can change machines."""

    def same(old: Any, new: Any) -> bool:
        if not isinstance(new, np.ndarray):
            return bool(old == new)
        return np.shape(old) == new.shape and np.allclose(old, new, rtol, atol, equal_nan=True)

    return [key for key, value in now.items() if not same(before.get(key), value)]
