"""Polynomial and spline bases."""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from mcsim.numerics.linalg import chunk_by_chunk, cross, join, stored

Exponents = Int[np.ndarray, "terms variables"]

_BLOCK_ROWS = 1000


def grid_points(axes: Sequence[Sequence[float]]) -> Float[np.ndarray, "points axes"]:
    """Every combination of the axes' values, with the last axis changing fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def exponents(variables: int, degree: int, lowest: int = 0) -> Exponents:
    """The exponents of all monomials of total degree `lowest` to `degree`, by degree."""
    terms = [
        np.bincount(np.array(factors, int), minlength=variables)
        for total in range(lowest, degree + 1)
        for factors in itertools.combinations_with_replacement(range(variables), total)
    ]
    return np.array(terms, int).reshape(len(terms), variables)


def monomials(x: Sequence[Array] | Array, powers: Exponents) -> Float[Array, "terms *rows"]:
    """The monomials of the variables. Each is one product away from an earlier one."""
    variables = stored(jnp.broadcast_arrays(*x))
    known = {(0,) * len(variables): jnp.ones_like(variables[0])}

    def term(power: tuple[int, ...]) -> Array:
        if power not in known:
            last = max(index for index, count in enumerate(power) if count)
            lower = tuple(count - (index == last) for index, count in enumerate(power))
            known[power] = term(lower) * variables[last] if any(lower) else variables[last]
        return known[power]

    return stored(jnp.stack([term(tuple(power)) for power in powers.tolist()]))


def evaluate(coefficients: Sequence[Array] | Array, x: Sequence[Array], powers: Exponents) -> Array:
    """A polynomial, without storing its basis. Derivatives of it stay in one fused loop too."""
    terms = (
        math.prod(v**p for v, p in zip(x, power, strict=True) if p) for power in powers.tolist()
    )
    return jnp.asarray(sum(c * term for c, term in zip(coefficients, terms, strict=True)))


def differentiated(
    powers: Exponents, orders: Exponents, full: Exponents
) -> Float[np.ndarray, "orders terms full"]:
    """Each partial derivative of each monomial, as a combination of the monomials of `full`."""
    factors = special.perm(powers, orders[:, None]).prod(axis=-1)
    return factors[..., None] * ((powers - orders[:, None])[:, :, None] == full).all(axis=-1)


def polynomial(x: Sequence[Array] | Array, degree: int, lowest: int = 0) -> Array:
    """All monomials of total degree `lowest` to `degree`."""
    return monomials(x, exponents(len(x), degree, lowest))


def spline(x: Float[Array, "variables *rows"], degree: int) -> Float[Array, "terms *rows"]:
    """A spline with one knot, at zero: the polynomial, and the positive parts' top monomials."""
    return join(polynomial(x, degree), polynomial(jnp.maximum(x, 0), degree, degree))


class IndexPowers:
    """Writes each power of an index a'v as a combination of the monomials of v.

    One pass over the data gives the cross-moments of those monomials. A search over `a` can then
    run on them, at a cost that does not depend on the sample size.

    Args:
        variables: The length of v.
        terms: A row for each term wanted: the power of the index, then the powers of any other
            variables that multiply it.
    """

    def __init__(self, variables: int, terms: Exponents) -> None:
        blocks = [exponents(variables, power, power) for power in terms[:, 0]]
        self._term = np.repeat(np.arange(len(terms)), [len(block) for block in blocks])
        self._powers = np.concatenate(blocks)
        self._others = terms[self._term, 1:]
        counts = [
            math.factorial(sum(power)) / math.prod(map(math.factorial, power))
            for power in self._powers
        ]
        self._multinomial = (self._term == np.arange(len(terms))[:, None]) * np.array(counts)
        # Each monomial as a list of its factors, padded with the position of a one.
        degree = max(1, int(terms[:, 0].max()))
        listed = [np.repeat(np.arange(variables), power) for power in self._powers]
        factors = np.array([[*own, *[variables] * (degree - len(own))] for own in listed]).T
        self._selections = np.eye(variables + 1)[factors]

    def basis(
        self, v: Array, others: Sequence[Array] | Array = ()
    ) -> Float[Array, "monomials *rows"]:
        """The monomials."""
        return monomials([*v, *others], np.hstack([self._powers, self._others]))

    def products(self, v: Array, others: Array, z: Array) -> Float[Array, "monomials instruments"]:
        """`cross(basis, z)`, in blocks of rows whose monomials stay in the cache."""
        rows = math.prod(z.shape[1:])
        blocks = math.ceil(rows / _BLOCK_ROWS)

        def in_blocks(x: Array) -> Array:
            x = jnp.pad(x.reshape(len(x), rows), ((0, 0), (0, -rows % blocks)))
            return x.reshape(len(x), blocks, math.ceil(rows / blocks)).swapaxes(0, 1)

        def product(block: tuple[Array, ...]) -> Array:
            return cross(self.basis(block[0], block[1]), block[2])

        return chunk_by_chunk(product, tuple(map(in_blocks, (v, others, z)))).sum(axis=0)

    def loadings(self, a: Float[Array, " variables"]) -> Float[Array, "terms monomials"]:
        """The matrix that turns the monomials into the terms."""
        return self._multinomial * self._monomials_of(a)

    def combination(self, a: Float[Array, " variables"], weights: Float[Array, " terms"]) -> Array:
        """`weights @ loadings(a)`."""
        return weights @ self._multinomial * self._monomials_of(a)

    def _monomials_of(self, a: Array) -> Array:
        # Selecting by matrix products is faster to differentiate than by indexing.
        return jnp.asarray(math.prod(each @ jnp.append(a, 1.0) for each in self._selections))
