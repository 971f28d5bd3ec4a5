"""The continuous-time model, and its discretisation."""

import functools
import inspect
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._backend import jit
from kfjax._core.arrays import (
    Numbers,
    all_finite,
    cast,
    float_dtype,
    is_concrete,
    nan_unless,
    to_device,
)
from kfjax._linalg.blocks import block
from kfjax._linalg.exponential import exact_steps
from kfjax._linalg.factor import over_time
from kfjax._linalg.small import eye, mm
from kfjax._models.clock import timed
from kfjax._models.intake import blanks, checks
from kfjax._models.intake.times import checked_step, intervals
from kfjax._models.linear import RANKS, LinearModel
from kfjax._models.model import Model
from kfjax._models.records import require_kind


def _with_model_arguments(init: Any) -> Any:
    """Show the shared constructor's arguments in a signature, in place of its `**fields`."""
    shared = inspect.signature(LinearModel.__init__)
    _, *own, _ = inspect.signature(init).parameters.values()
    init.__signature__ = shared.replace(parameters=[*shared.parameters.values(), *own])
    return init


class ContinuousModel(LinearModel):
    """A linear Gaussian plant in continuous time.

        dx/dt = A x + B u + x_offset + G w
        y     = C x + D u + y_offset + v

    The arguments are those of `Model`, but Q, R and N are spectral densities. With
    `sampled=True`, R is the variance of one sample instead, as a sensor's data sheet gives it.
    A field that varies in time has one entry for each time stamp, held until the next.
    """

    __module__ = "kfjax"  # the name that pickles store

    sampled: bool = eqx.field(static=True)

    _continuous: ClassVar[bool] = True

    @_with_model_arguments
    def __init__(self, *, sampled: bool = False, **fields: Numbers) -> None:
        self.sampled = bool(sampled)
        super().__init__(**fields)

    def _arguments(self) -> dict[str, Numbers]:
        return super()._arguments() | {"sampled": self.sampled}

    def discretize(
        self,
        dt: Numbers = None,
        *,
        times: Numbers = None,
        method: str = "exact",
        hold: str = "constant",
    ) -> Model:
        """The discrete model for samples `dt` apart, or at the time stamps `times`.

        A density R becomes the variance `R / dt`.

        - `dt`: a number, or a duration such as a `timedelta`, which counts in seconds.
        - `times`: T increasing stamps, even or not; dates count in seconds. The model then varies
          in time, and its last step is as long as the one before, until the stamps of a later
          piece, or of a forecast, say otherwise.
        - `method`: `"exact"`, right for any step however stiff the plant, or `"euler"`:
          `I + dt A`, `dt B`, `dt G`, `Q / dt`.
        - `hold`: `"constant"` keeps u at its last sample, as a controller's output is. `"linear"`
          joins the samples by straight lines, which suits a measured input such as a temperature.
          The model has the plant's own states and takes the same u either way.
        """
        require_kind(self, ContinuousModel, "plant")
        if method not in ("exact", "euler"):
            raise ValueError(f'method must be "exact" or "euler", not {method!r}.')
        require_hold(hold)
        steps = checked_steps(dt, times)
        if times is not None:
            checks.require_length(self._varying(), len(steps))
        if is_concrete(steps) and not _may_stand_still(self) and not np.all(steps):
            raise ValueError(
                "times must be strictly increasing: over no time at all, a noise density has "
                "infinite variance. With sampled=True, two samples may share a stamp."
            )
        dtype = float_dtype(self.A, None if is_concrete(steps) else steps)
        model = discretized(cast(self, dtype), to_device(steps, dtype), method, hold)
        if is_concrete(model) and not _is_finite(jax.device_get(model)):
            self.replace()  # raises if a value is wrong. Unlike `_validate`, it allows blanks in R.
            raise ValueError("exp(A dt) overflows: the plant is too unstable for so long a step.")

        def over(pause: Numbers) -> Model:
            plant = self.at(0)._with(sampled=True, R=jnp.zeros_like(self.at(0).R), stationary=False)
            return discretized(cast(plant, dtype), to_device(pause, dtype), method, hold)

        is_steady = self.N is None and set(self._varying()) <= {*"CDR", "y_offset"}
        return timed(model, steps, times, over if is_steady else None)


def checked_steps(dt: Numbers, times: Numbers) -> Any:
    """The step dt, or else the interval after each time stamp."""
    if (dt is None) == (times is None):
        raise ValueError("Give either the step dt or the time stamps times, and not both.")
    return checked_step(dt) if times is None else intervals(times)


def require_hold(hold: object) -> None:
    """Raise unless this names a way to continue the input between samples."""
    if not isinstance(hold, str) or hold not in ("constant", "linear"):
        raise ValueError(f'hold must be "constant" or "linear", not {hold!r}.')


def _is_finite(model: Model) -> bool:
    """Are the fields of a model on the host finite, but for blanks in R?"""
    leaves = jax.tree.leaves(model._with(R=blanks.filled(model.R, None)[0]))
    return all(np.isfinite(leaf).all() for leaf in leaves)


def _may_stand_still(plant: ContinuousModel) -> bool:
    """May two samples share a stamp? Only if nothing is divided by the step."""
    return plant.sampled and plant.N is None


@functools.partial(jit, static_argnames=("method", "hold"))
def discretized(
    plant: ContinuousModel, dt: Float[Array, "*time"], method: str, hold: str = "constant"
) -> Model:
    """`discretize`, for checked steps. Invalid values make the model NaN."""
    R, N = blanks.filled(plant.R, plant.N) if plant.R.ndim == 3 else (plant.R, plant.N)
    valid = plant._with(R=R, N=N)._valid() & all_finite(dt)
    valid &= jnp.all(dt >= 0 if _may_stand_still(plant) else dt > 0)
    ramped = plant.B if hold == "linear" else None
    h = dt[:, None, None] if dt.ndim else dt
    per_time = 1 / jnp.where(h > 0, h, 1)
    identity = eye(len(plant.x0), plant.A)
    if method == "euler":
        A, held = identity + h * plant.A, h * identity
        G, Q, N = h * plant.G, plant.Q * per_time, plant.N
        ramp = None if ramped is None else h**2 / 2 * ramped
    else:
        W, N = plant._noise()
        A, held, Q, ramp = _exact(plant.A, W, ramped, dt)
        G, N = identity, None if N is None else over_time(mm, held, N)
    fields = {name: getattr(plant, name) for name in RANKS} | {"A": A, "G": G, "Q": Q}
    if plant.B is not None:
        fields["B"] = over_time(mm, held, plant.B)
    if plant.x_offset is not None:
        fields["x_offset"] = over_time(mm, held, plant.x_offset[..., None])[..., 0]
    if N is not None:
        fields["N"] = N * per_time
    if not plant.sampled:
        fields["R"] = jnp.where(jnp.isnan(plant.R), jnp.nan, R * per_time)
    if plant.stationary:
        fields["P0"] = plant._start_cov()
    model = Model(**nan_unless(valid, fields), diffuse=plant.diffuse)
    return model if ramp is None else model._with(B_ramp=nan_unless(valid, ramp * per_time))


def _exact(A: Array, W: Array, B: Array | None, dt: Array) -> tuple:
    """`exp(A dt)`, its integral, the noise and, given B, the response to the unit ramp `u = t`.

    The ramp's response is the integral of the step's, which is a block of `exp([A B; 0 0] t)`.
    """
    n = A.shape[-1]
    if B is not None:
        sizes = n, B.shape[-1]
        A, W = (block([top, [None, None]], sizes, sizes) for top in ([A, B], [W, None]))
    steps = exact_steps(A, W, dt)
    return *(M[..., :n, :n] for M in steps), None if B is None else steps[1][..., :n, n:]
