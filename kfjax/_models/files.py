"""Saving and loading: a NumPy `.npz` archive of the arrays, with a JSON header for the rest."""

import contextlib
import dataclasses
import importlib
import io
import json
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from kfjax._core.arrays import is_concrete, to_device
from kfjax._core.pytrees import defaults_of, from_fields
from kfjax._models.base import ModelBase, axes_of
from kfjax._models.clock import Clock, clock_of, with_clock

# Raise it for a change that an older kfjax would misread. It refuses unknown fields in any case.
_VERSION = 1
_HEADER = "kfjax.json"

# A file can name classes of these modules only, so loading one runs no foreign code.
_MODULES = ("kfjax", "kfjax.models")


def save(path: str | os.PathLike, thing: ModelBase) -> None:
    """Write a `Model`, `ContinuousModel`, `Faults` or `StateSpace`, or a batch of one, to a file.

    The file describes itself and holds no pickle. It takes exactly the name given, and replaces
    an older file only once it is complete.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(
            f"path must be a file name, not a {type(path).__name__}: save(path, thing)."
        )
    header, arrays = _contents(thing)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
    _write_atomically(Path(path).resolve(), buffer.getvalue())


def load(path: str | os.PathLike) -> Any:
    """Read what `save` wrote. A damaged, foreign or newer file raises a `ValueError`."""
    header, arrays = _read(Path(path))
    module, _, name = header["class"].rpartition(".")
    cls: Any = getattr(importlib.import_module(module), name, None) if module in _MODULES else None
    if not (isinstance(cls, type) and issubclass(cls, ModelBase)):
        raise _newer(path, f"holds a {header['class']}")
    fields = {name: _tuples(value) for name, value in header["fields"].items()}
    known = {field.name for field in dataclasses.fields(cls)}
    if unknown := sorted((set(fields) | set(arrays)) - known):
        raise _newer(path, f"has the field {unknown[0]!r}")
    for name, array in arrays.items():
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise ValueError(
                f"{path} holds float64 numbers, which JAX would round to float32. Call "
                'jax.config.update("jax_enable_x64", True) before loading it.'
            )
        fields[name] = to_device(array, array.dtype)
    fields = {name: None for name, axes in axes_of(cls).items() if axes.optional} | fields
    if missing := sorted(known - set(fields) - set(defaults_of(cls))):
        raise ValueError(f"{path} is damaged: it lacks the field {missing[0]!r}.")
    return with_clock(from_fields(cls, fields), Clock(header["step"]))


def _contents(thing: object) -> tuple[dict[str, object], dict[str, Any]]:
    """The header, and the arrays by name. Arrays that are None are left out of both."""
    cls = type(thing)
    if not isinstance(thing, ModelBase) or cls.__module__ not in _MODULES:
        holds_model = isinstance(getattr(thing, "model", None), ModelBase)
        raise ValueError(
            f"save takes a Model, ContinuousModel, Faults or StateSpace, not a {cls.__name__}."
            + " Save its .model." * holds_model
        )
    if not is_concrete(thing):
        raise ValueError(f"The {cls.__name__} is being traced: save it outside jit, vmap and grad.")
    arrays, fields = {}, {}
    for field in dataclasses.fields(thing):
        name, value = field.name, getattr(thing, field.name)
        if (name in axes_of(cls) and value is None) or (name.startswith("_") and not value):
            continue
        if name in axes_of(cls) and np.asarray(value).dtype.kind == "f":
            arrays[name] = np.asarray(value)
        elif name not in axes_of(cls) and _is_literal(value):
            fields[name] = value
        else:
            raise ValueError(
                f"{cls.__name__}.{name} cannot be saved: a file holds floating arrays and "
                "literals, and no code."
            )
    kind = f"{cls.__module__}.{cls.__name__}"
    header = {"version": _VERSION, "class": kind, "fields": fields, "arrays": list(arrays)}
    return header | ({"step": step} if (step := clock_of(thing).dt) else {}), arrays


def _is_literal(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_literal, value))
    return isinstance(value, str | int | float | None)


def _tuples(value: object) -> object:
    """Undo JSON's turning of tuples into lists."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _write_atomically(path: Path, contents: bytes) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".kfjax-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, each of which has passed the archive's checksum."""
    contents = path.read_bytes()
    if _HEADER.encode() not in contents:
        raise ValueError(
            f"{path} is not a kfjax file, or is damaged. load reads what kfjax.save wrote; read "
            "Equinox files with equinox.tree_deserialise_leaves, and pickles with pickle."
        )
    try:
        with zipfile.ZipFile(io.BytesIO(contents)) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["version"] <= _VERSION:
                members = {name: archive.read(f"{name}.npy") for name in header["arrays"]}
                arrays = {k: np.load(io.BytesIO(m), allow_pickle=False) for k, m in members.items()}
                if any(array.dtype.kind != "f" for array in arrays.values()):
                    raise TypeError("an array does not hold floating numbers")
                read = {"class": str(header["class"]), "fields": dict(header["fields"])}
                return read | {"step": float(header.get("step", 0)) or None}, arrays
    except Exception as error:  # a broken archive can raise nearly anything
        raise ValueError(f"{path} is damaged, or is not a kfjax file: {error}") from error
    raise _newer(path, f"has format version {header['version']}")


def _newer(path: str | os.PathLike, finding: str) -> ValueError:
    return ValueError(
        f"{path} {finding}, which this kfjax does not know. If a newer one wrote it, upgrade kfjax."
    )
