"""States and outputs that wrap at ±π."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._core.display import count


def wrapped(
    values: Float[Array, "size *rest"], angles: tuple[int, ...], around: Array | float = 0
) -> Float[Array, "size *rest"]:
    """The values, with whole turns taken from the rows `angles` to bring them near `around`."""
    if not angles:
        return values
    is_angle = np.isin(np.arange(len(values)), np.array(angles) % len(values))
    turns = lax.stop_gradient(jnp.round((values - around) / (2 * np.pi)))
    return jnp.where(
        is_angle.reshape(-1, *[1] * (values.ndim - 1)), values - 2 * np.pi * turns, values
    )


def checked_angles(name: str, angles: int | Sequence[int]) -> tuple[int, ...]:
    """An argument that lists them."""
    indices = np.atleast_1d(angles)
    if indices.size and (indices.ndim > 1 or indices.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be indices, such as [1], not {angles!r}.")
    return tuple(indices.tolist())


def require_within(name: str, indices: tuple[int, ...], size: int, noun: str) -> None:
    """Raise unless the model has these states or outputs."""
    if not all(-size <= index < size for index in indices):
        raise ValueError(f"{name}={indices} is out of range: the model has {count(size, noun)}.")
