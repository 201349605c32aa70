"""The variables of a cross-section, in which NaN marks what was not recorded."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.model import CrossSection
from mcsim.numerics.regression import regress


def stack_columns(columns: Iterable[Array], shape: tuple[int, ...] = (1, 1)) -> Array:
    """Variables on a first axis, as narrow as they allow, with zeros for what is missing."""
    columns = [jnp.where(jnp.isnan(column), 0.0, column) for column in columns]
    shape = jnp.broadcast_shapes(shape, *(column.shape for column in columns))
    return jnp.array([jnp.broadcast_to(column, shape) for column in columns]).reshape(-1, *shape)


def complete(data: CrossSection, columns: Iterable[Array]) -> Array:
    """The firms that have an output, a weight and all of these variables."""
    present = ~jnp.isnan(data.output)
    if data.weights is not None:
        present &= data.weights > 0
    for column in columns:
        present &= ~jnp.isnan(column)
    return present


def weight_of(data: CrossSection, firms: Array) -> Array:
    """The sampling weights of these firms, scaled to add up to their number. Others have zero."""
    if data.weights is None:
        return firms.astype(float)
    weight = jnp.where(firms, data.weights, 0.0)
    return weight * firms.sum() / jnp.where(firms.any(), weight.sum(), 1.0)


def with_controls(data: CrossSection, inputs: Array) -> Array:
    """The regressors of the linear model."""
    return jnp.concatenate([inputs, stack_columns(data.controls.values(), data.output.shape)])


def linear_names(data: CrossSection) -> list[str]:
    """The intercept, the elasticities, and the controls' coefficients."""
    alphas = [f"alpha_{index}" for index in range(1 + len(data.inputs))]
    return [*alphas, *(f"beta_{name}" for name in data.controls)]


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


def wages_from_shifters(data: CrossSection) -> list[Array]:
    """As in appendix C of the paper: a firm keeps its own wage, and latent ones are predicted."""
    wages = list(data.wages.values())
    if not data.shifters:
        return wages
    return [jnp.where(jnp.isnan(wage), _predicted(data, wage), wage) for wage in wages]


def wages_from_markets(data: CrossSection) -> list[Array]:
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
