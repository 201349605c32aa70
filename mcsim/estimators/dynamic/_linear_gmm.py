"""One-step and two-step GMM on those equations, and its tests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.estimators.dynamic._equations import ByEquation, Equations
from mcsim.numerics.linalg import COLLINEAR, combine, cross, invert_gram, solve_redundant, whitener


class GmmStep(NamedTuple):
    """A fit under the weights root'root. `rank` counts the instruments, `spare` the surplus."""

    point: Array
    influence: Float[Array, "p firms"]
    residual: ByEquation
    root: Array
    jacobian: Array  # root Z'X
    bread: Array
    rank: Array
    spare: Array
    singular: Array
    identified: Array  # by coefficient


def _solve(equations: Equations, products: Array, gram: Array) -> GmmStep:
    """Period effects and controls may be redundant, as a control that never changes is."""
    root, rank = whitener(gram)
    jacobian, slopes = root @ products[:, 1:], equations.slopes
    normal = jacobian.T @ jacobian
    half, parameters = whitener(normal)
    bread = half.T @ half @ jacobian.T @ root
    point = bread @ products[:, 0]
    own, shared = normal[:slopes, :slopes], normal[slopes:, :slopes]
    left = own - shared.T @ solve_redundant(normal[slopes:, slopes:], shared)
    singular = invert_gram(left)[1] | (jnp.diagonal(left) <= COLLINEAR * jnp.diagonal(own)).any()
    residual = equations.y - combine(point, equations.x)
    influence = bread @ equations.by_firm(residual)
    # A coefficient is identified if the pseudo-inverse gives it back whole.
    identified = jnp.diagonal(half.T @ half @ normal) > 1 - 1e-4
    spare = rank - parameters
    return GmmStep(
        point, influence, residual, root, jacobian, bread, rank, spare, singular, identified
    )


def both_steps(equations: Equations) -> tuple[GmmStep, GmmStep, Array]:
    """The two fits, and Hansen's statistic. The second has Windmeijer's (2005) correction."""
    products = jnp.hstack([equations.totals(equations.y[None]), equations.totals(equations.x)])
    first = _solve(equations, products, equations.first_gram())
    scores = equations.by_firm(first.residual)
    second = _solve(equations, products, cross(scores, scores))
    moments = second.root @ (products @ jnp.append(1.0, -second.point))
    # The first step's error reaches the second through the weight matrix.
    weighted = moments @ second.root
    along, expanded = weighted @ scores, equations.expand(weighted)
    change = equations.totals(equations.x * along) + cross(scores, (equations.x * expanded).sum(1))
    influence = second.bread @ scores + second.bread @ change @ first.influence
    return first, second._replace(influence=influence), moments @ moments


def serial_correlation(equations: Equations, step: GmmStep, order: int) -> tuple[Array, Array]:
    """Arellano and Bond's sum of products of differenced residuals, and each firm's part."""
    residual = step.residual[: equations.differenced]
    earlier, x = residual[:-order], equations.x[:, order : equations.differenced]
    products = (residual[order:] * earlier).sum(axis=0)
    return products.sum(), products - cross(x, earlier[None])[:, 0] @ step.influence


def conditional_f(equations: Equations, first: GmmStep, to_slopes: Array, count: int) -> Array:
    """As in `strength`, for the first parameters, given the derivatives of the slopes in them."""
    others = jnp.eye(len(first.point) - equations.slopes)
    to_all = jax.scipy.linalg.block_diag(to_slopes, others)
    jacobian = first.jacobian @ to_all
    half = whitener(jacobian.T @ jacobian)[0]
    spanned = half @ jacobian.T
    unexplained = first.root - spanned.T @ spanned @ first.root

    def statistic(direction: Array) -> Array:
        signal = jacobian @ direction
        parts = equations.by_firm(combine(to_all @ direction, equations.x))
        parts -= parts.mean(axis=1, keepdims=True)
        size = signal @ signal
        return size / (
            ((unexplained @ parts) ** 2).sum() + ((signal @ first.root @ parts) ** 2).sum() / size
        )

    return jax.lax.map(statistic, (half.T @ half)[:count])
