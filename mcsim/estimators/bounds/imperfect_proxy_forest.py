"""Demirer, section 6.2: the bounds, with random forests for the nuisance functions.

The paper gives no detail of its forests. We grow one on each half of the firms, on the state and
the period, to predict all the groups, output and the inputs at once. Every propensity and mean
then comes from its leaves, for any theta.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators._panel import Rows, lag, now, paired
from mcsim.estimators.bounds._groups import fold
from mcsim.estimators.bounds._leaves import ForestGroups, Leaves
from mcsim.estimators.bounds.imperfect_proxy import BoundSettings, ImperfectProxy
from mcsim.model import ConfidenceSet, Estimate, Panel, PythonEstimator, Status
from mcsim.model.settings.coercion import Count
from mcsim.numerics.linalg import standardize

_SUBSAMPLE = 0.5  # of the rows, for each tree
_FEWEST_LEAVES = 3  # a tree that cannot split would ignore the state


class ImperfectProxyForest(PythonEstimator, BoundSettings):
    """The confidence set of `imperfect_proxy`, with the paper's random forests.

    Attributes:
        trees: Those of each forest (our choice).
        leaf_size: The fewest rows in a leaf; by default the root of a half's rows (our choice).
    """

    trees: Count = 50
    leaf_size: Count | None = None

    _unread_roles = ("instruments", "law_controls", "exit")

    def check(self) -> None:
        self._bounds()

    def _bounds(self) -> ImperfectProxy:
        shared = {each.name: getattr(self, each.name) for each in dataclasses.fields(BoundSettings)}
        return ImperfectProxy(nuisance_degree=None if self.score == "overlap" else 1, **shared)

    def fit(self, data: Panel, rng: np.random.Generator) -> Estimate:
        bounds, key = self._bounds(), jax.random.key(rng.integers(2**63))
        features, targets, weight = jax.device_get(_training_rows(bounds, data))
        rows = int((weight > 0).sum(axis=1).min())
        size = self.leaf_size or max(round(rows**0.5), 1)
        if _SUBSAMPLE * rows < _FEWEST_LEAVES * size:
            return Estimate({}, status=Status.TOO_FEW_OBSERVATIONS)
        if not (np.isfinite(features).all() and np.isfinite(targets).all()):
            return Estimate({}, status=Status.NOT_FINITE)
        leaves = np.stack(
            [self._leaves(features, targets, weight, half, size, rng) for half in (0, 1)]
        )
        nodes = 2 * (weight.shape[1] // size + 1)
        found, accepts = _invert(bounds, data, key, jnp.asarray(leaves), nodes)
        status, diagnostics, accepted = jax.device_get(found)
        grid = bounds._grid(Rows(data))
        region = ConfidenceSet(
            "theta", list(grid), lambda at: _ask(accepts, jnp.asarray(at, float)), grid, accepted
        )
        return Estimate({}, status=status, diagnostics=diagnostics, confidence_set=region)

    def _why_too_few(self, data: Panel) -> str:
        cause = super()._why_too_few(data)
        if cause and self.leaf_size:
            cause += " Or leaf_size is too large for a tree to split."
        return cause

    def _leaves(
        self,
        features: Any,
        targets: Any,
        weight: Any,
        half: int,
        size: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Grow one half's forest, and drop the rows of both down it."""
        from sklearn.ensemble import RandomForestRegressor

        kept = weight[half] > 0
        forest = RandomForestRegressor(
            self.trees,
            min_samples_leaf=size,
            max_samples=round(_SUBSAMPLE * kept.sum()),
            random_state=int(rng.integers(2**32)),
        ).fit(features[half].T[kept], targets[half].T[kept])
        # The forest's own `apply` spends most of its time on dispatching and checks.
        rows = np.hstack(features[[half, 1 - half]]).T.astype(np.float32)
        leaves = [tree.apply(rows, check_input=False) for tree in forest]
        return np.reshape(leaves, (self.trees, 2, -1))


# A Python estimator is not compiled by the engine, so it compiles its own parts.
@eqx.filter_jit
def _training_rows(bounds: ImperfectProxy, panel: Panel) -> tuple[Array, Array, Array]:
    rows, state, high = bounds._split(panel)
    weight, levels = paired(rows.weight), bounds._levels(rows)
    period = jnp.broadcast_to(jnp.arange(len(weight))[:, None], weight.shape)
    features = jnp.concatenate([standardize(state, weight)[0], period[None]])
    targets = standardize(jnp.concatenate([high, now(levels), lag(levels)]), weight)[0]
    return fold(features), fold(targets), fold(weight)


@eqx.filter_jit
def _invert(
    bounds: ImperfectProxy, panel: Panel, key: Array, leaves: Leaves, nodes: int
) -> tuple[Any, Callable[[Array], Array]]:
    """The test comes back with the arrays that it needs, so that asking it does not fit again."""
    estimate = bounds._fit(panel, key, functools.partial(ForestGroups, leaves, nodes))
    region: Any = estimate.confidence_set
    accepts = eqx.filter_closure_convert(region.accepts, jnp.zeros(len(region.parameters)))
    return (estimate.status, estimate.diagnostics, region.accepted), accepts


@eqx.filter_jit
def _ask(accepts: Callable[[Array], Array], theta: Array) -> Array:
    return accepts(theta)
