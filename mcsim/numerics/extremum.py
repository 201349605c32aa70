"""Minimisation, maximum likelihood and GMM, on the search that the built-in estimators use."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mcsim.model import Estimate, Status
from mcsim.numerics import solvers
from mcsim.numerics.fits import Fit, Names, named, unless
from mcsim.numerics.linalg import cross, invert_gram, solve_positive, whitener
from mcsim.numerics.p_values import chisquare_p_value
from mcsim.numerics.sandwiches import Dependence

Bounds = tuple[ArrayLike, ArrayLike]


class Minimum(eqx.Module):
    """Where a search ended.

    Attributes:
        point: The minimiser, as a vector.
        value: The function there.
        status: A `mcsim.Status` code. It is `SINGULAR` where the function is flat or concave.
        on_boundary: Whether the point lies on a bound.
    """

    point: Float[Array, " k"]
    value: Array
    status: Array
    on_boundary: Array

    def estimate(self, names: Names = "theta") -> Estimate:
        """As an `Estimate` with its status. `names` is as in `Fit.estimate`."""
        diagnostics = {"criterion": self.value, "on_boundary": self.on_boundary}
        return Estimate(named(names, self.point), status=self.status, diagnostics=diagnostics)


def minimize(
    function: Callable[[Array], ArrayLike],
    start: ArrayLike,
    *,
    bounds: Bounds | None = None,
    max_steps: int = 100,
) -> Minimum:
    """Minimise a twice differentiable function of a vector, by damped Newton steps.

    Args:
        function: It returns one number, or NaN to rule a point out.
        start: A vector, or a matrix with a start in each row, of which the best end is taken.
        bounds: The pair (lower, upper), each a number or a vector.
        max_steps: The limit of a search.
    """

    def objective(point: Array) -> Array:
        value = jnp.asarray(function(point), float)
        if value.size != 1:
            raise ValueError(f"the function must return one number, not the shape {value.shape}")
        return value.reshape(())

    end = _search(solvers.second_order(objective), start, bounds, max_steps)
    singular = invert_gram(_on_free(end.hessian, end.free))[1]
    return Minimum(end.point, end.value, end.status(singular), ~end.free.all())


def maximum_likelihood(
    log_likelihood: Callable[[Array], ArrayLike],
    start: ArrayLike,
    *,
    errors: Literal["sandwich", "hessian", "outer_product", "cluster", "newey_west"] | None = None,
    cluster: ArrayLike | None = None,
    lags: int | None = None,
    bounds: Bounds | None = None,
    max_steps: int = 100,
) -> Fit:
    """Maximum likelihood. One that rises for ever, as under separation, is `NOT_CONVERGED`.

    Args:
        log_likelihood: From the parameters to each observation's log likelihood, of shape (n,).
        start: As in `minimize`. So are `bounds` and `max_steps`; the errors ignore the bounds.
        errors: `sandwich` (the default), `hessian`, `outer_product`, `cluster` or `newey_west`.
            `cluster` and `lags` are as in `ols`.
    """

    def terms(point: Array) -> Array:
        values = jnp.asarray(log_likelihood(point), float)
        if values.ndim != 1 or values.size == 1:
            raise ValueError(
                "log_likelihood must return a value for each observation, not their sum: its "
                f"shape is {values.shape}, and should be (n,)"
            )
        return values

    end = _search(solvers.second_order(lambda point: -terms(point).sum()), start, bounds, max_steps)
    scores = jax.jacfwd(terms)(end.point).T
    kinds = ("sandwich", "hessian", "outer_product")
    dependence = Dependence(errors, cluster, lags, scores.shape[1], kinds)
    covariance, singular = invert_gram(end.hessian)
    used = jnp.ones(scores.shape[1], bool)
    if dependence.kind == "outer_product":
        covariance, degenerate = invert_gram(cross(scores, scores))
        singular |= degenerate
    elif dependence.kind != "hessian":
        factor = dependence.small_sample_factor(used, len(scores))
        covariance = factor * covariance @ dependence.meat(scores) @ covariance
    status = jnp.where(end.receding, Status.NOT_CONVERGED.value, end.status(singular))
    status = jnp.where(dependence.units(used) < 2, Status.TOO_FEW_OBSERVATIONS.value, status)
    diagnostics = {"log_likelihood": -end.value} | end.boundary_diagnostic(bounds)
    failed = status != Status.OK
    return Fit(
        unless(failed, end.point), unless(failed, covariance), status, diagnostics=diagnostics
    )


def gmm(
    moments: Callable[[Array], ArrayLike],
    start: ArrayLike,
    *,
    first_weight: ArrayLike | None = None,
    steps: int = 2,
    errors: Literal["robust", "cluster", "newey_west"] | None = None,
    cluster: ArrayLike | None = None,
    lags: int | None = None,
    bounds: Bounds | None = None,
    max_steps: int = 200,
) -> Fit:
    """GMM with sandwich errors. An efficient, overidentified fit has Hansen's test, named `J`.

    Args:
        moments: From the parameters to each observation's moments, of shape (n,) or (n, q).
        start: As in `minimize`. So are `bounds` and `max_steps`; the errors ignore the bounds.
        first_weight: The weight matrix of the first step. By default it is the inverse covariance
            of the moments at the start, so that their units do not matter.
        steps: Each step after the first takes the inverse of the moments' uncentred covariance.
        errors: `robust` (the default), `cluster` or `newey_west`, for the weights too, with no
            small-sample factor. `cluster` and `lags` are as in `ols`.
    """

    def by_row(point: Array) -> Float[Array, "q n"]:
        values = jnp.asarray(moments(point), float)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not len(point) <= values.shape[1] < len(values):
            raise ValueError(
                "moments must return the shape (n, q): a row for each observation, not their mean, "
                f"and a column for each of at least {len(point)} moments. It gave {values.shape}"
            )
        return values.T

    def total(point: Array) -> Array:
        return by_row(point).sum(axis=1)

    count, rows = jax.eval_shape(by_row, _starts(start)[0]).shape
    dependence = Dependence(errors, cluster, lags, rows, ("robust",))
    if first_weight is None:
        at_start = by_row(_starts(start)[0])
        root, rank = whitener(cross(at_start, at_start))
        root = jnp.where(rank == count, root, jnp.eye(count))
    elif jnp.shape(weight := jnp.asarray(first_weight, float)) != (count, count):
        raise ValueError(f"first_weight must have shape {(count, count)}, not {weight.shape}")
    else:
        root, rank = jnp.linalg.cholesky(weight).T, jnp.array(count)
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")

    def step(root: Array, start: Any) -> _End:
        return _search(
            solvers.sum_of_squares(lambda at: root @ total(at)), start, bounds, max_steps
        )

    end = step(root, start)
    for _ in range(steps - 1):
        root, rank = whitener(dependence.meat(by_row(end.point)))
        following = step(root, end.point)
        end = following._replace(converged=following.converged & end.converged)

    jacobian = root @ jax.jacfwd(total)(end.point)
    inverse, singular = invert_gram(jacobian.T @ jacobian)
    bread, status = inverse @ jacobian.T @ root, end.status(singular)
    units = dependence.units(jnp.ones(rows, bool))
    too_few = units <= (count if steps > 1 else 1)  # then J is a constant
    status = jnp.where(too_few, Status.TOO_FEW_OBSERVATIONS.value, status)
    tested = steps > 1 and count > len(end.point)
    return Fit(
        unless(status != Status.OK, end.point),
        unless(status != Status.OK, bread @ dependence.meat(by_row(end.point)) @ bread.T),
        status,
        tests={"J": chisquare_p_value(end.value, rank - len(end.point))} if tested else {},
        diagnostics={"criterion": end.value} | end.boundary_diagnostic(bounds),
    )


class _End(NamedTuple):
    point: Array
    value: Array
    hessian: Array
    converged: Array
    free: Array  # the coordinates that are on no bound
    receding: Array  # whether the curvature still fades, so that there is no minimum ahead

    def status(self, singular: Array) -> Array:
        return Status.of(singular=singular & self.converged, not_converged=~self.converged)

    def boundary_diagnostic(self, bounds: Bounds | None) -> dict[str, Array]:
        return {} if bounds is None else {"on_boundary": ~self.free.all()}


def _starts(start: Any) -> Float[Array, "starts k"]:
    starts = jnp.atleast_2d(jnp.asarray(start, float))
    if starts.ndim > 2 or not starts.size:
        raise ValueError(f"start must have shape (k,) or (starts, k), not {jnp.shape(start)}")
    return starts


def _box(bounds: Any, size: int) -> tuple[Array, Array]:
    bounds = solvers.UNBOUNDED if bounds is None else bounds
    # SciPy's list of a pair for each parameter would pass for this, where there are two.
    if not isinstance(bounds, tuple) or len(bounds) != 2 or any(each is None for each in bounds):
        raise ValueError("bounds must be the tuple (lower, upper), with jnp.inf for no bound")
    lower, upper = (jnp.asarray(each, float) for each in bounds)
    if not {lower.shape, upper.shape} <= {(), (size,)}:
        raise ValueError(f"each bound must be a number or have the shape ({size},) of start")
    return lower, upper


def _on_free(hessian: Array, free: Array) -> Array:
    return jnp.where(free[:, None] & free, hessian, jnp.eye(len(free)))


def _search(model: solvers.Model, start: Any, bounds: Any, max_steps: int) -> _End:
    starts = _starts(start)
    lower, upper = box = _box(bounds, starts.shape[1])
    model = jax.jit(model)  # traced once for its two uses

    def search(start: Array) -> solvers.Solution:
        return solvers.minimize(model, jnp.clip(start, lower, upper), box, max_steps)

    if len(starts) == 1:
        found = search(starts[0])
    else:
        found = jax.vmap(search)(starts)
        found = solvers.pick(found, found.value)
    # The search stops on the criterion, which leaves seven digits. A full step doubles them.
    free = (lower < found.point) & (found.point < upper)
    step = solve_positive(_on_free(found.hessian, free), found.gradient * free)
    point = jnp.clip(found.point - step, lower, upper)
    value, _, hessian, *_ = model(point)
    better = value <= found.value + 1e-11 * jnp.abs(found.value)
    # At an exact root the criterion is all rounding, whose size depends on the units.
    size = found.point**2 @ jnp.abs(jnp.diagonal(found.hessian))
    at_rest = step @ found.hessian @ step <= 1e-22 * size
    return _End(
        jnp.where(better, point, found.point),
        jnp.where(better, value, found.value),
        jnp.where(better, hessian, found.hessian),
        (found.converged | (at_rest & (found.value < solvers.UNSEEN))) & (lower <= upper).all(),
        free,
        step @ hessian @ step < 0.9 * step @ found.hessian @ step,
    )
