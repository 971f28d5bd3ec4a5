"""The exact error of a Kalman filter that was designed for the wrong model."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._analysis.pairing import checked_pair, require_states
from kfjax._arrays import Numbers, all_finite, is_concrete, nan_unless
from kfjax._backend import tuned
from kfjax._filters.forward import COVARIANCE
from kfjax._filters.problem import System, pose
from kfjax._filters.step import advance_cov, predictor_gain
from kfjax._linalg.scan import scan_steps
from kfjax._linalg.small import diagonal, epsilon, eye, mm
from kfjax._models import checks
from kfjax._models.model import Model
from kfjax._models.records import forcing, plus


def mean_square_error(
    design: Model, truth: Model, steps: int, u: Numbers = None
) -> Float[Array, "time state state"]:
    """`E[(x - x̂)(x - x̂)']` at each step, when the Kalman filter of `design` gets `truth`'s data.

    The result is exact, bias included, and differentiable in both models. They share their
    states and outputs, and may differ in every field. A truth without `P0` starts exactly at its
    `x0`. If the models agree, the result is the filter's own `cov`.

    With Δ for truth less design, and the design's A, C and predictor gain L, the state and the
    prediction error `e = x - x̂⁻` form one linear system, whose moments are stepped:

        innovation = C e + ΔC x + ΔD u + Δy_offset + v,        x - x̂ = e - K innovation
        e[k+1] = A e + ΔA x + ΔB u + Δx_offset + G w - L innovation

    So a large or unstable state costs no digits: it reaches the error only through ΔA and ΔC.
    """
    steps = checks.whole_number("steps", steps)
    design, truth, u = checked_pair(design, truth, steps, u)
    require_states(truth, design._sizes()[0])
    errors = _errors(design, truth, u, steps=steps)
    if is_concrete(errors) and jnp.isnan(errors[0, 0, 0]):
        design.replace(), truth.replace()
        raise ValueError(
            f"The error is not finite in {errors.dtype}. Either the design's filter fails, and "
            "then kf.filter says why, or an unstable plant makes the error overflow."
        )
    return errors


class _Truth(NamedTuple):
    """The true plant, and by how much the design misses it."""

    A: Float[Array, "*time n n"]
    noise: Float[Array, "*time n+m n+m"]  # of G w and v
    drive: Float[Array, "*time n 1"] | None
    dA: Float[Array, "*time n n"]
    dC: Float[Array, "*time m n"]
    d_drive: Float[Array, "*time n 1"] | None
    d_offset: Float[Array, "*time m 1"] | None


class _Moments(NamedTuple):
    """Of `[x; e]`. A state that is about to overflow is marked as lost, and set to zero."""

    mean: Float[Array, "2n 1"]
    cov: Float[Array, "2n 2n"]
    lost: Bool[Array, " n"]


@functools.partial(jax.jit, static_argnames="steps")
def _errors(design: Model, truth: Model, u: Array | None, *, steps: int) -> Array:
    n, m, _ = design._sizes()

    def missed(name: str) -> Array | None:
        true, assumed = getattr(truth, name), getattr(design, name)
        return true if assumed is None else plus(-assumed, true)

    W, N = truth._noise()
    plant = _Truth(
        A=truth.A,
        noise=checks.joint(W, jnp.zeros((n, m), W.dtype) if N is None else N, truth.R),
        drive=forcing(truth.B, u, truth.x_offset),
        dA=truth.A - design.A,
        dC=truth.C - design.C,
        d_drive=forcing(missed("B"), u, missed("x_offset")),
        d_offset=forcing(missed("D"), u, missed("y_offset")),
    )
    is_spread = truth.P0 is not None or truth.stationary
    P0 = truth._start_cov() if is_spread else jnp.zeros((n, n), W.dtype)
    mean = jnp.concatenate([truth.x0, truth.x0 - design.x0])[:, None]
    start = _Moments(mean, jnp.tile(P0, (2, 2)), jnp.zeros(n, bool))
    system, _, _ = pose(design, jnp.zeros((steps, m), W.dtype), u)
    errors = _propagate(system, plant, start, steps=steps)
    return nan_unless(truth._valid() & all_finite(errors, u), errors)


@tuned
def _propagate(system: System, truth: _Truth, start: _Moments, *, steps: int, tuned: bool) -> Array:
    observed = jnp.ones((system.C.shape[-2], 1), bool)

    def step(carry: tuple, system: System, truth: _Truth) -> tuple[tuple, Array]:
        gain, P = COVARIANCE.step(system, carry[0], observed, tuned)
        z, error = _step(
            carry[1], system.A, system.C, gain.K, predictor_gain(system.A, gain), truth
        )
        return (P, z), nan_unless(all_finite(gain.cov), error)

    return scan_steps(step, (system.P0, start), (system, truth), length=steps)[1]


def _step(
    z: _Moments, A: Array, C: Array, K: Array, L: Array, truth: _Truth
) -> tuple[_Moments, Array]:
    """The next moments, and the mean square of this step's filtered error."""
    n = len(A)
    z = _without_overflow(z)
    I, O = eye(n, A), jnp.zeros_like(A)
    H = jnp.hstack([_needing(truth.dC, z.lost), C])
    innovation = plus(mm(H, z.mean), truth.d_offset)

    bias = z.mean[n:] - mm(K, innovation)
    F = jnp.hstack([O, I]) - mm(K, H)
    error = advance_cov(F, z.cov, mm(K, truth.noise[n:, n:], K.T)) + bias * bias.T

    plant, drift = jnp.hstack([truth.A, O]), jnp.hstack([_needing(truth.dA, z.lost), A])
    x = plus(mm(plant, z.mean), truth.drive)
    e = plus(mm(drift, z.mean), truth.d_drive) - mm(L, innovation)
    mixing = jnp.block([[I, jnp.zeros_like(L)], [I, -L]])
    F = jnp.vstack([plant, drift - mm(L, H)])
    cov = advance_cov(F, z.cov, mm(mixing, truth.noise, mixing.T))
    return _Moments(jnp.vstack([x, e]), cov, jnp.any((truth.A != 0) & z.lost, axis=1)), error


def _without_overflow(z: _Moments) -> _Moments:
    """Drop the states that have outgrown the dtype: infinity times a zero in ΔA would be NaN."""
    n = len(z.lost)
    largest = float(jnp.finfo(z.cov.dtype).max) * epsilon(z.cov)
    lost = z.lost | (diagonal(z.cov)[:n] + z.mean[:n, 0] ** 2 > largest)
    dropped = jnp.pad(lost, (0, n))[:, None]
    return _Moments(jnp.where(dropped, 0, z.mean), jnp.where(dropped | dropped.T, 0, z.cov), lost)


def _needing(difference: Float[Array, "rows n"], lost: Bool[Array, " n"]) -> Array:
    """ΔA or ΔC, with NaN where it needs a lost state, and no derivative where it would."""
    return jnp.where(lost, jnp.sqrt(-abs(jnp.where(lost, difference, 1))), difference)
