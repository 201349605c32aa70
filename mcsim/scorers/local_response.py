"""The error measures of Li, appendix C, as we reconstruct them from its prose and tables."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mcsim.model import DataError, Design, Estimate, Panel, Sample, Scorer
from mcsim.model.settings.coercion import Count
from mcsim.numerics import bases
from mcsim.numerics.linalg import cross, solve_redundant


def _inputs(panel: Panel) -> Array:
    return jnp.stack([x.ravel() for x in (*panel.free.values(), *panel.state.values())])


def _coefficient_names(sample: Sample) -> list[str]:
    if isinstance(sample, Sample) and isinstance(panel := sample.observed, Panel):
        names = ["intercept", *(f"beta_{name}" for name in (*panel.free, *panel.state))]
        if set(names) <= set(sample.latent):
            return names
    raise DataError("it needs a Panel whose latent part holds `intercept` and each `beta_<input>`.")


class LocalResponse(Scorer):
    """Errors of average partial effects and local average responses, relative to the true average.

    The quantities are `ape_<parameter>` and `lar_<parameter>`, and `ape` and `lar` for the whole
    vector. The scores are `relative_error`, `relative_absolute_error` and `relative_squared_error`.
    Local responses that have limits also get `coverage`, the share of rows whose limits hold.

    The true local response has no closed form. As in the paper, it is the regression of the true
    coefficients on a spline in the inputs. It comes from separate samples, taken one at a time and
    pooled over periods, which the design must treat alike.

    Attributes:
        degree: The degree of that spline.
        reference_rows: The rows that those samples add up to.
    """

    degree: Count = 2
    reference_rows: Count = 500_000

    def reference(self, design: Design, key: PRNGKeyArray) -> tuple[Array, Array]:
        """The knots, and the coefficients on the spline."""
        shape = jax.eval_shape(design.simulate, key)
        names = _coefficient_names(shape)
        samples = math.ceil(self.reference_rows / shape.observed.output.size)
        keys = jax.random.split(key, samples)
        medians = jax.lax.map(
            lambda key: jnp.median(_inputs(design.simulate(key).observed), axis=1), keys[:50]
        )
        knots = medians.mean(axis=0)[:, None]

        def add(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            sample = design.simulate(key)
            basis = bases.spline(_inputs(sample.observed) - knots, self.degree)
            columns = jnp.vstack([basis, *(sample.latent[name].ravel() for name in names)])
            return total + cross(basis * sample.observed.mask.ravel(), columns), None

        size = len(bases.spline(knots, self.degree))
        total, _ = jax.lax.scan(add, jnp.zeros((size, size + len(names))), keys)
        return knots, solve_redundant(total[:, :size], total[:, size:])

    def score(
        self, estimate: Estimate, sample: Sample, reference: tuple[Array, Array]
    ) -> dict[str, dict[str, Array]]:
        names, (knots, coefficients) = _coefficient_names(sample), reference
        if not set(names) <= set(estimate.value):
            return {}
        truth = jnp.array([sample.truth[name] for name in names])
        errors = {"ape": (jnp.array([estimate.value[name] for name in names]) - truth)[:, None]}
        kept = {"ape": jnp.ones(1, bool)}
        if all(f"lar_{name}" in estimate.fitted for name in names):
            true = coefficients.T @ bases.spline(_inputs(sample.observed) - knots, self.degree)
            errors["lar"] = (
                jnp.stack([estimate.fitted[f"lar_{name}"].ravel() for name in names]) - true
            )
            mask = sample.observed.mask if estimate.fitted_mask is None else estimate.fitted_mask
            kept["lar"] = mask.ravel()
        scores = {}
        for kind, error in errors.items():
            for name, relative in zip(names, error / truth[:, None], strict=True):
                scores[f"{kind}_{name}"] = {
                    "relative_error": relative.mean(where=kept[kind]),
                    "relative_absolute_error": jnp.abs(relative).mean(where=kept[kind]),
                    "relative_squared_error": (relative**2).mean(where=kept[kind]),
                }
                if kind == "lar" and f"lar_{name}_upper" in estimate.fitted:
                    half = estimate.fitted[f"lar_{name}_upper"] - estimate.fitted[f"lar_{name}"]
                    holds = jnp.abs(error[names.index(name)]) <= half.ravel()
                    scores[f"lar_{name}"]["coverage"] = holds.mean(where=kept[kind], dtype=float)
            squared = (error**2).sum(axis=0).mean(where=kept[kind])
            scores[kind] = {"relative_squared_error": squared / (truth @ truth)}
        return scores
