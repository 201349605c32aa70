"""The tree of random keys. Changing it changes every stored draw.

    seed -> stream -> replication -> data
                                  -> estimators -> hash of the name
                   -> reference sample of a scorer

Only `fold_in` is used here: `split(k, n)[i]` equals `fold_in(k, i)`, so mixing them reuses keys.
"""

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from mcsim.engine.python.generators import stable_hash

MOST_REPLICATIONS = 2**31
_REFERENCE = np.uint32(2**32 - 1)


def stream_key(seed: ArrayLike, stream: ArrayLike) -> PRNGKeyArray:
    """The root of a cell's keys. Cells with the same stream share their random numbers."""
    # Other generators give draws that depend on the batch under vmap.
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream)


def data_key(root: PRNGKeyArray, replication: ArrayLike) -> PRNGKeyArray:
    """The key that a design gets."""
    return jax.random.fold_in(jax.random.fold_in(root, replication), 0)


def estimator_key(root: PRNGKeyArray, replication: ArrayLike, name: str) -> PRNGKeyArray:
    """The key that an estimator gets."""
    estimators = jax.random.fold_in(jax.random.fold_in(root, replication), 1)
    return jax.random.fold_in(estimators, stable_hash(name))


def reference_key(root: PRNGKeyArray) -> PRNGKeyArray:
    """The key of a scorer's reference sample, which no replication shares."""
    return jax.random.fold_in(root, _REFERENCE)
