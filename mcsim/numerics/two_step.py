"""Two-step GMM with several starts, clustered weights and the J test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcsim.numerics import solvers
from mcsim.numerics.linalg import invert_gram, whitener
from mcsim.numerics.p_values import counted_chisquare_p_value


@dataclass(frozen=True)
class GmmFit:
    """The second step's result."""

    point: Float[Array, " p"]
    influence: Float[Array, "p clusters"]
    j_statistic: Float[Array, ""]
    overidentification: Array
    converged: Bool[Array, ""]
    singular: Bool[Array, ""]
    jacobian: Float[Array, "q p"]
    root: Float[Array, "q q"]  # of the weight matrix
    minima: solvers.Searched  # of all starts, the best first
    statistics: Float[Array, " starts"]  # their J, or NaN without a second step

    @property
    def j_p_value(self) -> Array:
        """NaN if the model is just identified."""
        return counted_chisquare_p_value(self.j_statistic, self.overidentification, len(self.root))


def std_error(influence: Float[Array, "p clusters"]) -> Float[Array, " p"]:
    """Clustered standard errors from each cluster's part of the estimation error."""
    return jnp.sqrt((influence**2).sum(axis=-1))


class Choice(Protocol):
    """How to choose among the minima."""

    def worth_refining(self, found: solvers.Searched) -> Bool[Array, " starts"]:
        """Which minima of the first step get a second step. At least one must."""

    def order(self, found: solvers.Searched, statistic: Array) -> Array:
        """The indices of the minima, from best to worst."""


def two_step_gmm(
    moments: Callable[[Array], Float[Array, " q"]],
    by_cluster: Callable[[Array], Float[Array, "q clusters"]],
    starts: Float[Array, "starts p"],
    choice: Choice,
    *,
    box: solvers.Box = solvers.UNBOUNDED,
    max_steps: int = 200,
) -> GmmFit:
    """Minimise with identity weights from each start, then refine the chosen minima efficiently.

    Args:
        moments: The sample moments, best on orthonormal instruments. The search calls only
            this, so it should work on cross-moments and not on rows.
        by_cluster: Each cluster's part of `moments`.
        starts: Where the first step starts.
        box: Bounds on the parameters.
        max_steps: The limit of each search.
    """
    found = jax.vmap(lambda start: solvers.least_squares(moments, start, box, max_steps))(starts)
    wanted, count = choice.worth_refining(found), len(jax.eval_shape(moments, starts[0]))
    (queue,) = jnp.nonzero(wanted, size=len(starts))

    def second_step(turn: Array, results: Any) -> Any:
        start = found.point[queue[turn]]
        parts = by_cluster(start)
        root, rank = whitener(parts @ parts.T)
        second = solvers.least_squares(lambda point: root @ moments(point), start, box, max_steps)
        new = second, root, rank
        return jax.tree.map(lambda old, each: old.at[queue[turn]].set(each), results, new)

    blank = found, jnp.zeros((len(starts), count, count)), jnp.zeros(len(starts), int)
    minima, roots, ranks = jax.lax.fori_loop(0, wanted.sum(), second_step, blank)
    # A search that reached the same point as a refined one is a duplicate, and must not compete.
    copies = ~wanted & (solvers.together(found.point) & wanted).any(axis=1)
    minima = minima._replace(converged=minima.converged & ~copies)
    statistics = jnp.where(wanted, minima.value, jnp.nan)
    order = choice.order(minima, statistics)
    order = order[jnp.argsort(~wanted[order])]
    minima, root = minima.take(order), roots[order[0]]
    point = minima.point[0]
    jacobian = jax.jacfwd(moments)(point)
    inverse, singular = invert_gram((root @ jacobian).T @ (root @ jacobian))
    return GmmFit(
        point=point,
        influence=-(inverse @ (root @ jacobian).T @ root) @ by_cluster(point),
        j_statistic=minima.value[0],
        overidentification=ranks[order[0]] - starts.shape[1],
        converged=minima.converged[0],
        singular=singular,
        jacobian=jacobian,
        root=root,
        minima=minima,
        statistics=statistics[order],
    )
