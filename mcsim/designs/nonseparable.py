"""Ackerberg, Hahn and Pan, appendix D, equations 19 to 24.

    y = a_k k + a_l l + b_kk k^2 / 2 + b_kl k l + b_ll l^2 / 2 + u (1 + g_k k + g_l l)

Both inputs are chosen before u_t is known, and respond to persistent prices that are not observed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from scipy import special

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, CountOrZero, NonNegative, Persistence
from mcsim.numerics.random.basic import normal


class Nonseparable(Design):
    """A translog panel in which productivity is not Hicks neutral.

    Attributes:
        n: The number of firms.
        burn_in: The periods that are dropped, after inputs start at zero (our choice).
        sigma_u: The stationary standard deviation of productivity (our choice, to match the
            spread of its true values in Table 3).
        sigma_v: The same for the prices. All shocks are independent and normal (our choice).
        rho_u2: Makes productivity an AR(2), with this coefficient on its second lag.
    """

    n: Count = 500
    periods: Count = 10
    burn_in: CountOrZero = 50
    a_k: float = 0.36
    a_l: float = 0.64
    b_kk: float = 0.02
    b_kl: float = -0.12
    b_ll: float = 0.02
    g_k: float = 0.02
    g_l: float = -0.09
    rho_u: Persistence = 0.7
    sigma_u: NonNegative = 0.3
    rho_v: Persistence = 0.75
    sigma_v: NonNegative = 0.9
    rho_k: Persistence = 0.55
    rho_l: Persistence = 0.5
    lambda_k: float = 0.2
    lambda_l: float = 0.2
    lambda_lk: float = 0.12
    chi_k: float = 0.45
    chi_l: float = 0.45
    rho_u2: Persistence | None = None

    def check(self) -> None:
        if self.rho_u2 is not None and abs(self.rho_u) + self.rho_u2 >= 1:
            raise ValueError("productivity is stationary only if |rho_u| + rho_u2 is below 1.")

    def simulate(self, key: PRNGKeyArray) -> Sample:
        rho = jnp.array([[self.rho_u], [self.rho_v], [self.rho_v]])
        spread = jnp.array([[self.sigma_u], [self.sigma_v], [self.sigma_v]])
        innovation = jnp.sqrt(1 - rho**2) * spread
        if (second := self.rho_u2) is not None:
            share = (1 + second) * ((1 - second) ** 2 - self.rho_u**2) / (1 - second)
            innovation = innovation.at[0].set(jnp.sqrt(share) * self.sigma_u)

        def advance(
            state: tuple[Array, ...], shock: Array
        ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            last, k, l, *earlier = state
            expected, exogenous = self.rho_u * last[0], rho * last + innovation * shock
            if second is not None:
                memory, earlier = second * earlier[0], [last[0]]
                expected, exogenous = expected + memory, exogenous.at[0].add(memory)
            k = self.rho_k * k + self.lambda_k * expected - self.chi_k * exogenous[1]
            l = (
                self.rho_l * l
                + self.lambda_l * expected
                + self.lambda_lk * k
                - self.chi_l * exogenous[2]
            )
            return (exogenous, k, l, *earlier), (exogenous[0], k, l)

        shocks = normal(key, (1 + self.burn_in + self.periods, 3, self.n))
        start: tuple[Array, ...] = spread * shocks[0], jnp.zeros(self.n), jnp.zeros(self.n)
        second_lag = jnp.zeros(self.n)
        if second is not None:
            start += (second_lag,)
        u, k, l = (path[self.burn_in :].T for path in jax.lax.scan(advance, start, shocks[1:])[1])

        f_u = 1 + self.g_k * k + self.g_l * l
        curvature = self.b_kk * k**2 / 2 + self.b_kl * k * l + self.b_ll * l**2 / 2
        y = self.a_k * k + self.a_l * l + curvature + u * f_u
        f_k = self.a_k + self.b_kk * k + self.b_kl * l + self.g_k * u
        f_l = self.a_l + self.b_kl * k + self.b_ll * l + self.g_l * u
        scale = f_k * f_l * (f_k + f_l)
        sigma = scale / (
            scale + 2 * f_k * f_l * self.b_kl - f_k**2 * self.b_ll - f_l**2 * self.b_kk
        )
        latent = {
            "productivity": u,
            "f_k": f_k,
            "f_l": f_l,
            "f_u": f_u,
            "rts": f_k + f_l,
            "sigma": sigma,
        }
        # These averages have no closed form, so the target is the sample's own.
        admissible = (f_k > 0) & (f_l > 0) & (f_u > 0) & (sigma > 0)
        truth = {
            "sigma": sigma.mean(where=admissible),
            "technical_bias": (self.g_k / f_k - self.g_l / f_l).mean(where=admissible),
        }
        return Sample(Panel(y, free={"l": l}, state={"k": k}), latent, truth)

    def truth(self) -> dict[str, ArrayLike]:
        truth: dict[str, ArrayLike] = {"beta_k": self.a_k, "beta_l": self.a_l}
        truth |= {"rts": self.a_k + self.a_l, "capital_intensity": jnp.divide(self.a_k, self.a_l)}
        # The inputs' means and medians are zero, and productivity is normal.
        for name, mean, slope in (("k", self.a_k, self.g_k), ("l", self.a_l, self.g_l)):
            sd, truth[f"mean_{name}_at_actual"] = jnp.abs(slope) * self.sigma_u, mean
            for place in ("mean", "median"):
                values: dict[str, ArrayLike] = {"mean": mean, "sd": sd, "cv": sd / mean}
                truth |= {f"{kind}_{name}_at_{place}": x for kind, x in values.items()}
        u = self.sigma_u * special.ndtri(np.arange(1, 10) / 10)
        mrts = jnp.asarray((self.a_k + self.g_k * u) / (self.a_l + self.g_l * u))
        truth |= {f"mrts_p{10 * (at + 1)}": mrts[at] for at in range(9)}
        return truth | {f"mrts_rise_p{10 * (at + 1)}": mrts[at] - mrts[0] for at in range(1, 9)}
