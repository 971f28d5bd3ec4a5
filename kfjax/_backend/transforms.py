"""Small rules for derivatives and for `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Bool, PyTree

State = TypeVar("State")
Result = TypeVar("Result")


def standard_promotion(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, traced under JAX's default rules for ranks and dtypes, whatever is set."""

    @functools.wraps(function)
    def wrapped(*args: object, **keywords: object) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **keywords)

    return wrapped


def full_precision(function: Callable[..., Result]) -> Callable[..., Result]:
    """For code that NumPy and JAX share, whose `@` a GPU would otherwise round to three digits."""

    @functools.wraps(function)
    def wrapped(*args: object, **keywords: object) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **keywords)

    return wrapped


def jit(function: Callable[..., Result], **options: Any) -> Any:
    """`jax.jit`, as all of kfjax calls it.

    NaN marks a gap and infinity a diffuse state, so JAX's options that trap them are off inside.
    """
    compiled = jax.jit(standard_promotion(function), **options)

    @functools.wraps(function)
    def call(*args: object, **keywords: object) -> Result:
        if not (jax.debug_nans.value or jax.debug_infs.value):
            return compiled(*args, **keywords)
        with jax.debug_nans(False), jax.debug_infs(False):
            return compiled(*args, **keywords)

    vars(call).update(trace=compiled.trace, lower=compiled.lower)
    return call


def unoptimised_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` that compiles in half the time, to slower code. It cannot be called under a trace."""
    return jit(function, compiler_options={"xla_backend_optimization_level": 0})


def pruned(closed: Any) -> Any:
    """A traced function without the work that no output needs."""
    bare = closed.jaxpr if type(closed).__name__ == "ClosedJaxpr" else closed  # as in JAX 0.10
    kept, _ = dce_jaxpr(bare, [True] * len(bare.outvars), instantiate=True)
    return kept if bare is closed else type(closed)(kept, closed.consts)


@standard_promotion
def jvp_of(
    function: Callable[..., Result], primals: tuple, tangents: tuple
) -> tuple[Result, Result]:
    """`jax.jvp` for a `custom_jvp` rule with symbolic zeros, which holds those inputs still."""
    leaves, tree = jax.tree.flatten(primals)
    dots = jax.tree.leaves(tangents)
    moving = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

    def of_moving(*values: Array) -> Result:
        moved = dict(zip(moving, values, strict=True))
        return function(*jax.tree.unflatten(tree, [moved.get(i, x) for i, x in enumerate(leaves)]))

    values, moved = jax.jvp(of_moving, [leaves[i] for i in moving], [dots[i] for i in moving])
    return values, jax.tree.map(
        lambda x, dot: no_tangent(x) if dot.dtype == jax.float0 else dot, values, moved
    )


def no_tangent(x: Array) -> Any:
    """A symbolic zero for x. Unlike an array of zeros, it has x's type under `shard_map` too."""
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


@jax.custom_jvp
def moving(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    # Under `vmap` the value must be batched wherever its tangent is, which `zeros_like` is not.
    return lax.select(jnp.zeros(x.shape, bool), x, jnp.zeros_like(x))


moving.defjvp(lambda args, dots: (moving(*args), dots[0]))


@jax.custom_jvp
def is_still(x: Array) -> Bool[Array, ""]:
    """True, unless a derivative of any order moves x."""
    return jnp.array(True)


@functools.partial(is_still.defjvp, symbolic_zeros=True)
def _(args: tuple[Array], dots: tuple) -> tuple:
    answer = is_still(*args) if isinstance(dots[0], SymbolicZero) else jnp.array(False)
    return answer, no_tangent(answer)


def for_all(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for a whole `vmap` batch, so that a `cond` on it runs only one branch."""
    return unvmap_all(condition)


def when(wanted: Bool[Array, ""], change: Callable[[State], State], state: State) -> State:
    """`change(state)` if wanted. Under `vmap` the work is skipped if no member wants it."""

    def for_each_member(state: State) -> State:
        return lax.cond(wanted, change, lambda state: state, state)

    return lax.cond(for_all(~wanted), lambda state: state, for_each_member, state)


def varying_like(others: PyTree, tree: PyTree) -> PyTree:
    """A pytree that inside `shard_map` differs between devices wherever `others` do."""

    def axes_of(x: Array | jax.ShapeDtypeStruct) -> set[str]:
        kind = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)).manual_axis_type
        return set(kind.varying) if kind else set()

    def widened(x: Array) -> Array:
        lacking = tuple(axes - axes_of(x))
        return lax.pcast(x, lacking, to="varying") if lacking else x

    axes = set().union(*map(axes_of, jax.tree.leaves(others)))
    return jax.tree.map(widened, tree)
