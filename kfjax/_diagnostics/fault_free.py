"""The covariance of the estimate of the faults when there are none, and the test against it.

A filter that expects faults is the wrong filter for a healthy plant, so its own Pf is not that
covariance. The true one comes from the error `z = [x - x̂; -f̂]`, under the filter's gains K:

    z = (I - K C) z⁻ - K v,     next z⁻ = A z + [w; 0]
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kfjax._backend import fast_path, jit
from kfjax._diagnostics.alarms import stored
from kfjax._engine.bounded import scan_record
from kfjax._engine.updates import ObservedNow, predict_cov
from kfjax._linalg.factor import pivoted_whitener
from kfjax._linalg.small import diagonal, epsilon, eye, mm

# A gain of this many roundings is only round-off, and leaves a variance of its square.
_ROUNDINGS = 100

# A fault is tested if, given the others, it keeps this power of eps of its variance.
_DISTINCT = 0.5


class HealthyPlant(NamedTuple):
    """The augmented model's A and C, with the noises of the plant alone."""

    A: Float[Array, "*time whole whole"]
    C: Float[Array, "*time output whole"]
    W: Float[Array, "*time whole whole"]
    R: Float[Array, "*time output output"]
    N: Float[Array, "*time whole output"] | None
    acts: Bool[Array, " fault"]  # on the plant itself, as a ramp's slope does not


@stored
class HealthyError(NamedTuple):
    """The covariance that noise gives z, and the responses of z beside it.

    The first n responses are to the error of the start, whose covariance P0 may be too large to
    share a sum with the noise's. The others are to each fault, held at one.
    """

    cov: Float[Array, "whole whole"]
    responses: Float[Array, "whole whole"]
    P0: Float[Array, "state state"]
    last: tuple[Array, Array] | None = None  # the first two before the last prediction


class Tests(NamedTuple):
    """How to test an estimate f at each step. None of it depends on the measured values."""

    whitener: Float[Array, "*time fault fault"]  # Z, for the statistic |Z f|²
    matches: Float[Array, "*time fault fault"]  # row j times f is the evidence for fault j alone
    degrees: Int[Array, "*time"]
    traces: Float[Array, "*time 2"]  # of M and M², for M the covariance of Z f given the last


@fast_path
def tests_of(
    plant: HealthyPlant, error: HealthyError, steps: tuple, length: Array | None, *, fast: bool
) -> tuple[HealthyError, Tests]:
    """The last error and the tests, from what was observed, the gains and the variances of f."""
    size, n = len(error.cov), len(error.P0)
    lagged = jnp.zeros_like(error.cov, shape=(size + n, size - n))
    step, error = functools.partial(_step, fast=fast), error._replace(last=error[:2])
    (error, _), tests = scan_record(
        step, (error, lagged), (plant,), steps, length=length, fast=fast
    )
    return error, tests


@jit
def bridged(error: HealthyError, A: Array, W: Array) -> HealthyError:
    """The error if the last prediction had had this A and W, of the model with its faults."""
    assert error.last is not None
    (cov, responses), is_state = error.last, jnp.arange(len(A)) < len(error.P0)
    cov = predict_cov(A, cov, W * (is_state[:, None] & is_state))
    return error._replace(cov=cov, responses=mm(A, responses) + A * (is_state[:, None] & ~is_state))


def _step(
    carry: tuple[HealthyError, Float[Array, "whole+state fault"]],
    plant: HealthyPlant,
    observed: ObservedNow,
    K: Float[Array, "whole output"],
    variances: Float[Array, " fault"],
    *,
    fast: bool,
) -> tuple[tuple, Tests]:
    # `lagged` holds the covariances of z's noise, and of the start's error, with the last Z f.
    ((cov, responses, P0, _), lagged), (A, C, W, R, N, acts) = carry, plant
    n, eps = len(P0), epsilon(A)
    is_fault = jnp.arange(len(A)) >= n
    L = eye(len(A), A) - mm(K, C)
    responses = responses - mm(K, mm(C, responses) + C * is_fault)
    cov = predict_cov(L, cov, mm(K, R, K.T))

    to_start, signatures = responses[n:, :n], responses[n:, n:]
    f_cov = predict_cov(to_start, P0, cov[n:, n:])
    informed = diagonal(f_cov) > (_ROUNDINGS * eps) ** 2 * variances

    def whitener(kept: Bool[Array, " fault"]) -> Float[Array, "fault fault"]:
        S = jnp.where(kept[:, None] & kept, f_cov, 0)
        return pivoted_whitener(S, eps**_DISTINCT, fast=fast)

    Z = whitener(informed)
    tested = jnp.any(Z != 0, axis=1)
    correlation = mm(Z, mm(jnp.hstack([L[n:], to_start]), lagged))
    M = jnp.diag(tested).astype(Z.dtype) - mm(correlation, correlation.T)

    acting = functools.partial(whitener, informed & acts)
    own = lax.cond(acts.all(), lambda: Z, acting) if fast else acting()
    own, white = lax.stop_gradient((own, mm(own, signatures)))
    sizes = (white**2).sum(0)
    matches = mm((white * lax.rsqrt(jnp.where(sizes > 0, sizes, 1))).T, own)
    tests = Tests(Z, matches, tested.sum(), jnp.stack([jnp.trace(M), jnp.sum(M * M)]))

    pushes = A * (~is_fault[:, None] & is_fault)
    if N is not None:
        # The filter adds the share of w that the residual `y - C x̂` reveals.
        V = pivoted_whitener(jnp.where(observed & observed.T, R, 0), 2 * len(R) * eps, fast=fast)
        J = mm(N, V.T, V)
        revealed = mm(J, C)
        A, W, pushes = A - revealed, W - mm(J, N.T), pushes - revealed * is_fault
    error = HealthyError(predict_cov(A, cov, W), mm(A, responses) + pushes, P0, (cov, responses))
    return (error, mm(jnp.vstack([mm(A, cov[:, n:]), mm(P0, to_start.T)]), Z.T)), tests
