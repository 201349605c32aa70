"""The data of a regression: checked, weighted, and with variables along the first axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.numerics.linalg import ROUNDING_SHARE, cross, decorrelate, invert_gram


class Observations:
    """The rows of the data. Those of weight zero are left out, and hold zeros.

    Attributes:
        root: The square root of each row's weight, which is NaN if that is negative.
        y: The outcome, times that root.
    """

    def __init__(self, y: Any, weight: Any) -> None:
        y = jnp.asarray(y, float)
        if y.ndim != 1:
            raise ValueError(f"y must have shape (n,), not {y.shape}. Flatten it with y.ravel()")
        self.count = len(y)
        self.root = jnp.ones_like(y) if weight is None else jnp.sqrt(jnp.asarray(weight, float))
        if self.root.shape != y.shape:
            raise ValueError(f"weight must have shape {y.shape}, as y, not {self.root.shape}")
        self.used = self.root != 0
        self.y = jnp.where(self.used, y * self.root, 0.0)

    def columns(self, name: str, x: Any) -> Float[Array, "k n"]:
        """One matrix of the data, times the roots of the weights."""
        if isinstance(x, list | tuple) and x and jnp.ndim(x[0]) and len(x) != self.count:
            raise ValueError(f"{name} is a list of variables. Join them with jnp.column_stack")
        x = jnp.asarray(x, float)
        if x.ndim not in (1, 2) or len(x) != self.count or not x.size:
            turned = x.ndim == 2 and x.shape[1] == self.count
            remedy = f". Pass {name}.T" if turned else ""
            raise ValueError(
                f"{name} must have shape ({self.count},) or ({self.count}, k), a row for each "
                f"value of y, not {x.shape}{remedy}"
            )
        return jnp.where(self.used, x.reshape(self.count, -1).T * self.root, 0.0)

    def unweighted(self, values: Array) -> Array:
        """Weighted values in their own units again."""
        return jnp.where(self.used, values / self.root, 0.0)


class Orthogonalized(NamedTuple):
    """Nearly orthogonal variables, of which the first j span the same space as those of x."""

    variables: Float[Array, "k n"]
    inverse: Float[Array, "k k"]  # of their cross-products
    to_units: Float[Array, "k k"]  # turns their coefficients into those of x
    singular: Array
    finite: Array

    @classmethod
    def of(cls, x: Float[Array, "k n"], squares: Array | None = None) -> "Orthogonalized":
        """The basis of x, which is singular if the others explain one variable to rounding.

        `squares` are the sums of squares that rounding is measured against, if not those of x.
        """
        variables, change = decorrelate(x)
        inverse, singular = invert_gram(cross(variables, variables))
        squares = (x**2).sum(axis=1) if squares is None else squares
        inflation = squares * (change * (inverse @ change)).sum(axis=0)
        singular |= (inflation > 1 / ROUNDING_SHARE).any()
        return cls(variables, inverse, change.T, singular, jnp.isfinite(squares).all())
