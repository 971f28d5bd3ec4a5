"""The state of a search: its current point, and its standards of accuracy."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._fitting.optimiser.control_flow import Flow, Value, select

# A Hessian costs two gradients a coordinate. Beyond this many, each block gets one scale instead.
MOST_FOR_HESSIAN = 120

# A probe bends the loss by eps to this power at least, so a quarter of its digits survive.
_BEND_POWER = 0.75

# The unit of a loss that is not a likelihood, as a share of that loss.
RELATIVE_UNIT = 1e-3

_RECENT_STEPS = 3

# Hears of each step, and of the gap left to gain when that is known.
Report = Callable[["Search", Value], None]


class Loss(Protocol):
    """A loss of coordinates. It is a pytree."""

    @property
    def dtype(self) -> np.dtype: ...

    def scale(self) -> "LossScale": ...

    def __call__(self, theta: Array) -> Float[Array, ""]: ...

    def as_tree(self, theta: Array) -> PyTree | None:
        """The coordinates in the structure of the user's own parameters, if there are any."""


class LossScale(NamedTuple):
    """What is known of the size of a loss."""

    eps: float  # its relative precision
    in_nats: bool  # is it a negative log-likelihood?
    units: Value  # about how many of a search's units it comes to


class Bounds(NamedTuple):
    """The coordinates at which a parameter touches a bound and turns back. NaN stands for none."""

    at: Float[Value, "2 coordinate"]
    period: Float[Value, " coordinate"]  # after which they recur, or zero


class Layout(NamedTuple):
    """Where the coordinates start, and sets of them that the search knows something about."""

    start: Float[Value, " coordinate"]
    blocks: Bool[Value, "block coordinate"]  # one for each field or array
    means: Bool[Value, "mean coordinate"]  # single ones that the likelihood is quadratic in
    deviations: Bool[Value, "group coordinate"]  # those that scale a covariance; first, all such
    bounds: Bounds | None = None


class Point(NamedTuple):
    """Coordinates with their loss and gradient. An invalid point has infinite loss."""

    x: Value
    loss: Value
    gradient: Value


def lower(first: Point, second: Point) -> Point:
    """The point with the lower loss, or else the first."""
    return select(second.loss < first.loss, second, first)


class Search:
    """One minimisation. Its standards are multiples of `unit`, a change of loss that matters."""

    def __init__(
        self,
        flow: Flow,
        start: Point,
        scale: LossScale,
        max_steps: int = 0,
        report: Report | None = None,
    ) -> None:
        self.flow, self.xp, self.eps, self.in_nats = flow, flow.xp, scale.eps, scale.in_nats
        self.max_steps, self._report = max_steps, report
        self._first_loss = start.loss
        self.state = flow.variables(point=start, steps=0, last_invalid=-_RECENT_STEPS - 1)
        self._is_single = self.eps > float(np.finfo(np.float64).eps)

    @property
    def point(self) -> Point:
        return self.state.point

    @property
    def steps(self) -> Value:
        return self.state.steps

    def unit_at(self, point: Point) -> Value:
        """One nat of a likelihood, or a thousandth of a loss whose units are unknown."""
        if self.in_nats:
            return 1.0
        unit = RELATIVE_UNIT * abs(point.loss) + self.eps**2 * abs(self._first_loss)
        return select(unit > 0, unit, self.eps)

    @property
    def unit(self) -> Value:
        return self.unit_at(self.point)

    @property
    def aim(self) -> Value:
        """The gain still to be had, at which a search stops."""
        return (1e-6 if self._is_single else 1e-10) * self.unit

    @property
    def tolerance(self) -> Value:
        """The gain still to be had, up to which a search has converged."""
        return (1e-3 if self._is_single else 1e-5) * self.unit

    @property
    def bend(self) -> Value:
        """How far a probe of the curvature should bend the loss."""
        least = self.eps**_BEND_POWER * abs(self.point.loss)
        return self.xp.maximum((2e-2 if self._is_single else 1e-4) * self.unit, least)

    @property
    def rounding(self) -> Value:
        """The least error that a computed loss is likely to have."""
        return 4 * self.eps * abs(self.point.loss)

    @property
    def exhausted(self) -> Value:
        return self.steps >= self.max_steps

    @property
    def blocked(self) -> Value:
        """Have the last few steps run into invalid points?"""
        return self.steps - self.state.last_invalid <= _RECENT_STEPS

    def evaluate(self, x: Value) -> Point:
        """The point at x. It lasts until the next evaluation, unless it is kept."""
        point = self.flow.call(x)
        self.state.last_invalid = select(point.loss < np.inf, self.state.last_invalid, self.steps)
        return point

    def move(self, point: Point) -> None:
        """Take one step."""
        self.state.point, self.state.steps = point, self.steps + 1
        self.report()

    def report(self, gap: Value = None) -> None:
        if self._report is not None:
            self._report(self, gap)
