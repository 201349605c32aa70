"""Infeasible and matched TSLS with their standard errors, vectorised over markets."""

import numpy as np

ALPHA = np.array([4.0, 0.35, 0.25])


def simulate(rng, markets, firms):
    root = np.linalg.cholesky([[0.05, 0.01], [0.01, 0.02]])
    z = (root @ rng.standard_normal((2, markets)) + [[2.4], [2.1]])[..., None]
    ratios = np.log(ALPHA[1:])[:, None, None] - z
    shift = ALPHA[0] + np.tensordot(ALPHA[1:], ratios, 1)
    output = (shift + 0.4 * rng.standard_normal((markets, firms))) / (1 - ALPHA[1:].sum())
    y = output + 0.3 * rng.standard_normal((markets, firms))
    return {"y": y, "x": output + ratios, "z": z, "first": rng.random((markets, firms)) < 0.5}


def _iv(y, x, z, noise=lambda alpha: 0):
    instruments = np.column_stack([np.ones(len(y)), z[0], z[1]])
    sums = np.column_stack([np.full(len(y), y.shape[1]), x[0].sum(1), x[1].sum(1)])
    inverse = np.linalg.inv(instruments.T @ sums)
    alpha = inverse @ (instruments.T @ y.sum(1))
    score = y - alpha[0] - alpha[1] * x[0] - alpha[2] * x[1] + noise(alpha)
    meat = instruments.T @ (instruments * np.einsum("mf,mf->m", score, score)[:, None])
    return alpha, np.sqrt(np.diag(inverse @ meat @ inverse.T))


def _within(y, x, seen):
    """The centre, and the constant, linear and quadratic coefficient at each firm."""
    center = (x * seen).sum(1, keepdims=True) / seen.sum(1, keepdims=True)
    first = (x - center) * seen
    basis = np.stack([seen, first, first * first], axis=1)
    fitted = np.linalg.solve(basis @ basis.transpose(0, 2, 1), basis @ y[..., None])
    return center, *fitted.transpose(1, 0, 2)


def _pooled(y, x, seen, z):
    center = x[seen].mean()
    t, a, b = (x - center).ravel(), *(z - z.mean(axis=(1, 2), keepdims=True)).reshape(2, -1)
    basis = np.stack([np.ones_like(t), a, b, a * a, a * b, b * b, t, t * a, t * b, t * t])
    own = basis[:, seen.ravel()]
    c = np.linalg.solve(own @ own.T, own @ y[seen])
    return center, (c[:6] @ basis[:6])[:, None], (c[6:9] @ basis[:3])[:, None], c[9]


def fit(data, **_):
    y, x, z, types = data["y"], data["x"], data["z"], (data["first"], ~data["first"])
    curves = [
        _within(y, x[j], types[j]) if y.shape[1] > 1 else _pooled(y, x[j], types[j], z)
        for j in (0, 1)
    ]
    values = [a + (x[j] - m) * (b + c * (x[j] - m)) for j, (m, a, b, c) in enumerate(curves)]
    expected, filled, slopes = np.where(types[0], *values), [], []
    for j, (m, a, b, c) in enumerate(curves):
        discriminant = b * b + 4 * c * (expected - a)
        root = 2 * (expected - a) / (b + np.sqrt(np.maximum(discriminant, 0)))
        filled.append(np.where(types[j], x[j], m + np.where(discriminant < 0, -b / (2 * c), root)))
        slopes.append(np.maximum(b + 2 * c * (filled[j] - m), 0.25 * np.abs(b).mean()))

    def noise(alpha):
        share, first, second = types[0].mean(), alpha[1] / slopes[0], alpha[2] / slopes[1]
        printed = (1 - share) * first - share * second
        return printed * np.where(types[0], 1 / share, -1 / (1 - share)) * (y - expected)

    return np.array([_iv(y, x, z), _iv(y, filled, z, noise)])
