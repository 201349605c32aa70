"""ACF with a linear first stage and law, from six starts, with its clustered errors."""

import math

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter


def investment(omega, wage, exact_terms=8):
    """The rule of design 1, with its distant horizons as a Taylor series."""
    h, late = np.arange(1, 101), 0.7**0.5
    spread = 2.5 * (1 - late**2) * 0.09 + (2.5 * late * 0.3) ** 2 * (1 - 0.7 ** (2 * h - 1))
    spread += (1.5 * 0.1) ** 2 * (1 - 0.3 ** (2.0 * h))
    weights = 0.95 * (0.6**1.5 - 0.6**2.5) * 0.76 ** (h - 1) * np.exp(spread / 2)
    on_omega, on_wage = 2.5 * 0.7**h, -1.5 * 0.3**h
    total = 0.0
    for i in range(5, -1, -1):
        inner = 0.0
        for j in range(5 - i, -1, -1):
            terms = (weights * on_omega**i * on_wage**j)[exact_terms:]
            inner = inner * wage + terms.sum() / (math.factorial(i) * math.factorial(j))
        total = total * omega + inner
    for term in range(exact_terms):
        total += weights[term] * np.exp(on_omega[term] * omega + on_wage[term] * wage)
    return total


def simulate(rng, n=1000):
    def ar1(rho, sd):
        shocks = sd * rng.standard_normal((n, 101))
        shocks[:, 1:] *= np.sqrt(1 - rho**2)
        return lfilter([1], [1, -rho], shocks)[:, 1:]

    omega, wage = ar1(0.7, 0.3), ar1(0.3, 0.1)
    spending = np.exp(0.6 * rng.standard_normal((n, 1))) * investment(omega, wage)
    k = np.log(lfilter([0, 1], [1, -0.8], spending)[:, -10:])
    half = 0.7**0.5
    known = half * (omega[:, -11:-1] + omega[:, -10:]) / 1.7
    known += 0.3 * np.sqrt(0.3 / 1.7) * rng.standard_normal((n, 10))
    l = k + 2.5 * (np.log(0.6) + half * known + 0.3 * 0.09 / 2 - wage[:, -10:])
    m = 0.6 * l + 0.4 * k + omega[:, -10:]
    return {"y": m + 0.1 * rng.standard_normal((n, 10)), "l": l, "k": k, "m": m}


def fit(data, **_):
    y, l, k, m = (data[name] for name in "ylkm")
    covariance = np.cov([l.ravel(), k.ravel(), m.ravel(), y.ravel()])
    first = np.linalg.solve(covariance[:3, :3], covariance[:3, 3])
    ols = np.linalg.solve(covariance[:2, :2], covariance[:2, 3])
    levels = np.array([first[0] * l + first[1] * k + first[2] * m, l, k])
    joint = np.cov(np.vstack([levels[..., 1:].reshape(3, -1), levels[..., :-1].reshape(3, -1)]))
    z = np.linalg.solve(np.linalg.cholesky(joint[np.ix_([2, 4], [2, 4])]), joint[[2, 4]])
    later, across, earlier = joint[:3, :3], joint[:3, 3:], joint[3:, 3:]

    def moments(beta):
        a = np.append(1, -beta)
        return z[:, :3] @ a - (a @ across @ a) / (a @ earlier @ a) * (z[:, 3:] @ a)

    def jacobian(beta):
        a = np.append(1, -beta)
        rho = (a @ across @ a) / (a @ earlier @ a)
        slope = ((across + across.T) @ a - 2 * rho * earlier @ a) / (a @ earlier @ a)
        return -(z[:, :3] - rho * z[:, 3:] - np.outer(z[:, 3:] @ a, slope))[:, 1:]

    def preference(found):
        a = np.append(1, -found.x)
        return max(found.cost, 1e-16), -(a @ across @ a) / np.sqrt(
            (a @ later @ a) * (a @ earlier @ a)
        )

    starts = [
        ols,
        *(ols.sum() * np.array([1 - share, share]) for share in (0.1, 0.3, 0.5, 0.7, 0.9)),
    ]
    found = (least_squares(moments, start, jacobian, method="lm") for start in starts)
    beta = min(found, key=preference).x
    return np.array([beta, _std_error(beta, np.array([l, k, m]), y, first)])


def _std_error(beta, regressors, y, first):
    """The sandwich of the first stage, the law of motion and the two moments."""
    regressors = regressors - regressors.mean(axis=(1, 2), keepdims=True)
    flat, phi = regressors.reshape(3, -1), np.tensordot(first, regressors, 1)
    first_influence = np.linalg.solve(
        flat @ flat.T, np.einsum("jnt,nt->jn", regressors, y - y.mean() - phi)
    )
    omega = phi - np.tensordot(beta, regressors[:2], 1)
    columns = np.array([omega[:, :-1], omega[:, 1:], regressors[0, :, :-1], regressors[1, :, 1:]])
    lagged, *others = columns - columns.mean(axis=(1, 2), keepdims=True)
    slopes = [np.vdot(lagged, each) / np.vdot(lagged, lagged) for each in others]
    innovation, *z = (each - slope * lagged for each, slope in zip(others, slopes, strict=True))
    to_first = np.tensordot(
        z, regressors[..., 1:] - slopes[0] * regressors[..., :-1], ((1, 2), (1, 2))
    )
    scores = np.einsum("jnt,nt->jn", z, innovation) + to_first @ first_influence
    return np.sqrt((np.linalg.solve(to_first[:, :2], scores) ** 2).sum(axis=1))
