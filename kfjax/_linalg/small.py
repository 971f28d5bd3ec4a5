"""Products and factorisations for matrices so small that a library call costs more than they do.

Each is written out in elementwise operations that XLA can fuse, and hands over to the library
at the size where that measures faster.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._backend import by_platform, kernel, product
from kfjax._core.arrays import where

# Powers of eps, for limits at which half of the digits, or a quarter of them, are left.
HALF_DIGITS, QUARTER_DIGITS = 0.5, 0.25

# Factorisations are unrolled up to the first size, and are a loop up to the second.
UNROLLED = 4
LOOPED = 12

# A fast factorisation goes by halves up to the second size, in one kernel up to the first.
_ONE_KERNEL = 32
_HALVED = 128


def mm(A: Float[Array, "i k"], B: Float[Array, "k j"], *rest: Array) -> Float[Array, "i j"]:
    """The matrix product `A @ B @ ...`, in full precision on every platform."""
    return functools.reduce(product, (A, B, *rest))


def mv(A: Float[Array, "i k"], x: Float[Array, " k"]) -> Float[Array, " i"]:
    """The product of a matrix and a vector."""
    return product(A, x[:, None])[:, 0]


def row_products(A: Float[Array, "i k"], B: Float[Array, "i k"]) -> Float[Array, " i"]:
    """The diagonal of `A B'`."""
    return product(A[:, None], B[..., None])[:, 0, 0]


def symmetric(P: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The symmetric part, `(P + P') / 2`."""
    return (P + P.mT) / 2


def eye(n: int, like: Array) -> Float[Array, "n n"]:
    """The identity, in the dtype of `like`. A small one is a constant, and compiles to nothing."""
    return jnp.asarray((np if n <= LOOPED else jnp).eye(n, dtype=like.dtype))


def diagonal(P: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The diagonal, by a strided slice, which fuses where a gather does not."""
    n = P.shape[-1]
    return lax.slice_in_dim(P.reshape(*P.shape[:-2], n * n), 0, n * n, n + 1, axis=-1)


def epsilon(like: Array | np.ndarray) -> float:
    """The spacing of floating-point numbers near one, in the dtype of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def whitener(S: Float[Array, "m m"], *, fast: bool = False) -> Float[Array, "m m"]:
    """`Σ⁻¹`, for the lower Cholesky factor `Σ Σ' = S`. Not finite unless S is positive definite."""
    m = len(S)
    if fast and UNROLLED < m <= _HALVED:
        return _by_halves(S)
    if m > LOOPED:
        return _by_library(S)
    if m <= UNROLLED:
        return _whitener_by_entries(S)
    return by_platform(_by_rows, _by_library, S)


def _by_library(S: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return jax.scipy.linalg.solve_triangular(lax.linalg.cholesky(S), eye(len(S), S), lower=True)


def _by_rows(S: Float[Array, "m m"]) -> Float[Array, "m m"]:
    m = len(S)
    index = jnp.arange(m)[:, None]

    def eliminate(j: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        # Row operations that turn S into Σ' turn I into Σ⁻¹.
        S, Z = pair
        inverse = lax.rsqrt(line(line(S, j, 0), j, 1))
        column, row = where(index > j, line(S, j, 1) * inverse, 0), line(Z, j, 0) * inverse
        return S - column * column.T, where(index == j, row, Z - column * row)

    return lax.fori_loop(0, m, eliminate, (S, eye(m, S)))[1]


def _by_halves(S: Float[Array, "m m"], in_kernel: bool = False) -> Float[Array, "m m"]:
    """`whitener` with most of its work in products, which on a CPU outrun LAPACK's solves."""
    if len(S) <= _ONE_KERNEL and not in_kernel:
        return kernel(lambda S: _by_halves(S, True), S)
    if len(S) <= LOOPED:
        return _by_rows(S) if len(S) > UNROLLED else whitener(S)
    h = len(S) // 2
    first = _by_halves(S[:h, :h], in_kernel)
    below = mm(S[h:, :h], first.T)
    second = _by_halves(S[h:, h:] - mm(below, below.T), in_kernel)
    return jnp.block([[first, jnp.zeros_like(below.T)], [-mm(second, below, first), second]])


def _whitener_by_entries(S: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The same row operations on single entries, with the square roots left for the end.

    A filter's step waits on this chain of operations, so its length sets the speed.
    """
    m = len(S)
    s = {(i, j): lax.slice(S, (j, i), (j + 1, i + 1)) for i in range(m) for j in range(i + 1)}
    z: dict[tuple[int, int], Any] = {(i, i): 1 for i in range(m)}
    for j, i in itertools.combinations(range(m), 2):
        share = s[i, j] * (1 / s[j, j])
        s |= {(i, k): s[i, k] - share * s[k, j] for k in range(j + 1, i + 1)}
        z |= {(i, k): z.get((i, k), 0) - share * z[j, k] for k in range(j + 1)}
    Z, place = jnp.zeros_like(S), np.arange(m * m).reshape(m, m)
    for (i, j), entry in z.items():
        Z = where(place == place[i, j], entry * lax.rsqrt(s[i, i]), Z)
    return Z


def lower_inverse(L: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse of a lower triangular matrix."""
    m = len(L)
    if m > LOOPED:
        return jax.scipy.linalg.solve_triangular(L, eye(m, L), lower=True)
    index = jnp.arange(m)[:, None]

    def substitute(j: Array | int, X: Array) -> Array:
        column = line(L, j, 1)
        row = line(X, j, 0) / line(column, j, 0)
        return where(index == j, row, X - column * row)

    if m > UNROLLED:
        return lax.fori_loop(0, m, substitute, eye(m, L))
    return functools.reduce(lambda X, j: substitute(j, X), range(m), eye(m, L))


def line(M: Float[Array, "n k"], j: Array | int, axis: int) -> Array:
    """Row or column j as a matrix, by a slice, which fuses where a gather does not."""
    if isinstance(j, int):
        return lax.slice_in_dim(M, j, j + 1, axis=axis)
    return lax.dynamic_slice_in_dim(M, j, 1, axis, allow_negative_indices=False)


def snap(X: Array, is_zero: Array) -> Array:
    """X with zero in place of the entries that are only round-off. Derivatives are those of X."""
    return X - lax.stop_gradient(where(is_zero, X, 0))


def plus(array: Array, term: Array | None) -> Array:
    """A sum whose second term may be absent."""
    return array if term is None else array + term
