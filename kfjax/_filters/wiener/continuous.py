"""The Wiener filter in continuous time, with its block, solved exactly between time stamps."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._backend import fast_path
from kfjax._core.arrays import nan_unless
from kfjax._engine.bounded import scan_record
from kfjax._engine.diffuse.posterior import with_infinity
from kfjax._engine.updates import Covariance, nonnegative
from kfjax._filters.bucy import Interval, continuous_gain, riccati_terms
from kfjax._filters.given_gain import Directions, rescaled
from kfjax._linalg.factor import semidefinite_whitener
from kfjax._linalg.flow import flow_over
from kfjax._linalg.small import diagonal, epsilon, eye, mm, symmetric
from kfjax._linalg.solve import solve

# A result must keep 40% of its digits, as in the discrete filters: it may lose this power of eps.
_MOST_LOSS = -0.6


@fast_path
def integrate(
    start: tuple[Array, Covariance],
    mismatch: Covariance | None,
    stated: tuple[Covariance, Directions | None] | None,
    intervals: Interval,
    length: Array | None,
    *,
    fast: bool,
    is_unknown: bool,
) -> dict[str, Array]:
    """The results at each stamp, from `x0` and the steady covariance.

    `stated` is the true covariance of the start and its diffuse states, if there is no block.
    """

    def step(carry: tuple, now: Interval) -> tuple[tuple, dict[str, Array]]:
        x, P, Phi, J, h = carry
        d, Z, is_fixed = _start_error(J, h, mismatch, is_unknown)
        mean, cov = x + mm(Phi, d), P + symmetric(mm(Phi, Z, Phi.T))
        gain = continuous_gain(cov, now.C, now.whitener(), now.GN)
        if stated is not None:
            cov = nonnegative(cov + symmetric(mm(Phi, stated[0] - start[1], Phi.T)))
            if stated[1] is not None:
                cov = with_infinity(cov, D := rescaled(mm(Phi, stated[1])), D)
        cov, Z = (jnp.where(is_fixed, each, jnp.inf) for each in (cov, Z))
        vectors = {"mean": mean, "initial_error": d, "innovation": now.y - mm(now.C, mean)}
        row = {name: column[:, 0] for name, column in vectors.items()}
        return _advance(now, *carry), row | {"cov": cov, "initial_error_cov": Z, "gain": gain}

    x, P = start
    first = x, P, eye(len(P), P), jnp.zeros_like(P), jnp.zeros_like(x)
    return scan_record(step, first, (intervals,), length=length, fast=fast)[1]


def _advance(now: Interval, x: Array, P: Covariance, Phi: Array, J: Array, h: Array) -> tuple:
    """Follow the departures from x and P, which move with the filter's own `A - K C`."""
    n, (F, W, H, rate) = len(P), riccati_terms(now, origin=x)
    origin = jnp.pad(P, (0, 1))
    closed = F - mm(origin, H)
    rate_of_P = W + symmetric(mm(F + closed, origin))  # zero until there is a gap
    rate += (abs(origin) * abs(H)).sum()
    change, growth, information = flow_over(closed, rate_of_P, H, rate=rate, dt=now.dt[0, 0])
    J, h = J + mm(Phi.T, information[:n, :n], Phi), h - mm(Phi.T, information[:n, n:])
    later = P + growth[:n, :n]
    later = nan_unless(
        jnp.all(diagonal(P) <= epsilon(P) ** _MOST_LOSS * abs(diagonal(later))), later
    )
    return x + change[:n, n:], later, Phi + mm(change[:n, :n], Phi), symmetric(J), h


def _start_error(
    J: Float[Array, "n n"], h: Float[Array, "n 1"], mismatch: Covariance | None, is_unknown: bool
) -> tuple[Array, Covariance, Bool[Array, ""]]:
    """`d = Z h` and `Z = (I + Π J)⁻¹ Π`, and whether they exist yet."""
    if mismatch is None and not is_unknown:
        return jnp.zeros_like(h), jnp.zeros_like(J), jnp.array(True)

    def keeps_digits(Z: Covariance) -> Bool[Array, ""]:
        return jnp.all(abs(diagonal(Z)) * diagonal(J) <= epsilon(J) ** _MOST_LOSS)

    if mismatch is None:
        W = semidefinite_whitener(J)
        is_fixed = jnp.all(diagonal(W) > 0) & keeps_digits(mm(W.T, W))
        W = jnp.where(is_fixed, W, 0)
        return mm(W.T, mm(W, h)), mm(W.T, W), is_fixed
    Z = symmetric(solve(eye(len(J), J) + mm(mismatch, J), mismatch))
    Z = nan_unless(keeps_digits(Z), Z)
    return mm(Z, h), Z, jnp.array(True)
