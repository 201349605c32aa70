"""Ackerberg, Hahn and Pan, Tables 1 and 2 and Figures 3 and 4: productivity at fixed inputs.

Each needs the output y that a given productivity would make at inputs x, from Phi(x, y) = u.
Productivity is net of any trend, which is held at its mean.

The noise in the coefficients adds to the spread of the fitted elasticities. At actual inputs it
enters through every term of Phi, and can be as large as the spread itself. So each variance is
net of the mean variance of a row's error.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators._panel import Column, Rows
from mcsim.estimators.nonseparable._technology import Inverse
from mcsim.numerics.sorting import quantiles

PERCENTILES = tuple(range(10, 100, 10))
_NEWTON_STEPS = 12


def _elasticities(inverse: Inverse, inputs: Array, u: Array, start: Array) -> tuple[Array, Array]:
    """At these inputs and each productivity; and where an output on a rising branch attains it."""
    fixed = [jnp.broadcast_to(x, u.shape) for x in inputs]

    def slopes(y: Array) -> list[Array]:
        return jax.grad(lambda point: inverse(point).sum())([*fixed, y])

    def step(_: Any, y: Array) -> Array:
        return y - (inverse([*fixed, y]) - u) / slopes(y)[-1]

    # A last step from the solution has its derivative, which the others then need not carry.
    y = jax.lax.fori_loop(0, _NEWTON_STEPS, step, jnp.broadcast_to(start, u.shape))
    y = step(0, jax.lax.stop_gradient(y))
    *of_inputs, of_output = slopes(y)
    solved = (jnp.abs(inverse([*fixed, y]) - u) < 1e-8) & (of_output > 0)
    return -jnp.stack(of_inputs) / of_output, solved


def _spread(
    names: Sequence[str],
    elasticities: Callable[[Array], tuple[Array, Array]],
    estimate: tuple[Array, Array],
    place: str,
) -> tuple[dict[str, Array], Array]:
    """The statistics of a function of the coefficients, over the rows that it keeps; and those."""
    coefficients, influence = estimate
    values, along, kept = jax.linearize(elasticities, coefficients, has_aux=True)
    sizes, directions = jnp.linalg.eigh(jnp.nan_to_num(influence @ influence.T))
    errors = (directions * jnp.sqrt(jnp.maximum(sizes, 0))).T
    noise = jax.lax.map(lambda error: along(error).var(axis=1, where=kept), errors).sum(axis=0)
    mean = values.mean(axis=1, where=kept)
    sd = jnp.sqrt(jnp.maximum(values.var(axis=1, where=kept) - noise, 0))
    return {
        f"{statistic}_{name}_at_{place}": value
        for statistic, each in {"mean": mean, "sd": sd, "cv": sd / mean}.items()
        for name, value in zip(names, each, strict=True)
    }, kept


def counterfactuals(
    phi: Callable[[Array, Sequence[Column]], Column],
    estimate: tuple[Array, Array],
    rows: Rows,
    drift: Column,
) -> tuple[dict[str, Array], Array]:
    """The objects by name, and the rows whose productivity no output attains at fixed inputs.

    Args:
        phi: From its coefficients, the inputs and output, to productivity plus the drift.
        estimate: Those coefficients, and each firm's part of their error.
    """
    names, kept = list(rows.inputs), rows.weight.ravel() > 0
    x, y = jnp.stack([each.ravel() for each in rows.inputs.values()]), rows.y.ravel()
    drift, start = drift.ravel() - drift.ravel().mean(where=kept), y.mean(where=kept)

    def at_inputs(inputs: Array, coefficients: Array) -> tuple[Array, Array]:
        inverse = functools.partial(phi, coefficients)
        values, solved = _elasticities(
            inverse, inputs, inverse([*x, y]) - drift, y if inputs.ndim > 1 else start
        )
        return values, kept & solved

    places = {
        "mean": x.mean(axis=1, where=kept),
        "median": quantiles(x, kept, np.array([0.5]))[:, 0],
    }
    objects: dict[str, Array] = {}
    unattained = jnp.zeros_like(kept)
    for place, inputs in (places | {"actual": x}).items():
        found, used = _spread(names, functools.partial(at_inputs, inputs), estimate, place)
        objects, unattained = objects | found, unattained | (kept & ~used)
    if len(names) == 2:
        first, last = (objects[f"mean_{name}_at_actual"] for name in names)
        inverse = functools.partial(phi, estimate[0])
        levels = quantiles(inverse([*x, y]) - drift, kept, np.array(PERCENTILES) / 100)
        slopes, solved = _elasticities(inverse, places["median"], levels, start)
        # A marginal product is the elasticity times output over the input.
        mrts = slopes[1] / slopes[0] * jnp.exp(places["median"][0] - places["median"][1])
        mrts = jnp.where(solved, mrts, jnp.nan)
        objects["capital_intensity"] = last / first
        objects |= {f"mrts_p{p}": each for p, each in zip(PERCENTILES, mrts, strict=True)}
        rises = zip(PERCENTILES[1:], mrts[1:] - mrts[0], strict=True)
        objects |= {f"mrts_rise_p{p}": each for p, each in rises}
    return objects, unattained.sum()
