"""A batch's means as matrix products, once each chunk of steps is one matrix.

The tangents are written out part by part, so that a gradient keeps one copy of the chunks' inputs,
and has no product for data that are held still.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from kfjax._backend import no_tangent, steps_a_turn, varying_like
from kfjax._core.arrays import finite
from kfjax._engine.updates import Columns
from kfjax._linalg.scan import scan_steps
from kfjax._linalg.small import mm

Results = list[tuple[Columns, PyTree]]  # the last x and the stacked outputs of each sweep

Matrices = Float[Array, "chunk row wide"]
Parts = list[Float[Array, "chunk record _"]]  # of the inputs, which side by side are `wide`
States = Float[Array, "record state"]
Hops = tuple[States, Float[Array, "chunk record state"]]  # the last x, and each chunk's first

_FEW_STATES = 8


def apply_chunks(
    steps: int,
    ones: int,
    matrices: Results,
    records: tuple[list[States], list[Float[Array, "record #time _"]]],
) -> Results:
    """The sweeps of records with these starts and data.

    A chunk's inputs end in so many `ones`: one for any data that all share, and padding.
    """
    (starts, data), (count, size, *_) = records, jax.tree.leaves(matrices[0][1])[0].shape
    total, none = len(starts[0]), jnp.zeros((len(starts[0]), steps, 0), starts[0].dtype)
    rows = jnp.dstack([none, *(jnp.broadcast_to(y, (total, steps, y.shape[2])) for y in data)])
    rows = jnp.pad(finite(rows), ((0, 0), (0, count * size - steps), (0, 0)))
    rows = rows.reshape(total, count, size * rows.shape[2]).swapaxes(0, 1)
    parts = [jnp.pad(rows, ((0, 0), (0, 0), (0, ones)), constant_values=1)]

    def output(M: Float[Array, "chunk step row wide"]) -> Float[Array, "record time row 1"]:
        product = _times(M[..., -_wide(parts) :].reshape(count, -1, _wide(parts)), parts)
        return product.swapaxes(0, 1).reshape(total, count * size, -1, 1)[:, :steps]

    results = []
    for x, (to_change, to_outputs), reverse in zip(starts, matrices, (False, True), strict=False):
        x, each = _hops(reverse, to_change[..., -_wide([x, *parts]) :], x, parts)
        parts = [each, *parts]
        results.append((x[..., None], jax.tree.map(output, to_outputs)))
    return results


def _wide(parts: Sequence[Array]) -> int:
    return sum(part.shape[-1] for part in parts)


@jax.custom_jvp
def _times(M: Matrices, parts: Parts) -> Float[Array, "chunk record row"]:
    return mm(jnp.dstack(parts), M.mT)


@functools.partial(_times.defjvp, symbolic_zeros=True)
def _(arguments: tuple, dots: tuple) -> tuple:
    return _times(*arguments), _tangent(*arguments, *dots)


def _tangent(
    M: Matrices, parts: Parts, dM: Matrices | SymbolicZero, dparts: Sequence[Array | SymbolicZero]
) -> Float[Array, "chunk record row"]:
    """That of `_times`, which is zero if nothing moves."""
    blocks = jnp.split(M, np.cumsum([part.shape[2] for part in parts])[:-1], axis=2)
    pairs = zip(blocks, dparts, strict=True)
    terms = [mm(dot, block.mT) for block, dot in pairs if not isinstance(dot, SymbolicZero)]
    terms += [] if isinstance(dM, SymbolicZero) else [_times(dM, parts)]
    return sum(terms, jnp.zeros((*parts[0].shape[:2], M.shape[1]), M.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _hops(reverse: bool, M: Matrices, x: States, parts: Parts) -> Hops:
    """From chunk to chunk, where `M = [F G]` gives the change in x."""
    F, G = jnp.split(M, [x.shape[1]], axis=2)
    return _hop_loop(reverse, F, x, _times(G, parts))


@functools.partial(_hops.defjvp, symbolic_zeros=True)
def _(reverse: bool, arguments: tuple, dots: tuple) -> tuple:
    """A change in M is one more push. So its gradient is one product, outside the loop."""
    (M, x, parts), (dM, dx, dparts) = arguments, dots
    _, each = values = _hops(reverse, *arguments)
    pushes = _tangent(M, [each, *parts], dM, [no_tangent(each), *dparts])
    dx = jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx
    return values, _hop_loop(reverse, M[..., : x.shape[1]], dx, pushes)


def _hop_loop(
    reverse: bool,
    F: Float[Array, "chunk state state"],
    x: States,
    pushes: Float[Array, "chunk record state"],
) -> Hops:
    """A few states go quickest with the records as columns."""
    is_small = x.shape[1] <= _FEW_STATES

    def turned(x: Array) -> Array:
        return x.mT if is_small else x

    def hop(x: Array, F: Array, push: Array) -> tuple[Array, Array]:
        return x + ((mm(F, x) if is_small else mm(x, F.T)) + push), x

    x, entries = varying_like((F, pushes), turned(x)), (F, turned(pushes))
    ends = scan_steps(hop, x, entries, reverse=reverse, unroll=steps_a_turn(is_short=True))
    return jax.tree.map(turned, ends)
