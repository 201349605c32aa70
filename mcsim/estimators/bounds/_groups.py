"""Demirer, section 4: compare firms with a high and a low proxy, given their state.

Rows are split into two folds of firms, and each fold's nuisance functions come from the other.
They are series regressions, so that they compile, or random forests as in the paper.

The paper's scores divide by the propensity p. But each inequality holds given the state, so it
still holds when weighted by p (1 - p). That makes it the covariance of the group with output, which
needs no division and no mean of a group where that group has no members.
"""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcsim.estimators._panel import Rows, period_mean
from mcsim.model import Panel
from mcsim.numerics.linalg import cross, join, solve_positive, triangle_places

Folded = Float[Array, "2 *variables rows"]
Score = Literal["overlap", "doubly_robust", "inverse_propensity"]

_LOGIT_STEPS = 6
_RIDGE = 1e-6
_LEAST_CURVATURE = 0.03  # of a row. Without it, the steps diverge where overlap is thin.
_LEAST_PROPENSITY = 0.02


def dealt_out(panel: Panel) -> Panel:
    """The firms dealt to the two halves by size, so that their order in the panel is irrelevant."""
    rows = Rows(panel)
    levels = rows.stack([rows.y, *rows.state.values()])
    sizes = ((levels - period_mean(levels, rows.weight)) * rows.weight).sum(axis=1)
    ranks = np.arange(len(panel.output))
    order = jnp.lexsort(sizes[:2])[np.append(ranks[::2], ranks[1::2])]
    return jax.tree.map(lambda column: jnp.asarray(column)[order], panel)


def fold(x: Float[Array, "*variables periods firms"]) -> Folded:
    """The two halves of the firms, each with its rows flattened. An odd half is padded."""
    x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, x.shape[-1] % 2)])
    return jnp.stack(jnp.split(x, 2, axis=-1)).reshape(2, *x.shape[:-2], -1)


def _ridge_solve(gram: Array, rhs: Array) -> Array:
    return jax.vmap(solve_positive)(gram + _RIDGE * jnp.eye(gram.shape[-1]), rhs)


def _grams(
    weights: Float[Array, "cutoffs rows"], basis: Array
) -> Float[Array, "cutoffs terms terms"]:
    products = join(*(basis[row] * basis[row:] for row in range(len(basis))))
    return (weights @ products.T)[:, triangle_places(len(basis))]


def _fitted(coefficients: Float[Array, "terms *fits"], basis: Array) -> Float[Array, "*fits rows"]:
    """Term by term, so that it is computed where it is used. A product would be stored first."""
    return sum((c[..., None] * x for c, x in zip(coefficients, basis, strict=True)), jnp.zeros(()))


def _logit(high: Float[Array, "cutoffs rows"], basis: Array, weight: Array) -> Array:
    """The coefficients for every cutoff at once, by Newton steps from the overall share."""

    def step(_: Array, coefficients: Array) -> Array:
        p = 1 / (1 + jnp.exp(-_fitted(coefficients.T, basis)))
        gradient = (weight * (high - p)) @ basis.T - _RIDGE * coefficients
        curvature = weight * jnp.maximum(p * (1 - p), _LEAST_CURVATURE)
        return coefficients + _ridge_solve(_grams(curvature, basis), gradient)

    share = jnp.clip(high @ weight / weight.sum(), 1e-3, 1 - 1e-3)
    start = jnp.zeros((len(high), len(basis))).at[:, 0].set(jnp.log(share / (1 - share)))
    return jax.lax.fori_loop(0, _LOGIT_STEPS, step, start)


def inverse_propensities(high: Array, propensity: Array) -> tuple[Array, Array]:
    """The weights of the high and the low group. Equations 6.2 and 6.3 print them swapped."""
    return high / propensity, (1 - high) / (1 - propensity)


class Groups:
    """The high and low group of each cutoff, with cross-fitted propensities.

    Args:
        high: Whether the proxy exceeds each cutoff.
        basis: A polynomial in the state, with the constant first.
        weight: That of each row.
    """

    def __init__(self, high: Folded, basis: Folded, weight: Folded) -> None:
        self._high, self._basis, self._weight = high, basis, weight
        propensity = self._propensity()
        clipped = jnp.clip(propensity, _LEAST_PROPENSITY, 1 - _LEAST_PROPENSITY)
        self._surprise = (high - propensity)[:, :, None]
        self._inverse = [each[:, :, None] for each in inverse_propensities(high, clipped)]
        # The share of rows with an extreme propensity, at the cutoff that has most.
        extreme = ((clipped != propensity) * weight[:, None]).sum(axis=(0, 2))
        self.thin_share = extreme.max() / weight.sum()

    def _propensity(self) -> Folded:
        coefficients = jax.vmap(_logit)(self._high, self._basis, self._weight)[::-1]
        return 1 / (1 + jnp.exp(-jax.vmap(_fitted)(coefficients.mT, self._basis)))

    def pooled_mean(self, values: Folded) -> Folded:
        """The cross-fitted mean of each variable given the state, over both groups."""
        weighted = self._basis * self._weight[:, None]
        flat = values.reshape(2, -1, values.shape[-1])
        fits = _ridge_solve(weighted @ self._basis.mT, weighted @ flat.mT)
        return jax.vmap(_fitted)(fits[::-1], self._basis).reshape(values.shape)

    def means(self, values: Folded) -> list[Float[Array, "2 cutoffs variables rows"]]:
        """The cross-fitted mean of each variable given the state, in the high and the low group."""

        def regress(high: Array, weight: Array, basis: Array, values: Array) -> list[Array]:
            # The low group's sums are those of all rows, less the high group's.
            member = jnp.vstack([weight, weight * high])
            products = (basis[:, None] * values).reshape(-1, basis.shape[-1])
            rhs = cross(member, products).reshape(len(member), len(basis), len(values))
            gram = _grams(member, basis)
            return [
                _ridge_solve(gram[1:], rhs[1:]),
                _ridge_solve(gram[0] - gram[1:], rhs[0] - rhs[1:]),
            ]

        fits = jax.vmap(regress)(self._high, self._weight, self._basis, values)
        return [jax.vmap(_fitted)(each[::-1].swapaxes(1, 2), self._basis) for each in fits]

    def corrections(self, values: Folded, means: list[Array]) -> list[Array]:
        """Each group's weighted residual."""
        return [
            weight * (values[:, None] - mean)
            for weight, mean in zip(self._inverse, means, strict=True)
        ]

    def difference(self, values: Folded, score: Score) -> Float[Array, "2 cutoffs variables rows"]:
        """A score whose mean, given the state, has the sign of the high group's less the low's."""
        if score == "overlap":
            return self._surprise * (values - self.pooled_mean(values))[:, None]
        if score == "doubly_robust":
            means = self.means(values)
        else:  # centring only keeps the score from depending on the units of output
            total = (values * self._weight[:, None]).sum(axis=(0, 2), keepdims=True)
            means = [total[:, None] / self._weight.sum()] * 2
        high, low = self.corrections(values, means)
        return means[0] - means[1] + high - low

    def likelihood_ratio(self, bins: Folded, score: Score) -> Float[Array, "2 cutoffs bins-1 rows"]:
        """A score for P_high(B2) P_low(B1) - P_high(B1) P_low(B2), for neighbouring bins B1 < B2.

        The products are formed given the state, with each factor's correction.
        """
        below, above = slice(None, -1), slice(1, None)
        if score == "overlap":  # Cov(high, B2) P(B1) - Cov(high, B1) P(B2)
            share = self.pooled_mean(bins)[:, None]
            error = bins[:, None] - share
            products = self._surprise * error
            covariance = self.pooled_mean(products)
            first, second = (
                products[:, :, one] * share[:, :, other]
                + covariance[:, :, one] * error[:, :, other]
                for one, other in ((above, below), (below, above))
            )
            return first - second
        high, low = self.means(bins)
        high_error, low_error = self.corrections(bins, [high, low])

        def product(of_high: slice, of_low: slice) -> Array:
            h, l = high[:, :, of_high], low[:, :, of_low]
            return h * l + high_error[:, :, of_high] * l + h * low_error[:, :, of_low]

        return product(above, below) - product(below, above)
