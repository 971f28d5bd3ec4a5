"""The filter that a constant model settles to, and its observer.

Reference: Voevoda and Troshina, source 2 in docs/papers.md.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._backend import jit, unoptimised_jit
from kfjax._core.arrays import Numbers, all_finite, is_concrete, nan_unless, to_device
from kfjax._core.display import Printable
from kfjax._core.padding import is_eager
from kfjax._engine.problem import noise_scale_of
from kfjax._engine.updates import (
    Gain,
    correlate,
    innovation_cov,
    predict_cov,
    predictor_gain,
    update_cov,
)
from kfjax._filters.bucy import continuous_gain, is_definite
from kfjax._filters.given_gain import checked_gain, error_noise
from kfjax._linalg.factor import over_time
from kfjax._linalg.lyapunov import settled_cov
from kfjax._linalg.riccati import care, dare
from kfjax._linalg.small import UNROLLED, eye, mm, symmetric, whitener
from kfjax._linalg.solvability import why_no_solution
from kfjax._models.base import require_constant
from kfjax._models.clock import with_step_of
from kfjax._models.continuous import ContinuousModel
from kfjax._models.linear import LinearModel
from kfjax._models.model import Model
from kfjax._models.records import require_kind
from kfjax._models.statespace import StateSpace


class SteadyState(Printable):
    """The constant-gain filter.

    - `gain`: K, which corrects the estimate: `x = x⁻ + K e`, or `dx/dt = ... + K e`.
    - `cov`: the covariance of the error in that estimate.
    - `predictor_gain`: L, which corrects the prediction: `x⁻[k+1] = A x⁻ + B u + L e`.
      It is what python-control's `dlqe` returns. `None` in continuous time.
    - `pred_cov`: the covariance of the error in `x⁻`. `None` in continuous time.
    - `innovation_cov`: the covariance of e. In continuous time it is the density R.
    - `observer`: a `StateSpace` from `[y, u]` to the estimate of x.
    - `ok`: False, with NaN elsewhere, if there is no steady state.
    """

    gain: Float[Array, "state output"]
    cov: Float[Array, "state state"]
    predictor_gain: Float[Array, "state output"] | None
    pred_cov: Float[Array, "state state"] | None
    innovation_cov: Float[Array, "output output"]
    observer: StateSpace
    ok: Bool[Array, ""]


def steady_state(model: Model | ContinuousModel, *, gain: Numbers = None) -> SteadyState:
    """The gain and covariance that the filter of a constant model settles to.

    For a `ContinuousModel`, with `W = G Q G'`:

        0 = A P + P A' + W - K R K',     K = (P C' + G N) R⁻¹
        dx/dt = (A - K C) x + K y + (B - K D) u

    For a `Model`, with P the covariance of the prediction and `S = C P C' + R`:

        P = A P A' + W - L S L',         L = (A P C' + G N) S⁻¹,    K = P C' S⁻¹
        x⁻[k+1] = (A - L C) x⁻ + L y + (B - L D) u,     x = x⁻ + K (y - C x⁻ - D u)

    The observer is always stable, and has the model's offsets worked into its own.

    With `gain`, of shape `(n, m)`, K is that, `L = A K`, and the covariances are the true ones of
    its error, from a Lyapunov equation.

    A plant that is not detectable, a marginal mode that no noise drives, or a gain that makes the
    observer unstable, raises a `ValueError` that says so.
    """
    require_settling(model, "A steady state")
    K = None
    if gain is not None:
        K = to_device(checked_gain(gain, *model._sizes()[:2], None), model.A.dtype)
    is_small = len(model.A) <= UNROLLED and is_eager(model, K)
    result = _settle_unoptimised(model, K) if is_small else settle(model, K)
    if is_concrete(model, result) and not result.ok:
        raise no_steady_state(model) if K is None else _unstable(model, K)
    observer = with_step_of(model, result.observer)
    return result._with(observer=observer)


def require_settling(model: LinearModel, purpose: str) -> None:
    """Raise unless this is the kind of model that can have a steady state."""
    require_kind(model, LinearModel)
    require_constant(model, purpose, "ABCDGQRN")
    if getattr(model, "sampled", False):
        raise ValueError(
            f"{purpose} depends on the sample time when sampled=True, as R is then the variance "
            "of one sample. Call the plant's discretize method first."
        )


def no_steady_state(model: LinearModel) -> ValueError:
    """The error for a concrete model on which `settle` has failed."""
    W, GN = model._validate()._noise()
    discrete = not model._continuous
    reason = why_no_solution(model.A.T, model.C.T, W, model.R, GN, discrete=discrete, role="filter")
    return ValueError(f"The filter has no stable steady state, because {reason}.")


def _unstable(model: LinearModel, K: Array) -> ValueError:
    """The same for a given gain."""
    A, KC = np.asarray(model._validate().A), np.asarray(K) @ np.asarray(model.C)
    name, poles = ("A - K C", A - KC) if model._continuous else ("A (I - K C)", A - A @ KC)
    worst = max(np.linalg.eigvals(poles), key=np.real if model._continuous else np.abs)
    return ValueError(
        f"With this gain the observer is unstable, so it has no steady state: {name} has the "
        f"eigenvalue {worst:.6g}."
    )


def steady_gain(model: Model) -> tuple[Float[Array, "state state"], Gain]:
    """The settled covariance of the prediction, and its measurement update. NaN on failure."""
    A, C, R, (W, GN) = model.A, model.C, model.R, model._noise()
    P = nan_unless(model._valid(), dare(A.T, C.T, W, R, GN))
    observed = jnp.ones((len(C), 1), bool)
    return P, correlate(update_cov(P, C, R, observed, noise_scale_of(A, W)), GN)


def input_matrices(model: LinearModel) -> tuple[Float[Array, "n p"], Float[Array, "m p"]]:
    """B and D, with zeros for one that the model lacks."""
    (n, m, p), dtype = model._sizes(), model.A.dtype
    B = jnp.zeros((n, p), dtype) if model.B is None else model.B
    return B, jnp.zeros((m, p), dtype) if model.D is None else model.D


@jit
def settle(model: Model | ContinuousModel, K: Array | None = None) -> SteadyState:
    """`steady_state`, unchecked."""
    A, C, R, (B, D) = model.A, model.C, model.R, input_matrices(model)
    # Under a linear hold the observer's state is `x⁻ - B_ramp u`, which needs no future input.
    ramp: Any = jnp.zeros_like(B) if getattr(model, "B_ramp", None) is None else model.B_ramp  # type: ignore[union-attr]
    B, D = B + mm(A, ramp) - ramp, D + mm(C, ramp)
    fields: tuple[Array, Array, Array | None, Array | None, Array]
    if K is not None:
        (W, GN), is_discrete = model._noise(), not model._continuous
        L = mm(A, K) if is_discrete else K
        P = symmetric(settled_cov(A - mm(L, C), error_noise(L, W, R, GN), is_discrete))
        P = nan_unless(model._valid(), P)
        if is_discrete:
            cov = predict_cov(eye(len(A), A) - mm(K, C), P, mm(K, R, K.T))
            fields = K, cov, L, P, symmetric(innovation_cov(P, C, R))
        else:
            K, fields = jnp.zeros_like(L), (L, P, None, None, R)
    elif isinstance(model, Model):
        P, update = steady_gain(model)
        K, L = update.K, predictor_gain(A, update)
        fields = K, update.cov, L, P, symmetric(innovation_cov(P, C, R))
    else:
        W, GN = model._noise()
        P = nan_unless(model._valid() & is_definite(R), care(A.T, C.T, W, R, GN))
        L = continuous_gain(P, C, whitener(R), GN)
        K = jnp.zeros_like(L)  # y has no direct way into the estimate
        fields = L, P, None, None, R
    x_offset, y_offset = model.x_offset, None
    if model.y_offset is not None:
        into_state, y_offset = (
            -over_time(mm, M, model.y_offset[..., None])[..., 0] for M in (L, K)
        )
        x_offset = (
            into_state if x_offset is None else jnp.add(*jnp.broadcast_arrays(into_state, x_offset))
        )
    observer = StateSpace(
        A - mm(L, C),
        jnp.hstack([L, B - mm(L, D)]),
        eye(len(A), A) - mm(K, C),
        jnp.hstack([K, ramp - mm(K, D)]),
        dt=None if model._continuous else True,
        x_offset=x_offset,
        y_offset=y_offset,
    )
    ok = all_finite(fields)
    gain, cov, predictor, pred_cov, S = nan_unless(ok, fields)
    return SteadyState(gain, cov, predictor, pred_cov, S, nan_unless(ok, observer), ok)


# For a few states, optimising the machine code takes a second and saves 20 µs a call.
_settle_unoptimised = unoptimised_jit(settle)
