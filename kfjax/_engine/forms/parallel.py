"""Filtering and smoothing by associative scans, in a time logarithmic in the record's length.

After Särkkä and García-Fernández (2021). Each scan only finds where every step starts; the steps
themselves are the ordinary ones, taken all at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._backend import for_all
from kfjax._core.arrays import nan_unless
from kfjax._engine.forms.covariance import COVARIANCE, CovarianceForm
from kfjax._engine.loop import ForwardResult, Output, StepResult, deviance_of, first_columns
from kfjax._engine.means import one_sweep
from kfjax._engine.problem import Observed, Problem, System
from kfjax._engine.smoother import (
    Smooth,
    allowance,
    closed_loop,
    on_covariances,
    predicted,
    regress,
)
from kfjax._engine.two_passes import step_back, step_mean, way_back
from kfjax._engine.updates import (
    NOISE_STEPS,
    Covariance,
    Estimate,
    Gain,
    ObservedNow,
    innovation_cov,
    padded_like,
    predict_cov,
)
from kfjax._linalg.factor import root, semidefinite_whitener
from kfjax._linalg.scan import map_steps, prefixes
from kfjax._linalg.small import diagonal, epsilon, eye, mm, symmetric
from kfjax._linalg.solve import solve

# The scan and the ordinary step must agree on P⁻ to this power of eps: 40% of the digits.
_AGREEMENT = 0.4

# The share of its digits that the scanned smoother must keep, or the loop is the better choice.
_SMOOTHER_DIGITS = 0.7


class _Element(NamedTuple):
    """Consecutive steps, which take a change Δ in P⁻ to `W + L (I + Δ J)⁻¹ Δ L'`."""

    L: Float[Array, "state state"]
    W: Covariance
    J: Covariance


def _join(first: _Element, then: _Element) -> _Element:
    n = len(first.L)
    both = solve(eye(n, first.L) + mm(first.W, then.J), jnp.hstack([first.L, first.W]))
    L, W = both[:, :n], both[:, n:]
    J = first.J + symmetric(mm(first.L.T, then.J, L))
    return _Element(mm(then.L, L), predict_cov(then.L, W, then.W), J)


def _chain(first: tuple, then: tuple) -> tuple:
    """Compose two maps `x -> L x + b`, and `P -> L P L' + W` for any W that follow."""
    L = then[0]
    covariances = (predict_cov(L, P, W) for P, W in zip(first[2:], then[2:], strict=True))
    return mm(L, first[0]), mm(L, first[1]) + then[1], *covariances


def _after(first: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], rest])


class ParallelForm(CovarianceForm):
    """The covariance form, with scans in place of the loops over time."""

    def own_loop(self) -> Callable[..., ForwardResult]:
        return forward


def _step(system: System, observed: ObservedNow, P: Covariance) -> tuple[Gain, Covariance]:
    gain, _ = COVARIANCE.update_cov(system, P, observed, False)
    return gain, COVARIANCE.predict_cov(system, gain, None)[0]


def forward(problem: Problem, output: Output) -> ForwardResult:
    """`run_forward`, by scans."""
    system, observed, record = problem
    P = _predicted_covariances(system, observed)
    gains, ahead = map_steps(_step, (system, observed, P[:-1]))
    eps = epsilon(P)
    allowed = eps**_AGREEMENT * diagonal(P[1:]) + NOISE_STEPS * eps * system.noise_scale
    allowed = jnp.sqrt(allowed + float(jnp.finfo(P.dtype).tiny))
    agrees = jnp.all(abs(ahead - P[1:]) <= allowed[..., None] * allowed[:, None])

    x0 = nan_unless(agrees, first_columns(system, record))
    data = padded_like(record.y, x0), padded_like(record.drive, x0)

    def means(x: Array) -> tuple:
        return map_steps(step_mean, (x, data, system.A, system.C, observed), (gains,))

    L, b = map_steps(closed_loop, (system,), (gains,)), means(jnp.zeros_like(x0))[0]
    L, b = prefixes(_chain, (L, b.at[0].add(mm(L[0], x0))))
    x, estimates = means(_after(x0, b[:-1]))[1]
    S = map_steps(innovation_cov, (P[:-1], system.C, system.R))
    steps, last = StepResult(x, P[:-1], S, gains, estimates), symmetric(ahead[-1])
    factor = root(lax.stop_gradient(last)) if system.is_float32 else jnp.zeros_like(last)
    outputs = map_steps(output, (system,), (steps,))
    return ForwardResult(outputs, b[-1], last, deviance_of(system, steps), factor)


def _predicted_covariances(system: System, observed: Observed) -> Float[Array, "time+1 n n"]:
    # Each step is expanded around a guess at its P⁻. Any guess gives the same result, as
    # long as its innovation covariance can be inverted, even if R cannot.
    W = jnp.broadcast_to(system.W, (len(observed), *system.P0.shape))
    guess = _after(system.P0, lax.stop_gradient(W) + system.noise_scale * eye(W.shape[-1], W))

    def element(system: System, observed: ObservedNow, P: Array, next_guess: Array) -> _Element:
        gain, ahead = _step(system, observed, P)
        H = gain.whitener.times(system.C)
        L = closed_loop(system._replace(A=system.faded), gain)
        return _Element(L, symmetric(ahead) - next_guess, mm(H.T, H))

    elements = map_steps(element, (system, observed, guess[:-1], guess[1:]))
    return _after(system.P0, guess[1:] + prefixes(_join, elements).W)


def backward(system: System, gains: Gain, estimates: Estimate) -> Smooth:
    """Rauch, Tung and Striebel's smoother. Where P⁻ is all but singular, the loop takes over."""

    def regression(system: System, gain: Gain) -> tuple:
        Z = semidefinite_whitener(ahead := predicted(system, gain))
        G, D = regress(system, gain, Z)
        return G, D, mm(G * diagonal(ahead), G.T), jnp.all(diagonal(Z) > 0)

    G, D, error, is_regular = map_steps(regression, (system,), (gains,))
    corrections = jax.vmap(mm)(gains.K, estimates.innovation)
    shifts = jax.vmap(mm)(G, jnp.roll(corrections, -1, axis=0).at[-1].set(0))
    maps = G.at[-1].set(0), shifts, D.at[-1].set(gains.cov[-1]), error.at[-1].set(0)
    _, shifts, cov, error = prefixes(_chain, maps, reverse=True)
    cross_cov = jax.vmap(mm)(jnp.roll(cov, -1, axis=0), G.mT)

    def allowed(system: System, gain: Gain, cov: Covariance) -> Array:
        return allowance(system, gain, cov, _SMOOTHER_DIGITS)

    def by_loop() -> Smooth:
        backward = on_covariances(system, gains, False, False)[0]
        given, last = way_back(backward, gains.K, system.length, estimates.mean[0])
        _, mean = one_sweep(step_back, given, last, (None, estimates), False, True)
        return Smooth(mean, **backward.moments)

    is_exact = diagonal(error) <= map_steps(allowed, (system,), (gains, cov))
    return lax.cond(
        for_all(jnp.all(is_regular[:-1]) & jnp.all(is_exact)),
        lambda: Smooth(estimates.mean + shifts, cov, cross_cov),
        by_loop,
    )
