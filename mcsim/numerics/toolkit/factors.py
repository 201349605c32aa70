"""Sums by the levels of a label. Scattering is slow, and labels in a known order need none."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.numerics.linalg import take_rows


class Factor(NamedTuple):
    """Each row's level, in NumPy if it is known while tracing, and a bound on their number."""

    codes: Any
    size: int

    @classmethod
    def of(cls, labels: Any, rows: int, name: str = "cluster") -> "Factor":
        """From any labels. `name` is that of the argument."""
        if np.shape(labels) != (rows,):
            raise ValueError(
                f"{name} needs a label for each of the {rows} rows, not shape {np.shape(labels)}"
            )
        if not isinstance(labels, jax.core.Tracer):
            distinct, codes = np.unique(np.asarray(labels), return_inverse=True)
            return cls(codes, len(distinct))
        traced: Any = labels
        order = jnp.argsort(traced)
        starts = jnp.append(False, traced[order][1:] != traced[order][:-1])
        return cls(
            jnp.zeros(rows, int).at[order].set(jnp.cumsum(starts), unique_indices=True), rows
        )

    def _grid(self) -> tuple[int, int, int] | None:
        """The shape in which the rows have their level on the middle axis, if there is one."""
        if not isinstance(self.codes, np.ndarray):
            return None
        run = int(np.argmax(self.codes != 0)) or len(self.codes)
        rounds, left = divmod(len(self.codes), run * self.size)
        is_regular = (
            not left and (self.codes == np.arange(len(self.codes)) // run % self.size).all()
        )
        return (rounds, self.size, run) if is_regular else None

    def sums(self, values: Array) -> Array:
        """By level, from rows along the first axis."""
        if grid := self._grid():
            return values.reshape(*grid, *values.shape[1:]).sum(axis=(0, 2))
        return jax.ops.segment_sum(values, self.codes, self.size, mode="promise_in_bounds")

    def least(self, values: Array) -> Array:
        """The least of a vector in each level."""
        if grid := self._grid():
            return values.reshape(grid).min(axis=(0, 2))
        return jax.ops.segment_min(values, self.codes, self.size, mode="promise_in_bounds")

    def most(self, values: Array) -> Array:
        """The largest of a vector in each level, and at least zero."""
        if grid := self._grid():
            return jnp.maximum(values.reshape(grid).max(axis=(0, 2)), 0)
        return jnp.zeros(self.size, values.dtype).at[self.codes].max(values)

    def by_row(self, values: Array) -> Array:
        """The value of each row's level."""
        if grid := self._grid():
            others = values.shape[1:]
            return jnp.broadcast_to(values[None, :, None], (*grid, *others)).reshape(-1, *others)
        return take_rows(values, self.codes)
