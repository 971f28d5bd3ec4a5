"""Tuning a model: by maximum likelihood, or for any other loss."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from kfjax._backend import standard_promotion
from kfjax._core.arrays import Numbers, cast, float_dtype, is_concrete, nan_unless, shape_error
from kfjax._core.closure import Closure
from kfjax._core.padding import Padding
from kfjax._core.placement import beside
from kfjax._filters.gate import Gate, checked_gate
from kfjax._fitting.dataset import input_width, read_records, sampling
from kfjax._fitting.degeneracy import require_readings
from kfjax._fitting.fitted import Fit
from kfjax._fitting.minimise import FitTask, Options, solve
from kfjax._fitting.objective import Likelihood, Objective, sampled
from kfjax._fitting.optimiser.custom import Optimizer
from kfjax._fitting.parameters.free import AnyModel, Free, Plant, Template, read_free, readable
from kfjax._fitting.parameters.parts import part_space
from kfjax._fitting.parameters.spaces import field_space
from kfjax._fitting.parameters.trees import Limits, tree_space, with_own_covariances
from kfjax._models.base import ModelBase
from kfjax._models.clock import with_time_of
from kfjax._models.continuous import ContinuousModel, require_hold
from kfjax._models.faults import Faults
from kfjax._models.intake import checks
from kfjax._models.linear import LinearModel
from kfjax._models.nonlinear import NonlinearModel, traced_for
from kfjax._models.parts.structural import Structural
from kfjax._models.records import require_kind


class _Default(tuple):
    """A default that can be told from the same value given on purpose."""


_NOISES = _Default(("Q", "R"))


@beside("y")
@standard_promotion
def fit(
    model: AnyModel,
    y: Numbers,
    u: Numbers = None,
    *,
    free: Free = _NOISES,
    optimizer: Optimizer | None = None,
    progress: bool | None = None,
    faults: Faults | None = None,
    dt: Numbers = None,
    times: Numbers = None,
    hold: str = "constant",
    robust: Gate | None = None,
    method: str = "auto",
    max_steps: int = 2000,
) -> Fit:
    """Tune the `free` fields of a model to maximise the likelihood of y.

    Covariances stay valid and find their own scale, so `Q = R = 1` will do as a start. Whatever
    is not free stays as it is. A fit that does not converge warns, and says so in its result.
    `jax.vmap` makes a separate fit of each record or start, all on the device.

    - `y`, `u`: one record, a list of records of any lengths, or arrays `(records, T, ·)`. An array
      that is sharded along its first axis is fitted on its devices.
    - `free`: field names, or `{name: how}` with `"full"`, `"diagonal"`, `"scale"` (one factor for
      the field) or a boolean mask. All steps of a time-varying field change alike, unless the
      mask has a time axis. For a sum of `kfjax.models`, the default is its parts' own unknowns.
    - `optimizer`: an Optax optimiser, in place of preconditioned L-BFGS, for `max_steps` at most.
    - `progress`: True or False forces the progress bar. By default only a long fit shows it.
    - `faults`: fit the model with these faults, whose fields are then `"faults.Q"` and so on.
    - `dt` or `times`: the step or time stamps of a `ContinuousModel`; a list for several records.
      `hold` is then that of `discretize`.
    - `robust`: a `Gate`, whose refusals are left out, so that spikes do not drag the fit.
    - `method`: that of `log_likelihood`, or with faults that of `two_stage_filter`.
    """
    options = Options(optimizer, max_steps, progress)
    _require_start(model, faults)
    dtype = float_dtype(model.x0, None if faults is None else faults.A, y, u)
    data = _Data(y, u, dt, times, hold, method, robust)
    given = cast(Template(data.traced(model, dtype), faults), dtype)
    template = given.without_blanks()
    space: Callable[[Array], dict[str, Array]]
    build: Callable[[PyTree], Plant]
    if free is _NOISES and isinstance(template.model, Structural):
        score = data.likelihood((given.model, given.faults), dtype, stretches=True)
        measured = _measurements(score, model)
        space, layouts, build = part_space(template.model, measured, given.faults)
    else:
        build, masks = read_free(free, template, input_width(u, y, model._sizes()[1]))
        stretches = masks.keys().isdisjoint(build.model._varying())
        system = build.model._with(R=given.model.R), given.faults
        score = data.likelihood(system, dtype, stretches)
        space, *layouts = field_space(build, masks)

    def finish(values: dict[str, Array]) -> tuple[PyTree, AnyModel, Faults | None]:
        fitted, fitted_faults = build(values)
        if isinstance(model, NonlinearModel):
            fitted = fitted._with(**model._functions())
        params = {name: values[name] for name in getattr(space, "names", values)}
        return params, with_time_of(model, given.with_blanks(fitted)), fitted_faults

    def explain() -> None:
        score.explain(build(space(layouts[0].start.astype(dtype))))

    objective = Objective(space, _stretched(build, score.groups[0].y.shape[-2]), score, dtype)
    functions = "f or h" if isinstance(model, NonlinearModel) else ""
    return solve(FitTask(objective, layouts, finish, explain, functions), options)


@beside("y")
@standard_promotion
def fit_parameters(
    build: Callable[[PyTree], AnyModel | tuple[AnyModel, Faults]],
    params: PyTree,
    y: Numbers,
    u: Numbers = None,
    *,
    optimizer: Optimizer | None = None,
    progress: bool | None = None,
    dt: Numbers = None,
    times: Numbers = None,
    hold: str = "constant",
    robust: Gate | None = None,
    method: str = "auto",
    max_steps: int = 2000,
    bounds: Limits | None = None,
) -> Fit:
    """Tune `params` to maximise the likelihood of y under the model `build(params)`.

    `params` is any pytree, such as a dict of physical constants or an Equinox network. `build`
    is written in JAX, and returns a model of any kind, or a pair `(model, faults)`.
    The search keeps away from parameters whose model is invalid, but has an easier time if there
    are none: bound a variance, or write it as `exp(p)`. The other arguments are those of `fit`.

    `bounds` is a dict of `(low, high)` for some of the parameters: scalars, arrays, or None for no
    bound. A key such as `"net.bias"` reaches inside one. The result's `on_bound` marks the numbers
    that end on a bound, which have no standard error.
    """
    options = Options(optimizer, max_steps, progress)
    space, layout, start, rest = tree_space(params, bounds)

    def system(numbers: PyTree) -> Plant:
        built = build(eqx.combine(numbers, rest))
        return built if isinstance(built, tuple) and len(built) == 2 else (built, None)

    def finish(numbers: PyTree) -> tuple[PyTree, AnyModel, Faults | None]:
        return eqx.combine(numbers, rest), *system(numbers)

    def traced(model: AnyModel, faults: Faults | None) -> Plant:
        return data.traced(model, float_dtype(model.x0, y, u)), faults

    data, dtype = _Data(y, u, dt, times, hold, method, robust), jax.tree.leaves(start)[0].dtype
    first = system(start)
    if isinstance(first[0], list | tuple) or np.ndim(getattr(first[0], "x0", 0)) > 1:
        raise ValueError(
            "build(params) returns a batch of models, but a fit has one for all its records. For "
            "a model a record, give kf.tune_parameters the loss "
            "lambda p: -jax.vmap(kf.log_likelihood)(build(p), y).sum()."
        )
    _require_start(*first, "build(params)")
    model, faults = traced(*first)
    score = data.likelihood((model, faults), float_dtype(model.x0, y, u), stretches=False)
    objective = Objective(space, Closure(lambda p: traced(*system(p)), start), score, dtype)
    functions = "build, f or h" if isinstance(model, NonlinearModel) else "build"
    task = FitTask(objective, [layout], finish, lambda: score.explain((model, faults)), functions)
    return solve(task, options)


@beside("model")
@standard_promotion
def tune(
    loss: Callable[[Any], Array],
    model: AnyModel,
    *,
    free: Free,
    optimizer: Optimizer | None = None,
    progress: bool | None = None,
    dt: Numbers = None,
    times: Numbers = None,
    max_steps: int = 2000,
) -> Fit:
    """Tune the `free` fields of a model to minimise `loss(model)`, any scalar written in JAX.

    With `dt` or `times`, the loss receives a `ContinuousModel` discretised, and otherwise as it
    is. The other arguments are those of `fit`.
    """
    options = Options(optimizer, max_steps, progress)
    _require_start(model, None)
    template, masks = read_free(free, Template(model, None), 0)
    intervals = cast(sampling(model, dt, times), dtype := model.x0.dtype)
    space, layout = field_space(template, masks)

    def checked_loss(values: dict[str, Array]) -> Array:
        model = template(values)[0]
        return nan_unless(model._valid(), _scalar(loss, sampled(model, intervals), "model"))

    def finish(values: dict[str, Array]) -> tuple[PyTree, AnyModel, Faults | None]:
        return {name: values[name] for name in space.names}, *template(values)

    start: dict = {name: template.field(name) for name in space.names}
    objective = Objective(space, Closure(checked_loss, start), None, dtype)
    return solve(FitTask(objective, [layout], finish, lambda: checked_loss(start), "loss"), options)


@beside("params")
@standard_promotion
def tune_parameters(
    loss: Callable[[PyTree], Array],
    params: PyTree,
    *,
    covariances: str | Iterable[str] = (),
    bounds: Limits | None = None,
    optimizer: Optimizer | None = None,
    progress: bool | None = None,
    max_steps: int = 2000,
) -> Fit:
    """Tune `params` to minimise `loss(params)`, any scalar written in JAX.

    `params` is a dict of any pytrees, such as a mismatch, a `Faults` or an Equinox network, and
    every number in it is tuned. The keys named in `covariances` stay positive definite, and find
    their own scale: each holds a matrix, or one variance or several. So do the Q, R and P0 of a
    model or a `Faults`. The other arguments are those of `fit_parameters`.
    """
    options = Options(optimizer, max_steps, progress)
    covariances = with_own_covariances(params, covariances)
    space, layout, start, rest = tree_space(params, bounds, covariances)

    def checked_loss(numbers: PyTree) -> Array:
        return _scalar(loss, eqx.combine(numbers, rest), "params")

    def finish(numbers: PyTree) -> tuple[PyTree, None, None]:
        return eqx.combine(numbers, rest), None, None

    dtype = jax.tree.leaves(start)[0].dtype
    objective = Objective(space, Closure(checked_loss, start), None, dtype)
    return solve(FitTask(objective, [layout], finish, lambda: checked_loss(start), "loss"), options)


def _scalar(loss: Callable[[PyTree], Array], argument: PyTree, name: str) -> Array:
    if not callable(loss):
        raise ValueError(f"loss must be a function of the {name}, not a {type(loss).__name__}.")
    if (value := jnp.asarray(loss(argument))).size != 1:
        raise shape_error(f"loss({name})", value.shape, "a scalar")
    return value.reshape(()) * 1.0


def _require_start(model: AnyModel, faults: Faults | None, name: str = "model") -> None:
    require_kind(model, (LinearModel, NonlinearModel), name)
    if faults is not None:
        require_kind(faults, Faults, "faults")
    model.replace()


class _Data(NamedTuple):
    """The arguments that say what the likelihood is of."""

    y: Numbers
    u: Numbers
    dt: Numbers
    times: Numbers
    hold: str
    method: str
    robust: Gate | None

    def traced(self, model: AnyModel, dtype: np.dtype) -> AnyModel:
        """A nonlinear model with f and h traced for these inputs, and any other as it is."""
        if not isinstance(model, NonlinearModel):
            return model
        inputs = np.zeros((1, input_width(self.u, self.y, model._sizes()[1])), dtype)
        return traced_for(model, None if self.u is None else inputs, inputs)

    def likelihood(self, system: Plant, dtype: np.dtype, stretches: bool) -> Likelihood:
        """`stretches` says whether the model's time-varying fields can be padded."""
        model, faults = system
        require_hold(self.hold)
        if self.hold != "constant" and not isinstance(model, ContinuousModel):
            raise ValueError("hold is for a ContinuousModel; this model is already discrete.")
        method, fixed = self.method, {} if stretches else model._varying()
        if faults is not None:
            if method not in ("auto", "optimal", "friedland"):
                raise ValueError(
                    f'With faults, method must be "optimal" or "friedland", not {method!r}.'
                )
            method, fixed = method.replace("optimal", "auto"), fixed | faults._varying()
        if self.robust is not None and method in ("parallel", "friedland"):
            raise ValueError(f'method="{method}" cannot have a gate. Leave method out, or robust.')
        # Two of the methods cannot stop at the end of a padded record.
        room = 0 if method in ("parallel", "friedland") else checks.common_length(fixed) or np.inf
        groups = read_records(model, self.y, self.u, self.dt, self.times, dtype, room)
        gate = jax.device_put(checked_gate(self.robust, groups[0].y.shape[-1], dtype))
        score = Likelihood(groups, gate, method, self.hold, sum(model.diffuse))
        require_readings(score, model)
        return score


def _stretched(build: PyTree, size: int) -> PyTree:
    """`build`, with the time-varying fields of the model in it padded to as many steps."""

    def stretch(node: PyTree) -> PyTree:
        steps = checks.common_length(node._varying()) if isinstance(node, ModelBase) else None
        return jax.device_put(Padding(steps, size).model(node)) if steps and steps < size else node

    return jax.tree.map(stretch, build, is_leaf=lambda node: isinstance(node, ModelBase))


def _measurements(score: Likelihood, model: AnyModel) -> Float[Array, "record time output"]:
    """The longest records as an array `(records, T, m)`, from which to guess a start."""
    y, length = readable(score.groups[0].y), score.groups[0].length
    steps = checks.common_length(model._varying())
    if steps is None and length is not None and is_concrete(length):
        steps = np.max(np.asarray(length))
    return y.reshape(-1, *y.shape[-2:])[:, :steps]
