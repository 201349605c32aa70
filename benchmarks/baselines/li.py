"""The three steps of Li's estimator, with the quadratic spline."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve


def simulate(rng, n=1000, periods=2):
    fixed, draws = 1 + rng.random(n), rng.random((5, periods, n))
    shock, z = 1 + draws[0], np.log(3) * draws[1:3]
    signals = shock + 0.05 * (2 * draws[3:] - 1)
    b = (fixed + signals) / 10
    x = (np.log1p(fixed + signals / 2) + np.log(b) - (1 - b) * z - b * z[::-1]) / (1 - 2 * b)
    return {"y": np.log1p(fixed + shock / 2) + (fixed + shock) / 10 * x.sum(0), "x": x, "z": z}


def spline(variables):
    s = (variables - np.median(variables, axis=1, keepdims=True)) / variables.std(
        axis=1, keepdims=True
    )
    h, (rows, columns) = np.maximum(s, 0), np.triu_indices(len(s))
    return np.vstack([np.ones(s.shape[1]), s, s[rows] * s[columns], h[rows] * h[columns]])


def _solve(basis, right):
    return cho_solve(cho_factor(basis @ basis.T, check_finite=False), right, check_finite=False)


def fit(data, **_):
    """The average partial effect, and the local responses by period."""
    index, averages, responses = data["x"].mean(axis=1), [], []
    for y, x, z in zip(data["y"], data["x"].swapaxes(0, 1), data["z"].swapaxes(0, 1), strict=True):
        q = spline(np.vstack([z, index]))
        projection, controls = _solve(q, np.eye(len(q))) @ q, []
        for each in x:
            order = np.argsort(each)
            sums = np.cumsum(q[:, order], axis=1)[
                :, np.searchsorted(each[order], each, "right") - 1
            ]
            controls.append(np.clip(np.einsum("kn,kn->n", projection, sums), 0, 1))
        p, center = spline(np.vstack([*controls, index])), x.mean(axis=1)
        design = np.vstack([p, *(p * (each - mean) for each, mean in zip(x, center, strict=True))])
        coefficients = _solve(design, design @ y).reshape(3, -1) @ p
        coefficients[0] -= center @ coefficients[1:]
        r = spline(x)
        averages.append(coefficients.mean(axis=1))
        responses.append(_solve(r, r @ coefficients.T).T @ r)
    return np.mean(averages, axis=0), np.array(responses)
