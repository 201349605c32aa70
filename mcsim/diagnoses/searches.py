"""GMM by a search that starts where its config says, and returns the point at which it stops.

The first weight is the identity on raw instruments, which scales the criterion badly.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize

from mcsim.model import Estimate, PythonEstimator
from mcsim.model.settings.coercion import Count

_STEP = 1e-30  # a complex step has no cancellation, so it may be this small


class Equation(NamedTuple):
    """A residual that is a combination of fixed columns, each with an entry for each firm.

    `combination` takes points as columns, and gives their coefficients as columns.
    """

    instruments: np.ndarray
    columns: np.ndarray
    combination: Callable[[np.ndarray], np.ndarray]


class CappedSearch(PythonEstimator):
    """GMM by one of SciPy's searches, converged or not.

    Attributes:
        start: Where the parameters of these names start. All others start at zero.
        method: SciPy's name of the search.
        iterations: Its limit in each step.
        second_step: Where the efficiently weighted step starts, if there is one.
    """

    start: dict[str, float]
    method: Literal["BFGS", "L-BFGS-B"] = "BFGS"
    iterations: Count = 100
    second_step: Literal["none", "from_first_step", "from_start"] = "from_first_step"

    def search(self, names: Sequence[str], others: int, equations: list[Equation]) -> Estimate:
        """Estimate the parameters that have `names`, with so many `others` after them."""
        firms = equations[0].columns.shape[1]
        products = [each.instruments @ each.columns.T / firms for each in equations]
        start = np.array([self.start.get(name, 0.0) for name in names] + [0.0] * others)
        steps = 1j * _STEP * np.eye(len(start))

        def moments(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points, pairs = point[:, None] + steps, zip(products, equations, strict=True)
            values = np.vstack([product @ each.combination(points) for product, each in pairs])
            return values[:, 0].real, values.imag / _STEP

        def variance(point: np.ndarray) -> np.ndarray:
            parts = np.vstack([z * (of(point[:, None]).T @ x) for z, x, of in equations])
            return parts @ parts.T / firms

        def criterion(point: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
            means, jacobian = moments(point)
            return means @ weight @ means, 2 * means @ weight @ jacobian

        def stop(point: np.ndarray, weight: np.ndarray) -> np.ndarray:
            options = {"maxiter": self.iterations}
            return minimize(criterion, point, (weight,), self.method, True, options=options).x

        weight = np.eye(sum(map(len, products)))
        point = stop(start, weight)
        if self.second_step != "none":
            weight = np.linalg.pinv(variance(point), hermitian=True)
            point = stop(start if self.second_step == "from_start" else point, weight)
        jacobian = moments(point)[1]
        bread = np.linalg.pinv(jacobian.T @ weight @ jacobian, hermitian=True) @ jacobian.T @ weight
        errors = np.sqrt(np.diag(bread @ variance(point) @ bread.T) / firms)
        return Estimate(*(dict(zip(names, x, strict=False)) for x in (point, errors)))
