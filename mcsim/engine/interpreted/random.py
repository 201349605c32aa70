"""Rules for JAX's Threefry generator, and for the two samplers that most designs use."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcsim.engine.interpreted.routine import Rule

Array = np.ndarray
Shape = Sequence[int]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def _halves(x: Array) -> tuple[Array, Array]:
    return (x >> 32).astype(np.uint32), x.astype(np.uint32)


def _joined(high: Array, low: Array) -> Array:
    return (high.astype(np.uint64) << 32) | low


def _threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011). Its rounds work in place, and so stay in the cache."""
    first, second = _halves(key)
    schedule = first, second, first ^ second ^ _KEY_PARITY
    high, low = _halves(counter)
    high, low = high + first, low + second
    spare = np.empty_like(low)
    for block in range(5):
        for rotation in _ROTATIONS[block % 2]:
            high += low
            np.left_shift(low, rotation, out=spare)
            low >>= 32 - rotation
            low |= spare
            low ^= high
        high += schedule[(block + 1) % 3]
        low += schedule[(block + 2) % 3] + np.uint32(block + 1)
    return high, low


def _counted(key: Array, shape: Shape) -> tuple[Array, Array]:
    """The two words that each key makes of the counters 0, 1, 2 and so on."""
    high, low = _threefry(key[..., None], np.arange(math.prod(shape), dtype=np.uint64))
    return high.reshape(*key.shape, *shape), low.reshape(*key.shape, *shape)


def bits(key: Array, bit_width: int, shape: Shape) -> Array:
    """Random unsigned integers. Those of 64 bits also serve as the keys of a split."""
    high, low = _counted(key, shape)
    return _joined(high, low) if bit_width == 64 else (high ^ low).astype(f"u{bit_width // 8}")


def fold_in(key: Array, data: Array) -> Array:
    """A new key for each number."""
    return _joined(*_threefry(key, data.astype(np.uint32).astype(np.uint64)))


def seed(number: Array) -> Array:
    """The key of a seed."""
    return (number if number.itemsize == 8 else number.astype(np.uint32)).astype(np.uint64)


def wrap(words: Any) -> Array:
    """Keys from a last axis of two words."""
    return _joined(words[..., 0], words[..., 1])


def unwrap(key: Array) -> Array:
    """The inverse of `wrap`."""
    return np.stack(_halves(key), axis=-1)


def _unit_interval(bits: Array) -> Array:
    return (bits >> 12) * 2.0**-52


def uniform(key: Array, shape: Shape) -> Array:
    """As `mcsim.numerics.uniform`."""
    return _unit_interval(bits(key, 64, shape))


def normal(key: Array, shape: Shape) -> Array:
    """As `mcsim.numerics.normal`, whose polynomials would take NumPy a pass for each term."""
    size = math.prod(shape)
    pairs = (size + 1) // 2
    first, second = np.split(bits(key, 64, [2 * pairs]), 2, axis=-1)
    radius = np.sqrt(-2 * np.log(1 - _unit_interval(first))) * ((second & 1) * 2.0 - 1)
    angle = (_unit_interval(second) - 0.5) * math.pi
    draws = np.concatenate([radius * np.sin(angle), radius * np.cos(angle)], axis=-1)
    return draws[..., :size].reshape(*key.shape, *shape)


RULES: dict[str, Rule] = {
    "random_seed": seed,
    "random_wrap": wrap,
    "random_unwrap": unwrap,
    "random_bits": bits,
    "random_split": lambda key, shape: bits(key, 64, shape),
    "random_fold_in": fold_in,
}
SAMPLERS: dict[str, Rule] = {"_uniform": uniform, "_normal": normal}
