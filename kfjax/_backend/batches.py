"""What `vmap` makes of a pass: records that share a model and their gaps share their gains."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jaxtyping import Array, PyTree

from kfjax._backend.calls import shapes_of
from kfjax._backend.job import Job, Mask, is_floating
from kfjax._backend.platforms import Setting, once
from kfjax._backend.primitive import bind
from kfjax._backend.transforms import Result, for_all, is_still, standard_promotion, varying_like

# For a gradient a branch would keep a copy of its reshaped data. It reshapes so many bytes again.
_LARGE_BYTES = 2**22


def _is_no_view(primitive: Primitive, *_: object, **__: object) -> bool:
    return primitive.name not in ("reshape", "broadcast_in_dim", "transpose", "squeeze")


@standard_promotion
def for_records(
    function: Callable[..., Result],
    model: PyTree,
    gaps: PyTree,
    data: PyTree,
    *,
    shared: Callable[..., Result] | None = None,
    for_derivatives: Callable[..., Result] | None = None,
    as_member: Callable[[PyTree], PyTree] | None = None,
    stores_little: bool = False,
) -> Result:
    """`function(model, gaps, data)`, plain JAX code for one record.

    In a batch with one model and equal gaps, all work that ignores the data is done once: by `vmap`
    over the data alone, or by `shared(axes, model, gaps, data)`, whose axes are those for `vmap`.
    Whether the gaps are equal is asked at run time, if each member has its own. Real numbers may be
    among them, and count as unequal if they are differentiated: their tangents may differ.

    In any other batch a gradient takes each member again, unless the function `stores_little`.
    `for_derivatives` stands in for it under a derivative, and `as_member(model)` for each of a
    batch of models.
    """
    leaves, tree = jax.tree.flatten((model, gaps, data))
    first, last = itertools.accumulate(len(jax.tree.leaves(part)) for part in (model, gaps))
    inputs = shapes_of(leaves)

    # The job's arrays have no axes of length one, which invite XLA to copy them to other layouts.
    def given(leaves: Sequence[Array], mapped: Mask) -> tuple:
        parts = zip(leaves, mapped, inputs, strict=True)
        return jax.tree.unflatten(
            tree, [x.reshape(x.shape[:own] + like.shape) for x, own, like in parts]
        )

    def flat(function: Callable[..., Result], _: Setting, *leaves: Array) -> Sequence[Array]:
        return _squeezed(function(*given(leaves, (False,) * len(leaves))))

    def for_member(function: Callable[..., Result], model: PyTree, *rest: PyTree) -> Result:
        return function(as_member(model), *rest)  # type: ignore[misc]

    def has_own_numbers(mapped: Mask) -> bool:
        return any(map(is_floating, itertools.compress(inputs[first:last], mapped[first:last])))

    def together(mapped: Mask, *leaves: Array) -> Sequence[Array]:
        pairs = enumerate(zip(leaves, mapped, strict=True))
        common = [x[0] if is_own and i < last else x for i, (x, is_own) in pairs]
        axes = jax.tree.unflatten(tree, [0 if is_own else None for is_own in mapped])[2]
        run = functools.partial(shared, axes) if shared else jax.vmap(function, (None, None, axes))
        results = run(*given(common, (False,) * last + mapped[last:]))
        return varying_like(leaves, jax.vmap(_squeezed)(results))

    def apart(mapped: Mask, *leaves: Array, is_rare: bool = False) -> Sequence[Array]:
        member = job
        if as_member and (any(mapped[:first]) or has_own_numbers(mapped)):
            ways = (functools.partial(for_member, f) for f in (alone, for_derivatives or alone))
            usual, smooth = (functools.partial(flat, way) for way in ways)
            member = job.replace(function=usual, for_derivatives=smooth)
        if not stores_little:
            return bind(leaves, member.batched(len(leaves[mapped.index(True)]), mapped, is_rare))
        run = jax.vmap(
            functools.partial(member.function, Setting()), tuple(0 if m else None for m in mapped)
        )
        return varying_like(leaves, run(*leaves))

    def for_batch(mapped: Mask, leaves: Sequence[Array]) -> Sequence[Array]:
        own = list(itertools.compress(leaves[first:last], mapped[first:last]))
        if any(mapped[:first]) or not any(mapped[last:]) or not len(leaves[mapped.index(True)]):
            return apart(mapped, *leaves)
        if not own:
            return together(mapped, *leaves)
        # A CPU is several times slower to compare a whole batch than each member in turn.
        rows = (x.reshape(len(x), -1) for x in own)
        tests = [once((x == x[:1]).all(1)).all() for x in rows]
        tests += map(is_still, filter(is_floating, own))
        agree = for_all(functools.reduce(lax.bitwise_and, tests))
        usual: Callable = functools.partial(together, mapped)
        if max(x.size * x.dtype.itemsize for x in leaves) > _LARGE_BYTES:
            usual = jax.checkpoint(usual, prevent_cse=False, policy=_is_no_view)
        # Gaps seldom differ, but starts always do under a derivative that moves them.
        other = functools.partial(apart, mapped, is_rare=not has_own_numbers(mapped))
        return lax.cond(agree, usual, other, *leaves)

    alone, squeezed = jax.jit(function), _squeezed(leaves)  # so that it is traced once
    traced = alone.trace(*jax.tree.unflatten(tree, inputs))
    if traced.jaxpr.effects:
        return function(model, gaps, data)
    results, structure = jax.tree.flatten(traced.out_info)
    job = Job(
        functools.partial(flat, alone),
        shapes_of(squeezed),
        shapes_of(jax.eval_shape(_squeezed, shapes_of(results))),
        jax.enable_x64.value,
        for_derivatives=functools.partial(flat, for_derivatives or alone),
        for_batch=for_batch,
    )
    pairs = zip(bind(squeezed, job), results, strict=True)
    return jax.tree.unflatten(structure, [lax.reshape(x, like.shape) for x, like in pairs])


def _squeezed(tree: PyTree) -> list[Array]:
    return [lax.reshape(x, [n for n in jnp.shape(x) if n != 1]) for x in jax.tree.leaves(tree)]


def members_of(x: Array) -> np.ndarray | None:
    """The values that x takes under `vmap`, in a stack, if they are known while tracing."""
    axes: list[int | None] = []
    shape, values = x.shape, x
    while isinstance(values, jax.core.Tracer) and hasattr(values, "batch_dim"):
        axes.insert(0, values.batch_dim)
        values = values.val
    if values is x or isinstance(values, jax.core.Tracer) or not _is_readable(values):
        return None
    members = np.asarray(values)
    for done, axis in enumerate(axis for axis in axes if axis is not None):
        members = np.moveaxis(members, done + axis, done)
    return members.reshape(-1, *shape)


def _is_readable(array: Array | np.ndarray) -> bool:
    return getattr(array, "is_fully_addressable", True) and array.size > 0
