"""The Riccati differential equation with constant coefficients, and the mean that goes with it.

    dP/dt = F P + P F' + W - P J P,      dx/dt = (F - P J) x

Over any length of time, its solution has the form

    P ← Φ (I + P J̄)⁻¹ P Φ' + W̄,         x ← Φ (I + P J̄)⁻¹ x

Φ, W̄ and J̄ come from the Hamiltonian matrix for a short step, and are then doubled. So the
work grows only with the logarithm of the time, and stiffness costs no accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import when
from kfjax._core.arrays import nan_unless, where
from kfjax._linalg.doubling import Square
from kfjax._linalg.exponential import doublings, repeat, short_change
from kfjax._linalg.small import diagonal, epsilon, eye, mm, symmetric
from kfjax._linalg.solve import solve

Column = Float[Array, "n 1"]

_MOST_LEGS = 12

# A leg stops growing before it would cost this share of the digits.
_LOST_DIGITS = 0.4


class Flow(NamedTuple):
    """Φ - I, W̄ and J̄. Without the identity, a slow mode beside a fast one keeps its digits."""

    change: Square
    W: Square
    J: Square


def advance(
    x: Column, P: Square, F: Square, W: Square, J: Square, *, rate: Array, dt: Array
) -> tuple[Column, Square]:
    """x and P after the time dt, given a bound `rate` on how fast the Hamiltonian system moves.

    One leg nearly always covers the time. But an unstable mode without noise makes Φ grow without
    bound, though P settles. The leg then stops early, and later ones follow the departure of P
    from where they start, for which Φ is the filter's own decaying transition.
    """
    limit = epsilon(P) ** -_LOST_DIGITS

    def leg(state: tuple[Column, Square, Array], k: Array) -> tuple[Column, Square, Array]:
        x, P, left = state
        origin = where(k > 0, P, 0)
        closed = F - mm(origin, J)
        rate_of_P = W + symmetric(mm(F + closed, origin))

        def keeps_digits(flow: Flow) -> Bool[Array, ""]:
            # Neither test depends on the units of the states.
            bounded = jnp.all(abs(flow.change * flow.change.T) <= limit)
            uncancelled = jnp.all(diagonal(origin + flow.W) >= diagonal(origin) / limit)
            return (bounded & (uncancelled | (k == 0))) | (k == _MOST_LEGS - 1)

        def double(state: tuple[Flow, Array]) -> tuple[Flow, Array]:
            longer = _double(state[0]), 2 * state[1]
            keep = keeps_digits(longer[0])
            return jax.tree.map(lambda new, old: where(keep, new, old), longer, state)

        length = left * dt
        count, share = doublings((rate + (abs(origin) * abs(J)).sum()) * length)
        flow, share = repeat(double, (_short(closed, rate_of_P, J, length * share), share), count)
        x, departure = _apply(flow, x, P - origin)
        return x, origin + departure, left * (1 - share)

    @jax.checkpoint
    def if_unfinished(state: tuple, k: Array) -> tuple[tuple, None]:
        return when(state[2] > 0, lambda state: leg(state, k), state), None

    (x, P, left), _ = lax.scan(if_unfinished, (x, P, jnp.ones_like(dt)), jnp.arange(_MOST_LEGS))
    return nan_unless(left == 0, (x, P))


def flow_over(F: Square, W: Square, J: Square, *, rate: Array, dt: Array) -> Flow:
    """Φ - I, W̄ and J̄ over the time dt, in one leg. `rate` is as for `advance`."""
    count, share = doublings(rate * dt)
    return repeat(_double, _short(F, W, J, dt * share), count)


def _short(F: Square, W: Square, J: Square, h: Array) -> Flow:
    """`P = Y X⁻¹`, where `[X; Y]` obeys the linear system with the Hamiltonian matrix."""
    n = len(F)
    E = short_change(jnp.block([[-F.T, J], [W, F]]), h)
    inverse = solve(eye(n, F) + E[:n, :n].T, eye(n, F)).T
    change, J = jnp.split(mm(inverse, E[:n]), 2, axis=1)
    return Flow(-change.T, symmetric(mm(E[n:, :n], inverse)), symmetric(J))


def _double(flow: Flow) -> Flow:
    E, W, J = flow
    I, WJ = eye(len(E), E), mm(W, J)
    # I + D = (I + W J)⁻¹ Φ
    D, updated = jnp.split(solve(I + WJ, jnp.concatenate([E - WJ, W], axis=1)), 2, axis=1)
    return Flow(
        E + D + mm(E, D),
        W + symmetric(mm(I + E, updated, I + E.T)),
        J + symmetric(mm(I + E.T, J, I + D)),
    )


def _apply(flow: Flow, x: Column, P: Square) -> tuple[Column, Square]:
    I = eye(len(P), P)
    transition = I + flow.change
    moved = mm(transition, solve(I + mm(P, flow.J), jnp.concatenate([x, P], axis=1)))
    return moved[:, :1], flow.W + symmetric(mm(moved[:, 1:], transition.T))
