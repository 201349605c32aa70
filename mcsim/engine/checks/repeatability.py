"""Checks on the first replication of Python code, which has no trace to read mistakes from."""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.engine.python.generators import Generators, states_of

MISTAKE = "mistake"  # the kind under which a block carries what is found here
_CAUSES = "It may change a global in place, or draw from a generator that it makes without a seed."


def mistake_of_design(name: str, draw: Callable[[Any], Any], generators: Generators) -> str | None:
    """Whether its samples cannot be repeated, or are all the same."""
    rng = generators.for_data(0)
    untouched, first = states_of([rng]), _bytes(draw(rng))
    if first is None:
        return None
    if first != _bytes(draw(generators.for_data(0))):
        return f"{name}.simulate gives two samples for one seed. {_CAUSES}"
    others = (_bytes(draw(generators.for_data(replication))) for replication in range(1, 10))
    if states_of([rng]) == untouched and all(sample == first for sample in others):
        return (
            f"{name}.simulate draws nothing from its rng, and every replication has the same "
            "sample. Draw from it, as in rng.normal(size=n), and set no seed."
        )
    return None


def mistake_of_fit(name: str, first: dict[str, Any], again: dict[str, Any]) -> str | None:
    """Whether two fits to one sample, with one seed, differ by more than rounding."""
    for method in first.keys() & again.keys():
        one, other = first[method], again[method]
        for variable in {"estimate", "std_error", "p_value"} & one.keys() & other.keys():
            (labels, values), (other_labels, others) = one[variable], other[variable]
            if labels != other_labels or not np.allclose(values, others, 1e-6, equal_nan=True):
                return f"{name}.fit gives two results for one sample and seed. {_CAUSES}"
    return None


def _bytes(sample: Any) -> bytes | None:
    try:
        return pickle.dumps(sample)
    except Exception:  # an object's own way of being pickled can fail in any way
        return None
