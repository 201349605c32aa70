"""A Gaussian process through measures that have Monte Carlo errors, by scikit-learn."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from sklearn.linear_model import GammaRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

_MOST_POINTS = 3000  # the time of a fit grows with the cube of this
_MOST_TO_TUNE = 512
_LENGTHS = (0.05, 10.0)  # as shares of a side


class Measured(NamedTuple):
    """A measure at some points, each with its Monte Carlo error and its replications."""

    x: np.ndarray
    value: np.ndarray
    error: np.ndarray
    replications: np.ndarray

    def take(self, which: Any) -> "Measured":
        """Some of the points."""
        return Measured(*(each[which] for each in self))

    def pooled(self, most: int) -> "Measured":
        """Neighbours averaged, until there are no more points than this."""
        groups = [np.arange(len(self.x))]
        while len(self.x) > most and 2 * len(groups) <= most:
            axes = (self.x[each, np.ptp(self.x[each], axis=0).argmax()] for each in groups)
            ordered = (each[axis.argsort()] for each, axis in zip(groups, axes, strict=True))
            groups = [half for each in ordered for half in np.array_split(each, 2)]
        if len(groups) == 1:
            return self
        parts = [self.take(each) for each in groups]
        return Measured(
            np.array([each.x.mean(axis=0) for each in parts]),
            np.array([each.value.mean() for each in parts]),
            np.array([np.linalg.norm(each.error) / len(each.x) for each in parts]),
            np.array([len(each.x) ** 2 / (1 / each.replications).sum() for each in parts]),
        )


class Smooth:
    """The fit. With `tuned`, it keeps that one's length scales and amplitude.

    A point's own error is no weight: a coverage that is high by chance has a small one, and would
    pull the fit up. So the variance of a share comes from a first fit, and any other from a
    regression of all the points' variances.
    """

    _process: Any = None

    def __init__(
        self, points: Measured, is_share: bool, tuned: "Smooth | None" = None, steps: int = 40
    ) -> None:
        self._is_share, self._steps = is_share, steps
        self._centre = float(np.average(points.value, weights=points.replications))
        self._least = 0.5 / (points.replications.sum() ** 0.5 + 1)  # the share that counts as zero
        self._variances = None if is_share else _variance_regression(points)
        typical = np.median(self.variance(points)) ** 0.5
        self._unit: float = tuned._unit if tuned else max(np.std(points.value), typical, 1e-150)
        kernel = tuned._process.kernel_ if tuned else self._kernel(points)
        pooled = points.pooled(_MOST_POINTS)
        if is_share:
            self._fit(pooled, kernel, tune=False)
        if not tuned:
            self._fit(points.pooled(_MOST_TO_TUNE), kernel, tune=True)
            kernel = self._process.kernel_
        self._fit(pooled, kernel, tune=False)

    def _kernel(self, points: Measured) -> Any:
        # The floor keeps a band from closing where the points merely show no pattern.
        least = float(np.median(self.variance(points)) / self._unit**2 / len(points.x) ** 0.5)
        shape = Matern(np.full(points.x.shape[1], 0.5), _LENGTHS, nu=2.5)
        return ConstantKernel(1.0, "fixed") + ConstantKernel(1.0, (least + 1e-12, 1e3)) * shape

    def _fit(self, points: Measured, kernel: Any, tune: bool) -> None:
        def search(loss: Any, start: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
            options = {"maxfun": self._steps, "ftol": 1e-5}
            found = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
            return found.x, found.fun

        noise = self.variance(points) / self._unit**2 + 1e-8
        process = GaussianProcessRegressor(kernel, alpha=noise, optimizer=search if tune else None)
        with warnings.catch_warnings(action="ignore"):  # of a length at its bound: an idle setting
            self._process = process.fit(points.x, (points.value - self._centre) / self._unit)

    def variance(self, points: Measured) -> np.ndarray:
        """The Monte Carlo variance of a value at each point."""
        if self._variances is not None:
            return np.asarray(self._variances(points.x) / points.replications)
        shares = (
            np.full(len(points.x), self._centre) if self._process is None else self.mean(points.x)
        )
        shares = np.clip(shares, self._least, 1 - self._least)
        return np.asarray(shares * (1 - shares) / points.replications)

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The fitted measure."""
        parts = np.array_split(x, len(x) // 2000 + 1)
        return self._centre + self._unit * np.concatenate([*map(self._process.predict, parts)])

    def averaged(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each array of points, the mean over them and its standard error."""
        process = self._process
        crossed = np.array([process.kernel_(each, process.X_train_).mean(axis=0) for each in x])
        own = np.array([process.kernel_(each).mean() for each in x])
        explained = (linalg.solve_triangular(process.L_, crossed.T, lower=True) ** 2).sum(axis=0)
        values = self._centre + self._unit * crossed @ process.alpha_
        errors = self._unit * np.sqrt(np.maximum(own - explained, 0))
        return np.clip(values, 0, 1) if self._is_share else values, errors

    def possible_values(self, x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the measure at these points from the posterior, a row for each draw."""
        mean, covariance = self._process.predict(x, return_cov=True)
        root = linalg.cholesky(covariance + 1e-7 * np.eye(len(x)))
        return np.asarray(
            self._centre + self._unit * (mean + rng.normal(size=(count, len(x))) @ root)
        )


def _variance_regression(points: Measured) -> Any:
    """From points to the variance of one replication, whose log is taken to be quadratic."""
    variances = points.error**2 * points.replications
    if not (variances > 0).any():
        return lambda x: np.zeros(len(x))
    unit = np.median(variances[variances > 0])
    model = make_pipeline(PolynomialFeatures(2), GammaRegressor(alpha=1e-4, max_iter=300))
    with warnings.catch_warnings(action="ignore"):  # a rough fit serves for weights
        model.fit(2 * points.x - 1, np.maximum(variances / unit, 1e-6))
    return lambda x: unit * model.predict(2 * x - 1)
