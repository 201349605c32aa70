"""Hu, Huang and Sasaki, section 4.2: how the inputs covary with productivity and its shock."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators._panel import now
from mcsim.estimators.two_proxies._moments import Moments
from mcsim.numerics import two_step
from mcsim.numerics.linalg import combine, weighted_mean


def covariances(
    moments: Moments, fit: two_step.GmmFit, levels: Array, weight: Array
) -> tuple[Array, Array]:
    """Equations 21 and 22. Each is a just-identified further moment, so beta does not move."""
    share, later = weight / weight.sum(), now(levels)
    inputs = later[1:] - weighted_mean(later[1:], weight)

    def at(point: Array) -> tuple[Array, Array]:
        omega = later[0] - combine(moments.split(point).beta, later[1:])
        shocks = jnp.stack([omega, moments.residuals(point)[0]])
        products = ((shocks - weighted_mean(shocks, weight))[:, None] * inputs).reshape(
            -1, *weight.shape
        )
        values = weighted_mean(products, weight)
        return values.ravel(), ((products - values) * share).sum(axis=1)

    jacobian, direct = jax.jacfwd(at, has_aux=True)(fit.point)
    return at(fit.point)[0], direct + jacobian @ fit.influence
