"""Loops over time for pytrees of matrices, where a leaf with three axes has one entry a step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from kfjax._backend import fast_path
from kfjax._linalg.small import mm

_BRANCHES = 16


def varies(tree: PyTree) -> bool:
    """Does any leaf vary in time?"""
    return any(leaf.ndim == 3 for leaf in jax.tree.leaves(tree))


def at_step(tree: PyTree, k: Array | int) -> PyTree:
    """Entry k of each leaf that varies, and the others as they are."""

    def entry(leaf: Array) -> Array:
        return lax.dynamic_index_in_dim(leaf, k, 0, False, allow_negative_indices=False)

    return jax.tree.map(lambda leaf: entry(leaf) if leaf.ndim == 3 else leaf, tree)


def scan_steps(
    step: Callable[..., tuple[Any, Any]],
    carry: PyTree,
    tree: tuple,
    stacked: tuple = (),
    *,
    reverse: bool = False,
    length: int | None = None,
    unroll: int = 1,
) -> tuple[Any, Any]:
    """Scan `step(carry, *tree at k, *stacked[k])`. Every leaf of `stacked` has a time axis."""
    leaves, structure = jax.tree.flatten(tree)

    def body(carry: PyTree, entries: tuple) -> tuple[Any, Any]:
        now = [leaf if new is None else new for leaf, new in zip(leaves, entries[0], strict=True)]
        return step(carry, *jax.tree.unflatten(structure, now), *entries[1])

    moving = [leaf if leaf.ndim == 3 else None for leaf in leaves]
    return lax.scan(body, carry, (moving, stacked), length, reverse, unroll)


def in_chunks(stacked: PyTree, size: int) -> PyTree:
    """Each leaf with its first axis cut into chunks. The last is filled up with the last entry."""

    def cut(leaf: Array) -> Array:
        if missing := -len(leaf) % size:
            leaf = jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (missing, *leaf.shape[1:]))])
        return leaf.reshape(len(leaf) // size, size, *leaf.shape[1:])

    return jax.tree.map(cut, stacked)


def map_steps(function: Callable[..., Any], tree: tuple, stacked: tuple = ()) -> Any:
    """`function(*tree at k, *stacked[k])` for all steps at once."""
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim == 3 else None, tree)
    return jax.vmap(lambda tree, stacked: function(*tree, *stacked), (axes, 0))(tree, stacked)


def prefixes(join: Callable[[Any, Any], Any], elements: PyTree, *, reverse: bool = False) -> PyTree:
    """The associative scan: for each element, `join` of all up to it, in logarithmic depth.

    `lax.associative_scan` halves its problem, and compiles two copies of `join` at each of its
    many levels. A tree with more branches does the same work with a quarter of the copies.
    """
    each, length = jax.tree.map, len(jax.tree.leaves(elements)[0])
    if reverse:
        return each(lambda x: x[::-1], prefixes(join, each(lambda x: x[::-1], elements)))
    if length <= _BRANCHES:
        first, rest = each(lambda x: x[0], elements), each(lambda x: x[1:], elements)
        rest = lax.scan(lambda total, element: 2 * (join(total, element),), first, rest)[1]
        return each(lambda x, y: jnp.concatenate([x[None], y]), first, rest)

    def in_blocks(x: Array) -> Array:
        x = jnp.concatenate([x, x[: -length % _BRANCHES]])
        return x.reshape(-1, _BRANCHES, *x.shape[1:])

    def merge(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first[0], rest.reshape(-1, *rest.shape[2:])])[:length]

    within = jax.vmap(lambda block: prefixes(join, block))(each(in_blocks, elements))
    totals = prefixes(join, each(lambda x: x[:-1, -1], within))
    later = jax.vmap(jax.vmap(join, (None, 0)))(totals, each(lambda x: x[1:], within))
    return each(merge, within, later)


@fast_path
def propagate(
    A: Float[Array, "*time n n"], x0: Float[Array, "n runs"], drive: Array, *, fast: bool
) -> Float[Array, "time n runs"]:
    """The states of `x[k+1] = A x[k] + drive[k]`."""
    return scan_steps(lambda x, A, drive: (mm(A, x) + drive, x), x0, (A, drive))[1]
