"""Estimating δ step by step, one channel at a time, for results that may not look ahead.

While a direction is open, the readings so far are kept as a square root of their information,
which loses nothing however nearly alike the first of them are. After that Potter's update of the
covariance's factor is as good, and much cheaper.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._core.arrays import nan_unless, where
from kfjax._engine.bounded import scan_record
from kfjax._engine.diffuse.initial import without_round_off
from kfjax._engine.diffuse.least_squares import Responses, Solution, none_lost, regression, solve
from kfjax._engine.diffuse.posterior import DiffusePosterior, Start, exact_product
from kfjax._engine.loop import kahan_add
from kfjax._engine.problem import System
from kfjax._engine.updates import Affine
from kfjax._linalg.small import eye, mm


class Running(NamedTuple):
    """The least-squares problem of the readings so far."""

    solution: Solution
    terms: Float[Array, " diffuse"]
    D: Float[Array, "state diffuse"]

    @property
    def posterior(self) -> DiffusePosterior:
        return DiffusePosterior(*self.solution[:3], self.D)


class DiffuseUpdate(NamedTuple):
    """δ before and after one step's measurement."""

    before: DiffusePosterior
    after: DiffusePosterior
    normalized: Float[Array, "output 1"]  # NaN where a reading was spent on fixing δ
    rows: Affine

    def gain(self) -> Float[Array, "diffuse output"]:
        """How the estimate of δ moves with the normalised innovation for δ = 0."""
        return -mm(self.after.U, self.after.root_of(self.rows).T)


def running_start(B: Float[Array, "state diffuse"], *, diffuse: bool) -> Running:
    """No readings yet, and a δ that is diffuse or else has unit covariance."""
    d, zero = B.shape[1], jnp.zeros((), B.dtype)
    U, V = eye(d, B) * (not diffuse), eye(d, B) * diffuse
    rows, rank = Affine(jnp.zeros_like(U[:, :1]), U), jnp.int32(0 if diffuse else d)
    solution = Solution(rows.value, U, V, rows, zero, zero, rank, jnp.array(True))
    return Running(solution, U.sum(0), lax.stop_gradient(B) * diffuse)


def absorb(
    prior: Running, rows: Affine, terms: Array, full_rank: Array | None = None
) -> tuple[Running, DiffuseUpdate, Float[Array, ""]]:
    """Take in one step's rows, and give their share of -2 log-likelihood.

    Once `full_rank` directions are fixed, if that is given, Potter's update takes over.
    """

    def channel(old: Running, entries: tuple) -> tuple[Running, tuple]:
        row, solution = jax.tree.map(lambda x: x[None], entries[0]), old.solution
        v, f = old.posterior.mean_of(row)[0, 0], old.posterior.root_of(row)
        s = 1 + jnp.sum(f * f)
        normalized = v * lax.rsqrt(s)

        def by_information() -> tuple[Running, tuple]:
            terms = old.terms + entries[1]
            both = jax.tree.map(lambda *pair: jnp.vstack(pair), solution.rows, row)
            new = solve(both, terms, solution.rank)
            is_spent = (new.rank > solution.rank) | (~new.is_decided & jnp.any(new.V != 0))
            deviance = new.residual + (new.log_det - solution.log_det)
            D = old.posterior.still_open(new.V)
            return Running(new, terms, D), (where(is_spent, jnp.nan, normalized), deviance)

        def by_potter() -> tuple[Running, tuple]:
            k = mm(solution.U, f.T)
            mean, U = solution.mean - k * (v / s), solution.U - k * f / (s + jnp.sqrt(s))
            new = old._replace(solution=solution._replace(mean=mean, U=U))
            return new, (normalized, jnp.log(s) + normalized**2)

        if full_rank is None:
            return by_information()
        return lax.cond(solution.rank < full_rank, jax.checkpoint(by_information), by_potter)

    after, (normalized, deviance) = lax.scan(channel, prior, (rows, terms))
    update = DiffuseUpdate(prior.posterior, after.posterior, normalized[:, None], rows)
    return after, update, deviance.sum()


def follow_start(
    system: System, responses: Responses, output: Callable[..., Any], steps: Any, fast: bool
) -> tuple[Any, Start]:
    """Estimate δ along a record, and stack `output(system, update, steps[k])` over time."""
    assert system.unknown is not None
    problem = regression(system, responses, fast)
    full_rank = jnp.sum(~problem.hidden)

    def step(
        carry: tuple, system: System, rows: Affine, terms: Array, is_felt: Array, step: Any
    ) -> tuple:
        after, update, deviance = absorb(carry[0], rows, terms, full_rank)
        A = without_round_off(system.A, problem.hidden_states)
        D = lax.cond(jnp.any(after.D != 0), exact_product, lambda _, D: D, A, after.D)
        if system.fading is not None:
            after = _faded(after, is_felt, system.fading, full_rank)
        carry = after._replace(D=D), *kahan_add(carry[1], carry[2], deviance)
        return carry, output(system, update, step)

    zero = jnp.zeros((), problem.terms.dtype)
    first, stacked = (
        running_start(system.unknown, diffuse=True),
        (problem.rows, problem.terms, problem.is_felt, steps),
    )
    (last, deviance, _), outputs = scan_record(
        step, (first, zero, zero), (system,), stacked, length=system.length, fast=fast
    )
    found = last.solution
    is_sound = found.is_decided & none_lost(system, responses, problem, found, fast)
    return outputs, Start(last.posterior, nan_unless(is_sound, deviance))


def _faded(
    running: Running, is_felt: Bool[Array, " diffuse"], fading: Array, full_rank: Array
) -> Running:
    """Inflate the covariance of δ, but for forgotten parts, which would only overflow."""
    old, is_open = running.solution, running.solution.rank < full_rank
    U, fading = old.U * where(is_open | is_felt, fading, 1)[:, None], where(is_open, fading, 1)
    log_det = old.log_det - 2 * full_rank.astype(U.dtype) * jnp.log(fading)
    new = old._replace(U=U, rows=jax.tree.map(lambda x: x / fading, old.rows), log_det=log_det)
    return running._replace(solution=new, terms=running.terms / lax.stop_gradient(fading) ** 2)
