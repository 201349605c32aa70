"""The first comparator of Ackerberg, Hahn and Pan, section 8.4."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators import _technology
from mcsim.estimators._panel import Column, PanelEstimator, PanelFit, Rows
from mcsim.model import Panel, Status
from mcsim.numerics import bases
from mcsim.numerics.linalg import combine, standardize
from mcsim.numerics.regression import regress


class TranslogOls(PanelEstimator):
    """A Hicks-neutral translog by least squares, with its average elasticities."""

    def fit_panel(self, panel: Panel) -> PanelFit:
        rows = Rows(panel)
        names, at, observed = list(rows.inputs), [*rows.inputs.values(), rows.y], rows.weight > 0
        _, center, _ = standardize(rows.stack(at), rows.weight)

        def basis_at(point: Sequence[Column]) -> Array:
            centered = [(x - center[j]) * rows.weight for j, x in enumerate(point[:-1])]
            return jnp.concatenate([bases.polynomial(centered, 2, lowest=1), rows.controls])

        def summarize(slopes: Array) -> tuple[Array, tuple[Array, dict[str, Column]]]:
            objects = _technology.technology(
                lambda x: x[-1] - combine(slopes, basis_at(x)), names, at
            )
            means, parts = _technology.averages(objects, observed)
            return means, (parts, objects)

        fit = regress(rows.y, basis_at(at), weight=rows.weight)
        values, pull_back, (sampling, objects) = jax.vjp(
            summarize, fit.coefficients[1:], has_aux=True
        )
        (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(values)))
        return PanelFit(
            _technology.parameter_names(names),
            values,
            sampling + jacobian @ fit.influence()[1:],
            Status.of(singular=fit.singular),
            rows.weight.sum(),
            fitted={"productivity": fit.residual + fit.coefficients[0], **objects},
            fitted_mask=_technology.admissible(objects, observed),
        )
