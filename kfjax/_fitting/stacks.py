"""Records as the likelihood takes them: stacked, on one device or spread over several."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._core.arrays import is_concrete, to_device
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._fitting.parameters.free import readable

# The ranks of y, u, the intervals between samples and the length, in one record.
_RANKS = (2, 2, 1, 0)

# From so many records on, finding their gains once repays the longer compilation.
_MANY = 16

# The readings that a gate refuses, in each group of records.
Refusals = tuple[Bool[Array, "*record time output"], ...]


class Readings(NamedTuple):
    """How many numbers were measured, and their range in each channel."""

    counts: Int[Value, " output"]
    spare: Int[Value, ""]  # beyond one for each diffuse state of each record
    least: Float[Value, " output"]
    greatest: Float[Value, " output"]

    @property
    def constant(self) -> Bool[Value, " output"]:
        return (self.least == self.greatest) & (self.counts > 1)


class Records(eqx.Module):
    """y, u, the sampling intervals, and the length if there is padding after it.

    Each has a leading axis of records, or is shared by all.
    """

    y: Float[Array, "*record time output"]
    u: Float[Array, "*record time input"] | None
    intervals: Float[Array, "..."] | None
    length: Int[Array, "*record"] | None
    refused: Bool[Array, "*record time output"] | None = None
    sharding: NamedSharding | None = eqx.field(static=True, default=None)
    shares_gaps: bool = eqx.field(static=True, default=False)  # known of many records
    observed: Bool[Array, "time output"] | None = None  # in one record of those

    @classmethod
    def of(
        cls, parts: tuple, length: Value, dtype: np.dtype, sharding: NamedSharding | None = None
    ) -> "Records":
        """y, u and the intervals, put on their devices."""

        def place(part: Value, rank: int) -> Value:
            if part is None or sharding is None or part.ndim <= rank:
                return None if part is None else to_device(part, dtype)
            return jax.device_put(part.astype(dtype), sharding)

        is_many = parts[0].ndim == 3 and len(parts[0]) >= _MANY and sharding is None
        shares = is_many and is_concrete(parts[0]) and not np.diff(np.isnan(parts[0]), axis=0).any()
        y, u, intervals = map(place, parts, _RANKS)
        return cls(y, u, intervals, jax.device_put(length), sharding=sharding, shares_gaps=shares)

    def _parts(self) -> tuple[tuple, tuple[int | None, ...]]:
        parts: tuple = self.y, self.u, self.intervals, self.length
        pairs = zip(parts, _RANKS, strict=True)
        return parts, tuple(0 if np.ndim(part) > rank else None for part, rank in pairs)

    def map(self, function: Callable[..., PyTree], shared: PyTree, total: bool = False) -> PyTree:
        """`function(shared, record)` of each record, or their sum."""
        if self.y.ndim == 2:
            return function(shared, self)
        parts, axes = self._parts()
        parts, axes = (shared, *parts, self.refused), (None, *axes, 0)
        observed = ~jnp.isnan(self.y[0]) if self.shares_gaps and self.refused is None else None

        def local(*parts: PyTree) -> PyTree:
            one = functools.partial(Records, observed=observed)
            results = jax.vmap(lambda shared, *own: function(shared, one(*own)), axes)(*parts)
            return jnp.sum(results) if total else results

        if self.sharding is None or not self.sharding.spec[0]:
            return local(*parts)
        # Left to the compiler's partitioning, each device would lose the fast loop.
        split, whole = self.sharding.spec, PartitionSpec()
        return jax.shard_map(
            (lambda *parts: jax.lax.psum(local(*parts), split[0])) if total else local,
            mesh=self.sharding.mesh,
            in_specs=tuple(whole if axis is None else split for axis in axes),
            out_specs=whole if total else split,
            check_vma=False,
        )(*parts)

    def each(self) -> Iterator["Records"]:
        """Each record without its padding, if this host holds them all."""
        if self.y.is_fully_addressable:
            parts, axes = jax.device_get(self._parts())
            for i in range(1 if axes[0] is None else len(self.y)):
                *own, end = (x if a is None else x[i] for x, a in zip(parts, axes, strict=True))
                y, u, intervals = (x[:end] if np.ndim(x) else x for x in own)
                yield Records(y, u, intervals, None)

    def readings(self, diffuse: int) -> Readings:
        """In NumPy, if this host can read the records."""
        y = readable(self.y) if is_concrete(self.y) and self.y.is_fully_addressable else self.y
        y, xp = y if y.ndim == 3 else y[None], np if isinstance(y, np.ndarray) else jnp
        least, greatest = (xp.where(y == y, sign * y, np.inf).min((0, 1)) for sign in (1, -1))
        spare = xp.maximum((y == y).sum((1, 2)) - diffuse, 0).sum()
        return Readings((y == y).sum((0, 1)), spare, least, -greatest)
