"""The steady exit: a step whose gain has stopped moving is not worked out again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from kfjax._core.arrays import where
from kfjax._engine.problem import Problem, System
from kfjax._engine.step import LinearStep, Step, Wrapper
from kfjax._engine.updates import Gain, ObservedNow
from kfjax._linalg.scan import varies
from kfjax._linalg.small import epsilon

# A filter has settled once it moves by less than so many roundings in as many steps.
_WINDOW = 32

# The exit repays its compilation only on more steps than this,
_SHORT = 4 * _WINDOW
# and, for one record, on more work than this: steps times states squared.
_LITTLE_WORK = 2**15


class _Memo(NamedTuple):
    """The last step that was worked out."""

    cov_state: PyTree  # after it
    gain: Gain
    link: PyTree
    observed: ObservedNow
    age: Int[Array, ""]  # how many steps in a row have had these gaps, or -1 once it has settled
    anchor: tuple  # the `cov_state`, K and the pivots, when they were last looked at


class _Settling(Wrapper, LinearStep):
    """The `inner` step, repeated from memory while it has settled and the gaps stay the same."""

    inner: LinearStep

    def start(self, system: System) -> _Memo:
        cov_state, none = self.inner.start(system), jnp.zeros((len(system.R), 1), bool)
        shapes = jax.eval_shape(_whole_step, self.inner, system, cov_state, none)
        _, gain, link = blank = jax.tree.map(jnp.zeros_like, shapes)
        return _Memo(cov_state, gain, link, none, jnp.int32(0), _watched(*blank))

    def inner_state(self, cov_state: _Memo) -> PyTree:
        return cov_state.cov_state

    def update_cov(
        self, system: System, cov_state: _Memo, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, _Memo]:
        is_same = jnp.all(observed == cov_state.observed)

        def work_out(memo: _Memo) -> _Memo:
            new = _whole_step(self.inner, system, memo.cov_state, observed)
            age = where(is_same, memo.age + 1, 0)

            def look() -> tuple:  # at the last step too, or P might be oscillating
                is_calm = self._is_near(_watched(*new), memo.anchor, _watched(*memo[:3]))
                return where(is_calm & (age > _WINDOW), -1, age), _watched(*new)

            is_due = age % _WINDOW == _WINDOW - 1
            return _Memo._make(
                (*new, observed, *lax.cond(is_due, look, lambda: (age, memo.anchor)))
            )

        # A loop of one turn or none leaves the memo in place, where a branch would copy it.
        first = ~is_same | (cov_state.age >= 0), cov_state
        _, new = lax.while_loop(lambda s: s[0], lambda s: (~s[0], work_out(s[1])), first)
        return new.gain, new

    def predict_cov(self, system: System, gain: Gain, cov_state: _Memo) -> tuple[_Memo, PyTree]:
        return cov_state, cov_state.link

    def _is_near(self, now: tuple, *earlier: tuple) -> Bool[Array, ""]:
        cov_state, K, pivots = now
        reach = where(pivots > 0, abs(K) / pivots, 0).sum(1, keepdims=True)
        scales = jax.tree.leaves((self.inner.scale(cov_state), reach * pivots, pivots))
        parts = zip(scales, *map(jax.tree.leaves, (now, *earlier)), strict=True)
        are_near = [
            jnp.maximum(abs(x - a), abs(x - b)) <= _WINDOW * epsilon(x) * s for s, x, a, b in parts
        ]
        return jnp.concatenate(are_near, axis=None).all()


def _watched(cov_state: PyTree, gain: Gain, _: PyTree) -> tuple:
    """P alone would not do: it may be vague in one direction, while K still moves in another."""
    return cov_state, gain.K, gain.whitener.pivots()


@jax.jit  # so that it is traced once, for its shapes and for the loop
def _whole_step(step: LinearStep, system: System, cov_state: PyTree, observed: Array) -> tuple:
    gain, posterior = step.update_cov(system, cov_state, observed, True)
    ahead, link = step.predict_cov(system, gain, posterior)
    return ahead, gain, link


def with_steady_exit(step: Step, problem: Problem) -> Step:
    """The step with the exit, if that can pay on this problem."""
    system, steps = problem.system, len(problem.observed)
    work = steps * max(len(system.P0), 4) ** 2
    is_long = steps > _SHORT and (work > _LITTLE_WORK or system.usage.is_repeated)
    if not (is_long and step.ignores_data and isinstance(step, LinearStep)) or varies(system):
        return step
    return step if step.scale(step.start(system)) is None else _Settling(step)
