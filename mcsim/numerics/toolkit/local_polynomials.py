"""Local polynomial regression, at a point or on both sides of a cutoff."""

import numbers
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mcsim.model.errors import unknown
from mcsim.numerics.toolkit.fits import Fit, unless
from mcsim.numerics.toolkit.linear_models import Errors, ols

_KERNELS: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda distance: jnp.maximum(1 - distance, 0),
    "epanechnikov": lambda distance: jnp.maximum(1 - distance**2, 0),
    "uniform": lambda distance: unless(jnp.isnan(distance), distance <= 1),
    "gaussian": lambda distance: jnp.exp(-(distance**2) / 2),
}


def local_polynomial(
    y: ArrayLike,
    x: ArrayLike,
    *,
    bandwidth: ArrayLike,
    at: ArrayLike = 0.0,
    degree: int = 1,
    jump: bool = False,
    kernel: Literal["triangular", "epanechnikov", "uniform", "gaussian"] = "triangular",
    errors: Errors | None = None,
    cluster: ArrayLike | None = None,
    weight: ArrayLike | None = None,
) -> Fit:
    """Least squares on the powers of `x - at`, with the weights of a kernel.

    The first coefficient is the regression function at that point, and the second its slope. The
    errors leave out the bias of smoothing. With one degree more, they are those of Calonico,
    Cattaneo and Titiunik's (2014) robust interval, with one bandwidth for estimate and bias.

    Args:
        y: The outcome, of shape (n,).
        x: The running variable, of shape (n,).
        bandwidth: The half-width of the window, or the Gaussian kernel's standard deviation.
        at: The point or the cutoff. For several, use `jax.vmap`.
        degree: The highest power.
        jump: Fit a polynomial on each side, with `x >= at` on the right. The coefficients are the
            right one's less the left one's, and then the left one's. So the first is the jump.
        kernel: The shape of the weights.
        errors: As in `ols`, but `HC3` by default. So are `cluster` and `weight`.
    """
    x = jnp.asarray(x, float)
    if x.shape != jnp.shape(jnp.asarray(y)) or x.ndim != 1:
        raise ValueError(f"y and x need one shape (n,), and x has shape {x.shape}")
    if kernel not in _KERNELS:
        raise ValueError(unknown("kernel", kernel, _KERNELS))
    if not isinstance(degree, numbers.Integral) or degree < 0:
        raise ValueError(f"degree must be a Python integer, zero or more, not {degree!r}")
    if jnp.ndim(at) or jnp.ndim(bandwidth):
        raise ValueError("at and bandwidth must be one number each. For several, use jax.vmap")
    if isinstance(bandwidth, numbers.Real) and not bandwidth > 0:
        raise ValueError(f"bandwidth must be positive, not {bandwidth}")
    offset, width = x - at, jnp.asarray(bandwidth, float)
    weights = _KERNELS[kernel](jnp.abs(offset) / unless(width <= 0, width))
    if weight is not None:
        weights = jnp.where(jnp.asarray(weight) == 0, 0.0, weights * jnp.asarray(weight))
    powers = [offset**power for power in range(degree + 1)]
    if jump:
        powers = [*(each * (offset >= 0) for each in powers), *powers]
    errors = errors or ("HC3" if cluster is None else "cluster")
    return ols(y, jnp.column_stack(powers), errors=errors, cluster=cluster, weight=weights)
