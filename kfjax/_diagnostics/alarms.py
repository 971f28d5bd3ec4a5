"""What both detectors return, and the step from a statistic to alarms."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import export
from jaxtyping import Array, Bool, Float, Int, PyTree

from kfjax._backend import standard_promotion
from kfjax._core.arrays import AnyArray, Numbers
from kfjax._core.display import Printable, Text, count, is_readable
from kfjax._core.host import on_host, require_pandas, row_labels
from kfjax._diagnostics.thresholds import Limits, Reference, calibrated, namespace, on_device
from kfjax._filters.results import Filtered, Gaussian
from kfjax._filters.streams import default, settled

Kind = TypeVar("Kind", bound=type)


class Event(NamedTuple):
    """Alarms at the steps `start:end`, and the channel that was named where they were clearest."""

    start: int
    end: int
    channel: int


def stored(kind: Kind) -> Kind:
    """Let a named tuple in a detector's state cross the boundary of an exported function."""
    export.register_namedtuple_serialization(kind, serialized_name=f"kfjax.{kind.__name__}")
    return kind


stored(Reference)


FALSE_ALARM, PER, FORGETTING = default(0.01), default("step"), default(0.9)


class DetectorState(Printable):
    """What a detector needs to continue a stream. Pass it as `start=`."""

    belief: Gaussian
    memory: PyTree
    healthy: Reference | None = None
    false_alarm: Float[Array, ""] | float = FALSE_ALARM.value
    per: str = eqx.field(static=True, default=PER.value)
    forgetting: float | None = eqx.field(static=True, default=FORGETTING.value)

    def _rows(self) -> Iterator[tuple[str, object]]:
        yield "belief", self.belief


class Detection(Printable):
    """A test at each step, from the measurements up to and including it.

    - `statistic`: how far the record has strayed from a healthy plant's.
    - `threshold`: what the statistic of a healthy plant exceeds at the rate asked for.
    - `alarm`: `statistic > threshold`. `events` lists its runs, and `first` is its first step.
    - `channel`: the likeliest cause, alarm or not, and -1 before any can show. From
      `detect_changes` it is an index in y. From `detect_faults` it is the index in f of one steady
      fault: for a ramp the offset's, never the slope's.
    - `degrees_of_freedom`: the number of independent faults tested, or of channels read so far.
      At zero there is nothing to test and no alarm.
    - `distinguishable`: for each fault, can the sensors tell it from the state and the others?
      It is None from `detect_changes`.
    - `ok`: False if the inputs were invalid or the filter failed, and the statistic is then NaN.
      False too if round-off makes the filter inaccurate.
    - `next`: to give to `start=`, with the next piece of the stream.
    """

    statistic: Float[Array, " time"]
    threshold: Float[Array, " time"]
    alarm: Bool[Array, " time"]
    channel: Int[Array, " time"]
    degrees_of_freedom: Int[Array, " time"]
    distinguishable: Bool[Array, " fault"] | None
    ok: Bool[Array, ""]
    next: DetectorState

    @property
    def first(self) -> Int[Array, "*batch"]:
        """The step of the first alarm, or -1. It works under `jit` and `vmap`, and on a batch."""
        xp, alarm = namespace(self.alarm)
        first = xp.where(alarm.any(-1), alarm.argmax(-1), -1)
        return jax.device_put(first) if isinstance(self.alarm, jax.Array) else first

    @property
    def events(self) -> list[Event]:
        """Each unbroken run of alarms as `(start, end, channel)`, where `end` is one past it."""
        alarm = on_host("The alarm", self.alarm, 1) > 0
        excess = np.asarray(self.statistic) - np.asarray(self.threshold)
        runs = np.flatnonzero(np.diff(alarm, prepend=False, append=False)).reshape(-1, 2).tolist()
        channel = np.asarray(self.channel)
        return [Event(a, b, int(channel[a + excess[a:b].argmax()])) for a, b in runs]

    def to_frame(self, index: Numbers = None) -> Any:
        """A pandas DataFrame with a row for each step, and a column for each field that has one.

        `index` holds the labels of the rows, or is the Series or DataFrame that was tested.
        """
        steps = len(on_host("The statistic", self.statistic, 1))
        names = "statistic", "threshold", "alarm", "channel", "degrees_of_freedom"
        columns = {name: np.array(getattr(self, name)) for name in names}
        return require_pandas().DataFrame(columns, index=row_labels(index, steps))

    def _rows(self) -> Iterator[tuple[str, object]]:
        fields = self.alarm, self.channel, self.statistic, self.threshold
        if all(map(is_readable, fields)) and self.alarm.ndim == 1:
            yield "alarms", Text(self._summary(np.asarray(self.alarm)))
        yield from (row for row in super()._rows() if row[0] != "next")

    def _summary(self, alarm: np.ndarray) -> str:
        if not alarm.any():
            return f"none in {count(len(alarm), 'step')}"
        first, last = (events := self.events)[0], events[-1]
        noun = "channel" if self.distinguishable is None else "fault"
        return (
            f"at {alarm.sum():,} of {count(len(alarm), 'step')}: the first at step {first.start} "
            f"({noun} {first.channel}), the last at step {last.end - 1} ({noun} {last.channel})"
        )


class DetectorPass(NamedTuple):
    """A detector's pass over one record."""

    statistic: Float[Array, " time"]
    degrees: Int[Array, " time"]
    channel: Int[Array, " time"]
    renewal: Float[Array, " time"]  # the share of the statistic that is new at each step
    observed: Bool[Array, " time"]
    ok: Bool[Array, ""]  # the filter ran
    exact: Bool[Array, ""]  # and round-off left it accurate
    belief: Gaussian
    memory: PyTree


def pass_of(filtered: Filtered, outputs: list, memory: PyTree) -> DetectorPass:
    """The pass with these statistics, degrees of freedom, channels and renewals."""
    xp, (e, likelihood) = namespace((filtered.innovation, filtered.log_likelihood))
    ran = ~xp.isnan(e).all(1), xp.isfinite(likelihood), filtered.ok
    return DetectorPass._make([*outputs, *ran, filtered.next, memory])


def checked_start(start: object, kind: type, name: str) -> DetectorState | None:
    """`start`, if it is None or was left by the detector `name`, whose memory is of this kind."""
    start = start.next if isinstance(start, Detection) else start
    if start is None or (isinstance(start, DetectorState) and isinstance(start.memory, kind)):
        return start
    is_other = isinstance(start, DetectorState)
    given = "the other detector's" if is_other else f"a {type(start).__name__}"
    raise ValueError(f"start must be the .next of a result of {name}, not {given}.")


def setting(start: DetectorState | None, name: str, given: Any) -> Any:
    """What the caller gave, or else what the stream has, or else the default."""
    return settled({} if start is None else vars(start), **{name: given})[name]


def checked_per(per: object) -> str:
    """What the rate of false alarms refers to."""
    if not isinstance(per, str) or per not in ("step", "record"):
        raise ValueError(f'per must be "step" or "record", not {per!r}.')
    return str(per)


@standard_promotion
def decide(
    run: DetectorPass, limits_at: Limits, rate: AnyArray, apart: Any, **settings: Any
) -> Detection:
    """Raise alarms at this rate a step, given a right model's limits.

    `apart` marks the distinguishable faults, and `settings` are those of the `DetectorState`.
    """
    xp, (statistic, degrees, ok, exact, healthy, asked, _) = namespace(
        (
            run.statistic,
            run.degrees,
            run.ok,
            run.exact,
            settings["healthy"],
            settings["false_alarm"],
            rate,
        )
    )
    limits = limits_at(rate)
    if healthy is not None:
        limits = limits * calibrated(limits_at, healthy, rate, apart is not None)
    limits = xp.asarray(limits, statistic.dtype)
    ok = ok & (asked > 0) & (asked < 1) & xp.isfinite(statistic).all() & xp.isfinite(limits).all()
    if xp is np and not ok:
        raise ValueError(f"The test statistic overflows {statistic.dtype}: rescale the model.")
    valid = xp.where(ok, 1, xp.nan).astype(statistic.dtype)
    statistic, threshold = statistic * valid, limits[xp.maximum(degrees, 1) - 1] * valid
    state = on_device(DetectorState(run.belief, run.memory, **settings), statistic.dtype)
    fields = statistic, threshold, statistic > threshold, run.channel, degrees, apart
    arrays = on_device((*fields, ok & exact), statistic.dtype)
    return Detection(*arrays, state._with(belief=run.belief))  # which still has its labels
