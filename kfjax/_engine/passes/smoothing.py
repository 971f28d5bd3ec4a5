"""The smoother's pass."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from kfjax._backend import compiled, jvp_of, no_tangent, standard_promotion
from kfjax._core.arrays import all_finite, nan_unless
from kfjax._engine.diffuse import moments as diffuse
from kfjax._engine.forms import parallel
from kfjax._engine.loop import ForwardResult, StepResult
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending, Outputs, Pass, Run, ending_of, over_records
from kfjax._engine.passes.kalman import Forward
from kfjax._engine.passes.likelihood import Score
from kfjax._engine.passes.score import for_backward
from kfjax._engine.problem import Observed, Problem, Record, System
from kfjax._engine.smoother import Smooth
from kfjax._engine.step import Step
from kfjax._engine.two_passes import smooth_in_two
from kfjax._engine.updates import Covariance, posterior_noise, predict_cov
from kfjax._linalg.factor import over_time
from kfjax._linalg.small import eye, mm


class Smoother(Pass[Smooth]):
    """The moments of each step, given the whole record."""

    looks_back: ClassVar[bool] = True

    def alone(self, method: Method, problem: Problem) -> tuple[Smooth, Ending]:
        return _with_start_apart(lambda function: function, method, problem)

    for_derivatives = alone

    def together(self, axes: Record, method: Method, problem: Problem) -> tuple[Smooth, Ending]:
        return _with_start_apart(functools.partial(over_records, axes=axes), method, problem)

    def body(self, run: Run, step: Step, problem: Problem) -> tuple[Smooth, Ending]:
        """For the parallel form, which has no gains to hand over."""
        forward = run(for_backward)
        smooth = parallel.backward(problem.system, *forward.outputs)
        forward = forward._replace(cov=nan_unless(all_finite(smooth.cov), forward.cov))
        return _finished(step, problem, forward, smooth)


def _smooth(method: Method, problem: Problem) -> tuple[Smooth, Ending]:
    forward, smooth = smooth_in_two(method, problem, for_backward)
    return _finished(method.step, problem, forward, smooth)


def _finished(
    step: Step, problem: Problem, forward: ForwardResult, smooth: Smooth
) -> tuple[Smooth, Ending]:
    start = None
    if problem.system.unknown is not None:
        given = diffuse.responses(*forward.outputs)
        smooth, start = diffuse.resolved(diffuse.smoothed, problem.system, given, smooth)
    return smooth, ending_of(step, problem, forward, start)


def _with_start_apart(
    over: Callable[..., Callable], method: Method, problem: Problem
) -> tuple[Smooth, Ending]:
    """`over(_smooth)`, with its derivative for P0 from `_along_start`."""
    usual = over(_smooth)
    if problem.system.unknown is not None:
        return usual(method, problem)
    smoother = jax.custom_jvp(lambda *arguments: usual(*arguments))

    @standard_promotion
    def rule(arguments: tuple[Method, Problem], dots: PyTree) -> tuple:
        method_dot, (system_dot, *rest) = dots
        if isinstance(dP0 := system_dot.P0, SymbolicZero):
            return jvp_of(usual, arguments, dots)
        others = Problem(system_dot._replace(P0=no_tangent(dP0)), *rest)
        values, (smooth, ending) = jvp_of(usual, arguments, (method_dot, others))
        moved, likelihood = over(_along_start)(*arguments, dP0)
        ending = ending._replace(log_likelihood=ending.log_likelihood + likelihood)
        return values, (jax.tree.map(jnp.add, smooth, moved), ending)

    smoother.defjvp(rule, symbolic_zeros=True)
    return smoother(method, problem)


def _along_start(method: Method, problem: Problem, dP0: Covariance) -> tuple[Smooth, Array]:
    """How P0 moves the smoothed moments and the log-likelihood: by `J dP0 r` and `J dP0 J'`.

    J and r are the derivatives for x0 of the means and of the likelihood. Both are as small as the
    start is vague, so they leave none of the round-off that dP0 would in the backward pass.
    """

    def responses(method: Method, system: System, observed: Observed, fast: bool) -> Array:
        def to(x0: Array) -> Array:
            record = Record(x0[:, None], jnp.zeros(observed.shape, x0.dtype), None)
            return _smooth(method, Problem(system, observed, record))[0].mean[..., 0]

        return jax.vmap(to, out_axes=-1)(eye(len(dP0), system.P0))

    J = compiled(responses, method, *problem[:2], widens=method.widens)
    gradient, _ = Score().run(method, problem)
    JdP0 = over_time(mm, J, dP0)
    factors = (JdP0, gradient.record.x0), (JdP0, J.mT), (jnp.roll(JdP0, -1, 0), J.mT)
    return Smooth(*(over_time(mm, *pair) for pair in factors)), jnp.sum(gradient.system.P0 * dP0)


@dataclasses.dataclass(frozen=True)
class Unfaded(Pass[Outputs]):
    """A backward pass for a fading filter, on the problem with the noise that fading adds."""

    inner: Pass[Outputs]

    looks_back: ClassVar[bool] = True

    def run(self, method: Method, problem: Problem) -> tuple[Outputs, Ending]:
        system = problem.system
        if system.unknown is not None:
            raise ValueError(
                "A smoother cannot fade from a diffuse start, as that would add infinite noise. "
                "Give the model a P0, or pass a filtered first piece as start=."
            )
        W, first = Forward(_faded_noise).run(method, problem)
        system = system._replace(W=W, fading=None)
        outputs, ending = self.inner.run(method, problem._replace(system=system))
        return outputs, ending._replace(is_final=ending.is_final & first.is_final)


def _faded_noise(system: System, result: StepResult) -> Covariance:
    gain = result.gain
    noise = posterior_noise(gain, system.W, system.N)
    faded, usual = (predict_cov(A, gain.cov, *noise) for A in (system.faded, system.A))
    return system.W + (faded - usual)
