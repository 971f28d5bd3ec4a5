"""The second of a linear filter's two passes: its means, from the gains and the data.

That is one affine recursion, `x' = F x + G y`, and so is a smoother's way back. For one record it
is a loop. For many that share their gains, a chunk of steps is one matrix, from its start and its
readings to its results. Only the chunks' ends then need a loop, and the rest is matrix products.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from kfjax._backend import compiled, for_records, kernel, varying_like
from kfjax._engine.bounded import scan_record
from kfjax._engine.updates import Columns
from kfjax._linalg.scan import in_chunks, scan_steps
from kfjax._linalg.small import mm

# Of `(x, *tree, *stacked, *data)` at one step. It is linear in x and the data, which are columns.
# The data may be NaN where it ignores them.
LinearMap = Callable[..., tuple[Columns, PyTree]]

# The steps in a chunk, in order of preference. Longer ones cost more for each record.
_CHUNKS = (10, 8, 12, 9, 11, 7, 13, 6, 14, 5)

# Up to this many states, a chunk's product is quicker than those of its steps.
_MOST_STATES = 24


# Records go in blocks whose means take so many bytes, so that what lies between stays in the cache.
_BLOCK_BYTES, _LEAST_BLOCK = 2**21, 128


class Coefficients(NamedTuple):
    """What a recursion reads besides the data, as `scan_record` takes it."""

    tree: tuple
    stacked: tuple
    length: Int[Array, ""] | None


def recursion(
    step: LinearMap,
    given: Coefficients,
    x: Columns,
    data: tuple,
    *,
    reverse: bool = False,
    widens: bool = False,
) -> tuple[Columns, PyTree]:
    """The last x and the stacked outputs. Each array of `data` has as many columns as x.

    If it `widens`, float32 is computed in float64, but for the products over a batch.
    """

    def alone(given: Coefficients, _: None, both: tuple) -> tuple[Columns, PyTree]:
        return compiled(functools.partial(_loop, step, reverse), given, *both, widens=widens)

    def shared(axes: tuple, given: Coefficients, _: None, both: tuple) -> tuple[Columns, PyTree]:
        own, (n, columns) = (
            jax.tree.leaves(jax.tree.map(lambda _, axis: axis == 0, both, axes)),
            x.shape,
        )
        records = len(jax.tree.leaves(both)[own.index(True)])
        readings = sum(leaf.shape[-2] for leaf in jax.tree.leaves(data))
        # Finding a chunk's matrix is as much work as stepping a record for each of its columns.
        if columns == 1 and n <= _MOST_STATES and records > 2 * (n + _CHUNKS[0] * readings):
            return _by_products(step, reverse, widens, given, both, own, records)
        return _side_by_side(lambda both: alone(given, None, both), both, axes, records)

    return for_records(alone, given, None, (x, data), shared=shared)


def _loop(
    step: LinearMap, reverse: bool, given: Coefficients, x: Columns, data: tuple, *, fast: bool
) -> tuple[Columns, PyTree]:
    def turn(x: Columns, tree: tuple, data: tuple, *stacked: PyTree) -> tuple[Columns, PyTree]:
        return step(x, *tree, *stacked, *data)

    tree, stacked, length = given
    return scan_record(turn, x, (tree, data), stacked, length=length, fast=fast, reverse=reverse)


def _side_by_side(run: Callable[..., PyTree], both: tuple, axes: tuple, records: int) -> PyTree:
    """One loop, with the records as further columns."""

    def joined(leaf: Array, axis: int | None) -> Array:
        leaf = jnp.broadcast_to(leaf, (records, *leaf.shape)) if axis is None else leaf
        return leaf.reshape(records, -1).T.reshape(*leaf.shape[1:-1], -1)

    def parted(leaf: Array) -> Array:
        return leaf.reshape(-1, records).T.reshape(records, *leaf.shape[:-1], -1)

    return jax.tree.map(parted, run(jax.tree.map(joined, both, axes)))


def _by_products(
    step: LinearMap,
    reverse: bool,
    widens: bool,
    given: Coefficients,
    both: tuple,
    own: list[bool],
    records: int,
) -> tuple[Float[Array, "record state 1"], PyTree]:
    """`own` says of x, and of each array of the data, whether each record has its own."""
    (x, *data), n, steps = jax.tree.leaves(both), both[0].shape[-2], _steps(given)
    size = next((size for size in _CHUNKS if steps % size == 0), _CHUNKS[0])
    mine = [leaf.reshape(records, -1, leaf.shape[-2]) for leaf in itertools.compress(data, own[1:])]

    # A chunk's inputs are its start, each record's own data, and a one for the data that all share.
    has_one = not all(own[1:])
    edges = np.cumsum([n, *(size * leaf.shape[-1] for leaf in mine), has_one])
    start, *units, one = np.split(np.eye(edges[-1], dtype=x.dtype), edges[:-1])
    each = (np.tile(unit.reshape(size, -1, edges[-1]), (-(-steps // size), 1, 1)) for unit in units)
    data = [
        next(each) if is_own else leaf * one for leaf, is_own in zip(data, own[1:], strict=True)
    ]
    data = jax.tree.unflatten(jax.tree.structure(both[1]), data)
    find = functools.partial(_chunk_matrices, step, reverse, size)
    matrices = kernel(find, given, start, data, widens=True) if widens else find(given, start, data)

    apply = functools.partial(_apply_chunks, steps, has_one, reverse)
    x = jnp.broadcast_to(x[..., 0], (records, n))
    return _in_blocks(apply, matrices, (x, mine), _BLOCK_BYTES // (steps * n * x.dtype.itemsize))


def _apply_chunks(
    steps: int,
    has_one: bool,
    reverse: bool,
    to_change: Float[Array, "chunk state input"],
    to_outputs: PyTree,
    records: tuple[Float[Array, "record state"], list[Float[Array, "record #time size"]]],
) -> tuple[Float[Array, "record state 1"], PyTree]:
    (x, data), (count, n, width) = records, to_change.shape
    size = jax.tree.leaves(to_outputs)[0].shape[1]

    def by_chunk(rows: Array) -> Float[Array, "chunk record entry"]:
        rows = jnp.broadcast_to(jnp.where(jnp.isnan(rows), 0, rows), (len(x), steps, rows.shape[2]))
        rows = jnp.pad(rows, ((0, 0), (0, count * size - steps), (0, 0)))
        return rows.reshape(len(x), count, -1).swapaxes(0, 1)

    def hop(x: Array, change: Array, push: Array) -> tuple[Array, Array]:
        return x + (mm(x, change.T) + push), x

    def output(matrices: Float[Array, "chunk step row input"]) -> Array:
        rows = mm(inputs, matrices.reshape(count, -1, width).mT).swapaxes(0, 1)
        return rows.reshape(len(x), count * size, -1, 1)[:, :steps]

    ones = jnp.ones((count, len(x), int(has_one)), x.dtype)
    inputs = jnp.concatenate([*map(by_chunk, data), ones], 2)
    hops = to_change[..., :n], mm(inputs, to_change[..., n:].mT)
    x, starts = scan_steps(hop, varying_like(hops, x), (), hops, reverse=reverse)
    inputs = jnp.concatenate([starts, inputs], 2)
    return x[..., None], jax.tree.map(output, to_outputs)


def _in_blocks(
    function: Callable[..., PyTree], shared: tuple, records: PyTree, most: int
) -> PyTree:
    """`function` of about `most` records at a time. A CPU takes such blocks in turn."""
    total, most = len(jax.tree.leaves(records)[0]), max(most, _LEAST_BLOCK)
    if total <= 2 * most:
        return function(*shared, records)
    size = next((size for size in range(most, most // 4, -1) if total % size == 0), most)
    blocks = jax.vmap(functools.partial(kernel, function, *shared))(in_chunks(records, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], blocks)


def _steps(given: Coefficients) -> int:
    return len(jax.tree.leaves(given.stacked)[0])


def _chunk_matrices(
    step: LinearMap, reverse: bool, size: int, given: Coefficients, start: np.ndarray, data: tuple
) -> tuple[Float[Array, "chunk state input"], PyTree]:
    """The matrices for each chunk's change in x and for its outputs, by stepping unit columns.

    A small change keeps its digits apart from x, and its rounding then does not add up over time.
    """
    (tree, stacked, length), steps, is_real = given, _steps(given), None
    if length is not None or steps % size:
        is_real = jnp.arange(steps + -steps % size) < (steps if length is None else length)

    def turn(
        x: Columns, tree: tuple, data: tuple, is_real: Array | None, *stacked: PyTree
    ) -> tuple:
        ahead, outputs = step(x, *tree, *stacked, *data)
        return ahead if is_real is None else jnp.where(is_real, ahead, x), outputs

    def chunk(timed: tuple, stacked: tuple) -> tuple[Columns, PyTree]:
        x = varying_like((timed, stacked), jnp.asarray(start))
        end, outputs = scan_steps(turn, x, timed, stacked, reverse=reverse)
        return end - x, outputs

    timed = jax.tree.map(
        lambda leaf: in_chunks(leaf, size) if leaf.ndim == 3 else leaf, (tree, data)
    )
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim == 4 else None, timed)
    return jax.vmap(chunk, (axes, 0))(timed, in_chunks((is_real, *stacked), size))
