"""Lyapunov equations: doubling for a stable matrix, and one large linear system for any other."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from kfjax._backend import fast_path, jit
from kfjax._core.arrays import Numbers, all_finite, is_concrete, where
from kfjax._linalg.doubling import Square, cayley, largest, lyapunov_doubling
from kfjax._linalg.small import epsilon, eye, mm
from kfjax._linalg.solvability import checked_matrices, why_no_lyapunov_solution
from kfjax._linalg.solve import mean_modulus

# The linear system has n⁴ entries: 20 MB at this size.
_MOST_DIRECT_STATES = 40
_MOST_ROUNDS = 6


def solve_discrete_lyapunov(a: Numbers, q: Numbers) -> Square:
    """Solve the discrete Lyapunov equation, as `scipy.linalg.solve_discrete_lyapunov` does.

        a X a' - X + q = 0

    a and q are n×n. No two eigenvalues of a may have a product of one, and above 40 states it must
    be stable. If X is not unique, a `ValueError` says why; under a trace the result is NaN.
    """
    return _checked(a, q, discrete=True)


def solve_continuous_lyapunov(a: Numbers, q: Numbers) -> Square:
    """Solve the continuous Lyapunov equation, as `scipy.linalg.solve_continuous_lyapunov` does.

        a X + X a' = q

    Mind the sign: noise of density W gives the stationary covariance for `q = -W`.

    a and q are n×n. No two eigenvalues of a may have a sum of zero, and above 40 states it must
    be stable. If X is not unique, a `ValueError` says why; under a trace the result is NaN.
    """
    return _checked(a, q, discrete=False)


def settled_cov(A: Square, W: Square, discrete: bool) -> Square:
    """The covariance that a noise W keeps up under A. Unchecked, and NaN unless A is stable."""
    return _lyapunov(A, W if discrete else -W, discrete=discrete, stable=True)


def _checked(a: Numbers, q: Numbers, *, discrete: bool) -> Square:
    a, q = checked_matrices(a=a, q=q)
    X = _lyapunov(a, q, discrete=discrete, stable=False)
    if is_concrete(a, X) and not np.isfinite(X).all():
        raise ValueError(why_no_lyapunov_solution(a, _MOST_DIRECT_STATES, discrete=discrete))
    return X


@functools.partial(jit, static_argnames=("discrete", "stable"))
def _lyapunov(a: Square, q: Square, *, discrete: bool, stable: bool) -> Square:
    if a.size == 0:
        return q

    def solver(a: Square, q: Square) -> Square:
        X = _by_doubling(a, q, discrete=discrete)
        if stable or len(a) > _MOST_DIRECT_STATES:
            return X
        return _or_directly(X, a, q, discrete=discrete)

    return lax.custom_linear_solve(
        lambda X: _operator(a, X, discrete),
        q,
        solve=lambda _, q: solver(a, q),
        transpose_solve=lambda _, q: solver(a.T, q),
    )


def _operator(a: Square, X: Square, discrete: bool) -> Square:
    """The side of the equation that is to equal q."""
    return X - mm(a, X, a.T) if discrete else mm(a, X) + mm(X, a.T)


def _terms(a: Square, X: Square, discrete: bool) -> Square:
    """The size of the terms of `_operator`, to which its round-off is proportional."""
    a, X = abs(a), abs(X)
    return X + mm(a, X, a.T) if discrete else mm(a, X) + mm(X, a.T)


@fast_path
def _by_doubling(a: Square, q: Square, *, discrete: bool, fast: bool) -> Square:
    """Sum the series, then again for the residual while that helps. NaN unless a is stable."""
    if not discrete:
        shift = mean_modulus(a)
        transition, inverse = cayley(a, shift)

    def correction(residual: Square) -> Square:
        if discrete:
            return lyapunov_doubling(a, residual)
        return lyapunov_doubling(transition, -2 * shift * mm(inverse, residual, inverse.T))

    def refine(state: tuple) -> tuple:
        X, residual, before, k, _ = state
        X = X + correction(residual)
        residual = q - _operator(a, X, discrete)
        error = largest(residual) / (largest(_terms(a, X, discrete)) + jnp.finfo(a.dtype).tiny)
        again = (error > epsilon(a)) & (error < before / 2) & (k + 1 < _MOST_ROUNDS)
        return X, residual, error, k + 1, again

    start = (jnp.zeros_like(q), q, jnp.array(jnp.inf, a.dtype), 0, True)
    X, _, error, *_ = lax.while_loop(lambda state: state[-1], refine, start)
    return where(error <= 100 * epsilon(a), X, jnp.nan)


@fast_path
def _or_directly(X: Square, a: Square, q: Square, *, discrete: bool, fast: bool) -> Square:
    """X if it is finite, and else the solution of the n² equations for the entries."""
    n = len(a)

    def directly() -> Square:
        I = eye(n, a)
        system = eye(n * n, a) - jnp.kron(a, a) if discrete else jnp.kron(a, I) + jnp.kron(I, a)
        factors = jax.scipy.linalg.lu_factor(system)

        def inverse(q: Square) -> Square:
            return jax.scipy.linalg.lu_solve(factors, q.ravel()).reshape(n, n)

        def is_regular() -> Bool[Array, ""]:
            """Does round-off in the terms leave the solution for an arbitrary q nearly as it is?"""
            probe = jnp.asarray(np.random.default_rng(0).normal(size=(n, n)), a.dtype)
            solution = inverse(probe)
            change = inverse(epsilon(a) * probe * _terms(a, solution, discrete))
            return largest(change) < 1e-3 * largest(solution)

        X = inverse(q)
        X = X + inverse(q - _operator(a, X, discrete))
        return where(is_regular() & all_finite(X), X, jnp.nan)

    return lax.cond(all_finite(X), lambda: X, directly)
