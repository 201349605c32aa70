"""The benchmark of Bang, Gao, Postlewaite and Sieg: 2SLS with no input or wage hidden."""

from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators.latent_inputs._matching import stack_columns
from mcsim.model import CrossSection, DataError, Estimate, Estimator, Sample, Status, require
from mcsim.numerics.regression import Regression, regress


def linear_estimate(
    fit: Regression, residual: Array, inputs: Iterable[str], diagnostics: dict[str, Array]
) -> Estimate:
    """alpha_0, alpha_1, ... with robust errors from this residual, and the first-stage F's."""
    names = [f"alpha_{index}" for index in range(len(fit.coefficients))]
    std_error = jnp.sqrt(jnp.diagonal(fit.covariance(residual)))
    strength = {
        f"first_stage_f_{name}": f for name, f in zip(inputs, fit.first_stage_f, strict=True)
    }
    too_few = fit.weight.sum() <= len(fit.instruments)
    return Estimate(
        dict(zip(names, fit.coefficients, strict=True)),
        dict(zip(names, std_error, strict=True)),
        status=Status.of(too_few_observations=too_few, singular=fit.singular),
        diagnostics=strength | diagnostics,
    )


class InfeasibleTsls(Estimator):
    """2SLS on the true inputs and wages, which an econometrician would not all see."""

    oracle: ClassVar[bool] = True

    def fit(self, data: Sample, key: PRNGKeyArray) -> Estimate:
        observed = data.observed
        require(observed, CrossSection, "inputs", "wages")
        if absent := [name for name in observed.inputs if name not in data.latent]:
            raise DataError(f"it needs the latent values of {', '.join(absent)}.")
        inputs = jnp.stack([data.latent[name] for name in observed.inputs])
        wages = [data.latent.get(name, wage) for name, wage in observed.wages.items()]
        instruments = stack_columns([*wages, *observed.instruments.values()])
        fit = regress(observed.output, inputs, instruments=instruments)
        return linear_estimate(fit, fit.residual, observed.inputs, {})
