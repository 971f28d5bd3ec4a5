"""The extended and unscented steps: a linear step on f and h, linearised around the estimate.

Either rule writes `g(x) ≈ mean + jacobian (x - x̂) + error`, with an error of covariance Ω that
adds to the noise. Ω is zero for the extended rule. With sigma points this gives the unscented
filter's own numbers, the points being drawn afresh for each update and each prediction.

Reference: S. J. Julier, "The scaled unscented transformation" (2002), as FilterPy gives it.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._backend import once
from kfjax._core.arrays import finite, nan_unless, where
from kfjax._core.closure import has_effects
from kfjax._engine.damping import sensor_weights, share_of_step
from kfjax._engine.problem import System
from kfjax._engine.step import Prediction, Reading, Step, Update, Wrapper
from kfjax._engine.updates import Covariance, ObservedNow, predict_cov
from kfjax._linalg.factor import is_covariance, semidefinite_whitener
from kfjax._linalg.small import (
    LOOPED,
    diagonal,
    epsilon,
    eye,
    lower_inverse,
    mm,
    plus,
    snap,
    whitener,
)
from kfjax._models.angles import wrapped
from kfjax._models.nonlinear import NonlinearModel
from kfjax._models.ode import Column, Points, gained, value_and_jacobian
from kfjax._models.unscented import Unscented

# Sigma points are placed as if each variance were this many roundings larger, for each state, so
# that they also find the Jacobian along directions in which P is singular. P itself is not changed.
_PLACING = 16

# An angle's rate of turning is measured over this part of the way to a sigma point.
_PROBE = 2.0**-8

# Points closer than this many deviations magnify round-off, which counts if `eps / c²` exceeds
# the next number. Derivatives replace differences where it reaches that part of g's deviation.
_CLOSE, _NEGLIGIBLE, _TOLERANCE = 0.5, 1e-9, 1e-3


class Linearization(NamedTuple):
    """A function near an estimate."""

    mean: Float[Array, "size 1"]
    jacobian: Float[Array, "size state"]
    noise: Float[Array, "size size"] | None = None  # the covariance of what these leave out


def factor_and_whitener(P: Covariance) -> tuple[Covariance, Covariance]:
    """The lower Cholesky factor L and its inverse. One elimination on `[P I]` gives both."""
    n, done = len(P), []
    if n > LOOPED:
        return lower_inverse(Z := whitener(P)), Z
    rows = jnp.hstack([P, eye(n, P)])
    for j in range(n):
        done.append(rows[:1] * lax.rsqrt(rows[:1, j : j + 1]))
        rows = once(rows[1:] - done[j][:, j + 1 : n].T * done[j])
    rows = once(jnp.vstack(done))
    return jnp.tril(rows[:, :n].T), rows[:, n:]


def by_jacobian(g: Callable[[Array], Array], x: Column) -> Linearization:
    """The tangent at x."""
    mean, jacobian = value_and_jacobian(g, x[:, 0])
    return Linearization(mean[:, None], jacobian)


def by_sigma_points(
    g: Callable[[Points], Array], x: Column, P: Covariance, rule: Unscented, angles: tuple[int, ...]
) -> Linearization:
    """The regression of g on the points x and `x ± c L[:, i]`, where `L L' = P`.

    g takes points as columns, and its outputs at the indices `angles` may jump by whole turns.
    """
    n, variances, eps = len(x), diagonal(P), epsilon(P)
    c, is_known = rule.alpha * (n + rule.kappa) ** 0.5, variances <= 0
    # A state that is known exactly is moved a little too, as derivatives in P need its Jacobian.
    nudge = lax.stop_gradient(where(x[:, 0] ** 2 > eps**2, x[:, 0] ** 2, 1)) * eps**0.5 / c**2
    lift = where(is_known, nudge, _PLACING * n * eps * variances)
    L, Z = factor_and_whitener(P + eye(n, P) * lift)
    offsets = c * jnp.hstack([L, -L])
    values = once(g(once(x + jnp.hstack([jnp.zeros_like(x), offsets]))))
    centre, moves = values[:, :1], values[:, 1:] - values[:, :1]
    if angles:
        # A move may exceed π. The smaller of the rates at its two ends tells its whole turns.
        near, far = jnp.split(g(x + jnp.hstack([_PROBE * offsets, (1 - _PROBE) * offsets])), 2, 1)
        first, last = wrapped(near - centre, angles), wrapped(values[:, 1:] - far, angles)
        guess = where(abs(first) < abs(last), first, last) / _PROBE
        moves = wrapped(moves, angles, around=finite(guess))
    odd, even = (moves[:, :n] - moves[:, n:]) / (2 * c), (moves[:, :n] + moves[:, n:]) / (2 * c)
    if c < _CLOSE and eps / c**2 > _NEGLIGIBLE:
        first, second = _derivatives(g, x, L)
        rounding = eps / c**2 * (abs(centre) + mm(abs(mm(first, Z)), abs(x)))
        is_lost = rounding**2 > _TOLERANCE**2 * (first**2 * ~is_known).sum(1, keepdims=True)
        odd, even = where(is_lost, first, odd), where(is_lost, c / 2 * second, even)
    odd, even = (where(is_known & ~jnp.isfinite(part), 0, part) for part in (odd, even))
    even = snap(even, is_known)
    shift = once(even.sum(1, keepdims=True) / c)
    error = mm(even, even.T) + (rule.beta - rule.alpha**2) * shift * shift.T
    return Linearization(centre + shift, mm(odd, Z), error)


def _derivatives(g: Callable[[Points], Array], x: Column, L: Covariance) -> tuple[Array, Array]:
    """The first and the second derivative of g at x, along each column of L."""
    at = jnp.broadcast_to(x, L.shape)
    return jax.jvp(lambda points: jax.jvp(g, (points,), (L,))[1], (at,), (L,))


class Linearized(Wrapper):
    """The `inner` step, for the functions of a `plant`."""

    plant: NonlinearModel

    @classmethod
    def around(cls, inner: Step, model: NonlinearModel) -> Self:
        """The step for a model whose functions are traced. Its arrays reach it as the system."""
        arrays = dict.fromkeys(("Q", "R", "x0", "P0", "dt"))
        return cls(inner, model._with(**arrays, G=model._gain))

    def _linearize(
        self, g: Callable[[Array], Array], x: Column, P: Covariance, angles: tuple[int, ...]
    ) -> Linearization:
        if (rule := self.plant._sigma_points) is None:
            return by_jacobian(g, x)
        return by_sigma_points(jax.vmap(g, 1, 1), x, P, rule, angles)

    def sensor(self, x: Column, P: Covariance, drive: Array | None) -> Linearization:
        """h around an estimate. The noise leaves out R."""
        u, _ = self.plant._inputs(drive)
        return self._linearize(lambda x: self.plant.h(x, u), x, P, self.plant.angles)

    def dynamics(
        self, x: Column, P: Covariance, drive: Array | None, W: Array
    ) -> tuple[Column, Array, Covariance]:
        """The mean, A and W, from f around an estimate and the system's W."""
        plant, (u, dt) = self.plant, self.plant._inputs(drive)
        Q, rule = plant._noise_in(drive, W), plant._sigma_points
        if dt is None:
            mean, A, error = self._linearize(lambda x: plant.f(x, u), x, P, plant.state_angles)
            W = gained(plant._gain, x[:, 0], u, Q)
        else:
            (mean, A, W), error = plant._ode(u, dt).flow(x, Q), None
            if rule is not None:
                mean, A, error = by_sigma_points(plant._ode(u, dt).end, x, P, rule, ())
        return wrapped(mean, plant.state_angles), A, plus(W, error)

    def at_end(self, system: System, x: Column, P: Covariance, drive: Array | None) -> System:
        """The system for the round-off check, with the A and W of a step from x."""
        A, W = eye(len(P), P), system.W[-1] if system.W.ndim == 3 else system.W
        # An f that prints or checks is called at the record's own steps alone.
        if self.plant.f is not None and not has_effects(self.plant.f):
            _, A, W = Linearized.dynamics(*lax.stop_gradient((self, x, P, drive, W)))
        return system._replace(A=A, W=W, C=jnp.zeros((system.R.shape[-1], len(P)), P.dtype))

    def measured(
        self, x: Column, P: Covariance, R: Array, reading: Reading
    ) -> tuple[Float[Array, "output 1"], Array, Array]:
        """The innovation, C and R, from h around an estimate."""
        (expected, C, error), observed = self.sensor(x, P, reading.drive), reading.observed
        # A channel that is not read may be undefined there, as a bearing is at zero range.
        C = where(observed | jnp.isfinite(C), C, 0)
        if error is not None:
            R += where(observed & observed.T | jnp.isfinite(error), error, 0)
        if self.plant._may_be_indefinite:
            R = nan_unless(_is_noise(R, mm(C, P, C.T), observed), R)
        return wrapped(where(observed, reading.y, 0) - expected, self.plant.angles), C, R

    def update(self, system: System, prior: Prediction, reading: Reading, fast: bool) -> Update:
        plant, x, P = self.plant, prior.mean, self.covariance(prior.cov_state)

        def around(point: Column, cov: Covariance) -> Update:
            e, C, R = self.measured(point, cov, system.R, reading)
            if point is not x:
                e += mm(C, point - x)
            local = system._replace(C=C, R=R)
            local = local if plant._sigma_points is None else self.inner.prepare(local)
            # The inner step estimates `x - x⁻`, from the innovation.
            update = self.inner.update(
                local, prior._replace(mean=0 * x), reading._replace(y=e), fast
            )
            mean = plant._projected(x + update.estimate.mean)
            if plant.iterations > 1:
                refused = update.screening is not None and update.screening.outlier
                used = reading._replace(observed=where(refused, False, reading.observed))
                still = lax.stop_gradient((plant, x, P, C, system.R, used, point, mean - point))
                mean = plant._projected(point + _damping(*still) * (mean - point))
            return update._replace(estimate=update.estimate._replace(mean=mean), sensor=(C, R))

        def again(_: Array, belief: tuple[Column, Covariance]) -> tuple[Column, Covariance]:
            update = around(*belief)
            return update.estimate.mean, update.gain.cov

        belief = x, P
        if plant.iterations > 1:
            belief = lax.fori_loop(1, plant.iterations, again, belief)
        update = around(*belief)
        mean = wrapped(update.estimate.mean, plant.state_angles)
        return update._replace(estimate=update.estimate._replace(mean=mean))

    def predict(self, system: System, update: Update, reading: Reading) -> Prediction:
        P = update.gain.cov
        mean, A, W = self.dynamics(update.estimate.mean, P, reading.drive, system.W)
        local = system._replace(A=A, W=W)
        if self.plant._may_be_indefinite:
            # W may have no factor though the prediction has one, so all of that goes in as noise.
            ahead = predict_cov(local.faded, P, W)
            local = local._replace(A=0 * A, W=nan_unless(is_covariance(ahead), ahead))
        local = local if W is system.W else self.inner.prepare(local)
        cov_state, _ = self.inner.predict_cov(local, update.gain, update.cov_state)
        return Prediction(mean, cov_state, (A, W))


def _damping(
    plant: NonlinearModel,
    x: Column,
    P: Covariance,
    C: Array,
    R: Array,
    reading: Reading,
    point: Column,
    change: Column,
) -> Float[Array, ""]:
    """The share to take of an iteration's `change` to `point`, given the prediction x and P."""
    (observed, y, drive), zero = reading, jnp.zeros((), x.dtype)
    on_state, on_output = semidefinite_whitener(P), sensor_weights(R, C, P, observed)

    def whitened(state: Column, output: Array) -> Array:
        return jnp.vstack([mm(on_state, state), mm(on_output, where(observed, output, 0))])[:, 0]

    def residuals(share: Array) -> Array:
        expected = plant.h((point + share * change)[:, 0], plant._inputs(drive)[0])[:, None]
        return whitened(point - x + share * change, wrapped(y - expected, plant.angles))

    r, move = jax.jvp(residuals, (zero,), (zero + 1,))
    return share_of_step(residuals, r, move, whitened(x, y))


def _is_noise(R: Array, signal: Array, observed: ObservedNow) -> Array:
    """Is R a covariance on the observed channels, but for round-off beside the `signal`?"""
    slack = epsilon(R) ** 0.5 * eye(len(R), R) * signal
    return is_covariance(where(observed & observed.T, R + slack, 0))
