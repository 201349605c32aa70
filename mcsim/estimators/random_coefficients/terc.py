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
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators._panel import (
    Rows,
    elasticity_names,
    linear_strength,
    period_mean,
    refuse_controls,
)
from mcsim.estimators.random_coefficients._steps import (
    Firms,
    by_derivative,
    by_inversion,
    control_variable,
)
from mcsim.model import DataError, Estimate, Estimator, Panel, Status, require
from mcsim.model.coercion import Count, CountOrZero, Fraction
from mcsim.numerics import bases
from mcsim.numerics.linalg import (
    cross,
    join,
    solve_redundant,
    standardize,
    whitener,
    with_constant,
)
from mcsim.numerics.sorting import Ranking, quantiles

_FIRMS_PER_COLUMN = 2


class Terc(Estimator):
    """The three-step series estimator of average partial effects and local average responses.

    Attributes:
        basis: A spline has its knot at the median. Its form in several variables is our choice.
        degree: The degree of the basis in every step.
        index: W: the time means of the inputs, or of the instruments as well (appendix B). Given
            the mean inputs alone, prices are not exogenous. `auto` takes both if there are two
            firms for each column of the second step.
        form: Read the coefficients off the regression (4.6), or invert E[xx' | V, W] (4.5).
        subsamples: If above zero, intervals come from this many subsamples of firms.
        subsample_power: A subsample has n to this power firms (our choice).
        level: The level of those intervals.
    """

    basis: Literal["spline", "polynomial"] = "spline"
    degree: Count = 2
    index: Literal["auto", "inputs", "inputs_and_instruments"] = "auto"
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
        wide = self._controls_for_instruments(data)
        average, response, weight, status = self._fit(data, wide, "panel")
        std_error, interval = {}, {}
        diagnostics = {"observations": weight.sum(), **_strength(Rows(data), weight)}
        if self.index == "auto":
            diagnostics["index_without_instruments"] = jnp.array(not wide)
        if self.subsamples:
            errors, limits, diagnostics["failed_resamples"] = self._subsample(
                data, wide, average, key
            )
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

    def _columns(self, inputs: int, summarized: int) -> int:
        """Those of the second step."""
        variables = jax.ShapeDtypeStruct((inputs + summarized, 1), float)
        return len(jax.eval_shape(self._expand, variables)) * (1 + inputs)

    def _controls_for_instruments(self, panel: Panel) -> bool:
        if self.index != "auto":
            return self.index == "inputs_and_instruments"
        inputs = len(panel.free) + len(panel.state)
        columns = self._columns(inputs, inputs + len(panel.instruments))
        return len(panel.output) >= _FIRMS_PER_COLUMN * columns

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

    def _fit(self, panel: Panel, wide: bool, what: str) -> tuple[Array, Array, Array, Array]:
        rows = Rows(panel)
        x, z = (
            rows.stack(rows.inputs.values()),
            rows.stack(map(rows.column, panel.instruments.values())),
        )
        periods = rows.weight.sum(axis=0)
        weight = rows.weight * (periods > 1)
        summarized = jnp.concatenate([x, z]) if wide else x
        # Firms that are seen in different periods must not differ by those periods' means.
        summarized -= period_mean(summarized, weight)
        index = (summarized * weight).sum(axis=1) / jnp.maximum(periods, 1)
        columns = self._columns(len(x), len(index))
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
        second_step = by_derivative if self.form == "derivative" else by_inversion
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
        self, panel: Panel, wide: bool, average: Array, key: PRNGKeyArray
    ) -> tuple[Array, Array, Array]:
        """Errors, limits and failures, at the root-n rate with a finite-population correction."""
        firms = len(panel.output)
        size = min(math.ceil(firms**self.subsample_power), firms - 1)

        def refit(key: PRNGKeyArray) -> tuple[Array, Array]:
            chosen = jax.random.permutation(key, firms)[:size]
            point, _, _, status = self._fit(
                jax.tree.map(lambda column: column[chosen], panel), wide, "subsample"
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


def _strength(rows: Rows, weight: Array) -> dict[str, Array]:
    """That of a linear first step within firms and periods: the variation that W leaves."""
    z = rows.stack(map(rows.column, rows.panel.instruments.values()))
    columns = jnp.concatenate([rows.stack(rows.inputs.values()), z])
    columns -= period_mean(columns, weight)
    columns -= (columns * weight).sum(axis=1, keepdims=True) / jnp.maximum(weight.sum(axis=0), 1)
    inputs = len(rows.inputs)
    return linear_strength(columns[:inputs], columns[inputs:], weight, inputs)
