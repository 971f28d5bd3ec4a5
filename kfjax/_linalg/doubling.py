"""Iterations that cover twice as many time steps with each pass, using only products and solves.

The Riccati iteration is the structure-preserving doubling of Chu, Fan, Lin and Wang; the
Lyapunov one is Smith's.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._core.arrays import where
from kfjax._linalg.small import diagonal, epsilon, eye, mm, symmetric
from kfjax._linalg.solve import solve

Square = Float[Array, "n n"]


def largest(M: Array) -> Float[Array, ""]:
    """The largest modulus of an entry, and NaN if any entry is not finite."""
    # A compiled maximum may skip NaN; a sum never does.
    return abs(M).max() + (M * 0).sum()


def _horizon(like: Array) -> int:
    """A mode that has not decayed after this many doublings is marginal, to round-off."""
    return int(jnp.finfo(like.dtype).nmant) - 4


def riccati_doubling(A: Square, G: Square, H: Square) -> Square:
    """The limit of `X ← A' X (I + G X)⁻¹ A + H` from X = 0, or the last iterate if it has none."""
    n = len(A)

    def double(state: tuple) -> tuple:
        A, G, H, k, _ = state
        solved = solve(eye(n, A) + mm(G, H), jnp.concatenate([A, G], axis=1))
        step = symmetric(mm(A.T, H, solved[:, :n]))
        G = G + symmetric(mm(A, solved[:, n:], A.T))
        # Each entry is judged by the scale of its own states, whatever their units.
        scale = jnp.sqrt(abs(diagonal(H)))
        moving = jnp.any(abs(step) > epsilon(A) * (abs(H) + scale[:, None] * scale))
        return mm(A, solved[:, :n]), G, H + step, k + 1, moving & (k < _horizon(A) + 8)

    return lax.while_loop(lambda state: state[-1], double, (A, G, H, 0, True))[2]


def lyapunov_doubling(A: Square, Q: Square) -> Square:
    """The sum of `Aᵏ Q A'ᵏ` over all k ≥ 0, and NaN unless A is stable."""

    def unfinished(state: tuple) -> Bool[Array, ""]:
        A, _, k = state
        return (largest(A) > epsilon(A)) & (k < _horizon(A) + 5)

    def double(state: tuple) -> tuple:
        A, X, k = state
        return mm(A, A), X + mm(A, X, A.T), k + 1

    A, X, _ = lax.while_loop(unfinished, double, (A, Q, 0))
    return where(largest(A) <= epsilon(A), X, jnp.nan)


def growth(A: Square) -> tuple[Float[Array, ""], Square]:
    """How fast the powers of A grow, and a high power of A scaled to a largest entry of one.

    The rate is -∞ if A is stable beyond doubt, and else the logarithm of its spectral radius.
    """
    # Entries this small bound every eigenvalue by one half.
    decayed = -jnp.log(2.0 * len(A)).astype(A.dtype)

    def unfinished(state: tuple) -> Bool[Array, ""]:
        _, log_size, _, k = state
        return (log_size > decayed) & (k < _horizon(A))

    def square(state: tuple) -> tuple:
        power, log_size, _, k = state
        power = mm(power, power)
        size = largest(power)
        return power / size, 2 * log_size + jnp.log(size), log_size, k + 1

    size = largest(A)
    start = (A / size, jnp.log(size), jnp.zeros_like(size), 0)
    power, log_size, before, _ = lax.while_loop(unfinished, square, start)
    rate = (log_size - before) / 2.0 ** (_horizon(A) - 1)
    return where(log_size <= decayed, -jnp.inf, rate), power


def cayley(A: Square, shift: Float[Array, ""]) -> tuple[Square, Square]:
    """`(A - γI)⁻¹ (A + γI)`, which maps the left half-plane to the unit disc, and `(A - γI)⁻¹`."""
    I = eye(len(A), A)
    inverse = solve(A - shift * I, I)
    return I + 2 * shift * inverse, inverse


def riccati_cayley(
    A: Square, G: Square, H: Square, shift: Float[Array, ""]
) -> tuple[Square, Square, Square]:
    """The A, G, H for which `riccati_doubling` solves `A' X + X A - X G X + H = 0`."""
    n = len(A)
    shifted = A - shift * eye(n, A)
    blocks = 2 * shift * solve(jnp.block([[shifted, -G], [H, shifted.T]]), eye(2 * n, A))
    return eye(n, A) + blocks[:n, :n], symmetric(blocks[:n, n:]), -symmetric(blocks[n:, :n])
