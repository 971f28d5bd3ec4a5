"""What a record in pieces takes from each piece to the next: its settings, and a step's memory."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from kfjax._core.display import Printable
from kfjax._core.pytrees import Pytree, defaults_of
from kfjax._engine.problem import System
from kfjax._engine.step import LinearStep, Prediction, Reading, Step, Update, Wrapper
from kfjax._engine.updates import Gain, ObservedNow
from kfjax._linalg.small import diagonal, epsilon


@dataclasses.dataclass(frozen=True, repr=False)
class _Default:
    value: object

    def __repr__(self) -> str:
        return repr(self.value)


def default(value: object) -> Any:
    """An argument's default, which yields to the setting of an earlier piece."""
    return _Default(value)


AUTO, NO_FADING, OFF = default("auto"), default(1.0), default(None)


def settled(earlier: dict[str, Any], **given: Any) -> dict[str, Any]:
    """Each argument as it was given, or else as it was `earlier`, or else its default."""
    return {
        name: earlier.get(name, each.value) if isinstance(each, _Default) else each
        for name, each in given.items()
    }


class Labelled(Printable):
    """A belief that may know the last labels of the pandas record that it follows."""

    __slots__ = ("_labels",)  # which Equinox neither flattens nor counts

    def _after(self, labels: object) -> Self:
        """This belief, which must be new, with these labels."""
        object.__setattr__(self, "_labels", labels)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_labels": getattr(self, "_labels", None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self._after(state.pop("_labels", None))).update(defaults_of(type(self)), **state)


class Stream(Pytree):
    """The part of a belief that only `start=` reads."""

    options: dict[str, PyTree]  # the arguments that were not at their defaults
    kept: dict[str, PyTree]  # as `Step.kept` gave it
    method: str = eqx.field(static=True, default="auto")  # unless it is a step, among the options


class Continued(Wrapper):
    """A user's step with a `cov_state` of its own, which it takes from piece to piece."""

    earlier: list | None  # the leaves of that

    def start(self, system: System) -> PyTree:
        fresh = self.inner.start(system)
        if self.earlier is None:
            return fresh
        leaves, structure = jax.tree.flatten(fresh)
        if list(map(jnp.shape, leaves)) != list(map(jnp.shape, self.earlier)):
            raise ValueError(
                f"start holds a cov_state of {type(self.inner).__name__} with other shapes. To "
                "begin a new one, pass kf.Gaussian(belief.mean, belief.cov) as start."
            )
        kept = jax.tree.unflatten(structure, self.earlier)
        kept = jax.tree.map(lambda old, new: old.astype(jnp.result_type(new)), kept, fresh)

        # If the covariance has changed since, as over a pause, what is made from it starts anew.
        P = self.inner.covariance(kept)
        scale = jnp.sqrt(abs(diagonal(P)))
        is_same = jnp.all(abs(P - system.P0) <= 64 * epsilon(P) * scale * scale[:, None])

        def chosen(old: jax.Array, new: jax.Array, then: jax.Array) -> jax.Array:
            return jnp.where(is_same | jnp.all(new == then), old, new)

        return jax.tree.map(chosen, kept, fresh, self.inner.start(system._replace(P0=P)))

    def kept(self, cov_state: PyTree) -> dict[str, PyTree]:
        dtype = self.covariance(cov_state).dtype
        leaves = [jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(cov_state)]
        return {type(self.inner).__qualname__: leaves}

    def update(self, system: System, prior: Prediction, reading: Reading, fast: bool) -> Update:
        return self.inner.update(system, prior, reading, fast)

    def predict(self, system: System, update: Update, reading: Reading) -> Prediction:
        return self.inner.predict(system, update, reading)

    def predict_cov(self, system: System, gain: Gain, cov_state: PyTree) -> tuple[PyTree, PyTree]:
        return self.inner.predict_cov(system, gain, cov_state)


class _ContinuedLinear(Continued, LinearStep):
    inner: LinearStep

    @property
    def ignores_data(self) -> bool:  # type: ignore[override]
        return self.inner.ignores_data

    def update_cov(
        self, system: System, cov_state: PyTree, observed: ObservedNow, fast: bool
    ) -> tuple[Gain, PyTree]:
        return self.inner.update_cov(system, cov_state, observed, fast)

    def scale(self, cov_state: PyTree) -> PyTree | None:
        return self.inner.scale(cov_state)


def continued(step: Step, kept: dict[str, PyTree]) -> Step:
    """A user's step, with the `cov_state` that an earlier piece has left, if it carries its own."""
    if step.is_optimal or type(step).start is Step.start:
        return step
    earlier = kept.get(type(step).__qualname__)
    if isinstance(step, LinearStep):
        return _ContinuedLinear(step, earlier)
    return Continued(step, earlier)
