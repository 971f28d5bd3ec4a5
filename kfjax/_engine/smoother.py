"""Backward passes, which bring later measurements to bear on each step.

On covariances there are two. Bryson and Frazier's inverts no covariance, and is fast and right
for singular ones, but cancels when a vague estimate meets precise later data. Rauch, Tung and
Striebel's has the opposite virtues. Where the first may have lost digits both are formed, with
bounds on their round-off, and the better is kept.

Reference: Durbin and Koopman (2012), chapter 4, as statsmodels gives it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._core.arrays import all_finite, nan_unless
from kfjax._engine.bounded import scan_record
from kfjax._engine.problem import System
from kfjax._engine.updates import (
    NOISE_STEPS,
    Columns,
    Covariance,
    Gain,
    nonnegative,
    posterior_noise,
    predict_cov,
    predictor_gain,
)
from kfjax._linalg.factor import orthogonalise, semidefinite_whitener
from kfjax._linalg.small import diagonal, epsilon, eye, mm, mv, plus, symmetric

# Bryson and Frazier's pass is safe while smoothing shrinks no variance by this power of eps.
_SAFE_SHRINKAGE = 0.2

# The share of its digits that a smoothed variance must keep, as a filtered one must.
_LEAST_DIGITS = 0.4

# The same in float64 for results in float32, and for the values that derivatives are formed from.
_LEAST_WIDENED = 0.17


class Smooth(NamedTuple):
    """A step given the whole record. `cross_cov` is `cov(x[k+1], x[k])`."""

    mean: Columns
    cov: Covariance
    cross_cov: Covariance


class Backward(NamedTuple):
    """What a step does on the way back, whatever was measured.

    Later steps hand it `[r; s]`: a vector r, and the surprise s by which smoothing has moved the
    next prediction. Its mean moves by `shift [r; s]`, and it hands on `carry r + push e` as r.
    """

    cov: Covariance
    cross_cov: Covariance
    shift: Float[Array, "state 2*state"]
    carry: Float[Array, "state state"]
    push: Float[Array, "state output"]

    @property
    def moments(self) -> dict[str, Covariance]:
        return {"cov": self.cov, "cross_cov": self.cross_cov}


class Regression(NamedTuple):
    """A state given the next one: it moves by G times the surprise, and keeps the covariance D."""

    G: Float[Array, "state state"]
    D: Covariance
    error: Covariance  # bounds the round-off, in units of epsilon
    is_regular: Bool[Array, ""]


def lagged(system: System, gain: Gain) -> Covariance:
    """`X = cov(x[k+1], x[k])`, given the measurements up to step k."""
    cross = posterior_noise(gain, system.W, system.N)[1]
    return plus(mm(system.A, gain.cov), None if cross is None else cross.T)


def closed_loop(system: System, gain: Gain) -> Float[Array, "state state"]:
    """`L = A - (A K + J) C`, which takes one prediction's error to the next."""
    return system.A - mm(predictor_gain(system.A, gain), system.C)


def regress(system: System, gain: Gain) -> Regression:
    """`G = X' (P⁻)⁻¹`, and D as the covariance of `(I - G A) x - G w`, which cancels nothing."""
    W, cross = posterior_noise(gain, system.W, system.N)
    ahead = predict_cov(system.A, gain.cov, W, cross)
    Z = semidefinite_whitener(ahead)
    G = mm(mm(Z, lagged(system, gain)).T, Z)
    cross = None if cross is None else -mm(cross, G.T)
    D = predict_cov(eye(len(G), G) - mm(G, system.A), gain.cov, mm(G, W, G.T), cross)
    return Regression(G, D, mm(G * diagonal(ahead), G.T), jnp.all(diagonal(Z) > 0))


def allowance(system: System, gain: Gain, smoothed: Covariance, digits: float) -> Array:
    """The round-off that each smoothed variance may have, in units of epsilon."""
    relative = epsilon(smoothed) ** (digits - 1) * jnp.maximum(diagonal(smoothed), 0)
    return relative + NOISE_STEPS * (diagonal(gain.cov) + system.noise_scale)


class _Later(NamedTuple):
    """What a step hands to the one before it."""

    M: Covariance  # the curvature of the log-likelihood of later data, in the prediction
    cov: Covariance
    peak: Float[Array, " state"]  # the largest diagonal that M has had
    errors: tuple[Covariance, Covariance]  # in M and in cov, while both passes are formed


# Which pass a step takes: Bryson and Frazier's, Rauch, Tung and Striebel's, or neither will do.
_ADJOINT, _REGRESSION, _NEITHER = range(3)


def on_covariances(
    system: System,
    gains: Gain,
    for_tangents: bool,
    fast: bool,
    choices: Int[Array, " time"] | None = None,
) -> tuple[Backward, Int[Array, " time"], Bool[Array, ""]]:
    """The way back, each step's choice of pass, and whether every step had one.

    Given the `choices`, it judges no round-off. r is the gradient that goes with M.
    """
    is_lenient = system.is_widened or (for_tangents and not system.is_float32)
    digits = _LEAST_WIDENED if is_lenient else _LEAST_DIGITS

    def step(later: _Later, system: System, gain: Gain, choice: Array | None) -> tuple:
        X, P, L = lagged(system, gain), gain.cov, closed_loop(system, gain)
        MX, H = mm(later.M, X), gain.whitener.times(system.C)
        ahead = predict_cov(system.A, P, *posterior_noise(gain, system.W, system.N))
        quick = symmetric(P - mm(X.T, MX)), X - mm(ahead, MX), jnp.hstack([X.T, jnp.zeros_like(X)])
        if choice is None:
            choice, errors, chosen = _judged(system, gain, later, quick, digits)
        else:
            errors, is_quick = later.errors, choice == _ADJOINT
            chosen = lax.cond(is_quick, lambda: quick, lambda: _regressed(system, gain, later)[0])
        cov, cross_cov, shift = nan_unless(choice != _NEITHER, chosen)
        M, push = mm(H.T, H) + mm(L.T, mm(later.M, L)), gain.whitener.transposed_times(H).T
        backward = Backward(nonnegative(cov), cross_cov, shift, L.T, push)
        return _Later(M, cov, jnp.maximum(later.peak, diagonal(M)), errors), (backward, choice)

    zero = jnp.zeros_like(system.P0)
    last, stacked = _Later(zero, zero, zero[0], (zero, zero)), (gains._replace(link=None), choices)
    first, (backward, choices) = scan_record(
        step, last, (system,), stacked, length=system.length, fast=fast, reverse=True
    )
    return backward, choices, all_finite(first.cov) & jnp.all(choices != _NEITHER)


def _regressed(system: System, gain: Gain, later: _Later) -> tuple[tuple, Covariance]:
    """A step of Rauch, Tung and Striebel's pass, and the bound on its round-off."""
    G, D, error, _ = regress(system, gain)
    cross_cov = mm(later.cov, G.T)
    moments = symmetric(D + mm(G, cross_cov)), cross_cov, jnp.hstack([jnp.zeros_like(G), G])
    return moments, error + mm(G, later.errors[1], G.T)


def _judged(system: System, gain: Gain, later: _Later, quick: tuple, digits: float) -> tuple:
    """The choice of pass at one step, the bounds on round-off that follow, and that pass."""
    P, X, eps = gain.cov, lagged(system, gain), epsilon(gain.cov)

    def accept() -> tuple:
        return jnp.int32(_ADJOINT), (jnp.zeros_like(P), jnp.zeros_like(P)), quick

    def compare() -> tuple:
        regressed, error = _regressed(system, gain, later)
        in_M, L = later.errors[0] + later.peak * eye(len(X), X), closed_loop(system, gain)
        quick_error = mm(X.T, in_M, X)
        allowed = allowance(system, gain, jnp.minimum(regressed[0], quick[0]), digits)
        allowed += float(jnp.finfo(X.dtype).tiny)
        excess, quick_excess = ((diagonal(each) / allowed).max() for each in (error, quick_error))
        is_better = excess < quick_excess
        pairs = (regressed, error), (quick, quick_error)
        chosen, error = jax.tree.map(lambda *pair: jnp.where(is_better, *pair), *pairs)
        choice = jnp.where(jnp.minimum(excess, quick_excess) <= 1, is_better, _NEITHER)
        return choice.astype(jnp.int32), lax.stop_gradient((mm(L.T, in_M, L), error)), chosen

    # The round-off in M is judged too, as it can fill the place of what has cancelled. The means
    # follow in the precision of the results, and cancel as the variances do.
    shrinkage = float(jnp.finfo(system.result_dtype).eps) ** _SAFE_SHRINKAGE
    least = shrinkage * diagonal(P) + eps ** (1 - _LEAST_DIGITS) * mv((X * X).T, later.peak)
    return lax.cond(jnp.all(least <= diagonal(quick[0]) + system.noise_scale), accept, compare)


def on_factors(
    system: System, gains: Gain, links: PyTree, fast: bool
) -> tuple[Backward, Bool[Array, ""]]:
    """The way back with no inverse and no subtraction. r is the z of a `BackwardConditional`."""
    n = len(system.P0)

    def step(later: tuple, gain: Gain, link: PyTree) -> tuple[tuple, Backward]:
        (F, root_ahead), (L, on_innovation, on_next, remainder) = later, link
        carried = mm(on_next, F)
        cross_cov = mm(root_ahead, mm(L, carried).T)
        F = orthogonalise(jnp.hstack([carried, remainder]), n)[0]
        root, shift = mm(L, F), jnp.hstack([mm(L, on_next), jnp.zeros_like(L)])
        push = gain.whitener.transposed_times(on_innovation.T).T
        return (F, root), Backward(mm(root, root.T), cross_cov, shift, on_next, push)

    last = eye(n, system.P0), jnp.zeros_like(system.P0)
    first, backward = scan_record(
        step, last, (), (gains, links), length=system.length, fast=fast, reverse=True
    )
    return backward, all_finite(first)
