"""The steady exit: a step whose gain has stopped moving is not worked out again."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from kfjax._engine.problem import Problem, System
from kfjax._engine.step import LinearStep, Step, Wrapper
from kfjax._engine.updates import Gain, ObservedNow
from kfjax._linalg.scan import varies
from kfjax._linalg.small import epsilon

# A filter has settled once it has stayed within so many roundings for as many steps.
_WINDOW = 32

# On a record no longer than this, the exit costs more to compile than it saves.
_SHORT = 4 * _WINDOW
_SHORT_PADDED = 1024  # the same for an eager call, which pads short records to this length


class _Memo(NamedTuple):
    """The last step that was worked out."""

    cov_state: PyTree  # after it
    gain: Gain
    link: PyTree
    observed: ObservedNow
    anchor: PyTree  # what was watched when the filter last moved
    calm: Int[Array, ""]  # steps since then


class _Settling(Wrapper, LinearStep):
    """The `inner` step, repeated from memory while it has settled and the gaps stay the same."""

    inner: LinearStep

    def start(self, system: System) -> _Memo:
        cov_state, none = self.inner.start(system), jnp.zeros((len(system.R), 1), bool)
        shapes = jax.eval_shape(_whole_step, self.inner, system, cov_state, none)[1:]
        gain, link, watched, _ = jax.tree.map(jnp.zeros_like, shapes)
        return _Memo(cov_state, gain, link, none, watched, jnp.int32(0))

    def inner_state(self, cov_state: _Memo) -> PyTree:
        return cov_state.cov_state

    def update_cov(
        self, system: System, cov_state: _Memo, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, _Memo]:
        memo, is_same = cov_state, jnp.all(observed == cov_state.observed)

        def work_out() -> _Memo:
            ahead, gain, link, watched, scale = _whole_step(
                self.inner, system, memo.cov_state, observed
            )
            is_calm = is_same & jnp.all(
                abs(watched - memo.anchor) <= _WINDOW * epsilon(scale) * scale
            )
            anchor = jnp.where(is_calm, memo.anchor, watched)
            return _Memo(ahead, gain, link, observed, anchor, jnp.where(is_calm, memo.calm + 1, 0))

        new = lax.cond(is_same & (memo.calm >= _WINDOW), lambda: memo, work_out)
        return new.gain, new

    def predict_cov(self, system: System, gain: Gain, cov_state: _Memo) -> tuple[_Memo, PyTree]:
        return cov_state, cov_state.link


@jax.jit
def _whole_step(step: LinearStep, system: System, cov_state: PyTree, observed: Array) -> tuple:
    """Both updates, and the numbers to watch with the scale of each.

    P alone would not do: it may be vague in one direction while the gain still moves in another.
    """
    gain, posterior = step.update_cov(system, cov_state, observed, True)
    ahead, link = step.predict_cov(system, gain, posterior)
    pivots = gain.whitener.pivots()
    reach = jnp.where(pivots > 0, abs(gain.K) / pivots, 0).sum(1, keepdims=True)
    watched = jax.tree.leaves((ahead, gain.K, pivots))
    scales = jax.tree.leaves((step.scale(ahead), reach * pivots, pivots))
    scales = [jnp.broadcast_to(s, x.shape) for s, x in zip(scales, watched, strict=True)]
    flat = functools.partial(jnp.concatenate, axis=None)
    return ahead, gain, link, flat(watched), flat(scales)


def with_steady_exit(step: Step, problem: Problem) -> Step:
    """The step with the exit, if that can pay on this problem."""
    system = problem.system
    is_long = len(problem.observed) > (_SHORT if system.length is None else _SHORT_PADDED)
    if not (is_long and step.ignores_data and isinstance(step, LinearStep)) or varies(system):
        return step
    return step if step.scale(step.start(system)) is None else _Settling(step)
