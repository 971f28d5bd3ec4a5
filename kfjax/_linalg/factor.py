"""Square roots of covariances that may be singular, and the test for being a covariance."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._core.arrays import where
from kfjax._linalg.small import (
    HALF_DIGITS,
    LOOPED,
    UNROLLED,
    diagonal,
    epsilon,
    eye,
    mm,
    mv,
    symmetric,
    whitener,
)


def over_time(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of matrices, step by step if any of them varies in time."""
    axes = [0 if matrix.ndim == 3 else None for matrix in matrices]
    return jax.vmap(function, axes)(*matrices) if 0 in axes else function(*matrices)


def _inverse_root(x: Array, least: Array | float) -> Array:
    """`1 / sqrt(x)`, or zero where x is at most `least`. NaN stays NaN."""
    return where(x <= least, 0, lax.rsqrt(where(x <= least, 1, x)))


def _cholesky_rows(rows: Float[Array, "n k"], least: Array | float, *, pivoting: bool) -> Array:
    """Cholesky's elimination on `[S X]`, which gives `[F' F⁻¹X]` for a factor `F F' = S`.

    A pivot of at most `least` gives a zero row. With `pivoting`, S holds correlations, and the
    largest pivot comes first. Without, `least` has an entry for each, and F is lower triangular.
    """
    n, columns = len(rows), jnp.arange(rows.shape[1])

    def eliminate(rows: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        j = jnp.argmax(diagonal(rows[:, :n])) if pivoting else entries[0]
        row = rows[j] * _inverse_root(rows[j, j], entries[1])
        if pivoting:
            row = where(columns < n, jnp.clip(row, -1, 1), row)
        else:
            row = where(columns >= j, row, 0)
        return rows - row[:n, None] * row, row

    return lax.scan(eliminate, rows, (jnp.arange(n), jnp.full(n, least, rows.dtype)))[1]


def root(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor `F F' = P` of a covariance, with a zero column for each rank it lacks.

    This is Cholesky's method with pivoting, on the correlations, so units do not matter.
    """
    inverse, least = _inverse_root(diagonal(P), 0), 2 * len(P) * epsilon(P)
    rows = _cholesky_rows(P * inverse[:, None] * inverse, least, pivoting=True)
    return rows.T * (diagonal(P) * inverse)[:, None]


def roots(*matrices: Float[Array, "*time n n"]) -> list[Float[Array, "*time n n"]]:
    """The `root` of each. Small constant ones are padded to one batch, which compiles sooner."""
    if any(P.ndim > 2 or len(P) > LOOPED for P in matrices):
        return [over_time(root, P) for P in matrices]
    padded = jax.vmap(root)(_padded(matrices))
    return [F[: len(P), : len(P)] for F, P in zip(padded, matrices, strict=True)]


def _padded(matrices: Sequence[Float[Array, "_ _"]]) -> Float[Array, "matrix n n"]:
    n, zero = max(map(len, matrices)), np.zeros((), matrices[0].dtype)
    return jnp.stack([lax.pad(P, zero, 2 * [(0, n - len(P), 0)]) for P in matrices])


def smooth_root(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor of a covariance that may be singular.

    It does not pivot, so unlike `root` it moves smoothly with P, as a simulation's noise must.
    A NumPy array is factored on the host.
    """
    P, least = symmetric(P), 8 * len(P) * epsilon(P) * abs(P.diagonal())
    if not isinstance(P, np.ndarray):
        return _cholesky_rows(P, least, pivoting=False).T
    L = np.zeros_like(P)
    for j in range(len(P)):
        if (column := P[j:, j] - L[j:] @ L[j])[0] > least[j]:
            L[j:, j] = column / np.sqrt(column[0])
    return L


def semidefinite_whitener(S: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Z such that `Z' Z` is a generalised inverse of a covariance that may be singular."""
    n = len(S)
    least = 2 * n * epsilon(S) * jnp.abs(diagonal(S)) + float(jnp.finfo(S.dtype).tiny)
    return _cholesky_rows(jnp.concatenate([S, eye(n, S)], axis=1), least, pivoting=False)[:, n:]


def pivoted_whitener(S: Float[Array, "n n"], least: float, *, fast: bool) -> Float[Array, "n n"]:
    """Z that turns `Normal(0, S)` into a standard normal for each row of Z that is not zero.

    A variable is left out if the others explain all but the share `least` of its variance.
    """
    n, inverse = len(S), _inverse_root(diagonal(S), 0)
    correlations = S * inverse[:, None] * inverse

    def by_pivots() -> Array:
        rows = jnp.concatenate([correlations, eye(n, S)], axis=1)
        return _cholesky_rows(rows, least, pivoting=True)[:, n:]

    if not fast or n <= UNROLLED:
        return by_pivots() * inverse
    # No pivot is below the variance that a variable keeps given all others, 1 / (Z' Z)[j, j].
    Z = whitener(correlations + eye(n, S) * (inverse == 0), fast=True)
    return lax.cond(jnp.all((Z * Z).sum(0) * least < 1), lambda: Z, by_pivots) * inverse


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

    def project(rows: Array, j: Array | int) -> tuple[Array, Array]:
        products = mv(rows, row := rows[j])
        inverse = _inverse_root(products[j], least)
        return rows - (products * inverse**2)[:, None] * row, products * inverse

    if count > UNROLLED:
        rows, columns = lax.scan(project, rows, jnp.arange(count))
        return jnp.tril(columns.T), rows[count:]
    padded = []
    for j in range(count):
        rows, column = project(rows, 0)
        rows = rows[1:]
        padded.append(jnp.pad(column, (j, 0)))
    return jnp.stack(padded, axis=1), rows


def _by_reflections(rows: Array, count: int) -> tuple[Array, Array]:
    # A zero row gets a direction of its own, or it would take one from the rows after it.
    empty = ~jnp.any(rows[:count] != 0, axis=1)
    own = jnp.eye(len(rows), count, dtype=rows.dtype) * empty
    L = jnp.linalg.qr(jnp.concatenate([rows, own], axis=1).T, mode="r").T
    signs = where(empty, 0, where(diagonal(L[:count, :count]) < 0, -1, 1))
    return L[:, :count] * signs.astype(rows.dtype), L[count:, count:]


def is_factor(F: Float[Array, "n n"], P: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Is `F F' = P`, to round-off? It is not if P has been changed since F was kept."""
    scale = jnp.sqrt((F * F).sum(1))
    return jnp.all(abs(mm(F, F.T) - P) <= 4 * (len(P) + 2) * epsilon(P) * scale[:, None] * scale)


def slack(variances: Any) -> Any:
    """By how much each variance may be wrong before a matrix stops counting as a covariance."""
    eps, size = epsilon(variances), abs(variances)
    tiny = float(jnp.finfo(variances.dtype).tiny) / eps
    return eps**HALF_DIGITS * size + 16 * eps * size.max(-1, keepdims=True) + tiny


def is_covariance(*matrices: Float[Array, "*time n n"]) -> Bool[Array, ""]:
    """Are all these finite, symmetric and positive semi-definite, to round-off?"""
    # Small constant ones are padded and tested as one batch, which compiles much sooner.
    matrices = lax.stop_gradient(matrices)
    small = [P for P in matrices if P.ndim == 2 and len(P) <= LOOPED]
    batches = [P for P in matrices if P.ndim > 2 or len(P) > LOOPED]
    if small:
        batches.append(_padded(small))
    return functools.reduce(operator.and_, map(_are_covariances, batches))


def _are_covariances(P: Float[Array, "*batch n n"]) -> Bool[Array, ""]:
    n = P.shape[-1]
    inverse = lax.rsqrt(slack(diagonal(P)))
    scaled = P * inverse[..., None] * inverse[..., None, :]
    shifted = where(abs(scaled - scaled.mT) <= 1, scaled + eye(n, P), jnp.nan)
    if n > LOOPED:
        dense = jnp.any(P * (1 - eye(n, P)) != 0)
        pivots = lax.cond(dense, lambda S: diagonal(lax.linalg.cholesky(S)), diagonal, shifted)
        return jnp.all(pivots > 0) & ~jnp.isnan(shifted).any()

    def eliminate(j: Array, S: Array) -> Array:
        row = lax.dynamic_index_in_dim(S, j, -2, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, -1, allow_negative_indices=False)
        return where(pivot > 0, S - row.mT * (row / pivot), jnp.nan)

    return ~jnp.isnan(lax.fori_loop(0, n, eliminate, shifted)).any()
