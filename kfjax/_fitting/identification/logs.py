"""The logs that a plant is identified from: checked, standardised, and cut into folds.

A *segment* is an array with one row `z = [y, u, 1]` a step, each channel standardised.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from kfjax._core.arrays import Numbers, as_array, float_dtype, require_finite, shape_error
from kfjax._models.intake.labels import uneven_index
from kfjax._models.records import is_several, paired, require_measurements

Segment = Float[np.ndarray, "time channel"]
Folds = list[list[Segment]]

# A spread of fewer units of round-off than this is a constant that was computed, not a signal.
_ROUND_OFF = 4
# The smallest eigenvalue of the channels' correlations, below which one is a sum of the others.
_DEPENDENT = 1e-12
# Past this many steps with no measurement, a record is cut in two rather than filled in.
_LONG_GAP = 30


class Logs(NamedTuple):
    """The records `[y, u]` as they were given, and each channel's mean and deviation."""

    records: list[Float[np.ndarray, "time channel"]]
    outputs: int
    mean: Float[np.ndarray, " channel"]
    scale: Float[np.ndarray, " channel"]
    dtype: np.dtype

    def segments(self) -> list[Segment]:
        """The standardised records, without their long gaps and their unmeasured ends."""
        segments = []
        for record in self.records:
            z = np.column_stack([(record - self.mean) / self.scale, np.ones(len(record))])
            measured = np.flatnonzero(~np.isnan(z[:, : self.outputs]).all(axis=1))
            runs = np.split(measured, np.flatnonzero(np.diff(measured) > _LONG_GAP) + 1)
            segments += [z[run[0] : run[-1] + 1] for run in runs if len(run)]
        return segments


def read_logs(y: Numbers, u: Numbers) -> Logs:
    """Check one record or several, and measure the offset and the size of each channel."""
    pairs = paired(y, u[0] if is_several(u) and len(u) == 1 else u, None, None)
    for part, _ in pairs:
        if complaint := uneven_index(part):
            raise ValueError(complaint)
    ys = [_columns("y", part) for part, _ in pairs]
    us = [_columns("u", part) for _, part in pairs] if u is not None else [y[:, :0] for y in ys]
    for i, (y_part, u_part) in enumerate(zip(ys, us, strict=True)):
        where = f" in record {i}" if len(ys) > 1 else ""
        for name, part, first in (("y", y_part, ys[0]), ("u", u_part, us[0])):
            if part.shape != (expected := (len(y_part), first.shape[1])):
                raise shape_error(name + where, part.shape, str(expected))
        require_measurements(y_part)
        require_finite("u" + where, u_part)
    records = [np.hstack(pair, dtype=float) for pair in zip(ys, us, strict=True)]
    names = _names("y", y, ys[0].shape[1]) + _names("u", u, us[0].shape[1])
    rows, dtype = np.concatenate(records), float_dtype(y, u)
    for name, channel in zip(names, rows.T, strict=True):
        _require_signal(name, channel[~np.isnan(channel)], dtype)
    mean, scale = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0)
    m, standard = ys[0].shape[1], (rows - mean) / scale
    # Inputs come first, so that an output is the one named if it copies an input.
    _require_independent(names[m:] + names[:m], np.roll(standard, -m, axis=1))
    return Logs(records, m, mean, scale, dtype)


def _columns(name: str, record: Numbers) -> Float[np.ndarray, "time channel"]:
    array = np.asarray(as_array(name, record))
    if array.ndim not in (1, 2) or not array.size:
        raise shape_error(name, array.shape, "(T,) or (T, channels), or a list of such records,")
    return array.reshape(len(array), -1)


def _names(letter: str, value: object, width: int) -> list[str]:
    first = value[0] if isinstance(value, list | tuple) else value
    columns = [repr(column) for column in getattr(first, "columns", ())] or range(width)
    return [letter if width == 1 else f"Column {column} of {letter}" for column in columns]


def _require_signal(name: str, values: np.ndarray, dtype: np.dtype) -> None:
    if len(values) < 2:
        raise ValueError(f"Too little data: {name} has {len(values)} measured values.")
    if np.ptp(values) <= _ROUND_OFF * np.finfo(dtype).eps * np.abs(values).max():
        rounded = f" to the precision of {dtype}" if np.ptp(values) else ""
        raise ValueError(
            f"{name} is constant{rounded}, at {values[0]:g}, so it tells nothing of the plant's "
            "dynamics. Leave it out, or record a log in which it varies."
        )


def _require_independent(names: list[str], rows: np.ndarray) -> None:
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) > 2 * len(names) > 2:
        values, vectors = np.linalg.eigh(np.cov(rows.T))
        if values[0] < _DEPENDENT:
            weights = np.abs(vectors[:, 0])
            name = names[np.flatnonzero(weights > weights.max() / 2)[-1]]
            raise ValueError(
                f"{name} is a copy or a linear combination of other columns. Leave it out."
            )


def excitation(segments: list[Segment], outputs: int, depth: int) -> float:
    """The least variance of a unit combination of `depth` lags of the standardised inputs.

    A sine has two independent lags, however far apart they lie. A signal that is merely slow has
    more once they are spread out, so the best spacing counts.
    """
    best, inputs = 0.0, [z[:, outputs:-1] for z in segments]
    for gap in (2**i for i in range((max(map(len, inputs)) // depth).bit_length())):
        span = gap * (depth - 1) + 1
        lagged = [sliding_window_view(u, span, 0)[..., ::gap] for u in inputs if len(u) >= span]
        rows = np.concatenate([each.reshape(len(each), -1) for each in lagged])
        best = max(best, np.linalg.eigvalsh(np.cov(rows.T, ddof=0))[0])
    return best


def rested(segments: list[Segment], steps: int) -> list[Segment]:
    """The segments, each after so many steps at its first row."""
    return [np.pad(z, [(steps, 0), (0, 0)], "edge") for z in segments]


def folds(segments: list[Segment], count: int) -> Folds:
    """The segments, laid end to end and cut into `count` stretches of equal length."""
    starts = np.cumsum([0, *map(len, segments)])
    cuts = np.linspace(0, starts[-1], count + 1).astype(int)
    return [
        [
            z[max(begin - start, 0) : end - start]
            for z, start in zip(segments, starts, strict=False)
            if start < end and begin < start + len(z)
        ]
        for begin, end in zip(cuts, cuts[1:], strict=False)
    ]
