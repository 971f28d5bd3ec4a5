"""The filter and the smoother as two passes: `gains`, and then the `recursion` of the means."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from kfjax._backend import compiled
from kfjax._core.arrays import where
from kfjax._engine.chunks import Results
from kfjax._engine.gains import Gains, gains
from kfjax._engine.loop import ForwardResult, Output, StepResult, deviance_of
from kfjax._engine.means import Coefficients, recursion
from kfjax._engine.method import Method
from kfjax._engine.problem import Observed, Problem, Record, System
from kfjax._engine.smoother import Backward, Smooth
from kfjax._engine.updates import (
    Affine,
    Columns,
    Estimate,
    Gain,
    ObservedNow,
    predict_mean_after,
    update_mean,
)
from kfjax._linalg.scan import map_steps
from kfjax._linalg.small import mm


def forward_in_two(method: Method, problem: Problem, output: Output) -> ForwardResult:
    """`run_forward`, for a step that ignores the data."""
    found, step = gains(method, problem.system, problem.observed), method.step
    system = problem.system if step.is_optimal else step.prepare(problem.system)
    given = _coefficients(found, system, problem.observed)

    def sweep(x: Columns, *data: Array | None) -> Results:
        return recursion([step_mean], [given], [x], data, widens=method.widens_for(system))

    [means] = _with_slopes(sweep, system, problem.record)
    return _result(system, found, means, output)


def smooth_in_two(method: Method, problem: Problem, output: Output) -> tuple[ForwardResult, Smooth]:
    """The same, and the smoother's moments."""
    found, system = gains(method, problem.system, problem.observed, smooths=True), problem.system
    given, backward = _coefficients(found, system, problem.observed), found.backward
    assert backward is not None

    def both_ways(*arguments: PyTree, fast: bool) -> Results:
        return recursion([step_mean, step_back], *arguments)

    def sweeps(x: Columns, *data: Array | None) -> Results:
        back, last = way_back(backward, found.gain.K, system.length, x)
        arguments = [given, back], [x, last], data
        if not method.widens_for(system):
            return both_ways(*arguments, fast=False)
        # The way back must undo the errors of the early means, so nothing is rounded in between.
        return compiled(both_ways, *arguments, widens=True, shares=1)

    means, (_, mean) = _with_slopes(sweeps, system, problem.record)
    return _result(system, found, means, output), Smooth(mean, **backward.moments)


def _coefficients(found: Gains, system: System, observed: Observed) -> Coefficients:
    gain = found.gain._replace(cov=None, log_det=None, link=None)  # type: ignore[arg-type]
    return Coefficients((system.A, system.C, observed), (gain,), system.length)


def _with_slopes(sweep: Callable[..., Results], system: System, record: Record) -> Results:
    """The means of a record. With a diffuse start they are `Affine`, and a batch shares a sweep."""
    values = sweep(*record)
    if (B := system.unknown) is None:
        return values
    zeros = jnp.zeros((*record.y.shape[:2], B.shape[1]), B.dtype)
    return jax.tree.map(Affine, values, sweep(B, zeros, None))


def _result(system: System, found: Gains, means: tuple, output: Output) -> ForwardResult:
    x, (pred_mean, estimate) = means
    steps = StepResult(pred_mean, found.pred_cov, found.innovation_cov, found.gain, estimate)
    outputs, peak = map_steps(output, (system,), (steps,)), None
    if system.unknown is not None:
        x = jnp.hstack(x)
    elif system.is_float32:
        peak = abs(lax.stop_gradient(estimate.mean)).max(0)
    deviance = deviance_of(system, steps)
    return ForwardResult(outputs, x, found.cov, deviance, found.factor, found.memory, peak)


def step_mean(
    x: Columns, data: tuple, A: Array, C: Array, observed: ObservedNow, gain: Gain
) -> tuple[Columns, tuple[Columns, Estimate]]:
    """Take a predicted mean through both updates, with a given gain. `data` are y and the drive."""
    estimate = update_mean(gain, x, C, data[0], observed)
    return predict_mean_after(A, gain, estimate, data[1]), (x, estimate)


def step_back(
    later: Float[Array, "2*state column"], means: tuple[Columns, Estimate], back: Backward, K: Array
) -> tuple[Float[Array, "2*state column"], Columns]:
    """The smoother's mean, from the filter's at the same step."""
    (r, surprise), (_, (mean, e, _)) = jnp.split(later, 2), means
    moved = mm(back.shift, where(back.regresses, surprise, r))
    return jnp.vstack([mm(back.carry, r) + mm(back.push, e), moved + mm(K, e)]), mean + moved


def way_back(
    backward: Backward, K: Array, length: Array | None, x: Columns
) -> tuple[Coefficients, Float[Array, "2*state column"]]:
    """What `step_back` reads, and its start, for means like x."""
    last = jnp.zeros((2 * len(x), x.shape[1]), x.dtype)
    return Coefficients((), (backward.for_means, K), length), last
