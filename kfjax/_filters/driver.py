"""The one way from a checked call to its result: pad, run, fall back, explain, trim.

A traced call cannot look at values. It runs one program that holds its own fallback, and reports
through `status`. An eager call compiles the fallback only if it needs it, and raises or warns.
"""

import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._backend import if_read, jit, members_of
from kfjax._core import lost
from kfjax._core.arrays import all_finite, is_concrete, where
from kfjax._core.padding import Padding, is_eager, padding_for
from kfjax._core.pytrees import structure
from kfjax._engine import rounding
from kfjax._engine.method import Method
from kfjax._engine.passes.base import Ending
from kfjax._engine.problem import System
from kfjax._engine.rounding import Rounding
from kfjax._filters.call import Call
from kfjax._filters.results import Status
from kfjax._models.records import is_known_valid

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """What the driver has to know of a result before it returns it."""

    ok: Bool[Array, ""]
    status: Int[Array, ""]
    is_final: Bool[Array, ""]  # False if a sturdier step might do better
    rounding: Rounding | None

    @classmethod
    def of(
        cls,
        call: Call,
        is_valid: Array,
        is_sound: Array,
        rounded: Rounding | None = None,
        is_final: Array | bool = True,
    ) -> Self:
        """`is_valid` speaks of the model and the start, and `is_sound` of the results."""
        cause = where(is_valid, Status.BREAKDOWN, Status.INVALID_MODEL)
        cause = where(call.data_are_valid(), cause, Status.INVALID_DATA)
        warning = where(
            rounded is not None and rounded.inaccurate.any(), Status.ROUND_OFF, Status.OK
        )
        status = where(is_sound, warning, cause).astype(jnp.int32)
        return cls(is_sound & (warning == Status.OK), status, jnp.asarray(is_final), rounded)

    @property
    def fields(self) -> dict[str, PyTree]:
        """The fields that each result has for it."""
        return {"ok": self.ok, "status": self.status}


def outcome_of(call: Call, system: System, ending: Ending) -> Outcome:
    """The outcome of a pass that has ended so."""
    rounded = call.rounding(system, ending.mean, ending.size, ending.cov)
    if call.is_linear and call.has_noisy_sensors is None:
        steps = len(call.y) if call.length is None else call.length
        grows = if_read(rounding.is_amplified, np.True_, system, ending.cov, jnp.asarray(steps))
        rounded = rounded._replace(grows=grows)
    is_valid = all_finite(system.P0, call.model.x0 if call.start is None else call.start.mean)
    is_sound = jnp.isfinite(ending.log_likelihood)
    return Outcome.of(call, is_valid, is_sound, rounded, ending.is_final)


@structure
class Task(Generic[Result]):
    """A checked call, and what to compute for it. Each public filter is a subclass."""

    call: Call

    def run(self, method: Method) -> tuple[Result, Outcome]:
        """The result, as a pure function."""
        raise NotImplementedError

    def width(self, n: int, m: int) -> int:
        """How many numbers `run` stores a step, for n states and m outputs."""
        raise NotImplementedError

    def explain(self, method: Method) -> ValueError:
        """The error for a concrete call that has failed."""
        raise NotImplementedError

    def padded(self, padding: Padding) -> Self:
        """The same task on a padded record."""
        return dataclasses.replace(self, call=self.call.padded(padding))

    @property
    def starts(self) -> list:
        """The beliefs that it continues from."""
        return [] if self.call.start is None else [self.call.start]

    def cleaned(self) -> Self:
        """The same task with invalid data and lost starts set aside."""
        return dataclasses.replace(self, call=self.call.cleaned())

    def trimmed(self, result: Result, padding: Padding) -> Result:
        """A padded task's result, for the true length."""
        return padding.result(result)

    def traced(self, result: Result, outcome: Outcome) -> Result:
        """The result for a caller that can get no warning. A bare array turns NaN unless ok."""
        return result


def as_rows(
    fields: Mapping[str, Array | None], y: Float[Array, "time output"], outlier: Array | None = None
) -> dict[str, PyTree]:
    """A pass's results as users get them: vectors as rows, and NaN for innovations not formed."""
    is_used = ~jnp.isnan(y) if outlier is None else ~jnp.isnan(y) & ~outlier[..., 0]
    rows = dict(fields)
    for name, value in fields.items():
        if value is not None and name.endswith(("mean", "error", "innovation", "outlier")):
            row = value[..., 0]
            rows[name] = where(is_used, row, jnp.nan) if name.endswith("innovation") else row
    return rows


def execute(task: Task[Result], method: Method) -> Result:
    """Run a task for a user."""
    if is_concrete(R := task.call.model.R) and np.asarray(R).diagonal(0, -2, -1).all():
        task = dataclasses.replace(task, call=task.call._replace(has_noisy_sensors=np.True_))
    if not is_eager(task, method):
        return _traced(*_decided(task, method))
    result, outcome = attempt(task, method)
    if has_failed(outcome):
        raise task.explain(method)
    if outcome.rounding is not None and np.asarray(outcome.status) == Status.ROUND_OFF:
        rounding.warn(outcome.rounding, stacklevel=3)
    return result


def _decided(task: Task[Result], method: Method) -> tuple[Task[Result], Method]:
    """Look now at what is concrete under a trace, so that only what will run is compiled."""
    call = (
        task.call._replace(has_valid_model=np.True_)
        if is_known_valid(task.call.model)
        else task.call
    )
    if (members := members_of(call.y)) is not None:
        gaps = ~np.isfinite(members)
        method = method.replace(may_share=bool((gaps == gaps[0]).all()))
        call = call._replace(observed=~gaps[0]) if method.may_share else call
        if call.u is None and not np.isinf(members).any():
            call = call._replace(has_valid_data=np.True_)
    return dataclasses.replace(task, call=call), method


def attempt(task: Task[Result], method: Method) -> tuple[Result, Outcome]:
    """Run a concrete task, in a program that serves records of other lengths too."""
    call, (n, m, _) = task.call, task.call.model._sizes()
    padding = padding_for(len(call.y), task.width(n, m), call.y.dtype, task)
    if method.step.own_loop() is not None:  # it cannot stop early
        padding = Padding(len(call.y))
    padded, first = task.padded(padding), method.replace(falls_back=False)
    result, outcome = _compiled(padded, first)
    if method.falls_back and not np.asarray(outcome.is_final):
        second = _compiled(padded, first.sturdier())
        result, outcome = (result, outcome) if has_failed(second[1]) else second
    return task.trimmed(result, padding), outcome


def has_failed(outcome: Outcome) -> bool:
    """Is a concrete result no result at all?"""
    return int(np.asarray(outcome.status)) not in (Status.OK, Status.ROUND_OFF)


@jit
def _compiled(task: Task[Result], method: Method) -> tuple[Result, Outcome]:
    return task.run(method)


@jit
def _traced(task: Task[Result], method: Method) -> Result:
    """Invalid data and starts are set aside, lest their NaN reach a gradient that others share."""
    if (call := task.call).has_valid_data is not None and not task.starts:
        return task.traced(*task.run(method))
    result = task.traced(*task.cleaned().run(method))
    has_data = call.data_are_valid() if call.has_valid_data is None else call.has_valid_data
    is_valid = has_data & all_finite([start.mean for start in task.starts])
    is_valid = functools.reduce(operator.and_, (~lost.is_lost(s) for s in task.starts), is_valid)
    marked: Any = lost.overwritten(~is_valid, result, np.nan)
    if isinstance(result, jax.Array):
        return marked
    cause = where(has_data, Status.INVALID_MODEL, Status.INVALID_DATA)
    status = where(is_valid, marked.status, cause).astype(jnp.int32)
    return marked._with(ok=marked.ok & is_valid, status=status)
