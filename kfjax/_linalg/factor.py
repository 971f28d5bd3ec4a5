"""Square roots of covariances that may be singular, and the test for being a covariance."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._linalg.small import LOOPED, UNROLLED, diagonal, epsilon, eye, mv, symmetric


def over_time(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of matrices, step by step if any of them varies in time."""
    axes = [0 if matrix.ndim == 3 else None for matrix in matrices]
    return jax.vmap(function, axes)(*matrices) if 0 in axes else function(*matrices)


def _inverse_root(x: Array, least: Array | float) -> Array:
    """`1 / sqrt(x)`, or zero where x is at most `least`. NaN stays NaN."""
    return jnp.where(x <= least, 0, lax.rsqrt(jnp.where(x <= least, 1, x)))


def root(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor `F F' = P` of a covariance, with a zero column for each rank it lacks.

    This is Cholesky's method with pivoting, on the correlations, so units do not matter.
    """
    n, variances = len(P), diagonal(P)
    inverse = _inverse_root(variances, 0)

    def peel(rest: Array, _: None) -> tuple[Array, Array]:
        j = jnp.argmax(diagonal(rest))
        column = jnp.clip(rest[j] * _inverse_root(rest[j, j], 2 * n * epsilon(P)), -1, 1)
        return rest - column[:, None] * column, column

    _, columns = lax.scan(peel, P * inverse[:, None] * inverse, length=n)
    return columns.T * (variances * inverse)[:, None]


def smooth_root(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor of a covariance that may be singular.

    It does not pivot, so unlike `root` it moves smoothly with P, as a simulation's noise must.
    """
    n = len(P)
    least = 8 * n * epsilon(P) * jnp.abs(diagonal(P))

    def peel(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(n) >= j, rest[j] * _inverse_root(rest[j, j], least[j]), 0)
        return rest - column[:, None] * column, column

    return lax.scan(peel, symmetric(P), jnp.arange(n))[1].T


def semidefinite_whitener(S: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Z such that `Z' Z` is a generalised inverse of a covariance that may be singular."""
    n = len(S)
    least = 2 * n * epsilon(S) * jnp.abs(diagonal(S)) + float(jnp.finfo(S.dtype).tiny)
    index = jnp.arange(n)[:, None]

    def eliminate(j: Array, rows: Array) -> Array:
        row = rows[j] * _inverse_root(rows[j, j], least[j])
        return jnp.where(index == j, row, rows - jnp.where(index > j, row[:n, None], 0) * row)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([S, eye(n, S)], axis=1))[:, n:]


def orthogonalise(
    rows: Float[Array, "r c"], count: int
) -> tuple[Float[Array, "r count"], Float[Array, "rest width"]]:
    """Express all rows in an orthonormal basis of the first `count`, by modified Gram–Schmidt.

    Returns the coordinates L, lower triangular, and a factor X of what the later rows keep:
    `rows rows' = L L' + [0; X] [0; X]'`. A zero row gives a zero column.
    """
    if count > LOOPED:
        return _by_reflections(rows, count)
    least = float(jnp.finfo(rows.dtype).tiny) / epsilon(rows)

    def project(rows: Array, row: Array) -> tuple[Array, Array]:
        products = mv(rows, row)
        inverse = _inverse_root(jnp.sum(row * row), least)
        return rows - (products * inverse**2)[:, None] * row, products * inverse

    if count > UNROLLED:
        rows, columns = lax.scan(lambda rows, j: project(rows, rows[j]), rows, jnp.arange(count))
        return jnp.tril(columns.T), rows[count:]
    padded = []
    for j in range(count):
        rows, column = project(rows, rows[0])
        rows = rows[1:]
        padded.append(jnp.pad(column, (j, 0)))
    return jnp.stack(padded, axis=1), rows


def _by_reflections(rows: Array, count: int) -> tuple[Array, Array]:
    # A zero row gets a direction of its own, or it would take one from the rows after it.
    empty = ~jnp.any(rows[:count] != 0, axis=1)
    own = jnp.eye(len(rows), count, dtype=rows.dtype) * empty
    L = jnp.linalg.qr(jnp.concatenate([rows, own], axis=1).T, mode="r").T
    signs = jnp.where(empty, 0, jnp.where(diagonal(L[:count, :count]) < 0, -1, 1))
    return L[:, :count] * signs.astype(rows.dtype), L[count:, count:]


def slack(variances: Any) -> Any:
    """By how much each variance may be wrong before a matrix stops counting as a covariance."""
    eps, size = epsilon(variances), abs(variances)
    tiny = float(jnp.finfo(variances.dtype).tiny) / eps
    return eps**0.5 * size + 16 * eps * size.max(-1, keepdims=True) + tiny


def is_covariance(*matrices: Float[Array, "*time n n"]) -> Bool[Array, ""]:
    """Are all these finite, symmetric and positive semi-definite, to round-off?"""
    # Small constant ones are padded and tested as one batch, which compiles much sooner.
    matrices = lax.stop_gradient(matrices)
    small = [P for P in matrices if P.ndim == 2 and len(P) <= LOOPED]
    batches = [P for P in matrices if P.ndim > 2 or len(P) > LOOPED]
    if small:
        n, zero = max(map(len, small)), np.zeros((), small[0].dtype)
        batches.append(jnp.stack([lax.pad(P, zero, 2 * [(0, n - len(P), 0)]) for P in small]))
    return functools.reduce(operator.and_, map(_are_covariances, batches))


def _are_covariances(P: Float[Array, "*batch n n"]) -> Bool[Array, ""]:
    n = P.shape[-1]
    inverse = lax.rsqrt(slack(diagonal(P)))
    scaled = P * inverse[..., None] * inverse[..., None, :]
    shifted = jnp.where(abs(scaled - scaled.mT) <= 1, scaled + eye(n, P), jnp.nan)
    if n > LOOPED:
        dense = jnp.any(P * (1 - eye(n, P)) != 0)
        pivots = lax.cond(dense, lambda S: diagonal(lax.linalg.cholesky(S)), diagonal, shifted)
        return jnp.all(pivots > 0) & ~jnp.isnan(shifted).any()

    def eliminate(j: Array, S: Array) -> Array:
        row = lax.dynamic_index_in_dim(S, j, -2, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, -1, allow_negative_indices=False)
        return jnp.where(pivot > 0, S - row.mT * (row / pivot), jnp.nan)

    return ~jnp.isnan(lax.fori_loop(0, n, eliminate, shifted)).any()
