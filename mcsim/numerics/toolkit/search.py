"""The search of the toolkit, for criteria in the user's own units.

The built-in estimators standardise their data before they call `solvers.minimize`. A user's
criterion is opaque, so this standardises its parameters instead: each round of the solver works
along axes in which the Hessian is the identity. The end is then checked to be a minimum, because a
gradient also vanishes where the criterion only levels off, as under separation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcsim.model import Status
from mcsim.numerics import solvers
from mcsim.numerics.linalg import solve_positive
from mcsim.numerics.toolkit.axes import Axes, principal_axes

Box = tuple[Array, Array]

_STEPS_OF_A_ROUND = 25  # after these, the axes may no longer suit the point
_SLIGHT_DAMPING = 1e-8  # with this, one step solves linear residuals
_NOISY = 1e6  # the most by which a criterion's rounding may exceed the usual
_PROBES = 8  # each ten times as long as the last
_STEEP = 4  # a rise of this many times what the curvature implies is no parabola's


class Criterion(NamedTuple):
    """A function to minimise, or the residuals whose sum of squares is minimised."""

    function: Callable[[Array], Array]
    squares: bool = False

    def value(self, point: Array) -> Array:
        """The criterion at a point."""
        result = self.function(point)
        return result @ result if self.squares else result

    def along(self, point: Array, directions: Array) -> tuple[Array, ...]:
        """The solver's model at a point, with derivatives along the columns of `directions`."""
        model = solvers.sum_of_squares if self.squares else solvers.second_order
        return model(lambda step: self.function(point + directions @ step))(jnp.zeros(len(point)))


class End(NamedTuple):
    """Where a search ended."""

    point: Float[Array, " k"]
    value: Array
    status: Array
    free: Bool[Array, " k"]  # the coordinates that are on no bound
    axes: Axes  # derivatives along these keep their digits


class _Round(NamedTuple):
    point: Array
    axes: Axes  # at the point where the round began
    resolution: Array  # at that point too
    held: Array  # the coordinates whose bounds the next round may reach
    steps: Array
    damping: Array
    solved: Array  # whether the solver met its tolerance
    stationary: Array
    finished: Array


def search(criterion: Criterion, starts: Float[Array, "starts k"], box: Box, max_steps: int) -> End:
    """The best end of a search from each start."""
    lower, upper = box
    criterion = criterion._replace(function=jax.jit(criterion.function))  # traced once
    starts = jnp.clip(starts, lower, upper)
    if len(starts) == 1:
        start, last = starts[0], _descend(criterion, starts[0], box, max_steps)
    else:
        ends = jax.vmap(lambda start: _descend(criterion, start, box, max_steps))(starts)
        best = jnp.lexsort((jnp.nan_to_num(ends.axes.value, nan=jnp.inf), ~ends.stationary))[0]
        start, last = jax.tree.map(lambda each: each[best], (starts, ends))
    axes, free = last.axes, (lower < last.point) & (last.point < upper)
    flat, concave = free & axes.flat, free & ~axes.flat & (jnp.diagonal(axes.matrix) < 0)
    minimum, steep = _probe(criterion, last, free)
    degenerate = _degenerate(criterion, last, start, free, minimum, steep)
    singular = concave.any() | (flat.any() & minimum) | degenerate
    stationary = last.stationary & jnp.all(lower <= upper)
    status = Status.of(singular=stationary & singular, not_converged=~(stationary & minimum))

    # A step too short for the criterion to show still adds digits to the point.
    step = jnp.where(free & ~axes.flat, axes.gradient, 0.0)
    point = jnp.clip(last.point - axes.directions @ step, lower, upper)
    return End(jnp.where(status == Status.OK, point, last.point), axes.value, status, free, axes)


def _descend(criterion: Criterion, start: Array, box: Box, max_steps: int) -> _Round:
    """Alternate between new axes and the solver, until the new axes show nothing left to gain.

    The last round takes no step, so the axes that it returns are those at the end.
    """
    lower, upper = box

    def advance(last: _Round) -> _Round:
        point = last.point
        axes = principal_axes(lambda directions: criterion.along(point, directions), last.held)
        resolution = _resolution(axes, point, start)
        pressed = solvers.pressed(point, axes.gradient, box)
        # A flat axis is scaled by rounding noise, which its gradient must not be.
        gains = axes.gradient**2 / jnp.where(axes.flat, jnp.maximum(axes.inflation, 1.0), 1.0)
        remaining = jnp.sum(jnp.where(pressed, 0.0, gains))
        # Rounding in the criterion can halt the solver a little short of its tolerance.
        halted = jnp.maximum(remaining, last.axes.value - axes.value) <= _NOISY * resolution
        stationary = (last.solved & (remaining <= resolution)) | (halted & (last.steps > 0))
        finished = stationary | (last.steps >= max_steps) | ~jnp.isfinite(axes.value)

        limit = jnp.minimum(_STEPS_OF_A_ROUND, max_steps - last.steps)
        limit = jnp.where(finished, solvers.NO_STEPS, limit)
        point, held, found = _solve(criterion, last, axes, box, limit, resolution)
        steps = last.steps + jnp.maximum(found.steps, 1)
        stationary &= jnp.isfinite(axes.value)
        return _Round(
            point,
            axes,
            resolution,
            held,
            steps,
            found.damping,
            found.converged,
            stationary,
            finished,
        )

    blank, no = Axes.blank(len(start)), jnp.array(False)
    damping = jnp.array(_SLIGHT_DAMPING if criterion.squares else solvers.FIRST_DAMPING)
    bounded = jnp.broadcast_to(jnp.isfinite(lower) | jnp.isfinite(upper), start.shape)
    first = _Round(start, blank, jnp.zeros(()), bounded, jnp.array(0), damping, no, no, no)
    return jax.lax.while_loop(lambda last: ~last.finished, advance, first)


def _solve(
    criterion: Criterion,
    last: _Round,
    axes: Axes,
    box: Box,
    max_steps: Array,
    resolution: Array,
) -> tuple[Array, Array, solvers.Searched]:
    """Run the solver along the axes.

    Returns its end, the coordinates that are on a bound or heading for one, and its `Searched`.
    """
    (lower, upper), origin, held = box, last.point, last.held
    directions = jnp.where(axes.flat, axes.original, axes.directions)
    least = jnp.where(held, (lower - origin) / jnp.diagonal(directions), -jnp.inf)
    most = jnp.where(held, (upper - origin) / jnp.diagonal(directions), jnp.inf)

    def point_at(step: Array) -> Array:
        inside = origin + directions @ step
        return jnp.where(step <= least, lower, jnp.where(step >= most, upper, inside))

    def model(step: Array) -> tuple[Array, ...]:
        point = point_at(step)
        value, *derivatives = criterion.along(point, directions)
        return jnp.where(((point < lower) | (point > upper)).any(), jnp.nan, value), *derivatives

    found = solvers.minimize(
        model, jnp.zeros(len(origin)), (least, most), max_steps, resolution / 10, last.damping
    )
    point = point_at(found.point)
    moving = (lower < point) & (point < upper)
    hessian = jnp.where(moving[:, None] & moving, found.hessian, jnp.eye(len(point)))
    gradient = jnp.where(moving, found.gradient, 0.0)
    step = solve_positive(hessian, gradient)
    ahead = point - directions @ step
    # Without a Newton step to go by, any bound may be in the way.
    unknown = jnp.isnan(ahead) & ~found.converged & (jnp.isfinite(lower) | jnp.isfinite(upper))
    held = ~moving | (ahead <= lower) | (ahead >= upper) | unknown
    # The solver stops on the criterion, which leaves seven digits. A full step doubles them.
    near = (max_steps > 0) & ~axes.flat.any() & (step @ gradient <= _NOISY * resolution)
    inside = ((lower <= ahead) & (ahead <= upper)).all()
    return jnp.where(near & inside, ahead, point), held, found


def _resolution(axes: Axes, point: Array, start: Array) -> Array:
    """The least gain in the criterion that is worth a step, in its own units.

    At an exact root the criterion is zero and gives no scale. The distance from the start and the
    rounding of the point still do.
    """
    travelled = axes.inverse @ (point - start)
    return (
        1e-13 * jnp.abs(axes.value)
        + 1e-20 * jnp.sum(jnp.where(axes.flat, 0.0, travelled**2))
        + 1e-28 * axes.diagonal @ point**2
    )


def _probe(criterion: Criterion, last: _Round, free: Array) -> tuple[Array, Array]:
    """Whether the criterion rises alike on both sides along every axis, as it does at a minimum.

    Where it only levels off, the curvature is so slight that a probe goes far, and finds one side
    flat and the other steep. The probes start short, and grow in case rounding hides the rise.

    Also returns, for each axis that rises much faster than a parabola, a short step along it that
    shows the rise. The steps of the other axes are zero.
    """
    point, axes = last.point, last.axes
    sides = jnp.stack([axes.directions.T, -axes.directions.T])
    least = jnp.where(last.resolution > 0, last.resolution, 1e-20)

    def longer(state: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        count = state[0] + 1
        expected = least * 100.0**count
        distance = jnp.sqrt(2 * expected)
        values = jax.vmap(jax.vmap(criterion.value))(point + distance * sides)
        ahead, behind = (values - axes.value) / expected
        alike = (ahead > 0.01) & (jnp.abs(ahead / behind - 1) < 0.1)
        steep = jnp.where(free & (ahead > _STEEP), distance * (_STEEP / ahead) ** 0.25, 0.0)
        return count, (alike | ~free).all(), steep

    def undecided(state: tuple[Array, ...]) -> Array:
        count, minimum = state[:2]
        return ~minimum & (count < _PROBES)

    first = jnp.array(0), jnp.array(False), jnp.zeros(len(point))
    _, minimum, steep = jax.lax.while_loop(undecided, longer, first)
    return minimum, steep


def _degenerate(
    criterion: Criterion, last: _Round, start: Array, free: Array, minimum: Array, steep: Array
) -> Array:
    """Whether the minima form a line or a curve, as when only a product of parameters matters.

    An axis is flat along a line of minima, but also where the criterion has levelled off. Then it
    rises on the way back to the start.

    Along the tangent of a curve of minima the criterion rises like x^4, which has a strict minimum.
    But then a Newton step along the other axes takes that rise back.
    """
    axes, flat = last.axes, free & last.axes.flat
    # The Jacobian of a sum of squares has already shown any curve, by its rank.
    curved = minimum & steep.any() & (not criterion.squares)

    def examine(_: tuple[Array, Array]) -> tuple[Array, Array]:
        back = jnp.where(flat, axes.inverse @ (start - last.point), 0.0)
        probe = last.point + axes.directions @ jnp.where(flat.any(), back, steep)
        rise = criterion.value(probe) - axes.value
        level = rise <= _NOISY * last.resolution
        if criterion.squares:
            return jnp.array(False), level
        gradient = jax.grad(criterion.value)(probe) @ axes.directions
        regained = jnp.sum(jnp.where(free & (steep == 0), gradient, 0.0) ** 2) / 2
        return jnp.array(False), jnp.where(flat.any(), level, regained > rise / 2)

    # Under vmap, a loop is skipped if no sample needs it, whereas `cond` would always run.
    first = flat.any() | curved, jnp.array(False)
    return jax.lax.while_loop(lambda state: state[0], examine, first)[1]
