"""An alarm for faults that have a model."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._backend import for_records, jit
from kfjax._core.arrays import Numbers, cast, finite, is_concrete, shape_error
from kfjax._core.chi_square import chi_square_quantile
from kfjax._core.padding import padding_for
from kfjax._core.placement import beside
from kfjax._diagnostics import alarms, fault_free, thresholds, whole_record
from kfjax._diagnostics.alarms import Detection, DetectorState
from kfjax._diagnostics.fault_free import HealthyError, HealthyPlant
from kfjax._diagnostics.observability import distinguishable
from kfjax._filters import kalman
from kfjax._filters.pauses import has_stamps, resumed
from kfjax._filters.results import Filtered, Gaussian
from kfjax._linalg.blocks import block_diagonal, pad_rows
from kfjax._linalg.small import eye, mv, symmetric
from kfjax._models.faults import Faults, augment, checked_fault_record, timed_as
from kfjax._models.intake.labels import last_labels
from kfjax._models.model import Model
from kfjax._studies.pairing import at_rest


@beside("y")
def detect_faults(
    model: Model,
    faults: Faults,
    y: Numbers,
    u: Numbers = None,
    *,
    false_alarm: Numbers = alarms.FALSE_ALARM,
    per: str = alarms.PER,
    healthy: Numbers = None,
    start: Detection | DetectorState | None = None,
) -> Detection:
    """Test at each step whether the estimate of the faults is too large for a healthy plant.

    The estimate f is the optimal filter's, started from `f0 = 0`. If the plant follows `model`
    with no fault, f has mean zero and a covariance Σ, smaller than `fault_cov`, that is computed
    exactly for each step and pattern of gaps. So the statistic `f' Σ⁻¹ f` is chi-square.

    - `false_alarm`, `per`: the chance of an alarm on a healthy plant, at any one `"step"`, or
      anywhere in a `"record"` with this length and these gaps.
    - `healthy`: data known to be free of faults, as y, `(y, u)` or a list of these. They set the
      threshold, so that the rate holds for an imperfect model too. Fewer steps than five over the
      rate a step give a warning.
    - `start`: an earlier result, or its `.next`, to continue a stream. It keeps the settings above
      unless they are given again.

    A fault that the sensors cannot tell from the state, or from another fault, gives a warning
    and a False in `distinguishable`. Its false-alarm rate still holds, but it may go unnoticed.
    Faults that can never raise an alarm, as with Q and P0 both zero, give a warning too.
    """
    start = alarms.checked_start(start, HealthyError, "detect_faults")
    per = alarms.checked_per(alarms.setting(start, "per", per))
    run, chances, padded = _faults_pass(model, faults, y, u, start, per)
    asked = alarms.setting(start, "false_alarm", false_alarm)
    asked = thresholds.checked_rate(asked, run.statistic.dtype)
    rate = whole_record.step_rate(asked, chances)
    reference = None if start is None else start.healthy
    if healthy is not None:
        on_record = functools.partial(_faults_pass, model, faults)
        passes = thresholds.on_healthy(on_record, healthy, model.R.shape[-1], u is not None)
        reference = thresholds.reference_from([each for each, *_ in passes], rate)
    apart = distinguishable(*padded)
    degrees = np.arange(1, len(apart) + 1, dtype=rate.dtype)
    limits = functools.partial(chi_square_quantile, dof=degrees, upper=True)
    result = alarms.decide(
        run, limits, rate, apart, healthy=reference, false_alarm=asked, per=per, forgetting=None
    )
    if is_concrete(apart) and (lost := np.flatnonzero(~np.asarray(apart)).tolist()):
        warnings.warn(
            f"The faults with index {lost} cannot be told apart from the state, or from each "
            "other: the model with its faults is not observable. They may go unnoticed or be "
            "blamed on the wrong channel. Add a sensor, or model fewer faults.",
            stacklevel=3,
        )
    if start is None and is_concrete(run) and not np.asarray(run.degrees).any():
        warnings.warn(
            "Nothing was tested, so no alarm could be raised: the data never move the estimate of "
            "any fault. Give the faults a Q or a P0 above zero, and check that they reach a "
            "sensor that has readings.",
            stacklevel=3,
        )
    return result


def _faults_pass(
    model: Model,
    faults: Faults,
    y: Numbers,
    u: Numbers,
    start: DetectorState | None = None,
    per: str = "step",
) -> tuple[alarms.DetectorPass, Array | None, tuple]:
    """The pass over a record, its chances to alarm, and the padded model, faults and length."""
    belief, error = (None, None) if start is None else (start.belief, start.memory)
    labels = last_labels(y, belief)
    given, (model, faults, y, u) = model, checked_fault_record(model, faults, y, u, belief)
    n, p, error = len(model.x0), len(faults.f0), cast(error, y.dtype)
    if error is not None and (sizes := (len(error.P0), len(error.cov) - len(error.P0))) != (n, p):
        raise shape_error("start, in states and faults,", sizes, f"{(n, p)}")
    padding = padding_for(len(y), (n + p + 1) * y.shape[1], y.dtype, model, faults, y, u, start)
    unpadded = faults.replace(f0=np.zeros(p, y.dtype))
    model, faults = padding.model(model), unpadded._padded(padding)
    whole = augment(model, faults)
    varying = whole._varying()
    trimmed = whole._with(**dict(zip(varying, padding.trim(list(varying.values())), strict=True)))
    trimmed = timed_as(given, unpadded, trimmed)
    belief, bridge = (None, None) if belief is None else resumed(belief, trimmed, u)
    error = error if bridge is None else fault_free.bridged(error, bridge.A, bridge._noise()[0])
    filtered = kalman.filter(trimmed, y, u, start=belief)

    # Traced records may be a batch, which can share only gains that are found apart from the data.
    gains = jax.tree.map(padding.rows, _gains_of(filtered)) if is_concrete(y) else None
    setup = _Setup(model, whole, belief if gains is None else None, gains, error, padding.length)
    xp, (y, mean) = thresholds.namespace((y, filtered.mean))
    observed, f = padding.rows(xp.isfinite(y)), padding.rows(mean[:, n:])
    test = functools.partial(_test, per=per)
    outputs, error, chances = (test if gains else functools.partial(for_records, test))(
        setup, observed, f
    )
    error = error if has_stamps(given) else error._replace(last=None)
    run = alarms.pass_of(filtered, padding.trim(list(outputs)), error)
    run = run._replace(belief=filtered.next._after(labels))
    return run, chances, (model, faults, padding.length)


class _Setup(NamedTuple):
    """All that a test needs besides the record."""

    model: Model
    whole: Model  # with the faults
    belief: Gaussian | None
    gains: tuple[Array, Array] | None  # as `_gains_of` gives them, if they are known
    error: HealthyError | None
    length: Array | None


def _gains_of(filtered: Filtered) -> tuple[Array, Array]:
    """The gain and the variances at each step."""
    _, (gain, cov) = thresholds.namespace((filtered.gain, filtered.cov))
    return gain, cov.diagonal(0, 1, 2)


@functools.partial(jit, static_argnames="per")
def _test(
    setup: _Setup, observed: Bool[Array, "time output"], f: Float[Array, "time fault"], *, per: str
) -> tuple[tuple, HealthyError, Array | None]:
    """Test the estimates f of the faults. Only the last few products depend on them."""
    model, whole, belief, gains, error, length = setup
    if gains is None:
        zeros = jnp.where(observed, 0, jnp.nan).astype(f.dtype)
        gains = _gains_of(kalman.filter(at_rest(whole), zeros, start=belief))
    (n, size), (W, N) = (len(model.x0), len(whole.x0)), model._noise()
    if error is None:
        identity = eye(size, W)
        error = HealthyError(0 * identity, identity * (jnp.arange(size) < n), model._start_cov())
    W = block_diagonal(W, jnp.zeros((size - n, size - n), W.dtype))
    acts = _has_entries(whole.A[..., :n, n:]) | _has_entries(whole.C[..., n:])
    plant = HealthyPlant(whole.A, whole.C, W, symmetric(model.R), pad_rows(N, size - n), acts)
    steps = observed[..., None], finite(gains[0]), gains[1][:, n:]
    error, (Z, matches, degrees, traces) = fault_free.tests_of(plant, error, steps, length)
    renewal = jnp.clip(traces[:, 0] / jnp.maximum(degrees, 1), 0, 1)
    chances = (
        whole_record.chi_square_chances(degrees, traces, size - n) if per == "record" else None
    )

    statistic = jnp.sum(jax.vmap(mv)(Z, finite(f)) ** 2, axis=1)
    statistic = jnp.where(jnp.isfinite(f).all(1), statistic, jnp.nan)
    evidence = jnp.where(jnp.any(matches != 0, axis=2), abs(jax.vmap(mv)(matches, f)), -1)
    channel = jnp.where(evidence.max(1) >= 0, evidence.argmax(1), -1)
    return (statistic, degrees, channel, renewal), error, chances


def _has_entries(matrix: Float[Array, "*time rows columns"]) -> Bool[Array, " columns"]:
    return jnp.any(matrix.reshape(-1, matrix.shape[-1]) != 0, axis=0)
