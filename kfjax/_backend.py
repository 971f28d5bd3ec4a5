"""Everything that knows about XLA, platforms and batching.

A *tuned* function has two bodies that give the same numbers. The plain one is made of `scan`
and array operations: it runs on accelerators and supplies every derivative. The tuned one may
branch and loop as it likes: it runs on the CPU, as one compiled kernel where possible.

The pair travels through JAX as one primitive. That defers the choice of body to lowering, lets
`vmap` pick its own schedule, and lets outputs that nobody reads be dropped from inside the
kernel, which `custom_vmap` would prevent.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array, Bool, PyTree

Flat = Callable[..., Sequence[Array]]

# What an argument of a pass is to `vmap`. Covariances depend on the first two alone.
_MODEL, _GAPS, _DATA = range(3)

# Records that share a covariance pass are stepped this many at a time, to stay in cache.
_LANES = 32

# Batches holding fewer input numbers than this are not worth compiling once per core.
_SPLIT_SIZE = 400_000
_MAX_CORES = 4

# XLA lowers these to library calls, which cannot be made from inside a kernel.
_LIBRARY_CALLS = ("dot", "cholesky", "triangular", "lu", "qr", "geqrf", "sort", "cum")
LIBRARY_SUM = 4096  # and so it does a reduction of this many terms


def tuned(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function(*arrays, tuned=True, **static)` on the CPU, and `tuned=False` elsewhere.

    Positional arguments are pytrees of arrays, and keyword arguments are static. Derivatives
    come from the plain body. Under `vmap` the CPU takes one batch member after another.
    """
    return _dispatch(function, lambda position: _MODEL)


def tuned_pass(function: Callable[..., Any]) -> Callable[..., Any]:
    """`tuned`, for a function of `(model, gaps, data)` whose control flow ignores `data`.

    Under `vmap`, records that share the model and the gaps share all work that ignores `data`.
    """
    return _dispatch(function, lambda position: position)


def kernel(function: Callable[..., Any], *args: PyTree) -> Any:
    """Call `function(*args)` as one CPU kernel, from a tuned body too large to be one itself."""
    return _bind(function, function, args, lambda position: _MODEL)


def jvp_of(function: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` for a `custom_jvp` rule with symbolic zeros, which holds those inputs still."""
    leaves, tree = jax.tree.flatten(primals)
    dots = jax.tree.leaves(tangents)
    moving = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

    def of_moving(*values: Array) -> Any:
        moved = dict(zip(moving, values, strict=True))
        return function(*jax.tree.unflatten(tree, [moved.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [dots[i] for i in moving])


def with_derivatives_of(
    twin: Callable[..., Any], function: Callable[..., Any]
) -> Callable[..., Any]:
    """`function`, with the derivatives of a `twin` that has the same values."""
    both = jax.custom_jvp(lambda *args: function(*args))
    both.defjvp(lambda args, dots: (both(*args), jvp_of(twin, args, dots)[1]), symbolic_zeros=True)
    return both


def moving(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return with_derivatives_of(lambda x: x, jnp.zeros_like)(x)


@jax.custom_batching.custom_vmap
def for_all(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for a whole `vmap` batch, so that a `cond` on it runs only one branch."""
    return condition


@for_all.def_vmap
def _for_all_of_batch(size: int, mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return for_all(jnp.all(condition)), False


def _dispatch(function: Callable[..., Any], role: Callable[[int], int]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: PyTree, **static: Any) -> Any:
        plain = functools.partial(function, tuned=False, **static)
        fast = functools.partial(function, tuned=True, **static)
        both = jax.custom_jvp(lambda *args: _bind(fast, plain, args, role))
        both.defjvp(functools.partial(jvp_of, plain), symbolic_zeros=True)
        return both(*args)

    return call


class _Batch(NamedTuple):
    """One level of `vmap`: its size, and which inputs carry its axis (in front)."""

    size: int
    mapped: tuple[bool, ...]

    def vmap(self, function: Flat) -> Flat:
        return jax.vmap(function, tuple(0 if mapped else None for mapped in self.mapped))


class _Job(NamedTuple):
    """Both bodies for one batch member, on flat arguments, and the batches around them."""

    fast: core.ClosedJaxpr
    plain: Flat
    roles: tuple[int, ...]
    batches: tuple[_Batch, ...] = ()  # innermost first

    def __repr__(self) -> str:
        return f"<{len(self.fast.eqns)} operations, {len(self.batches)} batch axes>"


_tuned_p = core.Primitive("kfjax_tuned")
_tuned_p.multiple_results = True


def _bind(
    fast: Callable[..., Any], plain: Callable[..., Any], args: tuple, role: Callable[[int], int]
) -> Any:
    leaves, tree = jax.tree.flatten(args)
    blank = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), args)
    jaxpr, shapes = jax.make_jaxpr(fast, return_shape=True)(*blank)
    roles = tuple(role(i) for i, arg in enumerate(args) for _ in jax.tree.leaves(arg))
    job = _Job(jaxpr, lambda *flat: jax.tree.leaves(plain(*jax.tree.unflatten(tree, flat))), roles)
    outputs = _tuned_p.bind(*leaves, job=job)
    # Inside `shard_map`, outputs differ between devices wherever an input does.
    if axes := tuple({axis for x in leaves for axis in jax.typeof(x).manual_axis_type.varying}):
        outputs = lax.pcast(outputs, axes, to="varying")
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@_tuned_p.def_impl
def _run(*args: Array, job: _Job) -> Sequence[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_tuned_p.bind, job=job))(*args)


@_tuned_p.def_abstract_eval
def _shapes(*_: Any, job: _Job) -> list[Any]:
    sizes = tuple(batch.size for batch in reversed(job.batches))
    return [jax.core.ShapedArray(sizes + out.shape, out.dtype) for out in job.fast.out_avals]


def _add_batch(args: Sequence[Array], axes: Sequence[int | None], *, job: _Job) -> tuple:
    args = [x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(args, axes, strict=True)]
    mapped = tuple(axis is not None for axis in axes)
    batch = _Batch(args[mapped.index(True)].shape[0], mapped)
    outputs = _tuned_p.bind(*args, job=job._replace(batches=(*job.batches, batch)))
    return outputs, [0] * len(outputs)


def _drop_unread(read: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = next(arg for arg in rest if isinstance(arg, core.JaxprEqn))  # its place varies
    if not any(read):
        return [False] * len(equation.invars), None
    job = equation.params["job"]

    def keep(outputs: Sequence[Any]) -> list[Any]:
        return [out for out, wanted in zip(outputs, read, strict=True) if wanted]

    if not all(read):
        pruned = _prune(job.fast, read)
        lean = job._replace(fast=pruned, plain=lambda *args: keep(job.plain(*args)))
        equation = equation.replace(outvars=keep(equation.outvars), params={"job": lean})
    return [True] * len(equation.invars), equation


def _prune(closed: core.ClosedJaxpr, read: list[bool]) -> core.ClosedJaxpr:
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, read, instantiate=True)
    return core.ClosedJaxpr(jaxpr, closed.consts)


def _plain(*args: Array, job: _Job) -> Sequence[Array]:
    function = job.plain
    for batch in job.batches:
        function = batch.vmap(function)
    return function(*args)


def _fast(*args: Array, job: _Job) -> Sequence[Array]:
    if any(batch.size == 0 for batch in job.batches):
        return _plain(*args, job=job)
    jaxpr = _prune(job.fast, [True] * len(job.fast.out_avals))
    is_small, shapes = _fits_a_kernel(jaxpr.jaxpr, ("scatter",)), [x.shape for x in jaxpr.in_avals]

    def member(*flat: Array) -> Sequence[Array]:
        return core.jaxpr_as_fun(jaxpr)(*map(lax.reshape, flat, shapes))

    # Arrays travel flat, as an axis of length one invites XLA to copy them into another layout.
    args = tuple(
        x.reshape(*x.shape[: x.ndim - len(shape)], math.prod(shape)) if 1 in shape else x
        for x, shape in zip(args, shapes, strict=True)
    )
    if not job.batches:
        return (_as_one_kernel(member) if is_small else member)(*args)

    *inner, outer = job.batches

    def over(span: range, alone: Flat = member) -> Flat:
        together = member
        for batch in inner:
            alone = together = _schedule(together, together, batch, range(batch.size), job.roles)
        return _schedule(alone, together, outer, span, job.roles)

    whole = range(outer.size)
    if not is_small:
        return over(whole)(*args)
    parts = [jax.make_jaxpr(over(span))(*args) for span in _shares(outer, args)]
    if not all(_fits_a_kernel(part.jaxpr) for part in parts):
        return over(whole, _as_one_kernel(member))(*args)
    # XLA runs independent kernels side by side.
    outputs = [_as_one_kernel(core.jaxpr_as_fun(part))(*args) for part in parts]
    return [jnp.concatenate(pieces) for pieces in zip(*outputs, strict=True)]


def _lower_for_cpu(ctx: Any, *args: Any, job: _Job) -> Any:
    # Where the compiler splits arrays over devices, it needs to see inside the loop.
    devices = ctx.module_context.axis_context
    if hasattr(devices, "manual_axes"):
        partitioned = set(devices.manual_axes) != set(devices.mesh.axis_names)
    else:
        partitioned = getattr(devices, "num_devices", 1) > 1
    return _lower(_plain if partitioned else _fast, ctx, *args, job=job)


def _lower(body: Flat, ctx: Any, *args: Any, job: _Job) -> Any:
    # The bodies were traced on bare shapes, without what `shard_map` adds to a type.
    bare = [jax.core.ShapedArray(x.shape, x.dtype) for x in ctx.avals_in]
    return mlir.lower_fun(body)(ctx.replace(avals_in=bare), *args, job=job)


batching.primitive_batchers[_tuned_p] = _add_batch
partial_eval.dce_rules[_tuned_p] = _drop_unread
mlir.register_lowering(_tuned_p, functools.partial(_lower, _plain))
mlir.register_lowering(_tuned_p, _lower_for_cpu, platform="cpu")


def _fits_a_kernel(jaxpr: core.Jaxpr, barred: tuple[str, ...] = ()) -> bool:
    """Is it free of library calls? Scatters are `barred` unless `vmap` made them from slices."""
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        if name.startswith(_LIBRARY_CALLS + barred):
            return False
        if name in ("reduce_sum", "reduce_max", "reduce_min"):
            terms = equation.invars[0].aval
            if terms.size >= LIBRARY_SUM and jnp.issubdtype(terms.dtype, jnp.floating):
                return False
        if equation.primitive is _tuned_p:
            if equation.params["job"].batches:
                return False
            inner.append(equation.params["job"].fast.jaxpr)
        if not all(_fits_a_kernel(each, barred) for each in inner):
            return False
    return True


def _as_one_kernel(function: Flat) -> Flat:
    """Have XLA compile a whole function at once, rather than dispatch each operation in it.

    The attribute is undocumented. An XLA that does not know it ignores it, and is only slower.
    """

    def marked(*args: Array) -> tuple[Array, Sequence[Array]]:
        # The attribute lands on the operation that made the mark. XLA aborts on a kernel with an
        # unused argument: so the mark reads them all, and a barrier hides which are constants.
        firsts = [lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()) for x in args if x.size]
        return functools.reduce(lax.bitwise_xor, [x != 0 for x in firsts]), function(*args)

    def call(*args: Array) -> Sequence[Array]:
        mark, outputs = jax.jit(marked)(*lax.optimization_barrier(args))
        set_xla_metadata(mark, xla_cpu_small_call="true", inlineable="false")
        return outputs

    return call


def _schedule(
    alone: Flat, together: Flat, batch: _Batch, span: range, roles: tuple[int, ...]
) -> Flat:
    """Map over part of a batch: in lockstep where covariances can be shared, else one by one."""
    mapped = batch.mapped
    varying = {role for role, is_mapped in zip(roles, mapped, strict=True) if is_mapped}
    is_gap = [is_mapped and role == _GAPS for role, is_mapped in zip(roles, mapped, strict=True)]

    def one_by_one(*args: Array) -> Sequence[Array]:
        return _map(alone, args, mapped, span, None)

    def in_lockstep(*args: Array) -> Sequence[Array]:
        first = [x[0] if gap else x for x, gap in zip(args, is_gap, strict=True)]
        data = [is_mapped and not gap for is_mapped, gap in zip(mapped, is_gap, strict=True)]
        return _map(together, first, data, span, _LANES)

    def by_gaps(*args: Array) -> Sequence[Array]:
        rows = [x.reshape(batch.size, -1) for x, gap in zip(args, is_gap, strict=True) if gap]
        same = [jnp.all(x[span.start : span.stop] == x[0]) for x in rows]
        return lax.cond(jnp.all(jnp.stack(same)), in_lockstep, one_by_one, *args)

    if _MODEL in varying or _DATA not in varying:
        return one_by_one
    return by_gaps if _GAPS in varying else in_lockstep


def _map(
    function: Flat, args: Sequence[Array], mapped: Sequence[bool], span: range, lanes: int | None
) -> Sequence[Array]:
    """Map `function` over the `mapped` arguments, one member or `lanes` members at a time."""
    size = len(span)
    blocks = size if lanes is None else -(-size // lanes)
    width = -(-size // blocks)
    if lanes is not None:
        function = _Batch(width, tuple(mapped)).vmap(function)

    def block(first: Array) -> Sequence[Array]:
        take = lax.dynamic_index_in_dim if lanes is None else lax.dynamic_slice_in_dim
        how: dict[str, Any] = {"keepdims": False} if lanes is None else {"slice_size": width}
        how["allow_negative_indices"] = False
        pairs = zip(args, mapped, strict=True)
        outputs = function(*(take(x, span.start + first, **how) if m else x for x, m in pairs))
        return [out[None] for out in outputs] if lanes is None else outputs

    closed = jax.make_jaxpr(block)(0)

    def store(i: Array, outputs: list[Array]) -> list[Array]:
        first = jnp.minimum(i * width, size - width)  # the last block may overlap the one before
        pairs = zip(outputs, core.jaxpr_as_fun(closed)(first), strict=True)
        put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
        return [put(out, new, first, 0) for out, new in pairs]

    blank = [jnp.zeros((size, *out.shape[1:]), out.dtype) for out in closed.out_avals]
    return lax.fori_loop(0, blocks, store, blank)


def _shares(batch: _Batch, args: Sequence[Array]) -> list[range]:
    """Cut a large batch into one part for each core."""
    pairs = zip(args, batch.mapped, strict=True)
    work = sum(x.size if mapped else batch.size * x.size for x, mapped in pairs)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = min(allowed or 1, _MAX_CORES, batch.size) if work >= _SPLIT_SIZE else 1
    return [range(batch.size * i // cores, batch.size * (i + 1) // cores) for i in range(cores)]
