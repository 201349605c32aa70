"""The two stages that Olley-Pakes, Levinsohn-Petrin and Ackerberg-Caves-Frazer share.

1. Regress output on some inputs and on a polynomial that stands in for productivity.
2. Search for the other elasticities, using that productivity follows a Markov process.
"""

from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators import _minima
from mcsim.estimators._criterion_interval import CriterionEstimator, Objective
from mcsim.estimators._degrees import of_both_stages
from mcsim.estimators._panel import (
    Column,
    PanelFit,
    Rows,
    clustered,
    counted,
    elasticity_names,
    lag,
    now,
    orthonormal,
)
from mcsim.estimators.one_proxy._first_stage import FirstStage
from mcsim.estimators.one_proxy._law_of_motion import LawOfMotion
from mcsim.model import Status
from mcsim.model.settings.coercion import Count
from mcsim.numerics import solvers
from mcsim.numerics.linalg import combine, with_constant
from mcsim.numerics.regression import binary_choice, regress

Selection = Literal["admissible", "most_persistent", "largest_state"]
_APART = 0.05


class ControlFunction(CriterionEstimator):
    """The settings of a two-stage proxy estimator.

    Attributes:
        first_stage_degree: The degree of the polynomial that stands in for productivity. By default
            it is 2, then 3 from 5,000 firms and 4 from 50,000.
        law_degree: The degree of the law of motion; by default 3, and 4 from 50,000 firms.
        starts: Searches start from OLS, and from its returns to scale split in several ways.
            In ACF, every other one sets the free inputs' elasticities and fits the state's.
        bounds: The range searched for each elasticity.
        selection: Which minimum is reported. `admissible` prefers elasticities from 0 to 1 among
            those that the data do not reject. The others prefer the most persistent productivity,
            or the largest elasticity of the last state input.
        exit_correction: Put the probability of exit, from a probit, into the law of motion.
            The analytic errors take that probability as known; the bootstrap does not.
        exit_timing: `olley_pakes` explains exit after t - 1 by the state at t - 1. `prodest`
            explains exit after t by it, as that R package does.
    """

    first_stage_degree: Count | None = None
    law_degree: Count | None = None
    starts: Count = 6
    bounds: tuple[float, float] = (-2.0, 3.0)
    selection: Selection = "admissible"
    exit_correction: bool = False
    exit_timing: Literal["olley_pakes", "prodest"] = "olley_pakes"

    _separates_noise = True

    def check(self) -> None:
        super().check()
        if not self.bounds[0] < self.bounds[1]:
            raise ValueError(f"bounds must be a lower and a higher number, not {self.bounds}.")

    def _range_searched(self) -> tuple[float, ...]:
        return self.bounds

    def two_stages(
        self,
        rows: Rows,
        *,
        proxies: Sequence[Column],
        deferred: Sequence[str],
        usable: Column,
        instruments: Sequence[Array] | None = None,
        noiseless: bool = False,
    ) -> PanelFit:
        """Fit both stages. See `FirstStage` for the arguments.

        `instruments` are those of the second stage, by pair. Without them it is least squares.
        """
        degree, law_degree = of_both_stages(rows, self.first_stage_degree, self.law_degree)
        first = FirstStage(rows, proxies, deferred, usable, degree, noiseless)
        pairs = now(rows.weight) * (lag(usable) > 0)
        survival, found_exits = self._exit_probability(rows, first.polynomial, usable, pairs)
        z = None if instruments is None else orthonormal(jnp.stack(list(instruments)), pairs)
        phi, net = first.phi_and_net()
        law = LawOfMotion(
            phi, net, first.deferred_inputs, pairs, law_degree, survival, z, self._is_joint
        )
        surplus = None if instruments is None else len(instruments) - len(deferred)
        minima, statistics = self._search(law, self._starts(rows, deferred), surplus)
        best = minima.take(0)
        both = first.complete(best.point, law.estimating_equations(best.point))
        diagnostics = {
            "pairs": counted(pairs),
            "criterion": best.value,
            "persistence": law.persistence(best.point),
            "admissible": _minima.is_admissible(both.point[: len(rows.inputs)]),
            **_minima.rivals(minima, statistics, elasticity_names(deferred), minima.point),
        }
        places = np.array([list(rows.inputs).index(name) for name in deferred])
        limits = self._limits(
            self._criterion(law, minima, surplus, pairs.sum()),
            {name: at for at, name in enumerate(elasticity_names(deferred))},
            clustered(rows.panel, both.influence[places]),
        )
        if instruments is not None:
            exact = minima.converged & ~minima.on_boundary & (minima.value <= solvers.ROOT)
            diagnostics["roots"] = solvers.distinct(minima.point, exact).sum()
            diagnostics |= law.strength(best.point)
            if (is_free := np.array([name in rows.free for name in deferred])).any():
                # A root at which productivity is labour's cost shock has the larger elasticity.
                free = minima.point @ is_free
                lower = exact & _minima.is_admissible(minima.point) & (free < free[0] - _APART)
                diagnostics["doubtful_root"] = lower.any() | ~diagnostics["admissible"]

        # Where just-identified moments have no root their Jacobian is singular by construction.
        rootless = (surplus == 0) & (best.value > solvers.ROOT)
        names = [*rows.inputs, *rows.panel.controls]
        affected = np.array([name in deferred or name not in rows.inputs for name in names])
        too_few = counted(pairs) <= law_degree + 1 + len(deferred)
        return PanelFit(
            elasticity_names(names),
            both.point,
            jnp.where(rootless & affected[:, None], jnp.nan, both.influence),
            Status.of(
                too_few_observations=too_few | ~found_exits,
                singular=first.fit.singular | (both.flat & best.converged & ~rootless),
                not_converged=~best.converged,
            ),
            counted(usable),
            diagnostics,
            fitted={"productivity": both.productivity, "noise": first.noise},
            fitted_mask=usable > 0,
            limits=limits,
        )

    @property
    def _is_joint(self) -> bool:
        return False

    def _criterion(
        self, law: LawOfMotion, minima: solvers.Searched, surplus: int | None, pairs: Array
    ) -> Objective:
        by_moments, rule = (
            surplus is not None,
            _minima.SelectionRule(lambda beta: beta, law.persistence),
        )
        return Objective(
            solvers.sum_of_squares(law.moments)
            if by_moments
            else solvers.second_order(law.sum_of_squares),
            minima,
            # Least squares has no spurious exact root to keep out.
            rule.contenders(minima) if by_moments else minima.converged,
            self.bounds,
            scale=pairs / law.sum_of_squares(minima.point[0]),
            # The moments are not efficiently weighted, so their plain scale may be far too wide.
            least_inflation=1e-3 if by_moments else 1.0,
        )

    def _exit_probability(
        self, rows: Rows, polynomial: Array, usable: Column, pairs: Array
    ) -> tuple[Array | None, Array]:
        if not self.exit_correction:
            return None, jnp.array(True)
        if rows.panel.exits is None:
            remaining = jnp.cumsum(rows.weight[::-1] > 0, axis=0)[::-1]
            exits = ((remaining == 1) & (rows.weight > 0)).at[-1].set(False)
        else:
            exits = rows.panel.exits.T
        leaves, weight = (
            (now(exits), pairs) if self.exit_timing == "prodest" else (lag(exits), lag(usable))
        )
        probability, converged = binary_choice(
            leaves, with_constant(lag(polynomial)), weight, "probit"
        )
        return probability, converged & ((leaves * weight).sum() > 0)

    def _starts(self, rows: Rows, deferred: Sequence[str]) -> Array:
        x = jnp.concatenate([rows.stack(rows.inputs.values()), rows.controls])
        slopes = regress(rows.y, x, weight=rows.weight).coefficients[1 : 1 + len(rows.inputs)]
        is_state = np.array([name in rows.state for name in deferred])
        share = (np.arange(self.starts - 1)[:, None] + 0.5) / max(self.starts - 1, 1)
        splits = np.where(
            is_state, share / max(is_state.sum(), 1), (1 - share) / max((~is_state).sum(), 1)
        )
        own = slopes[np.array([list(rows.inputs).index(name) for name in deferred])]
        starts = slopes.sum() * splits
        if not is_state.all():
            # Where labour moves mostly with productivity, OLS and its returns to scale are far
            # off. So every other start holds the free inputs low, and fits the state to the rest.
            free = jnp.asarray(splits[1::2] * ~is_state)
            inputs = rows.stack(rows.inputs[name] for name in deferred)
            given = jnp.concatenate([inputs[np.flatnonzero(is_state)], rows.controls])
            rest = jax.vmap(
                lambda beta: (
                    regress(rows.y - combine(beta, inputs), given, weight=rows.weight).coefficients
                )
            )(free)
            starts = starts.at[1::2].set(free.at[:, is_state].set(rest[:, 1 : 1 + is_state.sum()]))
        return jnp.vstack([own, starts])

    def _search(
        self, law: LawOfMotion, starts: Array, surplus: int | None
    ) -> tuple[solvers.Searched, Array]:
        """The minima from best to worst, and their statistics.

        `surplus` is the number of spare instruments, or None for least squares.
        """
        search, criterion = (
            (solvers.newton, law.sum_of_squares)
            if surplus is None
            else (solvers.least_squares, law.moments)
        )
        found = jax.vmap(lambda start: search(criterion, start, self.bounds))(starts)
        statistics = jax.vmap(law.statistic)(found.point)
        if surplus is None:
            statistics -= jnp.nanmin(statistics)
        if self.selection == "admissible":
            rule = _minima.SelectionRule(
                lambda beta: beta, law.persistence, bool(surplus), surplus is not None
            )
            order = rule.order(found, statistics)
        elif self.selection == "most_persistent":
            persistence = jax.vmap(law.persistence)(found.point)
            order = _minima.in_order(found, found.on_boundary, -persistence)
        else:
            order = _minima.in_order(found, found.on_boundary, -found.point[:, -1])
        return found.take(order), statistics[order]


class LeastSquaresStage(ControlFunction):
    """The second stage of Olley-Pakes and Levinsohn-Petrin, which is by least squares.

    Attributes:
        second_stage: `nested` fits the law of motion to the first stage's productivity, as prodest
            does. `joint` minimises over it and the elasticities together, as Olley and Pakes do.
    """

    second_stage: Literal["nested", "joint"] = "nested"

    @property
    def _is_joint(self) -> bool:
        return self.second_stage == "joint"
