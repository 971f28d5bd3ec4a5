"""The interacting multiple-model filter, as users call it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kfjax._core import lost
from kfjax._core.arrays import (
    Numbers,
    advising,
    all_finite,
    as_array,
    cast,
    float_dtype,
    is_concrete,
    nan_unless,
    numpy_for,
    shape_error,
    to_device,
)
from kfjax._core.display import Printable
from kfjax._core.padding import Padding
from kfjax._core.placement import copied
from kfjax._core.pytrees import defaults_of, static, structure
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.forms.history import COUNTERS, recalled, remembered
from kfjax._engine.method import Method
from kfjax._engine.passes.imm import Bank, Mixture, run_bank
from kfjax._engine.passes.single import Belief
from kfjax._engine.problem import Problem
from kfjax._engine.rounding import Rounding
from kfjax._filters import kalman
from kfjax._filters.call import AnyModel, Call, checked_call
from kfjax._filters.driver import Outcome, Task, as_rows, execute
from kfjax._filters.gate import Gate
from kfjax._filters.methods import automatic
from kfjax._filters.pauses import has_stamps, stamped
from kfjax._filters.results import Gaussian, Series
from kfjax._filters.streams import OFF, settled
from kfjax._linalg.small import eye
from kfjax._models.intake.labels import last_labels
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel
from kfjax._models.records import require_kind, require_proper_start

# Probabilities may miss a sum of one by this much, as those typed to six places do.
_SLACK = 1e-5


class IMMBelief(Printable):
    """A prediction by each model, and how likely each is, for `imm_filter`'s `start=`."""

    beliefs: tuple[Gaussian, ...]
    log_probabilities: Float[Array, " model"]
    # The settings of the call that made it, which the next one keeps.
    _transition: Float[Array, "model model"] | None = None
    _gate: Gate | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(defaults_of(IMMBelief), **state)

    @property
    def probabilities(self) -> Float[Array, " model"]:
        """Those of the models at the next reading."""
        return jnp.exp(self.log_probabilities)


class IMMFiltered(Series):
    """The state at each step, over all models, given the measurements up to and including it.

    - `mean`, `cov`: the moments of the mixture.
    - `probabilities`: of each model. `model_means`: each model's own estimate.
    - `log_likelihood`, `next`, `ok`, `outlier`, `status`: as for `Filtered`.
    """

    probabilities: Float[Array, "time model"]
    model_means: Float[Array, "time model state"]
    log_likelihood: Float[Array, ""]
    next: IMMBelief
    ok: Bool[Array, ""]
    outlier: Bool[Array, "time output"] | None
    status: Int[Array, ""]


def imm_filter(
    models: Sequence[AnyModel],
    y: Numbers,
    u: Numbers = None,
    *,
    transition: Numbers = None,
    probabilities: Numbers = None,
    start: IMMBelief | IMMFiltered | None = None,
    robust: Gate | None = OFF,
) -> IMMFiltered:
    """Filter a plant that switches among some `models`, as a target that cruises and turns does.

    Each model has its own filter. Before each prediction it starts from a mixture of all their
    estimates, and each measurement weighs it by its likelihood.

    - `models`: linear or not, with the same states and outputs. Each has its own start.
    - `transition[i, j]`: the chance of going from model i to model j in one step.
    - `probabilities`: of the models at the first reading. They are equal by default.
    - `robust`: a `Gate`, which refuses what is too far off for every model.
    - `start`: an earlier result, or its `.next`, to continue. Its `transition` and its gate stay
      unless they are given again, and `robust=None` takes the gate away.
    """
    if not isinstance(models, list | tuple) or not models:
        raise ValueError(f"models must be a list of one model or more, not {models!r}.")
    for i, model in enumerate(models):
        require_kind(model, (Model, NonlinearModel), f"models[{i}]")
    start = start.next if isinstance(start, IMMFiltered) else start
    if start is not None and not (
        isinstance(start, IMMBelief) and len(start.beliefs) == len(models)
    ):
        raise ValueError(
            f"start must come from imm_filter with {len(models)} models, not be {start!r}."
        )
    robust = settled({} if start is None else {"robust": start._gate}, robust=robust)["robust"]
    if start is not None and transition is None:
        transition = start._transition
    if transition is None:
        raise ValueError("transition is needed: the chances of going from each model to each.")
    dtype = float_dtype(*(model.x0 for model in models), y, u)
    calls = _checked_calls(cast(list(models), dtype), y, u, start, robust)
    count = len(calls)
    transition = _checked_chances("transition", transition, (count, count), dtype)
    if probabilities is None and start is not None:
        weights = to_device(np.ones(count), dtype)
        scales = to_device(start.log_probabilities, dtype)
    else:
        probabilities = np.full(count, 1 / count) if probabilities is None else probabilities
        weights = _checked_chances("probabilities", probabilities, (count,), dtype)
        scales = to_device(np.zeros(count), dtype)
    whole = min(calls, key=lambda call: call.u is None)  # the driver checks the data of this one
    halts = tuple(isinstance(model, Model) and has_stamps(model) for model in models)
    task = _IMMFiltering(whole, tuple(calls), transition, weights, scales, halts)
    result = execute(task, automatic(COVARIANCE, min(calls, key=lambda call: call.is_linear)))
    labels = last_labels(y, None if start is None else start.beliefs[0])
    beliefs = tuple(
        b._after(labels) for b in map(_ahead, result.next.beliefs, models, calls, halts)
    )
    settings = copied({"_transition": transition, "_gate": whole.gate}, result.ok)
    return result._with(next=result.next._with(beliefs=beliefs, **settings))


def _halted(problem: Problem) -> Problem:
    """The problem with a last step that moves nothing, so that it ends at its mixed estimate."""
    system, _, record = problem
    is_last = (jnp.arange(len(record.y)) == problem.steps - 1)[:, None, None]
    A = jnp.where(is_last, eye(len(system.P0), system.P0), system.A)
    W, drive = jax.tree.map(lambda each: jnp.where(is_last, 0, each), (system.W, record.drive))
    return problem._replace(system=system._replace(A=A, W=W), record=record._replace(drive=drive))


def _ahead(end: Gaussian, model: AnyModel, call: Call, has_halted: bool) -> Gaussian:
    """A model's prediction, with what a pause needs to take that step again."""
    if not has_halted:
        return stamped(end, model, None, None, None)
    gap, u = np.full((1, call.y.shape[1]), np.nan, call.y.dtype), call.u
    ahead = kalman.filter(call.model.at(-1), gap, None if u is None else u[-1:], start=end).next
    ahead = ahead._with(_counters=end._counters)
    return stamped(ahead, model, end.mean[None], end.cov[None], u)


def _checked_calls(
    models: list[AnyModel], y: Numbers, u: Numbers, start: IMMBelief | None, robust: Gate | None
) -> list[Call]:
    calls, takes_u = [], [not isinstance(model, Model) or model._sizes()[2] > 0 for model in models]
    for i, model in enumerate(models):
        if len(model.x0) != len(models[0].x0):
            raise ValueError(
                f"The models must have the same states, but models[0] has {len(models[0].x0)} and "
                f"models[{i}] has {len(model.x0)}. Give the smaller one states that stay at zero."
            )
        if _state_angles(model) != _state_angles(models[0]):
            raise ValueError(
                f"The models must have the same state_angles, but models[0] and models[{i}] "
                "differ. Write a linear one as a NonlinearModel, with the same angles."
            )
        if model.N is not None:
            raise ValueError(f"models[{i}] has N, which has no meaning for a mixed estimate.")
        with advising(f"This is in models[{i}]."):
            if start is None:
                require_proper_start(model, "A comparison of likelihoods")
            belief = None if start is None else start.beliefs[i]
            own = u if takes_u[i] or not any(takes_u) else None
            calls.append(checked_call(model, y, own, robust=robust, start=belief))
    return calls


def _state_angles(model: AnyModel) -> tuple[int, ...]:
    return tuple(sorted(i % len(model.x0) for i in getattr(model, "state_angles", ())))


def _checked_chances(name: str, value: Numbers, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    chances = as_array(name, value)
    if chances.shape != shape:
        raise shape_error(name, chances.shape, f"{shape}, for {shape[0]} models,")
    if is_concrete(chances) and not _are_chances(np.asarray(chances)):
        whole = f"Each row of {name}" if len(shape) == 2 else name
        raise ValueError(
            f"{whole} must sum to 1, with no negative entry: got {np.asarray(chances).tolist()}."
        )
    return to_device(chances, dtype)


def _are_chances(chances: Numbers) -> Bool[Array, ""]:
    return numpy_for(chances).all((chances >= 0).all(-1) & (abs(chances.sum(-1) - 1) <= _SLACK))


def _worst(checks: list[Rounding]) -> Rounding:
    """The first of the models' checks on round-off that fails. Only some may cover the outputs."""
    entries = max(len(check.size) for check in checks)
    padded = jax.tree.map(lambda x: jnp.pad(x, (0, entries - len(x)), mode="edge"), checks)
    first = jnp.argmax(jnp.stack([check.inaccurate.any() for check in checks]))
    return jax.tree.map(lambda *parts: jnp.stack(parts)[first], *padded)


@structure
class _IMMFiltering(Task[IMMFiltered]):
    calls: tuple[Call, ...]
    transition: Float[Array, "model model"]
    weights: Float[Array, " model"]
    scales: Float[Array, " model"]  # the first probabilities are `weights exp(scales)`
    halts: tuple[bool, ...] = static(())  # for each model, is its last step left to `_ahead`?

    def width(self, n: int, m: int) -> int:
        return (n + 1) * (n + len(self.weights)) + m

    def padded(self, padding: Padding) -> Self:
        call, *calls = (call.padded(padding) for call in (self.call, *self.calls))
        return dataclasses.replace(self, call=call, calls=tuple(calls))

    @property
    def starts(self) -> list:
        return [call.start for call in self.calls if call.start is not None]

    def cleaned(self) -> Self:
        call, *calls = (call.cleaned() for call in (self.call, *self.calls))
        scales = lost.overwritten(lost.is_lost(self.call.start), self.scales, -math.log(len(calls)))
        return dataclasses.replace(self, call=call, calls=tuple(calls), scales=scales)

    def run(self, method: Method) -> tuple[IMMFiltered, Outcome]:
        calls, gate, y = self.calls, self.call.gate, self.call.y
        problems = [call.problem() for call in calls]
        beliefs = tuple(
            Belief(record.x0, s.P0, 0 * s.P0 if s.start_factor is None else s.start_factor)
            for s, _, record in problems
        )
        is_valid = _are_chances(self.transition) & _are_chances(self.weights * jnp.exp(self.scales))
        is_ruled_out = self.scales == -jnp.inf
        weights = nan_unless(is_valid, jnp.where(is_ruled_out, 0, self.weights))
        first = self.call.start
        history = recalled(
            jnp.zeros(COUNTERS, y.dtype) if first is None else first._counters, len(y.T)
        )
        start = Mixture(beliefs, weights, jnp.where(is_ruled_out, 0, self.scales), history)
        plants, zero = [call.model for call in calls if not call.is_linear], 0 * beliefs[0].cov
        unstarted = zip(
            (c.problem(lax.stop_gradient(zero)) for c in calls), self.halts, strict=True
        )
        bank = Bank(
            steps=tuple(call._replace(gate=None).step(method.step) for call in calls),
            problems=tuple(_halted(each) if halts else each for each, halts in unstarted),
            transition=self.transition,
            gates=tuple(call.step(method.step) for call in calls if gate),
            angles=_state_angles(self.call.model),
        )
        rows, last, likelihood, is_final = run_bank(method, bank, start)
        for plant in plants:  # a mixture of means that obey a constraint need not obey it
            rows = rows._replace(mean=jax.vmap(plant._constrained)(rows.mean))

        steps = jnp.arange(len(y))[:, None, None]
        size = abs(jnp.where(steps < problems[0].steps, rows.mean, 0)).max(0)
        is_sound = all_finite(likelihood, size, last)
        each = zip(calls, problems, last.beliefs, strict=True)
        rounded = _worst([call.rounding(p.system, x, size, P) for call, p, (x, P, _) in each])
        outcome = Outcome.of(self.call, all_finite(start), is_sound, rounded, is_final)
        ahead = tuple(
            Gaussian._of(x[:, 0], P, F, remembered(last.history), call.held_input())
            for (x, P, F), call in zip(last.beliefs, calls, strict=True)
        )
        fields = as_rows(rows._asdict(), y) | outcome.fields
        logs = last.scales + jnp.log(jnp.where(last.weights == 0, 1, last.weights))
        logs = jnp.where(last.weights == 0, -jnp.inf, logs)
        belief, likelihood = IMMBelief(ahead, logs), nan_unless(is_sound, likelihood)
        return IMMFiltered(**fields, log_likelihood=likelihood, next=belief), outcome

    def explain(self, method: Method) -> ValueError:
        for i, call in enumerate(self.calls):
            with advising(f"This is in models[{i}]."):
                kalman.filter(call.model, call.y, call.u, start=call.start, robust=call.gate)
        return ValueError(
            "Each model filters this record alone, but their mixture overflows, or leaves the "
            "domain of an f or h. Check that the models' states mean the same."
        )
