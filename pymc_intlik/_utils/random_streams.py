"""Seeds, and the independent streams of random numbers that are made from them."""

import numbers
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

Seed = int | np.random.Generator | np.random.SeedSequence | None

_lock = threading.Lock()
_originals: list[Any] = []  # one entry per running batch; the first is the user's own generator


def entropy_of(seed: Seed) -> int:
    """Turn any of PyMC's forms of seed into one integer."""
    if isinstance(seed, numbers.Integral) and seed >= 0:
        return int(seed)
    try:
        return int.from_bytes(np.random.default_rng(seed).bytes(16), "little")
    except (TypeError, ValueError):
        raise ValueError(f"random_seed must be a whole number from 0 or a Generator, not {seed!r}.") from None


def stream(entropy: int, *key: int) -> np.random.Generator:
    """Return the independent generator with this key."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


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
