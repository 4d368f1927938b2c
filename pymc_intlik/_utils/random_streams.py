"""Seeds, and the independent streams of random numbers that are made from them."""

import numbers
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

Seed = int | np.random.Generator | np.random.SeedSequence | None

_SKIPPED_CHILDREN = 64  # more generators than one call of a simulator is likely to spawn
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


@dataclass
class GeneratorStates:
    """A generator and the global ones, on their way to another process or back."""

    rng: np.random.Generator
    numpy_bits: Any  # the object, as it may be that of `rng`
    numpy: Any
    python: Any
    numba: list[Any]

    @classmethod
    def of(cls, rng: np.random.Generator) -> "GeneratorStates":
        """Take the present states."""
        with _lock:
            if len(_originals) > 1:  # threads share the global generators, and must not send the same states
                _reseed_globals(np.random.default_rng(), under_numba=False)
            numba = [helpers.rnd_get_state(pointer) for helpers, pointer in _numba_generators()]
            numpy = np.random.get_state(legacy=False)  # noqa: NPY002
            return cls(rng, np.random.get_bit_generator(), numpy, random.getstate(), numba)

    def install(self) -> np.random.Generator:
        """Make them this process's own, and return the generator."""
        np.random.set_bit_generator(self.numpy_bits)
        self._set_globals()
        return self.rng

    def restore(self, rng: np.random.Generator) -> None:
        """Bring `rng`, of which ours is a copy, and the global generators up to these states."""
        with _lock:
            if type(np.random.get_bit_generator()) is not type(self.numpy_bits):
                np.random.set_bit_generator(self.numpy_bits)
            self._set_globals()
        rng.bit_generator.state, children = position_of(self.rng)
        if spawned := children - position_of(rng)[1]:
            rng.spawn(spawned)

    def _set_globals(self) -> None:
        np.random.set_state(self.numpy)  # noqa: NPY002
        random.setstate(self.python)
        for (helpers, pointer), state in zip(_numba_generators(), self.numba, strict=False):
            if helpers.rnd_get_state(pointer) != state:  # setting it drops a normal value that is in store
                helpers.rnd_set_state(pointer, state)


def skip_ahead(rng: np.random.Generator) -> None:
    """Move `rng` and the global generators past the numbers that a lost call may have drawn."""
    *_, for_globals, for_rng = rng.spawn(_SKIPPED_CHILDREN)
    with _lock:
        _reseed_globals(for_globals, under_numba=True)
    rng.bit_generator.state = for_rng.bit_generator.state


def _reseed_globals(source: np.random.Generator, under_numba: bool) -> None:
    seeds = source.integers(2**32, size=10).tolist()
    np.random.seed(seeds[:4])  # noqa: NPY002
    np.random.set_bit_generator(np.random.get_bit_generator())  # which drops a normal value that is in store
    random.seed(str(seeds[4:8]))
    for (helpers, pointer), seed in zip(_numba_generators() if under_numba else [], seeds[8:], strict=False):
        helpers.rnd_seed(pointer, seed)


def borrow_global_generators(rng: np.random.Generator) -> AbstractContextManager[None]:
    """Seed the global generators from `rng` for one block."""
    return GlobalGenerators(rng).installed()
