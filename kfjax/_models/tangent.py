"""The linear model that touches a nonlinear one."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from kfjax._backend import jit
from kfjax._core.arrays import Numbers
from kfjax._linalg.scan import scan_steps, varies
from kfjax._linalg.small import mv


@jit
def tangent_fields(model: Any, x: Array, u: Array | None) -> dict[str, Array | None]:
    """The fields of `NonlinearModel.linearize` that come from the model's functions."""

    def tangent(function: Callable[..., Array]) -> tuple[Array, Array | None, Array]:
        of_x, of_u = jax.jacfwd(function, (0, 1))(x, u)
        offset = function(x, u) - mv(of_x, x)
        return of_x, of_u, offset if u is None else offset - mv(of_u, u)

    def interval(_: None, drive: Numbers, W: Array) -> tuple[None, tuple]:
        dt, Q = drive[-1, 0], model._noise_in(drive, W)
        end = tangent(lambda x, u: model._ode(u, dt).end(x[:, None])[:, 0])
        return None, (*end, model._ode(u, dt).flow(x[:, None], Q)[2])

    if model.dt is None:
        (A, B, x_offset), Q = tangent(model.f), model.Q
        G = model.G if model._gain is None else model._gain(x, u).reshape(len(x), -1)
    else:
        entries, G = (model._drive(u), model._noise()[0]), None
        steps = scan_steps(interval, None, entries) if varies(entries) else interval(None, *entries)
        A, B, x_offset, Q = steps[1]
    C, D, y_offset = tangent(model.h)
    offsets = {"x_offset": x_offset, "y_offset": y_offset}
    return {"A": A, "B": B, "C": C, "D": D, "G": G, "Q": Q, **offsets}
