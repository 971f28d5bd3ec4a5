"""The first of a linear filter's two passes: its gains, from the model and the gaps alone.

The form, the fallback, the steady exit and the working precision act here, and the means know
nothing of them. Whichever form found the moments, their derivatives follow from the moments
themselves. So a fallback is never differentiated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._backend import Noted, compiled, jit
from kfjax._core.arrays import all_finite, nan_unless
from kfjax._engine import rounding
from kfjax._engine.anchored import Anchored
from kfjax._engine.loop import StepResult, run_forward
from kfjax._engine.method import Method, prepared
from kfjax._engine.problem import Observed, Problem, Record, System
from kfjax._engine.smoother import Backward, as_chosen, on_covariances, on_factors, predicted
from kfjax._engine.step import Step
from kfjax._engine.tangents import attached, whitened, with_tangents
from kfjax._engine.updates import Covariance, Gain
from kfjax._linalg.scan import map_steps
from kfjax._linalg.small import diagonal


class Gains(NamedTuple):
    """What each step does whatever is measured, and the prediction for the step after the last."""

    pred_cov: Float[Array, "time state state"]
    innovation_cov: Float[Array, "time output output"]
    gain: Gain
    cov: Covariance
    factor: Covariance
    memory: PyTree
    backward: Backward | None = None  # the same for a smoother's way back


@functools.partial(jit, static_argnames="smooths")
def gains(method: Method, system: System, observed: Observed, smooths: bool = False) -> Gains:
    """The gains of a step that ignores the data."""

    def values(method: Method, system: System, observed: Observed, fast: bool) -> Noted:
        return method.attempt(functools.partial(_found, smooths), fast, system, observed)[0]

    return compiled(values, method, system, observed, twin=_twin, widens=method.widens_for(system))


def _forward(step: Step, system: System, observed: Observed, fast: bool) -> tuple[Gains, tuple]:
    """The gains, and each step's link and variances. No means are read, so none are computed."""

    def output(_: System, now: StepResult) -> tuple:
        return (now.pred_cov, now.innovation_cov, now.gain), (now.link, diagonal(now.pred_cov))

    zeros = jnp.zeros_like(system.P0[:, :1]), jnp.zeros(observed.shape, system.P0.dtype)
    blank = Problem(system._replace(unknown=None), observed, Record(*zeros, None))
    forward = run_forward(step, blank, output, fast)
    (P, S, gain), more = forward.outputs
    return Gains(P, S, gain, forward.cov, forward.factor, forward.memory), more


def _found(
    smooths: bool, step: Step, fast: bool, system: System, observed: Observed
) -> tuple[Noted, Bool[Array, ""]]:
    """The gains by one form, with the moments that their derivatives need."""
    step = step.for_smoothing() if smooths else step
    system = prepared(step, system)
    found, (links, variances) = _forward(step, system, observed, fast)
    others, choices, cov = found, None, found.cov
    if smooths:
        # A factor has no derivative, so the means that are differentiated come from covariances.
        backward, choices, is_sound = on_covariances(system, found.gain, step.is_square_root, fast)
        found = others = found._replace(backward=backward, cov=nan_unless(is_sound, cov))
        if step.is_square_root:
            exact, is_sound = on_factors(system, found.gain, links, fast)
            others = others._replace(backward=backward._replace(**exact.moments))
            found = found._replace(backward=exact, cov=nan_unless(is_sound, cov))
    notes = None
    if isinstance(step.differentiable(), Anchored):
        gain = found.gain
        variances = variances if fast else diagonal(found.pred_cov)  # in fewer launches
        notes = found.pred_cov, variances, gain.K, gain.cov, gain.whitener, cov, choices
    is_final = all_finite(found.cov) & ~rounding.needs_factor(system, found.cov)
    return Noted(found, notes, others), is_final | ~all_finite(system.P0)


def _twin(notes: tuple | None, method: Method, system: System, observed: Observed) -> Gains:
    """The same gains, as a function to differentiate. None stands for what has no derivative."""
    if notes is None:
        step = method.step.differentiable() or method.step
        return _forward(step, prepared(step, system), observed, False)[0]
    *moments, choices = notes
    found = Gains._make((*with_tangents(system, *moments), None, None, None))
    if choices is None:
        return found
    ahead = map_steps(predicted, (system,), (found.gain,))
    Z = attached(jax.vmap(whitened), choices.Z, None, ahead)
    return found._replace(backward=as_chosen(system, found.gain, choices._replace(Z=Z)))
