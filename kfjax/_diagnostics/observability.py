"""Which faults the sensors can tell from the state and from each other."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from kfjax._backend import fast_path, jit
from kfjax._core.arrays import AnyArray, is_concrete
from kfjax._engine.diffuse.posterior import exact_product
from kfjax._linalg.scan import scan_steps
from kfjax._linalg.small import epsilon, eye
from kfjax._linalg.solvability import unobservable_subspace
from kfjax._models.faults import Faults, joined
from kfjax._models.model import Model


def distinguishable(model: Model, faults: Faults, length: Array | None = None) -> AnyArray:
    """Can the sensors tell each fault from the state and the others? `length` ends any padding.

    They cannot if some start with that fault in it leaves no trace in y. Gaps, noise and priors
    play no part, and the result is concrete if the matrices are.
    """
    matrices = model.A, model.C, faults.A, faults.to_state, faults.to_output
    if is_concrete(matrices) and all(M is None or M.ndim == 2 for M in matrices):
        return _by_modes(*matrices)
    return _by_steps(model, faults, length)


def _by_modes(A: Array, C: Array, Af: Array, E: Array | None, F: Array | None) -> np.ndarray:
    """Hautus's test at each mode of the faults. It is the more reliable, but needs eigenvalues."""
    (m, n), p, eps = C.shape, len(Af), epsilon(A)
    to_state, to_output = (np.zeros((k, p)) if M is None else M for M, k in ((E, n), (F, m)))
    whole = np.block([[np.asarray(A, float), to_state], [np.zeros((p, n)), np.asarray(Af)]])
    sensors = np.hstack([C, to_output])
    modes = np.unique(np.linalg.eigvals(whole[n:, n:]))
    hidden = np.hstack([unobservable_subspace(whole, sensors, mode, eps) for mode in modes])
    return np.count_nonzero(hidden[n:], axis=1) == 0


@jit
def _by_steps(model: Model, faults: Faults, length: Array | None) -> Bool[Array, " fault"]:
    whole = lax.stop_gradient(joined(model, faults))
    A, C = whole.A, whole.C
    if length is not None and (sizes := [len(M) for M in (A, C) if M.ndim == 3]):
        is_real = (jnp.arange(sizes[0]) < length)[:, None, None]
        A, C = jnp.where(is_real, A, eye(A.shape[-1], A)), jnp.where(is_real, C, 0)
    return ~_stays_unknown(A, C)[len(model.x0) :]


@fast_path
def _stays_unknown(
    A: Float[Array, "*time n n"], C: Float[Array, "*time m n"], *, fast: bool
) -> Bool[Array, " n"]:
    """The states that a filter started with no knowledge at all would never fix."""
    n = C.shape[-1]
    identity, lengths = eye(n, A), [len(M) for M in (A, C) if M.ndim == 3]
    if not lengths:
        # As many steps as states settle it. A - I hides the same states as A, and shows the
        # others more clearly when samples are close together.
        A = A - identity
        A /= jnp.where(jnp.any(A != 0), abs(A).max(), 1)

    def step(open_: tuple[Array, Array], A: Array, C: Array) -> tuple[tuple, None]:
        V, D = lax.scan(_fix, open_, C[:, None])[0]
        return (V, exact_product(A, D)), None

    (V, D), _ = scan_steps(step, (identity, identity), (A, C), length=max(lengths, default=n))
    return jnp.any((D if lengths else V) != 0, axis=1)


def _fix(open_: tuple[Array, Array], c: Float[Array, "1 n"]) -> tuple[tuple, None]:
    """Take what `c x` fixes out of the open directions: V at the start, and D now."""
    g = exact_product(c, open_[1])
    size = jnp.sqrt(jnp.sum(g * g))
    largest = (jnp.arange(g.size) == jnp.argmax(abs(g))) & (size > 0)
    # A reflection turns g onto its largest entry's column, which is then dropped.
    w = g + largest * jnp.sign(g) * size
    turn = (eye(g.size, g) - w.T * w * (2 / jnp.where(size > 0, jnp.sum(w * w), 1))) * ~largest
    return tuple(exact_product(M, turn) for M in open_), None
