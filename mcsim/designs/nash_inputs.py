"""Bang, Gao, Postlewaite and Sieg, appendix A.2: partners in a game of strategic complements.

Partner j maximises lambda (F - sum Z_k X_k) + Z_j X_j - c X_j^2 / 2. Given output F, the
first-order condition (17) is a quadratic in X_j, so the equilibrium is the root of one equation
in log F.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mcsim.designs._markets import CobbDouglasMarkets, Production
from mcsim.model.settings.coercion import Count, Fraction, Positive
from mcsim.numerics.elementary import log

_TOLERANCE = 1e-12


class NashInputs(CobbDouglasMarkets):
    """Partners who choose their own inputs in a Nash equilibrium and each report one.

    Attributes:
        dividend: Each partner's share of profit, lambda (our choice).
        effort_cost: Each partner's private cost, c (our choice).
        newton_steps: If these do not solve every firm's game, the sample is invalid.
    """

    dividend: Fraction = 0.5
    effort_cost: Positive = 1.0
    newton_steps: Count = 5

    def choose(self, productivity: Array, wages: list[Array]) -> Production:
        incomes = [(1 - self.dividend) * jnp.exp(wage) for wage in wages]

        def respond(output: Array) -> tuple[list[Array], Array, Array]:
            """The inputs that are optimal at this log output, the gap in it, and its slope."""
            inputs: list[Array] = []
            gap, slope = output - self.alpha_0 - productivity, jnp.ones(output.shape)
            for alpha, income in zip(self.alphas, incomes, strict=True):
                pull = 4 * self.effort_cost * self.dividend * alpha * jnp.exp(output)
                root = jnp.sqrt(income**2 + pull)
                inputs.append(log((income + root) / (2 * self.effort_cost)))
                gap -= alpha * inputs[-1]
                slope -= alpha * (1 - income / root) / 2
            return inputs, gap, slope

        def newton_step(_: Array, output: Array) -> Array:
            gap, slope = respond(output)[1:]
            return output - gap / slope

        output = jax.lax.fori_loop(0, self.newton_steps, newton_step, self.alpha_0 + productivity)
        inputs, gap, _ = respond(output)
        return Production(inputs, output, (jnp.abs(gap) < _TOLERANCE).all())
