"""Ackerberg, Hahn and Pan, Tables 1 and 2 and Figures 3 and 4: productivity at fixed inputs.

Each needs the output y that a given productivity would make at inputs x, from Phi(x, y) = u.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators._panel import Column
from mcsim.estimators.nonseparable._technology import Inverse
from mcsim.numerics.sorting import quantiles

PERCENTILES = tuple(range(10, 100, 10))
_NEWTON_STEPS = 12


def _elasticities(inverse: Inverse, inputs: Array, u: Array, start: Array) -> tuple[Array, Array]:
    """At these inputs and each productivity; and where an output on a rising branch attains it."""
    fixed = [jnp.full_like(u, x) for x in inputs]

    def slopes(y: Array) -> list[Array]:
        return jax.grad(lambda point: inverse(point).sum())([*fixed, y])

    def step(_: Array, y: Array) -> Array:
        return y - (inverse([*fixed, y]) - u) / slopes(y)[-1]

    y = jax.lax.fori_loop(0, _NEWTON_STEPS, step, jnp.full_like(u, start))
    *of_inputs, of_output = slopes(y)
    solved = (jnp.abs(inverse([*fixed, y]) - u) < 1e-8) & (of_output > 0)
    return -jnp.stack(of_inputs) / of_output, solved


def _spread(names: Sequence[str], values: Array, kept: Array, place: str) -> dict[str, Array]:
    mean, sd = values.mean(axis=1, where=kept), values.std(axis=1, where=kept)
    return {
        f"{statistic}_{name}_at_{place}": value
        for statistic, each in {"mean": mean, "sd": sd, "cv": sd / mean}.items()
        for name, value in zip(names, each, strict=True)
    }


def counterfactuals(
    inverse: Inverse, data: Mapping[str, Column], y: Column, observed: Array
) -> tuple[dict[str, Array], Array]:
    """The objects by name, and the rows whose productivity no output attains at fixed inputs."""
    names, kept = list(data), observed.ravel()
    x, y = jnp.stack([each.ravel() for each in data.values()]), y.ravel()
    u, start = inverse([*x, y]), y.mean(where=kept)
    places = {
        "mean": x.mean(axis=1, where=kept),
        "median": quantiles(x, kept, np.array([0.5]))[:, 0],
    }
    objects: dict[str, Array] = {}
    unattained = jnp.zeros_like(kept)
    for place, inputs in places.items():
        values, solved = _elasticities(inverse, inputs, u, start)
        objects |= _spread(names, values, kept & solved, place)
        unattained |= kept & ~solved
    *of_inputs, of_output = jax.grad(lambda point: inverse(point).sum())([*x, y])
    objects |= _spread(names, -jnp.stack(of_inputs) / of_output, kept, "actual")
    if len(names) == 2:
        first, last = (objects[f"mean_{name}_at_actual"] for name in names)
        levels = quantiles(u, kept, np.array(PERCENTILES) / 100)
        slopes, solved = _elasticities(inverse, places["median"], levels, start)
        # A marginal product is the elasticity times output over the input.
        mrts = slopes[1] / slopes[0] * jnp.exp(places["median"][0] - places["median"][1])
        mrts = jnp.where(solved, mrts, jnp.nan)
        objects["capital_intensity"] = last / first
        objects |= {f"mrts_p{p}": each for p, each in zip(PERCENTILES, mrts, strict=True)}
        rises = zip(PERCENTILES[1:], mrts[1:] - mrts[0], strict=True)
        objects |= {f"mrts_rise_p{p}": each for p, each in rises}
    return objects, unattained.sum()
