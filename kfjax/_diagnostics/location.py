"""Which fault, when, and how large: every onset of every fault, tested in one backward pass.

A jump δ in the state `[x, f]` at step k adds `r' δ - δ' M δ / 2` to the log-likelihood. With e, S
and the predictor gain L of the healthy plant's filter, and A and C of the model with its faults,

    r = C' S⁻¹ e + (A - L C)' r,     M = C' S⁻¹ C + (A - L C)' M (A - L C)

from zero after the last step. So a jump in entry j has the size `r[j] / M[j, j]`, of variance
`1 / M[j, j]`. This is the generalised likelihood ratio (GLR) test of Willsky and Jones, by the
backward pass of de Jong and Penzer.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from kfjax._backend import fast_path, jit
from kfjax._core import lost
from kfjax._core.arrays import Numbers, all_finite, finite, is_concrete
from kfjax._core.display import Printable
from kfjax._core.padding import padding_for
from kfjax._engine.bounded import scan_record
from kfjax._engine.updates import on_observed, predict_cov
from kfjax._filters import kalman
from kfjax._linalg.blocks import pad_rows
from kfjax._linalg.factor import semidefinite_whitener
from kfjax._linalg.small import HALF_DIGITS, diagonal, epsilon, eye, mm, plus, symmetric, whitener
from kfjax._models.faults import Faults, checked_fault_record, joined
from kfjax._models.model import Model

# Information within this many roundings of the terms that it came from is none.
_ROUNDINGS = 16


class FaultLocation(Printable):
    """The one jump in the faults f that best explains a record.

    - `fault`, `onset`: its index in f, and the first step at which f has it.
    - `size`, `size_std`: its size, and the standard deviation of that if the onset is right.
    - `statistic`: for each onset and fault, twice the log-likelihood ratio of such a jump against a
      healthy plant, or zero if it could not show. On a healthy plant each entry is chi-square with
      one degree of freedom, and their largest is several times that.
    - `ok`: False if the inputs were invalid, the filter failed or no jump could show. `fault` and
      `onset` are then -1, and the rest NaN. False too if round-off makes the filter inaccurate.
    """

    fault: Int[Array, ""]
    onset: Int[Array, ""]
    size: Float[Array, ""]
    size_std: Float[Array, ""]
    statistic: Float[Array, "time fault"]
    ok: Bool[Array, ""]


def locate_fault(model: Model, faults: Faults, y: Numbers, u: Numbers = None) -> FaultLocation:
    """Find which fault set in, when, and how large it is, from the whole record.

    The faults are zero until one entry of f jumps, and follow `faults.A` from there, so a jump in
    a ramp's slope is a ramp. Only their `A`, `to_state` and `to_output` are used. The time taken
    grows in proportion to the record's length.

    A healthy record has a best jump too: `detect_faults` tells whether there is a fault at all.
    """
    model, faults, y, u = checked_fault_record(model, faults, y, u)
    filtered = kalman.filter(model, y, u)
    padding = padding_for(len(y), 2 * len(faults.f0), y.dtype, model, faults, y, u)
    steps = filtered.innovation, filtered.innovation_cov, filtered.gain
    padded = padding.model(model), faults._padded(padding)
    result = _locate(*padded, tuple(map(padding.rows, steps)), filtered.ok, padding.length)
    if is_concrete(result) and int(result.fault) < 0:
        faults._validate()
        raise ValueError(
            "No jump in a fault could show in these readings, or its effect overflows. Check that "
            "the faults reach a sensor that has readings, and that faults.A is not unstable."
        )
    return padding.result(result)


@jit
def _locate(
    model: Model, faults: Faults, steps: tuple, is_exact: Array, length: Array | None
) -> FaultLocation:
    whole, p = joined(model, faults), len(faults.f0)
    system = whole.A, whole.C, symmetric(model.R), pad_rows(model._noise()[1], p)
    (e, S, K), has_run = steps, all_finite(steps[2])
    r, M = jnp.unstack(_jumps(system, (e, S, finite(K)), length), axis=1)
    variance = jnp.where(M == 0, 0, 1 / jnp.where(M == 0, 1, M))
    statistic = r * variance * r
    onset, fault = jnp.divmod(jnp.where(M > 0, statistic, -1).argmax(), p)
    found = has_run & all_finite(statistic) & (M[onset, fault] > 0)
    jump = (r * variance)[onset, fault], jnp.sqrt(variance[onset, fault]), statistic
    place = jnp.where(found, fault, -1), jnp.where(found, onset, -1)
    return FaultLocation(*place, *lost.overwritten(~found, jump, jnp.nan), found & is_exact)


@fast_path
def _jumps(
    system: tuple, steps: tuple, length: Array | None, *, fast: bool
) -> Float[Array, "time 2 fault"]:
    """The faults' entries of r, and of the diagonal of M, at each step."""
    size, n = system[0].shape[-1], steps[2].shape[1]

    def step(later: tuple, system: tuple, e: Array, S: Array, K: Array) -> tuple[tuple, Array]:
        (r, M), (A, C, R, N), observed = later, system, ~jnp.isnan(e)[:, None]
        precision, bound = _precision(S, R, mm(C[:, :n], K), observed)
        LC = mm(plus(mm(A[:, :n], K), None if N is None else mm(N, precision)), C)
        F, terms = A - LC, abs(A) + abs(LC)
        terms = (terms * mm(abs(M), terms)).sum(0) + (abs(C) * mm(bound, abs(C))).sum(0)
        r = mm(C.T, mm(precision, jnp.where(observed, e[:, None], 0))) + mm(F.T, r)
        M = predict_cov(F.T, M, mm(C.T, precision, C))
        is_lost = diagonal(M) <= _ROUNDINGS * epsilon(M) * terms
        return (r, M), jnp.stack([r[:, 0], jnp.where(is_lost, 0, diagonal(M))])[:, n:]

    last = jnp.zeros((size, 1), steps[0].dtype), jnp.zeros((size, size), steps[0].dtype)
    return scan_record(step, last, (system,), steps, length=length, fast=fast, reverse=True)[1]


def _precision(S: Array, R: Array, CK: Array, observed: Array) -> tuple[Array, Array]:
    """S⁻¹ over the observed channels, and the size of its terms.

    After a diffuse or vague start S has no digits to invert, but `R S⁻¹ = I - C K` still holds.
    """
    S, both, identity = on_observed(S, observed), observed & observed.T, eye(len(S), S)
    Z = whitener(lax.stop_gradient(S))
    is_sound = jnp.all(diagonal(S) * diagonal(Z) ** 2 < epsilon(S) ** -HALF_DIGITS)
    Z = semidefinite_whitener(jnp.where(both, jnp.where(is_sound, S, R), 0))
    inverse = mm(Z.T, Z)
    return symmetric(mm(inverse, identity - jnp.where(is_sound, 0, CK))), abs(inverse)
