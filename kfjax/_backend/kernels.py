"""Compiling a whole loop as one CPU kernel, and what may go inside one.

A small filter's step is a few dozen tiny operations, and XLA takes longer to dispatch each than to
run it. From JAX 0.12 on it makes one kernel of such a loop by itself. Before that it must be asked.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from kfjax._backend.platforms import LIBRARY_SUM, fused_depth

# XLA lowers these to library calls, which cannot be made from inside a kernel,
_LIBRARY_CALLS: tuple[str, ...] = ("cholesky", "triangular", "lu", "qr", "geqrf", "sort", "cum")
_LIBRARY_CALLS += ("eig", "svd", "schur", "tridiagonal", "householder", "hessenberg", "fft", "ffi")
_LIBRARY_CALLS += ("conv_general", "top_k", "pure_callback", "custom_linear", "scatter")
_LIBRARY_PRODUCT = 256  # and it may so lower a matrix product of this many terms.


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """All equations of a traced function, with those inside others."""
    for equation in jaxpr.eqns:
        yield equation
        job = equation.params.get("job")
        bodies = list(jaxprs_in_params(equation.params)) if job is None else [job.jaxpr]
        if platforms := equation.params.get("branches_platforms"):  # only a CPU's branch counts
            bodies = [bodies[next(i for i, x in enumerate(platforms) if x is None or "cpu" in x)]]
        for body in bodies:
            yield from equations(body)


def stored_bytes(jaxpr: Any) -> int:
    """The size of what a traced function's loops put out."""
    loops: Any = (x for x in equations(jaxpr) if x.primitive.name == "scan")
    return sum(x.aval.size * x.aval.dtype.itemsize for loop in loops for x in loop.outvars)


def _calls_a_library(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        terms = equation.invars[0].aval
        return terms.size >= LIBRARY_SUM and jnp.issubdtype(terms.dtype, jnp.floating)
    if name == "kfjax_product":
        return not fused_depth(*(x.aval.shape for x in equation.invars))
    if name == "dot_general":
        shape, summed = equation.invars[0].aval.shape, equation.params["dimension_numbers"][0][0]
        terms = equation.outvars[0].aval.size * math.prod(shape[i] for i in summed)
        return terms >= _LIBRARY_PRODUCT
    return name.startswith(_LIBRARY_CALLS)


def should_be_a_kernel(jaxpr: Any) -> bool:
    """Has a traced function a loop, and no library call, on a JAX that has to be asked?"""
    if jax.__version_info__ >= (0, 12):
        return False
    found = list(equations(jaxpr))
    has_loop = any(equation.primitive.name in ("scan", "while") for equation in found)
    return has_loop and not any(map(_calls_a_library, found))


def as_one_kernel(function: Callable[..., Sequence[Array]], *args: Array) -> Sequence[Array]:
    """Have XLA compile a whole call at once, rather than dispatch each operation in it."""

    def marked(*args: Array) -> tuple[Array, Sequence[Array]]:
        # XLA aborts on a kernel with an unused argument, so the first result reads them all.
        firsts = [lax.slice(x, (0,) * x.ndim, (1,) * x.ndim).reshape(()) for x in args if x.size]
        return functools.reduce(lax.bitwise_xor, [x.astype(bool) for x in firsts]), function(*args)

    # The barrier hides which arguments are constants. The attribute lands on the call.
    first, outputs = jax.jit(marked)(*lax.optimization_barrier(args))
    set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return outputs
