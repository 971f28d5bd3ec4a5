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
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._core.arrays import all_finite, nan_unless, where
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
from kfjax._linalg.scan import map_steps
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

    Later steps hand it a vector r, and the surprise s by which smoothing has moved the next
    prediction. Its mean moves by `shift` times s, for the states that it `regresses` on, and times
    r for the others. It hands on `carry r + push e` as r.
    """

    cov: Covariance
    cross_cov: Covariance
    shift: Float[Array, "state state"]
    regresses: Bool[Array, "state 1"]
    carry: Float[Array, "state state"]
    push: Float[Array, "state output"]

    @property
    def moments(self) -> dict[str, Covariance]:
        return {"cov": self.cov, "cross_cov": self.cross_cov}

    @property
    def for_means(self) -> "Backward":
        return self._replace(**dict.fromkeys(self.moments))  # type: ignore[arg-type]


class Choices(NamedTuple):
    """How each step went back: by a regression with this whitener of P⁻, or if it is zero not."""

    is_lost: Bool[Array, " time"]  # neither pass would do
    Z: Float[Array, "time state state"]


def lagged(system: System, gain: Gain) -> Covariance:
    """`X = cov(x[k+1], x[k])`, given the measurements up to step k."""
    cross = posterior_noise(gain, system.W, system.N)[1]
    return plus(mm(system.A, gain.cov), None if cross is None else cross.T)


def closed_loop(system: System, gain: Gain) -> Float[Array, "state state"]:
    """`L = A - (A K + J) C`, which takes one prediction's error to the next."""
    return system.A - mm(predictor_gain(system.A, gain), system.C)


def regress(system: System, gain: Gain, Z: Covariance) -> tuple[Array, Covariance]:
    """A state given the next one moves by G times the surprise, and keeps the covariance D.

    `G = X' Z' Z`, and D is the covariance of `(I - G A) x - G w`, which cancels nothing.
    """
    W, cross = posterior_noise(gain, system.W, system.N)
    G = mm(mm(Z, lagged(system, gain)).T, Z)
    cross = None if cross is None else -mm(cross, G.T)
    return G, predict_cov(eye(len(G), G) - mm(G, system.A), gain.cov, mm(G, W, G.T), cross)


def predicted(system: System, gain: Gain) -> Covariance:
    """P⁻ for the next step."""
    return predict_cov(system.A, gain.cov, *posterior_noise(gain, system.W, system.N))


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


def on_covariances(
    system: System, gains: Gain, for_tangents: bool, fast: bool
) -> tuple[Backward, Choices, Bool[Array, ""]]:
    """The way back, each step's choice of pass, and whether every step had one.

    r is the gradient that goes with M.
    """
    is_lenient = system.is_widened or (for_tangents and not system.is_float32)
    digits = _LEAST_WIDENED if is_lenient else _LEAST_DIGITS

    def step(later: _Later, system: System, gain: Gain) -> tuple:
        choices, errors, chosen = _judged(system, gain, later, digits)
        cov, cross_cov, shift = nan_unless(~choices.is_lost, chosen)
        M = _curvature(system, gain, later.M)
        for_means = shift, _regressors(choices.Z), *_for_adjoint(system, gain)
        backward = Backward(nonnegative(cov), cross_cov, *for_means)
        return _Later(M, cov, jnp.maximum(later.peak, diagonal(M)), errors), (backward, choices)

    zero = jnp.zeros_like(system.P0)
    last, stacked = _Later(zero, zero, zero[0], (zero, zero)), (gains._replace(link=None),)
    first, (backward, choices) = scan_record(
        step, last, (system,), stacked, length=system.length, fast=fast, reverse=True
    )
    return backward, choices, all_finite(first.cov) & ~choices.is_lost.any()


def as_chosen(system: System, gains: Gain, choices: Choices) -> Backward:
    """The same way back, as a function to differentiate. The means' part takes no loop.

    Each step regresses on the states that its Z covers, if any, and takes the adjoint pass for
    `E = X' - G P⁻`, which is left. At a singular P⁻ that is zero, but its tangent need not be.
    """

    def parts(system: System, gain: Gain, is_lost: Array, Z: Covariance) -> tuple[Array, ...]:
        (G, D), ahead = regress(system, gain, Z), predicted(system, gain)
        E = where(_regressors(Z).T, 0, lagged(system, gain).T - mm(G, ahead))
        return G, D, nan_unless(~is_lost, E), ahead

    def for_means(system: System, gain: Gain, is_lost: Array, Z: Covariance) -> tuple:
        G, _, E, _ = parts(system, gain, is_lost, Z)
        return G + E, _regressors(Z), *_for_adjoint(system, gain)

    def step(later: tuple, system: System, gain: Gain, *chosen: Array) -> tuple:
        (M, cov), (G, D, E, ahead) = later, parts(system, gain, *chosen)
        U = mm(ahead, V := mm(M, E.T))
        cross_cov = mm(cov, G.T) - U
        cov = symmetric(D + mm(G, cross_cov - U) - mm(E, V))
        return (_curvature(system, gain, M), cov), (nonnegative(cov), cross_cov + E.T)

    steps, last = (gains._replace(link=None), *choices), (jnp.zeros_like(system.P0),) * 2
    _, moments = scan_record(
        step, last, (system,), steps, length=system.length, fast=False, reverse=True
    )
    return Backward(*moments, *map_steps(for_means, (system,), steps))


def _regressors(Z: Covariance) -> Bool[Array, "state 1"]:
    return diagonal(Z)[:, None] > 0


def _for_adjoint(system: System, gain: Gain) -> tuple[Array, Array]:
    """`L'` and `C' S⁻¹`, which take r and an innovation to the r before."""
    Z = gain.whitener
    return closed_loop(system, gain).T, Z.transposed_times(Z.times(system.C)).T


def _curvature(system: System, gain: Gain, M: Covariance) -> Covariance:
    """M for the step before."""
    L, H = closed_loop(system, gain), gain.whitener.times(system.C)
    return mm(H.T, H) + mm(L.T, mm(M, L))


def _judged(system: System, gain: Gain, later: _Later, digits: float) -> tuple:
    """The choice of pass at one step, the bounds on round-off that follow, and that pass."""
    P, X, eps = gain.cov, lagged(system, gain), epsilon(gain.cov)
    MX, ahead, zero = mm(later.M, X), predicted(system, gain), jnp.zeros_like(P)
    quick = symmetric(P - mm(X.T, MX)), X - mm(ahead, MX), X.T

    def accept() -> tuple:
        return Choices(jnp.array(False), zero), (zero, zero), quick

    def compare() -> tuple:
        G, D = regress(system, gain, Z := semidefinite_whitener(ahead))
        cross_cov = mm(later.cov, G.T)
        regressed = symmetric(D + mm(G, cross_cov)), cross_cov, G
        error = mm(G, later.errors[1] + diagonal(ahead) * eye(len(P), P), G.T)
        in_M, L = later.errors[0] + later.peak * eye(len(P), P), closed_loop(system, gain)
        quick_error = mm(X.T, in_M, X)
        allowed = allowance(system, gain, jnp.minimum(regressed[0], quick[0]), digits)
        allowed += float(jnp.finfo(X.dtype).tiny)
        excess, quick_excess = ((diagonal(each) / allowed).max() for each in (error, quick_error))
        is_better = excess < quick_excess
        pairs = (regressed, error, Z), (quick, quick_error, zero)
        chosen, error, Z = jax.tree.map(lambda *pair: where(is_better, *pair), *pairs)
        errors = lax.stop_gradient((mm(L.T, in_M, L), error))
        return Choices(~(jnp.minimum(excess, quick_excess) <= 1), Z), errors, chosen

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
        root, shift = mm(L, F), mm(L, on_next)
        push = gain.whitener.transposed_times(on_innovation.T).T
        return (F, root), Backward(
            mm(root, root.T), cross_cov, shift, jnp.zeros((n, 1), bool), on_next, push
        )

    last = eye(n, system.P0), jnp.zeros_like(system.P0)
    first, backward = scan_record(
        step, last, (), (gains, links), length=system.length, fast=fast, reverse=True
    )
    return backward, all_finite(first)
