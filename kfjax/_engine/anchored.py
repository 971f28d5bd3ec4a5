"""The derivatives in `tangents.py`, a step at a time: for loops whose gains depend on the data."""

from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._engine import tangents
from kfjax._engine.bounded import stored
from kfjax._engine.problem import System
from kfjax._engine.smoother import closed_loop, lagged
from kfjax._engine.step import LinearStep, Step
from kfjax._engine.tangents import Moving, attached
from kfjax._engine.updates import Covariance, Gain, ObservedNow, correlate, predictor_gain
from kfjax._linalg.small import diagonal, eye, mm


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
    """The values of the `inner` form, held still, with the tangents that follow from them."""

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
        still, P0 = lax.stop_gradient(system), system.P0
        return Tracked(self._still.start(still), still.P0, P0, eye(len(P0), P0))

    def covariance(self, cov_state: Tracked) -> Covariance:
        inner, later, start, Phi, _ = cov_state
        return attached(tangents.whole, self._still.covariance(inner), Phi, (later, start))

    def factor(self, cov_state: Tracked) -> Covariance | None:
        return self._still.factor(cov_state.inner)

    def memory(self, cov_state: Tracked) -> Array | None:
        return self._still.memory(cov_state.inner)

    def update_cov(
        self, system: System, cov_state: Tracked, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, Tracked]:
        (inner, later, start, Phi, _), C, R = cov_state, system.C, system.R
        still, inner = self._still.update_cov(lax.stop_gradient(system), inner, observed, fast)
        P, Z = self.covariance(cov_state), still.whitener.times(eye(len(R), R))
        K, cov, Z, is_accurate = stored(
            (still.K, still.cov, Z, tangents.keeps_digits(system, diagonal(P), still))
        )
        values, known = (K, cov, Z, still.log_det, cov), (C, P, Phi, is_accurate)
        K, cov, Z, log_det, after = attached(tangents.updated, values, known, (C, R, later, start))
        gain = Gain(K, cov, still.whitener.of_matrix(Z, C, P), log_det, link=still.link)
        if system.N is None:  # or else the prediction starts from the prior
            later, Phi = after, Phi - mm(K, mm(C, Phi))
        return correlate(gain, system.N), Tracked(inner, later, start, Phi, is_accurate)

    def predict_cov(self, system: System, gain: Gain, cov_state: Tracked) -> tuple[Tracked, None]:
        inner, _ = self._still.predict_cov(*lax.stop_gradient((system, gain)), cov_state.inner)
        moving, system = (Moving.of(system), cov_state.later), system._replace(A=system.faded)
        Kp = None if system.N is None else predictor_gain(system.A, gain)
        L = system.A if Kp is None else closed_loop(system, gain)
        known = L, lagged(system, gain), Kp, cov_state.is_accurate
        later = attached(_predicted, self._still.covariance(inner), known, moving)
        return Tracked(inner, later, cov_state.start, mm(L, cov_state.Phi)), None


def _predicted(_: Covariance, known: tuple, moving: tuple[Moving, Covariance]) -> Covariance:
    (L, X, Kp, is_accurate), (d, dP) = known, moving
    return mm(L, dP, L.T) + tangents.pushed(X, Kp, is_accurate, d)
