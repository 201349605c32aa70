"""Damped Newton and Gauss-Newton searches within a box, from one start or many.

These stand in for optimistix, whose Levenberg-Marquardt takes no bounds and no ready-made
Hessian. `benchmarks/solver.py` times the two side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mcsim.numerics.linalg import solve_positive

# The value, the gradient, and the Hessian or an approximation to it.
Local = tuple[Float[Array, ""], Float[Array, " p"], Float[Array, "p p"]]
Model = Callable[[Array], tuple[Array, ...]]
Box = tuple[ArrayLike, ArrayLike]

UNBOUNDED: Box = (-jnp.inf, jnp.inf)
ROOT = 1e-16  # a sum of squares below this is zero
_SAME_POINT = 1e-3
_RELATIVE_TOLERANCE = 1e-13
_ABSOLUTE_TOLERANCE = 1e-24
_ROUNDING = 1e-11
_UNSEEN = 1e300
FIRST_DAMPING = 1e-3
NO_STEPS = -1  # as `max_steps`, this returns the start without evaluating the model


class Searched(NamedTuple):
    """Where a search ended. After a multi-start search each field has a leading axis."""

    point: Array
    value: Array
    hessian: Array
    converged: Array
    on_boundary: Array
    steps: Array
    gradient: Array
    damping: Array

    def take(self, starts: int | Array) -> "Searched":
        """The search from one start, or those from several in this order."""
        return Searched(*(field[starts] for field in self))


class _State(NamedTuple):
    point: Array
    local: tuple[Array, ...]
    correction: Array
    damping: Array
    steps: Array
    converged: Array


def minimize(
    model: Model,
    start: Array,
    box: Box = UNBOUNDED,
    max_steps: ArrayLike = 100,
    tolerance: ArrayLike = _ABSOLUTE_TOLERANCE,
    damping: ArrayLike = FIRST_DAMPING,
) -> Searched:
    """Minimise by Newton steps with Levenberg-Marquardt damping.

    The model returns a `Local`, or NaN as the value to rule a point out. For a sum of squares it
    adds the residuals and their Jacobian. A coordinate that presses against the box stays on it.
    The tolerances suit parameters of standardised data; `toolkit/search.py` takes any units.
    """
    lower, upper = box
    most_damping = 1e12 * jnp.maximum(damping, 1.0)

    def advance(state: _State) -> _State:
        value, gradient, hessian = state.local[:3]
        free, scale = ~pressed(state.point, gradient, box), _scale(hessian)
        hessian += state.correction
        damped = jnp.where(free[:, None] & free, hessian, 0.0)
        damped += jnp.diag(jnp.where(free, state.damping * scale, 1.0))
        trial = jnp.clip(state.point - solve_positive(damped, gradient * free), lower, upper)
        local, step = model(trial), trial - state.point
        predicted = -step @ (gradient + hessian @ step / 2)
        noise = _ROUNDING * jnp.abs(value)
        accepted = local[0] <= value + noise
        gain = jnp.where(predicted > noise, (value - local[0]) / predicted, 1.0)
        # Nielsen's rule: damp less the better the quadratic model predicted.
        eased = state.damping * jnp.clip(1 - (2 * gain - 1) ** 3, 0.1, 2.0)
        damping = jnp.where(
            accepted, jnp.maximum(eased, 1e-14), jnp.maximum(4 * state.damping, 1e-5)
        )
        correction = state.correction
        if len(local) > 3:
            stalling = accepted & (local[0] > 0.8 * value)
            correction = jnp.where(stalling, _secant(correction, step, state.local, local), 0.0)
        point, local = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), (trial, local), state[:2]
        )
        remaining = jnp.sum(~pressed(point, local[1], box) * local[1] ** 2 / _scale(local[2]))
        converged = remaining <= _RELATIVE_TOLERANCE * jnp.abs(local[0]) + tolerance
        return _State(point, local, correction, damping, state.steps + 1, converged)

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.steps < max_steps) & (state.damping < most_damping)

    # The first pass takes a step of zero, so the model is compiled once, inside the loop.
    model = jax.jit(model)  # so that finding its shapes does not trace it again
    blank = [jnp.zeros(part.shape) for part in jax.eval_shape(model, start)]
    blank[0], blank[2] = jnp.array(_UNSEEN), jnp.eye(len(start))
    state = _State(
        start, tuple(blank), 0 * blank[2], jnp.array(damping), jnp.array(-1), jnp.array(False)
    )
    state = jax.lax.while_loop(unfinished, advance, state)
    on_boundary = ((state.point <= lower) | (state.point >= upper)).any()
    converged = state.converged & (jnp.abs(state.local[0]) < _UNSEEN)
    return Searched(
        state.point,
        state.local[0],
        state.local[2],
        converged,
        on_boundary,
        state.steps,
        state.local[1],
        state.damping,
    )


def pressed(point: Array, gradient: Array, box: Box) -> Bool[Array, " p"]:
    """The coordinates that lie on a bound, beyond which the function would fall."""
    lower, upper = box
    return ((point <= lower) & (gradient > 0)) | ((point >= upper) & (gradient < 0))


def _secant(
    correction: Array, step: Array, old: tuple[Array, ...], new: tuple[Array, ...]
) -> Array:
    """The part of the Hessian that Gauss-Newton omits, updated as by Dennis, Gay and Welsch (1981).

    Without it a search crawls where the residuals stay large and identification is weak.
    """
    change, wanted = new[1] - old[1], 2 * new[3] @ (new[4] - old[4])
    curvature, implied = change @ step, jnp.abs(step @ correction @ step)
    correction *= jnp.minimum(1, jnp.abs(step @ wanted) / (implied + 1e-300))
    miss, direction = wanted - correction @ step, change / curvature
    half = jnp.outer(miss - (miss @ step) * direction / 2, direction)
    return jnp.where(curvature > 0, correction + half + half.T, 0.0)


def _scale(hessian: Array) -> Array:
    diagonal = jnp.abs(jnp.diagonal(hessian))
    return diagonal + 1e-14 * diagonal.max() + 1e-300


def value_and_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """A function's value and Jacobian, from one forward pass."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(point)
    return value, jacobian


def least_squares(
    residuals: Callable[[Array], Array], start: Array, box: Box = UNBOUNDED, max_steps: int = 100
) -> Searched:
    """Minimise a sum of squares."""
    return minimize(sum_of_squares(residuals), start, box, max_steps)


def newton(
    objective: Callable[[Array], Array], start: Array, box: Box = UNBOUNDED, max_steps: int = 100
) -> Searched:
    """Minimise a smooth function with its exact Hessian."""
    return minimize(second_order(objective), start, box, max_steps)


def sum_of_squares(residuals: Callable[[Array], Array]) -> Model:
    """The model of Gauss and Newton."""
    return lambda point: of_residuals(*value_and_jacobian(residuals, point))


def of_residuals(value: Array, jacobian: Array) -> tuple[Array, ...]:
    """What the Gauss-Newton model returns, from the residuals and their Jacobian."""
    return value @ value, 2 * value @ jacobian, 2 * jacobian.T @ jacobian, value, jacobian


def second_order(objective: Callable[[Array], Array]) -> Model:
    """The model with the exact Hessian."""

    def model(point: Array) -> Local:
        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(objective)(x)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
        return value, slope, hessian

    return model


def in_order(found: Searched, *keys: Array) -> Int[Array, " starts"]:
    """The searches from best to worst: those that converged, and then by the lowest keys."""
    numbers = [jnp.nan_to_num(key.astype(float), nan=jnp.inf) for key in (~found.converged, *keys)]
    return jnp.lexsort(numbers[::-1])


def pick(solutions: Searched, *preferences: Array) -> Searched:
    """The best search, as `in_order` ranks them."""
    return solutions.take(in_order(solutions, *preferences)[0])


def together(points: Float[Array, "starts p"]) -> Bool[Array, "starts starts"]:
    """Which pairs of points are one minimum."""
    return (jnp.abs(points[:, None] - points) < _SAME_POINT).all(axis=-1)


def distinct(points: Float[Array, "starts p"], counted: Array) -> Bool[Array, " starts"]:
    """Marks the first of each group of counted points that lie together."""
    return counted & ~jnp.tril(together(points) & counted, -1).any(axis=1)
