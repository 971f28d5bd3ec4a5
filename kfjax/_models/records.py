"""Checking records of measurements and inputs against a model.

Several records are an array `(records, T, channels)`, or a list or tuple of records of any lengths.
A list whose items could be the rows of one record is that record.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._backend import jit
from kfjax._core.arrays import (
    AnyArray,
    Numbers,
    advising,
    as_array,
    cast,
    float_dtype,
    is_concrete,
    require_finite,
    to_device,
)
from kfjax._core.placement import through_host
from kfjax._models.base import ModelBase, StateModel
from kfjax._models.intake import blanks, checks
from kfjax._models.intake.labels import require_same_index, uneven_index
from kfjax._models.linear import LinearModel, forcing, regressors_hint
from kfjax._models.model import Model

AnyModel = TypeVar("AnyModel", bound=LinearModel)


def require_kind(model: object, kind: type | tuple[type, ...] = Model, name: str = "model") -> None:
    """Raise unless `model` is one model of the given kind, with fields that fit together."""
    if not isinstance(model, kind):
        kinds = kind if isinstance(kind, tuple) else (kind,)
        wanted = " or ".join(kind.__name__ for kind in kinds)
        wanted = wanted.replace("LinearModel", "Model or ContinuousModel")
        hint = " Call its discretize method first." if getattr(model, "_continuous", 0) else ""
        if hasattr(model, "linearize"):
            hint = " Its linearize method gives a Model."
        if isinstance(getattr(model, "model", None), ModelBase):
            hint = f" Pass the model that it holds: {type(model).__name__.lower()}.model."
        raise ValueError(f"{name} must be a {wanted}, not a {type(model).__name__}.{hint}")
    if isinstance(model, ModelBase):
        model._require_shapes(name)


def is_known_valid(model: object) -> bool:
    """Is this a concrete `Model` that passes its checks, which then need not be compiled?"""
    if not isinstance(model, Model) or not is_concrete(model) or model._varying():
        return False
    try:
        with jax.ensure_compile_time_eval():
            model._validate()
    except ValueError:
        return False
    return True


def require_constant_hold(model: object, purpose: str) -> None:
    """Raise if the model's step depends on the next input."""
    if getattr(model, "B_ramp", None) is not None:
        raise ValueError(
            f'{purpose} cannot use a model with hold="linear", whose step depends on the next '
            'input too. Discretize the plant with hold="constant".'
        )


def require_proper_start(model: StateModel, purpose: str) -> None:
    """Raise if the model has diffuse states."""
    if any(model.diffuse):
        raise ValueError(f"{purpose} cannot start from diffuse states: give the model a P0.")


def require_measurements(y: AnyArray) -> None:
    """Raise if a concrete y holds infinity."""
    if is_concrete(y) and (infinite := np.isinf(np.asarray(y))).any():
        raise ValueError(
            f"y holds infinity at index {tuple(np.argwhere(infinite)[0].tolist())}. "
            "Mark a missing measurement with NaN."
        )


def checked_inputs(model: StateModel, u: Numbers, steps: int) -> Any:
    """The inputs for a run of this length, or None for a model without any."""
    checks.require_length(model._varying(), steps)
    width = model._sizes()[2]
    if u is None:
        if width:
            raise ValueError(
                f"The model has inputs (B or D), so u is needed, with shape ({steps}, {width}). "
                "Pass zeros for a plant at rest."
            )
        return None
    if not width:
        raise ValueError("u was given, but the model has neither B nor D to take it.")
    u = checks.series("u", u, steps, width)
    require_finite("u", u)
    return u


def checked_record(
    model: AnyModel, y: Numbers, u: Numbers, start: object = None
) -> tuple[AnyModel, Array, Array | None]:
    """The model, y and u in their full shapes and in one dtype. y must follow any `start`."""
    dtype = float_dtype(model.Q, y, u)
    require_same_index(y, u)
    if not getattr(model, "_continuous", False):  # whose filters take the stamps
        require_even_rows(model, y, start)
    with jax.ensure_compile_time_eval():  # so that the gaps of a concrete batch can still be read
        y = checked_measurements(model, y)
        if not isinstance(y, jax.Array):  # arrays on a device are read only to explain a failure
            require_measurements(y)
        y = _rows_in(dtype, y)
    u = checked_inputs(model, u, len(y))
    model, y = without_blanks(cast(model, dtype), y)
    return model, y, None if u is None else _rows_in(dtype, u)


def _rows_in(dtype: np.dtype, rows: AnyArray) -> Array:
    if rows.dtype != dtype:
        rows = through_host(lambda rows: rows.astype(dtype), rows)
    return to_device(rows, dtype)


def require_even_rows(model: LinearModel, y: Numbers, start: object = None) -> None:
    """Raise if the labels of y skip a step, which the model would not know of."""
    if {*"AGQ", "dt"} & set(model._varying()):
        return
    if complaint := uneven_index(y, start):
        A = getattr(model, "A", np.nan)
        drives = [getattr(model, name, 0) for name in ("Q", "B", "x_offset")]
        is_still = is_concrete(A, drives) and np.array_equal(A, np.eye(len(model.x0)))
        if not is_still or any(map(np.any, drives)):  # a regression knows no time
            raise ValueError(complaint)


def checked_measurements(model: LinearModel, y: Numbers) -> AnyArray:
    """y with a row for each step and a column for each output."""
    y, outputs, C = as_array("y", y), model._sizes()[1], getattr(model, "C", None)
    if any(map(jax.export.is_symbolic_dim, y.shape)):
        raise ValueError(
            "y has a symbolic shape, but a filter is compiled for one length at a time."
        )
    if outputs > 1 and y.shape in ((outputs,), (outputs, 1)) and C is not None and C.ndim == 2:
        with advising(regressors_hint(C)):
            return checks.series("y", y, "T", outputs)
    return checks.series("y", y, "T", outputs)


def without_blanks(model: AnyModel, y: Array) -> tuple[AnyModel, Array]:
    """The model with a number wherever its R is NaN, and y. A reading there is an error."""
    if not blanks.has_blanks(model.R):
        return model, y
    blanks.require_variances(model.R, y)
    R, N = model.R, getattr(model, "N", None)
    if not is_concrete(R, y):
        y = _mark_readings(R, y)
    if is_concrete(R, N):
        R, N = cast(blanks.filled(*jax.device_get((R, N))), R.dtype)
    else:
        R, N = _filled(R, N)
    return model._with(R=R, N=N), y


_filled = jit(blanks.filled)


@jit
def _mark_readings(R: Array, y: Array) -> Array:
    """y with infinity, which makes a result not ok, for each reading at a blank.

    The mark goes on y and not on R, so that a batch of records still shares its covariances.
    """
    return jnp.where(blanks.blanks(R) & ~jnp.isnan(y), jnp.inf, y)


def net_measurements(model: LinearModel, y: Array, u: Array | None) -> Float[Array, "time m 1"]:
    """`y - D u - y_offset`, as columns."""
    known = forcing(model.D, u, model.y_offset)
    return jnp.expand_dims(y, -1) if known is None else y[..., None] - known


def is_several(value: Numbers, width: int | None = None) -> bool:
    """Is this several records of `width` channels? If that is unknown, no more than its rows."""
    if not isinstance(value, list | tuple) or not value:
        return getattr(value, "ndim", 0) == 3
    if (rank := as_array("A record", value[0]).ndim) != 1 or width not in (1, None):
        return rank > 1
    sizes = set(map(np.size, value))
    return max(sizes) > (len(value) if width is None and len(sizes) == 1 else 1)


def for_each_record(name: str, value: Numbers, count: int, is_own: bool) -> list[Numbers]:
    """What goes with each of `count` records: its own, or else the one that all share."""
    if is_own and len(value) != count:
        raise ValueError(f"y holds {count} records, but {name} holds {len(value)}.")
    return list(value) if is_own else [value] * count


def paired(
    y: Numbers, u: Numbers, outputs: int | None, inputs: int | None
) -> list[tuple[Numbers, Numbers]]:
    """Each record of y, with its u."""
    ys = list(y) if is_several(y, outputs) else [y]
    pairs = list(zip(ys, for_each_record("u", u, len(ys), is_several(u, inputs)), strict=True))
    for pair in pairs:
        require_same_index(*pair)
    return pairs
