"""What the toolkit's methods return, and how that becomes an `Estimate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from mcsim.model import Estimate
from mcsim.numerics.linalg import ROUNDING_SHARE, invert_gram
from mcsim.numerics.p_values import chisquare_p_value, f_p_value, normal_p_value, t_p_value

Names = str | Sequence[str | None] | Mapping[str, int]


def named(names: Names, values: Array) -> dict[str, Array]:
    """Values under one name, under a name each (None drops one), or by name and position."""
    if isinstance(names, str):
        return {names: values}
    values = jnp.atleast_1d(values)
    if not isinstance(names, Mapping):
        listed = list(names)
        if len(listed) != len(values):
            raise ValueError(
                f"there are {len(values)} coefficients and {len(listed)} names. Put None for "
                "each one to leave out, or give positions, as in {'slope': 1}"
            )
        names = {name: at for at, name in enumerate(listed) if name is not None}
        if len(names) < len(listed) - listed.count(None):
            raise ValueError(f"the names {listed} have one twice")
    for name, at in names.items():
        if not -len(values) <= at < len(values):  # JAX would take the last one
            raise ValueError(f"{name!r} is at position {at}, of only {len(values)} coefficients")
    return {name: values[at] for name, at in names.items()}


class Fit(eqx.Module):
    """Coefficients with their covariance. Those of a singular fit are NaN.

    Attributes:
        coefficients: The estimates.
        covariance: Their covariance matrix.
        status: A `mcsim.Status` code.
        df: The degrees of freedom of t and F tests; None where tests are asymptotic.
        residual: The residuals of a regression.
        tests: P-values of specification tests, by name.
        diagnostics: Further numbers, such as the first stage's F statistic.
        factors: Matrices A and C with `covariance == A @ C @ A.T`, where C is well conditioned.
            Joint tests need them where regressors are nearly collinear, as powers of a year are.
    """

    coefficients: Float[Array, " k"]
    covariance: Float[Array, "k k"]
    status: Array
    df: Array | None = None
    residual: Float[Array, " n"] | None = None
    tests: dict[str, Array] = eqx.field(default_factory=dict)
    diagnostics: dict[str, Array] = eqx.field(default_factory=dict)
    factors: tuple[Float[Array, "k k"], Float[Array, "k k"]] | None = None

    @property
    def std_error(self) -> Float[Array, " k"]:
        """The standard errors."""
        return jnp.sqrt(jnp.diagonal(self.covariance))

    def t_statistic(self, null: ArrayLike = 0.0) -> Float[Array, " k"]:
        """Each coefficient's t statistic."""
        return (self.coefficients - jnp.asarray(null)) / self.std_error

    def p_value(self, null: ArrayLike = 0.0) -> Float[Array, " k"]:
        """Each coefficient's two-sided p-value."""
        statistic = self.t_statistic(null)
        return normal_p_value(statistic) if self.df is None else t_p_value(statistic, self.df)

    def wald_p_value(self, restrictions: Any, null: ArrayLike = 0.0) -> Array:
        """The p-value of `restrictions @ coefficients == null`: F with `df`, else chi-square."""
        matrix = jnp.atleast_2d(jnp.asarray(restrictions, float))
        if matrix.shape[1:] != self.coefficients.shape:
            raise ValueError(
                f"the restrictions have shape {matrix.shape}, and need a column for each of the "
                f"{len(self.coefficients)} coefficients"
            )
        gap, count = matrix @ self.coefficients - jnp.asarray(null), len(matrix)
        statistic = _wald_statistic(matrix, gap, *self._current_factors())
        if self.df is None:
            return chisquare_p_value(statistic, count)
        return f_p_value(statistic / count, count, self.df)

    def _current_factors(self) -> tuple[Array, Array]:
        """`factors`, unless they are missing or the covariance has since been replaced."""
        scale = jnp.where(self.std_error > 0, self.std_error, 1.0)
        sizes = jnp.outer(scale, scale)
        plain = jnp.diag(scale), self.covariance / sizes
        axes, inner = self.factors or plain
        current = (jnp.abs(axes @ inner @ axes.T - self.covariance) <= 1e-9 * sizes).all()
        return jnp.where(current, axes, plain[0]), jnp.where(current, inner, plain[1])

    def estimate(
        self, names: Names = "beta", *, p_value: Mapping[str, ArrayLike] | None = None
    ) -> Estimate:
        """As an `Estimate`, with its errors, status, tests and diagnostics.

        Args:
            names: One name for the vector, a name for each coefficient (None leaves one out), or
                positions by name, as in `{"slope": 1}`.
            p_value: Further tests to report.
        """
        return Estimate(
            named(names, self.coefficients),
            named(names, self.std_error),
            status=self.status,
            df=self.df,
            p_value=self.tests | dict(p_value or {}),
            diagnostics=self.diagnostics,
        )


def _wald_statistic(restrictions: Array, gap: Array, axes: Array, inner: Array) -> Array:
    """Wald's statistic, or NaN if a restriction is redundant or has no variance.

    Forming R V R' would square the condition of the regressors. So the restrictions are first
    exchanged for equivalent ones that are orthonormal along the axes.
    """
    if len(restrictions) > len(axes):
        return jnp.array(jnp.nan)
    orthonormal, triangle = jnp.linalg.qr((restrictions @ axes).T)
    exchange = solve_triangular(triangle, jnp.eye(len(triangle))).T
    squares = (restrictions**2 @ axes**2).sum(axis=1)
    redundant = ~(exchange**2 * squares < 1 / ROUNDING_SHARE).all()
    inverse, singular = invert_gram(orthonormal.T @ inner @ orthonormal)
    gap = exchange @ gap
    return unless(redundant | singular, gap @ inverse @ gap)


def unless(singular: Array, values: Array) -> Array:
    """A singular system gives plausible numbers, which nothing should go on to use."""
    return jnp.where(singular, jnp.nan, values)
