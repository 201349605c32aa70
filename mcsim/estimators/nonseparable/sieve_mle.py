"""Ackerberg, Hahn and Pan, section 7.1 and appendix D.

Output is y = f(x, u), increasing in a Markov process u, and all inputs are chosen before u_t is
known. Polynomials stand in for the inverse u = Phi(x, y) and for the innovation h(u_t, u_{t-1}),
and the partial likelihood (13) is maximised. Errors treat the polynomials as the model (section
8.2).
"""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators._floors import floored
from mcsim.estimators._panel import (
    Column,
    PanelEstimator,
    PanelFit,
    Rows,
    lags,
    refuse_controls,
    runs,
)
from mcsim.estimators.nonseparable import _technology
from mcsim.estimators.nonseparable._counterfactuals import counterfactuals
from mcsim.estimators.nonseparable._growth import Growth, restricted
from mcsim.estimators.nonseparable._inverse_likelihood import InverseLikelihood
from mcsim.estimators.nonseparable._longer_memory import LongerMemory
from mcsim.estimators.nonseparable._slopes import FLOOR
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.settings.coercion import Count, CountOrZero
from mcsim.numerics import bases, solvers
from mcsim.numerics.linalg import combine, invert_gram, join, standardize
from mcsim.numerics.regression import regress

_PAIRS_FOR_PHI, _PAIRS_FOR_H = (100_000,), (50_000, 500_000)


class SieveMle(PanelEstimator):
    """Partial maximum likelihood for a production function in which productivity is not additive.

    It reports average elasticities, returns to scale and, for two inputs, the elasticity of
    substitution and the bias of technical change. The search starts from a translog fitted by OLS
    and keeps Phi increasing on the rows of the likelihood (both our choice).

    Attributes:
        degree: The degree of Phi. It has every monomial that involves an input (our choice). By
            default it is the paper's 3, and 4 from 100,000 pairs of periods.
        law_degree: The degree of h. By default it is the paper's 2, then 3 from 50,000 pairs and
            4 from 500,000.
        trend_degree: The degree of an additive time trend in Phi.
        normalize_at: The inputs at which Phi(x, y) = y. The paper takes zero, which suits only
            data that are centred there.
        max_steps: The limit of the Newton search.
        markov_order: The lags of productivity in its law of motion.
        counterfactuals: Also report the objects of the paper's Tables 1 and 2 and Figures 3 and 4.
            As there, they have errors only from a `bootstrap`. The ratios need two inputs, and are
            of the last over the first, so name capital last.
    """

    degree: Count | None = None
    law_degree: Count | None = None
    trend_degree: CountOrZero = 0
    normalize_at: Literal["mean", "zero"] = "mean"
    max_steps: Count = 100
    markov_order: Count = 1
    counterfactuals: bool = False

    def powers(self, inputs: int, degree: int) -> np.ndarray:
        """The exponents of the inputs and of output in each term of Phi."""
        powers = bases.exponents(inputs + 1, degree)
        # h absorbs the location and scale of u, and nearly any other function of y alone.
        return powers[powers[:, :-1].sum(axis=1) > 0]

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, periods=1 + self.markov_order)
        refuse_controls(panel, "For time effects, set trend_degree.")
        rows = Rows(panel)
        names, pairs = list(rows.inputs), runs(rows.weight, self.markov_order)
        of_phi = Growth(self.degree, 3, _PAIRS_FOR_PHI)
        of_law = Growth(self.law_degree, 2, _PAIRS_FOR_H)
        powers = self.powers(len(names), of_phi.highest(pairs.size))
        law_degree = of_law.highest(pairs.size)
        law_powers = bases.exponents(1 + self.markov_order, law_degree)
        is_free = jnp.concatenate(
            [
                powers.sum(axis=1) <= of_phi.used(pairs.sum()),
                jnp.ones(self.trend_degree, bool),
                law_powers.sum(axis=1) <= of_law.used(pairs.sum()),
            ]
        )
        parameters = len(is_free)
        if pairs.size <= parameters:
            raise DataError(
                f"its {parameters} coefficients need more than {pairs.size} pairs of periods."
            )
        if self.trend_degree >= len(pairs) and self.trend_degree:
            raise DataError(
                f"a trend of degree {self.trend_degree} needs "
                f"{self.trend_degree + self.markov_order + 1} periods."
            )
        at = [*rows.inputs.values(), rows.y]
        _, center, scale = standardize(rows.stack(at), rows.weight)
        origin = center.at[:-1].set(0.0) if self.normalize_at == "zero" else center
        time = jnp.broadcast_to(jnp.linspace(-1, 1, len(rows.y))[:, None], rows.y.shape)
        trend = rows.stack(time**power for power in range(1, self.trend_degree + 1))

        def scaled(point: Sequence[Column]) -> list[Column]:
            return [(x - origin[j]) * (1 / scale[j]) * rows.weight for j, x in enumerate(point)]

        def basis_at(point: Sequence[Column]) -> Array:
            return join(bases.monomials(scaled(point), powers), trend)

        basis, slopes = jax.jvp(
            lambda y: basis_at([*at[:-1], y]), (rows.y,), (jnp.ones_like(rows.y),)
        )
        y = (rows.y - center[-1]) * rows.weight
        kind = InverseLikelihood if self.markov_order == 1 else LongerMemory
        start, collinear = self._start(y, basis, powers, rows.weight, len(law_powers))
        floor = FLOOR * start[len(basis) + 1]
        likelihood = kind(y, basis, slopes, pairs, law_degree, floor)
        solution = solvers.minimize(
            restricted(likelihood.local, is_free), start, max_steps=self.max_steps
        )
        inverse_hessian, flat = invert_gram(solution.hessian)
        beta, observed = solution.point[: len(basis)], rows.weight > 0

        of_beta = -(inverse_hessian * is_free)[: len(basis)] @ likelihood.scores(solution.point)
        inverse = _technology.PolynomialInverse(names, powers, scaled(at), scale, observed)
        values, influence, objects = inverse.at(beta[: len(powers)], of_beta[: len(powers)])
        regular = _technology.admissible(objects, observed)
        u = lags(y + combine(beta, basis), self.markov_order)
        is_flat = _slope_of_h(solution.point[len(basis) :], u, law_powers) < floor
        fitted = {"productivity": rows.y + combine(beta[: len(powers)], basis[: len(powers)])}
        if self.trend_degree:
            drift = -combine(beta[len(powers) :], trend)
            fitted["period_effect"] = drift - drift[:1]
        fit = PanelFit(
            _technology.parameter_names(names),
            values,
            influence,
            Status.of(
                singular=collinear | (flat & solution.converged), not_converged=~solution.converged
            ),
            pairs.sum(),
            {
                "steps": solution.steps,
                **floored(floored_slopes=is_flat.mean(where=pairs > 0, dtype=float)),
                "law_degree": of_law.used(pairs.sum()),
                **_technology.identification(influence[: len(names)]),
                "monotone_share": (objects["f_u"] > 0).mean(where=observed, dtype=float),
                "admissible_rows": regular.sum(),
            },
            fitted=fitted | objects,
            fitted_mask=regular,
        )

        def phi(coefficients: Array, point: Sequence[Column]) -> Column:
            """Without the trend."""
            standard = [(x - origin[j]) / scale[j] for j, x in enumerate(point)]
            return point[-1] + bases.evaluate(coefficients, standard, powers)

        if not self.counterfactuals:
            return fit
        drift = jnp.zeros_like(rows.y) - combine(beta[len(powers) :], trend)
        estimate = beta[: len(powers)], of_beta[: len(powers)]
        objects, unattained = counterfactuals(phi, estimate, rows, drift)
        return dataclasses.replace(
            fit,
            names=[*fit.names, *objects],
            point=jnp.append(fit.point, jnp.array(list(objects.values()))),
            influence=jnp.pad(fit.influence, ((0, len(objects)), (0, 0)), constant_values=jnp.nan),
            diagnostics={**fit.diagnostics, "unattained_rows": unattained},
        )

    def _start(
        self, y: Column, basis: Array, powers: np.ndarray, weight: Column, law_terms: int
    ) -> tuple[Array, Array]:
        """A Hicks-neutral translog by OLS with a linear law, which is always feasible."""
        translog = np.append(
            (powers[:, -1] == 0) & (powers.sum(axis=1) <= 2), [True] * self.trend_degree
        )
        translog = np.flatnonzero(translog)
        fit = regress(y, basis[translog], weight=weight)
        later, *earlier = lags(fit.residual + fit.coefficients[0], self.markov_order)
        pairs = runs(weight, self.markov_order)
        law = regress(later, jnp.stack(earlier), weight=pairs)
        spread = jnp.sqrt((law.residual**2 * pairs).sum() / pairs.sum())
        linear = jnp.insert(-law.coefficients, 1, 1.0) / spread
        beta = jnp.zeros(len(basis)).at[translog].set(-fit.coefficients[1:])
        return jnp.concatenate([beta, linear, jnp.zeros(law_terms - len(linear))]), fit.singular


def _slope_of_h(law: Array, u: Sequence[Array], powers: np.ndarray) -> Array:
    """In this period's productivity, which `u` has before its lags."""
    return jax.grad(lambda later: bases.evaluate(law, [later, *u[1:]], powers).sum())(u[0])
