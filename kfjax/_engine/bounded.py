"""The loop over a record, which may be padded beyond a length that is only known at run time."""

import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Int, PyTree

from kfjax._backend import longest_loop, steps_a_turn
from kfjax._core.arrays import where
from kfjax._linalg.scan import in_chunks, scan_steps

Tree = TypeVar("Tree")
Carry = TypeVar("Carry")

_POLICY = jax.checkpoint_policies.save_only_these_names("kfjax")

# A step so large that fewer than this many fill a small buffer gains nothing from being a kernel.
_LEAST_WINDOW = 16


def stored(tree: Tree) -> Tree:
    """Mark results of a step that a gradient should keep, as they cost much to compute again."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, "kfjax"), tree)


def scan_record(
    step: Callable[..., tuple[Carry, PyTree]],
    carry: Carry,
    tree: tuple,
    stacked: tuple = (),
    *,
    length: Int[Array, ""] | None,
    fast: bool,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`scan_steps` over the first `length` steps, or all. The other steps' outputs are zero.

    A gradient takes each step again, which is quicker than storing all but what is `stored`. A long
    record goes a window at a time, whose outputs are few enough for XLA to make one kernel of it.
    """
    leaves, structure = jax.tree.flatten((tree, stacked))
    is_timed = jax.tree.leaves(jax.tree.map(lambda leaf: leaf.ndim == 3, tree))
    is_timed += [True] * (len(leaves) - len(is_timed))
    timed = [leaf for leaf, has_time in zip(leaves, is_timed, strict=True) if has_time]

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def take(carry: Carry, entries: list[Array]) -> tuple[Carry, PyTree]:
        now = iter(entries)
        pairs = zip(leaves, is_timed, strict=True)
        tree, stacked = jax.tree.unflatten(
            structure, [next(now) if t else leaf for leaf, t in pairs]
        )
        return step(carry, *tree, *stacked)

    entries = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in timed]
    steps, traced = len(timed[0]), take.trace(carry, entries)
    shapes = traced.out_info
    kept = entries, shapes[1] if fast else shapes  # a gradient stores the carry
    size = _window(steps, kept, fast)
    bound = steps if length is None and fast and steps % size else length

    def turn(carry: Carry, k: Array, entries: list[Array]) -> tuple[Carry, PyTree]:
        if bound is None:
            return take(carry, entries)
        idle = carry, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes[1])
        if fast or traced.jaxpr.effects:
            return lax.cond(k < bound, lambda: take(carry, entries), lambda: idle)
        return jax.tree.map(lambda *pair: where(k < bound, *pair), take(carry, entries), idle)

    each = turn if fast else jax.checkpoint(turn, prevent_cse=False, policy=_POLICY)

    def window(carry: Carry, entries: tuple) -> tuple[Carry, PyTree]:
        return scan_steps(each, carry, (), entries, reverse=reverse, unroll=steps_a_turn())

    def windows(carry: Carry, entries: tuple) -> tuple[Carry, PyTree]:
        carry, outputs = lax.scan(window, carry, in_chunks(entries, size), reverse=reverse)
        return carry, jax.tree.map(
            lambda x: x.reshape(len(x) * size, *x.shape[2:])[:steps], outputs
        )

    index = None if bound is None else jnp.arange(steps + fast * (-steps % size), dtype=jnp.int32)
    if size == steps:
        return window(carry, (index, timed))
    if fast or not (rest := steps % size):
        return windows(carry, (index, timed))
    # Steps that only fill a window might fail, and a gradient would not discard their NaN.
    parts, outputs = [(windows, np.s_[:-rest]), (window, np.s_[-rest:])], []
    for run, part in parts[:: -1 if reverse else 1]:
        carry, output = run(carry, jax.tree.map(operator.itemgetter(part), (index, timed)))
        outputs.append(output)
    return carry, jax.tree.map(lambda *x: jnp.concatenate(x[:: -1 if reverse else 1]), *outputs)


def _window(steps: int, shapes: PyTree, fast: bool) -> int:
    """How many steps to take in one inner loop: if it can be had, a number that divides them."""
    sizes = sorted([1, 1, *(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))])
    most = longest_loop(sizes[-2], fast)  # one buffer may be large
    if most is None or not _LEAST_WINDOW <= most < steps:
        return steps
    return next((size for size in range(most, most // 8, -1) if steps % size == 0), most)
