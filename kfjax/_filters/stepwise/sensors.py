"""Keeping apart a gate's histories of sensors that reach one belief through different models.

Each channel gets a name from what stays the same when a sensor varies in time: the states that it
reads or the code of its h, its place in its model, and whether it is the first to be read at its
step. The belief lists the channels, those of the latest update first.
"""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._engine.forms.history import CHANNELS, Memory, recalled, remembered
from kfjax._filters.call import AnyModel
from kfjax._models.model import Model

Names = Float[Array, "output 1"]

_NAMES = 2**23  # so many are exact in float32


def label_of(model: object, follows: bool) -> np.int32:
    """The part of a name that is known before tracing. A `follows` update is not a step's first."""
    source = getattr(getattr(getattr(model, "h", None), "source", None), "rest", None)
    code = getattr(source, "__code__", None)
    kind = type(source).__name__ if code is None else (code.co_code, code.co_firstlineno)
    return np.int32(zlib.crc32(repr((kind, follows)).encode()) % _NAMES)


def names_of(model: AnyModel, label: Array) -> Names:
    """Those of the model's channels."""
    (n, m, _), rng = model._sizes(), np.random.default_rng(0)
    of_states, of_places = (rng.integers(_NAMES, size=size, dtype=np.int32) for size in (n, m))
    reads = jnp.where(model.C != 0, of_states, 0).sum(1) if isinstance(model, Model) else 0
    return (1 + (label + reads + of_places + m) % _NAMES).astype(model.x0.dtype)[:CHANNELS, None]


def brought_forward(memory: Memory, names: Names) -> Memory:
    """The memory with these channels first. A new one takes what `filter` has left, if anything."""
    old = recalled(memory)
    is_unnamed = old.name.T == 0
    is_left = is_unnamed & (jnp.cumsum(is_unnamed) == 1 + np.arange(len(names))[:, None])
    is_named = names == old.name.T
    is_own = jnp.where(is_named.any(1, keepdims=True), is_named, is_left)
    rest = jnp.argsort(is_own.any(0))[: CHANNELS - len(names)]
    new = jax.tree.map(lambda x: jnp.vstack([(is_own * x.T).sum(1, keepdims=True), x[rest]]), old)
    return remembered(new._replace(name=jnp.vstack([names, old.name[rest]])))


def merged(before: Memory, after: Memory, outputs: int) -> Memory:
    """The first channels as an update has left them, and the others, which those may outvote."""
    old, new = recalled(before), recalled(after)
    old, is_own = old.cleared(old.is_outvoted(new)), np.arange(CHANNELS)[:, None] < outputs
    return remembered(jax.tree.map(lambda *pair: jnp.where(is_own, *pair), new, old))
