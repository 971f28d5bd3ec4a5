"""A model and a record, reduced to what the recursions need."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._core.arrays import where
from kfjax._linalg.small import diagonal, mv

Observed = Bool[Array, "time output 1"]  # True where observed


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Usage:
    """What a pass knows of its call besides numbers. It is part of a pytree's structure."""

    dtype: np.dtype | None = None  # the caller's, which stays if a pass computes in float64
    is_repeated: bool = False  # for each of a batch of models


class System(NamedTuple):
    """All that the covariances depend on, but for the gaps."""

    A: Float[Array, "*time state state"]
    C: Float[Array, "*time output state"]
    W: Float[Array, "*time state state"]
    R: Float[Array, "*time output output"]
    N: Float[Array, "*time state output"] | None  # the model's G N
    P0: Float[Array, "state state"]
    noise_scale: Float[Array, " state"]
    unknown: Float[Array, "state diffuse"] | None = None  # picks the diffuse states
    fading: Float[Array, ""] | None = None
    prepared: PyTree = None  # what a step works out before the loop, such as factors of W and R
    start_factor: Float[Array, "state state"] | None = None  # of P0 if one was kept, or else zero
    length: Int[Array, ""] | None = None  # of a record that has been padded
    usage: Usage = Usage()

    @property
    def result_dtype(self) -> np.dtype:
        """The dtype that results must fit, however they are computed."""
        return self.P0.dtype if self.usage.dtype is None else self.usage.dtype

    @property
    def is_float32(self) -> bool:
        return self.result_dtype == np.float32

    @property
    def is_widened(self) -> bool:
        """Is this a float32 problem that is being computed in float64?"""
        return self.result_dtype != self.P0.dtype

    @property
    def faded(self) -> Float[Array, "*time state state"]:
        """The transition that covariances see."""
        return self.A if self.fading is None else self.fading * self.A


class Record(NamedTuple):
    """All that only the means depend on. Records that share the rest share their gains."""

    x0: Float[Array, "state 1"]
    y: Float[Array, "time output 1"]  # less the known inputs, NaN where missing
    drive: Float[Array, "*time state 1"] | None  # B u + x_offset


class Problem(NamedTuple):
    """What a pass takes. Invalid values have made `system.P0` or `record.x0` NaN."""

    system: System
    observed: Observed
    record: Record

    @property
    def steps(self) -> Int[Array, ""] | int:
        """The record's length, without its padding."""
        return len(self.observed) if self.system.length is None else self.system.length


def noise_scale_of(
    A: Float[Array, "*time n n"], W: Float[Array, "*time n n"]
) -> Float[Array, " n"]:
    """The variance that a step's noise adds to each state, directly or else through others.

    It is the yardstick for round-off in a variance that an exact sensor has brought to zero.
    """
    A, noise_scale = lax.stop_gradient((A * A, diagonal(W)))
    if A.ndim == 3:
        A = A.max(0)
    if noise_scale.ndim == 2:
        noise_scale = where(noise_scale > 0, noise_scale, noise_scale.max(0)).min(0)
    return lax.fori_loop(1, len(A), lambda _, r: where(r > 0, r, mv(A, r)), noise_scale)
