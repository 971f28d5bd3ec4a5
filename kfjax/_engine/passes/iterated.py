"""The smoothed path of a nonlinear model, and its refinement by Gauss and Newton's method.

Around any path the model is a linear one that varies in time, whose smoother gives the next path.
With Jacobians, a path that stays where it is is the most probable one.

Reference: B. M. Bell, "The iterated Kalman smoother as a Gauss–Newton method" (1994), as
Bayes-Newton gives it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import fast_path
from kfjax._core.arrays import all_finite, nan_unless, where
from kfjax._engine.bounded import scan_record
from kfjax._engine.damping import sensor_weights, share_of_step
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.forms.linearized import Linearized
from kfjax._engine.passes.replay import Replay
from kfjax._engine.problem import Problem, Record, System
from kfjax._engine.smoother import Smooth
from kfjax._engine.step import Reading
from kfjax._linalg.factor import is_covariance, semidefinite_whitener
from kfjax._linalg.small import mm
from kfjax._models.angles import wrapped
from kfjax._models.nonlinear import NonlinearModel

Path = Float[Array, "time state 1"]


def smoothed_path(
    model: NonlinearModel,
    problem: Problem,
    smooth: Smooth,
    replay: Replay,
    solve: Callable[[Problem], Smooth] | None,
) -> tuple[Smooth, Bool[Array, ""]]:
    """The model's smoothed moments from those of its `replay`, and whether they are finite.

    `solve` smooths a linear problem. Without it there is no iteration.
    """
    assert replay.origin is not None
    _, observed, record = problem = problem._replace(observed=replay.problem.observed)
    step, constrained = Linearized.around(COVARIANCE, model), jax.vmap(model._constrained)
    is_real = jnp.arange(len(observed))[:, None, None] < problem.steps

    def moved(path: Path, change: Path) -> Path:
        return where(is_real, constrained(where(is_real, path + change, record.x0)), 0)

    def again(_: Array, old: Smooth) -> Smooth:
        assert solve is not None
        new = solve(_around(step, problem, old.mean, old.cov))
        change = new.mean
        if model.project is not None:  # or the step may end outside f's domain
            end = where(is_real, old.mean + change, record.x0)
            change = jax.vmap(model._projected)(end) - old.mean
        change = where(is_real, change, 0)
        share = _damping(*lax.stop_gradient((step, problem, old, change)))
        return new._replace(mean=moved(old.mean, share * change))

    smooth = smooth._replace(mean=moved(replay.origin, smooth.mean))
    if model.iterations > 1 and solve is not None:
        smooth = lax.fori_loop(1, model.iterations, again, smooth)
    return smooth, all_finite(smooth.mean, where(is_real, smooth.cov, 0))


@fast_path
def _around(step: Linearized, problem: Problem, path: Path, cov: Array, *, fast: bool) -> Problem:
    """The linear problem for the state less the path. Its record holds the path's residuals."""
    (system, observed, record), angles = problem, step.plant.state_angles

    def linearize(
        _: None, now: System, reading: Reading, x: Array, ahead: Array, P: Array
    ) -> tuple:
        e, C, R = step.measured(x, P, now.R, reading)
        mean, A, W = step.dynamics(x, P, reading.drive, now.W)
        if step.plant._may_be_indefinite:
            W = nan_unless(is_covariance(W), W)
        return None, (A, C, W, R, where(reading.observed, e, 0), wrapped(mean - ahead, angles))

    entries = system, Reading(observed, record.y, record.drive)
    stacked = path, jnp.roll(path, -1, 0), cov
    _, steps = scan_record(linearize, None, entries, stacked, length=system.length, fast=fast)
    (A, C, W, R, e, drive), x0 = steps, wrapped(record.x0 - path[0], angles)
    last = problem.steps - 1
    drive = where(jnp.arange(len(path))[:, None, None] < last, drive, 0)
    return Problem(system._replace(A=A, C=C, W=W, R=R), observed, Record(x0, e, drive))


def _damping(step: Linearized, problem: Problem, old: Smooth, change: Path) -> Float[Array, ""]:
    """The share to take of a `change` to the path."""
    step = Linearized(step.inner, step.plant._with(linearization="extended"))
    system, observed, here = _around(step, problem, old.mean, old.cov)
    has_next = jnp.arange(len(change))[:, None, None] < problem.steps - 1
    scale = old.cov + system.W + system.P0  # the first is zero along an exact sensor
    whiteners = (
        semidefinite_whitener(system.P0)[None],
        jax.vmap(sensor_weights)(system.R, system.C, scale, observed),
        where(has_next, jax.vmap(semidefinite_whitener)(system.W), 0),
    )

    def whitened(x0: Array, e: Array, drive: Array | None) -> Array:
        assert drive is not None
        pairs = zip(whiteners, (x0[None], where(observed, e, 0), drive), strict=True)
        return jnp.concatenate([jax.vmap(mm)(*pair).ravel() for pair in pairs])

    def residuals(share: Array) -> Array:
        return whitened(*_around(step, problem, old.mean + share * change, old.cov).record)

    sensed, carried = (jax.vmap(mm)(M, change) for M in (system.C, system.A))
    move = whitened(-change[0], -sensed, where(has_next, carried - jnp.roll(change, -1, 0), 0))
    data = whitened(old.mean[0], problem.record.y, old.mean)
    return share_of_step(residuals, whitened(*here), move, data)
