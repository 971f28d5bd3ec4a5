"""Turning what users pass into arrays, and telling concrete values from traced ones."""

import contextlib
import functools
import operator
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

# A number, nested list, NumPy or JAX array, masked array, or pandas object.
Numbers = Any

# An array that has been read: NumPy's while it is on the host, and else JAX's.
AnyArray = Array | np.ndarray

Indices = int | Sequence[int]

Tree = TypeVar("Tree")

# Up to this many numbers, an operation takes far longer to compile than to run.
_SMALL = 256

_TIMES = (
    "A model takes one step a row, so fill any hole in time before you drop that column, as "
    "pandas' asfreq and polars' upsample do. Or build the model with times= from it."
)


def is_concrete(*trees: PyTree) -> bool:
    """Can these values be inspected, and so an error about them be raised?"""
    return not any(map(_is_tracer_type, map(type, jax.tree_util.tree_leaves(trees))))


@functools.cache
def _is_tracer_type(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def as_array(name: str, value: Numbers) -> Any:
    """Return a JAX array as it is, and anything else as a NumPy array with NaN for each gap.

    A gap is a masked entry, None or `pandas.NA`. None for the whole value is a gap only in y.
    """
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if isinstance(value, float):
        return np.array(value)
    if value is None and name == "y":
        return np.array(np.nan)
    if isinstance(value, list | tuple) and not is_concrete(value):
        with jax.numpy_dtype_promotion("standard"):
            value = jnp.asarray(jax.tree.map(_nan_for_gap, value, is_leaf=lambda x: x is None))
    if not isinstance(value, jax.Array):
        try:
            value = _to_numpy(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if getattr(value.dtype, "kind", "") == "c":
        raise ValueError(f"{name} is complex, and kfjax works with real numbers only.")
    return value


def _to_numpy(value: Numbers) -> np.ndarray:
    if value is None or isinstance(value, str):
        raise TypeError(f"got {value!r}")
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):
        kinds = [getattr(dtype, "kind", "O") for dtype in _column_dtypes(value)]
        if set(kinds) & set("Mmc"):
            raise TypeError(f"it has a column of dates, durations or complex numbers. {_TIMES}")
        if "O" not in kinds:
            return value.to_numpy(dtype=_own_float(value) or float, na_value=np.nan)
    elif is_polars(value) and any(dtype.is_temporal() for dtype in _column_dtypes(value)):
        raise TypeError(f"it has a column of dates or durations. {_TIMES}")
    masked = isinstance(value, list | tuple) and any(np.ma.isMaskedArray(row) for row in value)
    array = np.ma.asarray(value) if masked else np.asanyarray(value)
    if array.dtype.kind in "MmSU":
        raise TypeError(f"got values of type {array.dtype}")
    if array.dtype.kind == "O":
        if not array.ndim and not hasattr(_nan_for_gap(value), "__float__"):
            hint = ". Pass its measurements, .y" if hasattr(value, "y") else ""
            raise TypeError(f"got a {type(value).__name__}{hint}.")
        array = np.asanyarray(np.frompyfunc(_nan_for_gap, 1, 1)(array))
    if array.dtype.kind in "biuO":
        array = array.astype(float)
    return np.asarray(np.ma.filled(array, np.nan))


def _nan_for_gap(item: object) -> object:
    return np.nan if item is None or type(item).__name__ == "NAType" else item


def is_sequence(value: object) -> bool:
    """Is this a list, a tuple, a range or an array with an axis?"""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def is_key(value: object) -> bool:
    """Is this an array of typed random keys?"""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_polars(value: object) -> bool:
    """Is this a Series or DataFrame of polars?"""
    return hasattr(value, "to_arrow") and hasattr(value, "null_count") and hasattr(value, "shape")


def _column_dtypes(frame: Numbers) -> list:
    return list(frame.dtypes) if len(frame.shape) == 2 else [frame.dtype]


def _own_float(value: Numbers) -> np.dtype | None:
    """The floating dtype that a value insists on. Python numbers and integers have none."""
    if value is None or type(value) in (float, int):
        return None
    if isinstance(dtype := getattr(value, "dtype", None), np.dtype):
        return dtype if _is_float(dtype) and not getattr(value, "weak_type", False) else None
    if isinstance(value, list | tuple):
        # A long list is read to its end only if it starts narrow, and so might widen.
        first = _own_float(value[0]) if value else None
        if first is None or first.itemsize >= 8:
            return first
        owned = (dtype for dtype in map(_own_float, value) if dtype is not None)
        return max(owned, key=lambda dtype: dtype.itemsize)
    if is_polars(value):
        return _own_float(value.head(0).to_numpy())
    if not hasattr(value, "isna"):
        return None
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in _column_dtypes(value)]
    if not any(map(_is_float, dtypes)):
        return None
    # The columns share one dtype, which must also hold the integers among them.
    numeric = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    return np.result_type(*dtypes) if numeric else np.dtype(float)


@functools.cache
def _is_float(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)


def float_dtype(*values: Numbers) -> np.dtype:
    """The dtype to compute in: the widest among the values, at least float32, if JAX allows it."""
    sizes = [dtype.itemsize for dtype in map(_own_float, values) if dtype is not None]
    return jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) <= 4 else np.float64)


def _is_ready(array: AnyArray, dtype: np.dtype) -> bool:
    """Is this a JAX array of just this dtype?"""
    aval = None if isinstance(array, np.ndarray) else getattr(array, "aval", None)
    return aval is not None and aval.dtype == dtype and not aval.weak_type


def to_device(array: Numbers, dtype: np.dtype) -> Array:
    """A JAX array of the given dtype. NumPy arrays are converted first, which compiles nothing."""
    if _is_ready(array, dtype):
        return array
    if isinstance(array, jax.Array):
        return array.astype(dtype)
    return jax.device_put(np.array(array, dtype))


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """Give every array in a pytree the same dtype, but for those of a user's functions."""
    if all(_is_ready(leaf, dtype) for leaf in jax.tree_util.tree_leaves(tree)):
        return tree

    def is_kept(node: object) -> bool:
        return hasattr(type(node), "_keeps_dtypes")

    return jax.tree.map(lambda x: x if is_kept(x) else to_device(x, dtype), tree, is_leaf=is_kept)


def shape_error(name: str, shape: tuple[int, ...], expected: str, hint: str = "") -> ValueError:
    """The error for an argument of the wrong shape."""
    message = f"{name} has shape {tuple(shape)}, but {expected} was expected. {hint}"
    return ValueError(message.rstrip())


@contextlib.contextmanager
def advising(hint: str) -> Iterator[None]:
    """Add a sentence to the `ValueError` of a check."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{str(error).rstrip('.')}. {hint}".rstrip()) from None


def require_finite(name: str, array: AnyArray) -> None:
    """Raise if a concrete array holds NaN or infinity."""
    if is_concrete(array) and not (is_finite := np.isfinite(np.asarray(array))).all():
        index = tuple(int(i) for i in np.argwhere(~is_finite)[0])
        found = "NaN" if np.isnan(np.asarray(array)[index]) else "infinity"
        raise ValueError(f"{name} must be finite, but holds {found} at index {index}.")


def all_finite(*trees: PyTree) -> Bool[Array, ""]:
    """Is every number in these pytrees finite?"""
    flags = [jnp.isfinite(leaf) for leaf in jax.tree.leaves(trees)]
    # Each reduction takes time to compile, so small arrays are laid over each other to share one.
    small = [x.reshape(-1, *(x.shape[-1:] or [1])) for x in flags if 0 < x.size <= _SMALL]
    shape = np.max([(1, 1), *(x.shape for x in small)], 0)
    padded = (lax.pad(x, True, [(0, extra, 0) for extra in shape - x.shape]) for x in small)
    verdict = functools.reduce(lax.bitwise_and, padded, jnp.array(True)).all()
    return functools.reduce(operator.and_, (x.all() for x in flags if x.size > _SMALL), verdict)


def where(condition: ArrayLike, x: ArrayLike, y: ArrayLike) -> Array:
    """`jnp.where`, traced and lowered in a third of the time. The result is never weakly typed."""
    dtype, shape = jnp.result_type(x, y), lax.broadcast_shapes(*map(np.shape, (condition, x, y)))
    x, y = (jnp.broadcast_to(lax.convert_element_type(each, dtype), shape) for each in (x, y))
    return lax.select(jnp.broadcast_to(condition, shape), x, y)


def finite(array: Array, otherwise: Array | float = 0) -> Array:
    """The array, with another value for each entry that is not finite."""
    return where(jnp.isfinite(array), array, otherwise)


def nan_unless(ok: Bool[Array, ""], tree: Tree) -> Tree:
    """Turn a pytree, and its derivatives, to NaN if `ok` is False."""
    return jax.tree.map(lambda leaf: leaf * where(ok, np.ones((), leaf.dtype), np.nan), tree)


def numpy_for(*values: PyTree) -> ModuleType:
    """NumPy if the values are concrete, so that nothing is compiled, and else JAX's."""
    return np if is_concrete(values) else jnp
