"""Two-step GMM with several starts, clustered weights and the J test."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcsim.numerics import solvers
from mcsim.numerics.linalg import invert_gram, whitener
from mcsim.numerics.p_values import chisquare_p_value


@dataclass(frozen=True)
class GmmFit:
    """The second step's result."""

    point: Float[Array, " p"]
    influence: Float[Array, "p clusters"]
    j_statistic: Float[Array, ""]
    overidentification: Array
    converged: Bool[Array, ""]
    singular: Bool[Array, ""]
    on_boundary: Bool[Array, ""]
    solutions: Array  # the distinct interior minima that the first step found

    @property
    def j_p_value(self) -> Array:
        """NaN if the model is just identified."""
        return chisquare_p_value(self.j_statistic, self.overidentification)


def std_error(influence: Float[Array, "p clusters"]) -> Float[Array, " p"]:
    """Clustered standard errors from each cluster's part of the estimation error."""
    return jnp.sqrt((influence**2).sum(axis=-1))


def two_step_gmm(
    moments: Callable[[Array], Float[Array, " q"]],
    by_cluster: Callable[[Array], Float[Array, "q clusters"]],
    starts: Float[Array, "starts p"],
    *,
    box: solvers.Box = solvers.UNBOUNDED,
    choose: Callable[[solvers.Solution], solvers.Solution] | None = None,
    max_steps: int = 200,
) -> GmmFit:
    """Minimise with the identity weight from each start, then efficiently from the chosen one.

    Args:
        moments: The sample moments, best on orthonormal instruments. The search calls only
            this, so it should work on cross-moments and not on rows.
        by_cluster: Each cluster's part of `moments`.
        starts: Where the first step starts.
        box: Bounds on the parameters.
        choose: Picks among the first step's solutions; by default, the lowest criterion.
        max_steps: The limit of each search.
    """
    found = jax.vmap(lambda start: solvers.least_squares(moments, start, box, max_steps))(starts)
    first = choose(found) if choose else solvers.pick(found, found.value)
    parts = by_cluster(first.point)
    root, rank = whitener(parts @ parts.T)
    second = solvers.least_squares(lambda point: root @ moments(point), first.point, box, max_steps)
    jacobian = root @ jax.jacfwd(moments)(second.point)
    inverse, singular = invert_gram(jacobian.T @ jacobian)
    return GmmFit(
        point=second.point,
        influence=-(inverse @ jacobian.T @ root) @ by_cluster(second.point),
        j_statistic=second.value,
        overidentification=rank - starts.shape[1],
        converged=second.converged,
        singular=singular,
        on_boundary=second.on_boundary,
        solutions=solvers.distinct(found.point, found.converged & ~found.on_boundary).sum(),
    )
