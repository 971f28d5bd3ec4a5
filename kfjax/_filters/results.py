"""What the Kalman filter and its relatives return."""

import enum
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._core.arrays import Numbers, float_dtype, is_concrete, to_device
from kfjax._core.display import Printable, Text, count, is_readable, plus_or_minus, with_batch
from kfjax._core.host import (
    column_names,
    deviations,
    is_frame,
    labels,
    on_host,
    require_pandas,
    row_labels,
)
from kfjax._core.pytrees import Pytree
from kfjax._engine.forms.history import CHANNELS, COUNTERS
from kfjax._engine.passes.single import Tangents, no_tangents
from kfjax._filters.adaptive import Adapted
from kfjax._filters.streams import Labelled, Stream
from kfjax._models.intake import checks
from kfjax._models.model import HeldInput, Model
from kfjax._models.nonlinear import NonlinearModel

# What a table shows if the result has it: a mean, its covariance, and how the columns are named.
_MOMENTS = (
    ("mean", "cov", "x", ""),
    ("fault_mean", "fault_cov", "f", ""),
    ("y_mean", "y_cov", "y", ""),
    ("innovation", "innovation_cov", "y", "_innovation"),
)

_FIELDS = ("mean", "cov", "_factor", "_counters", "_held", "_tangents")
_UNSET = dict.fromkeys(("_last", "_stream"))  # fields that only a filter's result fills


class Status(enum.IntEnum):
    """Why a result is not `ok`. A result's `status` is an array, so compare it with these.

    An eager call raises or warns instead, and says more. So to learn more of one member of a batch,
    call the function on that member alone, outside `jit`.
    """

    OK = 0
    INVALID_MODEL = 1  # or start: a covariance that is not one, or a number that is not finite
    INVALID_DATA = 2  # infinity in y, or NaN in u
    BREAKDOWN = 3  # a singular innovation covariance, an overflow, or too few digits
    ROUND_OFF = 4  # the values are too far from zero for their dtype


class LastStamp(Pytree):
    """How a piece of a record with time stamps ended, and the prediction that it then made."""

    is_known: Float[Array, ""]  # 0 if the model had lost its stamps
    stamp: Float[Array, "3"]  # as a sum
    step: Float[Array, ""]  # that the prediction took
    mean: Float[Array, " state"] | None
    cov: Float[Array, "state state"] | None
    u: Float[Array, " input"] | None
    fading: Float[Array, ""]
    noise: Float[Array, ""]  # the factor on Q
    next_mean: Float[Array, " state"]
    next_cov: Float[Array, "state state"]


class Gaussian(Labelled):
    """A belief about the state: its `mean`, and its covariance `cov`.

    As in a model, a scalar `cov` is that multiple of the identity and a 1-D one is the diagonal.

    One that `update` returns also has the measurement's `innovation`, `innovation_cov` and
    `log_likelihood`. They are not leaves, so that a loop can carry any belief: under `jit`, `vmap`
    or `scan`, read them inside the function.
    """

    __slots__ = ("_on_host", "_report", "_source")  # which Equinox neither flattens nor counts

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    # L with `L L' = cov`, which holds twice the digits. It is ignored unless it matches `cov`.
    _factor: Float[Array, "state state"]
    _counters: Float[Array, " counter"]  # a gate's memory
    _held: HeldInput | None  # what a prediction assumed of the next input, under a linear hold
    _tangents: Tangents  # of `cov`, in parts that keep a vague start's derivative accurate
    _last: LastStamp | None
    _stream: Stream | None

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        if cov is None:
            raise ValueError(
                "cov is None, as P0 is for a model whose start is diffuse or stationary. Let "
                "kf.filter take the first readings, and carry on from its result's .next; or give "
                "a covariance, a large one for a state that is unknown."
            )
        dtype = float_dtype(mean, cov)
        self.mean = to_device(checks.vector("mean", mean, "n"), dtype)
        self.cov = to_device(checks.covariance("cov", cov, len(self.mean), varying=False), dtype)
        self._factor = to_device(np.zeros(self.cov.shape), dtype)
        self._counters = to_device(np.zeros(COUNTERS), dtype)
        self._held = self._last = self._stream = None
        self._tangents = to_device(no_tangents(self._factor), dtype)

    @staticmethod
    def _of(
        mean: Array,
        cov: Array,
        factor: Array,
        counters: Array | None,
        held: HeldInput | None = None,
        tangents: Tangents | None = None,
    ) -> "Gaussian":
        """An unchecked one."""
        counters = jnp.zeros(COUNTERS, cov.dtype) if counters is None else counters
        tangents = no_tangents(cov) if tangents is None else tangents
        belief = object.__new__(Gaussian)
        vars(belief).update(
            zip(_FIELDS, (mean, cov, factor, counters, held, tangents), strict=True), **_UNSET
        )
        return belief

    def __getattr__(self, name: str) -> Any:
        """A field of a belief that was stepped on the host, moved to the device at first use."""
        if name in (*_FIELDS, *_UNSET) and hasattr(self, "_on_host"):
            object.__setattr__(self, name, None if name in _UNSET else self._on_host.field(name))
        return object.__getattribute__(self, name)

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """All the fields, which Equinox reads here to flatten a belief."""
        if hasattr(self, "_on_host"):
            for name in (*_FIELDS, *_UNSET):
                getattr(self, name)
        return super().__dict__

    @property
    def innovation(self) -> Float[Array, " output"]:
        """`e = y - C x⁻ - D u - y_offset`, NaN where y is missing or was refused."""
        return self._reported(np.s_[..., :-1, -1])

    @property
    def innovation_cov(self) -> Float[Array, "output output"]:
        """`S = C P⁻ C' + R`."""
        return self._reported(np.s_[..., :-1, :-1])

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-density of the measurement, given the belief before it."""
        return self._reported(np.s_[..., -1, -1])

    def _reported(self, part: Any) -> Array:
        """A part of `[S e; 0 log-likelihood]`. One array is quicker to return than three."""
        if (report := getattr(self, "_report", vars(self).get("_reported_leaf"))) is None:
            raise AttributeError(
                "Only a Gaussian that comes straight from update has an innovation. Under jit, "
                "vmap or scan, read it inside the function and return it beside the belief."
            )
        report = report() if callable(report) else report
        return jax.device_put(np.asarray(report)[part]) if is_concrete(report) else report[part]

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = {"_tangents": no_tangents(state["cov"])} | _UNSET  # which an old one lacks
        if (counters := state["_counters"]).shape[-1] == CHANNELS:  # only the gate's counts
            rest = jnp.zeros((*counters.shape[:-1], COUNTERS - CHANNELS), counters.dtype)
            counters = jnp.concatenate([counters, rest], -1)
        super().__setstate__(added | state | {"_counters": counters})

    def _rows(self) -> Iterator[tuple[str, Any]]:
        return (row for row in super()._rows() if not row[0].startswith("_"))


class Series(Printable):
    """A result with a `mean` and a `cov` for each step."""

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]

    def to_frame(self, index: Any = None, names: Sequence[str] | str | None = None) -> Any:
        """A pandas DataFrame with a row for each step.

        Each state has a column for its mean, `x0`, and one for its standard deviation, `x0_std`.
        Pairs follow for what else the result holds: faults (`f0`), forecast measurements (`y0`)
        and innovations (`y0_innovation`). Last come a gate's refusals (`y0_outlier`), adapted
        variances (`w0_Q`, `y0_R`) and the probabilities of models (`model0_probability`).

        - `index`: the labels of the rows, such as a column of dates, or the Series or DataFrame
          that was filtered, which gives its index to the rows and its names to the outputs.
        - `names`: one for each state.
        """
        pandas = require_pandas()
        mean = on_host("The result's mean", self.mean, 2)
        outputs = column_names(index) if is_frame(index) else None
        columns = list(self._columns(labels(names, mean.shape[1], "x"), outputs))
        if len(dict(columns)) < len(columns):
            raise ValueError(f"names must give distinct columns, not {[c[0] for c in columns]}.")
        return pandas.DataFrame(dict(columns), index=row_labels(index, len(mean)))

    def _columns(self, states: list[str], outputs: list | None) -> Iterator[tuple[str, np.ndarray]]:
        def names(letter: str, size: int) -> list[str]:
            given = {"x": states, "y": outputs}.get(letter) or []
            return labels(given if len(given) == size and all(given) else None, size, letter)

        for mean_field, cov_field, letter, suffix in _MOMENTS:
            if getattr(self, mean_field, None) is None or getattr(self, cov_field, None) is None:
                continue
            mean, std = np.array(getattr(self, mean_field)), deviations(getattr(self, cov_field))
            for i, name in enumerate(names(letter, mean.shape[1])):
                # A state is often named after the sensor that reads it.
                name += "_measured" if mean_field == "y_mean" and name in states else suffix
                yield name, mean[:, i]
                yield f"{name}_std", std[:, i]
        adapted = getattr(self, "adapted", None)
        for letter, suffix, rows in (
            ("y", "outlier", getattr(self, "outlier", None)),
            ("w", "Q", adapted and np.diagonal(np.asarray(adapted.Q), 0, 1, 2)),
            ("y", "R", adapted and np.diagonal(np.asarray(adapted.R), 0, 1, 2)),
            ("model", "probability", getattr(self, "probabilities", None)),
        ):
            if rows is not None:
                for name, column in zip(
                    names(letter, rows.shape[1]), np.array(rows).T, strict=True
                ):
                    yield f"{name}_{suffix}", column

    def _title(self) -> str:
        shape: tuple[int, ...] = getattr(self.mean, "shape", ())
        if len(shape) < 2:
            return type(self).__name__
        *batch, steps, states = shape
        title = f"{type(self).__name__}: {count(steps, 'step')}, {count(states, 'state')}"
        return with_batch(title, batch)

    def _rows(self) -> Iterator[tuple[str, Any]]:
        if is_readable(self.mean) and is_readable(self.cov) and self.mean.ndim == 2:
            mean, cov = np.asarray(self.mean), np.asarray(self.cov)
            if len(mean) and cov.shape == mean.shape + mean.shape[1:]:
                yield "last estimate", Text(plus_or_minus(mean[-1], deviations(cov[-1])))
        for name, value in super()._rows():
            if name == "status" and is_readable(value) and not (code := np.asarray(value)).ndim:
                value = Text(Status(int(code)).name) if code else None
            if name != "record" and not name.startswith("_"):
                yield name, value


class Filtered(Series):
    """The Kalman filter's estimates, one for each step.

    - `mean`, `cov`: the state given the measurements up to and including this step.
    - `pred_mean`, `pred_cov`: the same before this step's measurement.
    - `gain`: K, with a zero column for a missing channel.
    - `innovation`, `innovation_cov`: `e = y - C x⁻ - D u - y_offset`, NaN where y is, and its
      covariance S for all channels.
    - `normalized_innovation`: `Σ⁻¹ e`, with Σ the lower Cholesky factor of S over the observed
      channels. It is white with unit covariance if the model is right.
    - `log_likelihood`: of the whole record.
    - `next`: the prediction for the step after the last, to give to `start=` or `forecast`.
    - `ok`: False if the inputs were invalid or the filter failed. Only a traced call gets that
      far; any other raises. It is also False, with a warning, if round-off spoils the means.
    - `status`: a `Status` code, which says why it is not `ok`.
    - `model`: the model that was used, from which `diagnose` finds the cause of a misfit.
    - `outlier`: with `robust=`, True for each reading that was refused. Otherwise None.
    - `adapted`: with `adapt=`, the `Q` and `R` that each step used. Otherwise None.
    - `record`: `(y, u, start)` as they were filtered, for `diagnose` to filter again.
    """

    pred_mean: Float[Array, "time state"]
    pred_cov: Float[Array, "time state state"]
    gain: Float[Array, "time state output"]
    innovation: Float[Array, "time output"]
    innovation_cov: Float[Array, "time output output"]
    normalized_innovation: Float[Array, "time output"]
    log_likelihood: Float[Array, ""]
    next: Gaussian
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    outlier: Bool[Array, "time output"] | None
    adapted: Adapted | None = None
    # The call's own arguments, which join the result once it has left the compiled code.
    model: Model | NonlinearModel | None = None
    record: tuple | None = None
    _options: dict | None = None  # the settings that were not at their defaults, but a named method

    def _origin(self) -> tuple | None:
        """The model, y and u, if a plain run from a diffuse start may have left the state open."""
        if self.model is None or self.record is None or not any(self.model.diffuse):
            return None
        y, u, start = self.record
        return (self.model, y, u) if start is None and not self._options else None


class Smoothed(Series):
    """The state at each step given the whole record.

    - `mean`, `cov`: its moments.
    - `cross_cov`: `cov(x[k+1], x[k])`, of shape `(T - 1, n, n)`.
    - `log_likelihood`, `ok`, `status`, `model`, `outlier`: as for `Filtered`.
    """

    cross_cov: Float[Array, "time-1 state state"]
    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    outlier: Bool[Array, "time output"] | None
    model: Model | NonlinearModel | None = None  # as in `Filtered`


class Forecast(Series):
    """The state (`mean`, `cov`) and the measurement (`y_mean`, `y_cov`) at steps yet to come."""

    y_mean: Float[Array, "time output"]
    y_cov: Float[Array, "time output output"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]
    model: Model | NonlinearModel | None = None  # as in `Filtered`
