"""Appendix C of Bang, Gao, Postlewaite and Sieg: wages that are latent with their input."""

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators.latent_inputs._columns import complete, stack_columns
from mcsim.model import CrossSection
from mcsim.numerics.regression import regress


def _predicted(data: CrossSection, wage: Array) -> Array:
    """A wage's regression on the demand shifters."""
    shifters = stack_columns(data.shifters.values(), data.output.shape)
    known = complete(data, [wage, *data.shifters.values()])
    target = jnp.where(known, wage, 0.0)
    fit = regress(target, shifters, weight=known)
    predictable = complete(data, data.shifters.values()) & ~fit.singular
    return jnp.where(predictable, target - fit.residual, jnp.nan)


def _market_mean(data: CrossSection, values: Array) -> Array:
    values = jnp.where(complete(data, [values]), values, jnp.nan)
    return jnp.nanmean(values, axis=1, keepdims=True)


def from_shifters(data: CrossSection) -> list[Array]:
    """As in the paper: a firm keeps its own wage, and the others are predicted."""
    wages = list(data.wages.values())
    if not data.shifters:
        return wages
    return [jnp.where(jnp.isnan(wage), _predicted(data, wage), wage) for wage in wages]


def from_markets(data: CrossSection) -> list[Array]:
    """The means of a market that reports every wage; in any other, predictions of all of them.

    A firm's own wage beside a predicted one is no valid instrument if their shocks are correlated.
    """
    wages = list(data.wages.values())
    if not data.shifters:
        return [
            wage
            if wage.shape[1] == 1
            else jnp.where(jnp.isnan(wage), _market_mean(data, wage), wage)
            for wage in wages
        ]
    means = [_market_mean(data, wage) for wage in wages]
    reported = jnp.isfinite(jnp.stack(means)).all(axis=0)
    return [
        jnp.where(reported, mean, _market_mean(data, _predicted(data, wage)))
        for mean, wage in zip(means, wages, strict=True)
    ]
