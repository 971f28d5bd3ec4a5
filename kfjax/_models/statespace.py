"""A deterministic linear system, and reading those of python-control and scipy.signal."""

import contextlib
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from kfjax._backend import jit
from kfjax._core.arrays import (
    AnyArray,
    Numbers,
    all_finite,
    as_array,
    cast,
    float_dtype,
    is_concrete,
    nan_unless,
    require_finite,
    shape_error,
    to_device,
)
from kfjax._core.display import count, with_batch
from kfjax._core.host import optional
from kfjax._linalg.exponential import exact_steps
from kfjax._linalg.factor import over_time
from kfjax._linalg.scan import propagate
from kfjax._linalg.small import eye, mm, plus
from kfjax._models.base import ModelBase
from kfjax._models.clock import clock_of
from kfjax._models.intake import checks
from kfjax._models.intake.times import checked_step, intervals, one_column


class StateSpace(ModelBase):
    """A linear system in continuous time or, given the sample time `dt`, in discrete time.

        dx/dt or x[k+1] = A x + B u + x_offset
        y               = C x + D u + y_offset

    A 1-D `B` is a column, a 1-D `C` is a row, and `D=0` is no feedthrough. A static gain has
    empty `A`, `B` and `C`. `sys(s)` is the transfer matrix `C (s I - A)⁻¹ B + D`. As in
    python-control, `dt=True` is discrete time with the step left open, and counts in samples.
    The offsets are optional, and may have an entry for each step that is simulated.
    """

    __module__ = "kfjax"  # the name that pickles store

    A: Float[Array, "state state"]
    B: Float[Array, "state input"]
    C: Float[Array, "output state"]
    D: Float[Array, "output input"]
    dt: float | None = eqx.field(static=True)
    x_offset: Float[Array, "*time state"] | None = None
    y_offset: Float[Array, "*time output"] | None = None

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        D: Numbers,
        dt: Numbers = None,
        *,
        x_offset: Numbers = None,
        y_offset: Numbers = None,
    ) -> None:
        self._set_arrays(dict(locals()), _shaped)
        if not is_concrete(dt):
            raise ValueError("dt is part of a StateSpace's type: it must be static under jax.jit.")
        is_continuous = dt is None or np.array_equal(dt, 0)  # python-control marks it with 0
        self.dt = None if is_continuous else _step_or_open(dt)

    def __call__(self, s: Numbers) -> Complex[Array, "*points output input"]:
        """The transfer matrix at a complex s (z in discrete time), or at each in an array."""
        self._require_shapes("system")
        dtype = np.promote_types(self.A.dtype, np.complex64)
        return _response(self, to_device(checks.points(s), dtype))

    def simulate(
        self, inputs: Numbers, *, dt: Numbers = None, times: Numbers = None, x0: Numbers = None
    ) -> Float[Array, "time output"]:
        """The outputs `C x[k] + D inputs[k]` for a record of inputs, from `x0` (zero by default).

        A continuous system needs the step `dt` or the time stamps `times`, which may be uneven.
        It is integrated exactly, with each input held until the next sample.
        """
        self._require_shapes("system")
        n, width = self.B.shape
        dtype = float_dtype(self.A, inputs, x0)
        inputs = checks.series("inputs", inputs, "T", width)
        checks.require_length(self._varying(), len(inputs), of_model=False)
        x0 = np.zeros(n) if x0 is None else as_array("x0", x0)
        x0 = x0 if x0.shape == (n,) else checks.vector("x0", x0, n)
        require_finite("inputs", inputs)
        require_finite("x0", x0)
        steps = self._steps(len(inputs), dt, times)
        outputs = _simulate(*cast((self, inputs, x0, steps), dtype))
        if is_concrete(outputs) and not np.isfinite(outputs).all():
            self._validate()
            raise ValueError(f"The output overflows {dtype}: the system is unstable.")
        return outputs

    def to_control(self, *, dt: Numbers = None) -> Any:
        """The linear part as a `control.StateSpace`. `dt` sets a discrete one's sample time."""
        control = optional("control", "to_control", "pip install control")
        return control.ss(*self._on_host(), self._sample_time(dt) or 0)

    def to_scipy(self, *, dt: Numbers = None) -> Any:
        """The linear part as a `scipy.signal.StateSpace`. `dt` is as for `to_control`."""
        from scipy import signal

        dt = self._sample_time(dt)
        return signal.StateSpace(*self._on_host(), **({"dt": dt} if dt else {}))

    def _sample_time(self, dt: Numbers) -> float | None:
        if dt is None:
            return (self.dt is True and clock_of(self).dt) or self.dt
        if self.dt is None:
            raise ValueError(
                "The system is continuous, and dt only sets a discrete one's sample time. "
                "Convert it without dt, then discretise the result."
            )
        return _step_or_open(dt)

    def _on_host(self) -> list[np.ndarray]:
        self._require_shapes("system")
        return [np.array(matrix, float) for matrix in (self.A, self.B, self.C, self.D)]

    def _steps(self, length: int, dt: Numbers, times: Numbers) -> AnyArray | None:
        """The time from each sample to the next, or None for a discrete system."""
        if self.dt is not None:
            is_open = dt is None or dt is True or self.dt is True
            agrees = is_open or (is_concrete(dt) and np.isclose(checked_step(dt), self.dt, atol=0))
            if times is not None or not agrees:
                raise ValueError(f"The system is discrete, with dt = {self.dt:g}: give no other.")
            return None
        if (dt is None) == (times is None):
            raise ValueError(
                "The system is continuous: give either the step dt or the time stamps times."
            )
        if times is None:
            return checked_step(dt)
        times = one_column(times)
        if (shape := np.shape(times) if is_concrete(times) else jnp.shape(times)) != (length,):
            raise shape_error("times", shape, f"({length},), one stamp for each input,")
        return intervals(times) if length > 1 else np.ones(1)

    def _title(self) -> str:
        if np.ndim(self.D) < 2:
            return "StateSpace"
        sizes = (self.A.shape[-1], self.D.shape[-1], self.D.shape[-2])
        counts = ", ".join(map(count, sizes, ("state", "input", "output")))
        title = f"StateSpace, {'discrete' if self.dt else 'continuous'}: {counts}"
        return with_batch(title, self.D.shape[:-2])


def _step_or_open(dt: Numbers) -> float:
    """A positive step, or True for one of unknown length."""
    return True if dt is True or dt is np.True_ else float(checked_step(dt))


def _shaped(given: dict[str, Numbers]) -> dict[str, AnyArray]:
    """The matrices, each in its full shape."""
    A, B, C, D = (as_array(name, given[name]) for name in "ABCD")
    if A.size == 0:
        D = checks.matrix("D", D, "outputs", "inputs", flat="row", varying=False)
        empty = {"B": np.zeros((0, D.shape[1])), "C": np.zeros((D.shape[0], 0))}
        for name, matrix in {"B": B, "C": C}.items():
            if matrix.size:
                raise shape_error(name, matrix.shape, f"{empty[name].shape}, as A is empty,")
        return {"A": np.zeros((0, 0)), **empty, "D": D} | checks.offsets(given, 0, len(D))
    n = len(A) if A.ndim == 2 else 1
    if A.shape not in ((), (n, n)):
        raise shape_error("A", A.shape, "a square (n, n)")
    B = checks.matrix("B", B, n, "inputs", flat="column", varying=False)
    C = checks.matrix("C", C, "outputs", n, flat="row", varying=False)
    shape = (len(C), B.shape[1])
    D = checks.zero_filled("D", D, shape)
    D = checks.matrix("D", D, *shape, flat="row" if len(C) == 1 else "column", varying=False)
    return {"A": A.reshape(n, n), "B": B, "C": C, "D": D} | checks.offsets(given, n, len(C))


@jit
def _response(sys: StateSpace, s: Complex[Array, "*points"]) -> Complex[Array, "*points p m"]:
    A, B, C, D = (matrix.astype(s.dtype) for matrix in (sys.A, sys.B, sys.C, sys.D))
    if not len(A):
        return jnp.broadcast_to(D, s.shape + D.shape)
    pencil = s[..., None, None] * eye(len(A), A) - A
    states = jnp.linalg.solve(pencil, jnp.broadcast_to(B, s.shape + B.shape))
    dynamic = jnp.matmul(C, states, precision=lax.Precision.HIGHEST)
    return D + jnp.where(jnp.isinf(s)[..., None, None], 0, dynamic)


@jit
def _simulate(
    sys: StateSpace, inputs: Float[Array, "time m"], x0: Float[Array, " n"], dt: Array | None
) -> Float[Array, "time p"]:
    A, u = sys.A, inputs[..., None]

    def forced(gain: Array, offset: Array | None) -> Array:
        return plus(
            over_time(mm, gain, u), None if offset is None else jnp.atleast_2d(offset)[..., None]
        )

    outputs = forced(sys.D, sys.y_offset)
    if len(A):
        drive = forced(sys.B, sys.x_offset)
        if dt is not None:
            A, held, _ = exact_steps(A, None, dt)
            drive = over_time(mm, held, drive)
        outputs += over_time(mm, sys.C, propagate(A, x0[:, None], drive))
    forward = True if dt is None else jnp.all(dt >= 0 if dt.ndim else dt > 0)
    return nan_unless(all_finite(inputs, x0, dt) & forward, outputs[..., 0])


def sample_time(sys: object) -> float | None:
    """As python-control has it: 0 if continuous, True if the step is open, None if both may be."""
    dt = getattr(sys, "dt", None)
    if hasattr(sys, "isctime"):
        return dt
    # In SciPy the class says that a system is discrete, whatever its dt.
    return dt or any(base.__name__ == "dlti" for base in type(sys).__mro__) or 0


def matrices_of(sys: Any, *, continuous: bool) -> dict[str, Any]:
    """A, B, C and D of a system, which must have the given kind of time."""
    dt = sample_time(sys)  # to_ss can lose it
    if hasattr(sys, "to_ss"):
        # A frequency response has the method too, but no realisation.
        try:
            with contextlib.suppress(TypeError):
                sys = sys.to_ss()
        except NotImplementedError:
            raise ValueError(
                "sys is a transfer function with several inputs or outputs, which python-control "
                "realises only with the package slycot. Install that, or pass a state-space form."
            ) from None
    if not all(hasattr(sys, name) for name in ("A", "B", "C", "D", "dt")):
        raise ValueError(
            "sys must be a linear system of python-control or scipy.signal, "
            f"not a {type(sys).__name__}."
        )
    if not np.size(sys.A):
        raise ValueError("sys is a static gain: it has no states to estimate.")
    if dt is not None and continuous == bool(dt):
        kind, cls = ("discrete", "Model") if dt else ("continuous", "ContinuousModel")
        raise ValueError(f"sys is a {kind}-time system: use kfjax.{cls}.from_system.")
    names = "ABCD" if np.size(sys.B) else "AC"
    offsets = [name for name in ("x_offset", "y_offset") if isinstance(sys, StateSpace)]
    return {name: getattr(sys, name) for name in (*names, *offsets)}
