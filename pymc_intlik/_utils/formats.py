"""Versions of the stored formats, and the step that brings an old file up to date."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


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
