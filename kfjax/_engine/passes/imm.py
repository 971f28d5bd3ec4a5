"""Interacting multiple models: a bank of filters, whose estimates are mixed at every step.

With μ the models' probabilities, model j's likelihood of a reading multiplies `μ[j]`. Before each
prediction, model j starts from the mixture of all estimates with the weights

    w[i] = transition[i, j] μ[i] / μ⁻[j],        μ⁻[j] = Σ transition[i, j] μ[i]
    x = Σ w[i] x[i],        P = Σ w[i] (P[i] + (x[i] - x) (x[i] - x)')

A probability is kept as `weight exp(scale)`. The scale cannot underflow, so a model that one spike
has all but ruled out can come back, and the weight gives a probability of zero its derivative.

Reference: Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation"
(2001), as FilterPy gives it.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import moving
from kfjax._core.arrays import all_finite, nan_unless, where
from kfjax._core.pytrees import static, structure
from kfjax._engine.bounded import scan_record
from kfjax._engine.forms.history import History
from kfjax._engine.loop import kahan_add
from kfjax._engine.method import Method
from kfjax._engine.passes.single import Belief
from kfjax._engine.problem import Problem, System
from kfjax._engine.step import Prediction, Reading, Step, Wrapper, skipped
from kfjax._engine.updates import ObservedNow
from kfjax._linalg.factor import orthogonalise, root
from kfjax._linalg.small import diagonal, epsilon, mm
from kfjax._models.angles import wrapped

# From a variance that shrinks by this power of eps, the derivative for P0 is mostly round-off.
_VAGUEST = -0.7


@structure
class Bank:
    """The models, each as a step and a problem whose P0 is zero, and how they switch."""

    steps: tuple[Step, ...]
    problems: tuple[Problem, ...]
    transition: Float[Array, "model model"]
    gates: tuple[Step, ...]  # the same steps behind gates, or none
    angles: tuple[int, ...] = static(())  # among the states


class Mixture(NamedTuple):
    """A prediction for each model, their probabilities, and a gate's history."""

    beliefs: tuple[Belief, ...]
    weights: Float[Array, " model"]
    scales: Float[Array, " model"]
    history: History


class Mixed(NamedTuple):
    """The results at one step."""

    mean: Float[Array, "state 1"]
    cov: Float[Array, "state state"]
    probabilities: Float[Array, " model"]
    model_means: Float[Array, "model state"]
    outlier: ObservedNow | None


Results = tuple[Mixed, Mixture, Float[Array, ""], Bool[Array, ""]]


def run_bank(method: Method, bank: Bank, start: Mixture) -> Results:
    """Each step's results, the last prediction, the log-likelihood, and whether that is final."""

    def attempt(form: Step, fast: bool, bank: Bank, start: Mixture) -> tuple[Results, Array]:
        steps, gates = (
            tuple(_around(form, step) for step in each) for each in (bank.steps, bank.gates)
        )
        results = _filter(dataclasses.replace(bank, steps=steps, gates=gates), start, fast)
        return results, results[-1]

    return method.compiled(attempt, bank, start)


def _around(form: Step, step: Step) -> Step:
    """The step, with another form at its core."""
    if not isinstance(step, Wrapper):
        return form
    return dataclasses.replace(step, inner=_around(form, step.inner))


def _filter(bank: Bank, start: Mixture, fast: bool) -> Results:
    steps, angles, on_factors = bank.steps, bank.angles, bank.steps[0].is_square_root

    def advance(carry: tuple, systems: Sequence[System], readings: Sequence[Reading]) -> tuple:
        (beliefs, weights, scales, history), total, compensation = carry
        refused, tail = None, jnp.zeros_like(total)
        if bank.gates:
            refused, tail, history = _screened(
                bank.gates, systems, beliefs, readings, history, fast
            )
            readings = [each._replace(observed=each.observed & ~refused) for each in readings]

        posteriors, deviances = [], []
        for step, system, belief, reading in zip(steps, systems, beliefs, readings, strict=True):
            update = step.update(system, _resumed(step, system, belief), reading, fast)
            gain, estimate = update.gain, update.estimate
            posteriors.append(Belief(estimate.mean, gain.cov, step.factor(update.cov_state)))
            deviances.append(gain.log_det + jnp.sum(estimate.normalized**2))
        scales -= jnp.stack(deviances) / 2
        probabilities, weight, scale = _summed(weights, scales)
        likelihood = scale + jnp.log(weight)
        flows = bank.transition * weights[:, None], (scales - likelihood)[:, None]
        (shares, weights, scales), predictions = _summed(*flows), []
        for j, (step, system, reading) in enumerate(zip(steps, systems, readings, strict=True)):
            # A model that nothing leads to keeps its own estimate.
            own = (weights[j] <= 0) * (jnp.arange(len(steps)) == j)
            mixed = _resumed(step, system, _mixed(posteriors, shares[:, j] + own, angles))
            x, state, _ = step.predict(system, skipped(step, mixed), reading)
            predictions.append(Belief(x, step.covariance(state), step.factor(state)))

        whole = _mixed(posteriors, probabilities, angles)
        means = jnp.hstack([each.mean for each in posteriors]).T
        total, compensation = kahan_add(total, compensation, tail - 2 * likelihood)
        carry = Mixture(tuple(predictions), weights, scales, history), total, compensation
        return carry, Mixed(whole.mean, whole.cov, probabilities, means, refused)

    def first(belief: Belief) -> Belief:
        P, F = lax.stop_gradient((belief.cov, belief.factor))
        if on_factors:
            return belief._replace(factor=where(jnp.any(F != 0), F, root(P)))
        return Belief(belief.mean, belief.cov + jnp.any(F != 0) * (mm(F, F.T) - P), None)

    def last(belief: Belief) -> Belief:
        return belief if on_factors else belief._replace(factor=root(lax.stop_gradient(belief.cov)))

    systems = [step.prepare(each.system) for step, each in zip(steps, bank.problems, strict=True)]
    readings = [Reading(observed, record.y, record.drive) for _, observed, record in bank.problems]
    zero, length = jnp.zeros_like(start.weights[0]), systems[0].length
    carry = start._replace(beliefs=tuple(map(first, start.beliefs))), zero, zero
    (end, total, _), rows = scan_record(
        advance, carry, (systems, readings), length=length, fast=fast
    )
    is_final = all_finite([each.cov for each in end.beliefs]) | ~all_finite(start)
    results = rows, end._replace(beliefs=tuple(map(last, end.beliefs))), 0 - total / 2, is_final
    doubt = sum(map(_start_doubt, systems, start.beliefs, end.beliefs))
    return jax.tree.map(lambda x: x + doubt if x.dtype == total.dtype else x, results)


def _start_doubt(system: System, first: Belief, last: Belief) -> Float[Array, ""]:
    """Zero. Its derivative for a start is NaN if that is so vague that round-off would swamp it.

    Mixing sums the covariances' tangents, so the start's cannot be kept apart as in `Anchored`.
    """
    settled = lax.stop_gradient(diagonal(last.cov)) + system.noise_scale
    is_vague = (settled > 0) & (diagonal(first.cov) > epsilon(settled) ** _VAGUEST * settled)
    return moving(nan_unless(~is_vague.any(), 0 * first.cov)).sum()


def _resumed(step: Step, system: System, belief: Belief) -> Prediction:
    started = system._replace(P0=belief.cov, start_factor=belief.factor)
    return Prediction(belief.mean, step.start(started))


def _screened(
    gates: Sequence[Step],
    systems: Sequence[System],
    beliefs: Sequence[Belief],
    readings: Sequence[Reading],
    history: History,
    fast: bool,
) -> tuple[ObservedNow, Float[Array, ""], History]:
    """The readings that every model's gate refuses, their least deviance, and the least counts."""
    found = []
    for gate, system, belief, reading in zip(gates, systems, beliefs, readings, strict=True):
        prior = _resumed(gate, system, belief)
        prior = prior._replace(cov_state=prior.cov_state._replace(history=history))
        update = gate.update(system, prior, reading, fast)
        found.append((update.screening, update.cov_state.history))
    (outliers, deviances), counts = jax.tree.map(lambda *parts: jnp.stack(parts), *found)
    refused = outliers.all(0)
    return (
        refused,
        where(refused, deviances, 0).sum((1, 2)).min(),
        jax.tree.map(lambda x: x.min(0), counts),
    )


def _summed(
    weights: Float[Array, "model *sum"], scales: Float[Array, "model *#sum"]
) -> tuple[Float[Array, "model *sum"], Float[Array, "*sum"], Float[Array, "*sum"]]:
    """Each term's share of `Σ weights exp(scales)`, and that sum's weight and scale."""
    counts = (weights > 0) & (scales > -jnp.inf)
    largest = where(counts, scales + jnp.log(weights), -jnp.inf).max(0)
    scale = lax.stop_gradient(where(counts.any(0), largest, scales.max(0)))
    most = where(counts, jnp.inf, jnp.log(jnp.finfo(weights.dtype).max) / 4)
    terms = weights * jnp.exp(jnp.minimum(scales - scale, most))
    weight = terms.sum(0)
    return terms / where(weight == 0, 1, weight), weight, scale


def _mixed(
    beliefs: Sequence[Belief], weights: Float[Array, " model"], angles: tuple[int, ...]
) -> Belief:
    """The mean and covariance of a mixture. Angles are taken near those of the weightiest model."""
    means = jnp.hstack([each.mean for each in beliefs])
    if angles:
        is_first = jnp.arange(len(weights)) == jnp.argmax(weights)
        means = wrapped(means, angles, around=(means * is_first).sum(1, keepdims=True))
    mean = mm(means, weights[:, None])
    spread = means - mean
    cov, factor = mm(spread * weights, spread.T), None
    cov += sum(w * each.cov for w, each in zip(weights, beliefs, strict=True))
    if beliefs[0].factor is not None:
        roots, spread = jnp.sqrt(lax.stop_gradient(weights)), lax.stop_gradient(spread)
        rows = [w * each.factor for w, each in zip(roots, beliefs, strict=True)]
        factor = orthogonalise(jnp.hstack([*rows, spread * roots]), len(mean))[0]
    return Belief(wrapped(mean, angles), cov, factor)
