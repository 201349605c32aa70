"""Gandhi, Navarro and Rivers (2020): gross output, from a flexible input's share of revenue.

    y = f(x, m) + omega + e,   log share = log(E[exp e] df/dm) - e

1. Fit the log share by the log of a polynomial. That gives e, and the elasticity of m.
2. Integrate the elasticity over m. What is left of y - e is omega plus a polynomial in x.
3. Find that polynomial from the innovation in omega, which is unrelated to its terms.

Firms must take the prices of output and of m as given.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators import _minima
from mcsim.estimators._degrees import CUBIC, degree_for
from mcsim.estimators._panel import (
    Column,
    PanelEstimator,
    PanelFit,
    Rows,
    counted,
    elasticity_names,
    lag,
    now,
)
from mcsim.estimators.one_proxy._polynomial_stage import (
    Equations,
    PolynomialStage,
    Second,
    with_errors,
)
from mcsim.model import Panel, Status, require
from mcsim.model.data import flexible_input
from mcsim.model.settings.coercion import Count
from mcsim.numerics import bases, solvers
from mcsim.numerics.elementary import log
from mcsim.numerics.linalg import combine, cross, invert_gram, standardize, weighted_mean
from mcsim.numerics.regression import regress

_SHARES_OF_OLS = (1.0, 0.5, 0.0)  # of the coefficients of step 3, at the starts

First = tuple[Array, Array]  # the polynomial of step 1, and the mean of exp(e)


class GandhiNavarroRivers(PanelEstimator):
    """A nonparametric gross-output technology, with its average elasticities.

    Attributes:
        degree: That of the polynomials of steps 1 and 2; by default 3, and 4 from 50,000 firms.
        law_degree: The same for the law of motion.
        flexible: The input whose share the panel has; by default the free input that is also the
            proxy, or the only free one. Any other free input is instrumented by its lag.
    """

    degree: Count | None = None
    law_degree: Count | None = None
    flexible: str | None = None

    _models_share = True

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "free", "state", "share", periods=2)
        rows = Rows(panel, weighted=True)
        advice = "it cannot tell whose share is given. Set flexible to that input."
        names = list(rows.inputs)
        at = names.index(flexible_input(rows.free, rows.proxy, self.flexible, advice))
        x, _, scale = standardize(rows.stack(rows.inputs.values()), rows.weight)
        degree, law_degree = (
            degree_for(len(panel.output), each, CUBIC) for each in (self.degree, self.law_degree)
        )
        technology = _Technology(rows, x * (rows.weight > 0), scale, at, degree)
        shares = technology.fit_shares()
        first = shares.point, (jnp.exp(technology.noise(shares.point)) * technology.share).sum()
        net, terms = technology.net_output(first), technology.terms(x)
        known = jnp.concatenate([lag(x[: len(rows.free)]), now(x[len(rows.free) :])])
        stage = PolynomialStage(rows, net, terms, technology.terms(known), law_degree)

        def averages(alpha: Array) -> Array:
            return weighted_mean(technology.elasticities(first, alpha), rows.weight).ravel()

        ols = regress(net, jnp.concatenate([terms, rows.controls]), weight=rows.weight)
        starts = np.array(_SHARES_OF_OLS)[:, None] * ols.coefficients[1 : 1 + len(terms)]
        minima, statistics = stage.search(starts, averages)
        best = minima.take(0)
        second, of_second = stage.solution(best.point)

        def equations(point: tuple[First, Second]) -> Equations:
            return [
                *technology.equations(point[0]),
                *of_second(technology.net_output(point[0]), point[1]),
            ]

        values, influence = with_errors(
            (first, second),
            equations,
            lambda point: technology.elasticities(point[0], point[1].alpha),
            lambda point: stage.control_effects(point[1]),
            rows.weight,
        )
        rootless, by_row = stage.rootless(best), technology.elasticities(first, best.point)
        flat = invert_gram(shares.hessian)[1] | (
            invert_gram(best.hessian)[1] & best.converged & ~rootless
        )
        return PanelFit(
            elasticity_names([*names, *panel.controls]),
            values,
            jnp.where(rootless, jnp.nan, influence),
            Status.of(
                too_few_observations=counted(stage.pairs) <= len(shares.point) + law_degree,
                singular=flat | ols.singular,
                not_converged=~(shares.converged & best.converged),
            ),
            counted(rows.weight),
            {
                "pairs": counted(stage.pairs),
                "share_sum_of_squares": shares.value * rows.weight.sum(),
                "roots": stage.roots(minima),
                "persistence": stage.persistence(best.point),
                "admissible": _minima.is_admissible(values[: len(names)]),
                **_minima.rivals(
                    minima, statistics, elasticity_names(names), jax.lax.map(averages, minima.point)
                ),
                **stage.strength(best.point, len(names) - 1),
            },
            fitted={
                "productivity": stage.productivity(net, second),
                "noise": technology.noise(shares.point),
                **{f"f_{name}": each for name, each in zip(names, by_row, strict=True)},
            },
        )


class _Technology:
    """Steps 1 and 2, in standardised inputs. `at` is the place of m among them."""

    def __init__(self, rows: Rows, x: Array, scale: Array, at: int, degree: int) -> None:
        assert rows.panel.share is not None
        self._y, self._log_share = rows.y, rows.column(rows.panel.share)
        self.share = rows.weight / rows.weight.sum()
        self._scale, self._at, self._m = scale, at, x[at]
        self._powers = bases.exponents(len(x), degree)
        self._basis = bases.monomials(x, self._powers)
        self._without_m = self._powers[1:][self._powers[1:, at] == 0]

    def terms(self, x: Array) -> Array:
        """Those of the polynomial of step 3."""
        return bases.monomials(x, self._without_m)

    def _level(self, coefficients: Array) -> Column:
        return jnp.where(self.share > 0, combine(coefficients, self._basis), 1.0)

    def noise(self, coefficients: Array) -> Column:
        """It is NaN where the polynomial is negative."""
        return log(self._level(coefficients)) - self._log_share

    def fit_shares(self) -> solvers.Searched:
        """Step 1, from a constant."""

        def model(coefficients: Array) -> solvers.Local:
            noise, slopes = self.noise(coefficients), self._basis / self._level(coefficients)
            weighted = 2 * slopes * self.share
            gradient = cross(weighted, noise[None])[:, 0]
            return (noise**2 * self.share).sum(), gradient, cross(slopes * (1 - noise), weighted)

        constant = jnp.exp((self._log_share * self.share).sum())
        return solvers.minimize(model, constant * jnp.eye(len(self._basis))[0], max_steps=500)

    def equations(self, first: First) -> Equations:
        """Those that step 1 solves."""
        noise = self.noise(first[0])
        slopes = self._basis * (self.share / self._level(first[0]))
        return [(slopes, noise), (self.share[None], jnp.exp(noise) - first[1])]

    def _integral(self, first: First) -> Array:
        """The coefficients of the integral over m, divided by m."""
        return first[0] / first[1] / (self._powers[:, self._at] + 1) * self._scale[self._at]

    def net_output(self, first: First) -> Column:
        """Step 2."""
        return (
            self._y - self.noise(first[0]) - self._m * combine(self._integral(first), self._basis)
        )

    def elasticities(self, first: First, alpha: Array) -> Array:
        """Of each input, by row."""
        orders = np.eye(len(self._scale), dtype=int)
        integrated = self._powers + orders[self._at]
        slopes = self._integral(first) @ bases.differentiated(integrated, orders, self._powers)
        slopes += alpha @ bases.differentiated(self._without_m, orders, self._powers)
        return combine(slopes / self._scale[:, None], self._basis)
