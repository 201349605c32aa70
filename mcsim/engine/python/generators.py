"""The NumPy generators of Python code. Changing them changes every stored draw.

They branch as the keys do. Code that ignores the one it is given, and draws from `np.random`,
`random` or a generator of its own module, gets those seeded for each call too. Otherwise every
worker would repeat the draws of every other.
"""

import contextlib
import hashlib
import pickle
import random
import sys
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
SHARED: tuple[Any, ...] = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]

_DATA, _ESTIMATORS, _REFERENCE = 0, 1, 2**32 - 1
_MADE_AT_ONCE = 16


def stable_hash(text: str) -> np.uint32:
    """A hash that, unlike Python's, is the same in every process."""
    return np.uint32(zlib.crc32(text.encode(errors="surrogatepass")))


@dataclass(frozen=True)
class Generators:
    """The random generators of one design or estimator in one cell.

    Attributes:
        own: The generators that its code holds.
        known_by_name: Other objects that a copy of the component must share with its code.
    """

    seed: int
    stream: int
    own: Sequence[Any] = ()
    known_by_name: Sequence[Any] = ()
    _ahead: dict[Any, tuple[np.random.Generator, bytes]] = field(default_factory=dict, init=False)
    _latest: list[Any] = field(default_factory=list, init=False)  # a generator, and its start

    def for_data(self, replication: int) -> np.random.Generator:
        """The generator that a design gets."""
        return self._start(replication, _DATA)

    def for_fit(self, replication: int, name: str) -> np.random.Generator:
        """The generator that an estimator gets."""
        return self._start(replication, _ESTIMATORS, int(stable_hash(name)))

    def for_reference(self) -> np.random.Generator:
        """The generator for what is computed once a cell."""
        return self._start(_REFERENCE)

    def may_have_drawn(self) -> bool:
        """Whether any generator may have been used since the latest one was given out."""
        if not self._latest or self.own or "numba" in sys.modules:
            return True
        rng, state, first_word = self._latest
        _, numpys_words, numpys_place, *_ = np.random.get_state()
        pythons = random.getstate()[1]
        # Seeding leaves a twister at the end of its words, and the first draw makes them all anew.
        return bool(
            rng.bit_generator.state != state
            or rng.bit_generator.seed_seq.n_children_spawned
            or (numpys_words[0], numpys_place) != (first_word, len(numpys_words))
            or (pythons[0], pythons[-1]) != (2**31, len(pythons) - 1)
        )

    def kept(self) -> contextlib.AbstractContextManager[None]:
        """Afterwards, the shared generators and the code's own are as they were."""
        return states_kept([*SHARED, *self.own])

    def _start(self, replication: int, *branch: int) -> np.random.Generator:
        if (replication, branch) not in self._ahead:
            for stale in [key for key in self._ahead if key[1] == branch]:
                del self._ahead[stale]
            # Between two fits this code is out of the processor's caches, and takes twice as long.
            for index in range(replication, replication + _MADE_AT_ONCE):
                self._ahead[index, branch] = _made(self.seed, (self.stream, index, *branch))
        rng, hashed = self._ahead.pop((replication, branch))
        self._latest[:] = rng, rng.bit_generator.state, int.from_bytes(hashed[:4])
        np.random.seed(int.from_bytes(hashed[:4]))
        random.seed(int.from_bytes(hashed[4:20]))
        if "numba" in sys.modules:  # it has a generator of its own behind np.random
            _numba_seeder()(int.from_bytes(hashed[20:24]))
        for position, generator in enumerate(self.own):
            _seed(generator, np.random.SeedSequence(int.from_bytes(hashed), spawn_key=(position,)))
        return rng


def _made(seed: int, path: tuple[int, ...]) -> tuple[np.random.Generator, bytes]:
    """A generator, and the bytes that seed all others. A hash is quicker than further words."""
    sequence = np.random.SeedSequence(seed, spawn_key=path)
    return np.random.default_rng(sequence), hashlib.blake2s(sequence.pool.tobytes()).digest()


@cache
def _numba_seeder() -> Any:
    return sys.modules["numba"].njit(lambda seed: np.random.seed(seed))


def _seed(generator: Any, sequence: np.random.SeedSequence) -> None:
    if isinstance(generator, random.Random):
        generator.seed(int.from_bytes(sequence.generate_state(4).tobytes()))
    elif isinstance(generator, np.random.Generator):
        fresh = type(generator.bit_generator)(sequence)
        _copy_state(fresh, generator.bit_generator)
    else:
        fresh = type(generator._bit_generator)(sequence)
        generator.set_state(np.random.RandomState(fresh).get_state(legacy=False))


def _copy_state(source: Any, target: Any) -> None:
    """Unlike a bit generator's `state`, this includes what `spawn` goes by."""
    target.__setstate__(source.__getstate__())


def states_of(generators: Sequence[Any]) -> list[bytes]:
    """The state of each generator, to see later whether it has been drawn from."""
    return [b"" if isinstance(g, random.SystemRandom) else pickle.dumps(g) for g in generators]


@contextlib.contextmanager
def states_kept(generators: Sequence[Any]) -> Iterator[None]:
    """Leave the user's generators as they were."""
    saved = states_of(generators)
    try:
        yield
    finally:
        for generator, state in zip(generators, saved, strict=True):
            if isinstance(generator, np.random.Generator):
                _copy_state(pickle.loads(state).bit_generator, generator.bit_generator)
            elif state:
                _copy_state(pickle.loads(state), generator)
