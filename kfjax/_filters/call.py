"""The checked arguments of a call to a filter, and the step and the problem that they make."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._backend import kernel, once
from kfjax._core import lost
from kfjax._core.arrays import (
    Numbers,
    all_finite,
    as_array,
    cast,
    finite,
    is_concrete,
    nan_unless,
    shape_error,
    to_device,
    where,
)
from kfjax._core.padding import Padding
from kfjax._engine import rounding
from kfjax._engine.diffuse.initial import diffuse_start
from kfjax._engine.forms.gate import Gated
from kfjax._engine.forms.history import COUNTERS
from kfjax._engine.forms.linearized import Linearized
from kfjax._engine.problem import Problem, Record, System, Usage, noise_scale_of
from kfjax._engine.rounding import Rounding
from kfjax._engine.step import LinearStep, Step
from kfjax._filters.adaptive import Adaptive
from kfjax._filters.gate import Gate, checked_gate
from kfjax._filters.given_gain import checked_gain
from kfjax._filters.pauses import resumed
from kfjax._filters.results import Filtered, Gaussian
from kfjax._filters.streams import Stream
from kfjax._linalg.factor import is_covariance, is_factor
from kfjax._linalg.scan import at_step
from kfjax._linalg.small import symmetric
from kfjax._models.intake import checks
from kfjax._models.linear import forcing
from kfjax._models.model import HeldInput, Model
from kfjax._models.nonlinear import NonlinearModel, traced_for
from kfjax._models.records import checked_record, net_measurements, require_kind

AnyModel = Model | NonlinearModel

_MEANS = ("B", "B_ramp", "D", "x_offset", "y_offset", "x0")

# An offset inside h shows as the least of this many readings, whatever outliers are among them.
_SAMPLE = 32


class Call(NamedTuple):
    """Checked arguments, in one dtype."""

    model: Any
    y: Float[Array, "time output"]
    u: Float[Array, "time input"] | None
    start: Gaussian | None = None
    fading: Float[Array, ""] | None = None
    length: Int[Array, ""] | None = None
    gate: Gate | None = None
    intervals: Float[Array, " time"] | None = None  # from each stamp to the next, if continuous
    observed: Bool[Array, "time output"] | None = None  # if not just where y is no NaN
    has_valid_model: np.bool_ | None = None  # these are set if that was seen before compiling
    has_valid_data: np.bool_ | None = None
    has_noisy_sensors: np.bool_ | None = None
    gain: Float[Array, "*time state output"] | None = None
    adapt: Adaptive | None = None

    @property
    def is_linear(self) -> bool:
        return not isinstance(self.model, NonlinearModel)

    @property
    def sees_data(self) -> bool:
        """Do the gains depend on the measured values?"""
        return self.gate is not None or self.adapt is not None or not self.is_linear

    @property
    def kept(self) -> dict[str, PyTree]:
        """What the steps of an earlier piece have left for this one."""
        return {} if self.start is None or self.start._stream is None else self.start._stream.kept

    def padded(self, padding: Padding) -> "Call":
        """The same call on a padded record."""
        y, u, dt = padding.rows(self.y, np.nan), padding.rows(self.u), padding.rows(self.intervals)
        model, K = padding.model(self.model), self.gain
        K = padding.rows(K) if K is not None and K.ndim == 3 else K
        return self._replace(model=model, y=y, u=u, intervals=dt, length=padding.length, gain=K)

    def data_are_valid(self) -> Bool[Array, ""]:
        """Are u and y valid? A CPU tests y several times as fast in one row."""
        return all_finite(self.u) & ~jnp.isinf(self.y.ravel()).any()

    def cleaned(self) -> "Call":
        """The same call with a gap for each infinite reading, and no other value that is bad."""
        u, start = jax.tree.map(finite, self.u), self.start
        start = None if start is None else lost.harmless(start, self.model.x0)
        observed = self.observed
        if observed is None:  # in one row, as in `data_are_valid`
            observed = once(jnp.isfinite(self.y.ravel())).reshape(self.y.shape)
        return self._replace(u=u, observed=observed, start=start)

    @property
    def is_read(self) -> Bool[Array, "time output"]:
        return ~jnp.isnan(self.y) if self.observed is None else self.observed

    def problem(self, P0: Float[Array, "state state"] | None = None) -> Problem:
        """What a pass takes, with any `P0` for the model's. Invalid values make its start NaN."""
        model, y, u, start = self.model, self.y, self.u, self.start
        A, C = (model.A, model.C) if self.is_linear else (None, None)  # or the step finds its own
        W, N = model._noise()
        # What moves only the means is checked with the record, so a batch can share the rest.
        means = {name: getattr(model, name, None) for name in _MEANS}
        rest = model._with(**dict.fromkeys((*means, "f", "h")))
        valid, noise_scale = kernel(
            _check_values, *lax.stop_gradient((rest, A, W)), self.has_valid_model
        )
        unknown = factor = None
        if P0 is not None:
            x0 = model.x0
        elif start is None:
            x0, P0 = model.x0, model._start_cov()
            if any(model.diffuse):
                P0, unknown = diffuse_start(model, P0, noise_scale)
        else:
            x0, P0, valid = start.mean, symmetric(start.cov), valid & is_covariance(start.cov)
            factor = lax.stop_gradient(
                where(valid & is_factor(start._factor, P0), start._factor, 0)
            )
            if start._held is not None and u is not None:
                x0 += start._held.correction(u[0])
        if self.fading is not None:
            valid &= self.fading >= 1
        if self.gate is not None:
            valid &= (self.gate.false_alarm > 0) & (self.gate.false_alarm < 1)
        if self.adapt is not None:
            valid &= (self.adapt.forgetting > 0) & (self.adapt.forgetting <= 1)
        if self.gain is not None:
            valid &= all_finite(self.gain)
        system = System(A, C, W, symmetric(model.R), N, nan_unless(valid, P0), noise_scale, unknown)  # type: ignore[arg-type]
        system = system._replace(fading=self.fading, start_factor=factor, length=self.length)
        system = system._replace(usage=Usage(y.dtype))
        net = y[..., None] if C is None else net_measurements(model, y, u)
        record = Record(nan_unless(all_finite(means, u), x0[:, None]), net, model._drive(u))
        return Problem(system, self.is_read[..., None], record)

    def step(self, form: Step) -> Step:
        """A form of the step, behind the gate and within the linearisation if there are any."""
        if self.gate is not None:
            if not isinstance(form, LinearStep):
                raise ValueError(f"A gate needs a LinearStep, which {type(form).__name__} is not.")
            counters = jnp.zeros(COUNTERS, self.y.dtype)
            counters = counters if self.start is None else self.start._counters
            gate = self.gate
            form = Gated(
                form, gate.false_alarm, counters, gate.groups, gate.recover, self.is_linear
            )
        return form if self.is_linear else Linearized.around(form, self.model)

    def rounding(self, system: System, x: Array, size: Array, P: Array, **how: bool) -> Rounding:
        """The round-off check, for a run that ended at the column x with covariance P."""
        if not self.is_linear:
            drive = at_step(self.model._drive(self.u), len(self.y) - 1)
            system = Linearized.around(None, self.model).at_end(system, x, P, drive)  # type: ignore[arg-type]
        steps: Array | int = len(self.y) if self.length is None else self.length
        steps = steps if self.start is None else jnp.maximum(steps, rounding.CONTINUED)
        rounded = rounding.check(system, size[:, 0], P, steps, **how)
        offset = self.offset()
        return rounded if offset is None else rounding.with_outputs(rounded, system, offset, P)

    def held_input(self) -> HeldInput | None:
        """What the last prediction assumed of the next input, under a linear hold."""
        return self.model._held_input(self.u) if self.is_linear else None

    def offset(self) -> Float[Array, " output"] | None:
        """How large a part of each reading is that the states do not show."""
        if self.is_linear:
            known = forcing(self.model.D, self.u, self.model.y_offset)
            return None if known is None else abs(known).reshape(-1, self.y.shape[1]).max(0)
        least = where(jnp.isnan(first := self.y[:_SAMPLE]), jnp.inf, abs(first)).min(0)
        return where(least < jnp.inf, least, 0)


def _check_values(
    model: AnyModel, A: Array | None, W: Array, is_valid: Array | None
) -> tuple[Bool[Array, ""], Float[Array, " state"]]:
    """Many small operations with no derivative, which compile sooner as one kernel."""
    is_valid = model._valid() if is_valid is None else is_valid
    return is_valid, noise_scale_of(jnp.zeros(W.shape[-2:], W.dtype) if A is None else A, W)


def checked_call(
    model: AnyModel,
    y: Numbers,
    u: Numbers,
    *,
    robust: Gate | None = None,
    start: Gaussian | Filtered | None = None,
    fading: Numbers = 1.0,
    gain: Numbers = None,
    adapt: Adaptive | None = None,
) -> Call:
    """The call for a record."""
    require_kind(model, (Model, NonlinearModel))
    traced, y, u = checked_record(traced_for(model, u, y), y, u, start)
    if start is not None:
        start, _ = resumed(checked_belief("start", start, model, y.dtype), model, u)
        if start._stream is not None:  # its settings are the caller's to read
            start = start._with(_stream=Stream({}, start._stream.kept))
    gate = checked_gate(robust, y.shape[1], y.dtype)
    call = Call(traced, y, u, start, _checked_fading(fading, y.dtype), gate=gate)
    if adapt is not None:
        if not isinstance(adapt, Adaptive):
            raise ValueError(f"adapt must be as in adapt=kf.Adaptive(), or None, not {adapt!r}.")
        call = call._replace(adapt=cast(adapt, y.dtype))
    if gain is not None:
        K = checked_gain(gain, len(model.x0), y.shape[1], len(y))
        call = call._replace(gain=to_device(K, y.dtype))
    return call


def _checked_fading(fading: Numbers, dtype: np.dtype) -> Array | None:
    value = as_array("fading", fading)
    if value.ndim:
        raise shape_error("fading", value.shape, "a scalar")
    if is_concrete(value) and not 1 <= float(value) < np.inf:
        raise ValueError(f"fading must be finite and at least 1, not {fading}.")
    return None if is_concrete(value) and float(value) == 1 else to_device(value, dtype)


def checked_lag(lag: Any) -> Int[Array, ""] | np.int32 | None:
    """A smoother's lag, or None."""
    if lag is None:
        return None
    is_whole = isinstance(lag, int | np.integer) or getattr(lag, "shape", None) == ()
    is_whole = is_whole and jnp.issubdtype(jnp.result_type(lag), jnp.integer)
    if not is_whole or (is_concrete(lag) and lag < 0):
        raise ValueError(f"lag must be a whole number of steps, zero or more, not {lag!r}.")
    return np.int32(min(int(lag), 2**30)) if is_concrete(lag) else lag


def checked_belief(name: str, belief: object, model: AnyModel, dtype: np.dtype) -> Gaussian:
    """A plain `Gaussian` whose shapes fit the model. Its values are looked at only on failure."""
    belief = belief.next if isinstance(belief, Filtered) else belief
    if not isinstance(belief, Gaussian):
        hint = " Pass the result of filter, or its .next." if hasattr(belief, "mean") else ""
        raise ValueError(f"{name} must be a Gaussian, not a {type(belief).__name__}.{hint}")
    n = model.x0.shape[-1]
    if belief.mean.shape != (n,):
        checks.vector(f"{name}.mean", belief.mean, n)
        raise shape_error(f"{name}.mean", belief.mean.shape, f"({n},)")
    if belief.cov.shape != (n, n):
        raise shape_error(f"{name}.cov", belief.cov.shape, f"({n}, {n})")
    if type(belief) is not Gaussian:
        kept = belief._factor, belief._counters, None, belief._tangents
        belief = Gaussian._of(belief.mean, belief.cov, *kept)._with(_stream=belief._stream)
    return belief if belief.mean.dtype == belief.cov.dtype == dtype else cast(belief, dtype)
