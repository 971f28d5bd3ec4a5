"""The filter's pass."""

import dataclasses
from collections.abc import Callable

from jaxtyping import PyTree

from kfjax._engine import rounding
from kfjax._engine.diffuse import moments as diffuse
from kfjax._engine.diffuse.least_squares import Responses
from kfjax._engine.diffuse.recursive import DiffuseUpdate, follow_start
from kfjax._engine.loop import StepResult
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending, Outputs, Pass, Run, as_given, ending_of
from kfjax._engine.problem import Problem, System
from kfjax._engine.step import Step
from kfjax._engine.updates import Moments


@dataclasses.dataclass(frozen=True)
class Forward(Pass[Outputs]):
    """`output(system, step_result)` for each step, from a start that is not diffuse."""

    output: Callable[[System, StepResult], Outputs]

    def body(self, run: Run, step: Step, problem: Problem) -> tuple[Outputs, Ending]:
        forward = run(self.output)
        return forward.outputs, ending_of(step, problem, forward)


class Filter(Pass[PyTree]):
    """The `Moments` of each step, or whatever a subclass makes of them."""

    def row(self, moments: Moments, step: StepResult, update: DiffuseUpdate | None) -> PyTree:
        """What to keep of one step. `update` is its effect on what is known of a diffuse start."""
        return moments

    def body(self, run: Run, step: Step, problem: Problem) -> tuple[PyTree, Ending]:
        system, start = problem.system, None
        if system.unknown is None:
            forward = run(lambda _, now: as_given(system, self.row(_moments(now), now, None)))
            rows = forward.outputs
        else:
            forward = run(lambda _, result: result)
            given = diffuse.responses((steps := forward.outputs).gain, steps.estimate)
            rows, start = diffuse.resolved(self._diffuse, *as_given(system, (system, given, steps)))
        ending = ending_of(step, problem, forward, start)
        if step.is_square_root:
            return rows, ending
        is_final = ending.is_final & ~rounding.needs_factor(system, ending.cov)
        return rows, ending._replace(is_final=is_final)

    def run(self, method: Method, problem: Problem) -> tuple[PyTree, Ending]:
        rows, ending = super().run(method, problem)
        return rows, ending._replace(cov=rounding.through_cut(problem.system, ending.cov))

    def _diffuse(self, system: System, given: Responses, steps: StepResult, *, fast: bool) -> tuple:
        def row(system: System, update: DiffuseUpdate, result: StepResult) -> PyTree:
            return self.row(diffuse.moments_of(system, update, result), result, update)

        return follow_start(system, given, row, steps, fast)


def _moments(result: StepResult) -> Moments:
    gain, estimate = result.gain, result.estimate
    return Moments(
        mean=estimate.mean,
        cov=gain.cov,
        pred_mean=result.pred_mean,
        pred_cov=result.pred_cov,
        gain=gain.K,
        innovation=estimate.innovation,
        normalized_innovation=estimate.normalized,
        innovation_cov=result.innovation_cov,
        outlier=None if result.screening is None else result.screening.outlier,
    )
