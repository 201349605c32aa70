"""Demirer: bounds on a production function when the proxy only tends to rise with productivity.

Given their state, firms with a high proxy are more productive on average than those with a low
one. The confidence set holds each theta at which no such inequality is rejected.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators._degrees import CUBIC, degree_for
from mcsim.estimators._panel import (
    Column,
    Rows,
    elasticity_names,
    lag,
    paired,
    period_mean,
    refuse_clusters,
    refuse_controls,
    without_period_means,
)
from mcsim.estimators.bounds._groups import Groups, Score, dealt_out
from mcsim.estimators.bounds._inequalities import Inequalities, Nuisance
from mcsim.model import ConfidenceSet, DataError, Estimate, Estimator, Panel, Status, require
from mcsim.model.real_data import RealDataAdvice
from mcsim.model.settings.coercion import Count, Fraction
from mcsim.numerics import bases
from mcsim.numerics.inequalities import InequalityTest
from mcsim.numerics.linalg import cross, invert_gram, standardize
from mcsim.numerics.regression import partial_out
from mcsim.numerics.sorting import quantiles

MomentSet = Literal["mean", "dominance", "likelihood_ratio", "markov"]
Grid = dict[str, Sequence[float]]

# Points on each axis of the default grid, by the number of axes.
_LINEAR_GRID, _REFITTED_GRID = {1: 101, 2: 51, 3: 21, 4: 11}, {1: 51, 2: 11, 3: 6}
_THIN = 0.1  # the share of clipped propensities that is flagged


@dataclass(eq=False, repr=False)
class BoundSettings(RealDataAdvice):
    """The settings of the inequalities and their test, whatever fits the nuisance functions.

    Attributes:
        proxy: `investment` is taken relative to the first state input. `materials` is the panel's
            first proxy, less its linear fit on the state. `auto` prefers investment.
        moments: The sets of inequalities. Only `mean` with Cobb-Douglas is linear in theta;
            anything else is refitted at each point of the grid.
        timing: Compare next period's output (`lag`), this period's (`now`), or both.
        score: `overlap` weights the doubly robust score by p (1 - p), with p the propensity (our
            choice). The paper's two divide by p, which they keep from 0.02 to 0.98.
        cutoffs: The cutoffs, or how many to place at quantiles (our choice).
        state_bins: Each inequality is averaged within this many quantile bins of the first state
            input, or between these edges (our choice).
        period_blocks: And within this many blocks of periods. The paper has 5, and no bins.
        steps: With 2, moments that are far from binding are dropped first.
        draws: The number of bootstrap draws.
        constant_returns: The last input's elasticity is one less the others.
        function: f(parameters, inputs), both by name, in place of Cobb-Douglas (section 5.4).
        grid: The values of each parameter; by default even steps from 0 to 1. For a function of
            your own, its keys name the parameters.
        period_effects: Measure output, inputs, the state and the proxy from their period's mean,
            so that year effects do not pass for productivity. Cutoffs and edges that you give stay
            in the data's units.
    """

    proxy: Literal["auto", "investment", "materials"] = "auto"
    moments: tuple[MomentSet, ...] = ("mean",)
    timing: tuple[Literal["lag", "now"], ...] = ("lag", "now")
    score: Score = "overlap"
    cutoffs: Count | tuple[float, ...] = 10
    state_bins: Count | tuple[float, ...] = 3
    period_blocks: Count = 1
    steps: Literal[1, 2] = 2
    draws: Count = 1000
    level: Fraction = 0.95
    constant_returns: bool = False
    function: Callable[[Mapping[str, Array], Mapping[str, Array]], Array] | None = None
    grid: dict[str, tuple[float, ...]] | None = eqx.field(default=None, static=True)  # noqa: RUF009
    period_effects: bool = True

    def _why_too_few(self, data: Panel) -> str:
        seen = np.asarray(data.mask)
        if not (lags := int((seen[:, 1:] & seen[:, :-1]).sum())):
            return ""
        return (
            f"Too few of the {lags:,} lags are on one side of a cutoff. There must be enough "
            "firms, and the proxy must vary. Any cutoffs that you give must lie well inside its "
            "range, which for investment is that of its ratio to the first state input."
        )


class ImperfectProxy(Estimator, BoundSettings):
    """A confidence set, named `theta`, from moment inequalities.

    Attributes:
        nuisance_degree: The degree of the propensity's and the means' polynomial in the state.
            By default it is 3, and 4 from 50,000 firms.
    """

    nuisance_degree: Count | None = None

    def check(self) -> None:
        if not self.moments or not self.timing or self.cutoffs == ():
            raise ValueError("moments, timing and cutoffs each need at least one entry.")
        if self.function is not None and (self.grid is None or self.constant_returns):
            raise ValueError(
                "a function of your own needs a grid, and cannot take constant_returns."
            )
        if self.steps == 2 and self.level >= 0.998:
            raise ValueError("with steps=2, level must be below 0.998.")

    def fit(self, data: Panel, key: PRNGKeyArray) -> Estimate:
        return self._fit(data, key, Groups)

    def _fit(self, data: Panel, key: PRNGKeyArray, groups: Nuisance) -> Estimate:
        rows, inequalities, status = self._prepare(data, groups)
        grid, accepted = self._grid(rows), None

        def test(scores: Array) -> InequalityTest:
            return InequalityTest(scores, self.level, self.draws, self.steps == 2, key)

        if self._is_linear:
            shared = test(inequalities.mean(self._levels(rows)))
            accepted = shared.accepts_all(jax.vmap(self._contrast)(_points(grid)))

        def accepts(theta: Array) -> Array:
            if self._is_linear:
                return shared.accepts(self._contrast(theta))
            return test(self._scores(rows, inequalities, theta)[None]).accepts(jnp.ones(1))

        if accepted is None:
            accepted = jax.lax.map(accepts, _points(grid))
            defined = jax.lax.map(
                lambda theta: jnp.isfinite(self._residual(rows, theta)).all(), _points(grid)
            )
            status = jnp.where(defined.all(), status, Status.NOT_FINITE.value)
        return Estimate(
            {},
            status=status,
            diagnostics={
                "observations": paired(rows.weight).sum(),
                "extreme_propensities": inequalities.thin_share,
                "thin_overlap": (inequalities.thin_share > _THIN) & (self.score != "overlap"),
            },
            confidence_set=ConfidenceSet(
                "theta", list(grid), accepts, grid, accepted.reshape(_shape(grid))
            ),
        )

    def moment_means(self, data: Panel) -> tuple[Grid, Array]:
        """The grid, and each moment's mean over firms at each point; see `mcsim.identified_set`."""
        rows, inequalities, _ = self._prepare(data, Groups)
        grid = self._grid(rows)
        if self._is_linear:
            means = inequalities.mean(self._levels(rows)).mean(axis=-1)
            surface = jax.vmap(self._contrast)(_points(grid)) @ means
        else:
            surface = jax.lax.map(
                lambda theta: self._scores(rows, inequalities, theta).mean(axis=-1), _points(grid)
            )
        return grid, surface.reshape(*_shape(grid), -1)

    @property
    def _is_linear(self) -> bool:
        return self.function is None and set(self.moments) == {"mean"}

    def _centered(self, rows: Rows, values: Array) -> Array:
        if not self.period_effects:
            return values
        return without_period_means(values, rows.weight) * rows.weight

    def _levels(self, rows: Rows) -> Array:
        return self._centered(rows, rows.stack([rows.y, *rows.inputs.values()]))

    def _contrast(self, theta: Array) -> Array:
        """The weights of (y, inputs) in m."""
        return jnp.append(
            1.0, -(jnp.append(theta, 1 - theta.sum()) if self.constant_returns else theta)
        )

    def _residual(self, rows: Rows, theta: Array) -> Column:
        if self.function is None:
            return rows.net_output(-self._contrast(theta)[1:])
        fitted = self.function(dict(zip(self._grid(rows), theta, strict=True)), rows.inputs)
        return jnp.where(rows.weight > 0, rows.y - fitted, 0.0)

    def _scores(self, rows: Rows, inequalities: Inequalities, theta: Array) -> Array:
        m = self._centered(rows, self._residual(rows, theta))
        sets = {
            "mean": lambda m: inequalities.mean(m[None])[0],
            "dominance": inequalities.dominance,
            "likelihood_ratio": inequalities.likelihood_ratio,
            "markov": inequalities.markov,
        }
        return jnp.concatenate([sets[name](m) for name in dict.fromkeys(self.moments)])

    def _grid(self, rows: Rows) -> Grid:
        if self.function is not None and self.grid is not None:
            return dict(self.grid)
        names = elasticity_names(rows.inputs)[: len(rows.inputs) - self.constant_returns]
        if not names:
            raise DataError("with constant_returns it needs at least two inputs.")
        if self.grid is not None and set(self.grid) != set(names):
            raise DataError(f"its grid must have the keys {names}, not {list(self.grid)}.")
        points = (_LINEAR_GRID if self._is_linear else _REFITTED_GRID).get(len(names))
        if self.grid is None and points is None:
            raise DataError(
                f"{len(names)} parameters are too many for the default grid. Set `grid`."
            )
        return {
            n: self.grid[n] if self.grid else np.linspace(0, 1, points or 0).round(12).tolist()
            for n in names
        }

    def _split(self, panel: Panel) -> tuple[Rows, Array, Array]:
        """The rows; and in the first period of each pair, the state and the high groups."""
        require(panel, Panel, "state", periods=self.period_blocks + 1)
        refuse_controls(panel, "It allows for period effects itself.")
        refuse_clusters(panel)
        rows = Rows(dealt_out(panel))
        state, proxy = self._centered(rows, rows.stack(rows.state.values())), lag(self._proxy(rows))
        cutoffs = self._cutoffs(proxy, paired(rows.weight))
        return rows, lag(state), (proxy > cutoffs[:, None, None]).astype(float)

    def _prepare(self, panel: Panel, groups: Nuisance) -> tuple[Rows, Inequalities, Array]:
        rows, state, high = self._split(panel)
        weight, levels = paired(rows.weight), rows.stack(rows.state.values())
        cells = self._cells(
            state[0] if isinstance(self.state_bins, int) else lag(levels[0]), weight
        )
        degree = degree_for(len(panel.output), self.nuisance_degree, CUBIC)
        basis = bases.polynomial(standardize(state, weight)[0], degree)
        above = (high * weight).sum(axis=(1, 2))
        finite = (
            jnp.isfinite(rows.stack([rows.y, *rows.inputs.values()])).all()
            & jnp.isfinite(lag(self._proxy(rows))).all()
        )
        status = Status.of(
            too_few_observations=jnp.minimum(above, weight.sum() - above).min() <= 4 * len(basis),
            singular=invert_gram(cross(basis, basis * weight))[1],
        )
        inequalities = Inequalities(high, basis, weight, cells, self.timing, self.score, groups)
        return rows, inequalities, jnp.where(finite, status, Status.NOT_FINITE.value)

    def _cutoffs(self, proxy: Array, weight: Array) -> Array:
        if not isinstance(self.cutoffs, int):
            return jnp.asarray(self.cutoffs)
        # Where many firms do not invest, the first cutoff sets them apart from all others.
        lowest = jnp.where(weight > 0, proxy, jnp.inf).min()
        first = (proxy <= lowest).mean(where=weight > 0, dtype=float) - 1 / weight.sum()
        levels = jnp.linspace(jnp.clip(first, 0.1, 0.9), 0.9, self.cutoffs)
        return quantiles(proxy.ravel(), weight.ravel() > 0, levels)

    def _cells(self, state: Array, weight: Array) -> Array:
        """An indicator for each bin of the state in each block of periods."""
        edges = jnp.sort(jnp.asarray(self.state_bins).ravel())
        if isinstance(self.state_bins, int):
            levels = np.arange(1, self.state_bins) / self.state_bins
            edges = quantiles(state.ravel(), weight.ravel() > 0, levels)
        bins = (state > edges[:, None, None]).sum(axis=0)
        blocks = (np.arange(len(weight)) * self.period_blocks // len(weight))[:, None]
        cells = jnp.arange((len(edges) + 1) * self.period_blocks)[:, None, None]
        return cells == bins * self.period_blocks + blocks

    def _proxy(self, rows: Rows) -> Column:
        state, investment = rows.stack(rows.state.values()), rows.panel.investment
        is_relative = self.period_effects and isinstance(self.cutoffs, int)
        if self.proxy == "investment" or (self.proxy == "auto" and investment is not None):
            rate = rows.investment() * jnp.exp(-state[0])
            usual = period_mean(jnp.abs(rate), rows.weight)
            return rate / jnp.where(usual > 0, usual, 1) if is_relative else rate
        if not rows.proxy:
            raise DataError("it needs the role 'investment' or 'proxy', which these data lack.")
        columns = jnp.concatenate([next(iter(rows.proxy.values()))[None], state])
        columns = self._centered(rows, columns) if is_relative else columns
        return partial_out(columns[:1], columns[1:], rows.weight)[0]


def _shape(grid: Grid) -> tuple[int, ...]:
    return tuple(map(len, grid.values()))


def _points(grid: Grid) -> Array:
    return jnp.asarray(bases.grid_points(list(grid.values())))
