"""What the panel estimators share: rows by period, lags, and errors clustered by firm."""

import abc
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mcsim.model import DataError, Estimate, Estimator, Panel, Status, require
from mcsim.model.errors import unknown
from mcsim.model.real_data import RealDataAdvice
from mcsim.model.settings.coercion import CountOrZero
from mcsim.numerics import strength
from mcsim.numerics.linalg import combine, cross, standardize, whitener, with_constant
from mcsim.numerics.regression import partial_out
from mcsim.numerics.two_step import GmmFit, std_error

Column = Float[Array, "periods firms"]
Limits = Mapping[str, tuple[Array, Array]]


def now(x: Array) -> Array:
    """The later period of each pair of consecutive ones."""
    return x[..., 1:, :]


def lag(x: Array) -> Array:
    """The earlier period of each pair."""
    return x[..., :-1, :]


def paired(weight: Column) -> Array:
    """The later weight where both periods of a pair are there. No lag jumps a gap."""
    return now(weight) * (lag(weight) > 0)


def counted(weight: Array) -> Array:
    """The rows that have any weight."""
    return (weight > 0).sum()


def lags(x: Array, order: int) -> list[Array]:
    """The last period of each run of `order` + 1, and then its lags."""
    return [x[..., order - back : x.shape[-2] - back, :] for back in range(order + 1)]


def runs(weight: Column, order: int) -> Array:
    """One where all periods of such a run are there."""
    return functools.reduce(jnp.multiply, lags(weight, order))


def period_mean(values: Array, weight: Column) -> Array:
    """The mean over the firms of each period."""
    count = weight.sum(axis=-1, keepdims=True)
    return (values * weight).sum(axis=-1, keepdims=True) / jnp.where(count > 0, count, 1)


def without_period_means(values: Array, weight: Column) -> Array:
    """Exactly zero for what all firms share, or its rounding noise would pass for variation."""
    mean = period_mean(values, weight)
    return jnp.where(jnp.abs(values - mean) <= 1e-10 * jnp.abs(mean), 0.0, values - mean)


class Rows:
    """A panel with periods first, which keeps each lag contiguous, and zeros in its gaps.

    `weight` is 1 in the observed rows. For a `weighted` method it is 1 there on average.
    """

    def __init__(self, panel: Panel, weighted: bool = False) -> None:
        self.panel = panel
        self.weight = panel.mask.T.astype(float)
        if panel.weights is not None:
            if not weighted:
                raise DataError("it cannot honour sampling weights. Leave them out.")
            weights = self.column(panel.weights)
            self.weight = weights * (counted(weights) / weights.sum())
        self.y = self.column(panel.output)
        self.free, self.state = self._columns(panel.free), self._columns(panel.state)
        self.proxy = self._columns(panel.proxy)
        self.inputs = self.free | self.state
        if not self.inputs:
            raise DataError("it needs at least one free or state input.")
        self.controls = self.stack(self._columns(panel.controls).values())

    def column(self, values: Array) -> Column:
        """One variable of the panel."""
        observed = self.panel.observed
        return values.T if observed is None else jnp.where(observed, values, 0.0).T

    def _columns(self, role: Mapping[str, Array]) -> dict[str, Column]:
        return {name: self.column(values) for name, values in role.items()}

    def stack(self, columns: Iterable[Column]) -> Float[Array, "variables periods firms"]:
        """Variables along a first axis, which may be empty."""
        columns = list(columns)
        return jnp.stack(columns) if columns else jnp.zeros((0, *self.weight.shape))

    def named(self, name: str) -> Column:
        """An input or a proxy that a setting names."""
        if name not in (columns := self.inputs | self.proxy):
            raise DataError(unknown("input or proxy", name, columns))
        return columns[name]

    def net_output(self, coefficients: Array) -> Column:
        """Output less the inputs' part, and the controls' if the coefficients go that far."""
        x = jnp.concatenate([self.stack(self.inputs.values()), self.controls])
        return self.y - combine(coefficients, x[: len(coefficients)])

    def without_controls(self, columns: Array) -> Array:
        """What the controls leave unexplained, if there are any."""
        return partial_out(columns, self.controls, self.weight) if len(self.controls) else columns

    def pairs_without_controls(self, columns: Array, weight: Array) -> Array:
        """The same for variables by pair, with the controls of both periods."""
        controls = jnp.concatenate([now(self.controls), lag(self.controls)])
        return partial_out(columns, controls, weight) if len(controls) else columns

    def investment(self) -> Column:
        """Investment in levels."""
        if self.panel.investment is None:
            raise DataError("it needs the role 'investment', which these data lack.")
        return self.column(self.panel.investment)

    def log_investment(self) -> tuple[Column, Column]:
        """Log investment, zero where there is none, and the weight of the rows that have some."""
        level = self.investment()
        return jnp.log(jnp.where(level > 0, level, 1.0)), self.weight * (level > 0)


def orthonormal(z: Float[Array, "q periods firms"], weight: Array) -> Array:
    """A constant and the instruments, orthonormalised and weighted so that sums are means.

    Redundant instruments become rows of zeros.
    """
    share = weight / weight.sum()
    z = with_constant(standardize(z, weight)[0])
    return combine(whitener(cross(z, z * share))[0], z) * share


def unweighted(instruments: Array, weight: Array) -> Array:
    """What `orthonormal` gives, without the weights."""
    return instruments * jnp.where(weight > 0, weight.sum() / jnp.where(weight > 0, weight, 1), 0)


def linear_strength(x: Array, z: Array, weight: Array, count: int) -> dict[str, Array]:
    """The diagnostics of instruments `z` for the first `count` of `x`. Both get a constant."""
    x, z = (standardize(each, weight)[0] for each in (x, z))
    x, z = (jnp.concatenate([each, jnp.ones_like(each[:1])]) for each in (x, z))
    return strength.diagnostics(strength.linear_f(x, z, weight, count, within=0))


def gmm_strength(
    fit: GmmFit,
    residuals: Callable[[Array], Sequence[Array]],
    instruments: Sequence[Array],
    weight: Array,
    count: int,
) -> dict[str, Array]:
    """The same diagnostics for a GMM, from its residuals and `orthonormal` instruments."""
    statistics = strength.conditional_f(
        fit.jacobian,
        fit.root,
        lambda direction: jax.jvp(residuals, (fit.point,), (direction,))[1],
        [unweighted(z, weight) for z in instruments],
        weight / weight.sum(),
        count,
        within=0,
    )
    return strength.diagnostics(statistics)


def elasticity_names(inputs: Iterable[str]) -> list[str]:
    """The parameter of each input."""
    return [f"beta_{name}" for name in inputs]


def refuse_controls(panel: Panel, remedy: str = "Leave them out.") -> None:
    """For methods whose model has no place for additive controls."""
    if panel.controls:
        raise DataError(f"its model has no place for controls or period dummies. {remedy}")


def refuse_clusters(panel: Panel) -> None:
    """For methods whose inference takes the firms as independent."""
    if panel.clusters is not None:
        raise DataError("it cannot honour clusters of firms. Leave them out.")


def clustered(panel: Panel, by_firm: Float[Array, "p firms"]) -> Float[Array, "p clusters"]:
    """Sums over each cluster's firms, padded with zeros."""
    if panel.clusters is None:
        return by_firm
    return jax.ops.segment_sum(by_firm.T, panel.clusters, len(panel.clusters)).T


@dataclass(frozen=True)
class PanelFit:
    """A point estimate, with each firm's part of its error."""

    names: Sequence[str]
    point: Float[Array, " p"]
    influence: Float[Array, "p firms"]
    status: Array
    observations: Array
    diagnostics: Mapping[str, Array] = field(default_factory=dict)
    p_value: Mapping[str, Array] = field(default_factory=dict)
    fitted: Mapping[str, Column] = field(default_factory=dict)
    fitted_mask: Array | None = None
    limits: Limits = field(default_factory=dict)


class PanelEstimator(Estimator, RealDataAdvice):
    """An estimator of a firm panel.

    Standard errors are clustered by firm or by the panel's clusters, with no small-sample factor.

    Attributes:
        bootstrap: If above zero, the errors come from this many resamples of whole firms. Resamples
            whose fit fails are left out and counted.
    """

    bootstrap: CountOrZero = 0

    _nets_out_controls = True

    @abc.abstractmethod
    def fit_panel(self, panel: Panel) -> PanelFit:
        """The method itself."""

    def check(self) -> None:
        if self.bootstrap == 1:
            raise ValueError("bootstrap must be 0, for analytic errors, or at least 2.")

    def fit(self, data: Panel, key: PRNGKeyArray) -> Estimate:
        require(data, Panel)
        fit = self.fit_panel(data)
        diagnostics = {"observations": fit.observations, **fit.diagnostics}
        influence, p_value, df = clustered(data, fit.influence), fit.p_value, None
        errors, covariance = std_error(influence), influence @ influence.T
        if data.clusters is not None:
            if self.bootstrap:
                raise DataError("its bootstrap resamples firms, not clusters. Set bootstrap=0.")
            diagnostics["clusters"] = counted(clustered(data, data.mask.sum(axis=1)[None]))
            df = diagnostics["clusters"] - 1
            # The test's weights take the firms as independent.
            p_value = {name: jnp.nan * p if name == "j" else p for name, p in p_value.items()}
        if self.bootstrap:
            covariance, diagnostics["failed_resamples"] = self._bootstrap(data, key)
            errors = jnp.sqrt(jnp.diagonal(covariance))
        # With one firm, the clustered scores sum to zero and the errors would look perfect.
        several = jnp.where(data.mask.any(axis=1).sum() > 1, 1.0, jnp.nan)
        errors, covariance = several * errors, several * covariance
        too_few = fit.observations <= len(fit.names)
        point, std_errors = (dict(zip(fit.names, x, strict=True)) for x in (fit.point, errors))
        interval, flags = self._intervals(fit.limits, point, std_errors)
        return Estimate(
            point,
            std_errors,
            interval=interval,
            status=jnp.where(too_few, Status.TOO_FEW_OBSERVATIONS.value, fit.status),
            df=df,
            covariance=covariance,
            p_value=p_value,
            diagnostics=diagnostics | flags,
            fitted={name: values.T for name, values in fit.fitted.items()},
            fitted_mask=data.mask if fit.fitted_mask is None else fit.fitted_mask.T,
        )

    def _intervals(
        self, limits: Limits, point: Mapping[str, Array], errors: Mapping[str, Array]
    ) -> tuple[Limits, dict[str, Array]]:
        """The intervals to report in place of Wald's, and any diagnostics of them."""
        return limits, {}

    def _source_of_errors(self) -> str:
        if self.bootstrap:
            return f"Standard errors from {self.bootstrap} bootstrap samples of firms."
        return "Standard errors are clustered by firm."

    def _bootstrap(self, panel: Panel, key: PRNGKeyArray) -> tuple[Array, Array]:
        firms = len(panel.output)

        def refit(key: PRNGKeyArray) -> tuple[Array, Array]:
            chosen = jax.random.randint(key, (firms,), 0, firms)
            fit = self.fit_panel(jax.tree.map(lambda column: column[chosen], panel))
            return fit.point, (fit.status == Status.OK) & jnp.isfinite(fit.point).all()

        points, succeeded = jax.lax.map(refit, jax.random.split(key, self.bootstrap))
        return covariance_of(points, succeeded), (~succeeded).sum()


def covariance_of(points: Float[Array, "resamples p"], counts: Array) -> Float[Array, "p p"]:
    """That of the resamples that count. It is NaN unless there are two."""
    gaps = jnp.where(counts[:, None], points - points.mean(axis=0, where=counts[:, None]), 0.0)
    return gaps.T @ gaps / jnp.maximum(counts.sum() - 1, 0)
