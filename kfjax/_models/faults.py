"""Faults of sensors and actuators, and the model that has them among its states."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._backend import jit, standard_promotion
from kfjax._core.arrays import (
    AnyArray,
    Indices,
    Numbers,
    as_array,
    cast,
    float_dtype,
    shape_error,
    to_device,
)
from kfjax._core.display import count
from kfjax._core.padding import Padding
from kfjax._linalg.blocks import block, block_diagonal, joint, pad_rows, side_by_side
from kfjax._linalg.small import eye
from kfjax._models.base import ModelBase
from kfjax._models.clock import clock_of, with_time_of
from kfjax._models.intake import blanks, checks
from kfjax._models.model import Model
from kfjax._models.records import checked_record, require_kind


class Faults(ModelBase):
    """A model of p faults f, which act on a `Model` through `to_state` E and `to_output` F.

        x[k+1] = A x + B u + E f + G w       f[k+1] = Af f + wf,  cov(wf) = Qf
        y[k]   = C x + D u + F f + v         f[0] ~ Normal(f0, P0)

    - `A`, `Q`, `P0`: Af, Qf and the covariance of `f[0]`. Each may be singular.
    - `to_state` (n×p), `to_output` (m×p): give one or both. A 1-D one is a column if p = 1.
    - `f0`: zero by default.
    - `cross_Q`, `cross_P0` (n×p): `cov(G w, wf)` and `cov(x[0], f[0])`.

    Matrices vary in time, and covariances are abbreviated, as in a `Model`. `bias`, `drift` and
    `ramp` write the usual faults, and `first + second` has the faults of both, in that order.
    """

    __module__ = "kfjax"  # the name that pickles store

    A: Float[Array, "*time fault fault"]
    Q: Float[Array, "*time fault fault"]
    P0: Float[Array, "fault fault"]
    to_state: Float[Array, "*time state fault"] | None
    to_output: Float[Array, "*time output fault"] | None
    f0: Float[Array, " fault"]
    cross_Q: Float[Array, "*time state fault"] | None
    cross_P0: Float[Array, "state fault"] | None

    def __init__(
        self,
        *,
        A: Numbers,
        Q: Numbers,
        P0: Numbers,
        to_state: Numbers = None,
        to_output: Numbers = None,
        f0: Numbers = None,
        cross_Q: Numbers = None,
        cross_P0: Numbers = None,
    ) -> None:
        self._set_arrays(dict(locals()), _shaped_faults)

    @classmethod
    def bias(
        cls, model: Model, *, sensors: Indices = (), actuators: Indices = (), P0: Numbers
    ) -> Self:
        """Constant offsets of variance `P0`, on the chosen sensors and then the chosen actuators.

        `sensors` and `actuators` are indices into y and u, one or several. A sensor's fault adds
        to its reading. An actuator's adds to its command, and so acts through B and D.
        """
        return cls.drift(model, sensors=sensors, actuators=actuators, Q=0, P0=P0)

    @classmethod
    def drift(
        cls,
        model: Model,
        *,
        sensors: Indices = (),
        actuators: Indices = (),
        Q: Numbers,
        P0: Numbers = 0,
    ) -> Self:
        """Offsets, placed as in `bias`, whose variance starts at `P0` and grows by `Q` a step.

        An actuator's offset is constant over each step, even where u has a linear hold.
        """
        p, entries = _entries_of(model, sensors, actuators)
        return cls(A=np.eye(p, dtype=model.A.dtype), Q=Q, P0=P0, **entries)

    @classmethod
    def ramp(
        cls,
        model: Model,
        *,
        sensors: Indices = (),
        actuators: Indices = (),
        slope_P0: Numbers,
        slope_Q: Numbers = 0,
        P0: Numbers = 0,
    ) -> Self:
        """Offsets, placed as in `bias`, that start with variance `P0` and grow by a slope a step.

        The slopes start with variance `slope_P0`, and drift by `slope_Q` a step, which allows
        for a ramp that sets in later. f holds the offsets and then their slopes. Under a
        linear hold, an actuator's offset also grows within each step.
        """
        offsets = cls.bias(model, sensors=sensors, actuators=actuators, P0=P0)
        p = len(offsets.f0)
        Q = checks.covariance("slope_Q", slope_Q, p)
        start = checks.covariance("slope_P0", slope_P0, p, varying=False)
        checks.require_covariance("slope_Q", Q)
        checks.require_covariance("slope_P0", start)
        within_step = None
        if model.B_ramp is not None:
            ramped = model._with(B=model.B_ramp)
            within_step = _entries_of(ramped, sensors, actuators)[1]["to_state"]
        dtype = float_dtype(offsets.A, slope_Q, slope_P0)
        offsets, Q, start, within_step = cast((offsets, Q, start, within_step), dtype)
        return cls(
            A=np.eye(2 * p, dtype=dtype) + np.eye(2 * p, k=p, dtype=dtype),
            Q=block_diagonal(offsets.Q, Q),
            P0=block_diagonal(offsets.P0, start),
            to_state=side_by_side(offsets.to_state, within_step, (p, p)),
            to_output=side_by_side(offsets.to_output, None, (p, p)),
        )

    @standard_promotion
    def __add__(self, other: "Faults") -> Self:
        """Both sets of faults, independent of each other."""
        if not isinstance(other, Faults):
            return NotImplemented
        first, second = cast((self, other), float_dtype(self.A, other.A))
        checks.common_length(first._varying("the first ") | second._varying("the second "))
        fields: dict[str, Array | None] = {"f0": jnp.concatenate([first.f0, second.f0])}
        for name in ("A", "Q", "P0"):
            fields[name] = block_diagonal(getattr(first, name), getattr(second, name))
        for name in ("to_state", "to_output", "cross_Q", "cross_P0"):
            left, right = getattr(first, name), getattr(second, name)
            if left is not None and right is not None and left.shape[-2] != right.shape[-2]:
                expected = (*right.shape[:-2], left.shape[-2], right.shape[-1])
                raise shape_error(f"the second {name}", right.shape, f"{expected}, like the first,")
            fields[name] = side_by_side(left, right, (len(first.f0), len(second.f0)))
        return type(self)(**fields)

    def _varying(self, prefix: str = "faults.") -> dict[str, Array]:
        return {prefix + name: array for name, array in super()._varying().items()}

    def _padded(self, padding: Padding) -> "Faults":
        """The faults for a padded record, as `Padding.model` gives a model."""
        return self._with(**{name: padding.rows(M) for name, M in self._varying("").items()})

    def _title(self) -> str:
        if getattr(self.f0, "ndim", 0) < 1:
            return type(self).__name__
        return f"{type(self).__name__}: {count(self.f0.shape[-1], 'fault state')}"


def augment(model: Model, faults: Faults) -> Model:
    """The model whose state is `[x, f]`, for use with every function that takes a `Model`.

        A = [A E; 0 Af],   C = [C F],   G = [G 0; 0 I],   Q = [Q 0; 0 Qf]

    With `cross_Q`, G is the identity and `Q = [G Q G', cross_Q; cross_Q', Qf]`. Diffuse states
    stay diffuse, and a stationary start becomes its covariance. If the model has no start,
    neither has the result.
    """
    given, (model, faults) = model, checked_pair(model, faults)
    if faults.cross_Q is not None or faults.cross_P0 is not None:
        for complaint, P in _correlated(model, faults).items():
            checks.require_covariance(complaint, P)
    return timed_as(given, faults, joined(model, faults))


def timed_as(model: Model, faults: Faults, whole: Model) -> Model:
    """The `whole` of a model and its faults, with the model's clock."""
    step = None if faults._varying() else clock_of(model).over
    over = None if step is None else lambda pause: joined(step(pause), faults)
    return with_time_of(model, whole, over)


def checked_pair(model: Model, faults: Faults) -> tuple[Model, Faults]:
    """The model and the faults in one dtype, if their shapes fit together."""
    require_kind(model)
    require_kind(faults, Faults, "faults")
    n, m, _ = model._sizes()
    for name, rows in (("to_state", n), ("to_output", m), ("cross_Q", n), ("cross_P0", n)):
        if (matrix := getattr(faults, name)) is not None and matrix.shape[-2] != rows:
            expected = (*matrix.shape[:-2], rows, matrix.shape[-1])
            raise shape_error(f"faults.{name}", matrix.shape, f"{expected}, to fit the model,")
    checks.common_length(model._varying() | faults._varying())
    return cast((model, faults), float_dtype(model.A, faults.A))


def checked_fault_record(
    model: Model, faults: Faults, y: Numbers, u: Numbers, start: object = None
) -> tuple[Model, Faults, Array, Array | None]:
    """The model, the faults, y and u in their full shapes and in one dtype."""
    model, faults = checked_pair(model, faults)
    model, y, u = checked_record(model, y, u, start)
    checks.require_length(faults._varying(), len(y), of_model=False)
    return model, cast(faults, y.dtype), y, u


@jit
def joined(model: Model, faults: Faults) -> Model:
    """`augment`, for checked arguments."""
    n, p = len(model.x0), len(faults.f0)
    G, Q, N = _noise(model, faults)
    offset = model.x_offset
    return model._with(
        A=block([[model.A, faults.to_state], [None, faults.A]]),
        B=pad_rows(model.B, p),
        B_ramp=pad_rows(model.B_ramp, p),
        C=side_by_side(model.C, faults.to_output, (n, p)),
        G=G,
        Q=Q,
        N=N,
        x_offset=offset if offset is None else jnp.pad(offset, [(0, 0), (0, p)][-offset.ndim :]),
        x0=jnp.concatenate([model.x0, faults.f0]),
        P0=_start(model, faults),
        diffuse=model.diffuse + (False,) * p,
        stationary=False,
    )


def _noise(model: Model, faults: Faults) -> tuple[Array, Array, Array | None]:
    """G, Q and N for the state `[x, f]`."""
    n, p = len(model.x0), len(faults.f0)
    if faults.cross_Q is None:
        G = block_diagonal(model.G, eye(p, model.G))
        return G, block_diagonal(model.Q, faults.Q), pad_rows(model.N, p)
    W, N = model._noise()
    return eye(n + p, W), joint(W, faults.cross_Q, faults.Q), pad_rows(N, p)


def _start(model: Model, faults: Faults) -> Array | None:
    """P0 for the state `[x, f]`."""
    if model.P0 is None and not model.stationary and not all(model.diffuse):
        return None
    if faults.cross_P0 is None:
        return block_diagonal(model._start_cov(), faults.P0)
    cross = jnp.where(np.array(model.diffuse)[:, None], 0, faults.cross_P0)
    return joint(model._start_cov(), cross, faults.P0)


@jit
def _correlated(model: Model, faults: Faults) -> dict[str, Array]:
    """The matrices that the cross-covariances must leave semi-definite, each under a complaint."""
    matrices = {}
    if faults.cross_Q is not None:
        _, Q, N = _noise(model, faults)
        complaint = "cross_Q is too large for the noises that it links: their joint covariance"
        matrices[complaint] = Q if N is None else joint(Q, *blanks.filled(model.R, N)[::-1])
    if faults.cross_P0 is not None and (P0 := _start(model, faults)) is not None:
        matrices["cross_P0 is too large for the two P0: their joint covariance"] = P0
    return matrices


def _shaped_faults(given: dict[str, Numbers]) -> dict[str, AnyArray]:
    """The arrays that the faults have, each in its full shape."""
    if given["to_state"] is None and given["to_output"] is None:
        raise ValueError("The faults act on nothing: give to_state, to_output or both.")
    arrays = {"A": checks.square("A", given["A"])}
    p = arrays["A"].shape[-1]
    flat = "column" if p == 1 else "row"
    arrays["Q"] = checks.covariance("Q", given["Q"], p)
    arrays["P0"] = checks.covariance("P0", given["P0"], p, varying=False)
    arrays["f0"] = checks.vector("f0", np.zeros(p) if given["f0"] is None else given["f0"], p)
    for name, rows in (("to_state", "states"), ("to_output", "outputs")):
        if given[name] is not None:
            arrays[name] = checks.matrix(name, given[name], rows, p, flat=flat)
    n = arrays["to_state"].shape[-2] if "to_state" in arrays else "states"
    for name, varying in (("cross_Q", True), ("cross_P0", False)):
        if given[name] is None:
            continue
        if n == p or (n == "states" and p > 1 and as_array(name, given[name]).ndim < 2):
            arrays[name] = checks.covariance(name, given[name], p, varying=varying)
        else:
            arrays[name] = checks.matrix(name, given[name], n, p, flat=flat, varying=varying)
    return arrays


def _entries_of(
    model: Model, sensors: Indices, actuators: Indices
) -> tuple[int, dict[str, Array | None]]:
    """How many offsets these sensors and actuators have, and where they enter the model."""
    require_kind(model)
    _, outputs, inputs = model._sizes()
    on_y = checks.indices("sensors", sensors, outputs, "output")
    on_u = checks.indices("actuators", actuators, inputs, "input")
    widths = len(on_y), len(on_u)
    if not any(widths):
        raise ValueError("Choose where the faults act, such as sensors=[0] or actuators=[0].")
    readings = to_device(np.eye(outputs)[:, on_y], model.A.dtype) if widths[0] else None
    B, D = (None if M is None or not widths[1] else M[..., on_u] for M in (model.B, model.D))
    entries = {"to_state": (None, B), "to_output": (readings, D)}
    return sum(widths), {name: side_by_side(*pair, widths) for name, pair in entries.items()}
