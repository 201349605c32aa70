"""Hu, Huang and Sasaki, sections 3 to 3.2 and 4.2.

With y~_t = y_t - x_t'beta, which is productivity plus noise, and instruments z_t dated t,

    E[z_t (y~_{t+1} - sum_p rho_p y~_t^p)] = 0                               the output equation
    E[z_t (m_{t+1} - alpha_0 - alpha_k k_{t+1} - sum_p phi_p y~_t^p)] = 0    the proxy equation (18)

where phi_p = alpha_omega rho_p. From degree 3 on, the coefficients are the reduced-form ones.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators import _minima
from mcsim.estimators._criterion_interval import CriterionEstimator, Objective
from mcsim.estimators._panel import (
    PanelFit,
    Rows,
    clustered,
    counted,
    elasticity_names,
    gmm_strength,
    lag,
    now,
    orthonormal,
    paired,
)
from mcsim.estimators.two_proxies import _covariances
from mcsim.estimators.two_proxies._moments import Moments
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.settings.coercion import Count
from mcsim.numerics import bases, two_step
from mcsim.numerics.linalg import cross, standardize, weighted_mean
from mcsim.numerics.regression import partial_out, regress

Instrument = Literal[
    "log_investment",
    "investment",
    "inputs",
    "next_state",
    "investment_powers",
    "proxy_powers",
    "outside",
]


class TwoProxyGmm(CriterionEstimator):
    """Two-step GMM that needs no proxy to reveal productivity exactly.

    Attributes:
        equations: Which of the two to use.
        degree: The degree P of the law of motion. The panel's law controls enter it too, each
            with all products up to that degree (section 3.1).
        proxy: The m of the proxy equation; by default the panel's first proxy.
        proxy_inputs: Further inputs dated t + 1 in that equation, as in section 4.1.
        intercept: Whether the law of motion has one. With it, y~ is measured from its mean,
            so the coefficients below degree P are reported as `centered_rho_1` and so on.
        instruments: Besides a constant. `inputs` include the proxies. The paper lists too few for
            the proxy equation, so `next_state` is our addition. The powers of log investment or of
            the proxy run from 2 to P; without some, a nonlinear law is barely identified. `outside`
            are the panel's instruments.
        lagged_instruments: Mismeasured inputs, whose lag replaces them as an instrument.
        covariances: Also estimate those of each input with productivity and with its innovation.
        starts: Searches start from OLS, and from OLS with ever more of the free inputs'
            elasticities moved to the state.
        elasticity_bounds, loading_bounds: The compact set of assumption 1, for beta and for
            alpha_omega or phi_1. The paper gives none, so they are our choice. Fits on
            the boundary are counted.
        lagged_covariances: Estimate the `covariances` with next period's inputs (Table 10).
        structural: Also estimate `var_eta`, and with it the `structural_rho_1` of a cubic law.
        demand_degree: The proxy's demand is a polynomial of this degree in the state and
            productivity (section 2.1). Above 1 it has no single loading to report.
    """

    equations: Literal["output", "proxy", "both"] = "both"
    degree: Count = 1
    proxy: str | None = None
    proxy_inputs: tuple[str, ...] = ()
    intercept: bool = True
    instruments: tuple[Instrument, ...] = ("log_investment", "inputs", "next_state", "proxy_powers")
    lagged_instruments: tuple[str, ...] = ()
    covariances: bool = False
    starts: Count = 4
    elasticity_bounds: tuple[float, float] = (-2.0, 3.0)
    loading_bounds: tuple[float, float] = (-50.0, 50.0)
    lagged_covariances: bool = False
    structural: bool = False
    demand_degree: Count = 1

    def check(self) -> None:
        super().check()
        derived = self.covariances or self.lagged_covariances or self.structural
        if derived and self.equations == "proxy":
            raise ValueError(
                "covariances, lagged_covariances and structural need the output equation; "
                "set equations to output or both."
            )
        if self.structural and self.degree > 3:
            raise ValueError("structural is for a law of degree 3 or less.")
        if self.demand_degree > 1 and self.equations != "both":
            raise ValueError("a demand_degree above 1 needs equations=both.")
        if any(low >= high for low, high in (self.elasticity_bounds, self.loading_bounds)):
            raise ValueError(
                "elasticity_bounds and loading_bounds must each be a lower and a higher number."
            )

    def fit_panel(self, panel: Panel) -> PanelFit:
        roles = ["instruments"] if "outside" in self.instruments else []
        periods = 3 if self.lagged_instruments or self.lagged_covariances else 2
        require(panel, Panel, "free", "state", *roles, periods=periods)
        if panel.law_controls and (self.structural or self.demand_degree > 1):
            raise DataError("neither structural nor demand_degree allows for law controls.")
        rows = Rows(panel, weighted=True)
        weight, inputs = self._usable_pairs(rows), elasticity_names(rows.inputs)
        levels = self._net_of_controls(rows, rows.stack([rows.y, *rows.inputs.values()]))
        moments, rule = self._moments(rows, levels, weight), self._rule(levels, weight)
        fit = two_step.two_step_gmm(
            moments.mean,
            moments.by_firm,
            jax.vmap(moments.start_from)(self._starts(rows, levels)),
            rule,
            box=(box := self._box(moments)),
        )
        criterion = Objective.of_gmm(fit, moments.mean, rule.contenders(fit.minima), box)
        names = [*inputs, *self._law_names(rows)]
        if moments.sizes.law_constant:
            names.append("rho_0")
        if moments.sizes.loading and self.demand_degree == 1:
            names.append("alpha_omega")
        point, influence = fit.point[: len(names)], fit.influence[: len(names)]
        # Where the state's elasticities are in doubt, so is the law of motion.
        doubtful = {name: at for at, name in enumerate(names) if at >= len(rows.free)}
        for labels, derive in self._derived(rows):
            values, parts = derive(moments, fit, levels, weight)
            names += labels
            point, influence = jnp.append(point, values), jnp.concatenate([influence, parts])
        beta = moments.split(fit.point).beta
        return PanelFit(
            names,
            point,
            influence,
            Status.of(singular=fit.singular, not_converged=~fit.converged),
            counted(weight),
            {
                "j_statistic": fit.j_statistic,
                "admissible": _minima.is_admissible(beta),
                **_minima.rivals(
                    fit.minima, fit.statistics, inputs, fit.minima.point[:, : len(beta)]
                ),
                **gmm_strength(fit, moments.residuals, moments.instruments, weight, len(beta)),
            },
            {"j": fit.j_p_value},
            {"productivity": rows.net_output(beta)},
            limits=self._limits(criterion, doubtful, clustered(panel, fit.influence)),
        )

    def _range_searched(self) -> tuple[float, ...]:
        return self.elasticity_bounds

    def _derived(self, rows: Rows) -> Iterator[tuple[list[str], Callable[..., Any]]]:
        pairs = [f"{shock}_{name}" for shock in ("omega", "xi") for name in rows.inputs]
        if self.covariances:
            yield [f"cov_{pair}" for pair in pairs], _covariances.covariances
        if self.lagged_covariances:
            yield [f"cov_lag_{pair}" for pair in pairs], _covariances.lagged_covariances
        if self.structural:
            yield [f"structural_{self._law_names(rows)[0]}", "var_eta"], _covariances.structural_law

    def _demand(self, rows: Rows, weight: Array) -> tuple[np.ndarray, Array] | None:
        """Given the state, the mean of the next omega^j is a polynomial of degree j P in y~."""
        if self.demand_degree == 1:
            return None
        state = self._net_of_controls(rows, rows.stack(rows.state.values()))
        powers = bases.exponents(1 + len(state), self.demand_degree * self.degree, lowest=2)
        degrees = np.ceil(powers[:, 0] / self.degree) + powers[:, 1:].sum(axis=1)
        return powers[degrees <= self.demand_degree], standardize(now(state), weight)[0]

    def _usable_pairs(self, rows: Rows) -> Array:
        weight = paired(rows.weight)
        return weight * _previous(lag(rows.weight) > 0) if self.lagged_instruments else weight

    def _moments(self, rows: Rows, levels: Array, weight: Array) -> Moments:
        proxy = None
        if self.equations != "output":
            regressors = [*rows.state.values(), *map(rows.named, self.proxy_inputs)]
            columns = rows.stack([rows.named(self._proxy_name(rows)), *regressors])
            proxy = self._net_of_controls(rows, columns)
        drivers = rows.stack(map(rows.column, rows.panel.law_controls.values()))
        moments = Moments(
            levels,
            proxy,
            drivers,
            terms=self._law_terms(list(rows.panel.law_controls))[0],
            instruments=orthonormal(self._instruments(rows, drivers, weight), weight),
            output_equation=self.equations != "proxy",
            intercept=self.intercept,
            demand=self._demand(rows, weight),
        )
        if (conditions := sum(map(len, moments.instruments))) < sum(moments.sizes):
            raise DataError(
                f"{conditions} moments cannot identify {sum(moments.sizes)} parameters. "
                "Add instruments."
            )
        return moments

    def _law_names(self, rows: Rows) -> list[str]:
        symbol = "phi" if self.equations == "proxy" else "rho"
        # Measuring y~ from its mean changes the lower coefficients of a nonlinear law.
        moved = self.degree > 1 and (self.intercept or len(rows.controls) > 0)
        return [
            f"centered_{symbol}_{term}"
            if moved and term != str(self.degree)
            else f"{symbol}_{term}"
            for term in self._law_terms(list(rows.panel.law_controls))[1]
        ]

    def _proxy_name(self, rows: Rows) -> str:
        if self.proxy is None:
            require(rows.panel, Panel, "proxy")
            return next(iter(rows.proxy))
        rows.named(self.proxy)
        return self.proxy

    def _net_of_controls(self, rows: Rows, columns: Array) -> Array:
        centered = self.intercept or len(rows.controls)
        return partial_out(columns, rows.controls, rows.weight) if centered else columns

    def _law_terms(self, drivers: list[str]) -> tuple[np.ndarray, list[str]]:
        """The powers of y~ and the drivers, and names such as `2`, `r1` and `2_r1`."""
        powers = range(1, self.degree + 1)
        terms = {str(p): [p, *[0] * len(drivers)] for p in powers}
        for (at, driver), p, q in itertools.product(
            enumerate(drivers), range(self.degree + 1), powers
        ):
            of_drivers = q * (np.arange(len(drivers)) == at)
            terms[f"{p}_{driver}{q}".removeprefix("0_")] = [p, *of_drivers]
        return np.array(list(terms.values())), list(terms)

    def _instruments(self, rows: Rows, drivers: Array, weight: Array) -> Array:
        current = rows.inputs | rows.proxy
        current |= {name: _previous(rows.named(name)) for name in self.lagged_instruments}
        columns: list[Array] = []
        for kind in dict.fromkeys(self.instruments):
            if kind == "log_investment":
                log_investment, invests = rows.log_investment()
                columns += [lag(log_investment), jnp.sign(lag(invests))]  # this marks the zeros
            elif kind == "investment":
                columns.append(lag(rows.investment()))
            elif kind == "inputs":
                columns += map(lag, current.values())
            elif kind == "next_state":
                columns += [
                    now(x) for name, x in rows.state.items() if name not in self.lagged_instruments
                ]
            elif kind == "outside":
                columns += [lag(rows.column(z)) for z in rows.panel.instruments.values()]
            else:
                base = (
                    current[self._proxy_name(rows)]
                    if kind == "proxy_powers"
                    else rows.log_investment()[0]
                )
                base = standardize(lag(base)[None], weight)[0][0]
                columns += [base**power for power in range(2, self.degree + 1)]
        for driver, power in itertools.product(lag(drivers), range(1, self.degree + 1)):
            columns += [driver**power, *(driver**power * lag(current[name]) for name in rows.free)]
        if self.demand_degree > 1:
            known = jnp.stack(
                [lag(current[self._proxy_name(rows)]), *map(now, rows.state.values())]
            )
            known = standardize(rows.pairs_without_controls(known, weight), weight)[0]
            columns += list(bases.polynomial(known, self.demand_degree * self.degree, lowest=2))
        if not columns:
            raise DataError("it has no instruments.")
        return rows.pairs_without_controls(jnp.stack(columns), weight)

    def _starts(self, rows: Rows, levels: Array) -> Array:
        slopes = regress(levels[0], levels[1:], weight=rows.weight).coefficients[1:]
        free = len(rows.free)
        moved = 0.8 * np.arange(self.starts)[:, None] / self.starts
        gained = moved * slopes[:free].sum() / len(rows.state)
        return jnp.hstack([(1 - moved) * slopes[:free], slopes[free:] + gained])

    def _box(self, moments: Moments) -> tuple[Array, Array]:
        def side(at: int, open_end: float) -> Array:
            limits = moments.split(jnp.full(sum(moments.sizes), open_end))
            limits = limits._replace(
                beta=jnp.full_like(limits.beta, self.elasticity_bounds[at]),
                loading=jnp.full_like(limits.loading, self.loading_bounds[at]),
            )
            if self.equations == "proxy":
                limits = limits._replace(law=limits.law.at[0].set(self.loading_bounds[at]))
            return jnp.concatenate(limits)

        return side(0, -jnp.inf), side(1, jnp.inf)

    def _rule(self, levels: Array, weight: Array) -> _minima.SelectionRule:
        later, earlier = (x - weighted_mean(x, weight) for x in (now(levels), lag(levels)))
        across, within = cross(later, earlier * weight), cross(earlier, earlier * weight)

        def elasticities(point: Array) -> Array:
            return point[: len(levels) - 1]

        def persistence(point: Array) -> Array:
            a = jnp.append(1.0, -elasticities(point))
            return a @ across @ a / (a @ within @ a)

        # Only the output equation also holds where y~ is pure noise.
        return _minima.SelectionRule(
            elasticities, persistence, overidentified=self.equations != "proxy"
        )


def _previous(x: Array) -> Array:
    """Each period's lag, with zeros in the first."""
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])
