"""The variables of a cross-section, in which NaN marks what was not recorded."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.model import CrossSection


def stack_columns(columns: Iterable[Array], shape: tuple[int, ...] = (1, 1)) -> Array:
    """Variables on a first axis, as narrow as they allow, with zeros for what is missing."""
    columns = [jnp.where(jnp.isnan(column), 0.0, column) for column in columns]
    shape = jnp.broadcast_shapes(shape, *(column.shape for column in columns))
    return jnp.array([jnp.broadcast_to(column, shape) for column in columns]).reshape(-1, *shape)


def complete(data: CrossSection, columns: Iterable[Array]) -> Array:
    """The firms that have an output and all of these variables."""
    present = ~jnp.isnan(data.output)
    for column in columns:
        present &= ~jnp.isnan(column)
    return present
