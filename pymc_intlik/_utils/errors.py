"""The package's exceptions, and its warning, which is raised at the user's own line."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
_given: ContextVar[set[str] | None] = ContextVar("given", default=None)


class IntLikWarning(UserWarning):
    """A result was returned, but it needs attention; the message says what to do."""


class SimulationError(RuntimeError):
    """The user's simulator or summary raised an exception, hung or crashed; the message gives the parameters."""


class OutsideBoundsError(ValueError):
    """Draws of a quantity contradict the bounds that were given for it."""


class LostCallError(Exception):
    """A supervised call hung or killed its process; the message says which, as what "the simulator" did."""


class OutOfTimeError(BaseException):
    """The deadline passed in the middle of a batch. Like Ctrl-C, it must not be taken for a failed simulation."""


def warn(message: str) -> None:
    """Raise an `IntLikWarning` at the first caller outside the package, unless this call has given it already."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.add(message)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IntLikWarning, stacklevel=level)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect this thread's warnings of ours, for a caller that reports them later or in its result."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Give each of our warnings at most once in this block, or in each call of a function that it decorates."""
    token = _given.set(set() if _given.get() is None else _given.get())
    try:
        yield
    finally:
        _given.reset(token)
