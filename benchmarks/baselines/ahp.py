"""The sieve MLE by Newton's method, the scores of Table 3, and the errors of three averages."""

import itertools

import numpy as np

POWERS = np.array([p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3 and p[0] + p[1]])


def _sigma(f_k, f_l, f_kk, f_kl, f_ll):
    scale = f_k * f_l * (f_k + f_l)
    return scale / (scale + 2 * f_k * f_l * f_kl - f_k**2 * f_ll - f_l**2 * f_kk)


def simulate(rng, n=500):
    shocks = rng.standard_normal((61, 3, n)) * [[0.3], [0.9], [0.9]]
    rho, state, k, l, history = np.array([[0.7], [0.75], [0.75]]), shocks[0], 0, 0, []
    for shock in shocks[1:] * np.sqrt(1 - rho**2):
        expected, state = 0.14 * state[0], rho * state + shock
        k = 0.55 * k + expected - 0.45 * state[1]
        l = 0.5 * l + expected + 0.12 * k - 0.45 * state[2]
        history.append((state[0], k, l))
    u, k, l = np.array(history[-10:]).transpose(1, 0, 2)
    f_u = 1 + 0.02 * k - 0.09 * l
    f_k, f_l = 0.36 + 0.02 * k - 0.12 * l + 0.02 * u, 0.64 - 0.12 * k + 0.02 * l - 0.09 * u
    y = 0.36 * k + 0.64 * l + 0.01 * (k * k + l * l) - 0.12 * k * l + u * f_u
    true = np.array([u, f_k, f_l, f_u, f_k + f_l, _sigma(f_k, f_l, 0.02, -0.12, 0.02)])
    return {"y": y, "k": k, "l": l, "true": true}


def _loss(theta, y, basis, slopes, n, derivatives=True):
    g, u, phi_y = theta[16:], y + theta[:16] @ basis, 1 + theta[:16] @ slopes
    now, lag = u[n:], u[:-n]
    terms = np.array([np.ones_like(now), now, lag, now * now, now * lag, lag * lag])
    xi, h_1 = g @ terms, g[1] + 2 * g[3] * now + g[4] * lag
    if min(h_1.min(), phi_y.min()) <= 0:
        return np.inf
    value = np.mean(xi * xi / 2 - np.log(h_1 * phi_y))
    if not derivatives:
        return value
    later, earlier, h_2 = basis[:, n:], basis[:, :-n], g[2] + g[4] * now + 2 * g[5] * lag
    one, zero = terms[0], 0 * now
    by_now, by_lag = (
        np.array([zero, one, zero, 2 * now, lag, zero]),
        np.array([zero, zero, one, zero, now, 2 * lag]),
    )
    a = np.vstack([h_1 * later + h_2 * earlier, terms])
    b = np.vstack([2 * g[3] * later + g[4] * earlier, by_now]) / h_1
    c = slopes / phi_y
    gradient, hessian = a @ xi - b.sum(1), a @ a.T + b @ b.T
    gradient[:16] -= c.sum(1)
    half = (later * xi) @ (g[3] * later + g[4] * earlier).T + g[5] * (earlier * xi) @ earlier.T
    hessian[:16, :16] += c @ c.T + half + half.T
    mixed = later @ (by_now * xi).T + earlier @ (by_lag * xi).T
    mixed[:, 3] -= 2 * later @ (1 / h_1)
    mixed[:, 4] -= earlier @ (1 / h_1)
    hessian[:16, 16:] += mixed
    hessian[16:, :16] += mixed.T
    return value, gradient / len(xi), hessian / len(xi), (a, xi, b, c)


def fit(data, **_):
    n, (k, l, y) = data["y"].shape[1], (data[name].ravel() for name in "kly")
    table = [np.array([np.ones_like(x), x, x * x, x * x * x]) for x in (k, l, y)]
    cubic = {
        p: table[0][p[0]] * table[1][p[1]] * table[2][p[2]]
        for p in itertools.product(range(4), repeat=3)
        if sum(p) <= 3
    }

    def derivative(*axes):
        """The factors and the monomials of a derivative of the basis."""
        powers, factors = POWERS.copy(), np.ones(16)
        for axis in axes:
            factors, powers[:, axis] = factors * powers[:, axis], np.maximum(powers[:, axis] - 1, 0)
        return factors, [cubic[tuple(p)] for p in powers]

    basis, slopes = (f[:, None] * np.array(m) for f, m in (derivative(), derivative(2)))
    translog = (POWERS[:, 2] == 0) & (POWERS.sum(1) <= 2)
    theta, covariance = np.zeros(22), np.cov(np.vstack([basis[translog], y]))
    theta[:16][translog] = -np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    u = y + theta[:16] @ basis
    rho, constant = np.polyfit(u[:-n], u[n:], 1)
    theta[16:19] = np.array([-constant, 1, -rho]) / (u[n:] - rho * u[:-n]).std()
    arguments = y, basis, slopes[:, n:], n
    for _step in range(50):
        value, gradient, hessian, (a, xi, b, c) = _loss(theta, *arguments)
        step = np.linalg.solve(hessian, gradient)
        if gradient @ step < 1e-13:
            break
        while _loss(theta - step, *arguments, derivatives=False) > value - 1e-4 * gradient @ step:
            step /= 2
        theta = theta - step

    by_row = a * xi - b
    by_row[:16] -= c
    influence = -np.linalg.solve(hessian, by_row.reshape(22, -1, n).sum(1) / len(xi))[:16]

    def phi(*axes):
        factors, terms = derivative(*axes)
        return sum(c * term for c, term in zip(theta[:16] * factors, terms, strict=True) if c)

    f_u = 1 / (1 + phi(2))
    f, with_y, phi_yy = [-phi(a) * f_u for a in (0, 1)], [phi(a, 2) for a in (0, 1)], phi(2, 2)
    second = [
        -(phi(a, b) + with_y[a] * f[b] + with_y[b] * f[a] + phi_yy * f[a] * f[b]) * f_u
        for a, b in ((0, 0), (0, 1), (1, 1))
    ]
    fitted = np.array([y + phi(), *f, f_u, f[0] + f[1], _sigma(*f, *second)])
    parts = []
    for axis in (0, 1):
        factors, terms = derivative(axis)
        jacobian = -(factors * (np.array(terms) @ f_u) + slopes @ (f[axis] * f_u)) / len(y)
        parts.append(
            (f[axis] - f[axis].mean()).reshape(-1, n).sum(0) / len(y) + jacobian @ influence
        )
    errors = np.sqrt((np.array([*parts, sum(parts)]) ** 2).sum(1))
    kept = (fitted[1:] > 0).all(0)
    both = np.array([fitted[:, kept], data["true"].reshape(6, -1)[:, kept]])
    mean, sd, quantiles = both.mean(-1), both.std(-1), np.quantile(both, [0.5, 0.1, 0.9], axis=-1)
    correlation = ((both[0] * both[1]).mean(-1) - mean[0] * mean[1]) / (sd[0] * sd[1])
    rmse = np.sqrt(((both[0] - both[1]) ** 2).mean(-1))
    return np.vstack([correlation, rmse, mean, *quantiles]), errors
