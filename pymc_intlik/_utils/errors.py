"""The package's exceptions, and its warning, which is raised at the user's own line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class IntLikWarning(UserWarning):
    """A result was returned, but it needs attention; the message says what to do."""


class SimulationError(RuntimeError):
    """The user's simulator or summary raised an exception; the message gives the parameters."""


class OutOfTimeError(Exception):
    """The deadline passed in the middle of a batch."""


def warn(message: str) -> None:
    """Raise an `IntLikWarning` at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IntLikWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back our own warnings, for a caller that reports the same facts in its result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntLikWarning)
        yield
