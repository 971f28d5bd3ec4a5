"""Normalised innovations that do not depend on the order of the sensors, or on their units.

A filter's own take each sensor given those before it. With D the innovations' deviations and ρ
their correlations, `ν = ρ^(-1/2) D⁻¹ e` treats all alike. It is as white, and has the same length.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._backend import for_records, standard_promotion
from kfjax._core.arrays import AnyArray
from kfjax._diagnostics.thresholds import namespace
from kfjax._linalg.small import epsilon, mm

Squares = Float[AnyArray, "time output output"]

# A length that differs from the filter's by this share shows that S has too few digits.
_MISMATCH = 0.01


@standard_promotion
def residuals_of(filtered: Any) -> Float[AnyArray, "2 time output"]:
    """ν, and each sensor's normalised innovation given all the others'. NaN where there is none."""
    own, S = filtered.normalized_innovation, getattr(filtered, "innovation_cov", None)
    if S is None or own.shape[1] == 1:
        xp, own = namespace(own)
        return xp.stack([own, own])
    xp, (own, e, S) = namespace((own, filtered.innovation, S))
    seen = ~xp.isnan(own) & xp.isfinite(S.diagonal(0, 1, 2))  # as it is not after a diffuse start
    arguments = None, (S, seen), (own, e)  # records with one model and equal gaps have equal S
    if xp is np:
        return _residuals(*arguments)
    return for_records(_residuals, *arguments, stores_little=True)


def _residuals(_: None, shared: tuple, data: tuple) -> Float[AnyArray, "2 time output"]:
    (S, seen), (own, e) = shared, data
    xp, Z = S.__array_namespace__(), whiteners(S, seen)
    nu = (Z * xp.where(seen, e, 0)[:, None]).sum(2)
    alone = (Z * nu[..., None]).sum(1) / xp.sqrt((Z * Z).sum(1))
    found, right = ((xp.where(seen, x, 0) ** 2).sum(1, keepdims=True) for x in (nu, own))
    is_whole = (seen | xp.isnan(e)).all(1, keepdims=True)
    is_lost = is_whole & ~(abs(found - right) <= _MISMATCH * (1 + right))
    both = xp.stack([xp.where(is_lost, own, each) for each in (nu, alone)])
    return xp.where(seen[None], both, xp.nan).astype(own.dtype)


def whiteners(S: Squares, seen: Bool[AnyArray, "time output"]) -> Squares:
    """`ρ^(-1/2) D⁻¹` among the channels that are seen, and the identity elsewhere."""
    xp = S.__array_namespace__()
    seen = seen & (S.diagonal(0, 1, 2) > 0)
    is_used = seen[..., None] & seen[:, None] & xp.isfinite(S)
    S = xp.where(is_used, S, xp.eye(S.shape[1], dtype=S.dtype)[None])
    deviations = xp.sqrt(S.diagonal(0, 1, 2))[:, None]
    rho = S / deviations / deviations.mT
    if xp is not np:
        return jax.vmap(_inverse_root)(rho) / deviations
    is_new = np.r_[True, (rho[1:] != rho[:-1]).any((1, 2))]  # a settled filter repeats itself
    roots, V = _spectrum(rho[is_new])
    return ((V / roots) @ V.mT)[is_new.cumsum() - 1] / deviations


def _spectrum(rho: Any) -> tuple[Any, Any]:
    """The roots of the eigenvalues as a row, and the eigenvectors."""
    xp = rho.__array_namespace__()
    values, V = xp.linalg.eigh(rho)
    return xp.sqrt(xp.maximum(values, epsilon(rho)))[..., None, :], V


@jax.custom_jvp
def _inverse_root(rho: Float[Array, "output output"]) -> Float[Array, "output output"]:
    roots, V = _spectrum(rho)
    return mm(V / roots, V.T)


@_inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative of `eigh` itself is infinite for uncorrelated sensors."""
    roots, V = _spectrum(*primals)
    change = mm(V.T, *tangents, V) / (roots * roots.T * (roots + roots.T))
    return mm(V / roots, V.T), -mm(V, change, V.T)
