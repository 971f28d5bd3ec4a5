"""Pytrees: Equinox modules that `jax.export` can serialise, and lighter ones for internal use."""

import ast
import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import equinox as eqx
from jax import export
from jax.tree_util import register_dataclass

Module = TypeVar("Module")
Result = TypeVar("Result")


class Pytree(eqx.Module):
    """An Equinox module that can cross an exported function's boundary."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _register_for_export(cls)

    def _with(self, **changes: object) -> Self:
        """An unchecked copy, with these fields changed."""
        return from_fields(type(self), vars(self) | changes)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def structure(cls: type[Module]) -> type[Module]:
    """A frozen dataclass that is a pytree. A compiled call takes it in sooner than a module."""
    # JAX compares such pytrees by their fields and not their classes, so its caches could hand
    # one class the program of another. A static field that holds the class tells them apart.
    tag = dataclasses.field(default=cls, kw_only=True, repr=False, metadata={"static": True})
    cls.__annotations__ = inspect.get_annotations(cls) | {"_class": type}
    cls._class = tag  # type: ignore[attr-defined]
    return register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def static(default: Result) -> Result:
    """A field of a `structure` that is part of its type."""
    return dataclasses.field(default=default, metadata={"static": True})


def per_class(function: Callable[[type], Result]) -> Callable[[type], Result]:
    """A function of a class, worked out once for each."""
    return functools.cache(function)


@per_class
def defaults_of(cls: type) -> dict[str, object]:
    """The fields of a class that have a default, with its value."""
    fields = dataclasses.fields(cls)
    return {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}


def from_fields(cls: type[Module], fields: Mapping[str, object]) -> Module:
    """An instance with these fields, unchecked. Those left out take their defaults."""
    instance = object.__new__(cls)
    vars(instance).update(defaults_of(cls), **fields)
    return instance


def _register_for_export(cls: type) -> None:
    """Serialise a node as the names of its children and the values of its static fields."""

    def names(static: bool) -> list[str]:
        fields = dataclasses.fields(cls)
        return [f.name for f in fields if f.metadata.get("static", False) == static]

    def write(auxiliary: tuple) -> bytes:
        # Equinox ends its auxiliary data with the static fields.
        static = dict(zip(reversed(names(True)), reversed(auxiliary), strict=False))
        for name, value in static.items():
            try:
                ast.literal_eval(repr(value))
            except (ValueError, SyntaxError):
                raise ValueError(
                    f"{cls.__name__}.{name} is not a literal, so it cannot be serialised. Let the "
                    f"exported function close over the {cls.__name__}, and return only arrays."
                ) from None
        return repr((names(False), static)).encode()

    def build(aux_data: tuple, children: Sequence[object]) -> object:
        return from_fields(cls, dict(zip(aux_data[0], children, strict=True)) | aux_data[1])

    # The short name survives a move between files. A second class of that name takes the long one.
    for prefix in (cls.__module__.partition(".")[0], cls.__module__):
        with contextlib.suppress(ValueError):
            export.register_pytree_node_serialization(
                cls,
                serialized_name=f"{prefix}.{cls.__qualname__}",
                serialize_auxdata=write,
                deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
                from_children=build,
            )
            return
