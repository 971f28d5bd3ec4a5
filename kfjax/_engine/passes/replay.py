"""The linear problem that a step which sees the data has solved, for the linear passes to use.

Once a gate has decided and f and h have been linearised, what is left is a linear model that
varies in time. So smoothers and diffuse starts need no version of their own for such steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._core.arrays import nan_unless, where
from kfjax._core.pytrees import from_fields
from kfjax._engine.forms.linearized import Linearized
from kfjax._engine.loop import StepResult
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending
from kfjax._engine.passes.kalman import Forward
from kfjax._engine.problem import Observed, Problem, Record, System
from kfjax._engine.step import Screening
from kfjax._linalg.factor import is_covariance, over_time
from kfjax._linalg.small import diagonal, epsilon, mm

# To a gate, a diffuse state's variance starts at this power of eps times the noise. The square-root
# form can take in a reading at twice that power.
_VAGUE = -0.75


class Replay(NamedTuple):
    """A linear problem, whose state is the original one less `origin`."""

    problem: Problem
    origin: Float[Array, "time state 1"] | None
    screening: Screening | None
    ending: Ending

    @property
    def outlier(self) -> Observed | None:
        return None if self.screening is None else self.screening.outlier

    def joined(self, linear: Ending) -> Ending:
        """The ending of a pass over the linear problem, as that of the original one."""
        likelihood = linear.log_likelihood
        if self.screening is not None:
            likelihood -= self.screening.deviance.sum() / 2
        return (linear if self.origin is None else self.ending)._replace(
            log_likelihood=likelihood,
            memory=self.ending.memory,
            is_final=linear.is_final & self.ending.is_final,
        )


def replay(method: Method, problem: Problem) -> Replay:
    """Run the step, and write down what it did."""
    (system, observed, record), proper = problem, problem.system
    if system.unknown is not None:
        proper, vague = proper_start(system)
        method = method.map(lambda step: from_fields(type(step), vars(step) | {"vague": vague}))
    decisions, ending = Forward(_decisions).run(method, problem._replace(system=proper))
    (screening, linearized), origin = decisions, None
    if isinstance(method.step, Linearized) and linearized is not None:
        mean, correction, e, (C, R), (A, W) = linearized
        if method.step.plant._may_be_indefinite:  # a smoother needs two steps' joint covariance
            W = nan_unless(is_covariance(W), W)
        # The origin is the prediction, but for what projecting and wrapping did to the mean.
        system, origin = system._replace(A=A, C=C, W=W, R=R), mean - correction
        record = Record(jnp.zeros_like(record.x0), e, -over_time(mm, A, correction))
    if screening is not None:
        observed &= ~screening.outlier
    record = record._replace(x0=record.x0 + 0 * lax.stop_gradient(ending.log_likelihood))
    return Replay(Problem(system, observed, record), origin, screening, ending)


def _decisions(_: System, result: StepResult) -> tuple[Screening | None, tuple | None]:
    if result.sensor is None:
        return result.screening, None
    mean, e = result.estimate.mean, result.estimate.innovation
    return result.screening, (mean, mm(result.gain.K, e), e, result.sensor, result.link)


def proper_start(system: System) -> tuple[System, Float[Array, " state"]]:
    """The system with a vague start in place of a diffuse one, and the variances that mark one."""
    assert system.unknown is not None
    typical = lax.stop_gradient(mm(system.unknown.T, diagonal(system.P0)[:, None]))[:, 0]
    is_read = mm(abs(system.C).reshape(-1, len(system.P0)).max(0)[None], system.unknown)[0] > 0
    least = where(is_read & (typical > 0), typical, typical.max()).min()
    ratio = epsilon(typical) ** _VAGUE
    added = mm(system.unknown * ratio * jnp.maximum(typical, least), system.unknown.T)
    halfway = ratio**0.5 * lax.stop_gradient(diagonal(system.P0) + system.noise_scale)
    return system._replace(P0=system.P0 + added, unknown=None), halfway
