"""The pairs, cluster, wild and block bootstraps of any statistic."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from mcsim.model import Estimate, Status, trees
from mcsim.model.errors import unknown
from mcsim.numerics.linalg import chunk_by_chunk, take_rows
from mcsim.numerics.random.basic import uniform
from mcsim.numerics.random.selection import choice, integers, signs
from mcsim.numerics.toolkit.copies import beside_the_sample
from mcsim.numerics.toolkit.factors import Factor
from mcsim.numerics.toolkit.fits import Names, named

_ELEMENTS_AT_ONCE = 2**15
_TIE = 1e-9  # signs that are all equal give back the statistic, up to rounding
_GOLDEN = (1 + math.sqrt(5)) / 2
_WEBB = np.sqrt([0.5, 1.0, 1.5])
_FEW = 12  # up to this many clusters, signs alone give too few patterns
_WILD_WEIGHTS: dict[str, Callable[[PRNGKeyArray, tuple[int, ...]], Array]] = {
    "rademacher": signs,
    "mammen": lambda key, shape: jnp.where(
        uniform(key, shape) < _GOLDEN / math.sqrt(5), 1 - _GOLDEN, _GOLDEN
    ),
    "webb": lambda key, shape: choice(key, np.append(-_WEBB, _WEBB), shape),
}


class Bootstrap(eqx.Module):
    """A statistic and its resampled values. Those that are not finite are left out and counted.

    Attributes:
        value: The statistic of the sample: a number or a vector.
        draws: Its resampled values, along the first axis.
        under_null: Whether the resamples obey a null hypothesis, and so serve only a test.
    """

    value: Array
    draws: Float[Array, "draws ..."]
    under_null: bool = eqx.field(default=False, static=True)

    @property
    def _finite(self) -> Array:
        return jnp.isfinite(self.draws).reshape(len(self.draws), -1).all(axis=1)

    @property
    def _kept(self) -> Array:
        return jnp.where(self._finite, self.draws.T, jnp.nan).T

    @property
    def status(self) -> Array:
        """A `mcsim.Status` code, which is `SINGULAR` if most resamples failed."""
        return Status.of(singular=2 * self._finite.sum() < len(self.draws))

    @property
    def std_error(self) -> Array:
        """The standard deviation of the draws."""
        self._need_several("standard error")
        return jnp.nanstd(self._kept, axis=0, ddof=1)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The percentile interval."""
        self._need_several("interval")
        if self.under_null:
            raise ValueError("draws under the null hypothesis give a p-value, and no interval")
        if isinstance(level, numbers.Real) and not 0 < level < 1:
            raise ValueError(f"level must be strictly between 0 and 1, not {level}")
        lower, upper = jnp.nanquantile(self._kept, jnp.array([1 - level, 1 + level]) / 2, axis=0)
        return lower, upper

    def p_value(self, null: ArrayLike = 0.0) -> Array:
        """The symmetric p-value of `value == null`, in which the sample counts as a draw.

        Draws under the null are measured from `null`, and others from `value`.
        """
        self._need_several("p-value")
        distances = jnp.abs(self._kept - (null if self.under_null else self.value))
        beyond = (distances >= jnp.abs(self.value - null) * (1 - _TIE)).sum(axis=0)
        return jnp.where(jnp.isnan(self.value), jnp.nan, (1.0 + beyond) / (1 + self._finite.sum()))

    def estimate(self, names: Names = "theta", *, level: float | None = None) -> Estimate:
        """As an `Estimate` with its errors and status; under the null, as a test.

        With one resample, it has what the warp-speed measures need in place of those.

        Args:
            names: As in `Fit.estimate`.
            level: Report the percentile interval of this level, in place of Wald's.
        """
        diagnostics = {"failed_resamples": (~self._finite).sum()}
        if len(self.draws) == 1 and level is None:
            return replace(self._for_warp_speed(names), diagnostics=diagnostics)
        if self.under_null and level is None:
            tests = named(names, self.p_value())
            return Estimate({}, p_value=tests, status=self.status, diagnostics=diagnostics)
        limits = [] if level is None else self.interval(level)
        lower, upper = [named(names, each) for each in limits] or ({}, {})
        return Estimate(
            named(names, self.value),
            named(names, self.std_error),
            interval={name: (lower[name], upper[name]) for name in lower},
            status=self.status,
            diagnostics=diagnostics,
        )

    def _for_warp_speed(self, names: Names) -> Estimate:
        own, again = self.value, self.draws[0]
        if not self.under_null:
            return Estimate(named(names, own), resampled=Estimate(named(names, again)))
        resampled = Estimate({}, statistic=named(names, abs(again)))
        return Estimate({}, statistic=named(names, abs(own)), resampled=resampled)

    def _need_several(self, what: str) -> None:
        if len(self.draws) == 1:
            raise ValueError(
                f"one resample gives no {what}. For warp-speed measures, return .estimate(names)"
            )


def pairs_bootstrap(
    key: PRNGKeyArray, statistic: Callable[[Any], ArrayLike], data: Any, *, draws: int = 999
) -> Bootstrap:
    """Resample rows with replacement.

    Args:
        statistic: From data to a number or a vector.
        data: An array, or a dict or tuple of arrays, with rows along the first axis. For clusters
            of one size, make each cluster a row.
        draws: The number of resamples.
    """
    data, rows = _with_rows(data)
    return _of_rows(key, statistic, data, draws, lambda key, at: integers(key, (at, rows), 0, rows))


def block_bootstrap(
    key: PRNGKeyArray,
    statistic: Callable[[Any], ArrayLike],
    data: Any,
    *,
    length: int,
    circular: bool = True,
    draws: int = 999,
) -> Bootstrap:
    """Resample blocks of consecutive rows, with the other arguments of `pairs_bootstrap`.

    Args:
        length: The rows in a block. The last block is cut to fit.
        circular: Whether blocks wrap around the end, so that every row is as likely.
    """
    data, rows = _with_rows(data)
    if not isinstance(length, numbers.Integral) or not 1 <= length < rows:
        raise ValueError(f"length must be a Python integer from 1 to {rows - 1}, not {length!r}")

    def indices(key: PRNGKeyArray, batch: int) -> Array:
        shape = batch, math.ceil(rows / length), 1
        starts = integers(key, shape, 0, rows if circular else rows - length + 1)
        places = (starts + jnp.arange(length)).reshape(batch, -1)[:, :rows]
        return jnp.where(places < rows, places, places - rows)

    return _of_rows(key, statistic, data, draws, indices)


def cluster_bootstrap(
    key: PRNGKeyArray,
    statistic: Callable[[Array], ArrayLike],
    cluster: ArrayLike,
    *,
    draws: int = 999,
) -> Bootstrap:
    """Resample clusters of any sizes. Shapes are fixed, so a resample is a weight for each row.

    Args:
        statistic: From the weights to a number or a vector, as in
            `lambda weight: ols(y, x, weight=weight).coefficients`. A row's weight is the number
            of times that its cluster was drawn. The toolkit's fits count each copy as a cluster of
            its own, so their standard errors and t statistics can be resampled too.
        cluster: A label for each row.
        draws: The number of resamples.
    """
    codes, most = Factor.of(cluster, np.size(cluster))
    count = codes.max() + 1

    def weights(key: PRNGKeyArray, batch: int) -> Array:
        drawn = (uniform(key, (batch, most)) * count).astype(int)
        times = jax.vmap(lambda row: jnp.zeros(most).at[row].add(jnp.arange(most) < count))(drawn)
        return times[:, codes]

    return _resample(key, statistic, jnp.ones(len(codes)), weights, draws, by_cluster=True)


def wild_bootstrap(
    key: PRNGKeyArray,
    statistic: Callable[[Array], ArrayLike],
    y: ArrayLike,
    residual: ArrayLike,
    *,
    under_null: bool,
    cluster: ArrayLike | None = None,
    weights: Literal["rademacher", "mammen", "webb"] | None = None,
    draws: int = 999,
) -> Bootstrap:
    """Keep the fitted values, and multiply each residual by a random weight.

    Args:
        statistic: From an outcome to a number or a vector, such as a t statistic.
        y: The outcome, of shape (n,).
        residual: Its residuals.
        under_null: True if they come from a fit that imposes the null hypothesis.
        cluster: A label for each row. The rows of a cluster share a weight.
        weights: Their law. The default is Webb's six points for a dozen clusters or fewer, and
            Rademacher's signs for more. A cluster whose residuals are all zero does not count.
        draws: The number of resamples.
    """
    y, residual = jnp.asarray(y, float), jnp.asarray(residual, float)
    if y.ndim != 1 or residual.shape != y.shape:
        raise ValueError(f"y and residual need one shape (n,), not {y.shape} and {residual.shape}")
    if weights is not None and weights not in _WILD_WEIGHTS:
        raise ValueError(unknown("weights", weights, _WILD_WEIGHTS))
    codes, most = (slice(None), len(y)) if cluster is None else Factor.of(cluster, len(y))
    counted = jnp.zeros(most, bool).at[codes].max(jnp.abs(residual) > 0)

    def outcomes(key: PRNGKeyArray, batch: int) -> Array:
        if weights is None:
            drawn = _signs_or_webb(key, batch, counted)
        else:
            drawn = _WILD_WEIGHTS[weights](key, (batch, most))
        return y + (drawn[:, codes] - 1) * residual

    return _resample(key, statistic, y, outcomes, draws, under_null=under_null)


def _signs_or_webb(key: PRNGKeyArray, batch: int, counted: Bool[Array, " clusters"]) -> Array:
    """Random signs, times one of Webb's three sizes if there are few clusters.

    The number of clusters may be traced, so the sizes are always drawn, but only a dozen of them.
    """
    sizes = choice(jax.random.fold_in(key, 0), _WEBB, (batch, _FEW))
    sizes = jnp.where(counted.sum() <= _FEW, sizes, 1.0)
    places = jnp.clip(jnp.cumsum(counted) - 1, 0, _FEW - 1)
    return signs(key, (batch, len(counted))) * sizes[:, places]


def _with_rows(data: Any) -> tuple[Any, int]:
    data = trees.map_leaves(jnp.asarray, data)
    shapes = [each.shape for each in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or () in shapes:
        raise ValueError(
            f"the arrays of data must share their first axis, but have shapes {shapes}"
        )
    return data, shapes[0][0]


def _of_rows(
    key: PRNGKeyArray,
    statistic: Callable[[Any], ArrayLike],
    data: Any,
    draws: int,
    indices: Callable[[PRNGKeyArray, int], Array],
) -> Bootstrap:
    def resamples(key: PRNGKeyArray, batch: int) -> Any:
        rows = indices(key, batch)
        return jax.tree.map(lambda x: take_rows(x, rows), data)

    return _resample(key, statistic, data, resamples, draws)


def _resample(
    key: PRNGKeyArray,
    statistic: Callable[[Any], ArrayLike],
    sample: Any,
    resamples: Callable[[PRNGKeyArray, int], Any],
    draws: int,
    *,
    by_cluster: bool = False,
    under_null: bool = False,
) -> Bootstrap:
    """The statistic of the sample and of its resamples, in batches that stay in the cache."""
    if not isinstance(draws, numbers.Integral) or draws < 1:
        raise ValueError(f"draws must be a Python integer of at least 1, not {draws!r}")

    @jax.jit  # so that its three uses can share a trace
    def checked(data: Any) -> Array:
        result = statistic(trees.with_leaves(sample, jax.tree.leaves(data)))
        if isinstance(result, eqx.Module | dict | Estimate) or jnp.asarray(result).ndim > 1:
            raise ValueError("the statistic must return a number or a vector, as fit.coefficients")
        return jnp.asarray(result, float)

    trace = checked.trace(sample).jaxpr.jaxpr
    read = {id(each) for step in trace.eqns for each in step.invars} | {*map(id, trace.outvars)}
    if not read & {*map(id, trace.invars)}:
        raise ValueError("the statistic ignores its argument, so every resample gives one value")
    size = sum(each.size for each in jax.tree.leaves(sample))
    batches = min(math.ceil(draws * size / _ELEMENTS_AT_ONCE), draws)
    batch = math.ceil(draws / batches)
    of_batch = beside_the_sample(checked) if by_cluster else jax.vmap(checked)
    values = chunk_by_chunk(
        lambda key: of_batch(resamples(key, batch)), jax.random.split(key, batches)
    )
    return Bootstrap(checked(sample), values.reshape(-1, *values.shape[2:])[:draws], under_null)
