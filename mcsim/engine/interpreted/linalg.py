"""Rules for factorisations. Where NumPy would raise, they give NaN, as JAX does."""

from collections.abc import Callable, Sequence

import numpy as np

from mcsim.engine.interpreted.routine import Rule, in_step

Array = np.ndarray


def _or_nan(factorise: Callable[[Array], Sequence[Array]], x: Array) -> list[Array]:
    """The factors of a stack of matrices. One that fails does not touch the others."""
    try:
        if np.isfinite(x).all():
            return list(factorise(x))
    except np.linalg.LinAlgError:
        pass
    if x.ndim == 2:
        return [np.full_like(part, np.nan) for part in factorise(np.eye(*x.shape, dtype=x.dtype))]
    if len(x) == 1:
        return [part[None] for part in _or_nan(factorise, x[0])]
    halves = (_or_nan(factorise, half) for half in np.array_split(x, 2))
    return [np.concatenate(parts) for parts in zip(*halves, strict=True)]


def cholesky(x: Array) -> Array:
    """The lower factor."""
    return _or_nan(lambda x: [np.linalg.cholesky(x)], x)[0]


def _any_signs(shape: Sequence[int], like: Array, noise: np.random.Generator | None) -> Array:
    """The sign of an eigenvector is arbitrary, and a GPU's library may take the other."""
    return (np.ones(shape) if noise is None else noise.choice([-1, 1], shape)).astype(like.dtype)


def eigh(
    x: Array, lower: bool, sort_eigenvalues: bool, noise: np.random.Generator | None
) -> list[Array]:
    """The eigenvectors and the eigenvalues, which LAPACK always sorts."""
    values, vectors = _or_nan(lambda x: np.linalg.eigh(x, "L" if lower else "U"), x)
    return [vectors * _any_signs(values.shape, x, noise)[..., None, :], values]


def svd(
    x: Array, full_matrices: bool, compute_uv: bool, noise: np.random.Generator | None
) -> list[Array]:
    """The singular values come first."""
    if not compute_uv:
        return _or_nan(lambda x: [np.linalg.svd(x, compute_uv=False)], x)
    u, values, v = _or_nan(lambda x: np.linalg.svd(x, full_matrices), x)
    signs = _any_signs((*x.shape[:-2], max(x.shape[-2:])), x, noise)
    return [values, u * signs[..., None, : u.shape[-1]], v * signs[..., : v.shape[-2], None]]


def qr(x: Array, full_matrices: bool) -> list[Array]:
    """Without pivoting."""
    return list(np.linalg.qr(x, "complete" if full_matrices else "reduced"))


def lu(x: Array) -> list[Array]:
    """Both factors in one matrix, the pivots, and the permutation. A step serves all matrices."""
    *batch, rows, columns = x.shape
    a = x.reshape(-1, rows, columns).copy()
    each, order = np.arange(len(a)), np.tile(np.arange(rows, dtype=np.int32), (len(a), 1))
    pivots = np.empty((len(a), min(rows, columns)), np.int32)
    for at in range(min(rows, columns)):
        pivots[:, at] = best = at + np.abs(a[:, at:, at]).argmax(axis=1)
        for swapped in (a, order):
            swapped[each, at], swapped[each, best] = swapped[each, best], swapped[each, at]
        pivot = a[:, at, at, None]
        a[:, at + 1 :, at] /= np.where(pivot == 0, 1, pivot)
        a[:, at + 1 :, at + 1 :] -= a[:, at + 1 :, at, None] * a[:, at, None, at + 1 :]
    return [a.reshape(x.shape), pivots.reshape(*batch, -1), order.reshape(*batch, -1)]


def triangular_solve(
    a: Array, b: Array, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool
) -> Array:
    """By substitution. A step serves all matrices."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    x = np.array(in_step([a, b if left_side else b.mT])[1], order="C")
    size = a.shape[-1]
    for at in range(size) if lower else reversed(range(size)):
        row, known = slice(at, at + 1), slice(at) if lower else slice(at + 1, size)
        x[..., row, :] -= a[..., row, known] @ x[..., known, :]
        if not unit_diagonal:
            x[..., row, :] /= a[..., row, row]
    return x if left_side else x.mT


RULES: dict[str, Rule] = {
    "cholesky": cholesky,
    "eigh": eigh,
    "svd": svd,
    "qr": qr,
    "lu": lu,
    "triangular_solve": triangular_solve,
}
