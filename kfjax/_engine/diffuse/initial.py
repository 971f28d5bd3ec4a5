"""Setting up a start in which some states are diffuse."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._core.arrays import where
from kfjax._linalg.small import diagonal, epsilon, eye, mv
from kfjax._models.linear import LinearModel

# An entry of A within this many roundings of zero may be meant as zero, as sin(π) is.
_ROUNDINGS = 8


def diffuse_start(
    model: LinearModel, P0: Array, noise_scale: Float[Array, " state"]
) -> tuple[Float[Array, "state state"], Float[Array, "state diffuse"]]:
    """The finite part of the start's covariance, and the matrix that picks the diffuse states."""
    flags = np.array(model.diffuse)
    typical = _typical_variance(*lax.stop_gradient((model.A, model.C, model.R, noise_scale)))
    P0 += eye(len(P0), P0) * where(flags, typical, 0)
    return P0, jnp.asarray(np.eye(len(flags))[:, flags], P0.dtype)


def _typical_variance(A: Array, C: Array, R: Array, noise_scale: Array) -> Float[Array, " state"]:
    """A finite variance, of the problem's own scale, for diffuse states to start with.

    Infinity plus any variance is infinity, so results do not depend on it. It lets the finite part
    of the filter cope with exact sensors, and with unstable states that have no noise.
    """
    A, C = (M.max(0) if M.ndim == 3 else M for M in (A * A, C * C))
    noise = diagonal(R).reshape(-1, len(C))
    has_exact, noise = jnp.any(noise == 0), _least_positive(noise)
    # An exact sensor has the scale of the noise that it sees. If it sees none, any scale will do.
    seen = mv(C, noise_scale)
    noise = where(noise > 0, noise, where(seen > 0, seen, 1))

    def through(M: Array, variances: Array) -> Array:
        return _least_positive(variances[:, None] / M)

    def hand_back(_: Array, variances: Array) -> Array:
        # An exact sensor may come to read a state only by way of others.
        return where(has_exact & (variances == 0), through(A, variances), variances)

    return lax.fori_loop(1, len(A), hand_back, jnp.maximum(noise_scale, through(C, noise)))


def _least_positive(M: Float[Array, "rows columns"]) -> Float[Array, " columns"]:
    """The least positive entry of each column, or zero if there is none."""
    least = where(M > 0, M, jnp.inf).min(0)
    return where(least < jnp.inf, least, 0)


def hidden_states(A: Array, C: Array, noise_scale: Array) -> Bool[Array, " state"]:
    """The states that reach no sensor, or reach one only through round-off in A.

    A tiny entry may also come from a choice of units. So it counts as round-off only if it is
    tiny in a way that units cannot change too: beside the states' noise, or with its mirror image.
    """
    A, least = abs(lax.stop_gradient(A)), _ROUNDINGS * epsilon(A)
    passes_no_noise = A * A * noise_scale <= least**2 * noise_scale[:, None]
    passes_no_noise &= (noise_scale > 0) | (A.mT > 0)
    is_pair = (A.mT > 0) & (A * A.mT <= least**2)
    is_round_off = passes_no_noise & (least >= A) | is_pair & (passes_no_noise | (least >= A * A))
    n = len(noise_scale)
    feeds = ((A > 0) & ~is_round_off).reshape(-1, n, n).any(0)

    def spread(_: Array, seen: Array) -> Array:
        return seen | (feeds & seen[:, None]).any(0)

    return ~lax.fori_loop(1, n, spread, (C != 0).reshape(-1, n).any(0))


def zeros_on_diagonal(A: Float[Array, "*time n n"]) -> Bool[Array, "*time n n"]:
    """Entries such as the cosine of a quarter turn. The diagonal has no units to excuse them."""
    return (A != 0) & (abs(A) <= _ROUNDINGS * epsilon(A)) & jnp.eye(A.shape[-1], dtype=bool)


def without_round_off(A: Float[Array, "*time n n"], hidden: Bool[Array, " n"]) -> Array:
    """The transition that open directions follow."""
    return where(zeros_on_diagonal(A) | ~hidden[:, None] & hidden, 0, A)
