"""A job: a function of flat arguments, and the jobs that JAX's transformations make of it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from kfjax._backend.kernels import stored_bytes
from kfjax._backend.platforms import Setting, abreast
from kfjax._backend.transforms import pruned, standard_promotion

Flat = Callable[..., Sequence[Array]]  # of `(setting, *arrays)`
Shapes = tuple[jax.ShapeDtypeStruct, ...]
Mask = tuple[bool, ...]


class Twin(NamedTuple):
    """The function that a job's derivatives come from, and the notes that it needs of the job."""

    function: Flat  # of the job's arguments, and then the notes
    noting: Flat  # the job's outputs, and then the notes
    notes: Shapes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Job:
    """A function that is traced when its program is compiled, for the outputs that are read."""

    function: Flat
    inputs: Shapes
    outputs: Shapes
    x64: bool  # is it traced with float64 on?
    twin: Twin | None = None
    in_lockstep: Callable[[Mask], bool] = lambda mapped: False  # under `vmap`, even on a CPU

    # A job that only plans a batch has these. They are called in place, as plain JAX code.
    for_derivatives: Flat | None = None
    for_batch: Callable[[Mask, Sequence[Array]], Sequence[Array]] | None = None

    tangent_of: tuple[Flat, tuple[int, ...]] | None = None  # a function, and its moving arguments
    batch_of: "tuple[Job, int, Mask, bool] | None" = None  # the arguments of `batched`
    whole: "Job | None" = None  # before any output was dropped

    def __repr__(self) -> str:
        return f"<job with {len(self.outputs)} outputs>"

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def traced(self, setting: Setting) -> Any:
        """The jaxpr, without the work that no output needs."""
        function = standard_promotion(functools.partial(self.function, setting))
        with jax.enable_x64(self.x64), setting.in_force():
            return pruned(jax.make_jaxpr(function)(*self.inputs))

    @functools.cached_property
    def jaxpr(self) -> Any:
        """What a CPU runs."""
        return self.traced(Setting())

    def keeping(self, read: Sequence[bool]) -> "Job":
        """The job for those outputs alone that are `read`."""
        if self.batch_of is not None:
            return self.batch_of[0].keeping(read).batched(*self.batch_of[1:])

        def kept(function: Any, extra: int = 0) -> Any:
            wanted = [*read, *[True] * extra]
            return function and (lambda *args: list(itertools.compress(function(*args), wanted)))

        twin, tangent_of = self.twin, self.tangent_of
        return self.replace(
            whole=self.whole or self,
            function=kept(self.function),
            outputs=tuple(itertools.compress(self.outputs, read)),
            twin=twin and Twin(kept(twin.function), kept(twin.noting, len(twin.notes)), twin.notes),
            for_derivatives=kept(self.for_derivatives),
            for_batch=kept(self.for_batch),
            tangent_of=tangent_of and (kept(tangent_of[0]), tangent_of[1]),
        )

    def batched(self, size: int, mapped: Mask, is_rare: bool = False) -> "Job":
        """The job for a batch, whose axis comes first in the `mapped` arguments and all outputs."""

        def width(setting: Setting) -> int:
            if self.in_lockstep(mapped) or setting.one_by_one:
                return size if self.in_lockstep(mapped) else 0
            if setting.is_differentiated:  # which stores the moments, and their tangents
                return abreast(2 * stored_bytes((self.whole or self).jaxpr), is_rare)
            return abreast(stored_bytes(self.jaxpr), is_rare)

        def over(function: Flat, notes: int = 0) -> Flat:
            return functools.partial(_over_batch, function, mapped + (True,) * notes, width)

        def longer(shapes: Shapes, mapped: Mask | None = None) -> Shapes:
            pairs = zip(shapes, mapped or [True] * len(shapes), strict=True)
            return tuple(jax.ShapeDtypeStruct((size,) * m + x.shape, x.dtype) for x, m in pairs)

        def member(setting: Setting, *args: Array) -> Sequence[Array]:
            function = setting.is_differentiated and self.for_derivatives or self.function
            return function(setting, *args)

        twin = self.twin
        if twin is not None:
            twin = Twin(over(twin.function, len(twin.notes)), over(twin.noting), longer(twin.notes))
        inputs, outputs = longer(self.inputs, mapped), longer(self.outputs)
        job = Job(over(member), inputs, outputs, self.x64, twin, self.in_lockstep)
        return job.replace(batch_of=(self, size, mapped, is_rare))

    def noting(self) -> "Job":
        """The job that gives the outputs, and then the notes for its derivatives."""
        if self.twin is None:
            return self
        twin, count = self.twin, len(self.inputs)

        def with_notes(setting: Setting, *args: Array) -> list[Array]:
            return [*twin.function(setting, *args), *args[count:]]

        def noting(setting: Setting, *args: Array) -> list[Array]:
            results = list(twin.noting(setting, *args))
            return results + results[len(self.outputs) :]

        outputs, again = self.outputs + twin.notes, Twin(with_notes, noting, twin.notes)
        return self.replace(function=twin.noting, outputs=outputs, twin=again, batch_of=None)

    def forward(self, moving: tuple[int, ...]) -> "Job":
        """The job from the inputs, the notes and the tangents of `moving` to the outputs'."""
        kept = self.keeping([is_floating(x) for x in self.outputs])
        primal = kept.function if kept.twin is None else kept.twin.function
        given = self.inputs + (() if kept.twin is None else kept.twin.notes)

        def tangents(setting: Setting, *args: Array) -> Sequence[Array]:
            function, at = _of_some(primal, setting, args[: len(given)], moving)
            return jax.jvp(function, at, args[len(given) :])[1]

        def in_lockstep(mapped: Mask) -> bool:
            return self.in_lockstep(mapped[: len(self.inputs)])

        inputs = given + tuple(self.inputs[i] for i in moving)
        return Job(tangents, inputs, kept.outputs, self.x64, None, in_lockstep).replace(
            tangent_of=(primal, moving)
        )

    def backward(self, linear: Sequence[int]) -> "Job":
        """The transpose in the `linear` inputs: from the others and the outputs' cotangents."""
        known = [i for i in range(len(self.inputs)) if i not in linear]
        primal, count, moving = self.function, len(self.inputs), list(linear)
        if self.tangent_of and min(linear) >= (first := count - len(self.tangent_of[1])):
            primal, count = self.tangent_of[0], first  # which saves tracing its tangents
            moving = [self.tangent_of[1][i - first] for i in linear]

        def cotangents(setting: Setting, *args: Array) -> Sequence[Array]:
            given = dict(zip(known, args, strict=False))
            at = [given[i] if i in given else jnp.zeros_like(self.inputs[i]) for i in range(count)]
            function, point = _of_some(primal, setting, at, moving)
            return jax.vjp(function, *point)[1](list(args[len(known) :]))

        inputs = tuple(self.inputs[i] for i in known) + self.outputs
        return Job(cotangents, inputs, tuple(self.inputs[i] for i in linear), self.x64)


def is_floating(x: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _of_some(
    function: Flat, setting: Setting, args: Sequence[Array], moving: Sequence[int]
) -> tuple[Flat, tuple[Array, ...]]:
    """A function to differentiate, of the `moving` arguments alone, and their values."""

    def of_moving(*values: Array) -> list[Array]:
        moved = dict(zip(moving, values, strict=True))
        given = (moved.get(i, x) for i, x in enumerate(args))
        return list(function(setting._replace(is_differentiated=True), *given))

    return of_moving, tuple(args[i] for i in moving)


def _over_batch(
    function: Flat, mapped: Mask, width: Callable[[Setting], int], setting: Setting, *args: Array
) -> Sequence[Array]:
    """`width` is the number of members to take abreast, or zero for one after another."""

    def member(own: list[Array]) -> list[Array]:
        mine = iter(own)
        pairs = zip(args, mapped, strict=True)
        with setting._replace(is_batch=True).in_force():
            return list(function(setting, *(next(mine) if is_own else x for x, is_own in pairs)))

    members = list(itertools.compress(args, mapped))
    if (most := width(setting)) >= len(members[0]):
        return jax.vmap(member)(members)
    # A gradient then takes each member forward and back in one go, and stores nothing of it.
    each = jax.checkpoint(member, prevent_cse=False) if setting.is_differentiated else member
    return lax.map(each, members, batch_size=most or None)
