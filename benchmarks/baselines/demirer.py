"""Doubly robust scores and the two-step test on the 51 x 51 grid, screened as in mcsim."""

import numpy as np
from scipy.special import expit, ndtri

AXIS = np.linspace(0, 1, 51)


def simulate(rng, n=1000):
    omega, capital, history = rng.standard_normal(n), np.ones(n), []
    for innovation, wage, other in rng.standard_normal((111, 3, n)):
        omega, k = 0.7 * omega + 0.51**0.5 * innovation, np.log(capital)
        index = 0.3 * omega - 0.6 * wage + 0.75 * other - k / 2
        investment = np.where(index > 0, 0.2 * (1 + index), 0) * capital
        capital = 0.85 * capital + investment
        history.append((0.2 * omega, wage, k, investment))
    omega, wage, k, investment = np.array(history[-11:]).transpose(1, 0, 2)
    l = (np.log(0.6) + 0.3 * k + omega - 0.2 * wage) / 0.4
    y = 0.3 * k + 0.6 * l + omega + 0.1 * rng.standard_normal(k.shape)
    return {"y": y, "l": l, "k": k, "investment": investment}


def _nuisances(high, basis, values):
    products, ridge = (basis[:, None] * basis).reshape(16, -1), 1e-6 * np.eye(4)
    logit = np.zeros((len(high), 4))
    logit[:, 0] = np.log(high.mean(1) / (1 - high.mean(1)))
    for _ in range(6):
        p = expit(logit @ basis)
        hessian = (np.maximum(p * (1 - p), 0.03) @ products.T).reshape(-1, 4, 4) + ridge
        logit += np.linalg.solve(hessian, ((high - p) @ basis.T - 1e-6 * logit)[..., None])[..., 0]
    right = (basis[:, None] * values).reshape(-1, basis.shape[1])
    return logit, *(
        np.linalg.solve(
            (group @ products.T).reshape(-1, 4, 4) + ridge,
            (group @ right.T).reshape(len(high), 4, -1),
        )
        for group in (high, 1 - high)
    )


def scores(data):
    """By (y, l, k), moment and firm. The firms are dealt to the two halves by their size."""
    order = np.argsort(data["k"].sum(axis=0))
    data = {name: x[:, np.append(order[::2], order[1::2])] for name, x in data.items()}
    k, levels = data["k"][:-1], np.array([data[name] for name in "ylk"])
    rate = data["investment"][:-1] * np.exp(-k)
    cutoffs = np.quantile(rate, np.linspace((rate == rate.min()).mean() - 1 / rate.size, 0.9, 10))
    high, s = (rate > cutoffs[:, None, None]).astype(float), (k - k.mean()) / k.std()
    arrays = (
        high,
        np.array([s * 0 + 1, s, s * s, s * s * s]),
        np.concatenate([levels[:, 1:], levels[:, :-1]]),
    )
    bins = np.searchsorted(np.quantile(k, [1 / 3, 2 / 3]), k) == np.arange(3)[:, None, None]
    halves = slice(k.shape[1] // 2), slice(k.shape[1] // 2, None)
    folds, parts = [[x[..., half].reshape(len(x), -1) for x in arrays] for half in halves], []
    for half, (high, basis, values), other in zip(halves, folds, folds[::-1], strict=True):
        logit, *means = _nuisances(*other)
        p = np.clip(expit(logit @ basis), 0.02, 0.98)
        g1, g0 = (each.transpose(0, 2, 1) @ basis for each in means)
        psi = (
            g1
            - g0
            + (high / p)[:, None] * (values - g1)
            - ((1 - high) / (1 - p))[:, None] * (values - g0)
        )
        by_firm = psi.reshape(60, len(k), -1).transpose(2, 0, 1) @ bins[..., half].T.astype(float)
        parts.append(by_firm.reshape(-1, 10, 2, 3, 3).transpose(3, 2, 1, 4, 0).reshape(3, 60, -1))
    return np.concatenate(parts, axis=-1)


def fit(data, rng, **_):
    """Which points of the grid (beta_l, beta_k) are rejected."""
    firm_scores = scores(data)
    centered = (firm_scores - firm_scores.mean(-1, keepdims=True)).reshape(180, -1)
    covariance = centered @ centered.T
    root = np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance)))
    draws = (root @ rng.standard_normal((180, 1000))).reshape(3, -1)
    a = np.stack([np.ones((51, 51)), *np.meshgrid(-AXIS, -AXIS, indexing="ij")], axis=-1).reshape(
        -1, 3
    )
    own = np.einsum("ajbj->abj", covariance.reshape(3, 60, 3, 60)).reshape(9, 60)
    spread = np.sqrt((a[:, :, None] * a[:, None]).reshape(-1, 9) @ own)
    t = -(a @ firm_scores.sum(-1)) / spread
    rejected = t.max(1) > -ndtri(0.048 / 60)
    for point in np.flatnonzero(~rejected & (t.max(1) > -ndtri(0.048))):
        simulated = (a[point] @ draws).reshape(60, -1) / spread[point][:, None]
        binding = t[point] > -2 * simulated.max()
        rejected[point] = (simulated[binding].max(0) >= t[point].max()).mean() <= 0.048
    return rejected.reshape(51, 51)
