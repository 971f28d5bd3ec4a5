"""One step at a time. Both halves work on a factor of the covariance, which the belief keeps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._backend import jit, kernel
from kfjax._core import lost
from kfjax._core.arrays import (
    Numbers,
    advising,
    all_finite,
    as_array,
    cast,
    finite,
    float_dtype,
    is_concrete,
    nan_unless,
    to_device,
    where,
)
from kfjax._core.padding import is_eager
from kfjax._core.pytrees import from_fields
from kfjax._engine import rounding
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.passes.single import Belief, HalfStep, Onward, Tangents, half_step
from kfjax._engine.problem import System
from kfjax._engine.rounding import Rounding
from kfjax._engine.step import Reading, Step
from kfjax._engine.updates import predict_cov
from kfjax._filters import failure
from kfjax._filters.call import AnyModel, Call, checked_belief
from kfjax._filters.driver import Outcome, Result, has_failed
from kfjax._filters.gate import Gate, checked_gate
from kfjax._filters.given_gain import GivenGain, checked_gain
from kfjax._filters.results import Gaussian
from kfjax._filters.stepwise import live, sensors
from kfjax._filters.streams import OFF, continued, settled
from kfjax._linalg.blocks import block
from kfjax._linalg.factor import is_factor
from kfjax._linalg.scan import at_step
from kfjax._linalg.small import diagonal
from kfjax._models.base import require_constant
from kfjax._models.continuous import ContinuousModel, discretized
from kfjax._models.intake import blanks, checks
from kfjax._models.intake.times import checked_step
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel
from kfjax._models.parts.motion import with_step
from kfjax._models.records import require_kind

_KINDS = Model, NonlinearModel
_UNREAD = object()  # a y of gaps, for any number of outputs


class _Updated(Gaussian):
    """A belief with more to carry: a gate's decision, or a measurement that `predict` needs."""

    _reported_leaf: Float[Array, "output+1 output+1"]
    outlier: Bool[Array, " output"] | None
    _update: Call | None

    def _title(self) -> str:
        return "Gaussian"


def update(
    model: AnyModel | ContinuousModel,
    belief: Gaussian,
    y: Numbers,
    u: Numbers = None,
    *,
    robust: Gate | None = OFF,
) -> Gaussian:
    """Take one measurement y, of shape `(m,)`, into a belief. NaN means not measured.

    The result also has the `innovation`, its covariance `innovation_cov` and its
    `log_likelihood`, and with `robust=` the channels that were refused, as `outlier`.

    `update` then `predict`, in turn, is `filter`. For a model that varies in time pass
    `model.at(k)`. A `ContinuousModel` needs `sampled=True`. Hand the result on as it is: it holds a
    factor of its covariance, the gate's memory, and with N what y revealed of the process noise.
    One from `filter` keeps its gate, fading, gain, `adapt` and step, as it does for `start=`.
    """
    if isinstance(model, ContinuousModel):
        model = _sensors_of(model)
    elif (robust is OFF or robust is None) and (
        result := live.update(model, belief, y, u)
    ) is not None:
        return result
    call = _checked(model, belief, as_array("y", y), u, robust)
    if vars(belief).get("_update") is not None:
        raise ValueError(
            "belief has just been updated by a model with N, or in a stream with a gain, adapt or "
            "step of its own, which ties that reading to the prediction. Give all channels of a "
            "step to one update, and then call predict."
        )
    label = None if call.gate is None else sensors.label_of(model, isinstance(belief, _Updated))
    result, report, extra = _vetted(_update, call, label)
    if extra:
        return from_fields(_Updated, vars(result) | extra | {"_reported_leaf": report})
    # The result is the kind of pytree that came in, so that a scan can carry it.
    object.__setattr__(result, "_report", report)
    return result


def predict(
    model: AnyModel | ContinuousModel, belief: Gaussian, u: Numbers = None, *, dt: Numbers = None
) -> Gaussian:
    """Carry a belief one step on: `A x + B u + x_offset` and `A P A' + G Q G'`, or through f.

    `dt` is the step's length, zero or more, for a `ContinuousModel`, a model from `from_ode` or a
    motion model. u is held over it. A new `dt` compiles nothing.

    The model may differ from the last update's. N is that of the sensor which was read.
    """
    if dt is not None:
        model = _over(model, checked_step(dt, may_be_zero=True))
    elif isinstance(model, ContinuousModel):
        raise ValueError("A ContinuousModel needs dt=, the time to predict over.")
    elif (result := live.predict(model, belief, u)) is not None:
        return result
    call, earlier = _checked(model, belief, None, u, None), vars(belief).get("_update")
    if earlier is None and _has_own_step(call):
        earlier = _checked(model, belief, _UNREAD, u, None)
    return _vetted(_predict, call, earlier and _with_dynamics(earlier, call.model))


def _with_dynamics(earlier: Call, model: AnyModel) -> Call:
    """An update whose model, if it has N, is given the A, G and Q of the next prediction.

    N belongs to the sensor that was read, so the prediction's own counts if it has that sensor.
    """
    earlier = cast(earlier, model.x0.dtype)
    sensor, N = earlier.model, earlier.model.N
    if N is None:
        return earlier
    if not isinstance(model, Model) or len(model.Q) != len(N):
        raise ValueError(
            f"belief has just been updated by a model whose N ties that reading to {len(N)} "
            "process noises. predict needs a linear model with as many, in G and Q."
        )
    if model.N is not None and model.N.shape == N.shape:
        xp = np if is_concrete((model, sensor)) else jnp
        is_same = (xp.array_equal(*(vars(each)[k] for each in (model, sensor))) for k in "CR")
        N = xp.where(xp.logical_and(*is_same), model.N, N)
    return earlier._replace(model=sensor._with(A=model.A, G=model.G, Q=model.Q, N=N))


def _over(model: AnyModel | ContinuousModel, dt: Numbers) -> AnyModel:
    """The discrete model for a step of this length."""
    require_kind(model, (*_KINDS, ContinuousModel))
    step = _as(dt, model.x0.dtype)
    if isinstance(model, NonlinearModel) and model.substeps:
        return model._with(dt=step)
    if isinstance(model, ContinuousModel):
        require_constant(model, "predict")
        plant = model._with(sampled=True, N=None, P0=None, stationary=False)  # allows a dt of zero
        return discretized(plant, step, "exact")
    if isinstance(model, Model) and (moved := with_step(model, step)) is not None:
        return cast(moved, model.x0.dtype)
    raise ValueError(
        "dt= needs a model that knows its continuous form: a ContinuousModel, one from "
        "NonlinearModel.from_ode, or models.constant_velocity or constant_acceleration alone, "
        "with its own A and G, and no B, x_offset or N."
    )


def _sensors_of(plant: ContinuousModel) -> Model:
    if not plant.sampled or plant.N is not None:
        raise ValueError(
            "update needs the variance of one reading. Give the ContinuousModel sampled=True and "
            "no N, or call its discretize method first."
        )
    return from_fields(Model, {k: v for k, v in vars(plant).items() if k != "sampled"})


def _checked(model: Any, belief: Gaussian, y: Numbers, u: Numbers, robust: Gate | None) -> Call:
    """The call for one step, with no y for a prediction."""
    require_kind(model, _KINDS)
    require_constant(model, "predict" if y is None else "update")
    dtype = float_dtype(model.x0, getattr(belief, "mean", None), y, u)
    belief = checked_belief("belief", belief, model, dtype)
    if isinstance(model, NonlinearModel):
        u = None if u is None else checks.vector("u", u, "inputs")[None]
        model = cast(model._traced(u, dtype, "f" if y is None else "h"), dtype)
    else:
        needed = model.B if y is None or y is _UNREAD else model.D
        u = _one_input(model._sizes()[2], u, needed is not None or belief._held is not None)
        model = model if model.x0.dtype == dtype else cast(model, dtype)
    kept, m = _options(belief), model.R.shape[-1]
    call = Call(model, None, _as(u, dtype), belief, kept.get("fading"), adapt=kept.get("adapt"))  # type: ignore[arg-type]
    if y is None:
        return call
    y = np.full(m, np.nan) if y is _UNREAD else checks.vector("y", y, m)
    if (K := kept.get("gain")) is not None:
        with advising("It is the stream's. kf.Gaussian(belief.mean, belief.cov) leaves that."):
            K = checked_gain(K, len(model.x0), m, None)
    gate = checked_gate(settled(kept, robust=robust)["robust"], m, dtype)
    return call._replace(y=_as(y, dtype), gate=gate, gain=K)


def _options(belief: Gaussian | None) -> dict[str, PyTree]:
    """The settings of the stream that a belief is part of."""
    return {} if belief is None or belief._stream is None else belief._stream.options


def _has_own_step(call: Call) -> bool:
    """Is the stream's step one whose prediction depends on how the update went?"""
    kept = _options(call.start)
    return "gain" in kept or "adapt" in kept or not kept.get("method", SQRT).is_optimal


def _step(call: Call) -> Step:
    """The step that `filter` would take."""
    form = _options(call.start).get("method", SQRT)
    form = SQRT if form.is_optimal else continued(form, call.kept)
    step = call.step(form if call.gain is None else GivenGain(call.gain))
    return call.adapt._around(step, call.model, call.kept.get("adapt")) if call.adapt else step


def _one_input(width: int, u: Numbers, needed: bool) -> Numbers:
    """u, which may be left out where it has no effect."""
    if u is None and needed:
        raise ValueError(f"The model has inputs, so u is needed, with shape ({width},).")
    if u is not None and not width:
        raise ValueError("u was given, but the model has neither B nor D to take it.")
    return None if u is None else checks.vector("u", u, width)


def _as(array: Numbers, dtype: np.dtype) -> Numbers:
    """The array in this dtype. One on the host stays there, as the call moves it sooner."""
    if array is None or isinstance(array, np.ndarray):
        return array if array is None else array.astype(dtype)
    return to_device(array, dtype)


def _vetted(run: Callable[..., tuple[Result, Outcome]], call: Call, *rest: PyTree) -> Result:
    """A half step's result. A failure raises or warns, and under a trace makes the mean NaN."""
    if not is_eager(call, rest):
        system = None
        if call.is_linear and is_concrete(call.model):  # or each turn of a loop would check it
            with jax.ensure_compile_time_eval():
                system = _checked_system(call.model, call.y is None)
        return run(call, system, *rest, is_traced=True)[0]
    result, outcome = run(call, None, *rest, is_traced=False)
    if not np.asarray(outcome.ok):
        if has_failed(outcome) or outcome.rounding is None:
            for earlier in (each for each in rest if isinstance(each, Call)):
                with advising("The N of the last update must fit the Q of this prediction."):
                    _without_blanks(earlier.model, False)._validate()
            raise failure.one_step(call, "predict" if call.y is None else "update")
        rounding.warn(outcome.rounding)
    return result


def _without_blanks(model: AnyModel, is_prediction: bool) -> AnyModel:
    if is_prediction:  # the sensors play no part
        return model._with(R=jnp.zeros_like(model.R), N=None)
    R, N = blanks.filled(model.R, model.N)
    return model._with(R=R, N=N)


def _as_record(call: Call) -> Call:
    """The call as one for a record of one step."""
    R, u = call.model.R, None if call.u is None else call.u.reshape(1, -1)
    y = jnp.full_like(R[0], jnp.nan) if call.y is None else call.y
    y = jnp.where(blanks.blanks(R) & ~jnp.isnan(y), jnp.inf, y)
    return call._replace(model=_without_blanks(call.model, call.y is None), y=y[None], u=u)


def _system(call: Call) -> System:
    """The model, checked and factored apart from the belief, so that a batch shares that work."""
    system = call.problem(jnp.zeros(2 * call.model.x0.shape, call.y.dtype)).system
    return system._replace(
        prepared=kernel(lambda still: SQRT.prepare(still).prepared, lax.stop_gradient(system))
    )


@functools.partial(jit, static_argnums=1)
def _checked_system(model: Model, is_prediction: bool) -> System:
    return _system(Call(_without_blanks(model, is_prediction), model.R[:1], None))


def _parts(call: Call, system: System | None = None) -> tuple[System, Belief, Reading, Tangents]:
    """What `half_step` takes."""
    start = call.start
    assert start is not None
    x, (_, observed, record) = start.mean, call.problem(start.cov)
    if start._held is not None and call.u is not None:
        x += start._held.correction(call.u[0])
    belief = Belief(x[:, None] + 0 * record.x0, start.cov, start._factor)
    if system is None or call.gate is not None or call.fading is not None:
        system = _system(call)
    return system, belief, at_step(Reading(observed, record.y, record.drive), 0), start._tangents


def _stepped(call: Call, system: System, *rest: PyTree) -> HalfStep:
    """`half_step` from an update, by the stream's own step if it has one."""
    step = _step(call)
    system = step.prepare(system._replace(prepared=None)) if _has_own_step(call) else system
    return half_step(step, system, *rest, updates=True)


def _set_aside(call: Call, is_traced: bool) -> tuple[Call, Callable[..., tuple]]:
    """A traced call without its bad values, and what marks its new belief and any report for them.

    A bad reading leaves the gaps and the covariance alone, so that a batch goes on sharing those.
    """
    if not is_traced:
        return call, lambda *results: results
    start, y = call.start, call.y
    assert start is not None
    is_lost, read = lost.is_lost(start), None if y is None else where(jnp.isnan(y), 0, y)
    is_bad = is_lost | ~all_finite(start.mean, call.u, read)

    def spoil(belief: Gaussian, *report: Array) -> tuple:
        mean, report = lost.overwritten(is_bad, (belief.mean, report), np.nan)
        return belief._with(mean=mean, cov=lost.overwritten(is_lost, belief.cov, np.nan)), *report

    clean = lost.harmless(start, call.model.x0)
    if start._stream is not None:
        clean = clean._with(_stream=clean._stream._with(options=start._stream.options))
    y = None if y is None else where(jnp.isinf(y), 0, y)
    return call._replace(y=y, u=jax.tree.map(finite, call.u), start=clean), spoil


def _judged(call: Call, system: System, new: HalfStep, is_traced: bool) -> tuple[Array, Outcome]:
    """The new mean, and how the half step went."""
    x, P, _ = new.belief
    rounded = Rounding(abs(lax.stop_gradient(x[:, 0])), new.tolerance, jnp.zeros(len(x), bool))
    if new.innovation is not None:
        offset = call.offset()
        if not call.is_linear:  # an offset inside h shows in its value, whatever was read
            offset = jnp.nan_to_num(abs(call.y[0] - new.innovation[:, 0]))
            offset = offset if new.outlier is None else jnp.where(new.outlier[:, 0], 0, offset)
            system = system._replace(C=jnp.zeros((len(offset), len(x)), x.dtype))
        rounded = rounded if offset is None else rounding.with_outputs(rounded, system, offset, P)
    is_sound = all_finite(x, diagonal(P), new.log_likelihood)
    outcome = Outcome.of(call, jnp.array(True), is_sound, rounded)
    return nan_unless(outcome.ok | (not is_traced), x[:, 0]), outcome


@functools.partial(jit, static_argnames="is_traced")
def _update(
    given: Call, system: System | None, label: Array | None, *, is_traced: bool
) -> tuple[tuple[Gaussian, Array, dict], Outcome]:
    given, spoil = _set_aside(given, is_traced)
    call, start = _as_record(given), given.start
    assert start is not None
    counters = start._counters
    if label is not None:
        counters = sensors.brought_forward(counters, sensors.names_of(call.model, label))
        call = call._replace(start=start._with(_counters=counters))
    system, belief, reading, tangents = _parts(call, system)
    new = _stepped(call, system, belief, reading, tangents)
    mean, outcome = _judged(call, system, new, is_traced)
    assert new.innovation is not None and new.log_likelihood is not None
    is_used = reading.observed if new.outlier is None else reading.observed & ~new.outlier
    e, likelihood = (
        jnp.where(is_used, new.innovation, jnp.nan),
        new.log_likelihood[None, None] + 0 * mean[0],
    )
    report = block([[new.innovation_cov, e], [None, likelihood]])

    extra: dict[str, PyTree] = {}
    is_retaken = system.N is not None or _has_own_step(call)
    if new.outlier is not None or is_retaken:
        kept = given._replace(y=jnp.where(is_used[:, 0], given.y, jnp.nan), gate=None)
        outlier = None if new.outlier is None else new.outlier[:, 0]
        extra = {"outlier": outlier, "_update": kept if is_retaken else None}
    if new.memory is not None:
        counters = sensors.merged(counters, new.memory, len(e))
    result = Gaussian._of(mean, new.belief.cov, new.belief.factor, counters, None, new.tangents)
    result, report = spoil(result._with(_stream=start._stream), report)
    return (result, report, extra), outcome


@functools.partial(jit, static_argnames="is_traced")
def _predict(
    given: Call, system: System | None, earlier: Call | None, *, is_traced: bool
) -> tuple[Gaussian, Outcome]:
    given, spoil = _set_aside(given, is_traced)
    call = _as_record(given)
    (system, belief, reading, tangents), start = _parts(call, system), call.start
    assert start is not None
    if earlier is None:
        new = half_step(call.step(SQRT), system, belief, reading, tangents, updates=False)
    else:
        # The update is taken again, for what it tells of w, or leaves for a stream's own step.
        first, both = _as_record(earlier), call.model._with(R=earlier.model.R)
        before, *prior = _parts(first)
        before = before._replace(A=system.A, W=system.W, P0=before.P0 + system.P0)
        onward = Onward(_step(first._replace(model=both)), belief.mean, reading.drive)
        new = _stepped(first, before, *prior, onward)
        assert new.updated_cov is not None  # and any edit of the update's result is carried on
        edit = jnp.where(is_factor(belief.factor, belief.cov), 0, belief.cov - new.updated_cov)
        A = onward.step.at_end(system, belief.mean, belief.cov, reading.drive).faded
        new = new._replace(belief=new.belief._replace(cov=predict_cov(A, edit, new.belief.cov)))
    mean, outcome = _judged(call, system, new, is_traced)
    kept = new.belief.factor, start._counters, call.held_input(), new.tangents
    cov = rounding.through_cut(system, new.belief.cov)
    stream = start._stream and start._stream._with(kept=start._stream.kept | new.memory)
    return spoil(Gaussian._of(mean, cov, *kept)._with(_stream=stream))[0], outcome
