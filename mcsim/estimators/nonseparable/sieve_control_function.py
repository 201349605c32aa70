"""Ackerberg, Hahn and Pan, sections 3 and 4.1.

Inputs are chosen before u_t is known, so given the lags v of output and the inputs, they are
independent of it (Theorem 1). The paper gives no estimator of the law of y given (x, v). Ours is

    xi = h(x, y, v) ~ N(0, 1),   with h a polynomial that rises in y,

by maximum likelihood. Unlike the sieve MLE, it does not tie the lags to one productivity. A row's
elasticities are -h_x / h_y (Theorem 2), and the rank of its productivity is the mean over v of
the normal distribution function at h(x, y, v) (equation 3).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from mcsim.estimators._floors import floored
from mcsim.estimators._panel import (
    PanelEstimator,
    PanelFit,
    Rows,
    elasticity_names,
    lags,
    refuse_controls,
    runs,
)
from mcsim.estimators.nonseparable._growth import Growth, restricted
from mcsim.estimators.nonseparable._slopes import FLOOR, soft_log
from mcsim.estimators.nonseparable._technology import identification, slope_name
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.settings.coercion import Count
from mcsim.numerics import bases, solvers
from mcsim.numerics.linalg import combine, cross, invert_gram, standardize
from mcsim.numerics.regression import partial_out, regress

_AVERAGED_ROWS = 200
_ROWS_A_TERM = {3: 500, 4: 2500}


class SieveControlFunction(PanelEstimator):
    """Elasticities of a nonseparable production function, with the lags as a control function.

    Attributes:
        degree: The degree of h. By default it is 2, or 3 with 500 rows for each of its terms, or 4
            with 2,500.
        markov_order: The lags in the control function.
    """

    degree: Count | None = None
    markov_order: Count = 1

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, periods=1 + self.markov_order)
        refuse_controls(panel, "Deflate the data instead.")
        rows = Rows(panel)
        weight, inputs = runs(rows.weight, self.markov_order), len(rows.inputs)
        dated = lags(rows.stack([rows.y, *rows.inputs.values()]), self.markov_order)
        variables, _, scale = standardize(jnp.concatenate(dated), weight)
        needs = (each * math.comb(len(variables) + d, d) for d, each in _ROWS_A_TERM.items())
        growth = Growth(self.degree, 2, tuple(needs))
        degree, used = growth.highest(weight.size), growth.used(weight.sum())
        variables, powers = variables * weight, bases.exponents(len(variables), degree)
        is_free = powers.sum(axis=1) <= used
        if weight.size <= len(powers):
            raise DataError(f"its {len(powers)} coefficients need more than {weight.size} rows.")
        share, basis = weight / weight.sum(), bases.monomials(variables, powers)
        # Each derivative of h is a combination of the monomials of a lower degree.
        lower = bases.exponents(len(variables), degree - 1)
        orders = np.eye(len(variables), dtype=int)[: 1 + inputs]
        to_slopes, small = bases.differentiated(powers, orders, lower), basis[: len(lower)]
        gram, rising = cross(basis, basis * share), to_slopes[0]

        start, collinear = _linear_start(variables, weight, len(powers))
        floor = FLOOR * start[1]

        def rise(point: Array) -> Array:
            return jnp.where(weight > 0, combine(point @ rising, small), start[1])

        def of_slopes(point: Array) -> tuple[Array, Array, Array]:
            """By row, the soft log of the slope and its two derivatives."""
            slope = rise(point)
            bounded = jnp.maximum(slope, floor)
            return soft_log(slope, floor), (2 - slope / bounded) / bounded, 1 / bounded**2

        def local(point: Array) -> solvers.Local:
            value, first, second = of_slopes(point)
            return (
                point @ gram @ point / 2 - (share * value).sum(),
                gram @ point - rising @ cross(small, (share * first)[None])[:, 0],
                gram + rising @ cross(small, small * (share * second)) @ rising.T,
            )

        def elasticities(point: Array) -> Array:
            """Where h is nearly flat in y, their ratio is noise, so it leans to the typical one."""
            slope, of_inputs = rise(point), -combine(point @ to_slopes[1:], small)
            typical = (of_inputs * share).sum(axis=(1, 2), keepdims=True) / (slope * share).sum()
            lacking = jnp.maximum(floor - slope, 0)
            each = (of_inputs + lacking * typical) / (slope + lacking)
            each *= (scale[0] / scale[1 : 1 + inputs])[:, None, None]
            return jnp.concatenate([each, each.sum(axis=0, keepdims=True)])

        solution = solvers.minimize(restricted(local, is_free), start)
        point, (inverse, flat) = solution.point, invert_gram(solution.hessian)
        scores = (basis * (share * combine(point, basis))).sum(axis=1)
        scores -= rising @ (small * (share * of_slopes(point)[1])).sum(axis=1)
        by_row = elasticities(point)
        means = (by_row * share).sum(axis=(1, 2))
        jacobian = jax.jacrev(lambda point: (elasticities(point) * share).sum(axis=(1, 2)))(point)
        sampling = ((by_row - means[:, None, None]) * share).sum(axis=1)
        names = [*map(slope_name, rows.inputs), "rts"]
        fitted = dict(zip(names, by_row, strict=True))
        fitted["productivity_rank"] = _ranks(point, powers, variables, weight, 1 + inputs)
        first = (self.markov_order, 0), (0, 0)
        left = partial_out(variables[1 : 1 + inputs], variables[1 + inputs :], weight)
        influence = sampling - (jacobian * is_free) @ inverse @ scores
        return PanelFit(
            [*elasticity_names(rows.inputs), "rts"],
            means,
            influence,
            Status.of(singular=collinear | flat, not_converged=~solution.converged),
            weight.sum(),
            {
                "steps": solution.steps,
                "degree": used,
                "free_variance": (left**2 * share).sum(axis=(1, 2)).min(),
                **floored(floored_slopes=((rise(point) < floor) * share).sum()),
                **identification(influence[:inputs]),
            },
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
