"""A model that is a sum of named parts."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._backend import jit
from kfjax._core.arrays import Numbers, cast, float_dtype, numpy_for, shape_error
from kfjax._core.display import Printable, Text
from kfjax._core.pytrees import from_fields
from kfjax._linalg.blocks import block, block_diagonal
from kfjax._models.clock import clock_of, with_clock, with_time_of
from kfjax._models.intake import checks
from kfjax._models.model import Model


class Part(NamedTuple):
    """What a part is made of. Models store these as plain tuples: add fields only at the end."""

    name: str
    states: int
    noises: int
    variances: tuple[tuple[str, tuple[int, ...]], ...]  # each unknown one, and the noises it sets
    noisy: bool  # does it bring unknown white noise to the measurement?
    frequencies: tuple[float, ...] = ()  # of its lasting modes, in cycles a step: 0 is a level
    ar: int = 0
    ma: int = 0
    mean: bool = False  # does it bring an unknown y_offset?
    regression: bool = False
    awaited: bool = False  # does this regression lack the regressors for the model's steps?
    differences: int = 0
    seasonal: tuple[int, int, int, int] = (0, 0, 0, 1)  # an ARIMA part's P, D, Q and period
    drift: bool = False  # does it bring an unknown x_offset?
    lags: tuple[tuple[int, ...], ...] = ((),) * 4  # if chosen: AR, MA, and the seasonal two

    def stored(self) -> tuple:
        """As a plain tuple, which equals that of an older file if the newer fields are unused."""
        cuts = (self[: self._fields.index(name)] for name in ("awaited", "drift"))
        return next((cut for cut in cuts if Part(*cut) == self), tuple(self))  # type: ignore[arg-type]


def placed(parts: tuple[tuple, ...]) -> Iterator[tuple[Part, slice, int]]:
    """Each part, with its states and its first noise."""
    state = noise = 0
    for part in (Part(*each) for each in parts):
        yield part, slice(state, state + part.states), noise
        state, noise = state + part.states, noise + part.noises


class Moments(Protocol):
    """A filtered, smoothed or forecast result."""

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]


class Share(Printable):
    """One part of a result, at each step.

    - `mean`, `cov`: what the part adds to the measurement.
    - `state_mean`, `state_cov`: its own states, such as a level and a slope, or coefficients.
    """

    mean: Float[Array, "time output"]
    cov: Float[Array, "time output output"]
    state_mean: Float[Array, "time state"]
    state_cov: Float[Array, "time state state"]


class Structural(Model):
    """A `Model` that knows its parts, as the functions of `kfjax.models` make it.

    `a + b` models the sum of two independent series: the states and noises of `a` come first, and
    the white noises add. `fit` frees the parts' own unknowns unless it is given `free`.
    """

    __module__ = "kfjax.models"  # the name that files store

    parts: tuple[tuple, ...] = eqx.field(static=True, default=())

    def __add__(self, other: "Structural") -> "Structural":
        if not isinstance(other, Structural):
            raise ValueError(
                f"Only the parts of kfjax.models add up, not a {type(other).__name__}. "
                "Build other sums from their matrices, with Model."
            )
        model = with_time_of(other if other._stamped else self, _sum(self, other))
        return with_parts(model, *_joined(self.parts, other.parts))

    def __radd__(self, other: "Structural") -> "Structural":
        return self if isinstance(other, int) and other == 0 else self + other  # sum() starts at 0

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parts, in the order of their states."""
        return tuple(part.name for part, _, _ in placed(self.parts))

    def states(self, name: str) -> slice:
        """Where a part lies in the state."""
        for part, states, _ in placed(self.parts):
            if part.name == name:
                return states
        raise ValueError(f"The model has no part {name!r}: use {', '.join(self.names)}.")

    def share(self, result: Moments, name: str) -> Share:
        """What one part adds to the measurement, in a smoothed, filtered or forecast result.

        The shares of all parts, and `y_offset`, add up to the measurement less its white noise.
        """
        self._require_shapes("model")
        states, n = self.states(name), self._sizes()[0]
        if not (hasattr(result, "cov") and hasattr(result, "mean")):
            kind = type(result).__name__
            raise ValueError(f"result must come from smooth, filter or forecast, not be a {kind}.")
        if result.mean.ndim != 2 or result.mean.shape[1] != n:
            raise shape_error("result.mean", result.mean.shape, f"(T, {n})")
        source = getattr(result, "model", None)  # it has the regressors of the result's own steps
        C = source.C if isinstance(source, Structural) and source.names == self.names else self.C
        if C.ndim == 3:
            checks.require_length({"C": C}, len(result.mean))
        C = cast(C, result.mean.dtype)[..., states]
        return _share(C, result.mean[:, states], result.cov[:, states, states])

    def with_regressors(self, X: Numbers, name: str = "regression") -> "Structural":
        """The model over other steps, such as those to forecast, at which a regression reads X.

        With several regressions, call it for each in turn.
        """
        states = self.states(name)
        parts = [part for part, _, _ in placed(self.parts)]
        if not parts[self.names.index(name)].regression:
            raise ValueError(f"The part {name!r} is not a regression.")
        X = checks.series("X", X, "T", states.stop - states.start)[:, None, :]
        xp = numpy_for(self.C, X)
        C = xp.asarray(self.C)
        if C.ndim == 3 and (len(C) != len(X) or not any(part.awaited for part in parts)):
            varies = np.repeat([part.regression for part in parts], [part.states for part in parts])
            parts = [part._replace(awaited=part.regression) for part in parts]
            C = C[0] if len(C) != len(X) else C
            C = xp.where(np.broadcast_to(varies, C.shape), 0, C)
        C = block([[C[..., : states.start], X.astype(C.dtype), C[..., states.stop :]]])
        parts = [part._replace(awaited=part.awaited and part.name != name) for part in parts]
        return with_parts(self.replace(C=C), *parts)

    def replace(self, **changes: Numbers) -> Self:
        """A checked copy with some fields changed. If its sizes change it is a plain `Model`."""
        model = with_clock(from_fields(Model, _fields(self)), clock_of(self)).replace(**changes)
        same = model.G.shape[-2:] == self.G.shape[-2:] and model._sizes()[1] == self._sizes()[1]
        return with_parts(model, *self.parts) if same else model  # type: ignore[return-value]

    def _require_shapes(self, name: str) -> None:
        super()._require_shapes(name)
        for part, _, _ in placed(self.parts):
            if part.awaited:
                raise ValueError(
                    f"{name} lacks the regressors of {part.name!r} for its new steps: call "
                    f"with_regressors(X, {part.name!r}) too."
                )

    def _rows(self) -> Iterator[tuple[str, object]]:
        yield "parts", Text(" + ".join(self.names))
        yield from super()._rows()


def with_parts(model: Model, *parts: tuple) -> Structural:
    """A model, marked as made of these parts."""
    stored = tuple(Part(*part).stored() for part in parts)
    return with_clock(from_fields(Structural, _fields(model) | {"parts": stored}), clock_of(model))


def _fields(model: Model) -> dict[str, object]:
    return {name: value for name, value in vars(model).items() if name != "parts"}


@jit
def _share(C: Array, mean: Array, cov: Array) -> Share:
    C = jnp.broadcast_to(C, (len(mean), *C.shape[-2:]))
    y_mean = jnp.einsum("tij,tj->ti", C, mean, precision="highest")
    through = functools.partial(jnp.einsum, "tij,tjk,tlk->til", precision="highest")
    # A state of which nothing is known counts only where C reads it.
    is_unknown = through(C != 0, jnp.isinf(cov), C != 0)
    y_cov = jnp.where(is_unknown, jnp.inf, through(C, jnp.where(jnp.isinf(cov), 0, cov), C))
    return Share(y_mean, y_cov, mean, cov)


def _joined(first: tuple, second: tuple) -> list[Part]:
    """The parts of both. A name that is taken gets a number: `seasonal`, `seasonal_2`."""
    parts = [Part(*part) for part in first]
    for part in (Part(*each) for each in second):
        for other in parts:
            _require_distinct(other, part)
        taken = {other.name for other in parts}
        names = itertools.chain([part.name], (f"{part.name}_{i}" for i in itertools.count(2)))
        parts.append(part._replace(name=next(name for name in names if name not in taken)))
    return parts


def _require_distinct(first: Part, second: Part) -> None:
    for one, other in itertools.product(first.frequencies, second.frequencies):
        if math.isclose(one, other):
            what = f"a cycle of {1 / one:.6g} steps" if one else "a level"
            cure = "List the harmonics of one without it" if one else "Leave one level out"
            raise ValueError(
                f"The parts {first.name!r} and {second.name!r} both hold {what}, and no data could "
                f"tell the two apart. {cure}."
            )


def _sum(first: Structural, second: Structural) -> Model:
    if first._sizes()[1] != second._sizes()[1]:
        outputs = f"{first._sizes()[1]} and {second._sizes()[1]}"
        raise ValueError(f"Parts add up only if they have the same outputs, not {outputs}.")
    for model in (first, second):
        model._require_shapes("A part")
        for name in "BDN":
            if getattr(model, name) is not None:
                raise ValueError(f"A part has {name}. Add the parts first, then replace {name}.")
    lengths = {f"{k} of {first.names[0]}": a for k, a in first._varying().items()}
    lengths |= {f"{k} of {second.names[0]} (added)": a for k, a in second._varying().items()}
    checks.common_length(lengths)
    xp, dtype = numpy_for(first, second), float_dtype(first.A, second.A)
    pair = first, second

    def both(name: str) -> list[Array | np.ndarray]:
        return [xp.asarray(v, dtype) for m in pair if (v := getattr(m, name)) is not None]

    def total(name: str) -> Numbers:
        terms = both(name)
        shape = np.broadcast_shapes(*(term.shape for term in terms))
        return sum(xp.broadcast_to(term, shape) for term in terms) if terms else None

    x_offset = None
    if both("x_offset"):
        loads = (np.zeros(m.x0.shape, dtype) if m.x_offset is None else m.x_offset for m in pair)
        x_offset = block([[xp.asarray(load, dtype)[..., None, :] for load in loads]])[..., 0, :]
    P0: Numbers = "stationary" if first.stationary or second.stationary else None
    if both("P0"):
        if P0:
            raise ValueError(
                "One part has a P0 and the other a stationary start. Add them without the P0, "
                "then give the sum its start with replace(P0=..., diffuse=...)."
            )
        starts = (np.zeros(m.A.shape[-2:], dtype) if m.P0 is None else m.P0 for m in pair)
        P0 = block_diagonal(*starts)
    return Model(
        **{name: block_diagonal(*both(name)) for name in "AGQ"},
        C=block([both("C")]),
        R=total("R"),
        x_offset=x_offset,
        y_offset=total("y_offset"),
        x0=xp.concatenate(both("x0")),
        P0=P0,
        diffuse=first.diffuse + second.diffuse,
    )
