"""The matrix product as a primitive, so that its form can suit the batch and the platform.

`vmap` and `grad` make further products of it. Only when the program is compiled are the sizes and
the platform known that decide between a sum that XLA can fuse and a call to the library.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from kfjax._backend import platforms
from kfjax._backend.lowering import lower
from kfjax._backend.transforms import varying_like

Left = Float[Array, "*#batch i k"]
Right = Float[Array, "*#batch k j"]


def product(A: Left, B: Right) -> Float[Array, "*batch i j"]:
    """`A @ B` in full precision, for arrays of one rank."""
    if A.shape[-1] != B.shape[-2] or A.ndim != B.ndim:
        raise ValueError(f"Matrices of shapes {A.shape} and {B.shape} have no product.")
    if A.dtype != B.dtype:
        A, B = (x.astype(jnp.promote_types(A.dtype, B.dtype)) for x in (A, B))
    return _product_p.bind(*varying_like((A, B), (A, B)))


def _shape(A: Any, B: Any) -> Any:
    shape = (*jnp.broadcast_shapes(A.shape[:-2], B.shape[:-2]), A.shape[-2], B.shape[-1])
    return A.update(shape=shape, weak_type=False, sharding=A.sharding.update(spec=jax.P()))


def _add_batch(args: tuple[Left, Right], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    pairs = zip(args, axes, strict=True)
    return product(*(x[None] if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs)), 0


def _summed_to(like: Any, A: Left, B: Right) -> Array:
    """`A B`, summed over the axes of the batch along which `like` is shared."""
    shape, batch = like.aval.shape, jnp.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    axes = tuple(i for i, size in enumerate(batch) if size != shape[i])
    if not axes or shape[-2] * shape[-1] <= platforms.FEW_ENTRIES:
        return product(A, B).sum(axes, keepdims=True)

    def joined(X: Array) -> Array:  # those axes lengthen the sum, so that it is one product
        X = jnp.moveaxis(jnp.broadcast_to(X, batch + X.shape[-2:]), axes, range(-len(axes) - 2, -2))
        return X.reshape(*shape[:-2], -1, X.shape[-1])

    return product(joined(A.mT).mT, joined(B))


def _lower(ctx: Any, *args: Any, is_cpu: bool) -> Any:
    form = platforms.cpu_product if is_cpu else platforms.accelerator_product
    x64 = jax.enable_x64.value or ctx.avals_in[0].dtype == jnp.float64
    return lower(lambda A, B: [form(A, B)], x64, ctx, *args)


_product_p = Primitive("kfjax_product")
_product_p.def_impl(jax.jit(_product_p.bind))
_product_p.def_abstract_eval(_shape)
batching.primitive_batchers[_product_p] = _add_batch
ad.defbilinear(
    _product_p,
    lambda X, A, B: _summed_to(A, X, B.mT),
    lambda X, A, B: _summed_to(B, A.mT, X),
)
mlir.register_lowering(_product_p, lambda *args: _lower(*args, is_cpu=False))
mlir.register_lowering(_product_p, lambda *args: _lower(*args, is_cpu=True), "cpu")
