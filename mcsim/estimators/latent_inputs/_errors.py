"""Standard errors of the matched estimators, by firm or by market."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators.latent_inputs._columns import linear_names
from mcsim.model import CrossSection, Estimate, Status
from mcsim.numerics import strength
from mcsim.numerics.linalg import standardize
from mcsim.numerics.regression import Regression

Cluster = Literal["auto", "market", "firm"]

_FEWEST_MARKETS = 20


class Clusters(NamedTuple):
    """`within` is the row axis of a cluster, or None if each firm is its own."""

    within: int | None
    number: Array

    @classmethod
    def of(cls, setting: Cluster, weight: Array) -> "Clusters":
        """Markets, if they have several firms and are enough or asked for."""
        markets, firms = weight.shape
        enough = setting == "market" or (setting == "auto" and markets >= _FEWEST_MARKETS)
        if firms > 1 and enough:
            return cls(1, (weight.sum(axis=1) > 0).sum())
        return cls(None, (weight > 0).sum())

    def df(self, parameters: int) -> Array | None:
        """Instruments that vary only by market leave as few degrees of freedom as markets do."""
        return None if self.within is None else self.number - parameters

    def parts(self, by_firm: Array) -> Array:
        """From (values, markets, firms) to each cluster's part of each value."""
        return by_firm.reshape(len(by_firm), -1) if self.within is None else by_firm.sum(axis=2)

    def std_error(self, influence: Array, parameters: int | None = None) -> Array:
        """From each cluster's part of the error."""
        return jnp.sqrt((influence**2).sum(axis=1) * self._factor(parameters or len(influence)))

    def covariance(self, influence: Array, parameters: int | None = None) -> Array:
        """From each cluster's part of the error."""
        return influence @ influence.T * self._factor(parameters or len(influence))

    def _factor(self, parameters: int) -> Array | float:
        df = self.df(parameters)
        return 1.0 if df is None else self.number / df


def linear_estimate(
    fit: Regression,
    x: Array,
    residual: Array,
    data: CrossSection,
    cluster: Cluster,
    diagnostics: dict[str, Array],
) -> Estimate:
    """alpha_0, alpha_1, ... with errors from this residual, and the instruments' strength."""
    names, inputs = linear_names(data), len(data.inputs)
    clusters = Clusters.of(cluster, fit.weight)
    if clusters.within is None:
        covariance = fit.covariance(residual)
    else:
        scores = strength.by_cluster(fit.instruments, fit.weight * residual, clusters.within)
        covariance = clusters.covariance(fit.bread @ scores)
    regressors = jnp.concatenate([standardize(x, fit.weight)[0], jnp.ones_like(x[:1])])
    statistics = strength.linear_f(
        regressors, fit.instruments, fit.weight, inputs, clusters.within, weakest=True
    )
    classical = {f"first_stage_f_{n}": fit.first_stage_f[at] for at, n in enumerate(data.inputs)}
    return Estimate(
        dict(zip(names, fit.coefficients, strict=True)),
        dict(zip(names, jnp.sqrt(jnp.diagonal(covariance)), strict=True)),
        covariance=covariance,
        status=Status.of(
            too_few_observations=clusters.number <= len(fit.instruments), singular=fit.singular
        ),
        df=clusters.df(len(names)),
        diagnostics={
            **classical,
            **strength.diagnostics(statistics),
            "clusters": clusters.number,
            **diagnostics,
        },
    )
