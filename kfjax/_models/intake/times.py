"""Reading steps and time stamps. Dates and durations count in seconds."""

import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax._core.arrays import (
    Numbers,
    as_array,
    is_concrete,
    nan_unless,
    numpy_for,
    require_finite,
    shape_error,
)

_DATES = datetime.date, np.datetime64
_DURATIONS = datetime.timedelta, np.timedelta64

# Rounding may blur the intervals between stamps by this share of their length.
_MOST_BLUR = 0.05


def checked_step(dt: Numbers, *, may_be_zero: bool = False) -> Any:
    """One step forward in time."""
    if isinstance(dt, bool | np.bool_):
        raise ValueError(f"dt={dt} does not say how long a step is. Give a number or a duration.")
    if hasattr(type(dt), "nanos"):  # the freq of a pandas index
        try:
            is_weeks = type(dt).__name__ == "Week"
            dt = np.timedelta64(7 * dt.n, "D") if is_weeks else np.timedelta64(dt.nanos, "ns")
        except ValueError:
            raise ValueError(
                f"dt={dt.freqstr!r} has no fixed length. Give the index itself as times=, or "
                "count in steps with dt=1."
            ) from None
    if isinstance(dt, datetime.timedelta):
        dt = _to_numpy_time(dt)
    if getattr(getattr(dt, "dtype", None), "kind", "") == "m":
        dt = _in_seconds("dt", np.asarray(dt))
    dt = as_array("dt", dt)
    if dt.ndim:
        raise shape_error("dt", dt.shape, "a scalar (give uneven time stamps as times=)")
    require_finite("dt", dt)
    if is_concrete(dt) and (float(dt) < 0 or not (float(dt) or may_be_zero)):
        raise ValueError(f"dt must be positive{' or zero' * may_be_zero}, not {dt}.")
    return dt


def one_column(times: Numbers) -> Numbers:
    """The column of a DataFrame that has only one, and anything else as it is."""
    columns = getattr(times, "columns", None)
    if columns is not None and len(columns) != 1:
        raise shape_error("times", times.shape, "one column of stamps")
    return times if columns is None else times[columns[0]]


def read_stamps(times: Numbers) -> Any:
    """The stamps as an array that loses none of their digits."""
    times = one_column(times)
    return _stamps(times) if is_concrete(times) else as_array("times", times)


def intervals(times: Numbers) -> Any:
    """The length of the step after each time stamp. The last repeats the one before."""
    stamps = read_stamps(times)
    if stamps.ndim != 1 or len(stamps) < 2:
        raise shape_error("times", stamps.shape, "(T,), with at least two stamps,")
    if not is_concrete(stamps):
        steps: Any = jnp.diff(stamps)
        steps = nan_unless(_resolves(stamps, steps), steps) if stamps.dtype == np.float32 else steps
        return jnp.pad(steps, (0, 1), mode="edge")
    # Stamps may be far larger than their steps, so they are subtracted before any rounding.
    if stamps.dtype.kind in "Mm":
        require_finite("times", np.where(np.isnat(stamps), np.nan, 0))
        steps = _in_seconds("times", np.diff(stamps))
    else:
        steps = np.diff(stamps).astype(float)
    if (steps < 0).any():
        raise ValueError(f"times must be increasing, but fall after index {np.argmax(steps < 0)}.")
    if getattr(one_column(times), "dtype", None) == np.float32 and not _resolves(
        stamps.astype(np.float32), steps
    ):
        raise ValueError(
            "times is float32, which cannot resolve its intervals so far from zero. Give the "
            "stamps as float64, integers or dates, or subtract the first before they are rounded."
        )
    return np.pad(steps, (0, 1), mode="edge")


def _resolves(stamps: Numbers, steps: Numbers) -> Any:
    """Are most intervals far longer than the rounding of their stamps?"""
    xp = numpy_for(stamps)
    rounding = xp.spacing(abs(stamps if xp is np else lax.stop_gradient(stamps)).max())
    # Rounding shows as jitter, so intervals that are all alike have lost less.
    blur = xp.minimum(rounding, xp.ptp(steps) + rounding / len(steps))
    return 2 * xp.sum(_MOST_BLUR * steps > blur) > xp.sum(steps > 0)


def _stamps(times: Numbers) -> np.ndarray:
    """Concrete stamps without loss: as NumPy dates or durations, Python integers, or float64."""
    times = getattr(times, "array", times)  # of a pandas Series or Index
    if hasattr(times, "to_timestamp"):  # periods count from their starts
        times = times.to_timestamp()
    if getattr(times, "tz", None) is not None:
        times = times.tz_convert(None)
    try:
        stamps = np.asarray(times)
    except ValueError:
        return as_array("times", times)
    items = list(stamps.flat) if stamps.dtype.kind == "O" else []
    if stamps.dtype.kind in "SUT" or any(isinstance(item, str | bytes) for item in items):
        raise ValueError(
            f"times holds text, such as {str(stamps.flat[0])!r}. Convert it to dates, as "
            "pandas.to_datetime does, or to numbers."
        )
    items = [getattr(item, "start_time", item) for item in items]  # of a pandas Period
    for kinds in (_DATES, _DURATIONS):
        if items and all(isinstance(item, kinds) for item in items):
            stamps = np.array([_to_numpy_time(item) for item in items]).reshape(stamps.shape)
    if not np.ma.is_masked(times):
        if stamps.dtype.kind == "M":  # months and years count from their first days
            return stamps.astype(np.promote_types(stamps.dtype, "datetime64[D]"))
        if stamps.dtype.kind == "m":
            return stamps
        if stamps.dtype.kind in "iu" or (items and all(type(item) is int for item in items)):
            return stamps.astype(object)
    stamps = np.asarray(as_array("times", times), float)
    require_finite("times", stamps)
    return stamps


def _to_numpy_time(time: Any) -> np.datetime64 | np.timedelta64:
    if hasattr(time, "to_numpy"):  # pandas has nanoseconds, which Python's types lack
        return time.to_numpy()
    if isinstance(time, _DURATIONS):
        return np.timedelta64(time)  # type: ignore[arg-type]
    if getattr(time, "tzinfo", None):
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(time)


def _in_seconds(name: str, durations: np.ndarray) -> np.ndarray:
    if np.datetime_data(durations.dtype)[0] in ("M", "Y"):
        raise ValueError(
            f"{name} counts in months or years, which have no fixed length. Give dates as times=, "
            "or numbers."
        )
    return durations / np.timedelta64(1, "s")
