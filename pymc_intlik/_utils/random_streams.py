"""Seeds, and the independent streams of random numbers that are made from them."""

import numbers
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

Seed = int | np.random.Generator | np.random.SeedSequence | None

_lock = threading.Lock()
_originals: list[Any] = []  # one entry per running batch; the first holds the user's own states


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


def position_of(rng: np.random.Generator) -> Any:
    """Return something that changes whenever the generator is drawn from, or spawns another."""
    return rng.bit_generator.state, getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)


class GlobalGenerators:
    """Streams for simulators that draw from `np.random`, from `random`, or from either under Numba.

    They are children of `rng`, so a simulator that seeds a global generator leaves `rng` as it was.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.stream = rng.spawn(1)[0]

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Seed the global generators for a while, so that runs repeat and workers never repeat each other."""
        seeds = self.stream.bit_generator.random_raw(3).tolist()
        numba = _numba_generators()
        with _lock:
            _originals.append((np.random.get_bit_generator(), random.getstate()))
            np.random.set_bit_generator(self.stream.bit_generator)
            random.seed(seeds[0])
        for (helpers, pointer), seed in zip(numba, seeds[1:], strict=False):
            helpers.rnd_seed(pointer, seed % 2**32)
        try:
            yield
        finally:
            with _lock:
                bit_generator, state = _originals.pop()
                if not _originals:
                    np.random.set_bit_generator(bit_generator)
                    random.setstate(state)

    def position(self) -> list[Any]:
        """Return the states of the installed generators."""
        under_numba = [helpers.rnd_get_state(pointer) for helpers, pointer in _numba_generators()]
        return [np.random.get_bit_generator().state, random.getstate(), *under_numba]


def _numba_generators() -> list[tuple[Any, int]]:
    """Find this thread's generators in Numba, if it is loaded. Its public way to seed them needs compiling."""
    helpers = sys.modules.get("numba._helperlib")
    getters = [getattr(helpers, f"rnd_get_{kind}_state_ptr", None) for kind in ("np", "py")]
    return [(helpers, getter()) for getter in getters if getter is not None]


def borrow_global_generators(rng: np.random.Generator) -> AbstractContextManager[None]:
    """Seed the global generators from `rng` for one block."""
    return GlobalGenerators(rng).installed()
