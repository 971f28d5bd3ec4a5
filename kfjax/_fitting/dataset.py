"""Reading the records that a fit explains: one, a list of any lengths, or an array of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import Array, PyTree

from kfjax._core.arrays import (
    Numbers,
    as_array,
    is_concrete,
    is_sequence,
    numpy_for,
    require_finite,
    shape_error,
)
from kfjax._core.padding import Padding, padding_for
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._fitting.parameters.free import AnyModel, readable
from kfjax._fitting.stacks import Records
from kfjax._models.continuous import ContinuousModel, checked_steps
from kfjax._models.intake import checks
from kfjax._models.intake.labels import require_same_index
from kfjax._models.records import (
    checked_inputs,
    checked_measurements,
    for_each_record,
    is_several,
    paired,
    require_even_rows,
    require_measurements,
    without_blanks,
)

# Records of unequal length share an array while it has at most this many rows for each real one.
_ROWS_A_STEP = 4
_FREE_ROWS = 2**15  # of padding, which cost less than compiling for another array would


def input_width(u: Numbers, y: Numbers, outputs: int) -> int:
    """How many inputs u holds, for a model that does not say."""
    if u is None:
        return 0
    is_list = is_several(y, outputs) and isinstance(u, list | tuple) and u
    first = as_array("u", u[0] if is_list else u)
    return first.shape[-1] if first.ndim > 1 else 1


def sampling(model: AnyModel, dt: Numbers, times: Numbers) -> Value:
    """The step, or the interval after each time stamp. None if neither is given."""
    if dt is None and times is None:
        return None
    if not isinstance(model, ContinuousModel):
        raise ValueError("dt and times are for a ContinuousModel; this model is already discrete.")
    steps = readable(checked_steps(dt, times))
    if is_concrete(steps) and not steps.all():
        model.discretize(times=times)  # raises, unless samples may share a stamp
    return steps


def read_records(
    model: AnyModel,
    y: Numbers,
    u: Numbers,
    dt: Numbers,
    times: Numbers,
    dtype: np.dtype,
    room: float,
) -> tuple[Records, ...]:
    """Check the records against the model, and stack those of like length.

    An eager call pads them to one of a few sizes, if that takes no more than `room` rows.
    """
    if isinstance(model, ContinuousModel) and dt is None and times is None:
        raise ValueError("A ContinuousModel needs the step dt= or the time stamps times=.")
    states, outputs, _ = model._sizes()

    def size_for(steps: int, count: int, *arrays: PyTree) -> int | None:
        size = padding_for(steps, count * (states + outputs) ** 2, dtype, model, arrays).size
        return size if size is not None and size <= room else None

    if isinstance(y, list | tuple) and is_several(y, outputs):
        groups = _like_lengths(_checked_list(model, y, u, dt, times))
        stacks = (_stacked(each, size_for(len(each[0][0]), len(each), each)) for each in groups)
        return tuple(Records.of(*stack, dtype) for stack in stacks)
    given, y = y, as_array("y", y)
    parts = (
        _checked_batch(model, y, u, dt, times)
        if y.ndim == 3
        else _checked(model, given, u, dt, times)
    )
    steps, sharding = parts[0].shape[-2], _sharding(y) if y.ndim == 3 else None
    size = None if sharding else size_for(steps, len(y) if y.ndim == 3 else 1, parts)
    return (Records.of(_padded(parts, size), Padding(steps, size).length, dtype, sharding),)


def _checked(model: Any, y: Numbers, u: Numbers, dt: Numbers, times: Numbers) -> tuple:
    require_same_index(y, u)
    if times is None:
        require_even_rows(model, y)
    try:
        y = checked_measurements(model, y)
    except ValueError as error:
        several = "several records are a list, or an array (records, T, outputs)"
        raise ValueError(str(error).replace("batch with jax.vmap", several)) from None
    require_measurements(y)
    steps = sampling(model, dt, times)
    if times is not None and len(steps) != len(y):
        raise shape_error("times", steps.shape, f"({len(y)},), one stamp for each row of y,")
    u = checked_inputs(model, u, len(y))
    return without_blanks(model, y)[1], u, steps


def _has_own_stamps(times: Numbers) -> bool:
    return is_sequence(times) and len(times) > 0 and is_sequence(next(iter(times)))


def _checked_list(
    model: AnyModel, ys: Sequence[Numbers], u: Numbers, dt: Numbers, times: Numbers
) -> list[tuple]:
    stamps = for_each_record("times", times, len(ys), _has_own_stamps(times))
    records = []
    for i, (y, u_part) in enumerate(paired(ys, u, *model._sizes()[1:])):
        try:
            steps = len(y) if is_sequence(y) else 1
            records.append(_checked(model.at(slice(steps)), y, u_part, dt, stamps[i]))
        except ValueError as error:
            raise ValueError(f"In record {i}: {error}") from None
    return records


def _like_lengths(records: list[tuple]) -> list[list[tuple]]:
    """The records in groups, longest first, so that little of a group's array is padding."""
    groups: list[list[tuple]] = []
    spare = longest = 0
    for record in sorted(records, key=lambda record: -len(record[0])):
        spare += _ROWS_A_STEP * len(record[0]) - longest
        if not groups or spare < 0:
            longest = len(record[0])
            spare = _FREE_ROWS + (_ROWS_A_STEP - 1) * longest
            groups.append([])
        groups[-1].append(record)
    return groups


def _stacked(group: list[tuple], size: int | None) -> tuple[tuple, np.ndarray | np.int32]:
    """A group's y, u and intervals as arrays, and its lengths: one number if they are all alike."""
    lengths = np.array([len(record[0]) for record in group], np.int32)
    columns = zip(*(_padded(record, size or int(lengths[0])) for record in group), strict=True)
    parts = [c[0] if np.ndim(c[0]) == 0 else numpy_for(*c).stack(c) for c in columns]
    return tuple(parts), lengths if lengths[0] > lengths[-1] else lengths[0]


def _padded(parts: tuple, size: int | None) -> tuple:
    """y, u and the intervals with `size` rows. They end in a gap, a level input and even steps."""

    def pad(part: Value, time: int, **how: str | float) -> Value:
        if size is None or np.ndim(part) == 0:
            return part
        widths = [(0, 0)] * part.ndim
        widths[time] = (0, size - part.shape[time])
        return numpy_for(part := readable(part)).pad(part, widths, **how)

    y, u, intervals = parts
    y = pad(y, -2, constant_values=np.nan)
    return y, pad(u, -2, mode="edge"), pad(intervals, -1, mode="edge")


def _checked_batch(model: Any, y: Value, u: Numbers, dt: Numbers, times: Numbers) -> tuple:
    """An array of records, which may lie on other hosts, with its inputs and intervals."""
    (count, length), (_, outputs, inputs) = y.shape[:2], model._sizes()
    if y.shape[2] != outputs or not y.size:
        raise shape_error("y", y.shape, f"(records, T, {outputs})")
    if isinstance(u, list | tuple) and is_several(u, inputs):
        u = [checks.series("u", part, length, inputs) for part in u]
        u = numpy_for(*u).stack(u)
    own_inputs = inputs > 0 and getattr(u, "ndim", 0) == 3
    if own_inputs and (u := as_array("u", u)).shape != (count, length, inputs):
        raise shape_error("u", u.shape, str((count, length, inputs)))
    for check, part in ((require_measurements, y), (lambda u: require_finite("u", u), u)):
        is_here = is_concrete(part) and getattr(part, "is_fully_addressable", True)
        if is_here and getattr(part, "ndim", 0) == 3:
            check(part)
    # Whatever the records share is checked against one blank record.
    blank = np.full((length, outputs), np.nan), np.zeros((length, inputs)) if own_inputs else u
    stamps = for_each_record("times", times, count, True) if _has_own_stamps(times) else [times]
    _, shared, steps = zip(*(_checked(model, *blank, dt, times) for times in stamps), strict=True)
    intervals = numpy_for(*steps).stack(steps) if steps[1:] else steps[0]
    return without_blanks(model, y)[1], u if own_inputs else shared[0], intervals


def _sharding(y: Array | np.ndarray) -> NamedSharding | None:
    """How to split records over the devices that y lies on, if it has been given any."""
    given = getattr(y, "sharding", None) if is_concrete(y) else None
    if given is None or (given.num_devices == 1 and not isinstance(given, NamedSharding)):
        return None
    if not isinstance(given, NamedSharding) or any(given.spec[1:]):
        raise ValueError("y must be sharded along its first axis alone, with a NamedSharding.")
    mesh = given.mesh
    if get_abstract_mesh().empty:  # explicit axes work only under jax.set_mesh
        mesh = Mesh(mesh.devices, mesh.axis_names)
    return NamedSharding(mesh, PartitionSpec(*(given.spec[:1] or [None])))
