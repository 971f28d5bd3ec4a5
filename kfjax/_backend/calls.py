"""Calling a function of pytrees as a job.

Such a function takes the keyword `fast`. With True it runs on a CPU, and may branch to skip work.
With False it runs on accelerators and under derivatives. The numbers must be the same. It must get
every traced value as an argument, and none by closure.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from kfjax._backend.job import Job, Mask, Shapes, Twin
from kfjax._backend.platforms import Setting
from kfjax._backend.primitive import bind
from kfjax._backend.transforms import Result, standard_promotion


class Noted(NamedTuple):
    """What a function with a twin returns."""

    values: PyTree
    notes: PyTree  # for the twin, to which they are constants
    for_derivatives: PyTree = (
        None  # values to use in place of the first, if they are differentiated
    )


def shapes_of(tree: PyTree) -> Shapes:
    """The shape and the dtype of each leaf."""
    types = (x if hasattr(x, "dtype") else jax.typeof(x) for x in jax.tree.leaves(tree))
    canonical = jax.dtypes.canonicalize_dtype
    return tuple(
        jax.ShapeDtypeStruct(x.shape, canonical(x.dtype, allow_extended_dtype=True)) for x in types
    )


@standard_promotion
def compiled(
    function: Callable[..., PyTree],
    *args: PyTree,
    twin: Callable[..., PyTree] | None = None,
    widens: bool = False,
    shares: int = 0,
) -> PyTree:
    """`function(*args, fast=)`. A gradient stores nothing of it, and runs it again.

    - `twin(notes, *args)`: what to differentiate instead, with None for results that stay still.
      The function must then return a `Noted`.
    - `widens`: float32 is computed in float64, whatever JAX's options. The notes keep their digits.
    - `shares`: a batch that shares so many of the first arguments goes in lockstep, so that the
      work on those is done once. In any other, a CPU takes one member after another.

    A function with effects, such as `jax.debug.print`, is simply called.
    """
    leaves, tree = jax.tree.flatten(args)
    inputs, x64 = shapes_of(leaves), widens or jax.enable_x64.value

    def given(leaves: Sequence[Array]) -> tuple:
        return _recast(
            jax.tree.unflatten(tree, leaves), "float32", "float64" if widens else "float32"
        )

    def returned(values: PyTree) -> PyTree:
        return _recast(values, "float64", "float32" if widens else "float64")

    def whole(fast: bool, *leaves: Array) -> tuple[PyTree, PyTree, PyTree]:
        result = function(*given(leaves), fast=fast)
        values, notes, others = result if twin else Noted(result, None)
        values = returned(values)
        others = values if others is None else returned(others)
        return values, others, jax.tree.map(_as_bits, notes) if widens else notes

    with jax.enable_x64(x64):
        jaxpr, shapes = jax.make_jaxpr(functools.partial(whole, True), return_shape=True)(*inputs)
        (values, _, notes), outputs = shapes, shapes_of(shapes[0])
        note_shapes = shapes_of(notes)
        if jaxpr.effects:
            return whole(False, *leaves)[0]

    def part(chosen: slice, setting: Setting, *leaves: Array) -> Sequence[Array]:
        run = jaxpr_as_fun(jaxpr) if setting.fast else functools.partial(whole, False)
        return jax.tree.leaves(run(*leaves))[chosen]

    def flat_twin(_: Setting, *leaves: Array) -> Sequence[Array]:
        assert twin is not None
        known = jax.tree.unflatten(jax.tree.structure(notes), leaves[len(inputs) :])
        known = jax.tree.map(_from_bits, known) if widens else known
        found = returned(twin(known, *given(leaves[: len(inputs)])))
        return jax.tree.leaves(jax.tree.map(_or_zeros, found, values, is_leaf=lambda x: x is None))

    def in_lockstep(mapped: Mask) -> bool:
        return shares > 0 and not any(mapped[: len(jax.tree.leaves(args[:shares]))])

    first, rest = (
        functools.partial(part, s) for s in (slice(len(outputs)), slice(len(outputs), None))
    )
    job = Job(first, inputs, outputs, x64, twin and Twin(flat_twin, rest, note_shapes), in_lockstep)
    return jax.tree.unflatten(jax.tree.structure(values), bind(leaves, job))


def fast_path(function: Callable[..., Result]) -> Callable[..., Result]:
    """`compiled`, as a decorator. Positional arguments are pytrees, and keywords are static."""

    @functools.wraps(function)
    def call(*args: PyTree, **static: Any) -> Result:
        return compiled(functools.partial(function, **static), *args)

    return call


def kernel(function: Callable[..., Result], *args: PyTree, widens: bool = False) -> Result:
    """`compiled`, for a function that is the same everywhere."""
    return compiled(lambda *args, fast: function(*args), *args, widens=widens)


def if_read(function: Callable[..., Result], like: PyTree, *args: PyTree) -> Result:
    """`function(*args)`, held still, and traced only if its results, shaped `like`, are read."""
    leaves, tree = jax.tree.flatten(args)

    def flat(_: Setting, *leaves: Array) -> Sequence[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))

    job = Job(flat, shapes_of(leaves), shapes_of(like), jax.enable_x64.value, None, lambda _: True)
    return jax.tree.unflatten(jax.tree.structure(like), bind(lax.stop_gradient(leaves), job))


def with_tangents_from(twin: Callable[..., Result], values: Result, *args: PyTree) -> Result:
    """`values`, with the derivatives of `twin(*args)`, which is traced only if those are read."""
    (held, structure), (leaves, tree) = jax.tree.flatten(values), jax.tree.flatten(args)

    def same(_: Setting, *leaves: Array) -> Sequence[Array]:
        return leaves[: len(held)]

    def flat_twin(_: Setting, *leaves: Array) -> Sequence[Array]:
        return jax.tree.leaves(twin(*jax.tree.unflatten(tree, leaves[len(held) :])))

    shapes = shapes_of((held, leaves)), shapes_of(held)
    job = Job(same, *shapes, jax.enable_x64.value, Twin(flat_twin, same, ()), lambda _: True)
    return jax.tree.unflatten(structure, bind([*lax.stop_gradient(held), *leaves], job))


def _recast(tree: PyTree, old: str, new: str) -> PyTree:
    return jax.tree.map(lambda x: x.astype(new) if x.dtype == old != new else x, tree)


def _or_zeros(found: Array | None, shapes: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, shapes) if found is None else found


def _as_bits(x: Array) -> Array:
    """float64 in a form that can pass through a program in which float64 is off."""
    return lax.bitcast_convert_type(x, jnp.uint32) if x.dtype == jnp.float64 else x


def _from_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.float64) if x.dtype == jnp.uint32 else x
