"""P-values of the usual laws. They keep their digits far into the tails."""

from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, erfc, gammaincc, ndtr
from jaxtyping import Array, ArrayLike
from scipy import special

from mcsim.model.errors import unknown

Alternative = Literal["two-sided", "greater", "less"]

_AS_GOOD_AS_INFINITE = 1e9  # beyond this, the limiting law is closer than the beta function


def normal_p_value(statistic: ArrayLike, alternative: Alternative = "two-sided") -> Array:
    """The p-value of a standard normal statistic."""
    statistic = jnp.asarray(statistic, float)
    return _sided(statistic, 2 * ndtr(-jnp.abs(statistic)), alternative)


def t_p_value(statistic: ArrayLike, df: ArrayLike, alternative: Alternative = "two-sided") -> Array:
    """The p-value of a t statistic."""
    statistic = jnp.asarray(statistic, float)
    return _sided(statistic, f_p_value(statistic**2, 1, df), alternative)


def f_p_value(statistic: ArrayLike, df_numerator: ArrayLike, df_denominator: ArrayLike) -> Array:
    """The upper tail of the F law."""
    top, bottom = jnp.asarray(df_numerator, float), jnp.asarray(df_denominator, float)
    explained = top * jnp.maximum(jnp.asarray(statistic, float), 0)
    finite = jnp.minimum(bottom, _AS_GOOD_AS_INFINITE)
    # The tail is I(x; a, b) or 1 - I(1 - x; b, a). An argument near one would lose digits.
    small = explained < jnp.minimum(top, finite)
    part = betainc(
        jnp.where(small, top, finite) / 2,
        jnp.where(small, finite, top) / 2,
        jnp.where(small, explained, finite) / (finite + explained),
    )
    tail = jnp.where(small, 1 - part, part)
    tail = jnp.where(bottom > _AS_GOOD_AS_INFINITE, chisquare_p_value(explained, top), tail)
    return jnp.where((top > 0) & (bottom > 0), tail, jnp.nan)


def chisquare_p_value(statistic: ArrayLike, df: ArrayLike) -> Array:
    """The upper tail of the chi-square law. It is NaN without degrees of freedom."""
    df = jnp.asarray(df, float)
    tail = gammaincc(df / 2, jnp.maximum(jnp.asarray(statistic, float), 0) / 2)
    return jnp.where(df > 0, tail, jnp.nan)


def counted_chisquare_p_value(statistic: Array, df: Array, most: int) -> Array:
    """`chisquare_p_value` for a whole `df` up to `most`, as a finite sum that compiles quickly."""
    half, degrees = jnp.clip(statistic, 0, 1e300) / 2, np.arange(1, most - 1)
    # From k to k + 2 degrees of freedom, the tail grows by one such term.
    terms = jnp.exp(degrees / 2 * jnp.log(half) - half - special.gammaln(degrees / 2 + 1))
    first = jnp.where(df % 2, erfc(jnp.sqrt(half)), jnp.exp(-half))
    tail = first + terms.sum(where=(degrees < df) & (degrees % 2 == df % 2))
    return jnp.where(df > 0, jnp.minimum(tail, 1), jnp.nan)


def _sided(statistic: Array, both_tails: Array, alternative: str) -> Array:
    if alternative not in get_args(Alternative):
        raise ValueError(unknown("alternative", alternative, get_args(Alternative)))
    if alternative == "two-sided":
        return both_tails
    towards = statistic > 0 if alternative == "greater" else statistic < 0
    return jnp.where(towards, both_tails / 2, 1 - both_tails / 2)
