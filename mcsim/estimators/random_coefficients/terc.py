"""Li, section 4.1: time-varying endogenous random coefficients, y = (1, x)'b_it.

Our copy of the paper has lost its formulas, so this follows its prose. In each period:

1. V = F(x | z, W) for each input, by a series regression of 1{x_j <= x_i} (4.2). W summarises
   the firm over time, and stands in for its fixed effect.
2. E[b | V, W], from a series regression of y on (1, x) times a basis in (V, W) (4.4, 4.6).
3. The average partial effect is its mean, and the local average response is its regression on x.
"""

import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from mcsim.estimators._floors import floored
from mcsim.estimators._panel import (
    Rows,
    covariance_of,
    elasticity_names,
    linear_strength,
    refuse_clusters,
    without_period_means,
)
from mcsim.estimators.random_coefficients._series import Basis, Counts, Size
from mcsim.estimators.random_coefficients._steps import (
    Firms,
    by_derivative,
    by_inversion,
    control_variable,
    residual_control,
    second_moments,
    series_coefficients,
)
from mcsim.model import DataError, Estimate, Estimator, Panel, Status, require
from mcsim.model.real_data import RealDataAdvice
from mcsim.model.settings.coercion import Count, CountOrZero, Fraction
from mcsim.numerics import strength
from mcsim.numerics.linalg import cross, join, standardize, whitener, with_constant
from mcsim.numerics.regression import partial_out
from mcsim.numerics.sorting import Ranking, quantiles


class _Period(NamedTuple):
    """One period's data. `x` are the inputs and then the covariates, which end `z` too."""

    y: Float[Array, " firms"]
    x: Firms
    z: Firms
    centered: Firms  # the inputs, z and W
    ranks: Ranking  # of the inputs
    rank: Array  # the highest of a term of the series


class _Fit(NamedTuple):
    average: Float[Array, " parameters"]
    influence: Float[Array, "parameters firms"]
    response: Float[Array, "coefficients periods firms"]
    response_error: Float[Array, "coefficients periods firms"]
    weight: Float[Array, "periods firms"]
    size: Size
    floored: Array  # the share of rows
    status: Array


class Terc(Estimator, RealDataAdvice):
    """The three-step series estimator of average partial effects and local average responses.

    The panel's controls are exogenous covariates, with random coefficients of their own.

    Attributes:
        basis: A spline has its knot at the median. Its form in several variables is our choice.
        degree: The degree of the basis in every step. By default each period gets the richest
            basis that leaves five of its firms for each column of the second step: a polynomial
            of degree 1 or 2, or the spline of degree 2. With 20 firms a column it is 3.
        index: W: the time means of the inputs, or of the instruments as well (appendix B). Given
            the mean inputs alone, prices are not exogenous. `auto` takes both where a period
            has two firms for each column of the second step.
        form: Read the coefficients off the regression (4.6), or invert E[xx' | V, W] (4.5).
        subsamples: If above zero, errors and intervals come from this many subsamples of firms.
        subsample_power: A subsample has n to this power firms (our choice).
        level: The level of those intervals, and of the local responses'.
        first_step: V is each input's standardised `residual`, or as in (4.2) its conditional
            `distribution`. That assumes less, but a series of fixed degree fits it with a bias.
        shocks: With `sequential`, each input has a shock of its own, and responds to those of the
            inputs before it (3.17). The free inputs come first, in the order given.
        second_moments: Also estimate the means of the coefficients' squares and products.
        errors: Give analytic errors.
        local_intervals: Fit limits for each local response.
    """

    basis: Literal["spline", "polynomial"] = "spline"
    degree: Count | None = None
    index: Literal["auto", "inputs", "inputs_and_instruments"] = "auto"
    form: Literal["derivative", "inversion"] = "derivative"
    subsamples: CountOrZero = 0
    subsample_power: Fraction = eqx.field(default=0.9, static=True)
    level: Fraction = 0.95
    first_step: Literal["distribution", "residual"] = "residual"
    shocks: Literal["scalar", "sequential"] = "scalar"
    second_moments: bool = False
    errors: bool = True
    local_intervals: bool = False

    _periods = "apart"

    def check(self) -> None:
        if self.degree is not None and self.degree > 3:
            raise ValueError(f"degree must be 1, 2 or 3, but it is {self.degree}.")

    def fit(self, data: Panel, key: PRNGKeyArray) -> Estimate:
        require(data, Panel, "instruments")
        refuse_clusters(data)
        if data.output.shape[1] < 2:
            raise DataError(
                "it needs at least 2 periods: with one, W equals "
                "the inputs and nothing is identified."
            )
        if len(data.instruments) < len(data.free) + len(data.state):
            raise DataError("it needs at least as many instruments as inputs.")
        coefficients = ["intercept", *elasticity_names([*data.free, *data.state, *data.controls])]
        names = coefficients + (_moment_names(coefficients) if self.second_moments else [])
        basis = self._basis(data)
        fit = self._fit(data, basis, "panel")
        covariance, interval, used = None, {}, fit.weight.sum(axis=1) > 0
        counts = self._counts(data)
        instruments = (counts.columns_of_instruments(basis, fit.size) * used).sum()
        diagnostics = {
            "observations": fit.weight.sum(),
            "columns": (counts.columns(basis, fit.size) * used).max(),
            **floored(floored_controls=fit.floored),
            **_strength(Rows(data), fit.weight, instruments),
        }
        if self.index == "auto":
            diagnostics["index_without_instruments"] = (used & ~fit.size.is_wide).any()
        if self.subsamples:
            covariance, limits, diagnostics["failed_resamples"] = self._subsample(
                data, basis, fit, key
            )
            interval = {name: (low, high) for name, (low, high) in zip(names, limits, strict=True)}
        elif self.errors:
            covariance = fit.influence @ fit.influence.T
        errors = () if covariance is None else jnp.sqrt(jnp.diagonal(covariance))
        return Estimate(
            dict(zip(names, fit.average, strict=True)),
            dict(zip(names, errors, strict=False)),
            status=fit.status,
            covariance=covariance,
            interval=interval,
            diagnostics=diagnostics,
            fitted=self._local_responses(fit, coefficients),
            fitted_mask=fit.weight.T > 0,
        )

    def _local_responses(self, fit: _Fit, names: list[str]) -> dict[str, Array]:
        half, kinds = ndtri((1 + self.level) / 2) * fit.response_error, {"": fit.response}
        if self.local_intervals:
            kinds |= {"_lower": fit.response - half, "_upper": fit.response + half}
        return {
            f"lar_{name}{kind}": jnp.where(fit.weight > 0, values, jnp.nan).T
            for kind, each in kinds.items()
            for name, values in zip(names, each, strict=True)
        }

    def _counts(self, panel: Panel) -> Counts:
        inputs = len(panel.free) + len(panel.state)
        return Counts(inputs, len(panel.instruments), len(panel.controls), self.second_moments)

    def _basis(self, panel: Panel) -> Basis:
        """The richest that any period may get."""
        if self.degree is not None:
            return Basis(self.degree, self.basis == "spline")
        counts, firms = self._counts(panel), len(panel.output)
        return counts.largest_basis(firms, self.basis == "spline", self.index != "inputs")

    def _size(self, counts: Counts, basis: Basis, firms: Array) -> Size:
        """The part of the basis that each period gets."""
        rank = jnp.full(len(firms), basis.degree + 1)
        if self.degree is None:
            rank = counts.rank_for(firms, basis, self.index != "inputs")
        if self.index == "auto":
            return Size(counts.can_be_wide(firms, basis, rank), rank)
        return Size(jnp.full(len(firms), self.index != "inputs"), rank)

    def _fewest_firms(self, panel: Panel) -> int:
        """The fewest with which a period can be fitted."""
        size = Size(self.index == "inputs_and_instruments", 1 if self.degree is None else math.inf)
        return int(self._counts(panel).columns(self._basis(panel), size))

    def _center(self, variables: Firms, weight: Array) -> Firms:
        """The location, scale and knots count as given: the limit does not depend on them."""
        fixed, weight = jax.lax.stop_gradient((variables, weight))
        standard, _, scale = standardize(fixed, weight)
        if self.basis == "spline":
            standard -= quantiles(standard, weight > 0, jnp.array([0.5]))
            standard *= jnp.abs(standard) > 1e-9  # or rounding would pick the slope at the knot
        return standard + (variables - fixed) / scale[:, None]

    def _fit(self, panel: Panel, basis: Basis, what: str, size: Size | None = None) -> _Fit:
        rows = Rows(panel)
        x = rows.stack(rows.inputs.values())
        z = rows.stack(map(rows.column, panel.instruments.values()))
        periods = rows.weight.sum(axis=0)
        weight = rows.weight * (periods > 1)
        counts, firms = self._counts(panel), weight.sum(axis=1)
        size = size or self._size(counts, basis, firms)
        summarized = x if self.index == "inputs" else jnp.concatenate([x, z])
        # Firms that are seen in different periods must not differ by those periods' means.
        summarized = without_period_means(summarized, weight)
        index = (summarized * weight).sum(axis=1) / jnp.maximum(periods, 1)
        if len(periods) < (fewest := self._fewest_firms(panel)):
            raise DataError(
                f"its second step has {fewest} columns in each period, and the {what} has only "
                f"{len(periods)} firms. Use more firms, or basis=polynomial with a low degree."
            )
        index = jnp.broadcast_to(index[:, None], (len(index), *weight.shape))
        index = index.at[len(x) :].multiply(size.is_wide[:, None])
        centered = jax.vmap(self._center, (1, 0))(join(x, z, rows.controls, index), weight)
        regressors, z = (jnp.concatenate([each, rows.controls]).swapaxes(0, 1) for each in (x, z))
        data = _Period(
            rows.y, regressors, z, centered, jax.vmap(jax.vmap(Ranking.of), 1)(x), size.rank
        )
        mean, slopes, response, error, (identified, is_floored) = jax.lax.map(
            lambda each: self._with_errors(basis, *each), (data, weight)
        )
        used, share = firms > 0, firms / firms.sum()
        # Residuals fall short of the errors by what the second step has absorbed.
        is_square = np.arange(mean.shape[1]) >= response.shape[1]
        columns, plain = counts.columns(basis, size), counts.columns(basis, size, squared=False)
        spent = jnp.where(is_square, columns[:, None], plain[:, None])[..., None]
        factor = jnp.sqrt(firms[:, None, None] / jnp.maximum(firms[:, None, None] - spent, 1))
        return _Fit(
            (share[:, None] * mean).sum(axis=0, where=used[:, None]),
            (share[:, None, None] * factor * slopes).sum(axis=0, where=used[:, None, None]),
            response.swapaxes(0, 1),
            (factor[:, :1] * error).swapaxes(0, 1),
            weight,
            size,
            is_floored.mean(where=weight > 0, dtype=float),
            Status.of(
                too_few_observations=(used & (firms < columns)).any() | ~used.any(),
                singular=(used & ~identified).any(),
            ),
        )

    def _with_errors(self, basis: Basis, data: _Period, weight: Array) -> tuple[Any, ...]:
        """One period. A firm's part of an error is the derivative of all steps in its weight."""
        # The local response has so few terms that any period can carry them.
        of_inputs = Basis(self.degree or max(basis.degree, 2), self.basis == "spline")
        r = of_inputs.expand(data.centered[: len(data.ranks.order)])

        def steps(tilt: Array) -> tuple[Any, Any]:
            tilted = tilt * weight
            expected, checks = self._first_two_steps(basis, data, tilted)
            local = series_coefficients(expected[: 1 + len(data.x)], r, tilted)
            return (expected @ tilted / tilted.sum(), local), checks

        (mean, local), pull_back, checks = jax.vjp(steps, jnp.ones(len(weight)), has_aux=True)
        slopes, error = jnp.zeros((len(mean), len(weight))), jnp.zeros((len(local), len(weight)))
        if self.errors and not self.subsamples:
            slopes = jax.lax.map(lambda unit: pull_back((unit, 0 * local))[0], jnp.eye(len(mean)))
        if self.local_intervals:
            units = jnp.eye(local.size).reshape(-1, *local.shape)
            parts = jax.lax.map(lambda unit: pull_back((0 * mean, unit))[0], units)
            parts = parts.reshape(*local.shape, -1)
            error = jnp.sqrt(jnp.maximum((parts @ parts.mT @ r * r).sum(axis=1), 0))
        return mean, slopes, local @ r, error, checks

    def _control_variables(self, basis: Basis, data: _Period, weight: Array) -> tuple[Firms, Array]:
        """Step 1, and the firms for which it is floored or clipped."""
        is_floored = jnp.zeros(len(weight), bool)
        inputs, controls = len(data.ranks.order), list[Array]()
        for at in range(inputs):
            if at == 0 or self.shocks == "sequential":
                q = basis.expand(data.centered[inputs:], *controls, rank=data.rank)
            if self.first_step == "residual":
                v, at_limit = residual_control(data.centered[at], q, weight)
            else:
                ranks = Ranking(data.ranks.order[at], data.ranks.place[at])
                v, at_limit = control_variable(ranks, q, weight)
            controls.append(self._center(v[None], weight))
            is_floored |= at_limit
        return jnp.concatenate(controls), is_floored

    def _first_two_steps(
        self, basis: Basis, data: _Period, weight: Array
    ) -> tuple[Firms, tuple[Array, Array]]:
        """Each firm's expected coefficients; whether they are identified; and any floors."""
        index = data.centered[len(data.ranks.order) + len(data.z) :]
        controls, is_floored = self._control_variables(basis, data, weight)
        p = basis.expand(controls, index, rank=data.rank)
        given = weight > 0
        standard, center, scale = standardize(data.x, given.astype(float))
        x, level = with_constant(standard), data.y.mean(where=given)
        to_units = jnp.diag(jnp.append(1.0, 1 / scale)).at[0, 1:].set(-center / scale)
        if self.form == "derivative":
            centered, identified = by_derivative(data.y - level, x, p, weight)
        else:
            centered, identified, at_limit = by_inversion(data.y - level, x, p, weight)
            is_floored |= at_limit
        net, shift = to_units @ centered, jnp.zeros((len(x), 1)).at[0].set(level)
        expected = net + shift
        if self.second_moments:
            products, enough = second_moments(data.y - level, x, p, weight)
            products = jnp.einsum("ia,abn,jb->ijn", to_units, products, to_units)
            products += expected[:, None] * expected - net[:, None] * net
            expected = jnp.vstack([expected, products[np.triu_indices(len(x))]])
            identified &= enough
        # Instruments that are constant within the period would leave a well-conditioned fit.
        prices = standardize(data.z, given.astype(float))[0]
        identified &= whitener(cross(prices, prices * given))[1] >= len(data.x)
        return expected, (identified, is_floored)

    def _subsample(
        self, panel: Panel, basis: Basis, whole: _Fit, key: PRNGKeyArray
    ) -> tuple[Array, Array, Array]:
        """Covariance, limits and failures: root-n, with a finite-population correction."""
        firms, average = len(panel.output), whole.average
        size = min(math.ceil(firms**self.subsample_power), firms - 1)

        def refit(key: PRNGKeyArray) -> tuple[Array, Array]:
            chosen = jax.random.permutation(key, firms)[:size]
            some = jax.tree.map(lambda column: column[chosen], panel)
            fit = self._fit(some, basis, "subsample", whole.size)
            return fit.average, (fit.status == Status.OK) & jnp.isfinite(fit.average).all()

        points, succeeded = jax.lax.map(refit, jax.random.split(key, self.subsamples))
        errors = math.sqrt(size / (firms - size)) * (points - average).T
        tails = quantiles(errors, succeeded, jnp.array([1 + self.level, 1 - self.level]) / 2)
        return covariance_of(errors.T, succeeded), average[:, None] - tails, (~succeeded).sum()

    def _source_of_errors(self) -> str:
        if self.subsamples:
            return f"Standard errors from {self.subsamples} subsamples of firms."
        return "Standard errors are clustered by firm."

    def _why_too_few(self, data: Panel) -> str:
        seen = np.asarray(data.mask)
        firms = seen[seen.sum(axis=1) > 1].sum(axis=0)
        if not firms.any():
            return "Too few rows are usable: no firm is seen in two periods."
        thinnest = int(np.where(firms > 0, firms, np.inf).argmin())
        return (
            f"Each period needs {self._fewest_firms(data)} firms that are seen in another too, and "
            f"period {thinnest + 1} of {len(firms)} has {firms[thinnest]}. "
            "Leave it out with --where, or lower the degree."
        )


def _moment_names(names: list[str]) -> list[str]:
    return [
        f"square_{names[i]}" if i == j else f"product_{names[i]}_{names[j]}"
        for i, j in zip(*np.triu_indices(len(names)), strict=True)
    ]


def _strength(rows: Rows, weight: Array, instruments: Array) -> dict[str, Array]:
    """That of a linear first step within firms and periods, spread over the series' columns.

    Each column of each period fits some noise, and adds to the bias as a further instrument would.
    """
    z = rows.stack(map(rows.column, rows.panel.instruments.values()))
    columns = jnp.concatenate([rows.stack(rows.inputs.values()), z, rows.controls])
    columns = without_period_means(columns, weight)
    columns -= (columns * weight).sum(axis=1, keepdims=True) / jnp.maximum(weight.sum(axis=0), 1)
    inputs = len(rows.inputs)
    columns, controls = jnp.split(columns, [inputs + len(z)])
    columns = partial_out(columns, controls, weight) if len(controls) else columns
    linear = linear_strength(columns[:inputs], columns[inputs:], weight, inputs)
    share = (len(z) - inputs + 1) / instruments
    return strength.diagnostics(linear["instrument_strength"] * share)
