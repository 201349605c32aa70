"""How often a safeguard has replaced a fitted value. If often, the fit rests on the safeguard."""

import jax.numpy as jnp
from jaxtyping import Array

_OFTEN = 0.25


def floored(**shares: Array) -> dict[str, Array]:
    """The diagnostics: each share of the rows by name, and the flag."""
    return shares | {"often_floored": jnp.stack(list(shares.values())).max() > _OFTEN}
