"""Holds Ctrl-C back while a state is being changed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class InterruptGuard:
    """While `installed`, the first Ctrl-C in a `deferred` block is raised at its end; a second one at once."""

    _deferring = _pending = False

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take over the signal, where that is possible."""
        original = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(original):
            yield
            return

        def handler(*details: Any) -> None:
            if self._deferring and not self._pending:
                self._pending = True
            else:
                original(*details)

        signal.signal(signal.SIGINT, handler)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, original)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Run a block to its end."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self._pending:
            raise KeyboardInterrupt
