"""Lowering a primitive by tracing a function, in a precision of its own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.core import ShapedArray
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jaxtyping import Array


def lower(function: Callable[..., Sequence[Array]], x64: bool, ctx: Any, *args: Any) -> Any:
    """What a lowering rule returns, for `function` of the primitive's arguments."""
    # The function is traced on bare shapes, without what `shard_map` adds to a type.
    ctx = ctx.replace(avals_in=[ShapedArray(x.shape, x.dtype) for x in ctx.avals_in])
    if ctx.dim_var_values and x64 != jax.enable_x64.value:
        # An export for several platforms hands each function their index, as a default integer.
        integer = mlir.ir.RankedTensorType.get([], mlir.ir.IntegerType.get_signless(32 << x64))
        index = [stablehlo.convert(integer, value) for value in ctx.dim_var_values]
        module = ctx.module_context.replace(lowering_cache={}, cached_primitive_lowerings={})
        ctx = ctx.replace(dim_var_values=index, module_context=module)
    with jax.enable_x64(x64), jax.numpy_rank_promotion("allow"):
        return mlir.lower_fun(function)(ctx, *args)
