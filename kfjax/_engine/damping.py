"""The line search that keeps an iterated filter or smoother from raising its cost.

The cost is the sum of squares of whitened residuals r. A step of Gauss and Newton moves their
linear model by `move`, and a share s of it promises the gain `s (2 - s) |move|²`. The share is
halved until the true cost exceeds the model's by no more than half that gain. This is Armijo's
rule, in a form that also holds for a step that is projected or comes from sigma points.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._core.arrays import where
from kfjax._engine.updates import Covariance, ObservedNow
from kfjax._linalg.factor import semidefinite_whitener
from kfjax._linalg.small import epsilon, eye, mm

Residuals = Float[Array, " residual"]

# A step that is too long even at this share is not taken.
_SHORTEST = 2.0**-30


def share_of_step(
    residuals: Callable[[Array], Residuals], r: Residuals, move: Residuals, data: Residuals
) -> Float[Array, ""]:
    """The share to take. `residuals(0)` is r, whose round-off is that of the whitened `data`."""

    def is_too_long(share: Array) -> Bool[Array, ""]:
        linear = r + share * move
        error = residuals(share) - linear
        error = where(abs(error) <= 4 * epsilon(r) * abs(data), 0, error)
        gain = share * (2 - share) * jnp.sum(move**2) + epsilon(r) ** 0.75 * jnp.sum(r**2)
        is_good = jnp.sum(error * (2 * linear + error)) <= gain / 2
        return ~is_good & jnp.isfinite(gain) & (share > 0)

    def halved(share: Array) -> Array:
        return where(share > _SHORTEST, share / 2, 0)

    return lax.while_loop(is_too_long, halved, jnp.ones((), r.dtype))


def sensor_weights(
    R: Float[Array, "output output"], C: Array, P: Covariance, observed: ObservedNow
) -> Float[Array, "output output"]:
    """The whitener of the readings. An exact sensor counts as one far more precise than P."""
    least = epsilon(R) ** 0.5 * eye(len(R), R) * mm(C, P, C.T)
    return semidefinite_whitener(where(observed & observed.T, where(R == 0, least, R), 0))
