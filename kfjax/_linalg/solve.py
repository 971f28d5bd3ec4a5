"""The general linear solve, as a fusable kernel for small matrices."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._linalg.small import mm

# Larger matrices go to the library.
_LOOPED = 12


@jax.custom_jvp
def solve(A: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`A⁻¹ B`, by elimination with row pivoting. Not finite if a pivot is zero."""
    if B.size == 0:
        return B
    if len(A) == 1:
        return B / A
    return jnp.linalg.solve(A, B) if len(A) > _LOOPED else _eliminate(A, B)


@solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (A, B), (dA, dB) = primals, tangents
    n, k = B.shape
    # With the inverse at hand the tangent is a plain product, which reverse mode can transpose.
    both = solve(A, jnp.concatenate([B, jnp.eye(n, dtype=B.dtype)], axis=1))
    X, inverse = both[:, :k], both[:, k:]
    return X, mm(inverse, dB - mm(dA, X))


@jax.jit
def _eliminate(A: Float[Array, "n n"], B: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gaussian elimination, then back substitution: Gauss–Jordan leaves larger residuals."""
    n = len(A)
    index = lax.iota(jnp.int32, n)[:, None]

    def line(rows: Array, j: Array, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(rows, j, 1, axis, allow_negative_indices=False)

    def forward(j: Array, rows: Array) -> Array:
        size = jnp.where(index >= j, abs(line(rows, j, 1)), -1)
        best = jnp.where(size == size.max(), index, n - 1).min()
        pivot = line(rows, best, 0)
        rows = jnp.where(index == best, line(rows, j, 0), rows)
        pivot = pivot / line(pivot, j, 1)
        below = rows - line(rows, j, 1) * pivot
        return jnp.where(index > j, below, jnp.where(index == j, pivot, rows))

    rows = lax.fori_loop(0, n, forward, jnp.concatenate([A, B], axis=1))
    upper = rows[:, :n]

    def backward(i: Array, X: Array) -> Array:
        j = n - 1 - i
        return jnp.where(index < j, X - line(upper, j, 1) * line(X, j, 0), X)

    return lax.fori_loop(0, n - 1, backward, rows[:, n:])
