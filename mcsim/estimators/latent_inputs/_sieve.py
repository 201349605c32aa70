"""A polynomial in the matched inputs, with a polynomial in the wages as its instruments."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.estimators.latent_inputs._columns import stack_columns
from mcsim.estimators.latent_inputs._curves import Firms
from mcsim.estimators.latent_inputs._errors import Cluster, Clusters
from mcsim.estimators.latent_inputs._influence import ByFirm, Rows
from mcsim.estimators.latent_inputs._matching import Matched
from mcsim.model import CrossSection, DataError, Estimate, Status
from mcsim.numerics import bases, strength
from mcsim.numerics.linalg import combine, cross, invert_gram, standardize


class Sieve:
    """F(x) plus a linear term in the controls, as a function of its coefficients."""

    def __init__(
        self, data: CrossSection, matched: Matched, degree: int, instrument_degree: int
    ) -> None:
        self._data, self._matched = data, matched
        self.share = matched.weight / matched.weight.sum()
        _, self._center, self._scale = standardize(matched.inputs, self.share)
        self._powers = bases.exponents(len(data.inputs), degree)
        controls = stack_columns(data.controls.values(), self.share.shape)
        self._controls, _, self._control_scale = standardize(controls, self.share)
        self.instruments = matched.sieve_instruments(instrument_degree)
        self._basis = jnp.concatenate(
            [bases.monomials(self._standard(matched.inputs), self._powers), self._controls]
        )
        if len(self.instruments) < len(self._basis):
            raise DataError(
                f"{len(self.instruments)} instruments cannot identify {len(self._basis)} "
                "coefficients. Raise instrument_degree."
            )
        self._slopes = cross(self.instruments, self._basis * self.share)
        self._inverse, self.singular = invert_gram(self._slopes.T @ self._slopes)

    def _standard(self, inputs: Array) -> list[Firms]:
        scaled = zip(inputs, self._center, self._scale, strict=True)
        return [(x - center) / scale * (self.share > 0) for x, center, scale in scaled]

    def two_stage_least_squares(self, y: Firms) -> Float[Array, " terms"]:
        """The coefficients."""
        return (
            self._inverse @ self._slopes.T @ cross(self.instruments, (y * self.share)[None])[:, 0]
        )

    def moments(self, outcome: str) -> Rows:
        """Those of 2SLS, for the `observed` or the `expected` output."""

        def by_firm(point: Array, inputs: Array, expected: Firms) -> ByFirm:
            y = self._matched.output if outcome == "observed" else expected
            return self.instruments * (y - self.value(point, inputs))

        return by_firm

    def value(self, point: Array, inputs: Array) -> Firms:
        """The fitted output."""
        own, others = jnp.split(point, [len(self._powers)])
        shift = combine(others, self._controls)
        return bases.evaluate(own, self._standard(inputs), self._powers) + shift

    def effects(self, point: Array, inputs: Array) -> ByFirm:
        """Each firm's elasticities, and then the controls' coefficients."""
        slopes = jax.grad(lambda x: self.value(point, x).sum())(inputs)
        linear = point[len(self._powers) :] / self._control_scale
        return jnp.concatenate([slopes, linear[:, None, None] * jnp.ones_like(self.share)])

    def estimate(
        self,
        names: Sequence[str],
        values: Array,
        influence: ByFirm,
        cluster: Cluster,
        fitted: Mapping[str, Firms],
        converged: Array | bool = True,
    ) -> Estimate:
        """With clustered errors, and the strength of the instruments for the linear terms."""
        clusters, inputs = Clusters.of(cluster, self.share), len(self._data.inputs)
        parts = clusters.parts(influence)
        errors = clusters.std_error(parts, len(self._basis))
        statistics = strength.linear_f(
            jnp.roll(self._basis, -1, 0), self.instruments, self.share, inputs, clusters.within
        )
        return Estimate(
            dict(zip(names, values, strict=True)),
            dict(zip(names, errors, strict=True)),
            covariance=clusters.covariance(parts, len(self._basis)),
            status=Status.of(
                too_few_observations=clusters.number <= len(self.instruments),
                singular=self.singular,
                not_converged=jnp.logical_not(converged),
            ),
            df=clusters.df(len(self._basis)),
            diagnostics={
                **strength.diagnostics(statistics),
                "clusters": clusters.number,
                **self._matched.diagnostics,
            },
            fitted=fitted,
            fitted_mask=self._matched.usable,
        )
