"""One interval of `dx/dt = f(x, u) + G w`, by the classical Runge–Kutta method.

The interval takes `substeps` equal steps if those are short enough, and else as many as it needs.
A step is too long if it exceeds a quarter of the plant's fastest time constant, or if two shorter
steps end elsewhere. The lengths of steps have no derivatives.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import while_loop
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from kfjax._backend import for_all, jvp_of
from kfjax._core.arrays import nan_unless
from kfjax._linalg.small import epsilon, eye, mm, mv, symmetric

State = Float[Array, " state"]
Column = Float[Array, "state 1"]
Points = Float[Array, "state point"]
Square = Float[Array, "state state"]
Scalar = Float[Array, ""]

# Reverse mode cannot follow a `while_loop`. It gets three nested scans of this length.
_SCAN = 81
MOST_STEPS = 2**19

# The longest step, in time constants, and how much shorter than that an added step may be.
_LONGEST, _REFINEMENT = 0.25, 4

# A step's error as a part of its move: the most that is accepted, and the aim of added steps.
_ACCEPTED, _AIM = 1e-4, 1e-7

# Where a step is split to find its error. Halves would miss a rate whose period divides them.
_SPLIT = (3 - math.sqrt(5)) / 2

# As parts of the interval: the shortest step of all, and the shortest that an error can ask for.
_SHORTEST, _SHORTEST_FOR_ERROR = 2.0**-22, 2.0**-16


class _Clock(NamedTuple):
    """Progress through an interval. Lengths are parts of it."""

    left: Scalar
    proposed: Scalar
    least: Scalar  # it grows where shorter steps do not help, as at a jump in f
    turns: Int[Array, ""]


def value_and_jacobian(g: Callable[[State], Array], x: State) -> tuple[Array, Array]:
    """`g(x)` and its Jacobian, in forward mode."""
    return jax.vmap(lambda dx: jax.jvp(g, (x,), (dx,)), out_axes=(None, 1))(eye(len(x), x))


class Ode(eqx.Module):
    """The plant over an interval of length `dt`, in which u is held."""

    f: Callable[[State, Array | None], State]
    G: Callable[[State, Array | None], Array] | None  # if it is a function
    u: Float[Array, " input"] | None
    dt: Scalar
    substeps: int = eqx.field(static=True)

    def end(self, points: Points) -> Points:
        """Where points end. They all take the same steps."""

        def advance(ode: Ode, state: tuple, share: Scalar, _: _Clock) -> tuple:
            return (ode._steps(state[0], share * ode.dt),)

        return self._integrate(advance, (points,))[0]

    def flow(self, x: Column, density: Float[Array, "k k"]) -> tuple[Column, Square, Square]:
        """The end, its Jacobian and its noise: `W ← Φ W Φ' + ∫ S V S' ds`, for a step's Φ.

        V is the `density`, between G and G' if G is a function, and S the response to an impulse
        at s. Simpson's rule keeps W a covariance. It takes S and x at the middle from cubics.
        """

        def advance(ode: Ode, state: tuple, share: Scalar, _: _Clock) -> tuple:
            (points, A, W, Q), h = state, share * ode.dt
            x, identity = points[:, 0], eye(len(W), W)
            end, step = value_and_jacobian(lambda x: ode._step(x, h), x)
            Phi = jnp.where(jnp.isfinite(step), step, identity)  # sigma points need no derivative
            S = (identity + Phi) / 2 + h / 8 * (ode._jacobian(end) - mm(Phi, ode._jacobian(x)))
            halfway = (x + end) / 2 + h / 8 * (ode.f(x, ode.u) - ode.f(end, ode.u))
            first, middle, last = (gained(ode.G, z, ode.u, Q) for z in (x, halfway, end))
            W = mm(Phi, W + h / 6 * first, Phi.T) + h / 6 * (4 * mm(S, middle, S.T) + last)
            return end[:, None], mm(step, A), W, Q

        identity = eye(len(x), x)
        x, A, W, _ = self._integrate(advance, (x, identity, 0 * identity, density))
        return x, A, symmetric(W)

    def sample(
        self, x: State, G: Array | None, w: Array, spread: Array, seed: UInt32[Array, "2"]
    ) -> State:
        """The end of a random path on which the noise has the mean w, whose factor is `spread`.

        The noise of each step is drawn from a Brownian bridge, and G is held over it, as Itô does.
        """

        def advance(ode: Ode, state: tuple, share: Scalar, clock: _Clock) -> tuple:
            points, owed, G, spread, seed = state
            key = jax.random.wrap_key_data(seed, impl="threefry2x32")
            normal = jax.random.normal(jax.random.fold_in(key, clock.turns), w.shape, w.dtype)
            left = jnp.maximum(clock.left, share + (clock.left == 0))
            deviation = jnp.sqrt(jnp.where(share > 0, jnp.maximum(1 / share - 1 / left, 0), 0))
            now = owed / left + deviation * mv(spread, normal)
            gain = G if ode.G is None else ode.G(points[:, 0], ode.u).reshape(len(points), -1)
            points = ode._steps(points, share * ode.dt, mv(gain, now))
            return points, owed - share * now, G, spread, seed

        return self._integrate(advance, (x[:, None], w, G, spread, seed))[0][:, 0]

    def _step(self, x: State, h: Scalar, push: State | float = 0.0) -> State:
        k1 = self.f(x, self.u) + push
        k2 = self.f(x + h / 2 * k1, self.u) + push
        k3 = self.f(x + h / 2 * k2, self.u) + push
        k4 = self.f(x + h * k3, self.u) + push
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def _steps(self, points: Points, h: Scalar, push: State | float = 0.0) -> Points:
        return jax.vmap(lambda x: self._step(x, h, push), 1, 1)(points)

    def _jacobian(self, x: State) -> Square:
        """That of f, with zero for what is not finite."""
        J = value_and_jacobian(lambda x: self.f(x, self.u), x)[1]
        return jnp.where(jnp.isfinite(J), J, 0)

    def _tick(self, points: Points, clock: _Clock) -> tuple[Scalar, _Clock]:
        """Try a step. Returns its part of the interval, or zero if it is refused."""
        usual, J = 1 / self.substeps, abs(self.dt * self._jacobian(points[:, 0]))
        excess = usual * _spectral_radius(J) / _LONGEST
        stable = usual / jnp.maximum(1, excess * jnp.minimum(excess, _REFINEMENT))
        share = jnp.maximum(jnp.minimum(clock.proposed, stable), _SHORTEST)
        left = jnp.where(clock.left < 1.01 * share, 0, clock.left - share)
        share = clock.left - left

        h = share * self.dt
        whole, part = self._steps(points, h), self._steps(points, _SPLIT * h)
        rounding = 8 * epsilon(h) * (abs(points) + abs(whole) + share * mm(J, abs(points)))
        error = abs(self._steps(part, (1 - _SPLIT) * h) - whole) - rounding
        error = jnp.where(error <= 0, 0, error / (abs(part - points) + abs(whole - part)))
        error = jnp.where(jnp.isfinite(points).all(0), jnp.nan_to_num(error, nan=1), 0).max()

        is_good, is_forced = error <= _ACCEPTED, share <= 1.02 * clock.least
        is_taken = is_good | is_forced
        growth = jnp.where(is_good, 0.95, jnp.where(is_forced, 2, 1.25))
        least = jnp.clip(growth * clock.least, _SHORTEST_FOR_ERROR, usual / 8)
        proposed = share * jnp.clip(jnp.sqrt(jnp.sqrt(_AIM / error)), 0.2, 4)
        proposed = jnp.where(is_good & (clock.proposed >= usual), usual, proposed)
        left = jnp.where(jnp.isfinite(points[:, 0]).all(), jnp.where(is_taken, left, clock.left), 0)
        ahead = _Clock(left, jnp.maximum(proposed, least), least, clock.turns + 1)
        return jnp.where(is_taken, share, 0), ahead

    def _integrate(self, advance: Callable[..., tuple], state: tuple) -> tuple:
        """Repeat `advance(ode, state, share, clock)`, for a state that begins with the points.

        The points are NaN if the interval needs too many steps.
        """

        def run(repeat: Callable[..., PyTree], ode: Ode, state: tuple) -> tuple:
            def turn(carry: tuple[tuple, _Clock]) -> tuple[tuple, _Clock]:
                state, clock = carry
                still, points, clock = lax.stop_gradient((ode, state[0], clock))
                share, ahead = still._tick(points, clock)
                return advance(ode, state, share, clock), ahead

            one = jnp.ones((), state[0].dtype)
            clock = _Clock(one, one / ode.substeps, one * _SHORTEST_FOR_ERROR, jnp.int32(0))
            state, clock = repeat(turn, (state, clock))
            return nan_unless(clock.left == 0, state[0]), *state[1:]

        looped = functools.partial(run, functools.partial(lax.while_loop, _goes_on))
        scanned = functools.partial(run, functools.partial(_scanned, self.substeps))
        both = jax.custom_jvp(looped)
        both.defjvp(functools.partial(jvp_of, scanned), symbolic_zeros=True)
        return both(self, state)


def gained(G: Callable[..., Array] | None, x: State, u: Array | None, Q: Array) -> Square:
    """`G Q G'` for a G that is a function. Any other G is already part of Q."""
    if G is None:
        return Q
    gain = G(x, u).reshape(len(x), -1)
    return symmetric(mm(gain, Q, gain.T))


def _goes_on(carry: tuple[tuple, _Clock]) -> Bool[Array, ""]:
    return (carry[1].left > 0) & (carry[1].turns < MOST_STEPS)


def _scanned(least: int, turn: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    """`while_loop(_goes_on, turn, carry)` as scans, for a loop of at `least` so many turns."""

    def rest(carry: PyTree) -> PyTree:
        return while_loop(_goes_on, turn, carry, max_steps=MOST_STEPS, kind="bounded", base=_SCAN)

    def rest_if_needed(carry: PyTree) -> PyTree:
        # A whole batch takes one branch, as JAX cannot transpose a choice among its tangents.
        return lax.cond(for_all(~_goes_on(carry)), lambda carry: carry, rest, carry)

    carry = lax.scan(lambda carry, _: (turn(carry), None), carry, length=least)[0]
    return jax.checkpoint(rest_if_needed, prevent_cse=False)(carry)


def _spectral_radius(J: Square) -> Scalar:
    """Of a matrix with no negative entry, roughly, by the power method on its square."""
    square, v = mm(J, J), jnp.ones_like(J[0])
    for _ in range(3):
        v = mv(square, v / jnp.maximum(v.max(), jnp.finfo(v.dtype).tiny))
    return jnp.sqrt(v.max())
