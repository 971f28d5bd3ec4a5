"""Continuing a record whose pieces have time stamps of their own.

The step after a piece's last stamp is only a guess. So `.next` keeps the estimate at that stamp,
and the next piece takes the step again, over the time that really passed.
"""

from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._backend import jit
from kfjax._core import lost
from kfjax._core.arrays import AnyArray, cast, finite, is_concrete, nan_unless, numpy_for
from kfjax._filters.results import Gaussian, LastStamp
from kfjax._linalg.small import epsilon, mm, mv, symmetric
from kfjax._models.clock import clock_of
from kfjax._models.model import Model

_ANYWAY = (
    " Or filter the pieces as one record. To take the belief as that at the first stamp, pass "
    "kf.Gaussian(belief.mean, belief.cov)."
)
_BY_PLANT = (
    "This model cannot take a step of another length. Use a plant with constant dynamics and no N, "
    "and change it before it is discretized." + _ANYWAY
)


def has_stamps(model: object) -> bool:
    """Was the model made from time stamps?"""
    return getattr(model, "_stamped", False) or clock_of(model).stamps is not None


def stamped(
    ahead: Gaussian,
    model: object,
    *rows: Array | None,
    fading: Array | None = None,
    scales: Array | None = None,
) -> Gaussian:
    """A result's `.next`, with the last stamp if the model has any.

    `rows` are the record's means, covariances and inputs. With None for them, a pause is refused.
    `scales` are an adaptive filter's.
    """
    if not has_stamps(model):
        return ahead
    clock = clock_of(model)
    is_known = clock.stamps is not None
    time = (_parts(clock.stamps[-1]), clock.steps[-1]) if is_known else (np.zeros(3), 0.0)
    mean, cov, u = (None if a is None else numpy_for(a).asarray(a)[-1] for a in rows)
    growth = 1.0 if fading is None else fading
    noise = 1.0 if scales is None else numpy_for(scales).asarray(scales)[-1, 0]
    fields: tuple = is_known, *time, mean, cov, u, growth, noise, ahead.mean, ahead.cov
    last = cast(LastStamp(*fields), ahead.mean.dtype)
    return ahead._with(_last=last)


def resumed(start: Gaussian, model: object, u: Array | None) -> tuple[Gaussian, Model | None]:
    """The belief at the model's first stamp, and the step that led there if it was taken again."""
    if (last := start._last) is None:
        return start, None
    start, clock = start._with(_last=None), clock_of(model)
    if not has_stamps(model):
        return start, None
    if clock.stamps is None or (is_concrete(last.is_known) and not last.is_known):
        raise ValueError(
            "The time since the last piece is unknown: a model loses its stamps as an argument of "
            "jit or vmap, or in tree.map. Build it from times= inside the function." + _ANYWAY
        )
    first = _parts(clock.stamps[0])
    xp = numpy_for(first, last.stamp, last.step)
    wide = float if xp is np else last.stamp.dtype
    apart = xp.asarray(first, wide) - xp.asarray(last.stamp, wide)
    pause, step = apart[0] + apart[1] + apart[2], xp.asarray(last.step, wide)
    is_as_guessed = abs(pause - step) <= 8 * epsilon(last.step) * step
    if xp is np and is_as_guessed:
        return start, None
    if xp is np and pause < 0:
        raise ValueError(
            f"The first stamp is {-pause:g} before the last one of start. Give the pieces in "
            "order, with stamps on one clock." + _ANYWAY
        )
    if clock.over is not None and last.mean is not None:
        pause = pause if xp is np else nan_unless(last.is_known > 0, pause)
        bridge = cast(clock.over(pause), start.mean.dtype)
        return _bridged(start, last, bridge, None if u is None else u[0]), bridge
    if xp is np:
        raise ValueError(
            f"The first stamp is {pause:g} after the last one of start, which looked {step:g} "
            "ahead. " + _BY_PLANT
        )
    mean = nan_unless(is_as_guessed & (last.is_known > 0), start.mean)
    return start._with(mean=mean), None


@jit
def _bridged(start: Gaussian, last: Any, step: Model, u: Array | None) -> Gaussian:
    """The prediction over another step. Any edit of the old one is carried on."""
    is_lost = lost.is_lost(start)
    start, last = lost.overwritten(is_lost, (start, last), 0)
    inputs = None if u is None else finite(jnp.stack([u if last.u is None else last.u, u]))
    x = mv(step.A, last.mean) + (start.mean - last.next_mean)
    if (drive := step._drive(inputs)) is not None:
        x += drive.reshape(-1, len(x))[0]
    P = symmetric(last.fading**2 * mm(step.A, last.cov, step.A.T)) + last.noise * step._noise()[0]
    P = jnp.where(jnp.isinf(start.cov), start.cov, P + (start.cov - last.next_cov))
    x, P = lost.overwritten(is_lost, (x, P), np.nan)
    return Gaussian._of(x, P, jnp.zeros_like(P), start._counters)._with(_stream=start._stream)


def _parts(stamp: Any) -> Float[AnyArray, "3"]:
    """A stamp as a sum of three numbers that float32 holds, which together lose no digit."""
    if not is_concrete(stamp):
        high = stamp.astype(np.float32).astype(stamp.dtype)
        return jnp.stack([high, stamp - high, 0 * high])
    if isinstance(stamp, np.datetime64 | np.timedelta64):
        stamp = stamp - np.datetime64(0, "s") if isinstance(stamp, np.datetime64) else stamp
        seconds, fraction = divmod(stamp, np.timedelta64(1, "s"))
        stamp = int(seconds) + Fraction(fraction / np.timedelta64(1, "s"))
    rest, parts = Fraction(stamp), []
    for _ in range(3):
        parts.append(float(np.float32(float(rest))))
        rest -= Fraction(parts[-1])
    return np.array(parts)
