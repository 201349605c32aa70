"""The benchmark of Bang, Gao, Postlewaite and Sieg: 2SLS with no input or wage hidden."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mcsim.estimators.latent_inputs._columns import (
    complete,
    stack_columns,
    weight_of,
    with_controls,
)
from mcsim.estimators.latent_inputs._errors import Cluster, linear_estimate
from mcsim.model import CrossSection, DataError, Estimate, Estimator, Sample, require
from mcsim.numerics.regression import regress


class InfeasibleTsls(Estimator):
    """2SLS on the true inputs and wages, which an econometrician would not all see.

    Attributes:
        cluster: `auto` clusters the errors by market if there are 20 or more.
    """

    oracle: ClassVar[bool] = True
    cluster: Cluster = "auto"

    def fit(self, data: Sample, key: PRNGKeyArray) -> Estimate:
        observed = data.observed
        require(observed, CrossSection, "inputs", "wages")
        if absent := [name for name in observed.inputs if name not in data.latent]:
            raise DataError(f"it needs the latent values of {', '.join(absent)}.")
        inputs = jnp.stack([data.latent[name] for name in observed.inputs])
        wages = [data.latent.get(name, wage) for name, wage in observed.wages.items()]
        exogenous = [*wages, *observed.instruments.values(), *observed.controls.values()]
        y, x = stack_columns([observed.output])[0], with_controls(observed, inputs)
        weight = weight_of(observed, complete(observed, exogenous))
        fit = regress(y, x, instruments=stack_columns(exogenous), weight=weight)
        return linear_estimate(fit, x, fit.residual, observed, self.cluster, {})
