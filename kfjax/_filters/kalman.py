"""The Kalman filter, smoother and likelihood, as users call them."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._backend import jit
from kfjax._core.arrays import Numbers, is_concrete, nan_unless
from kfjax._core.padding import Padding
from kfjax._core.pytrees import from_fields, structure
from kfjax._engine.forms.sqrt import SQRT
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending, Pass
from kfjax._engine.passes.fixed_lag import FixedLagSmoother
from kfjax._engine.passes.iterated import smoothed_path
from kfjax._engine.passes.kalman import Filter
from kfjax._engine.passes.likelihood import Likelihood
from kfjax._engine.passes.replay import Replay, replay
from kfjax._engine.passes.smoothing import Smoother, Unfaded
from kfjax._engine.step import Step
from kfjax._filters import failure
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
from kfjax._filters.methods import FORMS, choose
from kfjax._filters.pauses import stamped
from kfjax._filters.results import Filtered, Gaussian, Smoothed


def filter(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: str | Step = "auto",
    fading: Numbers = 1.0,
    start: Gaussian | Filtered | None = None,
    robust: Gate | None = None,
) -> Filtered:
    """Estimate the state at each step from the measurements so far.

        S = C P⁻ C' + R,   K = P⁻ C' S⁻¹,   x = x⁻ + K e,   P = (I - K C) P⁻,   P⁻ = α² A P A' + W

    - `y`: shape `(T, m)`, or `(T,)` for one output. NaN means not measured, channel by channel.
    - `u`: the inputs, likewise, for a model with B or D.
    - `method`: `"covariance"` is the fastest, `"sqrt"` loses half as many digits, and
      `"parallel"` suits long records on accelerators. `"auto"` is `"covariance"` in float64, and
      turns to `"sqrt"` if that fails. On a CPU it computes a linear float32 model in float64 too.
      A nonlinear one in float32 takes `"sqrt"`, as does a small one on an accelerator.
      For a step of your own, see `kfjax.extend`.
    - `fading`: α ≥ 1, which makes the filter forget old data.
    - `start`: a belief to use in place of the model's start. An earlier result, or its `.next`,
      continues a long record; the pieces' log-likelihoods add up.
    - `robust`: a `Gate`, to refuse outliers. The result's `outlier` marks them.

    For a `NonlinearModel` this is the extended or the unscented filter, as the model says.

    If a state is so far from zero that round-off spoils its estimate, `ok` is False, and a call
    that is not traced gives a `RuntimeWarning`.
    """
    call = checked_call(model, y, u, robust=robust, start=start, fading=fading)
    result = execute(_Filtering(call), choose(method, call))
    options = {"fading": call.fading, "robust": call.gate, "method": method}
    options = {k: v for k, v in options.items() if not isinstance(v, str | None)}
    record = call.y, call.u, call.start
    result = _with(result, model=_as_given(model, call), record=record, _options=options)
    ahead = stamped(result.next, model, result.mean, result.cov, call.u, fading=call.fading)
    object.__setattr__(ahead, "_source", result._origin())
    return from_fields(Filtered, vars(result) | {"next": ahead})


def smooth(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: str = "auto",
    robust: Gate | None = None,
    lag: int | None = None,
    start: Gaussian | Filtered | None = None,
    fading: Numbers = 1.0,
) -> Smoothed:
    """Estimate the state at each step from the whole record. The arguments are as for `filter`.

    With a `lag`, step k and its `cross_cov` are given only `y[:k + lag + 1]`: what an online
    smoother reports after waiting that many steps. A lag of zero gives the filter.

    `fading` counts as the process noise that it adds in the filter, `(α² - 1) A P A'`.
    """
    if isinstance(method, Step):
        raise ValueError("Only the Kalman filter's own forms have a smoother: name one as method.")
    call = checked_call(model, y, u, robust=robust, start=start, fading=fading)
    result = execute(_Smoothing(call, checked_lag(lag)), choose(method, call))
    return _with(result, model=_as_given(model, call))


def log_likelihood(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    method: str | Step = "auto",
    robust: Gate | None = None,
    start: Gaussian | Filtered | None = None,
    fading: Numbers = 1.0,
) -> Float[Array, ""]:
    """The log-density of the measurements under the model. The arguments are as for `filter`.

    It stores no covariances. Its gradient, for every field, y and u, is one more pass in closed
    form, so use this rather than `filter(...).log_likelihood` to tune a model.
    """
    call = checked_call(model, y, u, robust=robust, start=start, fading=fading)
    return execute(_Likelihood(call), choose(method, call))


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


def _with(result: Result, **changes: object) -> Result:
    """The result with copies of what the user gave, which donating it would otherwise delete."""
    if is_concrete(result.ok):  # type: ignore[attr-defined]
        arrays, rest = eqx.partition(changes, lambda leaf: isinstance(leaf, jax.Array))
        changes = eqx.combine(jax.device_put(arrays, may_alias=False), rest)
    return from_fields(type(result), vars(result) | changes)


class Solved(NamedTuple):
    """What a pass made of a call."""

    outputs: PyTree
    ending: Ending
    outcome: Outcome
    replay: Replay | None = None


@structure
class _KalmanTask(Task[Result]):
    """A task that is one pass of the Kalman filter, or of a step that stands in for it."""

    def solve(self, pass_: Pass, method: Method) -> Solved:
        """Run a pass. One that only the linear forms can make is given the linear problem."""
        call, problem, replayed = self.call, self.call.problem(), None
        system, wrapped = problem.system, method.map(call.step)
        if not call.sees_data or (system.unknown is None and not pass_.looks_back):
            outputs, ending = pass_.run(wrapped, problem)
        else:
            replayed = replay(
                wrapped if system.unknown is None else Method(call.step(SQRT)), problem
            )
            outputs, ending = pass_.run(method, replayed.problem)
            ending = replayed.joined(ending)
        return Solved(outputs, ending, outcome_of(call, system, ending), replayed)

    def explain(self, method: Method) -> ValueError:
        failure.require_valid(self.call)
        if not method.step.is_optimal:
            return ValueError(
                f"The step {type(method.step).__name__} gave NaN, which marks a failure."
            )
        sturdiest = choose("auto", self.call).sturdier()
        result, outcome = attempt(_Filtering(self.call), sturdiest)
        if has_failed(outcome) or method.falls_back or method.step.is_square_root:
            return failure.breakdown(self.call, result)
        return failure.lost_digits(next(k for k, form in FORMS.items() if form is method.step))


@structure
class _Filtering(_KalmanTask[Filtered]):
    def width(self, n: int, m: int) -> int:
        return 2 * n * n + (n + m) * (m + 2)

    def run(self, method: Method) -> tuple[Filtered, Outcome]:
        call, (moments, ending, outcome, replayed) = self.call, self.solve(Filter(), method)
        outlier = moments.outlier if replayed is None else replayed.outlier
        fields = as_rows(moments._replace(outlier=outlier)._asdict(), call.y, outlier)
        held = call.held_input()
        ahead = Gaussian._of(ending.mean[:, 0], ending.cov, ending.factor, ending.memory, held)
        likelihood = ending.log_likelihood
        return Filtered(**fields, **outcome.fields, log_likelihood=likelihood, next=ahead), outcome


@structure
class _Smoothing(_KalmanTask[Smoothed]):
    lag: Int[Array, ""] | np.int32 | None

    def width(self, n: int, m: int) -> int:
        return 5 * n * n + 2 * (n + m) * (m + 1)

    def run(self, method: Method) -> tuple[Smoothed, Outcome]:
        pass_: Pass = Smoother() if self.lag is None else FixedLagSmoother(self.lag)
        pass_ = pass_ if self.call.fading is None else Unfaded(pass_)
        call, (smooth, ending, outcome, replayed) = self.call, self.solve(pass_, method)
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
