"""The second of a linear filter's two passes: its means, from the gains and the data.

That is one affine recursion, `x' = F x + G y`, and so is a smoother's way back. For one record it
is a loop. For many that share their gains, a chunk of steps is one matrix, from its starts and its
readings to its results. Only the chunks' ends then need a loop, and the rest is matrix products.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from kfjax._backend import compiled, for_records, kernel, varying_like
from kfjax._engine.bounded import scan_record
from kfjax._engine.chunks import Results, apply_chunks
from kfjax._engine.updates import Columns
from kfjax._linalg.scan import in_chunks

# Of `(x, data, *tree, *stacked)` at one step, to the next x and the outputs. It is linear in x and
# the data, which are columns. The data need not be finite where it ignores them.
LinearMap = Callable[..., tuple[Columns, PyTree]]

# A chunk's steps and readings. Longer ones cost more for each record, and shorter ones more turns.
_CHUNK, _CHUNK_READINGS = 10, 32

# Products are up to three times as quick if a chunk's inputs are a multiple of this many.
_LANES = 8

# Records go in blocks whose means take so many bytes, so that what lies between stays in the cache.
_BLOCK_BYTES, _LEAST_BLOCK = 2**21, 128


class Coefficients(NamedTuple):
    """What a sweep reads besides the data, as `scan_record` takes it."""

    tree: tuple
    stacked: tuple
    length: Int[Array, ""] | None


def recursion(
    steps: Sequence[LinearMap],
    given: Sequence[Coefficients],
    starts: Sequence[Columns],
    data: PyTree,
    *,
    widens: bool = False,
) -> Results:
    """Sweep forward with the first step. A second sweeps back, with the first's outputs as data.

    All starts and data have as many columns. If it `widens`, float32 is computed in float64, but
    for the products over a batch.
    """
    sweep = functools.partial(_sweeps, steps)

    def alone(given: Sequence[Coefficients], _: None, both: tuple) -> Results:
        return compiled(sweep, given, *both, widens=widens)

    def shared(axes: tuple, given: Sequence[Coefficients], _: None, both: tuple) -> Results:
        own = jax.tree.leaves(jax.tree.map(lambda _, axis: axis == 0, both, axes))
        (n, columns), records = starts[0].shape, len(jax.tree.leaves(both)[own.index(True)])
        readings = sum(leaf.shape[-2] for leaf in jax.tree.leaves(data))
        size = _chunk_size(_steps(given), readings)
        # Finding a chunk's matrix is as much work as stepping a record for each of its columns.
        if columns > 1 or records <= 2 * (n + size * readings):
            return _side_by_side(lambda both: alone(given, None, both), both, axes, records)
        find = functools.partial(_chunk_matrices, sweep, size)
        find = functools.partial(kernel, find, widens=True) if widens else find
        return _by_products(find, size, own[len(starts) :], records, given, both)

    return for_records(alone, given, None, (starts, data), shared=shared)


def one_sweep(
    step: LinearMap, given: Coefficients, x: Columns, data: PyTree, fast: bool, reverse: bool
) -> tuple[Columns, PyTree]:
    """The loop for one record."""

    def turn(x: Columns, data: PyTree, tree: tuple, *stacked: PyTree) -> tuple:
        return step(x, data, *tree, *stacked)

    tree, stacked, length = given
    return scan_record(turn, x, (data, tree), stacked, length=length, fast=fast, reverse=reverse)


def _sweeps(
    steps: Sequence[LinearMap],
    given: Sequence[Coefficients],
    starts: Sequence[Columns],
    data: PyTree,
    *,
    fast: bool,
) -> Results:
    results = []
    for i, (step, x) in enumerate(zip(steps, starts, strict=True)):
        x, data = one_sweep(step, given[i], x, data, fast, reverse=i > 0)
        results.append((x, data))
    return results


def _side_by_side(run: Callable[..., PyTree], both: tuple, axes: tuple, records: int) -> PyTree:
    """One loop, with the records as further columns."""

    def joined(leaf: Array, axis: int | None) -> Array:
        leaf = jnp.broadcast_to(leaf, (records, *leaf.shape)) if axis is None else leaf
        return leaf.reshape(records, -1).T.reshape(*leaf.shape[1:-1], -1)

    def parted(leaf: Array) -> Array:
        return leaf.reshape(-1, records).T.reshape(records, *leaf.shape[:-1], -1)

    return jax.tree.map(parted, run(jax.tree.map(joined, both, axes)))


def _by_products(
    find: Callable[..., Results],
    size: int,
    own: list[bool],
    records: int,
    given: Sequence[Coefficients],
    both: tuple,
) -> Results:
    """`own` says of each array of the data whether each record has its own."""
    (data, structure), starts, steps = jax.tree.flatten(both[1]), both[0], _steps(given)
    mine = [leaf.reshape(records, -1, leaf.shape[-2]) for leaf in itertools.compress(data, own)]

    # A chunk's inputs are the starts, the last first; each record's own data, step by step; and a
    # one for the data that all share.
    states, rows = [x.shape[-2] for x in starts[::-1]], [leaf.shape[-1] for leaf in mine]
    edges, has_one = np.cumsum([*states, size * sum(rows)]), not all(own)
    wide = edges[-1] + has_one + -(edges[-1] + has_one) % _LANES
    *firsts, units, ones = np.split(np.eye(wide, dtype=starts[0].dtype), edges)
    units = np.tile(units.reshape(size, -1, wide), (-(-steps // size), 1, 1))[:steps]
    each = iter(np.split(units, np.cumsum(rows), axis=1))
    data = [next(each) if o else leaf * ones[:1] for leaf, o in zip(data, own, strict=True)]
    matrices = find(given, firsts[::-1], jax.tree.unflatten(structure, data))

    starts = [jnp.broadcast_to(x[..., 0], (records, x.shape[-2])) for x in starts]
    most = _BLOCK_BYTES // (steps * states[-1] * starts[0].dtype.itemsize)
    apply = functools.partial(apply_chunks, steps, len(ones))
    return _in_blocks(apply, matrices, (starts, mine), most)


def _chunk_size(steps: int, readings: int) -> int:
    """If it can be had, a number that divides the steps."""
    best = min(max(_CHUNK_READINGS // readings, 2), _CHUNK)
    near = sorted(range(-(-best // 2), best + best // 2), key=lambda size: abs(size - best))
    return next((size for size in near if steps % size == 0), best)


def _chunk_matrices(
    sweep: Callable[..., Results],
    size: int,
    given: Sequence[Coefficients],
    starts: Sequence[Float[Array, "_ wide"]],
    data: PyTree,
) -> Results:
    """The matrices for each chunk's change in x and for its outputs: the sweeps of unit columns.

    A small change keeps its digits apart from x, and its rounding then does not add up over time.
    """
    steps, length = _steps(given), given[0].length
    if length is not None or steps % size:
        length = (steps if length is None else length) - jnp.arange(0, steps, size)

    def chunk(trees: list, stacked: list, data: PyTree, length: Array | None) -> Results:
        given = [Coefficients(*each, length) for each in zip(trees, stacked, strict=True)]
        results = sweep(given, varying_like(given, starts), data, fast=False)
        return [(end - x, outputs) for x, (end, outputs) in zip(starts, results, strict=True)]

    trees, stacked, _ = zip(*given, strict=True)
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim == 3 else None, (trees, data))
    trees, data = jax.tree.map(lambda x: in_chunks(x, size) if x.ndim == 3 else x, (trees, data))
    return jax.vmap(chunk, (axes[0], 0, axes[1], 0))(trees, in_chunks(stacked, size), data, length)


def _in_blocks(
    function: Callable[..., PyTree], shared: PyTree, records: PyTree, most: int
) -> PyTree:
    """`function` of about `most` records at a time. A CPU takes such blocks in turn."""
    total, most = len(jax.tree.leaves(records)[0]), max(most, _LEAST_BLOCK)
    if total <= 2 * most:
        return function(shared, records)
    size = next((size for size in range(most, most // 4, -1) if total % size == 0), most)
    blocks = jax.vmap(functools.partial(kernel, function, shared))(in_chunks(records, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:total], blocks)


def _steps(given: Sequence[Coefficients]) -> int:
    return len(jax.tree.leaves(given[0].stacked)[0])
