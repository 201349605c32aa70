"""The first stage of the proxy estimators, and the errors of both stages together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcsim.estimators._panel import Column, Rows
from mcsim.numerics import bases
from mcsim.numerics.linalg import combine, cross, invert_gram, join, standardize
from mcsim.numerics.regression import regress


@dataclass(frozen=True)
class BothStages:
    """The inputs' and controls' coefficients in the panel's order, and what follows from them."""

    point: Float[Array, " p"]
    influence: Float[Array, "p firms"]
    productivity: Column
    flat: Array  # whether the second stage's conditions fail to pin its elasticities down


class FirstStage:
    """Output on the inputs that it can identify, the controls, and a polynomial in the rest.

    The proxy responds to the controls too, so this cannot tell their effect. That is taken out of
    productivity afterwards, with which the controls are assumed to be uncorrelated.

    Args:
        rows: The panel.
        proxies: The variables of the polynomial, besides the deferred inputs.
        deferred: The inputs that cannot be told from productivity here.
        usable: The weight of the rows in which the proxies reveal productivity.
        degree: The degree of the polynomial.
        noiseless: Hand the second stage fitted output in place of actual output.
    """

    def __init__(
        self,
        rows: Rows,
        proxies: Sequence[Column],
        deferred: Sequence[str],
        usable: Column,
        degree: int,
        noiseless: bool,
    ) -> None:
        early = [name for name in rows.inputs if name not in deferred]
        self._rows, self._usable, self._noiseless = rows, usable, noiseless
        self._order = np.array([[*early, *deferred].index(name) for name in rows.inputs])
        self._early = rows.stack(rows.inputs[name] for name in early)
        self._deferred = rows.stack(rows.inputs[name] for name in deferred)
        variables = standardize(join(self._deferred, rows.stack(proxies)), usable)[0]
        self.polynomial = bases.polynomial(variables, degree, lowest=1)
        self._others = join(rows.controls, self.polynomial)
        self.fit = regress(rows.y, join(self._early, self._others), weight=usable)
        self.deferred_inputs = rows.without_controls(self._deferred)

    @property
    def noise(self) -> Column:
        """The part of output that the firm did not foresee."""
        return jnp.where(self._usable > 0, self.fit.residual, jnp.nan)

    def _phi_and_net(self, coefficients: Array) -> Array:
        constant, slopes, others = jnp.split(coefficients, [1, 1 + len(self._early)])
        net = self._rows.y - combine(slopes, self._early)
        # Dropping a row for its own zero investment would select on this period's shock.
        phi = jnp.where(self._usable > 0, constant + combine(others, self._others), net)
        return self._rows.stack([phi, phi if self._noiseless else net])

    def phi_and_net(self) -> Array:
        """Fitted and actual output, less the parts of the early inputs and of the controls."""
        return self._rows.without_controls(self._phi_and_net(self.fit.coefficients))

    def complete(self, beta: Array, equations: Callable[..., Array]) -> BothStages:
        """Join the second stage's solution, by the sandwich of all estimating equations."""
        rows = self._rows
        coefficients = self.fit.coefficients
        early = slice(1, 1 + len(self._early))

        def total(coefficients: Array, beta: Array, shift: Array) -> tuple[Array, Array]:
            levels = rows.without_controls(self._phi_and_net(coefficients))
            by_firm = equations(
                *(levels - combine(shift, rows.controls)), self.deferred_inputs, beta
            )
            return by_firm.sum(axis=1), by_firm

        (to_first, to_beta, to_controls), by_firm = jax.jacrev(total, (0, 1, 2), has_aux=True)(
            coefficients, beta, jnp.zeros(len(rows.controls))
        )
        elasticities, first = jnp.append(coefficients[early], beta), self.fit.influence()
        effects, direct, by_elasticity = self._control_effects(elasticities)
        inverse, flat = invert_gram(to_beta.T @ to_beta)
        second = -inverse @ to_beta.T @ (by_firm + to_first @ first + to_controls @ direct)
        influence = jnp.concatenate([first[early], second])
        productivity = self._phi_and_net(coefficients)[0] - combine(beta, self._deferred)
        return BothStages(
            jnp.append(elasticities[self._order], effects),
            jnp.concatenate([influence[self._order], direct + by_elasticity @ influence]),
            jnp.where(self._usable > 0, productivity - combine(effects, rows.controls), jnp.nan),
            flat,
        )

    def _control_effects(self, elasticities: Array) -> tuple[Array, Array, Array]:
        """The controls' coefficients, each firm's part of their error, and their derivatives."""
        rows, inputs = self._rows, join(self._early, self._deferred)
        if not len(rows.controls):
            return jnp.zeros(0), jnp.zeros((0, rows.y.shape[1])), jnp.zeros((0, len(inputs)))
        fit = regress(rows.y - combine(elasticities, inputs), rows.controls, weight=rows.weight)
        slope = -fit.bread @ cross(fit.instruments, inputs * rows.weight)
        return fit.coefficients[1:], fit.influence()[1:], slope[1:]
