"""What a discrete model remembers of real time: its step, or its time stamps.

A clock rides beside the fields of a model, and is no part of the pytree. So models with different
steps stack and share compiled code, and one that has crossed `jit` or `tree.map` has no clock.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxtyping import PyTree

from kfjax._core.arrays import Numbers, is_concrete
from kfjax._core.placement import copied
from kfjax._models.intake.times import read_stamps

Timed = TypeVar("Timed")


class Clock(NamedTuple):
    """The length `dt` of every step, or else the `stamps` and the `steps` that follow each."""

    dt: float | None = None
    stamps: Any = None
    steps: Any = None
    over: Callable[[Numbers], Any] | None = None  # the constant model for a step of any length


def clock_of(model: object) -> Clock:
    """The model's clock, which may be empty."""
    return getattr(model, "_clock", Clock())


def with_clock(model: Any, clock: Clock, **changes: object) -> Any:
    """A copy of the model with this clock, and any changed fields."""
    model = model._with(**changes)
    object.__setattr__(model, "_clock", clock)
    return model


def copied_model(model: Timed, result: PyTree) -> Timed:
    """`copied`, with the clock, which a pytree's copy would lose."""
    copy = copied(model, result)
    return with_clock(copy, clock_of(model)) if hasattr(model, "_clock") else copy


def timed(model: Timed, steps: Numbers, times: Numbers, over: Callable | None = None) -> Timed:
    """A model that was made for the step `steps`, or else for the intervals of these `times`."""
    if times is None:
        return with_clock(model, Clock(float(steps))) if is_concrete(steps) else model
    return with_clock(model, Clock(None, read_stamps(times), steps, over), _stamped=True)


def with_step_of(source: object, system: Timed) -> Timed:
    """A constant system that was derived from the source, with its sample time."""
    return with_clock(system, Clock(clock_of(source).dt))


def with_time_of(source: object, model: Timed, over: Callable | None = None) -> Timed:
    """A model of other dynamics that was derived from the source, with its step or its stamps."""
    clock = clock_of(source)._replace(over=over)
    return with_clock(model, clock, _stamped=getattr(source, "_stamped", False))


def sliced(clock: Clock, steps: object) -> Clock:
    """The clock for some of the steps. Only a run of them keeps its stamps."""
    if clock.stamps is None or not isinstance(steps, slice) or steps.step not in (None, 1):
        return Clock(clock.dt)
    return clock._replace(stamps=clock.stamps[steps], steps=clock.steps[steps])
