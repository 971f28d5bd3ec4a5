"""The nonlinear model."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from kfjax._core.arrays import (
    Numbers,
    advising,
    all_finite,
    as_array,
    cast,
    float_dtype,
    is_concrete,
    require_finite,
    to_device,
)
from kfjax._core.display import Text, count, with_batch
from kfjax._linalg.factor import is_covariance, over_time
from kfjax._linalg.small import mm, symmetric
from kfjax._models.angles import checked_angles, require_within, wrapped
from kfjax._models.base import ModelBase
from kfjax._models.callables import checked_function, require_results, trace
from kfjax._models.clock import timed
from kfjax._models.functions import Function, Traced
from kfjax._models.intake import blanks, checks
from kfjax._models.intake.times import checked_step, intervals
from kfjax._models.model import Model
from kfjax._models.ode import MOST_STEPS, Ode
from kfjax._models.tangent import tangent_fields
from kfjax._models.unscented import Unscented, checked_linearization

# The functions that an update needs go with h, and those of a prediction with f.
_GOES_WITH = {"f": "f", "G": "f", "h": "h", "project": "h"}


class NonlinearModel(ModelBase):
    """A nonlinear plant with Gaussian noise.

        x[k+1] = f(x[k], u[k]) + G w[k]      cov(w) = Q
        y[k]   = h(x[k], u[k]) + v[k]        cov(v) = R,  x[0] ~ Normal(x0, P0)

    - `f`, `h`: functions written in JAX, or Equinox modules. They may close over traced values,
      and read other outside values once, when the model is first used. u is None without an input.
    - `Q`, `R`, `G`, `P0`: as for `Model`. Q, R and G may vary in time, and G may instead be a
      function of `(x, u)`.
    - `angles`, `state_angles`: the indices of the outputs, and of the states, that wrap at ±π.
      f and h may wrap them or not.
    - `linearization`: `"extended"`, the EKF, takes Jacobians at the estimate, by automatic
      differentiation. `"unscented"` or an `Unscented`, the UKF, regresses on sigma points.
    - `project`: a function of x that is applied to every filtered, smoothed and forecast mean,
      such as a clip to bounds. Covariances are left as they are.
    - `iterations`: how often an update is linearised, each time at its last result. The smoother
      does the same along its path, unless it has a `lag`. No iteration raises the cost.
    """

    __module__ = "kfjax"  # the name that pickles store

    f: Function | Traced
    h: Function | Traced
    G: Float[Array, "*time state noise"]  # or a function
    Q: Float[Array, "*time noise noise"]
    R: Float[Array, "*time output output"]
    x0: Float[Array, " state"]
    P0: Float[Array, "state state"]
    dt: Float[Array, "*time"] | None  # if f is an ODE's right-hand side
    angles: tuple[int, ...] = eqx.field(static=True)
    linearization: str | Unscented = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    _is_R_scalar: bool = eqx.field(static=True)  # and awaits the number of outputs
    state_angles: tuple[int, ...] = eqx.field(static=True, default=())
    project: Function | Traced | None = None
    iterations: int = eqx.field(static=True, default=1)

    N: ClassVar[None] = None
    stationary: ClassVar[bool] = False

    def __init__(
        self,
        *,
        f: Callable[..., ArrayLike],
        h: Callable[..., ArrayLike],
        Q: Numbers,
        R: Numbers,
        x0: Numbers,
        P0: Numbers,
        G: Numbers = None,
        angles: int | Sequence[int] = (),
        linearization: str | Unscented = "extended",
        state_angles: int | Sequence[int] = (),
        project: Callable[[Array], ArrayLike] | None = None,
        iterations: int = 1,
    ) -> None:
        self.f, self.h = checked_function("f", f), checked_function("h", h)
        self.project = None if project is None else checked_function("project", project)
        x0, R = checks.vector("x0", x0, "n"), R if isinstance(R, int | float) else as_array("R", R)
        n, m = len(x0), np.shape(R)[-1] if np.ndim(R) else None
        if m is None:
            # An h that takes an input cannot be tried until the input's size is known. Trying a
            # copy does not count as the first use.
            with contextlib.suppress(TypeError, ValueError, AttributeError):
                trial = copy.copy(self.h)
                if isinstance(trial, Function):
                    vars(trial)["source"] = copy.copy(trial.source)
                m = int(np.prod(trial.traced(n, 0, float_dtype(x0)).shape))

        def shaped(given: dict[str, Numbers]) -> dict[str, Numbers]:
            G = checks.matrix("G", given["G"], n, "noises", flat="column")
            return {
                "G": G,
                "Q": checks.covariance("Q", given["Q"], G.shape[-1]),
                "R": checks.covariance("R", given["R"], m or 1),
                "x0": given["x0"],
                "P0": checks.covariance("P0", given["P0"], n, varying=False),
            }

        def check(arrays: dict[str, Numbers]) -> None:
            is_blank = is_concrete(arrays["R"]) and blanks.has_blanks(arrays["R"])
            checks.require_values(
                arrays | ({"R": blanks.filled(arrays["R"], None)[0]} if is_blank else {})
            )

        gain = checked_function("G", G) if callable(G) else None
        if G is None or gain is not None:
            noises = n if G is None else (1, *as_array("Q", Q).shape)[-1]
            G = np.eye(n, noises, dtype=int)
        self._set_arrays({"G": G, "Q": Q, "R": R, "x0": x0, "P0": P0}, shaped, check)
        if gain is not None:
            self.G = gain  # type: ignore[assignment]
        self.angles = checked_angles("angles", angles)
        self.state_angles = checked_angles("state_angles", state_angles)
        require_within("state_angles", self.state_angles, n, "state")
        self.linearization = checked_linearization(linearization, n)
        self.iterations = checks.whole_number("iterations", iterations)
        self.substeps, self._is_R_scalar = 0, m is None

    @classmethod
    def from_ode(
        cls,
        f: Callable[..., ArrayLike],
        *,
        dt: Numbers = None,
        times: Numbers = None,
        substeps: int = 4,
        **rest: Any,
    ) -> Self:
        """The plant `dx/dt = f(x, u) + G w`, sampled every `dt` or at the time stamps `times`.

        u is held over each interval, which takes `substeps` steps of the classical Runge–Kutta
        method, and more if it is too long for those. Q is a spectral density, and R the variance
        of one sample. `rest` holds the other arguments of `NonlinearModel`.
        """
        if (dt is None) == (times is None):
            raise ValueError("Give either the step dt or the time stamps times, and not both.")
        model = cls(f=f, **rest)
        steps = to_device(checked_step(dt) if times is None else intervals(times), model.x0.dtype)
        model = model._with(dt=steps, substeps=checks.whole_number("substeps", substeps))
        checks.common_length(model._varying())
        return model if times is None else timed(model, steps, times)

    def replace(self, **changes: Numbers) -> Self:
        """A checked copy, with the given arguments of the constructor changed."""
        model = super().replace(**changes)
        model = model._with(dt=cast(self.dt, model.x0.dtype), substeps=self.substeps)
        checks.common_length(model._varying())
        return model

    def at(self, steps: int | slice | Array) -> Self:
        """The model at one step, or over a slice of steps. Constant fields stay as they are."""
        return self._with(**{name: array[steps] for name, array in self._varying().items()})

    def linearize(self, x: Numbers, u: Numbers = None) -> Model:
        """The linear `Model` that touches this one at x and u, in the same x, u and y.

        Its offsets hold the constant terms. It has B and D if u is given. For an ODE, G is the
        identity and Q the covariance that the noise builds up over a step.
        """
        dtype = float_dtype(self.x0, x, u)
        x = to_device(checks.vector("x", x, len(self.x0)), dtype)
        u = None if u is None else to_device(checks.vector("u", u, "inputs"), dtype)
        require_finite("x", x)
        model = cast(self._traced(None if u is None else u[None], dtype), dtype)
        with advising("f or h has no finite value or derivative at this x and u."):
            return Model(**tangent_fields(model, x, u), R=model.R, x0=model.x0, P0=model.P0)

    @property
    def diffuse(self) -> tuple[bool, ...]:
        """No state is diffuse: a linearisation needs an estimate to start from."""
        return (False,) * self.x0.shape[-1]

    @property
    def _gain(self) -> Function | Traced | None:
        """G, if it is a function."""
        return self.G if isinstance(self.G, Function | Traced) else None

    @property
    def _sigma_points(self) -> Unscented | None:
        rule = self.linearization
        return rule if isinstance(rule, Unscented) else Unscented() if rule == "unscented" else None

    @property
    def _may_be_indefinite(self) -> bool:
        """Can the sigma points' weights give an indefinite covariance? f or h must be traced."""
        rule, states = self._sigma_points, (self.f or self.h).states
        return rule is not None and rule.beta + rule.alpha**2 * rule.kappa / states < 0

    def _functions(self) -> dict[str, Function | Traced]:
        """The fields that hold functions."""
        fields = {"f": self.f, "h": self.h, "G": self._gain, "project": self.project}
        return {name: function for name, function in fields.items() if function is not None}

    def _traced(self, u: Numbers, dtype: np.dtype, names: str = "fh") -> Self:
        """The model with f and h traced for a record of inputs. One that is not named is None."""
        n, record = len(self.x0), None if u is None else as_array("u", u)
        inputs = 0 if record is None else record.shape[-1] if record.ndim > 1 else 1
        traced = {
            name: trace(name, function, n, 0 if name == "project" else inputs, dtype)
            for name, function in self._functions().items()
            if _GOES_WITH[name] in names
        }
        model = self._with(**dict.fromkeys(self._functions()) | traced)
        if "h" in names and self._is_R_scalar:
            R = self.R * np.eye(int(np.prod(traced["h"].shape)), dtype=self.R.dtype)
            model = model._with(R=R, _is_R_scalar=False)
        m, q = model.R.shape[-1], self.Q.shape[-1]
        if "G" in traced and q == 1 and len(shape := traced["G"].shape) == 2:
            model = model._with(Q=self.Q * np.eye(q := shape[1], dtype=self.Q.dtype))
        require_results(traced, n, m, q)
        if "h" in names:
            require_within("angles", self.angles, m, "output")
        return model

    def _ode(self, u: Array | None, dt: Array) -> Ode:
        return Ode(self.f, self._gain, u, dt, self.substeps)

    def _wrapped(self, y: Float[Array, "output *rest"]) -> Float[Array, "output *rest"]:
        """Outputs, or their differences, with each angle brought within ±π."""
        return wrapped(y, self.angles)

    def _projected(self, x: Float[Array, "state 1"]) -> Float[Array, "state 1"]:
        """`project(x)`, with each angle on the turn that it has in x. A failure stays one."""
        if self.project is None:
            return x
        return wrapped(self.project(x[:, 0])[:, None], self.state_angles, around=x) + 0 * x

    def _constrained(self, x: Float[Array, "state 1"]) -> Float[Array, "state 1"]:
        """A mean as it is reported: projected, and with its angles within ±π."""
        return wrapped(self._projected(x), self.state_angles)

    def _drive(self, u: Float[Array, "time input"] | None) -> Float[Array, "*time size 1"] | None:
        """What a step needs besides the state, as one column: u, Q if G is a function, and dt."""
        Q = None if self._gain is None else self.Q.reshape(*self.Q.shape[:-2], -1)
        dt = None if self.dt is None else self.dt[..., None]
        if not (parts := [part for part in (u, Q, dt) if part is not None]):
            return None
        time = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
        parts = [jnp.broadcast_to(part, (*time, part.shape[-1])) for part in parts]
        return jnp.concatenate(parts, -1)[..., None]

    def _inputs(self, drive: Float[Array, "size 1"] | None) -> tuple[Array | None, Array | None]:
        """u and dt, from one entry of `_drive`."""
        if drive is None:
            return None, None
        return drive[: self._input_width(), 0], drive[-1, 0] if self.substeps else None

    def _noise_in(self, drive: Float[Array, "size 1"] | None, W: Array) -> Array:
        """Q if G is a function, and else `G Q G'`, from one entry of `_drive` and of `_noise`."""
        if drive is not None and self._gain is not None:
            q, first = (*self._gain.shape, 1, 1)[1], self._input_width()
            return drive[first : first + q * q].reshape(q, q)
        dt = self._inputs(drive)[1]
        return W if dt is None else W / jnp.where(dt > 0, dt, 1)

    def _input_width(self) -> int:
        """The number of inputs, once f or h is traced."""
        return max(
            [each.inputs for each in (self.f, self.h) if isinstance(each, Traced)], default=0
        )

    def _other_causes(self) -> str:
        """For a message: why else a step of the state may fail, where f itself is finite."""
        causes = "" if self._gain is None else " Or else G(x, u) is."
        if self.substeps:
            causes += (
                f" Or else the interval needs more than {MOST_STEPS:,} substeps: the plant is too "
                "stiff for so long a step. Add stamps with NaN readings, or drop its fastest mode."
            )
        return causes

    def _varying(self) -> dict[str, Array]:
        return ModelBase._varying(self if self._gain is None else self._with(G=None))

    def _require_shapes(self, name: str) -> None:
        G = self.G if self._gain is None else np.empty((self.x0.shape[-1], self.Q.shape[-1]))
        ModelBase._require_shapes(self._with(G=G), name)

    def _arguments(self) -> dict[str, Numbers]:
        names = ["f", "h", "Q", "R", "x0", "P0", "G", "angles", "linearization"]
        names += ["state_angles", "project", "iterations"]
        arguments = {name: getattr(self, name) for name in names}
        return arguments | ({"R": self.R[0, 0]} if self._is_R_scalar else {})

    def _validate(self) -> Self:
        blanks.require_variances(self.R)
        arrays = {name: getattr(self, name) for name in ("G", "Q", "R", "x0", "P0")}
        checks.require_values(
            {k: a for k, a in arrays.items() if a is not None and not callable(a)}
        )
        return self

    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of states, outputs and, once f or h is traced, inputs."""
        return self.x0.shape[-1], self.R.shape[-1], self._input_width()

    def _noise(self) -> tuple[Array, None]:
        """`W = G Q G'`, over one step. It is zero if G is a function, which the step calls."""
        if self.G is None or self._gain is not None:
            return jnp.zeros_like(self.P0), None
        W = over_time(lambda G, Q: symmetric(mm(G, Q, G.T)), self.G, self.Q)
        if self.dt is not None:  # a step of no length keeps the density, for its derivative
            W *= jnp.where(self.dt > 0, self.dt, 1)[..., None, None]
        return W, None

    def _start_cov(self) -> Float[Array, "state state"]:
        return symmetric(self.P0)

    def _valid(self) -> Bool[Array, ""]:
        """The checks on values, in a form that can be traced."""
        forward = True if self.dt is None else jnp.all(self.dt >= 0)
        G = self.G if self._gain is None else None
        return all_finite(G, self.x0) & is_covariance(self.Q, self.R, self.P0) & forward

    def _title(self) -> str:
        if not getattr(self.x0, "ndim", 0):
            return "NonlinearModel"
        title = f"NonlinearModel: {count(self.x0.shape[-1], 'state')}"
        title += "" if self._is_R_scalar else f", {count(self.R.shape[-1], 'output')}"
        return with_batch(title, self.x0.shape[:-1])

    def _rows(self) -> Iterator[tuple[str, object]]:
        yield "G", self.G if self._gain is None else Text("a function")
        yield from ((name, getattr(self, name)) for name in ("Q", "R", "x0", "P0", "dt"))
        yield from ((name, getattr(self, name) or None) for name in ("angles", "state_angles"))
        yield "project", None if self.project is None else Text("a function")
        yield "iterations", self.iterations if self.iterations > 1 else None
        yield "linearization", Text(self.linearization)


def traced_for(model: ModelBase, u: Numbers, *data: Numbers, names: str = "fh") -> Any:
    """A `NonlinearModel` with f and h traced for these inputs, and any other model as it is."""
    if not isinstance(model, NonlinearModel):
        return model
    return model._traced(u, float_dtype(model.x0, u, *data), names)
