"""An alarm for any change in the mean or the variance of the innovations."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._backend import fast_path, jit, standard_promotion
from kfjax._core.arrays import AnyArray, Numbers, cast, is_concrete
from kfjax._core.padding import padding_for
from kfjax._core.placement import beside
from kfjax._diagnostics import alarms, thresholds, whole_record
from kfjax._diagnostics.alarms import Detection, DetectorState
from kfjax._diagnostics.change_score import advance, chances_of, limits_for, score
from kfjax._diagnostics.decorrelation import residuals_of
from kfjax._engine.bounded import scan_record
from kfjax._filters import kalman
from kfjax._filters.results import Filtered
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel

# Beyond this range, a mean and a variance have too few readings, or the simulation too many steps.
_FORGETTING = 0.5, 0.999


@alarms.stored
class Moments(NamedTuple):
    """Running moments of two kinds of residual, after the `shift` and `scale` of healthy data.

    Row 0 is for the normalised innovations, which are independent, and give the statistic. Row 1
    is for each sensor's innovation given all the others', where a fault of that sensor is largest.
    """

    mean: Float[Array, "2 output"]
    variance: Float[Array, "2 output"]
    shift: Float[Array, "2 output"]
    scale: Float[Array, "2 output"]
    seen: Bool[Array, " output"]


@beside("y")
def detect_changes(
    model: Model | NonlinearModel,
    y: Numbers,
    u: Numbers = None,
    *,
    false_alarm: Numbers = alarms.FALSE_ALARM,
    per: str = alarms.PER,
    healthy: Numbers = None,
    forgetting: float = alarms.FORGETTING,
    start: Detection | DetectorState | None = None,
) -> Detection:
    """Test at each step whether the innovations have changed in mean or variance, and name where.

    It needs no model of the faults, and takes a `Model` or a `NonlinearModel`. It sees an offset,
    added noise and a sensor that has frozen. A channel keeps its evidence through a gap.

    - `false_alarm`, `per`, `healthy`: as for `detect_faults`. Healthy data also set each channel's
      usual mean and variance.
    - `forgetting`: the weight λ on the past, from 0.5 to 0.999. The test remembers about
      `1 / (1 - λ)` readings, so a larger one finds smaller changes, later. It cannot be traced.
    - `start`: an earlier result, or its `.next`, to continue a stream. It keeps the settings above
      unless they are given again.
    """
    start = alarms.checked_start(start, Moments, "detect_changes")
    per = alarms.checked_per(alarms.setting(start, "per", per))
    forgetting, (low, high) = alarms.setting(start, "forgetting", forgetting), _FORGETTING
    if not is_concrete(forgetting) or np.ndim(forgetting) or not low <= forgetting <= high:
        raise ValueError(
            f"forgetting must be a fixed number from {low} to {high}, not {forgetting}."
        )
    filtered = kalman.filter(model, y, u, start=None if start is None else start.belief)
    m, dtype = filtered.innovation.shape[1], filtered.innovation.dtype
    asked = thresholds.checked_rate(alarms.setting(start, "false_alarm", false_alarm), dtype)
    forgetting, nu = float(forgetting), filtered.normalized_innovation
    chances = chances_of(forgetting, nu, start is not None) if per == "record" else None
    rate = whole_record.step_rate(asked, chances)
    track = functools.partial(_changes_pass, forgetting)
    zero = np.zeros((2, m), dtype)
    fresh = Moments._make([zero, zero + 1, zero, zero + 1, np.zeros(m, bool)])
    moments, reference = (fresh, None) if start is None else (start.memory, start.healthy)
    if moments.seen.shape != (m,):
        raise ValueError(f"start is for {len(moments.seen)} outputs, but the model has {m}.")
    if healthy is not None:
        run_filter = functools.partial(kalman.filter, model)
        records = thresholds.on_healthy(run_filter, healthy, m, u is not None)
        usual = _usual([track(record, fresh)[1] for record in records])
        moments, fresh = moments._replace(**usual), fresh._replace(**usual)
        reference = thresholds.reference_from([track(record, fresh)[0] for record in records], rate)
    elif start is not None and reference is not None and forgetting != start.forgetting:
        raise ValueError(
            f"The stream's threshold is from healthy data with forgetting={start.forgetting}. "
            "To change forgetting, give healthy again."
        )
    limits = functools.partial(limits_for, forgetting, np.arange(1, m + 1, dtype=dtype))
    settings = {"healthy": reference, "false_alarm": asked, "per": per, "forgetting": forgetting}
    return alarms.decide(track(filtered, moments)[0], limits, rate, None, **settings)


@standard_promotion
def _usual(residuals: list) -> dict[str, Numbers]:
    """The mean and standard deviation of healthy residuals, for the channels that have them."""
    xp, residuals = thresholds.namespace(residuals)
    values = xp.concatenate(residuals)
    seen = xp.isfinite(values)
    samples = xp.maximum(seen.sum(0), 1).astype(values.dtype)
    shift = xp.where(seen, values, 0).sum(0) / samples
    variance = (xp.where(seen, values - shift, 0) ** 2).sum(0) / samples
    return {"shift": shift, "scale": xp.sqrt(xp.where(variance > 0, variance, 1))}


def _changes_pass(
    forgetting: float, filtered: Filtered, moments: Moments
) -> tuple[alarms.DetectorPass, AnyArray]:
    """The pass over a filtered record, and its residuals."""
    residuals = residuals_of(filtered).swapaxes(0, 1)
    steps, dtype = len(residuals), residuals.dtype
    padding = padding_for(steps, residuals.size // steps + 3, dtype, residuals, moments)
    *numbers, seen = moments
    moments = Moments._make([*cast(numbers, dtype), seen])
    rows = (padding.rows(residuals),)
    moments, outputs = _track(moments, rows, padding.length, forgetting=forgetting)
    outputs = [*padding.trim(list(outputs)), np.full(steps, 1 - forgetting, dtype)]
    return alarms.pass_of(filtered, outputs, moments), residuals


@functools.partial(jit, static_argnames="forgetting")
@fast_path
def _track(
    moments: Moments, steps: tuple, length: Array | None, *, forgetting: float, fast: bool
) -> tuple:
    def step(old: Moments, residuals: Array) -> tuple[Moments, tuple]:
        seen = ~jnp.isnan(residuals[0])
        residuals = jnp.where(seen, residuals, 0)
        new = advance(old.mean, old.variance, (residuals - old.shift) / old.scale, forgetting)
        mean, variance = jnp.where(seen, new[0], old.mean), jnp.where(seen, new[1], old.variance)
        moments = old._replace(mean=mean, variance=variance, seen=old.seen | seen)
        scores = jnp.where(moments.seen, score(mean, variance, forgetting), 0)
        channels = moments.seen.sum()
        channel = jnp.where(channels > 0, jnp.argmax(scores[1]), -1)
        return moments, (scores[0].sum(), channels, channel)

    return scan_record(step, moments, (), steps, length=length, fast=fast)
