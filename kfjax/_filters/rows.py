"""What a given gain, an adaptive step or a custom one changes in the filter's results."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._core.arrays import nan_unless
from kfjax._engine.diffuse.posterior import with_infinity
from kfjax._engine.diffuse.recursive import DiffuseUpdate
from kfjax._engine.loop import StepResult
from kfjax._engine.passes.base import Ending
from kfjax._engine.passes.kalman import Filter
from kfjax._engine.problem import System
from kfjax._engine.updates import Moments
from kfjax._filters.given_gain import Open
from kfjax._linalg.small import eye, mm
from kfjax._linalg.solve import solve


def logs_of(_: System | None, step: StepResult) -> Float[Array, " noise"]:
    """The logarithms of the scales that an adaptive step used."""
    return step.cov_state[1].logs


def left_open(ending: Ending) -> Ending:
    """The ending for a given gain, which leaves the error of a diffuse start infinite."""
    D, kept = ending.memory
    cov, likelihood = with_infinity(ending.cov, D, D), ending.log_likelihood - jnp.inf
    return ending._replace(cov=cov, log_likelihood=likelihood, memory=(None, kept))


@dataclasses.dataclass(frozen=True)
class Rows(Filter):
    """The moments as users get them, and the logarithms of an adaptive step's scales."""

    is_custom: bool
    adapts: bool

    def row(self, moments: Moments, step: StepResult, update: DiffuseUpdate | None) -> tuple:
        if isinstance(step.gain.link, Open):
            moments = step.gain.link.marked(moments)
            is_open = (step.gain.link.seen != 0).any(1, keepdims=True)
            normalized = nan_unless(~is_open, moments.normalized_innovation)
            moments = moments._replace(normalized_innovation=normalized)
        if self.is_custom:  # its whitener tells which S it used, on the channels that it took in
            assert moments.innovation_cov is not None
            S, identity = moments.innovation_cov, eye(len(step.innovation_cov), moments.cov)
            is_used = (Z := step.gain.whitener.times(identity)).any(0)
            root = solve(Z + identity * ~is_used, identity)
            used = mm(root, root.T) + (0 if update is None else S - step.innovation_cov)
            moments = moments._replace(
                innovation_cov=jnp.where(is_used & is_used[:, None], used, S)
            )
        return moments, logs_of(None, step) if self.adapts and update is None else None
