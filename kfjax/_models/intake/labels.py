"""What the index of a pandas record says: which rows go together, and whether any are absent."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kfjax._core.arrays import Numbers
from kfjax._core.host import require_pandas

_DAY = 86_400

# Jitter moves one stamp, and a hole all that follow it. So many on each side tell the two apart.
_WINDOW = 8

# Unnamed numbers count time if this share of their steps is even. A filtered frame's seldom are.
_EVEN = 0.75

_HOLE = (
    ", but the model takes one even step a row. Put NaN in the absent rows, as y.asfreq(...) or "
    "y.reindex(...) does; or build the model with times=y.index; or pass y.to_numpy() if each row "
    "is one step."
)


def require_same_index(y: Numbers, u: Numbers) -> None:
    """Raise if y and u are both pandas objects, and label their rows differently."""
    if not (hasattr(y, "iloc") and hasattr(u, "iloc")) or y.index.equals(u.index):
        return
    if len(y) != len(u) or not np.all(y.index == u.index):  # a time zone makes no difference
        raise ValueError(
            "y and u have different indexes, so their rows do not belong together. Align them, as "
            "u.reindex(y.index) does, or pass u.to_numpy() to pair them by position."
        )


def uneven_index(y: Numbers, start: object = None) -> str | None:
    """The complaint about labels that skip a step or run backward, in y or since `start`."""
    if not hasattr(y, "iloc"):
        return None
    index = y.index
    if len(index) > 2 and _is_time(index) and (ticks := _ticks(index)) is not None:
        if (falls := np.diff(ticks) < 0).any():
            return f"The index of y runs backward after {index[falls.argmax()]}: use sort_index."
        for k in _holes(ticks):
            return f"The index of y has a hole between {index[k - 1]} and {index[k]}" + _HOLE
    return _broken_seam(_labels_before(y, start), index[:_WINDOW])


def last_labels(y: Numbers, start: object) -> Any:
    """What `uneven_index` needs to know of y and its `start`, to check the piece after them."""
    if not hasattr(y, "iloc"):
        return None
    before = _labels_before(y, start)
    return (y.index if before is None else before.append(y.index))[-4 * _WINDOW :].copy(deep=True)


def _labels_before(y: Numbers, start: object) -> Any:
    """The last labels of the pieces before y, unless y's are of another kind or count anew."""
    before, index = getattr(getattr(start, "next", start), "_labels", None), y.index
    if before is None or not len(index) or before.inferred_type != index.inferred_type:
        return None
    if index.dtype.kind in "iufm" and not (index.hasnans or before.hasnans):
        is_near_zero = index[0] + before[-2:][0] <= before[-1]  # within one step
        return None if is_near_zero and index[0] <= before[-1] else before
    return before if index.dtype.kind == "M" or index.dtype == before.dtype else None


def _broken_seam(before: Any, after: Any) -> str | None:
    """The complaint about a piece that does not begin one step after the last has ended."""
    if before is None or (ticks := _ticks(index := before.append(after))) is None:
        return None
    steps, k = np.diff(ticks), len(before)
    ends = f"start ends at {before[-1]}, and y begins at {after[0]}"
    overlaps = steps[k - 1] < 0 or np.flatnonzero(steps == 0).tolist() == [k - 1]
    if overlaps and _is_time(before) and after.is_monotonic_increasing:
        return f"The pieces overlap: {ends}. Give each row once, in order, or pass y.to_numpy()."
    if k in _holes(ticks) and _is_time(index):
        return f"There is a hole between the pieces: {ends}" + _HOLE
    return None


def _is_time(index: Any) -> bool:
    """Numbers count time if they rise, by even steps or under a name. Others are row numbers."""
    if index.dtype.kind not in "iuf":
        return True
    if len(index) < 3 or not index.is_monotonic_increasing:
        return False
    steps = np.diff(index.to_numpy())
    usual = np.median(steps)
    return index.name is not None or np.mean(abs(steps - usual) < usual / 2) >= _EVEN


def _holes(ticks: np.ndarray) -> Iterator[int]:
    """The rows that follow a hole."""
    if not (is_step := (steps := np.diff(ticks)) > 0).any():
        return
    usual = np.quantile(steps[is_step], 0.5, method="lower")
    usual = steps[is_step & (steps < 1.5 * usual)].mean()
    late = ticks / usual - np.cumsum(np.r_[False, is_step])
    for k in np.flatnonzero(steps > 1.5 * usual) + 1:
        if np.median(late[k : k + _WINDOW]) - np.median(late[max(k - _WINDOW, 0) : k]) > 0.7:
            yield int(k)


def _ticks(index: Any) -> np.ndarray | None:
    """Labels as numbers, in which a step of their calendar is about even. None if not needed."""
    form = {6: "%Y%m", 8: "%Y%m%d"}.get(len(str(index.min())))  # dates written as integers
    if form and index.dtype.kind in "iu" and (index % 100).max() <= 31:
        dates = require_pandas().to_datetime(index.astype(str), format=form, errors="coerce")
        index = index if dates.hasnans else dates
    if index.dtype.kind in "iuf" and not index.hasnans:
        return (index - index.min()).to_numpy(float)
    if index.inferred_type in ("date", "datetime"):
        index = require_pandas().to_datetime(index, utc=True)
    if index.inferred_type not in ("period", "datetime64", "timedelta64") or index.hasnans:
        return None
    if index.inferred_type == "period":
        return index.asi8 - index.asi8[0]
    if index.is_monotonic_increasing and index.freq:
        return None
    ticks = np.asarray((index - index[0]).total_seconds())
    is_daily = index.dtype.kind == "M" and np.median(np.diff(ticks)) < 2.5 * _DAY
    if is_daily and (index.day_of_week < 5).all():  # business days: take the weekends out
        ticks = ticks - 2 * _DAY * np.round(
            (ticks / _DAY - np.asarray(index.day_of_week - index.day_of_week[0])) / 7
        )
    return ticks
