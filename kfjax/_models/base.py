"""What models, faults and systems share: checked copies, and fields that are a stored format."""

import dataclasses
import functools
import typing
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from kfjax._backend import standard_promotion
from kfjax._core.arrays import AnyArray, Numbers, float_dtype, is_concrete, shape_error, to_device
from kfjax._core.display import Printable
from kfjax._core.pytrees import defaults_of, from_fields, per_class
from kfjax._models.clock import Clock, clock_of
from kfjax._models.intake import checks


class _NoMemberError(IndexError, ValueError):
    """An index lies outside a batch."""


class ModelBase(Printable):
    """A description of a system. The order of its fields is stored: add at the end, with a default.

    The annotations of the array fields are what their shapes are checked against. Constructors give
    every field its full shape, but `eqx.tree_at` and `jax.tree.map` go round them.
    """

    __slots__ = ("_clock",)  # a slot, which Equinox neither flattens nor counts

    @standard_promotion
    def _set_arrays(
        self,
        given: dict[str, Numbers],
        shaped: Callable[[dict[str, Numbers]], dict[str, AnyArray]],
        check: Callable[[dict[str, AnyArray]], None] = checks.require_values,
    ) -> None:
        """Fill the array fields from a constructor's arguments. Concrete ones compile nothing.

        `shaped` gives the arguments their full shapes, and `check` raises for wrong values.
        """
        axes = axes_of(type(self))
        dtype = float_dtype(*(given.get(name) for name in axes))
        on_device = {k: a for k, a in given.items() if isinstance(a, jax.Array)}
        on_host = {k: np.asarray(a) for k, a in on_device.items() if is_concrete(a)}
        arrays = {
            name: np.asarray(array, dtype) if is_concrete(array) else array
            for name, array in shaped(given | on_host).items()
        }
        checks.common_length({k: a for k, a in arrays.items() if a.ndim > len(axes[k].names)})
        check(arrays)
        for name in axes:
            setattr(self, name, to_device(arrays[name], dtype) if name in arrays else None)

    def _arguments(self) -> dict[str, Numbers]:
        """The arguments that would build this again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def replace(self, **changes: Numbers) -> Self:
        """A checked copy, with the given arguments of the constructor changed."""
        arguments = self._arguments()
        if unknown := sorted(set(changes) - set(arguments)):
            kind = type(self).__name__
            raise ValueError(f"{kind} has no field {unknown[0]!r}: use {', '.join(arguments)}.")
        return type(self)(**(arguments | changes))

    def __getitem__(self, index: Any) -> Self:
        """A member of a batch, as `jax.vmap` builds one, or a slice or a selection of members."""
        name, axes = next(
            item
            for item in axes_of(type(self)).items()
            if not item[1].may_vary and not item[1].optional
        )
        batch = getattr(self, name).shape[: -len(axes.names)]
        if not batch or any(
            np.shape(leaf)[: len(batch)] != batch for leaf in jax.tree.leaves(self)
        ):
            raise ValueError(
                f"This {type(self).__name__} is not a batch, which jax.vmap would build. For a "
                "model at one of its steps, use model.at(k)."
            )
        if not is_concrete(index):  # one outside the batch gives NaN
            return jax.tree.map(lambda leaf: jnp.asarray(leaf).at[index].get(mode="fill"), self)
        try:
            members = np.unravel_index(np.arange(np.prod(batch)).reshape(batch)[index], batch)
        except IndexError as error:
            raise _NoMemberError(f"The batch has shape {batch}: {error}") from None
        return jax.tree.map(lambda leaf: leaf[members], self)

    def _validate(self) -> Self:
        """Repeat the constructor's checks, which a pytree that was edited has not had."""
        return self.replace()

    def _require_shapes(self, name: str) -> None:
        """Raise if this is a batch, or if an edit has left fields that do not fit together."""
        arrays = map(vars(self).get, axes_of(type(self)))
        shapes = [None if array is None else getattr(array, "shape", ()) for array in arrays]
        _require_shapes(type(self), name, *shapes)

    def _with(self, **changes: object) -> Self:
        """An unchecked copy."""
        return from_fields(type(self), {k: changes.get(k, v) for k, v in vars(self).items()})

    def _varying(self) -> dict[str, Array]:
        """The fields that vary in time."""
        fields = vars(self)
        return {
            name: array
            for name, rank in _ranks_if_constant(type(self))
            if (array := fields.get(name)) is not None and len(array.shape) > rank
        }

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | ({"_dt": dt} if (dt := clock_of(self).dt) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "_clock", Clock(state.pop("_dt", None)))
        # A pickle lacks the fields that were added after it was written.
        vars(self).update(defaults_of(type(self)), **state)


class StateModel(Protocol):
    """What filters, studies and plots may ask of any model of a state, linear or not."""

    @property
    def x0(self) -> Float[Array, " state"]: ...
    @property
    def Q(self) -> Float[Array, "*time noise noise"]: ...
    @property
    def R(self) -> Float[Array, "*time output output"]: ...
    @property
    def N(self) -> Float[Array, "*time noise output"] | None: ...
    @property
    def diffuse(self) -> tuple[bool, ...]: ...

    def at(self, steps: int | slice | Array) -> Self:
        """The model at one step, or over a slice of steps."""

    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of states, outputs and inputs."""

    def _drive(self, u: Float[Array, "time input"] | None) -> Float[Array, "*time size 1"] | None:
        """What each step needs besides the state and the noise, as a column."""

    def _noise(self) -> tuple[Array, Array | None]:
        """`W = G Q G'`, and `G N`."""

    def _start_cov(self) -> Float[Array, "state state"]:
        """The covariance of `x[0]`, with zeros for diffuse states."""

    def _valid(self) -> Bool[Array, ""]:
        """The checks on values, in a form that can be traced."""

    def _validate(self) -> Self: ...
    def _varying(self) -> dict[str, Array]: ...
    def _with(self, **changes: object) -> Self: ...


def require_constant(model: ModelBase, purpose: str, fields: str | None = None) -> None:
    """Raise if the model, or one of the given one-letter fields, varies in time."""
    varying = [name for name in model._varying() if fields is None or name in list(fields)]
    if varying:
        raise ValueError(
            f"{purpose} needs a constant model, but {varying[0]} varies in time. "
            "model.at(k) is the model at step k."
        )


class Axes(NamedTuple):
    """What an annotation such as `Float[Array, "*time state input"] | None` says."""

    names: tuple[str, ...]
    may_vary: bool
    optional: bool


@per_class
def axes_of(cls: type) -> dict[str, Axes]:
    """The axes of each array field of a class, in the order of the fields."""
    found = {}
    for field in dataclasses.fields(cls):
        kind, *others = typing.get_args(field.type) or (field.type,)
        if hasattr(kind, "dim_str") and others in ([], [type(None)]):
            names = kind.dim_str.split()
            may_vary = names[:1] == ["*time"]
            found[field.name] = Axes(tuple(names[may_vary:]), may_vary, bool(others))
    return found


@functools.lru_cache(maxsize=1024)
def _require_shapes(cls: Any, owner: str, *shapes: tuple[int, ...] | None) -> None:
    """Raise unless axes of the same name have the same size. Each set of shapes is checked once."""
    fields = [(*item, shape) for item, shape in zip(axes_of(cls).items(), shapes, strict=True)]
    for name, axes, shape in fields:
        if not axes.may_vary and len(shape or ()) > len(axes.names):
            raise ValueError(f"{owner} is a batch ({name} has shape {shape}): use jax.vmap.")
    hint = "A field that is set with eqx.tree_at needs its full shape."
    hint += " replace takes the short forms." if hasattr(cls, "replace") else ""
    sizes: dict[str, int] = {}
    for name, axes, shape in fields:
        if shape is None:
            if not axes.optional:
                raise ValueError(f"{owner}.{name} is None, but it is required.")
            continue
        constant = shape[1:] if axes.may_vary and len(shape) > len(axes.names) else shape
        if len(constant) == len(axes.names):
            sizes = dict(zip(axes.names, constant, strict=True)) | sizes
        expected = [sizes.get(axis, axis) for axis in axes.names]
        if list(constant) != expected:
            inner = ", ".join(map(str, expected)) + "," * (len(expected) == 1)
            raise shape_error(f"{owner}.{name}", shape, f"({inner})", hint)


@per_class
def _ranks_if_constant(cls: type) -> list[tuple[str, int]]:
    """Each field that may vary in time, with its rank if it does not."""
    return [(name, len(axes.names)) for name, axes in axes_of(cls).items() if axes.may_vary]
