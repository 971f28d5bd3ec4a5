"""Control flow for an optimiser that is written once, and runs in NumPy or on the device.

Compiling an optimiser takes seconds, so an eager fit runs it in NumPy and compiles only the loss.
Under `jit` or `vmap` the same code becomes one `while_loop`, with one call of the loss in it. Each
member of a batch has a program counter: it resumes where it last asked for the loss, and runs on
until it asks again. So the loss is compiled once, and members need not be in the same phase.

Code that takes a `Flow` follows two rules:

- It branches with `for _ in flow.once_if(...)` and `flow.loop(...)`, never with `if` or `break`.
- Local names are computed afresh on resuming. A value goes in `flow.variables` if it is updated,
  and in `flow.keep` if what it was computed from changes before its last use.

Reference: Radul, Patton, Maclaurin, Hoffman and Saurous, "Automatically Batching
Control-Intensive Programs for Modern Accelerators", arXiv:1910.11141.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from kfjax._backend import for_all
from kfjax._core.arrays import Tree

# A number or an array, of NumPy or of JAX.
Value = Any

_START, _END = 0, -1


def select(condition: Value, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """One of two pytrees, by a scalar condition."""
    if isinstance(condition, jax.Array):
        return jax.tree.map(lambda *pair: jnp.where(condition, *pair), chosen, otherwise)
    return chosen if condition else otherwise


def dot(a: Value, b: Value) -> Value:
    """The product along the last axes, in a form that XLA fuses."""
    return (a * b).sum(-1)


class Flow:
    """Python's own control flow, around a `function` that is costly to call."""

    xp: ModuleType = np

    def __init__(self, function: Callable[[Value], PyTree]) -> None:
        self.call = function

    def variables(self, **values: PyTree) -> Any:
        """An object whose attributes may be assigned, starting from these values."""
        return _Variables(**values)

    def keep(self, value: Tree) -> Tree:
        """The value as it is now."""
        return value

    def compute(self, function: Callable[[], Tree]) -> Tree:
        """`keep(function())`, for work that is too costly to repeat on resuming."""
        return function()

    def once_if(self, condition: Value) -> Iterator[None]:
        """An `if`, written as a loop of one turn or none: on the device the body is masked."""
        if condition:
            yield

    def loop(self, condition: Callable[[], Value], most: Value = np.inf) -> Iterator[Value]:
        """Count from zero while the condition holds, `most` times at most."""
        for i in itertools.count():
            if not (i < most and condition()):
                return
            yield np.int_(i)


class _Variables:
    def __init__(self, **values: PyTree) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: PyTree) -> None:
        # Python's scalars become NumPy's, for which ~ is "not" and 1 / 0 is infinity.
        vars(self)[name] = np.array(value)[()] if type(value) in (bool, int, float) else value


class _Resumption(Flow):
    """One pass over the whole program, in which assignments take effect only where `active`.

    `cells` holds the variables, in the order that the program makes them. Without any, the pass
    serves to find their shapes.
    """

    xp = jnp

    def __init__(self, cells: list, counter: Array, request: Array, answer: PyTree) -> None:
        self.cells, self.request, self._answer = list(cells), request, answer
        self._indices, self._places = itertools.count(), itertools.count(_START + 1)
        self._resumes_at = self.counter = counter
        self.active, self.asks = counter == _START, jnp.zeros((), bool)

    def _pause(self, place: int) -> None:
        self.counter = jnp.where(self.active, place, self.counter)

    def _merged(self, index: int, value: PyTree) -> PyTree:
        def merge(new: Value, old: Array) -> Array:
            return jnp.where(self.active, jnp.asarray(new, old.dtype), old)

        return jax.tree.map(merge, value, self.cells[index])

    def assign(self, index: int, value: PyTree) -> None:
        if index == len(self.cells):
            self.cells.append(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), value))
        else:
            self.cells[index] = self._merged(index, value)

    def _cell(self, value: PyTree) -> int:
        self.assign(index := next(self._indices), value)
        return index

    def variables(self, **values: PyTree) -> Any:
        return _Cells(self, {name: self._cell(value) for name, value in values.items()})

    def keep(self, value: Tree) -> Tree:
        return self.cells[self._cell(value)]

    def compute(self, function: Callable[[], Tree]) -> Tree:
        if (index := next(self._indices)) == len(self.cells):
            self.assign(index, function())
        else:
            old, new = lambda: self.cells[index], lambda: self._merged(index, function())
            self.cells[index] = lax.cond(for_all(~self.active), old, new)
        return self.cells[index]

    def call(self, request: Array) -> PyTree:  # type: ignore[override]
        self._pause(place := next(self._places))
        self.request = jnp.where(self.active, request, self.request)
        self.asks |= self.active
        self.active = self._resumes_at == place
        return self._answer

    def once_if(self, condition: Value) -> Iterator[None]:
        skips, self.active = self.active & ~condition, self.active & condition
        yield
        self.active |= skips

    def loop(self, condition: Callable[[], Value], most: Value = np.inf) -> Iterator[Value]:
        place, count = next(self._places), self.variables(i=0)

        def leave() -> Array:
            stays = self.active & (count.i < most) & condition()
            leaves, self.active = self.active & ~stays, stays
            return leaves

        skips = leave()
        self.active |= self._resumes_at == place
        yield count.i
        count.i += 1
        leaves = leave()
        self._pause(place)  # the way back to the top is the next pass
        self.active = skips | leaves


class _Cells:
    def __init__(self, flow: _Resumption, indices: dict[str, int]) -> None:
        vars(self).update(_flow=flow, _indices=indices)

    def __getattr__(self, name: str) -> PyTree:
        return self._flow.cells[self._indices[name]]

    def __setattr__(self, name: str, value: PyTree) -> None:
        self._flow.assign(self._indices[name], value)


def run_on_device(
    program: Callable[[Flow], PyTree],
    function: Callable[[Array, Array], PyTree],
    example: Array,
    watch: Callable[[PyTree, PyTree], PyTree],
    watched: PyTree,
) -> tuple[PyTree, PyTree]:
    """What `program(Flow(function))` returns, as one traced loop.

    `function(request, wanted)` takes a request like `example`; its answer is not read unless
    `wanted`. After each pass, `watched = watch(watched, result so far)`; that is returned too.
    """

    def resume(cells: list, counter: Array, asks: Array, request: Array, answer: PyTree) -> tuple:
        flow = _Resumption(cells, jnp.where(asks, _END, counter), request, answer)
        with jax.default_matmul_precision("highest"):
            result = program(flow)
        flow._pause(_END)
        counter = jnp.where(asks, counter, flow.counter)
        return flow.cells, counter, asks | flow.asks, flow.request, answer, result

    def step(carry: tuple) -> tuple:
        (cells, counter, asks, request, answer, _), watched = carry
        answers = for_all(asks | (counter == _END))
        answer = lax.cond(answers, lambda: varying(function(request, asks)), lambda: answer)
        state = resume(cells, counter, asks & ~answers, request, answer)
        return varying((state, watch(watched, state[-1])))

    answer = jax.eval_shape(function, example, True)
    varying = functools.partial(varying_like, (answer, example))
    blank = zeros_of(jax.eval_shape(resume, [], np.int32(_START), False, example, answer))
    start = varying((blank, watched))
    state, watched = lax.while_loop(lambda carry: ~for_all(carry[0][1] == _END), step, start)
    return state[-1], watched


def zeros_of(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def varying_like(others: PyTree, tree: PyTree) -> PyTree:
    """A loop's carry, which inside `shard_map` must differ between devices wherever `others` do."""

    def axes_of(x: Array | jax.ShapeDtypeStruct) -> set[str]:
        kind = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)).manual_axis_type
        return set(kind.varying) if kind else set()

    axes = set().union(*map(axes_of, jax.tree.leaves(others)))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - axes_of(x)), to="varying"), tree)
