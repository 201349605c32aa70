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
from mcsim.estimators.one_proxy._first_stage import FirstStage
from mcsim.estimators.one_proxy._law_of_motion import LawOfMotion
from mcsim.model import Status
from mcsim.model.coercion import Count
from mcsim.numerics import solvers
from mcsim.numerics.linalg import with_constant
from mcsim.numerics.regression import binary_choice, regress


class ControlFunction(PanelEstimator):
    """The settings of a two-stage proxy estimator.

    Attributes:
        first_stage_degree: The degree of the polynomial that stands in for productivity.
        law_degree: The degree of the law of motion.
        starts: Searches start from OLS, and from its returns to scale split in several ways.
        bounds: The range searched for each elasticity.
        selection: Which interior minimum is reported. `lowest_criterion` breaks a tie between
            exact roots in favour of the more persistent productivity. With spare instruments it
            passes over a minimum that is under half as persistent as another.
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
        noiseless: bool = False,
    ) -> PanelFit:
        """Fit both stages. See `FirstStage` for the arguments.

        `instruments` are those of the second stage, by pair. Without them it is least squares.
        """
        first = FirstStage(rows, proxies, deferred, usable, self.first_stage_degree, noiseless)
        pairs = now(rows.weight) * lag(usable)
        survival, found_exits = self._exit_probability(rows, first.polynomial, usable, pairs)
        z = None if instruments is None else orthonormal(jnp.stack(list(instruments)), pairs)
        phi, net = first.phi_and_net()
        law = LawOfMotion(phi, net, first.deferred_inputs, pairs, self.law_degree, survival, z)
        surplus = None if instruments is None else len(instruments) - len(deferred)
        best, diagnostics = self._search(law, self._starts(rows, deferred), deferred, surplus)
        both = first.complete(best.point, law.estimating_equations(best.point))

        # Where just-identified moments have no root their Jacobian is singular by construction.
        rootless = (surplus == 0) & (best.value > solvers.ROOT)
        names = [*rows.inputs, *rows.panel.controls]
        affected = np.array([name in deferred or name not in rows.inputs for name in names])
        too_few = pairs.sum() <= self.law_degree + 1 + len(deferred)
        return PanelFit(
            elasticity_names(names),
            both.point,
            jnp.where(rootless & affected[:, None], jnp.nan, both.influence),
            Status.of(
                too_few_observations=too_few | ~found_exits,
                singular=first.fit.singular | (both.flat & best.converged & ~rootless),
                not_converged=~best.converged,
            ),
            usable.sum(),
            {"pairs": pairs.sum(), **diagnostics},
            fitted={"productivity": both.productivity},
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
        self, law: LawOfMotion, starts: Array, deferred: Sequence[str], surplus: int | None
    ) -> tuple[solvers.Solution, dict[str, Array]]:
        """`surplus` is the number of spare instruments, or None for least squares."""
        by_moments = surplus is not None
        search, criterion = (
            (solvers.least_squares, law.moments)
            if by_moments
            else (solvers.newton, law.sum_of_squares)
        )
        found = jax.vmap(lambda start: search(criterion, start, self.bounds))(starts)
        persistence = jax.vmap(law.persistence)(found.point)
        # A spurious root satisfies spare moments too, but no longer ties with the true one.
        fleeting = (
            persistence < jnp.where(found.converged & ~found.on_boundary, persistence, 0).max() / 2
        )
        preferences = {
            "lowest_criterion": (
                fleeting & bool(surplus),
                jnp.maximum(found.value, solvers.ROOT),
                -persistence,
            ),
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
