"""The noise of each run of a study, which is the same in any chunk and on any device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int32, PRNGKeyArray, UInt32
from scipy.special import ndtri

from kfjax._models.intake import checks

_DIGITS = 24  # of a float32, and of each random number
_KNOT_BITS = 8  # the table has 2⁸ quantiles for each halving of the tail
_FRACTION_BITS = _DIGITS - 1 - _KNOT_BITS


def seed_of(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    """A seed for `white_noise`, from a key of any kind."""
    checks.require_key(key)
    return jax.random.bits(key, (2,), jnp.uint32)


def white_noise(
    seed: UInt32[Array, "2"], runs: UInt32[Array, " run"], size: int
) -> Float32[Array, "size run"]:
    """Standard normal numbers, each a function of the seed, its run and its row alone.

    Threefry turns the counter `(run, row)` into two numbers, the same to the last bit anywhere.
    """
    from jax.extend.random import threefry2x32_p  # here, so that only studies depend on it

    rows = jnp.arange(-(-size // 2), dtype=jnp.uint32)
    counter = jnp.broadcast_arrays(runs[None], rows[:, None])
    bits = jnp.stack(threefry2x32_p.bind(seed[0], seed[1], *counter), axis=1)
    return normal(bits).reshape(-1, len(runs))[:size]


def normal(bits: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """The normal quantile of a uniform number of 24 bits, to 1e-6. None is beyond 5.42.

    It interpolates a table in integers. `erf_inv` is slower, and its rounding depends on the
    array's shape, the platform and the compiler's settings.
    """
    odd = (bits.view(jnp.int32) >> (31 - _DIGITS)) | 1
    tail = (2**_DIGITS - abs(odd)).astype(jnp.float32)
    # A float's exponent and leading digits, read as one integer, number the knots.
    place = tail.view(jnp.int32) - np.float32(1).view(np.int32)
    knot, fraction = place >> _FRACTION_BITS, place & (2**_FRACTION_BITS - 1)
    table = jnp.asarray(_quantiles())
    look_up: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    outer, inner = table.at[knot].get(**look_up), table.at[knot + 1].get(**look_up)
    size = outer - (((outer - inner) * fraction) >> _FRACTION_BITS)
    return (jnp.sign(odd) * size).astype(jnp.float32) * 2.0**-_DIGITS


@functools.cache
def _quantiles() -> Int32[np.ndarray, " knot"]:
    """The z with `P(|Z| > z) = 2⁻²⁴` to 1, in units of 2⁻²⁴."""
    exponent, digits = np.divmod(np.arange((_DIGITS << _KNOT_BITS) + 1), 2**_KNOT_BITS)
    tail = np.ldexp(1 + digits / 2**_KNOT_BITS, exponent - _DIGITS)
    return np.rint(-ndtri(tail / 2) * 2**_DIGITS).astype(np.int32)
