"""Hu, Huang and Sasaki, appendix B: the semi-nonparametric likelihood of two periods.

    integral over omega of g(m' | k', omega) g(y - x'beta - omega) g(m | l, k, omega)
                           g(I | k, omega) g(omega | l, k)

That is the printed form. It takes next period's capital k' to tell nothing of omega, given I and k.
This fails if investment takes two periods to install, as in the paper's own design, or is measured
with error. The corrected form conditions on both instead, with g(omega | l, k, I, k') as the last
factor and no g(I | k, omega).

The paper leaves the sieves open. Ours have linear means and Hermite errors. l stands for all free
inputs that are no measures. Errors treat the sieves as the model, but not the likelihood as exact.
"""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators import _minima
from mcsim.estimators._panel import (
    PanelEstimator,
    PanelFit,
    Rows,
    counted,
    elasticity_names,
    lag,
    linear_strength,
    now,
    paired,
)
from mcsim.estimators.two_proxies._measurements import Equation, Measurements
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.errors import unknown
from mcsim.model.settings.coercion import Count
from mcsim.numerics import solvers
from mcsim.numerics.linalg import cross, invert_gram, solve_redundant, standardize, with_constant
from mcsim.numerics.regression import partial_out

_SHARES_OF_OLS = (1.0, 0.7, 0.4)  # of the elasticities, at the starts
_LEAST_LOG_SPREAD = -5.0  # of an error, beside its standardised measure
# A likelihood bears weaker instruments than 2SLS does. Below this F, the critical value at 10%, the
# data hardly bound the elasticities. It was chosen for its fit to the coverage in simulations.
_WEAK = 2.71
_CHEAP = 50  # steps before Newton's
_RIDGE = 1e-9  # for a column of omega's mean that is constant, as where all firms invest


class TwoProxyMle(PanelEstimator):
    """The sieve MLE of a production function whose proxies all have errors of their own.

    Attributes:
        form: `printed` is inconsistent where next period's capital tells of productivity. It also
            leaves out the periods without investment.
        hermite_degree: That of each error's polynomial. At 2 the errors are normal, and the fit
            rests on second moments alone, so it is consistent whatever their shape. A higher
            degree also needs them independent, and linear means that are exact.
        nodes: Those of the quadrature over productivity.
        proxy: The m of the likelihood; by default the panel's first proxy.
        measures: Free inputs that measure productivity as m does, with independent errors. The
            appendix has energy as one. The others are conditioned on, which assumes less.
        max_steps: The limit of each search.
    """

    form: Literal["corrected", "printed"] = "corrected"
    hermite_degree: Count = 2
    nodes: Count = 7
    proxy: str | None = None
    measures: tuple[str, ...] = ()
    max_steps: Count = 200

    def check(self) -> None:
        super().check()
        if self.hermite_degree < 2:
            raise ValueError(f"hermite_degree must be at least 2, not {self.hermite_degree}.")

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "state", "investment", periods=2)
        if self.proxy is None:
            require(panel, Panel, "proxy")
        if panel.law_controls:
            raise DataError("its likelihood has no place for law controls. Use two_proxy_gmm.")
        rows = Rows(panel, weighted=True)
        weight = paired(rows.weight)
        if self.form == "printed":
            weight *= lag(rows.log_investment()[1]) > 0
        columns, scale, equations = self._equations(rows, weight)
        share, inputs = weight / weight.sum(), len(rows.inputs)
        model = Measurements(equations, len(columns), self.hermite_degree)
        gram = cross(columns, columns * share)

        def elasticities(point: Array) -> Array:
            return point[1 : 1 + inputs] * scale[0] / scale[1 : 1 + inputs]

        minima, statistics = self._normal_fit(model, equations, gram, elasticities, weight.sum())
        normal = minima.take(0)
        best, scores = self._hermite_fit(model, normal, columns, share)
        inverse, flat = invert_gram(best.hessian)
        beta, names = elasticities(best.point), elasticity_names(rows.inputs)
        # The ridge would hide these. A state that never changes is absorbed by its next value.
        states = np.array([*range(2 + len(rows.free), 2 + inputs), *equations[2].regressors])
        collinear = invert_gram(gram[: 2 + inputs, : 2 + inputs])[1]
        proxy = np.array([equations[1].measure, *equations[1].regressors])
        for places in (states, proxy):
            collinear |= invert_gram(gram[places][:, places])[1]
        strength = _strength(columns, equations, weight, inputs)
        influence = -jax.jacfwd(elasticities)(best.point) @ inverse @ scores
        return PanelFit(
            names,
            beta,
            jnp.where(best.on_boundary | strength["weak_instruments"], jnp.nan, influence),
            Status.of(
                too_few_observations=counted(weight) <= len(best.point),
                singular=collinear | (flat & best.converged),
                not_converged=~best.converged,
            ),
            counted(weight),
            {
                "steps": best.steps,
                "admissible": _minima.is_admissible(beta),
                **_minima.rivals(minima, statistics, names, jax.vmap(elasticities)(minima.point)),
                "on_boundary": best.on_boundary,
                **strength,
            },
            fitted={"productivity": rows.net_output(beta)},
        )

    def _equations(self, rows: Rows, weight: Array) -> tuple[Array, Array, list[Equation]]:
        """A constant and the standardised columns, their scales, and each equation's places."""
        name = self.proxy or next(iter(rows.proxy))
        proxy, (log_investment, invests) = rows.named(name), rows.log_investment()
        if name in rows.state:
            raise DataError(f"the proxy cannot be the state input {name!r}.")
        if absent := set(self.measures) - (rows.free.keys() - {name}):
            raise DataError(unknown("free input", min(absent), rows.free.keys() - {name}))
        # Zeros must stay at the mean of the logs, or the units of investment would matter.
        log_investment = partial_out(log_investment[None], rows.controls, invests)[0]
        invests = jnp.sign(invests)
        levels = rows.stack([rows.y, *rows.inputs.values(), proxy, *rows.state.values()])
        levels, count = rows.without_controls(levels), 1 + len(rows.inputs)
        investment = lag(rows.stack([log_investment * invests, invests]))
        stacked = jnp.concatenate([lag(levels[: count + 1]), investment, now(levels[count:])])
        columns, _, scale = standardize(stacked, weight)

        output, current, invested, invests_at, following = 1, *range(count + 1, count + 5)
        place = {each: at for at, each in enumerate(rows.inputs, 2)}
        given = [at for each, at in place.items() if each not in (name, *self.measures)]
        state = [place[each] for each in rows.state]
        next_state = [following + at for at in range(1, 1 + len(state))]
        equations = [
            Equation(output, [0, *place.values()]),
            Equation(current, [0, *given]),
            Equation(following, [0, *next_state]),
            *(Equation(place[each], [0, *given]) for each in dict.fromkeys(self.measures)),
        ]
        if self.form == "printed":
            equations += [Equation(invested, [0, *state]), Equation(None, given)]
        else:
            equations += [Equation(None, [*given, invested, invests_at, *next_state])]
        return with_constant(columns) * (weight > 0), scale, equations

    @staticmethod
    def _search(
        local: solvers.Model, model: Measurements, start: Array, steps: int
    ) -> solvers.Searched:
        spreads = slice(model.normal_size - model.equations, model.normal_size)
        lower = jnp.full_like(start, -jnp.inf).at[spreads].set(_LEAST_LOG_SPREAD)
        return solvers.minimize(local, start, (lower, jnp.inf), steps)

    def _normal_fit(
        self,
        model: Measurements,
        equations: list[Equation],
        gram: Array,
        elasticities: Callable[[Array], Array],
        count: Array,
    ) -> tuple[solvers.Searched, Array]:
        """With normal errors, from best to worst. A few rows with the data's moments suffice."""
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(gram))
        columns = vectors * jnp.sqrt(jnp.maximum(values, 0) * len(gram))

        def loss(point: Array) -> Array:
            errors = model.errors_at_zero(point, columns)
            return model.loss(errors, point[model.slopes :], 0).mean() + _RIDGE * point @ point

        starts = jax.vmap(lambda share: _start(equations, gram, share))(jnp.array(_SHARES_OF_OLS))
        found = jax.vmap(
            lambda start: self._search(solvers.second_order(loss), model, start, self.max_steps)
        )(starts)
        statistics = 2 * count * (found.value - jnp.nanmin(found.value))
        rule = _minima.SelectionRule(elasticities, overidentified=False, has_roots=False)
        order = rule.order(found, statistics)
        return found.take(order), statistics[order]

    def _hermite_fit(
        self, model: Measurements, normal: solvers.Searched, columns: Array, share: Array
    ) -> tuple[solvers.Searched, Array]:
        """The maximum from the normal one, and each firm's part of the gradient."""

        def by_row(point: Array) -> tuple[Array, Array]:
            others = point[model.slopes :, None, None] * jnp.ones_like(share)
            loss, pull_back = jax.vjp(
                functools.partial(model.loss, nodes=self.nodes),
                model.errors_at_zero(point, columns),
                others,
            )
            by_error, by_other = pull_back(jnp.ones_like(share))
            scores = jnp.concatenate([model.scores(by_error, columns), by_other])
            return (loss * share).sum() + _RIDGE * point @ point, scores

        def total(point: Array) -> Array:
            errors = model.errors_at_zero(point, columns)
            loss = model.loss(errors, point[model.slopes :], self.nodes)
            return (loss * share).sum() + _RIDGE * point @ point

        def by_scores(point: Array) -> solvers.Local:
            value, scores = by_row(point)
            outer = cross(scores, scores * share) + 2 * _RIDGE * jnp.eye(len(point))
            return value, (scores * share).sum(axis=(1, 2)) + 2 * _RIDGE * point, outer

        def exact(point: Array) -> solvers.Local:
            (value, gradient), along = jax.linearize(jax.value_and_grad(total), point)
            return value, gradient, jax.lax.map(lambda unit: along(unit)[1], jnp.eye(len(point)))

        best = normal
        if model.shapes:
            # The scores' outer product costs far less than the Hessian, but may not converge.
            near = self._search(by_scores, model, jnp.pad(best.point, (0, model.shapes)), _CHEAP)
            best = self._search(exact, model, near.point, self.max_steps)
        return best, (by_row(best.point)[1] * share).sum(axis=1)


def _strength(
    columns: Array, equations: list[Equation], weight: Array, inputs: int
) -> dict[str, Array]:
    """That of the linear equation that the likelihood implies.

    Next period's proxy, net of its state, stands in for productivity in output's equation. It has
    an error, so it needs instruments: this period's other measures of productivity.
    """
    following, state = equations[2].measure, equations[2].regressors[1:]
    x = [*range(2, 2 + inputs), following, *state]
    z = [at for at in range(2, len(columns)) if at != following]
    found = linear_strength(columns[np.array(x)], columns[np.array(z)], weight, inputs)
    return found | {"weak_instruments": found["instrument_strength"] < _WEAK}


def _start(equations: list[Equation], gram: Array, share: Array) -> Array:
    """Take a share of OLS for the elasticities, and the fit of what they leave for omega."""

    def fit(target: Array, regressors: Array) -> tuple[Array, Array]:
        """Of variables that are combinations of the columns. The residual is one too."""
        slopes = solve_redundant(
            regressors @ gram @ regressors.T, regressors @ gram @ target[:, None]
        )
        return slopes[:, 0], target - slopes[:, 0] @ regressors

    unit = jnp.eye(len(gram))
    output, *measures, prior = (unit[np.array(each.regressors)] for each in equations)
    beta = share * fit(unit[equations[0].measure], output)[0]
    net = unit[equations[0].measure] - beta @ output
    mean, left = fit(net, prior)
    slopes, loadings, errors = [beta], list[Array](), [left]
    for equation, regressors in zip(equations[1:], measures, strict=False):
        own, error = fit(unit[equation.measure], jnp.vstack([regressors, net]))
        slopes, loadings, errors = [*slopes, own[:-1]], [*loadings, own[-1:]], [*errors, error]
    variances = jnp.array([error @ gram @ error for error in [*errors, left]]) / 2
    log_spreads = jnp.maximum(jnp.log(jnp.abs(variances)) / 2, _LEAST_LOG_SPREAD)
    return jnp.concatenate([*slopes, mean, *loadings, log_spreads])
