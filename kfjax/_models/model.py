"""The discrete-time model."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._core.arrays import Numbers, is_concrete, require_finite, to_device
from kfjax._core.pytrees import Pytree
from kfjax._linalg.small import mv
from kfjax._models.clock import clock_of, with_time_of
from kfjax._models.intake import checks
from kfjax._models.linear import LinearModel, forcing


class HeldInput(Pytree):
    """What a prediction past the record assumed under a linear hold: that the input stays u."""

    B_ramp: Float[Array, "state input"]
    u: Float[Array, " input"]

    def correction(self, u: Float[Array, " input"]) -> Float[Array, " state"]:
        """What the predicted mean gains, now that the input at its step is known to be u."""
        return mv(self.B_ramp, u - self.u)


class Model(LinearModel):
    """A linear Gaussian model in discrete time.

        x[k+1] = A x[k] + B u[k] + x_offset + G w[k]     cov(w) = Q,  cov(w[k], v[k]) = N
        y[k]   = C x[k] + D u[k] + y_offset + v[k]       cov(v) = R,  x[0] ~ Normal(x0, P0)

    A matrix or offset with a leading axis of length T varies in time, and entry k takes step k
    to k+1. A scalar covariance is that multiple of the identity, and a 1-D one is the diagonal.
    A 1-D `C` is a row, a 1-D `B` or `G` is a column, and a scalar matrix is 1×1.
    `D=0` fits any shape.

    - `G` defaults to the identity and `x0` to zero. Other fields left out are `None`.
    - `x0`, `P0`: the state at the time of the first measurement. `P0="stationary"` is the
      covariance that a stable plant settles to; it follows A, G and Q when they change.
    - `diffuse`: True, or one bool a state, for states of which nothing is known at the start.
      Their rows and columns of `P0` are ignored.
    - A time-varying `R` may be NaN for the channels and steps at which y is NaN.
    - `B_ramp` is `None` unless the model comes from `discretize(hold="linear")`. It adds
      `B_ramp (u[k+1] - u[k])` to the step.
    """

    __module__ = "kfjax"  # the name that pickles store

    B_ramp: Float[Array, "*time state input"] | None = None
    # Was it made from time stamps? Then its last step is a guess, which outlasts its clock.
    _stamped: bool = eqx.field(static=True, default=False)

    _continuous: ClassVar[bool] = False

    __init__ = LinearModel.__init__  # or type checkers would assume a dataclass's constructor
    __init__.__qualname__ = "Model.__init__"  # for the message about a missing argument

    def replace(self, **changes: Numbers) -> Self:
        """A checked copy, with the given arguments of the constructor, or `B_ramp`, changed."""
        has_new_ramp, ramp = "B_ramp" in changes, changes.pop("B_ramp", self.B_ramp)
        model = super().replace(**changes)

        def is_kept(name: str) -> bool:
            old, new = getattr(self, name), getattr(model, name)
            return changes.get(name, old) is old or (
                is_concrete(old, new) and np.array_equal(old, new)
            )

        if ramp is not None and model.B is not None:
            if not has_new_ramp and not is_kept("B"):
                raise ValueError(
                    'With hold="linear" the input acts through both B and B_ramp. Replace the two '
                    "together, or change the continuous plant and discretize it again."
                )
            ramp = checks.matrix("B_ramp", ramp, *model.B.shape[-2:], flat="column")
            require_finite("B_ramp", ramp)
            model = model._with(B_ramp=to_device(ramp, model.A.dtype))
            checks.common_length(model._varying())
        over = clock_of(self).over
        is_same_plant = over and not has_new_ramp and all(map(is_kept, (*"ABGQN", "x_offset")))
        return with_time_of(self, model, over if is_same_plant else None)

    def _drive(self, u: Float[Array, "*time input"] | None) -> Float[Array, "*time state 1"] | None:
        """With a linear hold u must be a whole record, and stays level after its last entry."""
        drive = super()._drive(u)
        if self.B_ramp is None or u is None:
            return drive
        ramp: Any = forcing(self.B_ramp, jnp.diff(u, axis=0, append=u[-1:]), None)
        return ramp if drive is None else drive + ramp

    def _held_input(self, u: Float[Array, "time input"] | None) -> HeldInput | None:
        """What `_drive` assumed for the step after the record. None without a linear hold."""
        if self.B_ramp is None or u is None:
            return None
        return HeldInput(self.B_ramp[-1] if self.B_ramp.ndim == 3 else self.B_ramp, u[-1])

    def _rows(self) -> Iterator[tuple[str, object]]:
        yield from super()._rows()
        yield "B_ramp", self.B_ramp
