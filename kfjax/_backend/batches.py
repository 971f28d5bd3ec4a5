"""What `vmap` makes of a pass: records that share a model and their gaps share their gains."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from kfjax._backend.calls import shapes_of
from kfjax._backend.job import Job, Mask
from kfjax._backend.platforms import Setting
from kfjax._backend.primitive import bind
from kfjax._backend.transforms import Result, for_all, standard_promotion, varying_like


@standard_promotion
def for_records(
    function: Callable[..., Result],
    model: PyTree,
    gaps: PyTree,
    data: PyTree,
    *,
    shared: Callable[..., Result] | None = None,
    for_derivatives: Callable[..., Result] | None = None,
) -> Result:
    """`function(model, gaps, data)`, plain JAX code for one record.

    In a batch with one model and equal gaps, all work that ignores the data is done once: by `vmap`
    over the data alone, or by `shared(axes, model, gaps, data)`, whose axes are those for `vmap`.
    Whether the gaps are equal is asked at run time, if each member has its own.

    `for_derivatives` is a function with the same values, to differentiate in place of the first.
    """
    leaves, tree = jax.tree.flatten((model, gaps, data))
    first, last = itertools.accumulate(len(jax.tree.leaves(part)) for part in (model, gaps))
    inputs = shapes_of(leaves)

    def flat(function: Callable[..., Result], _: Setting, *leaves: Array) -> Sequence[Array]:
        return jax.tree.leaves(function(*tree.unflatten(leaves)))

    def together(mapped: Mask, *leaves: Array) -> Sequence[Array]:
        pairs = enumerate(zip(leaves, mapped, strict=True))
        args = tree.unflatten([x[0] if is_own and i < last else x for i, (x, is_own) in pairs])
        axes = tree.unflatten([0 if is_own else None for is_own in mapped])[2]
        run = functools.partial(shared, axes) if shared else jax.vmap(function, (None, None, axes))
        return varying_like(leaves, jax.tree.leaves(run(*args)))

    def for_batch(mapped: Mask, leaves: Sequence[Array]) -> Sequence[Array] | None:
        size = len(leaves[mapped.index(True)])
        if any(mapped[:first]) or not any(mapped[last:]) or not size:
            return None
        own = list(itertools.compress(leaves[first:last], mapped[first:last]))
        if not own or size == 1:
            return together(mapped, *leaves)
        agree = for_all(jnp.stack([jnp.all(x == x[:1]) for x in own]).all())
        apart = job.batched(size, mapped)
        return lax.cond(
            agree, functools.partial(together, mapped), lambda *args: bind(args, apart), *leaves
        )

    traced = jax.make_jaxpr(lambda *leaves: function(*tree.unflatten(leaves)), return_shape=True)
    jaxpr, results = traced(*inputs)
    if jaxpr.effects:
        return function(model, gaps, data)
    job = Job(
        lambda _, *leaves: jaxpr_as_fun(jaxpr)(*leaves),
        inputs,
        shapes_of(results),
        jax.enable_x64.value,
        for_derivatives=functools.partial(flat, for_derivatives or function),
        for_batch=for_batch,
    )
    return jax.tree.unflatten(jax.tree.structure(results), bind(leaves, job))


def members_of(x: Array) -> np.ndarray | None:
    """The values that x takes under `vmap`, in a stack, if they are known while tracing."""
    shape, values, axes = x.shape, x, []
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
