"""The likelihood's pass, and that of its gradient. Both store less than a filter's."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from kfjax._backend import kernel, no_tangent, standard_promotion
from kfjax._core.arrays import nan_unless, where
from kfjax._engine import rounding
from kfjax._engine.diffuse import moments as diffuse
from kfjax._engine.diffuse.least_squares import estimate_start
from kfjax._engine.diffuse.posterior import Start
from kfjax._engine.loop import ForwardResult, run_forward
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending, Pass, Run, as_given, ending_of
from kfjax._engine.passes.kalman import Filter
from kfjax._engine.passes.score import for_backward, for_score, score
from kfjax._engine.problem import Problem, Record, System
from kfjax._engine.step import Step


class Likelihood(Pass[None]):
    """The `Ending` alone. Only its log-likelihood has a derivative, which `Score` gives."""

    stores_little: ClassVar[bool] = True

    def body(self, run: Run, step: Step, problem: Problem) -> tuple[None, Ending]:
        if problem.system.unknown is None:
            return None, ending_of(step, problem, run(lambda *_: None))
        if problem.system.fading is not None:  # δ fades too, so it is estimated step by step
            return None, Filter().body(run, step, problem)[1]
        forward = run(for_backward)
        return None, ending_of(step, problem, forward, _start(problem.system, forward))

    def for_derivatives(self, method: Method, problem: Problem) -> tuple[None, Ending]:
        return self.in_one_loop(method, problem)

    def together(self, axes: Record, method: Method, problem: Problem) -> tuple[None, Ending]:
        """All in the working precision, as a long sum shows the least bias in the innovations."""
        run = functools.partial(super().together, axes)
        return kernel(run, method, problem, widens=method.widens)

    def in_one_loop(self, method: Method, problem: Problem) -> tuple[None, Ending]:
        # A custom_jvp, unlike a custom_vjp, keeps forward mode and Hessians.
        likelihood = jax.custom_jvp(lambda *arguments: Pass.in_one_loop(self, *arguments))
        likelihood.defjvp(_along_score, symbolic_zeros=True)
        return likelihood(method, problem)


def _start(system: System, forward: ForwardResult) -> Start:
    given = diffuse.responses(*forward.outputs[:2])
    return diffuse.resolved(estimate_start, *as_given(system, (system, given)))


class Gradient(NamedTuple):
    """The log-likelihood's gradient for the leaves of a pass's arguments, or None for zero."""

    step: list[Array | None] | None
    system: System
    record: Record


class Score(Pass[Gradient]):
    """The gradient of the log-likelihood: in closed form, or else by reverse mode."""

    def run(self, method: Method, problem: Problem) -> tuple[Gradient, Ending]:
        """Each record has its own gradient, so a batch has little to share."""
        return self.in_one_loop(method, problem)

    def solve(self, step: Step, problem: Problem, fast: bool) -> tuple[Gradient, Ending]:
        if not step.is_optimal or problem.system.fading is not None:
            return self._by_reverse_mode(step, problem)
        system, forward = problem.system, run_forward(step, problem, for_score, fast)
        start = None if system.unknown is None else _start(system, forward)
        found = score(step, problem, forward, start and start.posterior, fast)
        ending = ending_of(step, problem, forward, start)
        is_accurate = rounding.keeps_gradient(system, ending.cov, problem.steps)
        found |= nan_unless(is_accurate, {name: found[name] for name in "AC"})
        parts = (kind(*map(found.get, kind._fields)) for kind in (System, Record))  # type: ignore[arg-type]
        return Gradient(None, *parts), ending  # type: ignore[arg-type]

    def _by_reverse_mode(self, step: Step, problem: Problem) -> tuple[Gradient, Ending]:
        def likelihood(moving: tuple) -> tuple[Array, Ending]:
            step, system, record = eqx.combine(moving, fixed)
            step = step.differentiable() or step
            moved = Problem(step.prepare(system), problem.observed, record)
            _, ending = Likelihood().solve(step, moved, False)
            return ending.log_likelihood, ending

        arguments = step, problem.system._replace(prepared=None), problem.record
        moving, fixed = eqx.partition(arguments, eqx.is_inexact_array)
        (of_step, *rest), ending = jax.grad(likelihood, has_aux=True)(moving)
        return Gradient(jax.tree.leaves(of_step), *rest), ending


@standard_promotion
def _along_score(arguments: tuple[Method, Problem], tangents: tuple[Method, Problem]) -> tuple:
    (method, problem), (method_dot, (system_dot, _, record_dot)) = arguments, tangents
    gradient, ending = Score().run(method, problem)
    if not isinstance(record_dot.y, SymbolicZero):
        record_dot = record_dot._replace(y=where(problem.observed, record_dot.y, 0))
    step_dot = [dot for dot in jax.tree.leaves(method_dot.step) if dot.dtype != jax.float0]

    def term(gradient: Array | None, dot: Array) -> Array | None:
        return (
            None if gradient is None or isinstance(dot, SymbolicZero) else jnp.sum(gradient * dot)
        )

    dots = Gradient(step_dot, system_dot, record_dot)
    terms = jax.tree.leaves(jax.tree.map(term, gradient, dots, is_leaf=lambda x: x is None))
    still = jax.tree.map(jnp.zeros_like, ending)._replace(is_final=no_tangent(ending.is_final))
    change = nan_unless(jnp.isfinite(ending.log_likelihood), sum(terms, still.log_likelihood))
    change = change.astype(ending.cov.dtype)  # f or h may hold wider parameters
    return (None, ending), (None, still._replace(log_likelihood=change))
