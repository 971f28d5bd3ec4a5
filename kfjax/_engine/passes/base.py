"""What all passes share: how they run for one record and for a batch, and how they end."""

import functools
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._backend import for_all, for_records, if_read
from kfjax._core.arrays import Tree, all_finite, nan_unless
from kfjax._engine.diffuse import moments as diffuse
from kfjax._engine.diffuse.posterior import Start
from kfjax._engine.forms.channels import ChannelForm
from kfjax._engine.loop import ForwardResult, Output, run_forward
from kfjax._engine.method import Method, prepared
from kfjax._engine.problem import Observed, Problem, Record, System, Usage
from kfjax._engine.step import Step
from kfjax._engine.two_passes import forward_in_two
from kfjax._engine.updates import Columns, Covariance
from kfjax._linalg.small import diagonal

Outputs = TypeVar("Outputs")

# Filters the record, and stacks what an `Output` keeps of each step.
Run = Callable[[Output], ForwardResult]


class Ending(NamedTuple):
    """How a pass ended: the prediction for the next step, and the log-likelihood."""

    log_likelihood: Float[Array, ""]  # NaN if anything failed, even after the last reading
    mean: Columns
    cov: Covariance
    factor: Covariance  # of `cov`, or zero if `cov` holds as many digits
    size: Columns  # the largest that each estimate is known to have been
    memory: PyTree  # as in `ForwardResult`
    is_final: Bool[Array, ""]  # False if a sturdier step might do better


class Pass(Generic[Outputs]):
    """Something to compute over a whole record. A subclass writes `body`.

    Gains and means share one loop for a record on its own, which stores nothing in between. They
    are two passes where something is to be gained: in a batch that shares its gains, and under a
    derivative, which the stored gains then give.
    """

    looks_back: ClassVar[bool] = False  # does it need a linear problem, for a backward pass?
    stores_little: ClassVar[bool] = False  # for its gradient

    def body(self, run: Run, step: Step, problem: Problem) -> tuple[Outputs, Ending]:
        """The results for one record, from a forward pass."""
        raise NotImplementedError

    def run(self, method: Method, problem: Problem) -> tuple[Outputs, Ending]:
        """The results, by whichever way suits the step and the transformations around the call."""
        step, (system, observed, record) = method.step, problem
        if method.by_channels:
            is_diagonal = for_all(jnp.sum(system.R != 0) == jnp.sum(diagonal(system.R) != 0))
            usual = method.replace(by_channels=False)
            methods = Method(ChannelForm(), may_share=method.may_share), usual
            return lax.cond(
                is_diagonal, *(functools.partial(self.run, m) for m in methods), problem
            )
        if step.own_loop() is not None:
            return self.solve(step, problem, False)
        if not step.ignores_data:
            return self.in_one_loop(method, problem)

        def regrouped(function: Callable[..., PyTree], *args: PyTree) -> tuple[Outputs, Ending]:
            *axes, (method, system, own), (shared, start), record = args
            observed: Observed = shared if own is None else own
            return function(*axes, method, Problem(system._replace(**start), observed, record))

        ways = self.alone, self.together, self.for_derivatives
        alone, together, smooth = (functools.partial(regrouped, way) for way in ways)
        own, shared = (None, observed) if method.may_share else (observed, None)
        # Records that continue each have their own start, but after equal gaps those are equal.
        names = () if system.start_factor is None else ("P0", "start_factor")
        start = {name: getattr(system, name) for name in names}
        return for_records(
            alone,
            (method, system._replace(**dict.fromkeys(names)), own),  # type: ignore[arg-type]
            (shared, start),
            record,
            shared=together,
            for_derivatives=smooth,
            as_member=_repeated,
            stores_little=self.stores_little,
        )

    def alone(self, method: Method, problem: Problem) -> tuple[Outputs, Ending]:
        """For one record, and a step that ignores the data."""
        return self.in_one_loop(method, problem)

    def for_derivatives(self, method: Method, problem: Problem) -> tuple[Outputs, Ending]:
        """The same, to be differentiated."""
        return self.in_two_passes(method, problem)

    def together(self, axes: Record, method: Method, problem: Problem) -> tuple[Outputs, Ending]:
        """The same for records that share their gains. `axes` are theirs, as for `vmap`."""
        return over_records(self.in_two_passes, axes)(method, problem)

    def in_two_passes(self, method: Method, problem: Problem) -> tuple[Outputs, Ending]:
        """For a step that ignores the data."""
        return self.body(functools.partial(forward_in_two, method, problem), method.step, problem)

    def in_one_loop(self, method: Method, problem: Problem) -> tuple[Outputs, Ending]:
        """For any step."""
        given = problem.record.y.dtype

        def attempt(
            step: Step, fast: bool, system: System, observed: Observed, record: Record
        ) -> tuple:
            record = record._replace(y=record.y.astype(given))  # so that no wider copy is stored
            results = self.solve(step, Problem(prepared(step, system), observed, record), fast)
            return results, results[1].is_final

        return method.compiled(attempt, *problem)

    def solve(self, step: Step, problem: Problem, fast: bool) -> tuple[Outputs, Ending]:
        """With one step, which has prepared the system."""
        return self.body(functools.partial(run_forward, step, problem, fast=fast), step, problem)


def _repeated(model: tuple[Method, System, Observed | None]) -> tuple:
    """One of a batch of models, over which even a small saving adds up."""
    method, system, own = model
    return method, system._replace(usage=Usage(system.usage.dtype, is_repeated=True)), own


def over_records(function: Callable[..., Tree], axes: Record) -> Callable[..., Tree]:
    """A function of a method, a problem and more, for a batch of records with these axes."""

    def mapped(method: Method, problem: Problem, *rest: PyTree) -> Tree:
        def one(record: Record) -> Tree:
            return function(method, problem._replace(record=record), *rest)

        return jax.vmap(one, (axes,))(problem.record)

    return mapped


def as_given(system: System, tree: Tree) -> Tree:
    """A pytree in the caller's precision: for results, and to tell data from round-off."""
    if not system.is_widened:
        return tree
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype == jnp.float64 else x, tree)


def ending_of(
    step: Step, problem: Problem, forward: ForwardResult, start: Start | None = None
) -> Ending:
    """The ending of a forward pass. `start` is what the record says of any diffuse states."""
    system, (_, x, P, total, factor, memory, peak) = problem.system, forward
    is_sound, is_valid = all_finite(P), all_finite(system.P0)
    if start is not None or not step.ignores_data:
        total = total if start is None else total + start.deviance
        is_sound, is_valid = is_sound & all_finite(total), is_valid & all_finite(problem.record.x0)

    size = abs(x) if start is not None or peak is None else peak
    is_finite = if_read(all_finite, np.True_, as_given(system, (total, x, size, P)))
    if start is not None:
        x, P, factor = diffuse.prediction(start, x, P, factor)
        size = abs(x)
    rest = *lax.stop_gradient((factor, size)), memory
    return Ending(nan_unless(is_finite, 0 - total / 2), x, P, *rest, is_sound | ~is_valid)
