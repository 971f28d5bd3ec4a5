"""The Kalman–Bucy filter: continuous in time, and solved exactly between time stamps.

Reference: Svistelnik and Tyutyunnik, source 1 in docs/papers.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from kfjax._backend import fast_path
from kfjax._core.arrays import Numbers, all_finite, is_concrete, nan_unless, shape_error, to_device
from kfjax._core.pytrees import structure
from kfjax._engine.bounded import scan_record
from kfjax._engine.forms.covariance import COVARIANCE
from kfjax._engine.method import Method
from kfjax._engine.problem import System, noise_scale_of
from kfjax._engine.rounding import Rounding
from kfjax._engine.updates import on_observed
from kfjax._filters.call import Call
from kfjax._filters.driver import Outcome, Task, execute
from kfjax._filters.results import Series
from kfjax._linalg.factor import over_time
from kfjax._linalg.flow import advance
from kfjax._linalg.small import diagonal, epsilon, eye, mm, plus, whitener
from kfjax._models.continuous import ContinuousModel, intervals
from kfjax._models.intake.times import one_column
from kfjax._models.linear import forcing
from kfjax._models.records import (
    checked_record,
    net_measurements,
    require_kind,
    require_measurements,
    require_proper_start,
)


class BucyFiltered(Series):
    """The Kalman–Bucy filter's `mean`, `cov` and `gain` at each stamp, `ok` and `status`."""

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]
    gain: Float[Array, "time state output"]
    ok: Bool[Array, ""]
    status: Int[Array, ""]


def kalman_bucy(
    plant: ContinuousModel, times: Numbers, y: Numbers, u: Numbers = None
) -> BucyFiltered:
    """Run the continuous filter, with y and u held from each time stamp until the next.

        dx/dt = A x + B u + x_offset + K (y - C x - D u - y_offset)
        dP/dt = A P + P A' + G Q G' - K R K',      K = (P C' + G N) R⁻¹

    The equations are solved exactly, however coarse or uneven the stamps and stiff the plant.

    - `plant`: a `ContinuousModel` with a `P0` and a positive definite R. With `sampled=True`,
      the density is R times the time to the next stamp.
    - `times`: T increasing stamps; dates count in seconds.
    - `y`: NaN marks a channel as not measured until the next stamp; its gain is then zero.

    `mean[0]` is `x0`, and `y[k]` first shows in `mean[k + 1]`. For readings taken at instants,
    use `filter(plant.discretize(times=times), y, u)` instead.
    """
    require_kind(plant, ContinuousModel, "plant")
    require_proper_start(plant, "The Kalman–Bucy filter")
    call = Call(*checked_record(plant, y, u))
    call = call._replace(intervals=checked_intervals(times, call))
    return execute(_BucyFiltering(call), Method(COVARIANCE))


@structure
class _BucyFiltering(Task[BucyFiltered]):
    def width(self, n: int, m: int) -> int:
        return n * (1 + n + m)

    def run(self, method: Method) -> tuple[BucyFiltered, Outcome]:
        call, (record, valid) = self.call, intervals_of(self.call)
        start = call.model.x0[:, None], call.model._start_cov()
        (_, last), moments = _integrate(start, record, call.length)
        is_sound = valid & all_finite(moments)
        mean, cov, gain = nan_unless(is_sound, moments)
        outcome = Outcome.of(call, valid, is_sound, check_rounding(call, record, mean, last))
        return BucyFiltered(mean, cov, gain, **outcome.fields), outcome

    def explain(self, method: Method) -> ValueError:
        require_measurements(self.call.y)
        if not is_definite(_with_densities(self.call)._validate().R):
            return ValueError(
                "R must be positive definite: the Kalman–Bucy gain holds its inverse. "
                "For a sensor without noise, discretize the plant and use filter."
            )
        return ValueError(
            f"The estimate overflows {self.call.y.dtype}: an unstable mode goes unmeasured for too "
            "long."
        )


def checked_intervals(times: Numbers, call: Call) -> Float[Array, " time"]:
    """The time from each stamp to the next. The last repeats the one before it."""
    times = one_column(times)
    shape, length = np.shape(times) if is_concrete(times) else jnp.asarray(times).shape, len(call.y)
    if shape != (length,):
        raise shape_error("times", shape, f"({length},), one stamp for each row of y,")
    dt = intervals(times) if length > 1 else np.zeros(1)
    if call.model.sampled and is_concrete(dt) and not np.all(dt):
        raise ValueError(
            "With sampled=True, times must hold two or more strictly increasing stamps: "
            "the density of the noise is R times the time between them."
        )
    return to_device(dt, call.y.dtype)


def _with_densities(call: Call) -> ContinuousModel:
    plant, dt = call.model, call.intervals
    assert dt is not None
    return plant._with(R=plant.R * dt[:, None, None], sampled=False) if plant.sampled else plant


def is_definite(R: Float[Array, "*time m m"]) -> Bool[Array, ""]:
    """Does every channel have noise of its own, beyond round-off?"""
    own = diagonal(over_time(whitener, R)) ** -2
    return jnp.all(own > 4 * R.shape[-1] * epsilon(R) * diagonal(R))


def continuous_gain(P: Array, C: Array, Z: Array, GN: Array | None) -> Float[Array, "n m"]:
    """`K = (P C' + G N) R⁻¹`, where `Z' Z = R⁻¹`."""
    return mm(plus(mm(P, C.T), GN), Z.T, Z)


class Interval(NamedTuple):
    """All that is held from one stamp to the next."""

    A: Float[Array, "*time n n"]
    C: Float[Array, "*time m n"]
    R: Float[Array, "*time m m"]
    W: Float[Array, "*time n n"]
    GN: Float[Array, "*time n m"] | None
    drive: Float[Array, "*time n 1"] | None
    dt: Float[Array, "*time 1 1"]
    observed: Bool[Array, "*time m 1"]
    y: Float[Array, "*time m 1"]  # less `D u + y_offset`

    def whitener(self) -> Float[Array, "m m"]:
        """Z with `Z' Z = R⁻¹` over the observed channels, and zero elsewhere."""
        return jnp.where(self.observed, whitener(on_observed(self.R, self.observed)), 0)


def intervals_of(call: Call) -> tuple[Interval, Bool[Array, ""]]:
    """The intervals of a record, and whether its values are valid."""
    plant, y, u, dt = _with_densities(call), call.y, call.u, call.intervals
    assert dt is not None
    observed = call.is_read
    net = net_measurements(plant, jnp.where(observed, y, 0), u)
    valid = plant._valid() & is_definite(plant.R) & all_finite(dt, u, net) & jnp.all(dt >= 0)
    # Nothing is reported beyond the last stamp, so nothing should be able to overflow there.
    dt = jnp.where(jnp.arange(len(y)) < (len(y) if call.length is None else call.length) - 1, dt, 0)
    held = forcing(plant.B, u, plant.x_offset), dt[:, None, None], observed[..., None], net
    W, GN = plant._noise()
    return Interval(plant.A, plant.C, plant.R, W, GN, *held), valid


def riccati_terms(now: Interval, origin: Float[Array, "n 1"]) -> tuple[Array, Array, Array, Array]:
    """F, W and J of `dP/dt = F P + P F' + W - P J P` for `[x - origin; 1]`, and how fast it moves.

    With that last state, which stays at one, the plant has no input and the measurement is zero.
    """
    n, W, Z = len(origin), now.W, now.whitener()
    F = jnp.hstack([now.A, plus(mm(now.A, origin), now.drive)])
    H = mm(Z, jnp.hstack([now.C, mm(now.C, origin) - now.y]))
    if now.GN is not None:
        # The part of the process noise that the sensors share is known from the measurement.
        shared = mm(now.GN, Z.T)
        F, W = F - mm(shared, H), W - mm(shared, shared.T)
    J = mm(H.T, H)
    rate = abs(F[:, :n]).sum(1).max() + jnp.sqrt(abs(W).sum()) * jnp.sqrt(abs(J[:n, :n]).sum())
    return jnp.pad(F, [(0, 1), (0, 0)]), jnp.pad(W, (0, 1)), J, rate


def check_rounding(call: Call, record: Interval, means: Array, P: Array) -> Rounding:
    """The round-off check, for Euler's step over the mean time between stamps."""
    steps = len(means) if call.length is None else call.length
    dt = record.dt.sum() / jnp.maximum(steps - 1, 1).astype(P.dtype)
    A, W = eye(len(P), P) + dt * record.A, dt * record.W
    system = System(A, record.C, W, record.R / dt, None, P, noise_scale_of(A, W))
    size = abs(means).max(0)[:, None]
    return call.rounding(system, size, size, P, updated=False)


@fast_path
def _integrate(start: tuple, record: Interval, length: Array | None, *, fast: bool) -> tuple:
    return scan_record(_interval, start, (record,), length=length, fast=fast)


def _interval(belief: tuple[Array, Array], now: Interval) -> tuple[tuple, tuple]:
    """The belief at the next stamp, and the mean, covariance and gain at this one."""
    (x, P), n = belief, len(now.A)
    *terms, rate = riccati_terms(now, jnp.zeros_like(x))
    z = jnp.pad(x, [(0, 1), (0, 0)], constant_values=1)
    z, Pz = advance(z, jnp.pad(P, (0, 1)), *terms, rate=rate, dt=now.dt[0, 0])
    return (z[:n], Pz[:n, :n]), (x[:, 0], P, continuous_gain(P, now.C, now.whitener(), now.GN))
