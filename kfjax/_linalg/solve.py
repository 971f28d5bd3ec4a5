"""The general linear solve, as a fusable kernel for small matrices."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._backend import jit, standard_promotion
from kfjax._core.arrays import where
from kfjax._linalg.small import LOOPED, diagonal, line, mm


@jax.custom_jvp
def solve(A: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`A⁻¹ B`, by elimination with row pivoting. Not finite if a pivot is zero."""
    if B.size == 0:
        return B
    if len(A) == 1:
        return B / A
    return jnp.linalg.solve(A, B) if len(A) > LOOPED else _eliminate(A, B)


@solve.defjvp
@standard_promotion
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (A, B), (dA, dB) = primals, tangents
    n, k = B.shape
    # With the inverse at hand the tangent is a plain product, which reverse mode can transpose.
    both = solve(A, jnp.concatenate([B, jnp.eye(n, dtype=B.dtype)], axis=1))
    X, inverse = both[:, :k], both[:, k:]
    return X, mm(inverse, dB - mm(dA, X))


def mean_modulus(A: Float[Array, "n n"]) -> Float[Array, ""]:
    """`|det A|^(1/n)`, the geometric mean of the moduli of the eigenvalues."""
    if len(A) > LOOPED:
        return jnp.exp(jnp.linalg.slogdet(A)[1] / len(A))
    return jnp.exp(jnp.log(abs(diagonal(_triangulate(A)))).mean())


@jit
def _eliminate(A: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gaussian elimination, then back substitution: Gauss–Jordan leaves larger residuals."""
    n = len(A)
    index = lax.iota(jnp.int32, n)[:, None]
    rows = _triangulate(jnp.concatenate([A, B], axis=1))

    def substitute(i: Array, X: Array) -> Array:
        j = n - 1 - i
        column = line(rows, j, 1)
        row = line(X, j, 0) / line(column, j, 0)
        return where(index < j, X - column * row, where(index == j, row, X))

    return lax.fori_loop(0, n, substitute, rows[:, n:])


def _triangulate(rows: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Row operations that make the first n columns upper triangular, but for round-off."""
    n = len(rows)
    index = lax.iota(jnp.int32, n)[:, None]

    def clear_column(j: Array, rows: Array) -> Array:
        size = where(index >= j, abs(line(rows, j, 1)), -1)
        best = where(size == size.max(), index, n - 1).min()
        pivot = line(rows, best, 0)
        rows = where(index == best, line(rows, j, 0), rows)
        below = rows - line(rows, j, 1) / line(pivot, j, 1) * pivot
        return where(index > j, below, where(index == j, pivot, rows))

    return lax.fori_loop(0, n - 1, clear_column, rows)
