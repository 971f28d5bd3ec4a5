"""The square-root form: it carries L, with `L L' = P`, and so loses half as many digits.

Write each random vector as rows of coefficients on independent unit noises. Conditioning on y is
then the removal of y's rows from the others, and the time update a change of basis.

Reference: Durbin and Koopman (2012), section 6.3, as statsmodels gives it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._core.arrays import nan_unless, where
from kfjax._engine.anchored import Anchored, OptimalStep
from kfjax._engine.problem import System
from kfjax._engine.step import Step
from kfjax._engine.updates import (
    NOISE_STEPS,
    Covariance,
    Gain,
    ObservedNow,
    Triangle,
    Whitener,
    cancellation,
    correlate,
    log_det,
    unmeasured,
)
from kfjax._linalg.blocks import joint
from kfjax._linalg.factor import orthogonalise, root, roots
from kfjax._linalg.small import diagonal, epsilon, eye, lower_inverse, mm

# A variance may shrink by this power of eps in one update, which leaves L a quarter of its digits.
_MOST_SHRINKAGE = -1.5

# Even a state that is measured directly keeps this power of eps of its prior's round-off.
_LEAST_EXPOSURE = 0.25

# Beside an exact sensor, a deviation that has shrunk to this many roundings is zero.
_ZERO = 32


class Roots(NamedTuple):
    """Factors of R, W and P0. With correlated noise the first two are the rows of one factor."""

    sensor: Float[Array, "*time output width"]
    process: Float[Array, "*time state width"]
    start: Float[Array, "state state"]
    exact: Bool[Array, "*time 1 1"]  # is R singular?


class BackwardConditional(NamedTuple):
    """`z[k] = on_innovation ν[k] + on_next z[k+1] + remainder ζ`, where `x = x⁻ + L z`.

    ζ is unit noise, of which no measurement tells anything.
    """

    L: Float[Array, "state state"]
    on_innovation: Float[Array, "state output"]
    on_next: Float[Array, "state state"]
    remainder: Float[Array, "state width"]


class Posterior(NamedTuple):
    """Rows after a measurement, on the same unit noises."""

    state: Float[Array, "state width"]
    noise: Float[Array, "state width"] | None  # the process noise, if N ties it to the state
    link: tuple[Array, Array, Array] | None = None  # L, and the rows of z along ν and the rest


class SqrtForm(OptimalStep):
    """The step on L. With `linked`, each prediction also carries its `BackwardConditional`."""

    linked: bool = eqx.field(static=True, default=False)

    @property
    def is_square_root(self) -> bool:
        return True

    def prepare(self, system: System) -> System:
        W, R, N, P0 = lax.stop_gradient((system.W, system.R, system.N, system.P0))
        matrices = W if N is None else joint(W, N, R), R, P0
        # A step that changes W or R prepares again, and then needs only that factor.
        process, sensor, start = (
            roots(*matrices) if system.prepared is None else map(root, matrices)
        )
        exact = ~jnp.any(sensor[..., -1:] != 0, axis=-2, keepdims=True)
        if N is not None:
            process, sensor = jnp.split(process, [W.shape[-1]], axis=-2)
        return system._replace(prepared=Roots(sensor, process, start, exact))

    def start(self, system: System) -> Covariance:
        kept, own = system.start_factor, system.prepared.start  # a kept factor has more digits
        return own if kept is None else where(jnp.any(kept != 0), kept, own)

    def covariance(self, cov_state: Covariance) -> Covariance:
        return mm(cov_state, cov_state.T)

    def factor(self, cov_state: Covariance | Posterior) -> Covariance:
        if isinstance(cov_state, Posterior):
            return orthogonalise(cov_state.state, len(cov_state.state))[0]
        return cov_state

    def differentiable(self) -> Step:
        return Anchored(SQRT)

    def for_smoothing(self) -> Step:
        return type(self)(linked=True)

    def scale(self, cov_state: Covariance) -> Array:
        return jnp.sqrt(_variances(cov_state))[:, None]

    def measure(
        self, system: System, rows: Float[Array, "rows state"], observed: ObservedNow
    ) -> tuple[Whitener, Float[Array, "rows output"], Array]:
        """Split rows, L on top, into their parts along ν and the rest. Any noise rows go last."""
        (m, n), noise = system.C.shape, system.prepared
        sensed = where(observed, jnp.hstack([mm(system.C, rows[:n]), noise.sensor]), 0)
        blocks = [sensed, jnp.pad(rows, ((0, 0), (0, noise.sensor.shape[1])))]
        if system.N is not None:
            blocks.append(jnp.pad(noise.process, ((0, 0), (n, 0))))
        along, rest = orthogonalise(jnp.vstack(blocks), m)
        Z = lower_inverse(along[:m] + eye(m, rows) * ~observed)
        return Triangle(where(observed, Z, 0)), along[m:], rest

    def exposure(self, K: Array, C: Array) -> Array | float:
        """The share of each prior variance whose round-off reaches the posterior one."""
        return jnp.minimum(unmeasured(K, C) ** 2 + epsilon(K) ** _LEAST_EXPOSURE, 1)

    def sensor_noise(self, system: System, K: Array) -> Float[Array, " state"]:
        """The diagonal of `K R K'`."""
        return _variances(mm(K, system.prepared.sensor))

    def judge(
        self, system: System, K: Array, pivots: Array, before: Array, after: Array
    ) -> tuple[Bool[Array, " state"], Bool[Array, ""]]:
        """From an update's variances: the states that it fixed exactly, and whether to trust it."""
        C, eps = system.C, epsilon(K)
        # A state is not fixed exactly if a noisy sensor has more than round-off in its gain.
        zero, share = (_ZERO * eps) ** 2 * before, jnp.sum(diagonal(system.R) * pivots**2)
        is_free_of_noise = self.sensor_noise(system, K) <= zero * share
        is_known = system.prepared.exact[0] & (after <= zero) & is_free_of_noise
        allowed = eps**_MOST_SHRINKAGE * after + NOISE_STEPS * system.noise_scale
        kept = self.exposure(K, C) * before <= allowed
        regular = cancellation(before, C, diagonal(system.R), pivots) <= eps**_MOST_SHRINKAGE
        return is_known, jnp.all(jnp.concatenate([is_known | kept, regular]))

    def update_cov(
        self, system: System, cov_state: Covariance, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, Posterior]:
        L, n = cov_state, len(cov_state)
        Z, along, rest = self.measure(
            system, jnp.vstack([L, eye(n, L)]) if self.linked else L, observed
        )
        K = Z.transposed_times(along[:n].T).T

        is_known, trusted = self.judge(system, K, Z.pivots(), _variances(L), _variances(rest[:n]))
        X = nan_unless(trusted, where(is_known[:, None], 0, rest[:n]))

        gain = correlate(Gain(K, mm(X, X.T), Z, log_det(Z.pivots(), observed)), system.N)
        link = (L, along[n : 2 * n], rest[n : 2 * n]) if self.linked else None
        return gain, Posterior(X, None if system.N is None else rest[-n:], link)

    def predict_cov(
        self, system: System, gain: Gain, cov_state: Covariance | Posterior
    ) -> tuple[Covariance, BackwardConditional | None]:
        X, noise, link = (
            cov_state if isinstance(cov_state, Posterior) else Posterior(cov_state, None)
        )
        n = len(X)
        rows = mm(system.faded, X)
        rows = jnp.hstack([rows, system.prepared.process]) if noise is None else rows + noise
        if link is None:
            return orthogonalise(rows, n)[0], None
        L, on_innovation, z = link
        z = jnp.pad(z, ((0, 0), (0, rows.shape[1] - z.shape[1])))
        ahead, remainder = orthogonalise(jnp.vstack([rows, z]), n)
        return ahead[:n], BackwardConditional(L, on_innovation, ahead[n:], remainder)


SQRT = SqrtForm()


def _variances(L: Float[Array, "n k"]) -> Float[Array, " n"]:
    return (L * L).sum(1)
