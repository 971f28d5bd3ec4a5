"""How to filter: a step, the precision that it works in, and the step that it falls back to."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from kfjax._backend import Noted, compiled, for_all
from kfjax._core.arrays import Tree, where
from kfjax._core.pytrees import static, structure
from kfjax._engine.problem import System
from kfjax._engine.step import Step
from kfjax._linalg.small import mm

# Of `(step, fast, *args)`. It gives its results, and whether no sturdier step would do better.
Attempt = Callable[..., tuple[Tree, Bool[Array, ""]]]


@structure
class Method:
    """A step, and the freedoms that `method="auto"` takes with it."""

    step: Step
    falls_back: bool = static(False)  # to `step.sturdier()`, within the compiled program
    widens: bool = static(False)  # float32 to float64
    by_channels: bool = static(False)  # one output at a time, if a traced R turns out diagonal
    may_share: bool = static(True)  # False if the members of a batch are known to differ in gaps

    def replace(self, **changes: Step | bool) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def map(self, change: Callable[[Step], Step]) -> Self:
        """The method with its step changed."""
        return self.replace(step=change(self.step))

    def sturdier(self) -> Self:
        """The method with the step that it would fall back to."""
        return self.replace(step=self.step.sturdier() or self.step, falls_back=False)

    @property
    def holds_fallback(self) -> bool:
        """Is a second step compiled? Results in float32 may need none, if computed in float64."""
        is_enough = self.widens and self.step.spans_float32
        return self.falls_back and not is_enough and self.step.sturdier() is not None

    def widens_for(self, system: System) -> bool:
        """Is there still float32 to widen?"""
        return self.widens and not system.is_widened

    def attempt(self, run: Attempt[Tree], fast: bool, *args: PyTree) -> tuple[Tree, Array]:
        """`run` with the step or else with its fallback, and whether the first sufficed."""
        results, is_final = run(self.step, fast, *args)
        if self.holds_fallback:
            is_final, sturdier = for_all(is_final), self.sturdier().step
            results = lax.cond(is_final, lambda: results, lambda: run(sturdier, False, *args)[0])
        return results, is_final

    def compiled(self, run: Attempt[Tree], *args: PyTree) -> Tree:
        """`run(step, fast, *args)` as one job, with the derivatives of the step that was used."""

        def smoothly(step: Step, fast: bool, *args: PyTree) -> tuple[Tree, Bool[Array, ""]]:
            return run(step.differentiable() or step, fast, *args)

        def values(method: Method, *args: PyTree, fast: bool) -> Noted:
            results, is_final = method.attempt(run if fast else smoothly, fast, *args)
            return Noted(results, is_final if method.holds_fallback else None)

        def twin(is_final: Array | None, method: Method, *args: PyTree) -> Tree:
            def first(method: Method) -> Tree:
                return smoothly(method.step, False, *args)[0]

            if is_final is None:
                return first(method)
            return lax.cond(for_all(is_final), first, lambda m: first(m.sturdier()), method)

        return compiled(values, self, *args, twin=twin, widens=self.widens)


def prepared(step: Step, system: System) -> System:
    """The system as a step needs it, with P0 from its kept factor, which float32 rounds less."""
    if (F := system.start_factor) is not None and system.is_float32:
        lost = where(jnp.any(F != 0), mm(F, F.T) - system.P0, 0)
        system = system._replace(P0=system.P0 + lax.stop_gradient(lost))
    return step.prepare(system)
