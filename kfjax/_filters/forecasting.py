"""Steps beyond the data."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._backend import fast_path
from kfjax._core import lost
from kfjax._core.arrays import Numbers, all_finite, cast, float_dtype, is_concrete, numpy_for
from kfjax._core.padding import padding_for
from kfjax._core.pytrees import structure
from kfjax._engine.bounded import scan_record
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.forms.linearized import Linearized
from kfjax._engine.method import Method
from kfjax._engine.problem import Record, System
from kfjax._engine.step import Prediction, Reading, Step, skipped
from kfjax._engine.updates import innovation_cov
from kfjax._filters import failure, kalman
from kfjax._filters.adaptive import with_learned
from kfjax._filters.call import AnyModel, Call, checked_belief
from kfjax._filters.driver import Outcome, Task, attempt, execute, has_failed
from kfjax._filters.pauses import resumed
from kfjax._filters.results import Filtered, Forecast, Gaussian, Status
from kfjax._filters.streams import OFF
from kfjax._linalg.factor import over_time
from kfjax._linalg.small import mm, plus, symmetric
from kfjax._models.base import axes_of
from kfjax._models.clock import copied_model
from kfjax._models.intake import checks
from kfjax._models.linear import forcing
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel, traced_for
from kfjax._models.records import checked_inputs, require_kind


def forecast(
    model: AnyModel, start: Gaussian | Filtered, steps: int, u: Numbers = None
) -> Forecast:
    """The state and the measurement over `steps` steps without data.

    `start` is the belief at the first of them, usually `filtered.next`; a `Filtered` stands for
    its `next`. `u`, and any field that varies in time, has one entry for each step. A
    filter's `fading` goes on, and what an adaptive one has learned applies to the model's Q and R.
    """
    require_kind(model, (Model, NonlinearModel))
    steps = checks.whole_number("steps", steps)
    dtype = float_dtype(model.x0, getattr(start, "mean", None), u)
    origin = start._origin() if isinstance(start, Filtered) else getattr(start, "_source", None)
    fading = kalman.settings(start, fading=OFF)["fading"]
    start = checked_belief("start", start, model, dtype)
    traced = traced_for(model, u, start.mean)
    traced, u = cast((traced, checked_inputs(traced, u, steps)), dtype)
    if start._stream is not None and "adapt" in start._stream.kept:
        traced = with_learned(
            traced, lost.overwritten(lost.is_lost(start), start._stream.kept["adapt"], 0)
        )
    n, m, _ = traced._sizes()
    padding_for(steps, (n + 1) * n + (m + 1) * m, dtype, traced, start, u)  # raises if too many
    y: Any = np.zeros((steps, m), dtype)
    call = Call(traced, y, u, resumed(start, model, u)[0], cast(fading, dtype))
    # A trace cannot tell whether the record has left a direction open. Regressors often do.
    cov = start.cov
    is_open = np.isinf(np.asarray(cov)).any() if is_concrete(cov) else "C" in traced._varying()
    result = _through(call, *origin) if is_open and origin and start._last is None else None
    result = execute(_Forecasting(call), Method(COVARIANCE)) if result is None else result
    return dataclasses.replace(result, model=copied_model(model, result.ok))


def _through(call: Call, past: Model, y: Array, u: Array | None) -> Forecast | None:
    """Filter the record again, with the steps to come as gaps. None if that gives no forecast.

    An infinite covariance hides which combinations of the states the record did fix.
    """
    model, known, steps = call.model, len(y), len(call.y)
    if not call.is_linear or (past._sizes(), past.G.shape[-1]) != (
        model._sizes(),
        model.G.shape[-1],
    ):
        return None
    xp, fields = numpy_for(call, past, y, u), {}
    for name, axes in axes_of(Model).items():
        old, new = getattr(past, name), getattr(model, name)
        if (old is None) != (new is None) and axes.may_vary:
            return None
        is_same = old is new or (is_concrete(old, new) and np.array_equal(old, new))
        if axes.may_vary and (not is_same or name in past._varying()):
            shape = old.shape[-len(axes.names) :]
            pieces = xp.broadcast_to(old, (known, *shape)), xp.broadcast_to(new, (steps, *shape))
            fields[name] = xp.concatenate(pieces)
    y = xp.concatenate([y, call.y * np.nan])
    u = None if u is None or call.u is None else xp.concatenate([u, call.u])
    run = kalman.filter(cast(past._with(**fields), y.dtype), y, u)
    x, P, S = (each[known:] for each in (run.pred_mean, run.pred_cov, run.innovation_cov))
    y = plus(over_time(mm, model.C, x[..., None]), forcing(model.D, call.u, model.y_offset))
    if is_concrete(is_fixed := all_finite(S)) and not is_fixed:
        return None
    status = jnp.where(is_fixed, run.status, Status.INVALID_MODEL).astype(jnp.int32)
    return Forecast(x, P, y[..., 0], S, run.ok & is_fixed, status)


@structure
class _Forecasting(Task[Forecast]):
    def width(self, n: int, m: int) -> int:
        return (n + 1) * n + (m + 1) * m

    def run(self, method: Method) -> tuple[Forecast, Outcome]:
        call, unknown = _without_unseen(self.call)
        system, _, record = call.problem()
        x, P, y, S = _coast(self.call.step(method.step), system, record)
        outcome = Outcome.of(self.call, all_finite(system.P0), all_finite(y, S, x, P))
        P = P if unknown is None else jnp.where(unknown[None] != 0, unknown[None], P)
        return Forecast(x[..., 0], P, y[..., 0], S, **outcome.fields), outcome

    def explain(self, method: Method) -> ValueError:
        failure.require_valid(self.call)
        unfaded = _Forecasting(self.call._replace(fading=None))
        if self.call.fading is not None and not has_failed(attempt(unfaded, method)[1]):
            return ValueError(
                f"The forecast overflows {self.call.y.dtype}, as it goes on with the filter's "
                "fading. Start from kf.Gaussian(belief.mean, belief.cov) to leave that out."
            )
        return failure.runaway(self.call.model, attempt(self, method)[0], self.call.u)


def _without_unseen(call: Call) -> tuple[Call, Array | None]:
    """Set aside the start's infinite covariances, if neither y nor a known state reads them."""
    if not call.is_linear or call.start is None or not any(call.model.diffuse):
        return call, None
    P, A, C = call.start.cov, call.model.A, call.model.C
    is_open = P.diagonal() == jnp.inf
    feeds, seen = (A != 0).reshape(-1, *P.shape).any(0), (C != 0).reshape(-1, len(P)).any(0)
    is_open &= ~(is_open & (seen | (feeds & ~is_open[:, None]).any(0))).any()
    aside = is_open[:, None] | is_open[None]
    start = eqx.tree_at(lambda start: start.cov, call.start, jnp.where(aside, 0, P))
    return call._replace(start=start), jnp.where(aside & jnp.isinf(P), P, 0)


@fast_path
def _coast(step: Step, system: System, record: Record, *, fast: bool) -> tuple[Array, ...]:
    """Time updates alone. `record.y` is what remains of a zero y: minus the known inputs' share."""

    def advance(belief: tuple, system: System, reading: Reading) -> tuple[tuple, tuple]:
        x, P = belief
        x = step.plant._constrained(x) if isinstance(step, Linearized) else x
        y, C, error = (
            step.sensor(x, P, reading.drive)
            if isinstance(step, Linearized)
            else (mm(system.C, x), system.C, None)
        )
        S = symmetric(innovation_cov(P, C, plus(system.R, error)))
        ahead = step.predict(system, skipped(step, Prediction(x, P)), reading)
        return (ahead.mean, symmetric(ahead.cov_state)), (x, P, y - reading.y, S)

    entries = system, Reading(jnp.zeros(record.y.shape, bool), record.y, record.drive)
    return scan_record(advance, (record.x0, system.P0), entries, length=system.length, fast=fast)[1]
