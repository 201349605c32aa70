"""How close a fitted function is to its true values, within one sample."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mcsim.model import DataError, Estimate, Sample, Scorer
from mcsim.model.errors import unknown
from mcsim.model.settings.coercion import Fraction, NonNegative
from mcsim.numerics.sorting import quantiles


class Accuracy(Scorer):
    """Compares each array in `Estimate.fitted` with the latent array of the same name.

    The scores are `corr`, `rmse`, `mean_error` and `rows`; and `mean`, `sd`, `median` and the
    quantiles, such as `p10`, each with the ending `_est` and `_true`.

    Attributes:
        quantities: The names to score; by default all that are both fitted and latent.
        levels: The levels of the quantiles.
        trim: The share of rows to drop in each tail of the fitted values.
        trim_by: Trim every quantity by this one; by default each by itself.
    """

    quantities: tuple[str, ...] = ()
    levels: tuple[Fraction, ...] = eqx.field(default=(0.1, 0.9), static=True)
    trim: NonNegative | None = None
    trim_by: str | None = None

    def check(self) -> None:
        if self.trim is not None and self.trim >= 0.5:
            raise ValueError(f"trim must be below 0.5, but it is {self.trim}.")

    def score(
        self, estimate: Estimate, sample: Sample, reference: Any
    ) -> dict[str, dict[str, Array]]:
        if missing := [name for name in self.quantities if name not in sample.latent]:
            raise DataError(unknown("latent quantity", missing[0], sample.latent))
        scores = {}
        for name in self.quantities or sample.latent:
            if name not in estimate.fitted:
                continue
            fitted, true = estimate.fitted[name], sample.latent[name]
            if fitted.shape != true.shape:
                raise DataError(
                    f"the fitted {name} has shape {fitted.shape}, and the true one {true.shape}."
                )
            scores[name] = self._compare(fitted.ravel(), true.ravel(), self._kept(estimate, name))
        return scores

    def _kept(self, estimate: Estimate, name: str) -> Array:
        kept = jnp.isfinite(estimate.fitted[name])
        kept = (kept if estimate.fitted_mask is None else kept & estimate.fitted_mask).ravel()
        if self.trim is None:
            return kept
        if (self.trim_by or name) not in estimate.fitted:
            raise DataError(unknown("fitted quantity", self.trim_by, estimate.fitted))
        values = estimate.fitted[self.trim_by or name].ravel()
        low, high = quantiles(values, kept, jnp.array([self.trim, 1 - self.trim]))
        return kept & (low <= values) & (values <= high)

    def _compare(self, fitted: Array, true: Array, kept: Array) -> dict[str, Array]:
        both = jnp.stack([fitted, true])
        mean, sd = both.mean(axis=1, where=kept), both.std(axis=1, where=kept, ddof=1)
        covariance = ((fitted - mean[0]) * (true - mean[1])).sum(where=kept) / (kept.sum() - 1)
        scores = {
            "corr": covariance / sd.prod(),
            "rmse": jnp.sqrt(((fitted - true) ** 2).mean(where=kept)),
            "mean_error": mean[0] - mean[1],
            "rows": kept.sum(),
        }
        names = ["mean", "sd", "median", *(f"p{100 * level:g}" for level in self.levels)]
        pairs = [mean, sd, *quantiles(both, kept, jnp.array([0.5, *self.levels])).T]
        for name, pair in zip(names, pairs, strict=True):
            scores |= {f"{name}_est": pair[0], f"{name}_true": pair[1]}
        return scores
