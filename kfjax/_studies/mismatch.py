"""The exact error of a filter that was designed for the wrong model, or has a given gain."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._backend import fast_path, jit
from kfjax._core.arrays import (
    Numbers,
    all_finite,
    cast,
    float_dtype,
    is_concrete,
    nan_unless,
)
from kfjax._engine.updates import padded_like, predict_cov
from kfjax._filters import kalman
from kfjax._filters.given_gain import checked_gain
from kfjax._linalg.blocks import joint
from kfjax._linalg.factor import over_time, semidefinite_whitener
from kfjax._linalg.scan import scan_steps
from kfjax._linalg.small import diagonal, epsilon, eye, mm, plus
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.records import forcing
from kfjax._studies.pairing import at_rest, checked_pair, require_states


def mean_square_error(
    design: Model,
    truth: Model,
    steps: int,
    u: Numbers = None,
    *,
    method: str = "auto",
    fading: Numbers = 1.0,
    gain: Numbers = None,
) -> Float[Array, "time state state"]:
    """`E[(x - x̂)(x - x̂)']` at each step, when the Kalman filter of `design` gets `truth`'s data.

    The result is exact, bias included, and differentiable in both models. They share their
    states and outputs, and may differ in every field. A truth without `P0` starts exactly at its
    `x0`. If the models agree, the result is the filter's own `cov`. `method` and `fading` are
    the filter's.

    `gain`, of shape `(n, m)` or `(T, n, m)`, takes the place of the Kalman gain in `x̂ = x̂⁻ + K e`.
    The result is differentiable in it, and the design's noises and `P0` are not needed.

    With Δ for truth less design, and the design's A, C and predictor gain L, the state and the
    prediction error `e = x - x̂⁻` form one linear system, whose moments are stepped:

        innovation = C e + ΔC x + ΔD u + Δy_offset + v,        x - x̂ = e - K innovation
        e[k+1] = A e + ΔA x + ΔB u + Δx_offset + G w - L innovation

    So a large or unstable state costs no digits: it reaches the error only through ΔA and ΔC.
    """
    steps = checks.whole_number("steps", steps)
    design, truth, u = checked_pair(design, truth, steps, u)
    (n, m, _), dtype = design._sizes(), design.A.dtype
    require_states(truth, n)
    if gain is None:
        # Gains do not depend on the data, so a filter at rest gives them.
        y = np.zeros((steps, m), dtype)
        K = kalman.filter(at_rest(design), y, method=method, fading=fading).gain
    else:
        if method != "auto" or not is_concrete(fading) or fading != 1:
            raise ValueError("method and fading choose how the gain is found: give them or gain.")
        K, dtype = checked_gain(gain, n, m, steps), float_dtype(design.A, gain)
        design, truth, u, K = cast((design._with(N=None), truth, u, K), dtype)
    errors = _errors(design, truth, u, K, steps=steps)
    if is_concrete(errors) and jnp.isnan(errors[0, 0, 0]):
        design._validate()
        truth._validate()
        raise ValueError(
            f"The error overflows {errors.dtype} within {steps} steps: the filter is unstable, or "
            "the truth is and the design does not follow it."
        )
    return errors


class _Loop(NamedTuple):
    """The design's filter, the true plant, and by how much the design misses it."""

    A: Float[Array, "*time n n"]
    C: Float[Array, "*time m n"]
    K: Float[Array, "time n m"]
    L: Float[Array, "time n m"]
    true_A: Float[Array, "*time n n"]
    noise: Float[Array, "*time n+m n+m"]  # of G w and v
    drive: Float[Array, "*time n 1"] | None
    dA: Float[Array, "*time n n"]
    dC: Float[Array, "*time m n"]
    d_drive: Float[Array, "*time n 1"] | None
    d_offset: Float[Array, "*time m 1"] | None


class _Moments(NamedTuple):
    """Of `[x; e]`. A state that is about to overflow is marked as lost, and set to zero."""

    # The mean, then the response to x[0]. In `cov`, a vague P0 would swamp the noise's share.
    columns: Float[Array, "2n 1+n"]
    cov: Float[Array, "2n 2n"]
    lost: Bool[Array, " n"]


@functools.partial(jit, static_argnames="steps")
def _errors(design: Model, truth: Model, u: Array | None, K: Array, *, steps: int) -> Array:
    n, m, _ = design._sizes()
    K = jnp.broadcast_to(K, (steps, n, m))

    def missed(name: str) -> Array | None:
        true, assumed = getattr(truth, name), getattr(design, name)
        return true if assumed is None else plus(-assumed, true)

    W, N = truth._noise()
    loop = _Loop(
        A=design.A,
        C=design.C,
        K=K,
        L=_predictor_gains(design, K),
        true_A=truth.A,
        noise=joint(W, jnp.zeros((n, m), W.dtype) if N is None else N, truth.R),
        drive=truth._drive(u),
        dA=truth.A - design.A,
        dC=truth.C - design.C,
        d_drive=truth._with(**{k: missed(k) for k in ("B", "B_ramp", "x_offset")})._drive(u),
        d_offset=forcing(missed("D"), u, missed("y_offset")),
    )
    P0 = truth._start_cov() if truth.P0 is not None or truth.stationary else 0 * eye(n, W)
    mean = jnp.concatenate([truth.x0, truth.x0 - design.x0])[:, None]
    errors = _propagate(loop, mean, P0)
    return nan_unless(truth._valid() & all_finite(errors, design, u), errors)


def _predictor_gains(design: Model, K: Float[Array, "time n m"]) -> Float[Array, "time n m"]:
    """`A K + N S⁻¹`, from `R S⁻¹ = I - C K`, which holds even while a diffuse S is infinite."""
    L, (_, N) = over_time(mm, design.A, K), design._noise()
    if N is None:
        return L
    Z = over_time(semidefinite_whitener, design.R)
    return L + over_time(mm, N, Z.mT, Z, eye(K.shape[-1], K) - over_time(mm, design.C, K))


@fast_path
def _propagate(loop: _Loop, mean: Array, P0: Array, *, fast: bool) -> Array:
    n = len(P0)
    columns = jnp.hstack([mean, jnp.tile(eye(n, P0), (2, 1))])
    start = _Moments(columns, jnp.zeros((2 * n, 2 * n), P0.dtype), jnp.zeros(n, bool))
    weights = jax.scipy.linalg.block_diag(eye(1, P0), P0)
    return scan_steps(functools.partial(_step, weights), start, (loop,))[1]


def _step(weights: Float[Array, "1+n 1+n"], z: _Moments, loop: _Loop) -> tuple[_Moments, Array]:
    """The next moments, and the mean square of this step's filtered error."""
    (A, C, K, L), n, z = loop[:4], len(z.lost), _without_overflow(z)
    I, O = eye(n, A), jnp.zeros_like(A)

    def affine(F: Array, constant: Array | None) -> Array:
        return plus(mm(F, z.columns), padded_like(constant, z.columns))

    H = jnp.hstack([_needing(loop.dC, z.lost), C])
    innovation = affine(H, loop.d_offset)
    from_noise = predict_cov(jnp.hstack([O, I]) - mm(K, H), z.cov, mm(K, loop.noise[n:, n:], K.T))
    error = predict_cov(z.columns[n:] - mm(K, innovation), weights, from_noise)

    plant, drift = jnp.hstack([loop.true_A, O]), jnp.hstack([_needing(loop.dA, z.lost), A])
    x, e = affine(plant, loop.drive), affine(drift, loop.d_drive) - mm(L, innovation)
    mixing = jnp.block([[I, jnp.zeros_like(L)], [I, -L]])
    F = jnp.vstack([plant, drift - mm(L, H)])
    cov = predict_cov(F, z.cov, mm(mixing, loop.noise, mixing.T))
    return _Moments(jnp.vstack([x, e]), cov, jnp.any((loop.true_A != 0) & z.lost, axis=1)), error


def _without_overflow(z: _Moments) -> _Moments:
    """Drop the states that have outgrown the dtype: infinity times a zero in ΔA would be NaN."""
    n = len(z.lost)
    largest = float(jnp.finfo(z.cov.dtype).max) * epsilon(z.cov)
    lost = z.lost | (diagonal(z.cov)[:n] + jnp.sum(z.columns[:n] ** 2, axis=1) > largest)
    dropped = jnp.pad(lost, (0, n))[:, None]
    cov = jnp.where(dropped | dropped.T, 0, z.cov)
    return _Moments(jnp.where(dropped, 0, z.columns), cov, lost)


def _needing(difference: Float[Array, "rows n"], lost: Bool[Array, " n"]) -> Array:
    """ΔA or ΔC, with NaN where it needs a lost state, and no derivative where it would."""
    return jnp.where(lost, jnp.sqrt(-abs(jnp.where(lost, difference, 1))), difference)
