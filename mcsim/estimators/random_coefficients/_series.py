"""The size of Li's series. It follows the firms of each period, since each is fitted apart."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators.random_coefficients._steps import Firms
from mcsim.numerics import bases
from mcsim.numerics.linalg import join

# Firms for each column of the second step. With fewer, the errors are far too large.
_FOR_A_TERM, _FOR_A_CUBIC = 5, 20
_FOR_THE_MEAN_INSTRUMENTS = 2


@dataclass(frozen=True)
class Basis:
    """A polynomial, and for a spline the top monomials of the variables' positive parts."""

    degree: int
    is_spline: bool

    def ranks(self, variables: int) -> np.ndarray:
        """Each term's degree. The spline's own terms rank one above all others."""
        ranks = bases.exponents(variables, self.degree).sum(axis=1)
        knots = math.comb(variables + self.degree - 1, self.degree) if self.is_spline else 0
        return np.append(ranks, [self.degree + 1] * knots)

    def expand(self, *centered: Firms, rank: Any = math.inf) -> Firms:
        """The terms. Those above the rank are zero."""
        variables = join(*centered)
        terms = (bases.spline if self.is_spline else bases.polynomial)(variables, self.degree)
        return terms * (self.ranks(len(variables)) <= rank)[:, None]


class Size(NamedTuple):
    """Whether W has the mean instruments, and the highest rank of a term. Both may be by period."""

    is_wide: Any
    rank: Any = math.inf


@dataclass(frozen=True)
class Counts:
    """The variables of a panel, and the regressors that multiply the second step's basis."""

    inputs: int
    instruments: int
    controls: int
    second_moments: bool

    def columns(self, basis: Basis, size: Size, squared: bool | None = None) -> Any:
        """Those of the largest regression, or with `squared` false, of the second step."""
        factors = 1 + self.inputs + self.controls
        if self.second_moments if squared is None else squared:
            factors = math.comb(factors + 1, 2)
        return factors * self._terms(basis, size, 2 * self.inputs)

    def columns_of_instruments(self, basis: Basis, size: Size) -> Any:
        """Those of the first step that involve an instrument."""
        others = self.inputs + self.controls
        return self._terms(basis, size, others + self.instruments) - self._terms(
            basis, size, others
        )

    def _terms(self, basis: Basis, size: Size, variables: int) -> Any:
        narrow, wide = (
            sum((size.rank >= rank) * n for rank, n in Counter(basis.ranks(count).tolist()).items())
            for count in (variables, variables + self.instruments)
        )
        return narrow + size.is_wide * (wide - narrow)

    def largest_basis(self, firms: int, may_be_spline: bool, is_wide: bool) -> Basis:
        """The richest that so many firms can carry."""
        for basis in (Basis(3, may_be_spline), Basis(2, may_be_spline), Basis(2, False)):
            each = _FOR_A_CUBIC if basis.degree == 3 else _FOR_A_TERM
            if firms >= each * self.columns(basis, Size(is_wide)):
                return basis
        return Basis(1, False)

    def rank_for(self, firms: Array, basis: Basis, is_wide: bool) -> Array:
        """The highest that each period's firms can carry."""
        ranks = range(2, basis.degree + basis.is_spline + 1)
        needs = (_FOR_A_TERM * self.columns(basis, Size(is_wide, rank)) for rank in ranks)
        return sum((firms >= need for need in needs), jnp.ones(firms.shape, int))

    def can_be_wide(self, firms: Any, basis: Basis, rank: Any = math.inf) -> Any:
        """Whether there are firms enough to control for the mean instruments."""
        return firms >= _FOR_THE_MEAN_INSTRUMENTS * self.columns(basis, Size(True, rank))
