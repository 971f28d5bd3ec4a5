"""The results of each pass for a diffuse start, from their values as a function of δ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from kfjax._backend import compiled, when
from kfjax._core.arrays import Tree
from kfjax._engine.bounded import scan_record
from kfjax._engine.diffuse.initial import hidden_states, without_round_off
from kfjax._engine.diffuse.least_squares import Responses, estimate_start
from kfjax._engine.diffuse.posterior import DiffusePosterior, Start, exact_product, with_infinity
from kfjax._engine.diffuse.recursive import DiffuseUpdate
from kfjax._engine.loop import StepResult
from kfjax._engine.problem import System
from kfjax._engine.smoother import Smooth
from kfjax._engine.updates import (
    Columns,
    Covariance,
    Estimate,
    Gain,
    Moments,
    affine,
    innovation_cov,
)
from kfjax._linalg.factor import orthogonalise
from kfjax._linalg.small import mm


def responses(gains: Gain, estimates: Estimate) -> Responses:
    """What the estimate of δ needs of each step."""
    pivots = jax.vmap(lambda whitener: whitener.pivots())(gains.whitener)
    return Responses(pivots, affine(estimates.normalized), gains.K, gains.J)


def resolved(
    function: Callable[..., Tree], system: System, given: Responses, *rest: PyTree
) -> Tree:
    """`function(system, given, *rest, fast=)`, in lockstep for a batch that shares its slopes."""

    def run(_: PyTree, *arguments: PyTree, fast: bool) -> Tree:
        return function(*arguments, fast=fast)

    return compiled(run, given.normalized.slope, system, given, *rest, shares=1)


def prediction(
    start: Start, columns: Columns, cov: Covariance, factor: Covariance
) -> tuple[Columns, Covariance, Covariance]:
    """The mean, the covariance and its factor for the step after the last. A zero factor stays."""
    last = start.posterior
    both = jax.lax.stop_gradient(jnp.hstack([factor, last.root_of(columns)]))
    factor = orthogonalise(both, len(cov))[0] * (jnp.any(factor != 0) | jnp.all(cov == 0))
    return last.mean_of(columns), with_infinity(last.cov_of(columns, cov), last.D, last.D), factor


def moments_of(system: System, update: DiffuseUpdate, step: StepResult) -> Moments:
    """The filter's moments at one step."""
    before, after, x, gain = update.before, update.after, step.pred_mean, step.gain
    mean, e = step.estimate.mean, step.estimate.innovation
    P, seen = before.cov_of(x, step.pred_cov), exact_product(system.C, before.D)
    return Moments(
        after.mean_of(mean),
        with_infinity(after.cov_of(mean, gain.cov), after.D, after.D),
        before.mean_of(x),
        with_infinity(P, before.D, before.D),
        gain.K + mm(affine(mean).slope, gain.whitener.transposed_times(update.gain().T).T),
        before.mean_of(e),
        update.normalized,
        with_infinity(innovation_cov(P, system.C, system.R), seen, seen),
    )


def smoothed(
    system: System, given: Responses, smooth: Smooth, *, fast: bool
) -> tuple[Smooth, Start]:
    """The smoother's moments at each step."""
    start = estimate_start(system, given, fast)
    last, hidden = start.posterior, hidden_states(system.A, system.C, system.noise_scale)

    def step(D: Columns, system: System, smooth: Smooth, ahead: Columns) -> tuple:
        A = without_round_off(system.A, hidden)
        return smoothed_at(last._replace(D=D), A, smooth, ahead)

    assert system.unknown is not None
    D = exact_product(system.unknown, last.V)
    stacked = smooth, jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), smooth.mean)
    return scan_record(step, D, (system,), stacked, length=system.length, fast=fast)[1], start


def smoothed_at(
    known: DiffusePosterior, A: Covariance, smooth: Smooth, ahead: Columns
) -> tuple[Columns, Smooth]:
    """The next step's D, and the moments of this one, given the next one's smoothed columns."""
    (columns, cov, cross_cov), D = smooth, known.D
    cov = known.cov_of(columns, cov)
    cross_cov += mm(known.root_of(ahead), known.root_of(columns).T)

    def opened(parts: tuple) -> tuple:
        later = exact_product(A, D)
        return later, with_infinity(parts[1], D, D), with_infinity(parts[2], later, D)

    later, cov, cross_cov = when(jnp.any(D != 0), opened, (D, cov, cross_cov))
    return later, Smooth(known.mean_of(columns), cov, cross_cov)
