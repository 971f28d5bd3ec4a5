"""The functions of a nonlinear model, as pytrees.

A model reads what its functions refer to once, when it is first used, and keeps the programs.
"""

from collections.abc import Callable, Hashable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from kfjax._core.arrays import is_concrete
from kfjax._core.closure import Closure
from kfjax._core.pytrees import Pytree

Shape = tuple[int, ...]


class _Source:
    """A callable less its arrays, and the programs that it has been traced to.

    `jit` reuses its work for equal sources, so two are equal only if they have read the same.
    """

    def __init__(self, rest: PyTree) -> None:
        self.rest = rest
        self.programs: dict[Hashable, tuple[Closure, Shape]] = {}
        self.fingerprints: set[Hashable] = set()
        self.name, self.unlike = object(), set[object]()

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self.rest))

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, _Source):
            return self is other
        if not eqx.tree_equal(self.rest, other.rest):
            return False
        if self.fingerprints == other.fingerprints and self.name not in other.unlike:
            return True
        # Two keys of a cache that once differed must never become equal.
        self.unlike.add(other.name)
        other.unlike.add(self.name)
        return False

    def __reduce__(self) -> tuple:
        return _Source, (self.rest,)


class Function(Pytree):
    """A function of `(x, u)`. If it is an Equinox module, its arrays are leaves and attributes."""

    arrays: PyTree
    source: _Source = eqx.field(static=True)

    _keeps_dtypes: ClassVar[bool] = True

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        function = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, function)
        self.arrays, rest = eqx.partition(function, eqx.is_inexact_array)
        self.source = _Source(rest)

    def __call__(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        value = eqx.combine(self.arrays, self.source.rest)(x, u)
        if not is_concrete(value):  # it is now part of a program of the caller's
            self.source.fingerprints.add(self.source.name)
        return value

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("__") or "source" not in vars(self):
            raise AttributeError(name)
        return getattr(eqx.combine(self.arrays, self.source.rest), name)

    def traced(self, states: int, inputs: int, dtype: np.dtype) -> "Traced":
        """The function for these sizes. What it closes over is read once, at its first use."""
        shapes = [(jnp.shape(leaf), leaf.dtype) for leaf in jax.tree.leaves(self.arrays)]
        key = states, inputs, dtype, *shapes
        if (found := self.source.programs.get(key)) is None:
            try:
                found = self._trace(states, (inputs,) if inputs else None, dtype)
            except (TypeError, ValueError) as error:
                if inputs != 1:
                    raise
                try:  # a lone input may be meant as a scalar
                    found = self._trace(states, (), dtype)
                except (TypeError, ValueError, IndexError):
                    raise error from None
            self.source.fingerprints.add((key, found[0].fingerprint()))
            if is_concrete(found[0]):
                self.source.programs[key] = found
        return Traced(self._parts(), *found, states, inputs)

    def _parts(self) -> list[list[Array]]:
        """Each array as a list of itself, or of its real and imaginary parts."""
        leaves = jax.tree.leaves(self.arrays)
        return [[x.real, x.imag] if jnp.iscomplexobj(x) else [x] for x in leaves]

    def _trace(self, states: int, shape: Shape | None, dtype: np.dtype) -> tuple[Closure, Shape]:
        shapes = []

        def call(arguments: tuple) -> Array:
            parts, x, u = arguments
            leaves = [each[0] if len(each) == 1 else jax.lax.complex(*each) for each in parts]
            arrays = jax.tree.unflatten(jax.tree.structure(self.arrays), leaves)
            function = eqx.combine(arrays, self.source.rest)
            # An accelerator would otherwise take float32 products to three digits.
            with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
                value = jnp.asarray(function(x, u if shape is None else u.reshape(shape)))
            if jnp.iscomplexobj(value):
                raise ValueError("It returns complex numbers: stack the real and imaginary parts.")
            shapes.append(value.shape)
            return value.astype(dtype).ravel()

        x, u = (jax.ShapeDtypeStruct((size,), dtype) for size in (states, int(np.prod(shape or 1))))
        return Closure(call, (self._parts(), x, None if shape is None else u)), shapes[0]


class OfState(eqx.Module):
    """A function of x alone, as one of `(x, u)`."""

    function: Callable[[Array], ArrayLike]

    def __call__(self, x: Array, u: None = None) -> ArrayLike:
        return self.function(x)


class Traced(Pytree):
    """A `Function` as a program. What it closes over is a leaf, and equal programs are equal."""

    arrays: list[list[Array]]
    program: Closure
    shape: Shape = eqx.field(static=True)  # of what the user's function returns
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)

    _keeps_dtypes: ClassVar[bool] = True

    def __call__(self, x: Float[Array, " state"], u: Array | None = None) -> Array:
        return self.program((self.arrays, x, u if self.inputs else None)).astype(x.dtype)

    def traced(self, states: int, inputs: int, dtype: np.dtype) -> Self:
        """Itself."""
        return self
