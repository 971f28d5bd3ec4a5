"""The loop over time, for any step: covariances and means together, for one record."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from kfjax._backend import if_read
from kfjax._core.arrays import nan_unless
from kfjax._engine import rounding
from kfjax._engine.bounded import scan_record
from kfjax._engine.problem import Problem, Record, System
from kfjax._engine.settling import with_steady_exit
from kfjax._engine.step import Prediction, Reading, Screening, Step
from kfjax._engine.updates import Columns, Covariance, Estimate, Gain, innovation_cov
from kfjax._linalg.factor import root


class StepResult(NamedTuple):
    """Everything about one step, from which each pass keeps what it needs."""

    pred_mean: Columns
    pred_cov: Covariance
    innovation_cov: Float[Array, "output output"]
    gain: Gain
    estimate: Estimate
    link: PyTree = None  # this and the rest are those of `Update` and of the next `Prediction`
    sensor: tuple[Array, Array] | None = None
    screening: Screening | None = None
    cov_state: PyTree = None  # of the prediction


class ForwardResult(NamedTuple):
    """The stacked outputs of a forward pass, and the prediction for the step after it."""

    outputs: PyTree
    mean: Columns
    cov: Covariance
    deviance: Float[Array, ""]  # -2 log-likelihood, but for the innovations if diffuse
    factor: Covariance  # of `cov`, or zero if `cov` holds as many digits
    memory: PyTree = None  # `Step.memory` and `Step.kept`, for the next piece of the record
    peak: Columns | None = None  # the largest size of each estimate, in float32


Output = Callable[[System, StepResult], PyTree]


def run_forward(step: Step, problem: Problem, output: Output, fast: bool) -> ForwardResult:
    """Filter a record, and stack `output(system, step_result)` over time."""
    if (own := step.own_loop()) is not None:
        return own(problem, output)
    system, observed, record = problem
    given, step = step, with_steady_exit(step, problem) if fast else step

    def advance(carry: tuple, system: System, reading: Reading) -> tuple[tuple, PyTree]:
        prior, (total, compensation), peak = carry
        reading = reading._replace(y=reading.y.astype(prior.mean.dtype))  # y is stored as given
        update = step.update(system, prior, reading, fast)
        x, cov_state, link = step.predict(system, update, reading)
        P, gain, estimate = step.covariance(prior.cov_state), update.gain, update.estimate
        S = innovation_cov(P, *(update.sensor or (system.C, system.R)))
        result = StepResult(prior.mean, P, S, gain, estimate, link, update.sensor, update.screening)
        started = prior.cov_state if step is given else step.inner_state(prior.cov_state)  # type: ignore
        result = result._replace(cov_state=started)
        deviance = kahan_add(total, compensation, deviance_of(system, result))
        peak = None if peak is None else jnp.maximum(peak, abs(lax.stop_gradient(estimate.mean)))
        return (Prediction(x, cov_state), deviance, peak), output(system, result)

    x, zero = first_columns(system, record), jnp.zeros((), record.x0.dtype)
    first = Prediction(x, step.start(system)), (zero, zero), 0 * x if system.is_float32 else None
    entries = system, Reading(observed, record.y, record.drive)
    ((x, cov_state, _), (deviance, _), peak), outputs = scan_record(
        advance, first, entries, length=system.length, fast=fast
    )
    P, factor = step.covariance(cov_state), step.factor(cov_state)
    if not given.is_square_root and system.C is not None:
        is_frozen = if_read(rounding.is_frozen, np.True_, system, P, jnp.asarray(problem.steps))
        P = nan_unless(~is_frozen, P)
    if factor is None:
        factor = if_read(root, P, P) if system.is_float32 else jnp.zeros_like(P)
    memory = step.memory(cov_state), step.kept(cov_state)
    return ForwardResult(outputs, x, P, deviance, factor, memory, peak)


def first_columns(system: System, record: Record) -> Columns:
    """The start's mean, then its response to each diffuse state."""
    return record.x0 if system.unknown is None else jnp.hstack([record.x0, system.unknown])


def deviance_of(system: System, result: StepResult) -> Float[Array, ""]:
    """The share of `ForwardResult.deviance` of one step, or of a stack of them."""
    deviance = jnp.sum(result.gain.log_det)
    if system.unknown is None:
        deviance += jnp.sum(result.estimate.normalized**2)
    return deviance if result.screening is None else deviance + result.screening.deviance.sum()


def kahan_add(total: Array, compensation: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's compensated sum, without which a long float32 total stops growing."""
    if total.dtype == jnp.float64:
        return total + term, compensation
    new = total + (term + compensation)
    return new, (term + compensation) - (new - total)
