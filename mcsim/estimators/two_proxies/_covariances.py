"""What follows from the two-proxy GMM by further just-identified moments, so beta does not move."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.estimators._panel import lag, now, paired
from mcsim.estimators.two_proxies._moments import Moments
from mcsim.numerics import two_step
from mcsim.numerics.linalg import combine, weighted_mean

WithInfluence = tuple[Float[Array, " values"], Float[Array, "values firms"]]


def _with_first_step(at: Callable[[Array], WithInfluence], fit: two_step.GmmFit) -> WithInfluence:
    jacobian, direct = jax.jacfwd(at, has_aux=True)(fit.point)
    return at(fit.point)[0], direct + jacobian @ fit.influence


def _mean(x: Array, weight: Array) -> WithInfluence:
    values = weighted_mean(x, weight)
    return values.ravel(), ((x - values) * weight / weight.sum()).sum(axis=1)


def _covariances(left: Array, right: Array, weight: Array) -> WithInfluence:
    left, right = (x - weighted_mean(x, weight) for x in (left, right))
    return _mean((left[:, None] * right).reshape(-1, *weight.shape), weight)


def _net(moments: Moments, point: Array, levels: Array) -> Array:
    return levels[0] - combine(moments.split(point).beta, levels[1:])


def covariances(
    moments: Moments, fit: two_step.GmmFit, levels: Array, weight: Array
) -> WithInfluence:
    """Equations 21 and 22: productivity and its innovation with each input of their period."""

    def at(point: Array) -> WithInfluence:
        shocks = jnp.stack([_net(moments, point, now(levels)), moments.residuals(point)[0]])
        return _covariances(shocks, now(levels[1:]), weight)

    return _with_first_step(at, fit)


def lagged_covariances(
    moments: Moments, fit: two_step.GmmFit, levels: Array, weight: Array
) -> WithInfluence:
    """Table 10: the same with each input of the next period. The innovation needs three periods."""

    def at(point: Array) -> WithInfluence:
        omega, xi = _net(moments, point, lag(levels)), lag(moments.residuals(point)[0])
        first = _covariances(omega[None], now(levels[1:]), weight)
        second = _covariances(xi[None], now(now(levels[1:])), paired(weight))
        return jnp.append(first[0], second[0]), jnp.concatenate([first[1], second[1]])

    return _with_first_step(at, fit)


def structural_law(
    moments: Moments, fit: two_step.GmmFit, levels: Array, weight: Array
) -> WithInfluence:
    """rho_1 = its reduced form + 3 var(eta) rho_3 (section 3), and that variance.

    The paper does not estimate it. The output equation's residual e holds -g(y~) where the model
    has the law at omega, so Cov(y~, e) = -E[eta g(y~)], which is -var(eta) E[g'(y~)] if the noise
    has the third and fourth moments of a normal.
    """

    def at(point: Array) -> WithInfluence:
        net, law = _net(moments, point, lag(levels)), moments.split(point).law
        slope = sum((power + 1) * rho * net**power for power, rho in enumerate(law))
        covariance, part = _covariances(net[None], moments.residuals(point)[0][None], weight)
        mean_slope, slope_part = _mean(jnp.asarray(slope)[None], weight)
        variance = -covariance / mean_slope
        cubic = law[2] if len(law) == 3 else 0.0
        influence = -(part + variance * slope_part) / mean_slope
        values = jnp.append(law[0] + 3 * variance * cubic, variance)
        return values, jnp.concatenate([3 * cubic * influence, influence])

    return _with_first_step(at, fit)
