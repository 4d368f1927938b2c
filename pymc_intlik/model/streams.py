"""Makes simulators that call NumPy's global functions draw from their batch's stream."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_lock = threading.Lock()
_originals: list[Any] = []  # one entry per running batch; the first is the user's own generator


@contextmanager
def borrow_global_generator(rng: np.random.Generator) -> Iterator[None]:
    """Point `np.random.*` at `rng` for a while, so that workers are seeded and never repeat each other."""
    with _lock:
        _originals.append(np.random.get_bit_generator())
        np.random.set_bit_generator(rng.bit_generator)
    try:
        yield
    finally:
        with _lock:
            original = _originals.pop()
            if not _originals:
                np.random.set_bit_generator(original)
