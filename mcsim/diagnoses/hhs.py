"""The estimators of Hu, Huang and Sasaki's tables as their numbers suggest, on two periods."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from mcsim.diagnoses.searches import CappedSearch, Equation
from mcsim.estimators.two_proxies.two_proxy_gmm import TwoProxyGmm
from mcsim.model import Estimate, Estimator, Panel
from mcsim.model.settings.coercion import Count, Positive

_BETAS = ("beta_l", "beta_m", "beta_u", "beta_k")


def _levels(panel: Panel) -> np.ndarray:
    """y, l, m, u and k, by period, variable and firm."""
    columns = [panel.output, *(panel.free[name] for name in "lmu"), panel.state["k"]]
    return np.transpose(columns, (2, 0, 1))


def _net(points: np.ndarray) -> np.ndarray:
    """The coefficients of output net of the inputs."""
    return np.vstack([np.ones_like(points[0]), -points[:4]])


def _cubic(levels: np.ndarray) -> np.ndarray:
    """The control function of footnote 19, with the constant first."""
    m, k = levels[2], levels[4]
    return np.array([k**a * m**b for a in range(4) for b in range(4 - a)])


def _powers(rows: np.ndarray, degree: int) -> list[np.ndarray]:
    """For each degree from 1, all products of so many rows."""
    powers = [rows]
    while len(powers) < degree:
        powers.append((powers[-1][:, None] * rows).reshape(-1, rows.shape[1]))
    return powers


class RawInstruments(CappedSearch):
    """Both equations, with the powers of log investment as the instruments of a nonlinear law.

    Attributes:
        degree: That of the law of motion.
    """

    degree: Count = 1

    def fit(self, data: Any, rng: np.random.Generator) -> Estimate:
        earlier, later = _levels(data)
        one, past = np.ones_like(later[0]), np.vstack(_powers(earlier, self.degree))
        investment = np.log(data.investment[:, 0]) ** np.arange(1, self.degree + 1)[:, None]
        instruments = np.vstack([one, earlier[1:], later[4], investment])

        def expected(points: np.ndarray) -> np.ndarray:
            terms = zip(points[4:], _powers(_net(points), self.degree), strict=False)
            return np.vstack([rho * power for rho, power in terms])

        def output(points: np.ndarray) -> np.ndarray:
            return np.vstack([_net(points), -expected(points)])

        def proxy(points: np.ndarray) -> np.ndarray:
            loading, *shifts = points[-3:]
            return -np.vstack([-np.ones_like(loading), *shifts, loading * expected(points)])

        law = [f"rho_{power}" for power in range(1, self.degree + 1)]
        equations = [
            Equation(instruments, np.vstack([later, past]), output),
            Equation(instruments, np.vstack([later[2], later[4], one, past]), proxy),
        ]
        return self.search([*_BETAS, *law, "alpha_omega", "alpha_k", "alpha_0"], 0, equations)


class StalledWooldridge(CappedSearch):
    """The two sets of moments of footnote 19."""

    def fit(self, data: Any, rng: np.random.Generator) -> Estimate:
        earlier, later = _levels(data)
        past, current = _cubic(earlier), _cubic(later)

        def first(points: np.ndarray) -> np.ndarray:
            return np.vstack([_net(points), -points[6:]])

        def second(points: np.ndarray) -> np.ndarray:
            return np.vstack([_net(points), -points[4], -points[5] * points[6:]])

        of_first = np.vstack([later[[1, 3]], earlier[[1, 3]], current, past[1:]])
        of_second = np.vstack([later[4], earlier[[1, 3]], past])
        equations = [
            Equation(of_first, np.vstack([later, current]), first),
            Equation(of_second, np.vstack([later, past[0], past]), second),
        ]
        return self.search([*_BETAS, "rho_0", "rho_1"], len(past), equations)


class JointSecondStage(CappedSearch):
    """LP: a pooled first stage, then the second instruments of footnote 19 and a linear law."""

    def fit(self, data: Any, rng: np.random.Generator) -> Estimate:
        earlier, later = _levels(data)
        pooled, past = np.hstack([earlier, later]), _cubic(earlier)
        slopes = np.linalg.lstsq(np.vstack([pooled[[1, 3]], _cubic(pooled)]).T, pooled[0])[0]
        net = later[0] - slopes[:2] @ later[[1, 3]]
        columns = np.vstack([net, later[[2, 4]], past[0], slopes[2:] @ past, earlier[[2, 4]]])

        def residual(points: np.ndarray) -> np.ndarray:
            rest = np.vstack([np.ones_like(points[0]), -points[:2]])
            return np.vstack([rest, -points[2], -points[3] * rest])

        equation = Equation(np.vstack([later[4], earlier[[1, 3]], past]), columns, residual)
        return self.search(["beta_m", "beta_k", "rho_0", "rho_1"], 0, [equation])


class PopulationErrors(Estimator):
    """The errors that a very large sample implies for a smaller one, and its own estimates.

    Attributes:
        estimator: What is fitted.
        firms: The size of the smaller sample.
    """

    estimator: TwoProxyGmm
    firms: Positive = 1000.0

    def fit(self, data: Panel, key: PRNGKeyArray) -> Estimate:
        fit: Any = self.estimator.fit(data, key)
        factor = (len(data.output) / self.firms) ** 0.5
        return dataclasses.replace(
            fit, std_error={name: factor * error for name, error in fit.std_error.items()}
        )
