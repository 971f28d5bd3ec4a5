"""Reading `free`: which entries of which fields a fit may change."""

from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from kfjax._core.arrays import Numbers, is_concrete, numpy_for, shape_error, to_device
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._models.base import axes_of
from kfjax._models.faults import Faults
from kfjax._models.intake import blanks
from kfjax._models.linear import RANKS, LinearModel
from kfjax._models.nonlinear import NonlinearModel

AnyModel = LinearModel | NonlinearModel
Plant = tuple[AnyModel, Faults | None]
Mask = np.ndarray | None  # the entries that are free, or None for one factor on them all
Free = str | Iterable[str] | Mapping[str, Numbers]

_FAULT_RANKS = {name: len(axes.names) for name, axes in axes_of(Faults).items()}
FIELD_RANKS = RANKS | {f"faults.{name}": rank for name, rank in _FAULT_RANKS.items()}
COVARIANCES = ("Q", "R", "P0", "faults.Q", "faults.P0")


class Template(eqx.Module):
    """A model and its faults, with a place for each free field."""

    model: AnyModel
    faults: Faults | None

    def field(self, name: str) -> Array | None:
        owner, _, field = name.rpartition(".")
        return getattr(self.faults if owner else self.model, field)

    def without_blanks(self) -> "Template":
        """With a number wherever a time-varying R is NaN, as a free R has to start from."""
        if not blanks.has_blanks(self.model.R):
            return self
        R, N = jax.device_put(blanks.filled(*jax.tree.map(readable, (self.model.R, self.model.N))))
        return Template(self.model._with(R=R, N=N), self.faults)

    def with_blanks(self, model: AnyModel) -> AnyModel:
        """Another model, with NaN wherever this one's R has them."""
        if not blanks.has_blanks(R := self.model.R):
            return model
        R, fitted = readable(R), readable(model.R)
        return model._with(R=jax.device_put(numpy_for(R, fitted).where(R != R, R, fitted)))

    def __call__(self, values: dict[str, Array]) -> Plant:
        """Both with these values, unchecked."""

        def places(template: Template) -> list[Array | None]:
            return [template.field(name) for name in values]

        filled = eqx.tree_at(places, self, list(values.values()), is_leaf=lambda x: x is None)
        return filled.model, filled.faults


def readable(array: Value) -> Value:
    """A NumPy array, on which arithmetic compiles nothing, or else the tracer."""
    return np.asarray(array) if is_concrete(array) else array


def read_free(free: Free, template: Template, inputs: int) -> tuple[Template, dict[str, Mask]]:
    """The template with every free field present, and a mask for each."""
    if not isinstance(free, Iterable):
        raise ValueError(f"free must be field names, or a dict keyed by them, not {free!r}.")
    names = [free] if isinstance(free, str) else list(free)
    known = [name for name in RANKS if name in vars(template.model)]
    known = [name for name in known if not callable(template.field(name))]
    known += [] if template.faults is None else [f"faults.{name}" for name in _FAULT_RANKS]
    for name in names:
        if name not in known:
            hint = " Fields of faults need faults=." if str(name).startswith("faults") else ""
            raise ValueError(f"free names {name!r}, but the fields are {', '.join(known)}.{hint}")
    if "B" in names and getattr(template.model, "B_ramp", None) is not None:
        raise ValueError(
            'With hold="linear" the input acts through both B and B_ramp, so B cannot be free '
            'alone. Fit the continuous plant instead, with dt= or times=, and hold="linear".'
        )
    masks = {}
    for name in (name for name in known if name in names):
        if template.field(name) is None:
            template = _with_start(template, name, inputs)
        how = free[name] if isinstance(free, Mapping) else "full"
        mask = _mask(name, how, readable(template.field(name)))
        masks[name] = _without_diffuse(name, mask, getattr(template.model, "diffuse", ()))
    if not any(mask is None or mask.any() for mask in masks.values()):
        raise ValueError("free leaves nothing to tune: name at least one field or entry.")
    return template, masks


def _with_start(template: Template, name: str, inputs: int) -> Template:
    """Give a field that was left out a value to start from."""
    model, faults = template.model, template.faults
    n, m, width = model._sizes()
    p, width = 0 if faults is None else faults.A.shape[-1], width or inputs
    if name == "P0":
        P0 = model._start_cov() if model.stationary else np.eye(n)
        return Template(model._with(P0=to_device(P0, model.x0.dtype), stationary=False), faults)
    if name in ("B", "D") and not width:
        raise ValueError(f"{name} is free, but the model has no inputs. Give it a B or a D, and u.")
    sizes = {"state": n, "output": m, "input": width, "noise": model.G.shape[-1], "fault": p}
    owner, _, field = name.rpartition(".")
    shape = [sizes[axis] for axis in axes_of(Faults if owner else LinearModel)[field].names]
    return Template(*template({name: to_device(np.zeros(shape), model.x0.dtype)}))


def _mask(name: str, how: Numbers, start: Value) -> Mask:
    shape = start.shape[-FIELD_RANKS[name] :]
    if isinstance(how, str):
        if how == "scale" and is_concrete(start) and not start.any():
            raise ValueError(f'{name} is zero, so "scale" cannot change it. Start it elsewhere.')
        if how == "diagonal" and len(shape) == 2:
            return np.eye(*shape, dtype=bool)
        if how in ("scale", "full"):
            return None if how == "scale" else np.ones(shape, bool)
        choices = '"full", "diagonal", "scale"' if len(shape) == 2 else '"full", "scale"'
        raise ValueError(f"free[{name!r}] must be {choices} or a boolean mask, not {how!r}.")
    if not is_concrete(how):
        raise ValueError(f"The mask for {name} shapes the search, so it must be static under jit.")
    mask = given = np.asarray(how)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"The mask for {name} must hold True and False, not {how!r}.")
    if mask.ndim == 0:
        mask = np.full(shape, mask)
    elif name in COVARIANCES and mask.shape == shape[:1]:
        mask = np.diag(mask)
    elif 1 in shape and mask.shape == (max(shape),):
        mask = mask.reshape(shape)
    if mask.shape not in (shape, start.shape):
        raise shape_error(f"The mask for {name}", given.shape, str(start.shape))
    if name in COVARIANCES and (mask != mask.mT).any():
        raise ValueError(f"The mask for {name} must be symmetric, as {name} is.")
    return mask.astype(bool)


def _without_diffuse(name: str, mask: Mask, diffuse: tuple[bool, ...]) -> Mask:
    """Freeze the start of diffuse states, which nothing depends on."""
    if name not in ("x0", "P0") or not any(diffuse):
        return mask
    if all(diffuse):
        raise ValueError(f"{name} is free, but has no effect: every state is diffuse.")
    known = ~np.array(diffuse)
    return None if mask is None else mask & (known if name == "x0" else np.outer(known, known))
