"""Checks on what users pass: shapes always, and values whenever they are concrete."""

import operator
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from kfjax._core.arrays import (
    AnyArray,
    Numbers,
    as_array,
    is_concrete,
    is_key,
    numpy_for,
    require_finite,
    shape_error,
)
from kfjax._core.display import count
from kfjax._core.placement import through_host
from kfjax._linalg.factor import slack

# A dimension's size, or a word for it if any size will do.
Size = int | str


def _expected(sizes: Sequence[Size], varying: bool) -> str:
    inner = ", ".join(map(str, sizes))
    constant = f"({inner},)" if len(sizes) == 1 else f"({inner})"
    return f"{constant}, or (T, {inner}) to vary in time," if varying else constant


def _conform(
    name: str, array: AnyArray, given: tuple[int, ...], sizes: Sequence[Size], varying: bool
) -> AnyArray:
    rank = len(sizes)
    fits = array.ndim in (rank, rank + varying) and array.size > 0
    pairs = zip(array.shape[-rank:], sizes, strict=True)
    if not fits or any(isinstance(want, int) and have != want for have, want in pairs):
        raise shape_error(name, given, _expected(sizes, varying))
    return array


def matrix(
    name: str, value: Numbers, rows: Size, columns: Size, *, flat: str = "", varying: bool = True
) -> Any:
    """A matrix. A scalar is 1×1, and `flat` says whether a 1-D array is a "row" or a "column"."""
    array = as_array(name, value)
    given = array.shape
    if array.ndim == 0 or (array.ndim == 1 and flat):
        array = array.reshape((1, -1) if flat == "row" else (-1, 1))
    return _conform(name, array, given, (rows, columns), varying)


def zero_filled(name: str, value: Numbers, shape: tuple) -> Any:
    """An array, where the number 0 stands for zeros of the given shape."""
    array = as_array(name, value)
    is_zero = array.ndim == 0 and is_concrete(array) and float(array) == 0
    return np.zeros(shape) if is_zero else array


def square(name: str, value: Numbers) -> Any:
    """A square matrix of any size."""
    array = matrix(name, value, "n", "n")
    if array.shape[-1] != array.shape[-2]:
        raise shape_error(name, array.shape, f"a square {_expected(('n', 'n'), True)}")
    return array


def vector(name: str, value: Numbers, size: Size, *, varying: bool = False) -> Any:
    """A vector. A scalar has length one, but a lone gap stands for a gap in every entry."""
    array = as_array(name, value)
    if array.ndim == 0 and isinstance(array, np.ndarray) and np.isnan(array):
        return np.full(size if isinstance(size, int) else 1, array)
    return _conform(name, array[None] if array.ndim == 0 else array, array.shape, (size,), varying)


def offsets(given: Mapping[str, Numbers], states: int, outputs: int) -> dict[str, AnyArray]:
    """Those of `x_offset` and `y_offset` that were given."""
    sizes = {"x_offset": states, "y_offset": outputs}
    return {
        k: vector(k, given[k], n, varying=True) for k, n in sizes.items() if given[k] is not None
    }


def covariance(name: str, value: Numbers, size: int, *, varying: bool = True) -> Any:
    """A covariance. A scalar is that multiple of the identity, and a 1-D array the diagonal."""
    array = as_array(name, value)
    given = array.shape
    if given in ((), (size,)):
        xp, zero = numpy_for(array), np.zeros((), array.dtype)
        array = xp.where(np.eye(size, dtype=bool), xp.asarray(array).reshape(1, -1), zero)
    return _conform(name, array, given, (size, size), varying)


def points(s: Numbers) -> AnyArray:
    """The real or complex numbers at which to evaluate a system."""
    s = numpy_for(s).asarray(s)
    if not jnp.issubdtype(s.dtype, jnp.number):
        raise ValueError(f"s must be a number or an array of numbers, not of type {s.dtype}.")
    return s


def series(name: str, value: Numbers, steps: Size, width: int) -> Any:
    """A record with one row a step. A 1-D array is a single channel."""
    array = as_array(name, value)
    given = array.shape
    if array.ndim == 1 and width == 1:
        array = through_host(lambda rows: rows[:, None], array)
    if given[:1] == (0,):
        raise ValueError(
            f"{name} has shape {given}: the record is empty, and needs at least one step."
        )
    if array.ndim != 2 or 0 in given or array.shape[1] != width or steps not in ("T", len(array)):
        hint = " (time runs along the first axis; batch with jax.vmap)" if len(given) > 1 else ""
        raise shape_error(name, given, f"({steps}, {width}){hint}")
    return array


def whole_number(name: str, value: Numbers) -> int:
    """A count of at least one, known before tracing."""
    if not getattr(value, "ndim", 0) and not is_concrete(value):
        raise ValueError(f"{name} sets an array's length, so it must be static under jax.jit.")
    try:
        number = 0 if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = 0
    if number < 1:
        raise ValueError(
            f"{name} must be a whole number (an int) of at least 1, not {_briefly(value)}."
        )
    return number


def indices(name: str, chosen: Numbers, size: int, noun: str) -> np.ndarray:
    """Distinct indices among `size` things of this name, from one index or a list."""
    if not is_concrete(chosen):
        raise ValueError(f"{name} shapes the result, so it must be static under jax.jit.")
    picks = np.atleast_1d(chosen)
    if picks.size and (picks.ndim > 1 or picks.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be an index or a list of indices, not {chosen!r}.")
    picks = picks.astype(int)
    if ((picks < -size) | (picks >= size)).any():
        raise ValueError(f"{name}={chosen!r} is out of range: the model has {count(size, noun)}.")
    if len(set(picks % max(size, 1))) < len(picks):
        raise ValueError(f"{name}={chosen!r} names the same {noun} twice.")
    return picks


def require_key(key: object) -> None:
    """Raise unless this is one random key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if not (shape == () if is_key(key) else shape in ((2,), (4,)) and dtype == np.uint32):
        raise ValueError(f"key must be one key, such as jax.random.key(0), not {_briefly(key)}.")


def _briefly(value: Numbers) -> str:
    if getattr(value, "ndim", 0):
        return f"an array of shape {tuple(value.shape)}"
    return reprlib.repr(value)


def common_length(arrays: Mapping[str, AnyArray]) -> int | None:
    """The length of these time-varying arrays, which must agree. None if there are none."""
    if not arrays:
        return None
    steps = len(arrays[first := next(iter(arrays))])
    for name, array in arrays.items():
        if len(array) != steps:
            expected = f"{(steps, *array.shape[1:])}, with as many steps as {first},"
            raise shape_error(name, array.shape, expected)
    return steps


def require_length(arrays: Mapping[str, AnyArray], steps: int, *, of_model: bool = True) -> None:
    """Raise unless each of these time-varying arrays has one entry a step."""
    for name, array in arrays.items():
        if len(array) != steps:
            expected = (steps, *array.shape[1:])
            cut = of_model and len(array) > steps
            hint = f"model.at(slice(0, {steps})) is the model over its first steps." if cut else ""
            raise shape_error(name, array.shape, f"{expected}, one entry for each step,", hint)


def require_values(arrays: Mapping[str, AnyArray]) -> None:
    """Raise unless each concrete field is finite, and Q, R and P0 are covariances."""
    for name, array in arrays.items():
        (require_covariance if name in ("Q", "R", "P0") else require_finite)(name, array)


def require_covariance(name: str, P: AnyArray) -> None:
    """Raise if a concrete P is not symmetric and positive semi-definite, to round-off."""
    if not is_concrete(P):
        return
    require_finite(name, P)
    P = np.asarray(P)
    variances = np.diagonal(P, axis1=-2, axis2=-1)
    margin = np.sqrt(slack(variances).astype(float))
    scaled = P / margin[..., None] / margin[..., None, :]

    def where(bad: np.ndarray) -> str:
        return f" at step {np.argmax(bad)}" if P.ndim == 3 else ""

    if (bad := (np.abs(scaled - scaled.mT) > 1).any((-2, -1))).any():
        raise ValueError(f"{name} must be symmetric, and is not{where(bad)}.")
    is_diagonal = np.count_nonzero(P) == np.count_nonzero(variances)
    spectrum = variances / margin**2 if is_diagonal else np.linalg.eigvalsh(scaled)
    if (bad := spectrum.min(-1) <= -1).any():
        least = np.linalg.eigvalsh(P[np.argmax(bad)] if P.ndim == 3 else P).min()
        raise ValueError(
            f"{name} must be positive semi-definite, but has the negative eigenvalue "
            f"{least:.3g}{where(bad)}."
        )
