"""The derivatives of the Kalman filter's covariances, which are the same for all of its forms.

A form gives the values. Their tangents follow from linear equations in those values, with
`E = I - K C`, the predictor gain Kp, `L = A - Kp C`, and X as in `lagged`:

    dP  = E dP⁻ E' + K dR K' - K dC P - P dC' K'
    dK  = (E dP⁻ C' + P dC' - K dR) S⁻¹ - K dC K
    dP⁻ = L dP⁻ L' + dW + H + H',        H = (dA - Kp dC) X' + Kp (dR Kp' / 2 - dN')

JAX transposes them for a gradient. So no factorisation is differentiated, which matters twice: a
factor has no derivative where P is singular, and the backward pass only reads the stored gains.

The start's tangent is kept apart, as `Φ dP0 Φ'`, where Φ is the product of all L so far. A vague
dP0 that went through the first line would leave its round-off behind.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._backend import jvp_of, standard_promotion
from kfjax._core.arrays import nan_unless
from kfjax._engine.bounded import scan_record
from kfjax._engine.problem import System
from kfjax._engine.smoother import closed_loop, lagged
from kfjax._engine.updates import (
    Covariance,
    Gain,
    Triangle,
    Whitener,
    correlate,
    innovation_cov,
    predictor_gain,
    unmeasured,
)
from kfjax._linalg.scan import map_steps
from kfjax._linalg.small import diagonal, epsilon, eye, mm, plus, symmetric

Values = TypeVar("Values")

# Derivatives for A and C carry the round-off of the variance before an update. They are NaN if
# that may reach this share of the variance after it.
_MOST_ROUND_OFF = 0.3


def attached(
    formula: Callable[[Values, PyTree, PyTree], Values],
    values: Values,
    known: PyTree,
    moving: PyTree,
) -> Values:
    """`values`, with the tangent `formula(values, known, tangent of moving)`.

    The formula reads values that have this same tangent, and so higher derivatives are right too.
    """
    attach = jax.custom_jvp(lambda values, known, moving: values)

    @standard_promotion
    def rule(args: tuple, dots: tuple) -> tuple[Values, Values]:
        values = attach(*args)
        _, moved = jvp_of(lambda moving: formula(values, args[1], moving), args[2:], dots[2:])
        return values, moved

    attach.defjvp(rule, symbolic_zeros=True)
    return attach(values, known, moving)


def whole(_: Covariance, Phi: Array, moving: tuple[Covariance, Covariance]) -> Covariance:
    """The tangent of a covariance, from its later part and the start's."""
    dP, dP0 = moving
    return symmetric(dP + mm(Phi, dP0, Phi.T))


def updated(values: tuple, known: tuple, moving: tuple) -> tuple:
    """The tangents of K, P, `Z = Σ⁻¹`, `log det S`, and P without the start's part."""
    (K, cov, Z, *_), (C, P, Phi, is_accurate), (dC, dR, dP, dP0) = values, known, moving
    (cov, P), CdP, CPhi = nan_unless(is_accurate, (cov, P)), mm(C, dP), mm(C, Phi)  # for dC alone
    EdP, H, Phi = dP - mm(K, CdP), mm(Z, CPhi), Phi - mm(K, CPhi)
    D, U = mm(EdP, C.T) - mm(K, dR), mm(Phi, dP0)

    dK = mm(mm(D + mm(cov, dC.T), Z.T) + mm(U, H.T), Z) - mm(K, mm(dC, K))
    later = EdP - mm(D, K.T) - 2 * symmetric(mm(K, mm(dC, cov)))
    dS = symmetric(mm(Z, mm(CdP + 2 * mm(dC, P), C.T) + dR, Z.T) + mm(H, dP0, H.T))
    lower = jnp.tri(len(Z), dtype=Z.dtype) - eye(len(Z), Z) / 2
    return dK, symmetric(later + mm(U, Phi.T)), -mm(lower * dS, Z), diagonal(dS).sum(), later


def whitened(Z: Covariance, _: None, dP: Covariance) -> Covariance:
    """A tangent of Z that gives `Z' Z` that of the inverse of P."""
    return -mm(Z, dP, Z.T, Z) / 2


def pushed(X: Covariance, Kp: Array | None, is_accurate: Array | None, d: "Moving") -> Covariance:
    """`dW + H + H'`. Without Kp it is what a time update alone adds."""
    X = X if is_accurate is None else nan_unless(is_accurate, X)
    H = mm(d.A, X.T)
    if Kp is not None:
        H += mm(Kp, plus(mm(d.R, Kp.T) / 2 - mm(d.C, X.T), None if d.N is None else -d.N.T))
    return d.W + H + H.T


def keeps_digits(system: System, variances: Float[Array, " state"], gain: Gain) -> Bool[Array, ""]:
    """Do the derivatives for A and C outlast the round-off of this update of the variances?"""
    eps = epsilon(variances)
    before = (abs(unmeasured(gain.K, system.C)) + eps) * variances
    after = diagonal(gain.cov) + system.noise_scale
    may_be_exact = (system.noise_scale == 0) & jnp.any(diagonal(system.R) == 0)
    return jnp.all((eps * before <= _MOST_ROUND_OFF * after) | may_be_exact)


class Moving(NamedTuple):
    """The matrices that covariances depend on, or their tangents."""

    A: Array
    C: Array
    W: Array
    R: Array
    N: Array | None

    @classmethod
    def of(cls, system: System) -> "Moving":
        return cls(system.faded, system.C, system.W, system.R, system.N)


class _Stored(NamedTuple):
    pred_cov: Float[Array, "time state state"]
    K: Float[Array, "time state output"]
    cov: Float[Array, "time state state"]
    Z: Float[Array, "time output output"]
    log_det: Float[Array, " time"]
    last: Covariance  # the prediction for the step after them


def with_tangents(
    system: System,
    pred_cov: Array,
    variances: Float[Array, "time state"],
    K: Array,
    cov: Array,
    whitener: Whitener,
    last: Covariance,
) -> tuple[Array, Array, Gain, Covariance]:
    """A record's moments, with their tangents: each step's P⁻, S and gain, and the last prediction.

    The log-determinants among the gains have only their tangents. Most derivatives read no more of
    P⁻ than its `variances`, and the rest is then never stored.
    """

    def finished(system: System, P: Covariance, gain: Gain, Z: Array) -> tuple[Array, Gain]:
        gain = gain._replace(whitener=gain.whitener.of_matrix(Z, system.C, P))
        return innovation_cov(P, system.C, system.R), correlate(gain, system.N)

    Z = jax.vmap(lambda each: each.times(eye(K.shape[2], K)))(whitener)
    values = _Stored(pred_cov, K, cov, Z, 0 * K[:, 0, 0], last)  # zeros would not join a batch
    known, moving = (system._replace(A=system.faded), variances), (Moving.of(system), system.P0)
    P, K, cov, Z, log_det, last = attached(_along_record, values, known, moving)
    S, gain = map_steps(finished, (system,), (P, Gain(K, cov, whitener, log_det), Z))
    return P, S, gain, last


def _along_record(values: _Stored, known: tuple, moving: tuple[Moving, Covariance]) -> _Stored:
    """The equations at the head of this file. Only `L dP⁻ L'` and Φ need a loop."""
    (system, variances), (d, dP0) = known, moving

    def own_part(system: System, d: Moving, variances: Array, gain: Gain) -> tuple:
        gain, is_accurate = correlate(gain, system.N), keeps_digits(system, variances, gain)
        Kp = predictor_gain(system.A, gain)
        push = pushed(lagged(system, gain), Kp, is_accurate, d)
        return closed_loop(system, gain), push, is_accurate

    def step(carry: tuple, L: Array, push: Covariance) -> tuple[tuple, tuple]:
        return (mm(L, carry[0], L.T) + push, mm(L, carry[1])), carry

    def moments(C: Array, d: Moving, P: Array, values: tuple, dP: Array, *known: Array) -> tuple:
        after = updated(values, (C, P, *known), (d.C, d.R, dP, dP0))
        return whole(P, known[0], (dP, dP0)), *after[:-1]

    steps = variances, Gain(values.K, values.cov, Triangle(values.Z), values.log_det)
    L, pushes, is_accurate = map_steps(own_part, (system, d), steps)
    first = jnp.zeros_like(dP0), eye(len(dP0), dP0)
    (dP, Phi), carries = scan_record(step, first, (L, pushes), length=system.length, fast=False)
    each = map_steps(moments, (system.C, d), (values.pred_cov, values[1:4], *carries, is_accurate))
    return _Stored._make((*each, whole(values.last, Phi, (dP, dP0))))
