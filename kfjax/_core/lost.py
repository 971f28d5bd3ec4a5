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

from kfjax._core.arrays import Tree, finite, where


def is_lost(belief: Any) -> Bool[Array, ""] | np.bool_:
    """Has its covariance failed? After a bad reading only its mean may have."""
    return np.False_ if belief is None else jnp.isnan(belief.cov).any()


def overwritten(condition: Bool[Array, ""] | np.bool_, tree: Tree, value: float) -> Tree:
    """The pytree with this value for each real number, if the condition holds."""
    return jax.tree.map(
        lambda leaf: where(condition, value, leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def harmless(belief: Any, x0: Array) -> Any:
    """A belief to work on in place of one that may have failed. f and h may have no value at 0."""
    return overwritten(is_lost(belief), belief, 0)._with(mean=finite(belief.mean, x0))
