"""Coloured noise, as white noise through a shaping filter whose states join the plant's."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._core.arrays import advising, cast, float_dtype, is_concrete, nan_unless, numpy_for
from kfjax._linalg.blocks import block, block_diagonal
from kfjax._linalg.factor import over_time
from kfjax._linalg.small import mm
from kfjax._models.clock import with_time_of
from kfjax._models.linear import LinearModel, stationary_cov
from kfjax._models.records import require_kind
from kfjax._models.statespace import StateSpace, matrices_of, sample_time

Linear = TypeVar("Linear", bound=LinearModel)


def colored(model: Linear, *, process: object = None, sensor: object = None) -> Linear:
    """A `Model` or `ContinuousModel` with coloured noise added to its w, its v, or both.

        z[k+1] or dz/dt = Af z + Bf e,    the added noise = Cf z + Df e,    e white, cov(e) = I

    `process` and `sensor` are stable shaping filters in the model's kind of time: a `StateSpace`,
    a tuple `(A, B, C, D)`, or a system of python-control or `scipy.signal`. Each has an output for
    every channel of its noise, or one output, and then each channel gets a copy of its own.

    The model's white noise stays: set its Q or R to 0 for colour alone. The plant's states come
    first, then the process filter's, then the sensor filter's, which start stationary. The result
    is differentiable in the filters.
    """
    require_kind(model, LinearModel)
    if process is None and sensor is None:
        raise ValueError("Give a shaping filter as process=, as sensor=, or both.")
    source, sizes = model, {"process": model.G.shape[-1], "sensor": model._sizes()[1]}
    for name, given in (("process", process), ("sensor", sensor)):
        if given is not None:
            model = _augmented(model, name, _shaping(name, given, model._continuous, sizes[name]))
    return with_time_of(source, model)


def _shaping(name: str, given: Any, continuous: bool, channels: int) -> tuple[Array, ...]:
    """A, B, C and D of a filter with an output for each channel."""
    with advising(f"That is the shaping filter given as {name}."):
        if isinstance(given, tuple | list) and len(given) in (3, 4):
            system = StateSpace(*(*given, 0)[:4])
        elif hasattr(given, "dt") or hasattr(given, "to_ss"):
            dt = sample_time(given)
            if dt is not None and continuous == bool(dt):
                kinds = ("discrete", "continuous") if dt else ("continuous", "discrete")
                raise ValueError("The filter is in {} time, and the model in {}.".format(*kinds))
            system = StateSpace(**({"B": None, "D": 0} | matrices_of(given, continuous=continuous)))
        else:
            kind = type(given).__name__
            raise ValueError(f"A StateSpace or a tuple (A, B, C, D) was expected, not a {kind}.")
    if len(system.C) not in (1, channels):
        raise ValueError(
            f"The {name} filter has {len(system.C)} outputs, but that noise has {channels} "
            "channels. Give it one output, or one for each channel."
        )
    if is_concrete(system.A):
        poles = np.linalg.eigvals(np.asarray(system.A, float))
        if not len(poles) or (poles.real if continuous else np.abs(poles) - 1).max() >= 0:
            raise ValueError(f"The {name} filter must have poles, all stable, but has {poles}.")
    copies = channels // len(system.C)
    return tuple(block_diagonal(*[getattr(system, key)] * copies) for key in "ABCD")


def _augmented(model: Linear, name: str, shaping: tuple[Array, ...]) -> Linear:
    dtype = float_dtype(model.A, shaping[0])
    model, (Af, Bf, Cf, Df) = cast((model, shaping), dtype)
    (states, noises), m, q = Bf.shape, model._sizes()[1], model.G.shape[-1]
    xp = numpy_for(model, shaping)

    def below(array: Array | None, rows: int, axis: int = -2) -> Array | np.ndarray | None:
        if array is None:
            return None
        widths = [(0, rows * (i == array.ndim + axis)) for i in range(array.ndim)]
        return xp.pad(xp.asarray(array), widths)

    R, N = model.R, below(model.N, noises)
    if name == "process":
        into_state, direct = over_time(mm, model.G, Cf), over_time(mm, model.G, Df)
        into_output: Array | np.ndarray = np.zeros((m, states), dtype)
    else:
        into_state, direct, into_output = None, None, Cf
        if not is_concrete(Df) or np.any(Df):
            if not getattr(model, "sampled", False):
                R = over_time(lambda R: R + mm(Df, Df.T), R)
                N = block([[np.zeros((q, m), dtype) if model.N is None else model.N], [Df.T]])
            elif is_concrete(Df):
                raise ValueError(
                    "With sampled=True, the white part of the sensor noise is R: give the sensor "
                    "filter D = 0."
                )
            else:
                R = nan_unless(jnp.all(Df == 0), R)
    changes = {
        "A": block([[model.A, into_state], [None, Af]]),
        "G": block([[model.G, direct], [None, Bf]]),
        "Q": block_diagonal(model.Q, np.eye(noises, dtype=dtype)),
        "C": block([[model.C, into_output]]),
        "R": R,
        "N": N,
        "B": below(model.B, states),
        "x_offset": below(model.x_offset, states, -1),
        "x0": below(model.x0, states, -1),
        "diffuse": model.diffuse + (False,) * states,
    }
    if (ramp := getattr(model, "B_ramp", None)) is not None:
        changes["B_ramp"] = below(ramp, states)
    if model.stationary or all(model.diffuse):
        changes["P0"] = "stationary"
    elif model.P0 is not None:
        own = stationary_cov(Af, mm(Bf, Bf.T), np.ones(states, bool), model._continuous)
        changes["P0"] = block_diagonal(model.P0, own)
    return model.replace(**changes)
