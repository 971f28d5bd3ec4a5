"""The primitive that carries a job through JAX.

It leaves the platform's choices until lowering, and lets outputs that nobody reads be dropped from
inside a loop. Its batches and its derivatives are the same primitive with another job.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from kfjax._backend.job import Job, is_floating
from kfjax._backend.kernels import as_one_kernel, should_be_a_kernel
from kfjax._backend.lowering import lower
from kfjax._backend.platforms import Setting
from kfjax._backend.transforms import standard_promotion, varying_like


def bind(args: Sequence[Array], job: Job) -> Sequence[Array]:
    """The job's outputs. Inside `shard_map`, all differ between devices if one input does."""
    return _job_p.bind(*varying_like(args, list(args)), job=job)


def _compile_and_run(*args: Array, job: Job) -> Sequence[Array]:
    # Either option would have JAX take the compiled call apart, and so come back here.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return jax.jit(functools.partial(_job_p.bind, job=job))(*args)


def _shapes(*inputs: Any, job: Job) -> list[ShapedArray]:
    kind = {}
    if inputs and (manual := inputs[0].manual_axis_type).varying:
        kind = {"manual_axis_type": manual, "sharding": inputs[0].sharding.update(spec=jax.P())}
    return [ShapedArray(out.shape, out.dtype, **kind) for out in job.outputs]


@standard_promotion
def _add_batch(_: object, args: Sequence[Array], axes: Sequence[int | None], *, job: Job) -> tuple:
    mapped = tuple(axis is not None for axis in axes)
    if not any(mapped):
        return bind(args, job), [None] * len(job.outputs)
    args = [x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(args, axes, strict=True)]
    if job.for_batch is None:
        outputs = bind(args, job.batched(len(args[mapped.index(True)]), mapped))
    else:
        with jax.enable_x64(job.x64):
            outputs = job.for_batch(mapped, args)
    return outputs, [0] * len(job.outputs)


@standard_promotion
def _differentiate(args: Sequence[Array], dots: Sequence[Array], *, job: Job) -> tuple:
    moving = tuple(i for i, dot in enumerate(dots) if not isinstance(dot, ad.Zero))
    tangents = [dots[i] for i in moving]
    if not moving:
        outputs, moved = bind(args, job), None
    elif job.for_derivatives is not None:
        outputs, moved = _in_place(job, args, moving, tangents)
    else:
        results, count = bind(args, job.noting()), len(job.outputs)
        outputs, notes = results[:count], jax.lax.stop_gradient(results[count:])
        moved = iter(bind([*args, *notes, *tangents], job.forward(moving)))
    return outputs, [
        next(moved) if moved and is_floating(x) else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in outputs
    ]


def _in_place(job: Job, args: Sequence[Array], moving: Sequence[int], tangents: list) -> tuple:
    def function(values: list[Array]) -> tuple[list[Array], Sequence[Array]]:
        assert job.for_derivatives is not None
        moved = dict(zip(moving, values, strict=True))
        given = [moved.get(i, x) for i, x in enumerate(args)]
        outputs = varying_like(args, job.for_derivatives(Setting(), *given))
        return [x for x in outputs if is_floating(x)], outputs

    with jax.enable_x64(job.x64):
        _, moved, outputs = jax.jvp(function, [[args[i] for i in moving]], [tangents], has_aux=True)
    return outputs, iter(moved)


def _transpose(cotangents: Sequence[Array], *args: Array, job: Job) -> list[Array | None]:
    read = [not isinstance(x, ad.Zero) for x in cotangents]
    linear = [i for i, x in enumerate(args) if ad.is_undefined_primal(x)]
    if not any(read):
        return [None] * len(args)
    known = [x for i, x in enumerate(args) if i not in linear]
    pulled = bind(
        [*known, *itertools.compress(cotangents, read)], job.keeping(read).backward(linear)
    )
    return [pulled[linear.index(i)] if i in linear else None for i in range(len(args))]


def _drop_unread(read: list[bool], *rest: object) -> tuple[list[bool], JaxprEqn | None]:
    equation = next(arg for arg in rest if isinstance(arg, JaxprEqn))  # JAX 0.12 passes more
    if not any(read):
        return [False] * len(equation.invars), None
    if not all(read):
        outvars = list(itertools.compress(equation.outvars, read))
        params = {"job": equation.params["job"].keeping(read)}
        equation = equation.replace(outvars=outvars, params=params)
    return [True] * len(equation.invars), equation


def _lower(ctx: Any, *args: Any, job: Job, is_cpu: bool) -> Any:
    # Where the compiler splits arrays over devices, it needs to see the whole batch at once.
    devices: Any = getattr(ctx.module_context, "axis_context", None)
    if hasattr(devices, "manual_axes"):
        is_cpu &= set(devices.manual_axes) == set(devices.mesh.axis_names)
    else:
        is_cpu &= getattr(devices, "num_devices", 1) == 1
    jaxpr = job.jaxpr if is_cpu else job.traced(Setting(is_cpu=False))
    function = jaxpr_as_fun(jaxpr)
    if is_cpu and should_be_a_kernel(jaxpr):
        function = functools.partial(as_one_kernel, function)
    return lower(function, job.x64, ctx, *args)


_job_p = Primitive("kfjax_job")
_job_p.multiple_results = True
_job_p.def_impl(_compile_and_run)
_job_p.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[_job_p] = _add_batch
ad.primitive_jvps[_job_p] = _differentiate
ad.primitive_transposes[_job_p] = _transpose
partial_eval.dce_rules[_job_p] = _drop_unread
mlir.register_lowering(_job_p, lambda *args, job: _lower(*args, job=job, is_cpu=False))
mlir.register_lowering(_job_p, lambda *args, job: _lower(*args, job=job, is_cpu=True), "cpu")
