"""Half a step, from a belief and back to one, for a loop that the user writes.

In a batch of such loops each belief has a covariance of its own, but they are usually equal. They
count among the gaps here, so that records which agree in both share the work on them.

A belief also carries its covariance's tangent in the parts that `Anchored` keeps apart, or the
round-off of a vague start's tangent would swamp the rest. The parts are arrays of zeros with those
tangents. One of them copies the covariance's own, so that the effect of an edit shows beside it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._backend import compiled, for_records, jvp_of, moving
from kfjax._core.arrays import nan_unless, numpy_for, where
from kfjax._engine import rounding
from kfjax._engine.anchored import Tracked
from kfjax._engine.loop import StepResult, deviance_of
from kfjax._engine.problem import System
from kfjax._engine.step import Prediction, Reading, Step, skipped
from kfjax._engine.updates import Columns, Covariance, innovation_cov
from kfjax._linalg.factor import is_factor, root, slack
from kfjax._linalg.small import diagonal, mm, symmetric

Tangents = Float[Array, "4 state state"]  # that copy, and `later`, `start` and `Phi` of a `Tracked`


class Belief(NamedTuple):
    """A mean as a column, its covariance, and a factor that counts only if it fits."""

    mean: Columns
    cov: Covariance
    factor: PyTree  # or None, in the covariance form


class HalfStep(NamedTuple):
    """A new belief, the round-off that its mean may have, and what a measurement showed."""

    belief: Belief
    tangents: Tangents | None
    tolerance: Float[Array, " state"]
    innovation: Float[Array, "output 1"] | None = None
    innovation_cov: Float[Array, "output output"] | None = None
    log_likelihood: Float[Array, ""] | None = None
    outlier: Bool[Array, "output 1"] | None = None
    memory: PyTree = None  # a gate's after an update, and `Step.kept` after a prediction
    updated_cov: Covariance | None = None  # what a prediction set out from


class Onward(NamedTuple):
    """A time update with a step, a mean and inputs of its own."""

    step: Step
    mean: Columns
    drive: Array | None


def half_step(
    step: Step,
    system: System,
    belief: Belief,
    reading: Reading,
    tangents: Tangents,
    onward: Onward | None = None,
    *,
    updates: bool,
) -> HalfStep:
    """The measurement update and any time update `onward` from it, or else the time update alone.

    The step has prepared the `system`, whose P0 is zero, or NaN if the model is invalid.
    """

    def run(model: tuple, shared: tuple, data: tuple, fast: bool) -> HalfStep:
        (step, system, second), (observed, cov, factor, tangents) = model, shared
        x, y, drive, moved = data
        system, reading = _started(system, cov, factor), Reading(observed, y, drive)
        state = step.start(system)
        prior = Prediction(x, state if tangents is None else _resumed(state, cov, factor, tangents))
        P = step.covariance(prior.cov_state)
        update = step.update(system, prior, reading, fast) if updates else skipped(step, prior)
        if second is not None:
            step, (x, drive) = second, moved
            update = update._replace(estimate=update.estimate._replace(mean=x))
        if second is not None or not updates:
            x, state, _ = step.predict(system, update, reading._replace(drive=drive))
            P = step.covariance(state)
            tolerance = _tolerance(step, system, x, P, drive, False)
            new = HalfStep(Belief(x, P, _factor(step, state, P)), _kept(state, P), tolerance)
            return new._replace(memory=step.kept(state), updated_cov=update.gain.cov)
        gain, estimate, state, sensor, screening = update
        S = symmetric(innovation_cov(P, *(sensor or (system.C, system.R))))
        result = StepResult(x, P, S, gain, estimate, screening=screening)
        return HalfStep(
            Belief(estimate.mean, gain.cov, _factor(step, state, P)),
            _kept(state, gain.cov) if system.N is None else None,  # with N, it is the prior's
            _tolerance(step, system, estimate.mean, P, drive, True),
            estimate.innovation,
            S,
            0 - deviance_of(system, result) / 2,
            None if screening is None else screening.outlier,
            None if screening is None else step.memory(state),
        )

    def call(
        model: tuple, belief: Belief, reading: Reading, moved: PyTree, tangents: Tangents | None
    ) -> HalfStep:
        shared = reading.observed, belief.cov, belief.factor, tangents
        arguments = model, shared, (belief.mean, reading.y, reading.drive, moved)
        if step.ignores_data and (onward is None or onward.step.ignores_data):
            new = for_records(functools.partial(compiled, run, shares=2), *arguments)
        else:
            new = compiled(run, *arguments)
        if new.tangents is not None:
            return new
        # Under `vmap`, a value must be batched wherever its derivative's is.
        return new._replace(
            tangents=no_tangents(belief.cov) + moving(lax.stop_gradient(new.belief.cov))
        )

    # Only a derivative reads or writes the tangents, so a loop without one does not carry them.
    def untracked(*arguments: PyTree) -> HalfStep:
        return call(*arguments[:-1], tangents=None)  # type: ignore[misc]

    def tracked(model: tuple, *rest: PyTree) -> HalfStep:
        first, second = (each and (each.differentiable() or each) for each in model[::2])
        return call((first, model[1], second), *rest)

    both = jax.custom_jvp(untracked)
    both.defjvp(functools.partial(jvp_of, tracked), symbolic_zeros=True)
    second, moved = (None, None) if onward is None else (onward.step, onward[1:])
    return both((step, system, second), belief, reading, moved, tangents)


def no_tangents(cov: Covariance | np.ndarray) -> Tangents:
    """Those of a belief that `half_step` has not made."""
    return numpy_for(cov).zeros((4, *cov.shape), cov.dtype)


def _is_tracked(node: object) -> bool:
    return isinstance(node, Tracked)


def _kept(cov_state: PyTree, cov: Covariance) -> Tangents | None:
    """The tangents of a `cov_state` whose covariance is `cov`, if it tracks them."""
    for state in filter(_is_tracked, jax.tree.leaves(cov_state, _is_tracked)):
        return jnp.stack([moving(cov), moving(state.later), moving(state.start), state.Phi])
    return None


def _resumed(cov_state: PyTree, cov: Covariance, factor: Covariance, tangents: Tangents) -> PyTree:
    """A first `cov_state` with the kept tangents, unless the covariance has been replaced."""
    copy, later, start, Phi = tangents
    is_kept = jnp.any(Phi != 0) & is_factor(*lax.stop_gradient((factor, cov)))

    def resume(fresh: Tracked) -> Tracked:
        pairs = (later + symmetric(cov - copy), fresh.later), (start, fresh.start), (Phi, fresh.Phi)
        return Tracked(fresh.inner, *(where(is_kept, *pair) for pair in pairs))

    return jax.tree.map(
        lambda node: resume(node) if _is_tracked(node) else node, cov_state, is_leaf=_is_tracked
    )


def _started(system: System, cov: Covariance, factor: Covariance) -> System:
    """The system with this start. A covariance needs no check if its factor fits."""
    P, factor, zero = lax.stop_gradient((cov, factor, system.P0))

    def anew() -> Covariance:
        F, allowed = root(P), jnp.sqrt(slack(diagonal(P)))
        return nan_unless(jnp.all(abs(mm(F, F.T) - P) <= 2 * allowed[:, None] * allowed), F)

    factor = lax.cond(is_factor(factor, P), lambda: factor, anew)
    return system._replace(P0=symmetric(cov) + zero, start_factor=factor + zero)


def _factor(step: Step, cov_state: object, like: Covariance) -> Covariance:
    factor = step.factor(cov_state)
    return jnp.zeros_like(like) if factor is None else lax.stop_gradient(factor)


def _tolerance(
    step: Step, system: System, x: Columns, P: Covariance, drive: Array | None, updated: bool
) -> Float[Array, " state"]:
    system = step.at_end(system, x, P, drive)
    return rounding.check(
        system, jnp.zeros_like(P[0]), P, rounding.CONTINUED, updated=updated
    ).tolerance
