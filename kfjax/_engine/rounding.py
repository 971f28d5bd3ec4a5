"""The round-off check that all filters share: is a mean too large for its dtype to follow?

Each step rounds a state by up to `eps |x| / 2`. That is harmless while it is small beside the
state's standard deviation, and no larger than the spread of its move over one step. Beyond that,
rounding passes for motion: a position near 5e6 in float32 gives a wrong velocity.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import if_read, moving, when, with_tangents_from
from kfjax._core.arrays import finite, nan_unless, where
from kfjax._engine.problem import System, noise_scale_of
from kfjax._linalg.doubling import growth
from kfjax._linalg.factor import semidefinite_whitener
from kfjax._linalg.small import diagonal, epsilon, eye, mm, mv, plus, row_products

# Round-off in a mean is harmless up to this part of its standard deviation.
_SMALL = 0.1

# A filter that continues from a belief is taken to remember at least this many steps.
CONTINUED = 1000

# A deviation within this many roundings of the noise's is what an exact sensor leaves of zero.
_REMNANT = 100

# A variance this power of eps above the noise's has lost half the digits of what was added to it.
_VAGUE = -0.5

# The bound on a derivative's round-off may reach this share of its spread over records, √T. The
# error itself is then near 1%.
_GRADIENT_ERROR = 0.3

# The same for a derivative that passes from one piece of a record to the next.
_CUT_ERROR = 0.01

# A gain is checked once the terms of `C P C'` are so much larger than their sum.
_CANCELS = 1e3

# The estimate of its error is about so many times too high.
_PESSIMISM = 10

# A step's change in P rounds the same way each time, once a rounding is this share of it.
_STUCK = 0.05


class Rounding(NamedTuple):
    """For each state, and then any outputs: its size, and the round-off that it may have."""

    size: Float[Array, " entry"]
    tolerance: Float[Array, " entry"]  # infinite if there is no telling
    is_output: Bool[Array, " entry"]
    grows: Bool[Array, ""] | None = None  # at each step, whatever the sizes

    @property
    def inaccurate(self) -> Bool[Array, " entry"]:
        is_large = epsilon(self.size) * self.size > self.tolerance
        return is_large if self.grows is None else is_large | self.grows


def check(
    system: System,
    size: Float[Array, " state"],
    P: Array,
    steps: Array | int,
    *,
    updated: bool = True,
) -> Rounding:
    """Judge estimates of this size from so many steps, by P, the covariance of the last prediction.

    `updated` estimates must resolve what their sensors do, which a prediction need not.
    """
    tolerance = if_read(functools.partial(_tolerance, updated), size, system, P, jnp.asarray(steps))
    return Rounding(lax.stop_gradient(size), tolerance, jnp.zeros(size.shape, bool))


def _tolerance(updated: bool, system: System, P: Array, steps: Array) -> Float[Array, " state"]:
    system = _last(system)
    eps, P = epsilon(P), finite(P)
    variance, move = diagonal(P), system.A - eye(len(P), P)
    motion = (mm(move, P) * move).sum(1) + diagonal(system.W)
    least = jnp.minimum(variance, _resolution(system)) if updated else variance
    tolerance = jnp.sqrt(
        jnp.minimum(_SMALL**2 * least, abs(motion) + variance / jnp.asarray(steps, P.dtype))
    )

    # What an exact sensor leaves of a variance is no measure.
    scale = jnp.maximum(system.noise_scale, diagonal(system.P0)).max()
    floor = where(jnp.all(diagonal(system.R) > 0), 0, (_REMNANT * eps) ** 2 * scale)
    return where(_lasting(system) & (variance > floor), tolerance, jnp.inf)


def with_outputs(
    states: Rounding, system: System, size: Float[Array, " output"], P: Array
) -> Rounding:
    """Add the check on readings of this size, whose own rounding passes for the sensor's noise."""
    system, size, P = lax.stop_gradient((_last(system), size, P))
    noise, C = diagonal(system.R), system.C
    explained = (mm(C, finite(P)) * C).sum(1)
    tolerance = jnp.sqrt(where(noise > 0, noise, _SMALL**2 * explained))
    outputs = Rounding(size, where(tolerance > 0, tolerance, jnp.inf), jnp.ones(size.shape, bool))
    return jax.tree.map(lambda *pair: jnp.concatenate(pair), states, outputs)


def keeps_gradient(
    system: System, P: Float[Array, "state state"], steps: Array | int
) -> Bool[Array, ""]:
    """Do derivatives for A and C outlast their round-off, which is about `eps P0 / P`?

    They are formed from covariances in every method, as a factor has no derivative at a singular P.
    """
    system, P = lax.stop_gradient((_last(system), P))
    settled = diagonal(P) + system.noise_scale
    allowed = _GRADIENT_ERROR * jnp.sqrt(jnp.asarray(steps, P.dtype)) * settled
    return ~jnp.any(_lasting(system) & (settled > 0) & (epsilon(P) * diagonal(system.P0) > allowed))


def _lasting(system: System) -> Bool[Array, " state"]:
    """The states whose variance is not on its way to zero, as it is if they decay with no noise."""
    lasting = (system.noise_scale > 0) | (abs(diagonal(system.A)) >= 1)
    return lasting | (mv(abs(system.A), lasting.astype(system.A.dtype)) > 0)


def _resolution(system: System) -> Float[Array, " state"]:
    """The variance of the best noisy sensor that reads each state alone."""
    C, noise = system.C, diagonal(system.R)[:, None]
    is_direct = (C != 0) & ((C != 0).sum(1, keepdims=True) == 1) & (noise > 0)
    return where(is_direct, noise / where(is_direct, C * C, 1), jnp.inf).min(0)


def needs_factor(system: System, P: Float[Array, "state state"]) -> Bool[Array, ""]:
    """Is P still so vague that only a factor of it holds what the measurements have told?"""
    return if_read(functools.partial(_is_vague, epsilon(P) ** _VAGUE), np.True_, system, P)


def _is_vague(ratio: float, system: System, P: Float[Array, "state state"]) -> Bool[Array, ""]:
    system, variance = _last(system), finite(diagonal(P))
    if system.C is None:
        return jnp.array(False)
    seen = system.C * system.C
    noise = diagonal(system.R) + mv(seen, system.noise_scale)
    return jnp.any((noise > 0) & (mv(seen, variance) > ratio * noise))


def is_frozen(
    system: System, P: Float[Array, "state state"], steps: Array | int
) -> Bool[Array, ""]:
    """Is P so vague in one direction that its round-off hides what readings add in another?

    Each step's error in `C P C'` is small, but a filter with a small gain sums very many of them.
    """
    is_constant, eps = system.C.ndim == 2, epsilon(P)
    system = _last(system)
    terms, seen = mv(system.C**2, diagonal(P)), abs(row_products(mm(system.C, P), system.C))
    S = seen + diagonal(system.R)
    memory = jnp.minimum(jnp.asarray(steps, P.dtype), S / seen)
    at_random, one_way = (
        jnp.minimum(eps * terms * count, seen + eps * terms) * memory / S
        for count in (jnp.sqrt(memory), memory)
    )
    is_wrong = at_random > _PESSIMISM * np.finfo(system.result_dtype).eps ** 0.4
    is_wrong |= (one_way > _STUCK) & is_constant  # then each step rounds as the last did
    return jnp.any(is_wrong & (terms > _CANCELS * seen))


def is_amplified(system: System, P: Float[Array, "state state"], steps: Array | int) -> Array:
    """Has the filter rested on an unstable solution of its Riccati equation, for too long?

    Exact sensors can hold a variance at zero there, while the mean's round-off grows at each step.
    """
    system = _last(system)
    A, C, eps = system.A, system.C, epsilon(P)

    def judge(_: Array) -> Bool[Array, ""]:
        Z = semidefinite_whitener(mm(C, P, C.T) + system.R)
        H = mm(plus(mm(A, P, C.T), system.N), Z.T)
        scale = jnp.sqrt(abs(diagonal(P)))
        moved = mm(A, P, A.T) + system.W - mm(H, H.T) - P
        closed, own = lax.map(lambda M: growth(M)[0], jnp.stack([A - mm(H, Z, C), A]))
        rate = (closed - jnp.maximum(own, 0)) * jnp.asarray(steps, P.dtype)
        return jnp.all(abs(moved) <= eps**0.5 * scale * scale[:, None]) & (
            rate > -0.6 * np.log(eps)
        )

    return when(jnp.any(diagonal(system.R) == 0), judge, jnp.array(False))


def through_cut(system: System, P: Float[Array, "state state"]) -> Float[Array, "state state"]:
    """P, with NaN for its derivatives in A and C if its dtype cannot hold them.

    That is so if P is vague in one direction, and thin in another.
    """
    return P if system.C is None else with_tangents_from(_across_cut, P, system, P)


def _across_cut(system: System, P: Float[Array, "state state"]) -> Float[Array, "state state"]:
    still, most = lax.stop_gradient(P), _CUT_ERROR / epsilon(P)
    # How much each variance shrinks, given the earlier states.
    shrinkage = diagonal(still) * diagonal(semidefinite_whitener(still)) ** 2
    is_thin = jnp.any((diagonal(still) > 0) & ((shrinkage == 0) | (shrinkage > most)))
    is_lost = is_thin & _is_vague(most, system, still)
    return P + sum(moving(nan_unless(~is_lost, 0 * M)).sum() for M in (system.A, system.C))


def _last(system: System) -> System:
    """The matrices at the last step. Padding repeats them."""
    return jax.tree.map(lambda leaf: leaf[-1] if leaf.ndim == 3 else leaf, system)


def complaint(model: Any, result: Any) -> str | None:
    """What to tell the user if round-off is why a concrete `Filtered` is not ok."""
    if result.ok or not np.isfinite(result.log_likelihood):
        return None
    steps, model = len(result.mean), model.at(-1)
    if hasattr(model, "linearize"):
        u = result.record[1]
        model = model.linearize(result.mean[-1], None if u is None else u[-1])
    W, P = model._noise()[0], result.next.cov
    system = System(model.A, model.C, W, model.R, None, P, noise_scale_of(model.A, W))
    return _describe(check(system, abs(result.mean).max(0), P, max(steps, CONTINUED)))


def _describe(rounding: Rounding) -> str | None:
    rounding = jax.device_get(rounding)
    if not rounding.inaccurate.any():
        return None
    if rounding.grows:
        return (
            "Round-off spoils the estimates: the exact sensors hold a variance at zero, where the "
            "filter is unstable, so its errors grow at each step. Give R or P0 a little more."
        )
    i = int(rounding.inaccurate.argmax())
    size, tolerance = rounding.size[i], rounding.tolerance[i]
    name = f"output {i - (~rounding.is_output).sum()}" if rounding.is_output[i] else f"state {i}"
    wider = "" if size.dtype == np.float64 else ', or use float64 (the JAX option "jax_enable_x64")'
    return (
        f"Round-off spoils the estimates: {name} is near {size:.6g}, which {size.dtype} "
        f"resolves to about {epsilon(size) * size:.2g}, and its uncertainty calls for "
        f"{tolerance:.2g}. Subtract the offset from the data and the state{wider}."
    )


def warn(rounding: Rounding, stacklevel: int = 3) -> None:
    """Warn if round-off spoils a concrete result."""
    if text := _describe(rounding):
        warnings.warn(text, RuntimeWarning, stacklevel=stacklevel + 1)
