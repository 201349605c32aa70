"""The one rule by which every estimator chooses among the minima of its criterion.

Of the searches that converged, each step keeps the better ones, and the next step breaks ties.

1. With spare instruments, a minimum is passed over if its productivity is under half as persistent
   as at another that is no less admissible: such moments also hold where productivity is noise.
2. So is one that the data reject beside the best of the rest: at the 0.1% level. Beside an exact
   root, so is any point that is no root.
3. An interior minimum comes before one on the boundary.
4. An admissible one, with every elasticity from 0 to 1 give or take 0.05, comes before the others.
5. The lowest test statistic wins, and among exact roots the most persistent productivity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcsim.numerics import solvers
from mcsim.numerics.solvers import Searched, in_order

ByStart = Float[Array, " starts"]

_LEEWAY = 0.05
_REJECTED = 10.83  # a quantile of chi-square with one degree of freedom
_EXACT_ROOT = 1e-8
_ABOUT_AS_PERSISTENT = 0.75


def is_admissible(elasticities: Float[Array, "*starts inputs"]) -> Bool[Array, " *starts"]:
    """Step 4."""
    return ((elasticities >= -_LEEWAY) & (elasticities <= 1 + _LEEWAY)).all(axis=-1)


@dataclass(frozen=True)
class SelectionRule:
    """What the rule needs to know of a model, as functions of its parameters.

    Attributes:
        elasticities: Those of the inputs.
        persistence: That of productivity, if the model has any.
        overidentified: Whether step 1 applies.
        has_roots: Whether a statistic of zero means that moments hold exactly.
    """

    elasticities: Callable[[Array], Array]
    persistence: Callable[[Array], Array] = lambda point: jnp.ones(())
    overidentified: bool = True
    has_roots: bool = True

    def _fleeting(self, found: Searched) -> Array:
        admissible = is_admissible(jax.vmap(self.elasticities)(found.point))
        persistence = jax.vmap(self.persistence)(found.point)
        rivals = found.converged & (admissible >= admissible[:, None]) & (persistence > 0)
        return (rivals & (persistence[:, None] < persistence / 2)).any(axis=1) & self.overidentified

    def worth_refining(self, found: Searched) -> Bool[Array, " starts"]:
        """The first-step minima of a GMM that need their second step, to have a statistic."""
        hopeful = solvers.distinct(found.point, found.converged & ~self._fleeting(found))
        best = jnp.arange(len(hopeful)) == in_order(found, found.value)[0]
        return jnp.where(hopeful.any(), hopeful, best)

    def contenders(self, ranked: Searched) -> Bool[Array, " starts"]:
        """The minima that are as admissible as the first, and about as persistent."""
        admissible = is_admissible(jax.vmap(self.elasticities)(ranked.point))
        persistence = jax.vmap(self.persistence)(ranked.point)
        alike = (admissible >= admissible[0]) & (
            persistence >= persistence[0] * _ABOUT_AS_PERSISTENT
        )
        return ranked.converged & alike

    def order(self, found: Searched, statistic: ByStart) -> Int[Array, " starts"]:
        """All five steps. The statistic is chi-square at the truth, or NaN where it is unknown."""
        passed_over = self._fleeting(found) | jnp.isnan(statistic)
        lowest = jnp.where(found.converged & ~passed_over, statistic, jnp.inf).min()
        has_root = self.has_roots & (lowest <= _EXACT_ROOT)
        return in_order(
            found,
            passed_over,
            statistic > jnp.where(has_root, _EXACT_ROOT, lowest + _REJECTED),
            found.on_boundary,
            ~is_admissible(jax.vmap(self.elasticities)(found.point)),
            jnp.maximum(statistic, _EXACT_ROOT),
            -jax.vmap(self.persistence)(found.point),
        )


def rivals(
    ranked: Searched, statistic: ByStart, names: Sequence[str], values: Float[Array, "starts names"]
) -> dict[str, Array]:
    """Diagnostics of every other interior minimum, best first. All arguments are in that order."""
    counted = (ranked.converged & ~ranked.on_boundary).at[0].set(True)
    others = solvers.distinct(values, counted)[1:]
    columns = jnp.where(others[:, None], jnp.column_stack([values, statistic])[1:], jnp.nan)
    diagnostics = {
        "solutions": others.sum() + ~ranked.on_boundary[0],
        "on_boundary": ranked.on_boundary[0],
        "statistic": statistic[0],
    }
    for place, row in enumerate(columns[jnp.argsort(~others)], 1):
        prefix = "alternative" if place == 1 else f"alternative_{place}"
        diagnostics |= dict(zip([f"{prefix}_{n}" for n in (*names, "statistic")], row, strict=True))
    return diagnostics
