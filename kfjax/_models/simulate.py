"""Drawing states and measurements from a model."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kfjax._backend import fast_path, jit, once
from kfjax._core import lost
from kfjax._core.arrays import (
    Numbers,
    all_finite,
    cast,
    finite,
    float_dtype,
    is_concrete,
    nan_unless,
)
from kfjax._core.display import Printable, describe
from kfjax._core.padding import Padding, padding_for
from kfjax._linalg.blocks import joint
from kfjax._linalg.factor import over_time, smooth_root
from kfjax._linalg.scan import propagate, scan_steps
from kfjax._linalg.small import mm, mv, plus
from kfjax._models.angles import wrapped
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel, traced_for
from kfjax._models.records import (
    checked_inputs,
    forcing,
    is_known_valid,
    require_kind,
    require_proper_start,
)

# A draw compiles in half the time if its size is a multiple of this.
_LANES = 64

Roots = list[Any]  # of P0 if there is one, and of Q and R, or of their joint covariance


class Simulation(Printable):
    """A simulated record: the states `x`, the measurements `y`, and `ok`.

    `w` and `v` are the process and sensor noises that were drawn. `w[k]` acts on `x[k+1]`.
    For an ODE it is the mean of the noise over that interval.
    """

    x: Float[Array, "time state"]
    y: Float[Array, "time output"]
    ok: Bool[Array, ""]
    w: Float[Array, "time noise"] | None = None
    v: Float[Array, "time output"] | None = None


def simulate(
    model: Model | NonlinearModel, key: PRNGKeyArray, steps: int, u: Numbers = None
) -> Simulation:
    """Draw `x[0]` from the start, then run the model for `steps` steps under the inputs `u`.

    For a fixed key the record is differentiable in the model. A model without `P0` starts
    exactly at `x0`. Map over keys with `jax.vmap` for a batch.
    """
    require_kind(model, (Model, NonlinearModel))
    require_proper_start(model, "A simulation")
    checks.require_key(key)
    steps = checks.whole_number("steps", steps)
    dtype, traced = float_dtype(model.x0, u), traced_for(model, u)
    traced, u = cast((traced, checked_inputs(traced, u, steps)), dtype)
    (n, m, _), q = traced._sizes(), traced.Q.shape[-1]
    padding = padding_for(steps, n + 3 * (q + m), dtype, traced, key, u)
    # Other generators would give a padded record other numbers.
    padding = padding if _extends(key) else Padding(steps)
    roots = (
        _roots(jax.device_get(traced)) if is_known_valid(traced) and not traced.stationary else None
    )
    result = draw(padding.model(traced), key, padding.rows(u), roots, steps=padding.size or steps)
    result = padding.result(result)
    if not is_concrete(result) or result.ok:
        return result
    if (is_finite := np.isfinite(np.hstack([result.x, result.y]))).all():  # only the padding failed
        return dataclasses.replace(result, ok=jax.device_put(np.True_))
    traced._validate()
    if isinstance(model, Model):
        raise ValueError(f"The state overflows {dtype} within {steps} steps: A is unstable.")
    k = int(np.argmin(is_finite.all(1)))
    name, k = ("h", k) if is_finite[k, :n].all() else ("f", k - 1)
    raise ValueError(
        f"{name}(x, u) is NaN or infinite at step {k}, for x = {describe(result.x[k])}."
        + (traced._other_causes() if name == "f" else "")
    )


def _roots(model: Model | NonlinearModel) -> Roots:
    """Factors of the covariances. A model of NumPy arrays compiles nothing for them."""
    noises = [model.Q, model.R] if model.N is None else [joint(model.Q, model.N, model.R)]
    P0 = model._start_cov() if model.P0 is not None or model.stationary else None
    return [None if P is None else over_time(smooth_root, P) for P in (P0, *noises)]


def _extends(key: PRNGKeyArray) -> bool:
    """Does a longer draw from this key begin with a shorter one?"""
    return jax.config.jax_threefry_partitionable and jax.random.key_impl(key) == "threefry2x32"  # type: ignore[attr-defined]


@functools.partial(jit, static_argnames="steps")
def draw(
    model: Model | NonlinearModel,
    key: PRNGKeyArray,
    u: Array | None,
    roots: Roots | None = None,
    *,
    steps: int,
) -> Simulation:
    """`simulate`, for checked arguments."""
    (n, m, _), q = model._sizes(), model.Q.shape[-1]
    # The start takes whole rows of one draw, so a longer record extends a shorter one.
    size = ((rows := -(-n // (q + m))) + steps) * (q + m)
    spare = -size % _LANES if _extends(key) else 0
    normal = once(jax.random.normal(key, (size + spare,), model.x0.dtype))[:size]
    units = normal[:n, None], normal.reshape(-1, q + m, 1)[rows:]
    columns = respond(model, *units, jax.tree.map(finite, u), roots)
    x, y, w, v = (each[..., 0] for each in columns)
    x, y = (x, y) if u is None else lost.overwritten(~all_finite(u), (x, y), np.nan)
    is_linear = isinstance(model, Model)  # then y shows any fault in x
    return Simulation(x, y, all_finite(y, None if is_linear else x), w, v)


def respond(
    model: Model | NonlinearModel,
    first: Float[Array, "state runs"],
    normal: Float[Array, "time noise+output runs"],
    u: Array | None,
    roots: Roots | None = None,
) -> tuple[Float[Array, "time _ runs"], ...]:
    """x, y, w and v, from unit noises for the start and for each step.

    A model whose `roots` are given has been checked.
    """
    q, is_valid = model.Q.shape[-1], all_finite(u) & (roots is not None or model._valid())
    start, *noises = _roots(model) if roots is None else roots
    if model.N is None:
        w, v = (
            over_time(mm, *pair) for pair in zip(noises, jnp.split(normal, [q], 1), strict=True)
        )
    else:
        w, v = jnp.split(over_time(mm, *noises, normal), [q], axis=1)
    x0 = jnp.broadcast_to(model.x0[:, None], first.shape)
    x0 = nan_unless(is_valid, x0 if start is None else x0 + mm(start, first))
    if not isinstance(model, NonlinearModel):
        x = propagate(model.A, x0, plus(over_time(mm, model.G, w), model._drive(u)))
        return x, plus(over_time(mm, model.C, x) + v, forcing(model.D, u, model.y_offset)), w, v
    spread = seeds = None
    if model.dt is not None:  # a density Q gives the mean over an interval the variance Q / dt
        scale = lax.rsqrt(jnp.where(model.dt > 0, model.dt, jnp.inf))[..., None, None]
        w, spread = w * scale, over_time(smooth_root, model.Q) * scale
        # The noise within an interval is drawn with the bits of the interval's own as its key.
        bits = lax.bitcast_convert_type(lax.stop_gradient(normal).astype("float32"), jnp.uint32)
        seeds = jnp.stack([bits[:, :q].sum(1, jnp.uint32), bits[:, q:].sum(1, jnp.uint32)], 1)
    G = model.G if model._gain is None else None
    x, y = _run_plant(
        model, wrapped(x0, model.state_angles), (w, v, model._drive(u), G, spread, seeds)
    )
    return x, y, w, v


@fast_path
def _run_plant(model: NonlinearModel, x0: Array, entries: tuple, *, fast: bool) -> tuple:
    """The states and measurements of a nonlinear plant, from its noises and its inputs."""

    def step(
        x: Array, w: Array, v: Array, drive: Array | None, *noise: Array
    ) -> tuple[Array, tuple]:
        (u, dt), (G, spread, seeds) = model._inputs(drive), noise

        def advance(x: Array, w: Array, seed: Array) -> Array:
            if dt is not None:
                return model._ode(u, dt).sample(x, G, w, spread, seed)
            return model.f(x, u) + mv(
                G if model._gain is None else model._gain(x, u).reshape(len(x), -1), w
            )

        y = model._wrapped(jax.vmap(lambda x: model.h(x, u), 1, 1)(x) + v)
        return wrapped(jax.vmap(advance, 1, 1)(x, w, seeds), model.state_angles), (x, y)

    return scan_steps(step, x0, entries)[1]
