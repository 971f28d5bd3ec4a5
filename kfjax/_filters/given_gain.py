"""A filter whose gain is given, or was designed for another start, and its true error.

Joseph's form, `P = (I - K C) P⁻ (I - K C)' + K R K'`, holds for any K.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._core.arrays import Numbers, require_finite
from kfjax._engine.diffuse.posterior import exact_product, with_infinity
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.problem import System
from kfjax._engine.step import LinearStep
from kfjax._engine.updates import (
    Covariance,
    Gain,
    Moments,
    ObservedNow,
    Triangle,
    innovation_cov,
    log_det,
    predict_cov,
    predictor_gain,
)
from kfjax._linalg.factor import semidefinite_whitener
from kfjax._linalg.small import diagonal, eye, mm
from kfjax._models.intake import checks

Directions = Float[Array, "state diffuse"]


class Errors(NamedTuple):
    """The error of a prediction, whose covariance is `P + ∞ D D'`."""

    P: Covariance
    D: Directions | None
    design: Covariance | None  # what the filter takes it to be


class Open(NamedTuple):
    """A gain's `link` after a diffuse start: D in the prediction, innovation and estimate."""

    before: Directions
    seen: Float[Array, "output diffuse"]
    after: Directions

    def marked(self, moments: Moments) -> Moments:
        """The moments, with infinity wherever the start still reaches."""
        names = zip(("pred_cov", "innovation_cov", "cov"), self, strict=True)
        return moments._replace(**{k: with_infinity(getattr(moments, k), D, D) for k, D in names})


class GivenGain(LinearStep):
    """`x = x⁻ + K e` on the observed channels, and `J e` added to the next prediction.

    With a `design` in place of K and J, those are the Kalman filter's from that covariance.
    """

    K: Float[Array, "*time state output"] | None = None
    J: Float[Array, "state output"] | None = None
    design: Covariance | None = None
    unknown: Directions | None = None  # picks the diffuse states

    def prepare(self, system: System) -> System:
        return system._replace(prepared=self.K) if system.prepared is None else system

    def start(self, system: System) -> Errors:
        return Errors(system.P0, self.unknown, self.design)

    def covariance(self, cov_state: Errors) -> Covariance:
        return cov_state.P

    def memory(self, cov_state: Errors) -> Directions | None:
        return cov_state.D

    def scale(self, cov_state: Errors) -> Errors:
        P, D, design = cov_state
        own = None if design is None else COVARIANCE.scale(design)
        return Errors._make((COVARIANCE.scale(P), None if D is None else abs(D), own))

    def update_cov(
        self, system: System, cov_state: Errors, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, tuple]:
        (P, D, design), C, R = cov_state, system.C, system.R
        K, J, own = system.prepared, self.J, None
        if design is not None:
            own, _ = COVARIANCE.update_cov(system, design, observed, fast)
            K, J = own.K, own.J
        K, J = K * observed.T, None if J is None else J * observed.T
        rest = eye(len(P), P) - mm(K, C)
        # The gain needs no inverse of S, which may be singular.
        Z = semidefinite_whitener(jnp.where(observed & observed.T, innovation_cov(P, C, R), 0))
        density = log_det(diagonal(Z), diagonal(Z)[:, None] != 0)
        link = None if D is None else Open(D, exact_product(C, D), _moved(system, K, None, D))
        gain = Gain(K, predict_cov(rest, P, mm(K, R, K.T)), Triangle(Z), density, J, link)
        return gain, (cov_state, own)

    def predict_cov(self, system: System, gain: Gain, cov_state: tuple) -> tuple[Errors, None]:
        ((P, D, design), own), L = cov_state, predictor_gain(system.A, gain)
        if system.N is None:
            P = predict_cov(system.A, gain.cov, system.W)
        else:
            noise = error_noise(L, system.W, system.R, system.N)
            P = predict_cov(system.A - mm(L, system.C), P, noise)
        design = None if own is None else COVARIANCE.predict_cov(system, own, None)[0]
        return Errors(P, None if D is None else _moved(system, L, system.A, D), design), None


def error_noise(L: Array, W: Covariance, R: Array, N: Array | None) -> Covariance:
    """The covariance of `G w - L v`, which drives the error as it moves by `A - L C`."""
    noise = W + mm(L, R, L.T)
    return noise if N is None else noise - mm(L, N.T) - mm(N, L.T)


def _moved(system: System, L: Array, A: Array | None, D: Directions) -> Directions:
    """`(A - L C) D`, with I for None. A multiple of infinity never dies out, so it is rescaled."""
    A = eye(len(D), D) if A is None else A
    return rescaled(exact_product(jnp.hstack([A, -L]), jnp.vstack([D, exact_product(system.C, D)])))


def rescaled(D: Directions) -> Directions:
    """The same directions, with one for the largest entry."""
    return D / jnp.maximum(abs(D).max(), jnp.finfo(D.dtype).tiny)


def diffuse_directions(flags: tuple[bool, ...], dtype: np.dtype) -> Directions | None:
    """The matrix that picks the diffuse states, if there are any."""
    return jnp.asarray(np.eye(len(flags))[:, np.array(flags)], dtype) if any(flags) else None


def checked_gain(gain: Numbers, n: int, m: int, steps: int | None) -> Array:
    """K, which may be a schedule for so many `steps` if those are given."""
    K = checks.matrix("gain", gain, n, m, flat="row" if n == 1 else "column", varying=bool(steps))
    checks.require_length({"gain": K} if K.ndim == 3 else {}, steps or 0, of_model=False)
    require_finite("gain", K)
    return K
