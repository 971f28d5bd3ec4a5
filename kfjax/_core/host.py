"""Bringing results to the host, for tables and plots."""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np

from kfjax._core.arrays import Numbers, as_array, is_concrete, is_polars, shape_error

if TYPE_CHECKING:
    from pandas import Index


def optional(module: str, purpose: str, command: str) -> ModuleType:
    """Import a package that kfjax does not require, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}. Install it with: {command}") from error


def on_host(name: str, value: Numbers, rank: int | None = None) -> np.ndarray:
    """A NumPy array. One with more axes than `rank` is taken for a batch, and refused."""
    if not is_concrete(value):
        raise ValueError(f"{name} is being traced: make tables and plots outside jit and vmap.")
    array = np.asarray(as_array(name, value))
    if rank is not None and array.ndim > rank:
        raise ValueError(
            f"{name} has shape {array.shape}, which is a batch. "
            "Pick one member with jax.tree.map(lambda leaf: leaf[i], batch)."
        )
    return array


def is_frame(value: Numbers) -> bool:
    """Is this a Series or DataFrame that may have been filtered? Dates and text are only labels."""
    if not (is_polars(value) or hasattr(value, "iloc")):
        return False
    if hasattr(value, "columns"):
        return True
    try:
        as_array("", value)
    except ValueError:
        return False
    return True


def column_names(record: object) -> list[str]:
    """The names of the columns of a Series or DataFrame, with "" for one that has none."""
    names = getattr(record, "columns", [getattr(record, "name", None)])
    return [name if isinstance(name, str) else "" for name in names]


def row_labels(index: Numbers, steps: int) -> "Index":
    """A pandas index for a table of results, from labels or from the object that was filtered."""
    pandas = require_pandas()
    if index is None:
        return pandas.RangeIndex(steps)
    if is_frame(index):
        index = pandas.RangeIndex(len(index)) if is_polars(index) else index.index
    index = index.to_list() if is_polars(index) else index  # which keeps the zone of dates
    if not isinstance(index, pandas.Index):
        index = pandas.Index(np.asarray(index) if isinstance(index, jax.Array) else index)
    if len(index) != steps:
        raise shape_error("index", index.shape, f"({steps},), a label for each step,")
    return index


def require_pandas() -> ModuleType:
    """pandas, or an error that says how to get it."""
    return optional("pandas", "to_frame", "pip install pandas")


def deviations(cov: Numbers) -> np.ndarray:
    """The standard deviations in a covariance, or in each of a stack."""
    return np.sqrt(np.maximum(np.diagonal(np.asarray(cov), axis1=-2, axis2=-1), 0))


def labels(names: Sequence[str] | str | None, size: int, letter: str) -> list[str]:
    """The names given, or else `x0`, `x1`, ... for the letter x."""
    if names is None:
        return [f"{letter}{i}" for i in range(size)]
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != size:
        raise shape_error("names", (len(names),), f"({size},)")
    return names
