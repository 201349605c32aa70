"""Li, section 4.1: time-varying endogenous random coefficients, y = (1, x)'b_it.

Our copy of the paper has lost its formulas, so this follows its prose. In each period:

1. V = F(x | z, W) for each input, by a series regression of 1{x_j <= x_i} (4.2). W summarises
   the firm over time, and stands in for its fixed effect.
2. E[b | V, W], from a series regression of y on (1, x) times a basis in (V, W) (4.4, 4.6).
3. The average partial effect is its mean, and the local average response is its regression on x.
"""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mcsim.estimators._panel import Rows, elasticity_names, refuse_controls
from mcsim.model import DataError, Estimate, Estimator, Panel, Status, require
from mcsim.model.coercion import Count, CountOrZero, Fraction
from mcsim.numerics import bases
from mcsim.numerics.linalg import (
    COLLINEAR,
    cross,
    join,
    solve_redundant,
    standardize,
    whitener,
    with_constant,
)
from mcsim.numerics.sorting import Ranking, quantiles

Firms = Float[Array, "variables firms"]

_EIGENVALUE_FLOOR = 0.25  # as a share of the average conditional variance (our choice)


def control_variable(x: Ranking, basis: Firms, projection: Firms, weight: Array) -> Array:
    """Step 1 in O(n log n): q_i'(Q'Q)^+ sum_j q_j 1{x_j <= x_i}, clipped to [0, 1].

    `projection` is (Q'Q)^+ q_i. In the order of x the sum is a cumulative one.
    """
    return jnp.clip((x.sums_up_to(basis * weight) * projection).sum(axis=0), 0, 1)


class Terc(Estimator):
    """The three-step series estimator of average partial effects and local average responses.

    Attributes:
        basis: A spline has its knot at the median. Its form in several variables is our choice.
        degree: The degree of the basis in every step.
        index: W: the time means of the inputs, or of the instruments as well (appendix B).
        form: Read the coefficients off the regression (4.6), or invert E[xx' | V, W] (4.5).
        subsamples: If above zero, intervals come from this many subsamples of firms.
        subsample_power: A subsample has n to this power firms (our choice).
        level: The level of those intervals.
    """

    basis: Literal["spline", "polynomial"] = "spline"
    degree: Count = 2
    index: Literal["inputs", "inputs_and_instruments"] = "inputs"
    form: Literal["derivative", "inversion"] = "derivative"
    subsamples: CountOrZero = 0
    subsample_power: Fraction = eqx.field(default=0.9, static=True)
    level: Fraction = 0.95

    def check(self) -> None:
        if self.degree > 3:
            raise ValueError(f"degree must be 1, 2 or 3, but it is {self.degree}.")

    def fit(self, data: Panel, key: PRNGKeyArray) -> Estimate:
        require(data, Panel, "instruments")
        refuse_controls(data, "It fits each period separately, so it needs no period dummies.")
        if data.output.shape[1] < 2:
            raise DataError(
                "it needs at least 2 periods: with one, W equals "
                "the inputs and nothing is identified."
            )
        if len(data.instruments) < len(data.free) + len(data.state):
            raise DataError("it needs at least as many instruments as inputs.")
        names = ["intercept", *elasticity_names([*data.free, *data.state])]
        average, response, weight, status = self._fit(data, "panel")
        std_error, interval, diagnostics = {}, {}, {"observations": weight.sum()}
        if self.subsamples:
            errors, limits, diagnostics["failed_resamples"] = self._subsample(data, average, key)
            std_error = dict(zip(names, errors, strict=True))
            interval = {name: (low, high) for name, (low, high) in zip(names, limits, strict=True)}
        return Estimate(
            dict(zip(names, average, strict=True)),
            std_error,
            status=status,
            interval=interval,
            diagnostics=diagnostics,
            fitted={f"lar_{name}": values.T for name, values in zip(names, response, strict=True)},
            fitted_mask=weight.T > 0,
        )

    def _center(self, variables: Firms, weight: Array) -> Firms:
        standard = standardize(variables, weight)[0]
        return (
            standard - quantiles(standard, weight > 0, jnp.array([0.5]))
            if self.basis == "spline"
            else standard
        )

    def _expand(self, *centered: Firms) -> Firms:
        return (bases.spline if self.basis == "spline" else bases.polynomial)(
            join(*centered), self.degree
        )

    def _fit(self, panel: Panel, what: str) -> tuple[Array, Array, Array, Array]:
        rows = Rows(panel)
        x, z = (
            rows.stack(rows.inputs.values()),
            rows.stack(map(rows.column, panel.instruments.values())),
        )
        periods = rows.weight.sum(axis=0)
        weight = rows.weight * (periods > 1)
        summarized = x if self.index == "inputs" else jnp.concatenate([x, z])
        index = (summarized * weight).sum(axis=1) / jnp.maximum(periods, 1)
        controls = jax.eval_shape(self._expand, x[:, 0], index)
        columns = len(controls) * (1 + len(x))
        if len(periods) < columns:
            raise DataError(
                f"its second step has {columns} columns in each period, and the {what} has only "
                f"{len(periods)} firms. Use more firms or a lower degree."
            )
        known = join(x, z, jnp.broadcast_to(index[:, None], (len(index), *weight.shape)))
        centered = jax.vmap(self._center, (1, 0))(known, weight)  # all medians from one sort
        ranks = jax.vmap(jax.vmap(Ranking.of), 1)(x)
        arguments = rows.y, x.swapaxes(0, 1), z.swapaxes(0, 1), centered, ranks, weight
        response, total, identified = jax.lax.map(lambda period: self._period(*period), arguments)
        firms = weight.sum(axis=1)
        used = firms > 0
        status = Status.of(
            too_few_observations=(used & (firms < columns)).any() | ~used.any(),
            singular=(used & ~identified).any(),
        )
        return (
            total.sum(axis=0, where=used[:, None]) / firms.sum(),
            response.swapaxes(0, 1),
            weight,
            status,
        )

    def _period(
        self, y: Array, x: Firms, z: Firms, centered: Firms, ranks: Ranking, weight: Array
    ) -> tuple[Firms, Array, Array]:
        """The local responses, the sum of the coefficients, and whether that is identified."""
        q, index = self._expand(centered[len(x) :]), centered[len(x) + len(z) :]
        projection = solve_redundant(cross(q, q * weight), jnp.eye(len(q))) @ q
        controls = jnp.stack(
            [
                control_variable(Ranking(*each), q, projection, weight)
                for each in zip(*ranks, strict=True)
            ]
        )
        p = self._expand(self._center(controls, weight), index)
        standard, center, scale = standardize(x, weight)
        second_step = _by_derivative if self.form == "derivative" else _by_inversion
        standard_coefficients, identified = second_step(y, with_constant(standard), p, weight)
        slopes = standard_coefficients[1:] / scale[:, None]
        coefficients = jnp.vstack([standard_coefficients[0] - center @ slopes, slopes]) * weight
        r = self._expand(centered[: len(x)])
        response = solve_redundant(cross(r, r * weight), cross(r, coefficients)).T @ r
        # Instruments that are constant within the period would leave a well-conditioned fit.
        prices = standardize(z, weight)[0]
        varied = whitener(cross(prices, prices * weight))[1] >= len(x)
        return response, coefficients.sum(axis=1), identified & varied

    def _subsample(
        self, panel: Panel, average: Array, key: PRNGKeyArray
    ) -> tuple[Array, Array, Array]:
        """Errors, limits and failures, at the root-n rate with a finite-population correction."""
        firms = len(panel.output)
        size = min(math.ceil(firms**self.subsample_power), firms - 1)

        def refit(key: PRNGKeyArray) -> tuple[Array, Array]:
            chosen = jax.random.permutation(key, firms)[:size]
            point, _, _, status = self._fit(
                jax.tree.map(lambda column: column[chosen], panel), "subsample"
            )
            return point, (status == Status.OK) & jnp.isfinite(point).all()

        points, succeeded = jax.lax.map(refit, jax.random.split(key, self.subsamples))
        errors = math.sqrt(size / (firms - size)) * (points - average).T
        tails = quantiles(errors, succeeded, jnp.array([1 + self.level, 1 - self.level]) / 2)
        return (
            errors.std(axis=1, ddof=1, where=succeeded),
            average[:, None] - tails,
            (~succeeded).sum(),
        )


def _by_derivative(y: Array, x: Firms, p: Firms, weight: Array) -> tuple[Firms, Array]:
    design = (x[:, None] * (p * weight)).reshape(-1, len(y))
    gram = cross(design, design)
    # The basis may be redundant. What matters is that the average coefficient is estimable.
    averages = jnp.kron(jnp.eye(len(x)), (p @ weight)[:, None])
    solved = solve_redundant(gram, jnp.column_stack([design @ y, averages]))
    unexplained = jnp.abs(gram @ solved[:, 1:] - averages).max() / weight.sum()
    return solved[:, 0].reshape(len(x), -1) @ p, unexplained < 1e-4


def _by_inversion(y: Array, x: Firms, p: Firms, weight: Array) -> tuple[Firms, Array]:
    """E[xx' | V, W]^-1 E[xy | V, W], with the constant's block of the inverse taken first.

    That leaves conditional covariances, which a series fits far better than raw moments. Where
    they still come out nearly singular, a floor pulls the slopes towards their pooled value.
    """

    def expected(values: Firms) -> Firms:
        return solve_redundant(cross(p, p * weight), cross(p * weight, values)).T @ p

    levels = jnp.vstack([x[1:], y])
    means = expected(levels)
    left = (levels - means) * weight
    root, rank = whitener(cross(left[:-1], left[:-1]) / weight.sum())
    white = root @ left[:-1]
    pooled = white @ left[-1] / weight.sum()
    products = white[:, None] * jnp.vstack([white, left[-1] - pooled @ white])
    moments = expected(products.reshape(-1, len(y))).T.reshape(len(y), len(white), -1)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(moments[..., :-1]))
    rotated = jnp.einsum("nij,ni->nj", vectors, moments[..., -1]) / jnp.maximum(
        values, _EIGENVALUE_FLOOR
    )
    slopes = root.T @ (pooled[:, None] + jnp.einsum("nij,nj->in", vectors, rotated))
    varies = ((left[:-1] ** 2).sum(axis=1) > COLLINEAR * weight.sum()).all() & (rank == len(white))
    return jnp.vstack([means[-1] - (slopes * means[:-1]).sum(axis=0), slopes]), varies
