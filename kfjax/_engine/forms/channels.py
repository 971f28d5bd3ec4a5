"""Many outputs with a diagonal R, taken one at a time (Potter), in linear time.

Reference: Durbin and Koopman (2012), section 6.4, as statsmodels gives it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._backend import LIBRARY_SUM, kernel
from kfjax._core.arrays import where
from kfjax._engine.forms.sqrt import Roots, SqrtForm
from kfjax._engine.problem import System
from kfjax._engine.updates import ObservedNow, Whitener
from kfjax._linalg.factor import roots
from kfjax._linalg.small import LOOPED, diagonal, mm, mv


class Channels(NamedTuple):
    """A `Whitener` that is never formed: below its diagonal, entry (i, j) of Σ is `C[i] H[j]'`."""

    C: Float[Array, "output state"]
    H: Float[Array, "output state"]
    inverse: Float[Array, " output"]  # of the diagonal of Σ, or zero for a missing channel

    def times(self, X: Float[Array, "output k"]) -> Float[Array, "output k"]:
        return _substitute(self.C, self.H, self.inverse, X, reverse=False)

    def transposed_times(self, X: Float[Array, "output k"]) -> Float[Array, "output k"]:
        return _substitute(self.H, self.C, self.inverse, X, reverse=True)

    def pivots(self) -> Float[Array, " output"]:
        return self.inverse

    def of_matrix(self, Z: Float[Array, "output output"], C: Array, P: Array) -> "Channels":
        return Channels(C, mm(Z, mm(C, P)), diagonal(Z))


def _over_channels(
    step: Callable[..., tuple], carry: Array, entries: tuple, reverse: bool = False
) -> tuple:
    """`scan`, as a kernel of its own where the sizes stop the whole pass from being one."""
    loop, C = functools.partial(lax.scan, step, reverse=reverse), entries[0]
    is_large = C.size >= LIBRARY_SUM or C.shape[1] > LOOPED
    return kernel(loop, carry, entries) if is_large else loop(carry, entries)


def _substitute(left: Array, right: Array, inverse: Array, X: Array, *, reverse: bool) -> Array:
    def row(total: Array, entries: tuple) -> tuple[Array, Array]:
        left, right, inverse, x = entries
        solved = (x - (left[:, None] * total).sum(0)) * inverse
        return total + right[:, None] * solved, solved

    total = jnp.zeros((left.shape[1], X.shape[1]), X.dtype)
    return _over_channels(row, total, (left, right, inverse, X), reverse)[1]


class ChannelForm(SqrtForm):
    """The square-root form for a diagonal R and no N."""

    def prepare(self, system: System) -> System:
        W, R, P0 = lax.stop_gradient((system.W, system.R, system.P0))
        sensor = jnp.sqrt(jnp.maximum(diagonal(R), 0))[..., None]
        exact = jnp.any(sensor == 0, axis=-2, keepdims=True)
        process, start = roots(W, P0)
        return system._replace(prepared=Roots(sensor, process, start, exact))

    def measure(
        self, system: System, rows: Float[Array, "rows state"], observed: ObservedNow
    ) -> tuple[Whitener, Float[Array, "rows output"], Array]:
        n = rows.shape[1]

        def channel(rows: Array, entries: tuple) -> tuple[Array, tuple]:
            c, noise, is_observed = entries
            f = (c[:, None] * rows[:n]).sum(0)
            deviation = jnp.sqrt(jnp.sum(f * f) + noise**2)
            inverse = where(is_observed, 1 / deviation, 0)
            along = mv(rows, f) * inverse
            share = where(is_observed, 1 / (deviation + noise), 0)
            return rows - (share * along)[:, None] * f, (along, inverse)

        entries = (system.C, system.prepared.sensor[:, 0], observed[:, 0])
        rest, (along, inverse) = _over_channels(channel, rows, entries)
        return Channels(system.C, along[:, :n], inverse), along.T, rest

    def sensor_noise(self, system: System, K: Array) -> Float[Array, " state"]:
        return mv(K * K, system.prepared.sensor[:, 0] ** 2)

    def exposure(self, K: Array, C: Array) -> Array | float:
        return 1.0
