"""Targets whose velocity, or acceleration, changes only by white noise."""

import math

import numpy as np
from jaxtyping import Array

from kfjax._core.arrays import Numbers, float_dtype, is_concrete, nan_unless, numpy_for, to_device
from kfjax._linalg.blocks import block
from kfjax._models.clock import timed
from kfjax._models.continuous import checked_steps
from kfjax._models.intake import checks
from kfjax._models.parts.series import built, is_unknown, require_few_states, variances
from kfjax._models.parts.structural import Part, Structural


def constant_velocity(
    dimensions: int = 1,
    *,
    dt: Numbers = None,
    times: Numbers = None,
    density: Numbers = 1.0,
    noise: Numbers = 1.0,
    x0: Numbers = None,
    P0: Numbers = None,
    name: str = "motion",
) -> Structural:
    """A target with white acceleration, whose position is measured. It is discretised exactly.

    The states are all the positions, then all the velocities.

    - `dt` or `times`: the step, 1 by default, or the time stamps, even or not.
    - `density`: the spectral density of the acceleration, one for all axes or one for each.
    - `noise`: the variance of a measured position, likewise. `fit` finds each that is not 0.
    - `x0`, `P0`: the start. Without a P0 nothing is known of it.
    """
    return _integrators(2, dimensions, dt, times, density, noise, x0, P0, name)


def constant_acceleration(
    dimensions: int = 1,
    *,
    dt: Numbers = None,
    times: Numbers = None,
    density: Numbers = 1.0,
    noise: Numbers = 1.0,
    x0: Numbers = None,
    P0: Numbers = None,
    name: str = "motion",
) -> Structural:
    """As `constant_velocity`, with the accelerations as further states and white jerk."""
    return _integrators(3, dimensions, dt, times, density, noise, x0, P0, name)


def _integrators(
    order: int,
    dimensions: int,
    dt: Numbers,
    times: Numbers,
    density: Numbers,
    noise: Numbers,
    x0: Numbers,
    P0: Numbers,
    name: str,
) -> Structural:
    """A chain of integrators on each axis. G holds the step, so that Q is the density itself."""
    d = checks.whole_number("dimensions", dimensions)
    require_few_states(order * d, f"A target in {d:,} dimensions")
    step = checked_steps(1.0 if dt is None and times is None else dt, times)
    dtype = float_dtype(density, noise, x0, P0, None if is_concrete(step) else step)
    Q, n = variances("density", density, d), order * d
    fields = _matrices(order, d, step) | {"C": np.eye(d, n), "Q": numpy_for(Q).tile(Q, order)}
    unknown = tuple((f"density_{i}", tuple(range(i, n, d))) for i in range(d) if is_unknown(Q, i))
    if not np.ndim(density) and unknown:
        unknown = (("density", tuple(range(n))),)
    part = Part(name, n, n, unknown, False, frequencies=(0.0,))
    model = built(part, fields, noise, dtype, x0=x0, P0=P0, diffuse=P0 is None)
    if dt is None and times is None:
        return model
    return timed(model, step, times, lambda pause: _over(model, to_device(pause, dtype)))


def with_step(model: object, dt: Array) -> Structural | None:
    """A motion model for a step of another length. None for any other, or one that was edited."""
    if not isinstance(model, Structural) or len(model.parts) != 1:
        return None
    n, d, _ = model._sizes()
    if n not in (2 * d, 3 * d) or any(x is not None for x in (model.B, model.x_offset, model.N)):
        return None
    xp = numpy_for(model.A, model.G)
    A, G = xp.asarray(model.A), xp.asarray(model.G)
    own = _matrices(n // d, d, abs(A[..., 0, d]))
    if G.shape != own["G"].shape:
        return None
    is_motion = xp.allclose(A, own["A"], 1e-5, 0) & xp.allclose(G, own["G"], 1e-5, 0)
    if is_concrete(is_motion):
        return _over(model, dt) if is_motion else None
    return _over(model, nan_unless(is_motion, dt))


def _over(model: Structural, dt: Array) -> Structural:
    """The model for one step. `√dt` moves from G into Q, as it has no derivative at zero."""
    (n, d, _), xp = model._sizes(), numpy_for(model.Q, dt)
    fields = _matrices(n // d, d, dt, power=0)
    return model._with(**fields, Q=xp.asarray(model.Q) * xp.where(dt < 0, np.nan, dt))


def _matrices(order: int, d: int, step: Numbers, power: float = 0.5) -> dict[str, Numbers]:
    """A and G, for one step or for each of several."""
    step = (np.asarray(step, float) if is_concrete(step) else step)[..., None, None]
    identity = np.eye(d, dtype=step.dtype).reshape((1,) * (step.ndim - 2) + (d, d))

    def transition(i: int, j: int) -> Array | np.ndarray | None:
        return None if j < i else step ** (j - i) / math.factorial(j - i) * identity

    # Over a unit step, noise that has passed p and q further integrators has the covariance
    # 1 / (p! q! (p + q + 1)). Over another step, it scales by dt^(p + 1/2) dt^(q + 1/2).
    passed = range(order)[::-1]
    gains = np.array([1 / math.factorial(p) for p in passed])
    root = np.linalg.cholesky(np.outer(gains, gains) / (np.add.outer(passed, passed) + 1)).tolist()
    rows = zip(passed, root, strict=True)
    G = [[step ** (p + power) * g * identity for g in row] for p, row in rows]
    A = block([[transition(i, j) for j in range(order)] for i in range(order)])
    return {"A": A, "G": block(G)}
