"""The filter and the smoother as two passes: `gains`, and then the `recursion` of the means."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._engine.gains import Gains, gains
from kfjax._engine.loop import ForwardResult, Output, StepResult, deviance_of, first_columns
from kfjax._engine.means import Coefficients, recursion
from kfjax._engine.method import Method
from kfjax._engine.problem import Problem, System
from kfjax._engine.smoother import Backward, Smooth
from kfjax._engine.updates import (
    Columns,
    Gain,
    ObservedNow,
    padded_like,
    predict_mean_after,
    update_mean,
)
from kfjax._linalg.scan import map_steps
from kfjax._linalg.small import mm


def forward_in_two(method: Method, problem: Problem, output: Output) -> ForwardResult:
    """`run_forward`, for a step that ignores the data."""
    found, step = gains(method, problem.system, problem.observed), method.step
    system = problem.system if step.is_optimal else step.prepare(problem.system)
    return with_gains(method, found, problem._replace(system=system), output)


def with_gains(method: Method, found: Gains, problem: Problem, output: Output) -> ForwardResult:
    """`run_forward`, once the gains have been found.

    A smoother's way back must undo the errors of the early means, so those keep all their digits.
    """
    (system, observed, record), x = problem, first_columns(problem.system, problem.record)
    gain = found.gain._replace(cov=None, log_det=None, link=None)  # type: ignore[arg-type]
    given = Coefficients((system.A, system.C, observed), (gain,), system.length)
    data = padded_like(record.y, x), padded_like(record.drive, x)
    x, (pred_mean, estimate) = recursion(
        step_mean,
        given,
        x,
        data,
        widens=method.widens_for(system),
        widens_products=found.backward is not None,
    )

    steps = StepResult(pred_mean, found.pred_cov, found.innovation_cov, found.gain, estimate)
    outputs = map_steps(output, (system,), (steps,))
    peak = abs(lax.stop_gradient(estimate.mean)).max(0) if system.is_float32 else None
    deviance = deviance_of(system, steps)
    return ForwardResult(outputs, x, found.cov, deviance, found.factor, found.memory, peak)


def step_mean(
    x: Columns, A: Array, C: Array, observed: ObservedNow, gain: Gain, y: Array, drive: Array | None
) -> tuple[Columns, tuple]:
    """Take a predicted mean through both updates, with a given gain."""
    estimate = update_mean(gain, x, C, y, observed)
    return predict_mean_after(A, gain, estimate, drive), (x, estimate)


def smoothed(
    system: System, backward: Backward, gain: Gain, steps: tuple, widens: bool = False
) -> Smooth:
    """The smoother's moments, from the filter's mean and innovation at each step."""

    def step(later: Columns, back: Backward, K: Array, e: Array) -> tuple[Columns, Columns]:
        r, surprise = jnp.split(later, 2)
        moved = mm(back.shift, jnp.where(back.regresses, surprise, r))
        return jnp.vstack([mm(back.carry, r) + mm(back.push, e), moved + mm(K, e)]), moved

    mean, e = steps
    given = Coefficients((), (backward._replace(cov=None, cross_cov=None), gain.K), system.length)  # type: ignore[arg-type]
    last: Float[Array, "2*state column"] = jnp.zeros((2 * mean.shape[1], e.shape[2]), e.dtype)
    _, moved = recursion(step, given, last, (e,), reverse=True, widens=widens)
    return Smooth(mean + moved, **backward.moments)
