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

from mcsim.estimators._law_of_motion import LawOfMotion
from mcsim.estimators._panel import (
    Column,
    PanelEstimator,
    PanelFit,
    Rows,
    elasticity_names,
    lag,
    now,
    orthonormal,
)
from mcsim.model import Status
from mcsim.model.coercion import Count
from mcsim.numerics import bases, solvers
from mcsim.numerics.linalg import combine, invert_gram, standardize, with_constant
from mcsim.numerics.regression import binary_choice, regress


class ControlFunction(PanelEstimator):
    """The settings of a two-stage proxy estimator.

    Attributes:
        first_stage_degree: The degree of the polynomial that stands in for productivity.
        law_degree: The degree of the law of motion.
        starts: Searches start from OLS, and from its returns to scale split in several ways.
        bounds: The range searched for each elasticity.
        selection: Which interior minimum is reported. `lowest_criterion` breaks a tie between
            exact roots in favour of the more persistent productivity.
        exit_correction: Put the probability of exit, from a probit, into the law of motion.
            The analytic errors take that probability as known; the bootstrap does not.
        exit_timing: `olley_pakes` explains exit after t - 1 by the state at t - 1. `prodest`
            explains exit after t by it, as that R package does.
    """

    first_stage_degree: Count = 2
    law_degree: Count = 3
    starts: Count = 6
    bounds: tuple[float, float] = (-2.0, 3.0)
    selection: Literal["lowest_criterion", "most_persistent", "largest_state"] = "lowest_criterion"
    exit_correction: bool = False
    exit_timing: Literal["olley_pakes", "prodest"] = "olley_pakes"

    def check(self) -> None:
        super().check()
        if not self.bounds[0] < self.bounds[1]:
            raise ValueError(f"bounds must be a lower and a higher number, not {self.bounds}.")

    def two_stages(
        self,
        rows: Rows,
        *,
        proxies: Sequence[Column],
        deferred: Sequence[str],
        usable: Column,
        instruments: Sequence[Array] | None = None,
        on_innovation: bool = False,
    ) -> PanelFit:
        """Fit both stages.

        Args:
            rows: The panel.
            proxies: The variables of the polynomial, besides the deferred inputs.
            deferred: The inputs that the first stage cannot tell from productivity.
            usable: The weight of the rows in which the proxies reveal productivity.
            instruments: Those of the second stage, by pair; without them it is least squares.
            on_innovation: Leave the output noise out of the second stage's residual.
        """
        early = [name for name in rows.inputs if name not in deferred]
        linear = jnp.concatenate([rows.stack(rows.inputs[name] for name in early), rows.controls])
        x = rows.stack(rows.inputs[name] for name in deferred)
        variables = standardize(jnp.concatenate([x, rows.stack(proxies)]), usable)[0]
        polynomial = bases.polynomial(variables, self.first_stage_degree, lowest=1)
        first = regress(rows.y, jnp.concatenate([linear, polynomial]), weight=usable)

        def phi_and_net(coefficients: Array) -> tuple[Column, Column]:
            net = rows.y - combine(coefficients[1 : 1 + len(linear)], linear)
            phi = coefficients[0] + combine(coefficients[1 + len(linear) :], polynomial)
            # Dropping a row for its own zero investment would select on this period's shock.
            phi = jnp.where(usable > 0, phi, net)
            return phi, phi if on_innovation else net

        pairs = now(rows.weight) * lag(usable)
        survival, found_exits = self._exit_probability(rows, polynomial, usable, pairs)
        z = None if instruments is None else orthonormal(jnp.stack(list(instruments)), pairs)
        law = LawOfMotion(*phi_and_net(first.coefficients), x, pairs, self.law_degree, survival, z)
        best, diagnostics = self._search(law, self._starts(rows, deferred), deferred, z is not None)

        equations = law.estimating_equations(best.point)

        def total(coefficients: Array, beta: Array) -> tuple[Array, Array]:
            by_firm = equations(*phi_and_net(coefficients), x, beta)
            return by_firm.sum(axis=1), by_firm

        (to_first, to_beta), by_firm = jax.jacrev(total, (0, 1), has_aux=True)(
            first.coefficients, best.point
        )
        inverse, flat = invert_gram(to_beta.T @ to_beta)
        first_influence = first.influence()
        influence = -inverse @ to_beta.T @ (by_firm + to_first @ first_influence)
        # Where just-identified moments have no root their Jacobian is singular by construction.
        rootless = (
            instruments is not None
            and len(instruments) == len(deferred)
            and best.value > solvers.ROOT
        )
        influence = jnp.where(rootless, jnp.nan, influence)

        names = [*early, *rows.panel.controls, *deferred]
        order = np.array([names.index(name) for name in [*rows.inputs, *rows.panel.controls]])
        return PanelFit(
            elasticity_names(names[position] for position in order),
            jnp.concatenate([first.coefficients[1 : 1 + len(linear)], best.point])[order],
            jnp.concatenate([first_influence[1 : 1 + len(linear)], influence])[order],
            Status.of(
                too_few_observations=(pairs.sum() <= self.law_degree + 1 + len(deferred))
                | ~found_exits,
                singular=first.singular | (flat & best.converged & ~jnp.asarray(rootless)),
                not_converged=~best.converged,
            ),
            usable.sum(),
            {"pairs": pairs.sum(), **diagnostics},
            fitted={"productivity": phi_and_net(first.coefficients)[0] - combine(best.point, x)},
            fitted_mask=usable > 0,
        )

    def _exit_probability(
        self, rows: Rows, polynomial: Array, usable: Column, pairs: Array
    ) -> tuple[Array | None, Array]:
        if not self.exit_correction:
            return None, jnp.array(True)
        if rows.panel.exits is None:
            remaining = jnp.cumsum(rows.weight[::-1], axis=0)[::-1]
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
        return jnp.vstack([own, slopes.sum() * splits])

    def _search(
        self, law: LawOfMotion, starts: Array, deferred: Sequence[str], by_moments: bool
    ) -> tuple[solvers.Solution, dict[str, Array]]:
        search, criterion = (
            (solvers.least_squares, law.moments)
            if by_moments
            else (solvers.newton, law.sum_of_squares)
        )
        found = jax.vmap(lambda start: search(criterion, start, self.bounds))(starts)
        persistence = jax.vmap(law.persistence)(found.point)
        preferences = {
            "lowest_criterion": (jnp.maximum(found.value, solvers.ROOT), -persistence),
            "most_persistent": (-persistence,),
            "largest_state": (-found.point[:, -1],),
        }[self.selection]
        best = solvers.pick(found, found.on_boundary, *preferences)
        minima = solvers.distinct(found.point, found.converged & ~found.on_boundary)
        others = minima & (jnp.abs(found.point - best.point) >= 1e-3).any(axis=1)
        runner_up = jnp.where(
            others.any(), solvers.pick(found, ~others, *preferences).point, jnp.nan
        )
        diagnostics = {
            "solutions": minima.sum(),
            "on_boundary": best.on_boundary,
            "criterion": best.value,
            "persistence": law.persistence(best.point),
            **{
                f"alternative_beta_{name}": value
                for name, value in zip(deferred, runner_up, strict=True)
            },
        }
        if by_moments:
            diagnostics["roots"] = (minima & (found.value <= solvers.ROOT)).sum()
        return best, diagnostics
