"""The first comparator of Ackerberg, Hahn and Pan, section 8.4."""

import jax.numpy as jnp

from mcsim.estimators._panel import PanelEstimator, PanelFit, Rows, elasticity_names
from mcsim.estimators.nonseparable import _technology
from mcsim.model import Panel, Status
from mcsim.numerics import bases
from mcsim.numerics.linalg import join, standardize
from mcsim.numerics.regression import regress


class TranslogOls(PanelEstimator):
    """A Hicks-neutral translog by least squares, with its average elasticities."""

    def fit_panel(self, panel: Panel) -> PanelFit:
        rows = Rows(panel)
        names, observed = list(rows.inputs), rows.weight > 0
        scaled, _, scale = standardize(rows.stack([*rows.inputs.values(), rows.y]), rows.weight)
        powers = _technology.hicks_neutral(len(names), degree=2)
        fit = regress(
            rows.y, join(bases.monomials(scaled, powers), rows.controls), weight=rows.weight
        )
        inverse = _technology.PolynomialInverse(names, powers, list(scaled), scale, observed)
        terms = slice(1, 1 + len(powers))
        values, influence, objects = inverse.at(-fit.coefficients[terms], -fit.influence()[terms])
        regular = _technology.admissible(objects, observed)
        return PanelFit(
            [*_technology.parameter_names(names), *elasticity_names(panel.controls)],
            jnp.append(values, fit.coefficients[terms.stop :]),
            jnp.concatenate([influence, fit.influence()[terms.stop :]]),
            Status.of(singular=fit.singular),
            rows.weight.sum(),
            {"admissible_rows": regular.sum()},
            fitted={"productivity": fit.residual + fit.coefficients[0], **objects},
            fitted_mask=regular,
        )
