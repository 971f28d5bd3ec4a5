"""The step of the Wiener filter in discrete time: the steady gain, and the block beside it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from kfjax._engine.anchored import OptimalStep
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.problem import System
from kfjax._engine.step import LinearStep, Step
from kfjax._engine.updates import (
    Covariance,
    Gain,
    ObservedNow,
    Triangle,
    correlate,
    log_det,
)
from kfjax._linalg.small import diagonal, eye, mm, plus, symmetric


class StartError(NamedTuple):
    """The block's `link`: the gain from the innovation to the start error d, and d's covariance."""

    K: Float[Array, "state output"]
    cov: Covariance


class _State(NamedTuple):
    P: Covariance  # of the constant-gain filter's error, were d known
    Phi: Float[Array, "state state"]  # the response of that error to d
    Z: PyTree  # the covariance of d, or its factor


class Block(OptimalStep):
    """The constant-gain filter, and beside it a filter for its start error d.

    d is constant, and shows in the normalised innovations as `Σ⁻¹ C Φ d` plus unit noise. Together
    the two are the Kalman filter from `system.P0`, which must be `steady + mismatch`.
    """

    steady: Covariance
    mismatch: Covariance
    inner: LinearStep = COVARIANCE  # the form of the filter for d

    @property
    def is_square_root(self) -> bool:
        return self.inner.is_square_root

    @property
    def spans_float32(self) -> bool:
        return self.inner.spans_float32

    def sturdier(self) -> Step | None:
        inner = self.inner.sturdier()
        return dataclasses.replace(self, inner=inner) if isinstance(inner, LinearStep) else None

    def prepare(self, system: System) -> System:
        identity, zero = eye(len(system.A), system.A), jnp.zeros_like(system.A)
        unit = eye(len(system.R), system.R)
        of_error = System(identity, system.C, zero, unit, None, self.mismatch, zero[0])
        of_error = of_error._replace(usage=system.usage)
        return system._replace(prepared=self.inner.prepare(of_error))

    def start(self, system: System) -> _State:
        P = self.steady + 0 * system.P0  # which is NaN for an invalid model
        return _State(P, eye(len(P), P), self.inner.start(system.prepared))

    def covariance(self, cov_state: _State) -> Covariance:
        P, Phi, Z = cov_state
        return symmetric(P + self._through(Phi, Z))

    def factor(self, cov_state: _State) -> Covariance:
        return jnp.zeros_like(cov_state.P)  # a Wiener filter is not continued

    def scale(self, cov_state: _State) -> _State:
        error = jnp.sqrt(diagonal(cov_state.P))[:, None]
        start = jnp.sqrt(diagonal(self.inner.covariance(cov_state.Z)))
        response = jnp.where(start > 0, error / start, jnp.inf)
        return _State(error * error.T, response, self.inner.scale(cov_state.Z))

    def update_cov(
        self, system: System, cov_state: _State, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, PyTree]:
        P, Phi, Z = cov_state
        own, _ = COVARIANCE.update_cov(system, P, observed, fast)
        response = mm(system.C, Phi)
        of_error = system.prepared._replace(C=own.whitener.times(response))
        block, Z = self.inner.update_cov(of_error, Z, observed, fast)

        Phi -= mm(own.K, response)
        normalise = own.whitener.times(eye(len(observed), P))
        Kd, whole = mm(block.K, normalise), block.whitener.times(normalise)
        Z = self.inner.predict_cov(of_error, block, Z)[0] if self.is_square_root else block.cov
        cov = symmetric(own.cov + self._through(Phi, Z))
        gain = Gain(own.K + mm(Phi, Kd), cov, Triangle(whole), log_det(diagonal(whole), observed))
        gain = correlate(gain._replace(link=StartError(Kd, block.cov)), system.N)
        return gain, (own, Phi, Z, None if own.J is None else -mm(own.J, response))

    def predict_cov(self, system: System, gain: Gain, cov_state: PyTree) -> tuple[_State, None]:
        own, Phi, Z, revealed = cov_state
        P, _ = COVARIANCE.predict_cov(system, own, None)
        return _State(P, plus(mm(system.A, Phi), revealed), Z), None

    def _through(self, Phi: Array, Z: Covariance) -> Covariance:
        """`Φ cov(d) Φ'`."""
        return mm(F := mm(Phi, Z), F.T) if self.is_square_root else mm(Phi, Z, Phi.T)
