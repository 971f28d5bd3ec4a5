"""The measurement update and the time update, from which every filter is made.

Each comes in two halves, as covariances do not depend on the measured values. Means are columns,
and may be several side by side: they then share one covariance. A step that cannot be trusted
gives NaN, which every later step inherits.

The cycle is that of Svistelnik and Tyutyunnik, and the normalised innovation that of Voevoda and
Troshina: sources 1 and 2 in docs/papers.md.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import once
from kfjax._core.arrays import nan_unless, where
from kfjax._linalg.small import (
    diagonal,
    epsilon,
    eye,
    mm,
    mv,
    plus,
    row_products,
    snap,
    symmetric,
    whitener,
)

Covariance = Float[Array, "state state"]
Columns = Float[Array, "state column"]
ObservedNow = Bool[Array, "output 1"]

# Round-off no larger than that of this many steps' process noise counts as none.
NOISE_STEPS = 1e3

# A variance may shrink by this power of eps in one update, which leaves it 40% of its digits.
_MOST_SHRINKAGE = -0.6

# The same in float64 for results in float32: 1e13, which is more than square roots reach there.
_MOST_WIDENED = -0.83

# Until a variance has shrunk by this power of eps, the short formula will do.
_SAFE_SHRINKAGE = -0.25

# Beside an exact sensor, a variance that has shrunk to this many roundings is zero.
_ZERO = 64


class Whitener(Protocol):
    """`Σ⁻¹`, for `Σ Σ' = S`, with zero rows and columns for missing channels."""

    def times(self, X: Float[Array, "output k"]) -> Float[Array, "output k"]: ...

    def transposed_times(self, X: Float[Array, "output k"]) -> Float[Array, "output k"]: ...

    def pivots(self) -> Float[Array, " output"]: ...

    def of_matrix(self, Z: Float[Array, "output output"], C: Array, P: Covariance) -> "Whitener":
        """One of the same kind that equals Z, the whitener of `C P C' + R`."""


class Triangle(NamedTuple):
    """A `Whitener` held as a matrix."""

    Z: Float[Array, "output output"]

    def times(self, X: Float[Array, "output k"]) -> Float[Array, "output k"]:
        return mm(self.Z, X)

    def transposed_times(self, X: Float[Array, "output k"]) -> Float[Array, "output k"]:
        return mm(self.Z.T, X)

    def pivots(self) -> Float[Array, " output"]:
        return diagonal(self.Z)

    def of_matrix(self, Z: Float[Array, "output output"], C: Array, P: Covariance) -> "Triangle":
        return Triangle(Z)


class Gain(NamedTuple):
    """What a measurement does, whatever its value."""

    K: Float[Array, "state output"]
    cov: Covariance
    whitener: Whitener
    log_det: Float[Array, ""]  # of 2π S
    J: Float[Array, "state output"] | None = None  # N S⁻¹: what e tells of the process noise
    link: Any = None  # what a smoother on factors needs


class Estimate(NamedTuple):
    """A measurement's effect on the mean. Missing channels have zero innovation."""

    mean: Columns
    innovation: Float[Array, "output column"]
    normalized: Float[Array, "output column"]


class Affine(NamedTuple):
    """A mean as `value + slope δ`, for a diffuse start δ. Only the value depends on the data."""

    value: Float[Array, "*time k 1"]
    slope: Float[Array, "*time k diffuse"]


def affine(columns: Affine | Columns) -> Affine:
    """The same, from the columns that one loop holds side by side."""
    return columns if isinstance(columns, Affine) else Affine(columns[..., :1], columns[..., 1:])


class Moments(NamedTuple):
    """The filter's results at one step, with vectors as columns."""

    mean: Array
    cov: Array
    pred_mean: Array
    pred_cov: Array
    gain: Array
    innovation: Array
    normalized_innovation: Array
    innovation_cov: Array | None = None
    outlier: Array | None = None


def padded_like(column: Array | None, like: Columns) -> Any:
    """Data, with zeros beside them: they act on the mean, and not on its responses to δ."""
    extra = 0 if column is None else like.shape[-1] - column.shape[-1]
    if column is None or not extra:
        return column
    return jnp.pad(column, [(0, 0)] * (column.ndim - 1) + [(0, extra)])


def innovation_cov(P: Covariance, C: Array, R: Array) -> Float[Array, "output output"]:
    """`S = C P C' + R`."""
    return mm(C, P, C.T) + R


def on_observed(S: Array, observed: ObservedNow) -> Float[Array, "output output"]:
    """S with the identity in the rows and columns of missing channels."""
    return where(observed & observed.T, S, eye(len(S), S))


def log_det(pivots: Float[Array, " output"], observed: ObservedNow) -> Float[Array, ""]:
    """`log det 2π S` over the observed channels, from the diagonal of the whitener."""
    factors = where(observed[:, 0], pivots / math.sqrt(2 * math.pi), 1)
    if len(factors) % 2 == 0:  # logarithms are slow, and two square roots cannot overflow
        factors = factors[::2] * factors[1::2]
    return -2 * jnp.log(factors).sum()


def update_cov(
    P: Covariance,
    C: Float[Array, "output state"],
    R: Float[Array, "output output"],
    observed: ObservedNow,
    noise_scale: Float[Array, " state"],
    *,
    fast: bool = False,
    is_widened: bool = False,
) -> Gain:
    """`K = P C' S⁻¹` and `P - K S K'`. `noise_scale` is what a step adds to each variance."""
    S = on_observed(innovation_cov(P, C, R), observed)
    Z = once(where(observed, whitener(S, fast=fast), 0))
    H = mm(Z, mm(C, P))
    K = mm(H.T, Z)
    cov = symmetric(P) - mm(H.T, H)

    cancelled = cancellation(diagonal(P), C, diagonal(R), diagonal(Z))

    def guarded(cov: Covariance) -> Covariance:
        return _guarded(cov, P, K, C, R, diagonal(Z), cancelled, noise_scale, is_widened)

    if fast:
        safe = epsilon(P) ** _SAFE_SHRINKAGE
        margins = jnp.concatenate([diagonal(cov) - diagonal(P) / safe, safe - cancelled])
        cov = lax.cond(jnp.all(margins >= 0), lambda cov: cov, guarded, cov)
    else:
        cov = guarded(cov)
    return Gain(K, cov, Triangle(Z), log_det(diagonal(Z), observed))


def _guarded(
    cov: Covariance,
    P: Covariance,
    K: Array,
    C: Array,
    R: Array,
    pivots: Float[Array, " output"],
    cancelled: Float[Array, " output"],
    noise_scale: Float[Array, " state"],
    is_widened: bool,
) -> Covariance:
    """P after its update, in Joseph's form, and NaN if even that has lost its digits.

    Each test marks its own row, and the NaN spreads: to gather them would cost a GPU a launch.
    """
    eps = epsilon(P)
    most = eps ** (_MOST_WIDENED if is_widened else _MOST_SHRINKAGE)
    cov = joseph(cov, nan_unless(cancelled <= most, K), C, R)
    exposed = (abs(unmeasured(K, C)) + eps) * diagonal(P)
    kept = exposed <= most * diagonal(cov) + NOISE_STEPS * noise_scale
    if is_widened:  # it has no fallback for a state that an exact sensor fixes
        zero, share = _ZERO * eps * diagonal(P), mv(diagonal(R)[None], pivots**2)
        is_known = (diagonal(cov) <= zero) & (row_products(mm(K, R), K) <= eps * zero * share)
        is_known &= ~kept & _is_singular(R)
        cov, kept = snap(cov, is_known | is_known[:, None]), kept | is_known
    return nan_unless(kept & kept[:, None], nonnegative(cov))


def _is_singular(R: Float[Array, "output output"]) -> Bool[Array, ""]:
    """Has some channel no noise, or only that of another?"""
    variances = diagonal(R)
    is_twin = (variances * variances[:, None] <= R * R) & ~jnp.eye(len(R), dtype=bool)
    flags = ((variances == 0) | is_twin).astype(R.dtype).reshape(1, -1)
    return row_products(flags, flags)[0] > 0  # `any` would cost a GPU a launch


def joseph(cov: Covariance, K: Array, C: Array, R: Array) -> Covariance:
    """Refine `cov = (I - K C) P` to `(I - K C) P (I - K C)' + K R K'`, which cancels less."""
    return symmetric(cov - mm(mm(cov, C.T) - mm(K, R), K.T))


def cancellation(P: Array, C: Array, R: Array, pivots: Array) -> Float[Array, " output"]:
    """How much larger than each pivot of S its terms are, given the diagonals of P and R."""
    return (mv(C * C, P) + R) * pivots**2


def unmeasured(K: Array, C: Array) -> Float[Array, " state"]:
    """The diagonal of `I - K C`."""
    return 1 - row_products(K, C.T)


def nonnegative(P: Covariance) -> Covariance:
    """P, with zero for any variance that round-off has made negative."""
    return snap(P, (P < 0) & jnp.eye(len(P), dtype=bool))


def update_mean(
    gain: Gain, x: Columns, C: Array, y: Float[Array, "output column"], observed: ObservedNow
) -> Estimate:
    """`e = y - C x`, `x + K e` and `ν = Σ⁻¹ e`. The known inputs are already out of y."""
    e = once(where(observed, y - mm(C, x), 0))
    return Estimate(x + mm(gain.K, e), e, gain.whitener.times(e))


def correlate(gain: Gain, N: Float[Array, "state output"] | None) -> Gain:
    """Add `J = N S⁻¹` to a gain, if the noises are correlated."""
    if N is None:
        return gain
    return gain._replace(J=gain.whitener.transposed_times(gain.whitener.times(N.T)).T)


def posterior_noise(gain: Gain, W: Covariance, N: Array | None) -> tuple[Covariance, Array | None]:
    """After a measurement, the process noise's covariance, and its covariance with the state."""
    if N is None or gain.J is None:
        return W, None
    return W - mm(gain.J, N.T), -mm(gain.K, N.T)


def propagate_cov(A: Array, P: Covariance, W: Covariance, cross: Array | None = None) -> Covariance:
    """`A P A' + W`, and the terms from `cross = cov(x, w)`. It is symmetric only to round-off."""
    return plus(mm(A, P, A.T) + W, None if cross is None else 2 * symmetric(mm(A, cross)))


def predict_cov(A: Array, P: Covariance, W: Covariance, cross: Array | None = None) -> Covariance:
    """`propagate_cov`, made exactly symmetric. `update_cov` does that itself, at less cost."""
    return symmetric(propagate_cov(A, P, W, cross))


def predict_mean(A: Array, x: Columns, drive: Columns | None, w: Columns | None = None) -> Columns:
    """`A x + B u + x_offset`, the last two being `drive`, and what is known of the noise w."""
    return plus(plus(mm(A, x), drive), w)


def predict_mean_after(A: Array, gain: Gain, estimate: Estimate, drive: Columns | None) -> Columns:
    """`predict_mean` after a measurement, which reveals `J e` of the noise."""
    revealed = None if gain.J is None else mm(gain.J, estimate.innovation)
    return predict_mean(A, estimate.mean, drive, revealed)


def predictor_gain(A: Array, gain: Gain) -> Float[Array, "state output"]:
    """`A K + N S⁻¹`, which takes an innovation to the next prediction."""
    return plus(mm(A, gain.K), gain.J)
