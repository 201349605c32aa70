"""Two-step GMM on both equations, by SciPy on cross-moments with an analytic Jacobian."""

import numpy as np
from scipy.optimize import least_squares

BETA, PRICES = np.array([0.4, 0.2, 0.1]), np.array([0.3, 0.2, 0.1])


def simulate(rng, n, **_):
    omega, k, last_log = rng.standard_normal((3, n)) * [[1.0], [1.5], [1.0]]
    capital, last, history = np.exp(k), np.exp(last_log), []
    for _period in range(10):
        zeta, xi = rng.standard_normal((2, n))
        last_log = -0.02 * k - 0.01 * last_log + omega + zeta
        investment = np.exp(last_log)
        history.append((omega, k, investment))
        capital = 0.9 * capital + (investment + last) / 2
        omega, k, last = omega + 0.05 * xi, np.log(capital), investment
    omega, k, investment = np.array(history[-2:]).transpose(1, 0, 2)
    ratios = np.log(BETA / PRICES)
    planned = (0.125 + BETA @ ratios + 0.3 * k + omega) / (1 - BETA.sum())
    free = planned + ratios[:, None, None] + rng.standard_normal((3, 2, n))
    y = np.tensordot(BETA, free, 1) + 0.3 * k + omega + 0.5 * rng.standard_normal((2, n))
    return {"levels": np.concatenate([y[None], free, k[None]]), "investment": investment}


class _Moments:
    """The parameters are beta (4), rho (degree), alpha_omega, alpha_0 and alpha_k."""

    def __init__(self, levels, investment, degree):
        self.early, self.late, n = levels[:, 0], levels[:, 1], levels.shape[-1]
        raw = np.vstack(
            [np.ones(n), np.log(investment[0]), investment[0], self.early[1:], self.late[4]]
        )
        raw = np.vstack([raw, np.cumprod([self.early[2]] * degree, axis=0)[1:]])
        self.z = np.linalg.solve(np.linalg.cholesky(raw @ raw.T / n), raw) / n
        self.by_late, self.by_one = self.z @ self.late.T, self.z.sum(1)
        self.tensors, left = [], self.z
        for power in range(1, degree + 1):
            self.tensors.append((left @ self.early.T).reshape(len(raw), *[5] * power))
            if power < degree:
                left = (left[:, None] * self.early).reshape(-1, n)

    def parts(self, a):
        """E[z y~^p] and its derivative in a, for each p."""
        slopes = []
        for tensor in self.tensors:
            while tensor.ndim > 2:
                tensor = tensor @ a
            slopes.append(tensor)
        slopes = np.array(slopes)
        return slopes @ a, slopes * np.arange(1, len(slopes) + 1)[:, None, None]

    def mean(self, theta):
        a, rho, (loading, constant, on_k) = np.append(1, -theta[:4]), theta[4:-3], theta[-3:]
        law = rho @ self.parts(a)[0]
        proxy = self.by_late[:, 2] - constant * self.by_one - on_k * self.by_late[:, 4]
        return np.concatenate([self.by_late @ a - law, proxy - loading * law])

    def jacobian(self, theta):
        rho, loading = theta[4:-3], theta[-3]
        powers, slopes = self.parts(np.append(1, -theta[:4]))
        on_beta = np.tensordot(rho, slopes, 1)[:, 1:]
        output = np.hstack([on_beta - self.by_late[:, 1:], -powers.T, np.zeros((len(self.z), 3))])
        others = -np.column_stack([rho @ powers, self.by_one, self.by_late[:, 4]])
        return np.vstack([output, np.hstack([loading * on_beta, -loading * powers.T, others])])

    def by_firm(self, theta):
        a, (loading, constant, on_k) = np.append(1, -theta[:4]), theta[-3:]
        law = np.polyval(np.append(theta[4:-3][::-1], 0), a @ self.early)
        proxy = self.late[2] - constant - on_k * self.late[4] - loading * law
        return np.vstack([self.z * (a @ self.late - law), self.z * proxy])

    def start(self, beta):
        a = np.append(1, -beta)
        lagged = self.tensors[0] @ a
        rho = lagged @ (self.by_late @ a) / (lagged @ lagged)
        right = np.column_stack([lagged, self.by_one, self.by_late[:, 4]])
        phi, *shifts = np.linalg.solve(right.T @ right, right.T @ self.by_late[:, 2])
        return np.array([*beta, rho, *[0] * (len(self.tensors) - 1), phi / rho, *shifts])


def fit(data, degree, **_):
    moments = _Moments(data["levels"], data["investment"], degree)
    pooled = data["levels"].reshape(5, -1)
    covariance = np.cov(pooled)
    ols = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    lower, upper = np.full(degree + 7, -np.inf), np.full(degree + 7, np.inf)
    lower[:4], upper[:4], lower[-3], upper[-3] = 0, 1, 1, 10

    def search(start, root):
        return least_squares(
            lambda theta: root @ moments.mean(theta),
            np.clip(start, lower, upper),
            lambda theta: root @ moments.jacobian(theta),
            bounds=(lower, upper),
            x_scale="jac",
        )

    identity = np.eye(2 * len(moments.z))
    betas = [np.append((1 - s) * ols[:3], ols[3] + s * ols[:3].sum()) for s in (0, 0.2, 0.4, 0.6)]
    first = min(
        (search(moments.start(beta), identity) for beta in betas), key=lambda found: found.cost
    )
    parts = moments.by_firm(first.x)
    root = np.linalg.inv(np.linalg.cholesky(parts @ parts.T))
    second = search(first.x, root)
    jacobian = root @ moments.jacobian(second.x)
    influence = np.linalg.solve(jacobian.T @ jacobian, jacobian.T @ root) @ moments.by_firm(
        second.x
    )
    return np.array([second.x, np.sqrt((influence**2).sum(1))])[:, : 4 + degree]
