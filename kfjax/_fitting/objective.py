"""The loss as a function of coordinates: a pytree, so that JAX compiles it once for each shape."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, Float, PyTree

from kfjax._backend import jit
from kfjax._core.arrays import cast, nan_unless, numpy_for
from kfjax._filters.call import Call
from kfjax._filters.gate import Gate
from kfjax._filters.kalman import bare_log_likelihood, filter, log_likelihood, refusals
from kfjax._filters.two_stage import two_stage_filter
from kfjax._fitting.optimiser.control_flow import Flow, Value, select
from kfjax._fitting.optimiser.search import RELATIVE_UNIT, LossScale, Point
from kfjax._fitting.parameters.constraints import Coordinates
from kfjax._fitting.parameters.free import AnyModel, Plant
from kfjax._fitting.parameters.spaces import Leaves
from kfjax._fitting.parameters.trees import Constrained
from kfjax._fitting.stacks import Readings, Records, Refusals
from kfjax._models.continuous import discretized
from kfjax._models.faults import Faults, checked_pair, joined
from kfjax._models.records import without_blanks

# Under `vmap`, False for a member whose search has ended, so that its loss is not read.
Wanted = Bool[Array, ""] | None


def sampled(model: AnyModel, intervals: Array | None, hold: str = "constant") -> Any:
    """A plant discretised exactly, or without `intervals` the model as it is."""
    if intervals is None:
        return model
    return discretized(model, intervals.astype(model.x0.dtype), "exact", hold)


class Likelihood(eqx.Module):
    """The negative log-likelihood of some groups of records.

    With a `gate` it is the gated one, unless the records say which readings are refused.
    """

    groups: tuple[Records, ...]
    gate: Gate | None
    method: str = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    diffuse: int = eqx.field(static=True)  # how many of the model's states are
    fallback: bool = eqx.field(static=True, default=True)  # may "auto" turn to square roots?
    halts: bool = eqx.field(static=True, default=False)  # does a record end at its last reading?

    def readings(self) -> Readings:
        each = [records.readings(self.diffuse) for records in self.groups]
        xp = numpy_for(each)
        counts, spare, least, greatest = map(xp.stack, zip(*each, strict=True))
        return Readings(counts.sum(0), spare.sum(), least.min(0), greatest.max(0))

    def __call__(self, system: Plant, wanted: Wanted) -> Float[Array, ""]:
        shared = system, wanted, self.gate
        totals = (group.map(self._of_record, shared, total=True) for group in self.groups)
        return -functools.reduce(jnp.add, totals)

    def refusals(self, system: Plant) -> Refusals:
        def of_record(shared: tuple, record: Records) -> Array:
            return refusals(self._call(shared, record)[0])

        return tuple(group.map(of_record, (system, None, self.gate)) for group in self.groups)

    def _of_record(self, shared: tuple, record: Records) -> Float[Array, ""]:
        call, faults = self._call(shared, record)
        if faults is None:
            return bare_log_likelihood(call, self.method, fallback=self.fallback)
        result = two_stage_filter(call.model, faults, call.y, call.u, method=self.method)
        return nan_unless(result.ok, result.log_likelihood)

    def _call(self, shared: tuple, record: Records) -> tuple[Call, Faults | None]:
        (system, wanted, gate), length = shared, record.length
        model, faults, y = self._discrete(system, record)
        if self.halts:
            length = jnp.max(jnp.where(jnp.isnan(y).all(1), 1, jnp.arange(len(y)) + 1))
        if wanted is not None:  # a member of a batch that has finished takes one step
            length = jnp.where(wanted, len(y) if length is None else length, 1)
        call = Call(model, y, record.u, length=None if self.method == "parallel" else length)
        if record.refused is None:
            return call._replace(gate=gate, observed=record.observed), faults
        return call._replace(y=jnp.where(record.refused, jnp.nan, y)), faults

    def _discrete(self, system: Plant, record: Records) -> tuple[Any, Faults | None, Array]:
        """The discrete model for a record, with faults that the filter can take as states."""
        model, faults = (_first_steps(part, len(record.y)) for part in cast(system, record.y.dtype))
        model, y = without_blanks(model, record.y)
        model = sampled(model, record.intervals, self.hold)
        if faults is None or self.method == "friedland":
            return model, faults, y
        return joined(*checked_pair(model, faults)), None, y

    def attempts(self) -> Iterator["Likelihood"]:
        """The same loss in forms that fail less and less, each compiled only if it is needed.

        Covariances can lose their digits where square roots do not, and an unstable plant can
        overflow in the NaN that pad a short record.
        """
        yield (first := dataclasses.replace(self, fallback=False))
        y = self.groups[0].y
        method = "sqrt" if self.method == "auto" else self.method
        if method != self.method or y.ndim == 3:
            yield dataclasses.replace(first, method=method, halts=y.ndim == 3)

    def explain(self, system: Plant) -> None:
        """Filter each record outside any trace, where a failure raises and names its cause."""
        for record in (record for group in self.groups for record in group.each()):
            model, faults, y = self._discrete(system, record)
            if faults is None:
                log_likelihood(model, y, record.u, method=self.method)
            else:
                two_stage_filter(model, faults, y, record.u, method=self.method)

    def predicts_a_reading(self, model: AnyModel) -> bool:
        """Has any reading a finite variance, given those before it?"""
        for record in (record for group in self.groups for record in group.each()):
            plant, _, y = self._discrete((model, None), record)
            variances = np.asarray(filter(plant, y, record.u).innovation_cov).diagonal(0, 1, 2)
            if np.isfinite(variances + np.asarray(y)).any():
                return True
        return False


def _first_steps(part: PyTree, steps: int) -> PyTree:
    varying = {} if part is None else part._varying()
    return part._with(**{k: array[:steps] for k, array in varying.items()}) if varying else part


class Objective(eqx.Module):
    """`score(build(space(theta)))`: coordinates to parameters, to a model, to a loss.

    Without a `score`, `build` is a user's loss of the parameters.
    """

    space: Callable[[Coordinates], PyTree]
    build: Callable[[PyTree], PyTree]
    score: Likelihood | None
    dtype: np.dtype = eqx.field(static=True)  # of the coordinates

    @property
    def groups(self) -> tuple[Records, ...]:
        return () if self.score is None else self.score.groups

    @property
    def is_gated(self) -> bool:
        return self.score is not None and self.score.gate is not None

    @property
    def eps(self) -> float:
        return max(float(np.finfo(t).eps) for t in (self.dtype, *(r.y.dtype for r in self.groups)))

    def scale(self) -> LossScale:
        if self.score is None:
            return LossScale(self.eps, False, 1 / RELATIVE_UNIT)
        return LossScale(self.eps, True, self.score.readings().counts.sum())

    def as_tree(self, theta: Coordinates) -> PyTree | None:
        leaves = self.space.leaves if isinstance(self.space, Constrained) else self.space
        return leaves(theta) if isinstance(leaves, Leaves) else None

    def __call__(self, theta: Coordinates, wanted: Wanted = None) -> Float[Array, ""]:
        built = self.build(self.space(theta))
        return built if self.score is None else self.score(built, wanted)

    def loss_and_gradient(self, theta: Coordinates, wanted: Wanted = None) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda theta: self(theta, wanted))(theta)

    def point(self, x: Array, wanted: Bool[Array, ""]) -> Point:
        """The point nearest to x that `dtype` can hold, in the precision of x."""
        theta = x.astype(self.dtype)
        return _point(x, theta, *self.loss_and_gradient(theta, wanted))

    def flow(self) -> Flow:
        """A flow on the host, whose calls give points."""
        leaves, structure = jax.tree.flatten(self)  # once, as it takes longer than a small filter

        def point(x: np.ndarray) -> Point:
            both = np.asarray(_evaluate(theta := x.astype(self.dtype), leaves, structure)[0])
            return _point(x, theta, both[0], both[1:])

        return Flow(point)

    def at(self, x: np.ndarray) -> tuple[float, PyTree]:
        """The loss and `space(x)`, from the program that a search on the host has compiled."""
        both, values = _evaluate(x.astype(self.dtype), *jax.tree.flatten(self))
        return float(np.asarray(both)[0]), values

    def refusals(self, x: Coordinates) -> Refusals:
        assert self.score is not None
        return self.score.refusals(self.build(self.space(x.astype(self.dtype))))

    def no_refusals(self) -> tuple[Value, ...]:
        return tuple(np.zeros(group.y.shape, bool) for group in self.groups)

    def without(self, refused: Refusals) -> "Objective":
        """The smooth loss that is left when these readings, and no others, are refused."""
        assert self.score is not None
        pairs = zip(self.groups, refused, strict=True)
        groups = tuple(dataclasses.replace(group, refused=each) for group, each in pairs)
        return dataclasses.replace(self, score=dataclasses.replace(self.score, groups=groups))

    def attempts(self) -> Iterator["Objective"]:
        scores = [None] if self.score is None else self.score.attempts()
        return (dataclasses.replace(self, score=score) for score in scores)


def _point(x: Value, *parts: Value) -> Point:
    xp, (theta, loss, gradient) = x.__array_namespace__(), (part.astype(x.dtype) for part in parts)
    valid = xp.isfinite(loss) & xp.isfinite(gradient).all()
    invalid = xp.asarray(np.inf, x.dtype), xp.zeros_like(x)
    return Point(theta, *select(valid, (loss, gradient), invalid))


@functools.partial(jit, static_argnums=2)
def _evaluate(theta: Coordinates, leaves: list, structure: PyTreeDef) -> tuple[Array, PyTree]:
    objective = structure.unflatten(leaves)
    return jnp.append(*objective.loss_and_gradient(theta)), objective.space(theta)
