"""The tree of random keys. Changing it changes every stored draw.

    seed -> stream -> replication -> data
                                  -> estimators -> hash of the name
                   -> reference sample of a scorer

Only `fold_in` is used here: `split(k, n)[i]` equals `fold_in(k, i)`, so mixing them reuses keys.
A root is a key of JAX's inside a trace, and else an array of the interpreter's, which needs no JAX.
"""

from typing import Any

import numpy as np

from mcsim.engine.interpreted import random
from mcsim.engine.python.generators import stable_hash

MOST_REPLICATIONS = 2**31
_REFERENCE = np.uint32(2**32 - 1)


def stream_key(seed: Any, stream: Any) -> Any:
    """The root of a cell's keys. Cells with the same stream share their random numbers."""
    if isinstance(seed, int):
        return _fold_in(np.array([seed], np.uint64), stream)
    import jax

    # Other generators give draws that depend on the batch under vmap.
    return _fold_in(jax.random.key(seed, impl="threefry2x32"), stream)


def data_key(root: Any, replication: Any) -> Any:
    """The key that a design gets."""
    return _fold_in(_fold_in(root, replication), 0)


def estimator_key(root: Any, replication: Any, name: str) -> Any:
    """The key that an estimator gets."""
    return _fold_in(_fold_in(_fold_in(root, replication), 1), stable_hash(name))


def reference_key(root: Any) -> Any:
    """The key of a scorer's reference sample, which no replication shares."""
    return _fold_in(root, _REFERENCE)


def for_jax(key: np.ndarray) -> Any:
    """One key of the interpreter's as one of JAX's."""
    import jax

    return jax.random.wrap_key_data(random.unwrap(key)[0], impl="threefry2x32")


def _fold_in(key: Any, data: Any) -> Any:
    if isinstance(key, np.ndarray):
        return random.fold_in(key, np.atleast_1d(data))
    import jax

    return jax.random.fold_in(key, data)
