"""A linear Gaussian panel that is calibrated to a fit on real data. `mcsim.calibrate` makes one.

omega_t = rho omega_{t-1} + xi_t
s_t = c + A s_{t-1} + b omega_{t-1} + shock                  the state inputs
v_t = c + B s_t + d omega_t + e_t,  e_t = r e_{t-1} + shock  the other variables
y_t = intercept + elasticities . inputs + omega_t + noise
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, NonNegative, Persistence
from mcsim.numerics.random.basic import normal

Matrix = tuple[tuple[float, ...], ...]


class FittedPanel(Design):
    """A panel like a user's own: its firms and years, with a fit taken as the truth.

    Attributes:
        pattern: Each pattern of observed periods, such as "0111", with its number of firms.
        free, state, proxy: The names of the variables.
        elasticities: Those of the free inputs, then of the state inputs.
        initial_mean, initial_root: The mean of (omega, s) in the first period, and a square root
            of its covariance.
        state_law, state_root: Rows (c, b, A), and a square root of the shocks' covariance.
        choice_rules: Rows (c, d, B) for the free inputs, the other proxies and log investment.
        choice_persistence, choice_root: r, and a square root of the covariance of e.
        proxy_noise: Multiplies the e of the proxies and of investment. At 0 they reveal
            productivity exactly, as the proxy estimators assume. At 1 they are as noisy as fitted.
        investment: Whether the panel has investment.
    """

    pattern: tuple[tuple[str, Count], ...]
    free: tuple[str, ...]
    state: tuple[str, ...]
    proxy: tuple[str, ...]
    elasticities: tuple[float, ...]
    intercept: float
    rho: Persistence
    sigma_xi: NonNegative
    sigma_noise: NonNegative
    initial_mean: tuple[float, ...]
    initial_root: Matrix
    state_law: Matrix
    state_root: Matrix
    choice_rules: Matrix
    choice_persistence: tuple[Persistence, ...]
    choice_root: Matrix
    investment: bool = False
    proxy_noise: NonNegative = 0.0

    def check(self) -> None:
        rows = [row for row, _ in self.pattern]
        if len(set(map(len, rows))) != 1 or set("".join(rows)) - {"0", "1"}:
            raise ValueError("the patterns must be strings of 0 and 1, all of one length.")
        if len(self.elasticities) != len(self.free) + len(self.state):
            raise ValueError("there must be one elasticity for each free and state input.")

    def simulate(self, key: PRNGKeyArray) -> Sample:
        rows, counts = zip(*self.pattern, strict=True)
        observed = np.repeat([[flag == "1" for flag in row] for row in rows], counts, axis=0)
        (firms, periods), states = observed.shape, len(self.state)
        names = list(dict.fromkeys([*self.free, *self.proxy]))
        exact = [name in self.proxy for name in names]
        if self.investment:
            exact.append(True)
        noise_scale = jnp.where(np.array(exact), self.proxy_noise, 1.0)[:, None]
        r, choice_root = jnp.array(self.choice_persistence)[:, None], jnp.array(self.choice_root)

        def advance(
            carry: tuple[Array, Array], shock: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            dynamic, error = carry
            given = jnp.vstack([jnp.ones(firms), dynamic])
            choices = jnp.array(self.choice_rules) @ given + noise_scale * error
            omega = self.rho * dynamic[0] + self.sigma_xi * shock[0]
            state = (
                jnp.array(self.state_law) @ given
                + jnp.array(self.state_root) @ shock[1 : 1 + states]
            )
            error = r * error + jnp.sqrt(1 - r**2) * (choice_root @ shock[1 + states :])
            return (jnp.vstack([omega, state]), error), (dynamic, choices)

        path_key, noise_key = jax.random.split(key)
        shocks = normal(path_key, (1 + periods, 1 + states + len(exact), firms))
        first = (
            jnp.array(self.initial_mean)[:, None]
            + jnp.array(self.initial_root) @ shocks[0, : 1 + states]
        )
        paths = jax.lax.scan(advance, (first, choice_root @ shocks[0, 1 + states :]), shocks[1:])[1]
        (omega, *state), choices = (path.transpose(1, 2, 0) for path in paths)
        columns = dict(zip([*names, *self.state], [*choices[: len(names)], *state], strict=True))
        y = self.intercept + omega + self.sigma_noise * normal(noise_key, observed.shape)
        for name, elasticity in zip((*self.free, *self.state), self.elasticities, strict=True):
            y += elasticity * columns[name]
        panel = Panel(
            y,
            free={name: columns[name] for name in self.free},
            state={name: columns[name] for name in self.state},
            proxy={name: columns[name] for name in self.proxy},
            investment=jnp.exp(choices[-1]) if self.investment else None,
            observed=observed,
        )
        return Sample(panel, {"productivity": omega + self.intercept})

    def truth(self) -> dict[str, ArrayLike]:
        names = [f"beta_{name}" for name in (*self.free, *self.state)]
        return {**dict(zip(names, self.elasticities, strict=True)), "rho_1": self.rho}
