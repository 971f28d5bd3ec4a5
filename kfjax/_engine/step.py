"""The step: the one thing that a filter has to define for the loop to run it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from kfjax._engine.problem import System
from kfjax._engine.updates import (
    Columns,
    Covariance,
    Estimate,
    Gain,
    ObservedNow,
    padded_like,
    posterior_noise,
    predict_mean_after,
    propagate_cov,
    update_mean,
)
from kfjax._linalg.small import diagonal, symmetric


class Reading(NamedTuple):
    """The data of one step."""

    observed: ObservedNow
    y: Float[Array, "output 1"]  # less `D u + y_offset`, and NaN where not observed
    drive: Float[Array, "state 1"] | None  # `B u + x_offset`, or u itself for a nonlinear model


class Prediction(NamedTuple):
    """The state before a measurement."""

    mean: Columns
    cov_state: PyTree  # P, or what the step carries in its place
    link: PyTree = None  # what a smoother needs of the time update that led here


class Screening(NamedTuple):
    """What a gate decided at one step."""

    outlier: ObservedNow
    deviance: Float[Array, "output 1"]  # of each refused reading


class Update(NamedTuple):
    """The state after a measurement."""

    gain: Gain
    estimate: Estimate
    cov_state: PyTree = None  # for the time update, if `gain.cov` is not enough
    sensor: tuple[Array, Array] | None = None  # the C and R that were used, if not the system's
    screening: Screening | None = None


class Step(eqx.Module):
    """A measurement update and a time update. Array fields are parameters, with derivatives.

    `system` holds the matrices at the current step. `fast` is True on a CPU, where a `lax.cond`
    that skips work pays, and False on accelerators and under derivatives. A step may ignore it,
    and must give the same numbers either way.
    """

    # If gains do not depend on the data, records can share them, and they can settle.
    ignores_data: ClassVar[bool] = False

    @property
    def is_optimal(self) -> bool:
        """Is it the Kalman filter itself? That has a smoother, and a gradient in closed form."""
        return False

    @property
    def is_square_root(self) -> bool:
        """Does its `cov_state` hold twice the digits that P would?"""
        return False

    @property
    def spans_float32(self) -> bool:
        """In float64, does it filter all that its `sturdier` step can in float32?"""
        return False

    @abc.abstractmethod
    def update(self, system: System, prior: Prediction, reading: Reading, fast: bool) -> Update:
        """Take in one measurement. NaN in the result marks a failure."""

    def predict(self, system: System, update: Update, reading: Reading) -> Prediction:
        """`A x + B u` and `A P A' + W`."""
        drive = padded_like(reading.drive, update.estimate.mean)
        mean = predict_mean_after(system.A, update.gain, update.estimate, drive)
        return Prediction(mean, *self.predict_cov(system, update.gain, update.cov_state))

    def predict_cov(self, system: System, gain: Gain, cov_state: PyTree) -> tuple[PyTree, PyTree]:
        """The next `cov_state`, and its `link`."""
        noise = posterior_noise(gain, system.W, system.N)
        return propagate_cov(system.faded, gain.cov, *noise), None

    def prepare(self, system: System) -> System:
        """Do the work that precedes the loop."""
        return system

    def start(self, system: System) -> PyTree:
        """The first `cov_state`."""
        return system.P0

    def covariance(self, cov_state: PyTree) -> Covariance:
        """P, from a `cov_state`."""
        return symmetric(cov_state)

    def factor(self, cov_state: PyTree) -> Covariance | None:
        """L with `L L' = P`, if the step carries one."""
        return None

    def memory(self, cov_state: PyTree) -> Array | None:
        """What a later call needs to go on with, besides the covariance: a gate's counters, say."""
        return None

    def kept(self, cov_state: PyTree) -> dict[str, PyTree]:
        """The same for memories of any shape, each under its owner's name."""
        return {}

    def at_end(self, system: System, x: Columns, P: Covariance, drive: Array | None) -> System:
        """The linear system by which to judge round-off, for a run that has ended at x and P."""
        return system

    def differentiable(self) -> "Step | None":
        """Another step with the same values, if this one's own derivatives will not do."""
        return None

    def sturdier(self) -> "Step | None":
        """Another step with the same values, which loses fewer digits."""
        return None

    def own_loop(self) -> Callable[..., PyTree] | None:
        """A function to run in place of `run_forward`, on every platform."""
        return None

    def for_smoothing(self) -> "Step":
        """The same step, with the `link` that its smoother needs."""
        return self


def skipped(step: Step, prior: Prediction) -> Update:
    """What `predict` takes when there has been no measurement."""
    nothing: Any = None
    gain = Gain(nothing, step.covariance(prior.cov_state), nothing, nothing)
    return Update(gain, Estimate(prior.mean, nothing, nothing), prior.cov_state)


class LinearStep(Step):
    """A step whose covariances depend only on the model and the gaps."""

    ignores_data: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        has_own_means = cls.update is not LinearStep.update or cls.predict is not Step.predict
        if has_own_means and "ignores_data" not in vars(cls):
            cls.ignores_data = False

    @abc.abstractmethod
    def update_cov(
        self, system: System, cov_state: PyTree, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, PyTree]:
        """The gain, and the `cov_state` after the measurement."""

    def update(self, system: System, prior: Prediction, reading: Reading, fast: bool) -> Update:
        gain, cov_state = self.update_cov(system, prior.cov_state, reading.observed, fast)
        y = padded_like(reading.y, prior.mean)
        return Update(gain, update_mean(gain, prior.mean, system.C, y, reading.observed), cov_state)

    def scale(self, cov_state: PyTree) -> PyTree | None:
        """The size against which to judge a change in each entry, or None if it cannot settle."""
        if not isinstance(cov_state, Array):
            return None
        deviations = jnp.sqrt(diagonal(cov_state))
        return deviations[:, None] * deviations


class Wrapper(Step):
    """A step built around an `inner` one, which sets the form of the covariance."""

    inner: Step

    def inner_state(self, cov_state: PyTree) -> PyTree:
        """The inner step's part of a `cov_state`."""
        return cov_state

    def prepare(self, system: System) -> System:
        return self.inner.prepare(system)

    def start(self, system: System) -> PyTree:
        return self.inner.start(system)

    def covariance(self, cov_state: PyTree) -> Covariance:
        return self.inner.covariance(self.inner_state(cov_state))

    def factor(self, cov_state: PyTree) -> Covariance | None:
        return self.inner.factor(self.inner_state(cov_state))

    def memory(self, cov_state: PyTree) -> Array | None:
        return self.inner.memory(self.inner_state(cov_state))

    def kept(self, cov_state: PyTree) -> dict[str, PyTree]:
        return self.inner.kept(self.inner_state(cov_state))

    def differentiable(self) -> Step | None:
        return self._around(self.inner.differentiable())

    def sturdier(self) -> Step | None:
        return self._around(self.inner.sturdier())

    @property
    def is_square_root(self) -> bool:
        return self.inner.is_square_root

    @property
    def spans_float32(self) -> bool:
        return self.inner.spans_float32

    def _around(self, inner: Step | None) -> Step | None:
        return None if inner is None else dataclasses.replace(self, inner=inner)
