"""An LQG controller run on a plant that may differ from its model, with limits on the input."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kfjax._backend import jit
from kfjax._control.lqg import LQG, ControlLaw
from kfjax._control.windup import Input, recovery_for
from kfjax._core.arrays import (
    AnyArray,
    Numbers,
    all_finite,
    as_array,
    cast,
    float_dtype,
    is_concrete,
    nan_unless,
    numpy_for,
    require_finite,
    shape_error,
)
from kfjax._core.display import Printable, count
from kfjax._core.padding import padding_for
from kfjax._linalg.small import diagonal, epsilon, eye, mv, plus
from kfjax._linalg.solve import solve
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel, traced_for
from kfjax._models.records import require_constant_hold, require_kind, require_proper_start
from kfjax._models.simulate import respond

_MOST_NEWTON_STEPS = 20


class LoopSimulation(Printable):
    """A run of a closed loop.

    - `x`, `y`: the true state, and its noisy measurement.
    - `u`: the input that the plant received, within the limits.
    - `estimate`: the observer's estimate of its own model's state, given y up to this step.
    - `ok`: False if the inputs were invalid or the run overflowed. Only a traced call gets so far.
    """

    x: Float[Array, "time state"]
    y: Float[Array, "time output"]
    u: Float[Array, "time input"]
    estimate: Float[Array, "time model_state"]
    ok: Bool[Array, ""]


def simulate_loop(
    truth: Model | NonlinearModel,
    design: LQG,
    key: PRNGKeyArray,
    steps: int,
    *,
    reference: Numbers = None,
    limits: tuple[Numbers, Numbers] | None = None,
) -> LoopSimulation:
    """Run the controller of a discrete `lqg` design on `truth`, with the noise of `simulate`.

    - `truth`: the plant. It has the design's inputs and outputs, but may have other states and
      other offsets, such as a load of which the controller knows nothing.
    - `reference`: for a design with `track`, shape `(steps, tracked)`, or a constant. Default zero.
    - `limits`: `(low, high)` for u, each a number, one for each input, or None. The observer is
      told the clipped u. Anti-windup keeps a design with `track` from overshooting or sticking.

    The observer starts at its model's `x0`. If y depends on u at once, and u on y, each step solves
    for both. For a fixed key the run is differentiable in the truth and the design.
    """
    require_kind(truth, (Model, NonlinearModel), "truth")
    require_proper_start(truth, "The truth")
    require_constant_hold(truth, "A closed loop")
    require_kind(design, LQG, "design")
    if not isinstance(design.closed_loop, Model):
        raise ValueError("design must be discrete: call lqg on the plant's discretize(dt).")
    design.closed_loop._require_shapes("design")
    checks.require_key(key)
    steps = checks.whole_number("steps", steps)
    (inputs, outputs), tracked = design._law.M.shape, design._law.E.shape[1]
    dtype = float_dtype(truth.x0, design.gain, reference)
    truth = traced_for(truth, np.zeros((1, inputs), dtype))
    if (sizes := truth._sizes()[1:]) != (outputs, inputs):
        raise ValueError(
            f"truth has {count(sizes[0], 'output')} and {count(sizes[1], 'input')}, but the "
            f"design has {outputs} and {inputs}."
        )
    checks.require_length(truth._varying(), steps)
    width = 3 * (len(truth.x0) + outputs) + inputs + len(design.filter.gain)
    padding_for(steps, width, dtype, truth, design, key, reference)  # raises if they cannot fit
    signals = _checked_reference(reference, steps, tracked), *_checked_limits(limits, inputs)
    observer = design.filter.gain, design.filter.innovation_cov
    arrays = cast((truth, design._law, *observer, *signals), dtype)
    result = _run_loop(key, *arrays, winds_up=bool(tracked) and limits is not None)
    if not is_concrete(result) or result.ok:
        return result
    truth._validate()
    if not design.ok:
        raise ValueError("design is not ok. Call lqg outside jit and vmap to learn why.")
    step = np.isfinite(np.hstack([result.x, result.y, result.u, result.estimate])).all(1).argmin()
    raise ValueError(
        f"The loop is NaN or infinite at step {step}. The controller does not stabilise this "
        "truth, or its f or h is not finite, or y and u depend on each other with no solution, "
        "which feedthrough=False in lqg avoids."
    )


def _checked_reference(reference: Numbers, steps: int, tracked: int) -> AnyArray:
    if reference is None:
        return np.zeros((steps, tracked))
    if not tracked:
        raise ValueError("reference needs a design that follows one: give lqg a track.")
    values = as_array("reference", reference)
    require_finite("reference", values)
    if values.shape in ((), (tracked,)):
        return numpy_for(values).broadcast_to(values.reshape(1, -1), (steps, tracked))
    return checks.series("reference", values, steps, tracked)


def _checked_limits(limits: tuple[Numbers, Numbers] | None, inputs: int) -> list[AnyArray]:
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise ValueError(f"limits must be a pair (low, high), not {limits!r}.") from None
    low = as_array("limits", -np.inf if low is None else low)
    high = as_array("limits", np.inf if high is None else high)
    for limit in (low, high):
        if limit.shape not in ((), (inputs,)):
            raise shape_error("A side of limits", limit.shape, f"a scalar or ({inputs},)")
    if is_concrete(low, high) and not np.all(np.asarray(low) <= np.asarray(high)):
        raise ValueError(f"limits must be (low, high) with low ≤ high and no NaN, not {limits!r}.")
    return [numpy_for(limit).broadcast_to(limit, (inputs,)) for limit in (low, high)]


@functools.partial(jit, static_argnames="winds_up")
def _run_loop(
    key: PRNGKeyArray,
    truth: Model | NonlinearModel,
    law: ControlLaw,
    K: Float[Array, "model_state output"],
    S: Float[Array, "output output"],
    reference: Float[Array, "time tracked"],
    low: Input,
    high: Input,
    *,
    winds_up: bool,
) -> LoopSimulation:
    n = len(K)
    is_implicit = law.has_D or not isinstance(truth, Model) or truth.D is not None
    x0, noise = _draw(truth, key, len(reference))
    recovery = recovery_for(law) if winds_up else None
    noise_level = jnp.sqrt(mv(law.L[n:], diagonal(S)))  # the integrators' rows pick their outputs

    def step(state: tuple, entries: tuple) -> tuple[tuple, tuple]:
        (x, own, gap), (k, target, jump, (normal, w, v)) = state, entries
        plant, shown = truth.at(k), own - jnp.pad(gap, (0, len(target)))

        def innovation(u: Input) -> Array:
            return _measure(plant, x, u, v) - law.y_offset - mv(law.C, own) - mv(law.D, u)

        def command(u: Input) -> Input:
            return law.u_offset - mv(law.F, shown) - mv(law.M, innovation(u))

        def wanted(u: Input) -> Input:
            return command(u) if recovery is None else recovery.wanted(command(u), gap, low, high)

        guess = jnp.zeros_like(low)
        if is_implicit:
            size = mv(abs(law.F), abs(own)) + mv(abs(law.M), abs(_measure(plant, x, guess, v)))
            guess = _fixed_point(wanted, low, high, size + abs(law.u_offset))
        u = jnp.clip(wanted(guess), low, high)
        e = innovation(u)
        ahead = mv(law.A, own) + mv(law.B, u) + law.x_offset + mv(law.L, e) + mv(law.E, target)
        if recovery is not None:
            cut = u - command(guess)
            later, unseen = jnp.split(mv(law.A[:, :n], gap) + mv(law.B, cut), [n])
            # The integrators do see a gap within the noise, or clipped noise would bias the loop.
            band = jnp.minimum(abs(mv(law.L[n:], e)), noise_level) / 2
            hidden = unseen - jnp.clip(unseen, -band, band)
            # A jump of the reference ends the pursuit of the old one: start afresh from x and u.
            is_new = jnp.sum(abs(hidden) / noise_level) < 2 * jnp.sum(abs(jump) / noise_level)
            is_new &= jnp.any(abs(hidden) > noise_level)
            afresh = mv(recovery.to_integrators, cut + mv(law.F[:, :n], gap))
            ahead -= jnp.pad(jnp.where(is_new, afresh, hidden), (n, 0))
            gap = jnp.where(is_new, 0, later)
        row = x, _measure(plant, x, u, v), u, own[:n] + mv(K, e)
        return (_advance(plant, x, u, normal, w), ahead, gap), row

    x0 = nan_unless(jnp.all(low <= high) & all_finite(reference), x0)
    jumps = jnp.diff(reference, axis=0, prepend=reference[:1])
    entries = jnp.arange(len(reference)), reference, jumps, noise
    x, y, u, estimate = lax.scan(step, (x0, law.start, jnp.zeros_like(K[:, 0])), entries)[1]
    return LoopSimulation(x, y, u, estimate, all_finite(x, y, u, estimate))


def _fixed_point(command: Callable[[Input], Input], low: Input, high: Input, size: Input) -> Input:
    """The u in `u = clip(command(u))`, by Newton's method, or NaN. `size` is the scale of u."""

    def residual(u: Input, low: Input = low, high: Input = high) -> Input:
        return u - jnp.clip(command(u), low, high)

    def inverse_jacobian(function: Callable[[Input], Input], u: Input) -> Array:
        return solve(jax.jacfwd(function)(u), eye(len(u), u))

    def newton(function: Callable[[Input], Input], u: Input) -> tuple[Input, Array]:
        def improve(state: tuple[Input, Array, Array]) -> tuple[Input, Array, Array]:
            u, _, k = state
            change = mv(inverse_jacobian(function, u), function(u))
            return u - change, jnp.all(abs(change) <= epsilon(u) ** 0.5 * (abs(u) + size)), k + 1

        start = u, jnp.array(False), jnp.array(0)
        return lax.while_loop(lambda s: ~s[1] & (s[2] < _MOST_NEWTON_STEPS), improve, start)[:2]

    def search(residual: Callable[[Input], Input], u: Input) -> Input:
        # From any start but the solution without limits, the steps may jump between the limits.
        free = jnp.nan_to_num(newton(lambda u: u - command(u), u)[0])
        u, converged = newton(residual, jnp.clip(free, low, high))
        return nan_unless(converged, u)

    zero = jnp.zeros_like(low)
    return lax.custom_root(residual, zero, search, lambda f, b: mv(inverse_jacobian(f, zero), b))


# The three functions below are all that the loop knows of a model.


def _draw(truth: Model | NonlinearModel, key: PRNGKeyArray, steps: int) -> tuple[Array, tuple]:
    """The first state, and for each step the unit noise with the w and v that it gives."""
    (n, m, p), q = truth._sizes(), truth.Q.shape[-1]
    rows, u = -(-n // (q + m)), jnp.zeros((steps, p), truth.x0.dtype)
    normal = jax.random.normal(key, ((rows + steps) * (q + m),), u.dtype)
    first, normal = normal[:n, None], normal.reshape(-1, q + m, 1)[rows:]
    x = respond(truth.at(slice(1)), first, normal[:1], u[:1])[0]
    _, _, w, v = respond(truth, first, normal, u)
    return nan_unless(truth._valid(), x[0, :, 0]), (normal, w[..., 0], v[..., 0])


def _measure(plant: Model | NonlinearModel, x: Array, u: Input, v: Array) -> Array:
    if isinstance(plant, NonlinearModel):
        return plant._wrapped(plant.h(x, u) + v)
    y = plus(mv(plant.C, x) + v, plant.y_offset)
    return y if plant.D is None else y + mv(plant.D, u)


def _advance(plant: Model | NonlinearModel, x: Array, u: Input, normal: Array, w: Array) -> Array:
    if isinstance(plant, Model):
        drive = plant._drive(u)
        return plus(mv(plant.A, x) + mv(plant.G, w), None if drive is None else drive[:, 0])
    # The second state of a simulation that starts exactly at x.
    start = plant._with(x0=x, P0=eye(len(x), x))
    normal, u = jnp.stack([normal, normal]), jnp.stack([u, u])
    return respond(start, jnp.zeros_like(x)[:, None], normal, u)[0][1, :, 0]
