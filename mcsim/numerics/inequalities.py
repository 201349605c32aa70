"""The test of many moment inequalities of Chernozhukov, Chetverikov and Kato (2019)."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcsim.numerics.linalg import stored
from mcsim.numerics.random.basic import normal

_SELECTION_LEVEL = 0.001
_SCREENED_PER_PASS = 4096


def multiplier_draws(
    covariance: Float[Array, "p p"], draws: int, key: PRNGKeyArray
) -> Float[Array, "p draws"]:
    """Draws of sum_i e_i s_i, with a standard normal e for each cluster.

    Given the data that sum is exactly normal with covariance sum_i s_i s_i'. Drawing from this law
    is the multiplier bootstrap, at a cost that does not grow with the number of clusters.
    """
    scale = jnp.sqrt(jnp.diagonal(covariance))
    divisor = jnp.where(scale > 0, scale, 1.0)
    root = jnp.linalg.cholesky(
        covariance / divisor / divisor[:, None] + 1e-10 * jnp.eye(len(scale))
    )
    # In float32 the draws fit the cache, and its rounding is far below the noise of the ridge.
    factors = scale[:, None] * root, normal(key, (len(scale), draws))
    return jnp.matmul(*(each.astype(jnp.float32) for each in factors), precision="highest")


class InequalityTest:
    """Tests E[a's_j] >= 0 for all j, for any number of vectors a, from one set of draws.

    The critical value of a normal maximum lies between that of one moment and Bonferroni's. It is
    kept within those limits, which removes only simulation noise, and so a statistic outside them
    needs no bootstrap. That settles most points of a grid.

    Args:
        scores: Each cluster's s_j.
        level: The confidence level.
        draws: The number of bootstrap draws.
        two_step: First drop the moments that are far from binding.
    """

    def __init__(
        self,
        scores: Float[Array, "a moments clusters"],
        level: float,
        draws: int,
        two_step: bool,
        key: PRNGKeyArray,
    ) -> None:
        centered = (scores - scores.mean(axis=-1, keepdims=True)).reshape(-1, scores.shape[-1])
        covariance = stored(centered @ centered.T)
        self._total = scores.sum(axis=-1)
        self._variance = jnp.diagonal(covariance.reshape(scores.shape[:2] * 2), axis1=1, axis2=3)
        self._draws = multiplier_draws(covariance, draws, key).reshape(*scores.shape[:2], draws)
        self._two_step = two_step
        self._size = 1 - level - (2 * _SELECTION_LEVEL if two_step else 0)
        self._limits = -ndtri(self._size), -ndtri(self._size / scores.shape[1])

    def _variance_of(self, a: Array) -> Array:
        return jnp.outer(a, a).ravel() @ self._variance.reshape(len(a) ** 2, -1)

    def _largest_statistic(self, a: Array) -> Array:
        """The largest t statistic. Comparing signed squares needs only one square root."""
        gap, variance = -(a @ self._total), self._variance_of(a)
        square = (gap * jnp.abs(gap) / jnp.where(variance > 0, variance, jnp.inf)).max()
        return jnp.sign(square) * jnp.sqrt(jnp.abs(square))

    def _statistics(self, a: Array) -> tuple[Array, Array]:
        """Each moment's t statistic, positive if it is violated, and one over its spread."""
        variance = self._variance_of(a)
        precision = jnp.where(variance > 0, jax.lax.rsqrt(variance), 0.0)
        return -(a @ self._total) * precision, precision

    def accepts(self, a: Float[Array, " a"]) -> Bool[Array, ""]:
        """Whether the inequalities pass."""
        t, precision = self._statistics(a)
        weights = stored((a[:, None] * precision).astype(jnp.float32))[..., None]
        simulated = stored(sum(w * draws for w, draws in zip(weights, self._draws, strict=True)))
        kept = jnp.ones(len(t), bool)
        if self._two_step:
            rank = math.ceil(_SELECTION_LEVEL * simulated.shape[1])
            threshold = (
                simulated.max() if rank == 1 else jax.lax.top_k(simulated.max(axis=0), rank)[0][-1]
            )
            kept = t > -2 * threshold
        # As a product, the count over the moments vectorises.
        beyond = kept.astype(jnp.float32) @ (simulated >= t.max()).astype(jnp.float32)
        p_value = (beyond > 0).mean(dtype=float)
        return (t.max() <= self._limits[0]) | (
            (t.max() <= self._limits[1]) & (p_value > self._size)
        )

    def accepts_all(self, points: Float[Array, "points a"]) -> Bool[Array, " points"]:
        """`accepts` for many points, with the bootstrap only where it can matter."""
        statistic = jax.lax.map(self._largest_statistic, points, batch_size=_SCREENED_PER_PASS)
        accepted = statistic <= self._limits[0]
        in_doubt = ~accepted & (statistic <= self._limits[1])
        (queue,) = jnp.nonzero(in_doubt, size=len(points))

        def settle(position: Array, accepted: Array) -> Array:
            return accepted.at[queue[position]].set(self.accepts(points[queue[position]]))

        return jax.lax.fori_loop(0, in_doubt.sum(), settle, accepted)
