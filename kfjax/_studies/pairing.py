"""Checking a filter's design against the true plant that it is to be tried on."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array

from kfjax._core.arrays import Numbers, cast, float_dtype, shape_error
from kfjax._models.base import StateModel
from kfjax._models.intake import checks
from kfjax._models.model import Model
from kfjax._models.nonlinear import NonlinearModel, traced_for
from kfjax._models.records import checked_inputs, require_kind, require_proper_start

Kind = TypeVar("Kind", bound=Model | NonlinearModel)


def checked_pair(
    design: Kind, truth: Kind, steps: int, u: Numbers, kinds: type | tuple[type, ...] = Model
) -> tuple[Kind, Kind, Array | None]:
    """Both models and u in one dtype. One of the models may have no inputs."""
    require_kind(design, kinds, "design")
    require_kind(truth, kinds, "truth")
    design, truth = traced_for(design, u, truth.x0), traced_for(truth, u, design.x0)
    require_proper_start(truth, "The truth")
    (_, outputs, inputs), (_, true_outputs, true_inputs) = design._sizes(), truth._sizes()
    if outputs != true_outputs:
        if not isinstance(truth, Model):
            raise shape_error("truth.h(x, u)", (true_outputs,), f"({outputs},), like the design's,")
        expected = f"{(outputs, truth.C.shape[-1])}, with as many outputs as the design,"
        raise shape_error("truth.C", truth.C.shape, expected)
    if isinstance(truth, Model) and inputs and true_inputs and inputs != true_inputs:
        name, matrix = ("B", truth.B) if truth.D is None else ("D", truth.D)
        assert matrix is not None
        expected = f"{(matrix.shape[-2], inputs)}, with as many inputs as the design,"
        raise shape_error(f"truth.{name}", matrix.shape, expected)
    for name, model in (("design", design), ("truth", truth)):
        checks.require_length({f"{name}.{k}": a for k, a in model._varying().items()}, steps)
    dtype = float_dtype(design.x0, truth.x0, u)
    return cast((design, truth, checked_inputs(design if inputs else truth, u, steps)), dtype)


def require_states(truth: StateModel, *sizes: int) -> None:
    """Raise unless the truth's state can be compared with an estimate of one of these sizes."""
    if len(truth.x0) not in sizes:
        if not isinstance(truth, Model):
            raise shape_error("truth.x0", truth.x0.shape, f"({sizes[0]},), like the estimate,")
        shapes = " or ".join(str((size, size)) for size in sizes)
        raise shape_error("truth.A", truth.A.shape, f"{shapes}, to match the states estimated,")


def at_rest(model: Model) -> Model:
    """The model with all its means at zero, which has the same gains and covariances."""
    means = dict.fromkeys(("B", "B_ramp", "D", "x_offset", "y_offset"))
    return model._with(**means, x0=np.zeros(model.x0.shape, model.x0.dtype))


def inputs_of(model: StateModel, u: Array | None) -> Array | None:
    """u, or None for a model that takes no inputs."""
    return u if model._sizes()[2] else None
