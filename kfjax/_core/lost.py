"""Setting aside what a failed record has left, lest its NaN reach a gradient that others share.

Zero times NaN is NaN, so to mask a result is too late. The work is done on harmless values, and the
result is overwritten afterwards.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from kfjax._core.arrays import Tree, where


def is_lost(belief: Any) -> Bool[Array, ""] | np.bool_:
    """Does it come from a piece that has failed? P tells, and a batch may share that."""
    return np.False_ if belief is None else jnp.isnan(belief.cov).any()


def overwritten(condition: Bool[Array, ""] | np.bool_, tree: Tree, value: float) -> Tree:
    """The pytree with this value for each real number, if the condition holds."""
    return jax.tree.map(
        lambda leaf: where(condition, value, leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def finite(array: Array, otherwise: Array | float = 0) -> Array:
    """The array, with another value for each entry that is not finite."""
    return where(jnp.isfinite(array), array, otherwise)
