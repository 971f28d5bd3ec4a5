"""Algebraic Riccati equations without a Schur form.

The correction that turns any X into the solution obeys a Riccati equation of its own, with no
cross term and no inverse of r. Doubling solves that one, so a single step serves as the solver,
as its refinement, and as the way round a singular r. Derivatives are implicit.

Reference: Chiang, Fan and Lin, "Structured doubling algorithm for discrete-time algebraic Riccati
equations with singular control weighting matrices" (2010), as QuantEcon gives it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import fast_path, jit, standard_promotion
from kfjax._core.arrays import Numbers, all_finite, is_concrete, nan_unless, where
from kfjax._linalg.doubling import (
    Square,
    cayley,
    growth,
    largest,
    lyapunov_doubling,
    riccati_cayley,
    riccati_doubling,
)
from kfjax._linalg.lyapunov import settled_cov
from kfjax._linalg.small import HALF_DIGITS, QUARTER_DIGITS, diagonal, epsilon, eye, mm, symmetric
from kfjax._linalg.solvability import checked_matrices, is_symmetric, why_no_solution
from kfjax._linalg.solve import mean_modulus, solve

Tall = Float[Array, "n m"]

_MOST_ROUNDS = 8

# The largest residual of a solution, in units of round-off in the equation's terms.
_ACCEPTED = 200

# The relative error that SciPy's solution may have, in each entry.
_HOST_ERROR = 1e-12


def solve_dare(a: Numbers, b: Numbers, q: Numbers, r: Numbers, s: Numbers = None) -> Square:
    """Solve the discrete algebraic Riccati equation, as `scipy.linalg.solve_discrete_are` does.

        a' X a - X - (a' X b + s) K + q = 0,    K = (r + b' X b)⁻¹ (b' X a + s')

    - `a`: the n×n transition matrix.
    - `b`: the n×m input matrix.
    - `q`: a symmetric n×n matrix, which may be indefinite.
    - `r`: a symmetric m×m matrix, which may be singular.
    - `s`: the n×m cross term, zero by default.

    The result is the symmetric X that makes `a - b K` stable. If there is none, a `ValueError`
    says why; under a trace the result is NaN.
    """
    return _checked(a, b, q, r, s, discrete=True)


def solve_care(a: Numbers, b: Numbers, q: Numbers, r: Numbers, s: Numbers = None) -> Square:
    """Solve the continuous algebraic Riccati equation, as `scipy.linalg.solve_continuous_are` does.

        a' X + X a - (X b + s) K + q = 0,    K = r⁻¹ (b' X + s')

    - `a`: the n×n state matrix.
    - `b`: the n×m input matrix.
    - `q`: a symmetric n×n matrix, which may be indefinite.
    - `r`: a symmetric, invertible m×m matrix.
    - `s`: the n×m cross term, zero by default.

    The result is the symmetric X that makes `a - b K` stable. If there is none, a `ValueError`
    says why; under a trace the result is NaN.
    """
    return _checked(a, b, q, r, s, discrete=False)


def dare(a: Square, b: Tall, q: Square, r: Float[Array, "m m"], s: Tall | None = None) -> Square:
    """`solve_dare`, unchecked and NaN on failure."""
    return _riccati(a, b, q, r, s, discrete=True)


def care(a: Square, b: Tall, q: Square, r: Float[Array, "m m"], s: Tall | None = None) -> Square:
    """`solve_care`, unchecked and NaN on failure."""
    return _riccati(a, b, q, r, s, discrete=False)


def dare_on_host(*matrices: Numbers) -> np.ndarray | None:
    """`dare` of concrete matrices with nothing compiled, or None unless it is plainly solved."""
    a, b, q, r, s = (None if M is None else np.asarray(M, float) for M in matrices)
    assert a is not None and b is not None
    try:
        with np.errstate(all="ignore"):
            X = scipy.linalg.solve_discrete_are(a, b, q, r, s=s)
            K = np.linalg.solve(r + b.T @ X @ b, cross := b.T @ X @ a + (0 if s is None else s.T))
            margin = 1 - abs(np.linalg.eigvals(a - b @ K)).max()
    except ValueError:
        return None
    scale = np.sqrt(abs(X.diagonal()))
    # An error in X is about the residual over the margin of stability.
    allowed = _HOST_ERROR * margin * np.outer(scale, scale)
    return X if (abs(a.T @ X @ a - X - cross.T @ K + q) < allowed).all() else None


def _checked(
    a: Numbers, b: Numbers, q: Numbers, r: Numbers, s: Numbers, *, discrete: bool
) -> Square:
    a, b, q, r, *cross = checked_matrices(a=a, b=b, q=q, r=r, **({} if s is None else {"s": s}))
    s = cross[0] if cross else None
    X = _riccati(a, b, q, r, s, discrete=discrete)
    for name, matrix in ("q", q), ("r", r):
        if not is_concrete(matrix):
            X = nan_unless(jnp.asarray(is_symmetric(matrix)), X)
        elif not is_symmetric(matrix):
            raise ValueError(f"{name} must be symmetric, but differs from its transpose.")
    if is_concrete(X) and not np.isfinite(X).all():
        reason = why_no_solution(a, b, q, r, s, discrete=discrete)
        raise ValueError(f"The Riccati equation has no stabilising solution, because {reason}.")
    return X


class _Equation(NamedTuple):
    a: Square
    b: Tall
    q: Square
    r: Float[Array, "m m"]
    s: Tall


class _Trial(NamedTuple):
    """An X, and the coefficients of the equation for its correction."""

    X: Square
    closed_loop: Square
    G: Square
    residual: Square
    round_off: Square  # in each state's own terms, on the diagonal
    solves: Bool[Array, ""]  # could round-off explain the residual?
    error: Float[Array, ""]  # the residual, in units of round-off in each state's own terms


@functools.partial(jit, static_argnames="discrete")
def _riccati(
    a: Square, b: Tall, q: Square, r: Float[Array, "m m"], s: Tall | None, *, discrete: bool
) -> Square:
    if b.size == 0:
        return symmetric(settled_cov(a.T, q, discrete))
    s = jnp.zeros_like(b) if s is None else s
    return _implicit(_Equation(a, b, symmetric(q), symmetric(r), s), discrete)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _implicit(equation: _Equation, discrete: bool) -> Square:
    return _search(equation, discrete=discrete)


@_implicit.defjvp
@standard_promotion
def _implicit_jvp(discrete: bool, primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    X = _implicit(*primals, discrete)
    at, change = jax.jvp(lambda equation: _trial(equation, X, discrete), primals, tangents)
    # The change in X that cancels the change in the residual, to first order.
    return X, symmetric(settled_cov(at.closed_loop.T, change.residual, discrete))


def _trial(equation: _Equation, X: Square, discrete: bool) -> _Trial:
    a, b, q, r, s = equation
    Xb = mm(X, b)
    weight, cross = (r + mm(b.T, Xb), mm(a.T, Xb) + s) if discrete else (r, Xb + s)
    K, spread = jnp.split(solve(weight, jnp.concatenate([cross, b]).T), 2, axis=1)
    F = a - mm(b, K)
    # `least` is the size of the residual's terms; `worst` adds what cancelled in making them.
    moved = abs(a) + mm(abs(b), abs(K))
    worst = abs(q) + mm(abs(K.T), mm(abs(r), abs(K)) + 2 * abs(s.T))
    if discrete:
        # Joseph's form, in which an error in K reaches the residual only when squared.
        effort = mm(r, K) - 2 * s.T
        residual = symmetric(q + mm(K.T, effort) + (mm(F.T, X, F) - X))
        least = abs(q) + mm(abs(K.T), abs(effort)) + mm(abs(F.T), abs(X), abs(F)) + abs(X)
        worst += mm(abs(F.T), abs(X), moved) + abs(X)
    else:
        residual = symmetric(q + 2 * mm(X, a) - mm(cross, K))
        least = abs(q) + 2 * mm(abs(X), abs(a)) + mm(abs(cross), abs(K))
        worst += 2 * mm(abs(X), moved)
    eps, tiny = epsilon(X), jnp.finfo(X.dtype).tiny
    allowed = jnp.minimum(_ACCEPTED * eps * largest(worst), eps**HALF_DIGITS * largest(least))
    scale = jnp.sqrt(diagonal(least) + eps * largest(least) + tiny)
    error = largest(residual / (symmetric(least) + scale[:, None] * scale)) / eps
    G, round_off = symmetric(mm(b, spread)), eps * least * eye(len(X), X)
    return _Trial(X, F, G, residual, round_off, largest(residual) <= allowed, error)


@fast_path
def _search(equation: _Equation, *, discrete: bool, fast: bool) -> Square:
    """Try one start after another until one leads to the stabilising solution.

    Zero keeps exact zeros and is blind to units, but it cannot leave an unstable mode that q
    does not see, nor start with a singular r. Positive definite starts can do both.
    """
    a, b, q, r, _ = equation
    n = len(a)
    rate = jnp.ones((), a.dtype)
    if not discrete:
        _, A, G, H, *_ = _trial(equation, jnp.zeros_like(a), discrete)
        rate = mean_modulus(jnp.block([[A, -G], [-H, -A.T]]))
    size = largest(q) / rate + rate * largest(r) / largest(b) ** 2
    own = abs(diagonal(q)) / rate
    uneven = 1 + jnp.arange(n, dtype=a.dtype) / n
    starts = jnp.stack([0 * own, where(own > 0, own, size), np.e * size * uneven])

    def attempt(state: tuple) -> tuple:
        found, k, _ = state
        # A shift that equals an eigenvalue of a breaks down, so round numbers are avoided.
        shift = rate * (1.0931 + 0.2713 * k.astype(a.dtype))
        start = eye(n, a) * lax.dynamic_index_in_dim(starts, k)
        # If an earlier solution lay on the boundary, let round-off fall on its stable side.
        lean = where(all_finite(found), 4, 0)
        X, closed_loop, residual = _refine(equation, start, shift, lean, discrete)
        passes, final = _verdict(a, X, closed_loop, residual, shift, discrete)
        return where(passes, X, found), k + 1, ~final & (k + 1 < len(starts))

    nothing = (jnp.full_like(a, jnp.nan), jnp.int32(0), True)
    return lax.while_loop(lambda state: state[-1], attempt, nothing)[0]


def _refine(
    equation: _Equation, X: Square, shift: Float[Array, ""], lean: Array, discrete: bool
) -> Float[Array, "3 n n"]:
    """Correct X while that helps. Return the best X, its closed loop and residual, or NaN.

    Each correction aims at a residual of `-lean` units of round-off.
    """

    def correct(state: tuple) -> tuple:
        X, best, least, k, _ = state
        trial = _trial(equation, X, discrete)
        error = where(trial.solves & (k > 0), trial.error, jnp.inf)
        best = where(error < least, jnp.stack([X, trial.closed_loop, trial.residual]), best)
        again = (error > 1) & (error <= least / 2) & (k < _MOST_ROUNDS)

        def corrected() -> Square:
            form = trial.closed_loop, trial.G, trial.residual + lean * trial.round_off
            form = form if discrete else riccati_cayley(*form, shift)
            return symmetric(X + riccati_doubling(*form))

        return lax.cond(again, corrected, lambda: X), best, jnp.fmin(error, least), k + 1, again

    start = (X, jnp.full((3, *X.shape), jnp.nan, X.dtype), jnp.array(jnp.inf, X.dtype), 0, True)
    return lax.while_loop(lambda state: state[-1], correct, start)[1]


def _verdict(
    a: Square, X: Square, closed_loop: Square, residual: Square, shift: Array, discrete: bool
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Does X pass as the stabilising solution? And does it rule out a more stable one?

    A mode that the feedback has moved onto the boundary passes: such a solution is the limit of
    stabilising ones, and round-off cannot tell it from them. A mode of a left there does not.
    """
    eps, transition, feedback = epsilon(a), closed_loop, a - closed_loop
    if not discrete:
        transition, inverse = cayley(closed_loop, shift)
        residual = 2 * shift * mm(inverse.T, residual, inverse)
    rate, slowest = growth(transition)
    reach = jnp.minimum(largest(mm(feedback, slowest)), largest(mm(slowest, feedback)))
    is_reached = reach > eps**QUARTER_DIGITS * (largest(feedback) + shift)
    moved = is_reached & (rate <= 4 * eps**HALF_DIGITS)
    # Newton's next step measures the error in X, which a small residual alone does not.
    # On the boundary there is no such step, and it is NaN.
    step = largest(lyapunov_doubling(transition.T, residual))
    allowed = eps**QUARTER_DIGITS * largest(X)
    passes = where(moved, ~(step > allowed), (rate == -jnp.inf) & (step <= allowed))
    return passes, (rate == -jnp.inf) | (~moved & (rate <= 256 * eps))
