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
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from kfjax._backend import compiled, for_records, kernel, varying_like
from kfjax._engine.bounded import scan_record
from kfjax._engine.updates import Columns
from kfjax._linalg.scan import in_chunks, map_steps, scan_steps
from kfjax._linalg.small import mm

# Of `(x, *tree, *stacked, *data)` at one step. It is linear in x and the data, which are columns.
# The data may be NaN where it ignores them.
LinearMap = Callable[..., tuple[Columns, PyTree]]

# A chunk's steps and readings. Longer ones cost more for each record, and shorter ones more turns.
_CHUNK, _CHUNK_READINGS = 10, 32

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
        own = jax.tree.leaves(jax.tree.map(lambda _, axis: axis == 0, both, axes))
        (n, columns), records = x.shape, len(jax.tree.leaves(both)[own.index(True)])
        readings = sum(leaf.shape[-2] for leaf in jax.tree.leaves(data))
        size = _chunk_size(_steps(given), readings)
        # Finding a chunk's matrix is as much work as stepping a record for each of its columns.
        if columns > 1 or records <= 2 * (n + size * readings):
            return _side_by_side(lambda both: alone(given, None, both), both, axes, records)
        find = functools.partial(_chunk_matrices, step, reverse, size)
        find = functools.partial(kernel, find, widens=True) if widens else find
        return _by_products(find, reverse, own, records, given, both)

    return for_records(alone, given, None, (x, data), shared=shared)


def _turn(step: LinearMap, x: Columns, tree: tuple, data: tuple, *stacked: PyTree) -> tuple:
    return step(x, *tree, *stacked, *data)


def _loop(
    step: LinearMap, reverse: bool, given: Coefficients, x: Columns, data: tuple, *, fast: bool
) -> tuple[Columns, PyTree]:
    (tree, stacked, length), turn = given, functools.partial(_turn, step)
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
    find: Callable[..., tuple],
    reverse: bool,
    own: list[bool],
    records: int,
    given: Coefficients,
    both: tuple,
) -> tuple[Float[Array, "record state 1"], PyTree]:
    """`own` says of x, and of each array of the data, whether each record has its own."""
    (x, *data), n, steps = jax.tree.leaves(both), both[0].shape[-2], _steps(given)
    mine = [leaf.reshape(records, -1, leaf.shape[-2]) for leaf in itertools.compress(data, own[1:])]

    # A step's inputs are x, each record's own data, and a one for the data that all share.
    edges = np.cumsum([n, *(leaf.shape[-1] for leaf in mine), not all(own[1:])])
    start, *units, one = np.split(np.eye(edges[-1], dtype=x.dtype), edges[:-1])
    each = iter(units)
    data = [next(each) if o else leaf * one for leaf, o in zip(data, own[1:], strict=True)]
    matrices = find(given, start, jax.tree.unflatten(jax.tree.structure(both[1]), data), one)

    apply = functools.partial(_apply_chunks, steps, len(one), reverse)
    x = jnp.broadcast_to(x[..., 0], (records, n))
    return _in_blocks(apply, matrices, (x, mine), _BLOCK_BYTES // (steps * n * x.dtype.itemsize))


def _chunk_size(steps: int, readings: int) -> int:
    """If it can be had, a number that divides the steps."""
    best = min(max(_CHUNK_READINGS // readings, 2), _CHUNK)
    near = sorted(range(-(-best // 2), best + best // 2), key=lambda size: abs(size - best))
    return next((size for size in near if steps % size == 0), best)


def _chunk_matrices(
    step: LinearMap,
    reverse: bool,
    size: int,
    given: Coefficients,
    start: Float[Array, "state input"],
    data: tuple,
    one: Float[Array, "_ input"],
) -> tuple[Float[Array, "chunk state wide"], PyTree]:
    """The matrices for each chunk's change in x and for its outputs, from a step of unit columns.

    A small change keeps its digits apart from x, and its rounding then does not add up over time.
    """
    (tree, stacked, length), steps, n = given, _steps(given), len(start)
    each = map_steps(functools.partial(_turn, step, start), (tree, data), stacked)
    to_next, to_outputs = in_chunks(each, size)
    if length is not None or steps % size:
        is_real = jnp.arange(steps + -steps % size) < (steps if length is None else length)
        to_next = jnp.where(is_real.reshape(-1, size, 1, 1), to_next, start)

    # A chunk's inputs are its start, the data of each step, and the one.
    readings = start.shape[1] - n - len(one)
    unit = np.eye(n + size * readings + len(one), dtype=start.dtype)
    first, own, last = np.split(unit, [n, n + size * readings])
    data_of = np.hstack([own.reshape(size, readings, len(unit)), np.tile(last, (size, 1, 1))])

    def turn(x: Array, entries: tuple) -> tuple[Array, Array]:
        inputs = jnp.hstack([x, jnp.broadcast_to(entries[1], (len(x), *entries[1].shape))])
        return mm(entries[0], inputs), inputs

    x = varying_like(to_next, jnp.broadcast_to(first, (len(to_next), *first.shape)))
    end, inputs = lax.scan(turn, x, (to_next.swapaxes(0, 1), data_of), reverse=reverse)
    return end - x, jax.tree.map(lambda M: mm(M, inputs.swapaxes(0, 1)), to_outputs)


def _apply_chunks(
    steps: int,
    ones: int,
    reverse: bool,
    to_change: Float[Array, "chunk state wide"],
    to_outputs: PyTree,
    records: tuple[Float[Array, "record state"], list[Float[Array, "record #time size"]]],
) -> tuple[Float[Array, "record state 1"], PyTree]:
    (x, data), (count, n, width) = records, to_change.shape
    size, none = jax.tree.leaves(to_outputs)[0].shape[1], jnp.zeros((len(x), steps, 0), x.dtype)

    def hop(x: Array, change: Array, push: Array) -> tuple[Array, Array]:
        return x + (mm(x, change.T) + push), x

    def output(matrices: Float[Array, "chunk step row wide"]) -> Array:
        rows = mm(inputs, matrices.reshape(count, -1, width).mT).swapaxes(0, 1)
        return rows.reshape(len(x), count * size, -1, 1)[:, :steps]

    rows = jnp.dstack([none, *(jnp.broadcast_to(y, (len(x), steps, y.shape[2])) for y in data)])
    rows = jnp.pad(jnp.where(jnp.isnan(rows), 0, rows), ((0, 0), (0, count * size - steps), (0, 0)))
    rows = rows.reshape(len(x), count, size * rows.shape[2]).swapaxes(0, 1)
    inputs = jnp.pad(rows, ((0, 0), (0, 0), (0, ones)), constant_values=1)
    hops = to_change[..., :n], mm(inputs, to_change[..., n:].mT)
    x, starts = scan_steps(hop, varying_like(hops, x), (), hops, reverse=reverse)
    inputs = jnp.dstack([starts, inputs])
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
