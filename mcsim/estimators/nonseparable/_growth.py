"""Series that grow with the rows that a likelihood really has.

A program is compiled for the size of the panel's grid. If rows are missing from that, the terms
that they cannot carry are held at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mcsim.numerics import solvers


class Growth(NamedTuple):
    """Any degree that was asked for; the least; and the rows that each further one needs."""

    asked: int | None
    least: int
    rows: tuple[int, ...]

    def highest(self, places: int) -> int:
        """The degree for a grid that has so many places."""
        return self.asked or self.least + sum(places >= each for each in self.rows)

    def used(self, rows: Array) -> Array:
        """The degree for the rows that there are."""
        return jnp.asarray(self.asked or self.least + (rows >= np.array(self.rows)).sum())


def restricted(model: solvers.Model, is_free: Bool[Array, " p"]) -> solvers.Model:
    """A model in which a search never moves the other coefficients."""

    def local(point: Array) -> solvers.Local:
        value, gradient, hessian = model(point)
        hessian = jnp.where(is_free[:, None] & is_free, hessian, jnp.eye(len(point)))
        return value, gradient * is_free, hessian

    return local
