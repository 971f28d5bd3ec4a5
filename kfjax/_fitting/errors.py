"""Standard errors from the Hessian of the log-likelihood, by the delta method."""

import contextlib
import functools
from collections.abc import Callable
from typing import NoReturn, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from kfjax._backend import jit, standard_promotion
from kfjax._core.arrays import is_concrete, numpy_for, to_device
from kfjax._core.progress import Progress
from kfjax._fitting.objective import Objective
from kfjax._fitting.optimiser.control_flow import Value
from kfjax._fitting.optimiser.curvature import Curvature, estimate_hessian
from kfjax._fitting.optimiser.minimum import Minimum
from kfjax._fitting.optimiser.search import Search
from kfjax._fitting.parameters.constraints import Coordinates
from kfjax._fitting.parameters.spaces import variance_names

_SIGNIFICANT = 4  # an eigenvalue counts as curvature above this many times its error
_LEAST_CURVATURE = 1e-7  # that differences of gradients resolve, on a unit diagonal

# A parameter is undetermined if more than this share of it lies along flat directions.
_FLAT_SHARE = 1e-4

# A variance this far below its own standard error has gone to zero.
_VANISHED = 0.02


class Uncertainty(eqx.Module):
    """The Gaussian that the likelihood is close to, around the coordinates x of a `space`."""

    space: Callable[[Coordinates], PyTree]
    x: Coordinates
    axes: Float[Array, "axis coordinate"]
    precisions: Float[Array, " axis"]  # zero along an axis that the data do not determine

    @classmethod
    def at(cls, objective: Objective, x: Value, curvature: Curvature, on_bound: Value) -> Self:
        """Whatever depends on a coordinate that is on a bound gets an error of NaN."""
        xp, eigenvalues = numpy_for(curvature, on_bound), curvature.eigenvalues
        scales = xp.where(on_bound, np.nan, curvature.scales)
        curved = eigenvalues > xp.maximum(_SIGNIFICANT * curvature.floor, _LEAST_CURVATURE)
        parts = x, (scales[:, None] * curvature.axes).T, xp.where(curved, eigenvalues, 0)
        return cls(objective.space, *(part.astype(objective.dtype) for part in parts))

    def coordinate_errors(self) -> Coordinates:
        return _error(self.axes, self.precisions)

    @standard_promotion
    def errors(self, function: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """The root of the diagonal of `J H⁻¹ J'`, with J the Jacobian of the parameters.

        With a `function` of the parameters, J is that of its results.
        """
        with keeping(self.x.dtype):
            if self.x.ndim > 1:
                return jax.vmap(lambda member: member.errors(function))(self)
            if function is None:
                values, moves = _along(self.space, self.x, self.axes)
            else:
                values, moves = _derivatives(lambda x: function(self.space(x)), self.x, self.axes)
            both = (values, moves, self.precisions)
            values, moves, precisions = jax.device_get(both) if is_concrete(both) else both
            errors = jax.tree.map(lambda move: _error(move, precisions), moves)
            for name, is_matrix in ({} if function else variance_names(self.space)).items():
                errors[name] = _nan_at_zero(values[name], errors[name], is_matrix)
            return jax.tree.map(lambda error: to_device(error, self.x.dtype), errors)


class Deferred:
    """The `Uncertainty` of a search that was too large to keep a Hessian, found on first use."""

    def __init__(self, objective: Objective, found: Minimum, progress: bool | None) -> None:
        self._problem = objective, found.point.x, found.on_bound, progress

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        objective, x, on_bound, progress = self._problem
        bar = Progress("Standard errors", progress)
        probes = iter(range(1, len(x) + 1))

        def report(*_: object) -> None:
            bar.update(next(probes) / len(x))

        with keeping(objective.dtype), np.errstate(all="ignore"), bar:
            flow = objective.flow()
            search = Search(flow, flow.call(x), objective.scale(), report=report)
            curvature = estimate_hessian(search, np.eye(len(x), dtype=bool), np.zeros(len(x)))
        return Uncertainty.at(objective, x, curvature, on_bound)

    def __getstate__(self) -> dict[str, Uncertainty]:
        return {"uncertainty": self.uncertainty}  # the objective holds a traced function


def keeping(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """A context in which a result keeps its precision, after the block that made it has ended."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def _derivatives(function: Callable[..., PyTree], x: Array, axes: Array) -> tuple[PyTree, PyTree]:
    """A function's value, and its derivative along each axis."""
    values, derivative = jax.linearize(lambda x: function(x), _not_differentiable(x))
    return values, jax.vmap(derivative)(axes)


_along = jit(_derivatives)  # of a space, which is a pytree


@jax.custom_jvp
def _not_differentiable(x: Array) -> Array:
    return x


@_not_differentiable.defjvp
def _refuse(*_: object) -> NoReturn:
    raise ValueError(
        "Standard errors have no derivative. Under grad, take them from jax.lax.stop_gradient(fit)."
    )


def _error(moves: Float[Value, "axis ..."], precisions: Float[Value, " axis"]) -> Value:
    xp = numpy_for(moves, precisions)
    moves, curved = xp.moveaxis(moves, 0, -1), precisions > 0
    size = abs(moves).max(-1, keepdims=True)  # squares of float32 would overflow
    squares = (moves / xp.where(size > 0, size, 1)) ** 2
    undetermined = (squares * ~curved).sum(-1) > _FLAT_SHARE * squares.sum(-1)
    variance = (squares / xp.where(curved, precisions, np.inf)).sum(-1)
    return xp.where(undetermined, np.inf, size[..., 0] * xp.sqrt(variance))


def _nan_at_zero(P: Value, errors: Value, is_matrix: bool) -> Value:
    """On the boundary the Hessian says nothing, and would give an error of zero."""
    xp = numpy_for(P, errors)
    variances, spread = (M.diagonal(0, -2, -1) if is_matrix else M for M in (P, errors))
    vanished = (variances < _VANISHED * spread) & xp.isfinite(spread)
    vanished = vanished[..., None] | vanished[..., None, :] if is_matrix else vanished
    return xp.where(vanished & (errors > 0), np.nan, errors)
