"""How many replications, and of how many cells, a program computes side by side."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mcsim.engine.devices import is_one_cpu, memory_of

# The largest array of a batch. On a CPU a handful of these should fit in a core's cache.
_CPU_ARRAY_BYTES = 256 * 2**10
_LARGEST_CPU_BATCH = 256
_ARRAYS_ALIVE = 16
MOST_LANES = 2**18  # about one for each thread that a large GPU can hold
_MOST_WASTE = 0.05  # of the replications, and again of the cells
_SIGNIFICANT_BITS = 5  # sizes are rounded up, so that studies of about one size share a program
# The words of CUDA and its libraries for a buffer, a launch or a call that is too large.
_TOO_LARGE = (
    *("out_of_memory", "failed to allocate", "alloc_failed"),
    *("out_of_resources", "too many resources", "invalid configuration", "invalid_value"),
    *("cusolver", "cublas", "gpusolver", "gpublas", "overflow", "exceeds the limit", "more blocks"),
)


class Shape(NamedTuple):
    """The replications of a cell that each device takes at once, and the cells beside it."""

    batch: int
    cells: int

    @property
    def lanes(self) -> int:
        """The replications of all its cells."""
        return self.batch * self.cells


def first_guess(largest_array: int, devices: Sequence[Any]) -> int:
    """The lanes that fit in the cache of a CPU, or that should fit in the memory of a GPU."""
    if not is_one_cpu(devices):
        return max(1, min(memory_of(devices) // (_ARRAYS_ALIVE * largest_array or 1), MOST_LANES))
    batch = min(_CPU_ARRAY_BYTES // max(largest_array, 1), _LARGEST_CPU_BATCH)
    return 1 << (max(batch, 1).bit_length() - 1)


def shape_for(room: int, wanted: int, cells: int, devices: int) -> Shape:
    """The largest shape within so many lanes that leaves at most a tenth of them idle."""
    batch = _even_part(math.ceil(wanted / devices), room)
    return Shape(batch, _even_part(cells, room // batch))


def _even_part(total: int, most: int) -> int:
    for parts in itertools.count(math.ceil(total / most)):
        exact = math.ceil(total / parts)
        step = 1 << max(exact.bit_length() - _SIGNIFICANT_BITS, 0)
        for size in (math.ceil(exact / step) * step, exact):
            if size <= most and -total % size <= _MOST_WASTE * total:
                return size
    raise AssertionError("A part of one wastes nothing.")


def is_too_large(error: BaseException) -> bool:
    """Whether a smaller batch might avoid this error."""
    text = str(error).lower()
    if isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text:
        return True
    is_of_xla = type(error).__name__ in ("JaxRuntimeError", "XlaRuntimeError")
    return is_of_xla and "callback" not in text and any(word in text for word in _TOO_LARGE)
