"""Ackerberg, Hahn and Pan, sections 3 and 4.1.

Inputs are chosen before u_t is known, so given the lags v of output and the inputs, they are
independent of it (Theorem 1). The paper gives no estimator of the law of y given (x, v). Ours is

    xi = h(x, y, v) ~ N(0, 1),   with h a polynomial that rises in y,

by maximum likelihood. Unlike the sieve MLE, it does not tie the lags to one productivity. A row's
elasticities are -h_x / h_y (Theorem 2), and the rank of its productivity is the mean over v of
the normal distribution function at h(x, y, v) (equation 3).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from mcsim.estimators._panel import (
    PanelEstimator,
    PanelFit,
    Rows,
    elasticity_names,
    lags,
    refuse_controls,
    runs,
)
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.coercion import Count
from mcsim.numerics import bases, solvers
from mcsim.numerics.elementary import log
from mcsim.numerics.linalg import combine, cross, invert_gram, standardize
from mcsim.numerics.regression import partial_out, regress

_AVERAGED_ROWS = 200


class SieveControlFunction(PanelEstimator):
    """Elasticities of a nonseparable production function, with the lags as a control function.

    Attributes:
        degree: The degree of h.
        markov_order: The lags in the control function.
    """

    degree: Count = 2
    markov_order: Count = 1

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, periods=1 + self.markov_order)
        refuse_controls(panel, "Deflate the data instead.")
        rows = Rows(panel)
        weight, inputs = runs(rows.weight, self.markov_order), len(rows.inputs)
        dated = lags(rows.stack([rows.y, *rows.inputs.values()]), self.markov_order)
        variables, _, scale = standardize(jnp.concatenate(dated), weight)
        variables, powers = variables * weight, bases.exponents(len(variables), self.degree)
        if weight.size <= len(powers):
            raise DataError(f"its {len(powers)} coefficients need more than {weight.size} rows.")
        share, basis = weight / weight.sum(), bases.monomials(variables, powers)
        # Each derivative of h is a combination of the monomials of a lower degree.
        lower = bases.exponents(len(variables), self.degree - 1)
        orders = np.eye(len(variables), dtype=int)[: 1 + inputs]
        to_slopes, small = bases.differentiated(powers, orders, lower), basis[: len(lower)]
        gram, rising = cross(basis, basis * share), to_slopes[0]

        def rise(point: Array) -> Array:
            return jnp.where(weight > 0, combine(point @ rising, small), 1.0)

        def local(point: Array) -> solvers.Local:
            slope = rise(point)
            return (
                point @ gram @ point / 2 - (share * log(slope)).sum(),
                gram @ point - rising @ cross(small, (share / slope)[None])[:, 0],
                gram + rising @ cross(small, small * (share / slope**2)) @ rising.T,
            )

        def elasticities(point: Array) -> Array:
            each = -combine(point @ to_slopes[1:], small) / rise(point)
            each *= (scale[0] / scale[1 : 1 + inputs])[:, None, None]
            return jnp.concatenate([each, each.sum(axis=0, keepdims=True)])

        start, collinear = _linear_start(variables, weight, len(powers))
        solution = solvers.minimize(local, start)
        point, (inverse, flat) = solution.point, invert_gram(solution.hessian)
        scores = (basis * (share * combine(point, basis))).sum(axis=1)
        scores -= rising @ (small * (share / rise(point))).sum(axis=1)
        by_row = elasticities(point)
        means = (by_row * share).sum(axis=(1, 2))
        jacobian = jax.jacrev(lambda point: (elasticities(point) * share).sum(axis=(1, 2)))(point)
        sampling = ((by_row - means[:, None, None]) * share).sum(axis=1)
        names = [*(f"f_{name}{'_input' * (name == 'u')}" for name in rows.inputs), "rts"]
        fitted = dict(zip(names, by_row, strict=True))
        fitted["productivity_rank"] = _ranks(point, powers, variables, weight, 1 + inputs)
        first = (self.markov_order, 0), (0, 0)
        left = partial_out(variables[1 : 1 + inputs], variables[1 + inputs :], weight)
        return PanelFit(
            [*elasticity_names(rows.inputs), "rts"],
            means,
            sampling - jacobian @ inverse @ scores,
            Status.of(singular=collinear | flat, not_converged=~solution.converged),
            weight.sum(),
            {"steps": solution.steps, "free_variance": (left**2 * share).sum(axis=(1, 2)).min()},
            fitted={
                name: jnp.pad(jnp.where(weight > 0, x, jnp.nan), first, constant_values=jnp.nan)
                for name, x in fitted.items()
            },
            fitted_mask=jnp.pad(weight > 0, first),
        )


def _linear_start(variables: Array, weight: Array, terms: int) -> tuple[Array, Array]:
    """The standardised residual of output's regression on all else."""
    fit = regress(variables[0], variables[1:], weight=weight)
    spread = jnp.sqrt((fit.residual**2 * weight).sum() / weight.sum())
    linear = jnp.insert(-fit.coefficients, 1, 1.0) / spread
    return jnp.pad(linear, (0, terms - len(linear))), fit.singular


def _ranks(
    point: Array, powers: np.ndarray, variables: Array, weight: Array, current: int
) -> Array:
    """Equation 3. The mean is over rows that are evenly spaced in what their lags predict."""
    variables, kept = variables.reshape(len(variables), -1), weight.ravel() > 0
    alone = ~powers[:, :current].any(axis=1)
    predicted = bases.evaluate(point[alone], list(variables), powers[alone])
    order = jnp.argsort(jnp.where(kept, predicted, jnp.inf))
    spaced = (np.arange(_AVERAGED_ROWS) + 0.5) / _AVERAGED_ROWS * kept.sum()
    controls = variables[current:, order[spaced.astype(int)]]
    own = bases.monomials(variables[:current], powers[:, :current])

    def add(total: Array, coefficients: Array) -> tuple[Array, None]:
        return total + ndtr(coefficients @ own), None

    by_control = point * bases.monomials(controls, powers[:, current:]).T
    total = jax.lax.scan(add, jnp.zeros(len(kept)), by_control)[0]
    return total.reshape(weight.shape) / _AVERAGED_ROWS
