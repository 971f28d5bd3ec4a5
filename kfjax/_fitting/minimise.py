"""From an objective to a `Fit`: choosing the driver, and reporting."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from kfjax._backend import jit
from kfjax._core.arrays import to_device
from kfjax._core.padding import is_eager
from kfjax._core.placement import copied
from kfjax._core.progress import Progress
from kfjax._fitting import degeneracy
from kfjax._fitting.drivers import SearchResult, first_best, on_device, on_host
from kfjax._fitting.errors import Deferred, Uncertainty
from kfjax._fitting.fitted import Fit, marked_names, reason
from kfjax._fitting.objective import Objective
from kfjax._fitting.optimiser.control_flow import Value, select
from kfjax._fitting.optimiser.custom import Optimizer
from kfjax._fitting.optimiser.minimum import Exit
from kfjax._fitting.optimiser.search import Layout
from kfjax._fitting.parameters.free import AnyModel, readable
from kfjax._models.clock import copied_model
from kfjax._models.faults import Faults
from kfjax._models.intake import checks

_CALLER = 5  # frames from `solve` up to the user's code

_KINK = (
    "It ended on a kink of {}, where the slope for {} jumps, as at a knot of jnp.interp or in abs, "
    "clip or maximum. There are no standard errors there. Smooth the kink, or fix that number."
)


@dataclasses.dataclass
class Options:
    """The keyword arguments that every kind of fit takes."""

    optimizer: Optimizer | None
    max_steps: int
    progress: bool | None

    def __post_init__(self) -> None:
        self.max_steps = checks.whole_number("max_steps", self.max_steps)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError(
                f"optimizer must be an Optax optimiser such as optax.adam(0.05), "
                f"not {self.optimizer!r}."
            )


class FitTask(NamedTuple):
    """What to minimise, from where, and how to speak of it."""

    objective: Objective
    layouts: Sequence[Layout]  # one for each start
    finish: Callable[[PyTree], tuple[PyTree, AnyModel | None, Faults | None]]  # of `space(x)`
    explain: Callable[[], object]  # raises for a bad start, if it knows the cause
    functions: str  # those of the user's that the gradient passes through


def solve(task: FitTask, options: Options) -> Fit:
    """Minimise from each start, and report the best."""
    objective, layout, dtype = task.objective, task.layouts[0], task.objective.dtype
    if eager := is_eager(objective, task.layouts):
        searched, found, history = _best_on_host(task, options)
        values, history = searched.at(found.point.x)[1], np.array(history)
    else:
        found, history = on_device(objective, task.layouts, options.optimizer, options.max_steps)
        values = _apply(objective.space, found.point.x)
    (x, loss, _), steps, status, curvature, on_bound = found
    if objective.is_gated:  # refused readings add to the loss too
        loss = readable(_apply(objective, x.astype(dtype)))
        history = history - history[-1] + (loss if eager else jax.lax.stop_gradient(loss))
    params, model, faults = task.finish(values)
    fields: dict[str, Any] = {"log_likelihood": None}
    if layout.bounds is not None:
        fields["on_bound"] = _depends_on(objective.space, x.astype(dtype), on_bound)
    if objective.score is not None and model is not None:
        readings = objective.score.readings()
        fields["log_likelihood"] = to_device(-loss, dtype)
        fields["observation_count"] = int(readings.counts.sum()) if eager else readings.counts.sum()
        if curvature is not None and curvature.axes is not None:
            fields["_uncertainty"] = Uncertainty.at(objective, x, curvature, on_bound)
        elif eager:
            fields["_deferred"] = Deferred(searched, found, options.progress)
        has_no_noise = degeneracy.has_no_noise(readings, found.point.loss, status)
        status = select(degeneracy.ran_away(objective, model), int(Exit.RAN_AWAY), status)
        status = select(has_no_noise, int(Exit.NO_NOISE), status)
        if eager and has_no_noise:
            degeneracy.require_variation(readings)
    message = ""
    if eager:
        steps, status = int(steps), int(status)
        message = reason(status, dtype) or degeneracy.collapse(fields.get("_uncertainty"), layout)
        matters = status == Exit.STALLED or status == Exit.CONVERGED and "_uncertainty" in fields
        if task.functions and matters and (kinks := degeneracy.kinks(searched, found)).any():
            names = ", ".join(marked_names(_depends_on(objective.space, x.astype(dtype), kinks)))
            message, fields["_uncertainty"] = _KINK.format(task.functions, names), None
        if message:
            verdict = "is degenerate" if status == Exit.CONVERGED else "did not converge"
            warnings.warn(f"The fit {verdict}. {message}", RuntimeWarning, _CALLER)
    return Fit(
        model=copied_model(model, loss),
        params=copied(params, loss),
        loss=to_device(loss, dtype),
        history=to_device(history, dtype),
        converged=status == int(Exit.CONVERGED),
        faults=copied_model(faults, loss),
        message=message,
        status=status,
        steps=steps,
        parameter_count=np.size(x),
        **fields,
    )


def _best_on_host(task: FitTask, options: Options) -> SearchResult:
    """The outcome from the first start that does as well as any. It raises if none is valid."""
    objective, settings = task.objective, (options.optimizer, options.max_steps)
    with Progress("Tuning", options.progress) as bar:
        outcomes = [on_host(objective, layout, *settings, bar) for layout in task.layouts]
    best = outcomes[
        first_best(np.array([each.minimum.point.loss for each in outcomes]), objective.eps)
    ]
    if best.minimum.point.loss < np.inf:
        return best
    task.explain()
    if task.functions and np.isfinite(outcomes[0].objective.at(task.layouts[0].start)[0]):
        raise ValueError(
            f"The loss is finite at the start, but the derivative of {task.functions} is not "
            "finite. Look for a root or a norm at zero, or a division that jnp.where guards, as "
            "both its branches are differentiated. Guard the operand too: "
            "safe = jnp.where(small, 1, w), then jnp.where(small, limit, a / safe)."
        )
    raise ValueError(reason(Exit.INVALID_START, objective.dtype))


@jit
def _apply(function: Callable[[Array], PyTree], x: Value) -> PyTree:
    return function(x)


@jit
def _depends_on(space: Callable[[Array], PyTree], x: Value, marked: Value) -> PyTree:
    """For each value, whether it depends on a marked coordinate."""
    return jax.tree.map(jnp.isnan, space(jnp.where(marked, jnp.nan, jnp.nan_to_num(x))))
