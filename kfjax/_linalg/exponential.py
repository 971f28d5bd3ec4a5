"""The matrix exponential and its integrals, by a short step that is then doubled.

The usual block exponential holds `exp(-A dt)`, which overflows for stiff plants and long steps.
Doubling only ever goes forward in time.

Reference: for the integrals, C. F. Van Loan, "Computing integrals involving the matrix exponential"
(1978), as FilterPy gives it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from kfjax._backend import when
from kfjax._core.arrays import nan_unless, where
from kfjax._linalg.small import diagonal, eye, mm, symmetric

State = TypeVar("State")

# With a rate times the step of at most _SHORT, _TERMS terms of a series are exact in float64.
_SHORT = 1 / 16
_TERMS = 10

_ROUND = 8
_MOST_ROUNDS = 15


class _Step(NamedTuple):
    """One step, with `exp(A h) = diag(unit) + rest`.

    A diagonal entry near one is held as its distance from one, and a small one as itself. So a
    slow mode beside a fast one keeps its digits, and so does a mode that has all but died out.
    """

    unit: Float[Array, " n"]
    rest: Float[Array, "n n"]
    integral: Float[Array, "n n"]
    noise: Float[Array, "n n"] | None

    @property
    def transition(self) -> Float[Array, "n n"]:
        return self.rest + self.unit * eye(len(self.rest), self.rest)


def doublings(rate: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """How often to double a short step to cover an interval, and the step's share of it.

    `rate` is the interval's length times a bound on how fast the state changes. Needless
    doublings lose nothing, so the count is a whole number of rounds, and at least one.
    """
    needed = jnp.log2(jnp.maximum(lax.stop_gradient(rate) / _SHORT, 2))
    count = _ROUND * jnp.nan_to_num(jnp.ceil(needed / _ROUND), posinf=1e3).astype(jnp.int32)
    return count, jnp.ldexp(jnp.ones((), rate.dtype), -count)


def repeat(double: Callable[[State], State], state: State, count: Int[Array, ""]) -> State:
    """Apply `double` as often as `doublings` says. A count beyond reach gives NaN.

    Unlike a `while_loop`, this has derivatives in both modes.
    """

    def run(state: State) -> State:
        return lax.fori_loop(0, _ROUND, lambda _, state: double(state), state)

    @jax.checkpoint
    def one_round(state: State, done: Array) -> tuple[State, None]:
        return when(done < count, run, state), None

    state, _ = lax.scan(one_round, state, _ROUND * jnp.arange(_MOST_ROUNDS))
    return nan_unless(count <= _ROUND * _MOST_ROUNDS, state)


def short_change(A: Float[Array, "n n"], h: Float[Array, ""]) -> Float[Array, "n n"]:
    """`exp(A h) - I`, for a step that `doublings` has made short."""
    return _short_step(A, None, h).rest


def exact_steps(
    A: Float[Array, "*time n n"], W: Float[Array, "*time n n"] | None, dt: Float[Array, "*time"]
) -> tuple[Array, Array, Array]:
    """For each step, `exp(A dt)`, `∫ exp(A s) ds` and, given W, `∫ exp(A s) W exp(A s)' ds`."""
    time = jnp.broadcast_shapes(dt.shape, *(M.shape[:-2] for M in (A, W) if M is not None))
    A, W = jax.tree.map(lambda M: jnp.broadcast_to(M, (time or (1,)) + M.shape[-2:]), (A, W))
    dt = jnp.broadcast_to(dt, len(A))
    count, share = doublings(jnp.max(jnp.abs(A).sum(-1) * jnp.abs(dt)[:, None], initial=0))
    steps = repeat(jax.vmap(_double), jax.vmap(_short_step)(A, W, dt * share), count)
    results = jax.vmap(lambda step: step.transition)(steps), steps.integral, steps.noise
    return jax.tree.map(lambda M: M if time else M[0], results)


def _short_step(A: Array, W: Array | None, h: Array) -> _Step:
    Ah, identity = A * h, eye(len(A), A)

    def horner(sums: tuple[Array, Array | None], k: Array) -> tuple[tuple, None]:
        integral, noise = sums
        if W is not None and noise is not None:
            noise = W + 2 * symmetric(mm(Ah, noise)) / k
        return (identity + mm(Ah, integral) / k, noise), None

    (integral, noise), _ = lax.scan(horner, (identity, W), jnp.arange(_TERMS, 1, -1, A.dtype))
    unit = jnp.ones(len(A), A.dtype)
    return _Step(unit, mm(Ah, integral), h * integral, None if noise is None else h * noise)


def _double(step: _Step) -> _Step:
    unit, rest, integral, noise = step
    F = step.transition
    rest = (unit[:, None] + unit) * rest + mm(rest, rest)
    released = where(diagonal(rest) < -0.5, unit, 0)
    return _Step(
        unit - released,
        rest + released * eye(len(F), F),
        integral + mm(F, integral),
        None if noise is None else noise + symmetric(mm(F, noise, F.T)),
    )
