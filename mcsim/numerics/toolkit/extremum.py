"""Minimisation, maximum likelihood and GMM, in any units."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mcsim.model import Estimate, Status
from mcsim.numerics import solvers
from mcsim.numerics.linalg import combine, cross, invert_gram
from mcsim.numerics.p_values import chisquare_p_value
from mcsim.numerics.toolkit.axes import Axes, principal_axes
from mcsim.numerics.toolkit.copies import in_the_sample
from mcsim.numerics.toolkit.fits import Fit, Names, named, unless
from mcsim.numerics.toolkit.sandwiches import Dependence
from mcsim.numerics.toolkit.search import Criterion, End, search

Bounds = tuple[ArrayLike, ArrayLike]

_FADED = 1e3  # how many times more than another's a moment's variance has shrunk


class Minimum(eqx.Module):
    """Where a search ended.

    Attributes:
        point: The minimiser, as a vector.
        value: The function there.
        status: A `mcsim.Status` code. It is `SINGULAR` where the function is flat or concave, and
            `NOT_CONVERGED` where it falls for ever or only levels off.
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


class _Step(NamedTuple):
    """What a step of GMM takes from those before it."""

    start: Array
    root: Float[Array, "q q"]  # of the weight matrix, with zero rows for redundant moments
    status: Array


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

    end = _search(Criterion(objective), start, bounds, max_steps)
    return Minimum(end.point, end.value, end.status, ~end.free.all())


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
    """Maximum likelihood. A likelihood that rises for ever, as under separation, fails.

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

    end = _search(Criterion(lambda point: -terms(point).sum()), start, bounds, max_steps)
    scores = _derivatives(terms, end).T
    kinds = ("sandwich", "hessian", "outer_product")
    dependence = Dependence(errors, cluster, lags, kinds, _sizes(terms, end.point))
    covariance, singular = invert_gram(end.axes.matrix)
    if dependence.kind == "outer_product":
        covariance, degenerate = invert_gram(dependence.meat(scores))
        singular |= degenerate
    elif dependence.kind != "hessian":
        factor = dependence.small_sample_factor(len(scores))
        covariance = factor * covariance @ dependence.meat(scores) @ covariance
    diagnostics = {"log_likelihood": -end.value} | _boundary_diagnostic(end, bounds)
    return _fit(end, covariance, singular, too_few=dependence.units < 2, diagnostics=diagnostics)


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

    at_start = by_row(_starts(start)[0])
    count = len(at_start)
    root = _first_root(first_weight, at_start)
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")

    def dependence_at(point: Array) -> Dependence:
        return Dependence(errors, cluster, lags, ("robust",), _sizes(by_row, point))

    def step(given: _Step, last: Any) -> tuple[_Step, tuple[End, Array, Axes]]:
        criterion = Criterion(lambda point: given.root @ total(point), squares=True)
        end = _search(criterion, given.start, bounds, max_steps)
        end = end._replace(status=jnp.where(given.status == Status.OK, end.status, given.status))
        # After the last step no weights are needed, and the axes serve the check for separation.
        meat = dependence_at(end.point).meat
        axes = _axes_of_moments(
            by_row(end.point), lambda rows: jax.lax.cond(last, _products, meat, rows)
        )
        following = _Step(end.point[None], jnp.where(axes.flat, 0.0, axes.directions).T, end.status)
        return following, (end, given.root, axes)

    given = _Step(_starts(start), root, Status.of())
    overidentified = count > given.start.shape[1]
    # Weights do not move a root of the moments, so further steps would only repeat the first.
    remaining = steps if overidentified or bounds is not None else 1
    if remaining > 1 and len(given.start) > 1:  # only the first step has several starts
        given, remaining = step(given, False)[0], remaining - 1
    if remaining == 1:
        end, root, axes = step(given, True)[1]
    else:  # a scan compiles the search once for all steps
        results = jax.lax.scan(step, given, jnp.arange(remaining) == remaining - 1)[1]
        end, root, axes = jax.tree.map(lambda each: each[-1], results)

    dependence, tests = dependence_at(end.point), {}
    if overidentified and steps > 1:
        tests = {"J": chisquare_p_value(end.value, root.any(axis=1).sum() - len(end.point))}
    jacobian = root @ _derivatives(total, end)
    inverse, singular = invert_gram(jacobian.T @ jacobian)
    influence = combine(inverse @ jacobian.T @ root, by_row(end.point))
    too_few = dependence.units <= (count if steps > 1 else 1)  # then J is a constant
    if overidentified:
        separated = (end.status == Status.OK) & _separated(axes, at_start, by_row(end.point))
        end = end._replace(status=jnp.where(separated, Status.NOT_CONVERGED.value, end.status))
    diagnostics = {"criterion": end.value} | _boundary_diagnostic(end, bounds)
    covariance = dependence.meat(influence)
    return _fit(end, covariance, singular, too_few, tests=tests, diagnostics=diagnostics)


def _first_root(first_weight: ArrayLike | None, at_start: Float[Array, "q n"]) -> Array:
    """A square root of the first step's weight matrix."""
    if first_weight is None:
        axes = _axes_of_moments(at_start, _products)
        # A moment that is redundant at the start need not be so elsewhere, and must count.
        return jnp.where(axes.flat, axes.original, axes.directions).T
    weight, shape = jnp.asarray(first_weight, float), (len(at_start), len(at_start))
    if weight.shape != shape:
        raise ValueError(f"first_weight must have shape {shape}, not {weight.shape}")
    return jnp.linalg.cholesky(weight).T


def _axes_of_moments(by_row: Float[Array, "q n"], covariance: Callable[[Array], Array]) -> Axes:
    """Combinations of the moments that are uncorrelated and have a variance of one."""

    def along(directions: Array) -> solvers.Local:
        return jnp.zeros(()), jnp.zeros(len(by_row)), covariance(combine(directions.T, by_row))

    return principal_axes(along, held=jnp.zeros(len(by_row), bool))


def _products(by_row: Float[Array, "q n"]) -> Float[Array, "q q"]:
    return cross(by_row, by_row)


def _separated(axes: Axes, at_start: Float[Array, "q n"], at_end: Float[Array, "q n"]) -> Array:
    """Whether a combination of the moments has faded away in every row, without changing sign.

    Such a moment holds only in the limit, as under separation. An overidentified criterion may
    still have a minimum on the way there, where the last of it offsets the other moments.

    Args:
        axes: The axes of the moments' cross-products at the end.
    """
    before, after = combine(axes.directions.T, at_start), combine(axes.directions.T, at_end)
    shrinkage = jnp.where(axes.flat, jnp.nan, (before**2).sum(axis=1))
    faded = shrinkage > _FADED * jnp.nanmin(shrinkage)
    one_sign = jnp.abs(after.sum(axis=1)) > 0.99 * jnp.abs(after).sum(axis=1)
    return (faded & one_sign).any()


def _sizes(by_row: Callable[[Array], Array], point: Array) -> Float[Array, " n"]:
    """The size of each row's terms, at a point that all resamples of a cluster bootstrap share."""
    return jnp.abs(jnp.atleast_2d(by_row(in_the_sample(point)))).sum(axis=0)


def _derivatives(function: Callable[[Array], Array], end: End) -> Array:
    """The Jacobian at the end of a search, along its axes."""
    origin = jnp.zeros(len(end.point))
    return jax.jacfwd(lambda step: function(end.point + end.axes.directions @ step))(origin)


def _fit(end: End, covariance: Array, singular: Array, too_few: Array, **reports: Any) -> Fit:
    """The result, from the covariance along the search's axes."""
    singular = (end.status == Status.OK) & (singular | end.axes.flat.any())
    status = jnp.where(singular, Status.SINGULAR.value, end.status)
    status = jnp.where(too_few, Status.TOO_FEW_OBSERVATIONS.value, status)
    failed, directions = status != Status.OK, end.axes.directions
    point, covariance = unless(failed, end.point), unless(failed, covariance)
    in_units = directions @ covariance @ directions.T
    return Fit(point, in_units, status, factors=(directions, covariance), **reports)


def _boundary_diagnostic(end: End, bounds: Bounds | None) -> dict[str, Array]:
    return {} if bounds is None else {"on_boundary": ~end.free.all()}


def _starts(start: Any) -> Float[Array, "starts k"]:
    starts = jnp.atleast_2d(jnp.asarray(start, float))
    if starts.ndim > 2 or not starts.size:
        raise ValueError(f"start must have shape (k,) or (starts, k), not {jnp.shape(start)}")
    return starts


def _search(criterion: Criterion, start: Any, bounds: Any, max_steps: int) -> End:
    starts, bounds = _starts(start), solvers.UNBOUNDED if bounds is None else bounds
    # With two parameters, SciPy's list of a pair for each would be misread as (lower, upper).
    if not isinstance(bounds, tuple) or len(bounds) != 2 or any(each is None for each in bounds):
        raise ValueError("bounds must be the tuple (lower, upper), with jnp.inf for no bound")
    lower, upper = (jnp.asarray(each, float) for each in bounds)
    if not {lower.shape, upper.shape} <= {(), starts.shape[1:]}:
        raise ValueError(
            f"each bound must be a number or have the shape {starts.shape[1:]} of start"
        )
    return search(criterion, starts, (lower, upper), max_steps)
