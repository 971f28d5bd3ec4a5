"""Rounding a record's length up to one of a few sizes, so that a new length compiles nothing.

An eager call pads its arguments, hands the true length to the loop as a bound, and trims the
results. A traced call is compiled for its own length, as part of the caller's program.
A call whose results cannot fit in memory is refused, as JAX may hang on reading them.
"""

import contextlib
import dataclasses
import os
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._core.arrays import Tree, is_concrete
from kfjax._core.placement import holder, is_spread

# Short records are all padded to this many steps,
_FIRST_SIZE = 1024
# or to fewer if their results would then hold more numbers than this.
_FEW = 2**18

# Sizes double until results hold this many numbers, and from there take eight steps to double.
_MANY = 2**22

_probe = jax.jit(lambda x: x + x)


_TRIFLE = 2**26  # bytes, below which nothing is checked


def is_eager(*arguments: PyTree) -> bool:
    """Will a function of these give values that can be read? Inside `jit` it never does."""
    return is_concrete(arguments) and is_concrete(_probe(np.int32(0)))


class Padding(NamedTuple):
    """A record of so many `steps`, in arrays of `size` rows. A size of None changes nothing."""

    steps: int
    size: int | None = None

    @property
    def length(self) -> Any:
        """The bound for a loop."""
        return None if self.size is None else np.int32(self.steps)

    def rows(self, array: Any, fill: float | None = None) -> Any:
        """An array with rows of `fill` added, or else with its last row repeated."""
        if array is None or self.size in (None, self.steps):
            return array
        rows = np.asarray(array)  # on the host, as a device would compile for each length
        padded = np.empty((self.size, *rows.shape[1:]), rows.dtype)
        padded[: self.steps], padded[self.steps :] = rows, rows[-1] if fill is None else fill
        return jax.device_put(padded, array.device) if getattr(array, "committed", 0) else padded

    def model(self, model: Any) -> Any:
        """A model with the last entry of each time-varying field repeated."""
        varying = model._varying()
        return model._with(**{k: self.rows(v) for k, v in varying.items()}) if varying else model

    def trim(self, arrays: list[Array], axis: int = 0) -> list[Array]:
        """These arrays without the added rows. That compiles nothing, and a CPU copies nothing."""
        if self.size is None or self.size == self.steps or not arrays:
            return arrays
        kept = (slice(None),) * axis + (slice(self.steps - self.size),)
        return jax.device_put([np.asarray(a)[kept] for a in arrays], holder(arrays), may_alias=True)

    def result(self, result: Tree, timeless: Collection[str] = ()) -> Tree:
        """A result with each array trimmed, but for scalars and the `timeless` fields."""
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}  # type: ignore[arg-type]
        names = [k for k, v in fields.items() if getattr(v, "ndim", 0) and k not in timeless]
        trimmed = dict(zip(names, self.trim([fields[name] for name in names]), strict=True))
        return type(result)(**fields | trimmed)


def padding_for(steps: int, width: int, dtype: np.dtype, *arguments: PyTree) -> Padding:
    """The padding for a call that stores `width` numbers a step. It raises if they cannot fit."""
    leaves = jax.tree.leaves(arguments)
    if not is_eager(leaves) or any(map(is_spread, leaves)):
        return Padding(steps)
    size = 1 << (max(steps, min(_FIRST_SIZE, _FEW // width // 2), 2) - 1).bit_length()
    if size * width > _MANY:
        size = steps + -steps % max(size // 16, 1)
    _require_memory(size * width * np.dtype(dtype).itemsize, steps, holder(leaves))
    return Padding(steps, size)


class TooLargeError(MemoryError, ValueError):
    """The results of a call would not fit in memory."""


def _require_memory(size: int, steps: int, device: Any) -> None:
    """Raise unless `size` bytes can be had on this device, or else on the default one."""
    if size > _TRIFLE and not _fits(size, device or _probe(np.int32(0)).device):
        raise TooLargeError(
            f"The results for {steps:,} steps need about {size / 2**30:,.1f} GiB, which is more "
            "memory than there is. Call the function inside jax.jit and return only the fields "
            "that you need, such as .mean. A filter can also take its record in pieces, with "
            "start=previous.next, and log_likelihood stores no covariances."
        )


def _fits(size: int, device: Any) -> bool:
    if device.platform != "cpu":
        return size <= (device.memory_stats() or {}).get("bytes_limit", size)
    limits = [size]
    with contextlib.suppress(AttributeError):  # Windows has no sysconf, but refuses below
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    try:
        np.empty(size, np.uint8)  # never touched, so it only tests the limit on address space
    except MemoryError:
        return False
    return size <= min(limits)
