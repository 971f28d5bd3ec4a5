"""The filter and the smoother as two passes: `gains`, and then the `recursion` of the means."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from kfjax._backend import compiled
from kfjax._engine.gains import Gains, gains
from kfjax._engine.loop import ForwardResult, Output, StepResult, deviance_of, first_columns
from kfjax._engine.means import Coefficients, recursion
from kfjax._engine.method import Method
from kfjax._engine.problem import Problem, System
from kfjax._engine.smoother import Backward, Smooth
from kfjax._engine.updates import (
    Columns,
    Estimate,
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
    arguments = _for_means(found, problem._replace(system=system))
    means = recursion(step_mean, *arguments, widens=method.widens_for(system))
    return _result(system, found, means, output)


def smooth_in_two(method: Method, problem: Problem, output: Output) -> tuple[ForwardResult, Smooth]:
    """The same, and the smoother's moments."""
    found, system = gains(method, problem.system, problem.observed, smooths=True), problem.system
    assert found.backward is not None

    def both_ways(backward: Backward, given: Coefficients, *rest: PyTree, fast: bool) -> tuple:
        _, (_, estimate) = means = recursion(step_mean, given, *rest)
        return means, smoothed(backward, given.stacked[0].K, estimate, given.length)

    # The way back must undo the errors of the early means, so nothing is rounded in between.
    arguments = found.backward.for_means, *_for_means(found, problem)
    if method.widens_for(system):
        means, mean = compiled(both_ways, *arguments, widens=True, shares=2)
    else:
        means, mean = both_ways(*arguments, fast=False)
    return _result(system, found, means, output), Smooth(mean, **found.backward.moments)


def _for_means(found: Gains, problem: Problem) -> tuple[Coefficients, Columns, tuple]:
    (system, observed, record), x = problem, first_columns(problem.system, problem.record)
    gain = found.gain._replace(cov=None, log_det=None, link=None)  # type: ignore[arg-type]
    given = Coefficients((system.A, system.C, observed), (gain,), system.length)
    return given, x, (padded_like(record.y, x), padded_like(record.drive, x))


def _result(system: System, found: Gains, means: tuple, output: Output) -> ForwardResult:
    x, (pred_mean, estimate) = means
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
    backward: Backward, K: Array, estimate: Estimate, length: Array | None
) -> Float[Array, "time state column"]:
    """The smoother's means, from the filter's at each step."""

    def step(later: Columns, back: Backward, K: Array, e: Array) -> tuple[Columns, Columns]:
        r, surprise = jnp.split(later, 2)
        moved = mm(back.shift, jnp.where(back.regresses, surprise, r))
        return jnp.vstack([mm(back.carry, r) + mm(back.push, e), moved + mm(K, e)]), moved

    (mean, e, _), given = estimate, Coefficients((), (backward, K), length)
    last: Float[Array, "2*state column"] = jnp.zeros((2 * mean.shape[1], e.shape[2]), e.dtype)
    return mean + recursion(step, given, last, (e,), reverse=True)[1]
