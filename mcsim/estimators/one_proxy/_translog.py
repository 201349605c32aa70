"""The translog form of Ackerberg, Caves and Frazer, as De Loecker and Warzynski (2012) use it.

The instruments are the same terms, with the lags of the free inputs in place of those inputs.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators import _minima
from mcsim.estimators._panel import Column, PanelFit, Rows, counted, elasticity_names, lag, now
from mcsim.estimators.one_proxy._polynomial_stage import (
    Equations,
    PolynomialStage,
    Second,
    with_errors,
)
from mcsim.model import Status
from mcsim.numerics import bases
from mcsim.numerics.linalg import (
    combine,
    invert_gram,
    join,
    standardize,
    weighted_mean,
    with_constant,
)
from mcsim.numerics.regression import regress


def fit_translog(
    rows: Rows,
    proxies: Sequence[Column],
    starts: Array,
    degrees: tuple[int, int],
    overidentify: bool,
) -> PanelFit:
    """`starts` are Cobb-Douglas elasticities. `degrees` are the first stage's and the law's."""
    names, free = list(rows.inputs), len(rows.free)
    variables, _, scale = standardize(rows.stack([*rows.inputs.values(), *proxies]), rows.weight)
    x = variables[: len(names)]
    scale = scale[: len(names)]
    powers = bases.exponents(len(names), 2, 1)
    regressors = join(rows.controls, bases.polynomial(variables, degrees[0], lowest=1))
    first = regress(rows.y, regressors, weight=rows.weight)
    phi, basis = rows.y - first.residual, first.instruments

    instruments = bases.monomials(join(lag(x[:free]), now(x[free:])), powers)
    instruments = join(instruments, lag(x[free:])) if overidentify else instruments
    stage = PolynomialStage(rows, phi, bases.monomials(x, powers), instruments, degrees[1])
    to_slopes = bases.differentiated(powers, powers[: len(names)], bases.exponents(len(names), 1))

    def elasticities(alpha: Array) -> Array:
        return combine(alpha @ to_slopes / scale[:, None], with_constant(x))

    def typical(alpha: Array) -> Array:
        """A spread to either side of the means: spurious roots often have wild curvature."""
        each = elasticities(alpha)
        mean = weighted_mean(each, rows.weight)
        spread = jnp.sqrt(weighted_mean((each - mean) ** 2, rows.weight))
        return jnp.append(mean - spread, mean + spread)

    flat_starts = jnp.pad(starts * scale, ((0, 0), (0, len(powers) - len(names))))
    minima, statistics = stage.search(flat_starts, typical)
    best = minima.take(0)
    second, of_second = stage.solution(best.point)

    def equations(point: tuple[Array, Second]) -> Equations:
        shift = combine(point[0], basis)
        own = basis * rows.weight / rows.weight.sum(), first.residual - shift
        return [own, *of_second(phi + shift, point[1])]

    def coefficients(point: tuple[Array, Second]) -> Array:
        in_units = point[1].alpha / jnp.prod(scale**powers, axis=1)
        return jnp.append(stage.control_effects(point[1]), in_units[len(names) :])

    point = jnp.zeros(len(basis)), second
    values, influence = with_errors(
        point, equations, lambda point: elasticities(point[1].alpha), coefficients, rows.weight
    )
    products = ["_".join(np.repeat(names, power)) for power in powers[len(names) :]]
    rootless, pairs = stage.rootless(best), counted(stage.pairs)
    return PanelFit(
        [*elasticity_names([*names, *rows.panel.controls]), *(f"translog_{n}" for n in products)],
        values,
        jnp.where(rootless, jnp.nan, influence),
        Status.of(
            too_few_observations=pairs <= degrees[1] + 1 + len(powers),
            singular=first.singular | (invert_gram(best.hessian)[1] & best.converged & ~rootless),
            not_converged=~best.converged,
        ),
        counted(rows.weight),
        {
            "pairs": pairs,
            "criterion": best.value,
            "roots": stage.roots(minima),
            "persistence": stage.persistence(best.point),
            "admissible": _minima.is_admissible(values[: len(names)]),
            **_minima.rivals(
                minima, statistics, elasticity_names(names), minima.point[:, : len(names)] / scale
            ),
            **stage.strength(best.point, len(names)),
        },
        fitted={
            "productivity": stage.productivity(phi, second),
            "noise": first.residual,
            **{f"f_{n}": each for n, each in zip(names, elasticities(best.point), strict=True)},
        },
    )
