"""The Kalman filter, smoother and likelihood, as users call them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._backend import jit
from kfjax._core.arrays import Numbers, is_concrete, nan_unless
from kfjax._core.padding import Padding
from kfjax._core.placement import copied
from kfjax._core.pytrees import structure
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending, Pass
from kfjax._engine.passes.fixed_lag import FixedLagSmoother
from kfjax._engine.passes.iterated import smoothed_path
from kfjax._engine.passes.kalman import Forward
from kfjax._engine.passes.likelihood import Likelihood
from kfjax._engine.passes.replay import Replay, proper_start, replay
from kfjax._engine.passes.smoothing import Smoother, Unfaded
from kfjax._engine.problem import Problem
from kfjax._engine.step import Step
from kfjax._filters import failure
from kfjax._filters.adaptive import Adaptive, adapted
from kfjax._filters.call import AnyModel, Call, checked_call, checked_lag
from kfjax._filters.driver import (
    Outcome,
    Result,
    Task,
    as_rows,
    attempt,
    execute,
    has_failed,
    outcome_of,
)
from kfjax._filters.gate import Gate
from kfjax._filters.given_gain import GivenGain
from kfjax._filters.learning import scaled
from kfjax._filters.methods import FORMS, choose
from kfjax._filters.pauses import stamped
from kfjax._filters.results import Filtered, Gaussian, Smoothed
from kfjax._filters.rows import Rows, left_open, logs_of
from kfjax._filters.streams import AUTO, NO_FADING, OFF, Stream, settled
from kfjax._models.intake.labels import last_labels


def filter(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: str | Step = AUTO,
    fading: Numbers = NO_FADING,
    start: Gaussian | Filtered | None = None,
    robust: Gate | None = OFF,
    gain: Numbers = OFF,
    adapt: Adaptive | None = OFF,
) -> Filtered:
    """Estimate the state at each step from the measurements so far.

        S = C P⁻ C' + R,   K = P⁻ C' S⁻¹,   x = x⁻ + K e,   P = (I - K C) P⁻,   P⁻ = α² A P A' + W

    - `y`: shape `(T, m)`, or `(T,)` for one output. NaN means not measured, channel by channel.
    - `u`: the inputs, likewise, for a model with B or D.
    - `method`: `"covariance"` is the fastest, `"sqrt"` loses half as many digits, and
      `"parallel"` suits long records on accelerators. `"auto"` is `"covariance"` in float64, and
      turns to `"sqrt"` if that fails. It computes a linear float32 model in float64 too, and a
      nonlinear one by `"sqrt"`. For a step of your own, see `kfjax.extend`.
    - `fading`: α ≥ 1, which makes the filter forget old data.
    - `robust`: a `Gate`, to refuse outliers. The result's `outlier` marks them.
    - `gain`: K, of shape `(n, m)` or `(T, n, m)`, in place of the Kalman gain. A gap drops its
      column. `cov` is the true covariance of that filter's error.
    - `adapt`: an `Adaptive`, to learn the sizes of Q and R. The result's `adapted` holds them.
    - `start`: a belief to use in place of the model's start. An earlier result, or its `.next`,
      continues a long record, and the pieces' log-likelihoods add up. It keeps the five settings
      above unless they are given again: `method="auto"`, `fading=1` or None switches one off.

    For a `NonlinearModel` this is the extended or the unscented filter, as the model says.

    If a state is so far from zero that round-off spoils its estimate, `ok` is False, and a call
    that is not traced gives a `RuntimeWarning`.
    """
    given = settings(start, method=method, fading=fading, robust=robust, gain=gain, adapt=adapt)
    method, call = given.pop("method"), checked_call(model, y, u, start=start, **given)
    result = execute(_Filtering(call), choose(method, call))
    options = {"fading": call.fading, "robust": call.gate, "gain": call.gain, "adapt": call.adapt}
    options = {
        k: v for k, v in (options | {"method": method}).items() if not isinstance(v, str | None)
    }
    record = call.y, call.u, call.start
    result = _with_copies(result, model=_as_given(model, call), record=record, _options=options)

    stream = result.next._stream
    kept, name = (
        {} if stream is None else stream.kept,
        method if isinstance(method, str) else "auto",
    )
    # A loop that carries a plain belief must get one back. It gives its settings at each turn.
    is_carry = isinstance(start, Gaussian) and start._stream is None and not is_concrete(start)
    if kept or ((options or name != "auto") and not is_carry):
        stream = Stream(copied(result._options or {}, result.ok), kept, name)
    ahead = result.next._with(_stream=stream)
    scales = None if result.adapted is None else result.adapted.scale
    ahead = stamped(
        ahead, model, result.mean, result.cov, call.u, fading=call.fading, scales=scales
    )
    object.__setattr__(ahead, "_source", result._origin())
    return result._with(next=ahead._after(last_labels(y, start)))


def smooth(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: str = AUTO,
    robust: Gate | None = OFF,
    lag: int | None = None,
    start: Gaussian | Filtered | None = None,
    fading: Numbers = NO_FADING,
) -> Smoothed:
    """Estimate the state at each step from the whole record. The arguments are as for `filter`.

    With a `lag`, step k and its `cross_cov` are given only `y[:k + lag + 1]`: what an online
    smoother reports after waiting that many steps. A lag of zero gives the filter.

    `fading` counts as the process noise that it adds in the filter, `(α² - 1) A P A'`.
    """
    if isinstance(method, Step):
        raise ValueError("Only the Kalman filter's own forms have a smoother: name one as method.")
    given = settings(start, method=method, fading=fading, robust=robust, adapt=OFF)
    if given.pop("adapt") is not None:
        raise ValueError(
            "start comes from an adaptive filter, which has no smoother. Filter this piece, and "
            "smooth it with the result's adapted.Q and adapted.R in the model, from "
            "kf.Gaussian(belief.mean, belief.cov)."
        )
    method, call = given.pop("method"), checked_call(model, y, u, start=start, **given)
    method = method if isinstance(method, str) else "auto"
    result = execute(_Smoothing(call, checked_lag(lag)), choose(method, call))
    return _with_copies(result, model=_as_given(model, call))


def log_likelihood(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: str | Step = AUTO,
    robust: Gate | None = OFF,
    start: Gaussian | Filtered | None = None,
    fading: Numbers = NO_FADING,
    gain: Numbers = OFF,
    adapt: Adaptive | None = OFF,
) -> Float[Array, ""]:
    """The log-density of the measurements under the model. The arguments are as for `filter`.

    It stores no covariances. Its gradient, for every field, y and u, is one more pass in closed
    form, so use this rather than `filter(...).log_likelihood` to tune a model.
    """
    given = settings(start, method=method, fading=fading, robust=robust, gain=gain, adapt=adapt)
    method, call = given.pop("method"), checked_call(model, y, u, start=start, **given)
    return execute(_Likelihood(call), choose(method, call))


def settings(start: object, **given: Any) -> dict[str, Any]:
    """The arguments of a call, with those of the piece before it for any that were left out."""
    earlier = (start._options or {}) if isinstance(start, Filtered) else {}
    if isinstance(belief := getattr(start, "next", start), Gaussian) and belief._stream is not None:
        earlier = {"method": belief._stream.method} | belief._stream.options
    if given.get("gain") is OFF and np.ndim(earlier.get("gain", 0)) == 3:
        raise ValueError(
            "start was filtered with a schedule of gains, which has run out. Give gain= for this "
            "piece, or gain=None for the Kalman gain."
        )
    return settled(earlier, **given)


def bare_log_likelihood(call: Call, method: str = "auto", *, fallback: bool = True) -> Array:
    """`log_likelihood` for a fit: NaN on failure, and no check of round-off at trial points."""
    chosen = choose(method, call).replace(may_share=call.observed is not None)
    return _unchecked(call, chosen if fallback else chosen.replace(falls_back=False))


@jit
def _unchecked(call: Call, method: Method) -> Float[Array, ""]:
    return _Likelihood(call).run(method)[0]


@jit
def refusals(call: Call) -> Bool[Array, "time output"]:
    """The readings that the call's gate refuses."""
    screening = replay(Method(call.step(SQRT)), call.problem()).screening
    assert screening is not None
    return screening.outlier[..., 0]


def _as_given(model: AnyModel, call: Call) -> AnyModel:
    """The model for a result to hold: as checked, but with the user's own f and h."""
    return call.model if call.is_linear else call.model._with(**model._functions())  # type: ignore[union-attr]


def _with_copies(result: Result, **changes: object) -> Result:
    return result._with(**copied(changes, result.ok))  # type: ignore[attr-defined]


class Solved(NamedTuple):
    """What a pass made of a call."""

    outputs: PyTree
    ending: Ending
    outcome: Outcome
    replay: Replay | None
    logs: Array | None  # of an adaptive filter's scales, if they took a pass of their own


@structure
class _KalmanTask(Task[Result]):
    """A task that is one pass of the Kalman filter, or of a step that stands in for it."""

    def solve(self, pass_: Pass, method: Method) -> Solved:
        """Run a pass. One that only the linear forms can make is given the linear problem."""
        call, problem, replayed, logs = self.call, self.call.problem(), None, None
        if call.gain is not None:  # which follows a diffuse start itself
            method = method.map(lambda step: dataclasses.replace(step, K=call.gain))  # type: ignore[call-arg]
            problem = problem._replace(system=problem.system._replace(unknown=None))
        system, wrapped = problem.system, method.map(call.step)
        if call.adapt is not None and system.unknown is None:
            wrapped = wrapped.map(self._adaptive)
        elif call.adapt is not None:
            logs, learned = self._learn(problem)
            problem = problem._replace(system=scaled(system, logs))
        if (call.gate is None and call.is_linear) or not (
            pass_.looks_back or system.unknown is not None
        ):
            outputs, ending = pass_.run(wrapped, problem)
        else:
            replayed = replay(
                wrapped if system.unknown is None else Method(call.step(SQRT)), problem
            )
            outputs, linear = pass_.run(method, replayed.problem)
            ending = replayed.joined(linear)
            if system.unknown is not None and linear.memory is not None:  # a custom step ran last
                ending = ending._replace(memory=(ending.memory[0], linear.memory[1]))
        if logs is not None:
            likelihood = nan_unless(jnp.isfinite(learned.log_likelihood), ending.log_likelihood)
            memory = learned.memory[0], ending.memory[1] | learned.memory[1]
            ending = ending._replace(log_likelihood=likelihood, memory=memory)
        outcome = outcome_of(call, system, ending)
        if isinstance(method.step, GivenGain) and method.step.unknown is not None:
            ending = left_open(ending)
        return Solved(outputs, ending, outcome, replayed, logs)

    def _adaptive(self, step: Step) -> Step:
        assert self.call.adapt is not None
        return self.call.adapt._around(step, self.call.model, self.call.kept.get("adapt"))

    def _learn(self, problem: Problem) -> tuple[Array, Ending]:
        """The logarithms of the adaptive scales, with a vague start in place of a diffuse one."""
        (system, vague), step = proper_start(problem.system), self.call.step(SQRT)
        step = step if self.call.gate is None else dataclasses.replace(step, vague=vague)  # type: ignore[call-arg]
        return Forward(logs_of).run(Method(self._adaptive(step)), problem._replace(system=system))

    def explain(self, method: Method) -> ValueError:
        failure.require_valid(self.call)
        if self.call.gain is not None:
            return ValueError(
                f"The estimate or its error overflows {self.call.y.dtype}: with this gain the "
                "observer A (I - K C) is unstable, or f or h is not finite where it leads."
            )
        if method.step.is_optimal:
            sturdiest = choose("auto", self.call).sturdier()
            result, outcome = attempt(_Filtering(self.call), sturdiest)
            if has_failed(outcome) or method.falls_back or method.step.is_square_root:
                return failure.breakdown(self.call, result)
        for name, form in FORMS.items():
            if form is method.step:
                return failure.lost_digits(name)
        name = type(getattr(method.step, "inner", method.step)).__name__
        return ValueError(f"The step {name} gave NaN, which marks a failure.")


@structure
class _Filtering(_KalmanTask[Filtered]):
    def width(self, n: int, m: int) -> int:
        return 2 * n * n + (n + m) * (m + 2)

    def run(self, method: Method) -> tuple[Filtered, Outcome]:
        call, is_custom = self.call, not method.step.is_optimal and self.call.gain is None
        solved = self.solve(Rows(is_custom, call.adapt is not None), method)
        (moments, logs), ending, outcome, replayed, _ = solved
        outlier = moments.outlier if replayed is None else replayed.outlier
        fields = as_rows(moments._replace(outlier=outlier)._asdict(), call.y, outlier)
        if call.adapt is not None:
            fields["adapted"] = adapted(call.model, logs if solved.logs is None else solved.logs)
        (counters, kept), held = ending.memory or (None, {}), call.held_input()
        ahead = Gaussian._of(ending.mean[:, 0], ending.cov, ending.factor, counters, held)
        ahead = ahead._with(_stream=Stream({}, kept) if kept else None)
        likelihood = ending.log_likelihood
        return Filtered(**fields, **outcome.fields, log_likelihood=likelihood, next=ahead), outcome

    def trimmed(self, result: Filtered, padding: Padding) -> Filtered:
        noises = None if result.adapted is None else padding.result(result.adapted)
        return padding.result(result)._with(adapted=noises)


@structure
class _Smoothing(_KalmanTask[Smoothed]):
    lag: Int[Array, ""] | np.int32 | None

    def width(self, n: int, m: int) -> int:
        return 5 * n * n + 2 * (n + m) * (m + 1)

    def run(self, method: Method) -> tuple[Smoothed, Outcome]:
        pass_: Pass = Smoother() if self.lag is None else FixedLagSmoother(self.lag)
        pass_ = pass_ if self.call.fading is None else Unfaded(pass_)
        call, (smooth, ending, outcome, replayed, _) = self.call, self.solve(pass_, method)
        if replayed is not None and replayed.origin is not None:
            solve = None if self.lag is not None else lambda linear: pass_.run(method, linear)[0]
            problem = call.problem()
            smooth, is_sound = smoothed_path(call.model, problem, smooth, replayed, solve)
            ending = ending._replace(log_likelihood=nan_unless(is_sound, ending.log_likelihood))
            outcome = outcome_of(call, problem.system, ending)
        fields = smooth._asdict() | {"outlier": None if replayed is None else replayed.outlier}
        fields = as_rows(fields, call.y) | outcome.fields | {"cross_cov": smooth.cross_cov[:-1]}
        return Smoothed(**fields, log_likelihood=ending.log_likelihood), outcome


@structure
class _Likelihood(_KalmanTask[Array]):
    def width(self, n: int, m: int) -> int:
        return m

    def run(self, method: Method) -> tuple[Array, Outcome]:
        solved = self.solve(Likelihood(), method)
        return solved.ending.log_likelihood, solved.outcome

    def trimmed(self, result: Array, padding: Padding) -> Array:
        return result

    def traced(self, result: Array, outcome: Outcome) -> Array:
        return nan_unless(outcome.ok, result)
