"""The derivatives of the Kalman filter's covariances, which are the same for all of its forms.

A form gives the values. Their tangents follow from linear equations in those values, with
`E = I - K C`:

    dP  = E dP⁻ E' + K dR K' - K dC P - P dC' K'
    dK  = (E dP⁻ C' + P dC' - K dR) S⁻¹ - K dC K
    dP⁻ = A dP A' + dW + dA P A' + A P dA'

JAX transposes them for a gradient. So no factorisation is differentiated, which matters twice: a
factor has no derivative where P is singular, and the backward pass only reads the stored gains.

The start's tangent is kept apart, as `Φ dP0 Φ'`, where Φ is the product of all E and A so far. A
vague dP0 that went through the first line would leave its round-off behind.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._backend import jvp_of, standard_promotion
from kfjax._core.arrays import nan_unless
from kfjax._engine.bounded import scan_record, stored
from kfjax._engine.problem import System
from kfjax._engine.smoother import lagged
from kfjax._engine.step import LinearStep, Step
from kfjax._engine.updates import (
    Covariance,
    Gain,
    ObservedNow,
    Whitener,
    correlate,
    innovation_cov,
    predictor_gain,
    unmeasured,
)
from kfjax._linalg.small import diagonal, epsilon, eye, mm, symmetric

Values = TypeVar("Values")

# Derivatives for A and C carry the round-off of the variance before an update. They are NaN if
# that may reach this share of the variance after it.
_MOST_ROUND_OFF = 0.3


class OptimalStep(LinearStep):
    """A form of the Kalman filter itself."""

    @property
    def is_optimal(self) -> bool:
        return True

    def differentiable(self) -> Step | None:
        return Anchored(self)


class Tracked(NamedTuple):
    """A `cov_state`, and the tangent of its covariance: that of `later + Φ start Φ'`.

    Only the tangents of `later` and `start` count, and not their values.
    """

    inner: PyTree
    later: Covariance
    start: Covariance
    Phi: Float[Array, "state state"]
    is_accurate: Bool[Array, ""] | None = None  # after an update


class Anchored(LinearStep):
    """The values of the `inner` form, held still, with the tangents above."""

    inner: LinearStep

    @property
    def is_optimal(self) -> bool:
        return True

    @property
    def is_square_root(self) -> bool:
        return self.inner.is_square_root

    @property
    def _still(self) -> LinearStep:
        return lax.stop_gradient(self.inner)

    def prepare(self, system: System) -> System:
        return system._replace(prepared=self._still.prepare(lax.stop_gradient(system)).prepared)

    def start(self, system: System) -> Tracked:
        return _first(system, self._still.start(lax.stop_gradient(system)))

    def covariance(self, cov_state: Tracked) -> Covariance:
        return _covariance(self._still.covariance(cov_state.inner), cov_state)

    def factor(self, cov_state: Tracked) -> Covariance | None:
        return self._still.factor(cov_state.inner)

    def memory(self, cov_state: Tracked) -> Array | None:
        return self._still.memory(cov_state.inner)

    def update_cov(
        self, system: System, cov_state: Tracked, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, Tracked]:
        still, inner = self._still.update_cov(
            lax.stop_gradient(system), cov_state.inner, observed, fast
        )
        K, cov, whitener = stored((still.K, still.cov, still.whitener))
        still = still._replace(K=K, cov=cov, whitener=whitener)
        return _update(system, still, self.covariance(cov_state), cov_state._replace(inner=inner))

    def predict_cov(self, system: System, gain: Gain, cov_state: Tracked) -> tuple[Tracked, None]:
        inner, _ = self._still.predict_cov(*lax.stop_gradient((system, gain)), cov_state.inner)
        return _predict(system, gain, cov_state._replace(inner=inner)), None


def with_tangents(
    system: System,
    pred_cov: Float[Array, "time state state"],
    K: Float[Array, "time state output"],
    cov: Float[Array, "time state state"],
    whitener: Whitener,
    last: Covariance,
) -> tuple[Array, Array, Gain, Covariance]:
    """Stored moments, with their tangents: each step's P⁻, S and gain, and the last prediction.

    The log-determinants among the gains have only their tangents.
    """

    def step(state: Tracked, system: System, P: Covariance, still: Gain) -> tuple[Tracked, tuple]:
        P = _covariance(P, state)
        gain, state = _update(system, still, P, state)
        return _predict(system, gain, state), (P, innovation_cov(P, system.C, system.R), gain)

    stacked = pred_cov, Gain(K, cov, whitener, jnp.zeros_like(K[:, 0, 0]))
    first, length = _first(system, None), system.length
    state, steps = scan_record(step, first, (system,), stacked, length=length, fast=False)
    return *steps, _covariance(last, state)


def _first(system: System, inner: PyTree) -> Tracked:
    return Tracked(inner, lax.stop_gradient(system.P0), system.P0, eye(len(system.P0), system.P0))


def _covariance(P: Covariance, state: Tracked) -> Covariance:
    return _whole(P, state.Phi, (state.later, state.start))


def _update(system: System, still: Gain, P: Covariance, state: Tracked) -> tuple[Gain, Tracked]:
    """A gain that was found for the prediction P, with its tangents."""
    (inner, later, start, Phi, _), C, R = state, system.C, system.R
    is_accurate = _keeps_digits(system, P, still)
    K, cov, Z = still.K, still.cov, still.whitener.times(eye(len(R), R))
    values, known = (K, cov, Z, still.log_det, cov), (C, P, Phi, is_accurate)
    K, cov, Z, log_det, after = _updated(values, known, (C, R, later, start))
    gain = Gain(K, cov, still.whitener.of_matrix(Z, C, P), log_det, link=still.link)
    if system.N is None:  # or else the prediction starts from the prior
        later, Phi = after, Phi - mm(K, mm(C, Phi))
    return correlate(gain, system.N), Tracked(inner, later, start, Phi, is_accurate)


def _predict(system: System, gain: Gain, state: Tracked) -> Tracked:
    system = system._replace(A=system.faded)
    L, Kp, sensor = system.A, None, None
    if system.N is not None:
        Kp, sensor = predictor_gain(system.A, gain), (system.C, system.R, system.N)
        L -= mm(Kp, system.C)
    known = L, lagged(system, gain), Kp, state.is_accurate
    later = _predicted(gain.cov, known, (system.A, system.W, state.later, sensor))
    return Tracked(state.inner, later, state.start, mm(L, state.Phi))


def _keeps_digits(system: System, P: Covariance, gain: Gain) -> Bool[Array, ""]:
    before = (abs(unmeasured(gain.K, system.C)) + epsilon(P)) * diagonal(P)
    after = diagonal(gain.cov) + system.noise_scale
    may_be_exact = (system.noise_scale == 0) & jnp.any(diagonal(system.R) == 0)
    return jnp.all((epsilon(P) * before <= _MOST_ROUND_OFF * after) | may_be_exact)


def _tangent_rule(formula: Callable[[Values, PyTree, PyTree], Values]) -> Callable[..., Values]:
    """A function of `(values, known, moving)` that gives `values` the tangent of `formula`.

    The formula is linear in `moving`. It reads values that have this same tangent, and so higher
    derivatives are right too.
    """
    attach = jax.custom_jvp(lambda values, known, moving: values)

    @standard_promotion
    def rule(args: tuple, dots: tuple) -> tuple[Values, Values]:
        values = attach(*args)
        return values, jvp_of(lambda moving: formula(values, args[1], moving), args[2:], dots[2:])[
            1
        ]

    attach.defjvp(rule, symbolic_zeros=True)
    return attach


@_tangent_rule
def _whole(_: Covariance, Phi: Array, moving: tuple[Covariance, Covariance]) -> Covariance:
    dP, dP0 = moving
    return symmetric(dP + mm(Phi, dP0, Phi.T))


@_tangent_rule
def _updated(values: tuple, known: tuple, moving: tuple) -> tuple:
    """The tangents of K, P, `Z = Σ⁻¹`, `log det S`, and P without the start's part."""
    (K, cov, Z, _, _), (C, P, Phi, is_accurate), (dC, dR, dP, dP0) = values, known, moving
    dC, CdP, CPhi = nan_unless(is_accurate, dC), mm(C, dP), mm(C, Phi)
    EdP, H, Phi = dP - mm(K, CdP), mm(Z, CPhi), Phi - mm(K, CPhi)
    D, U = mm(EdP, C.T) - mm(K, dR), mm(Phi, dP0)

    dK = mm(mm(D + mm(cov, dC.T), Z.T) + mm(U, H.T), Z) - mm(K, mm(dC, K))
    later = EdP - mm(D, K.T) - 2 * symmetric(mm(K, mm(dC, cov)))
    dS = symmetric(mm(Z, mm(CdP + 2 * mm(dC, P), C.T) + dR, Z.T) + mm(H, dP0, H.T))
    lower = jnp.tri(len(Z), dtype=Z.dtype) - eye(len(Z), Z) / 2
    return dK, symmetric(later + mm(U, Phi.T)), -mm(lower * dS, Z), diagonal(dS).sum(), later


@_tangent_rule
def _predicted(_: Covariance, known: tuple, moving: tuple) -> Covariance:
    """The tangent of P⁻. With correlated noise it comes from the last P⁻, by `L = A - Kp C`."""
    (L, X, Kp, is_accurate), (dA, dW, dP, sensor) = known, moving
    half = mm(dA if is_accurate is None else nan_unless(is_accurate, dA), X.T)
    if sensor is not None:
        dC, dR, dN = sensor
        half += mm(Kp, mm(dR, Kp.T) / 2 - dN.T - mm(dC, X.T))
    return mm(L, dP, L.T) + dW + half + half.T
