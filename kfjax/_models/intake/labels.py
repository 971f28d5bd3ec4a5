"""What the index of a pandas record says: which rows go together, and whether any are absent."""

from typing import Any

import numpy as np

from kfjax._core.arrays import Numbers
from kfjax._core.host import require_pandas

_DAY = 86_400

# Jitter moves one stamp, and a hole all that follow it. So many on each side tell the two apart.
_WINDOW = 8


def require_same_index(y: Numbers, u: Numbers) -> None:
    """Raise if y and u are both pandas objects, and label their rows differently."""
    if not (hasattr(y, "iloc") and hasattr(u, "iloc")) or y.index.equals(u.index):
        return
    if len(y) != len(u) or not np.all(y.index == u.index):  # a time zone makes no difference
        raise ValueError(
            "y and u have different indexes, so their rows do not belong together. Align them, as "
            "u.reindex(y.index) does, or pass u.to_numpy() to pair them by position."
        )


def uneven_index(y: Numbers) -> str | None:
    """The complaint about a record whose dates skip a step or run backward, if there is one."""
    if not hasattr(y, "iloc") or len(y) < 3 or (ticks := _ticks(y.index)) is None:
        return None
    steps = np.diff(ticks)
    if (steps < 0).any():
        return (
            f"The index of y runs backward after {y.index[np.argmax(steps < 0)]}: use sort_index."
        )
    if not steps.any():
        return None
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    usual = steps[(steps > 0) & (steps < 1.5 * usual)].mean()
    late = ticks / usual - np.cumsum(np.r_[False, steps > 0])
    for k in np.flatnonzero(steps > 1.5 * usual) + 1:
        if np.median(late[k : k + _WINDOW]) - np.median(late[max(k - _WINDOW, 0) : k]) > 0.7:
            return (
                f"The index of y has a hole between {y.index[k - 1]} and {y.index[k]}, but the "
                "model takes one even step a row. Put NaN in the absent rows, as y.asfreq(...) "
                "does; or build the model with times=y.index; or pass y.to_numpy() if each row is "
                "one step."
            )
    return None


def _ticks(index: Any) -> np.ndarray | None:
    """Dates as numbers, in which a step of their calendar is about even. None for other labels."""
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
