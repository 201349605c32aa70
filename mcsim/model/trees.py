"""Trees of arrays whose dicts keep their order. JAX rebuilds a dict with its keys sorted.

The leaves are still taken in JAX's order, so these functions mix freely with `jax.tree.leaves`.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """As `jax.tree.map`."""

    def of_part(part: Any) -> Any:
        if not _is_sorted_by_jax(part):
            return function(part)
        rebuilt = copy.copy(part)
        for key in sorted(part):
            rebuilt[key] = map_leaves(function, part[key])
        return rebuilt

    return jax.tree.map(of_part, tree, is_leaf=_is_sorted_by_jax)


def with_leaves(example: Any, leaves: Iterable[Any]) -> Any:
    """A tree like the example, with these leaves."""
    remaining = iter(leaves)
    return map_leaves(lambda _: next(remaining), example)


def outline(tree: Any) -> Any:
    """The tree with 0 for each leaf, to serve as an example."""
    return map_leaves(lambda _: 0, tree)


def on_host(tree: Any) -> Any:
    """As `jax.device_get`."""
    return with_leaves(tree, jax.device_get(jax.tree.leaves(tree)))


def orders_of_keys(tree: Any) -> tuple[str, ...]:
    """What `jax.tree.structure` leaves out."""
    orders = []
    for part in filter(_is_sorted_by_jax, jax.tree.leaves(tree, is_leaf=_is_sorted_by_jax)):
        orders += [repr(list(part)), *orders_of_keys(list(part.values()))]
    return tuple(orders)


def has_mask(leaf: Any) -> bool:
    """Whether an array hides entries that JAX would take for data."""
    return isinstance(leaf, np.ma.MaskedArray) and bool(np.ma.is_masked(leaf))


def _is_sorted_by_jax(part: Any) -> bool:
    return type(part) in (dict, defaultdict)
