"""All that differs between a CPU and an accelerator. The equations are the same on both."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# On a CPU, XLA hands a sum of this many terms to a library, and the loop around it is no kernel.
LIBRARY_SUM = 4096

# So may a loop be that steps through two buffers of much over this many bytes.
_SMALL_BUFFER = 80_000

# Products of matrices up to this size are fused with their neighbours,
_FUSED = 24
# and up to this depth they are written out term by term, where that is better still.
_WRITTEN_OUT = 8

# A CPU is quicker than its library over a batch of results with at most so many entries,
_WRITTEN_ENTRIES = 256
# or so many, if a gradient then sums them over the batch.
FEW_ENTRIES = 32

# An accelerator takes a batch in blocks that store at most so much. A way that may not run at all
# still has its memory set aside, and gets less.
_BLOCK_BYTES, _RARE_BYTES = 2**33, 2**28


class Setting(NamedTuple):
    """What a function is traced for. That is known only once the whole program is compiled."""

    is_cpu: bool = True
    is_differentiated: bool = False
    is_batch: bool = False

    @property
    def fast(self) -> bool:
        """May a step branch to skip work? An accelerator would wait for the host at each branch."""
        return self.is_cpu and not self.is_differentiated

    @property
    def one_by_one(self) -> bool:
        """Do members that share nothing take turns, so as to stay in the cache, or go abreast?"""
        return self.is_cpu

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """While a function is traced for this setting."""
        earlier = _setting.set(self)
        try:
            yield
        finally:
            _setting.reset(earlier)


_setting = contextvars.ContextVar("setting", default=Setting())  # noqa: B039


def longest_loop(step_bytes: int, fast: bool) -> int | None:
    """How many steps of this size a CPU's kernel may take. An accelerator has no such limit."""
    return (_SMALL_BUFFER - 1) // step_bytes if fast or _setting.get().is_cpu else None


def steps_a_turn(is_short: bool = False) -> int:
    """How far to unroll a loop. At each turn an accelerator launches kernels to count and store.

    They are a third of all for one model, or for a step that `is_short`. Elsewhere a second step
    would add more to the compilation than it saves.
    """
    setting = _setting.get()
    return 2 if not setting.is_cpu and (is_short or not setting.is_batch) else 1


def abreast(member_bytes: int, is_rare: bool) -> int:
    """How many members an accelerator takes at once, if each stores so much."""
    most = (_RARE_BYTES if is_rare else _BLOCK_BYTES) // max(member_bytes, 1)
    return 1 << max(most.bit_length() - 1, 0)


def by_platform(loop: Callable[..., Array], call: Callable[..., Array], *args: Array) -> Array:
    """A short loop for a CPU's kernel, or a library's call where each turn would take launches."""
    return lax.platform_dependent(*args, cpu=loop, default=call)


def once(x: Array) -> Array:
    """x, computed once on a CPU. XLA would repeat cheap work in each operation that reads it."""
    return lax.platform_dependent(x, cpu=lax.optimization_barrier, default=lambda x: x)


def fused_depth(left: tuple[int, ...], right: tuple[int, ...]) -> int:
    """How many terms of a CPU's product of these shapes to fuse in one sum. Zero for none."""
    *batch, i, k = jnp.broadcast_shapes(left, (*right[:-2], 1, 1))
    depth = (LIBRARY_SUM - 1) // max(math.prod(batch) * i * right[-1], 1)
    is_small = max(i, k) <= _FUSED and right[-1] <= 32 and math.prod(batch) == 1
    return depth if k <= depth or is_small else 0


def cpu_product(A: Array, B: Array) -> Array:
    """A library call costs more than a small product, and keeps a loop from being one kernel."""
    if depth := fused_depth(A.shape, B.shape):
        parts = (slice(k, k + depth) for k in range(0, max(A.shape[-1], 1), depth))
        return functools.reduce(lax.add, (_as_sum(A[..., k], B[..., k, :]) for k in parts))
    (i, k), j = A.shape[-2:], B.shape[-1]
    if 0 < k <= _WRITTEN_OUT and A.ndim == 2 and i <= _WRITTEN_OUT:
        return _written_out(A, B)
    if 0 < k <= _WRITTEN_OUT and A.ndim > 2 and i * j <= _WRITTEN_ENTRIES:
        return lax.optimization_barrier(_written_out(A, B))  # or each reader would repeat it
    if i < j:  # to copy a shared A is then less work than to transpose each B
        A = jnp.broadcast_to(A, jnp.broadcast_shapes(A.shape, (*B.shape[:-2], 1, 1)))
    return _by_library(A, B)


def accelerator_product(A: Array, B: Array) -> Array:
    """A small model's time goes on launching kernels, and elementwise work takes fewest."""
    (i, k), j = A.shape[-2:], B.shape[-1]
    if max(i, k, j) > _FUSED and min(i, k, j) > _WRITTEN_OUT:
        return _by_library(A, B)
    return _written_out(A, B) if 0 < k <= _WRITTEN_OUT else _as_sum(A, B)


def _as_sum(A: Array, B: Array) -> Array:
    terms = lax.mul(lax.expand_dims(A, (A.ndim,)), lax.expand_dims(B, (B.ndim - 2,)))
    return lax.reduce_sum(terms, (A.ndim - 1,))


def _written_out(A: Array, B: Array) -> Array:
    columns, rows = (lax.split(X, [1] * A.shape[-1], X.ndim - i) for X, i in ((A, 1), (B, 2)))
    return functools.reduce(lax.add, map(lax.mul, columns, rows))


def _by_library(A: Array, B: Array) -> Array:
    return jnp.matmul(A, B, precision=lax.Precision.HIGHEST)
